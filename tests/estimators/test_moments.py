"""The moments of the speed distribution, and f1 from a spectrum given as a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import Detector


def efficiency(energy):
    return 0.2 + 0.7 * energy / (energy + 20)


@pytest.mark.parametrize(("q_min", "first_bin"), [(0, None), (5, None), (5, 20)])
def test_moments_and_covariance_match_numpy(
    energy, padded, germanium, assert_same_covariance, q_min, first_bin
):
    kept, detector = energy[energy > q_min], Detector("Ge76", q_min, form_factor="woods-saxon")
    found = jaxdm.moments(padded(kept), detector, 100, first_bin=first_bin)
    values, covariance = germanium.moments(kept, 100, q_min, 100, first_bin or (100 - q_min) / 10)
    assert_allclose(found.values, values[:3], rtol=1e-4)
    assert_same_covariance(found.covariance, covariance[:3, :3], 1e-3)
    assert found.orders == (-1, 1, 2)
    assert "<v^-1>" in str(found)


def test_weighted_moments_of_a_long_list_are_those_of_the_wimps_above_threshold(
    germanium, assert_same_covariance
):
    energy, _ = germanium.ideal_events(10_000, 2, 60, wimp_mass=25, efficiency=efficiency)
    detector = Detector("Ge76", 2, 60, efficiency=efficiency, form_factor="woods-saxon")
    found = jaxdm.moments(energy, detector, 25, orders=(-1, 1, 2, 3), first_bin=2)
    v = np.linspace(germanium.alpha(25) * np.sqrt(2), 700, 2001)
    truth = [
        np.trapezoid(v**n * germanium.f1(v)) / np.trapezoid(germanium.f1(v)) for n in found.orders
    ]
    assert_allclose(found.values, truth, rtol=0.005)
    _, covariance = germanium.moments(energy, 25, 2, 60, 2, 1 / efficiency(energy))
    assert_same_covariance(np.asarray(found.covariance)[:3, :3], covariance[:3, :3], 2e-3)


def test_covariance_of_the_moments_describes_their_scatter(germanium, assert_same_covariance):
    energy, mask = germanium.random_events(3, 1000, 500, 640, 5, 100)
    detector = Detector("Ge76", 5, form_factor="woods-saxon")
    run = jax.vmap(lambda *events: jaxdm.moments(jaxdm.Events(*events), detector, 100))
    found = jax.device_get(jax.jit(run)(energy, mask))
    assert not found.status.any()
    assert_same_covariance(np.cov(found.values.T), found.covariance.mean(axis=0), 0.15)


@pytest.mark.parametrize(
    ("q_min", "q_max", "curve"), [(0, 60, None), (3, 25, efficiency)], ids=["all", "part"]
)
def test_differentiating_a_spectrum_recovers_f1_over_z(germanium, q_min, q_max, curve):
    detector = Detector("Ge76", q_min, q_max, efficiency=curve, form_factor="woods-saxon")
    halo, v = jaxdm.ShiftedMaxwellian(220, 231), np.linspace(180, 460, 8)

    def spectrum(energy):
        return jaxdm.expected_spectrum(energy, detector, halo, 25)

    found = jax.jit(lambda v: jaxdm.f1_from_spectrum(v, spectrum, detector, 25))(v)
    z = germanium.range_weight(*germanium.alpha(25) * np.sqrt([q_min, q_max]))
    assert (z == pytest.approx(1, rel=1e-5)) == (q_min == 0)
    assert_allclose(found, germanium.f1(v) / z, rtol=1e-3)


def test_an_exponential_spectrum_comes_from_a_simple_maxwellian():
    # A proton has no size; only the skin of the Woods-Saxon form factor is left, an exponential.
    detector = Detector("H1", 0, 20, form_factor="woods-saxon")
    mass, v = detector.target.nuclei[0].mass, np.array([0, 50, 220, 600.0])
    alpha = 299.792458 * np.sqrt(mass / 2) * (1 / mass + 1 / 100)
    decay = (alpha / 220) ** 2 + 2e-6 * mass / 0.1973269804**2

    def recovered(v):
        return jaxdm.f1_from_spectrum(v, lambda q: 7 * jnp.exp(-decay * q), detector, 100)

    expected = 4 * v**2 * np.exp(-((v / 220) ** 2)) / (np.sqrt(np.pi) * 220**3)
    assert_allclose(jax.jit(recovered)(v), expected, rtol=1e-4)
