"""Intervals, profiles, evidence and samples of one two-parameter posterior, against SciPy."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate, optimize, special, stats

import jaxdm
from jaxdm import Flat, Gaussian, InputError, Posterior

NAMES = ("v0", "ve")
QUANTILES = special.ndtr([-1, 1, -2, 2])


def bounds(interval):
    return dataclasses.astuple(interval)[1:]


@pytest.fixture(scope="module")
def fits(plane):
    kinds = (None, "profile", "curvature")
    found = [jaxdm.fit(plane.points, plane.model, plane.priors, intervals=kind) for kind in kinds]
    return {fit.intervals: fit for fit in found}


@pytest.fixture(scope="module")
def peak(plane):
    return optimize.minimize(lambda x: -plane.log_posterior(*x), [220, 230], method="Nelder-Mead")


@pytest.fixture(scope="module")
def profile(plane):
    def height(name, value):
        (other,) = set(NAMES) - {name}
        return -optimize.minimize_scalar(
            lambda x: -plane.log_posterior(**{name: value, other: x}),
            bounds=plane.axes[other][[0, -1]],
        ).fun

    return np.vectorize(height)


def test_best_fit_and_its_quality(fits, peak, plane, shifted):
    fit = fits["marginal"]
    assert (fit.model, fit.names, fit.status, fit.dof) == ("ShiftedMaxwellian", [*NAMES], 0, 4)
    assert_allclose(list(fit.best.values()), peak.x, atol=0.1)
    halo, points = shifted(*fit.best.values()), jax.device_get(plane.points)
    z = integrate.quad(lambda v: halo.eta(v)[0], *points.speed_range)[0]
    chi2 = np.sum((points.f1 - halo.f1(points.v) / z) ** 2 / np.diag(points.covariance))
    assert_allclose(
        [fit.range_weight, fit.chi2, fit.p_value], [z, chi2, stats.chi2.sf(chi2, 4)], 1e-3
    )
    assert "converged; chi^2" in str(fit)


@pytest.mark.parametrize("name", NAMES)
def test_marginal_intervals_hold_the_highest_density(fits, plane, name):
    x = np.linspace(*plane.axes[name][[0, -1]], 20001)
    density = interpolate.CubicSpline(plane.axes[name], plane.marginal(name))(x)
    order, expected = np.argsort(-density), []
    for share in (0.6827, 0.9545):
        inside = x[order[np.cumsum(density[order]) < share * density.sum()]]
        expected += [inside.min(), inside.max()]
    assert_allclose(bounds(fits["marginal"].parameters[name]), expected, atol=0.3)


@pytest.mark.parametrize("name", NAMES)
def test_profile_intervals_end_where_the_profile_has_fallen_enough(fits, peak, profile, name):
    depths = -peak.fun - profile(name, bounds(fits["profile"].parameters[name]))
    assert_allclose(np.sqrt(2 * depths), [1, 1, 2, 2], atol=0.03)


def test_curvature_intervals_follow_from_the_hessian(fits, peak, plane):
    def gradient(x):
        return optimize.approx_fprime(x, lambda x: -plane.log_posterior(*x), 1e-3)

    covariance = np.linalg.inv(optimize.approx_fprime(peak.x, gradient, 1e-2))
    assert_allclose(fits["curvature"].covariance, covariance, rtol=0.02)
    for name, best, variance in zip(NAMES, peak.x, np.diag(covariance), strict=True):
        expected = best + np.sqrt(variance) * np.array([-1, 1, -2, 2])
        assert_allclose(bounds(fits["curvature"].parameters[name]), expected, atol=1)


def test_the_band_holds_the_quantiles_of_f1(fits, plane, shifted):
    band, at = fits["marginal"].band, [20, 60, 100]
    curves = shifted(plane.axes["v0"][:, None], plane.axes["ve"]).f1(band.v[at]).reshape(-1, 3)
    expected = np.quantile(
        curves, [0.5, *QUANTILES], axis=0, weights=plane.density.ravel(), method="inverted_cdf"
    )
    found = np.array([band.median, band.lo1, band.hi1, band.lo2, band.hi2])[:, at]
    assert np.all(np.abs(found - expected) < 0.15 * (expected[2] - expected[1]))
    assert_allclose(band.best[at], shifted(*fits["marginal"].best.values()).f1(band.v[at]), 1e-4)


def test_a_profile_in_one_parameter(plane, profile, fits):
    posterior = Posterior(plane.points, plane.model, plane.priors)
    surface, interval = posterior.profile("ve", points=9), fits["profile"].parameters["ve"]
    ve = surface.axes["ve"]
    assert surface.profiled
    assert ve[0] < interval.lo2 < interval.hi2 < ve[-1]
    assert_allclose(surface.log_posterior, profile("ve", ve), atol=5e-3)
    given = posterior.profile(v0=[300, 120, 200])
    assert_allclose(given.log_posterior, profile("v0", [300, 120, 200]), atol=5e-3)


def test_a_profile_in_two_of_three_parameters(energy, detector, shifted):
    mass = jaxdm.MassEstimate(*np.array([100, 80, 130, 1], np.float32), np.int32(0))
    points = jaxdm.reconstruct(energy, detector, mass)
    priors = {"v0": Flat(150, 300), "ve": Flat(150, 300)}
    surface = Posterior(points, jaxdm.ShiftedMaxwellian, priors, normalization="none").profile(
        ve=[180, 230, 290], v0=[170, 260]
    )

    def height(ve, v0):
        def loss(pull):
            factor = np.exp(-pull * float(points.speed_error))
            return -shifted(v0, ve).of_points(points, False, factor=factor) - stats.norm.logpdf(
                pull
            )

        return -optimize.minimize_scalar(loss, bounds=(-5, 5)).fun - 2 * np.log(150)

    assert list(surface.axes) == ["ve", "v0"]
    expected = np.vectorize(height)(surface.axes["ve"][:, None], surface.axes["v0"])
    assert_allclose(surface.log_posterior, expected, atol=5e-3)


def test_the_evidence_matches_quadrature(fits, plane):
    fit = fits["marginal"]
    assert fit.log_evidence == pytest.approx(plane.log_evidence, abs=0.1)
    assert abs(fit.log_evidence - plane.log_evidence) < 4 * fit.log_evidence_error < 0.1


def test_compare_ranks_models_by_their_quadrature(plane, shifted):
    ranges = {"slow": (100, 200), "wide": (50, 600), "near": (200, 260)}
    models, expected = {}, {}
    for name, (low, high) in ranges.items():
        models[name] = plane.model, dict.fromkeys(NAMES, Flat(low, high))
        x = low + (high - low) * (np.arange(100) + 0.5) / 100
        expected[name] = special.logsumexp(shifted(x[:, None], x).of_points(plane.points), b=1e-4)
    found = jaxdm.compare(plane.points, models)
    assert list(found.log_evidence) == sorted(expected, key=expected.get, reverse=True)
    assert found.log_evidence == pytest.approx(expected, abs=0.1)
    shares = dict(zip(expected, special.softmax(list(expected.values())), strict=True))
    assert found.probability == pytest.approx(shares, abs=0.02)
    assert found.best["slow"] == pytest.approx({"v0": 200, "ve": 200})
    assert "Models by evidence" in str(found)


@pytest.fixture(scope="module")
def samples(plane):
    pytest.importorskip("blackjax")
    return jaxdm.sample(jax.random.key(0), plane.points, plane.model, plane.priors, warmup=300)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_nuts_has_the_quantiles_of_the_grid(samples, plane, name):
    below = integrate.cumulative_trapezoid(plane.marginal(name), plane.axes[name], initial=0)
    found = np.interp(bounds(samples.parameters[name]), plane.axes[name], below / below[-1])
    assert np.all(np.abs(found - QUANTILES) < [0.035, 0.035, 0.015, 0.015])
    assert samples.r_hat[name] < 1.02
    assert samples.ess[name] > 500


@pytest.mark.slow
def test_nuts_has_the_mean_and_covariance_of_the_grid(samples, plane):
    draws, (mean, covariance) = np.reshape([*samples.draws.values()], (2, -1)), plane.moments()
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 0.1 * np.sqrt(np.diag(covariance)))
    assert_allclose(np.cov(draws), covariance, rtol=0.15)
    assert "4 chains of 1000 draws, 0 divergent" in str(samples)


@pytest.mark.slow
def test_samples_convert_to_arviz(samples):
    arviz = pytest.importorskip("arviz")
    data = samples.to_arviz()
    assert data["posterior"]["v0"].dims == ("chain", "draw")
    assert_array_equal(data["posterior"]["ve"], samples.draws["ve"])
    assert_array_equal(data["sample_stats"]["diverging"], samples.diverging)
    assert float(arviz.ess(data)["v0"]) == pytest.approx(samples.ess["v0"], rel=0.3)


@pytest.mark.parametrize(
    ("names", "values", "message"),
    [
        ((), {}, "one parameter or two"),
        (("v0",), {"v0": [200]}, "two different ones"),
        (("k",), {}, "unknown parameter 'k'"),
        ((), {"v0": [10, 200]}, "outside its prior's range"),
    ],
)
def test_impossible_profiles(plane, names, values, message):
    with pytest.raises(InputError, match=message):
        Posterior(plane.points, plane.model, plane.priors).profile(*names, **values)


def test_other_mistakes(plane):
    priors = {"v0": Gaussian(230, 20), "ve": Gaussian(245, 20)}
    with pytest.raises(InputError, match="did you mean 'profile'"):
        jaxdm.fit(plane.points, plane.model, priors, intervals="profiles")
    with pytest.raises(InputError, match="two or more models"):
        jaxdm.compare(plane.points, {"only": (plane.model, priors)})
    with pytest.raises(InputError, match="too large"):
        Posterior(plane.points, plane.model, priors).grid(10_000)
    with pytest.raises(InputError, match="under jit or vmap"):
        jax.jit(lambda points: jaxdm.fit(points, plane.model, priors))(plane.points)
