"""Each statistic against its published values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxdm.limits.profile.toys import poisson_quantile
from jaxdm.limits.statistics.feldman_cousins import feldman_cousins
from jaxdm.limits.statistics.max_gap import chance_of_smaller_gaps, max_gap
from jaxdm.limits.statistics.optimum_interval import critical_values, optimum_interval
from jaxdm.limits.statistics.poisson import poisson


def test_poisson():
    assert_allclose([poisson(n, 0.9) for n in range(3)], [2.303, 3.890, 5.322], atol=1e-3)


def test_feldman_and_cousins():
    none, one = (np.transpose([feldman_cousins(n, b, 0.9) for n in range(4)]) for b in (0, 1))
    assert_allclose(none, [[0, 0.11, 0.53, 1.10], [2.44, 4.36, 5.91, 7.42]], atol=0.02)
    assert_allclose(one[1], [1.61, 3.36, 4.91, 6.42], atol=0.02)
    assert feldman_cousins(0, 2, 0.9) == pytest.approx((0, 1.26), abs=0.02)
    assert feldman_cousins(10**5, 0, 0.9)[1] == pytest.approx(10**5 + 1.645 * 10**2.5, abs=4)


def test_the_chance_of_a_smaller_gap():
    assert_allclose(
        [chance_of_smaller_gaps(3, 5), chance_of_smaller_gaps(7, 100)],
        [0.850639, 0.917366],
        atol=1e-6,
    )
    assert chance_of_smaller_gaps(2.5, 5) == pytest.approx(chance_of_smaller_gaps(2.5 + 1e-9, 5))
    assert max_gap(np.empty(0), 0.9) == pytest.approx(np.log(10))


@pytest.mark.parametrize(
    ("events", "power", "optimum", "gap"),
    [(10, 1, 17.63, 70.85), (10, 3, 12.58, 20.39), (50, 1, 66.39, 422.3), (50, 2, 52.95, 192.7)],
)
def test_yellins_own_results(events, power, optimum, gap):
    places = (np.arange(1, events + 1) / (events + 1)) ** power
    assert optimum_interval(places, 0.9) == pytest.approx(optimum, rel=0.02)
    assert max_gap(places, 0.9) == pytest.approx(gap, rel=0.001)


def test_the_optimum_intervals_table():
    cbar = np.interp([5, 10, 20, 50, 99], critical_values().means, critical_values().cbar[:, 2])
    assert_allclose(cbar, [0.9292, 0.9512, 0.9644, 0.9756, 0.9810], atol=0.002)
    assert optimum_interval(np.array([0.5]), 0.9) == pytest.approx(3.890, rel=0.02)
    levels = [optimum_interval(np.array([0.1, 0.1, 0.1]), cl) for cl in (0.8, 0.85, 0.9, 0.99)]
    assert levels == sorted(set(levels))


def test_beyond_the_table():
    random = np.random.default_rng(0)
    limits = [
        optimum_interval(np.sort(random.random(random.poisson(400))), 0.9) for _ in range(300)
    ]
    assert np.mean(np.array(limits) > 400) == pytest.approx(0.9, abs=0.04)
    tied = np.sort(random.random(100_000).round(6))
    assert 100_000 < optimum_interval(tied, 0.9) < 101_200


@pytest.mark.parametrize("mean", [0.01, 1.5, 7.9, 8.1, 50, 1e4])
def test_the_toys_counts_are_poisson(mean):
    uniform = (np.arange(100_000) + 0.5) / 100_000
    counts = np.asarray(poisson_quantile(uniform.astype("f4"), np.full(len(uniform), mean, "f4")))
    values = np.unique(counts)
    found = np.searchsorted(counts, values, "right") / len(counts)
    assert_allclose(found, stats.poisson.cdf(values, mean), atol=1e-4)
