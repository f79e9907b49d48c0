"""The halo-independent fit as the method of a study. Its work is in `halo_independent.py`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from jaxdm.studies.event_plan import EventPlan
from jaxdm.studies.halo_independent import HaloIndependentStudy, halo_free_setup, run_study
from jaxdm.studies.methods.event_level import EventMethod
from jaxdm.studies.methods.method import Method
from jaxdm.studies.model_fits import Run
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class HaloIndependentMethod(Method):
    """A study's method "halo-independent", which measures eta~ with no halo model.

    eta~ is the halo's mean inverse speed times rho sigma c^2 / m, in 1/day. The study then takes no
    model, and no priors but for the mass and the backgrounds.

    Args:
        speeds: those in km/s at which eta~ is compared with the truth; by default up to five over
            the events' speeds.
        bins: the number of narrow bins for each list of events, as in `halo_independent`.
        cells: the least number of true recoil energies at which each detector's response is
            tabulated, as in `halo_independent`.
    """

    speeds: Sequence[float] | None = None
    bins: int | None = None
    cells: int | None = None

    name: ClassVar[str] = "halo-independent"
    _refuses: ClassVar[tuple[str, ...]] = ("model", "search", "truth", "intervals")
    _fits_models: ClassVar[bool] = False

    def _plan(self, study: "Study", world: World) -> EventPlan:
        """Give the object from which the fits take their detectors, priors and true values.

        It is the plan with which the event-level method would fit a halo model to the experiments
        of this `world`, which has the true signal and draws the events. Those fits are never run.
        """
        return EventMethod(bins=self.bins, cells=self.cells)._plan(study, world)

    def _run(self, study: "Study", run: Run) -> HaloIndependentStudy:
        """Simulate the experiments, fit eta~ to each, and compare the fits with the truth.

        `Study.run` returns the result.
        """
        experiments, seed, chunk, job = run
        plan = self._plan(study, study._world_with_events(seed))
        fit_setup = halo_free_setup(plan, study.priors, study._fitted_interaction)
        study._identify(job, plan, fit_setup, experiments, seed)  # ties the checkpoint to this run
        about = study._provenance_fields(seed)
        return run_study(plan, fit_setup, self.speeds, experiments, chunk, job, **about)
