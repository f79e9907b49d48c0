"""Highest-density intervals of marginal posteriors, from a grid that resolves them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.correlated import on_own_axes
from jaxdm.inference.search.optimize import Optimum, reach
from jaxdm.inference.summaries.surfaces import on_grid
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA

_EVEN, _GRADED = (401, 89, 51), (1601, 241, 81)  # points per axis, for one to three parameters
_DEPTH = 12  # below the peak, from where the posterior no longer counts
_MOST_ZOOMS = 12
_SUBDIVISIONS = 32
# The most probability in one cell, and the most that half as many points may move.
_FULLEST, _MOVED = 0.25, 0.02


class Marginals(NamedTuple):
    """Rows lo1, hi1, lo2, hi2 in the unit cube, and the grid that they come from."""

    bounds: np.ndarray
    axes: list[np.ndarray]
    heights: np.ndarray
    is_even: bool
    is_resolved: bool


def check_grid(parameters: int) -> None:
    if parameters > len(_EVEN):
        raise InputError("marginal intervals need a grid, so at most three free parameters")


def marginals(problem: LogPosterior, peaks: Sequence[Optimum]) -> Marginals:
    """An even grid over the posterior or, if that is too coarse, one that crowds to the peaks.

    The highest of the `peaks` comes first. The grid is in the coordinates of the `unmixed` space.
    """
    peaks = [on_own_axes(problem.space, peak) for peak in peaks]
    u = np.asarray(peaks[0].u, float)
    check_grid(len(u))
    boxes = np.array([_zoomed(problem, peak) for peak in peaks])
    box = np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=1)
    axes = [np.linspace(low, high, _EVEN[len(u) - 1]) for low, high in box]
    heights = on_grid(problem, axes)
    # An even grid can pass by a narrow peak, and never know.
    steps = np.ptp(box, axis=1) / len(axes[0])
    meets_all = len(peaks) == 1 or all((steps < reach(peak, 1)).all() for peak in peaks)
    if not (is_even := meets_all and _resolves(axes, heights)):
        axes = [_crowded(box[axis], peaks, axis) for axis in range(len(u))]
        heights = on_grid(problem, axes)
    bounds = np.transpose([_highest(a, _density(axes, heights, i)) for i, a in enumerate(axes)])
    # The joint peak can lie outside a skewed marginal's interval, which then grows to hold it.
    bounds[::2], bounds[1::2] = np.minimum(bounds[::2], u), np.maximum(bounds[1::2], u)
    return Marginals(bounds, axes, heights, is_even, is_even or _resolves(axes, heights))


def _zoomed(problem: LogPosterior, peak: Any) -> np.ndarray:
    """The ends of the part of each prior's range that holds the posterior."""
    u, scale = np.asarray(peak.u, float), np.minimum(reach(peak, 1), 1)
    box, points = np.tile([0.0, 1.0], (len(u), 1)), _EVEN[len(u) - 1] // 2
    for zoom in range(_MOST_ZOOMS):
        axes, widths = [np.linspace(a, b, points) for a, b in box], np.ptp(box, axis=1)
        # A plateau counts by its volume, even if it lies far below a narrow peak.
        depth = _DEPTH + max(np.log(widths / (20 * scale)).sum(), 0.0)
        held = np.argwhere(on_grid(problem, axes) > float(peak.log_posterior) - depth)
        margin = np.minimum(6 * scale, widths / points)  # the grid may miss a narrow peak
        margin = np.maximum(margin, (widths / points) * (len(held) == 0))
        box = np.clip(np.stack([u - margin, u + margin], axis=1), 0, 1)
        for i, axis in enumerate(axes if len(held) else ()):
            ends = axis[np.clip([held[:, i].min() - 1, held[:, i].max() + 1], 0, points - 1)]
            box[i] = min(box[i, 0], ends[0]), max(box[i, 1], ends[1])
        if len(held) < 2 ** len(u):  # too few to show where a ridge leads
            wide = np.clip(np.stack([u - 6 * scale, u + 6 * scale], axis=1), 0, 1)
            box = np.stack([np.minimum(box, wide)[:, 0], np.maximum(box, wide)[:, 1]], axis=1)
        if (np.ptp(box, axis=1) > widths / 2).all() and (zoom or len(held) >= 2 ** len(u)):
            break
    return box


def _crowded(ends: np.ndarray, peaks: Sequence[Optimum], axis: int) -> np.ndarray:
    """An odd number of points along one axis, of which each peak has its share."""
    points = _GRADED[len(peaks[0].u) - 1]
    graded = [_graded(ends, float(p.u[axis]), reach(p, 1)[axis], points) for p in peaks]
    return np.quantile(np.concatenate(graded), np.linspace(0, 1, points))


def _graded(ends: np.ndarray, centre: float, scale: float, points: int) -> np.ndarray:
    """Steps that are even within `scale` of the centre, and grow geometrically beyond."""
    first, last = np.arcsinh((ends - centre) / scale)
    steps = np.linspace(first, last, points)
    return np.clip(centre + scale * np.sinh(steps), *ends)


def _density(axes: Sequence[np.ndarray], heights: np.ndarray, keep: int) -> np.ndarray:
    density = np.exp(heights - heights.max())
    for i in reversed(range(len(axes))):
        density = density if i == keep else np.trapezoid(density, axes[i], axis=i)
    return density


def _below(axis: np.ndarray, density: np.ndarray) -> np.ndarray:
    running = np.append(0, np.cumsum(np.diff(axis) * (density[1:] + density[:-1])))
    return running / running[-1]


def _resolves(axes: Sequence[np.ndarray], heights: np.ndarray) -> bool:
    few, fewer = [axis[::2] for axis in axes], heights[(slice(None, None, 2),) * len(axes)]
    for i, axis in enumerate(axes):
        fine, coarse = (
            _below(axis, _density(axes, heights, i)),
            _below(few[i], _density(few, fewer, i)),
        )
        if not (np.diff(fine).max() < _FULLEST and np.abs(fine[::2] - coarse).max() < _MOVED):
            return False
    return True


def _highest(axis: np.ndarray, density: np.ndarray) -> list[float]:
    """The outer ends of the densest 68.27% and 95.45% of the probability."""
    steps = np.arange((len(axis) - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS
    edges = np.interp(steps, np.arange(len(axis)), axis)
    inside = np.interp((edges[1:] + edges[:-1]) / 2, axis, density)
    order = np.argsort(-inside, kind="stable")
    running = np.cumsum((inside * np.diff(edges))[order])
    counts = np.searchsorted(running, np.array([ONE_SIGMA, TWO_SIGMA]) * running[-1]) + 1
    return [end for n in counts for end in edges[[order[:n].min(), order[:n].max() + 1]]]
