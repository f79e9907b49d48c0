"""Profiles: the posterior maximized over all parameters but one or two."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdm.compiling import platform
from jaxdm.devices import mapped
from jaxdm.errors import warn
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.peak import Ascent, Search, climb
from jaxdm.inference.search.refine import LOOSE, Optimum, reach
from jaxdm.status import Status

_MOST_STEPS = 100  # of one walk


def _climb(shared: tuple[Problem, Search], ascent: Ascent) -> Optimum:
    return climb(*shared, ascent)


def _ascents(starts: np.ndarray, pinned: np.ndarray) -> Ascent:
    count = len(starts)
    return Ascent(starts[:, None], pinned, np.full(count, LOOSE), np.zeros(count, np.int32))


def _climbs(problem: Problem, search: Search, rows: Ascent) -> Optimum:
    """An accelerator takes all rows at once. A CPU gains nothing, and reuses the peak's program."""
    if platform() != "cpu":
        return mapped(_climb, (problem, search), rows, cpu_batch=1, block=2 * rows.pinned.shape[1])
    each = (Ascent(*(x[i, ...] for x in rows)) for i in range(len(rows.pinned)))
    found = jax.device_get([climb(problem, search, ascent) for ascent in each])
    return Optimum(*map(np.stack, zip(*found, strict=True)))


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
        found = _climbs(problem, search, _ascents(starts, np.tile(pinned, (len(ring), 1))))
        heights[tuple(ring.T)], solved[tuple(ring.T)] = found.log_posterior, found.u
        matters = found.log_posterior > peak.log_posterior - 10
        stuck += np.sum(matters & (found.status == Status.NOT_CONVERGED))
    if stuck:
        warn(f"{stuck} of the profile's {heights.size} points did not converge and may be too low")
    return heights


class _Walk:
    """Along one parameter's profile on one side, in steps of about half a sigma."""

    def __init__(self, peak: Any, owner: int, index: int, sign: int):
        self.owner = owner
        self.index, self.sign, self.top = index, sign, float(peak.log_posterior)
        self.u, covariance = np.array(peak.u, float), np.asarray(peak.covariance, float)
        self.places, self.depths = [self.u[index]], [0.0]
        self.step = min(float(reach(peak, 0.5)[index]), 0.05)
        self.least = max(1e-4 * self.step, 4 * np.finfo(peak.u.dtype).eps * self.u[index])
        # How the others follow. From a bound, the curvature does not say.
        is_inside = peak.status == Status.CONVERGED
        self.drift = is_inside * covariance[index] / covariance[index, index]

    @property
    def goes_on(self) -> bool:
        has_room = self.places[-1] > 0 if self.sign < 0 else self.places[-1] < 1
        return has_room and self.depths[-1] < 2 and len(self.places) < _MOST_STEPS

    def start(self) -> np.ndarray:
        at = np.clip(self.places[-1] + self.sign * self.step, 0, 1)
        start = np.clip(self.u + np.clip(self.drift * (at - self.places[-1]), -0.1, 0.1), 0, 1)
        start[self.index] = at
        return start

    def arrive(self, u: np.ndarray, height: float) -> None:
        depth = np.sqrt(2 * max(self.top - height, 0.0))  # in sigma
        rise = depth - self.depths[-1]
        if rise < 1 or self.step < self.least:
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


def walked_bounds(
    climber: Callable[[np.ndarray, Ascent], Optimum], peaks: Sequence[Optimum], axes: Sequence[int]
) -> np.ndarray:
    """lo1, hi1, lo2, hi2 in the unit cube, for each peak and axis. All walks keep in step.

    `climber(owners, ascents)` climbs each row on the posterior of the peak with that number.
    """
    walks = [_Walk(p, i, a, sign) for sign in (-1, 1) for i, p in enumerate(peaks) for a in axes]
    while active := [walk for walk in walks if walk.goes_on]:
        pinned = np.eye(len(peaks[0].u), dtype=bool)[[walk.index for walk in active]]
        ascents = _ascents(np.stack([walk.start() for walk in active]), pinned)
        found = climber(np.array([walk.owner for walk in active]), ascents)
        for walk, u, height in zip(active, found.u, found.log_posterior, strict=True):
            walk.arrive(u.astype(float), float(height))
    return np.transpose([walk.bounds for walk in walks]).reshape(4, len(peaks), len(axes))


def profile_bounds(
    problem: Problem, search: Search, peak: Optimum, axes: Sequence[int]
) -> np.ndarray:
    """Rows lo1, hi1, lo2, hi2 of these parameters, in the unit cube."""
    return walked_bounds(lambda _, rows: _climbs(problem, search, rows), [peak], axes)[:, 0]
