"""Counts in the bins of a response matrix, against direct sums and a detector in keV."""

import dataclasses
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from independent.knots import Knots, Recoils
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import BinnedDetector, Counts, DataSet, Detector, Flat, InputError, ResponseMatrix
from jaxdm.events.bins import poisson_counts
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup
from jaxdm.io.results.export import csv_tables
from jaxdm.plots.pages import figures

HERE, HALO = pathlib.Path(__file__).parent, jaxdm.StandardHalo()
RESPONSE, COUNTS = HERE / "lz2022_response.csv", HERE / "lz2022_counts.csv"
SMALL = ResponseMatrix([5, 20, 60], [[0.5, 0.0], [0.4, 0.4], [0.0, 0.8]], ["low", "high"])

EDGES, TRUE = np.geomspace(5, 60, 17), np.linspace(1, 66, 521)
IN_KEV = Detector("Ge76", 5, 60, exposure=1e6, resolution=0.8, background=1e-6)
MATRIX = ResponseMatrix(TRUE, np.diff(stats.norm.cdf(EDGES, TRUE[:, None], 0.8)))
AS_MATRIX = BinnedDetector("Ge76", MATRIX, exposure=1e6, background=np.diff(EDGES))
FREE = {"background": Flat(0, 200)}


def write_analysis(folder, *lines):
    path = folder / "lz.toml"
    start = ['method = "events"', "[[data]]", 'target = "Xe"', "exposure = 330000"]
    path.write_text("\n".join([*start, f"response = '{RESPONSE}'", *lines]))
    return path


def test_lz_from_its_files_is_a_direct_sum(tmp_path):
    lines = f"counts = '{COUNTS}'", f"background = '{COUNTS}?column=background'"
    likelihood = jaxdm.Likelihood(jaxdm.read_analysis(write_analysis(tmp_path, *lines)).data)
    matrix, table = pd.read_csv(RESPONSE, comment="#"), pd.read_csv(COUNTS, comment="#")
    energy = np.linspace(1, 72, 14201)
    chances = np.array([np.interp(energy, matrix.energy_kev, matrix[name]) for name in table.bin])
    recoils, heights = Recoils("Xe", energy), 0.3 * np.sin(np.arange(24) / 2)
    perfect = stats.poisson.logpmf(table.observed, table.observed).sum()
    for mass, cross_section in ((5, 1e-42), (9, 1e-45), (40, 1e-46), (1000, 1e-44)):
        signal = 330000 * np.trapezoid(chances * recoils(heights, mass, cross_section), energy)
        right = stats.poisson.logpmf(table.observed, signal + table.background).sum() - perfect
        assert likelihood(Knots(heights), mass, cross_section) == pytest.approx(right, abs=0.02)


def test_bins_are_matched_by_name():
    detector = BinnedDetector("Xe", SMALL, background=pd.Series([2.0, 1.0], ["high", "low"]))
    assert_allclose(detector.background.events, [1, 2])
    assert_allclose(DataSet(Counts([7, 3], ["high", "low"]), detector).events.counts, [3, 7])
    assert_allclose(DataSet([7, 3], detector).events.counts, [7, 3])
    uncertain = BinnedDetector("Xe", SMALL, background=jaxdm.UncertainBackground([1, 2], 0.1))
    assert_allclose(uncertain.background.rate.events, [1, 2])
    assert_allclose(dataclasses.replace(detector, exposure=5).background.events, [1, 2])


def test_files_give_their_units_and_any_order(tmp_path):
    (tmp_path / "r.csv").write_text("a [%],E [eV],b\n10,9000,0.5\n20,3000,0.25\n")
    found = jaxdm.read_response(tmp_path / "r.csv")
    assert found.names == ("a", "b")
    assert_allclose(
        np.column_stack([found.energies, found.probabilities]), [[3, 0.2, 0.25], [9, 0.1, 0.5]]
    )


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (jaxdm.read_response, "energy [keVee],a\n1,0.1\n2,0.2", "not keVee"),
        (jaxdm.read_response, "energy,a\n1,0.1\n1,0.2", "line 3: the energy 1 keV has a row"),
        (jaxdm.read_response, "energy,a\n1,0.1\n2,-0.2", "line 3: the probability -0.2"),
        (jaxdm.read_response, "energy,a,b\n1,60,30\n2,20,70", "add up to 90"),
        (jaxdm.read_response, "bin,1,2\nlow,0.1,0.2\nhigh,0.2,0.3", "not a number"),
        (jaxdm.read_counts, "bin,er,nr\na,1,2\nb,3,4", "which column"),
        (jaxdm.read_counts, "bin,events [1/keV]\na,1\nb,3", "plain number of events"),
        (jaxdm.read_counts, "bin,observed\na,1\na,3", "two bins"),
        (jaxdm.read_counts, "bin,observed\na,1\nb,3\nc,1\nTotal,5", "summarizes"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, read, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "table.csv")


def test_an_analysis_file_says_what_it_lacks(tmp_path):
    counts = f"counts = '{COUNTS}'"
    with pytest.warns(jaxdm.JaxdmWarning, match="has no background"):
        jaxdm.read_analysis(write_analysis(tmp_path, counts))
    for line, message in {
        f"background = '{COUNTS}'": "name the column",
        "q_min = 5": "q_min",
    }.items():
        with pytest.raises(InputError, match=message):
            jaxdm.read_analysis(write_analysis(tmp_path, counts, line))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ResponseMatrix([1, 2, 3], np.ones((2, 3)) / 9), "a row for each of its 3"),
        (lambda: BinnedDetector("Xe", SMALL, background=1e-5), "each of the 2 bins"),
        (lambda: BinnedDetector("Xe", SMALL, background=jaxdm.Exponential(1, 1)), "no energies"),
        (lambda: DataSet(Counts([1, 2], ["low", "top"]), BinnedDetector("Xe", SMALL)), "'top'"),
        (lambda: DataSet(Counts([1, 2]), IN_KEV), "need a BinnedDetector"),
        (lambda: DataSet(jaxdm.Events([6.0]), AS_MATRIX), "a list of events needs"),
        (lambda: DataSet(jaxdm.Histogram([5, 6], [1]), AS_MATRIX), "a histogram in keV needs"),
        (lambda: jaxdm.expected_spectrum(9, AS_MATRIX, HALO, 50), "a spectrum in keV needs"),
        (lambda: jaxdm.modulation([9], AS_MATRIX, HALO, 50), "the modulation needs"),
        (lambda: jaxdm.reconstruct([6.0, 7.0], AS_MATRIX, 50), "the windowed method needs"),
        (lambda: jaxdm.moments([6.0, 7.0], AS_MATRIX, 50), "the windowed method needs"),
        (lambda: jaxdm.Study(AS_MATRIX, HALO, 50).events(), "the windowed method needs"),
        (lambda: Detector("Xe", background=jaxdm.UncertainBackground(EDGES, 0.1)), "Binned"),
    ],
)
def test_what_does_not_go_together_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.fixture(scope="module")
def both():
    """The same counts, in keV and as a matrix."""
    counts = jaxdm.simulate(jax.random.key(0), AS_MATRIX, HALO, 50).counts
    return DataSet(jaxdm.Histogram(EDGES, counts), IN_KEV), DataSet(counts, AS_MATRIX)


@pytest.mark.slow
def test_a_gaussian_detector_as_a_matrix_gives_the_same_fit(both, tmp_path):
    before, now = (jaxdm.fit(data, HALO, FREE) for data in both)
    for name, interval in before.parameters.items():
        ends = [dataclasses.astuple(fit.parameters[name]) for fit in (before, now)]
        assert_allclose(*ends, atol=0.02 * (interval.hi1 - interval.lo1) / 2)
    assert (now.chi2, now.dof) == (pytest.approx(before.chi2, abs=0.05), before.dof)
    jaxdm.save(now, tmp_path / "fit.npz")
    now = jaxdm.load(tmp_path / "fit.npz")
    assert csv_tables(now)["spectrum_1"].startswith(b"bin,signal,background,observed")
    assert figures(now)["spectra"].axes[0].get_xlabel() == "bin"


@pytest.mark.slow
def test_it_gives_the_same_band_with_no_halo_model_and_the_same_limit(both):
    options = {"speeds": [200, 300], "ranges": [], "toys": 40}
    before, now = (jaxdm.halo_independent(data, 50, FREE, **options) for data in both)
    assert_allclose(
        now.eta.best, before.eta.best, atol=0.1 * np.min(before.eta.hi1 - before.eta.lo1)
    )
    assert now.log_likelihood == pytest.approx(before.log_likelihood, abs=0.1)
    with pytest.warns(jaxdm.JaxdmWarning, match="asymptotic"):
        before, now = (jaxdm.limit(data, [20, 200], toys=0, progress=False) for data in both)
    assert_allclose(now.upper, before.upper, rtol=0.005)


@pytest.mark.slow
def test_a_study_spreads_as_the_forecast_says():
    forecast = jaxdm.forecast(AS_MATRIX, HALO, {}, 50, expected=5000)
    study = jaxdm.Study(
        [AS_MATRIX] * 3, HALO, 50, HALO, {"mass": Flat(20, 100)}, method="events", expected=5000
    )
    result = study.run(1000, progress=False)
    mass, background = result.parameters["mass"], result.parameters["background_2"]
    assert mass.sigma == pytest.approx(float(forecast.sigma["mass"]) / 3**0.5, rel=0.08)
    assert abs(mass.distance) < 0.15 and 0.64 < mass.coverage1 < 0.73
    assert background.truth == pytest.approx(
        55 * 5000 / float(jaxdm.expected_events(IN_KEV, HALO, 50)), rel=1e-3
    )
    assert abs(background.distance) < 0.15
    assert not np.array_equal(*(counts.counts for counts in study.events()[:2]))


@pytest.mark.slow
def test_an_uncertain_background_follows_its_detector():
    """Twice the nominal exposure explains these counts with no pull on the background."""

    def detector(size=1.0):
        background = jaxdm.UncertainBackground(size * np.array([30.0, 10.0]), 0.1)
        return BinnedDetector("Ge76", SMALL, exposure=1e5 * size, background=background)

    (doubled,) = jaxdm.Likelihood(DataSet([0, 0], detector(2.0))).expected_counts(HALO, 50)
    data = DataSet(Counts(doubled), detector)
    likelihood = jaxdm.Likelihood(data, ranges={"size": (0.5, 3)})
    assert likelihood(HALO, 50, size=2, background=40) == pytest.approx(0, abs=1e-3)
    priors = {"mass": 50, "cross_section": 1e-45, "size": Flat(0.5, 2.5)}
    best = jaxdm.Posterior(data, HALO, priors).maximize().values
    assert_allclose([best["size"], best["background"]], [2, 40], rtol=1e-3)
    truth = {"size": 2.0}
    errors = jaxdm.forecast(detector, HALO, truth, 50, fixed=["mass", "size"]).sigma
    assert 3.5 < errors["background"] <= 4  # its constraint, and a little from the counts


def test_an_uncertain_background_needs_defaults_at_which_it_has_events():
    def detector(size):
        background = jaxdm.UncertainBackground(size * np.array([30.0, 10.0]), 0.1)
        return BinnedDetector("Ge76", SMALL, background=background)

    with pytest.raises(InputError, match="give size a default"):
        jaxdm.Posterior(DataSet(Counts([3, 1]), detector), HALO, {"size": 2})
    with pytest.raises(InputError, match="at its detector's defaults must be positive"):
        jaxdm.forecast(lambda size=0.0: detector(size), HALO, {"size": 2}, 50)
    space = make_fit_setup([lambda size=1.0: detector(size)], HALO, {"size": 2}).space
    assert space.units["background"] == "nominal events"


def test_one_range_serves_an_array_of_a_detector():
    nominal = np.array([30.0, 10.0])

    def detector(events=nominal):
        return BinnedDetector("Ge76", SMALL, background=events)

    likelihood = jaxdm.Likelihood(DataSet(Counts([3, 1]), detector), ranges={"events": (0, 50)})
    (expected,) = likelihood.expected_counts(HALO, 50, 0.0, events=np.array([7.0, 45.0]))
    assert_allclose(expected, [7, 45], rtol=1e-5)


def test_numbered_bins_are_matched_or_must_increase(tmp_path):
    def counts(names, given):
        response = jaxdm.ResponseMatrix([5, 50], [[0.5, 0.1], [0.1, 0.5]], names=names)
        return DataSet(given, BinnedDetector("Ge76", response)).events.counts.tolist()

    (path := tmp_path / "counts.csv").write_text("bin,observed\n2,7\n1,3\n")
    for backwards in (jaxdm.read_counts(path), pd.Series([7, 3], index=[2, 1])):
        assert counts(["1", "2"], backwards) == [3, 7]
        for names in (None, ["low", "high"]):
            with pytest.raises(InputError, match="out of order"):
                counts(names, backwards)
    assert counts(["low", "high"], Counts([7, 3], ["1", "2"])) == [7, 3]
    assert counts(["1", "0"], pd.Series([7, 3])) == [7, 3]


@pytest.mark.slow
def test_large_counts_are_poisson():

    means = np.array([3.0, 9e3, 1.1e4, 1e7])
    counts = np.asarray(poisson_counts(jax.random.key(0), np.tile(means, (20000, 1))), float)
    assert_allclose((counts.mean(axis=0) - means) / means**0.5, 0, atol=0.03)
    assert_allclose(counts.var(axis=0), means, rtol=0.04)
