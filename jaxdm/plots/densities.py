"""A posterior in one or two parameters on a fine grid, from a surface or from draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdm.errors import InputError
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface, density_levels, marginal
from jaxdm.plots import style
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA

_SHARES = np.array([ONE_SIGMA, TWO_SIGMA])
_FINE = (2001, 301)  # points per axis, for one and two parameters
_CELLS = 160
_FAINT = 1e-12


class Density(NamedTuple):
    """`height` peaks at 1, and exceeds the two `levels` in the 68.27% and 95.45% regions.

    `log` says for each of the `axes` whether its steps are even in the logarithm.
    """

    axes: list[np.ndarray]
    log: list[bool]
    height: np.ndarray
    levels: np.ndarray


def of_surface(surface: Surface, names: Sequence[str]) -> Density:
    """The other parameters are integrated out, or maximized over if the surface is a profile."""
    keep = [list(surface.axes).index(name) for name in names]
    heights = np.asarray(surface.log_posterior, float)
    if not np.isfinite(heights.max()):
        raise InputError("the posterior is zero on the whole grid")
    if surface.profiled:
        others = tuple(set(range(heights.ndim)) - set(keep))
        height = np.exp(heights.max(axis=others) - heights.max())
    else:
        height = marginal(heights, keep)
    height = np.transpose(height, np.argsort(np.argsort(keep)))

    # The distance from the peak in sigma is close to linear between the points of a coarse grid.
    depth, axes, log = np.sqrt(-2 * np.log(np.maximum(height / height.max(), _FAINT))), [], []
    for i, name in enumerate(names):
        axis, order = np.unique(np.asarray(surface.axes[name], float), return_index=True)
        if len(axis) < 2:
            raise InputError(f"the surface has only one value of {name}: there is nothing to draw")
        log.append(
            _is_geometric(axis) or (surface.profiled and style.suits_log(surface, name, axis))
        )
        axes.append(style.spaced(axis[0], axis[-1], _FINE[len(names) - 1], log[i]))
        fine, coarse = (np.log(each) if log[i] else each for each in (axes[i], axis))
        weights = np.array([np.interp(fine, coarse, unit) for unit in np.eye(len(axis))])
        depth = np.moveaxis(np.moveaxis(depth, i, -1)[..., order] @ weights, -1, i)
    height = np.exp(-(depth**2) / 2)
    if not surface.profiled:
        return Density(axes, log, height, density_levels(height))
    # Wilks's theorem, for one and for two degrees of freedom.
    return Density(axes, log, height, np.exp([-0.5, -2]) if len(names) == 1 else 1 - _SHARES)


def _is_geometric(axis: np.ndarray) -> bool:
    return bool(
        len(axis) > 2 and axis[0] > 0 and _unevenness(np.log(axis)) < _unevenness(axis) / 10
    )


def _unevenness(axis: np.ndarray) -> float:
    return np.ptp(np.diff(axis)) / np.ptp(axis)


def of_draws(result: Fit | Samples, names: Sequence[str]) -> Density:
    """A kernel estimate. Its levels are set by the draws, so smoothing widens no region."""
    draws = [np.ravel(result.draws[name]).astype(float) for name in names]
    log = [style.suits_log(result, *pair) for pair in zip(names, draws, strict=True)]
    axes, cells = [], []
    for values, is_log in zip(draws, log, strict=True):
        axes.append(style.spaced(values.min(), values.max(), _CELLS, is_log))
        cells.append(np.rint(np.interp(values, axes[-1], np.arange(_CELLS))).astype(int))
    counts = np.zeros([_CELLS] * len(names))
    np.add.at(counts, tuple(cells), 1)
    scott = len(draws[0]) ** (-2 / (len(names) + 4))
    # Scott's rule, with the quartiles' width where a long tail inflates the variance.
    core = np.ptp(np.quantile(cells, [0.25, 0.75], axis=1), axis=0) / 1.349
    shrink = np.minimum(core / np.maximum(np.std(cells, axis=1), 1), 1)
    kernel = scott * np.cov(cells) * np.outer(shrink, shrink) + np.eye(len(names))
    # The divisor makes up for the part of the kernel that lies beyond a prior's bound.
    height = _smoothed(counts, kernel) / _smoothed(np.ones_like(counts), kernel)
    height = np.maximum(height / height.max(), _FAINT)
    return Density(axes, log, height, np.quantile(height[tuple(cells)], 1 - _SHARES))


def _smoothed(grid: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The grid convolved with a Gaussian whose `covariance` is in cells."""
    padded = np.pad(grid, (0, _CELLS))
    waves = np.array(np.meshgrid(*[np.fft.fftfreq(2 * _CELLS)] * grid.ndim, indexing="ij"))
    damping = np.exp(-2 * np.pi**2 * np.einsum("i...,ij,j...->...", waves, covariance, waves))
    return np.fft.ifftn(np.fft.fftn(padded) * damping).real[(slice(_CELLS),) * grid.ndim]
