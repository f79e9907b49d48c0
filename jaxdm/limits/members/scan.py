"""The asymptotic limits of thousands of signals at once, if each has a likelihood with one peak.

`profile/scan.py` follows each signal by itself, and copes with several peaks and with limits that
do not exist. Here the p-value falls steadily as the tested signal mu leaves the best one, so secant
steps on whole arrays find where it is 1 - cl. A signal for which they fail is left to that scan.

The "root" of a signal is sign(mu - best mu) sqrt(-2 ln likelihood ratio). Its "reach" is its root
for the Asimov data, which equal the expected background.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.diagnostics import warn_of_deficit
from jaxdm.limits.members.fits import ManyProfiles
from jaxdm.limits.profile.asymptotic import BAND, band_p_values, observed_p_values, sigmas_of
from jaxdm.limits.profile.profiles import distance_to_end, rough_limits, used_events
from jaxdm.limits.rows import HostRows

if TYPE_CHECKING:
    from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio

_Excess: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some searches' indices and positions to ln(sigmas there / sigmas wanted), which rises."""

# A search moves in a position, which is the logarithm of a distance in events.
_USUAL_SLOPE = 0.8  # of the excess: 1 for many events, and 1/2 for few
_SLOPES = (0.01, 3.0)  # the range to which a secant's is cut
_LONGEST_STEP = 1.5
_LAST_STEP = 0.01  # is taken without another test, and leaves an error far below itself
_MOST_ROUNDS = 20
_LEAST_SIGMAS = 1e-6  # keeps a logarithm finite
_TRIAL_REACHES = np.geomspace(1e-3, 20, 4000)  # among which those of the expected limits are found


def limits_of_many(
    analysis: LimitAnalysis, statistic: "LikelihoodRatio"
) -> tuple[EventLimits, Bool[np.ndarray, "signals"]]:
    """Give each signal's limits in events, and mark those that cannot be trusted."""
    prepared, level = analysis._prepared, 1 - analysis.cl
    rows = HostRows.of(prepared.binned_likelihood)
    nominal_backgrounds = np.array([signal.group.background for signal in prepared.signals])
    guesses = rough_limits(rows, prepared.signals, nominal_backgrounds)
    profiles = ManyProfiles(prepared.signals, prepared.space, analysis.has_data, guesses / 2)
    expected = _expected_limits(profiles, statistic, level, guesses)
    upper, lower, p_value = expected["median"], None, None
    if analysis.has_data:
        warn_of_deficit(used_events(prepared), profiles.background_events())
        p_value = special.ndtr(-profiles.significance)
        observed = functools.partial(_observed_end, profiles, statistic, level, expected["median"])
        upper = observed(np.arange(len(guesses)), is_upper=True)
        if statistic.is_two_sided:
            lower, with_lower = np.zeros(len(guesses)), np.flatnonzero(p_value < level)
            lower[with_lower] = observed(with_lower, is_upper=False)
    limits = EventLimits(
        upper, lower=lower, unconstrained=upper.copy(), expected=expected, p_value=p_value
    )
    ends = [upper, *expected.values(), *([] if lower is None else [lower])]
    return limits, profiles.is_doubtful | np.isnan(ends).any(axis=0)


def _expected_limits(
    profiles: ManyProfiles,
    statistic: "LikelihoodRatio",
    level: float,
    guesses: Float[np.ndarray, "signals"],
) -> dict[str, Float[np.ndarray, "signals"]]:
    """Find the five expected limits of the `BAND`. Each is the signal that has a certain reach."""
    sigmas = sigmas_of(band_p_values(statistic, _TRIAL_REACHES))
    reaches = [float(np.interp(sigmas_of(level), column, _TRIAL_REACHES)) for column in sigmas.T]

    def signals_with(reach: float, starts: np.ndarray) -> np.ndarray:
        """Give each signal's mu that has this `reach`, searching from the mu in `starts`."""

        def excess(signals: np.ndarray, positions: np.ndarray) -> np.ndarray:
            """Compare some signals' reaches at mu = exp(position) with the wanted one."""
            return _log_ratio(profiles.reaches(signals, np.exp(positions)), reach)

        return np.exp(_solve(excess, np.log(starts)))

    median = signals_with(reaches[0], guesses)  # the first of the `BAND`
    others = [
        signals_with(reach, median * (reach / reaches[0]) ** (1 / _USUAL_SLOPE))
        for reach in reaches[1:]
    ]
    return dict(zip(BAND, [median, *others], strict=True))


def _observed_end(
    profiles: ManyProfiles,
    statistic: "LikelihoodRatio",
    level: float,
    median_limits: Float[np.ndarray, "signals"],
    signals: Int[np.ndarray, "searches"],
    is_upper: bool,
) -> Float[np.ndarray, "searches"]:
    """Find the upper or the lower end of some signals' observed intervals, in events.

    At the position x of a search, the tested signal is:

        mu = best mu + exp(x)          for an upper end
        mu = best mu / (1 + exp(x))    for a lower end, which so stays above zero
    """
    best_mu = np.asarray(profiles.best.signal[signals], float)
    distances = distance_to_end(median_limits[signals], best_mu, profiles.best.events[signals])

    def mu_at(searches: np.ndarray | slice, positions: np.ndarray) -> np.ndarray:
        """Give the signals that some searches test at their positions."""
        if is_upper:
            return best_mu[searches] + np.exp(positions)
        return best_mu[searches] / (1 + np.exp(positions))

    def excess(searches: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Compare the p-values of some searches' signals with the level."""
        tested, mu = signals[searches], mu_at(searches, positions)
        roots, reaches = profiles.roots(tested, mu), profiles.reaches(tested, mu)
        p_values = observed_p_values(statistic, roots, reaches, profiles.significance[tested])
        return _log_ratio(sigmas_of(p_values), float(sigmas_of(level)))

    starts = np.log(distances if is_upper else distances / best_mu)
    return mu_at(slice(None), _solve(excess, starts))


def _log_ratio(sigmas: Float[np.ndarray, "tests"], wanted: float) -> Float[np.ndarray, "tests"]:
    """Give ln(sigmas / wanted), which is nearly a straight line in a search's position."""
    return np.log(np.maximum(sigmas, _LEAST_SIGMAS) / wanted)


def _solve(excess: _Excess, starts: Float[np.ndarray, "searches"]) -> Float[np.ndarray, "searches"]:
    """Find the position at which each search's `excess` is zero, or NaN if it is not found.

    A step follows the secant through a search's last two tests. If that would leave the bracket
    which its tests have set, it goes to the middle of that bracket instead.
    """
    count = len(starts)
    positions, solutions = np.array(starts, float), np.full(count, np.nan)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    last_positions, last_values = np.full(count, np.nan), np.full(count, np.nan)
    active = np.flatnonzero(np.isfinite(positions))
    for _ in range(_MOST_ROUNDS):
        if not len(active):
            break
        x = positions[active]
        values = excess(active, x)
        low[active] = np.where(values < 0, x, low[active])
        high[active] = np.where(values < 0, high[active], x)
        secants = (values - last_values[active]) / (x - last_positions[active])
        slopes = np.clip(np.nan_to_num(secants, nan=_USUAL_SLOPE), *_SLOPES)
        following = x - np.clip(values / slopes, -_LONGEST_STEP, _LONGEST_STEP)
        is_outside = (following < low[active]) | (following > high[active])
        following[is_outside] = (low[active][is_outside] + high[active][is_outside]) / 2

        last_positions[active], last_values[active], positions[active] = x, values, following
        # The first step rests on a guessed slope, so only a later one can be the last.
        is_done = (np.abs(following - x) < _LAST_STEP) & (np.isfinite(secants) | (following == x))
        solutions[active[is_done]] = following[is_done]
        active = active[~is_done & np.isfinite(following)]
    return solutions
