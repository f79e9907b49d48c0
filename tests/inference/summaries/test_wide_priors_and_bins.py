"""Intervals under priors far wider than the posterior, histograms, and models with no parameter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import DataSet, Detector, Events, Flat, Histogram, InputError, JaxdmWarning, Posterior

HALO = jaxdm.ShiftedMaxwellian(220, 231)
XENON = Detector("Xe131", 5, 40, exposure=1e5)
SHARES = np.array([0.682689, 0.954500])


@pytest.fixture(scope="module")
def one_event(experiment):
    """The cross section at which one event is expected."""
    return 1e-45 / experiment("Xe131", 50, 5, 40, 1e5).events()


def counted(events, top, **options):
    data = DataSet(Events(np.linspace(6, 20, 5), np.arange(5) < events), XENON)
    return jaxdm.fit(data, HALO, {"mass": 50, "cross_section": Flat(0, top)}, **options)


@pytest.mark.parametrize("times", [3, 30, 1e3, 1e5, 1e8])
def test_no_events_bound_the_cross_section_under_any_flat_prior(times, one_event):
    top = 3.09 * times
    fit = counted(0, top * one_event)
    found = fit.parameters["cross_section"]
    expected = stats.truncexpon(top).ppf(SHARES) * one_event
    assert_allclose([found.hi1, found.hi2], expected, rtol=2e-3)
    assert fit.log_evidence == pytest.approx(np.log(-np.expm1(-top) / top), abs=0.1)


@pytest.mark.parametrize("intervals", ["profile", "curvature"])
def test_other_intervals_do_too(intervals, one_event):
    found = counted(0, 1e8 * one_event, intervals=intervals).parameters["cross_section"]
    assert_allclose([found.hi1, found.hi2], np.array([0.5, 2]) * one_event, rtol=0.03)


@pytest.mark.parametrize("top", [30, 1e8])
def test_a_few_events_under_a_wide_prior(top, one_event):
    found = counted(5, top * one_event).parameters["cross_section"]
    ends = np.array([[found.lo1, found.hi1], [found.lo2, found.hi2]]) / one_event
    assert found.best / one_event == pytest.approx(5, rel=0.01)
    assert_allclose(np.diff(stats.gamma(6).cdf(ends)).ravel(), SHARES, atol=2e-3)


@pytest.mark.slow
def test_two_wide_priors_with_no_events(one_event):
    detector = Detector("Xe131", 5, 40, exposure=1e5, background=1e-6)
    priors = {"mass": 50, "cross_section": Flat(0, 1e7 * one_event), "background": Flat(0, 1e4)}
    found = jaxdm.fit(DataSet(Events([9.0], [False]), detector), HALO, priors).parameters
    ends = [found["cross_section"].hi2 / one_event, found["background"].hi2]
    assert_allclose(ends, stats.expon.ppf(SHARES[1]), rtol=0.01)


def test_a_histogram_has_the_poisson_likelihood_of_its_bins(experiment):
    edges, counts = np.array([[2, 5], [5, 8], [8, 12], [20, 40]]), np.array([9, 31, 22, 7])
    with pytest.warns(JaxdmWarning, match="1 of 4 bins, with 9 events, are not wholly inside"):
        data = DataSet(Histogram(edges, counts), XENON)
    posterior, gaps = Posterior(data, HALO, {"cross_section": Flat(0, 1e-43)}), []
    for mass, sigma in [(30, 3e-45), (60, 2e-45), (300, 1e-44)]:
        means = [experiment("Xe131", mass, *pair, 1e5, sigma).events() for pair in edges[1:]]
        found = posterior.log_posterior({"mass": mass, "cross_section": sigma})
        gaps.append(found - stats.poisson.logpmf(counts[1:], means).sum())
    assert np.ptp(gaps) < 0.005


@pytest.mark.slow
def test_5000_events_and_their_100_bins_give_one_fit():
    analysis = jaxdm.read_analysis(jaxdm.example_path("xenon.toml"))
    detector, (model, priors) = analysis.data[0].detector, analysis.models["shm"]
    events = jaxdm.simulate(jax.random.key(0), detector, model(), 50, 3e-46, expected=5000)
    priors = priors | {"background": Flat(0, 3000)}
    counts, edges = np.histogram(events.to_numpy(), 100, (3, 60))
    exact = Posterior(DataSet(events, detector), model, priors).maximize()
    binned = jaxdm.fit(DataSet(Histogram(edges, counts), detector), model, priors)
    for name, value in exact.values.items():
        assert abs(binned.best[name] - value) < 0.2 * exact.sigma[name]
    assert 0.01 < binned.p_value < 0.99 and binned.dof > 80
    assert binned.spectra[0].counts.sum() == events.count


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Histogram([1, 2], [3, 4]), "need 3 edges"),
        (lambda: Histogram([[1, 3], [2, 4]], [3, 4]), "not overlap"),
        (lambda: Histogram([1, 2], [-3]), "count must be zero or positive"),
        (lambda: DataSet(Histogram([1, 6], [3]), XENON), "no bin"),
        (lambda: jaxdm.reconstruct(Histogram([5, 6], [30]), XENON, 50), "needs single events"),
        (lambda: Posterior(DataSet(Histogram([5, 6], [3]), XENON), HALO, bins=3), "its own"),
    ],
)
def test_bad_histograms(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_fixed_model_has_a_chi2_and_its_likelihood_as_evidence(points, shifted):
    models = {"fixed": (HALO, {}), "free": (jaxdm.shifted_v0, {"v0": Flat(160, 300)})}
    found, alone = jaxdm.compare(points, models), jaxdm.fit(points, HALO)
    exact = shifted(220, 231).of_points(points)
    chi2 = -2 * exact - np.log(2 * np.pi * np.diag(points.covariance)).sum()
    assert_allclose([found.log_evidence["fixed"], alone.log_evidence], exact, atol=1e-3)
    assert_allclose([found.chi2["fixed"], alone.chi2], chi2, atol=1e-3)
    assert (found.dof, alone.parameters) == ({"fixed": 6, "free": 5}, {})
    assert "ln evidence" in str(alone)
