"""The event-level likelihood as the method of a study. Its work is in `event_plan.py`."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

from jaxdm.studies.event_plan import EventPlan
from jaxdm.studies.methods.method import Method
from jaxdm.studies.world import World

if TYPE_CHECKING:
    from jaxdm.studies.study import Study


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventMethod(Method):
    """A study's method "events", which fits the likelihood of the measured energies in keV.

    Args:
        bins: use Poisson counts in so many bins per data set, and not the single events.
        cells: the number of true recoil energies at which each detector's response is tabulated,
            as in `Posterior`. None leaves that to the fit, which raises it if it is too low.
        redraw_priors: move each Gaussian prior's mean at random by its sigma, as another
            measurement would. A prior that stays on the truth makes intervals overcover.
    """

    bins: int | None = None
    cells: int | None = None
    redraw_priors: bool = False

    name: ClassVar[str] = "events"
    _takes_varying_mass: ClassVar[bool] = True

    def _plan(self, study: "Study", world: World) -> EventPlan:
        """Make the object that fits every experiment when the study is run.

        The `world` has the true signal, and the detectors as they are simulated, after any scaling
        to the study's `expected` events and `background_fraction`. The likelihood assumes those
        detectors. One that was given as a function, which a study never scales, stays that
        function, so that its arguments can be free parameters. With `mass_detectors`, the WIMP mass
        is fitted too.
        """
        pairs = zip(study._detectors, world.population.detectors, strict=True)
        return EventPlan(
            world=world,
            mass_measured=study.mass_detectors is not None,
            detectors=[given if callable(given) else simulated for given, simulated in pairs],
            bins=self.bins,
            cells=self.cells,
            redraw_priors=self.redraw_priors,
        )
