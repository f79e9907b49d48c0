"""Inverting a test at all masses at once, and doing so with the asymptotic formulas."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, Protocol

import numpy as np
from scipy import special

from jaxdm.errors import warn
from jaxdm.limits.analysis import EventLimits, LimitAnalysis, report_deficit
from jaxdm.limits.hypothesis import centres, spanning_points
from jaxdm.limits.profile.asymptotic import BAND, expected_roots
from jaxdm.limits.profile.crossing import WIDEST_SEARCH, Crossing, Effort, LowerCrossing
from jaxdm.limits.profile.fitting import Measurement
from jaxdm.limits.profile.ratios import Profile, rates_at
from jaxdm.limits.rows import host_rows
from jaxdm.limits.signals import listed_masses, make_signals, report_narrow_signals

UPPER, LOWER = "unconstrained", "lower"
COLUMNS = {UPPER: 0, LOWER: 0} | {name: 1 + index for index, name in enumerate(BAND)}
"""Where each crossing finds its p-value: first comes the data's, and then those of the `BAND`."""

_EFFORT = Effort(widest=WIDEST_SEARCH, stride=0.38, width=0.1)
_FIRST_SIGNALS = np.exp(_EFFORT.stride * np.arange(-2, 4))  # over a first guess of the median limit
_MOST_SCANS = 3
_FAINT, _MOST_ERROR = 0.1, 0.02  # of a signal whose count is checked, and of that count

Crossings = dict[str, Crossing]
Test = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From masses' indices and signals to rows of p-values, in the order of the `COLUMNS`.

Its third argument says which rows the band has asked for. The others may have NaN for the band.
"""


class Rule(Protocol):
    """How a statistic turns signed roots into p-values. See `LikelihoodRatio`."""

    is_two_sided: ClassVar[bool]
    uses_toys_without_signal: ClassVar[bool]

    def asymptotic_p_values(self, roots: np.ndarray, reach: np.ndarray) -> np.ndarray: ...

    def toy_p_values(
        self, roots: np.ndarray, with_signal: np.ndarray, without: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]: ...


def invert(crossings: Sequence[Crossings], test: Test, level: float) -> None:
    """Test all the signals that each mass's crossings ask for, in rounds, until they are found."""
    while True:
        is_for_band: dict[tuple[int, float], bool] = {}
        for mass, own in enumerate(crossings):
            for name, crossing in own.items():
                for signal in crossing.wanted(level):
                    is_for_band[mass, signal] = name in BAND or is_for_band.get(
                        (mass, signal), False
                    )
        if not is_for_band:
            return
        masses, signals = map(np.array, zip(*is_for_band, strict=True))
        record(crossings, masses, signals, test(masses, signals, np.array([*is_for_band.values()])))


def record(
    crossings: Sequence[Crossings], masses: np.ndarray, signals: np.ndarray, p_values: np.ndarray
) -> None:
    """Tell each mass's crossings of these tests."""
    for mass, signal, row in zip(masses, signals, p_values, strict=True):
        for name, crossing in crossings[mass].items():
            crossing.add(float(signal), row[COLUMNS[name]])


def limits_of(crossings: Sequence[Crossings], level: float, has_lower: bool) -> EventLimits:
    """The ends and the band. With no data, the `upper` limit is the median expected one."""

    def column(name: str, otherwise: float) -> np.ndarray:
        return np.array([own[name].at(level) if name in own else otherwise for own in crossings])

    upper = column(UPPER, np.inf)
    lower = column(LOWER, 0.0) if has_lower else None
    expected = {name: column(name, np.inf) for name in BAND}
    return EventLimits(upper, lower=lower, unconstrained=upper, expected=expected)


class Profiles:
    """The profile of the `observed` data, and that of the `asimov` data, at all the masses.

    The Asimov data are the background as it fits the observed ones with no signal. If there are no
    observed data, it is the nominal background, and the two profiles are one.
    """

    def __init__(self, analysis: LimitAnalysis):
        self.analysis, places, space = analysis, analysis._places, analysis._fit_setup.space
        self.masses = np.arange(len(places))
        self.rows = host_rows(places[0].signals.binned.joint)
        none = np.array([signals.nominal for signals, _ in places], float)
        if analysis.has_data:
            has_lists = places[0].signals.listed is not None
            recorded = None if has_lists else np.tile(self.rows.recorded, (len(places), 1))
            data = Measurement(recorded, np.tile(space.centres, (len(places), 1)))
            self.observed = Profile(places, space, data, none)
            none = self.observed.none.u
        background = rates_at(places, space, self.masses, none).rates.background
        if analysis.has_data:
            pairs = zip(analysis._observations, analysis._fit_setup.detector_models, strict=True)
            tallies = [
                observation._tally(detector_model.detector) for observation, detector_model in pairs
            ]
            report_deficit(
                sum(tally[1] for tally in tallies if tally), background.sum(axis=1).min()
            )
        self.asimov = Profile(places, space, Measurement(background, none), none)
        self.guesses = np.array([self._guess(mass, own) for mass, own in enumerate(background)])
        if analysis.has_data:
            self.observed.find_best(self.guesses / 2)
        else:
            self.observed = self.asimov

    def _guess(self, mass: int, background: np.ndarray) -> float:
        """Roughly the median limit, if nothing were uncertain."""
        signals, position = self.analysis._places[mass]
        shape = signals.signal[position] / float(signals.sizes[position])
        information = shape**2 / (self.rows.variance(background + 2 * shape) + 1e-30)
        return 1.6 / np.sqrt(information.sum())

    def data_crossings(self, mass: int, has_lower: bool) -> Crossings:
        """Those of the observed interval's ends."""
        best, events = self.observed.best.signal[mass], self.observed.best.events[mass]
        guess = np.hypot(self.guesses[mass], 1.6 * best / np.sqrt(events + 1))
        crossings = {UPPER: Crossing(float(best), guess, _EFFORT)}
        if has_lower:
            crossings[LOWER] = LowerCrossing(float(best), guess, _EFFORT)
        return crossings

    def report(self, upper: np.ndarray) -> None:
        """Warn of whatever casts doubt on the fits, with these limits."""
        masses = self.analysis.masses
        if failed := sorted(self.observed.failed | self.asimov.failed):
            warn(f"a fit at {listed_masses(masses[failed])} did not converge: narrow the priors")
        if self.analysis.has_data and (beaten := self.observed.beaten):
            warn(
                f"the best fit at {listed_masses(masses[beaten])} is not the highest peak: "
                "narrow the priors"
            )
        unexplained = self.observed.best.unexplained * self.analysis.has_data
        if unexplained.any():
            warn(
                f"up to {unexplained.max():g} events fit neither signal nor background at "
                f"{listed_masses(masses[unexplained > 0])}, so the result there cannot be trusted: "
                "add a background, or use the statistic optimum-interval"
            )
        bounded = np.flatnonzero(np.isfinite(upper))
        places = [self.analysis._places[mass] for mass in bounded.tolist()]
        report_narrow_signals(self.analysis._observations, places, masses[bounded])
        if len(bounded) and (rough := self._unresolved(bounded, upper[bounded])):
            warn(
                f"the limit at {listed_masses(masses[rough])} is rough, since it rests on the far "
                "end of a spectrum that the priors all but remove"
            )

    def _unresolved(self, masses: np.ndarray, signals: np.ndarray) -> list[int]:
        """Count each faint signal again, on a table that is made for the best fit at its limit."""
        fit_setup, rough = self.analysis._fit_setup, []
        if not len(centres(fit_setup.space)):
            return []
        _, all_u, all_events = self.observed.at(masses, signals)
        for mass, u, share in zip(masses, all_u, all_events / signals, strict=True):
            if share > _FAINT:
                continue
            usual, position = self.analysis._places[mass]
            alone = np.full(len(usual.masses), float(usual.masses[position]))
            points = np.tile(u, (len(spanning_points(fit_setup.space)), 1)).astype(float)
            finer = make_signals(
                fit_setup, self.analysis._observations, alone, points, self.analysis.has_data
            )
            counted = np.asarray(finer.sizes)[0] / usual.sizes[position]
            if abs(counted - share) > _MOST_ERROR * share:
                rough.append(mass)
        return rough


def asymptotic_limits(profiles: Profiles, rule: Rule) -> EventLimits:
    """The scan is repeated if it came upon a better fit than the best, or missed a peak."""
    for _ in range(_MOST_SCANS):
        limits = _scan(profiles, rule)
        changes = [profiles.asimov.widen(limits.expected["median"])]
        if profiles.analysis.has_data:
            ends = (end for end in (limits.upper, limits.lower) if end is not None)
            changes += [profiles.observed.widen(np.asarray(end)) for end in ends]
            changes.append(profiles.observed.improve_best())
        if not any(changes):
            return limits
    warn(
        "the likelihood has several peaks, and the limit may rest on a lower one: narrow the priors"
    )
    return limits


def _scan(profiles: Profiles, rule: Rule) -> EventLimits:
    analysis, level = profiles.analysis, 1 - profiles.analysis.cl

    def test(masses: np.ndarray, signals: np.ndarray, _for_band: object = None) -> np.ndarray:
        reach = profiles.asimov.at(masses, signals).root
        observed = profiles.observed.at(masses, signals).root if analysis.has_data else reach
        roots = np.column_stack([observed, np.maximum(expected_roots(reach), 0)])
        reaches = np.tile(reach[:, None], roots.shape[1])
        if rule.is_two_sided and analysis.has_data:
            # Data with a signal show by themselves how far the tested one is from none. The Asimov
            # data can understate that, if their shapes were bent to explain the excess.
            significance = profiles.observed.significance[masses]
            reaches[:, 0] = np.where(
                significance > 0, np.maximum(reach, significance + observed), reach
            )
        return rule.asymptotic_p_values(roots, reaches)

    # With no signal, half of all experiments have a root of zero and the rest a normal one.
    p_none = special.ndtr(-profiles.observed.significance)
    crossings: list[Crossings] = []
    for mass, guess in enumerate(profiles.guesses):
        crossings.append({name: Crossing(0.0, guess, _EFFORT) for name in BAND})
        if analysis.has_data:
            has_lower = rule.is_two_sided and p_none[mass] < level
            crossings[-1] |= profiles.data_crossings(mass, has_lower)
    first = (
        profiles.masses.repeat(len(_FIRST_SIGNALS)),
        np.outer(profiles.guesses, _FIRST_SIGNALS).ravel(),
    )
    record(crossings, *first, test(*first))
    invert(crossings, test, level)
    limits = limits_of(crossings, level, rule.is_two_sided)
    return dataclasses.replace(limits, p_value=p_none)
