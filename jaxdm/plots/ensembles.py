"""Figures of the values that a study's experiments fitted."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.plots import style
from jaxdm.quantities.checks import finite, one_of
from jaxdm.studies.results import StudyResult


def histogram(
    result: StudyResult,
    name: str,
    *,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How many experiments fitted each value of the parameter `name`, in its unit.

    Lines mark the truth, the median and the best value, and bars the central ranges. Hatched
    overflow bins hold the experiments beyond `limits`, which by default span at least 99% of them.
    """
    style.expect(result, StudyResult)
    values, spread = _fitted(result, name), result.parameters[name]
    marks = [(spread.truth, style.TRUTH), (spread.median, style.MEDIAN), (spread.best, style.BEST)]
    lines = [(value, look) for value, look in marks if value is not None]
    if limits is None:
        tails = np.quantile(values, [0.005, 0.995], method="nearest")
        ends = np.array([*tails, spread.lo2, spread.hi2, *(value for value, _ in lines)])
    elif np.shape(ends := finite(limits, "limits")) != (2,) or not ends[0] < ends[1]:
        raise InputError("limits must be two numbers, the lower one first")
    log, bins = style.suits_log(result, name, ends), int(np.clip(len(values) ** 0.5, 5, 50))
    edges = style.spaced(ends.min(), ends.max(), bins + 1, log)
    counts = np.histogram(values, edges)[0]
    beyond = [np.sum(values < edges[0]), np.sum(values > edges[-1])]
    first, last = edges[[0, -1]], edges[[1, -2]]
    outer = first * (first / last) if log else 2 * first - last

    ax = style.axes(ax)
    ax.set_xscale("log" if log else "linear")
    ax.stairs(counts, edges, fill=True, fc=style.INNER, ec=style.BLUE, lw=0.6)
    height = max(counts.max(), *beyond)
    for value, look in lines:
        ax.plot([value, value], [0, 1.2 * height], **look)
    ranges = ((spread.lo1, spread.hi1), (spread.lo2, spread.hi2))
    for level, span, width in zip(style.LEVELS, ranges, (7, 3), strict=True):
        ax.hlines(1.1 * height, *span, color=style.GREEN, lw=width, label=f"{level} range")
    if any(beyond):
        ax.stairs(
            [beyond[0], np.nan, beyond[1]],
            [outer[0], *first, outer[1]],
            hatch="/////",
            ec=style.BLACK,
            lw=0.6,
            fill=True,
            fc="white",
            label="overflow",
        )
    ax.set(xlim=outer, xlabel=style.with_unit(result, name), ylabel="experiments per bin")
    ax.locator_params(axis="y", integer=True)
    style.title(ax, style.tally(result.status))
    style.legend(ax, bottom=0)
    return ax


def scatter(result: StudyResult, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """Each experiment's fitted `x` and `y`, in their units, coloured by its rank in p_median."""
    style.expect(result, StudyResult)
    xs, ys = _fitted(result, x), _fitted(result, y)
    if x == y:
        raise InputError(f"a scatter needs two different parameters, not {x!r} twice")
    rank = result.rank[style.succeeded(result.status)]
    order = np.argsort(-rank)  # the best on top

    ax = style.axes(ax)
    ax.set_xscale("log" if style.suits_log(result, x, xs) else "linear")
    ax.set_yscale("log" if style.suits_log(result, y, ys) else "linear")
    dots = ax.scatter(
        xs[order],
        ys[order],
        c=100 * rank[order],
        s=np.clip(400 / len(xs) ** 0.5, 1, 20),
        cmap="cividis",
        vmin=0,
        vmax=100,
        linewidths=0,
        rasterized=len(xs) > 5000,
    )
    ax.figure.colorbar(dots, ax=ax, label=r"rank by $p_\mathrm{median}$ [%], 0 is best")
    across, up = result.parameters[x], result.parameters[y]
    if across.truth is not None and up.truth is not None:
        ax.plot(across.truth, up.truth, "P", ms=11, mfc=style.BLACK, mec="white", label="truth")
    ax.plot(across.best, up.best, **style.STAR, label="best")
    ax.plot(across.median, up.median, "o", ms=5, mfc=style.SKY, mec=style.BLACK, label="median")
    ax.set(xlabel=style.with_unit(result, x), ylabel=style.with_unit(result, y))
    style.title(ax, style.tally(result.status))
    style.legend(ax)
    return ax


def _fitted(result: StudyResult, name: str) -> np.ndarray:
    values = result.fits[one_of(name, list(result.fits), "parameter")]
    return np.asarray(values, float)[style.succeeded(result.status)]
