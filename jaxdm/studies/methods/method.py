"""What a study asks of its method."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from jaxdm.jobs.job import Job
from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.result import Result
from jaxdm.studies.plans import Plan
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A subclass has its options as fields. A `Study` takes those under the same names."""

    name: ClassVar[str]
    _refuses: ClassVar[tuple[str, ...]] = ()  # the study's other arguments that do not apply
    _fits_backgrounds: ClassVar[bool] = True
    _fits_models: ClassVar[bool] = True

    def _check_study(self, study: "Study") -> None:
        """Refuse detectors that it cannot analyse, as far as that shows before they are made."""
        return

    def _check_detectors(self, detectors: Sequence[Detector]) -> None:
        """The same for the true detectors."""
        return

    @abc.abstractmethod
    def _plan(self, study: "Study", world: World) -> Plan:
        """What all the study's experiments share."""

    def _run(
        self, study: "Study", experiments: int, seed: int, chunk: int | None, job: Job
    ) -> Result:
        """The arguments are those of `Study.run`."""
        return study._fit_model(experiments, seed, chunk, job)
