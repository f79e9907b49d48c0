"""Profiles: the posterior maximized over all parameters but one or two."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import warn
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.peak import Search
from jaxdm.inference.search.refine import LOOSE, Optimum, refine
from jaxdm.status import Status
from jaxdm.tracing import Numbers


@compiled
def _climb(problem: Problem, search: Search, start: Array, pinned: Array) -> Optimum:
    steps = search._steps(len(start))
    return refine(problem.log_posterior, start, search.optimizer, steps, pinned, LOOSE)


def _pinned_at(
    problem: Problem, search: Search, start: Numbers, indices: Sequence[int], at: np.ndarray
) -> Optimum:
    u, pinned = np.array(start, float), np.zeros(len(start), bool)
    u[list(indices)], pinned[list(indices)] = at, True
    return jax.device_get(_climb(problem, search, u, pinned))


def profile_grid(
    problem: Problem, search: Search, peak: Optimum, axes: dict[int, np.ndarray]
) -> np.ndarray:
    """The profile on a grid. Each point starts from a solved neighbour nearer to the peak."""
    indices, grids = list(axes), list(axes.values())
    centre = np.array([np.abs(axes[i] - float(peak.u[i])).argmin() for i in indices])
    heights, stuck = np.empty([len(grid) for grid in grids]), 0
    solved: dict[tuple, np.ndarray] = {}
    for cell in sorted(np.ndindex(heights.shape), key=lambda cell: np.abs(cell - centre).max()):
        start = solved.get(tuple(cell - np.sign(cell - centre)), peak.u)
        at = np.array([grid[i] for grid, i in zip(grids, cell, strict=True)])
        found = _pinned_at(problem, search, start, indices, at)
        heights[cell], solved[cell] = found.log_posterior, found.u
        stuck += found.status == Status.NOT_CONVERGED and heights[cell] > peak.log_posterior - 10
    if stuck:
        warn(f"{stuck} of the profile's {heights.size} points did not converge and may be too low")
    return heights


def _walk(problem: Problem, search: Search, peak: Optimum, index: int, sign: int) -> np.ndarray:
    """Where the profile has fallen by 1/2 and by 2 on one side, or the prior's bound."""
    places, depths, start = [float(peak.u[index])], [0.0], peak.u
    step = min(0.5 * float(np.sqrt(peak.covariance[index, index])), 0.05)
    while depths[-1] < 2 and len(places) < 100 and 0 < places[-1] + sign * 1e-9 < 1:
        at = float(np.clip(places[-1] + sign * step, 0, 1))
        found = _pinned_at(problem, search, start, [index], np.array([at]))
        depth = np.sqrt(2 * max(float(peak.log_posterior - found.log_posterior), 0.0))  # in sigma
        rise = depth - depths[-1]
        if rise < 1 or step < 1e-6:
            places.append(at)
            depths.append(depth)
            start = found.u
        step = min(step * float(np.clip(0.5 / max(rise, 1e-3), 0.25, 2)), 0.1)
    # The outermost crossing, should the profile dip and rise again.
    return np.interp([1, 2], np.minimum.accumulate(depths[::-1])[::-1], places)


def profile_interval(problem: Problem, search: Search, peak: Optimum, index: int) -> np.ndarray:
    """lo1, hi1, lo2, hi2 of one parameter, in the unit cube."""
    return np.stack([_walk(problem, search, peak, index, sign) for sign in (-1, 1)], 1).ravel()
