"""Figures of the speed distribution f1(v): points, fitted curves with their bands, and halos.

"Points" are the values of f1 that the windowed method reconstructs, each from the events in one
window of energy, and so of speed. A "study" is many simulated experiments, each of which is fitted.
"""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxdm.errors import InputError
from jaxdm.estimators.points import Points, rescaled
from jaxdm.inference.likelihoods.windowed import PULL
from jaxdm.inference.summaries.bands import Band
from jaxdm.inference.summaries.fisher import Forecast
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.physics.halos.checks import check_shape
from jaxdm.physics.halos.halo import Halo
from jaxdm.plots import frame, style, text
from jaxdm.plots.bands import fill_bands
from jaxdm.quantities.checks import positive
from jaxdm.results.status import Status
from jaxdm.studies.results import F1Errors, StudyResult

_COLORS = (style.BLACK, style.RED, style.BLUE, style.GREEN, style.PURPLE, style.ORANGE, style.SKY)
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "osD^v"
_INVISIBLE = 2e-3  # of a curve's peak: below this it cannot be told from zero


def points(
    points: Points,
    *,
    range_weight: float = 1.0,
    label: str | None = None,
    color: ColorType | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the points of f1 in s/km against speed in km/s, with their errors and their windows.

    Args:
        points: one experiment's points. Those that are not valid are left out.
        range_weight: a factor with no unit. Points estimate f1 / Z, where Z is a fit's
            `range_weight`, so giving that puts them on the scale of f1.
        label: their entry in the legend.
        color: a Matplotlib colour. By default each set of points on the axes gets another.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(points, Points)
    if points.v.ndim != 1:
        raise InputError("these are the points of several experiments: draw one at a time")
    weight = positive(range_weight, "range_weight")
    if np.ndim(weight):
        raise InputError("range_weight must be one number")
    style.check_color(color)
    ax = frame.axes(ax)
    entry = None if label is None else text.plain(label)
    return _finish(ax, _draw_points(ax, points, weight, entry, color))


def fit(
    result: Fit | Samples | Forecast,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    truth: Halo | None = None,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw one experiment's best f1 in s/km against speed in km/s, with its credible bands.

    A fit by the windowed method also shows its points.

    Args:
        result: a fit, samples of a posterior, or a forecast, whose bands lie around its truth.
        label: the best curve's entry in the legend.
        color: a Matplotlib colour for the curve, the bands and the points.
        truth: a halo to draw for comparison.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Fit, Samples, Forecast)
    if isinstance(result, Forecast) and not result._has_table():
        raise InputError("this forecast is traced, or holds several: draw one at a time")
    band, look = result.band, style.band_look(color)
    true_f1 = None if truth is None else _f1_of(truth, band.v)

    ax = frame.axes(ax)
    fastest = [_draw_bands(ax, band, look)]
    if true_f1 is not None:
        fastest.append(_draw_truth(ax, band.v, true_f1, color))
    usual_label = "assumed" if _is_halo_fixed(band) or isinstance(result, Forecast) else "best"
    ax.plot(band.v, band.best, label=text.label_or(label, usual_label), **look.best)
    trouble = ""
    if isinstance(result, Fit):
        if result.status != Status.CONVERGED:
            trouble = result.status.text
        if result.points is not None:
            fitted = _at_fitted_mass(result.points, result)
            entry = text.once(ax, "points")
            fastest.append(_draw_points(ax, fitted, result.range_weight, entry, color))
    usual_title = "Forecast" if isinstance(result, Forecast) else f"Fit of {result.model}"
    text.set_title(ax, title, usual_title, trouble)
    return _finish(ax, max(fastest))


def study(
    result: StudyResult,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    truth: Halo | bool | None = True,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a study's true, median and best f1 in s/km against speed in km/s.

    The bands enclose the curves of the best 68.27% and 95.45% of the experiments, in the order of
    their `rank`, in which the most typical fit is the best. A study of the windowed method also
    shows its median points.

    If the truth varies, the curves are each fit less its own true f1, and the bands are their
    quantiles. Dotted lines then show how far the truths themselves scatter.

    Args:
        result: what `Study.run` gave.
        label: the best curve's entry in the legend.
        color: a Matplotlib colour for the curves, the bands and the points.
        truth: True for the halo that was simulated, None or False for none, or another halo.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, StudyResult)
    band, look = result.band, style.band_look(color)
    usual_title = f"Fits of {result.model}", text.experiments_shown(result.status)
    if result.f1_errors is not None:
        if not isinstance(truth, bool | None):
            raise InputError("each of these fits is drawn against its own truth, and no other")
        ax = frame.axes(ax)
        text.set_title(ax, title, *usual_title)
        return _draw_errors(ax, result.f1_errors, label, color, with_truths=bool(truth))
    true_f1 = result.true_f1 if isinstance(truth, bool | None) else _f1_of(truth, band.v)

    ax = frame.axes(ax)
    fastest = [_draw_bands(ax, band, look)]
    if truth is not None and truth is not False:
        fastest.append(_draw_truth(ax, band.v, true_f1, color))
    ax.plot(band.v, band.median, label=text.once(ax, "median"), **style.median_look(color))
    ax.plot(band.v, band.best, label=text.label_or(label, "best"), **look.best)
    if result.points is not None:
        entry = text.once(ax, "median points")
        fastest.append(_draw_points(ax, result.points, result.range_weight, entry, color))
    text.set_title(ax, title, *usual_title)
    return _finish(ax, max(fastest))


def _draw_errors(
    ax: Axes, f1: F1Errors, label: str | None, color: ColorType | None, with_truths: bool
) -> Axes:
    """Draw the quantiles of the fitted less the true f1, and how far the truths scatter."""
    errors, truths = f1.errors, f1.truths
    fill_bands(ax, errors, style.band_look(color))
    ax.axhline(0, color="0.4", linewidth=0.6)
    median_entry = text.label_or(label, "median")
    ax.plot(errors.v, errors.median, label=median_entry, **style.median_look(color))
    if with_truths and not _is_halo_fixed(truths):
        dotted: style.Look = style.truth_look(color) | {"linestyle": ":"}
        entry = text.once(ax, f"{style.INNER_LEVEL} of the truths")
        ax.plot(truths.v, truths.median - truths.lo1, label=entry, **dotted)
        ax.plot(truths.v, truths.median - truths.hi1, **dotted)
    return _finish(ax, _fastest_visible(truths.v, truths.hi2), "fitted less true $f_1(v)$ [s/km]")


def halos(halos: Mapping[str, Halo] | Halo, *, ax: Axes | None = None) -> Axes:
    """Draw the f1 of one halo or several, in s/km against speed in km/s.

    Args:
        halos: a halo, or a mapping from labels to halos.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    >>> import jaxdm
    >>> family = {f"k = {k}": jaxdm.ModifiedMaxwellian(220, k) for k in (1, 2, 3, 4)}
    >>> ax = jaxdm.plots.halos({"simple": jaxdm.SimpleMaxwellian(220), **family})
    """
    labelled = halos if isinstance(halos, Mapping) else {type(halos).__name__: halos}
    if not labelled:
        raise InputError("there are no halos to draw")
    for halo in labelled.values():
        frame.expect(halo, Halo)
    v = np.linspace(0, 1.02 * max(float(halo._effective_v_max) for halo in labelled.values()), 2001)
    curves = {label: _f1_of(halo, v) for label, halo in labelled.items()}

    ax = frame.axes(ax)
    earlier_entries = len(ax.get_legend_handles_labels()[0])
    for index, (label, f1) in enumerate(curves.items(), start=earlier_entries):
        color, dashes = _COLORS[index % len(_COLORS)], _DASHES[index % len(_DASHES)]
        ax.plot(v, f1, color=color, linestyle=dashes, label=text.plain(label))
    return _finish(ax, max(_fastest_visible(v, f1) for f1 in curves.values()))


def _f1_of(halo: Halo, v: Float[np.ndarray, "speeds"]) -> Float[np.ndarray, "speeds"]:
    """A user's halo's f1 in s/km at the speeds `v` in km/s, once the halo has been checked."""
    frame.expect(halo, Halo)
    check_shape(halo)
    return np.asarray(halo.f1(v))


def _at_fitted_mass(points: Points, result: Fit) -> Points:
    """The points with their speeds moved as far as the fit pulled the measured WIMP mass.

    The speeds follow from that mass, whose error gives them the relative error `speed_error`. The
    fit's parameter PULL is their shift in units of that error. Without it, nothing moves.
    """
    points = jax.device_get(points)
    if PULL not in result.parameters or points.speed_error is None:
        return points
    return rescaled(points, math.exp(-result.parameters[PULL].best * float(points.speed_error)))


def _fastest_visible(v: Float[np.ndarray, "speeds"], f1: Float[np.ndarray, "speeds"]) -> float:
    """The speed beyond which a curve cannot be told from zero."""
    last_visible = v[f1 >= _INVISIBLE * np.nanmax(f1)].max(initial=v[1])
    return float(min(1.05 * last_visible, v[-1]))


def _draw_truth(
    ax: Axes,
    v: Float[np.ndarray, "speeds"],
    f1: Float[np.ndarray, "speeds"],
    result_color: ColorType | None,
) -> float:
    """Draw the true f1, and give the highest speed that it needs shown."""
    ax.plot(v, f1, label=text.once(ax, "truth"), **style.truth_look(result_color))
    return _fastest_visible(v, f1)


def _is_halo_fixed(band: Band) -> bool:
    """Whether the halo was assumed and not fitted, so that its band has no width."""
    return np.array_equal(band.lo2, band.hi2)


def _draw_bands(ax: Axes, band: Band, look: style.BandLook) -> float:
    """Draw both bands, and give the highest speed that they need shown."""
    if _is_halo_fixed(band):
        return _fastest_visible(band.v, band.best)
    fill_bands(ax, band, look)
    return _fastest_visible(band.v, band.hi2)


def _draw_points(
    ax: Axes, points: Points, weight: float, entry: str | None, color: ColorType | None
) -> float:
    """Draw the valid points times `weight`, and give the highest speed that they need shown.

    `entry` is their label in the legend. Each further set of points on the axes gets another
    marker.
    """
    columns = (points.v, points.v_low, points.v_high, points.f1, points.sigma)
    v, v_low, v_high, f1, sigma = np.array(columns, float)[:, np.asarray(points.valid)]
    earlier_sets = len(ax.containers)
    ax.errorbar(
        v,
        weight * f1,
        yerr=weight * sigma,
        xerr=np.maximum([v - v_low, v_high - v], 0),
        fmt=_MARKERS[earlier_sets % len(_MARKERS)],
        color=_COLORS[earlier_sets % len(_COLORS)] if color is None else color,
        markerfacecolor="white" if earlier_sets % 2 else None,
        markersize=4.5,
        elinewidth=0.9,
        capsize=2,
        zorder=3,
        label=entry,
    )
    return 1.05 * v_high.max(initial=1.0)


def _finish(ax: Axes, fastest: float, y_label: str = "$f_1(v)$ [s/km]") -> Axes:
    """Label the axes, add the legend, and show the speeds up to `fastest`, in km/s."""
    frame.show_speeds(ax, fastest)
    ax.set(xlabel="$v$ [km/s]", ylabel=y_label)
    starts_at_zero = ax.get_yscale() == "linear" and ax.dataLim.y0 >= 0
    frame.finish(ax, bottom=0 if starts_at_zero else None)
    return ax
