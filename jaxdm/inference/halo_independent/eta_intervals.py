"""The confidence intervals of a halo-independent fit, from the profile likelihood.

Two kinds of quantity get an interval. One is eta~ = rho sigma eta c^2 / m in 1/day at one speed,
which is the halo's mean inverse speed eta times the other factors of the rate. The other is a
share: the number of WIMPs in one range of speeds, over that in all the chosen ranges.

An interval ends where 2 ln L has fallen from its peak by a given amount, the level.
`eta_profiles.likelihood_falls` gives that fall at any value of a quantity, and this file searches
for where it crosses the level. The search runs in the distance from the best value and in sigmas,
the square root of the fall, since these two are nearly proportional.

Each quantity has four ends, which are searched together along an array's first axis: lo1 and hi1 of
the 68% interval, and lo2 and hi2 of the 95% one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.inference.halo_independent.best_mass import Peaks
from jaxdm.inference.halo_independent.eta_profiles import END_MARGIN, Quantities, likelihood_falls
from jaxdm.inference.halo_independent.fitter import BinnedExperiments, StepFitter

_ROUNDS = 8  # trial values for each end
_DIRECTIONS = np.array([-1, 1, -1, 1])[:, None]  # from the best value to lo1, hi1, lo2 and hi2
_GROWTH_RANGE = (1.3, 8)  # of the factor on a distance that has not yet reached the level
_FRACTION_RANGE = (0.15, 0.85)  # of the way across a bracket, so that it always narrows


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
    """Find the ends of the 68% and 95% intervals of each quantity, for one experiment.

    If no trial reaches a level within `_ROUNDS` rounds, that end is put at the limit of the
    quantity's range: 0 below, and above it 1 for a share or infinity for eta~.

    Args:
        fitter: makes the fits in which a quantity is held at a trial value.
        sample, peak: the experiment's counts, and its best fit at every WIMP mass. Their arrays
            have a first axis over experiments, of length 1, which each `[0]` in this file removes.
        quantities: how each eta~ and each share follows from a fit's parameters.
        levels: the fall of 2 ln L at which each end lies.
    """
    # `peak.best` is the index of the best mass, and `peak.best_weights` holds the fit's parameters
    # there.
    best = quantities.values(peak.best[0], peak.best_weights[0])
    wanted_sigmas = np.sqrt(levels)
    # The room is the distance to the limit of a quantity's range, and trials stop just short of it.
    room_above = np.where(quantities.is_eta, np.inf, 1 - best)
    room = np.where(_DIRECTIONS < 0, best, room_above)
    farthest = room * (1 - END_MARGIN)

    # The latest trials inside and outside the interval, which bracket its end.
    inside = _Trial(np.zeros(levels.shape), np.zeros(levels.shape))
    outside = _Trial(np.full(levels.shape, np.inf), np.full(levels.shape, np.inf))
    distance = np.minimum(_first_distance(peak, quantities, best, levels), farthest)
    for _ in range(_ROUNDS):
        values = best + _DIRECTIONS * distance
        # A fall of over 1 beyond its level need not be accurate: that trial is outside anyway.
        falls = likelihood_falls(fitter, sample, peak, quantities, values[None], deepest=levels + 1)
        trial = _Trial(distance, np.sqrt(falls[0]))
        is_inside = trial.sigmas < wanted_sigmas
        inside = inside.replaced_where(is_inside, trial)
        outside = outside.replaced_where(~is_inside, trial)
        distance = np.minimum(_next_distance(inside, outside, wanted_sigmas), farthest)

    with np.errstate(all="ignore"):
        fraction = _fraction_of_bracket(inside, outside, wanted_sigmas)
        crossing = inside.distance + fraction * (outside.distance - inside.distance)
    return best + _DIRECTIONS * np.where(np.isfinite(outside.distance), crossing, room)


def _first_distance(
    peak: Peaks,
    quantities: Quantities,
    best: Float[np.ndarray, "quantities"],
    levels: Float[np.ndarray, "4 quantities"],
) -> Float[np.ndarray, "4 quantities"]:
    """Guess how far each end lies from the quantity's `best` value, for the first trial.

    The guess is sqrt(level) standard errors. The error is taken as a sixth of the best value, but
    at least the eta~ that gives one event, or 0.1 for a share. The guess is then widened to hold
    the quantity's best value at every WIMP mass whose own fall is below the level, since the
    interval must hold those.
    """
    sigma = np.maximum(best / 6, quantities.small_values(peak.best[0]))
    # These two have the axes ends, quantities and masses. `outward` is how far the best value at
    # each mass lies from the overall best, in the direction of the end.
    is_allowed = peak.mass_falls[0] < levels[..., None]
    outward = _DIRECTIONS[..., None] * (quantities.best_at_each_mass(peak)[0] - best[:, None])
    least = np.max(outward, axis=-1, where=is_allowed, initial=0.0)
    return np.maximum(np.sqrt(levels) * sigma, least)


@np.errstate(all="ignore")
def _next_distance(
    inside: _Trial, outside: _Trial, wanted_sigmas: Float[np.ndarray, "4 quantities"]
) -> Float[np.ndarray, "4 quantities"]:
    """Choose each end's next trial distance, by interpolating between `inside` and `outside`.

    With no trial outside yet, take the distance as proportional to the sigmas, and aim 20% beyond
    the end that this predicts.
    """
    fraction = np.clip(_fraction_of_bracket(inside, outside, wanted_sigmas), *_FRACTION_RANGE)
    interpolated = inside.distance + fraction * (outside.distance - inside.distance)
    extrapolated = inside.distance * np.clip(1.2 * wanted_sigmas / inside.sigmas, *_GROWTH_RANGE)
    return np.where(np.isfinite(outside.distance), interpolated, np.nan_to_num(extrapolated))


def _fraction_of_bracket(
    inside: _Trial, outside: _Trial, wanted_sigmas: Float[np.ndarray, "4 quantities"]
) -> Float[np.ndarray, "4 quantities"]:
    """The fraction of the way from `inside` to `outside` at which a line has the wanted sigmas."""
    return (wanted_sigmas - inside.sigmas) / (outside.sigmas - inside.sigmas)
