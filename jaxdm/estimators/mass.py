"""The WIMP mass at which two targets agree on the speed distribution.

The idea is that of Drees and Shan (arXiv:0803.4477). Each target gives <v^-1>, <v>, <v^2> and its
rate per exposure, for any assumed WIMP mass. Only at the true mass do a light and a heavy target
give the same. This file has the public function and its result, and `matching.py` the search.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.estimators.matching import TargetData, match_with_following_cuts, match_with_paper_cuts
from jaxdm.estimators.moments import checked_events, first_bin_for, require_events
from jaxdm.estimators.subtraction import ExpectedBackground, checked_background, checked_subtraction
from jaxdm.estimators.weights import with_interaction
from jaxdm.events.events import Events
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.quantities.checks import one_of
from jaxdm.results.display import Table
from jaxdm.results.inputs import with_origin
from jaxdm.results.result import Storable, Traceable
from jaxdm.results.status import Status

MASS_RANGE = (3.0, 3000.0)
"""The lowest and the highest WIMP mass that is searched, in GeV."""

CUTS = ("follow", "paper")
"""The ways to make both targets cover the same speeds."""

_SUSPECT_CHI2 = 25.0  # which is exceeded by chance once in 65,000
_LEAST_MASS_RATIO = 1.2  # of the heavy target's nuclei to the light one's


class MassEstimate(Traceable, Storable):
    """The WIMP mass from two targets, as `reconstruct_mass` gives it.

    Attributes:
        best: the mass in GeV at which the targets agree best.
        lo1, hi1: the ends of its 68% interval, in GeV. Where the data give no bound, `lo1` is 0
            or `hi1` is infinite; with the paper's cuts they stop at 3 and 3000 GeV.
        chi2: the least chi^2 of the targets' differences, which has 3 degrees of freedom.
        status: a `Status` value. It is `ON_BOUND` if `best` is at 3 or 3000 GeV, or at the last
            mass for which the targets share enough events.
    """

    best: Array
    lo1: Array
    hi1: Array
    chi2: Array
    status: Array

    def table(self) -> Table:
        """The mass and its interval as a table to print, with notes on the status and chi^2."""
        header = ("parameter", "best", "68% from", "to", "unit")
        row = ("mass", float(self.best), float(self.lo1), float(self.hi1), "GeV")
        status = Status(int(self.status)).text
        notes = [f"{status}; chi^2 = {float(self.chi2):.3g} for 3 degrees of freedom"]
        if note := self._open_interval_note():
            notes.append(note)
        return Table("WIMP mass from two targets", header, [row], notes)

    def _open_interval_note(self) -> str | None:
        """Say on which sides the interval has no end, or give None if it has both."""
        open_sides = []
        if _is_at_lower_end(float(self.lo1)):
            open_sides.append("lower")
        if _is_at_upper_end(float(self.hi1)):
            open_sides.append("upper")
        if not open_sides:
            return None
        return f"the interval is open: the data give the mass no {' or '.join(open_sides)} bound"

    def _speed_error(self, nucleus_mass: float) -> Array:
        """Give the relative error that the mass's uncertainty adds to reconstructed WIMP speeds.

        All points of the speed distribution share this error, if they come from this mass and from
        recoils of a nucleus of `nucleus_mass` GeV.

        A recoil of the energy Q stands for the speed alpha sqrt(Q), and alpha falls as the WIMP
        mass rises. The error is half the spread of alpha over the interval, over the best alpha. An
        open interval is first cut to the masses searched, and its longer side replaces the half
        spread.
        """
        lightest = jnp.maximum(self.lo1, MASS_RANGE[0])
        heaviest = jnp.minimum(self.hi1, MASS_RANGE[1])
        most_alpha = kinematics.alpha(lightest, nucleus_mass)
        least_alpha = kinematics.alpha(heaviest, nucleus_mass)
        best_alpha = kinematics.alpha(self.best, nucleus_mass)
        is_open = (self.lo1 == 0) | jnp.isinf(self.hi1)
        longer_side = jnp.maximum(most_alpha - best_alpha, best_alpha - least_alpha)
        spread = jnp.where(is_open, 2 * longer_side, most_alpha - least_alpha)
        return spread / (2 * best_alpha)


def _is_at_lower_end(wimp_mass: Scalar) -> bool | Array:
    """Whether a mass is within 0.1% of the lowest that is searched, or below it."""
    return wimp_mass < 1.001 * MASS_RANGE[0]


def _is_at_upper_end(wimp_mass: Scalar) -> bool | Array:
    """Whether a mass is within 0.1% of the highest that is searched, or above it."""
    return wimp_mass > 0.999 * MASS_RANGE[1]


def reconstruct_mass(
    events: Sequence[Events | Numbers],
    detectors: Sequence[Detector],
    *,
    first_bin: Scalar | None = None,
    cuts: str = "follow",
    subtract_background: bool | None = None,
    interaction: Interaction | None = None,
) -> MassEstimate:
    """Estimate the WIMP mass from the recoil energies in two targets, with no halo model.

    It is the mass, from 3 to 3000 GeV, at which the targets agree on <1/v>, <v>, <v^2> and the
    rate per exposure. The idea is that of Drees and Shan (arXiv:0803.4477). It warns if the
    targets agree at no mass, or do not bound it.

    Args:
        events: the measured recoil energies in keV of each detector, as a list of two.
        detectors: the two detectors, one with a light and one with a heavy target. The ratio of
            their exposures matters.
        first_bin: the width in keV of the bin in which the spectrum at the lower cut is measured;
            by default a tenth of each detector's range.
        cuts: how both targets are made to cover the same speeds. With `"follow"`, their cuts in
            energy move with each trial mass. With `"paper"`, only the light target's upper cut
            moves, between minimizations of chi^2; that interval is too narrow.
        subtract_background, interaction: as in `reconstruct`, for both detectors.

    Returns:
        The mass in GeV, with its 68% interval and the least chi^2.
    """
    arguments: dict[str, object] = {
        "events": events,
        "detectors": detectors,
        "cuts": cuts,
        "first_bin": first_bin,
        "subtract_background": subtract_background,
        "interaction": interaction,
    }
    detectors = [
        with_interaction(detector, interaction) for detector in check_pair(detectors, cuts)
    ]
    if not isinstance(events, list | tuple) or len(events) != 2:
        raise InputError("the mass needs the events of two detectors, as a list of two")
    first_bins = [first_bin_for(detector, first_bin) for detector in detectors]
    event_lists = [
        checked_events(energies, detector)
        for energies, detector in zip(events, detectors, strict=True)
    ]
    backgrounds: list[ExpectedBackground | None] = [None, None]
    if checked_subtraction(subtract_background, detectors):
        backgrounds = [
            checked_background(event_list, detector, detector.q_max)
            for event_list, detector in zip(event_lists, detectors, strict=True)
        ]

    estimate = estimate_mass(event_lists, detectors, first_bins, cuts, backgrounds)
    require_events(estimate.status)
    if is_traced(estimate):
        return estimate
    _warn_of_doubts(estimate)
    return with_origin(estimate, **arguments)


def _warn_of_doubts(estimate: MassEstimate) -> None:
    """Give one warning if the targets disagree, the mass is on a bound, or its interval is open."""
    doubts = []
    if estimate.chi2 > _SUSPECT_CHI2:
        doubts.append(
            f"the two targets agree at no mass (chi^2 = {float(estimate.chi2):.3g} for 3 degrees "
            "of freedom): check their exposures, thresholds, efficiencies and backgrounds"
        )
    if int(estimate.status) == Status.ON_BOUND:
        doubts.append(
            f"the two targets do not fix the mass: it ends at {float(estimate.best):.4g} GeV"
        )
    if note := estimate._open_interval_note():
        doubts.append(note)
    if doubts:
        warn("; ".join(doubts))


def check_pair(detectors: Sequence[Detector], cuts: str) -> tuple[Detector, ...]:
    """Give the detectors back, if they are two with unlike targets and `cuts` is a known choice."""
    one_of(cuts, CUTS, "mass cuts")
    detectors = as_detectors(detectors)
    if len(detectors) != 2:
        raise InputError(f"the two-target mass needs two detectors, not {len(detectors)}")
    light_mass, heavy_mass = sorted(mean_mass(detector.target) for detector in detectors)
    if heavy_mass < _LEAST_MASS_RATIO * light_mass:
        names = " and ".join(detector.target.name for detector in detectors)
        raise InputError(f"{names} are too alike to fix the mass: use a light and a heavy target")
    return detectors


@compiled
def estimate_mass(
    events: Sequence[Events],
    detectors: Sequence[Detector],
    widths: Sequence[Scalar],
    cuts: str,
    backgrounds: Sequence[ExpectedBackground | None] = (None, None),
) -> MassEstimate:
    """Compute what `reconstruct_mass` gives, from arguments that are checked already.

    Each sequence has an entry for each of the two targets, which may come in either order. `widths`
    are those of the first bins in keV, in which the spectrum at the lower cut is measured.
    `backgrounds` are the expected ones to subtract, if any. This neither raises nor warns of too
    few events or a mass on a bound: those show only in the result's `status`.
    """
    targets = map(TargetData, events, detectors, widths, backgrounds)
    light, heavy = sorted(targets, key=lambda target: target.nucleus_mass)
    # The search runs in s = alpha_light / alpha_heavy, where alpha = v_min / sqrt(Q).
    s_bounds = [
        kinematics.alpha(mass, light.nucleus_mass) / kinematics.alpha(mass, heavy.nucleus_mass)
        for mass in MASS_RANGE
    ]
    search = match_with_following_cuts if cuts == "follow" else match_with_paper_cuts
    match = search(light, heavy, s_bounds)

    # `match.s` holds the best s and the two ends of its interval.
    masses = _wimp_mass_at(match.s, light.nucleus_mass, heavy.nucleus_mass)
    best, lo1, hi1 = jnp.clip(masses, *MASS_RANGE)
    if match.is_open is not None:
        lo1 = jnp.where(match.is_open[0], 0.0, lo1)
        hi1 = jnp.where(match.is_open[1], jnp.inf, hi1)
    is_on_bound = jnp.logical_or(_is_at_lower_end(best), _is_at_upper_end(best))
    # Status.ON_BOUND is 1, and any worse status is higher.
    status = jnp.maximum(match.status, is_on_bound.astype(jnp.int32))
    return MassEstimate(best, lo1, hi1, match.chi2, status)


def _wimp_mass_at(
    s: Float[Array, "places"], light_mass: float, heavy_mass: float
) -> Float[Array, "places"]:
    """The WIMP mass m in GeV at which alpha_light / alpha_heavy is `s`.

    With the masses M of the two nuclei in GeV, this inverts:

        s = sqrt(M_heavy / M_light) (m + M_light) / (m + M_heavy)
    """
    mass_sum_ratio = s * (light_mass / heavy_mass) ** 0.5  # (m + M_light) / (m + M_heavy)
    return (mass_sum_ratio * heavy_mass - light_mass) / (1 - mass_sum_ratio)
