"""Steps, bins, cells and masses that suit the data, against a known truth and brute force."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, JaxdmWarning, LogFlat, SpinIndependent, halo_independent
from jaxdm.inference.halo_independent import eta_profiles, refinement, setup
from jaxdm.inference.halo_independent.best_mass import find_peaks, mass_bounds
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup

HALO = jaxdm.StandardHalo()
GERMANIUM = Detector("Ge76", 3, 100, exposure=2e6)
SILICON = Detector("Si28", 3, 100, exposure=1e7)
QUICK = {"ranges": [], "toys": 40}
FREE = {"method": "halo-independent"}
WINTER, SUMMER = ("2023-11-01", "2024-01-15"), ("2024-05-01", "2024-07-15")


def per_day(wimp_mass, cross_section=1e-45):
    return 0.3 * cross_section / wimp_mass * 299792.458**2 * 1e5 * 86400


def drawn(detector, wimp_mass, cross_section=1e-45, seed=0, halo=HALO, **options):
    key = jax.random.key(seed)
    events = jaxdm.simulate(key, detector, halo, wimp_mass, cross_section, **options)
    return DataSet(events, detector)


def binned(data):
    pairs = [setup.in_bins(one.events, one.detector, 128, None) for one in data]
    edges, counts = zip(*pairs, strict=True)
    return list(edges), np.concatenate(counts).astype(float)


def refined(data, priors, wimp_mass=None, steps=setup.STEPS, cells=None):
    detectors = [data_set.detector for data_set in data]
    given = setup.halo_independent_priors(priors, wimp_mass)
    fit_setup = make_fit_setup(detectors, HALO, given, cells=cells, need_free=False)
    bins, counts = binned(data)
    return refinement.refined_fit(fit_setup, bins, counts, steps, cells)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "wimp_mass", "splitting", "speeds"),
    [
        (Detector("Xe", 5, 270, resolution=2.0), 1000, 300.0, [710, 725, 740]),
        (Detector("Ge76", 0.5, 100, resolution=0.1), 5, -200.0, [100, 300, 450]),
        (Detector("Ge76", 0, 100), 2, None, [200, 300, 450]),
        (Detector("Ge76", 5, 200), 6, None, [735, 745, 755]),
    ],
    ids=["endothermic", "exothermic", "no threshold", "a sliver of the range"],
)
def test_the_steps_lie_where_the_events_are(detector, wimp_mass, splitting, speeds):
    options = {"interaction": splitting and SpinIndependent(splitting=splitting)}
    cross_section = 3000e-45 / float(jaxdm.expected_events(detector, HALO, wimp_mass, **options))
    study = jaxdm.Study(
        detector, HALO, wimp_mass, cross_section=cross_section, speeds=speeds, **options, **FREE
    )
    truth = per_day(wimp_mass, cross_section) * np.asarray(HALO.eta(np.array(speeds)), float)
    result = study.run(200)
    assert_allclose(result.eta["median"], truth, rtol=0.06)
    assert np.all(result.eta["coverage2"] > 0.9)
    fit = halo_independent(DataSet(study.events()[0], detector), wimp_mass, **options, **QUICK)
    assert np.sum(fit.knots < HALO.v_max) > 20
    assert np.sum(fit.eta.v < HALO.v_max) >= 5  # the default speeds are there too


def test_bins_move_to_events_that_crowd():
    energy = np.random.default_rng(0).uniform(5, 5.3, 2000)
    wide = Detector("Ge76", 5, 200)
    edges, counts = setup.in_bins(DataSet(energy, wide).events, wide, 128, None)
    assert np.sum(counts) == 2000 and np.count_nonzero(counts) > 30
    assert_allclose(edges[[0, -1], [0, 1]], [5, 200])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seeing", "blind", "wimp_mass", "cross_section", "flat_to"),
    [
        (Detector("Si28", 5, 100, exposure=2e7), Detector("Xe", 5, 60, exposure=2e6), 5, 2e-43, 18),
        (Detector("Ar40", 1, 50, exposure=1e6), Detector("Ge76", 8, 99, exposure=1e6), 4, 1e-43, 8),
    ],
)
def test_one_target_alone_gives_a_flat_profile(seeing, blind, wimp_mass, cross_section, flat_to):
    data = [drawn(seeing, wimp_mass, cross_section), DataSet([], blind)]
    with pytest.warns(JaxdmWarning, match="do not bound the mass from below"):
        fit = halo_independent(data, speeds=[300, 650], **QUICK)
    flat = fit.mass_profile[fit.masses < flat_to]
    assert np.ptp(flat) < 0.02 and flat.max() < 0.2 and fit.mass_profile[-1] > 6.2
    assert fit.parameters["mass"].lo1 == 0 and fit.parameters["mass"].hi1 > flat_to
    # The band holds the band of a fit at any one of those masses.
    for mass in (3.2, wimp_mass, flat_to):
        alone = halo_independent(data, mass, speeds=[300, 650], **QUICK).eta
        assert np.all((fit.eta.lo2 <= alone.lo1) & (alone.hi1 <= fit.eta.hi2))


@pytest.mark.slow
def test_a_study_with_a_blind_target_covers():
    detectors = [Detector("Si", 5, 100, exposure=2e7), Detector("Xe", 5, 60, exposure=2e6)]
    options = {"priors": {"mass": LogFlat(4.6, 30)}, "speeds": [250, 650, 700], **FREE}
    result = jaxdm.Study(detectors, HALO, 5, cross_section=2e-43, **options).run(60)
    assert result.parameters["mass"].coverage2 > 0.9 and np.all(result.eta["coverage2"] > 0.9)


@pytest.fixture(scope="module")
def two_targets():
    stream = jaxdm.Mixture([HALO, jaxdm.Stream(400, 20)], [0.7, 0.3])
    data = [drawn(GERMANIUM, 50, halo=stream), drawn(SILICON, 50, seed=1, halo=stream)]
    return refined(data, {"mass": LogFlat(10, 1000)})


@pytest.mark.slow
@pytest.mark.parametrize("thorough", [False, True])
def test_a_held_value_is_fitted_at_its_best_mass(two_targets, thorough):
    fitter, sample, peak = two_targets
    quantities = eta_profiles.make_quantities(fitter, np.array([250.0, 450.0]), np.empty(0))
    values = quantities.values(peak.best, peak.best_weights)[:, None] * np.array([[0.7], [1.3]])
    every_mass = fitter.solve(
        sample,
        0,
        np.arange(fitter.mass_count)[:, None, None],
        quantities.numerator[:, None],
        values,
    )
    logs = np.where(np.isfinite(every_mass.gap), every_mass.log_likelihood, -np.inf)
    expected = np.sqrt(2 * (peak.best_log_likelihood - logs.max(axis=0)))
    searched = find_peaks(fitter, sample, thorough)
    sigmas = np.sqrt(eta_profiles.likelihood_falls(fitter, sample, searched, quantities, values)[0])
    assert_allclose(np.minimum(sigmas, 3), np.minimum(expected, 3), atol=0.15)


@pytest.mark.slow
def test_a_peak_that_the_stride_misses_is_noticed(two_targets, monkeypatch):
    fitter, sample, peak = two_targets
    assert not eta_profiles.needs_all_masses(fitter, sample)
    solve = fitter.solve

    def with_a_narrow_peak(samples, owners, index, *held):
        solution = solve(samples, owners, index, *held)
        return solution._replace(
            log_likelihood=np.where(
                index == 101, peak.best_log_likelihood + 1, solution.log_likelihood
            )
        )

    monkeypatch.setattr(fitter, "solve", with_a_narrow_peak)
    assert eta_profiles.needs_all_masses(fitter, sample)


@pytest.mark.slow
def test_a_narrow_profile_gets_more_masses():
    data = [drawn(GERMANIUM, 30, 4e-44), drawn(SILICON, 30, 4e-44, seed=1)]
    fitter, sample, peak = refined(data, {"mass": LogFlat(3, 3000)})
    assert np.sum(peak.mass_falls < 4) >= 9 and fitter.mass_count == setup.MASSES
    ends = mass_bounds(
        fitter.log_masses,
        peak.log_likelihoods[0],
        peak.best_log_mass[0],
        peak.best_log_likelihood[0],
        [4],
    )
    masses, bins = np.geomspace(27, 33, 400), binned(data)[0]
    dense = setup.make_fitter(fitter.fit_setup, bins, sample.counts[0], fitter.steps, masses)
    logs = dense.solve(sample, 0, np.arange(len(masses))).log_likelihood
    allowed = masses[logs > logs.max() - 2]
    assert_allclose(np.exp(ends), allowed[[0, -1]], atol=0.03 * np.ptp(allowed))


@pytest.mark.slow
def test_too_few_steps_and_cells_are_raised():
    fitter, _, peak = refined([drawn(GERMANIUM, 50, 2e-44)], {}, 50, steps=4, cells=32)
    assert fitter.steps > 4 and fitter.columns.cell_widths.max() < 1
    speeds = np.array([200.0, 300, 400])
    eta = eta_profiles.make_quantities(fitter, speeds, np.empty(0)).values(0, peak.best_weights[0])
    assert_allclose(eta, per_day(50, 2e-44) * np.asarray(HALO.eta(speeds), float), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "value", "options", "cause"),
    [
        ("_MOST_STEPS", 4, {"steps": 4}, "more detail than 4 steps.*raise steps"),
        ("_MOST_CELLS", 32, {"cells": 32}, "32 cells do not resolve.*raise cells"),
    ],
)
def test_what_cannot_be_refined_is_reported(monkeypatch, limit, value, options, cause):
    monkeypatch.setattr(refinement, limit, value)
    data = [drawn(GERMANIUM, 50, 2e-44)]
    with pytest.warns(JaxdmWarning, match=cause):
        refined(data, {}, 50, **options)
    refined(data, {}, 50, steps=48, cells=256)


@pytest.mark.parametrize("steps", [64, 96])
def test_many_steps_return_and_agree(steps):
    data, options = drawn(GERMANIUM, 50), {"speeds": [200, 300], **QUICK}
    fit = halo_independent(data, 50, steps=steps, **options)
    truth = per_day(50) * np.asarray(HALO.eta(fit.eta.v), float)
    assert len(fit.knots) == steps - 1
    assert np.all((fit.eta.lo2 < truth) & (truth < fit.eta.hi2))


@pytest.mark.parametrize("live", [[WINTER], [("2024-01-01", "2024-01-21"), SUMMER]])
@pytest.mark.slow
def test_a_studys_truth_is_the_mean_over_the_live_time(live):
    detector, speeds = Detector("Ge76", 5, 60, exposure=1e7, live=live), np.array([250.0, 500, 600])
    result = jaxdm.Study(detector, HALO, 30, speeds=speeds, **FREE).run(20)
    days = np.concatenate([np.arange(*period, dtype="datetime64[D]") for period in live])
    etas = [jaxdm.StandardHalo(date=f"{day}T12:00").eta(speeds) for day in days]
    assert_allclose(result.eta["truth"], per_day(30) * np.mean(np.array(etas, float), 0), rtol=1e-3)


def test_different_seasons_are_reported():
    def live_in(*periods):
        return Detector("Ge76", 5, 60, exposure=1e6, live=periods or None)

    setup.check_seasons([live_in(WINTER), live_in(("2024-11-01", "2025-01-15"))])
    setup.check_seasons([live_in(("2022-03-01", "2024-03-01")), live_in()])
    with pytest.warns(JaxdmWarning, match="data sets 1 and 2 cover different seasons"):
        setup.check_seasons([live_in(WINTER), live_in()])


@pytest.mark.slow
def test_a_fit_and_a_study_report_different_seasons():
    detectors = [Detector("Ge76", 5, 60, exposure=1e6, live=[p]) for p in (WINTER, SUMMER)]
    with pytest.warns(JaxdmWarning, match="different seasons"):
        jaxdm.Study(detectors, HALO, 30, speeds=[250], **FREE).run(20)
    data = [DataSet([6.0, 8.0, 12.0], detector) for detector in detectors]
    with pytest.warns(JaxdmWarning, match="different seasons"):
        halo_independent(data, 30, speeds=[250], **QUICK)
