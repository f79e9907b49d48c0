"""Posterior samples from BlackJAX's NUTS."""

import dataclasses
import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.display import Table, unit_of
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.posterior import Data, make_problem, unbounded_log_density
from jaxdm.inference.search.peak import Search
from jaxdm.inference.space import Model, Priors, model_name
from jaxdm.inference.summaries.bands import BOUND_QUANTILES, Band, credible_band
from jaxdm.inference.summaries.evidence import resampled, weighted_draws
from jaxdm.inference.summaries.fit import Interval, solved
from jaxdm.numerics import apply
from jaxdm.result import Result, describe, precision
from jaxdm.tracing import whole

_MOST_R_HAT = 1.05
_FOR_BAND = 2000  # draws


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples(Result):
    """Draws from a posterior, in each parameter's unit.

    Attributes:
        draws: for each parameter, an array over chains and draws.
        parameters: each one's `Interval`: the posterior's peak, and central intervals.
        r_hat, ess: each one's split R-hat and effective sample size.
        diverging: which draws ended a divergent trajectory.
        band: the credible band of f1(v).
    """

    model: str
    draws: dict[str, np.ndarray]
    parameters: dict[str, Interval]
    r_hat: dict[str, float]
    ess: dict[str, float]
    diverging: np.ndarray
    band: Band

    @property
    def divergences(self) -> int:
        """How many trajectories diverged."""
        return int(self.diverging.sum())

    def to_arviz(self) -> Any:
        """The draws and divergences in ArviZ's own container."""
        arviz = _extra("arviz")
        groups = {"posterior": self.draws, "sample_stats": {"diverging": self.diverging}}
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def _table(self) -> Table:
        rows = [
            (name, *dataclasses.astuple(interval), self.r_hat[name], self.ess[name], unit_of(name))
            for name, interval in self.parameters.items()
        ]
        header = (
            "parameter",
            "best",
            "68% from",
            "68% to",
            "95% from",
            "95% to",
            "R-hat",
            "ESS",
            "unit",
        )
        note = "{} chains of {} draws, {} divergent".format(*self.diverging.shape, self.divergences)
        return Table(f"NUTS samples of {self.model}", header, rows, [note])


def sample(
    key: Array,
    data: Data,
    model: Model,
    priors: Priors | None = None,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    search: Search | None = None,
    **options: Any,
) -> Samples:
    """Run vmapped NUTS `chains`. The other arguments, `options` and units are `Posterior`'s.

    It needs the extra `sample`, and warns of divergences and of chains that disagree.
    """
    diagnostics = _extra("blackjax").diagnostics
    if not isinstance(key, jax.Array):
        raise InputError("the first argument is a key, such as jax.random.key(0)")
    counts = whole(draws, "draws", least=20), whole(warmup, "warmup", least=20)
    keys = jax.random.split(key, whole(chains, "chains"))
    problem = make_problem(data, model, priors, True, **options)
    peak = solved(problem, search)[0]
    # Importance draws give the chains starts, and coordinates in which the posterior is round.
    rough = np.clip(resampled(weighted_draws(problem, peak), 500).astype(float), 1e-30, 1 - 1e-6)
    z = np.log(rough / (1 - rough))
    root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T)) + 1e-6 * np.eye(z.shape[1]))
    starts = np.linalg.solve(
        root, (z[np.linspace(0, len(z) - 1, chains).astype(int)] - z.mean(0)).T
    ).T
    u, diverging = jax.device_get(_chains(problem, keys, starts, z.mean(0), root, *counts))

    space, flat = problem.space, u.reshape(-1, u.shape[-1])
    halves = u[:, : draws // 2 * 2].reshape(2 * chains, draws // 2, -1)
    r_hat, ess = (
        dict(zip(space.names, np.atleast_1d(compiled(statistic)(halves)).tolist(), strict=True))
        for statistic in (diagnostics.potential_scale_reduction, diagnostics.effective_sample_size)
    )
    if diverging.any() or not np.max([*r_hat.values()]) < _MOST_R_HAT:
        warn(
            f"{diverging.sum()} divergences and an R-hat of {np.max([*r_hat.values()]):.3g}: "
            "the samples may miss part of the posterior; raise warmup or narrow the priors"
        )
    ends = space.physical(np.vstack([peak.u, np.quantile(flat, BOUND_QUANTILES, axis=0)]))
    setup = {"data": data, "model": model, "priors": priors, "search": search, **options}
    return Samples(
        model=model_name(model),
        draws=space.physical(u),
        parameters={name: Interval(*values.tolist()) for name, values in ends.items()},
        r_hat=r_hat,
        ess=ess,
        diverging=diverging,
        band=credible_band(space, peak.u, flat[:: -(-len(flat) // _FOR_BAND)]),
        setup=describe(
            setup | {"warmup": warmup, "key": jax.random.key_data(key), "precision": precision()}
        ),
    )


def _extra(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f'this needs {name}: run pip install ".[sample]" in the checkout'
        ) from error


@compiled
def _chains(
    problem: Problem,
    keys: Array,
    starts: Array,
    centre: Array,
    root: Array,
    draws: int,
    warmup: int,
) -> tuple[Array, Array]:
    """Each chain's draws in the unit cube, and which of them diverged."""
    blackjax = _extra("blackjax")

    def log_density(y: Array) -> Array:
        return unbounded_log_density(problem, centre + apply(root, y))

    def chain(key: Array, start: Array) -> tuple[Array, Array]:
        for_warmup, for_draws = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=0.9
        )
        (state, tuned), _ = adaptation.run(for_warmup, start, num_steps=warmup)

        def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, info = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (jax.nn.sigmoid(centre + apply(root, state.position)), info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(for_draws, draws))[1]

    return jax.vmap(chain)(keys, jnp.asarray(starts))
