"""Points that stand for a posterior's 95% region, at which a fit's tables are checked.

A table, which is a detector's response on a grid of recoil energies, may be fine enough at the peak
and too coarse at the edge of the region. The points therefore include the ends of the intervals,
draws from the posterior, and the far parts of any long ridge. They lie in the unit cube, where each
free parameter runs from 0 to 1 across the range of its prior.

A ridge is the path of a profile likelihood. Each of its points, called a crest, is the maximum over
the other parameters with one parameter held. Like a peak it is an `Optimum`, with coordinates `u`.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.backend.types import AnyArray
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import TOLERANCE, Optimum, distance_at_sigmas
from jaxdm.inference.search.peak import ClimbPlan, Search, climb_each
from jaxdm.inference.summaries.evidence import resampled, weighted_draws
from jaxdm.inference.summaries.surfaces import log_posteriors_at

REGION_POINTS = 32
"""How many points `region_points` gives. It is fixed, so that one compiled program serves."""

_MOST_NEAR_PEAKS = 16  # of those points: the peaks and the ends of intervals
_MOST_ON_RIDGES = 8
_DRAW_ROUNDS = (256, 256)  # the importance draws in each round, from which the rest are picked

# The fractions of a coordinate by which it is lowered, in turn, to get off a ridge.
_LOWERINGS = np.append(0.5 ** np.arange(1, 20), 0.0)

# A walk along a ridge starts at this multiple of the distance at which the region would end if the
# posterior were Gaussian. Its distance from the peak then grows by a factor in each step.
_FIRST_DISTANCE, _GROWTH, _MOST_STEPS = 1.15, 1.2, 30
_AT_FACE = 1e-6  # from a face of the cube, where a walk ends


def region_level(parameters: int) -> float:
    """Give the fall of ln L from the peak that is taken as the edge of the 95% region.

    For n free numbers, it lies just beyond the 95% point of chi^2 / 2:

        level = (n + 2 sqrt(2 n) + 1) / 2
    """
    return (parameters + 2 * math.sqrt(2 * parameters) + 1) / 2


def region_points(
    posterior: LogPosterior, peaks: Sequence[Optimum], ridge: Sequence[Optimum]
) -> Float[np.ndarray, "points axes"]:
    """Choose the points at which a posterior's tables are checked.

    First come the `peaks`, of which the first is the highest, and the ends of that one's 2-sigma
    intervals. Then come points at the region's edge beside the `ridge`, which is the result of
    `far_ridge`. Each of these two kinds has a limit, and draws from the posterior fill the rest.
    """
    best = peaks[0]
    axes = len(best.u)
    covariance = np.asarray(best.covariance, float)
    # Row i leads to the end of axis i's interval, with the other axes following.
    to_ends = covariance * (distance_at_sigmas(best, 2) / np.diagonal(covariance))[:, None]
    ends = np.stack([best.u + to_ends, best.u - to_ends], axis=1).reshape(-1, axes)
    chosen = [*(peak.u for peak in peaks), *ends][:_MOST_NEAR_PEAKS]

    floor = float(best.log_posterior) - region_level(axes)
    chosen += [_beside_ridge(posterior, crest, floor) for crest in ridge[:_MOST_ON_RIDGES]]
    draws = resampled(weighted_draws(posterior, peaks, _DRAW_ROUNDS), REGION_POINTS - len(chosen))
    return np.clip(np.vstack([*chosen, draws]), 0, 1)


def _beside_ridge(posterior: LogPosterior, crest: Optimum, floor: float) -> Float[AnyArray, "axes"]:
    """Give a point near the region's edge, by lowering one coordinate of the `crest`.

    An error in a rate's normalization hardly shows on a ridge, where ln L is at its maximum in that
    normalization. The coordinate is the first that does not set the spectrum's shape, which is
    usually the cross section. It is lowered by the largest of the fractions 1/2, 1/4, ... that
    keeps the log posterior above `floor`. If there is no such coordinate or fraction, the result is
    the crest's own point.
    """
    unscanned_axes = np.flatnonzero(~posterior.space.scanned)
    if not len(unscanned_axes):
        return crest.u
    candidates = np.tile(np.asarray(crest.u, float), (len(_LOWERINGS), 1))
    candidates[:, unscanned_axes[0]] *= 1 - _LOWERINGS
    is_allowed = (log_posteriors_at(posterior, candidates) > floor) | (_LOWERINGS == 0)
    return candidates[np.argmax(is_allowed)]  # the first, which is the farthest


class _Walk(NamedTuple):
    """A walk from the peak along one `axis`, up or down by its `sign`, that has reached `u`."""

    axis: int
    sign: int
    u: AnyArray


def far_ridge(posterior: LogPosterior, search: Search, peak: Optimum) -> list[Optimum]:
    """Find points in the 95% region that lie beyond where a Gaussian posterior would end it.

    Draws around a peak do not follow a long, curved ridge. This walks along the profile of each
    parameter that sets the spectrum's shape (those that are `scanned`), in both directions, until
    it leaves the region or the cube. The numbers of an array are too many to follow, and are left
    to the draws. `search` has the optimizer's settings.

    Returns:
        The farthest point of each walk, then the second farthest of each, and so on. A posterior
        that is close to a Gaussian has none.
    """
    space = posterior.space
    level = region_level(space.size)
    single_numbers = [name for name, shape in space.shapes.items() if not shape]
    axes = np.flatnonzero(space.scanned & space.axes_of(single_numbers)).tolist()
    if not axes:
        return []
    distances = distance_at_sigmas(peak, _FIRST_DISTANCE * math.sqrt(2 * level))
    walks = [_Walk(axis, sign, peak.u) for axis, sign in itertools.product(axes, (-1, 1))]
    paths: dict[tuple[int, int], list[Optimum]] = {(walk.axis, walk.sign): [] for walk in walks}
    for _ in range(_MOST_STEPS):
        # Drop the walks that have reached the face of the cube that they head for.
        walks = [walk for walk in walks if 0 < walk.u[walk.axis] + _AT_FACE * walk.sign < 1]
        if not walks:
            break
        crests = _next_crests(posterior, search, peak, walks, distances)
        ongoing = []
        for walk, crest in zip(walks, crests, strict=True):
            if crest.log_posterior > peak.log_posterior - level:
                paths[walk.axis, walk.sign].append(crest)
                ongoing.append(walk._replace(u=crest.u))
        walks = ongoing
        distances = _GROWTH * distances
    turns = itertools.zip_longest(*(reversed(path) for path in paths.values()))
    return [crest for turn in turns for crest in turn if crest is not None]


def _next_crests(
    posterior: LogPosterior,
    search: Search,
    peak: Optimum,
    walks: Sequence[_Walk],
    distances: Float[np.ndarray, "axes"],
) -> list[Optimum]:
    """Pin each walk's own axis at its distance from the peak, and maximize over the other axes."""
    starts = np.array([walk.u for walk in walks])
    pinned = np.zeros(starts.shape, bool)
    for row, (axis, sign, _) in enumerate(walks):
        starts[row, axis] = np.clip(peak.u[axis] + sign * distances[axis], 0, 1)
        pinned[row, axis] = True
    tolerances = np.full(len(walks), TOLERANCE, starts.dtype)
    statuses = np.zeros(len(walks), np.int32)  # no fault so far
    # One maximization for each walk. Each takes a list of starts, which here has one entry.
    batch = climb_each(posterior, search, ClimbPlan(starts[:, None], pinned, tolerances, statuses))
    return [Optimum(*(field[row] for field in batch)) for row in range(len(walks))]
