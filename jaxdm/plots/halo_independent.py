"""Figures of the halo-independent method: the band of eta~, and the profile of the mass."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.inference.halo_independent.columns import eta_unit
from jaxdm.inference.halo_independent.results import HaloIndependentFit
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.halos.halo import Halo
from jaxdm.plots import style
from jaxdm.quantities.checks import positive
from jaxdm.studies.halo_independent import HaloIndependentStudy


def eta(
    result: HaloIndependentFit | HaloIndependentStudy,
    halos: Mapping[str, tuple[Any, ...]] | None = None,
    *,
    density: float = LOCAL_DENSITY,
    ax: Axes | None = None,
) -> Axes:
    """eta~ in 1/day against speed in km/s, with its bands and any models that were tested.

    `halos` maps labels to a halo, a mass in GeV and a cross section in cm^2, which are drawn
    for this `density` in GeV/cm^3. A study shows the spread of its best fits.
    """
    style.expect(result, HaloIndependentFit, HaloIndependentStudy)
    is_fit = isinstance(result, HaloIndependentFit)
    band: Any = vars(result.eta) if is_fit else result.eta
    if not len(band["v"]):
        raise InputError("this result has no speeds to draw")
    ax, v = style.axes(ax), band["v"]
    every = np.concatenate([band["hi2"], band["lo2"]])
    top = 1.1 * every[np.isfinite(every)].max()
    margin = max(np.ptp(v) / 20, 10)
    for n, colour, level in zip("12", (style.INNER, style.OUTER), style.LEVELS, strict=True):
        low, high = band[f"lo{n}"], np.minimum(band[f"hi{n}"], 10 * top)
        look: Any = {"fc": colour, "ec": style.SKY, "lw": 0.5, "zorder": 1 - int(n) / 10}
        ax.fill_between(v, low, high, label=f"{level} band", **look)
    if isinstance(result, HaloIndependentFit):
        look = style.BEST | {"linestyle": "-"}
        ax.plot(result.knots, result.curve, **look)
        _draw_halos(ax, result, halos or {}, density)
        for unseen in (
            (0, result.reach[0]),
            (result.reach[1], np.maximum(v[-1], result.reach[1]) + margin),
        ):
            ax.axvspan(*unseen, fc="none", ec="0.7", hatch="//", lw=0)
        style.title(ax, f"No halo model, at {result.wimp_mass:.3g} GeV")
    else:
        if halos:
            raise InputError("a study draws its own true halo, and no others")
        ax.plot(v, band["truth"], marker="o", **style.TRUTH)
        ax.plot(v, band["median"], **style.MEDIAN)
        style.title(ax, "Best fits with no halo model", style.tally(result.status))
    ax.set(xlim=(max(v[0] - margin, 0), v[-1] + margin), xlabel=r"$v_\mathrm{min}$ [km/s]")
    ax.set_ylabel(r"$\tilde\eta$ [1/day]")
    style.legend(ax, bottom=0, top=top)
    return ax


def _draw_halos(
    ax: Axes, result: HaloIndependentFit, halos: Mapping[str, tuple[Any, ...]], density: float
) -> None:
    curves = {f"{k} (p = {t.p_value:.2g})": (t.v, t.eta) for k, t in result.tests.items()}
    for label, given in halos.items():
        if not (isinstance(given, tuple) and len(given) == 3 and isinstance(given[0], Halo)):
            raise InputError(f"give {label!r} as (halo, mass in GeV, cross section in cm^2)")
        unit = eta_unit(*positive([*given[1:], density], "a mass, cross section or density"))
        v = np.linspace(0, 1.2 * result.eta.v[-1], 400)
        curves[label] = v, unit * np.asarray(given[0].eta(v), float)
    looks = zip(
        itertools.cycle((style.RED, style.BLACK, style.GREEN, style.PURPLE)),
        itertools.cycle(("--", ":", "-.")),
    )
    for (label, curve), (colour, dashes) in zip(curves.items(), looks, strict=False):
        ax.plot(*curve, color=colour, linestyle=dashes, label=style.plain(label))


def mass_profile(result: HaloIndependentFit, *, ax: Axes | None = None) -> Axes:
    """How far 2 ln L lies below its peak against the WIMP mass in GeV, with the levels."""
    style.expect(result, HaloIndependentFit)
    if "mass" not in result.parameters:
        raise InputError("this fit was given its mass, so it has no profile of it")
    ax, top = style.axes(ax), max(12.0, 2 * result.levels["mass"][1])
    ax.plot(result.masses, result.mass_profile, color=style.BLUE, label="profile")
    for level, label, dashes in zip(result.levels["mass"], style.LEVELS, ("--", ":"), strict=True):
        ax.axhline(level, color=style.BLACK, linestyle=dashes, linewidth=1, label=label)
    shown = np.flatnonzero(result.mass_profile < top)
    low, high = result.masses[np.clip([shown[0] - 2, shown[-1] + 2], 0, len(result.masses) - 1)]
    ax.set(xscale="log" if high > style.WIDE_RATIO * low else "linear", xlim=(low, high))
    ax.set(xlabel=style.with_unit(result, "mass"), ylabel=r"$-2\,\Delta \ln L$")
    style.title(ax, f"WIMP mass with no halo model: {result.wimp_mass:.3g} GeV")
    style.legend(ax, bottom=0, top=top)
    return ax
