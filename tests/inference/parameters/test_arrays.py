"""An array through fits, intervals, samples, studies and files, against exact Gaussian algebra."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from independent import knots as reference_knots
from independent.knots import Knots
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import Gaussian
from jaxdm.io.results.export import csv_tables

pytestmark = pytest.mark.slow

SCALE = np.pi / 1000  # which normalizes f1
MODES = np.arange(1, 4)
MEAN = np.array([0.02, 0.0, -0.01])
COVARIANCE = 0.05**2 * (0.9 ** np.abs(MODES[:, None] - MODES))
PRIORS = {"z": Gaussian(MEAN, covariance=COVARIANCE)}


def waves(v, arrays=np):
    """Each has no integral from 0 to 500 km/s."""
    return arrays.sin(2 * MODES * np.pi * v / 500) / 8


def smooth(v):
    return np.sin(np.pi * v / 500) * SCALE


class Waves(jaxdm.Halo):
    """f1 is linear in z, so that the posterior of points with Gaussian errors is a Gaussian."""

    z: jax.Array
    v_max = 500.0

    def shape(self, v):
        return jnp.sin(jnp.pi * v / 500) + jnp.sum(self.z * waves(v, jnp))


@pytest.fixture(scope="module")
def points():
    v, none = np.linspace(40, 460, 6), np.zeros((), np.int32)
    f1 = smooth(v) + np.array([0.01, 0.0, -0.01, 0.005, 0.0, -0.01]) * SCALE
    covariance = np.eye(6) * (0.008 * SCALE) ** 2
    return jaxdm.Points(v, v, v, f1, covariance, v, v > 0, np.array([0, 500.0]), None, none, none)


@pytest.fixture(scope="module")
def exact(points):
    """The posterior's mean and covariance, and the log evidence."""
    fit_setup = waves(points.v[:, None]) * SCALE
    seen, noise = points.f1 - smooth(points.v), np.linalg.inv(points.covariance)
    covariance = np.linalg.inv(fit_setup.T @ noise @ fit_setup + np.linalg.inv(COVARIANCE))
    mean = MEAN + covariance @ fit_setup.T @ noise @ (seen - fit_setup @ MEAN)
    total = points.covariance + fit_setup @ COVARIANCE @ fit_setup.T
    return mean, covariance, stats.multivariate_normal(fit_setup @ MEAN, total).logpdf(seen)


@pytest.mark.parametrize("intervals", ["curvature", "profile", "marginal"])
def test_a_correlated_fit_is_the_exact_gaussian(points, exact, intervals):
    (mean, covariance, log_evidence), sigma = exact, np.sqrt(np.diag(exact[1]))
    fit = jaxdm.fit(points, Waves, PRIORS, intervals=intervals, normalization="none")
    found = fit.parameters["z"]
    for ends, n in ((found.best, 0), (found.lo1, -1), (found.hi1, 1), (found.hi2, 2)):
        assert_allclose((ends - mean) / sigma, n, atol=0.03)
    assert_allclose(fit.covariance, covariance, atol=0.01 * covariance.max())
    assert fit.log_evidence == pytest.approx(log_evidence, abs=0.05)
    assert_allclose(fit.draws["z"].std(axis=0), sigma, rtol=0.1)


def test_a_posterior_takes_and_gives_whole_arrays(points, exact):
    posterior, (mean, covariance, log_evidence) = (
        jaxdm.Posterior(points, Waves, PRIORS, normalization="none"),
        exact,
    )
    best, sigma = posterior.maximize(), np.sqrt(np.diag(covariance))
    assert_allclose([best.values["z"], best.sigma["z"]], [mean, sigma], atol=0.01 * sigma.min())
    assert "z[2]" in str(best)
    right = stats.multivariate_normal(mean, covariance).logpdf(MEAN) + log_evidence
    assert posterior.log_posterior({"z": MEAN}) == pytest.approx(right, abs=0.01)
    profile = posterior.profile(**{"z[1]": mean[1] + sigma[1] * np.array([0, 1, -2])})
    assert_allclose(profile.log_posterior - profile.log_posterior[0], [0, -0.5, -2], atol=0.01)
    with pytest.raises(jaxdm.InputError, match="only one number of z"):
        posterior.profile("z[0]", "z[1]")
    with pytest.raises(jaxdm.InputError, match=r"z has the shape \(3,\)"):
        posterior.log_posterior({"z": 0.0})


def test_samples_print_save_and_export_with_labels(points, exact, tmp_path):
    (mean, covariance, _), sigma = exact, np.sqrt(np.diag(exact[1]))
    options = {"draws": 500, "warmup": 200, "normalization": "none"}
    samples = jaxdm.sample(jax.random.key(0), points, Waves, PRIORS, **options)
    jaxdm.save(samples, tmp_path / "samples.npz")
    samples = jaxdm.load(tmp_path / "samples.npz")
    assert samples.to_arviz().posterior["z"].shape == samples.draws["z"].shape == (4, 500, 3)
    assert_allclose(
        np.cov(samples.draws["z"].reshape(-1, 3).T), covariance, atol=0.15 * sigma.max() ** 2
    )
    assert_allclose((samples.parameters["z"].hi1 - mean) / sigma, 1, atol=0.15)
    rows = list(csv.DictReader(io.StringIO(csv_tables(samples)[""].decode())))
    assert [row["parameter"] for row in rows] == ["z[0]", "z[1]", "z[2]"]
    assert "z[2]" in str(samples)


def test_a_study_gives_each_number_its_spread_and_truth():
    truth, halo = np.array([-6.0, -1.0]), jaxdm.ChebyshevHalo
    priors = {"coefficients": Gaussian(truth, covariance=[[4, 3], [3, 4]])}
    options = {"expected": 500, "intervals": "profile", "search": jaxdm.Search(starts=1)}
    study = jaxdm.Study(jaxdm.Detector("Ge76"), halo(truth), 100, halo, priors, **options)
    result = study.run(100, progress=False)
    spread = result.parameters["coefficients"]
    assert result.fits["coefficients"].shape == (100, 2) and result.failed == 0
    assert_allclose(spread.truth, truth)
    # A prior that stays on the truth makes intervals overcover a little.
    assert np.all(np.abs(spread.distance) < 0.5)
    assert np.all((spread.coverage1 > 0.6) & (spread.coverage1 < 0.92))


def test_a_forecast_has_an_error_for_each_number():
    steps, energy = np.arange(20), np.linspace(2, 100, 2001)
    covariance = np.exp(-(((steps[:, None] - steps) / 3) ** 2) / 2) + 1e-6 * np.eye(20)
    priors = {"heights": Gaussian(0, covariance=covariance), "density": Gaussian(0.3, 0.06)}
    detector = jaxdm.Detector("Ge76", 2, 100, exposure=1e6)
    found = jaxdm.forecast(
        detector, Knots, {"heights": np.zeros(20)}, 50, fixed="mass", priors=priors
    )

    recoils = reference_knots.Recoils("Ge76", energy)
    rate = 1e6 * recoils(np.zeros(20), 50, 1e-45)
    slopes = [
        1e6 * (recoils(h, 50, 1e-45) - recoils(-h, 50, 1e-45)) / 2e-4 for h in 1e-4 * np.eye(20)
    ]
    slopes = np.array([*slopes, rate, rate / 0.3])
    fisher = np.trapezoid(slopes[:, None] * slopes / rate, energy)
    fisher[:20, :20] += np.linalg.inv(covariance)
    fisher[-1, -1] += 0.06**-2
    right = np.sqrt(np.diag(np.linalg.inv(fisher)))
    assert_allclose(np.hstack(list(found.sigma.values())), right, rtol=0.01)
    assert found.sigma["heights"].shape == (20,) and "heights[19]" in str(found)
