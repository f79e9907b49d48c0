"""The likelihood ratio's distribution from toys, which are simulated experiments.

A toy draws the count in each bin, and the measured centre of each nuisance parameter's constraint.
It is then fitted twice with the interpolated rates of `Templates`: with the signal held at the
tested mu, and with the signal free. That gives the signed root of its ratio:

    r = sign(mu - best mu) sqrt(2 (ln L with the signal free - ln L with it held))

The signal mu is in events, at the nominal values of the nuisances. A case is one set of toys, with
a true and a tested signal. Toys are drawn and fitted in blocks of 72, along the last axis of every
array.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from jaxdm.backend.devices import Layout, Stage
from jaxdm.backend.numerics import polynomial, safe_ratio
from jaxdm.backend.types import AnyArray
from jaxdm.events.sampler import uniform_numbers
from jaxdm.jobs.job import Job
from jaxdm.limits.profile.exact import take
from jaxdm.limits.profile.fitting import HEAD_START, FitData
from jaxdm.limits.profile.newton import Expansion, maximize
from jaxdm.limits.profile.templates import Templates
from jaxdm.studies.batching import Apply, Step, run_chunks, toy_layout

MOST_CASES = 256
"""How many cases one call of `toy_roots` takes."""

_BLOCK = 72  # toys that are fitted together. A power of two would make a CPU's cache collide.
_TOLERANCE = 0.005  # of ln L. It can be loose, as a fit adds the predicted gain of one more step.
_TIE = 0.002  # roots that differ by less are equal, but for rounding

_LEAST_SERIES_MEAN = 8.0  # below which a Poisson distribution is summed term by term
_TERMS = 28  # of that sum
_SUM_MARGIN = 1 + 2e-6  # lets that sum reach 1 in spite of its rounding
_LARGEST_UNIFORM = 1 - 2**-24  # the last float32 below 1


class Cases(NamedTuple):
    """Sets of toys, along a first axis. A point is a signal mu followed by the fitted nuisances.

    Attributes:
        template: an index into the stacked templates, which stands for a mass.
        true: the point from which the toys are drawn.
        tested: the signal that they test, and the nuisances at which their fits start.
        is_certain: whether the fits keep the nuisances at those `tested` values.
    """

    template: Int[AnyArray, "*cases"]
    true: Float[AnyArray, "*cases parameters"]
    tested: Float[AnyArray, "*cases parameters"]
    is_certain: Bool[AnyArray, "*cases"]

    @staticmethod
    def at(
        templates: Int[np.ndarray, "cases"],
        points: Float[np.ndarray, "cases parameters"],
        is_certain: bool = False,
    ) -> "Cases":
        """Make cases whose toys test the very `points` from which they are drawn."""
        return Cases(templates, points, points, np.full(len(templates), is_certain))


class ToyRoots(NamedTuple):
    """Each toy's signed root, and whether both of its fits converged."""

    root: Float[AnyArray, "*cases toys"]
    converged: Bool[AnyArray, "*cases toys"]


def share_at_least(
    values: Float[np.ndarray, "toys"], thresholds: Float[np.ndarray, "thresholds"]
) -> Float[np.ndarray, "thresholds"]:
    """Give the share of the toys' `values` that reach each threshold. Ties count as reaching it."""
    return 1 - np.searchsorted(np.sort(values), thresholds - _TIE) / len(values)


def toy_roots(
    templates: Templates, cases: Cases, toys: int, seed: int, job: Job | None = None
) -> ToyRoots:
    """Draw and test so many `toys` for each case, and give a row of them for each on the host.

    The `templates` have a first axis for the masses. A `job` keeps the results under a name made
    of all that they depend on, so that a checkpoint serves only the very same test.
    """
    case_count = len(cases.template)
    blocks_per_case = math.ceil(toys / _BLOCK)
    run = _Run.of(templates, cases, seed, blocks_per_case)

    def make_step(layout: Layout) -> Step:
        """Give the function from blocks' numbers to their roots, for one `layout` on devices.

        Each `Stage` is a compiled function of one block, which `apply` maps over the blocks.
        """
        draw, test = Stage(_draw_block, run, layout), Stage(_test_block, run, layout)
        return lambda apply, blocks: apply(test, apply(draw, blocks))

    name = "toys", case_count, jax.tree.leaves(run)
    by_block = run_chunks(make_step, case_count * blocks_per_case, _layout(templates), job, name)
    return jax.tree.map(lambda field: field.reshape(case_count, -1)[:, :toys], by_block)


def roots_of_drawn_toys(
    templates: Templates, cases: Cases, data: FitData
) -> Float[np.ndarray, "cases toys"]:
    """Give the signed roots r of a few toys that are drawn already, with a row for each case.

    They serve to check the `templates` against exact fits of the same toys. The `data` have a first
    axis for the cases, and at most one block of toys along the last.

    Each case's toys are repeated to fill one block, so that the program of `toy_roots` serves.
    """
    toys = data.recorded.shape[-1]
    run = _Run.of(templates, cases, seed=0, blocks_per_case=1)
    filled = jax.tree.map(lambda field: field.take(range(_BLOCK), axis=-1, mode="wrap"), data)

    def make_step(layout: Layout) -> Step:
        """Give the function from blocks' numbers to their roots, for one `layout` on devices."""
        test = Stage(_test_block, run, layout)

        def step(apply: Apply, blocks: Array) -> ToyRoots:
            """Send the data of these `blocks`, one for each case, to the devices and test them."""
            of_blocks = jax.tree.map(lambda field: field.take(blocks, axis=0, mode="clip"), filled)
            on_devices = jax.device_put(of_blocks, layout.sharding(shared_out=True))
            return apply(test, (blocks, on_devices))

        return step

    return run_chunks(make_step, len(cases.template), _layout(templates)).root[:, :toys]


def _layout(templates: Templates) -> Layout:
    """Choose the devices, and how many blocks of toys each one takes per call.

    On an accelerator that number falls with a block's size, which is its bins times its toys.
    """
    bins = templates.signal.values.shape[1]
    return toy_layout(bins * _BLOCK)


class _Run(NamedTuple):
    """What all blocks of toys share. The blocks are numbered through, case after case."""

    templates: Templates
    cases: Cases
    key: UInt32[AnyArray, "2"]
    blocks_per_case: np.uint32 | UInt32[Array, ""]

    @staticmethod
    def of(templates: Templates, cases: Cases, seed: int, blocks_per_case: int) -> "_Run":
        """Make a run. Its last case is repeated up to `MOST_CASES`, so nothing compiles again."""
        padded = jax.tree.map(
            lambda field: field.take(range(MOST_CASES), axis=0, mode="clip"), cases
        )
        # The random key is the seed as two 32-bit words.
        key = np.array(divmod(seed, 2**32), np.uint32)
        return _Run(templates, padded, key, np.uint32(blocks_per_case))

    def case_of(self, block: UInt32[Array, ""]) -> tuple[Templates, Cases]:
        """Give the templates of one block's mass, and its single case."""
        case = take(self.cases, block // self.blocks_per_case)
        return take(self.templates, case.template), case


def _draw_block(run: _Run, block: UInt32[Array, ""]) -> tuple[UInt32[Array, ""], FitData]:
    """Draw one block's toys, and pass its number on with them."""
    templates, case = run.case_of(block)
    toy_numbers = (block % run.blocks_per_case) * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.uint32)
    return block, _draw(templates, jnp.asarray(case.true), jnp.asarray(run.key), toy_numbers)


def _test_block(run: _Run, drawn: tuple[UInt32[Array, ""], FitData]) -> ToyRoots:
    """Give the signed roots of one block's toys, from what `_draw_block` gave for it."""
    block, data = drawn
    templates, case = run.case_of(block)
    return _test(templates, case, data)


def _draw(
    templates: Templates,
    true: Float[Array, "parameters"],
    key: UInt32[Array, "2"],
    toy_numbers: UInt32[Array, "toys"],
) -> FitData:
    """Draw toys from the `true` point, by turning one uniform number into each of their values.

    A toy has the same uniform numbers in every case, which keeps a p-value smooth in the signal.
    """
    rates = templates.at(true[1:, None]).rates
    mean = true[0] * rates.signal + rates.background
    precision = templates.nuisances.precision[:, None]
    # Each bin and each constraint has its own counter in a toy's stream of random numbers.
    counters = jnp.arange(len(mean) + len(precision), dtype=jnp.uint32)
    _, uniform = uniform_numbers(key, toy_numbers[None], counters[:, None])
    uniform = jnp.minimum(uniform, _LARGEST_UNIFORM)
    for_bins, for_constraints = uniform[: len(mean)], uniform[len(mean) :]

    recorded = poisson_quantile(for_bins, mean)
    rows = templates.rows
    if not all(term.has_counts for term in rows.terms):  # modulation amplitudes are Gaussian
        noise = safe_ratio(jax.scipy.special.ndtri(for_bins), rows.inverse_errors[:, None])
        recorded = jnp.where(rows.has_counts[:, None], recorded, mean + noise)
    offsets = jax.scipy.special.ndtri(for_constraints) * jnp.sqrt(safe_ratio(1.0, precision))
    return FitData(recorded, centres=true[1:, None] + offsets)


def poisson_quantile(
    uniform: Float[AnyArray, "*batch"], mean: Float[AnyArray, "*#batch"]
) -> Float[Array, "*batch"]:
    """Turn uniform numbers into Poisson counts, by inverting the distribution function.

    For a mean m below 8, that function is summed term by term. Otherwise the count comes from the
    series of Cornish and Fisher, in the normal quantile w of the uniform number:

        count = floor(m + sqrt(m) w + (2 + w^2) / 6 - w (2 + w^2) / (72 sqrt(m))
                      + (-8 / 405 + 7 w^2 / 810 + w^4 / 270) / m)

    The counts' distribution function is right to 1e-4.
    """
    small_mean = jnp.minimum(mean, _LEAST_SERIES_MEAN)
    term = cumulative = jnp.exp(-small_mean)
    summed_count = jnp.zeros_like(uniform)
    for k in range(1, _TERMS):
        summed_count += cumulative * _SUM_MARGIN < uniform
        term *= small_mean * (1 / k)
        cumulative += term

    w = jax.scipy.special.ndtri(uniform)
    sigma = jnp.sqrt(jnp.maximum(mean, _LEAST_SERIES_MEAN))
    series = sigma * w + (2 + w**2) / 6 - w * (2 + w**2) / (72 * sigma)
    series += polynomial([-8 / 405, 7 / 810, 1 / 270], w**2) / sigma**2
    is_small = mean < _LEAST_SERIES_MEAN
    return jnp.where(is_small, summed_count, jnp.maximum(jnp.floor(mean + series), 0.0))


class _Fit(NamedTuple):
    """Ln L at each toy's peak, and its best `mu`, which means something only if it was free."""

    height: Float[Array, "toys"]
    mu: Float[Array, "toys"]
    converged: Bool[Array, "toys"]


def _test(templates: Templates, case: Cases, data: FitData) -> ToyRoots:
    """Fit each toy with the signal held, and from there with the signal free."""
    nuisances = templates.nuisances.pinned(case.is_certain, case.tested[1:])
    likelihood = templates._replace(nuisances=nuisances).likelihood

    def fit(start: Array, is_free: Array) -> tuple[Array, _Fit]:
        """Fit all toys from the `start`. Give the start for a free fit after it, and the result.

        A point is the signal's size followed by the nuisances. The size is mu in a held fit, and
        the signal's events at those nuisances if it `is_free`. The next start is this fit's peak
        with `HEAD_START` more events, since a search that starts from none is slow.
        """

        def expand(point: Array) -> Expansion:
            """Give each toy's ln L, gradient and information at its `point`, for Newton's method.

            The `details`, which `maximize` hands back at the peak, are the signal's events for
            mu = 1 at the point's nuisances. They convert between mu and a number of events.
            """
            expansion = likelihood.expand(data, point, is_free)
            events_per_mu = likelihood.total_events(expansion.details.rates.signal)
            return expansion._replace(
                details=jnp.broadcast_to(events_per_mu, expansion.value.shape)
            )

        peak = maximize(expand, start, likelihood.bounds(start[0], is_free), _TOLERANCE)
        size, events_per_mu = peak.point[0], peak.expansion.details
        next_start = peak.point.at[0].set(size * events_per_mu + HEAD_START)
        return next_start, _Fit(peak.height, safe_ratio(size, events_per_mu), peak.converged)

    # Every toy starts at the tested point.
    start = jnp.asarray(case.tested[:, None]) + jnp.zeros(data.recorded.shape[-1])
    # A scan compiles one search for both fits.
    _, both = jax.lax.scan(fit, start, jnp.array([False, True]))
    held, free = 0, 1
    root = jnp.sqrt(jnp.maximum(2 * (both.height[free] - both.height[held]), 0.0))
    sign = jnp.sign(case.tested[0] - both.mu[free])
    return ToyRoots(root * sign, both.converged.all(axis=0))
