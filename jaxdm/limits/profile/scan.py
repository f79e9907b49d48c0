"""The limits of the profile likelihood ratio by the asymptotic formulas.

The scan tests signals of mu events until it has found where each p-value is 1 - cl: for the ends of
the observed interval, and for the five expected limits of the `BAND`, which are the median and
those at 1 and 2 sigma on either side. A `Crossing` is the search for one of these, and the
`Profiles` make the fits. Masses are given by their indices.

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
from jaxdm.limits.profile.asymptotic import BAND, band_p_values, observed_p_values
from jaxdm.limits.profile.crossing import Crossing, Effort, LowerCrossing, widest_search
from jaxdm.limits.profile.inversion import LOWER, UPPER, Crossings, invert, limits_of, record_tests
from jaxdm.limits.profile.profiles import Profiles, distance_to_end

if TYPE_CHECKING:
    from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio

_STRIDE, _WIDTH = 0.38, 0.1  # of a search's first step and last bracket, in ln(mu - its origin)
_FIRST_SIGNALS = np.exp(_STRIDE * np.arange(-2, 4))  # factors on a rough median limit
_MOST_SCANS = 3


def asymptotic_limits(profiles: Profiles, statistic: "LikelihoodRatio") -> EventLimits:
    """Find each mass's observed and expected limits, in signal events.

    If a fit turns out to have missed a higher maximum of the likelihood, the `profiles` are
    improved in place and the scan is repeated. The last of `_MOST_SCANS` scans that all needed
    this is returned with a warning.
    """
    for _ in range(_MOST_SCANS):
        limits = _scan(profiles, statistic)
        if not _find_higher_peaks(profiles, limits):
            return limits
    warn(
        "the likelihood has several peaks, and the limit may rest on a lower one: narrow the priors"
    )
    return limits


def _find_higher_peaks(profiles: Profiles, limits: EventLimits) -> bool:
    """Check for missed maxima of the likelihood, and say whether the scan must be repeated.

    This changes the `profiles` in two ways:

    - With mu held at each limit, the nuisance parameters are fitted from several starting points.
      If that finds a higher maximum, `widen_if_needed` makes all of that profile's later fits at a
      fixed mu start from several points too.
    - If a fit at a fixed mu has beaten the data's best fit, the best fit is made again from there.
    """
    changes = [profiles.asimov.widen_if_needed(limits.expected["median"])]
    if profiles.analysis.has_data:
        for end in (limits.upper, limits.lower):
            if end is not None:
                changes.append(profiles.observed.widen_if_needed(np.asarray(end)))
        changes.append(profiles.observed.improve_best())
    return any(changes)


def _scan(profiles: Profiles, statistic: "LikelihoodRatio") -> EventLimits:
    """Find every mass's observed interval, expected limits and p-value of no signal, once."""
    level = 1 - profiles.analysis.cl
    # With no signal, half of all experiments have a root of zero and the rest a normal one.
    p_of_no_signal = special.ndtr(-profiles.observed.significance)

    effort = Effort(widest_search(profiles.prepared.space), _STRIDE, _WIDTH)
    crossings_by_mass: list[Crossings] = []
    for mass, rough_limit in enumerate(profiles.rough_limits):
        # Each expected limit is sought upwards from mu = 0, with the rough limit as a first guess.
        crossings = {name: Crossing(0.0, rough_limit, effort) for name in BAND}
        if profiles.analysis.has_data:
            has_lower = statistic.is_two_sided and p_of_no_signal[mass] < level
            crossings |= _observed_crossings(profiles, mass, has_lower, effort)
        crossings_by_mass.append(crossings)

    def test(masses: np.ndarray, mu: np.ndarray, _needs_band: np.ndarray) -> np.ndarray:
        """Give `_p_values` of the pairs of a mass and a signal that `invert` asks for.

        `_needs_band` marks the pairs that an expected limit needs. It is ignored, since the band's
        p-values cost no further fit.
        """
        return _p_values(profiles, statistic, masses, mu)

    # A first grid of signals around each rough limit brackets most of the crossings at once.
    masses = np.arange(len(crossings_by_mass)).repeat(len(_FIRST_SIGNALS))
    mu = np.outer(profiles.rough_limits, _FIRST_SIGNALS).ravel()
    record_tests(crossings_by_mass, masses, mu, _p_values(profiles, statistic, masses, mu))
    invert(crossings_by_mass, test, level)
    limits = limits_of(crossings_by_mass, level, has_lower=statistic.is_two_sided)
    return dataclasses.replace(limits, p_value=p_of_no_signal)


def _observed_crossings(
    profiles: Profiles, mass: int, has_lower: bool, effort: Effort
) -> Crossings:
    """Start the searches for the ends of one mass's observed interval, around its best signal."""
    best = profiles.observed.best
    best_mu = best.signal[mass]
    distance = float(distance_to_end(profiles.rough_limits[mass], best_mu, best.events[mass]))
    crossings = {UPPER: Crossing(float(best_mu), distance, effort)}
    if has_lower:
        crossings[LOWER] = LowerCrossing(float(best_mu), distance, effort)
    return crossings


def _p_values(
    profiles: Profiles,
    statistic: "LikelihoodRatio",
    masses: Int[np.ndarray, "tests"],
    mu: Float[np.ndarray, "tests"],
) -> Float[np.ndarray, "tests columns"]:
    """Give the p-values of the signals `mu` at the `masses`, with a row for each such pair.

    Column 0 is for the observed data or, if there are none, for the Asimov data. The others follow
    `BAND`: they are for background alone that fluctuates by 0, -1, +1, -2 and +2 sigma.
    """
    reach = profiles.asimov.at(masses, mu).root
    roots = profiles.observed.at(masses, mu).root if profiles.analysis.has_data else reach
    observed = observed_p_values(statistic, roots, reach, profiles.observed.significance[masses])
    return np.column_stack([observed, band_p_values(statistic, reach)])
