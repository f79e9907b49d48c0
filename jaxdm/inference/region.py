"""Points that stand for a posterior's 95% region, at which its tables are checked."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.peak import Ascent, Search, climb_each
from jaxdm.inference.search.refine import TOLERANCE, Optimum, curvature_at, reach
from jaxdm.inference.summaries.evidence import resampled, weighted_draws

POINTS = 32

_MOST_NEAR, _MOST_ON_RIDGES = 16, 4
_QUICK_ROUNDS = (256, 256)  # of importance draws
_GROWTH, _MOST_STEPS = 1.4, 20  # of the distance from the peak, along a ridge


def region_level(parameters: int) -> float:
    """A fall of ln L that is just beyond that of chi^2's 95%."""
    return (parameters + 2 * math.sqrt(2 * parameters) + 1) / 2


def region_points(
    problem: Problem, peaks: Sequence[Optimum], ridge: Sequence[Optimum]
) -> np.ndarray:
    """The peaks, the ends of the highest one's 2-sigma intervals, its `ridge`, and draws."""
    best = peaks[0]
    covariance = np.asarray(best.covariance, float)
    to_ends = covariance * (reach(best, 2) / np.diagonal(covariance))[:, None]
    ends = np.stack([best.u + to_ends, best.u - to_ends], axis=1).reshape(-1, len(best.u))
    chosen = [*(peak.u for peak in peaks), *ends][:_MOST_NEAR]
    for top in ridge[-_MOST_ON_RIDGES:]:
        chosen += [top.u, _beside(problem, top)]
    draws = resampled(weighted_draws(problem, peaks, _QUICK_ROUNDS), POINTS - len(chosen))
    return np.clip(np.vstack([*chosen, draws]), 0, 1)


def _beside(problem: Problem, top: Optimum) -> np.ndarray:
    """Two sigma lower in an amplitude. An error of the rate's size hardly shows on the ridge."""
    point = np.array(top.u, float)
    for axis, name in enumerate(problem.space.names):
        if not problem.likelihood.scanned(name):
            point[axis] -= 2 / math.sqrt(max(curvature_at(top)[axis, axis], 1.0))
            break
    return point


def far_ridge(problem: Problem, search: Search, peak: Optimum) -> list[Optimum]:
    """Points of the profiles that are in the region, but beyond where the peak's parabola ends it.

    Draws around a peak do not follow a long, curved ridge. The farthest points come last, and a
    posterior that is close to a Gaussian has none.
    """
    names = problem.space.names
    level = region_level(len(names))
    axes = [axis for axis, name in enumerate(names) if problem.likelihood.scanned(name)]
    distances = reach(peak, 1.15 * math.sqrt(2 * level)) if axes else np.empty(0)
    walkers = [(axis, sign, peak.u) for axis, sign in itertools.product(axes, (-1, 1))]
    ridge = []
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
        within = np.flatnonzero(tops.log_posterior > peak.log_posterior - level)
        ridge += [Optimum(*(field[row] for field in tops)) for row in within]
        walkers = [(*walkers[row][:2], tops.u[row]) for row in within]
        distances = _GROWTH * distances
    return ridge
