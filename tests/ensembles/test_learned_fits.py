"""The learned model wherever a model goes: forecasts, fits, samples, comparisons and limits."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, Flat, LogFlat

Z = np.array([1.0, -1.0, 0.5])
XENON = Detector("Xe131", 3, 55, exposure=3e6)
PRIORS = {"mass": LogFlat(10, 300)}


@pytest.fixture(scope="module")
def model():
    return jaxdm.tng50(4).model(3)


@pytest.fixture(scope="module")
def data(model):
    detectors = [XENON, Detector("Ar40", 10, 150, exposure=2e7)]
    keys = jax.random.split(jax.random.key(0))
    draw = functools.partial(jaxdm.simulate, halo=model(Z), wimp_mass=50, cross_section=5e-46)
    return [DataSet(draw(key, each), each) for key, each in zip(keys, detectors, strict=True)]


def test_a_forecasts_band_and_information_follow_from_its_covariance(model):
    forecast = jaxdm.forecast(XENON, model, {"z": Z}, 50, fixed=["mass"])
    covariance = np.asarray(forecast.covariance, float)[:3, :3]
    assert forecast.information == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2, rel=1e-3)
    assert forecast.information > 1 and "nats" in str(forecast)
    draws = np.random.default_rng(0).multivariate_normal(Z, covariance, 4000)
    band, at = forecast.band, np.array([30, 60, 100])
    spread = np.std(jax.vmap(lambda z: model(z).f1(band.v[at]))(draws), axis=0)
    assert_allclose((band.hi1 - band.best)[at], spread, rtol=0.05)
    assert_allclose(band.best, model(Z).f1(band.v), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_the_information_and_the_band_have_gradients_in_the_design(model):
    @jax.jit
    def merits(design):
        detector = Detector("Xe131", design[0], 60, exposure=1e6 * design[1])
        forecast = jaxdm.forecast(detector, model, {}, 50, fixed=["mass"])
        return jax.numpy.stack([forecast.information, 1e4 * forecast.band.hi1[60]])

    design = np.array([5.0, 3.0])
    slopes = [(merits(design + step) - merits(design - step)) / 0.2 for step in 0.1 * np.eye(2)]
    assert_allclose(jax.jit(jax.jacrev(merits))(design).T, slopes, rtol=0.02)


@pytest.mark.slow
def test_a_forecast_takes_the_density_of_a_model_that_has_it():
    model = jaxdm.tng50(4).model(3, density=True)
    prior, forecast = model.default_priors["density"], jaxdm.forecast(XENON, model, {}, 50)
    # The rate measures only the product, so the density's error passes to the cross section.
    assert (
        0.9 < forecast.sigma["log_cross_section"] / (forecast.sigma["density"] / prior.mean) < 1.2
    )
    denser = jaxdm.forecast(XENON, model, {}, 50, density=0.7)
    assert_allclose(denser.f1, model(np.zeros(3), 0.7).f1(denser.band.v), rtol=1e-4, atol=1e-9)
    by_prior = jaxdm.forecast(XENON, model, {}, 50, priors={"density": jaxdm.Gaussian(0.7, 0.01)})
    assert_allclose(by_prior.f1, denser.f1, rtol=1e-4, atol=1e-9)
    assert (
        jaxdm.forecast(XENON, jaxdm.shifted_v0, {"v0": 220}, 50, fixed="mass").information is None
    )


@pytest.mark.slow
def test_the_shortcuts_of_a_fit_find_the_peak_and_errors_of_a_full_search(model, data):
    def plain(z):  # a function of which jaxdm knows nothing
        return model(z)

    quick = jaxdm.fit(data, model, PRIORS, intervals="curvature")
    full = jaxdm.Posterior(data, plain, PRIORS | model.default_priors).maximize()
    for name in ("z", "mass"):
        assert_allclose((quick.best[name] - full.values[name]) / full.sigma[name], 0, atol=0.03)
        interval = quick.parameters[name]
        assert_allclose((interval.hi1 - interval.lo1) / 2, full.sigma[name], rtol=0.1)
    # The data hardly move the last two coefficients, which so cost almost no degree of freedom.
    assert 40 - 5 < quick.dof < 40 - 1


@pytest.mark.slow
def test_the_windowed_method_and_a_comparison_take_the_model(model, data):
    points = jaxdm.reconstruct(data[0].events, XENON, 50)
    models = {"learned": (model, {}), "slow": (jaxdm.shifted_v0, {"v0": Flat(140, 170)})}
    evidence = jaxdm.compare(points, models).log_evidence
    assert evidence["learned"] > evidence["slow"] + 5
    samples = jaxdm.sample(jax.random.key(0), points, model, draws=200, warmup=200, chains=2)
    assert np.all((samples.parameters["z"].lo2 < Z) & (samples.parameters["z"].hi2 > Z))


@pytest.mark.slow
def test_the_model_free_test_notices_a_stream_that_the_prior_lacks(model, data):
    lumpy = jaxdm.Mixture([model(Z), jaxdm.Stream(250, 10)], [0.6, 0.4])
    with_stream = DataSet(jaxdm.simulate(jax.random.key(0), XENON, lumpy, 50, 5e-46), XENON)
    options = {"speeds": [], "ranges": [], "toys": 39, "models": {"learned": (model, {})}}
    fits = (jaxdm.halo_independent(each, 50, **options) for each in (data[0], with_stream))
    smooth, lumpy = (fit.tests["learned"].p_value for fit in fits)
    assert smooth > 0.05 and lumpy == 1 / 40


def test_a_forecast_refuses_a_prior_with_another_number_of_coefficients(model):
    with pytest.raises(jaxdm.InputError, match=r"z has the shape \(3,\), but its prior has \(2,\)"):
        jaxdm.forecast(XENON, model, {}, 50, priors={"z": jaxdm.Gaussian(np.zeros(2), 1.0)})
