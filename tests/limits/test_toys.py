"""Limits from toys, and the faults that a scan or a set of bins could have."""

import numpy as np
import pytest
from independent import limits as reference
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import Counts, DataSet, Detector, Gaussian, JaxdmWarning, limit
from jaxdm.limits.profile import toy_scan

HALO = jaxdm.StandardHalo(238.0, ve=250.6, v_esc=544.0)


def xenon(events, **more):
    return Detector("Xe", 5, 40, exposure=1e6, background=Counts(events), **more)


def in_events(found, name):
    return (found.expected[name] * found.upper_events / found.upper).item()


@pytest.fixture
def no_toy_may_fail(monkeypatch):
    """One that does gives a warning, which is an error here."""
    monkeypatch.setattr(toy_scan, "_MOST_FAILED", 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [0.2, 0.3])
def test_the_band_with_an_uncertain_efficiency(uncertainty, no_toy_may_fail):
    signal = reference.signal_in_bins(np.linspace(5, 40, 36), 50)
    right = reference.toy_band(signal, np.full(35, 100 / 35), uncertainty, toys=2000)
    for seed in range(8):
        priors = {"efficiency_scale": Gaussian(1, uncertainty)}
        found = limit(xenon(100), [50], halo=HALO, priors=priors, seed=seed)
        band = [in_events(found, name) for name in ("lo1", "median", "hi1")]
        assert_allclose(band, right, rtol=0.15)


@pytest.mark.slow
def test_no_toy_fails_with_an_uncertain_energy_scale(no_toy_may_fail):
    found = limit(xenon(100), [8, 50], halo=HALO, priors={"energy_scale": Gaussian(1, 0.05)})
    assert found.upper_events[1] == pytest.approx(13.2, rel=0.07)  # NumPy's toys, with no scale


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [0.1, 0.2])
def test_an_uncertainty_that_strengthens_a_limit_is_named(uncertainty):
    priors = {"efficiency_scale": Gaussian(1, uncertainty)}
    with pytest.warns(JaxdmWarning, match="make the limit at 50 GeV stronger"):
        found = limit(DataSet([], xenon(0.1)), [50], halo=HALO, priors=priors)
    assert 1.5 < found.upper_events[0] < 2.3


@pytest.mark.slow
def test_the_toys_bins_give_the_limit_of_unbinned_toys():
    energy = np.append(np.random.default_rng(0).uniform(10, 40, 10), 7.9)
    found = limit(DataSet(energy, xenon(11)), [10], halo=HALO, toys=30_000, power_constraint="none")
    right = reference.unbinned_toy_limit(energy, 10, 5, 40, background=11, toys=30_000)
    assert_allclose(found.upper_events, right, rtol=0.04)  # each has a noise of 1.2%


@pytest.mark.slow
def test_too_few_bins_are_named():
    with pytest.warns(JaxdmWarning) as said:
        limit(xenon(1000), [15], halo=HALO, bins=1, toys=100)
    assert "less well than the events do: raise bins" in str(said[0].message)
    assert "do not follow the likelihood" in str(said[1].message)


def count_limit(events, background, **options):
    return limit(DataSet(Counts(events), xenon(background)), [50], halo=HALO, **options)


def test_a_bare_count():
    found = count_limit(3, 1, statistic="feldman-cousins")
    assert found.upper_events == pytest.approx(6.42, abs=0.02)


@pytest.mark.parametrize(("events", "background"), [(0, 1.0), (6, 9.8), (30, 20.0)])
def test_cls_from_toys_is_the_ratio_of_poisson_tails(events, background):
    def excess(signal):
        return (
            stats.poisson.cdf(events, signal + background) / stats.poisson.cdf(events, background)
            - 0.1
        )

    found = count_limit(events, background, statistic="cls", toys=40_000)
    assert_allclose(found.upper_events, optimize.brentq(excess, 0, 50), rtol=0.03)
    assert found.lower is None and found.power_constraint == "none"


@pytest.mark.slow
def test_cls_draws_more_toys_after_a_deficit():
    for seed in range(3):
        found = count_limit(0, 6.0, statistic="cls", seed=seed)
        assert found.upper_events == pytest.approx(np.log(10), rel=0.15)
    with pytest.raises(jaxdm.InputError, match="too few for CLs"):
        count_limit(0, 13.0, statistic="cls", toys=200)


@pytest.mark.parametrize("statistic", ["feldman-cousins", jaxdm.CLs(toys=0)])
def test_a_background_that_is_far_too_large_is_named(statistic):
    with pytest.warns(JaxdmWarning, match="500 events where the background gives 1e.03"):
        count_limit(500, 1000, statistic=statistic)


def test_bins_that_would_have_no_effect_are_named():
    with pytest.warns(JaxdmWarning, match="bins are those of the toys"):
        count_limit(1000, 1000, toys=0, bins=4)


@pytest.mark.parametrize("deficit", [-1.0, 0.0, 2.0])
def test_asymptotic_cls_of_a_gaussian_count(deficit):
    def limit_for(sigmas):
        return 1e3 * (sigmas + stats.norm.isf(0.1 * stats.norm.cdf(sigmas)))

    found = count_limit(1e6 - 1e3 * deficit, 1e6, statistic=jaxdm.CLs(toys=0))
    assert_allclose(found.upper_events, limit_for(-deficit), rtol=0.005)
    band = [in_events(found, name) for name in ("lo2", "lo1", "median", "hi1", "hi2")]
    assert_allclose(band, limit_for(np.arange(-2, 3)), rtol=0.005)


def test_each_power_constraint():
    by_choice = {
        k: count_limit(900, 1000, toys=0, power_constraint=k) for k in ("1sigma", "median", "none")
    }
    assert by_choice["1sigma"].upper == by_choice["1sigma"].expected["lo1"]
    assert by_choice["median"].upper == by_choice["median"].expected["median"]
    assert by_choice["none"].upper == by_choice["median"].unconstrained < by_choice["1sigma"].upper
    assert "expected band's median" in str(by_choice["median"])


@pytest.mark.parametrize("events", [2e6, 1e9])
def test_a_huge_signal_has_an_interval(events):
    found = count_limit(events, 1000, toys=0)
    ends = np.array([found.lower, found.upper]).ravel() * found.upper_events / found.upper
    assert_allclose((ends - events + 1000) / np.sqrt(events), [-1.645, 1.645], rtol=0.02)


@pytest.mark.slow
def test_the_limit_in_events_has_one_meaning():
    fixed, uncertain = (
        count_limit(1000, 1000, toys=0, priors={"efficiency_scale": given})
        for given in (0.5, Gaussian(0.5, 0.01))
    )
    assert_allclose(fixed.upper_events, 1.645 * 1000**0.5 + 0.9, rtol=0.003)
    assert_allclose(uncertain.upper_events, fixed.upper_events, rtol=0.003)


@pytest.mark.slow
def test_events_that_nothing_explains_are_no_signal():
    data = DataSet([20.0, 30.0, 41.0], Detector("Xe", 1, 50, exposure=1e5))
    with pytest.warns(JaxdmWarning, match="3 events fit neither signal nor background at 6 GeV"):
        found = limit(data, [6], statistic="profile")
    assert (found.p_value[0], found.lower[0]) == (1, 0)
    assert found.upper_events == pytest.approx(2.44, rel=0.04)


@pytest.mark.slow
def test_a_limit_does_not_depend_on_the_size_that_an_interaction_came_with():
    data = DataSet([], Detector("Ge76", 5, 50, exposure=1e4))
    limits = [
        limit(data, [50], interaction=jaxdm.Anapole(size)).upper[0] for size in (1e-6, 1e12, 1e-25)
    ]
    assert_allclose(limits, limits[0], rtol=1e-4)
    light = [
        limit(data, [50], interaction=jaxdm.SpinIndependent(mediator_mass=m)).upper[0] * m**4
        for m in (1e-4, 1e-9, 1e-14)
    ]
    assert_allclose(light, light[0], rtol=1e-3)
    with pytest.raises(jaxdm.InputError, match="cannot be zero"):
        limit(data, [50], interaction=jaxdm.Anapole(0.0))
