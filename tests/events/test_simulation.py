"""Simulated counts and energies against exact distributions."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import jaxdm
from jaxdm.events import sampler
from jaxdm.physics.rates.spectrum import make_signal

HALO = jaxdm.ShiftedMaxwellian(220, 231)
GERMANIUM = jaxdm.Target("Ge76").nuclei[0].mass
KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 4000)


def detector(q_min=0, q_max=100, **options):
    return jaxdm.Detector("Ge76", q_min, q_max, form_factor="woods-saxon", **options)


def exact_tail(mass, q_min=0, q_max=100):
    """Energies up to the endpoint, and the share of the signal above each."""
    alpha = 299.792458 * np.sqrt(GERMANIUM / 2) * (1 / mass + 1 / GERMANIUM)
    root = np.linspace(np.sqrt(q_min) + 1e-9, min(np.sqrt(q_max), 700 / alpha), 200_001)
    tail = special.erfc((alpha * root - 231) / 220) - special.erfc((alpha * root + 231) / 220)
    eta = tail - special.erfc((700 - 231) / 220) + special.erfc((700 + 231) / 220)
    q = np.sqrt(2e-6 * GERMANIUM) * root / 0.1973269804
    x = q * np.sqrt((1.2 * 76 ** (1 / 3)) ** 2 - 5)
    density = root * eta * (special.spherical_jn(1, x) / x) ** 2 * np.exp(-(q**2))
    above = integrate.cumulative_trapezoid(density[::-1], initial=0)[::-1]
    return root**2, above / above[0]


def test_ten_million_energies_follow_the_spectrum_into_both_tails():
    events = jaxdm.simulate(KEY, detector(), HALO, 25, expected=1e7).to_numpy()
    energy, above = exact_tail(25)
    tail = np.geomspace(2e-6, 3e-3, 12)
    levels = np.concatenate([[0], tail, np.linspace(0.01, 0.99, 99), 1 - tail[::-1], [1]])
    counts = np.histogram(events, np.interp(levels, 1 - above, energy))[0]
    expected = len(events) * np.diff(levels)
    assert abs(len(events) - 1e7) < 4 * np.sqrt(1e7)
    assert counts.sum() == len(events) and events.min() > 0
    assert_allclose((counts - expected) / np.sqrt(expected), 0, rtol=0, atol=4)
    assert stats.chisquare(counts, expected).pvalue > 1e-3


@jax.jit
def quantiles(detector, signal):
    return sampler._quantiles(*sampler.fine_histogram(detector, signal))


@pytest.mark.parametrize(("mass", "q_min"), [(0.5, 0), (25, 0), (25, 20), (100, 5), (1000, 0)])
def test_error_of_the_quantile_table(mass, q_min):
    table = quantiles(detector(q_min), make_signal(HALO, mass, 1e-45, 0.3))
    lower, upper = np.asarray(table, float).reshape(2, -1)
    energy, above = exact_tail(mass, q_min)
    nodes, between = np.linspace(0, 1, len(lower)), np.linspace(0, 1, 2 * len(lower) - 1)
    level = between**4 / 2
    below_lower = 1 - np.interp(np.interp(between, nodes, lower), energy, above)
    above_upper = np.interp(np.interp(between, nodes, upper), energy, above)
    assert_allclose([below_lower, above_upper], [level, level], rtol=0, atol=2e-6)
    if mass <= 25:
        assert_allclose(above_upper[level > 1e-7], level[level > 1e-7], rtol=0.01)


@pytest.mark.parametrize("mean", [0, 1e-3, 0.7, 30, 500, 1e5, 1e7])
def test_the_count_table_is_poisson(mean):
    capacity = sampler.capacity_for(max(mean, 500))
    fewest, cdf = map(np.asarray, poisson_table(float(mean), capacity))
    counts, probability = fewest + np.arange(len(cdf)), np.diff(cdf.astype(float), prepend=0)
    assert_allclose(cdf, stats.poisson.cdf(counts, mean), rtol=0, atol=2e-6)
    assert_allclose(probability @ (counts - mean), 0, atol=1e-4 * np.sqrt(mean))
    assert_allclose(probability @ (counts - mean) ** 2, mean, rtol=1e-3)
    assert stats.poisson.sf(sampler.capacity_for(mean), mean) < 2e-9


poisson_table = jax.jit(sampler._poisson_table, static_argnums=1)


@jax.jit
def experiments(expected, fraction):
    options = {"expected": expected, "background_fraction": fraction, "capacity": 128}
    return jax.vmap(lambda key: jaxdm.simulate(key, detector(), HALO, 25, **options))(KEYS)


@pytest.mark.parametrize("mean", [0.5, 50.0])
def test_counts_are_poisson_under_jit_and_vmap(mean):
    events = jax.device_get(experiments(mean, 0.0))
    counts, n = events.count, len(KEYS)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean / n)
    assert abs(counts.var() - mean) < 4 * np.sqrt((mean + 2 * mean**2) / n)
    assert abs(np.corrcoef(counts, events.energy[:, 0])[0, 1]) < 4 / np.sqrt(n)
    assert not events.overflow.any()


@pytest.mark.parametrize("fraction", [0.0, 0.2, 0.9])
def test_the_background_of_the_paper_is_its_share_of_the_events(fraction):
    events = experiments(50.0, fraction).to_numpy()
    energy, above = exact_tail(25)

    def cdf(q):
        scale = 76**0.6
        flat_and_falling = [0.05 * x - scale * np.expm1(-x / scale) for x in (q, 100)]
        signal = 1 - np.interp(q, energy, above)
        return (1 - fraction) * signal + fraction * np.divide(*flat_and_falling)

    assert abs(len(events) - 200_000) < 4 * np.sqrt(200_000)
    assert stats.kstest(events, cdf).pvalue > 1e-3


def with_flat_background(rate, fraction):
    options = {"expected": 1e5, "background_fraction": fraction}
    return jaxdm.simulate(KEY, detector(background=rate), HALO, 0.5, **options).to_numpy()


def test_a_detector_lends_its_own_background_to_a_fraction():
    events = with_flat_background(7.0, 0.3)
    assert abs(np.sum(events > 50) - 15_000) < 4 * np.sqrt(15_000)
    assert abs(np.sum(events < 0.1) - 70_030) < 4 * np.sqrt(70_030)


def test_a_background_of_zero_cannot_be_a_share():
    assert with_flat_background(0.0, 0.0).max() < 0.1
    with pytest.raises(jaxdm.InputError, match="background is zero"):
        with_flat_background(0.0, 0.3)


small = functools.partial(jaxdm.simulate, halo=HALO, wimp_mass=25, expected=50)


def test_the_key_alone_decides_the_events():
    first, again, other = (small(KEYS[i], detector()) for i in (7, 7, 8))
    assert_array_equal(first.to_numpy(), again.to_numpy())
    assert not np.isin(first.to_numpy(), other.to_numpy()).any()
    batch = jax.device_get(experiments(50.0, 0.0))
    assert_allclose(batch.energy[7][batch.mask[7]], first.to_numpy(), rtol=1e-4)


def test_overflow_is_flagged_when_traced():
    events = jax.device_get(experiments(128.0, 0.0))
    assert events.overflow.mean() == pytest.approx(stats.poisson.sf(128, 128), abs=0.03)
    assert events.mask[events.overflow].all()


@pytest.mark.parametrize("mean", [1e3, 1e7, 1e10, 1e30, np.nan])
def test_no_mean_is_too_large_to_be_flagged(mean):
    assert np.asarray(experiments(mean, 0.0).overflow).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"expected": 500, "capacity": 128}, "more events than its capacity"),
        ({"expected": 1e9}, "the limit is"),
        ({"expected": 0}, "expected number"),
        ({"background_fraction": 1}, "below 1"),
        ({"background_fraction": 20}, "between 0 and 1"),
        ({"capacity": 0}, "capacity"),
        ({"wimp_mass": 1}, "gives no events in Ge76 between 5 and 100 keV"),
    ],
)
def test_bad_simulations(options, words):
    with pytest.raises(jaxdm.InputError, match=words):
        small(KEY, detector(5), **options)


def test_a_seed_is_not_a_key():
    with pytest.raises(jaxdm.InputError, match=r"jax\.random\.key"):
        small(0, detector())


def test_a_traced_mean_needs_a_capacity():
    with pytest.raises(jaxdm.InputError, match="give a capacity"):
        jax.jit(lambda mean: small(KEY, detector(), expected=mean))(50.0)
