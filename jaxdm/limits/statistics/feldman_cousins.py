"""The interval of Feldman and Cousins (arXiv:physics/9711021), from a count and its background."""

import numpy as np
from scipy import special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.statistic import Statistic

_SAWTOOTH = 100  # background events, up to which the limit is kept from rising with them


def _accepted(signals: np.ndarray, events: int, background: float, cl: float) -> np.ndarray:
    """Whether the count is taken, in order of its likelihood ratio, before `cl` is reached."""
    means = np.maximum(signals + background, 1e-300)[:, None]
    reach = int(6 * np.sqrt(means.max()) + 8)
    counts = np.maximum(np.round(means) - reach, 0) + np.arange(2 * reach)

    def ratio(n: np.ndarray | int) -> np.ndarray:
        best = np.maximum(n, background)
        return special.xlogy(n, means) - special.xlogy(n, best) - means + best

    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    return np.sum(chances, axis=1, where=ratio(counts) > ratio(events) + 1e-12) < cl


def _ends(events: int, background: float, cl: float) -> tuple[float, float]:
    best, reach = (
        max(events - background, 0),
        (special.ndtri(cl / 2 + 0.5) + 1) * (np.sqrt(events) + 3),
    )
    signals = np.linspace(max(best - reach, 0), best + reach, 601)
    inside, step = signals[_accepted(signals, events, background, cl)], signals[1] - signals[0]
    around = np.linspace(0, step, 21)
    ends = np.append(
        np.maximum(inside.min(initial=best) - around, 0), inside.max(initial=best) + around
    )
    ends = ends[_accepted(ends, events, background, cl)]
    return float(ends.min(initial=best)), float(ends.max(initial=best))


def feldman_cousins(events: int, background: float, cl: float) -> tuple[float, float]:
    """The interval in signal events. As in their tables, more background never weakens it."""
    lower, upper = _ends(events, background, cl)
    if events < background < _SAWTOOTH:
        more = background + np.linspace(0, 1.5, 101)
        upper = max(_ends(events, each, cl)[1] for each in more)
    return lower, upper


class FeldmanCousins(Statistic):
    name, title = "feldman-cousins", "Feldman and Cousins's interval"
    uses_background = True

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        lower, upper = feldman_cousins(analysis.events, analysis.background, analysis.cl)
        return EventLimits(upper, lower=lower)
