"""Solving quickly for the amplitudes of a fit, with all other parameters held.

The amplitudes are the cross section and the backgrounds' numbers of events. The rates are linear
in them: each multiplies one component of the spectrum. Finding them thus means sharing the events
among components of known shape, which takes a few steps of Newton's method. The coarse likelihood
does this at every point of a search's first scan. It is a cheap approximation, whose rows (the
entries of the data at which rates are predicted) are groups of events, or bins.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import TINY, safe_ratio
from jaxdm.backend.small_matrices import dot, invert, matvec
from jaxdm.backend.types import AnyArray
from jaxdm.inference.likelihoods.joint import ExpectedRates, JointLikelihood, joined
from jaxdm.inference.parameters.space import ParameterSpace, Values

_NEWTON_STEPS = 6
_STEP_LIMIT = 1.25  # no step takes more than 1 / 1.25 of a component's events away
_MERGED_ROWS = 4  # neighbouring rows that are merged, since a few wide ones fix the amplitudes
_FEW_COMPONENTS = 4  # up to so many, explicit sums are quicker on a CPU than matrix products


def guess_amplitudes(
    likelihood: JointLikelihood,
    space: ParameterSpace,
    names: list[str],
    expected_at: Callable[[Values], list[ExpectedRates]],
) -> Values:
    """Give nearly the best values of some amplitudes. They may lie outside their priors' ranges.

    If no data set counts events, as with measurements of the yearly modulation alone, only the
    first amplitude is given, by least squares and without its prior.

    Args:
        likelihood: the likelihood, which has the data.
        space: the fit's parameters, whose Gaussian priors are taken into account.
        names: the amplitudes. The first may be a cross section that is not free in the `space`,
            which then stands for the signal's size when couplings are fitted instead.
        expected_at: gives the rates for values of these amplitudes, and is linear in them. Its
            list has an entry for each block of the likelihood: one data set, or several alike.
    """
    at_zero, change_with = jax.linearize(expected_at, dict.fromkeys(names, jnp.zeros(())))

    def component(amplitudes: Values) -> tuple[Array, Array]:
        """Give the rate that these amplitudes add in every row, and the events that they add."""
        change = change_with(amplitudes)
        return joined([block.rates for block in change]), likelihood.expected_events(change)

    # Each component's rates and events, with its amplitude at 1.
    one_at_a_time = dict(zip(names, jnp.eye(len(names)), strict=True))
    unit_rates, unit_events = jax.vmap(component)(one_at_a_time)
    if not any(block.term.has_counts for block in likelihood.blocks):
        return {names[0]: _least_squares_amplitude(likelihood, at_zero, unit_rates[0])}

    unit_events = jnp.maximum(unit_events, TINY)
    mean, precision = space.gaussians([name for name in names if name in space.names])
    no_prior = (len(names) - len(mean), 0)  # pads for a cross section that is not free
    mean, precision = jnp.pad(mean, no_prior), jnp.pad(precision, no_prior)
    other_rates = joined([block.rates for block in at_zero])
    shapes = unit_rates / unit_events[:, None]  # each component's rates, normalized to one event
    counts = likelihood.counts
    # Start with equal shares of the events, and of one more so that no share is zero.
    events = jnp.full(len(names), (counts.sum() + 1) / len(names))
    if likelihood.background_names:  # otherwise the signal has all the events
        events = _share_events(events, counts, shapes, other_rates, unit_events, mean, precision)
    return dict(zip(names, events / unit_events, strict=True))


def _least_squares_amplitude(
    likelihood: JointLikelihood, at_zero: list[ExpectedRates], unit_rates: Float[Array, "rows"]
) -> Float[Array, ""]:
    """Give the best amplitude of one component, for data with Gaussian errors and no counts.

    Ln L is then a parabola. With s the `unit_rates`, and b the rates `at_zero` amplitude:

        amplitude = sum of s (measured - b) / error^2 / sum of (s / error)^2
    """
    # For Gaussian errors, `of_rates` is (measured - b) / error^2 and `root_curvature` is 1 / error.
    pairs = zip(likelihood.blocks, at_zero, strict=True)
    slopes = [block.term.slopes(expected.rates) for block, expected in pairs]
    over_errors = unit_rates * joined([slope.root_curvature for slope in slopes])
    gradient = dot(unit_rates, joined([slope.of_rates for slope in slopes]))
    return safe_ratio(gradient, dot(over_errors, over_errors))


def _share_events(
    start: Float[Array, "components"],
    counts: Float[Array, "rows"],
    shapes: Float[Array, "components rows"],
    other_rates: Float[Array, "rows"],
    unit_events: Float[Array, "components"],
    mean: Float[AnyArray, "components"],
    precision: Float[AnyArray, "components"],
) -> Float[Array, "components"]:
    """Find the events n_k of each component, by Newton's steps in their relative changes.

    From the `start`, a fixed number of steps maximize:

        sum over rows of counts ln(other_rates + sum_k n_k shapes_k)
            + sum_k [ln n_k - n_k - precision_k (n_k / unit_events_k - mean_k)^2 / 2]

    Each of the `shapes` is normalized to one event, and `other_rates` are those of the components
    that are not solved for. The term ln n_k gives each component one more event, which keeps it
    positive. The last term is any Gaussian prior on its amplitude n_k / unit_events_k, with
    `precision` for 1 / sigma^2.
    """
    padding = (0, -len(counts) % _MERGED_ROWS)
    neighbours = jnp.pad(counts, padding).reshape(-1, _MERGED_ROWS)
    wide_counts = neighbours.sum(axis=1)
    weights = safe_ratio(neighbours, neighbours.sum(axis=1, keepdims=True))

    def in_wide_rows(rates: Array) -> Array:
        """Average the rates of neighbouring rows, weighted by their counts."""
        terms = (
            jnp.pad(rates, padding)[i::_MERGED_ROWS] * weights[:, i] for i in range(_MERGED_ROWS)
        )
        return functools.reduce(operator.add, terms)

    wide_other_rates = in_wide_rows(other_rates)
    wide_shapes = jax.vmap(in_wide_rows)(shapes)

    def newton_step(_: Array, events: Array) -> Array:
        """Improve the `events` by one step, which is shortened if it would remove too many.

        The gradient and the curvature are taken in x_k, where n_k becomes n_k (1 + x_k).
        """
        shares, share_products = _sums_of_shares(events, wide_shapes, wide_other_rates, wide_counts)
        amplitudes = events / unit_events
        stiffness = precision * amplitudes
        gradient = shares + 1 - events - stiffness * (amplitudes - mean)
        inverse_curvature, _ = invert(share_products + jnp.diag(1 + stiffness * amplitudes))
        step = matvec(inverse_curvature, gradient)
        return events * (1 + step / jnp.maximum(-_STEP_LIMIT * step.min(), 1.0))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, start)


def _sums_of_shares(
    events: Float[Array, "components"],
    shapes: Float[Array, "components rows"],
    other_rates: Float[Array, "rows"],
    counts: Float[Array, "rows"],
) -> tuple[Float[Array, "components"], Float[Array, "components components"]]:
    """Sum each component's share of the rate over all events, and each product of two shares.

    In each row, and then summed over the rows:

        share_k = events_k shapes_k / (other_rates + sum_j events_j shapes_j)
        results: sum of counts share_k, and sum of counts share_j share_k
    """
    components = len(shapes)
    if components > _FEW_COMPONENTS:
        rates = events[:, None] * shapes
        shares = rates * safe_ratio(1.0, rates.sum(axis=0) + other_rates)[None]
        return dot(shares, counts), dot(shares * counts[None], shares.T)

    # The same sums, written out for each component and each pair.
    rate_list = [events[k] * shapes[k] for k in range(components)]
    inverse_total = safe_ratio(1.0, sum(rate_list, other_rates))
    share_list = [rate * inverse_total for rate in rate_list]
    firsts, seconds = np.triu_indices(components)
    products = [share_list[j] * share_list[k] for j, k in zip(firsts, seconds, strict=True)]
    sums = jnp.stack([dot(term, counts) for term in share_list + products])
    # Only the pairs j <= k were summed. This index spreads them over the symmetric matrix.
    pair_index = np.zeros((components, components), int)
    pair_index[firsts, seconds] = pair_index[seconds, firsts] = np.arange(len(firsts))
    return sums[:components], sums[components + pair_index]
