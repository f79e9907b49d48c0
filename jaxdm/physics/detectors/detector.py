"""A detector: its target, range, exposure, efficiency, quenching, resolution and backgrounds.

This is the user's description, checked and held as a pytree. `response.py` computes with it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.backgrounds import Background, BackgroundLike, Backgrounds
from jaxdm.physics.detectors.checks import check_curves
from jaxdm.physics.detectors.curves import AnyCurve, CurveLike, as_curve, as_pytree_function
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.form_factors import FORM_FACTORS
from jaxdm.physics.nuclei.targets import Nucleus, Target, as_target
from jaxdm.physics.time.seasons import as_periods
from jaxdm.quantities.checks import fraction, instance_of, non_negative, one_of, positive

TargetLike: TypeAlias = Target | str | Nucleus | Mapping
"""A `Target`, or anything that makes one."""

PeriodsLike: TypeAlias = Sequence | AnyArray | None
"""Live periods as a user may give them: a pair of dates, or a list of pairs."""

LivePeriods: TypeAlias = Any
"""None, or an array with a row for each period: its start and its end, in days since J2000.0.

The type is left open, since code that deals in dates knows from its data that there are periods.
"""


class Detector(eqx.Module):
    """An experiment that measures the energies of nuclear recoils.

    A recoil of true energy Q passes the `true_efficiency`. It is measured around `quenching` times
    Q, with the Gaussian `resolution`, and then passes the `efficiency`. It is recorded if that
    measured energy lies between `q_min` and `q_max`.

    Below, a curve is a number, a function of one energy in keV, or a `Curve`.

    Args:
        target: a `Target`, or anything that makes one, such as "Ge76" or "CaWO4".
        q_min: the lowest measured energy that is recorded, in keV.
        q_max: the highest, in keV.
        exposure: the target's mass times the live time, in kg day.
        efficiency: the fraction of the events that is kept. It is a curve in measured energy; a
            mapping from elements to curves (those left out count as 1); or a list of these, which
            are multiplied.
        true_efficiency: an efficiency in any of those forms, but in true recoil energy. Both may
            be given.
        resolution: the Gaussian sigma in keV, a curve in the true energy times the quenching.
            Here and in `quenching`, a `Curve` keeps its end values beyond its ends.
        background: a curve or `Exponential` in events / (kg day keV) as recorded, on which no
            efficiency or resolution acts; a `RecoilSpectrum`; a list to be added; `Counts` with one
            number of events, which are spread evenly; or a mapping from names to these, each with
            an amplitude of its own in a fit. An `UncertainBackground` also says how well that is
            known.
        form_factor: "helm", or "woods-saxon" as in Shan (arXiv:1403.5610).
        quenching: the measured keV per keV of recoil. It is a curve in true energy, or a mapping
            from every element to one. All measured energies are then in keVee.
        live: the periods over which the exposure is spread evenly, as pairs of dates (see
            `earth_speed`). Rates are then averaged over them, and events may have dates.

    >>> detector = Detector("Xe", q_min=5, q_max=40, exposure=365e3, efficiency=0.8)
    """

    target: Target = eqx.field(static=True)
    q_min: Scalar
    q_max: Scalar
    exposure: Scalar
    efficiency: AnyCurve
    true_efficiency: AnyCurve
    resolution: AnyCurve
    background: Backgrounds
    form_factor: str = eqx.field(static=True)
    quenching: AnyCurve
    live: LivePeriods
    # This is None, except in the copy that the estimators of f1 from windows of energy make. They
    # keep here the interaction by which they weigh events.
    _interaction: Interaction | None = eqx.field(default=None, init=False)

    def __init__(
        self,
        target: TargetLike,
        q_min: Scalar = 0.0,
        q_max: Scalar = 100.0,
        *,
        exposure: Scalar = 1.0,
        efficiency: CurveLike = None,
        true_efficiency: CurveLike = None,
        resolution: CurveLike = None,
        background: BackgroundLike = None,
        form_factor: str = "helm",
        quenching: CurveLike = None,
        live: PeriodsLike = None,
    ):
        self.q_min = non_negative(q_min, "q_min")
        self.q_max = positive(q_max, "q_max")
        if not is_traced((q_min, q_max)) and np.any(self.q_min >= self.q_max):
            raise InputError(f"q_min ({q_min} keV) must be below q_max ({q_max} keV)")
        if isinstance(resolution, list | tuple):
            raise InputError("the resolution is one number, function or Curve, not a list")
        if isinstance(resolution, int | float) and resolution == 0:
            resolution = None
        self.efficiency = as_curve(efficiency, "the efficiency", fraction)
        self.quenching = as_curve(quenching, "the quenching", non_negative)
        self.resolution = as_curve(resolution, "the resolution", non_negative)
        # A background that is one number of events is divided by this, in kg day keV.
        acceptance = positive(exposure, "the exposure") * (self.q_max - self.q_min)
        background = backgrounds.spread_evenly(background, acceptance)
        self._set_common_fields(target, exposure, true_efficiency, background, form_factor, live)
        backgrounds.refuse_events_in_bins(self.background)

    def _set_common_fields(
        self,
        target: TargetLike,
        exposure: Scalar,
        true_efficiency: CurveLike,
        background: BackgroundLike,
        form_factor: str,
        live: PeriodsLike,
    ) -> None:
        """Set the fields that every kind of detector has, and then check all the curves."""
        self.target = as_target(target)
        self.exposure = positive(exposure, "the exposure")
        self.form_factor = one_of(form_factor, FORM_FACTORS, "form factor")
        self.true_efficiency = as_curve(true_efficiency, "the efficiency", fraction)
        self.background = backgrounds.as_backgrounds(background)
        self.live = as_periods(live)
        self._interaction = None
        check_curves(self)

    @property
    def _backgrounds(self) -> dict[str, Background]:
        """The backgrounds in the order of their names. One that has no name has the key ""."""
        return backgrounds.by_name(self.background)

    @property
    def _nuclei(self) -> tuple[Nucleus, ...]:
        """The target's nuclei. Before compiling, a user's interaction is traced for each one."""
        return self.target.nuclei

    @property
    def _measured_range(self) -> tuple[Scalar, Scalar]:
        """The ends of the axis on which it records. That is the measured energy in keV."""
        return self.q_min, self.q_max

    @property
    def _own_bins(self) -> np.ndarray | None:
        """A pair of edges for each bin, if the detector only counts events in fixed bins.

        The subclass `BinnedDetector` does so. None means that each event's energy is measured.
        """
        return None

    def _place_name(self, position: Scalar) -> str:
        """Write a `position` within the `_measured_range` for a message, as in "12.5 keV"."""
        return f"{position:.4g} keV"

    def _require_energies(self, subject: str) -> None:
        """Raise if this detector only counts events in bins. `subject` is what needs energies."""
        if self._own_bins is not None:
            raise InputError(
                f"{subject} needs a detector that measures energies, but a BinnedDetector only "
                "counts events in its bins, as jaxdm.Counts"
            )

    def _exposed(self, factor: Scalar) -> "Detector":
        """Return a copy with `factor` times the exposure, and so that many times all events."""
        return self._replaced(exposure=self.exposure * factor)

    def _replaced(self, **fields: object) -> "Detector":
        """Return a copy with other values of some fields, which are not checked again."""
        return unchecked_copy(self, fields)


DetectorOrFunction: TypeAlias = Detector | Callable[..., Detector]
"""A detector, or a function from named parameters to one, whose parameters a fit can free."""


def as_detector_or_function(given: DetectorOrFunction) -> Any:
    """Check that a user gave a detector or a function. A function is wrapped as a pytree."""
    if isinstance(given, type) or not callable(given):
        return instance_of(given, Detector, "the detector")
    return as_pytree_function(given)


def as_detectors(
    detectors: DetectorOrFunction | Sequence[DetectorOrFunction], functions: bool = False
) -> tuple[Any, ...]:
    """Check a user's one detector or list of detectors, and return them as a tuple.

    With `functions`, an entry may also be a function from named parameters to a detector.
    """
    entries: tuple = tuple(detectors) if isinstance(detectors, list | tuple) else (detectors,)

    def is_allowed(entry: object) -> bool:
        return isinstance(entry, Detector) or (functions and callable(entry))

    if not entries or not all(map(is_allowed, entries)):
        raise InputError("give a jaxdm.Detector, or a list of them")
    return tuple(map(as_detector_or_function, entries))
