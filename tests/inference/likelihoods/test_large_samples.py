"""Float32 against float64, where the terms of ln L are far larger than its differences."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, Flat, JaxdmWarning, StandardHalo
from jaxdm.backend.compiling import compiled
from jaxdm.events.observation import Grouping
from jaxdm.physics.rates.accuracy import Accuracy

HALO = StandardHalo()
DETECTOR = Detector("Ge76", 5, 60, exposure=1e6, background=1e-6)


def in_both_precisions(function):
    single = function()
    jax.config.update("jax_enable_x64", True)
    try:
        return single, function()
    finally:
        jax.config.update("jax_enable_x64", False)


def assert_same_intervals(single, double):
    for name, right in double.parameters.items():
        ends = [
            [each.lo2, each.lo1, each.best, each.hi1, each.hi2]
            for each in (single.parameters[name], right)
        ]
        assert_allclose(*ends, atol=0.03 * (right.hi1 - right.lo1), rtol=0)


def many_events(count):
    events = jaxdm.simulate(jax.random.key(0), DETECTOR, HALO, 50, expected=count)
    scale = count / float(jaxdm.expected_events(DETECTOR, HALO, 50))
    return DataSet(
        events.to_numpy(), Detector("Ge76", 5, 60, exposure=1e6 * scale, background=1e-6)
    )


@pytest.mark.slow
@pytest.mark.parametrize("counts", [1e7, 1e9])
def test_a_histogram(counts):
    centres = 5.05 + 0.1 * np.arange(550)
    mean = (
        np.array(jaxdm.expected_spectrum(centres, DETECTOR, HALO, 50), float).reshape(-1, 10).sum(1)
    )
    scale = counts / mean.sum()
    histogram = jaxdm.Histogram(np.arange(5, 61), np.random.default_rng(0).poisson(scale * mean))
    data = DataSet(histogram, Detector("Ge76", 5, 60, exposure=1e7 * scale, background=1e-6))
    priors = {"background": Flat(0, counts)}
    assert_same_intervals(*in_both_precisions(lambda: jaxdm.fit(data, HALO, priors)))


@pytest.mark.slow
def test_a_long_list_keeps_its_intervals_and_its_evidence():
    data = many_events(100_000)
    single, double = in_both_precisions(lambda: jaxdm.fit(data, HALO, intervals="profile"))
    assert_same_intervals(single, double)
    signal = data.detector, HALO, double.best["mass"], double.best["cross_section"]
    rates = np.asarray(jaxdm.expected_spectrum(data.events.energy, *signal), float)
    peak = np.log(rates).sum() - float(jaxdm.expected_events(*signal))
    best = np.array([*double.best.values()])
    volume = 2 * np.pi * np.sqrt(np.linalg.det(double.covariance / np.outer(best, best)))
    laplace = peak + np.log(volume / np.log(1e3) / np.log(1e16))
    assert_allclose([single.log_evidence, double.log_evidence], laplace, atol=0.5, rtol=0)


@pytest.mark.slow
def test_a_list_that_is_too_long_warns_and_bins_cure_it():
    data = many_events(3_000_000)
    with pytest.warns(JaxdmWarning, match="float32 rounds ln L .* float64"):
        jaxdm.Posterior(data, HALO)
    with warnings.catch_warnings(action="error"):
        fits = in_both_precisions(lambda: jaxdm.fit(data, HALO, bins=100, intervals="profile"))
    assert_same_intervals(*fits)


@pytest.mark.slow
def test_a_fixed_model_on_a_long_list_needs_no_more_cells(float64):
    data, fixed = many_events(30_000), {"mass": 50, "cross_section": 1e-45}
    rates = jaxdm.expected_spectrum(data.events.energy, data.detector, HALO, 50)
    fit = jaxdm.fit(data, HALO, fixed, cells=128)
    assert_allclose(fit.log_evidence, np.log(rates).sum() - 30_000, atol=0.05, rtol=0)


def test_each_step_of_the_cells_refines_the_groups_until_every_event_has_its_own():
    data = DataSet(np.linspace(5, 60, 100_000), DETECTOR)
    accuracy, rows = Accuracy(128), []
    for _ in range(4):
        grouping = Grouping(None, accuracy.groups, 16, is_inelastic=False, has_one_peak=True)
        places, term = compiled(jaxdm.Events._likelihood_rows)(data.events, DETECTOR, grouping)
        assert term.counts.sum() == 100_000
        rows.append(places.size)
        accuracy = accuracy.finer("cells")
    assert rows[:3] == [4096, 16384, 65536]
    assert rows[3] >= 100_000
