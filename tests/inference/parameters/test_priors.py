"""Each kind of prior, seen through the posterior, and the mistakes that are refused."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxdm
from jaxdm import CustomPrior, Flat, Gaussian, InputError, LogFlat, Posterior, shifted_v0


def truncated(mean, sigma, low, high):
    return stats.truncnorm((low - mean) / sigma, (high - mean) / sigma, mean, sigma).logpdf


def inverse_square(v0):
    return 7 - 2 * jnp.log(v0)


DENSITIES = {
    "flat": (Flat(160, 300), (160, 300), stats.uniform(160, 140).logpdf),
    "log-flat": (LogFlat(100, 400), (100, 400), lambda v0: -np.log(np.log(4))),  # per ln v0
    "gaussian": (Gaussian(230, 20), (130, 330), stats.norm(230, 20).logpdf),
    "cut": (Gaussian(230, 40, 220, 280), (220, 280), truncated(230, 40, 220, 280)),
    "half cut": (Gaussian(230, 20, low=230), (230, 330), stats.halfnorm(230, 20).logpdf),
    "upper tail": (Gaussian(100, 20, 200, 260), (200, 260), truncated(100, 20, 200, 260)),
    "lower tail": (Gaussian(360, 20, 200, 260), (200, 260), truncated(360, 20, 200, 260)),
    "custom": (CustomPrior(inverse_square, 150, 300), (150, 300), lambda v0: np.log(300 / v0**2)),
}


@pytest.mark.parametrize("kind", DENSITIES)
def test_a_prior_is_normalized_in_its_range_and_impossible_outside(points, shifted, kind):
    prior, (low, high), log_density = DENSITIES[kind]
    posterior, v0 = Posterior(points, shifted_v0, {"v0": prior}), np.linspace(low, high, 7)
    found = [posterior.log_posterior({"v0": value}) for value in v0]
    expected = shifted(v0, 1.05 * v0).of_points(points) + log_density(v0)
    assert_allclose(found, expected, rtol=2e-5, atol=1e-3)
    for outside in (low - 0.1, high + 0.1):
        assert posterior.log_posterior({"v0": outside}) == -np.inf


def test_a_wide_gaussian_keeps_a_speed_positive(points):
    posterior = Posterior(points, shifted_v0, {"v0": Gaussian(200, 100)})
    low, high = posterior.constrain([[-50.0], [50.0]])["v0"]
    assert 0 < low < 10
    assert high == pytest.approx(700)


def test_a_number_fixes_a_parameter(points, shifted):
    posterior = Posterior(points, jaxdm.ShiftedMaxwellian, {"ve": Flat(100, 300), "v0": 190})
    assert posterior.names == ("ve",)
    expected = shifted(190, 250).of_points(points) - np.log(200)
    assert posterior.log_posterior({"ve": 250}) == pytest.approx(expected, abs=1e-3)


def test_parameters_are_in_the_models_order(points):
    priors = {"ve": Flat(100, 300), "v0": Flat(100, 300)}
    assert Posterior(points, jaxdm.ShiftedMaxwellian, priors).names == ("v0", "ve")


@pytest.mark.parametrize("kind", ["flat", "log-flat", "cut"])
def test_the_unbounded_density_includes_its_jacobian(points, shifted, kind):
    prior, (low, high), log_density = DENSITIES[kind]
    posterior, z = Posterior(points, shifted_v0, {"v0": prior}), np.array([-2.0, 0.3, 4.0])
    u = special.expit(z)
    span = np.log(high / low) if kind == "log-flat" else high - low
    v0 = low * np.exp(span * u) if kind == "log-flat" else low + span * u
    assert_allclose(posterior.constrain(z[:, None])["v0"], v0, rtol=1e-5)
    expected = shifted(v0, 1.05 * v0).of_points(points) + log_density(v0)
    found = [posterior.log_density(each) for each in z[:, None]]
    assert_allclose(found, expected + np.log(span * u * (1 - u)), atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (Flat, (300, 160), "must increase"),
        (Flat, (200, 200), "must increase"),
        (Flat, (0, np.inf), "must be finite"),
        (Flat, (None, 1), "must be a number"),
        (LogFlat, (0, 1), "must be positive"),
        (Gaussian, (220, 0), "sigma must be positive"),
        (Gaussian, (np.nan, 20), "mean must be finite"),
        (Gaussian, (220, 20, 300, 200), "must increase"),
        (CustomPrior, (inverse_square, 2, 1), "must increase"),
    ],
)
def test_impossible_priors(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        kind(*arguments)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"v0": Flat(160, 300), "ve": Flat(160, 300)}, "parameter of the model shifted_v0: 've'"),
        ({"v0": Flat(160, 300), "mass": 100}, "parameter of the model shifted_v0: 'mass'"),
        ({"v_0": Flat(160, 300)}, "did you mean 'v0'"),
        ({}, "needs a prior or a value for v0"),
        ({"v0": 220}, "every parameter is fixed"),
        ({"v0": Flat(-10, 300)}, "v0 must be positive"),
        ({"v0": Flat(160, 300), "v_max": -1}, "v_max must be positive"),
        ({"v0": Gaussian(220, 5, low=300)}, "empty range"),
        ({"v0": Gaussian(220, 5, 300, 400)}, "does not suit its range"),
        ({"v0": CustomPrior(lambda v0: jnp.log(v0 - 200), 160, 300)}, "not finite"),
        ([Flat(160, 300)], "dictionary"),
    ],
)
def test_priors_that_do_not_suit_the_model(points, priors, message):
    with pytest.raises(InputError, match=message):
        Posterior(points, shifted_v0, priors)


@pytest.mark.parametrize(
    ("model", "message"),
    [("shifted", "a model is a halo class"), (lambda v0: v0, r"gives a float, not a jaxdm\.Halo")],
)
def test_a_model_must_give_a_halo(points, model, message):
    with pytest.raises(InputError, match=message):
        Posterior(points, model, {"v0": Flat(160, 300)})


def test_a_models_parameter_cannot_be_called_mass_with_events(energy, detector):
    with pytest.raises(InputError, match="'mass' has a reserved name"):
        Posterior(jaxdm.DataSet(energy, detector), lambda mass: shifted_v0(mass))
