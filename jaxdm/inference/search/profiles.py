"""Profiles: the posterior maximized over all parameters but one or two."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdm.compiling import platform
from jaxdm.devices import mapped
from jaxdm.errors import warn
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.peak import Ascent, Search, climb
from jaxdm.inference.search.refine import LOOSE, Optimum
from jaxdm.status import Status

_MOST_STEPS = 100  # of one walk


def _climb(shared: tuple[Problem, Search], ascent: Ascent) -> Optimum:
    return climb(*shared, ascent)


def _pinned(problem: Problem, search: Search, starts: np.ndarray, pinned: np.ndarray) -> Optimum:
    """A climb from each row of `starts`, with its `pinned` axes held.

    An accelerator takes them all at once. A CPU gains nothing by that, and reuses the peak's code.
    """
    count = len(starts)
    rows = Ascent(starts[:, None], pinned, np.full(count, LOOSE), np.zeros(count, np.int32))
    if platform() != "cpu":
        return mapped(_climb, (problem, search), rows, cpu_batch=1, block=2 * starts.shape[1])
    found = [climb(problem, search, Ascent(*(x[i, ...] for x in rows))) for i in range(count)]
    return Optimum(*map(np.stack, zip(*jax.device_get(found), strict=True)))


def profile_grid(
    problem: Problem, search: Search, peak: Optimum, axes: dict[int, np.ndarray]
) -> np.ndarray:
    """The profile on a grid, in rings around the peak. Each point starts from the ring before."""
    indices, shape = list(axes), [len(axis) for axis in axes.values()]
    centre = np.array([np.abs(axes[i] - float(peak.u[i])).argmin() for i in indices])
    cells = np.array(list(np.ndindex(*shape)))
    rings = np.abs(cells - centre).max(axis=1)
    heights, solved = np.empty(shape), np.tile(np.asarray(peak.u, float), (*shape, 1))
    pinned, stuck = np.isin(np.arange(len(peak.u)), indices), 0
    for ring in (cells[rings == distance] for distance in range(rings.max() + 1)):
        starts = solved[tuple((ring - np.sign(ring - centre)).T)]
        starts[:, indices] = np.transpose([axes[i][at] for i, at in zip(axes, ring.T, strict=True)])
        found = _pinned(problem, search, starts, np.tile(pinned, (len(ring), 1)))
        heights[tuple(ring.T)], solved[tuple(ring.T)] = found.log_posterior, found.u
        matters = found.log_posterior > peak.log_posterior - 10
        stuck += np.sum(matters & (found.status == Status.NOT_CONVERGED))
    if stuck:
        warn(f"{stuck} of the profile's {heights.size} points did not converge and may be too low")
    return heights


class _Walk:
    """Along one parameter's profile on one side, in steps of about half a sigma."""

    def __init__(self, peak: Any, index: int, sign: int):
        self.index, self.sign, self.top = index, sign, float(peak.log_posterior)
        self.u, covariance = np.array(peak.u, float), np.asarray(peak.covariance, float)
        self.places, self.depths = [self.u[index]], [0.0]
        self.step = min(0.5 * np.sqrt(covariance[index, index]), 0.05)
        # How the others follow. From a bound, the curvature does not say.
        is_inside = peak.status == Status.CONVERGED
        self.drift = is_inside * covariance[index] / covariance[index, index]

    @property
    def goes_on(self) -> bool:
        has_room = 0 < self.places[-1] + self.sign * 1e-9 < 1
        return has_room and self.depths[-1] < 2 and len(self.places) < _MOST_STEPS

    def start(self) -> np.ndarray:
        at = np.clip(self.places[-1] + self.sign * self.step, 0, 1)
        start = np.clip(self.u + np.clip(self.drift * (at - self.places[-1]), -0.1, 0.1), 0, 1)
        start[self.index] = at
        return start

    def arrive(self, u: np.ndarray, height: float) -> None:
        depth = np.sqrt(2 * max(self.top - height, 0.0))  # in sigma
        rise = depth - self.depths[-1]
        if rise < 1 or self.step < 1e-6:
            moved = u[self.index] - self.places[-1]
            self.drift, self.u = (u - self.u) / moved if moved else self.drift, u
            self.places.append(u[self.index])
            self.depths.append(depth)
        else:
            self.drift = 0 * self.drift
        self.step = min(self.step * float(np.clip(0.5 / max(rise, 1e-3), 0.25, 2)), 0.1)

    @property
    def bounds(self) -> np.ndarray:
        """Where the profile has fallen by 1/2 and by 2 for the last time, or the prior's bound."""
        return np.interp([1, 2], np.minimum.accumulate(self.depths[::-1])[::-1], self.places)


def profile_bounds(
    problem: Problem, search: Search, peak: Optimum, indices: Sequence[int]
) -> np.ndarray:
    """Rows lo1, hi1, lo2, hi2 of these parameters, in the unit cube. All walks keep in step."""
    walks = [_Walk(peak, index, sign) for sign in (-1, 1) for index in indices]
    while active := [walk for walk in walks if walk.goes_on]:
        pinned = np.eye(len(peak.u), dtype=bool)[[walk.index for walk in active]]
        found = _pinned(problem, search, np.stack([walk.start() for walk in active]), pinned)
        for walk, u, height in zip(active, found.u, found.log_posterior, strict=True):
            walk.arrive(u.astype(float), float(height))
    return np.transpose([walk.bounds for walk in walks]).reshape(4, len(indices))
