"""What a `Study` of many simulated experiments asks of its method of analysis.

A method checks that it suits the study, and makes a `Plan`, the object that fits all the
experiments. It does so for a `World`, which holds the true signal and draws their events. No other
code of a study asks which method it has.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.result import Result
from jaxdm.studies.model_fits import Run, fit_model
from jaxdm.studies.plans import Plan
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """The base of all methods. Their fields are options, which `Study` takes by the same names."""

    name: ClassVar[str]  # by which a user can choose it
    _refuses: ClassVar[tuple[str, ...]] = ()  # the study's other arguments that do not apply
    _fits_backgrounds: ClassVar[bool] = True  # whether each background is a free parameter
    _fits_models: ClassVar[bool] = True  # whether it fits halo models, and so can compare them
    _takes_varying_mass: ClassVar[bool] = False  # and does not lay out its bins for the true one

    def _check_study(self, study: "Study") -> None:
        """Refuse a study that this method cannot analyse, as soon as that study is made."""
        return

    def _check_detectors(self, detectors: Sequence[Detector]) -> None:
        """Refuse detectors that this method cannot analyse. By default all are accepted.

        There is one for each data set. Where the user gave a function that makes a detector, it is
        that function's result for its default arguments.
        """
        return

    @abc.abstractmethod
    def _plan(self, study: "Study", world: World) -> Plan:
        """Make the `Plan` that fits the experiments drawn from `world` by this method.

        `world` holds the true halo, WIMP and interaction, and each detector's expected events.
        """

    def _run(self, study: "Study", run: Run) -> Result:
        """Simulate and analyse the experiments, and give the result that `Study.run` returns.

        By default the study's halo model is fitted to each experiment, and the result is a
        `StudyResult`, which summarizes those fits.
        """
        return fit_model(study, run)
