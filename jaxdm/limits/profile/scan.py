"""The limits of the profile likelihood ratio by the asymptotic formulas.

The scan tests signals of mu events until it has found where each p-value is 1 - cl: for the ends of
the observed interval, and for the band of expected limits. A `Crossing` is the search for one of
these, and the `Profiles` make the fits.

A test needs two signed roots, sign(mu - best mu) sqrt(-2 ln ratio). One is that of the data. The
other is the signal's reach: its root for the Asimov data, which equal the expected background.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxdm.errors import warn
from jaxdm.limits.analysis import EventLimits
from jaxdm.limits.profile.asymptotic import BAND, expected_roots
from jaxdm.limits.profile.crossing import WIDEST_SEARCH, Crossing, Effort, LowerCrossing
from jaxdm.limits.profile.inversion import LOWER, UPPER, Crossings, invert, limits_of, record_tests
from jaxdm.limits.profile.profiles import TYPICAL_SIGMAS, Profiles

if TYPE_CHECKING:
    from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio

_EFFORT = Effort(widest=WIDEST_SEARCH, stride=0.38, width=0.1)
_FIRST_SIGNALS = np.exp(_EFFORT.stride * np.arange(-2, 4))  # factors on a rough median limit
_MOST_SCANS = 3


def asymptotic_limits(profiles: Profiles, statistic: "LikelihoodRatio") -> EventLimits:
    """Find the limits in events, and again if some fit turns out to have missed a higher peak."""
    for _ in range(_MOST_SCANS):
        limits = _scan(profiles, statistic)
        if not _find_higher_peaks(profiles, limits):
            return limits
    warn(
        "the likelihood has several peaks, and the limit may rest on a lower one: narrow the priors"
    )
    return limits


def _find_higher_peaks(profiles: Profiles, limits: EventLimits) -> bool:
    """Seek higher peaks at these limits, and improve the best fits. Say if anything changed."""
    changes = [profiles.asimov.widen_if_needed(limits.expected["median"])]
    if profiles.analysis.has_data:
        for end in (limits.upper, limits.lower):
            if end is not None:
                changes.append(profiles.observed.widen_if_needed(np.asarray(end)))
        changes.append(profiles.observed.improve_best())
    return any(changes)


def _scan(profiles: Profiles, statistic: "LikelihoodRatio") -> EventLimits:
    """Find the observed interval and the expected band of every mass, once."""
    level = 1 - profiles.analysis.cl
    # With no signal, half of all experiments have a root of zero and the rest a normal one.
    p_of_no_signal = special.ndtr(-profiles.observed.significance)

    crossings_by_mass: list[Crossings] = []
    for mass, rough_limit in enumerate(profiles.rough_limits):
        crossings = {name: Crossing(0.0, rough_limit, _EFFORT) for name in BAND}
        if profiles.analysis.has_data:
            has_lower = statistic.is_two_sided and p_of_no_signal[mass] < level
            crossings |= _observed_crossings(profiles, mass, has_lower)
        crossings_by_mass.append(crossings)

    def test(masses: np.ndarray, mu: np.ndarray, _needs_band: np.ndarray) -> np.ndarray:
        """Give all the p-values, since those of the band need no further fit."""
        return _p_values(profiles, statistic, masses, mu)

    # A first grid of signals around each rough limit brackets most of the crossings at once.
    masses = np.arange(len(crossings_by_mass)).repeat(len(_FIRST_SIGNALS))
    mu = np.outer(profiles.rough_limits, _FIRST_SIGNALS).ravel()
    record_tests(crossings_by_mass, masses, mu, _p_values(profiles, statistic, masses, mu))
    invert(crossings_by_mass, test, level)
    limits = limits_of(crossings_by_mass, level, has_lower=statistic.is_two_sided)
    return dataclasses.replace(limits, p_value=p_of_no_signal)


def _observed_crossings(profiles: Profiles, mass: int, has_lower: bool) -> Crossings:
    """Start the searches for the ends of one mass's observed interval, around its best signal."""
    best = profiles.observed.best
    best_mu, events = best.signal[mass], best.events[mass]
    # The noise of the signal's own events adds to that of the background.
    from_signal = TYPICAL_SIGMAS * best_mu / np.sqrt(events + 1)
    distance = np.hypot(profiles.rough_limits[mass], from_signal)
    crossings = {UPPER: Crossing(float(best_mu), distance, _EFFORT)}
    if has_lower:
        crossings[LOWER] = LowerCrossing(float(best_mu), distance, _EFFORT)
    return crossings


def _p_values(
    profiles: Profiles,
    statistic: "LikelihoodRatio",
    masses: Int[np.ndarray, "tests"],
    mu: Float[np.ndarray, "tests"],
) -> Float[np.ndarray, "tests columns"]:
    """Test pairs of a mass's index and a signal. Give the data's p-value, and then the band's."""
    has_data = profiles.analysis.has_data
    reach = profiles.asimov.at(masses, mu).root
    observed = profiles.observed.at(masses, mu).root if has_data else reach
    # Each row is one test. Its columns are the data, and then the outcomes that define the band.
    roots = np.column_stack([observed, np.maximum(expected_roots(reach), 0)])
    reaches = np.tile(reach[:, None], roots.shape[1])
    if statistic.is_two_sided and has_data:
        # Data with a signal show by themselves how far the tested one is from none. The Asimov
        # data can understate that, if the fit with no signal, from which they are made, bent the
        # spectra to explain the excess.
        significance = profiles.observed.significance[masses]
        reach_in_data = significance + observed
        reaches[:, 0] = np.where(significance > 0, np.maximum(reach, reach_in_data), reach)
    return statistic.asymptotic_p_values(roots, reaches)
