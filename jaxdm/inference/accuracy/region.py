"""Points that stand for a posterior's 95% region, at which its tables are checked."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import TOLERANCE, Optimum, reach
from jaxdm.inference.search.peak import Ascent, Search, climb_each
from jaxdm.inference.summaries.evidence import resampled, weighted_draws
from jaxdm.inference.summaries.surfaces import heights_at

POINTS = 32

_MOST_NEAR, _MOST_ON_RIDGES = 16, 8
_QUICK_ROUNDS = (256, 256)  # of importance draws
_LOWERED = np.append(0.5 ** np.arange(1, 20), 0.0)  # shares of a coordinate
_GROWTH, _MOST_STEPS = 1.2, 30  # of the distance from the peak, along a ridge


def region_level(parameters: int) -> float:
    """A fall of ln L that is just beyond that of chi^2's 95%."""
    return (parameters + 2 * math.sqrt(2 * parameters) + 1) / 2


def region_points(
    problem: LogPosterior, peaks: Sequence[Optimum], ridge: Sequence[Optimum]
) -> np.ndarray:
    """The peaks, the ends of the highest one's 2-sigma intervals, its `ridge`'s edge, and draws."""
    best = peaks[0]
    covariance = np.asarray(best.covariance, float)
    to_ends = covariance * (reach(best, 2) / np.diagonal(covariance))[:, None]
    ends = np.stack([best.u + to_ends, best.u - to_ends], axis=1).reshape(-1, len(best.u))
    chosen = [*(peak.u for peak in peaks), *ends][:_MOST_NEAR]
    floor = float(best.log_posterior) - region_level(len(best.u))
    chosen += [_beside(problem, top, floor) for top in ridge[:_MOST_ON_RIDGES]]
    draws = resampled(weighted_draws(problem, peaks, _QUICK_ROUNDS), POINTS - len(chosen))
    return np.clip(np.vstack([*chosen, draws]), 0, 1)


def _beside(problem: LogPosterior, top: Optimum, floor: float) -> np.ndarray:
    """The point with one coordinate lowered as far as the log posterior stays above the `floor`.

    An error in the size of a rate hardly shows on a ridge, where ln L is level in that size. The
    coordinate is the first that a search does not scan, which is usually the cross section.
    """
    sizes = np.flatnonzero(~problem.space.scanned)
    if not len(sizes):
        return top.u
    ladder = np.tile(np.asarray(top.u, float), (len(_LOWERED), 1))
    ladder[:, sizes[0]] *= 1 - _LOWERED
    return ladder[np.argmax((heights_at(problem, ladder) > floor) | (_LOWERED == 0))]


def far_ridge(problem: LogPosterior, search: Search, peak: Optimum) -> list[Optimum]:
    """Points of the profiles that are in the region, but beyond where the peak's parabola ends it.

    Draws around a peak do not follow a long, curved ridge. The profiles take turns in the list,
    each from its far end. A posterior that is close to a Gaussian has no such points. The
    numbers of an array are too many to follow, and are left to the draws.
    """
    level = region_level(problem.space.size)
    single = [name for name, shape in problem.space.shapes.items() if not shape]
    axes = np.flatnonzero(problem.space.scanned & problem.space.axes_of(single)).tolist()
    distances = reach(peak, 1.15 * math.sqrt(2 * level)) if axes else np.empty(0)
    walkers = [(axis, sign, peak.u) for axis, sign in itertools.product(axes, (-1, 1))]
    paths: dict[tuple[int, int], list[Optimum]] = {(axis, sign): [] for axis, sign, _ in walkers}
    for _ in range(_MOST_STEPS):
        walkers = [(axis, sign, u) for axis, sign, u in walkers if 0 < u[axis] + 1e-6 * sign < 1]
        if not walkers:
            break
        starts = np.array([u for _, _, u in walkers])
        pinned = np.zeros(starts.shape, bool)
        for row, (axis, sign, _) in enumerate(walkers):
            starts[row, axis] = np.clip(peak.u[axis] + sign * distances[axis], 0, 1)
            pinned[row, axis] = True
        tolerances = np.full(len(starts), TOLERANCE, starts.dtype)
        statuses = np.zeros(len(starts), np.int32)
        tops = climb_each(problem, search, Ascent(starts[:, None], pinned, tolerances, statuses))
        within = np.flatnonzero(tops.log_posterior > peak.log_posterior - level).tolist()
        for row in within:
            paths[walkers[row][:2]].append(Optimum(*(field[row] for field in tops)))
        walkers = [(*walkers[row][:2], tops.u[row]) for row in within]
        distances = _GROWTH * distances
    turns = itertools.zip_longest(*(reversed(path) for path in paths.values()))
    return [top for turn in turns for top in turn if top is not None]
