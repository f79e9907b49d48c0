"""The event-level likelihood, for a study."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

from jaxdm.studies.event_plan import EventPlan
from jaxdm.studies.methods.method import Method
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventMethod(Method):
    """A study's method "events": the likelihood of the measured energies in keV.

    Args:
        bins, cells: as in `Posterior`.
        redraw_priors: move each Gaussian prior's mean at random by its sigma, as another
            measurement would. A prior that stays on the truth makes intervals overcover.
    """

    bins: int | None = None
    cells: int | None = None
    redraw_priors: bool = False

    name: ClassVar[str] = "events"

    def _plan(self, study: "Study", world: World) -> EventPlan:
        pairs = zip(study._detectors, world.population.detectors, strict=True)
        fitted = [given if callable(given) else scaled for given, scaled in pairs]
        is_measured = study.mass_detectors is not None
        return EventPlan(world, is_measured, fitted, self.bins, self.cells, self.redraw_priors)
