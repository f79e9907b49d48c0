"""The two profile likelihoods that a limit needs, and the warnings about their fits.

One is that of the observed data. The other is that of the Asimov data, which equal the expected
background, and which give the expected limits and the ratio's asymptotic distribution. Masses are
given by their indices, signals mu in events, and u stands for the nuisance parameters. A `Profile`
holds the fits of one set of data, and a row is one of its bins or modulation amplitudes.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxdm.backend.precision import precision
from jaxdm.backend.types import Floats
from jaxdm.errors import warn
from jaxdm.limits.analysis import LimitAnalysis, PreparedData
from jaxdm.limits.diagnostics import listed_masses, warn_of_deficit, warn_of_narrow_signals
from jaxdm.limits.nuisances import shape_axes, spanning_points
from jaxdm.limits.profile.exact import RequestedData, rates_in_bins
from jaxdm.limits.profile.ratios import Profile
from jaxdm.limits.rows import HostRows
from jaxdm.limits.signals import MassSignal, make_signal_group

TYPICAL_SIGMAS = 1.6
"""The distance of a limit from the best signal in first guesses, as at 90% confidence."""

_LEAST_VARIANCE = 1e-30  # keeps an empty bin from dividing by zero
_FAINT = 0.1  # the share of its nominal events below which a fitted signal is counted again
_MOST_RECOUNT_ERROR = 0.02  # by which that count may differ


class Profiles:
    """The profiles of the observed data and of the Asimov data, at all the masses.

    Attributes:
        analysis, prepared: the limit's settings, and its data and signals.
        rows: what the rows of the binned likelihood recorded, and which of them count events.
        observed: the profile of the data. If there are none, it is the Asimov one.
        asimov: the profile of the background as it fits the data with no signal or, if there are
            no data, of the nominal background.
        rough_limits: each mass's median limit in events, roughly, if nothing were uncertain.
    """

    def __init__(self, analysis: LimitAnalysis, prepared: PreparedData):
        self.analysis, self.prepared = analysis, prepared
        self.rows = HostRows.of(prepared.binned_likelihood)
        signals, space = prepared.signals, prepared.space

        u = np.array([signal.group.nominal for signal in signals], float)
        if analysis.has_data:
            self.observed = Profile(signals, space, self._observed_data(), start=u)
            u = np.asarray(self.observed.no_signal.u)
        rates = rates_in_bins(signals, space, np.arange(len(signals)), u).rates
        backgrounds = np.asarray(rates.background)
        if analysis.has_data:
            warn_of_deficit(used_events(prepared), backgrounds.sum(axis=1).min())
        self.asimov = Profile(signals, space, RequestedData(backgrounds, centres=u), start=u)

        self.rough_limits = rough_limits(self.rows, signals, backgrounds)
        if analysis.has_data:
            self.observed.find_best(self.rough_limits / 2)
        else:
            self.observed = self.asimov

    def _observed_data(self) -> RequestedData:
        """Give the observed data as the fits take them, repeated for each mass.

        They are what each bin `recorded`, and the measured `centres` of the constraints on the
        nuisances. If there are lists of events, `recorded` is None, which tells the fits to use
        them unbinned.
        """
        signals = self.prepared.signals
        centres = np.tile(self.prepared.space.centres, (len(signals), 1))
        has_lists = signals[0].group.listed is not None
        if has_lists:
            return RequestedData(recorded=None, centres=centres)
        return RequestedData(np.tile(self.rows.recorded, (len(signals), 1)), centres)

    def warn_of_doubts(self, upper: Float[np.ndarray, "masses"]) -> None:
        """Warn of whatever casts doubt on the fits, or on these `upper` limits in events."""
        masses = self.analysis.masses
        if failed := sorted(self.observed.failed | self.asimov.failed):
            advice = "narrow the priors, or fix some uncertain parameters"
            if precision() == "float32":
                advice = f"use float64, {advice}"
            warn(
                f"a fit at {listed_masses(masses[failed])} did not converge, so the limits there "
                f"may be too strong: {advice}"
            )
        if self.analysis.has_data:
            self._warn_of_best_fits()

        with_limit = np.flatnonzero(np.isfinite(upper))
        signals = [self.prepared.signals[mass] for mass in with_limit.tolist()]
        warn_of_narrow_signals(self.prepared.observations, signals, masses[with_limit])
        if unresolved := self._unresolved_masses(with_limit, upper[with_limit]):
            warn(
                f"the limit at {listed_masses(masses[unresolved])} is rough, since it rests on the "
                "far end of a spectrum that the priors all but remove"
            )

    def _warn_of_best_fits(self) -> None:
        """Warn at the masses where the best fit to the observed data cannot be trusted.

        Either a fit with mu held fixed found a higher ln L, or some events fit neither the signal
        nor the background.
        """
        masses = self.analysis.masses
        if beaten := self.observed.beaten:
            warn(
                f"the best fit at {listed_masses(masses[beaten])} is not the highest peak: "
                "narrow the priors"
            )
        unexplained = self.observed.best.unexplained
        if unexplained.any():
            warn(
                f"up to {unexplained.max():g} events fit neither signal nor background at "
                f"{listed_masses(masses[unexplained > 0])}, so the result there cannot be trusted: "
                "add a background, or use the statistic optimum-interval"
            )

    def _unresolved_masses(
        self, masses: Int[np.ndarray, "tests"], mu: Float[np.ndarray, "tests"]
    ) -> list[int]:
        """Find the masses whose energy grid is too coarse for the signal fitted at the limit mu.

        A detector's response is tabulated on a grid of true energies. The nuisances may leave only
        the far end of a spectrum, which spans few points of it. Each such faint signal is counted
        again on a table that is made for it alone, and its mass is listed if the two counts differ.
        """
        if not len(masses) or not shape_axes(self.prepared.space).any():
            return []
        fits = self.observed.at(masses, mu)
        unresolved = []
        for mass, u, share in zip(masses, fits.u, fits.events / mu, strict=True):
            if share > _FAINT:
                continue
            recounted = self._recounted_share(self.prepared.signals[mass], u)
            if abs(recounted - share) > _MOST_RECOUNT_ERROR * share:
                unresolved.append(mass)
        return unresolved

    def _recounted_share(self, signal: MassSignal, u: Float[np.ndarray, "nuisances"]) -> float:
        """Give a signal's expected events at `u`, divided by those at the nominal nuisances.

        The first number comes from a new table of the detectors' response, which spans only the
        recoil energies that this mass reaches at `u`. It therefore checks the usual, wider table.
        """
        group, position = signal  # the masses that share a table, and this one's index among them
        fit_setup, observations = self.prepared.fit_setup, self.prepared.observations
        # The mass and the point are repeated to their usual shapes, so that nothing is compiled.
        masses = np.full(len(group.masses), float(group.masses[position]))
        points = np.tile(u, (len(spanning_points(fit_setup.space)), 1)).astype(float)
        finer = make_signal_group(fit_setup, observations, masses, points, self.analysis.has_data)
        return np.asarray(finer.total_events)[0] / group.total_events[position]


def used_events(prepared: PreparedData) -> int:
    """Count the observed events that the likelihood uses."""
    total = 0
    detector_models = prepared.fit_setup.detector_models
    for observation, model in zip(prepared.observations, detector_models, strict=True):
        if tally := observation._events_read_and_used(model.detector):
            _, used = tally
            total += used
    return total


def rough_limits(
    rows: HostRows, signals: Sequence[MassSignal], backgrounds: Float[np.ndarray, "masses rows"]
) -> Float[np.ndarray, "masses"]:
    """Estimate each median limit in events, from the Fisher information at two signal events:

        limit = 1.6 / sqrt(sum over rows of f^2 / variance)

    Here f is a row's share of the signal. The variance is background + 2 f for a count, and the
    squared error for a modulation amplitude.
    """
    shares = np.array([signal.shares_in_rows for signal in signals])
    variances = np.array([rows.variance(mean) for mean in backgrounds + 2 * shares])
    information = shares**2 / (variances + _LEAST_VARIANCE)
    return TYPICAL_SIGMAS / np.sqrt(information.sum(axis=1))


def distance_to_end(median_limit: Floats, best_mu: Floats, events: Floats) -> np.ndarray:
    """Guess how far from the best signal an observed interval ends, in events.

    With n for the signal `events` in the best fit, and 1.6 for `TYPICAL_SIGMAS`:

        distance^2 = median limit^2 + (1.6 best mu)^2 / (n + 1)

    The second term is the signal's own Poisson noise, and its 1 keeps it finite at n = 0.
    """
    return np.hypot(median_limit, TYPICAL_SIGMAS * best_mu / np.sqrt(events + 1))
