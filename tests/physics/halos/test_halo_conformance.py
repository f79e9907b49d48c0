"""Every halo against SciPy's quadrature of a formula written out here, in float32."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxdm

BULK = [0.0, 0.002, 0.03, 0.11, 0.21, 0.33, 0.45, 0.57, 0.68, 0.79, 0.9]  # of v_max
TAIL = [0.96, 0.99]
NODES = np.array([40.0, 150.0, 260.0, 500.0, 800.0])


class Debris(jaxdm.Halo):
    speed: float
    width: float

    def shape(self, v):
        return v * jnp.exp(-(((v - self.speed) / self.width) ** 2))


class Cored(jaxdm.IsotropicHalo):
    core: float

    def galactic_shape(self, u):
        return (1 + (u / self.core) ** 2) ** -3


class Round(jaxdm.VelocityHalo):
    v0: float
    angles = (16, 4)

    def galactic_density(self, u):
        return jnp.exp(-jnp.sum(u**2) / self.v0**2)


class Broad(jaxdm.TriaxialHalo):
    cells, angles = 144, (16, 16)  # these suffice, and each speed has a halo of its own here


def integral(function, low, high, kinks=()):
    points = [kink for kink in kinks if low < kink < high] or None
    return quad(function, low, high, points=points, epsabs=0, epsrel=1e-9, limit=200)[0]


# Each formula returns an unnormalized f1, its v_max and the speeds of its kinks.
def simple(v0, v_max):
    return lambda v: v**2 * math.exp(-((v / v0) ** 2)), v_max, ()


def shifted(v0, ve, v_max):
    if ve == 0:
        return simple(v0, v_max)

    def f1(v):
        return v * (math.exp(-(((v - ve) / v0) ** 2)) - math.exp(-(((v + ve) / v0) ** 2))) / ve

    return f1, v_max, ()


def modified(v0, k, v_max):
    if k == 0:
        return simple(v0, v_max)
    floor = math.exp(-((v_max / v0) ** 2) / k)
    return lambda v: v**2 * (math.exp(-((v / v0) ** 2) / k) - floor) ** k, v_max, ()


def stream(speed, dispersion):
    return shifted(math.sqrt(2) * dispersion, speed, speed + 10 * dispersion)


def boosted(galactic, v_esc, ve):
    """The average over the angle between the WIMP's velocity and the Earth's."""
    if ve == 0:
        return lambda v: v**2 * galactic(v), v_esc, ()
    cosines, weights = np.polynomial.legendre.leggauss(200)

    def f1(v):
        span = np.clip((v_esc**2 - (v - ve) ** 2) / (2 * v * ve + 1e-30), 0, 2)
        u = np.sqrt((v - ve) ** 2 + v * ve * span * (cosines + 1))
        return v**2 * span * (weights @ galactic(np.minimum(u, v_esc)))

    return f1, v_esc + ve, (abs(v_esc - ve), ve)


def standard(v0, v_esc, ve):
    return boosted(lambda u: np.exp(-((u / v0) ** 2)), v_esc, ve)


def standard_on(v0, day=6635.26):
    phase = 2 * np.pi * (day - 6654.5) / 365.25
    axes = np.array([[0.9941, 0.1088, 0.0042], [-0.0504, 0.4946, -0.8677]])
    velocity = np.array([11.1, 12.2 + v0, 7.3]) + 29.8 * axes.T @ [np.cos(phase), np.sin(phase)]
    return standard(v0, 544, np.linalg.norm(velocity))


def mao(v0, p, v_esc, ve):
    return boosted(lambda u: np.exp(-u / v0) * (v_esc**2 - u**2) ** p, v_esc, ve)


def cored(core, ve):
    return boosted(lambda u: (1 + (u / core) ** 2) ** -3, 544, ve)


def gaussian(sigma, mean, v_esc, lab):
    """A triaxial Gaussian, summed over a fine grid of directions inside the cut."""
    ve = np.linalg.norm(lab)
    pole, first, second = np.linalg.svd([lab])[2]
    pole *= -np.sign(pole @ lab)
    (cosines, weights), phi = np.polynomial.legendre.leggauss(48), np.arange(64) * np.pi / 32
    around = np.outer(np.cos(phi), first) + np.outer(np.sin(phi), second)

    @functools.cache
    def f1(v):
        span = np.clip((v_esc**2 - (v - ve) ** 2) / (2 * v * ve + 1e-30), 0, 2)
        up = (1 - span * (cosines + 1) / 2)[:, None, None]
        u = lab + v * (up * pole + np.sqrt(1 - up**2) * around)
        return v**2 * span * weights @ np.exp(-(((u - mean) / sigma) ** 2).sum(-1) / 2).sum(-1)

    return f1, v_esc + ve, (v_esc - ve,)


def triaxial(sigma_u, mean_v, v_esc, lab_v):
    return gaussian([sigma_u, 90, 110], [-30, mean_v, 20], v_esc, [20, lab_v, -17])


def make_triaxial(sigma_u, mean_v, v_esc, lab_v):
    return Broad(sigma_u, 90, 110, -30, mean_v, 20, v_esc=v_esc, v_lab=[20, lab_v, -17])


def shm_plus(v0, fraction, beta, v_esc):
    lab, radial = [20, 260, -17], v0 * math.sqrt(1.5 / (3 - 2 * beta))
    sausage = gaussian(radial * np.sqrt([1, 1 - beta, 1 - beta]), 0, v_esc, lab)
    parts = [(1 - fraction, standard(v0, v_esc, np.linalg.norm(lab))), (fraction, sausage)]
    parts = [(w / integral(f, 0, end, kinks), f) for w, (f, end, kinks) in parts]
    return lambda v: sum(w * f(v) for w, f in parts), *sausage[1:]


def make_shm_plus(v0, fraction, beta, v_esc):
    return jaxdm.SHMPlusPlus(v0, fraction, beta, v_esc=v_esc, v_lab=[20, 260, -17])


def debris(speed, width):
    return lambda v: v * math.exp(-(((v - speed) / width) ** 2)), 1000, (speed,)


def table(*values):
    return lambda v: np.interp(v, NODES, values, left=0), NODES[-1], NODES


def eta_table(*values):
    nodes = np.append(NODES, 2 * NODES[-1] - NODES[-2])
    slopes = np.append(0, np.diff([*values, 0]) / np.diff(nodes))
    return lambda v: -v * slopes[np.searchsorted(nodes, v)], nodes[-1], nodes


def chebyshev(a1, a2, a3, v_max):
    series = np.polynomial.Chebyshev([0, a1, a2, a3], domain=[0, v_max])
    return lambda v: v**2 * math.exp(series(v)), v_max, ()


def mixture(weight, speed):
    parts = [(3, simple(220, 700)), (weight, stream(speed, 20))]
    parts = [(w / integral(f, 0, end, [speed]), f, end) for w, (f, end, _) in parts]
    return lambda v: sum(w * f(v) for w, f, end in parts if v < end), 700, (speed,)


def make_mixture(weight, speed):
    return jaxdm.Mixture([jaxdm.SimpleMaxwellian(220), jaxdm.Stream(speed, 20)], [3, weight])


class Family(NamedTuple):
    make: Callable
    formula: Callable
    cases: list


FAMILIES = {
    "simple": Family(jaxdm.SimpleMaxwellian, simple, [(220, 700), (120, 700), (500, 600)]),
    "shifted": Family(
        jaxdm.ShiftedMaxwellian,
        shifted,
        [(220, 231, 700), (220, 0, 700), (220, 4, 700), (220, 5, 700), (220, -231, 700)],
    ),
    "modified": Family(
        jaxdm.ModifiedMaxwellian,
        modified,
        [(220, 2, 700), (220, 0, 700), (300, 0.5, 700), (600, 25, 700), (220, 2, 5000)],
    ),
    "stream": Family(jaxdm.Stream, stream, [(400, 20), (0, 50), (300, 3)]),
    "standard": Family(
        lambda v0, v_esc, ve: jaxdm.StandardHalo(v0, v_esc=v_esc, ve=ve),
        standard,
        [(220, 544, 232), (220, 544, 0), (220, 300, 400)],
    ),
    "averaged": Family(jaxdm.StandardHalo, standard_on, [(238,)]),
    "dated": Family(lambda v0, day: jaxdm.StandardHalo(v0, date=day), standard_on, [(238, 40)]),
    "mao": Family(
        lambda v0, p, v_esc, ve: jaxdm.MaoHalo(v0, p, v_esc=v_esc, ve=ve),
        mao,
        [(150, 2.5, 544, 232), (300, 0, 544, 232), (150, 1, 544, 0)],
    ),
    "isotropic": Family(lambda core, ve: Cored(core, ve=ve), cored, [(250, 232)]),
    "round": Family(
        lambda v0, v_esc, ve: Round(v0, v_esc=v_esc, v_lab=[0.6 * ve, 0.8 * ve, 0]),
        standard,
        [(220, 544, 232), (220, 544, 0), (220, 300, 400)],
    ),
    "triaxial": Family(make_triaxial, triaxial, [(140, -150, 544, 260)]),
    "shm++": Family(make_shm_plus, shm_plus, [(233, 0.2, 0.9, 528), (233, 1, 0.5, 528)]),
    "galactic-stream": Family(
        lambda u, dispersion: jaxdm.GalacticStream(u, -60, 0, dispersion, v_lab=[0, 240, 0]),
        lambda u, dispersion: stream(math.hypot(u, 300), dispersion),
        [(200, 20)],
    ),
    "table": Family(lambda *y: jaxdm.TabulatedHalo(NODES, y), table, [(1, 5, 7, 2, 0.1)]),
    "eta-table": Family(
        lambda *y: jaxdm.TabulatedHalo.from_eta(NODES, y), eta_table, [(9, 8, 5, 1, 0.1)]
    ),
    "mixture": Family(make_mixture, mixture, [(1, 400), (0, 400)]),
    "chebyshev": Family(
        jaxdm.ChebyshevHalo.model(3), chebyshev, [(-8, -2, 0.5, 1000), (-30, 5, -3, 800)]
    ),
    "user": Family(Debris, debris, [(340, 150), (340, 15)]),
}
every_halo = pytest.mark.parametrize(
    ("name", "parameters"),
    [
        pytest.param(name, case, id=f"{name}{list(case)}".replace(" ", ""))
        for name, family in FAMILIES.items()
        for case in family.cases
    ],
)


@functools.cache
def evaluator(name):
    """One compilation per family: vmap, over parameters and speeds, of grad."""

    def one(parameters, v, choice):
        def chosen(parameters, v):
            halo = FAMILIES[name].make(*parameters)
            values = jnp.stack([halo.f1(v), halo.eta(v), halo.fraction_above(v)])
            return values[choice], halo.v_max

        return jax.value_and_grad(chosen, (0, 1), has_aux=True)(parameters, v)

    return jax.jit(jax.vmap(one))


@pytest.fixture
def computed():
    def compute(name, parameters, speeds):
        """Rows of f1, eta and the fraction above; their gradients, by speed last; and v_max."""
        count = len(BULK + TAIL)
        v, choice = np.tile(np.resize(np.float32(speeds), count), 3), np.arange(3).repeat(count)
        batch = [np.full_like(v, parameter) for parameter in parameters]
        (values, v_max), (by_parameter, by_speed) = evaluator(name)(batch, v, choice)
        gradients = np.reshape([*by_parameter, by_speed], (-1, 3, count))
        return np.asarray(values).reshape(3, count), gradients, np.asarray(v_max)[0]

    return compute


def exact(name, parameters, speeds):
    f1, v_max, kinks = FAMILIES[name].formula(*parameters)
    steps = list(itertools.pairwise([0, *speeds, v_max]))

    def above(function):
        parts = [integral(function, *step, kinks) if step[1] > step[0] else 0 for step in steps]
        return np.cumsum(parts[::-1])[::-1]

    weight, eta = above(f1), above(lambda v: f1(v) / v)
    return np.array([[f1(v) for v in speeds], eta[1:], weight[1:]]) / weight[0]


def speeds_of(name, parameters):
    return FAMILIES[name].formula(*parameters)[1] * np.array(BULK + TAIL)


@pytest.mark.slow
@every_halo
def test_values_match_quadrature(name, parameters, computed):
    speeds = speeds_of(name, parameters)
    values, expected = computed(name, parameters, speeds)[0], exact(name, parameters, speeds)
    peak = expected.max(axis=1, keepdims=True)
    values, expected, bulk = values / peak, expected / peak, len(BULK)
    assert_allclose(values[2, 0], 1, rtol=2e-6)
    assert_allclose(values, expected, rtol=0, atol=2e-5)
    assert_allclose(values[:, :bulk], expected[:, :bulk], rtol=2e-4, atol=1e-15)
    assert_allclose(values[:, bulk:], expected[:, bulk:], rtol=2e-3, atol=1e-15)


@pytest.mark.slow
@every_halo
def test_zero_beyond_v_max_with_finite_gradients_at_both_ends(name, parameters, computed):
    v_max = computed(name, parameters, [0])[2]
    assert v_max == pytest.approx(FAMILIES[name].formula(*parameters)[1], rel=1e-6)
    speeds = [0, np.nextafter(v_max, np.float32(0)), v_max, 1.0001 * v_max, 1e6]
    values, gradients, _ = computed(name, parameters, speeds)
    assert np.isfinite(gradients).all() and (values >= 0).all()
    assert not values[:, 2:5].any() and not gradients[:, :, 2:5].any()
    assert values[2, 1] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_match_finite_differences(name, computed):
    parameters = np.array(FAMILIES[name].cases[0], float)
    speeds = speeds_of(name, parameters)[1:-1]
    values, gradients, _ = computed(name, parameters, speeds)
    values, gradients, step = values[:, : len(speeds)], gradients[..., : len(speeds)], 1e-5
    for i, direction in enumerate(np.eye(len(parameters) + 1)):
        up, down = (
            exact(name, parameters * factor[:-1], speeds * factor[-1])
            for factor in (1 + step * direction, 1 - step * direction)
        )
        expected = (up - down) / (2 * step)
        scale = np.abs(expected) + values + 1e-12
        slope = gradients[i] * [*parameters, speeds][i]
        assert_allclose(slope / scale, expected / scale, rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", ["shifted", "modified"])
def test_gradients_are_those_of_the_simple_maxwellian_at_ve_or_k_of_zero(name, computed):
    speeds = speeds_of("simple", (220, 700))
    gradients = computed(name, (220, 0, 700), speeds)[1]
    expected = computed("simple", (220, 700), speeds)[1]
    assert_allclose(gradients[[0, 3]], expected[[0, 2]], rtol=1e-3, atol=1e-8)
    assert_allclose(gradients[1], 0, rtol=0, atol=1e-8)
