"""Studies in which each experiment has its own truth, and the rank test."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import Detector, Flat, Gaussian, HaloEnsemble, LogFlat, StandardHalo, Study
from jaxdm.studies import calibration

GERMANIUM = Detector("Ge76", 2, 100, exposure=1e6)
HALOS = [StandardHalo(v0) for v0 in (170, 220, 290)]
ENSEMBLE = HaloEnsemble(HALOS, weights=[1, 0, 3], densities=[0.2, 0.3, 0.6])


def drawn(study, experiments):
    """The first experiments' truths and their first data set, as a run draws them."""
    world = study._world(0)

    def one(index):
        truth = world.truths.of_experiment(index)
        return truth.member, truth.values, world.population.draw(index)[0]

    return jax.device_get(jax.jit(jax.vmap(one))(np.arange(experiments, dtype=np.uint32)))


def test_each_experiment_has_the_events_of_its_own_member():
    study = Study(GERMANIUM, ENSEMBLE, 50, expected=300, method="events")
    members, _, events = drawn(study, 400)
    assert (
        np.bincount(members)[1] == 0 and stats.binomtest(sum(members == 0), 400, 0.25).pvalue > 0.01
    )
    energy = np.linspace(2, 100, 2000)
    spectra = {
        index: jaxdm.expected_spectrum(energy, GERMANIUM, HALOS[index], 50, density=density)
        for index, density in ((0, 0.2), (2, 0.6))
    }
    totals = {index: np.trapezoid(spectrum, energy) for index, spectrum in spectra.items()}
    scale = 300 / (0.25 * totals[0] + 0.75 * totals[2])  # `expected` is the mean over the truths
    for index, spectrum in spectra.items():
        own = events.energy[members == index][events.mask[members == index]]
        assert len(own) / sum(members == index) == pytest.approx(scale * totals[index], rel=0.025)
        cdf = np.cumsum(spectrum - spectrum[0] / 2 * (energy == 2)) - spectrum / 2
        assert stats.kstest(np.interp(own, energy, cdf / cdf[-1]), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_truths_follow_their_priors_and_set_the_events():
    detector = dataclasses.replace(GERMANIUM, background=1e-6, resolution=0.5)
    true_priors = {"v0": Gaussian(220, 30, low=200), "background": Flat(0, 80), "energy_scale": 0.9}
    study = Study(
        detector, StandardHalo, LogFlat(10, 100), true_priors=true_priors, method="events"
    )
    _, values, events = drawn(study, 1000)
    priors = {
        "v0": stats.truncnorm(-2 / 3, 5, 220, 30),
        "mass": stats.loguniform(10, 100),
        "background": stats.uniform(0, 80),
    }
    for name, prior in priors.items():
        assert stats.kstest(values[name], prior.cdf).pvalue > 0.01
    scaled = dataclasses.replace(GERMANIUM, resolution=0.5, quenching=0.9)
    signal = jax.vmap(lambda v0, mass: jaxdm.expected_events(scaled, StandardHalo(v0), mass))
    means = signal(values["v0"], values["mass"]) + values["background"]
    pulls = (events.mask.sum(axis=1) - means) / np.sqrt(means)
    assert abs(pulls.mean()) < 0.1 and pulls.std() == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_dates_follow_the_member_and_tables_refuse_them():
    detector = Detector("Ge76", 60, 100, live=("2024-01-01", "2025-01-01"))
    study = Study(detector, HaloEnsemble(HALOS[:2]), 50, expected=40_000, method="events")
    members, _, events = drawn(study, 6)
    phase = 2 * np.pi * (events.date - 152.5) / 365.25
    for index in (0, 1):
        key = jax.random.key(index)
        alone = jaxdm.simulate(key, detector, HALOS[index], 50, expected=200_000)
        wanted = np.cos(2 * np.pi * (alone.date[alone.mask] - 152.5) / 365.25).mean()
        own = phase[members == index][events.mask[members == index]]
        assert np.cos(own).mean() == pytest.approx(wanted, abs=3 / np.sqrt(len(own)))
    mixed = HaloEnsemble([HALOS[0], jaxdm.Stream(400, 30)])
    with pytest.raises(jaxdm.InputError, match="halos of different kinds"):
        dataclasses.replace(study, halo=mixed).events()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["events", "windows"])
def test_coverage_refers_to_each_experiments_own_truth(method, compilations, tmp_path):
    priors = {"v0": Flat(100, 400)}
    study = Study(GERMANIUM, ENSEMBLE, 100, StandardHalo, priors, expected=1000, method=method)
    result = study.run(600, progress=False)
    assert_allclose(result.truths["v0"], np.array([170, 220, 290])[result.members])
    assert result.parameters["v0"].truth is None and abs(result.errors["v0"].distance) < 0.3
    coverages = [result.errors["v0"].coverage1, result.f1_errors.coverage1[30]]
    if method == "events":  # its fits are told each member's density
        coverages.append(result.parameters["cross_section"].coverage1)
    assert_allclose(coverages, 0.68, atol=0.07)
    jaxdm.save(result, tmp_path / "study.npz")
    assert str(jaxdm.load(tmp_path / "study.npz")) == str(result)

    compilations.clear()
    renamed = HaloEnsemble(dict(zip("abc", HALOS, strict=True)), [1, 0, 3], [0.2, 0.3, 0.6])
    again = dataclasses.replace(study, halo=renamed).run(50, progress=False)
    assert not compilations
    assert_allclose(again.fits["v0"], result.fits["v0"][:50], rtol=1e-5)


@pytest.mark.slow
def test_the_model_free_bands_cover_their_own_truths():
    study = Study(GERMANIUM, ENSEMBLE, 100, expected=600, method="halo-independent", speeds=[200])
    result = study.run(300, progress=False)
    assert result.eta["hi2"][0] > 2 * result.eta["lo2"][0]  # the truths differ widely
    assert 0.58 < result.eta["coverage1"][0] < 0.78
    assert_allclose(result.truths["density"], ENSEMBLE.densities[result.members], rtol=1e-6)
    assert "the median of the experiments' own" in str(result)


@pytest.mark.slow
def test_the_rank_test_passes_a_right_posterior_and_fails_a_narrow_prior():
    model = jaxdm.tng50(4).model(3, density=True)
    priors = {"mass": LogFlat(40, 80), "cross_section": LogFlat(1e-45, 3e-45)}
    study = Study.from_priors(GERMANIUM, model, priors)
    right = study.rank_test(300, draws=512, progress=False)
    assert right.passed and not right.not_drawn
    assert {"z[2]", "density", "mass", "cross_section", "f1(350 km/s)"} <= set(right.ranks)
    # Far more experiments than draws would show any sampling error that the posteriors share.
    assert study.rank_test(3000, seed=1, draws=512, progress=False).passed
    narrow = dataclasses.replace(study, priors=priors | {"z": Gaussian(0, 0.5)})
    wrong = narrow.rank_test(300, draws=512, progress=False)
    assert not wrong.passed and wrong.p_values["z[2]"] < 1e-6


@pytest.mark.slow
def test_a_speed_that_no_wimp_reaches_has_uniform_ranks():
    priors = {"v0": Flat(180, 280), "mass": 50.0, "cross_section": LogFlat(1e-45, 3e-45)}
    study = Study.from_priors(GERMANIUM, StandardHalo, priors)
    test = study.rank_test(100, speeds=[0, 800], draws=256, progress=False)
    assert test.passed and np.ptp(test.ranks["f1(0 km/s)"]) > 0.9


@pytest.mark.slow
def test_a_posterior_that_cannot_be_sampled_counts_as_failed(monkeypatch):
    real_ranks = calibration._ranks

    def spoilt_ranks(setup, experiment):
        ranks, effective_draws = real_ranks(setup, experiment)
        return jax.numpy.where(experiment[0] < 3, np.nan, ranks), effective_draws

    monkeypatch.setattr(calibration, "_ranks", spoilt_ranks)
    priors = {"mass": LogFlat(40, 80), "cross_section": LogFlat(1e-45, 3e-45)}
    study = Study.from_priors(GERMANIUM, StandardHalo(), priors)
    test = study.rank_test(100, draws=256, progress=False)
    assert np.flatnonzero(test.status == jaxdm.Status.NOT_CONVERGED).tolist() == [0, 1, 2]
    with pytest.raises(jaxdm.InputError, match="only 47 experiments"):
        study.rank_test(50, draws=256, progress=False)


@pytest.mark.slow
def test_coefficients_have_a_truth_only_in_the_components_that_they_were_drawn_for():
    shipped = jaxdm.tng50(4)
    fitted = shipped.model(2)

    def result_for(truth):
        study = Study(GERMANIUM, truth, 50, fitted, {"mass": 50.0}, expected=300, method="events")
        return study.run(200, progress=False)

    own = HaloEnsemble([StandardHalo(v0) for v0 in range(200, 260, 10)]).model(2)
    assert 0.55 < result_for(shipped.model(3)).parameters["z[0]"].coverage1 < 0.8
    of_another = result_for(own)
    assert of_another.parameters["z[0]"].coverage1 is None and not of_another.errors
    assert "drawn for each experiment: halo_z" in str(of_another)
    assert result_for(own(np.ones(2))).parameters["z[0]"].truth is None


@pytest.mark.slow
def test_a_comparison_says_which_member_each_model_won_for():
    study = Study(GERMANIUM, ENSEMBLE, 50, priors={"mass": 50.0}, expected=1000, method="events")
    result = study.compare({"slow": (HALOS[0], {}), "fast": (HALOS[2], {})}, 60, progress=False)
    slow_wins = result.log_evidence["slow"] > result.log_evidence["fast"]
    assert np.array_equal(slow_wins, result.members == 0) and "a member of" in str(result)
    table = result.csv_tables()["experiments"]
    assert table.header[-1] == "member" and {str(row[-1]) for row in table.rows} == {"0", "2"}


def test_from_priors_refuses_another_method():
    with pytest.raises(jaxdm.InputError, match="give true_priors"):
        Study.from_priors(GERMANIUM, StandardHalo, {"mass": 50.0}, method="windows")


def test_a_rank_tests_p_values_are_scipys_and_leave_out_failures():
    ranks = np.random.default_rng(0).beta(1.3, 1, (2, 200))
    status = np.where(np.arange(200) < 10, 2, 0)
    fields = {"model": "m", "effective_draws": np.full(200, 500.0), "not_drawn": []}
    test = jaxdm.RankTest(ranks=dict(zip("ab", ranks, strict=True)), status=status, **fields)
    wanted = [stats.chisquare(np.histogram(row[10:], 10, (0, 1))[0]).pvalue for row in ranks]
    assert_allclose(list(test.p_values.values()), wanted)
    assert test.p_value == pytest.approx(2 * min(wanted))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wimp_mass": Flat(40, 60), "method": "windows"}, 'method="events"'),
        ({"true_priors": {"mass": Flat(40, 60)}}, "as wimp_mass"),
        ({"true_priors": {"v0": Flat(200, 240)}}, "unknown parameter"),
        ({"wimp_mass": jaxdm.CustomPrior(lambda mass: -mass, 40, 60)}, "Flat, LogFlat or Gaussian"),
        ({"true_priors": {"background": 5.0}, "expected": 100}, "set the exposure"),
        ({"interaction": jaxdm.Millicharge}, "not the class"),
    ],
)
def test_truths_that_cannot_be_drawn_are_refused(options, words):
    arguments = {"detector": GERMANIUM, "halo": ENSEMBLE, "wimp_mass": 50, "method": "events"}
    with pytest.raises(jaxdm.InputError, match=words):
        Study(**arguments | options).events()


def test_a_copy_with_another_halo_takes_its_densities_unless_one_was_given():
    plain = Study(GERMANIUM, HALOS[0], 50)
    copy = dataclasses.replace(plain, halo=ENSEMBLE)
    assert (plain.density, copy.density) == (0.3, None)
    assert type(plain._provenance_fields(0)["setup"]["density"]) is float
    assert dataclasses.replace(copy, halo=HALOS[0]).density == 0.3
    given = dataclasses.replace(plain, density=0.3)
    assert dataclasses.replace(given, halo=ENSEMBLE).density == 0.3
