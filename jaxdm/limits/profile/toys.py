"""The ratio's distribution from simulated experiments, with their constraints drawn too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.devices import Layout, Stage
from jaxdm.events.sampler import uniform_numbers
from jaxdm.limits.profile.model import Model
from jaxdm.limits.profile.ratio import Data, profile_ratio
from jaxdm.numerics import polynomial, safe_ratio
from jaxdm.studies.batching import Step, run_chunks, toy_layout

STEP, STEPS = 0.002, 4096  # of the histogram of a root's size
_CASES, _BLOCK = 32, 2**15  # at once, and the toys of each
_FEW, _TERMS = 8.0, 28


def poisson_quantile(uniform: Array, mean: Array) -> Array:
    """A Poisson count: summed term by term for a small mean, and else from a series.

    The series is that of Cornish and Fisher. Its distribution function is right to 1e-4.
    """
    small = jnp.minimum(mean, _FEW)
    term = total = jnp.exp(-small)
    count = jnp.zeros_like(uniform)
    for k in range(1, _TERMS):
        count += total * (1 + 2e-6) < uniform
        term *= small * (1 / k)
        total += term
    w, root = jax.scipy.special.ndtri(uniform), jnp.sqrt(jnp.maximum(mean, _FEW))
    series = root * w + (2 + w**2) / 6 - w * (2 + w**2) / (72 * root)
    series += polynomial([-8 / 405, 7 / 810, 1 / 270], w**2) / root**2
    return jnp.where(mean < _FEW, count, jnp.maximum(jnp.floor(mean + series), 0.0))


class Cases(NamedTuple):
    """Rows of the parameters that toys are drawn from, and of those at which their test starts."""

    true: Any
    tested: Any


def _draw(shared: tuple[Model, Cases, Array, Array], index: Array) -> tuple[Data, list[Array]]:
    """Toy i has the same random numbers in every case, which keeps a curve smooth."""
    model, cases, key, (first, toys) = shared
    case, size = jnp.minimum(index // toys, _CASES - 1), len(model.counts)
    counters = jnp.arange(size + len(model.start), dtype=jnp.uint32)
    uniform = jnp.minimum(uniform_numbers(key, first + index % toys, counters)[1], 1 - 2**-24)
    true = cases.true[case]
    pulls = jax.scipy.special.ndtri(uniform[size:]) * jnp.sqrt(safe_ratio(1.0, model.precision))
    counts = poisson_quantile(uniform[:size], model.expected([*true]))
    return Data(counts, [*(true + pulls)]), [*cases.tested[case]]


def _test(model: Model, toy: tuple[Data, list[Array]]) -> tuple[Array, Array]:
    found = profile_ratio(model, *toy)
    return found.root, found.failed


def place(root: Any) -> Any:
    """The bin of a root's size."""
    return np.minimum(np.nan_to_num(np.abs(root)) / STEP, STEPS - 1).astype(int)


def histograms(model: Model, cases: Cases, toys: int, seed: int) -> tuple[np.ndarray, int]:
    """For each case, the toys by `place`: all, and those whose best signal is below the tested one.

    Also how many fits failed. Only a block of toys is held at a time.
    """
    key = np.array(divmod(seed, 2**32), np.uint32)
    found, failed = np.zeros((len(cases.true), 2, STEPS)), 0
    for start in range(0, len(found), _CASES):
        rows = np.arange(start, min(start + _CASES, len(found)))
        padded = Cases(
            *(each.take(start + np.arange(_CASES), axis=0, mode="clip") for each in cases)
        )
        for first in range(0, toys, _BLOCK):
            count = min(_BLOCK, toys - first)
            shared = model, padded, key, np.array([first, count], np.uint32)

            def make_step(layout: Layout, shared: Any = shared) -> Step:
                draw, test = Stage(_draw, shared, layout), Stage(_test, model, layout)
                return lambda apply, indices: apply(test, apply(draw, indices))

            layout = toy_layout(len(model.counts))
            roots, lost = run_chunks(make_step, len(rows) * count, layout, False)
            failed += int(lost.sum())
            for row, own in zip(rows, roots.reshape(-1, count), strict=True):
                found[row] += [np.bincount(place(x), minlength=STEPS) for x in (own, own[own > 0])]
    return found, failed
