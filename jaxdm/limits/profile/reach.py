"""The signal that the Asimov data just exclude, inside a trace and with its derivatives."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.limits.profile.crossing import WIDEST_SEARCH
from jaxdm.limits.profile.exact import ExactRates, exact_peak
from jaxdm.limits.profile.fitting import FLOOR, Measurement
from jaxdm.limits.profile.newton import Score

_MOST_ROUNDS = 40
_LONGEST_STRIDE, _TOLERANCE = 3.0, 0.003  # in ln mu


class _Search(NamedTuple):
    """The last `point` of the profile, and in ln mu: the `next` to try, and a bracket."""

    point: Array
    next: Array
    low: Array
    high: Array
    rounds: Array


def signal_at_reach(rates: ExactRates, position: Array, nominal: Array, reach: Array) -> Array:
    """The mu whose root is `reach`, if the data are the `nominal` background. Else it is infinite.

    The search carries no derivatives. They come from one more Newton step on q(mu) = reach^2, in
    which the uncertain numbers stay put, since q is least there.
    """
    still, centres = jax.lax.stop_gradient((rates, nominal))
    (shape, background), _ = still.at(position, centres)
    fitter, data = still.fitter(position), Measurement(background[:, None], centres[:, None])
    highest = fitter.rows.score(background, background + FLOOR).value
    information = jnp.sum(shape**2 / (background + 2 * shape + FLOOR))
    first = jnp.log(reach) - jnp.log(information + FLOOR**2) / 2
    farthest = first + math.log(WIDEST_SEARCH)

    def is_open(search: _Search) -> Array:
        moves = jnp.abs(search.next - jnp.log(search.point[0, 0])) > _TOLERANCE
        is_seen = information > 0
        return moves & is_seen & (search.low < farthest) & (search.rounds < _MOST_ROUNDS)

    def advance(search: _Search) -> _Search:
        held = search.point.at[0].set(jnp.exp(search.next))
        point, score, *_ = exact_peak(fitter, data, held, False, centres)
        ratio = jnp.maximum(2 * (highest - score.value[0]), FLOOR)
        is_excluded = ratio > reach**2
        low = jnp.where(is_excluded, search.low, search.next)
        high = jnp.where(is_excluded, search.next, search.high)
        growth = jnp.maximum(-2 * point[0, 0] * score.gradient[0, 0], FLOOR**2) / ratio
        stride = jnp.clip(jnp.log(reach**2 / ratio) / growth, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        is_inside = (low <= search.next + stride) & (search.next + stride <= high)
        following = jnp.where(is_inside, search.next + stride, (low + high) / 2)
        return _Search(point, following, low, high, search.rounds + 1)

    infinity = jnp.asarray(jnp.inf, float)
    start = _Search(
        jnp.append(0.0, centres)[:, None], first, -infinity, infinity, jnp.zeros((), int)
    )
    last = jax.lax.while_loop(is_open, advance, start)

    background = rates.at(position, nominal).rates.background
    score: Score = rates.fitter(position).score(
        Measurement(background[:, None], nominal[:, None]), last.point, False
    )
    ratio = 2 * (fitter.rows.score(background, background + FLOOR).value - score.value[0])
    slope = jax.lax.stop_gradient(-2 * score.gradient[0, 0])
    has_limit = (last.low < farthest) & (slope > 0)
    step = (ratio - reach**2) / jnp.where(has_limit, slope, 1.0)
    return jnp.where(has_limit, last.point[0, 0] - step, jnp.inf)
