"""Profiles: the posterior maximized over all parameters but one or two."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdm.errors import warn
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.correlated import frames_for
from jaxdm.inference.search.optimize import LOOSE, Optimum, reach
from jaxdm.inference.search.peak import Ascent, Search, climb_each
from jaxdm.results.status import Status

_MOST_STEPS = 100  # of one walk
_BEYOND_INTERVALS = 4.0  # a fall of the log posterior
_MOST_STUCK = 0.05  # the share of a profile's points that may fail to converge


def _ascents(starts: np.ndarray, pinned: np.ndarray) -> Ascent:
    count = len(starts)
    return Ascent(starts[:, None], pinned, np.full(count, LOOSE), np.zeros(count, np.int32))


def profile_grid(
    problem: LogPosterior, search: Search, peaks: Sequence[Optimum], axes: dict[int, np.ndarray]
) -> np.ndarray:
    """The profile on a grid: the highest that is reached from any of the `peaks`."""
    heights, are_stuck = np.swapaxes([_from_peak(problem, search, p, axes) for p in peaks], 0, 1)
    profile = heights.max(axis=0)
    stuck = np.take_along_axis(are_stuck, heights.argmax(axis=0)[None], axis=0)[0] > 0
    if count := np.sum(stuck & (profile > peaks[0].log_posterior - 10)):
        warn(f"{count} of the profile's {profile.size} points did not converge and may be too low")
    return profile


def _from_peak(
    problem: LogPosterior, search: Search, peak: Optimum, axes: dict[int, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The heights, and which did not converge. Each ring around the peak starts from the last."""
    indices, shape = list(axes), [len(axis) for axis in axes.values()]
    centre = np.array([np.abs(axes[i] - float(peak.u[i])).argmin() for i in indices])
    cells = np.array(list(np.ndindex(*shape)))
    rings = np.abs(cells - centre).max(axis=1)
    heights, solved = np.empty(shape), np.tile(np.asarray(peak.u, float), (*shape, 1))
    pinned, stuck = np.isin(np.arange(len(peak.u)), indices), np.zeros(shape, bool)
    for ring in (cells[rings == distance] for distance in range(rings.max() + 1)):
        starts = solved[tuple((ring - np.sign(ring - centre)).T)]
        starts[:, indices] = np.transpose([axes[i][at] for i, at in zip(axes, ring.T, strict=True)])
        found = climb_each(problem, search, _ascents(starts, np.tile(pinned, (len(ring), 1))))
        heights[tuple(ring.T)], solved[tuple(ring.T)] = found.log_posterior, found.u
        stuck[tuple(ring.T)] = found.status == Status.NOT_CONVERGED
    return heights, stuck


class _Walk:
    """Along one parameter's profile on one side, in steps of about half a sigma.

    Depths count from the `top` of the posterior, which a lower peak lies under.
    """

    def __init__(self, peak: Any, top: float, owner: int, index: int, sign: int):
        self.owner = owner
        self.index, self.sign, self.top = index, sign, top
        self.u, covariance = np.array(peak.u, float), np.asarray(peak.covariance, float)
        self.places, self.depths = [self.u[index]], [self._depth(peak.log_posterior)]
        self.step = min(float(reach(peak, 0.5)[index]), 0.05)
        self.least = max(1e-4 * self.step, 4 * np.finfo(peak.u.dtype).eps * self.u[index])
        # How the others follow. From a bound, the curvature does not say.
        is_inside = peak.status == Status.CONVERGED
        self.drift = is_inside * covariance[index] / covariance[index, index]

    def _depth(self, height: float) -> float:
        """In sigma."""
        return float(np.sqrt(2 * max(self.top - float(height), 0.0)))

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
        depth = self._depth(height)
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
    climber: Callable[[np.ndarray, Ascent], Optimum],
    peaks: Sequence[Optimum],
    axes: Sequence[int],
    top: float | None = None,
) -> np.ndarray:
    """lo1, hi1, lo2, hi2 in the unit cube, for each peak and axis. All walks keep in step.

    `climber(owners, ascents)` climbs each row on the posterior of the peak with that number. If all
    the peaks are those of one posterior, `top` is its height.
    """
    walks = [
        _Walk(peak, float(peak.log_posterior) if top is None else top, owner, axis, sign)
        for sign in (-1, 1)
        for owner, peak in enumerate(peaks)
        for axis in axes
    ]
    while active := [walk for walk in walks if walk.goes_on]:
        pinned = np.eye(len(peaks[0].u), dtype=bool)[[walk.index for walk in active]]
        ascents = _ascents(np.stack([walk.start() for walk in active]), pinned)
        found = climber(np.array([walk.owner for walk in active]), ascents)
        for walk, u, height in zip(active, found.u, found.log_posterior, strict=True):
            walk.arrive(u.astype(float), float(height))
    return np.transpose([walk.bounds for walk in walks]).reshape(4, len(peaks), len(axes))


def profile_bounds(
    problem: LogPosterior, search: Search, peaks: Sequence[Optimum], axes: Sequence[int]
) -> np.ndarray:
    """Rows lo1, hi1, lo2, hi2 of these numbers, in the coordinates of the `unmixed` space.

    The highest of the `peaks` comes first. An interval spans every peak that is above its level.
    """
    top = float(peaks[0].log_posterior)
    peaks = [peak for peak in peaks if top - peak.log_posterior < 2] or peaks[:1]
    bounds = np.empty((4, len(peaks), problem.space.size))
    statuses = []

    def climb_rows(in_frame: LogPosterior, _owners: np.ndarray, rows: Ascent) -> Optimum:
        found = climb_each(in_frame, search, rows)
        statuses.extend(found.status[found.log_posterior > top - _BEYOND_INTERVALS])
        return found

    for frame in frames_for(problem.space, axes):
        climber = functools.partial(climb_rows, frame.problem(problem))
        in_frame = [frame.peak(peak) for peak in peaks]
        bounds[..., frame.axes] = walked_bounds(climber, in_frame, frame.axes, top)
    stuck = statuses.count(Status.NOT_CONVERGED)
    if stuck > _MOST_STUCK * len(statuses):
        warn(
            f"{stuck} of the profiles' {len(statuses)} points did not converge, so the intervals "
            "may be too narrow: use float64, or priors that hold what the data do not measure"
        )
    counts_at_one = np.array([not top - peak.log_posterior >= 0.5 for peak in peaks])
    lo1, hi1, lo2, hi2 = bounds[..., list(axes)]
    return np.stack([lo1[counts_at_one].min(0), hi1[counts_at_one].max(0), lo2.min(0), hi2.max(0)])
