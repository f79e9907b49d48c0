"""The interval of Feldman and Cousins (arXiv:physics/9711021), from a count and its background.

For a signal of s events on a known background of b, each possible count n is ranked by the ratio:

    R(n) = Poisson(n; s + b) / Poisson(n; max(n, b))

The denominator is the best that any signal s >= 0 can do for that count. Counts are taken in the
order of falling R until their chances add up to the confidence level. The interval holds every s
for which the observed count is among them.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.statistic import Statistic

_COARSE_SIGNALS = 601  # that are tried across the whole interval
_FINE_SIGNALS = 21  # that are tried within one coarse step beyond each end
_LEAST_MEAN = 1e-300  # keeps the logarithm finite with no signal and no background
_TIE = 1e-12  # values of ln R that differ by less are equal, but for rounding

_MOST_SMOOTHED_BACKGROUND = 100  # events, from which on the upper end is not smoothed
_ADDED_BACKGROUNDS = np.linspace(0, 1.5, 101)  # events, that the smoothing adds to the background


class FeldmanCousins(Statistic):
    """The statistic "feldman-cousins", whose interval in events is the same for every mass."""

    name = "feldman-cousins"
    title = "Feldman and Cousins's interval"
    uses_background = True

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """Give the interval from the total count and the total expected background."""
        lower, upper = feldman_cousins(analysis.events, analysis.background, analysis.cl)
        return EventLimits(upper, lower=lower)


def feldman_cousins(events: int, background: float, cl: float) -> tuple[float, float]:
    """Give the interval's lower and upper end in signal events.

    With fewer `events` than `background`, the upper end is a sawtooth in the background. The tables
    of Feldman and Cousins smooth it, so that more background does not weaken it. For a background
    below 100 events that is done here too: the upper end is the highest that any background up to
    1.5 events larger gives.
    """
    lower, upper = _unsmoothed_interval(events, background, cl)
    if events < background < _MOST_SMOOTHED_BACKGROUND:
        intervals = [_unsmoothed_interval(events, b, cl) for b in background + _ADDED_BACKGROUNDS]
        upper = max(upper_end for _, upper_end in intervals)
    return lower, upper


def _unsmoothed_interval(events: int, background: float, cl: float) -> tuple[float, float]:
    """Find the least and the largest accepted signal: on a coarse grid, and then on a fine one."""
    best = max(events - background, 0)
    sigmas = special.ndtri(cl / 2 + 0.5)
    half_width = (sigmas + 1) * (np.sqrt(events) + 3)  # well beyond either end
    coarse = np.linspace(max(best - half_width, 0), best + half_width, _COARSE_SIGNALS)
    accepted = coarse[_is_accepted(coarse, events, background, cl)]

    offsets = np.linspace(0, coarse[1] - coarse[0], _FINE_SIGNALS)
    below = np.maximum(accepted.min(initial=best) - offsets, 0)
    above = accepted.max(initial=best) + offsets
    fine = np.append(below, above)
    accepted = fine[_is_accepted(fine, events, background, cl)]
    return float(accepted.min(initial=best)), float(accepted.max(initial=best))


def _is_accepted(
    signals: Float[np.ndarray, "signals"], events: int, background: float, cl: float
) -> Bool[np.ndarray, "signals"]:
    """Say for each signal whether it belongs to the interval.

    It does if the counts with a higher R than the observed one have a total probability below `cl`.
    """
    means = np.maximum(signals + background, _LEAST_MEAN)[:, None]
    half_range = int(6 * np.sqrt(means.max()) + 8)  # counts further from the mean do not matter
    counts = np.maximum(np.round(means) - half_range, 0) + np.arange(2 * half_range)

    def log_ratio(n: np.ndarray | int) -> np.ndarray:
        """Give ln R(n), with a row for each signal."""
        best_mean = np.maximum(n, background)
        return special.xlogy(n, means) - special.xlogy(n, best_mean) - means + best_mean

    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    outranks_observed = log_ratio(counts) > log_ratio(events) + _TIE
    return np.sum(chances, axis=1, where=outranks_observed) < cl
