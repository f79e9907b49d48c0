"""Lines and steps in energy that are narrower than the usual nodes of an integral over it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import Detector, JaxdmWarning, SpinIndependent, StandardHalo

HALO = StandardHalo()
pytestmark = pytest.mark.slow


def with_line(centre, width, events):
    def background(energy):
        return events / 1e7 * jax.scipy.stats.norm.pdf(energy, centre, width)

    return Detector("Ge76", 1, 100, exposure=1e7, background=background)


@pytest.mark.parametrize(("centre", "width"), [(46.5, 0.03), (66.7, 0.01), (2.0, 0.002)])
def test_a_forecast_counts_a_background_line(centre, width):
    detector = with_line(centre, width, 1000)
    found = jaxdm.forecast(detector, HALO, {}, 50, 1e-50, fixed=["mass", "log_cross_section"])
    assert_allclose(found.sigma["background"], np.sqrt(1000), rtol=0.003)


@pytest.mark.parametrize("mass", [5.41, 5.47])
def test_a_forecast_counts_a_sliver_above_a_step_of_the_efficiency(mass):
    def step(energy):
        return jnp.where(energy > 5, 1.0, 0.0)

    detector = Detector("Ge76", 0, 100, exposure=1e15, efficiency=step)
    energy = 5 + (np.arange(5000) + 0.5) / 1e4
    events = 1e11 * np.asarray(jaxdm.recoil_rate(energy, "Ge76", HALO, mass), float).sum()
    found = jaxdm.forecast(detector, HALO, {}, mass, fixed=["mass"])
    assert_allclose(found.sigma["log_cross_section"], events**-0.5, rtol=0.01)


@pytest.mark.parametrize(("centre", "width"), [(46.5, 0.02), (66.7, 0.01)])
def test_a_simulated_background_line_has_its_events_and_its_shape(centre, width):
    events = jaxdm.simulate(jax.random.key(0), with_line(centre, width, 10_000), HALO, 8)
    energy = events.to_numpy().astype(float)
    pulls = (energy[energy > 30] - centre) / width
    assert abs(len(pulls) - 10_000) < 400
    assert stats.kstest(pulls, "norm").pvalue > 0.001


def gaussian_limit(energy, halo, mass, background, exposure, interaction=None):
    """In zeptobarn, for many events of a flat background. The energies are evenly spaced."""
    rate = jaxdm.recoil_rate(energy, "Ge76", halo, mass, interaction=interaction)
    information = exposure * np.sum(np.asarray(rate, float) ** 2) * (energy[1] - energy[0])
    return stats.norm.ppf(0.95) / np.sqrt(information / background)


def test_the_expected_limit_has_the_right_slope_in_the_speed_of_a_stream():
    detector = Detector("Ge76", 1, 100, exposure=1e6, background=1e-2)
    energy = 1 + (np.arange(9900) + 0.5) / 100
    slope = jax.grad(lambda speed: jaxdm.expected_limit(detector, jaxdm.Stream(speed, 3.0), 50))
    slower, faster = (gaussian_limit(energy, jaxdm.Stream(v, 3), 50, 1e-2, 1e6) for v in (229, 231))
    assert_allclose(slope(230.0), (faster - slower) / 2, rtol=0.02)


def test_the_bins_of_a_limit_follow_a_narrow_line():
    interaction = SpinIndependent(splitting=-4000.0)
    wide = Detector("Ge76", 0.1, 100, exposure=1e3, background=1e3)
    right = gaussian_limit(np.linspace(1.5, 1.9, 4000), HALO, 0.03, 1e3, 1e3, interaction)
    found = jaxdm.expected_limit(wide, HALO, 0.03, interaction=interaction)
    assert_allclose(found, right, rtol=0.01)
    found = jaxdm.limit(wide, [0.03], halo=HALO, interaction=interaction, toys=0)
    assert_allclose(found.upper / 1e-45, right, rtol=0.01)


@pytest.mark.slow
def test_lines_too_far_apart_for_the_bins_of_a_limit_are_named():
    interaction = SpinIndependent(splitting=-4000.0)
    wide = Detector("CaWO4", 0.01, 100, exposure=1e3, background=1e3)
    with pytest.warns(JaxdmWarning, match="at 0.002 GeV may be too weak"):
        jaxdm.expected_limit(wide, HALO, 0.002, interaction=interaction)


def test_each_exothermic_line_of_an_expected_limit_keeps_its_shape():
    interaction, masses = SpinIndependent(splitting=-4000.0), np.array([0.2, 1.0])
    detector = Detector("Ge76", 8, 60, exposure=1e3, background=1e3)
    energy = np.linspace(8, 60, 20_000)
    right = [gaussian_limit(energy, HALO, mass, 1e3, 1e3, interaction) for mass in masses]
    found = jaxdm.expected_limit(detector, HALO, masses, interaction=interaction)
    assert_allclose(found, right, rtol=0.01)
