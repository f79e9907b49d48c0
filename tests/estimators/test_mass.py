"""The WIMP mass from two targets, and the running sums that let its cuts move."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import Detector, Status
from jaxdm.estimators.running_sums import CELLS, RunningSums

EXPOSURE = 6.45957  # of the silicon example, relative to the germanium one
EDGES = np.linspace(np.sqrt(2), 10, CELLS + 1) ** 2  # of running sums from 2 to 100 keV


@pytest.fixture(scope="module")
def estimate(padded):
    def run(energies, exposures, cuts, q_min=0, q_max=100, order=slice(None)):
        detectors = [
            Detector(name, q_min, q_max, exposure=exposure, form_factor="woods-saxon")
            for name, exposure in zip(("Si28", "Ge76"), exposures, strict=True)
        ]
        events = [padded(energy, 640) for energy in energies]
        return jaxdm.reconstruct_mass(events[order], detectors[order], cuts=cuts)

    return run


@pytest.fixture(scope="module")
def energies(example):
    return example("si28.csv"), example("ge76_second.csv")


@pytest.fixture(scope="module")
def sides(silicon, germanium):
    def at(wimp_mass, energies, ranges, width):
        """Each target's four estimates, and their covariance."""
        for target, energy, cuts, exposure in zip(
            (silicon, germanium), energies, ranges, (EXPOSURE, 1), strict=True
        ):
            values, covariance = target.moments(energy, wimp_mass, *cuts, width)
            rate = exposure * target.mass_number**2 * target.mass**0.5 / (wimp_mass + target.mass)
            scale = np.array([300, 1 / 300, 1 / 300**2, rate])
            yield values * scale, covariance * np.outer(scale, scale)

    return at


@pytest.fixture(scope="module")
def chi2(sides):
    def at(*arguments):
        (light, c_light), (heavy, c_heavy) = sides(*arguments)
        return (light - heavy) @ np.linalg.solve(c_light + c_heavy, light - heavy)

    return at


def assert_is_minimum_and_interval(found, masses, values, tolerance, in_chi2):
    inside = masses[values < values.min() + 1]
    assert masses[0] < inside[0] < inside[-1] < masses[-1]
    assert found.status == Status.CONVERGED
    assert np.interp(found.best, masses, values) < values.min() + in_chi2
    assert found.chi2 == pytest.approx(values.min(), abs=in_chi2)
    assert_allclose([found.lo1, found.hi1], inside[[0, -1]], rtol=tolerance)


def test_papers_cuts_minimize_chi2_at_the_cut_of_the_best_mass(
    estimate, energies, chi2, silicon, germanium
):
    found = estimate(energies, (EXPOSURE, 1), "paper")
    cut = 100 * (germanium.alpha(float(found.best)) / silicon.alpha(float(found.best))) ** 2
    masses = np.geomspace(90, 145, 100)
    values = np.array([chi2(m, energies, [(0, cut), (0, 100)], 10) for m in masses])
    assert_is_minimum_and_interval(found, masses, values, 0.01, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("q_min", [0, 3])
def test_following_cuts_invert_the_score_over_the_speeds_both_targets_cover(
    estimate, energies, sides, silicon, germanium, q_min
):
    energies = [energy[energy > q_min] for energy in energies]

    def ranges(m):
        alphas = np.array([silicon.alpha(m), germanium.alpha(m)])
        return np.c_[q_min * (alphas.max() / alphas) ** 2, 100 * (alphas.min() / alphas) ** 2]

    def difference(m, energies):
        pair = [*sides(m, energies, ranges(m), (100 - q_min) / 10)]
        return np.log(pair[0][0] / pair[1][0]), sum(c / np.outer(x, x) for x, c in pair)

    # The trend is that of the true spectra, which jaxdm does not know.
    ideal = [t.ideal_events(50_000, q_min)[0] for t in (silicon, germanium)]
    trend = difference(110, ideal)[0] - difference(90, ideal)[0]

    def following(m):
        d, covariance = difference(m, energies)
        weights = np.linalg.solve(covariance, trend)
        return d @ np.linalg.solve(covariance, d), weights @ d / np.sqrt(weights @ trend)

    masses = np.geomspace(50, 300, 200)
    chi2, score = np.transpose([*map(following, masses)])
    found = estimate(energies, (EXPOSURE, 1), "follow", q_min)
    assert found.status == Status.CONVERGED
    expected = np.interp([-1, 0, 1], np.sort(score), masses)
    assert_allclose([found.lo1, found.best, found.hi1], expected, rtol=0.03)
    # With sharp cuts, chi^2 jumps by a few tenths whenever an event crosses one.
    assert found.chi2 == pytest.approx(chi2.min(), abs=0.5)


@pytest.mark.parametrize(
    ("cuts", "wimp_mass", "q_min", "q_max"),
    [
        ("paper", 25, 0, 50),
        ("paper", 100, 0, 100),
        ("follow", 25, 0, 50),
        ("follow", 100, 0, 100),
        ("follow", 25, 3, 50),
        ("follow", 100, 3, 100),
        ("follow", 250, 3, 100),
    ],
)
def test_events_without_scatter_give_the_true_mass(
    estimate, silicon, germanium, cuts, wimp_mass, q_min, q_max
):
    energies, rates = zip(
        *(t.ideal_events(640, q_min, q_max, wimp_mass) for t in (silicon, germanium)), strict=True
    )
    found = estimate(energies, 1 / np.array(rates), cuts, q_min, q_max)
    assert found.lo1 < wimp_mass < found.hi1
    assert found.best == pytest.approx(wimp_mass, rel=0.06)


def test_neither_the_order_of_the_detectors_nor_a_common_exposure_matters(estimate, energies):
    found = estimate(energies, (EXPOSURE, 1), "paper")
    swapped = estimate(energies, (1e5 * EXPOSURE, 1e5), "paper", order=slice(None, None, -1))
    assert_allclose(jax.tree.leaves(swapped), jax.tree.leaves(found), rtol=1e-3)
    assert "converged" in str(found)


def test_a_mass_beyond_the_search_range_is_flagged(estimate, silicon, germanium):
    # A negative mass continues the ratio of the targets' speeds beyond that of an infinite one.
    energies, rates = zip(
        *(t.ideal_events(640, 0, 100, -500) for t in (silicon, germanium)), strict=True
    )
    with pytest.warns(jaxdm.JaxdmWarning, match="do not fix the mass.*no upper bound"):
        found = estimate(energies, 1 / np.array(rates), "follow")
    assert found.status == Status.ON_BOUND
    assert found.best == pytest.approx(3000, rel=1e-3)
    assert found.lo1 < 2000 and found.hi1 == np.inf


@pytest.mark.parametrize(("cuts", "end"), [("follow", np.inf), ("paper", 3000)])
def test_an_interval_that_the_data_do_not_close_is_open_and_says_so(
    estimate, silicon, germanium, cuts, end
):
    energies, rates = zip(
        *(t.ideal_events(200, 0, 100, 1500) for t in (silicon, germanium)), strict=True
    )
    with pytest.warns(jaxdm.JaxdmWarning, match="open.*no upper bound"):
        found = estimate(energies, 1 / np.array(rates), cuts)
    assert found.status == Status.CONVERGED
    assert 3 < found.lo1 < found.best < 2900 and found.hi1 == pytest.approx(end, rel=1e-3)
    assert "no upper bound" in str(found) and f"{end:g}" in str(found)


@pytest.mark.parametrize(("low", "high"), [(200, np.inf), (0, 600)])
def test_speeds_take_the_longer_side_of_an_open_interval(energy, detector, germanium, low, high):
    mass = jaxdm.MassEstimate(*np.array([500, low, high, 0], np.float32), np.int32(0))
    expected = germanium.alpha(max(low, 3)) / germanium.alpha(500) - 1
    assert jaxdm.reconstruct(energy, detector, mass).speed_error == pytest.approx(expected, 1e-4)


def test_running_out_of_events_bounds_no_mass(estimate, silicon, germanium):
    energies, rates = zip(
        *(t.ideal_events(11, 0, 100, 100) for t in (silicon, germanium)), strict=True
    )
    with pytest.warns(jaxdm.JaxdmWarning, match="open"):
        assert estimate(energies, 1 / np.array(rates), "follow").hi1 == np.inf


@pytest.fixture(scope="module")
def between(energy):
    @eqx.filter_jit
    def sums(low, high):
        detector = Detector("Ge76", 2, form_factor="woods-saxon")
        return jax.vmap(RunningSums((-1, 1, 2), jaxdm.Events(energy), detector).between)(low, high)

    return lambda low, high: jax.device_get(sums(*np.broadcast_arrays(low, high)))


@pytest.fixture(scope="module")
def exact(energy, germanium):
    def sums(key, low, high):
        terms = energy ** (key[2] / 2) / germanium.form(energy) ** key[1]
        return ((energy >= np.c_[low]) & (energy < np.c_[high])) @ terms

    return sums


def test_running_sums_are_exact_at_the_edges_of_cells(between, exact):
    low, high = np.sort(np.random.default_rng(4).choice(EDGES, (2, CELLS)), axis=0)
    for key, found in between(low, high).items():
        assert_allclose(found, exact(key, low, high), atol=1e-4 * exact(key, 2, 100)[0])


def test_a_cut_inside_a_cell_errs_by_less_than_the_cell_holds(between, exact):
    start, stop = EDGES[:-1], EDGES[1:]
    share = np.random.default_rng(5).random(CELLS)
    cut = ((1 - share) * np.sqrt(start) + share * np.sqrt(stop)) ** 2
    for key, found in between(2.0, cut).items():
        cell, rounding = exact(key, start, stop), 1e-5 * exact(key, 2, 100)[0]
        error = np.abs(found - exact(key, 2, cut))
        assert np.all(error <= np.maximum(share, 1 - share) * cell + rounding)
        assert_allclose(found, exact(key, 2, start) + share * cell, atol=rounding)


def test_the_error_in_a_running_count_is_far_below_its_poisson_error(between, exact):
    cut = np.linspace(10, 100, CELLS)
    count = exact((0, 0, 0), 2, cut)
    assert np.max(np.abs(between(2.0, cut)[0, 0, 0] - count) / np.sqrt(count)) < 0.25


def test_cuts_beyond_the_range_stop_at_its_ends(between, energy):
    counts = between(np.linspace(0, 2, CELLS), np.linspace(100, 500, CELLS))[0, 0, 0]
    assert_allclose(counts, np.sum(energy > 2), rtol=1e-5)


def test_a_wrong_exposure_is_noticed(estimate, energies):
    with pytest.warns(jaxdm.JaxdmWarning, match="agree at no mass"):
        estimate(energies, (1, EXPOSURE), "follow")


def test_one_estimate_prints_as_a_table_and_a_batch_as_arrays(estimate, energies):
    found = estimate(energies, (EXPOSURE, 1), "follow")
    batch = jax.tree.map(lambda x: np.stack([x, x]), found)
    assert f"{float(found.best):.4g}" in str(found) and "GeV" in found._repr_html_()
    assert "[2]" in str(batch) and batch._repr_html_() is None
