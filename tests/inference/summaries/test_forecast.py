"""The Fisher forecast against independent Cramer-Rao bounds, and its derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import Detector, InputError, forecast, shifted_v0

TRUTH = {"v0": 220}


def woods_saxon(target, *args, **kwargs):
    return Detector(target, *args, form_factor="woods-saxon", **kwargs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mass", "q_max", "background", "bound"),
    [(25, 50, None, 11.8), (100, 100, None, 10.5), (250, 100, None, 11.1), (100, 100, 0.2, 18.0)],
)
def test_cramer_rao_bounds_of_the_papers_three_data_sets(mass, q_max, background, bound):
    detectors = [woods_saxon(target, 0, q_max) for target in ("Ge76", "Si28", "Ge76")]
    found = forecast(
        detectors, shifted_v0, TRUTH, mass, expected=500, background_fraction=background
    )
    assert found.sigma["v0"] == pytest.approx(bound, rel=0.03)
    backgrounds = ("background_1", "background_2", "background_3") if background else ()
    assert found.names == ("v0", "mass", "log_cross_section", *backgrounds)


def pair(q_min, exposure):
    return [woods_saxon("Si28", exposure=1e7), woods_saxon("Ge76", q_min, exposure=1e6 * exposure)]


@pytest.fixture(scope="module")
def fisher(shifted, integrate):
    """In NumPy, for v0, the mass and ln(cross section)."""

    def of_one(detector):
        def rate(x, energy):
            halo = shifted(x[0], 1.05 * x[0])
            return halo.signal(detector, x[1], 1e-45 * np.exp(x[2]))[0](energy)

        def information(energy):
            x = np.array([220, 100, 0.0])
            slopes = [(rate(x + h, energy) - rate(x - h, energy)) / 2e-3 for h in 1e-3 * np.eye(3)]
            return np.array(slopes)[:, None] * slopes / rate(x, energy)

        return integrate(information, detector.q_min, detector.q_max, order=64)

    return lambda *fit_setup: sum(map(of_one, pair(*fit_setup)))


@pytest.fixture(scope="module")
def differentiated():
    def sigma(q_min, exposure):
        found = forecast(pair(q_min, exposure), shifted_v0, TRUTH, 100)
        return found.sigma["v0"], found

    return jax.jit(jax.jacfwd(sigma, argnums=(0, 1), has_aux=True))(3.0, 2.0)


@pytest.mark.slow
def test_the_matrix_and_its_inverse_match_numpy(differentiated, fisher):
    _, found = differentiated
    assert_allclose(found.fisher, fisher(3, 2), rtol=1e-3)
    assert_allclose(found.covariance, np.linalg.inv(fisher(3, 2)), rtol=5e-3)
    assert "Fisher forecast" in str(found)


@pytest.mark.slow
def test_derivatives_by_threshold_and_exposure_match_finite_differences(differentiated, fisher):
    def sigma(fit_setup):
        return np.sqrt(np.linalg.inv(fisher(*fit_setup))[0, 0])

    fit_setup = np.array([3.0, 2.0])
    expected = [(sigma(fit_setup + h) - sigma(fit_setup - h)) / 0.02 for h in 0.01 * np.eye(2)]
    assert expected[0] > 0 > expected[1]
    assert_allclose(differentiated[0], expected, rtol=0.01)


def test_a_cross_section_alone_is_known_to_the_root_of_the_count(detector):
    found = forecast(detector, shifted_v0, TRUTH, 100, fixed=["v0", "mass"], expected=400)
    assert found.sigma == {"log_cross_section": pytest.approx(0.05, rel=1e-3)}


def test_one_target_cannot_tell_the_mass_from_an_uncut_halos_speed(detector):
    with pytest.raises(InputError, match="cannot measure"):
        forecast(detector, shifted_v0, TRUTH | {"v_max": np.inf}, 100, expected=500)


@pytest.mark.parametrize(
    ("parameters", "fixed", "message"),
    [
        ({"v0": jaxdm.Flat(160, 300)}, (), "true value of v0, not a prior"),
        ({}, (), "needs a prior or a value for v0"),
        (TRUTH, "cross_section", "did you mean 'log_cross_section'"),
        (TRUTH, ("v0", "mass", "log_cross_section"), "nothing to forecast"),
    ],
)
def test_bad_arguments(detector, parameters, fixed, message):
    with pytest.raises(InputError, match=message):
        forecast(detector, shifted_v0, parameters, 100, fixed=fixed)
