"""How closely the limits are sought with toys, and what Monte Carlo error they then have.

Toys are simulated experiments. Each search for a limit is a `Crossing`, which starts at the
asymptotic limit. A test with toys is costly, so each crossing gets only the effort that it needs.

The `level` is the p-value at a limit, 1 - cl. The band is the limits that background alone would
give: their `median`, `lo1` at one sigma below it, and so on. The effective toys are those that
count towards a p-value, which for CLs can be far fewer than were drawn.
"""

import numpy as np

from jaxdm.backend.types import Floats
from jaxdm.limits.analysis import EventLimits
from jaxdm.limits.profile.crossing import Crossing, Effort, LowerCrossing
from jaxdm.limits.profile.inversion import LOWER, UPPER, Crossings
from jaxdm.limits.profile.profiles import Profiles

# An effort gives the range, the first stride and the final bracket of a search. See `Effort`.
_FOR_BAND = Effort(widest=1e4, stride=0.2, width=0.05, smooth_width=0.8, smooth_sigmas=1.1)
_FOR_DATA = Effort(widest=1e4, stride=0.1, width=0.02, smooth_width=0.3, smooth_sigmas=0.3)
# With few events a p-value falls in steps, which only a close search finds.
_FOR_STEPS = Effort(widest=1e4, stride=0.25, width=0.02, smooth_width=0.3, smooth_sigmas=0.15)
_STEPS_BELOW = 5.0  # events in a rough median limit, or in the noise of the best signal


def start_crossings(
    profiles: Profiles, asymptotic: EventLimits, mass: int, has_lower: bool
) -> Crossings:
    """Start the searches for one mass's limits, each at its `asymptotic` value if that is finite.

    The `mass` is an index, and `has_lower` says whether the test has excluded a signal of zero.
    The result has a search for each edge of the band and its median, under their names. With data
    it also has `UPPER` and, if `has_lower` and the best signal is positive, `LOWER`. Those two
    search outwards from the best signal, and the others from zero.
    """
    has_steps = profiles.rough_limits[mass] < _STEPS_BELOW
    crossings = {}
    for name, limits in asymptotic.expected.items():
        if np.isfinite(limits[mass]):
            can_be_the_limit = name in ("median", "lo1")  # by a power constraint, or with no data
            effort = _FOR_STEPS if has_steps and can_be_the_limit else _FOR_BAND
            crossings[name] = Crossing(0.0, limits[mass], effort)
    if not profiles.analysis.has_data:
        return crossings

    best = profiles.observed.best
    best_mu = float(best.signal[mass])
    # The noise of the best signal is the root of its events, hence the square.
    effort = _FOR_STEPS if has_steps and best.events[mass] < _STEPS_BELOW**2 else _FOR_DATA
    upper = np.asarray(asymptotic.upper)[mass]
    if np.isfinite(upper):
        crossings[UPPER] = Crossing(best_mu, upper - best_mu, effort)
    if has_lower and best_mu > 0:
        lower = np.asarray(asymptotic.lower)[mass]
        crossings[LOWER] = LowerCrossing(best_mu, best_mu - lower, effort)
    return crossings


def p_value_noise(p_value: float, toys: Floats) -> Floats:
    """Give the binomial error sqrt(p (1 - p) / toys) of a p-value from so many toys."""
    return np.sqrt(p_value * (1 - p_value) / toys)


def observed_limit_error(crossings: Crossings, level: float, effective_toys: float) -> float:
    """Give the Monte Carlo error of the observed limit in events, or zero if there is no limit."""
    if not _has_limit(crossings, UPPER, level):
        return 0.0
    return crossings[UPPER].error(level, float(p_value_noise(level, effective_toys)))


def median_limit_error(
    crossings: Crossings, level: float, effective_toys: float, toys: int
) -> float:
    """Give the Monte Carlo error of the median expected limit in events, or zero if it has none.

    The error from the p-value's noise is added in quadrature to that of the median itself:

        error of a median = sigma sqrt(pi / (2 toys))

    Here sigma is the spread of the expected limits, from the band's lower edge to its median.
    """
    if not _has_limit(crossings, "median", level):
        return 0.0
    median = crossings["median"]
    from_p_value = median.error(level, float(p_value_noise(level, effective_toys)))
    sigma = median.at(level) - crossings["lo1"].at(level)
    return float(np.hypot(from_p_value, sigma * np.sqrt(np.pi / 2 / toys)))


def _has_limit(crossings: Crossings, name: str, level: float) -> bool:
    """Say whether the search of this `name` was made, and found a finite limit."""
    return name in crossings and not np.isinf(crossings[name].at(level))
