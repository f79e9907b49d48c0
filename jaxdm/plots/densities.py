"""A posterior in one or two parameters on a fine grid, ready to be drawn.

It comes from a `Surface`, the log posterior on a coarse grid, which is interpolated, or from random
draws of the posterior, which are smoothed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface, density_levels, marginal
from jaxdm.plots import frame
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA

_SHARES = np.array([ONE_SIGMA, TWO_SIGMA])  # the probabilities inside the two regions
_FINE_POINTS = {1: 2001, 2: 301}  # on each axis of an interpolated surface, in 1 or 2 dimensions
_CELLS = 160  # on each axis of the grid in which draws are counted
_FAINTEST = 1e-12  # the floor of a density, relative to its peak
_WIDER_FOR_CONTOURS = 1.6  # chosen by eye: with Scott's own width, the 95% contour wobbles
_QUARTILES_APART = 1.349  # in sigma, for a Gaussian


class Density(NamedTuple):
    """A posterior on a grid, relative to its peak.

    Attributes:
        axes: the values of each parameter.
        is_log: for each axis, whether its steps are even in the logarithm.
        height: the posterior over its highest value, with one dimension for each axis.
        levels: the heights at the edges of the 68.27% and the 95.45% region.
        is_profile: whether the other parameters were maximized over, and not integrated out.
    """

    axes: list[np.ndarray]
    is_log: list[bool]
    height: Float[np.ndarray, "*grid"]
    levels: Float[np.ndarray, "2"]
    is_profile: bool


def density_of(result: Fit | Samples | Surface, names: Sequence[str]) -> Density:
    """The posterior of one or two parameters, from the result's grid if it has one."""
    if isinstance(result, Surface):
        return _of_surface(result, names)
    if isinstance(result, Fit) and result.surface is not None:
        return _of_surface(result.surface, names)
    return _of_draws(result, names)


def _of_surface(surface: Surface, names: Sequence[str]) -> Density:
    """Give the posterior of `names` on a fine grid, with the levels of its two regions.

    The surface is interpolated in its depth, which is the distance from the peak in sigma:

        depth = sqrt(-2 ln(height))

    That is close to linear between the points of a coarse grid, as the height is not. The levels
    are those of the highest-density regions or, for a profile, those of Wilks's theorem.
    """
    coarse_height = _without_other_parameters(surface, names)
    depth = np.sqrt(-2 * np.log(np.maximum(coarse_height / coarse_height.max(), _FAINTEST)))
    fine_axes, log_axes = [], []
    for dimension, name in enumerate(names):
        axis, order = np.unique(np.asarray(surface.axes[name], float), return_index=True)
        if len(axis) < 2:
            raise InputError(f"the surface has only one value of {name}: there is nothing to draw")
        is_log = _is_geometric(axis) or (surface.profiled and frame.suits_log(surface, name, axis))
        fine_axis = frame.spaced(axis[0], axis[-1], _FINE_POINTS[len(names)], is_log)
        # Sort this dimension, and interpolate along it as the last axis of a matrix product.
        along_last = np.moveaxis(depth, dimension, -1)[..., order]
        depth = np.moveaxis(along_last @ _interpolation(axis, fine_axis, is_log), -1, dimension)
        fine_axes.append(fine_axis)
        log_axes.append(is_log)

    height = np.exp(-(depth**2) / 2)
    if not surface.profiled:
        levels = density_levels(height)
    elif len(names) == 1:  # Wilks's theorem, for one degree of freedom
        levels = np.exp([-0.5, -2])
    else:  # and for two
        levels = 1 - _SHARES
    return Density(fine_axes, log_axes, height, levels, surface.profiled)


def _without_other_parameters(surface: Surface, names: Sequence[str]) -> Float[np.ndarray, "*grid"]:
    """The posterior over `names`, in their order, up to a factor.

    The surface's other parameters are integrated out or, if it is a profile, maximized over.
    """
    kept = [list(surface.axes).index(name) for name in names]
    log_posterior = np.asarray(surface.log_posterior, float)
    if not np.isfinite(log_posterior.max()):
        raise InputError("the posterior is zero on the whole grid")
    if surface.profiled:
        others = tuple(set(range(log_posterior.ndim)) - set(kept))
        height = np.exp(log_posterior.max(axis=others) - log_posterior.max())
    else:
        height = marginal(log_posterior, kept)
    is_in_surfaces_order = kept == sorted(kept)
    return height if is_in_surfaces_order else height.T


def _interpolation(
    coarse: Float[np.ndarray, "coarse"], fine: Float[np.ndarray, "fine"], is_log: bool
) -> Float[np.ndarray, "coarse fine"]:
    """The matrix that interpolates linearly from one axis to the other."""
    if is_log:
        coarse, fine = np.log(coarse), np.log(fine)
    return np.array([np.interp(fine, coarse, unit_vector) for unit_vector in np.eye(len(coarse))])


def _is_geometric(axis: Float[np.ndarray, "points"]) -> bool:
    """Whether its steps are far more even in the logarithm than in the value."""
    if len(axis) <= 2 or axis[0] <= 0:
        return False
    return bool(_unevenness(np.log(axis)) < _unevenness(axis) / 10)


def _unevenness(axis: Float[np.ndarray, "points"]) -> float:
    """The longest step less the shortest, as a share of the whole range."""
    return np.ptp(np.diff(axis)) / np.ptp(axis)


def _of_draws(result: Fit | Samples, names: Sequence[str]) -> Density:
    """Count the draws in cells, and smooth the counts with a Gaussian kernel.

    Each contour level is the height above which 68.27% or 95.45% of the draws lie, so smoothing
    widens no region.
    """
    axes, log_axes, cell_of_draw = [], [], []
    for name in names:
        draws = np.ravel(result.draws[name]).astype(float)
        is_log = frame.suits_log(result, name, draws)
        axis = frame.spaced(draws.min(), draws.max(), _CELLS, is_log)
        axes.append(axis)
        log_axes.append(is_log)
        cell_of_draw.append(np.rint(np.interp(draws, axis, np.arange(_CELLS))).astype(int))
    counts = np.zeros([_CELLS] * len(names))
    np.add.at(counts, tuple(cell_of_draw), 1)

    kernel = _kernel_covariance(np.array(cell_of_draw, float))
    if len(names) == 2:
        kernel *= _WIDER_FOR_CONTOURS**2
    # The divisor makes up for the part of the kernel that lies beyond a prior's bound.
    height = _smoothed(counts, kernel) / _smoothed(np.ones_like(counts), kernel)
    height = np.maximum(height / height.max(), _FAINTEST)
    levels = np.quantile(height[tuple(cell_of_draw)], 1 - _SHARES)
    return Density(axes, log_axes, height, levels, is_profile=False)


def _kernel_covariance(draws: Float[np.ndarray, "d n"]) -> Float[np.ndarray, "d d"]:
    """The kernel for n draws of d parameters, by Scott's rule, with one cell's width added:

        kernel = n^(-2 / (d + 4)) covariance + 1

    The draws are in units of cells. Where a long tail inflates a variance, the distance between the
    quartiles sets the width.
    """
    dimensions, count = draws.shape
    core_width = np.ptp(np.quantile(draws, [0.25, 0.75], axis=1), axis=0) / _QUARTILES_APART
    shrinkage = np.minimum(core_width / np.maximum(np.std(draws, axis=1), 1), 1)
    covariance = np.cov(draws) * np.outer(shrinkage, shrinkage)
    return count ** (-2 / (dimensions + 4)) * covariance + np.eye(dimensions)


def _smoothed(
    grid: Float[np.ndarray, "*grid"], covariance: Float[np.ndarray, "d d"]
) -> Float[np.ndarray, "*grid"]:
    """The grid convolved with a Gaussian whose `covariance` is in cells, by a Fourier transform."""
    padded = np.pad(grid, (0, _CELLS))  # or the transform would wrap around
    frequencies = np.array(np.meshgrid(*[np.fft.fftfreq(2 * _CELLS)] * grid.ndim, indexing="ij"))
    quadratic_form = np.einsum("i...,ij,j...->...", frequencies, covariance, frequencies)
    smoothed = np.fft.ifftn(np.fft.fftn(padded) * np.exp(-2 * np.pi**2 * quadratic_form)).real
    return smoothed[(slice(_CELLS),) * grid.ndim]
