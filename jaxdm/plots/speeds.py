"""Figures of f1(v): points, fitted curves with their bands, and halos."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.estimators.points import Points, rescaled
from jaxdm.inference.likelihoods.windowed import PULL
from jaxdm.inference.summaries.bands import Band
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.physics.halos.checks import check_shape
from jaxdm.physics.halos.halo import Halo
from jaxdm.plots import style
from jaxdm.quantities.checks import positive
from jaxdm.results.status import Status
from jaxdm.studies.results import StudyResult

_COLOURS = (style.BLACK, style.RED, style.BLUE, style.GREEN, style.PURPLE, style.ORANGE, style.SKY)
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "osD^v"


def points(
    points: Points, *, range_weight: float = 1.0, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The valid points of f1 in s/km against speed in km/s, with 1-sigma errors and their windows.

    Points estimate f1 / Z. Give a fit's `range_weight`, which is Z, to put them on the scale of f1.
    """
    style.expect(points, Points)
    if points.v.ndim != 1:
        raise InputError("these are the points of several experiments: draw one at a time")
    if np.ndim(weight := positive(range_weight, "range_weight")):
        raise InputError("range_weight must be one number")
    ax = style.axes(ax)
    return _finish(ax, _draw_points(ax, points, weight, label))


def fit(result: Fit | Samples, *, ax: Axes | None = None) -> Axes:
    """One experiment's best f1 in s/km against speed in km/s, its credible bands and its points."""
    style.expect(result, Fit, Samples)
    ax = style.axes(ax)
    reach, note = _draw_band(ax, result.band), ""
    ax.plot(result.band.v, result.band.best, **style.BEST)
    if isinstance(result, Fit):
        note = result.status.text if result.status != Status.CONVERGED else ""
        if result.points is not None:
            found = jax.device_get(result.points)
            if PULL in result.parameters and found.speed_error is not None:
                found = rescaled(found, math.exp(-result.best[PULL] * float(found.speed_error)))
            reach = max(reach, _draw_points(ax, found, result.range_weight, "points"))
    style.title(ax, f"Fit of {result.model}", note)
    return _finish(ax, reach)


def study(result: StudyResult, *, ax: Axes | None = None) -> Axes:
    """A study's true, median and best f1 in s/km against speed in km/s, with its median points.

    The bands enclose the curves of the best 68.27% and 95.45% of the experiments by p_median.
    """
    style.expect(result, StudyResult)
    ax, band = style.axes(ax), result.band
    reach = max(_draw_band(ax, band), _reach(band.v, result.true_f1))
    ax.plot(band.v, result.true_f1, **style.TRUTH)
    ax.plot(band.v, band.median, **style.MEDIAN)
    ax.plot(band.v, band.best, **style.BEST)
    if result.points is not None:
        reach = max(reach, _draw_points(ax, result.points, result.range_weight, "median points"))
    style.title(ax, f"Fits of {result.model}", style.tally(result.status))
    return _finish(ax, reach)


def halos(halos: Mapping[str, Halo] | Halo, *, ax: Axes | None = None) -> Axes:
    """f1 in s/km against speed in km/s, of one halo or of a mapping from labels to halos.

    >>> import jaxdm
    >>> family = {f"k = {k}": jaxdm.ModifiedMaxwellian(220, k) for k in (1, 2, 3, 4)}
    >>> ax = jaxdm.plots.halos({"simple": jaxdm.SimpleMaxwellian(220), **family})
    """
    labelled = halos if isinstance(halos, Mapping) else {type(halos).__name__: halos}
    if not labelled:
        raise InputError("there are no halos to draw")
    for halo in labelled.values():
        style.expect(halo, Halo)
        check_shape(halo)
    ax, reach = style.axes(ax), 0.0
    v = np.linspace(0, 1.02 * max(float(halo._reach) for halo in labelled.values()), 2001)
    for i, (label, halo) in enumerate(labelled.items(), len(ax.get_legend_handles_labels()[0])):
        f1, colour = np.asarray(halo.f1(v)), _COLOURS[i % len(_COLOURS)]
        ax.plot(v, f1, color=colour, linestyle=_DASHES[i % len(_DASHES)], label=style.plain(label))
        reach = max(reach, _reach(v, f1))
    return _finish(ax, reach)


def _reach(v: np.ndarray, f1: np.ndarray) -> float:
    """The speed beyond which a curve cannot be told from zero."""
    return float(min(1.05 * v[f1 >= 2e-3 * np.nanmax(f1)].max(initial=v[1]), v[-1]))


def _draw_band(ax: Axes, band: Band) -> float:
    if np.array_equal(band.lo2, band.hi2):  # a fixed halo
        return _reach(band.v, band.best)
    inner, outer = (f"{level} band" for level in style.LEVELS)
    ax.fill_between(band.v, band.lo1, band.hi1, fc=style.INNER, label=inner, zorder=1.1)
    ax.fill_between(band.v, band.lo2, band.hi2, fc=style.OUTER, ec=style.SKY, lw=0.5, label=outer)
    return _reach(band.v, band.hi2)


def _draw_points(ax: Axes, found: Points, weight: float, label: str | None) -> float:
    columns = (found.v, found.v_low, found.v_high, found.f1, found.sigma)
    v, low, high, f1, sigma = np.array(columns, float)[:, np.asarray(found.valid)]
    earlier = len(ax.containers)
    ax.errorbar(
        v,
        weight * f1,
        yerr=weight * sigma,
        xerr=np.maximum([v - low, high - v], 0),
        fmt=_MARKERS[earlier % len(_MARKERS)],
        color=_COLOURS[earlier % len(_COLOURS)],
        markerfacecolor="white" if earlier % 2 else None,
        markersize=4.5,
        elinewidth=0.9,
        capsize=2,
        zorder=3,
        label=None if label is None else style.plain(label),
    )
    return 1.05 * high.max(initial=1.0)


def _finish(ax: Axes, reach: float) -> Axes:
    """Label the axes. The range of speeds only grows, so that figures can be overlaid."""
    ax.set_xlim(0, reach if ax.get_autoscalex_on() else max(reach, ax.get_xlim()[1]))
    ax.set(xlabel="$v$ [km/s]", ylabel="$f_1(v)$ [s/km]")
    is_linear = ax.get_yscale() == "linear"
    style.legend(ax, bottom=0 if is_linear and ax.dataLim.y0 >= 0 else None)
    return ax
