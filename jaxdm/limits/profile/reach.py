"""The signal that the Asimov data just exclude, inside a trace and with its derivatives.

The Asimov data equal the expected background, so their best fit is known: it has no signal. Their
likelihood ratio for a signal of mu events is:

    q(mu) = 2 (ln L with no signal - ln L at mu, with the best nuisance parameters u)

The median expected limit solves q(mu) = reach^2, where the reach is 1.645 at 90% confidence.

A fit's point is a column that holds mu and then u. Its last axis, for many fits, has length one
here, so `point[0, 0]` is mu and `gradient[0, 0]` is d ln L / d mu.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.types import AnyArray
from jaxdm.limits.profile.crossing import widest_search
from jaxdm.limits.profile.exact import ExactRates, exact_peak
from jaxdm.limits.profile.fitting import FLOOR, FitData
from jaxdm.limits.rows import FlatRows

_MOST_ROUNDS = 40
_LONGEST_STRIDE = 3.0  # in ln mu
_TOLERANCE = 0.003  # the stride in ln mu below which the search ends


class _Search(NamedTuple):
    """The state of the search.

    Attributes:
        point: the last mu that was fitted, followed by its best u.
        next_log_mu: ln mu of the signal to fit next.
        low, high: ln mu of the largest signal that was allowed, and of the least that was excluded.
        rounds: the number of fits so far.
    """

    point: Float[Array, "parameters 1"]
    next_log_mu: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    rounds: Int[Array, ""]


def signal_at_reach(
    rates: ExactRates,
    position: Int[Array, ""],
    nominal: Float[Array, "nuisances"],
    reach: Float[Array, ""],
) -> Float[Array, ""]:
    """Give the mu at which q = `reach`^2, or infinity if there is none.

    The search carries no derivatives. They come from one more Newton step after it, in which the
    nuisances stay put, since q is least there:

        mu -> mu - (q(mu) - reach^2) / (dq / dmu)

    Args:
        rates, position: the rates of several WIMP masses, and the index of the one that is meant.
        nominal: the values of u at which the background is computed for the Asimov data.
        reach: the square root of q at the limit.
    """
    constant_rates, constant_nominal = jax.lax.stop_gradient((rates, nominal))
    point, is_in_range = _search(constant_rates, position, constant_nominal, reach)

    background = rates.at(position, nominal).rates.background
    likelihood = rates.likelihood_of(position)
    asimov = FitData(background[:, None], nominal[:, None])
    expansion = likelihood.expand(asimov, point, is_free=False)
    q = 2 * (_highest_log_likelihood(likelihood.rows, background) - expansion.value[0])
    slope = jax.lax.stop_gradient(-2 * expansion.gradient[0, 0])
    has_limit = is_in_range & (slope > 0)
    step = (q - reach**2) / jnp.where(has_limit, slope, 1.0)
    return jnp.where(has_limit, point[0, 0] - step, jnp.inf)


def _highest_log_likelihood(
    rows: FlatRows, background: Float[AnyArray, "rows"]
) -> Float[Array, ""]:
    """Give ln L of the Asimov data at their best fit, which is their own background.

    `rows` evaluates ln L from the data and the prediction in each bin. `FLOOR` is the tiny number
    of events that every fit adds to each prediction.
    """
    return rows.log_likelihood(background, background + FLOOR).value


def _search(
    rates: ExactRates,
    position: Int[Array, ""],
    nominal: Float[Array, "nuisances"],
    reach: Float[Array, ""],
) -> tuple[Float[Array, "nuisances+1 1"], Bool[Array, ""]]:
    """Solve q = reach^2 by Newton's method in ln q and ln mu, with bisection as a safeguard.

    Returns:
        The last mu followed by its best u, and whether the limit is within range. It is not if a
        signal beyond the `widest_search` is still allowed.
    """
    # `shares` is the signal in each bin for mu = 1.
    shares, background = rates.at(position, nominal).rates
    likelihood = rates.likelihood_of(position)
    asimov = FitData(background[:, None], nominal[:, None])
    highest = _highest_log_likelihood(likelihood.rows, background)
    # The first guess is reach / sqrt(Fisher information), with that taken at two signal events.
    information = jnp.sum(shares**2 / (background + 2 * shares + FLOOR))
    first_log_mu = jnp.log(reach) - jnp.log(information + FLOOR**2) / 2
    farthest = first_log_mu + math.log(widest_search(rates.space))

    def goes_on(search: _Search) -> Array:
        """Go on while mu still moves, the signal can be seen, and range and rounds are left."""
        still_moves = jnp.abs(search.next_log_mu - jnp.log(search.point[0, 0])) > _TOLERANCE
        is_visible = information > 0
        return still_moves & is_visible & (search.low < farthest) & (search.rounds < _MOST_ROUNDS)

    def advance(search: _Search) -> _Search:
        """Fit u at the next mu, narrow the bracket, and choose the mu after that."""
        log_mu = search.next_log_mu
        start = search.point.at[0].set(jnp.exp(log_mu))
        peak = exact_peak(
            likelihood, asimov, start, is_free=False, nominal=nominal, curvature=rates.curvature
        )
        q = jnp.maximum(2 * (highest - peak.expansion.value[0]), FLOOR)
        is_excluded = q > reach**2
        low = jnp.where(is_excluded, search.low, log_mu)
        high = jnp.where(is_excluded, log_mu, search.high)

        dq_dlog_mu = -2 * peak.point[0, 0] * peak.expansion.gradient[0, 0]
        log_slope = jnp.maximum(dq_dlog_mu, FLOOR**2) / q
        stride = jnp.clip(jnp.log(reach**2 / q) / log_slope, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        by_newton = jnp.minimum(log_mu + stride, farthest)
        is_inside = (low <= by_newton) & (by_newton <= high)
        next_log_mu = jnp.where(is_inside, by_newton, (low + high) / 2)
        return _Search(peak.point, next_log_mu, low, high, search.rounds + 1)

    infinity = jnp.asarray(jnp.inf, float)
    first = _Search(
        point=jnp.append(0.0, nominal)[:, None],
        next_log_mu=first_log_mu,
        low=-infinity,
        high=infinity,
        rounds=jnp.zeros((), int),
    )
    last = jax.lax.while_loop(goes_on, advance, first)
    return last.point, last.low < farthest - _TOLERANCE
