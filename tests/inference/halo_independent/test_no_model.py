"""The halo-independent method against SciPy, closed forms and a known truth."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxdm
from jaxdm import DataSet, Detector, Flat, Gaussian, InputError, LogFlat, halo_independent
from jaxdm.inference.halo_independent import eta_profiles, setup
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup
from jaxdm.plots.pages import figures

HALO = jaxdm.StandardHalo()
GERMANIUM = Detector("Ge76", 3, 100, exposure=2e6, resolution=0.5, background=3e-7)
SILICON = Detector("Si28", 3, 100, exposure=1e7, resolution=0.5)
PER_DAY = 0.3 * 1e-45 / 50 * 299792.458**2 * 1e5 * 86400
BACKGROUND = {"background": Gaussian(58, 10)}


def drawn(detector, seed=0, halo=HALO, **options):
    return DataSet(jaxdm.simulate(jax.random.key(seed), detector, halo, 50, **options), detector)


def make_fitter():
    fit_setup = make_fit_setup([GERMANIUM], HALO, setup.halo_independent_priors(BACKGROUND, 50))
    bins, counts = setup.in_bins(drawn(GERMANIUM).events, GERMANIUM, 128, None)
    counts = counts.astype(float)
    fitter = setup.make_fitter(fit_setup, [bins], counts, setup.STEPS, np.array([50.0]))
    return fitter, np.append(bins[:, 0], bins[-1, 1])


def test_the_columns_add_up_to_a_halos_spectrum(experiment):
    fitter, edges = make_fitter()
    exact = experiment("Ge76", 50, 3, 100, 2e6, resolution=lambda q: np.full_like(q, 0.5))
    expected = np.diff(np.interp(edges, *exact.cumulative(2001)))
    found = fitter.columns.signal[0] @ -np.diff(exact.eta(fitter.columns.knots[0]))
    assert_allclose(found, expected, rtol=0.02, atol=2e-3 * expected.max())


def by_scipy(terms, counts, centre, line=None):
    matrix, scale = terms.matrix[0], counts.sum() + 1

    def loss(y):
        x = scale * y
        mean = matrix @ x + terms.rest + 1e-12
        value = np.sum(mean - counts - counts * np.log(mean / np.maximum(counts, 1)))
        slope = (1 - counts / mean) @ matrix + terms.precision * (x - centre)
        return (value + terms.precision @ (x - centre) ** 2 / 2) / scale, slope

    held = [] if line is None else [{"type": "eq", "fun": lambda y: line @ y * scale - 1}]
    start, limits = np.full(len(centre), 1 / len(centre)), [(0, x) for x in terms.room / scale]
    options = {"constraints": held, "options": {"ftol": 1e-14, "maxiter": 3000}}
    return (
        -scale
        * optimize.minimize(loss, start, jac=True, bounds=limits, method="SLSQP", **options).fun
    )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("events", [3, 400, 100_000])
def test_the_maximum_is_scipys(events, x64, request):
    if x64:
        request.getfixturevalue("float64")
    fitter, _ = make_fitter()
    shape = fitter.columns.signal[0] @ -np.diff(np.exp(-((fitter.columns.knots[0] / 300) ** 2)))
    sample = fitter.measured(
        np.random.default_rng(0).multinomial(events, shape / shape.sum(), 1) * 1.0
    )
    found = fitter.solve(sample, 0, 0)
    assert found.gap < 0.01
    assert found.log_likelihood == pytest.approx(
        by_scipy(fitter.terms, sample.counts[0], fitter.centres), abs=0.01
    )
    quantities = eta_profiles.make_quantities(fitter, np.array([150.0]), np.empty(0))
    line = (
        quantities.numerator[0, 0] / (1 + 2 / np.sqrt(events)) / quantities.values(0, found.weights)
    )
    expected = by_scipy(fitter.terms, sample.counts[0], fitter.centres, line)
    assert fitter.solve(sample, 0, 0, line, 1.0).log_likelihood == pytest.approx(expected, abs=0.01)


@pytest.fixture(scope="module")
def known_mass():
    stream = jaxdm.Mixture([HALO, jaxdm.Stream(400, 20)], [0.5, 0.5])
    models = {"standard": (HALO, {}), "true": (stream, {})}
    options = {"speeds": [20, 200, 350, 450, 2000], "ranges": [150, 350, 450], "toys": 59}
    return stream, halo_independent(
        drawn(GERMANIUM, halo=stream), 50, BACKGROUND, models=models, **options
    )


@pytest.mark.slow
def test_the_band_and_the_shares_hold_the_truth(known_mass):
    stream, fit = known_mass
    eta, truth = fit.eta, PER_DAY * np.asarray(stream.eta(fit.eta.v), float)
    # Each of five 95% intervals may miss. Studies measure how often.
    assert np.sum((eta.lo2 <= truth) & (truth <= eta.hi2)) >= 4
    assert np.all((eta.lo2 <= eta.lo1) & (eta.lo1 <= eta.best) & (eta.best <= eta.hi1))
    assert (eta.hi2[0], eta.lo1[-1]) == (np.inf, 0) and eta.hi1[1] < 1.3 * eta.lo1[1]
    shares = -np.diff(stream.fraction_above(fit.ranges))
    for found, share in zip(fit.weights, shares / shares.sum(), strict=True):
        assert found.lo2 < share < found.hi2 < found.lo2 + 0.45
    assert "only a lower bound" in str(fit) and "open" in str(fit)


@pytest.mark.slow
def test_a_wrong_model_is_rejected_and_the_true_one_is_not(known_mass):
    tests = known_mass[1].tests
    assert tests["standard"].p_value == 1 / 60 and tests["true"].p_value > 0.05
    assert tests["true"].best["cross_section"] == pytest.approx(1e-45, rel=0.15)


def test_no_events_give_the_limit_of_a_poisson_count():
    fit = halo_independent(
        DataSet([], GERMANIUM), 50, BACKGROUND, speeds=[3000], ranges=[], toys=20
    )
    flat = jaxdm.TabulatedHalo.from_eta([4000, 4001], [1, 1])
    per_eta = jaxdm.expected_events(GERMANIUM._replaced(background=None), flat, 50) / flat.eta(0.0)
    assert fit.eta.best == 0
    assert fit.eta.hi2 == pytest.approx(3.09 * PER_DAY / float(per_eta), rel=0.03)


@pytest.mark.slow
def test_two_targets_measure_the_mass(tmp_path):
    data = [drawn(GERMANIUM._replaced(background=None), 4), drawn(SILICON, 5)]
    fit = halo_independent(
        data, priors={"mass": LogFlat(10, 1000)}, speeds=[250], ranges=[], toys=20
    )
    mass = fit.parameters["mass"]
    assert 35 < mass.lo1 < mass.best < mass.hi1 < 70 and mass.lo2 < 50 < mass.hi2
    assert fit.eta.lo2 < PER_DAY * float(HALO.eta(250.0)) < fit.eta.hi2
    jaxdm.save(fit, tmp_path / "fit.npz")
    assert set(figures(jaxdm.load(tmp_path / "fit.npz"))) == {"eta", "mass"}
    with pytest.warns(jaxdm.JaxdmWarning, match="do not bound the mass from below"):
        edge = halo_independent(
            data, priors={"mass": LogFlat(60, 1000)}, speeds=[], ranges=[], toys=20
        )
    assert edge.parameters["mass"].lo2 == 0


def test_a_study_covers():
    options = {"method": "halo-independent", "speeds": [250], "priors": BACKGROUND}
    result = jaxdm.Study(GERMANIUM, HALO, 50, **options).run(300)
    assert result.failed == 0
    assert_allclose(result.eta["truth"], PER_DAY * float(HALO.eta(250.0)), rtol=1e-5)
    assert_allclose(result.eta["median"], result.eta["truth"], rtol=0.05)
    assert 0.58 < result.eta["coverage1"] < 0.78 and result.eta["coverage2"] > 0.9


@pytest.mark.parametrize(
    ("mass", "priors", "options", "words"),
    [
        (None, {}, {}, "cannot be measured with one target"),
        (50, {"mass": LogFlat(1, 9)}, {}, "not both"),
        (50, {"cross_section": 1e-45}, {}, "eta~ includes it"),
        (50, {"energy_scale": Gaussian(1, 0.1)}, {}, "fix energy_scale"),
        (None, {"mass": Gaussian(50, 5)}, {}, "no Gaussian for mass"),
        (50, BACKGROUND, {"speeds": [300, 200]}, "rising speeds"),
        (50, BACKGROUND, {"models": {"a": (HALO, {"background": Flat(0, 9)})}}, "must be the same"),
    ],
)
def test_what_is_refused(mass, priors, options, words):
    with pytest.raises(InputError, match=words):
        halo_independent(DataSet([5.0, 9.0], GERMANIUM), mass, priors, toys=20, **options)
