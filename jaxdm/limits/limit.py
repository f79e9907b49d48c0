"""From data and masses to a `Limit`, by any statistic."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxdm.errors import InputError, warn
from jaxdm.events.observation import Counted
from jaxdm.inference.likelihood import Likelihood
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.design import Design
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.limits import counting
from jaxdm.limits.max_gap import max_gap
from jaxdm.limits.optimum_interval import optimum_interval
from jaxdm.limits.profile.asymptotic import BAND
from jaxdm.limits.profile.curve import Columns, one_of_them, profile_limits
from jaxdm.limits.profile.model import BINS, make_models
from jaxdm.limits.results import STATISTICS, Limit
from jaxdm.limits.sensitivity import confidence
from jaxdm.limits.signals import Signals, limit_design, report_narrow_signals, resolved_signals
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.units import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.result import describe, precision
from jaxdm.tracing import Numbers, is_traced, one_of, positive, seed_value, whole

TOYS = 2000
_YELLIN = {"max-gap": max_gap, "optimum-interval": optimum_interval}
_FAINTEST = 1e-25  # events at one zeptobarn


class _Choices(NamedTuple):
    statistic: str
    cl: float
    bins: int
    toys: int
    seed: int
    progress: bool


def limit(
    data: DataSet | Detector | Sequence[DataSet] | Sequence[Detector],
    masses: Numbers,
    *,
    halo: Model | Mapping[str, Model] | None = None,
    statistic: str | None = None,
    cl: float = 0.9,
    priors: Priors | None = None,
    density: float | Mapping[str, float] = LOCAL_DENSITY,
    interaction: Any = None,
    toys: int | None = None,
    seed: int = 0,
    bins: int | None = None,
    cells: int | None = None,
    progress: bool = True,
) -> Limit:
    """The upper limit on the cross section in cm^2, at `masses` in GeV.

    Args:
        data: one `DataSet` or several; or detectors alone, for their sensitivity.
        halo: by default the standard one. A mapping from names gives a limit for each, and
            `density` in GeV/cm^3 may then have the same keys.
        statistic: "poisson", "feldman-cousins", "max-gap", "optimum-interval" or "profile". The
            default is the last if there is a background, and else the optimum interval.
        cl: the confidence level.
        priors: as in `Posterior`. The profile likelihood takes a `Flat` or a `Gaussian` one for
            each uncertain parameter of a background, a detector, the halo or the interaction.
        interaction: if it has a `strength`, the limit is on that.
        toys, seed: for the profile likelihood: 2000 at each tested signal, or 0 for asymptotics.
        bins: how many that one makes of each list of events, by default 32.
        cells: as in `Posterior`; by default 512.

    >>> import jaxdm
    >>> data = DataSet([8.2, 9.5, 12.3], Detector("Si", 7, 100, exposure=23.4))
    >>> print(f"{limit(data, [10.0]).upper_events[0]:.0f}")
    7
    """
    masses = np.atleast_1d(positive(masses, "a WIMP mass"))
    halos = dict(halo) if isinstance(halo, Mapping) else {"": halo or StandardHalo()}
    densities = density if isinstance(density, Mapping) else dict.fromkeys(halos, density)
    if masses.ndim != 1 or not len(masses) or not halos or set(densities) != set(halos):
        raise InputError("give a list of masses, at least one halo, and a density for each halo")
    if is_traced((data, halos, masses)):
        raise InputError("a limit is plain data: under jit, vmap or grad use expected_limit")
    if isinstance(data, Likelihood):
        raise InputError("a limit takes data sets, such as a likelihood's data, or detectors")
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    recorded: Any = sets if sets and all(isinstance(each, DataSet) for each in sets) else None
    detectors = [s.detector for s in recorded] if recorded else as_detectors(sets, functions=True)
    designs = {
        name: limit_design(
            detectors, each, masses.min(), priors, densities[name], interaction, cells
        )
        for name, each in halos.items()
    }
    design = next(iter(designs.values()))
    if recorded:
        pairs = zip(recorded, design.instruments, strict=True)
        recorded = [_counted(data_set, instrument.detector) for data_set, instrument in pairs]
    statistic = _checked(statistic, recorded, design, {"toys": toys, "bins": bins})
    toys = whole(TOYS if toys is None else toys, "toys", least=0) * (statistic == "profile")
    if 0 < toys < 10 / (1 - confidence(cl)) - 1e-6:
        raise InputError(f"cl = {cl} needs at least {10 / (1 - cl):.0f} toys, or 0 for asymptotics")
    how = _Choices(
        statistic, confidence(cl), whole(bins or BINS, "bins"), toys, seed_value(seed), progress
    )
    found = {name: _columns(each, recorded, masses, how) for name, each in designs.items()}
    for name, columns in found.items():
        if (blind := np.isinf(columns["upper"])).any():
            listed = ", ".join(f"{mass:.3g}" for mass in masses[blind])
            warn(
                f"there is no limit at {listed} GeV{name and ' for ' + name}: the detector sees no "
                "such WIMP, or the priors let its signal vanish"
            )
    first, scattering = next(iter(found.values())), design.instruments[0].scattering
    setup: dict[str, Any] = {
        "data": data,
        "halo": halo or halos[""],
        "priors": priors,
        "density": density,
    }
    setup |= {"interaction": interaction, "bins": bins, "cells": cells, "precision": precision()}
    return Limit(
        statistic=statistic,
        cl=how.cl,
        parameter="strength" if scattering.has_strength else "cross_section",
        unit=getattr(scattering.central, "_unit", "cm^2"),
        mass=masses,
        expected={name: first.pop(name) for name in BAND if name in first},
        toys=toys,
        is_sensitivity=not recorded,
        halos={name: columns["upper"] for name, columns in found.items() if name},
        seed=seed if toys else None,
        setup=describe(setup),
        **first,  # type: ignore[arg-type]
    )


def _checked(statistic: str | None, data: Any, design: Design, own: dict[str, Any]) -> str:
    """The statistic, if it suits the data. `own` are the options of the profile likelihood."""
    has_background = any(each.backgrounds for each in design.instruments)
    is_one_list = data and len(data) == 1 and data[0].edges is None
    usual = "optimum-interval" if is_one_list else "poisson"
    statistic = one_of(
        statistic or ("profile" if has_background or not data else usual), STATISTICS, "statistic"
    )
    if statistic in _YELLIN and not is_one_list:
        raise InputError(f"{STATISTICS[statistic]} needs one list of events")
    uncertain = [name for instrument in design.instruments for name in instrument.uncertainties]
    free = [name for name in design.space.names if name not in uncertain]
    if statistic == "feldman-cousins" and (names := set(design.space.names) - set(free)):
        raise InputError(
            f"{STATISTICS[statistic]} takes no uncertain {min(names)}: fix it, or use profile"
        )
    idle = [*(name for name, value in own.items() if value is not None), *free]
    if statistic != "profile" and idle:
        raise InputError(f"{idle[0]} applies only to the statistic profile, not to {statistic}")
    if has_background and statistic not in ("profile", "feldman-cousins"):
        warn(f"{STATISTICS[statistic]} uses no background: any event may be signal")
    return statistic


def _counted(data: DataSet, detector: Detector) -> Counted:
    """`detector` is the nominal one, if the data set's is a function."""
    observation = data.events._checked(detector) if callable(data.detector) else data.events
    return observation._counted(detector, "a limit")


def _columns(design: Design, data: Any, masses: np.ndarray, how: _Choices) -> Columns:
    """The fields of a `Limit` for one halo."""
    own = data or [Counted(i.detector._own_bins, np.empty(0)) for i in design.instruments]
    signals = resolved_signals(design, [bins for bins, _ in own], masses)
    if how.statistic == "profile":
        report_narrow_signals(design, signals, [bins is not None for bins, _ in own], masses)
    sizes = sum(each[0].sum(axis=1, dtype=float) for each in signals.signal)
    if not (seen := np.flatnonzero(sizes > _FAINTEST)).size:
        events = {"upper": np.empty(0)}
    else:
        events = _in_events(design, signals, own, seen, bool(data), how)
    scattering, columns = design.instruments[0].scattering, {}
    for name, values in events.items():
        found = np.full(len(masses), {"lower": 0.0, "error": 0.0, "p_value": 1.0}.get(name, np.inf))
        found[seen] = values
        factor = found / np.maximum(sizes, _FAINTEST)
        columns[name] = (
            abs(scattering.strength) * np.sqrt(factor)
            if scattering.has_strength
            else factor * ZEPTOBARN
        )
        columns |= (
            {"upper_events": found}
            if name == "upper"
            else {name: found}
            if name == "p_value"
            else {}
        )
    if "error" in columns and scattering.has_strength:  # half the relative error of the events
        columns["error"][seen] = events["error"] / events["upper"] * columns["upper"][seen] / 2
    return columns


def _in_events(
    design: Design,
    signals: Signals,
    own: list[Any],
    seen: np.ndarray,
    has_data: bool,
    how: _Choices,
) -> Columns:
    if how.statistic in _YELLIN:
        ((_, energy),), edges = own, np.append(signals.bins[0][0, 0], signals.bins[0][:, 1])
        running = np.pad(
            np.cumsum(signals.signal[0][0, seen], axis=1, dtype=float), [(0, 0), (1, 0)]
        )
        places = (np.interp(energy, edges, row / row[-1]) for row in running)
        return {"upper": np.array([_YELLIN[how.statistic](each, how.cl) for each in places])}
    counts = [
        values
        if bins is not None and has_data
        else 1.0 * np.bincount(np.searchsorted(made[1:, 0], values, "right"), minlength=len(made))
        for (bins, values), made in zip(own, signals.bins, strict=True)
    ]
    if how.statistic == "profile":
        merged = [how.bins if bins is None else None for bins, _ in own]
        models = one_of_them(jax.device_get(make_models(design, signals, counts, merged)), seen)
        if has_data and (stray := (models.counts > 0) & (models.shapes.sum(axis=1) == 0)).any():
            warn(f"{models.counts[stray].max():g} events fit neither signal nor background")
        found = profile_limits(models, how.cl, has_data, how.toys, how.seed, how.progress)
        if has_data:
            return found | {"upper": np.maximum(found["unconstrained"], found["lo1"])}
        return {k: v for k, v in found.items() if k in (*BAND, "error")} | {
            "upper": found["median"]
        }
    background = float(sum(each[0].sum() for each in signals.backgrounds))
    median = np.ceil(special.pdtrik(0.5, background)) if background else 0.0
    events = round(float(sum(each.sum() for each in counts) if has_data else median))
    if how.statistic == "poisson":
        return {"upper": np.array(counting.poisson(events, how.cl))}
    ends = counting.feldman_cousins(events, background, how.cl)
    return dict(zip(("lower", "upper"), map(np.array, ends), strict=True))
