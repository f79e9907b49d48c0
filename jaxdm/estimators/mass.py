"""The WIMP mass at which two targets agree on the speed distribution.

The idea is Drees and Shan's (arXiv:0803.4477). Each target gives <v^-1>, <v>, <v^2> and the rate
per exposure; `matching` finds where they agree.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.estimators import moments as m
from jaxdm.estimators.matching import Side, following_cuts, paper_cuts
from jaxdm.estimators.subtraction import Background, checked_background, subtracting
from jaxdm.estimators.weights import seen_through
from jaxdm.events.events import Events
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.quantities.checks import one_of
from jaxdm.results.display import Table
from jaxdm.results.inputs import made_from
from jaxdm.results.result import Storable, Traceable
from jaxdm.results.status import Status

MASS_RANGE = (3.0, 3000.0)  # GeV
CUTS = ("follow", "paper")
_SUSPECT = 25.0  # a chi^2 that is exceeded by chance once in 65,000


class MassEstimate(Traceable, Storable):
    """A WIMP mass in GeV: `best`, its 68% interval from `lo1` to `hi1`, and the least `chi2`.

    Where the data give no bound, `lo1` is 0 or `hi1` is infinite; with the paper's cuts they stop
    at 3 and 3000 GeV. `status` is a `Status` value. It is `ON_BOUND` if `best` is at one of these
    two masses, or at the last one for which the targets share enough events.
    """

    best: Array
    lo1: Array
    hi1: Array
    chi2: Array
    status: Array

    def _openness(self) -> str:
        """In words, on which sides the interval has no end; or nothing."""
        ends = zip(("lower", "upper"), _at_ends(float(self.lo1), float(self.hi1)), strict=True)
        missing = " or ".join(name for name, is_open in ends if is_open)
        return missing and f"the interval is open: the data give the mass no {missing} bound"

    def table(self) -> Table:
        row = ("mass", float(self.best), float(self.lo1), float(self.hi1), "GeV")
        status = Status(int(self.status)).text
        note = f"{status}; chi^2 = {float(self.chi2):.3g} for 3 degrees of freedom"
        header = ("parameter", "best", "68% from", "to", "unit")
        notes = [*filter(None, (note, self._openness()))]
        return Table("WIMP mass from two targets", header, [row], notes)

    def _speed_error(self, nucleus: float) -> Array:
        """The relative error of speeds in a nucleus of this mass in GeV.

        It is half their spread over the interval, or the longer side of an interval that is open.
        """
        masses = (jnp.maximum(self.lo1, MASS_RANGE[0]), jnp.minimum(self.hi1, MASS_RANGE[1]))
        fast, slow, best = (kinematics.alpha(mass, nucleus) for mass in (*masses, self.best))
        is_open = (self.lo1 == 0) | jnp.isinf(self.hi1)
        spread = jnp.where(is_open, 2 * jnp.maximum(fast - best, best - slow), fast - slow)
        return spread / (2 * best)


def _at_ends(low: OldNumbers, high: OldNumbers) -> tuple[OldNumbers, OldNumbers]:
    return low < 1.001 * MASS_RANGE[0], high > 0.999 * MASS_RANGE[1]


def reconstruct_mass(
    events: Sequence[Events | OldNumbers],
    detectors: Sequence[Detector],
    *,
    first_bin: Scalar | None = None,
    cuts: str = "follow",
    subtract_background: bool | None = None,
    interaction: Interaction | None = None,
) -> MassEstimate:
    """The WIMP mass in GeV from the energies in keV of two detectors, with no halo model.

    The ratio of the detectors' exposures matters. `first_bin`, in keV, is where the spectrum at
    threshold is measured: a tenth of the range by default. Both targets must cover the same
    speeds. With `cuts="follow"` their cuts move with each trial mass. With `cuts="paper"` only the
    light target's upper cut moves, between minimizations; its interval is too narrow.
    `subtract_background` and `interaction` are as in `reconstruct`, for both detectors.
    """
    given: dict[str, object] = {"events": events, "detectors": detectors, "cuts": cuts}
    given |= {
        "first_bin": first_bin,
        "subtract_background": subtract_background,
        "interaction": interaction,
    }
    detectors = [seen_through(each, interaction) for each in check_pair(detectors, cuts)]
    if not isinstance(events, list | tuple) or len(events) != 2:
        raise InputError("the mass needs the events of two detectors, as a list of two")
    widths = [m.first_bin_for(detector, first_bin) for detector in detectors]
    checked = [m.checked_events(*pair) for pair in zip(events, detectors, strict=True)]
    subtract = subtracting(subtract_background, detectors)
    backgrounds = [
        checked_background(each, detector, detector.q_max) if subtract else None
        for each, detector in zip(checked, detectors, strict=True)
    ]
    estimate = estimate_mass(checked, detectors, widths, cuts, backgrounds)
    m.require_events(estimate.status)
    if is_traced(estimate):
        return estimate
    if doubts := _doubts(estimate):
        warn("; ".join(doubts))
    return made_from(estimate, **given)


def _doubts(estimate: MassEstimate) -> list[str]:
    doubts = []
    if estimate.chi2 > _SUSPECT:
        doubts.append(
            f"the two targets agree at no mass (chi^2 = {float(estimate.chi2):.3g} for 3 degrees "
            "of freedom): check their exposures, thresholds, efficiencies and backgrounds"
        )
    if int(estimate.status) == Status.ON_BOUND:
        doubts.append(
            f"the two targets do not fix the mass: it ends at {float(estimate.best):.4g} GeV"
        )
    return [*doubts, *filter(None, [estimate._openness()])]


def check_pair(detectors: Sequence[Detector], cuts: str) -> tuple[Detector, ...]:
    one_of(cuts, CUTS, "mass cuts")
    detectors = as_detectors(detectors)
    if len(detectors) != 2:
        raise InputError(f"the two-target mass needs two detectors, not {len(detectors)}")
    light, heavy = sorted(mean_mass(detector.target) for detector in detectors)
    if heavy < 1.2 * light:
        names = " and ".join(detector.target.name for detector in detectors)
        raise InputError(f"{names} are too alike to fix the mass: use a light and a heavy target")
    return detectors


@compiled
def estimate_mass(
    events: Sequence[Events],
    detectors: Sequence[Detector],
    widths: Sequence[Scalar],
    cuts: str,
    backgrounds: Sequence[Background | None] = (None, None),
) -> MassEstimate:
    sides = sorted(map(Side, events, detectors, widths, backgrounds), key=lambda side: side.mass)
    light, heavy = sides
    bounds = [kinematics.alpha(w, light.mass) / kinematics.alpha(w, heavy.mass) for w in MASS_RANGE]
    search = following_cuts if cuts == "follow" else paper_cuts
    ratios, chi2, status, is_open = search(light, heavy, bounds)
    # Invert s = sqrt(M_heavy / M_light) (m + M_light) / (m + M_heavy).
    t = ratios * (light.mass / heavy.mass) ** 0.5
    best, lo1, hi1 = jnp.clip((t * heavy.mass - light.mass) / (1 - t), *MASS_RANGE)
    if is_open is not None:
        lo1, hi1 = jnp.where(is_open[0], 0.0, lo1), jnp.where(is_open[1], jnp.inf, hi1)
    on_bound = jnp.logical_or(*_at_ends(best, best))
    return MassEstimate(best, lo1, hi1, chi2, jnp.maximum(status, on_bound.astype(jnp.int32)))
