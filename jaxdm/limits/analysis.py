"""What a statistic is given, a `LimitAnalysis`, and what it gives back, `EventLimits`.

Both are public, so that users can write statistics. Behind the analysis lies the `PreparedData`,
which users do not see, and from which the built-in likelihood ratio makes its fits.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxdm.errors import InputError
from jaxdm.events.observation import Observation, UndatedEvents
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.joint import JointLikelihood
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.jobs.job import Job
from jaxdm.limits.signals import MassSignal


class PreparedData(NamedTuple):
    """The data sets, their model and each mass's signal, for one halo.

    Attributes:
        fit_setup: the detectors' models and the nuisance parameters.
        observations: what each data set recorded. Its list of events is left empty unless the
            statistic fits the likelihood.
        counted: each data set's sorted energies or its counts in bins, in NumPy, for a statistic
            that fits no likelihood. It is empty for the others, and if there are no data.
        signals: each mass's signal at a reference coupling, such as a cross section of 1e-45 cm^2.
            A signal's `group` holds what it shares with the masses that use the same tables of the
            detectors' response, such as the background. Its "rows" are the bins of all data sets.
        job: what keeps finished toys, which are simulated experiments, shares them among processes
            and shows their progress.
        is_of_members: whether the signals are those of many members of an ensemble, so that each
            mass occurs many times.
    """

    fit_setup: FitSetup
    observations: Sequence[Observation]
    counted: Sequence[UndatedEvents]
    signals: Sequence[MassSignal]
    job: Job
    is_of_members: bool = False

    @property
    def space(self) -> ParameterSpace:
        """The nuisance parameters and their priors."""
        return self.fit_setup.space

    @property
    def binned_likelihood(self) -> JointLikelihood:
        """A binned likelihood, from which to read how the bins of the data sets are laid out.

        A binned data set keeps its own bins, and a list of events is replaced by narrow, empty
        ones. Every mass has as many bins in the same order, so the first mass's likelihood serves.
        """
        return self.signals[0].group.binned.joint

    def at_masses(self, is_kept: Bool[np.ndarray, "masses"]) -> "PreparedData":
        """Keep the signals of only some of the masses."""
        return self._replace(signals=list(itertools.compress(self.signals, is_kept)))


@dataclasses.dataclass(frozen=True, eq=False)
class LimitAnalysis:
    """The data and their signals for one halo, as `limit` hands them to a `Statistic`.

    Attributes:
        masses: the WIMP masses in GeV, without those that no detector can see.
        cl: the confidence level.
        has_data: False if only the detectors' sensitivity is wanted.
        seed: the seed for any random numbers.
        progress: whether a long computation should show how far it is.
    """

    masses: Float[np.ndarray, "masses"]
    cl: float
    has_data: bool
    seed: int
    progress: bool
    _prepared: PreparedData

    @property
    def background(self) -> float:
        """The expected background events in all data sets, with nominal nuisance parameters."""
        return float(np.sum(self._prepared.signals[0].group.background, dtype=float))

    @property
    def events(self) -> int:
        """The number of events in all the data sets or, with no data, the background's median."""
        if not self.has_data:
            return _median_count(self.background)
        counts = (
            len(values) if edges is None else values.sum()  # a list of energies, or counts in bins
            for edges, values in self._counted()
        )
        return round(float(sum(counts)))

    def places(self, method: str = "this statistic") -> Float[np.ndarray, "masses events"]:
        """Give each event's place in the signal's cumulative distribution, for each mass.

        The place of an event at the measured energy E is the share of the signal below it:

            place = (signal events below E) / (signal events in the whole range)

        The events of a signal alone are uniform in this, whatever its spectrum.

        Args:
            method: what the error message calls the statistic, if the data are not one list of
                events.

        Returns:
            Numbers from 0 to 1 with the shape (masses, events). Each row is sorted.
        """
        counted = self._counted()
        if not self.has_data or len(counted) > 1 or counted[0].edges is not None:
            raise InputError(f"{method} needs one list of events")
        energies = counted[0].values  # which are sorted, so the places will be too
        places = []
        for signal in self._prepared.signals:
            # The signal's cumulative distribution is interpolated between the edges of narrow bins.
            below_edges = np.append(0, np.cumsum(signal.events_in_rows, dtype=float))
            shares = below_edges / below_edges[-1]
            places.append(np.interp(energies, signal.group.narrow_edges, shares))
        return np.array(places)

    def _at_masses(self, is_kept: Bool[np.ndarray, "masses"]) -> "LimitAnalysis":
        """Keep only some of the masses, with their signals."""
        prepared = self._prepared.at_masses(is_kept)
        return dataclasses.replace(self, masses=self.masses[is_kept], _prepared=prepared)

    def _counted(self) -> Sequence[UndatedEvents]:
        """Give each data set's energies or counts. Raise if the statistic fits the likelihood."""
        if self.has_data and not self._prepared.counted:
            raise InputError(
                "a statistic that is built on the likelihood ratio gets no count and no places of "
                "the events: subclass jaxdm.Statistic for those"
            )
        return self._prepared.counted


def _median_count(mean: float) -> int:
    """Give the median of a Poisson distribution."""
    if not mean:
        return 0
    # `pdtrik` solves P(N <= k) = 0.5 for a real number k.
    return int(np.ceil(special.pdtrik(0.5, mean)))


@dataclasses.dataclass(frozen=True, eq=False)
class EventLimits:
    """A statistic's limits as numbers of signal events, which `limit` turns into couplings.

    The events are those at the nominal value of every uncertain parameter. Each array has one
    number for each of the analysis's masses. `upper` and `lower` may also be a single number for
    all masses. Only `upper` is needed.

    Attributes:
        upper: the upper limit. It is infinite where there is no limit.
        lower: the lower end of a two-sided interval.
        unconstrained: the upper limit before a power constraint raised it.
        expected: the limits that background alone would give: their `median`, their 68% range from
            `lo1` to `hi1`, and their 95% range from `lo2` to `hi2`.
        p_value: the chance of so strong a signal from background alone, which has no unit.
        error: the Monte Carlo error of `unconstrained`, or of `upper` if that is not given.
    """

    upper: Float[np.ndarray, "masses"] | float
    _: dataclasses.KW_ONLY
    lower: Float[np.ndarray, "masses"] | float | None = None
    unconstrained: Float[np.ndarray, "masses"] | None = None
    expected: dict[str, Float[np.ndarray, "masses"]] = dataclasses.field(default_factory=dict)
    p_value: Float[np.ndarray, "masses"] | None = None
    error: Float[np.ndarray, "masses"] | None = None
