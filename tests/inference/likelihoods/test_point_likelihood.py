"""The posterior of the points of f1, in value and gradient."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import Flat, InputError, Posterior, shifted_v0

PRIORS = {"v0": Flat(160, 300)}
V0 = np.array([170.0, 220.0, 290.0])


def log_likelihood(points, others=(), **options):
    posterior = Posterior(points, shifted_v0, PRIORS, **options)
    return np.log(140) + np.array([posterior.log_posterior({"v0": v, **dict(others)}) for v in V0])


@pytest.fixture(scope="module")
def halos(shifted):
    return shifted(V0, 1.05 * V0)


@pytest.fixture(scope="module")
def variants(points, points_below, energy):
    detector = jaxdm.Detector("Ge76", 5, form_factor="woods-saxon")
    above = jaxdm.reconstruct(jaxdm.Events(energy, energy > 5), detector, 100)
    return {"example": points, "threshold": above, "empty window": points_below(45)}


@pytest.mark.parametrize("variant", ["example", "threshold", "empty window"])
@pytest.mark.parametrize("normalization", ["range", "none"])
def test_independent_gaussians(variants, halos, variant, normalization):
    expected = halos.of_points(variants[variant], normalization == "range")
    found = log_likelihood(variants[variant], normalization=normalization)
    assert_allclose(found, expected, rtol=2e-5, atol=1e-3)


@pytest.mark.parametrize("variant", ["example", "threshold", "empty window"])
def test_full_covariance(variants, halos, variant):
    points = variants[variant]
    expected = halos.of_points(points, covariance=points.covariance)
    assert_allclose(log_likelihood(points, full_covariance=True), expected, rtol=1e-3, atol=0.01)


@pytest.fixture(scope="module")
def uncertain(energy, detector):
    numbers = np.array([100, 80, 130, 1], np.float32)
    return jaxdm.reconstruct(energy, detector, jaxdm.MassEstimate(*numbers, np.int32(0)))


@pytest.mark.parametrize("pull", [-1.5, 0.0, 1.0])
def test_a_fitted_mass_error_moves_all_speeds_together(uncertain, halos, pull):
    factor = np.exp(-pull * float(uncertain.speed_error))
    expected = halos.of_points(uncertain, factor=factor) + stats.norm.logpdf(pull)
    assert_allclose(log_likelihood(uncertain, {"mass_pull": pull}), expected, atol=1e-3)


def test_a_diagonal_mass_error_widens_each_point(uncertain, halos):
    variance = uncertain.sigma**2 + (uncertain.f1 * uncertain.speed_error) ** 2
    expected = halos.of_points(uncertain, covariance=np.diag(variance))
    assert_allclose(log_likelihood(uncertain, mass_error="diagonal"), expected, atol=1e-3)


@pytest.fixture(scope="module")
def differentiated(points):
    priors = {"v0": Flat(100, 400), "ve": Flat(0, 400)}
    posterior = Posterior(points, jaxdm.ShiftedMaxwellian, priors)
    return jax.jit(jax.value_and_grad(posterior.log_posterior))


@pytest.mark.parametrize("at", [(220.0, 231.0), (150.0, 300.0), (300.0, 10.0), (300.0, 4.0)])
def test_gradient_matches_finite_differences(differentiated, points, shifted, at):
    _, gradient = differentiated({"v0": at[0], "ve": at[1]})
    expected = optimize.approx_fprime(at, lambda x: shifted(*x).of_points(points), 1e-4)
    assert_allclose([gradient["v0"], gradient["ve"]], expected, rtol=2e-3, atol=2e-5)


def simple_limit(points, shifted):
    """ln L of the simple Maxwellian at v0 = 280, and its derivative."""
    below, at, above = shifted([279.9, 280, 280.1], 0.01).of_points(points)
    return at, (above - below) / 0.2


def test_an_earth_at_rest_gives_the_simple_maxwellian(differentiated, points, shifted):
    value, gradient = differentiated({"v0": 280.0, "ve": 0.0})
    expected, slope = simple_limit(points, shifted)
    assert value == pytest.approx(expected - np.log(300 * 400), abs=1e-3)
    assert gradient["v0"] == pytest.approx(slope, rel=1e-3)
    assert gradient["ve"] == pytest.approx(0, abs=1e-5)


def test_k_of_zero_gives_the_simple_maxwellian(points, shifted):
    posterior = Posterior(points, jaxdm.ModifiedMaxwellian, {"v0": Flat(100, 400), "k": Flat(0, 4)})
    value, gradient = jax.jit(jax.value_and_grad(posterior.log_posterior))({"v0": 280.0, "k": 0.0})
    expected, slope = simple_limit(points, shifted)
    assert value == pytest.approx(expected - np.log(300 * 4), abs=1e-3)
    assert gradient["v0"] == pytest.approx(slope, rel=1e-3)
    assert np.isfinite(gradient["k"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normalization": "rang"}, "did you mean 'range'"),
        ({"mass_error": "none"}, "treatment of the mass error"),
        ({"bins": 10}, "bins applies to data sets"),
    ],
)
def test_bad_options(points, options, message):
    with pytest.raises(InputError, match=message):
        Posterior(points, shifted_v0, PRIORS, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda posterior: posterior.log_posterior({"ve": 200}), "give values for v0, not ve"),
        (lambda posterior: posterior.log_posterior({"v0": np.nan}), "must be finite"),
        (lambda posterior: posterior.log_density(np.zeros(2)), "one entry for each of v0"),
        (lambda posterior: posterior.grid(1), "at least 2"),
        (lambda posterior: posterior.maximize("adam"), r"instance of jaxdm\.Search"),
    ],
)
def test_bad_calls(points, call, message):
    with pytest.raises(InputError, match=message):
        call(Posterior(points, shifted_v0, PRIORS))


def test_a_batch_of_points_or_plain_energies_are_refused(points, energy):
    with pytest.raises(InputError, match=r"use jax\.vmap"):
        Posterior(jax.tree.map(lambda x: np.stack([x, x]), points), shifted_v0, PRIORS)
    with pytest.raises(InputError, match="must be Points, a DataSet"):
        Posterior(energy, shifted_v0, PRIORS)
