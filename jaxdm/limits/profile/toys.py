"""The ratio's distribution from simulated experiments, with their constraints drawn too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.devices import Layout, Stage
from jaxdm.backend.numerics import polynomial, safe_ratio
from jaxdm.backend.types import OldNumbers
from jaxdm.events.sampler import uniform_numbers
from jaxdm.jobs.job import Job
from jaxdm.limits.profile.fitting import Measurement
from jaxdm.limits.profile.newton import Score, maximize
from jaxdm.limits.profile.templates import Templates
from jaxdm.studies.batching import Apply, Step, run_chunks, toy_layout

MOST_CASES = 256
"""How many cases one call of `toy_roots` takes."""

_BLOCK = 72  # toys that are fitted together. A power of two would make a CPU's cache collide.
_FEW, _TERMS = 8.0, 28
_TOLERANCE = 0.005  # of ln L. The gain that is then still promised is added, and is nearly right.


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
    """Sets of toys, along a first axis. A point is a signal followed by the uncertain numbers.

    Attributes:
        mass: an index into the templates.
        true: the point from which the toys are drawn.
        tested: the signal that they test, and where their fits start.
        is_certain: whether the uncertain numbers stay there.
    """

    mass: OldNumbers
    true: OldNumbers
    tested: OldNumbers
    is_certain: OldNumbers


class Roots(NamedTuple):
    """Each toy's signed root, and whether both of its fits converged."""

    root: OldNumbers
    converged: OldNumbers


def _draw(templates: Templates, true: Array, key: Array, toys: Array) -> Measurement:
    """A toy has the same random numbers in every case, which keeps a p-value's curve smooth."""
    (signal, background), _ = templates.at(true[1:, None])
    mean, precision = true[0] * signal + background, templates.uncertainties.precision[:, None]
    counters = jnp.arange(len(mean) + len(precision), dtype=jnp.uint32)
    uniform = jnp.minimum(uniform_numbers(key, toys[None], counters[:, None])[1], 1 - 2**-24)
    of_rows, of_constraints = uniform[: len(mean)], uniform[len(mean) :]
    recorded = poisson_quantile(of_rows, mean)
    if not all(term.has_counts for term in templates.rows.terms):
        noise = safe_ratio(jax.scipy.special.ndtri(of_rows), templates.rows.inverse_errors[:, None])
        recorded = jnp.where(templates.rows.has_counts[:, None], recorded, mean + noise)
    pulls = jax.scipy.special.ndtri(of_constraints) * jnp.sqrt(safe_ratio(1.0, precision))
    return Measurement(recorded, true[1:, None] + pulls)


class _Fit(NamedTuple):
    """Ln L at a peak, and its mu if the signal was free."""

    height: Array
    signal: Array
    converged: Array


def _test(templates: Templates, case: Cases, data: Measurement) -> Roots:
    """Fit each toy with the signal held, and from there with the signal free."""
    uncertainties = templates.uncertainties.held(case.is_certain, case.tested[1:])
    fitter = templates._replace(uncertainties=uncertainties).fitter

    def fit(start: Array, is_free: Array) -> tuple[Array, _Fit]:
        def with_total(point: Array) -> Score:
            """Of the rates, a search keeps only the signal's events for mu = 1."""
            score = fitter.score(data, point, is_free)
            total = fitter.total(score.details.rates.signal)
            return score._replace(details=jnp.broadcast_to(total, score.value.shape))

        box = fitter.box(start[0], is_free)
        point, score, height, converged = maximize(with_total, start, box, _TOLERANCE)
        # From no events at all, a search would only double its way up.
        following = point.at[0].set(point[0] * score.details + 0.5)
        return following, _Fit(height, safe_ratio(point[0], score.details), converged)

    start = case.tested[:, None] + jnp.zeros(data.recorded.shape[-1])
    both: _Fit = jax.lax.scan(fit, start, jnp.array([False, True]))[1]
    root = jnp.sqrt(jnp.maximum(2 * (both.height[1] - both.height[0]), 0.0))
    return Roots(root * jnp.sign(case.tested[0] - both.signal[1]), both.converged.all(axis=0))


class _Run(NamedTuple):
    """What all blocks of toys share. Each case has so many `blocks`."""

    templates: Templates
    cases: Cases
    key: OldNumbers
    blocks: OldNumbers

    def case(self, index: Array) -> tuple[Templates, Cases]:
        case = jax.tree.map(lambda field: field[index // self.blocks], self.cases)
        return jax.tree.map(lambda field: field[case.mass], self.templates), case


def _draw_block(run: _Run, index: Array) -> tuple[Array, Measurement]:
    templates, case = run.case(index)
    toys = (index % run.blocks) * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.uint32)
    return index, _draw(templates, case.true, run.key, toys)


def _test_block(run: _Run, drawn: tuple[Array, Measurement]) -> Roots:
    index, data = drawn
    return _test(*run.case(index), data)


def _run(templates: Templates, cases: Cases, seed: int, blocks: int) -> _Run:
    """With cases of one length, so that nothing compiles again."""
    padded = jax.tree.map(lambda field: field.take(range(MOST_CASES), 0, mode="clip"), cases)
    return _Run(templates, padded, np.array(divmod(seed, 2**32), np.uint32), np.uint32(blocks))


def _layout(templates: Templates) -> Layout:
    return toy_layout(templates.signal.values.shape[1] * _BLOCK)


def toy_roots(
    templates: Templates, cases: Cases, toys: int, seed: int, job: Job | None = None
) -> Roots:
    """A row of so many `toys` for each case. The `templates` have a first axis for the masses.

    A `job` keeps them under all that they depend on, so they serve only the very same test.
    """
    count, blocks = len(cases.mass), -(-toys // _BLOCK)
    run = _run(templates, cases, seed, blocks)

    def make_step(layout: Layout) -> Step:
        draw, test = Stage(_draw_block, run, layout), Stage(_test_block, run, layout)
        return lambda apply, indices: apply(test, apply(draw, indices))

    name = "toys", count, jax.tree.leaves(run)
    in_blocks = run_chunks(make_step, count * blocks, _layout(templates), job, name)
    return jax.tree.map(lambda field: field.reshape(count, -1)[:, :toys], in_blocks)


def given_roots(templates: Templates, cases: Cases, data: Measurement) -> np.ndarray:
    """The same for a few toys that are drawn already, along the last axis of each case's `data`."""
    run, toys = _run(templates, cases, 0, 1), data.recorded.shape[-1]
    filled = jax.tree.map(lambda field: field.take(range(_BLOCK), -1, mode="wrap"), data)

    def make_step(layout: Layout) -> Step:
        test = Stage(_test_block, run, layout)

        def step(apply: Apply, indices: Array) -> Roots:
            own = jax.tree.map(lambda field: field.take(indices, 0, mode="clip"), filled)
            return apply(test, (indices, jax.device_put(own, layout.sharding(shared_out=True))))

        return step

    return run_chunks(make_step, len(cases.mass), _layout(templates)).root[:, :toys]
