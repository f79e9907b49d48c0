"""The figure of a posterior in one parameter or two."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.plots import densities, style
from jaxdm.plots.densities import Density
from jaxdm.quantities.checks import one_of

_FILLS = (style.INNER, style.OUTER)
_DASHES = ("-", "--")


def contours(
    result: Fit | Samples | Surface, x: str, y: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The 68.27% and 95.45% regions of the parameters `x` and `y`, in their units.

    Without `y`, the posterior of `x` relative to its peak. The regions are those of highest
    marginal density, per logarithm for a log-flat parameter. For a profile they follow from the
    drop in the log posterior: 0.5 and 2 for one parameter, 1.15 and 3.09 for two.
    """
    style.expect(result, Fit, Samples, Surface)
    known = result.axes if isinstance(result, Surface) else result.draws
    names = [one_of(name, list(known), "free parameter") for name in ([x] if y is None else [x, y])]
    if x == y:
        raise InputError(f"contours need two different parameters, not {x!r} twice")
    source = result.surface if isinstance(result, Fit) and result.surface is not None else result
    if isinstance(source, Surface):
        density, profiled = densities.of_surface(source, names), source.profiled
    else:
        density, profiled = densities.of_draws(source, names), False
    best = [
        result.best[n] if isinstance(result, Surface) else result.parameters[n].best for n in names
    ]

    ax = style.axes(ax)
    views = [_view(density, i, value) for i, value in enumerate(best)]
    scales = [
        "log" if log and high > style.WIDE_RATIO * low else "linear"
        for log, (low, high) in zip(density.log, views, strict=True)
    ]
    ax.set(xscale=scales[0], xlim=views[0], xlabel=style.with_unit(result, x))
    style.title(ax, "Profile of the posterior" if profiled else "Marginal posterior")
    if y is None:
        _draw_curve(ax, density, best[0])
        per_log = " per logarithm" if density.log[0] and not profiled else ""
        ax.set_ylabel(f"posterior{per_log} / its peak")
        style.legend(ax, bottom=0)
    else:
        ax.set(yscale=scales[1], ylabel=style.with_unit(result, y))
        _draw_regions(ax, density, best)
        style.legend(ax, *views[1])
    return ax


def _view(density: Density, index: int, best: float) -> tuple[float, float]:
    """The part of one axis that holds the regions and the best value."""
    axis, visible = density.axes[index], np.nonzero(density.height >= density.levels[1] / 20)[index]
    low, high = axis[np.clip([visible.min() - 2, visible.max() + 2], 0, len(axis) - 1)]
    return min(low, best), max(high, best)


def _draw_curve(ax: Axes, density: Density, best: float) -> None:
    (axis,), height = density.axes, density.height
    for i, (level, label) in enumerate(zip(density.levels, style.LEVELS, strict=True)):
        look: dict[str, Any] = {"fc": _FILLS[i], "ec": style.SKY, "lw": 0.5, "zorder": 1 - i / 10}
        ax.fill_between(axis, height, where=height >= level, label=label, **look)
    ax.plot(axis, height, color=style.BLACK)
    ax.plot([best, best], [0, 1], **style.BEST)


def _draw_regions(ax: Axes, density: Density, best: list[float]) -> None:
    grid = (*density.axes, density.height.T)
    for i, (level, label) in enumerate(zip(density.levels, style.LEVELS, strict=True)):
        edge = level * (1 - 1e-9)  # so that a plateau at the level lies inside
        ax.contourf(*grid, levels=[edge, 2], colors=[_FILLS[i]], zorder=1 - i / 10)
        ax.contour(*grid, levels=[edge], colors=style.BLUE, linestyles=_DASHES[i], linewidths=1)
        ax.fill([], [], fc=_FILLS[i], ec=style.BLUE, linestyle=_DASHES[i], label=label)
    ax.plot(*best, **style.STAR, label="best", clip_on=False)
