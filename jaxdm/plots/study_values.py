"""Figures of the values that were fitted in a study, which is many simulated experiments.

A parameter's `Spread` holds its true value, and the median and the central ranges of its fitted
values. Its "best" value is that of the most typical experiment, which has the lowest `rank`. If a
parameter's truth varies, its figures show each fitted value less its own true one.
"""

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.plots import frame, style, text
from jaxdm.quantities.checks import finite, one_of
from jaxdm.results.status import has_failed
from jaxdm.studies.results import Spread, StudyResult

_MOST_VECTOR_DOTS = 5000  # more are drawn as pixels, which keeps a PDF small


def histogram(
    result: StudyResult,
    name: str,
    *,
    limits: tuple[float, float] | None = None,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw how many of a study's experiments fitted each value of one parameter.

    Lines mark the truth, the median and the best value, and bars the central ranges.

    Args:
        result: what `Study.run` gave.
        name: the parameter.
        limits: the ends of the bins, in the parameter's unit. Hatched overflow bins hold the
            experiments beyond them. By default they span at least 99% of the experiments.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, StudyResult)
    values, spread = _fitted(result, name), _spread(result, name)
    ends = _usual_ends(values, spread) if limits is None else _checked_limits(limits)
    is_log = frame.suits_log(result, name, ends)
    bins = int(np.clip(len(values) ** 0.5, 5, 50))
    edges = frame.spaced(ends.min(), ends.max(), bins + 1, is_log)
    counts, _ = np.histogram(values, edges)
    below, above = np.sum(values < edges[0]), np.sum(values > edges[-1])
    lowest, highest = _one_bin_further(edges, is_log)

    ax = frame.axes(ax)
    ax.set_xscale(frame.scale(is_log))
    ax.stairs(counts, edges, fill=True, fc=style.DARK_TINT, ec=style.BLUE, lw=0.6)
    _mark_spread(ax, spread, height=max(counts.max(), below, above))
    if below or above:
        ax.stairs(
            [below, np.nan, above],
            [lowest, edges[0], edges[-1], highest],
            hatch="/////",
            ec=style.BLACK,
            lw=0.6,
            fill=True,
            fc="white",
            label="overflow",
        )
    ax.set_xlim(lowest, highest)
    ax.set(xlabel=_label(result, name), ylabel="experiments per bin")
    ax.locator_params(axis="y", integer=True)
    text.set_title(ax, title, text.experiments_shown(result.status))
    frame.finish(ax, bottom=0)
    return ax


def scatter(
    result: StudyResult, x: str, y: str, *, title: bool | str = True, ax: Axes | None = None
) -> Axes:
    """Draw two parameters as each of a study's experiments fitted them, coloured by its `rank`.

    The rank runs from 0 for the most typical fit to 1. Failed experiments are left out.

    Args:
        result: what `Study.run` gave.
        x, y: the names of the parameters, which are drawn in their units.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, StudyResult)
    x_values, y_values = _fitted(result, x), _fitted(result, y)
    if x == y:
        raise InputError(f"a scatter needs two different parameters, not {x!r} twice")
    rank = result.rank[_succeeded(result)]
    best_last = np.argsort(-rank)  # so that the most typical fits are drawn on top

    ax = frame.axes(ax)
    ax.set_xscale(frame.scale(frame.suits_log(result, x, x_values)))
    ax.set_yscale(frame.scale(frame.suits_log(result, y, y_values)))
    dots = ax.scatter(
        x_values[best_last],
        y_values[best_last],
        c=100 * rank[best_last],
        s=np.clip(400 / len(rank) ** 0.5, 1, 20),
        cmap="cividis",
        vmin=0,
        vmax=100,
        linewidths=0,
        rasterized=len(rank) > _MOST_VECTOR_DOTS,
    )
    ax.figure.colorbar(dots, ax=ax, label="rank [%], from the most typical fit")
    across, up = _spread(result, x), _spread(result, y)
    if across.truth is not None and up.truth is not None:
        ax.plot(across.truth, up.truth, label="truth", **style.TRUE_POINT)
    ax.plot(across.best, up.best, label="best", **style.BEST_POINT)
    ax.plot(across.median, up.median, "o", ms=5, mfc=style.SKY, mec=style.BLACK, label="median")
    ax.set(xlabel=_label(result, x), ylabel=_label(result, y))
    text.set_title(ax, title, text.experiments_shown(result.status))
    frame.finish(ax)
    return ax


def _succeeded(result: StudyResult) -> Bool[np.ndarray, "experiments"]:
    """Which experiments did not fail. A fit that ended on a prior's bound counts as a success."""
    return ~has_failed(result.status)


def _fitted(result: StudyResult, name: str) -> Float[np.ndarray, "succeeded"]:
    """One parameter's fitted value in each experiment that did not fail, less any own truth."""
    values = result.fits[one_of(name, list(result.fits), "parameter")]
    if name in result.errors:
        values = values - result.truths[name]
    return np.asarray(values, float)[_succeeded(result)]


def _spread(result: StudyResult, name: str) -> Spread:
    """The spread of the values that `_fitted` gives."""
    return result.errors.get(name) or result.parameters[name]


def _label(result: StudyResult, name: str) -> str:
    """The label of the axis for the values that `_fitted` gives."""
    if name in result.errors:
        return f"fitted less true {text.axis_label(result, name, short=True)}"
    return text.axis_label(result, name)


def _usual_ends(values: Float[np.ndarray, "succeeded"], spread: Spread) -> Float[np.ndarray, "2"]:
    """A range that holds 99% of the values, and all that is marked."""
    tails = np.quantile(values, [0.005, 0.995], method="nearest")
    marked = [spread.lo2, spread.hi2, spread.truth, spread.median, spread.best]
    shown = [*tails, *(value for value in marked if value is not None)]
    return np.array([min(shown), max(shown)])


def _checked_limits(limits: tuple[float, float]) -> Float[np.ndarray, "2"]:
    """A histogram's `limits` as an array, if they are two finite numbers in rising order."""
    ends = finite(limits, "limits")
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:
        raise InputError("limits must be two numbers, the lower one first")
    return ends


def _one_bin_further(edges: Float[np.ndarray, "edges"], is_log: bool) -> frame.Range:
    """The outer edges of the overflow bins, which are as wide as the others."""
    if is_log:
        ratio = edges[1] / edges[0]
        return edges[0] / ratio, edges[-1] * ratio
    width = edges[1] - edges[0]
    return edges[0] - width, edges[-1] + width


def _mark_spread(ax: Axes, spread: Spread, height: float) -> None:
    """Draw lines at the truth, the median and the best value, and the ranges above `height`."""
    lines = [
        ("truth", spread.truth, style.TRUTH),
        ("median", spread.median, style.MEDIAN),
        ("best", spread.best, style.BEST),
    ]
    for label, value, look in lines:
        if value is not None:
            ax.plot([value, value], [0, 1.2 * height], label=label, **look)
    above, green = 1.1 * height, style.GREEN
    ax.hlines(above, spread.lo1, spread.hi1, green, lw=7, label=f"{style.INNER_LEVEL} range")
    ax.hlines(above, spread.lo2, spread.hi2, green, lw=3, label=f"{style.OUTER_LEVEL} range")
