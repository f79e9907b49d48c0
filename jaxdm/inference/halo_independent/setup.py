"""From detectors and priors to a `Fitter`, and from events to its counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.events.events import within
from jaxdm.events.histogram import Histogram, bins_within
from jaxdm.inference.halo_independent.columns import make_columns
from jaxdm.inference.halo_independent.fitter import Fitter
from jaxdm.inference.halo_independent.profiles import MASSES
from jaxdm.inference.likelihoods.design import Design
from jaxdm.inference.likelihoods.scattering import make_scattering
from jaxdm.inference.priors import Gaussian, Prior
from jaxdm.inference.space import Priors
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.physics.units import ZEPTOBARN
from jaxdm.tracing import Numbers, non_negative, whole

STAND_IN = StandardHalo()
"""The halo with which a `Design` is made. Only its tables and its priors are used."""

STEPS = 48
_BINS_PER_CELL = 0.75


def own_priors(
    priors: Priors | None, wimp_mass: float | None, interaction: Any = None
) -> dict[str, Any]:
    """The priors of a design, after refusing those that this method has no use for."""
    given = dict(priors or {})
    for name in ("cross_section", "density"):
        if name in given:
            raise InputError(f"{name} does not apply: the halo-independent eta~ includes it")
    if wimp_mass is not None and "mass" in given:
        raise InputError("give the mass or a prior for it, not both")
    given |= {} if wimp_mass is None else {"mass": wimp_mass}
    for name, prior in given.items():
        is_curved = isinstance(prior, Gaussian) and name == "mass"
        if isinstance(prior, Prior) and (is_curved or hasattr(prior, "log_density")):
            raise InputError(
                f"the halo-independent method takes no {type(prior).__name__} for {name}"
            )
    scattering = make_scattering(interaction, given)
    if scattering.has_strength:  # eta~ then counts these couplings as one zeptobarn
        return dict.fromkeys({"strength"} & {*scattering.names}, scattering.strength) | given
    return given | {"cross_section": ZEPTOBARN}


def make_fitter(
    design: Design, bins: Sequence[np.ndarray], steps: int, extra_mass: float | None = None
) -> tuple[Fitter, int]:
    """Also the number of masses to search, after which comes any `extra_mass`."""
    space = design.space
    backgrounds = [name for each in design.instruments for name in each.backgrounds]
    if others := [name for name in space.names if name not in ("mass", *backgrounds)]:
        raise InputError(
            f"the halo-independent method frees only the mass and backgrounds: fix {others[0]}"
        )
    if "mass" not in space.names:
        masses = np.array([float(space.fixed["mass"])])
        return Fitter(make_columns(design, bins, masses, whole(steps, "steps", 4)), design), 1
    weights = [mean_mass(each.detector.target) for each in design.instruments]
    if max(weights) < 1.1 * min(weights):
        raise InputError(
            "the WIMP mass cannot be measured with one target and no halo model: give the mass, "
            "or add a data set with another target"
        )
    ends = space.physical(np.outer([0, 1], np.ones(len(space.names))))["mass"]
    masses = np.append(np.geomspace(ends[0], ends[1], MASSES), extra_mass or [])
    return Fitter(make_columns(design, bins, masses, whole(steps, "steps", 4)), design), MASSES


def narrow_edges(detector: Detector, cells: int, bins: int | None) -> np.ndarray:
    """Bins for events. They widen geometrically, and are several to one step of eta."""
    low, high = float(detector.q_min), float(detector.q_max)
    offset = max(high / 400 - low, 0.0) if low == 0 else 0.0
    count = bins or round(_BINS_PER_CELL * cells)
    return np.clip(np.geomspace(low + offset, high + offset, count + 1) - offset, low, high)


def as_histogram(events: Any, detector: Detector, cells: int, bins: int | None) -> Histogram:
    """The bins of a histogram that are in the range, or events in narrow bins."""
    low, high = float(detector.q_min), float(detector.q_max)
    if isinstance(events, Histogram):
        inside = np.asarray(bins_within(events, low, high))
        edges = np.clip(np.asarray(events.edges)[inside], low, high)
        return Histogram(edges, np.asarray(events.counts)[inside])
    energy, edges = events.to_numpy(), narrow_edges(detector, cells, bins)
    ends: Any = np.array([low, high], energy.dtype)
    used = np.clip(energy[within(energy, True, *ends)], edges[0], edges[-1])
    return Histogram(edges, np.histogram(used, edges)[0])


def speed_list(speeds: Numbers, name: str, least: int = 0) -> np.ndarray:
    found = np.atleast_1d(non_negative(speeds, f"each of the {name}"))
    if found.ndim != 1 or 0 < len(found) < least or np.any(np.diff(found) <= 0):
        raise InputError(f"{name} must be {'two or more ' * (least > 1)}rising speeds in km/s")
    return found


def usual_speeds(low: float, high: float, count: int) -> np.ndarray:
    """Up to so many even and round speeds between two."""
    unit = 10.0 ** np.floor(np.log10((high - low) / count))
    first, last = np.ceil(low / unit), np.floor(high / unit)
    return np.unique(np.linspace(first, last, count).round()) * unit
