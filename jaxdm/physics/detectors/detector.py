"""A detector: its target, range, exposure, efficiency, quenching, resolution and backgrounds."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.checks import check_curves
from jaxdm.physics.detectors.curves import as_curve
from jaxdm.physics.nuclei.form_factors import FORM_FACTORS
from jaxdm.physics.nuclei.targets import Nucleus, Target, as_target
from jaxdm.physics.time.seasons import as_periods
from jaxdm.quantities.checks import fraction, instance, non_negative, one_of, positive


class Detector(eqx.Module):
    """What an experiment records, between the measured energies `q_min` and `q_max` in keV.

    A curve below is a number, a function of one energy in keV, or a `Curve`.

    Args:
        target: a `Target`, or anything that makes one, such as "Ge76" or "CaWO4".
        exposure: in kg day.
        efficiency: a curve in measured energy; a mapping from elements to curves (those left
            out count as 1); or a list of these, which are multiplied.
        true_efficiency: the same, in true recoil energy. Both may be given.
        quenching: the measured keV per keV of recoil, a curve in true energy, or a mapping from
            every element to one. All measured energies are then in keVee.
        resolution: the Gaussian sigma in keV, a curve in the true energy times the quenching.
            Here and in `quenching`, a `Curve` keeps its end values beyond its ends.
        background: a curve or `Exponential` in events / (kg day keV) as recorded, on which no
            efficiency or resolution acts; a `RecoilSpectrum`; a list to be added; `Counts` with one
            number of events, which are spread evenly; or a mapping from names to these, each with
            an amplitude of its own in a fit. An `UncertainBackground` also says how well that is
            known.
        form_factor: "helm", or the paper's "woods-saxon".
        live: the periods over which the exposure is spread evenly, as pairs of dates (see
            `earth_speed`). Rates are then averaged over them, and events may have dates.

    >>> detector = Detector("Xe", q_min=5, q_max=40, exposure=365e3, efficiency=0.8)
    """

    target: Target = eqx.field(static=True)
    q_min: Scalar
    q_max: Scalar
    exposure: Scalar
    efficiency: Any
    true_efficiency: Any
    resolution: Any
    background: Any
    form_factor: str = eqx.field(static=True)
    quenching: Any
    live: Any
    _interaction: Any = eqx.field(default=None, init=False)  # for the windowed estimators

    def __init__(
        self,
        target: Any,
        q_min: Scalar = 0.0,
        q_max: Scalar = 100.0,
        *,
        exposure: Scalar = 1.0,
        efficiency: Any = None,
        true_efficiency: Any = None,
        resolution: Any = None,
        background: Any = None,
        form_factor: str = "helm",
        quenching: Any = None,
        live: Any = None,
    ):
        self.q_min, self.q_max = non_negative(q_min, "q_min"), positive(q_max, "q_max")
        if not is_traced((q_min, q_max)) and np.any(self.q_min >= self.q_max):
            raise InputError(f"q_min ({q_min} keV) must be below q_max ({q_max} keV)")
        if isinstance(resolution, list | tuple):
            raise InputError("the resolution is one number, function or Curve, not a list")
        sharp = isinstance(resolution, int | float) and resolution == 0
        self.efficiency = as_curve(efficiency, "the efficiency", fraction)
        self.quenching = as_curve(quenching, "the quenching", non_negative)
        self.resolution = as_curve(None if sharp else resolution, "the resolution", non_negative)
        acceptance = positive(exposure, "the exposure") * (self.q_max - self.q_min)
        background = backgrounds.spread_evenly(background, acceptance)
        self._finish(target, exposure, true_efficiency, background, form_factor, live)
        backgrounds.refuse_events_in_bins(self.background)

    def _finish(
        self,
        target: Any,
        exposure: Scalar,
        true_efficiency: Any,
        background: Any,
        form_factor: str,
        live: Any,
    ) -> None:
        """Set the fields that every kind of detector has, and check all the curves."""
        self.target = as_target(target)
        self.exposure = positive(exposure, "the exposure")
        self.form_factor = one_of(form_factor, FORM_FACTORS, "form factor")
        self.true_efficiency = as_curve(true_efficiency, "the efficiency", fraction)
        self.background = backgrounds.as_background(background)
        self.live, self._interaction = as_periods(live), None
        check_curves(self)

    @property
    def _backgrounds(self) -> dict[str, Any]:
        return backgrounds.by_name(self.background)

    @property
    def _nuclei(self) -> tuple[Nucleus, ...]:
        return self.target.nuclei

    @property
    def _measured_range(self) -> tuple[Scalar, Scalar]:
        """The ends of the axis on which it records."""
        return self.q_min, self.q_max

    @property
    def _own_bins(self) -> np.ndarray | None:
        """A pair of edges for each bin, if it can only count events in given ones."""
        return None

    def _place_name(self, place: float) -> str:
        """What a message calls a point on its measured axis."""
        return f"{place:.4g} keV"

    def _require_energies(self, subject: str) -> None:
        if self._own_bins is not None:
            raise InputError(
                f"{subject} needs a detector that measures energies, but a BinnedDetector only "
                "counts events in its bins, as jaxdm.Counts"
            )

    def _exposed(self, factor: Scalar) -> "Detector":
        """With this `factor` times the exposure, and so times all events."""
        return self._replaced(exposure=self.exposure * factor)

    def _replaced(self, **fields: Any) -> "Detector":
        """A copy with other fields, which are not checked again."""
        return unchecked_copy(self, fields)


def as_detector_model(given: Any) -> Any:
    """A detector, or a function from named parameters to one as a pytree."""
    if isinstance(given, type) or not callable(given):
        return instance(given, Detector, "the detector")
    is_pytree = isinstance(given, eqx.Module | jax.tree_util.Partial)
    return given if is_pytree else jax.tree_util.Partial(given)


def as_detectors(detectors: Any, functions: bool = False) -> tuple[Any, ...]:
    """One detector or several, as a tuple. Any `functions` that give one become pytrees."""
    several = tuple(detectors) if isinstance(detectors, list | tuple) else (detectors,)
    if not several or not all(
        isinstance(d, Detector) or (functions and callable(d)) for d in several
    ):
        raise InputError("give a jaxdm.Detector, or a list of them")
    return tuple(map(as_detector_model, several))
