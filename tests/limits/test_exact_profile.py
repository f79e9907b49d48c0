"""Asymptotic limits against a brute-force profile in NumPy."""

import contextlib
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from independent import limits as reference
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import DataSet, Detector, Flat, Gaussian, Histogram, JaxdmWarning, limit

EDGES, BACKGROUND = np.linspace(5, 45, 21), np.full(20, 20.0)
COUNTS = np.random.default_rng(1).poisson(BACKGROUND).astype(float)
YEARLY = jaxdm.StandardHalo()
LIGHTEST = reference.threshold_mass(5.0)


def halo(v_esc=544.0):
    return jaxdm.StandardHalo(238.0, ve=250.6, v_esc=v_esc)


def xenon(background=1e-5, **more):
    return Detector("Xe", 5, 45, exposure=1e6, background=background, **more)


def grid_of(name, prior):
    """Values of the parameter, and what its constraint adds to -2 ln L."""
    if isinstance(prior, Flat):
        values = np.linspace(prior.low, prior.high, 101)
    else:
        values = prior.mean + prior.sigma * np.linspace(-3, 3, 301)
    if name == "neutron_ratio" and values[0] < -0.8:  # where protons and neutrons cancel
        values = np.union1d(values, np.linspace(-0.8, -0.65, 151))
    if isinstance(prior, Flat):
        return values, 0 * values
    return values, ((values - prior.mean) / prior.sigma) ** 2


def brute_force(name, prior, mass, counts=COUNTS, sigma=0.0):
    values, penalties = grid_of(name, prior)
    signal = np.array([reference.signal_in_bins(EDGES, mass, sigma, **{name: x}) for x in values])
    observed, asimov = (
        reference.GridProfile(each, BACKGROUND, signal, signal.sum(axis=1), penalties)
        for each in (counts, BACKGROUND)
    )
    return reference.asymptotic_limit(observed, asimov)


@contextlib.contextmanager
def messages():
    """The warnings' texts, but for that of too little background near a threshold."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxdmWarning)
        yield texts
    texts += [str(each.message) for each in caught if "use toys" not in str(each.message)]


@pytest.mark.parametrize(
    ("name", "prior", "sigma", "factors", "unbounded"),
    [
        ("v_esc", Gaussian(544, 30), 0.0, [1.01, 1.09, 1.2, 7], 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("energy_scale", Gaussian(1, 0.05), 0.0, [1.02, 1.06, 1.1, 7], 1),
                ("energy_scale", Gaussian(1, 0.1), 0.5, [0.85, 1, 1.2, 7], 0),
                ("resolution_scale", Gaussian(1, 0.2), 0.5, [0.85, 1, 1.2, 7], 0),
                ("neutron_ratio", Flat(-1, 1), 0.0, [1.05, 1.1, 1.5, 7], 0),
                ("neutron_ratio", Flat(0, 2), 0.0, [1.01, 1.1, 1.5, 7], 0),
            ]
        ),
    ],
)
def test_from_the_threshold_upwards(name, prior, sigma, factors, unbounded):
    masses, data = (
        LIGHTEST * np.array(factors),
        DataSet(Histogram(EDGES, COUNTS), xenon(resolution=sigma)),
    )
    with messages() as said:
        found = limit(
            data, masses, halo=halo if name == "v_esc" else halo(), priors={name: prior}, toys=0
        )
    right = np.array([brute_force(name, prior, mass, sigma=sigma) for mass in masses])
    assert np.isinf(right).sum() == unbounded
    assert_allclose(found.unconstrained, right, rtol=0.03)
    assert len(said) == unbounded and all(
        f"no limit at {masses[0]:.3g} GeV" in text for text in said
    )


@pytest.mark.slow
def test_a_list_of_events_is_profiled_event_by_event():
    energy, prior = np.random.default_rng(2).uniform(5, 45, 200), Gaussian(1, 0.05)
    masses, nodes = LIGHTEST * np.array([1.1, 1.3, 7]), np.geomspace(5, 45, 2001)
    data = DataSet(energy, xenon(5e-6))
    with messages() as said:
        found = limit(data, masses, halo=halo(), priors={"energy_scale": prior}, toys=0)
    scales, penalties = grid_of("energy_scale", prior)
    for mass, upper in zip(masses, found.unconstrained, strict=True):
        in_bins = np.array(
            [reference.signal_in_bins(nodes[::10], mass, energy_scale=x) for x in scales]
        )
        at_events = reference.signal_at(energy[None], mass, scales[:, None])
        totals, background = in_bins.sum(axis=1), 5 * np.diff(nodes[::10])
        observed = reference.GridProfile(np.ones(200), 5.0, at_events, totals, penalties)
        asimov = reference.GridProfile(background, background, in_bins, totals, penalties)
        assert_allclose(upper, reference.asymptotic_limit(observed, asimov), rtol=0.03)
    assert said == []


@pytest.mark.slow
def test_the_expected_limit_near_a_threshold():
    masses, prior = LIGHTEST * np.array([1.02, 1.1, 7]), Gaussian(544, 30)
    found = jaxdm.expected_limit(xenon(), halo, masses, priors={"v_esc": prior})
    values, penalties = grid_of("v_esc", prior)
    narrow = np.geomspace(5, 45, 401)
    for mass, upper in zip(masses, np.asarray(found, float), strict=True):
        signal = np.array([reference.signal_in_bins(narrow, mass, v_esc=x) for x in values])
        background = 10 * np.diff(narrow)
        asimov = reference.GridProfile(
            background, background, signal, signal.sum(axis=1), penalties
        )
        assert_allclose(1e-45 * upper, reference.asymptotic_limit(asimov, asimov), rtol=0.03)


def limit_by_scipy(loss, start, bounds):
    """The size at which the least of `loss(size, others)`, which is -2 ln L, has risen by 2.7."""
    options = {"method": "SLSQP", "options": {"ftol": 1e-10, "maxiter": 300}}
    best = optimize.minimize(
        lambda x: loss(x[0], x[1:]), start, bounds=[(0, None), *bounds], **options
    )

    def rise(size):
        held = optimize.minimize(lambda x: loss(size, x), best.x[1:], bounds=bounds, **options)
        return held.fun - best.fun - stats.chi2.ppf(0.9, 1)

    return optimize.brentq(rise, best.x[0], 5 * best.x[0] + 1, xtol=1e-5)


@pytest.mark.slow
def test_an_array_of_a_detectors_parameters():
    knots, centres = np.linspace(5, 45, 5), (EDGES[1:] + EDGES[:-1]) / 2

    def detector(tilts=(0.0,) * 5):
        def accepted(energy):
            return 0.5 * jnp.exp(jnp.interp(energy, knots, jnp.asarray(tilts)))

        return xenon(true_efficiency=accepted)

    narrow = np.linspace(5, 45, 401)
    fine, middles = reference.signal_in_bins(narrow, 50), (narrow[1:] + narrow[:-1]) / 2
    counts = np.round(BACKGROUND + 300 * np.exp(-centres / 8))
    covariance = 0.0025 * np.exp(-np.abs(knots[:, None] - knots) / 15)

    def loss(size, tilts):
        signal = (0.5 * fine * np.exp(np.interp(middles, knots, tilts))).reshape(20, -1).sum(axis=1)
        mean = size * signal + BACKGROUND
        return 2 * np.sum(mean - counts - counts * np.log(mean / counts)) + tilts @ np.linalg.solve(
            covariance, tilts
        )

    priors = {"tilts": Gaussian(np.zeros(5), covariance=covariance)}
    data = DataSet(Histogram(EDGES, counts), detector)
    quick, slow = (
        limit(data, [50], halo=halo(), priors=priors, toys=n, cells=32) for n in (0, 2000)
    )
    right = 1e-45 * limit_by_scipy(loss, np.append(1.0, np.zeros(5)), [(None, None)] * 5)
    assert_allclose(quick.upper, right, rtol=0.003)
    assert_allclose(slow.upper, right, rtol=0.015)


@pytest.mark.slow
def test_many_backgrounds():
    scales = np.geomspace(3, 300, 24)
    shapes = -np.diff(np.exp(-EDGES / scales[:, None]), axis=1)
    rates = 40 / (1e6 * scales * shapes.sum(axis=1))
    parts = {
        f"part{i:02}": jaxdm.UncertainBackground(jaxdm.Exponential(rate, scale), 0.2)
        for i, (rate, scale) in enumerate(zip(rates, scales, strict=True))
    }
    shapes *= 40 / shapes.sum(axis=1, keepdims=True)
    signal = reference.signal_in_bins(EDGES, 50)
    counts = np.round(shapes.sum(axis=0) + 0.1 * signal)

    def loss(size, pulls):
        mean = size * signal + (1 + 0.2 * pulls) @ shapes
        return 2 * np.sum(mean - counts - counts * np.log(mean / counts)) + pulls @ pulls

    data = DataSet(Histogram(EDGES, counts), xenon(parts))
    quick, slow = (limit(data, [50], halo=halo(), toys=n) for n in (0, 8000))
    right = 1e-45 * limit_by_scipy(loss, np.append(0.1, np.zeros(24)), [(-5, 5)] * 24)
    assert_allclose(quick.upper, right, rtol=0.003)
    assert_allclose(slow.upper, right, rtol=0.03)
    assert_allclose(slow.expected["median"], quick.expected["median"], rtol=0.06)


@pytest.mark.slow
def test_dates_strengthen_a_limit_on_a_summer_signal():
    live, interaction = [("2024-01-01", "2025-01-01")], jaxdm.SpinIndependent(splitting=360.0)
    detector = Detector("Xe", 150, 400, exposure=1e6, background=2e-6, live=live)
    random = np.random.default_rng(0)
    events = jaxdm.Events(random.uniform(150, 400, 500), date=random.uniform(8766, 9131, 500))
    likelihood = jaxdm.Likelihood(DataSet(events, detector), interaction=interaction, cells=512)
    quick, slow = (limit(likelihood, [1000], halo=YEARLY, toys=n) for n in (0, 4000))

    def loss(size):
        return -2 * float(likelihood(YEARLY, 1000, size * quick.unconstrained[0]))

    least = optimize.minimize_scalar(loss, bounds=(0, 1), method="bounded").fun
    reach = quick.unconstrained[0] / quick.expected["median"][0]
    assert loss(1) - least == pytest.approx(2.7, abs=0.05 if reach > 1 else 0.3)
    assert_allclose(slow.expected["median"], quick.expected["median"], rtol=0.06)
    undated = limit(detector, [1000], halo=YEARLY, interaction=interaction, toys=0)
    assert 0.7 < quick.expected["median"] / undated.upper < 0.95


@pytest.mark.slow
def test_modulation_amplitudes():
    detector, edges = Detector("Xe", 5, 45, exposure=1e5), np.linspace(5, 45, 5)
    energy = 5 + (np.arange(400) + 0.5) / 10
    shape = np.reshape(jaxdm.modulation(energy, detector, YEARLY, 50).amplitude, (4, -1)).mean(
        axis=1
    )
    errors = np.full(4, np.linalg.norm(shape))  # so that 1e-45 cm^2 is one sigma
    data = DataSet(jaxdm.Amplitudes(edges, 3 * shape, errors), detector)
    for toys, tolerance in [(0, 0.01), (8000, 0.04)]:
        found = limit(data, [50], halo=YEARLY, toys=toys)
        assert_allclose(
            [found.upper[0], found.expected["median"][0]], [4.645e-45, 1.645e-45], rtol=tolerance
        )
        assert found.p_value == pytest.approx(stats.norm.sf(3), abs=0.0015)


@pytest.mark.slow
def test_an_excess_that_bends_the_fit_without_a_signal_until_the_signal_is_gone():
    """A lower energy scale crowds more of a flat background of recoils into the range."""
    mass, prior = 1.05 * LIGHTEST, Gaussian(1, 0.05)
    counts = BACKGROUND + 200 * (np.arange(20) == 0)
    data = DataSet(Histogram(EDGES, counts), xenon(jaxdm.RecoilSpectrum(1e-5)))
    with messages():
        found = limit(data, [mass], halo=halo(), priors={"energy_scale": prior}, toys=0)
    scales = np.append(np.linspace(0.9, 0.96, 601), np.linspace(0.96, 1.15, 191))
    signal = np.array([reference.signal_in_bins(EDGES, mass, energy_scale=x) for x in scales])

    def loss(size):
        mean = size * signal + BACKGROUND / scales[:, None]
        return np.min(2 * np.sum(mean - counts * np.log(mean), axis=1) + ((scales - 1) / 0.05) ** 2)

    least = min(map(loss, np.geomspace(found.lower[0], found.unconstrained[0], 300) / 1e-45))
    rises = [loss(end[0] / 1e-45) - least for end in (found.lower, found.unconstrained)]
    assert_allclose(rises, 2.7, atol=0.1)
