"""From detectors and priors to a `Fitter`, and from events to its counts."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.events.observation import Observation
from jaxdm.inference.halo_independent.columns import make_columns
from jaxdm.inference.halo_independent.fitter import Fitter
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.physics.time.dates import YEAR
from jaxdm.quantities.checks import non_negative

STAND_IN = StandardHalo()
"""The halo with which a `FitSetup` is made. Only its tables and its priors are used."""

STEPS = 48
MASSES = 129
"""How many a measured mass is tried at: a power of two, and one."""

_BINS_PER_CELL = 0.75
_CROWDED, _FULL = 4, 20  # a bin with so many times the mean, and so many events, is too wide
_RESPACINGS = 3
_OTHER_TARGET = 1.1  # the least ratio of two targets' masses
_SAME_SEASON = 0.05  # of the yearly swing, which is under 1 km/s of the laboratory's speed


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
    interaction_model = make_interaction_model(interaction, given)
    if interaction_model.has_strength:  # eta~ then counts these couplings as one zeptobarn
        return (
            dict.fromkeys({"strength"} & {*interaction_model.names}, interaction_model.strength)
            | given
        )
    return given | {"cross_section": ZEPTOBARN}


def is_one_target(detectors: Sequence[Detector]) -> bool:
    """Whether their nuclei, if there are any, are too alike in mass to tell the WIMP's."""
    masses = [mean_mass(detector.target) for detector in detectors]
    return not masses or max(masses) < _OTHER_TARGET * min(masses)


def respaced(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """As many points between the same ends. Each old interval gets its share of the new ones."""
    return np.interp(np.linspace(0, 1, len(points)), np.append(0, np.cumsum(shares)), points)


def searched_masses(fit_setup: FitSetup) -> np.ndarray:
    """The known mass, or masses that are even in ln m over the prior's range."""
    space = fit_setup.space
    backgrounds = [
        name for detector_model in fit_setup.detector_models for name in detector_model.backgrounds
    ]
    if others := [name for name in space.names if name not in ("mass", *backgrounds)]:
        raise InputError(
            f"the halo-independent method frees only the mass and backgrounds: fix {others[0]}"
        )
    if "mass" not in space.names:
        return np.array([float(space.fixed["mass"])])
    if is_one_target([detector_model.detector for detector_model in fit_setup.detector_models]):
        raise InputError(
            "the WIMP mass cannot be measured with one target and no halo model: give the mass, "
            "or add a data set with another target"
        )
    ends = space.physical(np.outer([0, 1], np.ones(len(space.names))))["mass"]
    return np.geomspace(float(ends[0]), float(ends[1]), MASSES)


def make_fitter(
    fit_setup: FitSetup,
    bins: Sequence[np.ndarray],
    counts: np.ndarray,
    steps: int,
    masses: np.ndarray,
    extra_masses: Sequence[float] = (),
) -> Fitter:
    """A fitter whose steps suit these `counts`. It searches `masses`, and not `extra_masses`."""
    columns = make_columns(fit_setup, bins, counts, np.append(masses, extra_masses), steps)
    return Fitter(columns, fit_setup, len(masses))


def check_seasons(detectors: Sequence[Detector]) -> None:
    """Warn if the detectors were live in different seasons, and so saw different halos."""
    harmonics = np.array([_season(detector) for detector in detectors])
    apart = np.abs(harmonics[:, None] - harmonics[None]).max(axis=-1)
    if apart.max() > _SAME_SEASON:
        first, second = np.unravel_index(apart.argmax(), apart.shape)
        warn(
            f"the live periods of data sets {first + 1} and {second + 1} cover different seasons, "
            "so they saw different eta~, and the halo-independent method fits one to all: use "
            'the seasons that they share, fit them apart, or use method="events"'
        )


def _season(detector: Detector) -> np.ndarray:
    """The means of exp(i w t) and exp(2 i w t) over the live time, with w that of the year."""
    if detector.live is None:
        return np.zeros(2, complex)
    live, orders = np.asarray(detector.live, float) / YEAR, np.array([[1], [2]])
    lengths = live[:, 1] - live[:, 0]
    means = np.exp(2j * np.pi * orders * live.mean(axis=1)) * np.sinc(orders * lengths)
    return means @ lengths / lengths.sum()


def narrow_edges(
    detector: Detector, cells: int, bins: int | None, count: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Bins for events, where `count(edges)` gives the events in each.

    They widen geometrically. If the events crowd into a few, most bins move there.
    """
    low, high = float(detector.q_min), float(detector.q_max)
    offset = high / 400 if low == 0 else 0.0
    size = bins or round(_BINS_PER_CELL * cells)
    logs = np.linspace(np.log(low + offset), np.log(high + offset), size + 1)

    def edges() -> np.ndarray:
        return np.concatenate([[low], np.exp(logs[1:-1]) - offset, [high]])

    for _ in range(_RESPACINGS):
        counts, widths = count(edges()), np.diff(logs)
        if counts.max() <= max(_CROWDED * counts.mean(), _FULL):
            break
        # Neighbours share their events, so that the edges do not follow single ones.
        blurred = np.convolve(np.pad(counts, 1, mode="edge"), [1, 2, 1], mode="valid")
        at_events = np.sqrt(blurred * widths)
        wanted = 0.7 * at_events / at_events.sum() + 0.3 * widths / widths.sum()
        logs = respaced(logs, wanted)
    return edges()


def in_bins(
    observation: Observation, detector: Detector, cells: int, bins: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of edges and their counts: the data's own in the range, or events in narrow bins."""
    edges, values = observation._counted(detector, "the halo-independent method")
    if edges is not None:
        return edges, values

    def count(edges: np.ndarray) -> np.ndarray:
        return np.histogram(values, edges)[0]

    narrow = narrow_edges(detector, cells, bins, count)
    return np.stack([narrow[:-1], narrow[1:]], axis=1), count(narrow)


def speed_list(speeds: OldNumbers, name: str, least: int = 0) -> np.ndarray:
    found = np.atleast_1d(non_negative(speeds, f"each of the {name}"))
    if found.ndim != 1 or 0 < len(found) < least or np.any(np.diff(found) <= 0):
        raise InputError(f"{name} must be {'two or more ' * (least > 1)}rising speeds in km/s")
    return found


def usual_speeds(low: float, high: float, count: int) -> np.ndarray:
    """Up to so many even and round speeds between two."""
    unit = 10.0 ** np.floor(np.log10((high - low) / count))
    first, last = np.ceil(low / unit), np.floor(high / unit)
    return np.unique(np.linspace(first, last, count).round()) * unit
