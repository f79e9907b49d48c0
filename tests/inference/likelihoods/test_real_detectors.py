"""The xenon example, uncertain detectors, named backgrounds and long lists."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, Exponential, Flat, Gaussian, InputError, Posterior

HALO = jaxdm.StandardHalo()


@pytest.fixture(scope="module")
def xenon():
    return jaxdm.read_analysis(jaxdm.example_path("xenon.toml"))


@pytest.mark.slow
def test_the_xenon_example(xenon):
    """The peak is that of an independent response matrix of 400 cells, in NumPy."""
    fit = xenon.fit()
    peak = {"v0": 237.859, "mass": 41.170, "cross_section": 2.9592e-46, "background": 36.44}
    for (name, value), sigma in zip(peak.items(), np.diag(fit.covariance) ** 0.5, strict=True):
        found = fit.parameters[name]
        assert abs(found.best - value) < 0.02 * sigma
        assert (found.hi1 - found.lo1) / 2 == pytest.approx(sigma, rel=0.06)
    assert "the data do not narrow v0" in str(fit)
    laplace = np.linalg.slogdet(2 * np.pi * fit.covariance)[1] / 2
    laplace -= np.log(fit.best["mass"] * fit.best["cross_section"])
    at_peak = Posterior(xenon.data, *xenon.models["shm"]).log_posterior(fit.best)
    assert fit.log_evidence == pytest.approx(float(at_peak) + laplace, abs=0.1)
    assert np.trapezoid(fit.band.best, fit.band.v) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_an_uncertain_efficiency_widens_the_cross_section_in_quadrature(xenon):
    def relative_error(**more):
        best = Posterior(xenon.data, HALO, {"mass": 41, **more}).maximize()
        return best.sigma["cross_section"] / best.values["cross_section"]

    alone, widened = relative_error(), relative_error(efficiency_scale=Gaussian(1, 0.1))
    assert widened == pytest.approx(np.hypot(alone, 0.1), rel=0.01)


def test_a_forecast_takes_the_same_prior(detector):
    priors = {"efficiency_scale": Gaussian(1, 0.1)}
    found = jaxdm.forecast(detector, HALO, {}, 100, fixed="mass", expected=400, priors=priors)
    assert found.sigma["log_cross_section"] == pytest.approx(np.hypot(0.05, 0.1), rel=1e-3)


def turning_on(middle=5.0):
    def efficiency(energy):
        return jax.nn.sigmoid(energy - middle)

    backgrounds = {"flat": 2e-6, "radon": Exponential(4e-5, 3)}
    return Detector("Ge76", 2, 60, exposure=1e6, efficiency=efficiency, background=backgrounds)


@pytest.mark.slow
def test_a_detector_that_is_a_function_has_the_likelihood_of_its_values(experiment):
    energy = np.geomspace(2.5, 55, 40)
    priors = {"mass": 60, "cross_section": 1e-46, "middle": Flat(3, 7)}
    priors |= {"background_radon": Flat(0, 100)}
    posterior = Posterior(DataSet(energy, turning_on), jaxdm.ShiftedMaxwellian(220, 231), priors)
    assert posterior.names == ("background_radon", "middle")
    for middle, radon in [(3.5, 10.0), (6.2, 80.0)]:
        height = radon / (3e6 * (np.exp(-2 / 3) - np.exp(-20)))
        curves = {
            "efficiency": lambda q, _, middle=middle: 1 / (1 + np.exp(middle - q)),
            "background": lambda q, height=height: 2e-6 + height * np.exp(-q / 3),
        }
        exact = experiment("Ge76", 60, 2, 60, 1e6, 1e-46, **curves)
        found = posterior.log_posterior({"middle": middle, "background_radon": radon})
        expected = np.log(exact.spectrum(energy)).sum() - exact.events() - np.log(400)
        assert found == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_a_study_of_such_a_detector_reaches_its_forecast():
    priors = {"middle": Flat(2, 8)}
    result = jaxdm.Study(turning_on, HALO, 60, HALO, priors, cross_section=3e-45, method="events")
    spreads = result.run(150).parameters
    bound = jaxdm.forecast(turning_on, HALO, {"middle": 5.0}, 60, 3e-45, fixed="mass").sigma
    assert spreads["background_flat"].truth == pytest.approx(116, rel=1e-4)
    for name in ("middle", "background_flat"):
        assert abs(spreads[name].distance) < 0.25
        assert spreads[name].sigma == pytest.approx(float(bound[name]), rel=0.2)


@pytest.mark.slow
def test_scales_are_per_data_set_or_shared():
    data = [DataSet([5.0, 9.0], Detector(target, exposure=1e4)) for target in ("Ge76", "Ge76")]
    fixed = {"mass": 50, "cross_section": 1e-45}
    priors = fixed | {"efficiency_scale": Flat(0, 2), "efficiency_scale_2": Flat(0, 2)}
    posterior = Posterior(data, HALO, priors)
    count = float(jaxdm.expected_events(data[0].detector, HALO, 50))

    def at(shared, second):
        return posterior.log_posterior({"efficiency_scale": shared, "efficiency_scale_2": second})

    expected = 4 * np.log(0.5) + 2 * np.log(1.5) - count * (0.5 + 0.75 - 2)
    assert at(0.5, 1.5) - at(1, 1) == pytest.approx(expected, abs=1e-3)


def test_a_shared_resolution_scale_leaves_a_sharp_detector_sharp():
    def xenon(resolution):
        return Detector("Xe", 2, 50, exposure=1e4, resolution=resolution)

    sharp = Detector("Ge76", 2, 50, exposure=1e4)
    likelihood = jaxdm.Likelihood([DataSet([5.0], sharp), DataSet([5.0], xenon(0.5))])
    counts = likelihood.expected_counts(HALO, 10, resolution_scale=1.5)
    expected = [jaxdm.expected_events(detector, HALO, 10) for detector in (sharp, xenon(0.75))]
    assert np.hstack(counts) == pytest.approx(np.hstack(expected), rel=2e-3)


@pytest.mark.slow
def test_a_long_list_keeps_its_likelihood(float64, experiment):
    exact = experiment("Ge76", 50, 2, 60, exposure=1e8)
    grid, below = exact.cumulative(4001)
    energy = np.interp(np.random.default_rng(0).uniform(0, below[-1], 30_000), below, grid)
    data = DataSet(energy, Detector("Ge76", 2, 60, exposure=1e8))
    priors = {"mass": 50, "cross_section": Flat(0, 2e-45)}
    found = Posterior(data, jaxdm.ShiftedMaxwellian(220, 231), priors).log_posterior(
        {"cross_section": 1e-45}
    )
    expected = np.log(exact.spectrum(energy)).sum() - below[-1] - np.log(2e-45)
    assert_allclose(found, expected, atol=0.02)


@pytest.mark.slow
def test_a_table_that_is_too_coarse_says_so():
    cold, detector = jaxdm.Stream(400, 0.5), Detector("Ge76", 11, 100, exposure=1e7)
    data = DataSet(jaxdm.simulate(jax.random.key(0), detector, cold, 20, expected=20), detector)
    with pytest.warns(jaxdm.JaxdmWarning, match="cells=128"):
        jaxdm.fit(data, cold, {"mass": 20}, cells=32, intervals="curvature")


def moving_range(threshold):
    return Detector("Ge76", threshold)


@pytest.mark.parametrize(
    ("detector", "priors", "words"),
    [
        (Detector("Ge76"), {"resolution_scale": Gaussian(1, 0.1)}, "has no resolution"),
        (Detector("Ge76"), {"energy_scale": Flat(0, 2)}, "must be positive"),
        (Detector("Ge76"), {"efficiency_scale_1": 1.0}, "did you mean 'efficiency_scale'"),
        (moving_range, {}, "moving_range needs a prior or a value for threshold"),
        (moving_range, {"threshold": Flat(1, 2)}, "cannot depend on its parameters"),
        (lambda mass: Detector("Ge76"), {}, "name in use"),
        (lambda: jnp.ones(()), {}, "not a jaxdm.Detector"),
    ],
)
def test_bad_parameters(detector, priors, words):
    with pytest.raises(InputError, match=words):
        Posterior(DataSet([5.0], detector), HALO, priors)
