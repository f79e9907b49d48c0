"""The paper's method, for a study."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import CUTS
from jaxdm.estimators.subtraction import subtracting
from jaxdm.inference.likelihoods.windowed import WindowOptions
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.quantities.checks import one_of
from jaxdm.studies.methods.method import Method
from jaxdm.studies.window_plan import WindowPlan
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class WindowedMethod(Method):
    """A study's method "windows": points of f1 in s/km from windows of energy, and a fit to them.

    Args:
        binning, mass_cuts: as in `reconstruct` and `reconstruct_mass`. The bins end at the true
            kinematic endpoint, if that is below q_max.
        subtract_background: as in `reconstruct`. A study's `background_fraction` gives no warning.
        normalization, full_covariance, mass_error: as in `Posterior`.
    """

    binning: Binning | None = None
    mass_cuts: str = "follow"
    subtract_background: bool | None = None
    normalization: str = "range"
    full_covariance: bool = False
    mass_error: str = "fitted"

    name: ClassVar[str] = "windows"
    _fits_backgrounds: ClassVar[bool] = False

    def __post_init__(self) -> None:
        one_of(self.mass_cuts, CUTS, "mass cuts")

    def _check_study(self, study: "Study") -> None:
        if len(as_detectors(study.detector, functions=True)) > 1:
            raise InputError('the windowed method takes one detector: use method="events"')
        if any(map(callable, study._detectors)):
            raise InputError('a detector that is a function needs method="events"')

    def _check_detectors(self, detectors: Sequence[Detector]) -> None:
        for detector in detectors:
            detector._require_energies("the windowed method")

    def _plan(self, study: "Study", world: World) -> WindowPlan:
        choice, share = self.subtract_background, study.background_fraction
        if choice is None and share is not None:
            choice = False
        subtract = subtracting(choice, world.population.detectors if share else study._detectors)
        options = WindowOptions(self.normalization, self.full_covariance, self.mass_error)
        is_measured = study.mass_detectors is not None
        return WindowPlan(
            world, is_measured, self.binning, self.mass_cuts, options, subtract, study._assumed
        )
