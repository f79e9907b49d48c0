"""The figure of a posterior in one parameter or two.

A `Density` is the posterior on a grid. Its `height` is relative to the peak, and its two `levels`
are the heights at the edges of the inner (68.27%) and the outer (95.45%) region.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxdm.errors import InputError
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.plots import frame, style, text
from jaxdm.plots.densities import Density, density_of
from jaxdm.quantities.checks import finite, one_of
from jaxdm.quantities.labels import labels_of

PosteriorResult: TypeAlias = Fit | Samples | Surface

_SHOWN_DEPTH = 20  # a panel ends where the posterior is so many times lower than the outer level


class Marks(NamedTuple):
    """How a user asked to have a posterior marked.

    Attributes:
        label: the result's entry in the legend, if any.
        color: the colour of its regions, or None for the usual ones.
        truth: true values by name, with an array's listed one by one, as "heights[0]".
    """

    label: str | None
    color: ColorType | None
    truth: dict[str, float]


def contours(
    result: PosteriorResult,
    x: str,
    y: str | None = None,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    truth: Mapping[str, float] | None = None,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the 68.27% and 95.45% regions of two parameters, or the posterior of one.

    The regions are those of highest marginal density, per logarithm for a log-flat parameter. For
    a profile they follow from the drop in the log posterior: 0.5 and 2 for one parameter, 1.15 and
    3.09 for two.

    Args:
        result: a fit, samples, or a grid or profile of a `Posterior`.
        x, y: the names of the parameters. Without `y`, the posterior of `x` is drawn relative to
            its peak.
        label: this result's entry in the legend.
        color: a Matplotlib colour for the regions.
        truth: the true values to mark, by name, each in its parameter's unit.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Fit, Samples, Surface)
    names = checked_names(result, [x] if y is None else [x, y])
    marks = checked_marks(result, label, color, truth)
    density = density_of(result, names)

    ax = frame.axes(ax)
    draw_posterior(ax, result, names, density, marks)
    text.name_axis(ax.xaxis, result, x)
    usual_title = "Profile of the posterior" if density.is_profile else "Marginal posterior"
    text.set_title(ax, title, usual_title)
    if y is None:
        is_per_log = density.is_log[0] and not density.is_profile
        ax.set_ylabel(
            "posterior per logarithm / its peak" if is_per_log else "posterior / its peak"
        )
        frame.finish(ax, bottom=0)
    else:
        text.name_axis(ax.yaxis, result, y)
        frame.finish(ax, bottom=ax.dataLim.y0)
    return ax


def free_names(result: PosteriorResult) -> list[str]:
    """The names of the numbers whose posterior a result holds, such as "v0" or "heights[0]"."""
    return list(result.axes if isinstance(result, Surface) else result.draws)


def checked_names(result: PosteriorResult, names: Sequence[str]) -> list[str]:
    """The `names`, if each is a free parameter and none is repeated."""
    for name in names:
        one_of(name, free_names(result), "free parameter")
        if list(names).count(name) > 1:
            raise InputError(f"contours need two different parameters, not {name!r} twice")
    return list(names)


def checked_marks(
    result: PosteriorResult,
    label: str | None,
    color: ColorType | None,
    truth: Mapping[str, float] | None,
) -> Marks:
    """The user's options, with each array among the true values listed number by number."""
    style.check_color(color)
    if truth is not None and not isinstance(truth, Mapping):
        raise InputError(f"truth must map parameters' names to values, not be {truth!r:.40}")
    true_values = {}
    for name, given in (truth or {}).items():
        values = finite(given, f"the true {name}")
        for entry, value in zip(labels_of(name, np.shape(values)), np.ravel(values), strict=True):
            true_values[one_of(entry, list(_best_values(result)), "parameter")] = float(value)
    return Marks(label, color, true_values)


def draw_posterior(
    ax: Axes, result: PosteriorResult, names: Sequence[str], density: Density, marks: Marks
) -> None:
    """Draw the `density` of one or two parameters, and set the axes' scales and ranges."""
    best = [_best_values(result)[name] for name in names]
    truth = [marks.truth.get(name) for name in names]
    ranges = [_shown_range(density, i, best[i], truth[i]) for i in range(len(names))]
    # An axis that is logarithmic stays so, since an earlier result may need that.
    setters = (ax.set_xscale, ax.set_yscale)
    for set_scale, is_log, (low, high) in zip(setters, density.is_log, ranges, strict=False):
        if is_log and 0 < frame.WIDE_RATIO * low < high:
            set_scale("log")

    if len(names) == 1:
        with frame.showing(ax, ranges[0], (0, 1)):
            _draw_curve(ax, density, best[0], truth[0], marks)
    else:
        with frame.showing(ax, ranges[0], ranges[1]):
            _draw_regions(ax, density, marks)
            _mark_points(ax, best, truth, marks.color)


def _best_values(result: PosteriorResult) -> Mapping[str, float]:
    """Each number's value at the best fit, or at a surface's highest point."""
    if isinstance(result, Surface):
        return result.best
    return {name: interval.best for name, interval in result.parameters.items()}


def _shown_range(density: Density, dimension: int, best: float, truth: float | None) -> frame.Range:
    """The part of one axis that holds the regions, the best value and any true one."""
    axis = density.axes[dimension]
    visible = np.nonzero(density.height >= density.levels[1] / _SHOWN_DEPTH)[dimension]
    low, high = axis[np.clip([visible.min() - 2, visible.max() + 2], 0, len(axis) - 1)]
    low, high = min(low, best), max(high, best)
    if truth is None or low < truth < high:
        return low, high
    if density.is_log[dimension] and truth > 0 and low > 0:
        margin = (high / low) ** 0.05
        return min(low, truth / margin), max(high, truth * margin)
    margin = 0.05 * (high - low)
    return min(low, truth - margin), max(high, truth + margin)


def _draw_curve(ax: Axes, density: Density, best: float, truth: float | None, marks: Marks) -> None:
    """Draw one parameter's posterior with its two regions shaded, and mark `best` and `truth`."""
    (axis,), height = density.axes, density.height
    look = style.band_look(marks.color)
    inner_level, outer_level = density.levels
    inner_entry, outer_entry = text.once(ax, style.INNER_LEVEL), text.once(ax, style.OUTER_LEVEL)
    ax.fill_between(axis, height, where=height >= inner_level, label=inner_entry, **look.inner)
    ax.fill_between(axis, height, where=height >= outer_level, label=outer_entry, **look.outer)
    entry = None if marks.label is None else text.plain(marks.label)
    ax.plot(axis, height, color=style.BLACK if marks.color is None else marks.color, label=entry)
    ax.plot([best, best], [0, 1], label=text.once(ax, "best"), **look.best)
    if truth is not None:
        true_look = style.truth_look(marks.color)
        ax.plot([truth, truth], [0, 1], label=text.once(ax, "truth"), **true_look)


def _draw_regions(ax: Axes, density: Density, marks: Marks) -> None:
    """Fill and outline the two regions of a pair of parameters."""
    grid = (*density.axes, density.height.T)  # Matplotlib wants y along the first axis
    look = style.band_look(marks.color)
    regions = [
        (density.levels[0], style.INNER_LEVEL, look.inner, "-"),
        (density.levels[1], style.OUTER_LEVEL, look.outer, "--"),
    ]
    for level, name, fill, dashes in regions:
        edge = level * (1 - 1e-9)  # so that a plateau at the level lies inside
        # No height exceeds 1, so this fills all that is above the edge.
        ax.contourf(*grid, levels=[edge, 2], colors=[fill["fc"]], zorder=fill["zorder"])
        ax.contour(*grid, levels=[edge], colors=[look.line_color], linestyles=dashes, linewidths=1)
        # Contours have no entries in a legend, so empty shapes stand for them.
        entry = text.once(ax, name)
        ax.fill([], [], fc=fill["fc"], ec=look.line_color, linestyle=dashes, label=entry)
    if marks.label is not None:
        ax.plot([], [], color=look.line_color, label=text.plain(marks.label))


def _mark_points(
    ax: Axes, best: Sequence[float], truth: Sequence[float | None], color: ColorType | None
) -> None:
    """Mark the best fit and the truth, which is a line if only one of its values is known."""
    best_look = style.BEST_POINT if color is None else style.BEST_POINT | {"mec": color}
    ax.plot(*best, label=text.once(ax, "best"), clip_on=False, **best_look)
    true_x, true_y = truth
    entry = text.once(ax, "truth")
    if true_x is not None and true_y is not None:
        look: style.Look = style.TRUE_POINT | {"mfc": style.truth_look(color)["color"]}
        ax.plot(true_x, true_y, label=entry, **look)
    elif true_x is not None:
        ax.axvline(true_x, label=entry, **style.truth_look(color))
    elif true_y is not None:
        ax.axhline(true_y, label=entry, **style.truth_look(color))
