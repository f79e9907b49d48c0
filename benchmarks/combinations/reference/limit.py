"""The upper end of a profile likelihood's interval, with one uncertain parameter."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from combinations.reference.likelihood import Expectation

RISE = stats.chi2.ppf(0.9, 1)
REACH = 5.0  # sigma


def upper_end(
    counts: np.ndarray, expect: Callable[[float], tuple[Expectation, Expectation]]
) -> float:
    """The largest signal at which -2 ln L is within 2.7 of its least, for any pull.

    `expect` gives the signal of size 1 and the background, at a pull of the constraint in sigma.
    """
    expect = functools.cache(expect)

    def loss(pull: float, events: float) -> float:
        signal, background = expect(pull)
        mean = events * signal.rows / (signal.total or 1.0) + background.rows + 1e-30
        logs = special.xlogy(counts, mean / np.maximum(counts, 1e-30)).sum()
        return 2 * (events + background.total - counts.sum() - logs) + pull**2

    @functools.cache
    def best_at(pull: float) -> optimize.OptimizeResult:
        return _least(functools.partial(loss, pull), 0, 2 * counts.sum(), 1e-4)

    pulls = np.linspace(-REACH, REACH, 11)
    nearest = min(pulls, key=lambda pull: best_at(pull).fun)
    best = _least(lambda pull: best_at(pull).fun, nearest - 1, nearest + 1, 1e-3)

    def excess(pull: float) -> float:
        return best_at(pull).fun - best.fun - RISE

    def signal_at(pull: float) -> float:
        if not expect(pull)[0].total > 0:
            return np.inf
        events = best_at(pull).x
        if excess(pull) < 0:
            most = 3 * counts.sum() + 30
            events = optimize.brentq(lambda n: loss(pull, n) - best.fun - RISE, events, most)
        return events / expect(pull)[0].total

    ends = [
        optimize.brentq(excess, best.x, end, xtol=1e-4) if excess(end) > 0 else end
        for end in (-REACH, REACH)
    ]
    if np.isinf(at_ends := max(map(signal_at, ends))):
        return np.inf
    return max(at_ends, -_least(lambda pull: -signal_at(pull), *ends, 1e-3 * np.ptp(ends)).fun)


def _least(function: Callable[[float], float], low: float, high: float, tolerance: float):
    options = {"method": "bounded", "options": {"xatol": tolerance}}
    return optimize.minimize_scalar(function, bounds=(low, high), **options)
