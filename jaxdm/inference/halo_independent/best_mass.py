"""The best fit over a grid of masses, and the profile of the likelihood in the mass."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdm.inference.halo_independent.fitter import Fitter, Samples, failed

TIE = 0.005
"""A difference of ln L that the solver cannot tell from zero."""

_FIRST_STRIDE = 16
_STENCIL_SIGMAS, _OUTWARD = 2.4, 4  # how far the stencil reaches, and a step beyond it in masses
_TRACE = 0.003  # events, which only the solver's barrier keeps above zero


class Peaks(NamedTuple):
    """Each experiment's best fit.

    Attributes:
        logs, weights: ln L and the best weights at each mass that was tried, and NaN at others.
        best: the index of the best mass, or of the middle one where the profile is flat.
        place, top: its logarithm, refined between the masses, and ln L there.
        x: the weights at `best`.
        stencil: the masses at which further profiles are tried first.
    """

    logs: np.ndarray
    weights: np.ndarray
    best: np.ndarray
    place: np.ndarray
    top: np.ndarray
    x: np.ndarray
    stencil: np.ndarray
    failed: np.ndarray

    @property
    def mass_falls(self) -> np.ndarray:
        """How far 2 ln L lies below the top at each mass."""
        return np.maximum(2 * (self.top[:, None] - self.logs), 0)


def find_peaks(fitter: Fitter, samples: Samples, thorough: bool = False) -> Peaks:
    """Fit at all the masses if `thorough`, and otherwise find the best by halving a stride."""
    experiments, masses = len(samples.counts), fitter.searched
    rows = np.arange(experiments)
    logs, bad = np.full((experiments, masses), np.nan), np.zeros(experiments, bool)
    weights = np.full((*logs.shape, len(fitter.centres)), np.nan, np.float32)
    stride = 1 if thorough or masses == 1 else _FIRST_STRIDE
    tried = np.tile(np.arange(0, masses, stride), (experiments, 1))
    while stride:
        solution = fitter.solve(samples, rows[:, None], tried)
        logs[rows[:, None], tried] = np.nan_to_num(solution.log, nan=-np.inf)
        weights[rows[:, None], tried] = np.where(solution.x < _TRACE, 0.0, solution.x)
        bad, stride = bad | failed(solution).any(axis=1), stride // 2
        tried = np.clip(np.nanargmax(logs, axis=1)[:, None] + [-stride, stride], 0, masses - 1)
    best, is_flat = _best_mass(logs)
    x = weights[rows, best].astype(float)
    place, top = vertex(fitter.log_masses, logs)
    place = np.where(is_flat, fitter.log_masses[best], place)
    top = np.where(is_flat, np.nanmax(logs, axis=1), top)
    stencil = best[:, None]
    if masses > 1:
        stencil = np.array(
            [_stencil(fitter.log_masses, logs[i], best[i], place[i], top[i]) for i in rows]
        )
    return Peaks(logs, weights, best, place, top, x, stencil, bad)


def _best_mass(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's highest index, or the middle one if many are as high; and whether many are."""
    is_tied = logs >= np.nanmax(logs, axis=1, keepdims=True) - TIE
    indices = np.where(is_tied, np.arange(logs.shape[1]), np.nan)
    first, last = np.nanmin(indices, axis=1), np.nanmax(indices, axis=1)
    middle = np.nanargmin(np.abs(indices - (first + last)[:, None] / 2), axis=1)
    is_flat = is_tied.sum(axis=1) > 2
    return np.where(is_flat, middle, np.nanargmax(logs, axis=1)), is_flat


def _stencil(
    log_masses: np.ndarray, logs: np.ndarray, best: int, place: float, top: float
) -> np.ndarray:
    """The indices of five masses that span the peak."""
    ends = mass_bounds(log_masses, logs, place, top, [_STENCIL_SIGMAS**2])
    low, high = np.interp(ends, log_masses, np.arange(len(logs)))
    low, high = min(low, best - 2), max(high, best + 2)
    stencil = np.round([low, (low + best) / 2, best, (best + high) / 2, high])
    return np.clip(stencil, 0, len(logs) - 1).astype(int)


def _around_highest(logs: np.ndarray) -> np.ndarray:
    """Along the last axis: the indices of the highest point, between those of its neighbours.

    Points that are NaN were not tried, and are passed over. One with no neighbour is its own.
    """
    indices, is_tried = np.arange(logs.shape[-1]), ~np.isnan(logs)
    best = np.where(is_tried, np.maximum(logs, -1e300), -np.inf).argmax(axis=-1)[..., None]
    before = np.where(is_tried & (indices < best), indices, -1).max(axis=-1, keepdims=True)
    after = np.where(is_tried & (indices > best), indices, len(indices)).min(axis=-1, keepdims=True)
    around = np.concatenate([before, best, after], axis=-1)
    return np.where((around < 0) | (around == len(indices)), best, around)


def next_to_try(logs: np.ndarray) -> np.ndarray:
    """Marks the points halfway from the highest to its neighbours, or a way out if it has none."""
    before, best, after = np.split(_around_highest(logs), 3, axis=-1)
    below = np.where(before < best, (before + best) // 2, best - _OUTWARD)
    above = np.where(after > best, (after + best + 1) // 2, best + _OUTWARD)
    indices = np.arange(logs.shape[-1])
    is_next = (indices == np.maximum(below, 0)) | (indices == np.minimum(above, indices[-1]))
    return is_next & np.isnan(logs)


@np.errstate(all="ignore")
def vertex(places: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the top of the parabola through the highest point and its neighbours."""
    around = _around_highest(logs)
    x, y = places[around], np.take_along_axis(logs, around, -1)
    (left, right), (below, above) = (np.moveaxis(a[..., ::2] - a[..., 1:2], -1, 0) for a in (x, y))
    bend = (above / right - below / left) / (right - left)
    shift = (bend * right - above / right) / (2 * bend)
    is_peak = np.isfinite(shift) & (bend < 0)
    # A cliff on one side must not lift the top.
    rise = np.minimum(-bend * shift**2, -np.maximum(below, above) + 0.25)
    return x[..., 1] + np.where(is_peak, shift, 0.0), y[..., 1] + np.where(is_peak, rise, 0.0)


def mass_bounds(
    log_masses: np.ndarray, logs: np.ndarray, place: float, top: float, levels: ArrayLike
) -> np.ndarray:
    """The lower and upper ln m at which 2 ln L has fallen by each level for the last time."""
    places, logs = log_masses[~np.isnan(logs)], logs[~np.isnan(logs)]
    depths, sides = np.sqrt(np.clip(2 * (top - logs), 0, 1e6)), []
    for side in (np.flatnonzero(places < place)[::-1], np.flatnonzero(places > place)):
        outward = np.minimum.accumulate(np.append(0, depths[side])[::-1])[::-1]
        sides.append(np.interp(np.sqrt(levels), outward, np.append(place, places[side])))
    return np.transpose(sides).ravel()
