"""What comes before a halo-independent fit: its priors, its masses, its bins and its `StepFitter`.

A single fit and a study of many simulated ones share these preparations. The method measures eta~ =
rho sigma eta c^2 / m, where the halo's mean inverse speed eta is fitted as a sum of steps. So the
density and the cross section are no parameters of it. A `FitSetup` holds a fit's detectors, their
tables of rates and its priors, and a `StepFitter` fits the steps to counts.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Real

from jaxdm.errors import InputError, warn
from jaxdm.events.observation import Observation
from jaxdm.inference.halo_independent.columns import background_names, make_columns
from jaxdm.inference.halo_independent.fitter import StepFitter
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.physics.time.dates import YEAR

GivenInteraction: TypeAlias = Interaction | Callable[..., Interaction] | None
"""An interaction, a class or function that gives one, or None for the default."""

PLACEHOLDER_HALO = StandardHalo()
"""A `FitSetup` needs some halo, and gets this one. The fit never uses its speed distribution."""

STEPS = 48
"""The default number of steps of eta."""

MASSES = 129
"""How many WIMP masses are tried. It is a power of two plus one, so that a search can bisect."""

_BINS_PER_CELL = 0.75  # default bins for each cell of true energy in the detector's table of rates
_CROWDED, _FULL = 4, 20  # a bin with over so many times the mean, and so many events, is too wide
_RESPACINGS = 3  # the most times that bins move towards the events
_OTHER_TARGET = 1.1  # the least ratio of nuclear masses at which two targets count as different
# How much the `_yearly_harmonics` of two detectors may differ. This fraction of the yearly swing is
# under 1 km/s of the laboratory's speed.
_SAME_SEASON = 0.05


def halo_independent_priors(
    priors: Priors | None, wimp_mass: float | None, interaction: GivenInteraction = None
) -> Priors:
    """Check the user's priors, and complete them for this method's `FitSetup`.

    A known `wimp_mass` in GeV is fixed. So is the cross section, at 1e-45 cm^2, or else the
    `strength` of an interaction with couplings, since eta~ includes it. This raises for a prior on
    the cross section or the density, a Gaussian one on the mass, and any with a density of the
    user's own.
    """
    given = dict(priors or {})
    for name in ("cross_section", "density"):
        if name in given:
            raise InputError(f"{name} does not apply: the halo-independent eta~ includes it")
    if wimp_mass is not None:
        if "mass" in given:
            raise InputError("give the mass or a prior for it, not both")
        given["mass"] = wimp_mass
    for name, prior in given.items():
        # The solver knows only ranges, and Gaussian constraints on backgrounds.
        is_gaussian_mass = isinstance(prior, Gaussian) and name == "mass"
        has_own_density = isinstance(prior, Prior) and hasattr(prior, "log_density")
        if is_gaussian_mass or has_own_density:
            raise InputError(
                f"the halo-independent method takes no {type(prior).__name__} for {name}"
            )
    interaction_model = make_interaction_model(interaction, given)
    if not interaction_model.has_strength:
        return {**given, "cross_section": ZEPTOBARN}
    # Couplings take the place of a cross section, and eta~ counts them as 1e-45 cm^2.
    if "strength" in interaction_model.names:
        return {"strength": interaction_model.strength, **given}
    return given


def is_one_target(detectors: Sequence[Detector]) -> bool:
    """Whether the detectors' nuclei are too alike in mass to measure the WIMP mass.

    That is also true of no detectors at all.
    """
    masses = [mean_mass(detector.target) for detector in detectors]
    return not masses or max(masses) < _OTHER_TARGET * min(masses)


def searched_masses(fit_setup: FitSetup) -> Float[np.ndarray, "masses"]:
    """The WIMP masses to try, in GeV: the known one, or many that are even in ln(mass).

    This raises if anything but the mass and backgrounds is free, or if the targets cannot measure
    a free mass.
    """
    space = fit_setup.space
    may_be_free = ("mass", *background_names(fit_setup))
    if others := [name for name in space.names if name not in may_be_free]:
        raise InputError(
            f"the halo-independent method frees only the mass and backgrounds: fix {others[0]}"
        )
    if "mass" not in space.names:
        return np.array([float(space.fixed["mass"])])
    if is_one_target([model.detector for model in fit_setup.detector_models]):
        raise InputError(
            "the WIMP mass cannot be measured with one target and no halo model: give the mass, "
            "or add a data set with another target"
        )
    # Each prior's range is mapped onto [0, 1], so these two corners hold the ends of all ranges.
    corners = np.outer([0, 1], np.ones(len(space.names)))
    lightest, heaviest = space.physical(corners)["mass"]
    return np.geomspace(float(lightest), float(heaviest), MASSES)


def make_fitter(
    fit_setup: FitSetup,
    bins: Sequence[np.ndarray],
    counts: Float[np.ndarray, "bins"],
    steps: int,
    masses: Float[np.ndarray, "masses"],
    extra_masses: Sequence[float] = (),
) -> StepFitter:
    """Make the object that fits eta, as a sum of so many `steps`, to counts in these bins.

    `bins` holds each data set's pairs of edges. `counts` has the events in all the bins, and serves
    only to put the steps at the speeds where the events lie. The fitter searches the `masses`, and
    can also fit at the `extra_masses`, such as a study's true one. All are in GeV.
    """
    columns = make_columns(fit_setup, bins, counts, np.append(masses, extra_masses), steps)
    return StepFitter(columns, fit_setup, mass_count=len(masses))


def check_seasons(detectors: Sequence[Detector]) -> None:
    """Warn if the detectors were live in different seasons, and so saw different halos."""
    harmonics = np.array([_yearly_harmonics(detector) for detector in detectors])
    differences = np.abs(harmonics[:, None] - harmonics[None]).max(axis=-1)
    if differences.max() > _SAME_SEASON:
        first, second = np.unravel_index(differences.argmax(), differences.shape)
        warn(
            f"the live periods of data sets {first + 1} and {second + 1} cover different seasons, "
            "so they saw different eta~, and the halo-independent method fits one to all: use "
            'the seasons that they share, fit them apart, or use method="events"'
        )


def _yearly_harmonics(detector: Detector) -> Complex[np.ndarray, "2"]:
    """The means of exp(2 pi i n t) over the live time, for n = 1 and 2, with t in years.

    Both are 0 for a detector that is live all year. Over one period of the length T, the mean is:

        exp(2 pi i n t_middle) sin(pi n T) / (pi n T)
    """
    if detector.live is None:
        return np.zeros(2, complex)
    periods = np.asarray(detector.live, float) / YEAR
    orders = np.array([[1], [2]])
    lengths = periods[:, 1] - periods[:, 0]
    means = np.exp(2j * np.pi * orders * periods.mean(axis=1)) * np.sinc(orders * lengths)
    return means @ lengths / lengths.sum()


class BinnedEvents(NamedTuple):
    """One data set's bins, each as its lower and upper edge, and the events in them."""

    edges: Real[np.ndarray, "bins 2"]
    counts: Real[np.ndarray, "bins"]


def in_bins(
    observation: Observation, detector: Detector, cells: int, bins: int | None
) -> BinnedEvents:
    """Give a histogram's own bins within the detector's range, or count single events in bins.

    `cells` and `bins` set the number of bins for single events, as in `narrow_edges`.
    """
    # A histogram gives its edges and counts, and a list of events gives None and its energies.
    own_edges, counts_or_energies = observation._counted(detector, "the halo-independent method")
    if own_edges is not None:
        return BinnedEvents(own_edges, counts_or_energies)

    def count(edges: np.ndarray) -> np.ndarray:
        """The number of events between each two neighbouring `edges` in keV."""
        return np.histogram(counts_or_energies, edges)[0]

    edges = narrow_edges(detector, cells, bins, count)
    return BinnedEvents(np.stack([edges[:-1], edges[1:]], axis=1), count(edges))


def narrow_edges(
    detector: Detector, cells: int, bins: int | None, count: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "edges"]:
    """Choose the edges in keV of narrow bins for a list of events.

    The bins widen geometrically. If the events crowd into a few, most bins move there.

    Args:
        cells: the number of intervals of true energy in which the detector's rate is tabulated.
        bins: the number of bins, or None for three quarters of the `cells`.
        count: gives the events in each bin, for any edges.
    """
    low, high = float(detector.q_min), float(detector.q_max)
    offset = high / 400 if low == 0 else 0.0  # which gives 0 keV a logarithm
    bins = bins or round(_BINS_PER_CELL * cells)

    def in_kev(log_edges: np.ndarray) -> np.ndarray:
        """Turn edges in ln(energy + offset) into keV, with both ends of the range exact."""
        return np.concatenate([[low], np.exp(log_edges[1:-1]) - offset, [high]])

    log_edges = np.linspace(np.log(low + offset), np.log(high + offset), bins + 1)
    for _ in range(_RESPACINGS):
        counts, widths = count(in_kev(log_edges)), np.diff(log_edges)
        if counts.max() <= max(_CROWDED * counts.mean(), _FULL):
            break
        # Neighbours share their events, so that the edges do not follow single ones.
        blurred = np.convolve(np.pad(counts, 1, mode="edge"), [1, 2, 1], mode="valid")
        # 70% of the bins follow the square root of the events' density, and the rest stay even.
        at_events = np.sqrt(blurred * widths)
        wanted = 0.7 * at_events / at_events.sum() + 0.3 * widths / widths.sum()
        log_edges = respaced(log_edges, wanted)
    return in_kev(log_edges)


def respaced(
    points: Float[np.ndarray, "points"], shares: Float[np.ndarray, "points-1"]
) -> Float[np.ndarray, "points"]:
    """Move the points of a grid, so that each old interval holds its share of the new intervals.

    The `shares` sum to 1, and the grid's ends stay where they are.
    """
    return np.interp(np.linspace(0, 1, len(points)), np.append(0, np.cumsum(shares)), points)
