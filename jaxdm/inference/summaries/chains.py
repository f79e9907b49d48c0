"""Starting and running the chains of BlackJAX's No-U-Turn Sampler (NUTS), for `sample`.

A draw is a point u of the unit cube, where each free number's prior range is mapped onto [0, 1].
NUTS needs unbounded coordinates, and does best where the posterior is round, so it moves in y:

    u = sigmoid(z),    z = centre + root y

The centre is the mean of z, and the root is the Cholesky factor of its covariance. Both come from
the importance-sampling draws around the posterior peak at which the chain starts. That peak's
`Evidence` holds these draws, their weights and its ln Z.
"""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.small_matrices import matvec
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.posterior import unbounded_log_density
from jaxdm.inference.search.optimize import ArrayT
from jaxdm.inference.summaries.evidence import Evidence, resampled, shares_of

LEAST_SHARE = 0.01
"""The share of the posterior above which a peak gets a chain."""

_DRAWS_FOR_SHAPE = 500  # importance draws, from which a peak's centre and root are found
_ACCEPTANCE_RATE = 0.9  # at which the warm-up aims


def import_extra(name: str) -> ModuleType:
    """Import a package of the extra `sample`, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f'this needs {name}: run pip install ".[sample]" in the checkout'
        ) from error


class ChainStart(NamedTuple, Generic[ArrayT]):
    """A chain's coordinates, z = `centre` + `root` y, and the `y` at which it starts.

    Those of several chains have a further first axis.
    """

    centre: ArrayT
    root: ArrayT
    y: ArrayT


def chain_starts(by_peak: Sequence[Evidence], chains: int) -> ChainStart[np.ndarray]:
    """Share the chains among the peaks by their evidence, and give each chain's start.

    Each array of the result has a first axis of the length `chains`.
    """
    chains_by_peak = np.bincount(_peak_of_each_chain(shares_of(by_peak), chains))
    starts = [
        _starts_at_peak(by_peak[index], count)
        for index, count in enumerate(chains_by_peak)
        if count
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *starts)


def _peak_of_each_chain(
    shares: Float[np.ndarray, "peaks"], chains: int
) -> Int[np.ndarray, "chains"]:
    """Give the index of the peak at which each chain starts, from the peaks' probabilities.

    Each peak above `LEAST_SHARE` gets a chain, the most probable first, until the chains run out.
    Each further chain goes to the peak that is furthest below its share of the chains.
    """
    peaks = [index for index in np.argsort(-shares) if shares[index] > LEAST_SHARE][:chains]
    while len(peaks) < chains:
        lacking = shares * chains - np.bincount(peaks, minlength=len(shares))
        peaks.append(np.argmax(lacking))
    return np.sort(peaks)


def _starts_at_peak(evidence: Evidence, chains: int) -> ChainStart[np.ndarray]:
    """Start so many chains at some of one peak's draws, in coordinates y that make it round."""
    # A draw on a face of the cube would have an infinite z.
    u = np.clip(resampled(evidence, _DRAWS_FOR_SHAPE).astype(float), 1e-30, 1 - 1e-6)
    z = np.log(u / (1 - u))
    centre = z.mean(axis=0)
    covariance = np.atleast_2d(np.cov(z.T)) + 1e-6 * np.eye(len(centre))  # never singular
    root = np.linalg.cholesky(covariance)
    first_z = z[np.linspace(0, len(z) - 1, chains).astype(int)]
    return ChainStart(
        centre=np.tile(centre, (chains, 1)),
        root=np.tile(root, (chains, 1, 1)),
        y=np.linalg.solve(root, (first_z - centre).T).T,
    )


@compiled
def run_chains(
    posterior: LogPosterior, keys: Array, starts: ChainStart, draws: int, warmup: int
) -> tuple[Float[Array, "chains draws parameters"], Bool[Array, "chains draws"]]:
    """Warm up and run a chain for each key. Give the draws in the cube, and which diverged.

    Each chain tunes itself for `warmup` steps, and then keeps so many `draws`.
    """
    blackjax = import_extra("blackjax")

    def run_chain(key: Array, start: ChainStart[Array]) -> tuple[Array, Array]:
        """Warm up and run one chain, and give its draws and which of them diverged."""

        def to_z(y: Array) -> Array:
            """Turn the sampler's coordinates into z, the logit of u."""
            return start.centre + matvec(start.root, y)

        def log_density(y: Array) -> Array:
            """Give the log posterior of `y`, up to a constant, with the sigmoid's Jacobian."""
            return unbounded_log_density(posterior, to_z(y))

        warmup_key, draws_key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=_ACCEPTANCE_RATE
        )
        (warm_state, tuned), _ = adaptation.run(warmup_key, start.y, num_steps=warmup)

        def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            """Take one NUTS step. Give the new state, and the draw u with whether it diverged."""
            state, info = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (jax.nn.sigmoid(to_z(state.position)), info.is_divergent)

        _, u_and_diverging = jax.lax.scan(step, warm_state, jax.random.split(draws_key, draws))
        return u_and_diverging

    return jax.vmap(run_chain)(keys, starts)
