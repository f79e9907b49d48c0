"""The ends of the intervals of eta~ and of the shares of speeds, in a halo-independent fit.

An end is the value at which 2 ln L has fallen from its peak by a given level.
`eta_profiles.likelihood_falls` gives the fall at any value, and this file searches for where it
crosses the level. The search runs in the distance from the best value and in sigmas, the square
root of the fall, since these two are nearly proportional.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.inference.halo_independent.best_mass import Peaks
from jaxdm.inference.halo_independent.eta_profiles import END_MARGIN, Quantities, likelihood_falls
from jaxdm.inference.halo_independent.fitter import BinnedExperiments, StepFitter

_ROUNDS = 8
_DIRECTIONS = np.array([-1, 1, -1, 1])[:, None]  # from the best value to lo1, hi1, lo2 and hi2
_GROWTH_RANGE = (1.3, 8)  # of the factor on a distance that has not yet reached the level
_SHARE_RANGE = (0.15, 0.85)  # of the way across a bracket, so that it always narrows


class _Trial(NamedTuple):
    """A distance from the best value, and the square root of the fall there, for each end."""

    distance: Float[np.ndarray, "4 quantities"]
    sigmas: Float[np.ndarray, "4 quantities"]

    def replaced_where(self, condition: np.ndarray, other: "_Trial") -> "_Trial":
        """Take the `other` trial for the ends at which the `condition` holds."""
        return _Trial(
            np.where(condition, other.distance, self.distance),
            np.where(condition, other.sigmas, self.sigmas),
        )


def interval_ends(
    fitter: StepFitter,
    sample: BinnedExperiments,
    peak: Peaks,
    quantities: Quantities,
    levels: Float[np.ndarray, "4 quantities"],
) -> Float[np.ndarray, "4 quantities"]:
    """Find the 68% and 95% intervals of one experiment's quantities.

    The rows of the result are lo1, hi1, lo2 and hi2, and `levels` has the fall of 2 ln L for each.
    If a level is never reached, its end is that of the quantity's range: 0, 1 or infinity.
    """
    best = quantities.values(peak.best[0], peak.x[0])
    wanted_sigmas = np.sqrt(levels)
    room_above = np.where(quantities.is_eta, np.inf, 1 - best)
    room = np.where(_DIRECTIONS < 0, best, room_above)
    farthest = room * (1 - END_MARGIN)

    # The latest trials inside and outside the interval, which bracket its end.
    inside = _Trial(np.zeros(levels.shape), np.zeros(levels.shape))
    outside = _Trial(np.full(levels.shape, np.inf), np.full(levels.shape, np.inf))
    distance = np.minimum(_first_distance(peak, quantities, best, levels), farthest)
    for _ in range(_ROUNDS):
        values = best + _DIRECTIONS * distance
        fall = likelihood_falls(fitter, sample, peak, quantities, values[None], deepest=levels + 1)[
            0
        ]
        trial = _Trial(distance, np.sqrt(fall))
        is_inside = trial.sigmas < wanted_sigmas
        inside = inside.replaced_where(is_inside, trial)
        outside = outside.replaced_where(~is_inside, trial)
        distance = np.minimum(_next_distance(inside, outside, wanted_sigmas), farthest)

    with np.errstate(all="ignore"):
        share = _share_of_bracket(inside, outside, wanted_sigmas)
        crossing = inside.distance + share * (outside.distance - inside.distance)
    return best + _DIRECTIONS * np.where(np.isfinite(outside.distance), crossing, room)


def _first_distance(
    peak: Peaks,
    quantities: Quantities,
    best: Float[np.ndarray, "quantities"],
    levels: Float[np.ndarray, "4 quantities"],
) -> Float[np.ndarray, "4 quantities"]:
    """Guess each end's distance, with a sigma of a sixth of the `best` value or a small value."""
    sigma = np.maximum(best / 6, quantities.small_values(peak.best[0]))
    # An interval holds at least the best values at all the masses that its level allows.
    is_allowed = peak.mass_falls[0] < levels[..., None]
    outward = _DIRECTIONS[..., None] * (quantities.best_at_each_mass(peak)[0] - best[:, None])
    least = np.max(outward, axis=-1, where=is_allowed, initial=0.0)
    return np.maximum(np.sqrt(levels) * sigma, least)


@np.errstate(all="ignore")
def _next_distance(
    inside: _Trial, outside: _Trial, wanted_sigmas: Float[np.ndarray, "4 quantities"]
) -> Float[np.ndarray, "4 quantities"]:
    """Interpolate within a bracket. With no trial outside yet, aim 20% beyond the expected end."""
    share = np.clip(_share_of_bracket(inside, outside, wanted_sigmas), *_SHARE_RANGE)
    interpolated = inside.distance + share * (outside.distance - inside.distance)
    extrapolated = inside.distance * np.clip(1.2 * wanted_sigmas / inside.sigmas, *_GROWTH_RANGE)
    return np.where(np.isfinite(outside.distance), interpolated, np.nan_to_num(extrapolated))


def _share_of_bracket(
    inside: _Trial, outside: _Trial, wanted_sigmas: Float[np.ndarray, "4 quantities"]
) -> Float[np.ndarray, "4 quantities"]:
    """How far from the inner trial to the outer one a straight line has the wanted sigmas."""
    return (wanted_sigmas - inside.sigmas) / (outside.sigmas - inside.sigmas)
