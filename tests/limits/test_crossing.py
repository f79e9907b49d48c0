"""The search for the signal at which a p-value falls through a level."""

import numpy as np
import pytest
from scipy import stats

from jaxdm.limits.profile.crossing import Crossing, Effort, LowerCrossing

EFFORT = Effort(widest=1e12, stride=0.38, width=0.1)


def found(crossing, p_value):
    while wanted := crossing.wanted(0.1):
        for signal in wanted:
            crossing.add(signal, p_value(signal))
    return crossing.at(0.1)


@pytest.mark.parametrize("sigma", [1e-3, 1.0, 1e10])
def test_an_end_is_found_far_from_its_guess(sigma):
    def p_value(signal):
        return 2 * stats.norm.sf(abs(signal - 5 * sigma) / sigma)

    upper = found(Crossing(5 * sigma, 1.0, EFFORT), p_value)
    lower = found(LowerCrossing(5 * sigma, 1e-3 * sigma, EFFORT), p_value)
    assert [lower, upper] == pytest.approx(sigma * (5 + np.array([-1.645, 1.645])), rel=1e-3)


def test_a_search_that_reaches_its_edge_gives_no_limit():
    assert found(Crossing(0.0, 1.0, EFFORT), lambda signal: 0.11) == np.inf
    assert found(LowerCrossing(5.0, 1.0, EFFORT), lambda signal: 0.11) == 0
