"""Signals at their kinematic ends: slivers above a threshold, narrow lines and short seasons.

The right values come from `recoil_rate`, which uses no table, summed over many energies and days.
"""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import jaxdm
from jaxdm import DataSet, Detector, Flat, JaxdmWarning, SpinIndependent, StandardHalo
from jaxdm.inference.accuracy import refinement
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup
from jaxdm.physics.detectors.grid import FocusedGrid, Grid

HALO = StandardHalo()
WINTERS = [("2023-11-01", "2024-02-01"), ("2024-11-01", "2025-02-01")]
SPRING_AND_AUTUMN = [("2024-01-10", "2024-04-10"), ("2024-08-20", "2024-09-20")]
YEAR = [("2024-01-01", "2025-01-01")]


def middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def live_days(detector):
    return np.concatenate([middles(a, b, round(b - a)) for a, b in detector.live])


def summed(detector, mass, interaction=None, span=None, halo=StandardHalo, cross_section=1e-45):
    """The count, for a constant resolution. `span` holds all the recoils that are recorded."""
    low, high = span or (detector.q_min, detector.q_max)
    energy = middles(low, high, 4000)

    def rate(day):
        signal = halo(date=day), mass, cross_section
        return jaxdm.recoil_rate(energy, detector.target, *signal, interaction=interaction)

    rates = rate(None)[None] if detector.live is None else jax.lax.map(rate, live_days(detector))
    sigma = detector.resolution or 1e-9
    accepted = ndtr((detector.q_max - energy) / sigma) - ndtr((detector.q_min - energy) / sigma)
    return detector.exposure * (high - low) * np.mean(np.asarray(rates, float) * accepted)


def counted_by_limit(detector, masses, **more):
    found = jaxdm.limit(DataSet([], detector), masses, statistic="poisson", **more)
    return 1e-45 * found.upper_events / found.upper


@pytest.mark.parametrize(
    ("live", "splitting"), [(WINTERS, 370), (WINTERS, 379), (SPRING_AND_AUTUMN, 385), (YEAR, 392)]
)
def test_the_live_mean_of_an_inelastic_signal(live, splitting):
    detector = Detector("Xe", 5, 400, exposure=1e12, live=live)
    interaction = SpinIndependent(splitting=splitting)
    right = summed(detector, 1000, interaction)
    assert right > 0
    found = jaxdm.expected_events(detector, HALO, 1000, interaction=interaction)
    assert_allclose(found, right, rtol=0.01)
    assert_allclose(counted_by_limit(detector, [1000], interaction=interaction), right, rtol=0.01)


def test_a_signal_that_only_the_summer_has_is_absent_in_winter():
    detector, interaction = Detector("Xe", 5, 400, live=WINTERS), SpinIndependent(splitting=392)
    assert jaxdm.expected_events(detector, HALO, 1000, interaction=interaction) == 0


@pytest.mark.parametrize(("live", "threshold", "mass"), [(None, 5, 6.8), (WINTERS, 2.7, 5.0)])
def test_a_sliver_above_the_threshold(live, threshold, mass):
    detector = Detector("Xe", threshold, 100, exposure=1e12, live=live)
    right = summed(detector, mass, span=(threshold, 1.1 * threshold))
    assert_allclose(jaxdm.expected_events(detector, HALO, mass), right, rtol=0.01)
    assert_allclose(counted_by_limit(detector, [mass, 1000.0])[0], right, rtol=0.01)


@pytest.mark.slow
def test_the_limit_on_a_sliver_does_not_depend_on_the_other_masses():
    detector = Detector("Ge76", 5, 270, exposure=1e15)
    right = summed(detector, 5.391, span=(5, 5.01))
    for other in (5.391, 1000.0):
        assert_allclose(counted_by_limit(detector, [5.391, other])[0], right, rtol=0.01)


@pytest.mark.parametrize("target", ["Ge76", pytest.param("CaWO4", marks=pytest.mark.slow)])
def test_narrow_exothermic_lines(target):
    detector = Detector(target, 0.1, 100, exposure=1e3, resolution=0.05)
    interaction, masses = SpinIndependent(splitting=-4000), np.array([0.03, 0.07, 0.15])

    def right(mass):
        lines = np.array([4000 * mass / (n.mass + mass) for n in detector.target.nuclei])
        edges = np.geomspace(0.95 * lines.min(), 1.05 * lines.max(), 9)
        return sum(summed(detector, mass, interaction, edges[i : i + 2].tolist()) for i in range(8))

    def count(mass):
        return jaxdm.expected_events(detector, HALO, mass, interaction=interaction)

    expected = [*map(right, masses)]
    assert_allclose([*map(jax.jit(count), masses)], expected, rtol=0.003)
    assert_allclose(
        counted_by_limit(detector, masses, interaction=interaction), expected, rtol=0.01
    )


@pytest.mark.parametrize("kind", ["efficiency", "true_efficiency"])
@pytest.mark.slow
def test_a_threshold_that_the_efficiency_sets(kind):
    step = {kind: lambda energy: jnp.where(energy > 5, 1.0, 0.0)}
    detector = Detector("Xe", 0, 100, exposure=1e12, **step)
    right = summed(Detector("Xe", 5, 100, exposure=1e12), 6.8, span=(5, 5.5))
    assert_allclose(jaxdm.expected_events(detector, HALO, 6.8), right, rtol=0.01)
    assert_allclose(counted_by_limit(detector, [6.8, 1000.0])[0], right, rtol=0.01)


def test_a_short_period_has_its_own_share():
    def count(live):
        days = sum(end - start for start, end in live)
        detector = Detector("Xe136", 5, 400, exposure=1e6 * days, live=live)
        return jaxdm.expected_events(
            detector, HALO, 1000, interaction=SpinIndependent(splitting=385)
        )

    winters, june = [(8705.0, 8795.0), (9070.0, 9160.0)], [(8918.0, 8918.0625)]
    assert_allclose(count(winters + june), count(winters) + count(june), rtol=0.005)


def test_a_background_of_recoils_keeps_its_range_beside_a_sliver():
    background = jaxdm.RecoilSpectrum(1e-6)
    detector = Detector("Ge76", 5, 100, exposure=1e6, resolution=0.3, background=background)
    assert_allclose(jaxdm.expected_events(detector, HALO, 5.5, 0.0), 95, rtol=1e-3)
    assert_allclose(jaxdm.expected_spectrum(80.0, detector, HALO, 5.5), 1, rtol=1e-3)


@pytest.mark.slow
def test_signals_under_vmap_share_a_table_that_holds_them_all():
    detector, masses = Detector("Ge76", 1, 100, resolution=0.3), np.array([4.0, 10.0, 300.0])

    def count(mass):
        return jaxdm.expected_events(detector, HALO, mass)

    assert_allclose(jax.vmap(count)(masses), [*map(count, masses)], rtol=1e-4)
    slopes = jax.vmap(jax.grad(count))(masses)
    assert_allclose(slopes, [*map(jax.grad(count), masses)], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("halo", [HALO, jaxdm.shifted_v0(220, 794)], ids=["standard", "cut"])
def test_slivers_are_resolved_in_a_scan_under_vmap(halo):
    detector, masses = Detector("Xe", 5, 270, exposure=1e12), np.array([6.8, 6.85, 6.9, 7.0])
    scan = jax.vmap(lambda mass: jaxdm.expected_events(detector, halo, mass))
    right = [summed(detector, mass, span=(5, 5.5), halo=lambda date: halo) for mass in masses]
    assert_allclose(jax.jit(scan)(np.append(masses, 1000))[:-1], right, rtol=0.003)


@pytest.mark.slow
def test_exothermic_lines_keep_their_counts_in_a_scan_under_vmap():
    detector, interaction = Detector("Ge76", 0.1, 100), SpinIndependent(splitting=-4000)
    masses = np.array([0.005, 0.01, 0.03, 1.0])

    def count(mass):
        return jaxdm.expected_events(detector, HALO, mass, interaction=interaction)

    def right(mass):
        line = 4000 * mass / (detector.target.nuclei[0].mass + mass)
        return summed(detector, mass, interaction, (0.9 * line, 1.1 * line))

    assert_allclose(jax.vmap(count)(masses), [*map(right, masses)], rtol=0.003)
    slopes = [(right(1.01 * mass) - right(0.99 * mass)) / (0.02 * mass) for mass in masses]
    assert_allclose(jax.vmap(jax.grad(count))(masses), slopes, rtol=0.02)


def test_simulated_dates_avoid_the_days_without_a_signal():
    detector, interaction = Detector("Xe136", 5, 400, live=YEAR), SpinIndependent(splitting=388)
    key = jax.random.key(0)
    events = jaxdm.simulate(key, detector, HALO, 1000, expected=20_000, interaction=interaction)
    days, energy = live_days(detector), middles(5, 400, 800)

    def rate(day):
        halo = StandardHalo(date=day)
        return jaxdm.recoil_rate(energy, "Xe136", halo, 1000, 1e-36, interaction=interaction).sum()

    daily, dates = np.asarray(jax.lax.map(rate, days), float), events.date[events.mask]
    seen = np.histogram(dates, np.append(days - 0.5, days[-1] + 0.5))[0]
    assert (daily == 0).sum() > 100
    assert np.abs(np.cumsum(seen) / seen.sum() - np.cumsum(daily) / daily.sum()).max() < 0.012
    assert seen[daily == 0].sum() == 0


@pytest.mark.slow
def test_a_dated_fit_of_the_splitting():
    detector = Detector("Xe", 5, 270, exposure=1e6, live=YEAR)
    signal = {"expected": 500, "interaction": SpinIndependent(splitting=365.0)}
    events = jaxdm.simulate(jax.random.key(0), detector, HALO, 1000, **signal)
    energy, dates = events.to_numpy(), np.asarray(events.date[events.mask])
    priors = {
        "mass": 1000,
        "splitting": Flat(300, 385),
        "cross_section": jaxdm.LogFlat(1e-40, 1e-33),
    }
    posterior = jaxdm.Posterior(DataSet(events, detector), HALO, priors)
    best = posterior.maximize()

    def exact(splitting, cross_section):
        interaction = SpinIndependent(splitting=splitting)

        def rate(energy, day):
            signal = StandardHalo(date=day), 1000, cross_section
            return jaxdm.recoil_rate(energy, "Xe", *signal, interaction=interaction)

        logs = np.log(np.asarray(jax.vmap(rate)(energy, dates), float)).sum()
        return logs - summed(detector, 1000, interaction, cross_section=cross_section)

    centre = np.array([best.values["splitting"], best.values["cross_section"]])
    ridge = np.array([best.sigma["splitting"], 0.8 * best.sigma["cross_section"]])
    trials = [(centre + step * ridge).tolist() for step in (-1.5, 0, 1.5)]
    found = [posterior.log_posterior({"splitting": a, "cross_section": b}) for a, b in trials]
    assert_allclose(np.diff(found), np.diff([exact(*trial) for trial in trials]), atol=0.05)
    assert abs(centre[0] - 365) < 3 * ridge[0]


@pytest.mark.slow
def test_a_dated_study_of_the_splitting_covers():
    detector = Detector("Xe136", 5, 270, live=YEAR)
    priors = {"mass": 1000, "splitting": Flat(250, 380)}
    signal = {"cross_section": 1e-38, "interaction": SpinIndependent(splitting=350.0)}
    study = jaxdm.Study(detector, HALO, 1000, HALO, priors, expected=300, method="events", **signal)
    spread = study.run(150, progress=False).parameters["splitting"]
    assert 0.56 < spread.coverage1 < 0.8 and spread.coverage2 > 0.88


@pytest.mark.slow
def test_a_fit_to_a_sliver_refines_its_cells_or_names_those_that_were_asked_for():
    detector = Detector("Ge76", 5, 100, exposure=1e9)
    cross_section = 1e-45 * 300 / summed(detector, 5.5, span=(5, 6))
    data = DataSet(jaxdm.simulate(jax.random.key(0), detector, HALO, 5.5, cross_section), detector)
    best = jaxdm.Posterior(data, HALO, {"mass": Flat(5, 7)}).maximize().values
    count = summed(detector, best["mass"], span=(5, 6), cross_section=best["cross_section"])
    assert_allclose(count, data.events.count, rtol=0.003)
    with pytest.warns(JaxdmWarning, match="table's 64 cells: ask for cells=256"):
        jaxdm.Posterior(data, HALO, {"mass": Flat(5, 7)}, cells=64)


def test_refining_ends_before_a_free_halo_in_velocity_space_takes_hours():
    detector = Detector("Ge76", 1, 30, live=WINTERS)

    def with_more_days(sigma_v):
        priors = {"mass": 3.0, "sigma_u": 150.0, "sigma_v": sigma_v, "sigma_w": 150.0}
        return refinement._step_up(make_fit_setup([detector], jaxdm.TriaxialHalo, priors), ["days"])

    free, fixed = with_more_days(Flat(90, 260)), with_more_days(150.0)
    assert free.boosted_velocities() == 60 * 144 * 40 * 48
    assert refinement._step_up(free, ["days"]) is None
    assert refinement._step_up(free, ["halo"]) is None
    assert refinement._step_up(free, ["cells"]).cells > free.cells
    assert refinement._step_up(fixed, ["days", "halo"]) is not None


def test_the_warning_at_the_end_of_refining_names_every_cause():
    priors = {"mass": 3.0, "sigma_u": 150.0, "sigma_v": Flat(90, 260), "sigma_w": 150.0}
    detector = Detector("Ge76", 1, 30, live=WINTERS)
    last = make_fit_setup([detector], jaxdm.TriaxialHalo, priors).finer("days")

    def error(finer):
        (old,), (new,) = last.accuracies, finer.accuracies
        return 0.02 * (new.days > old.days) + 0.5 * (new.halo > old.halo)

    check = types.SimpleNamespace(error=error, rounding=0.0, space=last.space)
    with pytest.warns(JaxdmWarning, match="off by 0.52.*raise harmonics.*raise cells and angles"):
        assert refinement._with_finer_tables(last, [check]) is None


@pytest.mark.slow
def test_a_fit_under_vmap_says_which_signals_need_more_cells_and_that_cure_works():
    detector, priors = Detector("Ge76", 5, 100, exposure=1e9), {"mass": jaxdm.LogFlat(5, 100)}
    key = jax.random.key(0)
    events = [jaxdm.simulate(key, detector, HALO, mass, expected=300) for mass in (5.5, 30)]
    batch = jax.tree.map(lambda *each: jnp.stack(each), *events)

    def fitted(cells):
        def best(events):
            return jaxdm.Posterior(DataSet(events, detector), HALO, priors, cells=cells).maximize()

        return jax.vmap(best)(batch)

    assert fitted(None).status.tolist() == [jaxdm.Status.TOO_COARSE, jaxdm.Status.CONVERGED]
    fine = fitted(4096)
    assert fine.status.tolist() == [jaxdm.Status.CONVERGED] * 2
    mass, cross_section = (float(fine.values[name][0]) for name in ("mass", "cross_section"))
    count = summed(detector, mass, span=(5, 6), cross_section=cross_section)
    assert_allclose(count, events[0].count, rtol=0.003)


@pytest.mark.parametrize(("low", "high"), [(5.0, 5.05), (30.0, 31.0), (99.0, 100.0), (5.0, 100.0)])
def test_focused_cells_span_the_range_and_crowd_in_their_window(low, high):
    plain = Grid.between(5.0, 100.0, 0.6, 512)
    grid = FocusedGrid.of(plain, jnp.array(low), jnp.array(high))
    assert_allclose(grid.edges[np.array([0, -1])], [5, 100], rtol=1e-5)
    assert_allclose(grid.position(grid.centres), np.arange(512) + 0.5, atol=0.01)
    assert_allclose(np.sum(grid.fine.widths / grid.fine.centres), np.log(20), rtol=1e-4)
    assert ((grid.centres > low) & (grid.centres < high)).sum() > 30


def test_focused_cells_stay_apart_next_to_zero():
    grid = FocusedGrid.of(Grid.between(0.0, 100.0, 1e-4, 8192), jnp.array(40.0), jnp.array(60.0))
    assert np.diff(np.append(0, grid.fine.centres)).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("target", "mass"), [("Si", 3.615), ("Xe", 6.8)])
def test_a_sliver_that_only_the_lightest_isotopes_see_is_found_above_a_background(target, mass):
    bare = Detector(target, 5, 50, exposure=1e9)
    cross_section = 1e-45 * 80 / summed(bare, mass, span=(5, 5.5))
    detector = Detector(target, 5, 50, exposure=1e9, background=8 / 45e9)
    events = jaxdm.simulate(jax.random.key(0), detector, HALO, mass, cross_section)
    priors = {"mass": jaxdm.LogFlat(2, 20), "cross_section": Flat(0, 15 * cross_section)}
    posterior = jaxdm.Posterior(DataSet(events, detector), HALO, priors)
    best = posterior.maximize().values
    truth = {"mass": mass, "cross_section": cross_section}
    assert 0 <= posterior.log_posterior(best) - posterior.log_posterior(truth) < 5
    count = summed(bare, best["mass"], span=(5, 5.5), cross_section=best["cross_section"])
    assert_allclose(count, (events.to_numpy() < 5.5).sum(), atol=1)


@pytest.mark.slow
def test_a_search_that_merged_isotopes_mislead_is_repeated(float64):
    """With several starts, and in a study."""
    detector = Detector("Xe", 5, 50, exposure=1e9)
    cross_section = 1e-45 * 80 / summed(detector, 6.8, span=(5, 5.5))
    priors = {"mass": Flat(6.6, 6.85), "cross_section": Flat(0, 15 * cross_section)}
    events = jaxdm.simulate(jax.random.key(0), detector, HALO, 6.8, cross_section)
    found = jaxdm.fit(DataSet(events, detector), HALO, priors, search=jaxdm.Search(starts=4))
    assert abs(found.best["mass"] - 6.8) < 0.01
    study = jaxdm.Study(
        detector, HALO, 6.8, HALO, priors, cross_section=cross_section, method="events"
    )
    assert_allclose(study.run(6, progress=False).fits["mass"], 6.8, atol=0.02)


@pytest.mark.parametrize("resolution", [0.3, None])
def test_a_dipole_is_allowed_if_no_soft_recoil_is_recorded(resolution):
    dipole, low = jaxdm.MagneticDipole(1e-6), 1.0 if resolution else 0.0
    plain = Detector("Ge73", low, 100, exposure=1e3, resolution=resolution)
    cut = {
        "true_efficiency" if resolution else "efficiency": lambda e: jnp.where(e > 0.5, 1.0, 0.0)
    }
    detector = Detector("Ge73", low, 100, exposure=1e3, resolution=resolution, **cut)
    right = summed(plain, 50, dipole, (0.5, 5)) + summed(plain, 50, dipole, (5, 103))
    assert_allclose(jaxdm.expected_events(detector, HALO, 50, interaction=dipole), right, rtol=2e-3)
    with pytest.raises(jaxdm.InputError, match="infinite at zero energy"):
        jaxdm.expected_events(plain, HALO, 50, interaction=dipole)
