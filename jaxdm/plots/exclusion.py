"""The figure of an upper limit on the cross section or a coupling, against the WIMP mass."""

import itertools
import os
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.published_limits import read_limit_curve
from jaxdm.limits.results import MOST_HALOS_SHOWN, Limit
from jaxdm.plots import frame, style, text
from jaxdm.quantities.checks import positive

OtherLimit: TypeAlias = Limit | tuple[Numbers, Numbers] | np.ndarray | str | os.PathLike
"""A curve to compare with: a `Limit`, masses in GeV with limits in cm^2, or a table's path."""
# Green and yellow, as the field draws its expected bands.
_USUAL_LOOK = style.BandLook(
    line_color=style.BLACK,
    inner={"fc": "#7CCB7A", "zorder": 0.9},
    outer={"fc": "#F7E77E", "zorder": 0.8},
)
_FEW_MASSES = 4  # fewer get markers, since their line would hardly show


class _Shading(NamedTuple):
    """A range of limits at each mass. An upper end is infinite where there is no limit."""

    low: Float[np.ndarray, "masses"]
    high: Float[np.ndarray, "masses"]
    label: str
    look: style.Look


def limit(
    result: Limit,
    curves: Mapping[str, OtherLimit] | None = None,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    truth: tuple[float, float] | None = None,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a limit against the WIMP mass in GeV, with its expected bands and its other halos.

    For an ensemble, the curve is the members' median and the bands are their central ranges.

    Args:
        result: what `jaxdm.limit` gave.
        curves: other limits to draw, by their labels. Each is a `Limit`, a pair of masses in GeV
            and cross sections in cm^2, or the path of a table with those two columns.
        label: the limit's entry in the legend.
        color: a Matplotlib colour for the limit and its bands.
        truth: a WIMP to mark: its mass in GeV, and its cross section or strength in the limit's
            unit.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Limit)
    look = style.band_look(color) if result.quantiles else style.band_look(color, _USUAL_LOOK)
    given_curves = {**result.curves, **(curves or {})}
    others = {name: _other_curve(given, result.unit) for name, given in given_curves.items()}
    if truth is not None and np.shape(positive(truth, "the true mass or coupling")) != (2,):
        raise InputError("truth must be two numbers: a mass, and a cross section or a strength")

    ax = frame.axes(ax)
    _draw_main_curves(ax, result, label, look.line_color)
    _draw_other_curves(ax, result, others)
    if truth is not None:
        ax.plot(*truth, label=text.once(ax, "truth"), **style.TRUE_POINT)
    ax.set(xscale="log", yscale="log", xmargin=0.02)
    ax.set_xlabel(text.axis_label(result, "mass"))
    text.name_axis(ax.yaxis, result, result.parameter, result.unit)
    for given in given_curves.values():
        if isinstance(given, Limit):
            text.name_axis(ax.yaxis, given, given.parameter, given.unit)
    text.set_title(ax, title, f"{result._title} from {result._method}", _ensemble_shown(result))
    # Row 0 of the envelope is the strongest limit over the halos, which is inf where there is none.
    if np.isfinite(result.quantiles.get("lo2", result.envelope[0])).any():
        _shade_and_finish(ax, result.mass, _shadings(result, look))
    elif np.isfinite(ax.dataLim.y1):  # only other curves are there
        frame.finish(ax)
        _say_no_limit(ax)
    else:
        ax.set(xlim=(result.mass.min() / 2, result.mass.max() * 2), ylim=(0.1, 10), yticks=[])
        _say_no_limit(ax)
    return ax


def _ensemble_shown(result: Limit) -> str:
    """The title's second line, which names the ensemble if the limit is over one."""
    if not result.quantiles:
        return ""
    described = result.setup["halo"]
    return text.ensemble_shown(len(result.halos), described["name"], described["note"])


def _other_curve(given: OtherLimit, unit: str) -> tuple[Numbers, Numbers]:
    """The masses and the limits of a curve to compare with, which must be in this `unit`.

    A `Limit` states its own unit. A pair of arrays or a table is taken to be in cm^2.
    """
    given_unit = given.unit if isinstance(given, Limit) else "cm^2"
    if given_unit != unit:
        raise InputError("the other curve is not in the unit of this limit")
    if isinstance(given, Limit):
        return _by_mass(given.mass, given.upper)
    masses, limits = read_limit_curve(given) if isinstance(given, str | os.PathLike) else given
    return masses, limits


def _by_mass(
    mass: Float[np.ndarray, "masses"], limits: Float[np.ndarray, "masses"]
) -> tuple[Float[np.ndarray, "masses"], Float[np.ndarray, "masses"]]:
    """A curve in order of mass, with gaps where a logarithmic axis cannot show it."""
    order = np.argsort(mass)
    can_be_shown = np.isfinite(limits) & (limits > 0)
    return mass[order], np.where(can_be_shown, limits, np.nan)[order]


def _draw_main_curves(ax: Axes, result: Limit, label: str | None, color: ColorType) -> None:
    """Draw the median expected limit, the limit itself, and the lower end of its interval.

    A sensitivity, which has no data, gets no separate median. With several halos, these curves are
    those of the first, whose name is then the default label, or an ensemble's medians.
    """
    has_few_masses = np.count_nonzero(np.isfinite(result.upper)) < _FEW_MASSES
    thin: style.Look = {"color": color, "marker": "_" if has_few_masses else ""}
    if "median" in result.expected and not result.is_sensitivity:
        median = _by_mass(result.mass, result.expected["median"])
        ax.plot(*median, ls="--", lw=1, label=text.once(ax, "median expected"), **thin)
    if result.quantiles:
        usual_label = "median halo"
    elif result.halos:
        usual_label = next(iter(result.halos))
    else:
        kind = "sensitivity" if result.is_sensitivity else "limit"
        usual_label = f"{100 * result.cl:g}% {kind}"
    marker = "o" if has_few_masses else ""
    upper = _by_mass(result.mass, result.upper)
    ax.plot(*upper, color=color, marker=marker, label=text.label_or(label, usual_label))
    if result.lower is not None and result.lower.any():
        lower = _by_mass(result.mass, result.lower)
        ax.plot(*lower, linestyle=":", label=text.once(ax, "lower end"), **thin)


def _draw_other_curves(
    ax: Axes, result: Limit, others: Mapping[str, tuple[Numbers, Numbers]]
) -> None:
    """Draw the limits for all halos but the first, and then the `others`.

    If there are many halos, their curves are faint and have no entries in the legend. An ensemble
    has bands in their place.
    """
    halos = {} if result.quantiles else result.halos
    of_halos = [(name, _by_mass(result.mass, upper)) for name, upper in halos.items()][1:]
    labelled = list(others.items())
    if len(result.halos) > MOST_HALOS_SHOWN:
        for _, curve in of_halos:
            ax.plot(*curve, color=style.BLUE, linewidth=0.4, alpha=0.4, zorder=1.5)
    else:
        labelled = [*of_halos, *labelled]
    colors = itertools.cycle((style.BLUE, style.RED, style.PURPLE, style.ORANGE))
    dashes = itertools.cycle(("-.", "--", ":"))
    for name, (masses, limits) in labelled:
        ax.plot(masses, limits, color=next(colors), linestyle=next(dashes), label=text.plain(name))


def _shadings(result: Limit, look: style.BandLook) -> list[_Shading]:
    """The expected bands that the limit has, and the envelope of its halos if it has several.

    "lo1" and "hi1" are the ends of the 1-sigma band, and "lo2" and "hi2" those of the 2-sigma band.
    The envelope runs from the strongest to the weakest limit among the halos at each mass. An
    ensemble has only the ranges of its members' limits.
    """
    if ranges := result.quantiles:
        return [
            _Shading(ranges["lo1"], ranges["hi1"], f"{style.INNER_LEVEL} of halos", look.inner),
            _Shading(ranges["lo2"], ranges["hi2"], f"{style.OUTER_LEVEL} of halos", look.outer),
        ]
    shadings, expected = [], result.expected
    if {"lo1", "hi1"} <= expected.keys():
        label = f"{style.INNER_LEVEL} expected"
        shadings.append(_Shading(expected["lo1"], expected["hi1"], label, look.inner))
    if {"lo2", "hi2"} <= expected.keys():
        label = f"{style.OUTER_LEVEL} expected"
        shadings.append(_Shading(expected["lo2"], expected["hi2"], label, look.outer))
    if len(result.halos) > 1:
        are_many = len(result.halos) > MOST_HALOS_SHOWN
        label = f"all {len(result.halos)} halos" if are_many else "all halos"
        strongest, weakest = result.envelope
        hatched = {"fc": "none", "ec": style.BLUE, "hatch": "////", "lw": 0}
        shadings.append(_Shading(strongest, weakest, label, hatched))
    return shadings


def _shade_and_finish(
    ax: Axes, mass: Float[np.ndarray, "masses"], shadings: list[_Shading]
) -> None:
    """Fill the ranges, add the legend, and set the vertical limits of the axes.

    A range with no upper end is filled to the top of the axes, which is known only once the legend
    has its room.
    """
    order = np.argsort(mass)
    x = mass[order]
    has_range = np.any([np.isfinite(shading.low) for shading in shadings], axis=0)
    if np.count_nonzero(has_range) == 1:  # a band with no width would not show
        order = np.flatnonzero(has_range).repeat(2)
        x = mass[order] * [1 / 1.05, 1.05]
    for low, high, label, look in shadings:
        finite_high = np.where(np.isfinite(high), high, low)
        entry = text.once(ax, label)
        ax.fill_between(x, low[order], finite_high[order], label=entry, **look)
    frame.finish(ax)
    bottom, top = ax.get_ylim()
    for low, high, _, look in shadings:
        if np.any(np.isinf(high) & np.isfinite(low)):
            ax.fill_between(x, low[order], np.minimum(high, top)[order], **look)
            ax.set_ylim(bottom, top)


def _say_no_limit(ax: Axes) -> None:
    """Write in the middle of the axes that no mass has a limit."""
    ax.text(0.5, 0.5, "no limit at any of these masses", ha="center", transform=ax.transAxes)
