"""The coverage of the event-level intervals that `fit` reports. This is a part of `validate.py`."""

from collections.abc import Iterator

from measure import Line
from setups import paper_study, run, xenon_study


def profiles(experiments: int = 2000) -> Iterator[Line]:
    """Profile intervals of the paper's three data sets fitted jointly, and of the xenon example."""
    studies = {
        f"{mass} GeV": paper_study(mass, measure_mass=True, method="events", intervals="profile")
        for mass in (25, 100, 250)
    }
    for name, study in (
        studies | {"xenon": xenon_study(intervals="profile", redraw_priors=True)}
    ).items():
        for key, spread in run(study, experiments).parameters.items():
            yield Line(f"{name}: 68% coverage of {key}", 100 * spread.coverage1, "%", 62, 75)
            yield Line(f"{name}: 95% coverage of {key}", 100 * spread.coverage2, "%")
