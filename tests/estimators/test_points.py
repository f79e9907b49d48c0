"""The points of f1, their covariance, and JAX's transformations of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm import Binning, Detector, Events, JaxdmWarning, Status, reconstruct

ANY_COVERAGE = pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
WINDOWS = np.array([(0, 10), (0, 25), (0, 45), (10, 70), (25, 100), (45, 100)])


def efficiency(energy):
    return 0.2 + 0.7 * energy / (energy + 20)


def woods_saxon(*args, **kwargs):
    return Detector("Ge76", *args, form_factor="woods-saxon", **kwargs)


@pytest.fixture(scope="module")
def points(energy, detector):
    return reconstruct(energy, detector, 100)


@pytest.fixture
def assert_matches(assert_same_covariance):
    def check(points, expected, kept=slice(None)):
        v, f1, covariance = expected
        assert_allclose(np.asarray(points.v)[kept], v, rtol=1e-5)
        assert_allclose(np.asarray(points.f1)[kept], f1, rtol=2e-4)
        assert_same_covariance(np.asarray(points.covariance)[kept][:, kept], covariance, 2e-4)

    return check


def test_points_and_covariance_match_numpy(points, energy, germanium, assert_matches):
    assert_matches(points, germanium.points(energy, WINDOWS, 100))
    assert points.status == Status.CONVERGED
    assert points.speed_error is None
    assert "from 508 events" in str(points)


def test_chosen_bins_above_a_threshold(energy, padded, germanium, assert_matches):
    kept = energy[(energy > 4) & (energy < 60)]
    points = reconstruct(padded(kept), woods_saxon(4, 60), 70, Binning(4, first_bin=5, window=2))
    assert_matches(points, germanium.points(kept, [(4, 9), (4, 20), (9, 37), (20, 60)], 70))
    assert_allclose(points.speed_range, germanium.alpha(70) * np.sqrt([4, 60]), rtol=1e-5)


@pytest.mark.parametrize("kind", ["efficiency", "true_efficiency"])
@ANY_COVERAGE
def test_events_are_weighted_by_the_inverse_efficiency(energy, germanium, assert_matches, kind):
    points = reconstruct(energy, woods_saxon(**{kind: efficiency}), 100)
    assert_matches(points, germanium.points(energy, WINDOWS, 100, 1 / efficiency(energy)))


def test_a_long_list_recovers_f1_over_z_through_an_efficiency(germanium, assert_matches):
    energy, _ = germanium.ideal_events(20_000, 5, 80, efficiency=efficiency)
    detector = woods_saxon(5, 80, efficiency=efficiency)
    points = reconstruct(energy, detector, 100, Binning(10, first_bin=7.5, window=1))
    windows = 5 + 7.5 * (np.arange(9)[:, None] + [0, 1])
    assert_matches(points, germanium.points(energy, windows, 100, 1 / efficiency(energy)))
    z = germanium.range_weight(*germanium.alpha(100) * np.sqrt([5, 80]))
    truth = germanium.f1(np.asarray(points.v, float)) / z
    assert np.all(np.abs(points.f1 - truth) < 0.2 * points.sigma)


@ANY_COVERAGE
def test_bins_end_at_the_kinematic_endpoint(padded, detector, germanium, assert_matches):
    endpoint = (700 / germanium.alpha(25)) ** 2
    energy, _ = germanium.ideal_events(500, 0, endpoint, wimp_mass=25)
    points = reconstruct(padded(energy), detector, 25)
    assert endpoint < 0.6 * detector.q_max
    assert_matches(points, germanium.points(energy, WINDOWS * endpoint / 100, 25))
    assert points.speed_range[1] == pytest.approx(700, rel=1e-5)


@pytest.mark.parametrize("wimp_mass", [15, 30, 100, 1000])
@pytest.mark.parametrize("v_max", [450, 700, np.inf])
@ANY_COVERAGE
def test_no_window_passes_the_endpoint_or_the_range(padded, detector, germanium, wimp_mass, v_max):
    highest = min(v_max, germanium.alpha(wimp_mass) * 10)
    energy = np.linspace(0.001, 0.999, 500) * (highest / germanium.alpha(wimp_mass)) ** 2
    points = reconstruct(padded(energy), detector, wimp_mass, v_max=v_max)
    assert np.max(points.v_high) == pytest.approx(highest, rel=1e-5)
    assert np.all((points.v_low < points.v) & (points.v < points.v_high))


@pytest.mark.parametrize("in_last_window", [0, 1, 2])
@ANY_COVERAGE
def test_a_window_needs_two_events(
    energy, padded, detector, germanium, assert_matches, in_last_window
):
    kept = np.append(energy[energy < 45], [50, 70][:in_last_window])
    points = reconstruct(padded(kept), detector, 100)
    valid = np.array([True] * 5 + [in_last_window == 2])
    assert_array_equal(points.valid, valid)
    assert_matches(points, germanium.points(kept, WINDOWS[valid], 100), valid)
    assert not np.asarray(points.f1)[~valid].any()
    assert not np.asarray(points.covariance)[~valid].any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(points))


@pytest.mark.parametrize(("stray", "where"), [(0.0, "1 below, 0 above"), (130, "0 below, 1 above")])
def test_an_event_at_zero_or_out_of_range_is_left_out(
    energy, detector, germanium, assert_matches, stray, where
):
    with pytest.warns(JaxdmWarning, match=f"1 of 508 events are outside.*{where}"):
        points = reconstruct(np.append(stray, energy[1:]), detector, 100)
    assert points.events == 507
    assert_matches(points, germanium.points(energy[1:], WINDOWS, 100))


def test_padding_may_hold_anything(energy, detector, germanium, assert_matches):
    mask = np.arange(508) < 400
    junk = np.resize([np.nan, np.inf, -1, 0, 20], 508)
    points = reconstruct(Events(np.where(mask, energy, junk), mask), detector, 100)
    assert_matches(points, germanium.points(energy[:400], WINDOWS, 100))


def test_points_carry_the_error_and_status_of_a_reconstructed_mass(
    points, energy, detector, germanium
):
    numbers = np.array([100, 80, 130, 1], np.float32)
    found = reconstruct(energy, detector, jaxdm.MassEstimate(*numbers, np.int32(Status.ON_BOUND)))
    spread = (germanium.alpha(80) - germanium.alpha(130)) / germanium.alpha(100)
    assert found.speed_error == pytest.approx(spread / 2, rel=1e-4)
    assert found.status == Status.ON_BOUND
    assert_allclose(found.f1, points.f1, rtol=1e-5)


@pytest.fixture(scope="module")
def batch(germanium):
    energy, mask = germanium.random_events(1, 1000, 500, 640, 5, 100)
    mask[0, 9:] = False
    overflow, detector = np.arange(1000) == 1, woods_saxon(5, 100)
    run = jax.jit(jax.vmap(lambda *events: reconstruct(Events(*events), detector, 100)))
    return energy, mask, jax.device_get(run(energy, mask, overflow))


def test_vmap_gives_each_experiment_its_own_points(batch, germanium, assert_matches):
    energy, mask, points = batch
    expected = germanium.points(energy[7, mask[7]], 5 + 0.95 * WINDOWS, 100)
    assert_matches(jax.tree.map(lambda x: x[7], points), expected)


def test_failures_are_statuses_that_spare_the_others(batch):
    status = batch[2].status
    assert_array_equal(status[:2], [Status.TOO_FEW_EVENTS, Status.OVERFLOW])
    assert not status[2:].any()


def test_covariance_describes_the_scatter_of_counts_and_slopes(
    batch, germanium, assert_same_covariance
):
    """It holds the norm, Q_s and F^2 fixed, so here each experiment gets their mean values."""
    energy, mask, points = jax.tree.map(lambda x: x[2:], batch)
    shifted, (low, high) = points.shifted_energy.astype(float), 5 + 0.95 * WINDOWS.T
    inside = mask[..., None] & (energy[..., None] >= low) & (energy[..., None] < high)
    sums = np.sum(mask / (np.sqrt(energy) * germanium.form(energy)), axis=1, keepdims=True)
    height = 4 * shifted / (germanium.alpha(100) * sums * germanium.form(shifted))
    dlog = np.log(germanium.form(shifted + 1e-3) / germanium.form(shifted - 1e-3)) / 2e-3
    rate = inside.sum(axis=1) / (high - low)
    held = height.mean(axis=0) * (points.f1 / height + rate * (dlog.mean(axis=0) - dlog))
    assert_same_covariance(np.cov(held.T), points.covariance.mean(axis=0), 0.12)


def test_errors_are_slightly_cautious_about_the_true_f1(batch, germanium):
    points = jax.tree.map(lambda x: x[2:], batch[2])
    truth = germanium.f1(points.v) / germanium.range_weight(*points.speed_range[0])
    widths = np.std((points.f1 - truth) / points.sigma, axis=0)
    assert np.all((widths > 0.82) & (widths < 1.05))


@pytest.fixture(scope="module")
def differentiated():
    def summary(energy, wimp_mass, q_min, mask):
        points = reconstruct(Events(energy, mask), woods_saxon(q_min), wimp_mass)
        return points.f1.sum() + points.sigma.sum() + 1e-5 * points.v.sum()

    return jax.jit(jax.value_and_grad(summary, argnums=(0, 1, 2)))


@pytest.mark.parametrize("moved", ["energy", "wimp_mass", "q_min"])
def test_gradient_matches_finite_differences(differentiated, energy, germanium, moved):
    mask = energy > 2
    direction = np.random.default_rng(2).normal(size=len(energy))

    def in_numpy(h):
        step = {"energy": 0, "wimp_mass": 0, "q_min": 0} | {moved: h}
        low, kept = 2 + step["q_min"], (energy + step["energy"] * direction)[mask]
        windows = low + WINDOWS * (100 - low) / 100
        v, f1, covariance = germanium.points(kept, windows, 100 + step["wimp_mass"])
        return f1.sum() + np.sqrt(np.diag(covariance)).sum() + 1e-5 * v.sum()

    value, (by_energy, by_mass, by_q_min) = differentiated(energy, 100.0, 2.0, mask)
    found = {"energy": by_energy @ direction, "wimp_mass": by_mass, "q_min": by_q_min}[moved]
    assert value == pytest.approx(in_numpy(0), rel=1e-4)
    assert found == pytest.approx((in_numpy(1e-3) - in_numpy(-1e-3)) / 2e-3, rel=0.01)


def test_gradient_is_finite_with_an_empty_window_and_an_event_at_zero(differentiated, energy):
    energy = np.append(0.0, energy[1:])
    _, gradients = differentiated(energy, 100.0, 0.0, energy < 45)
    assert all(jnp.isfinite(gradient).all() for gradient in gradients)
    assert not np.asarray(gradients[0])[(energy == 0) | (energy >= 45)].any()
