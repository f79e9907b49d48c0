"""Highest-density intervals of marginal posteriors, from a grid that resolves the posterior.

Coarse grids first zoom in on the box that holds the posterior, however wide the priors are. A fine
grid over that box is then integrated over all axes but one, which gives each parameter's marginal
density. Everything runs on the host.

All coordinates, those of the results too, lie in a unit cube: each axis maps one number's prior
range onto [0, 1]. That is `space.unmixed`, so called because the search's own axes mix any numbers
that a prior correlates. A grid is a list with the coordinates along each axis, and its "heights"
are the log posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.correlated import unmixed_peak
from jaxdm.inference.search.optimize import Optimum, distance_at_sigmas
from jaxdm.inference.summaries.surfaces import on_grid
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA

# The points on each axis, by the number of parameters. The counts are odd, so that the grid of
# every second point, with which `_resolves` compares, has the same ends.
_EVEN_POINTS = {1: 401, 2: 89, 3: 51}
_CROWDED_POINTS = {1: 1601, 2: 241, 3: 81}

_MOST_ZOOMS = 12
_DEPTH = 12  # the fall of the log posterior beyond which it no longer counts
_PEAK_WIDTH = 20  # in sigma: the side of the volume with which `_box_around` compares a box
_MARGIN = 6  # in sigma: how much room a box leaves on each side of a peak that its grid may miss

# A grid resolves a marginal density if both of these hold.
_FULLEST_STEP = 0.25  # the most probability between two neighbouring points
_MOST_MOVED = 0.02  # the most that the cumulative probability changes with half as many points

_SUBDIVISIONS = 32  # of each step, for the ends of an interval


class Marginals(NamedTuple):
    """Each parameter's intervals, and the grid that they come from.

    Attributes:
        bounds: the ends lo1, hi1, lo2, hi2 of the 1- and 2-sigma intervals, in the unit cube.
        axes, heights: the grid, and the log posterior on it.
        is_even: whether its points are evenly spaced.
        is_resolved: whether it is fine enough for the posterior.
    """

    bounds: Float[np.ndarray, "4 parameters"]
    axes: list[np.ndarray]
    heights: Float[np.ndarray, "*grid"]
    is_even: bool
    is_resolved: bool


def check_grid(parameters: int) -> None:
    """Raise if a grid cannot have so many parameters."""
    if parameters > max(_EVEN_POINTS):
        raise InputError("marginal intervals need a grid, so at most three free parameters")


def marginals(posterior: LogPosterior, peaks: Sequence[Optimum]) -> Marginals:
    """Find the intervals on an even grid or, if that is too coarse, on one that crowds to peaks.

    The highest of the `peaks` comes first, and every interval is stretched to hold it if need be.
    There may be at most three parameters.
    """
    peaks = [unmixed_peak(posterior.space, peak) for peak in peaks]
    best = np.asarray(peaks[0].u, float)
    parameters = len(best)
    check_grid(parameters)
    boxes = np.array([_box_around(posterior, peak) for peak in peaks])  # joined into one below
    box = np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=1)

    axes = [np.linspace(low, high, _EVEN_POINTS[parameters]) for low, high in box]
    heights = on_grid(posterior, axes)
    # An even grid can pass by a narrow peak, and never know.
    steps = np.ptp(box, axis=1) / len(axes[0])
    meets_all_peaks = len(peaks) == 1 or all(
        (steps < distance_at_sigmas(peak, 1)).all() for peak in peaks
    )
    is_even = meets_all_peaks and _resolves(axes, heights)
    if not is_even:
        axes = [_crowded_axis(box[axis], peaks, axis) for axis in range(parameters)]
        heights = on_grid(posterior, axes)

    bounds = np.transpose(
        [_densest_ranges(axes[i], _marginal_density(axes, heights, i)) for i in range(parameters)]
    )
    # The joint peak can lie outside a skewed marginal's interval, which then grows to hold it.
    bounds[::2] = np.minimum(bounds[::2], best)
    bounds[1::2] = np.maximum(bounds[1::2], best)
    is_resolved = is_even or _resolves(axes, heights)
    return Marginals(bounds, axes, heights, is_even, is_resolved)


def _box_around(posterior: LogPosterior, peak: Optimum) -> Float[np.ndarray, "parameters 2"]:
    """Give the lower and the upper end, on each axis, of the box that holds the posterior.

    From the whole cube on, a coarse grid shows which points lie less than a depth below the peak,
    and the box shrinks to those points and the peak. A wide plateau can hold much probability even
    far below a narrow peak, so the depth grows with the box's volume:

        depth = 12 + max(0, ln(product over the axes of side / (20 sigma)))

    That is repeated, at most 12 times, until no side shrinks to half its length. The first grid
    ends it only if at least 2^n points count, for n parameters.
    """
    u, sigma = np.asarray(peak.u, float), np.minimum(distance_at_sigmas(peak, 1), 1)
    box, points = np.tile([0.0, 1.0], (len(u), 1)), _EVEN_POINTS[len(u)] // 2
    for zoom in range(_MOST_ZOOMS):
        axes = [np.linspace(low, high, points) for low, high in box]
        widths = np.ptp(box, axis=1)
        depth = _DEPTH + max(np.log(widths / (_PEAK_WIDTH * sigma)).sum(), 0.0)
        high_nodes = np.argwhere(on_grid(posterior, axes) > float(peak.log_posterior) - depth)

        # The grid may miss a narrow peak, so the new box always includes the peak's surroundings.
        steps = widths / points
        margin = np.minimum(_MARGIN * sigma, steps)
        if len(high_nodes):
            box = _enclosing(_centred_box(u, margin), _box_of_nodes(axes, high_nodes))
        else:
            box = _centred_box(u, np.maximum(margin, steps))
        shows_shape = len(high_nodes) >= 2 ** len(u)
        if not shows_shape:  # too few to show where a ridge leads
            box = _enclosing(box, _centred_box(u, _MARGIN * sigma))

        has_settled = (np.ptp(box, axis=1) > widths / 2).all()
        if has_settled and (zoom > 0 or shows_shape):
            break
    return box


def _centred_box(
    centre: Float[np.ndarray, "parameters"], half_widths: Float[np.ndarray, "parameters"]
) -> Float[np.ndarray, "parameters 2"]:
    """Give the box around a point, as far as it lies in the cube."""
    return np.clip(np.stack([centre - half_widths, centre + half_widths], axis=1), 0, 1)


def _box_of_nodes(axes: Sequence[np.ndarray], nodes: np.ndarray) -> Float[np.ndarray, "axes 2"]:
    """Give the box one step beyond some nodes of a grid. Each row of `nodes` has one's indices."""
    ends = []
    for coordinates, indices in zip(axes, nodes.T, strict=True):
        first_and_last = np.clip([indices.min() - 1, indices.max() + 1], 0, len(coordinates) - 1)
        ends.append(coordinates[first_and_last])
    return np.array(ends)


def _enclosing(
    first: Float[np.ndarray, "parameters 2"], second: Float[np.ndarray, "parameters 2"]
) -> Float[np.ndarray, "parameters 2"]:
    """Give the smallest box that holds two others."""
    return np.stack([np.minimum(first, second)[:, 0], np.maximum(first, second)[:, 1]], axis=1)


def _crowded_axis(
    ends: Float[np.ndarray, "2"], peaks: Sequence[Optimum], axis: int
) -> Float[np.ndarray, "points"]:
    """Place points between the `ends` of one axis, so that they crowd around each of the peaks.

    Each peak proposes a full set of points. Evenly spaced quantiles of all those thin them out to
    one set, whose density is the mean of the proposals'.
    """
    points = _CROWDED_POINTS[len(peaks[0].u)]
    for_each_peak = [
        _graded(ends, float(peak.u[axis]), distance_at_sigmas(peak, 1)[axis], points)
        for peak in peaks
    ]
    return np.quantile(np.concatenate(for_each_peak), np.linspace(0, 1, points))


def _graded(
    ends: Float[np.ndarray, "2"], centre: float, scale: float, points: int
) -> Float[np.ndarray, "points"]:
    """Place points in steps that are even within `scale` of the centre, and grow beyond it.

    With t evenly spaced, the steps far out grow geometrically:

        x = centre + scale sinh(t)
    """
    first, last = np.arcsinh((ends - centre) / scale)
    return np.clip(centre + scale * np.sinh(np.linspace(first, last, points)), *ends)


def _marginal_density(
    axes: Sequence[np.ndarray], heights: Float[np.ndarray, "*grid"], keep: int
) -> Float[np.ndarray, "points"]:
    """Integrate the posterior over all axes but the one to `keep`, up to a factor."""
    density = np.exp(heights - heights.max())
    for axis in reversed(range(len(axes))):
        if axis != keep:
            density = np.trapezoid(density, axes[axis], axis=axis)
    return density


def _cumulative(
    axes: Sequence[np.ndarray], heights: Float[np.ndarray, "*grid"], axis: int
) -> Float[np.ndarray, "points"]:
    """Give the probability below each of the grid's coordinates along one axis."""
    density = _marginal_density(axes, heights, axis)
    running = np.append(0, np.cumsum(np.diff(axes[axis]) * (density[1:] + density[:-1])))
    return running / running[-1]


def _resolves(axes: Sequence[np.ndarray], heights: Float[np.ndarray, "*grid"]) -> bool:
    """Say whether each marginal is spread over several steps, and the same on half the points."""
    coarse_axes = [coordinates[::2] for coordinates in axes]
    coarse_heights = heights[(slice(None, None, 2),) * len(axes)]
    for axis in range(len(axes)):
        fine = _cumulative(axes, heights, axis)
        coarse = _cumulative(coarse_axes, coarse_heights, axis)
        is_spread = np.diff(fine).max() < _FULLEST_STEP
        is_stable = np.abs(fine[::2] - coarse).max() < _MOST_MOVED
        if not (is_spread and is_stable):
            return False
    return True


def _densest_ranges(
    coordinates: Float[np.ndarray, "points"], density: Float[np.ndarray, "points"]
) -> list[float]:
    """Give the outer ends lo1, hi1, lo2, hi2 of the densest 68.27% and 95.45% of the probability.

    Each step is cut into slices, which are taken in order of their density until there are enough.
    """
    fractional_indices = np.arange((len(coordinates) - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS
    edges = np.interp(fractional_indices, np.arange(len(coordinates)), coordinates)
    slice_density = np.interp((edges[1:] + edges[:-1]) / 2, coordinates, density)
    densest_first = np.argsort(-slice_density, kind="stable")
    running = np.cumsum((slice_density * np.diff(edges))[densest_first])
    ends = []
    for share in (ONE_SIGMA, TWO_SIGMA):
        taken = densest_first[: np.searchsorted(running, share * running[-1]) + 1]
        ends += [edges[taken.min()], edges[taken.max() + 1]]
    return ends
