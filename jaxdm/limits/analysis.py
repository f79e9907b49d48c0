"""What a statistic is given, and what it gives back."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxdm.errors import InputError, warn
from jaxdm.events.observation import Counted, Observation
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.jobs.job import Job
from jaxdm.limits.signals import Place

_UNLIKELY = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class LimitAnalysis:
    """The data and their signals for one halo, as a `Statistic` gets them.

    Attributes:
        masses: those of the WIMPs that the detectors can see, in GeV.
        cl: the confidence level.
        has_data: False if only the detectors' sensitivity is wanted.
        seed: for any random numbers.
        progress: whether a long computation should show how far it is.
    """

    masses: np.ndarray
    cl: float
    has_data: bool
    seed: int
    progress: bool
    _fit_setup: FitSetup
    _observations: Sequence[Observation]
    _places: Sequence[Place]
    _counted: Sequence[Counted] = ()
    _job: Job = dataclasses.field(default_factory=Job.small)

    @property
    def background(self) -> float:
        """The expected background events of all the data sets."""
        return float(np.sum(self._places[0].signals.background, dtype=float))

    @property
    def events(self) -> int:
        """The events of all the data sets or, with no data, the background's median count."""
        if not self.has_data:
            return int(np.ceil(special.pdtrik(0.5, self.background))) if self.background else 0
        counts = (len(values) if edges is None else values.sum() for edges, values in self._counted)
        return round(float(sum(counts)))

    def places(self, method: str = "this statistic") -> np.ndarray:
        """The share of the signal that lies below each event, with a sorted row for each mass.

        A signal alone is uniform in these. They need one list of events, which a refusal says of
        the `method`.
        """
        if not self.has_data or len(self._counted) > 1 or self._counted[0].edges is not None:
            raise InputError(f"{method} needs one list of events")
        rows = []
        for signals, position in self._places:
            below = np.append(0, np.cumsum(signals.signal[position], dtype=float))
            rows.append(np.interp(self._counted[0].values, signals.first_edges, below / below[-1]))
        return np.array(rows)


@dataclasses.dataclass(frozen=True, eq=False)
class EventLimits:
    """A statistic's limits, in units of signal events: one for each mass, or one for them all.

    The events are those at the nominal value of every uncertain parameter. An infinite `upper`
    means no limit. The other fields are optional, and are as in `Limit`.
    """

    upper: np.ndarray | float
    _: dataclasses.KW_ONLY
    lower: np.ndarray | float | None = None
    unconstrained: np.ndarray | None = None
    expected: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    p_value: np.ndarray | None = None
    error: np.ndarray | None = None


def report_deficit(events: float, background: float) -> None:
    """Warn if the background is far too large for the data, as when a count was given as a rate."""
    if special.pdtr(events, background) < _UNLIKELY:
        warn(
            f"there are {events:g} events where the background gives {background:.3g}: check its "
            "size and its unit"
        )
