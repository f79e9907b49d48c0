"""The extended likelihood of the events, exact and binned, and its peak."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import DataSet, Detector, Flat, InputError, JaxdmWarning, Posterior, shifted_v0

PRIORS = {"v0": Flat(160, 300), "background_2": Flat(0, 300)}
LOG_PRIOR = -np.log(140 * 300 * np.log(1000) * np.log(1e16))
NAMES = ("v0", "mass", "cross_section", "background_2")
PLACES = [(220, 100, 1e-45, 60), (180, 300, 3e-45, 0), (270, 70, 5e-46, 200)]


@pytest.fixture(scope="module")
def data(example):
    """Silicon with no background, and germanium with a threshold and about 60 background events."""
    light = Detector("Si28", exposure=1.3e7, form_factor="woods-saxon")
    background = jaxdm.Exponential(1e-6, 30)
    heavy = Detector("Ge76", 2, exposure=2e6, background=background, form_factor="woods-saxon")
    energy = np.append(example("ge76_second.csv"), np.random.default_rng(0).exponential(30, 60))
    events = jaxdm.Events(energy, (energy > 2) & (energy < 100))
    return [DataSet(example("si28.csv"), light), DataSet(events, heavy)]


@pytest.fixture(scope="module")
def log_likelihood(data, shifted, integrate):
    def of_one(each, halo, mass, cross_section, background, bins):
        energy, low, high = each.events.to_numpy(), each.detector.q_min, each.detector.q_max
        signal, end = halo.signal(each.detector, mass, cross_section)
        decay = stats.truncexpon((high - low) / 30, low, 30)
        edges = low + (high - low) * np.linspace(0, 1, (bins or 10) + 1) ** 2
        cut = np.minimum(edges, end)
        expected = integrate(signal, cut[:-1], cut[1:]) + background * np.diff(decay.cdf(edges))
        if bins:
            return stats.poisson.logpmf(np.histogram(energy, edges)[0], expected).sum()
        return np.log(signal(energy) + background * decay.pdf(energy)).sum() - expected.sum()

    def total(v0, mass, cross_section, background, bins=None, sets=data):
        pairs = [(each, 0 if each.detector.background is None else background) for each in sets]
        halo = shifted(v0, 1.05 * v0)
        return sum(of_one(each, halo, mass, cross_section, b, bins) for each, b in pairs)

    return total


def at(posterior, place):
    return float(posterior.log_posterior(dict(zip(NAMES, place, strict=True))))


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
def test_exact_likelihood_of_two_targets_with_a_background(data, log_likelihood, place):
    posterior = Posterior(data, shifted_v0, PRIORS)
    assert posterior.names == NAMES
    assert at(posterior, place) == pytest.approx(log_likelihood(*place) + LOG_PRIOR, abs=0.02)


@pytest.mark.slow
def test_binned_likelihood_is_poisson_up_to_a_constant(data, log_likelihood):
    posterior = Posterior(data, shifted_v0, PRIORS, bins=20)
    gaps = [at(posterior, place) - log_likelihood(*place, bins=20) for place in PLACES]
    assert np.ptp(gaps) < 0.02


@pytest.mark.slow
def test_a_mass_too_light_for_an_event_is_ruled_out(data):
    posterior = Posterior(data, shifted_v0, PRIORS)
    assert at(posterior, (220, 8, 1e-45, 60)) < at(posterior, PLACES[0]) - 1000


@pytest.mark.slow
def test_gradient_matches_finite_differences(data, log_likelihood):
    priors = {"v0": Flat(160, 300), "cross_section": 1e-45, "background": Flat(0, 300)}
    place = {"v0": 200.0, "mass": 80.0, "background": 40.0}
    gradient = jax.jit(jax.grad(Posterior(data[1], shifted_v0, priors).log_posterior))(place)
    expected = optimize.approx_fprime(
        list(place.values()), lambda x: log_likelihood(x[0], x[1], 1e-45, x[2], sets=data[1:]), 1e-4
    )
    assert_allclose([gradient[name] for name in place], expected, rtol=2e-3)


def test_the_peak_in_mass_cross_section_and_background_matches_scipy(data, log_likelihood):
    best = Posterior(data[1], shifted_v0(220), {"background": Flat(0, 600)}).maximize()
    assert best.status == jaxdm.Status.CONVERGED
    values, sigma = (np.array(list(each.values())) for each in (best.values, best.sigma))

    def loss(x):
        return -log_likelihood(220, *(values + sigma * x), sets=data[1:])

    assert np.abs(optimize.minimize(loss, np.zeros(3), options={"gtol": 1e-3}).x).max() < 0.05
    hessian = optimize.approx_fprime(
        np.zeros(3), lambda x: optimize.approx_fprime(x, loss, 1e-4), 1e-4
    )
    assert_allclose(np.diag(np.linalg.inv(hessian)), 1, rtol=0.05)


@pytest.fixture(scope="module")
def cross_section_fit(data):
    priors = {"mass": 100, "cross_section": Flat(0, 5e-45)}
    return lambda each: jaxdm.fit(each, shifted_v0(220), priors)


def test_a_cross_section_alone_has_the_gamma_posterior_of_a_count(
    data, cross_section_fit, shifted, integrate, log_likelihood
):
    signal, end = shifted(220, 231).signal(data[0].detector, 100, 1e-45)
    count = len(data[0].events.to_numpy())
    gamma = stats.gamma(count + 1, scale=1 / integrate(signal, 0, end))
    fit = cross_section_fit(data[0])
    found = fit.parameters["cross_section"]
    mode = count * gamma.kwds["scale"]
    assert found.best / 1e-45 == pytest.approx(mode, rel=1e-3)
    ends = np.array([[found.lo1, found.hi1], [found.lo2, found.hi2]]) / 1e-45
    assert_allclose(np.diff(gamma.cdf(ends)).ravel(), [0.6827, 0.9545], atol=3e-3)
    at_mode = log_likelihood(220, 100, mode * 1e-45, 0, sets=data[:1])
    assert fit.log_evidence == pytest.approx(at_mode - gamma.logpdf(mode) - np.log(5), abs=0.1)
    assert fit.dof == 19
    assert fit.p_value == pytest.approx(stats.chi2.sf(fit.chi2, 19), rel=1e-3)
    (spectrum,) = fit.spectra
    assert np.trapezoid(spectrum.signal, spectrum.energy) == pytest.approx(count, rel=1e-3)


def test_no_events_give_an_upper_limit(data, cross_section_fit, shifted, integrate):
    energy = data[0].events.energy
    detector = Detector("Si28", exposure=1e5, form_factor="woods-saxon")
    fit = cross_section_fit(DataSet(jaxdm.Events(energy, energy < 0), detector))
    signal, end = shifted(220, 231).signal(detector, 100, 1e-45)
    found, limit = fit.parameters["cross_section"], stats.expon(scale=1 / integrate(signal, 0, end))
    assert fit.status == jaxdm.Status.ON_BOUND
    assert found.best == found.lo1 == found.lo2 == 0
    assert_allclose(limit.cdf([found.hi1 / 1e-45, found.hi2 / 1e-45]), [0.6827, 0.9545], atol=5e-3)


def test_events_outside_the_range_are_reported(energy):
    with pytest.warns(
        JaxdmWarning, match=f"{np.sum(energy < 5)} below, {np.sum(energy > 50)} above"
    ):
        DataSet(energy, Detector("Ge76", 5, 50))


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({"background_1": Flat(0, 10)}, {}, "did you mean 'background_2'"),
        ({"background_2": Flat(-10, 10)}, {}, "zero or positive"),
        ({"mass": 0}, {}, "WIMP mass must be positive"),
        ({}, {"bins": 0}, "at least 1"),
        ({}, {"full_covariance": True}, "apply only to points"),
    ],
)
def test_bad_arguments(data, priors, options, message):
    with pytest.raises(InputError, match=message):
        Posterior(data, shifted_v0, PRIORS | priors, **options)
