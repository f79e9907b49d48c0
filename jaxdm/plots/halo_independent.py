"""Figures of the halo-independent method: the band of eta~, and the profile of the mass.

With eta the halo's mean inverse speed above v_min, rho the local density, sigma the cross section
and m the WIMP mass, a rate measures:

    eta~ = rho sigma eta c^2 / m

A "study" is many simulated experiments, each of which is fitted.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxdm.errors import InputError
from jaxdm.inference.halo_independent.columns import eta_unit
from jaxdm.inference.halo_independent.results import EtaBand, HaloIndependentFit
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.halos.halo import Halo
from jaxdm.plots import frame, style, text
from jaxdm.plots.bands import fill_bands
from jaxdm.quantities.checks import positive
from jaxdm.studies.halo_independent import HaloIndependentStudy

HaloAndWimp: TypeAlias = tuple[Halo, float, float]
"""A halo, a WIMP mass in GeV and a cross section in cm^2, which together give one eta~."""

_LOG_DEPTH = 1e-4  # how far below the highest value a logarithmic axis reaches, at most
_LEAST_PROFILE_TOP = 12.0  # of -2 Delta ln L


class _Curve(NamedTuple):
    """eta~ in 1/day, at values of v_min in km/s."""

    v: Float[np.ndarray, "speeds"]
    eta: Float[np.ndarray, "speeds"]


def eta(
    result: HaloIndependentFit | HaloIndependentStudy,
    halos: Mapping[str, HaloAndWimp] | None = None,
    *,
    density: float = LOCAL_DENSITY,
    log: bool = False,
    label: str | None = None,
    color: ColorType | None = None,
    truth: HaloAndWimp | bool | None = True,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw eta~ in 1/day against speed in km/s, as it was measured with no halo model.

    A fit shows its best curve, its bands and any models that it tested, and hatches the speeds that
    its detectors do not see. A study shows the median and the spread of its best fits.

    Args:
        result: what `halo_independent`, or a `Study` of that method, gave.
        halos: more curves for a fit. Each label maps to a halo, a WIMP mass in GeV and a cross
            section in cm^2.
        density: the local density in GeV/cm^3, for `halos` and `truth`.
        log: whether the axis of eta~ is logarithmic. A band that reaches zero then runs off the
            bottom.
        label: the central curve's entry in the legend.
        color: a Matplotlib colour for the curve and the bands.
        truth: the true halo, mass and cross section, as in `halos`. True draws a study's own
            truth, and None or False no truth.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, HaloIndependentFit, HaloIndependentStudy)
    band, look = _band_of(result), style.band_look(color)
    if not len(band.v):
        raise InputError("this result has no speeds to draw")
    if halos and isinstance(result, HaloIndependentStudy):
        raise InputError("a study draws its own true halo, and no others")
    speeds = np.linspace(0, 1.2 * band.v[-1], 400)
    models = {
        name: _curve_of(given, name, density, speeds) for name, given in (halos or {}).items()
    }
    true_curve = (
        None if isinstance(truth, bool | None) else _curve_of(truth, "truth", density, speeds)
    )

    ax = frame.axes(ax)
    if log:
        ax.set_yscale("log")
    is_log = ax.get_yscale() == "log"
    margin = max(np.ptp(band.v) / 20, 10)
    speed_range = (max(band.v[0] - margin, 0), band.v[-1] + margin)
    bottom, top = _eta_range(band, is_log)
    with frame.showing(ax, speed_range, (bottom, top)):
        fill_bands(ax, band, look, ceiling=1e3 * top)
        if isinstance(result, HaloIndependentFit):
            best_entry = text.label_or(label, "best")
            ax.plot(result.knots, result.curve, color=look.line_color, label=best_entry)
            _draw_models(ax, _tested_models(result, label) | models, color)
            _hatch_unseen(ax, result.reach, speed_range[1], color)
            text.set_title(ax, title, f"No halo model, at {result.wimp_mass:.3g} GeV")
        else:
            if truth is True:
                true_look = style.truth_look(color)
                name = "median truth" if result._truth_varies else "truth"
                ax.plot(band.v, result.eta["truth"], "o", label=text.once(ax, name), **true_look)
            median_entry = text.label_or(label, "median")
            ax.plot(band.v, band.best, label=median_entry, **style.median_look(color))
            shown = text.experiments_shown(result.status)
            text.set_title(ax, title, "Best fits with no halo model", shown)
        if true_curve is not None:
            ax.plot(*true_curve, label=text.once(ax, "truth"), **style.truth_look(color))
    ax.set(xlabel=r"$v_\mathrm{min}$ [km/s]", ylabel=r"$\tilde\eta$ [1/day]")
    frame.finish(ax, bottom=ax.dataLim.minposy if is_log else 0)
    return ax


def _band_of(result: HaloIndependentFit | HaloIndependentStudy) -> EtaBand:
    """A fit's band, or the spread of a study's best fits with their median in the middle."""
    if isinstance(result, HaloIndependentFit):
        return result.eta
    return EtaBand(*(result.eta[key] for key in ("v", "median", "lo1", "hi1", "lo2", "hi2")))


def _curve_of(
    given: HaloAndWimp, name: str, density: float, v: Float[np.ndarray, "speeds"]
) -> _Curve:
    """The eta~ of a user's halo and WIMP at the speeds `v`. An error message calls it `name`."""
    if not (isinstance(given, tuple) and len(given) == 3 and isinstance(given[0], Halo)):
        raise InputError(f"give {name!r} as (halo, mass in GeV, cross section in cm^2)")
    halo, wimp_mass, cross_section = given
    numbers = positive([wimp_mass, cross_section, density], "a mass, cross section or density")
    return _Curve(v, eta_unit(*numbers) * np.asarray(halo.eta(v), float))


def _tested_models(result: HaloIndependentFit, label: str | None) -> dict[str, _Curve]:
    """The best fit of each model that was tested, by a name with the `label` and its p-value."""
    whose = "" if label is None else f"{label}: "
    return {
        f"{whose}{name} (p = {test.p_value:.2g})": _Curve(test.v, test.eta)
        for name, test in result.tests.items()
    }


def _eta_range(band: EtaBand, is_log: bool) -> frame.Range:
    """The values of eta~ that hold the finite part of the bands."""
    values = np.concatenate([band.lo2, band.best, band.hi2])
    values = values[np.isfinite(values) & (values > 0)]
    if not len(values):
        values = np.ones(1)  # the bands fill any range
    top = 1.1 * values.max()
    if is_log:
        return max(values.min() / 3, _LOG_DEPTH * top), top
    return 0.0, top


def _draw_models(ax: Axes, curves: Mapping[str, _Curve], color: ColorType | None) -> None:
    """Draw each curve with its own dashes, and its own colour unless the user chose a `color`."""
    usual_colors = (style.BLACK, style.GREEN, style.PURPLE, style.ORANGE)
    colors = itertools.cycle(usual_colors if color is None else [color])
    dashes = itertools.cycle(("--", ":", "-."))
    for name, curve in curves.items():
        ax.plot(*curve, color=next(colors), linestyle=next(dashes), label=text.plain(name))


def _hatch_unseen(
    ax: Axes, reach: frame.Range, fastest_shown: float, color: ColorType | None
) -> None:
    """Hatch the speeds below and above the `reach` of the detectors."""
    slowest_seen, fastest_seen = reach
    look: style.Look = {
        "fc": "none",
        "ec": "0.7" if color is None else color,
        "hatch": "//",
        "lw": 0,
    }
    ax.axvspan(0, slowest_seen, **look)
    if fastest_seen < fastest_shown:
        ax.axvspan(fastest_seen, fastest_shown, **look)


def mass_profile(
    result: HaloIndependentFit,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    truth: float | None = None,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw how far 2 ln L lies below its peak at each WIMP mass in GeV, with no halo model.

    The intervals end where the curve crosses the two horizontal lines.

    Args:
        result: a fit that measured the mass.
        label: the curve's entry in the legend.
        color: a Matplotlib colour for the curve and its levels.
        truth: the true mass in GeV, to be marked.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, HaloIndependentFit)
    if "mass" not in result.parameters:
        raise InputError("this fit was given its mass, so it has no profile of it")
    line_color = style.band_look(color).line_color
    inner_level, outer_level = result.levels["mass"]
    top = max(_LEAST_PROFILE_TOP, 2 * outer_level)
    # Show the masses at which the curve is in view, and two more on each side.
    below_top = np.flatnonzero(result.mass_profile < top)
    ends = np.clip([below_top[0] - 2, below_top[-1] + 2], 0, len(result.masses) - 1)
    low, high = result.masses[ends]
    if truth is not None:
        truth = positive(truth, "the true mass")
        low, high = min(low, 0.95 * truth), max(high, 1.05 * truth)

    ax = frame.axes(ax)
    if high > frame.WIDE_RATIO * low:
        ax.set_xscale("log")
    with frame.showing(ax, (low, high), (0, top)):
        entry = text.label_or(label, "profile")
        ax.plot(result.masses, result.mass_profile, color=line_color, label=entry)
        level_look: style.Look = {"color": style.BLACK if color is None else color, "lw": 1}
        ax.axhline(inner_level, ls="--", label=text.once(ax, style.INNER_LEVEL), **level_look)
        ax.axhline(outer_level, ls=":", label=text.once(ax, style.OUTER_LEVEL), **level_look)
        if truth is not None:
            ax.axvline(truth, label=text.once(ax, "truth"), **style.truth_look(color))
    ax.set(xlabel=text.axis_label(result, "mass"), ylabel=r"$-2\,\Delta \ln L$")
    text.set_title(ax, title, f"WIMP mass with no halo model: {result.wimp_mass:.3g} GeV")
    frame.finish(ax, bottom=0)
    return ax
