"""The public likelihood, and the fits on it, against NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from independent.knots import Knots, Recoils
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import DataSet, Detector, Gaussian, InputError, Likelihood, Zeptobarn

SIGMA, EXPOSURE, RATE = 0.6, 1e6, 5e-7
TRUE = np.linspace(1, 66, 2601)
EVENTS = 5 + np.random.default_rng(0).exponential(12, 200) % 55
HEIGHTS = 0.3 * np.sin(np.arange(24) / 2)
DETECTOR = Detector(
    "Ge",
    5,
    60,
    exposure=EXPOSURE,
    resolution=SIGMA,
    background=jaxdm.UncertainBackground(RATE, 0.2),
)
NOMINAL = RATE * EXPOSURE * 55
RECOILS = Recoils("Ge", TRUE)


def exact(heights, mass, zeptobarn, background=NOMINAL, energy_scale=1.0):
    """Ln L with the background's constraint, and the expected events."""
    recoils = EXPOSURE * RECOILS(heights, mass, 1e-45 * zeptobarn) * (TRUE[1] - TRUE[0])
    measured = energy_scale * TRUE
    count = recoils @ np.diff(stats.norm.cdf([[5], [60]], measured, SIGMA), axis=0)[0] + background
    rates = np.exp(-(((EVENTS[:, None] - measured) / SIGMA) ** 2) / 2) @ recoils
    rates = rates / (SIGMA * np.sqrt(2 * np.pi)) + background / 55
    return np.log(rates).sum() - count - ((background / NOMINAL - 1) / 0.2) ** 2 / 2, count


def differences(function, x, step=1e-4):
    steps = step * np.eye(len(x))
    return np.array([function(x + dx) - function(x - dx) for dx in steps]) / (2 * step)


@pytest.fixture(scope="module")
def likelihood():
    return Likelihood(DataSet(EVENTS, DETECTOR))


def test_values_and_gradients_are_numpys(likelihood):
    @jax.jit
    def both(likelihood, x):
        def log(x):
            return likelihood(Knots(x[3:]), 50 * x[0], Zeptobarn(x[1]), background=20 * x[2])

        return jax.value_and_grad(log)(x)

    def right(x):
        return exact(x[3:], 50 * x[0], x[1], 20 * x[2])[0]

    for x in np.array([[1, 0.5, 1, *HEIGHTS], [0.4, 2, 2, *-HEIGHTS], [9, 3, 1.2, *3 * HEIGHTS]]):
        value, gradient = both(likelihood, x)
        assert value == pytest.approx(right(x), abs=0.02)
    assert_allclose(gradient, differences(right, x), rtol=0.005, atol=0.005)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"wimp_mass": 1e7}, "wimp_mass is outside the 0.01 to 1e"),
        ({"energy_scale": 3}, "energy_scale is outside"),
        ({"backgrond": 3}, "did you mean 'background'"),
        ({"background": -1}, "zero or positive"),
        ({"background": [1, 2]}, "has the shape"),
        ({"mediator_mass": -1}, "positive"),
    ],
)
def test_a_bad_call_is_refused(likelihood, given, message):
    with pytest.raises(InputError, match=message):
        likelihood(jaxdm.StandardHalo(), **{"wimp_mass": 50} | given)


def with_cut(cut=0.8):
    return Detector("Ge76", 5, 60, exposure=EXPOSURE, efficiency=cut)


@pytest.mark.parametrize(
    ("other", "ranges", "message"),
    [
        (with_cut, {"cut": (0.1, 0.5)}, "must hold its default"),
        (lambda cut=0.3: with_cut(cut), {"cut": (0.1, 1)}, "differ in its default"),
        (lambda key=0.3: with_cut(key), {"key": (0.1, 1)}, "name in use"),
        (with_cut, {"mass": (1, 9)}, "did you mean 'wimp_mass'"),
        (with_cut, {"cut": (1, 0.1)}, "must increase"),
    ],
)
def test_bad_ranges_are_refused(other, ranges, message):
    with pytest.raises(InputError, match=message):
        Likelihood([DataSet(EVENTS, with_cut), DataSet(EVENTS, other)], ranges=ranges)


@pytest.mark.slow
def test_a_list_that_overflowed_in_a_trace_gives_nan():
    def log(overflow):
        events = jaxdm.Events(EVENTS, overflow=overflow)
        return Likelihood(DataSet(events, with_cut()))(jaxdm.StandardHalo(), 50)

    assert np.isnan(jax.vmap(log)(np.array([False, True]))).tolist() == [False, True]


@pytest.mark.slow
def test_scales_counts_and_ranges_under_vmap(likelihood):
    def both(mass, scale):
        wimp = Knots(HEIGHTS), mass, Zeptobarn(0.5)
        count = likelihood.expected_counts(*wimp, energy_scale=scale)[0]
        return likelihood(*wimp, energy_scale=scale), count

    found = np.array(jax.vmap(both)(np.array([50, 30, 50, 1e7]), np.array([1, 1.1, 2.1, 1])))
    right = [exact(HEIGHTS, 50, 0.5), exact(HEIGHTS, 30, 0.5, energy_scale=1.1)]
    assert_allclose(found.T[:2], right, atol=0.02)
    assert np.isnan(found.T[2:]).all()


@pytest.mark.slow
def test_a_network_is_a_halo_with_a_hessian(likelihood):
    class Network(jaxdm.Halo):
        layers: eqx.nn.MLP
        v_max = 800.0

        def shape(self, v):
            return v**2 * jnp.exp(self.layers(v / 300) - (v / 300) ** 2)

    halo = Network(eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    weights, rebuild = jax.flatten_util.ravel_pytree(eqx.filter(halo, eqx.is_array))

    def ours(weights):
        return likelihood(eqx.combine(rebuild(weights), halo), 50, 5e-46)

    def right(weights):
        (first, second), x = rebuild(weights).layers.layers, np.linspace(0, 800, 8001) / 300
        hidden = np.tanh(np.float64(first.weight) * x + np.float64(first.bias)[:, None])
        return exact((np.float64(second.weight) @ hidden)[0], 50, 0.5)[0]

    line = np.cos(np.arange(len(weights)))
    below, here, above = (right(weights + step * line) for step in (-0.01, 0, 0.01))
    assert eqx.filter_jit(likelihood)(halo, 50, 5e-46) == pytest.approx(here, abs=0.02)
    bend = line @ jax.jit(jax.hessian(ours))(weights) @ line
    assert bend == pytest.approx((above - 2 * here + below) / 0.01**2, rel=0.01)


@pytest.mark.slow
def test_an_interaction_and_a_detectors_argument_are_given_at_a_call():
    halo, light = jaxdm.StandardHalo(), jaxdm.SpinIndependent(mediator_mass=0.05)
    data = DataSet(EVENTS, with_cut)
    likelihood = Likelihood(data, interaction=light, ranges={"cut": (0.1, 1)})
    usual = jaxdm.expected_events(with_cut(), halo, 50, interaction=light)
    assert_allclose(likelihood.expected_counts(halo, 50), usual, rtol=1e-3)
    assert_allclose(likelihood.expected_counts(halo, 50, cut=0.4), usual / 2, rtol=1e-3)
    heavy = jaxdm.expected_events(
        with_cut(), halo, 50, interaction=jaxdm.SpinIndependent(mediator_mass=1e3)
    )
    assert_allclose(likelihood.expected_counts(halo, 50, mediator_mass=1e3), heavy, rtol=1e-3)
    with pytest.raises(InputError, match="ranges="):
        Likelihood(data)(halo, 50, cut=0.5)
    with pytest.raises(InputError, match="no resolution"):
        likelihood(halo, 50, resolution_scale=1.1)


@pytest.mark.slow
def test_drawn_data_have_the_expected_means():
    plain = Detector("Ge76", 5, 60, exposure=EXPOSURE, background=RATE)
    histogram, amplitudes = (
        jaxdm.Histogram([5, 9, 60], [0, 0]),
        jaxdm.Amplitudes([5, 9], [0], [1e-7]),
    )
    data = [
        DataSet(EVENTS, plain),
        DataSet(histogram, plain),
        DataSet(amplitudes, Detector("Ge76")),
    ]
    likelihood, wimp = Likelihood(data), (jaxdm.StandardHalo(), 50, 2e-46)
    values = {"background_1": 80, "efficiency_scale_2": 0.5, "efficiency_scale": 0.9}

    def draw(key):
        listed, binned, yearly = likelihood.draw(key, *wimp, capacity=256, **values)
        return jnp.hstack([listed.events.count, binned.events.counts, yearly.events.values])

    drawn = np.array(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 2000)))
    means = np.hstack(likelihood.expected_counts(*wimp, **values))
    signal = jaxdm.expected_events(plain, *wimp) - NOMINAL
    assert_allclose(
        [means[0], means[1:3].sum()], [0.9 * signal + 80, 0.45 * signal + NOMINAL], rtol=1e-3
    )
    sigmas = np.append(np.sqrt(means[:3]), 1e-7)
    assert_allclose((drawn.mean(axis=0) - means) / sigmas, 0, atol=0.08)
    assert_allclose(drawn.std(axis=0), sigmas, rtol=0.06)


@pytest.mark.slow
def test_the_best_fit_of_24_knots_is_scipys(likelihood):
    def cost(x):
        return np.sum((x[3:] / 0.5) ** 2) / 2 - exact(x[3:], *np.exp(x[:2]), 5 * x[2])[0]

    best = jaxdm.Posterior(likelihood, Knots, {"heights": Gaussian(np.zeros(24), 0.5)}).maximize()
    values, sigma = best.scaled_values, best.scaled_sigma
    logs = np.log([values["mass"], values["cross_section"]])
    x = np.array([*logs, values["background"] / 5, *values["heights"]])
    errors = [sigma[k] / values[k] for k in ("mass", "cross_section")]
    errors = np.array([*errors, sigma["background"] / 5, *sigma["heights"]])
    found = optimize.minimize(cost, x + errors / 4, options={"gtol": 1e-3, "eps": 1e-6})
    assert best.values["heights"].shape == best.sigma["heights"].shape == (24,)
    assert_allclose((found.x - x) / errors, 0, atol=0.05)
    # The errors of a few numbers, from the change of the gradient along their own directions.
    covariance = np.asarray(best._optimum.covariance, float)
    to_x = errors / np.sqrt(np.diag(covariance))[[24, 25, 26, *range(24)]]
    order = [24, 25, 26, *range(24)]
    for index in (0, 10):
        line = (covariance[np.ix_(order, order)] * np.outer(to_x, to_x))[index] / errors[index]
        bend = cost(found.x + 0.05 * line) - 2 * found.fun + cost(found.x - 0.05 * line)
        assert bend / 0.05**2 == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_like_data_sets_share_their_code_and_keep_their_own_parameters():
    def data_set(index):
        rate = RATE * (1 + index)
        detector = Detector(
            "Ge76", 5, 60, exposure=1e4 * (9 + index), resolution=SIGMA, background=rate
        )
        return DataSet(EVENTS[index * 5 : index * 6 + 20], detector)

    data, halo = [*map(data_set, range(12))], jaxdm.StandardHalo()
    data[1] = DataSet(jaxdm.Histogram([5, 20, 60], [9, 4]), data[1].detector)
    values = {3: {"background": 9.0}, 7: {"efficiency_scale": 0.5}}
    named = {f"{k}_{index + 1}": x for index, own in values.items() for k, x in own.items()}
    alone = [Likelihood(one)(halo, 50, **values.get(i, {})) for i, one in enumerate(data)]
    assert Likelihood(data)(halo, 50, **named) == pytest.approx(float(sum(alone)), abs=1e-3)

    def steps(count):
        likelihood = Likelihood(data[2 : 2 + count])
        return len(str(jax.make_jaxpr(lambda mass: likelihood(halo, mass))(50.0)).splitlines())

    assert steps(10) < 1.3 * steps(3)
    priors = named | {"mass": 50, "background_12": jaxdm.Flat(0, 90)}
    fit = jaxdm.fit(data, halo, priors, intervals="curvature")
    assert [len(s.events) for s in fit.spectra[2:]] == [20 + index for index in range(2, 12)]
    backgrounds = [np.trapezoid(fit.spectra[i].background, fit.spectra[i].energy) for i in (3, 11)]
    assert_allclose(backgrounds, [9, fit.best["background_12"]], rtol=1e-3)
