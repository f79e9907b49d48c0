"""The computation of a limit for one halo: signals, then a statistic, then couplings.

The signal of each mass is computed once, at a reference coupling: one zeptobarn (1e-45 cm^2), or
the interaction's own strength. The statistic finds the limit as a number of signal events, and
the ratio of that to the reference signal's events gives the limit on the coupling.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.backend.precision import in_float64, precision
from jaxdm.events.observation import Observation, UndatedEvents
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.jobs.job import Job
from jaxdm.limits.analysis import EventLimits, LimitAnalysis, PreparedData
from jaxdm.limits.couplings import Coupling, limits_on_coupling
from jaxdm.limits.diagnostics import warn_of_deficit
from jaxdm.limits.hypothesis import Experiments, Hypothesis, LimitSetup, limit_setup, no_events
from jaxdm.limits.members.signals import Members, signals_of_members
from jaxdm.limits.results import Limit
from jaxdm.limits.signals import MassSignal, signals_of_masses
from jaxdm.limits.statistics.statistic import Statistic

# Both are in signal events at the reference coupling.
_FAINTEST_SIGNAL = {"float32": 1e-25, "float64": 1e-200}  # a fainter one counts as none
_SAFE_IN_FLOAT32 = (1e-10, 1e25)  # the range in which the brightest mass's signal must lie


class LimitRequest(NamedTuple):
    """The checked arguments of `limit` that are the same for all its halos.

    Attributes:
        experiments: the data sets or, for a sensitivity, the detectors.
        masses: the WIMP masses in GeV.
        cells: the number of true energies at which each detector's response is tabulated, or None
            for the default.
        likelihood_bins: the bins of a `Likelihood` that was given as the data, if it has any.
        cl: the confidence level.
        seed: the seed of any toys, which are simulated experiments.
        job: what keeps finished toys, shares them among processes and shows their progress.
        members: for many members of an ensemble at once, the one that goes with each mass. They
            take the place of the set-up's halo.
    """

    experiments: Experiments
    masses: Float[np.ndarray, "masses"]
    cells: int | None
    likelihood_bins: int | None
    cl: float
    seed: int
    job: Job
    members: Members | None = None

    @property
    def has_data(self) -> bool:
        """Whether this is an observed limit, and not the sensitivity of detectors alone."""
        return isinstance(self.experiments[0], DataSet)

    def set_up(self, hypothesis: Hypothesis) -> LimitSetup:
        """Give the detectors' models, the nuisance parameters and the observations for a limit.

        The `hypothesis` is the assumed halo, density, interaction and priors. The set-up is made in
        the current precision and at the lightest mass, which each signal replaces by its own.
        """
        lightest = self.masses.min()
        return limit_setup(self.experiments, hypothesis, lightest, self.cells, self.likelihood_bins)


def limit_for_halo(request: LimitRequest, statistic: Statistic, setup: LimitSetup) -> Limit:
    """Find the limits in signal events, and turn them into limits on the coupling.

    If float32 may have lost the signal, it starts again in float64. A mass whose signal is too
    faint to count gets an infinite limit.
    """
    prepared = _prepare(request, statistic, setup)
    if _needs_float64(prepared.signals):
        with in_float64():
            return limit_for_halo(request, statistic, request.set_up(setup.hypothesis))

    reference_events = np.array([signal.total_events for signal in prepared.signals])
    is_visible = reference_events > _FAINTEST_SIGNAL[precision()]
    if is_visible.any():
        visible_masses = request.masses[is_visible]
        in_events = _apply(statistic, request, visible_masses, prepared.at_masses(is_visible))
    else:
        in_events = EventLimits(upper=np.inf)

    interaction_model = setup.fit_setup.detector_models[0].interaction_model
    coupling = Coupling.of(interaction_model, reference_events, is_visible)
    return Limit(
        statistic=statistic.name,
        statistic_title=statistic.title,
        cl=request.cl,
        mass=request.masses,
        parameter=coupling.parameter,
        unit=coupling.unit,
        is_sensitivity=not request.has_data,
        setup={"precision": precision()},
        **limits_on_coupling(coupling, in_events, statistic.name)._asdict(),
    )


def _prepare(request: LimitRequest, statistic: Statistic, setup: LimitSetup) -> PreparedData:
    """Put the data into the form that the statistic reads, and compute each mass's signal.

    A statistic that fits the likelihood gets the observations whole, since it needs the rate at
    each event. Any other gets the energies or counts as `counted`, beside emptied lists of events.
    """
    observations: Sequence[Observation] = setup.observations
    counted: list[UndatedEvents] = []
    if request.has_data and not statistic._fits_likelihood:
        counted = _counted_events(setup, statistic.title)
        observations = _with_empty_lists(setup)
    # Lists are padded to a few standard lengths, which share their compiled programs.
    observations = [observation._padded() for observation in observations]

    with_lists = request.has_data and statistic._fits_likelihood
    arguments = setup.fit_setup, observations, request.masses, with_lists
    if request.members is None:
        signals = signals_of_masses(*arguments)
    else:
        signals = signals_of_members(*arguments, request.members)
    is_of_members = request.members is not None
    return PreparedData(setup.fit_setup, observations, counted, signals, request.job, is_of_members)


def _counted_events(setup: LimitSetup, method: str) -> list[UndatedEvents]:
    """Give each data set's sorted energies in its detector's range, or its counts in bins.

    Any dates are dropped. `method` is the statistic's title, for warnings and errors.
    """
    pairs = zip(setup.observations, setup.detectors, strict=True)
    return [observation._counted(detector, method) for observation, detector in pairs]


def _with_empty_lists(setup: LimitSetup) -> list[Observation]:
    """Give the observations with each list of events emptied, as no rates are needed at them."""
    pairs = zip(setup.observations, setup.detectors, strict=True)
    return [
        no_events(detector) if observation._can_be_binned else observation
        for observation, detector in pairs
    ]


def _needs_float64(signals: Sequence[MassSignal]) -> bool:
    """Say whether the interaction is so weak or so strong that float32 may have lost its signal."""
    if precision() == "float64" or not any(signal.is_possible for signal in signals):
        return False
    brightest = np.max([signal.total_events for signal in signals])
    low, high = _SAFE_IN_FLOAT32
    return not low < brightest < high


def _apply(
    statistic: Statistic,
    request: LimitRequest,
    visible_masses: Float[np.ndarray, "masses"],
    prepared: PreparedData,
) -> EventLimits:
    """Ask the statistic for its limits in signal events, at the masses that the detectors see."""
    analysis = LimitAnalysis(
        masses=visible_masses,
        cl=request.cl,
        has_data=request.has_data,
        seed=request.seed,
        progress=request.job.progress,
        _prepared=prepared,
    )
    if prepared.counted and statistic.uses_background:
        warn_of_deficit(analysis.events, analysis.background)
    return statistic.limits(analysis)
