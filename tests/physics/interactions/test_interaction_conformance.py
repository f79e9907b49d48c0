"""What holds for every interaction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import kstest

import jaxdm

HALO = jaxdm.StandardHalo()
DETECTOR = jaxdm.Detector("Ge73", 5, 80, exposure=1e5)
ENERGY = np.linspace(5, 80, 1501)


class Own(jaxdm.Interaction):
    scale: float

    def weight(self, nucleus, energy, form_factor, wimp_mass):
        return nucleus.charge * form_factor, 1e8 * jnp.exp(-energy / self.scale)


MAKERS = {
    "si": lambda x: jaxdm.SpinIndependent(0.5 * x, mediator_mass=0.05 * x),
    "endothermic": lambda x: jaxdm.SpinDependent("proton", splitting=60 * x),
    "exothermic": lambda x: jaxdm.SpinDependent("neutron", splitting=-40 * x),
    "operators": lambda x: jaxdm.Operators({3: 1e-5 * x, 12: 1e-6}, {1: 1e-9, 15: 1e-3}, spin=x),
    "millicharge": lambda x: jaxdm.Millicharge(1e-10 * x),
    "anapole": lambda x: jaxdm.Anapole(1e-5 * x),
    "magnetic": lambda x: jaxdm.MagneticDipole(1e-7 * x),
    "electric": lambda x: jaxdm.ElectricDipole(1e-10 * x),
    "own": lambda x: Own(20 * x),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_gradients_precisions_and_simulation(make):
    def spectrum(x):
        halo, interaction = jaxdm.StandardHalo(238 * x[0]), make(x[2])
        return jaxdm.expected_spectrum(ENERGY, DETECTOR, halo, 80 * x[1], interaction=interaction)

    with jax.enable_x64():
        steps = 1 + 1e-6 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        double = np.asarray(jax.jit(jax.vmap(spectrum))(steps))
    total = jax.value_and_grad(lambda x: ((rates := spectrum(x)).sum(), rates), has_aux=True)
    (_, single), gradient = jax.jit(total)(jnp.ones(3))
    assert_allclose(single, double[0], rtol=1e-3, atol=1e-5 * double[0].max())
    slopes = (double[1:4] - double[4:]).sum(axis=1) / 2e-6
    assert_allclose(gradient, slopes, rtol=2e-3, atol=1e-3 * double[0].sum())
    options = {"interaction": make(1.0), "expected": 20_000}
    events = jaxdm.simulate(jax.random.key(0), DETECTOR, HALO, 80, **options).to_numpy()
    running = np.append(0, np.cumsum(double[0][1:] + double[0][:-1]))
    assert kstest(events, lambda q: np.interp(q, ENERGY, running / running[-1])).pvalue > 0.01


@pytest.mark.parametrize("splitting", [120, -100])
def test_the_inelastic_range_and_count(splitting):
    mass, nucleus = 100.0, DETECTOR.target.nuclei[0].mass
    reduced, speed = mass * nucleus / (mass + nucleus), HALO.v_max / 299792.458
    final = np.sqrt(speed**2 - 2e-6 * splitting / reduced)  # in the centre of mass
    ends = 1e6 * reduced**2 * (speed + np.array([-1, 1]) * final) ** 2 / (2 * nucleus)
    interaction = jaxdm.SpinIndependent(splitting=splitting)

    def rate(energy):
        return jaxdm.recoil_rate(energy, "Ge73", HALO, mass, interaction=interaction)

    assert (rate(np.outer(ends, [0.98, 1.02]).ravel()) > 0).tolist() == [False, True, True, False]
    count = jaxdm.expected_events(
        jaxdm.Detector("Ge73", 0, 400), HALO, mass, interaction=interaction
    )
    assert_allclose(count, quad(rate, *ends, epsabs=0, epsrel=1e-4)[0], rtol=0.002)


class Debris(jaxdm.Halo):
    def shape(self, v):
        return v * jnp.exp(-(((v - 340) / 30) ** 2))


@pytest.mark.parametrize(
    "halo",
    [
        HALO,
        jaxdm.shifted_v0(220),
        jaxdm.Mixture([Debris(), jaxdm.Stream(400, 3)], [1, 1]),
        jaxdm.SHMPlusPlus(),
        jaxdm.TabulatedHalo([40, 150, 260, 500, 800], [1, 5, 7, 2, 0.1]),
    ],
    ids=lambda halo: type(halo).__name__,
)
def test_the_second_halo_integral(halo):
    u, v = np.linspace(0.01, 900, 90_000), np.array([0, 100, 300, 395, 405, 600])
    weights = 0.01 * np.asarray(halo.f1(u), float) / u
    expected = np.maximum(u**2 - v[:, None] ** 2, 0) @ weights
    assert_allclose(halo.h_integral(v), expected, rtol=3e-4, atol=1e-7)


def test_a_cross_section_passes_through_jit_vmap_and_grad_in_float32():
    def count(size):
        return jaxdm.expected_events(DETECTOR, HALO, 80, jaxdm.Zeptobarn(size))

    counts, slopes = jax.jit(jax.vmap(jax.value_and_grad(count)))(jnp.array([1.0, 30.0]))
    assert_allclose([counts[1] / 30, *slopes], jaxdm.expected_events(DETECTOR, HALO, 80), rtol=1e-5)
