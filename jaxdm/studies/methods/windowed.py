"""The windowed method of Shan (arXiv:1403.5610), for a study. Its work is in `window_plan.py`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, cast

from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import CUTS
from jaxdm.estimators.subtraction import checked_subtraction
from jaxdm.inference.likelihoods.windowed import WindowOptions
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.quantities.checks import one_of
from jaxdm.studies.methods.method import Method
from jaxdm.studies.window_plan import WindowPlan
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class WindowedMethod(Method):
    """A study's method "windows", which fits points of f1 in s/km from windows of energy.

    f1 is the distribution of WIMP speeds, and a window is a run of neighbouring bins.

    Args:
        binning: the bins and the windows, as in `reconstruct`. The bins end at the true kinematic
            endpoint, if that is below `q_max`.
        mass_cuts: "follow" or "paper": the cuts of a measured mass, as in `reconstruct_mass`.
        subtract_background: whether to subtract the detectors' backgrounds, as in `reconstruct`.
            A study's `background_fraction` gives no warning.
        normalization, full_covariance, mass_error: how the points are compared with a model, as
            in `Posterior`.
    """

    binning: Binning | None = None
    mass_cuts: str = "follow"
    subtract_background: bool | None = None
    normalization: str = "range"
    full_covariance: bool = False
    mass_error: str = "fitted"

    name: ClassVar[str] = "windows"
    _fits_backgrounds: ClassVar[bool] = False  # no background is a free parameter

    def __post_init__(self) -> None:
        one_of(self.mass_cuts, CUTS, "mass cuts")

    def _check_study(self, study: "Study") -> None:
        """Refuse a study that this method cannot analyse, as soon as that study is made.

        Only one detector may measure f1, though two more may measure the mass. None of them may be
        given as a function that makes a detector from parameters.
        """
        if len(as_detectors(study.detector, functions=True)) > 1:
            raise InputError('the windowed method takes one detector: use method="events"')
        if any(callable(detector) for detector in study._detectors):
            raise InputError('a detector that is a function needs method="events"')

    def _check_detectors(self, detectors: Sequence[Detector]) -> None:
        """Refuse a detector that counts in bins of its own, and so measures no energies."""
        for detector in detectors:
            detector._require_energies("the windowed method")

    def _plan(self, study: "Study", world: World) -> WindowPlan:
        """Make the object that fits every experiment when the study is run.

        The `world` has the true signal and the detectors as they are simulated. The plan refuses
        detectors, or an assumed interaction, that the method cannot work with.
        """
        subtract = self._subtracts(study, world)
        return WindowPlan(
            world=world,
            mass_measured=study.mass_detectors is not None,
            binning=self.binning,
            cuts=self.mass_cuts,
            options=WindowOptions(self.normalization, self.full_covariance, self.mass_error),
            subtract=subtract,
            # The plan refuses a class or a function in place of an interaction.
            interaction=cast(Interaction | None, study._fitted_interaction),
        )

    def _subtracts(self, study: "Study", world: World) -> bool:
        """Say whether backgrounds are subtracted, which needs `subtract_background=True`.

        True raises if a detector has no background. None warns if one has, unless the study has a
        `background_fraction`, since the bias is then what it measures.
        """
        choice = self.subtract_background
        if choice is None and study.background_fraction is not None:
            choice = False
        if study.background_fraction:  # the simulated detectors may have gained a background
            return checked_subtraction(choice, world.population.detectors)
        return checked_subtraction(choice, study._true_detectors)
