"""Every feature of a detector against SciPy. A few detectors combine them, to compile little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm

HALO = jaxdm.ShiftedMaxwellian(220, 231)
ENERGIES = np.array([0, 1.9, 2, 2.5, 3, 4, 6, 9, 13, 18, 25, 33, 39, 40, 41.0])
KNOTS = [0, 5, 12, 60]
RICH = {
    "q_min": 2,
    "q_max": 40,
    "exposure": 1e3,
    "flat_efficiency": 0.9,
    "turn_on": 3.0,
    "sodium_efficiency": 0.5,
    "iodine_onset": 2.0,
    "noise": 0.3,
    "flat_background": 1e-3,
    "exponential_rate": 0.03,
    "exponential_scale": 4.0,
    "tabulated_background": 2e-3,
    "line": 0.01,
    "mass": 30,
    "cross_section": 1e-42,
    "density": 0.4,
}
PLAIN = {
    "q_min": 2.0,
    "q_max": 12.0,
    "exposure": 1e3,
    "efficiency": 0.7,
    "true_efficiency": 0.8,
    "resolution": 0.6,
    "background": 1e-6,
    "mass": 20.0,
    "density": 0.4,
    "v0": 220.0,
}


def turn_on(middle, q, maths=jnp):
    return 1 / (1 + maths.exp(middle - q))


def width(noise, q):
    return (noise**2 + 0.04 * q) ** 0.5


def line(height, q):
    return height / (1 + (q - 20) ** 2)


def plateau(q):
    return 0.9 - 0.002 * q


def rich(p):
    """The arguments of a prediction for a detector with every kind of curve."""
    partial = jax.tree_util.Partial
    sodium = jaxdm.Curve(KNOTS, [0.1, p["sodium_efficiency"], 0.8, 1])
    detector = jaxdm.Detector(
        "NaI",
        p["q_min"],
        p["q_max"],
        exposure=p["exposure"],
        efficiency=[p["flat_efficiency"], plateau, partial(turn_on, p["turn_on"]), {"Na": sodium}],
        true_efficiency={"I": partial(turn_on, p["iodine_onset"]), "Na": 0.95},
        resolution=partial(width, p["noise"]),
        background=[
            p["flat_background"],
            jaxdm.Exponential(p["exponential_rate"], p["exponential_scale"]),
            jaxdm.Curve(KNOTS, [0, 0, p["tabulated_background"], 0]),
            partial(line, p["line"]),
        ],
    )
    return detector, HALO, p["mass"], p["cross_section"]


def exact_rich(experiment, p):
    def efficiency(q, element):
        own = np.interp(q, KNOTS, [0.1, p["sodium_efficiency"], 0.8, 1]) if element == "Na" else 1
        return p["flat_efficiency"] * plateau(q) * turn_on(p["turn_on"], q, np) * own

    def background(q):
        falling = p["exponential_rate"] * np.exp(-q / p["exponential_scale"])
        table = np.interp(q, KNOTS, [0, 0, p["tabulated_background"], 0])
        return p["flat_background"] + falling + table + line(p["line"], q)

    shared = ("q_min", "q_max", "exposure", "mass", "cross_section", "density")
    return experiment(
        "NaI",
        **{name: p[name] for name in shared},
        efficiency=efficiency,
        true_efficiency=lambda q, e: turn_on(p["iodine_onset"], q, np) if e == "I" else 0.95,
        resolution=lambda q: width(p["noise"], q),
        background=background,
    )


def rich_spectrum(p):
    return np.asarray(jaxdm.expected_spectrum(ENERGIES, *rich(p), density=p["density"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", RICH)
def test_each_argument_changes_the_spectrum_as_it_should(name, experiment):
    changed = RICH | {name: 0.8 * RICH[name]}
    spectrum = rich_spectrum(changed)
    assert_allclose(spectrum, exact_rich(experiment, changed).spectrum(ENERGIES), rtol=5e-5)
    assert not np.allclose(spectrum, rich_spectrum(RICH), rtol=5e-4, atol=0)


@pytest.mark.slow
def test_simulated_events_follow_the_spectrum_with_every_feature(experiment):
    p = RICH | {"exposure": 1e6}
    energy, below = exact_rich(experiment, p).cumulative()
    arguments, options = rich(p), {"density": p["density"], "capacity": int(1.1 * below[-1])}
    simulate = jax.jit(lambda key: jaxdm.simulate(key, *arguments, **options))
    events = simulate(jax.random.key(1)).to_numpy()
    assert abs(len(events) - below[-1]) < 4 * np.sqrt(below[-1]) < 0.01 * below[-1]
    assert stats.kstest(events, lambda q: np.interp(q, energy, below / below[-1])).pvalue > 1e-3


def plain(p, energy, choice):
    """The number of events (choice 0) or the spectrum at one energy (1), with gradients."""

    def chosen(p, energy):
        own = {name: p[name] for name in p.keys() - {"mass", "density", "v0"}}
        detector = jaxdm.Detector("Ge76", **own, form_factor="woods-saxon")
        arguments = detector, jaxdm.ShiftedMaxwellian(p["v0"], 231), p["mass"]
        events = jaxdm.expected_events(*arguments, density=p["density"])
        spectrum = jaxdm.expected_spectrum(energy, *arguments, density=p["density"])
        return jnp.where(choice, spectrum, events)

    return jax.value_and_grad(chosen, (0, 1))(p, energy)


@pytest.fixture
def plain_prediction():
    return jax.jit(plain)


def exact_plain(experiment, p):
    names = ("efficiency", "true_efficiency", "resolution", "background")
    curves = {name: lambda q, _=None, value=p[name]: np.full_like(q, value) for name in names}
    return experiment("Ge76", **p | curves, form_factor="woods-saxon")


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
def test_gradients_match_finite_differences(name, experiment, plain_prediction):
    def exact(factor):
        reference = exact_plain(experiment, PLAIN | {name: factor * PLAIN[name]})
        return np.array([reference.events(101), reference.spectrum(np.array([2.2]))[0]])

    up, down = exact(1.002), exact(0.998)
    values, gradients = zip(*(plain_prediction(PLAIN, 2.2, i) for i in (0, 1)), strict=True)
    slopes = [float(by_parameter[name]) * PLAIN[name] for by_parameter, _ in gradients]
    assert_allclose(values, (up + down) / 2, rtol=2e-5)
    assert_allclose(slopes, (up - down) / 0.004, rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize(
    ("mass", "resolution", "q_min"),
    [(0.5, 0.005, 0.0), (0.5, 0.005, 0.04), (0.5, 0.6, 1.0), (1000.0, 0.005, 0.0), (1e3, 3.0, 0.0)],
)
def test_smeared_counts_of_light_and_heavy_wimps(
    mass, resolution, q_min, experiment, plain_prediction
):
    p = PLAIN | {"mass": mass, "resolution": resolution, "q_min": q_min, "background": 0.0}
    exact = exact_plain(experiment, p | {"q_max": 12 if mass > 1 else 0.05 + 8 * resolution})
    assert_allclose(plain_prediction(p, 0.0, 0)[0], exact.events(), rtol=2e-4)


@pytest.mark.parametrize("resolution", [0.6, 0.0])
@pytest.mark.parametrize(("q_min", "energy"), [(0.0, 0.0), (0.0, 11.0), (10.0, 11.0)])
def test_nothing_is_nan_at_zero_or_beyond_the_endpoint(resolution, q_min, energy, plain_prediction):
    p = PLAIN | {"q_min": q_min, "mass": 3.0, "resolution": resolution, "background": 0.0}
    events, spectrum = (plain_prediction(p, energy, choice) for choice in (0, 1))
    assert np.isfinite(jax.tree.leaves((events, spectrum))).all()
    assert (float(events[0]) > 0, float(spectrum[0]) > 0) == (q_min == 0, energy == 0)


@pytest.mark.parametrize("mass", [6.0, 100.0])
def test_a_table_of_resolutions_keeps_its_end_values_beyond_its_ends(mass, experiment):
    table = [2, 40], [0.5, 2]
    detector = jaxdm.Detector("Si28", 2, 40, resolution=jaxdm.Curve(*table))
    exact = experiment("Si28", mass, 2, 40, resolution=lambda q: np.interp(q, *table))
    expected = exact.spectrum(ENERGIES)
    spectrum = jaxdm.expected_spectrum(ENERGIES, detector, HALO, mass)
    assert_allclose(spectrum, expected, rtol=1e-3, atol=1e-6 * expected.max())


def gaussian_line(centre, sigma, q):
    return jnp.exp(-(((q - centre) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("centre", [1.3, 10.37, 46.5, 95.0])
def test_a_narrow_background_line_is_counted(centre):
    detector = jaxdm.Detector("Ge76", background=jax.tree_util.Partial(gaussian_line, centre, 0.03))
    assert_allclose(jaxdm.expected_events(detector, HALO, 50, 0), 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [None, 0.6])
def test_second_derivatives_follow_the_endpoint(resolution, float64):
    """A light WIMP near the threshold, where the moving endpoint is most of the curvature."""
    detector = jaxdm.Detector("Ge76", 5, 40, exposure=1e6, resolution=resolution)

    def predictions(mass):
        rate = jaxdm.expected_spectrum(5.5, detector, HALO, mass)
        return jnp.stack([jaxdm.expected_events(detector, HALO, mass), rate])

    below, here, above = (predictions(7 + step) for step in (-1e-3, 0, 1e-3))
    exact = jax.jit(jax.jacfwd(jax.jacfwd(predictions)))(7.0)
    assert_allclose(exact, (below - 2 * here + above) / 1e-6, rtol=0.01)
