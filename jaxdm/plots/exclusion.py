"""The figure of a limit."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.published_limits import read_limit_curve
from jaxdm.limits.results import MOST_HALOS_SHOWN, Limit
from jaxdm.plots import style

_BANDS = ("#7CCB7A", "#F7E77E")  # green and yellow, as the field has them
_Range = tuple[np.ndarray, dict[str, Any]]  # rows of its lower and upper ends, and how it is drawn


def limit(
    result: Limit, curves: Mapping[str, Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The limit against the mass in GeV, with its expected bands and the envelope of its halos.

    `curves` maps labels to other limits: each a `Limit`, a pair of masses and cross sections in
    cm^2, or the path of a table with those two columns.
    """
    style.expect(result, Limit)
    ax, order = style.axes(ax), np.argsort(result.mass)
    mass, has_many_halos = result.mass[order], len(result.halos) > MOST_HALOS_SHOWN

    def shown(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values) & (values > 0), values, np.nan)[order]

    if "median" in result.expected and not result.is_sensitivity:
        ax.plot(mass, shown(result.expected["median"]), "k--", lw=1, label="median expected")
    label = style.plain(
        next(iter(result.halos), "sensitivity" if result.is_sensitivity else "limit")
    )
    ax.plot(mass, shown(result.upper), color=style.BLACK, marker="o" * (len(mass) < 4), label=label)
    if result.lower is not None and result.lower.any():
        ax.plot(mass, shown(result.lower), color=style.BLACK, linestyle=":", label="lower end")
    others = [(name, (mass, shown(upper))) for name, upper in result.halos.items()][1:]
    if has_many_halos:
        for _, curve in others:
            ax.plot(*curve, color=style.BLUE, linewidth=0.4, alpha=0.4, zorder=1.5)
        others = []
    others += [(k, _curve(v, result)) for k, v in {**result.curves, **(curves or {})}.items()]
    colours = itertools.cycle((style.BLUE, style.RED, style.PURPLE, style.ORANGE))
    for (name, curve), colour, dashes in zip(others, colours, itertools.cycle(("-.", "--", ":"))):
        ax.plot(*curve, color=colour, linestyle=dashes, label=style.plain(name))
    unit = result.unit.replace("^2", "\N{SUPERSCRIPT TWO}")
    ax.set(xscale="log", yscale="log", xlabel="WIMP mass [GeV]", xmargin=0.02)
    ax.set_ylabel(result.parameter.replace("_", " ") + f" [{unit}]" * bool(unit))
    style.title(ax, f"{result._title} from {result._method}")
    if np.isfinite(result.envelope[0]).any():
        _ranges_and_legend(ax, mass, [(ends[:, order], look) for ends, look in _ranges(result)])
    else:
        ax.set(xlim=(mass[0] / 2, mass[-1] * 2), ylim=(0.1, 10), yticks=[])
        ax.text(0.5, 0.5, "no limit at any of these masses", ha="center", transform=ax.transAxes)
    return ax


def _ranges(result: Limit) -> list[_Range]:
    """The expected bands, and the envelope of any halos."""
    ranges = []
    for n, colour, level in zip("12", _BANDS, style.LEVELS, strict=True):
        if {"lo" + n, "hi" + n} <= result.expected.keys():
            ends = np.array([result.expected["lo" + n], result.expected["hi" + n]])
            ranges.append(
                (ends, {"fc": colour, "zorder": 1 - int(n) / 10, "label": f"{level} expected"})
            )
    if (halos := len(result.halos)) > 1:
        label = f"all {halos} halos" if halos > MOST_HALOS_SHOWN else "all halos"
        look = {"fc": "none", "ec": style.BLUE, "hatch": "////", "lw": 0, "label": label}
        ranges.append((result.envelope, look))
    return ranges


def _ranges_and_legend(ax: Axes, mass: np.ndarray, ranges: list[_Range]) -> None:
    """A range whose upper end is no limit goes on to the top, once the legend has its room."""
    for ends, look in ranges:
        ax.fill_between(mass, *np.where(np.isfinite(ends), ends, ends[:1]), **look)
    style.legend(ax)
    bottom, top = ax.get_ylim()
    for (low, high), look in ranges:
        if np.any(np.isinf(high) & np.isfinite(low)):
            ax.fill_between(mass, low, np.minimum(high, top), **look).set_label(None)
            ax.set_ylim(bottom, top)


def _curve(given: Any, result: Limit) -> Any:
    if (given.unit if isinstance(given, Limit) else "cm^2") != result.unit:
        raise InputError("the other curve is not in the unit of this limit")
    if isinstance(given, Limit):
        return given.mass, given.upper
    return given if isinstance(given, tuple | list | np.ndarray) else read_limit_curve(given)
