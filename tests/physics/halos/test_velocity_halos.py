"""Halos in velocity space against direct integration, closed forms and particles."""

import pathlib

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc

import jaxdm
from jaxdm import InputError, JaxdmWarning

TABLE = np.loadtxt(pathlib.Path(__file__).with_name("shmpp_2018-06-01.csv"), delimiter=",").T
SPEEDS, LAB = TABLE[0], [19.711, 259.932, -16.577]


class Formula(jaxdm.VelocityHalo):
    function: object

    def galactic_density(self, u):
        return self.function(u)


@pytest.mark.parametrize(
    ("make", "column"),
    [
        (jaxdm.SHMPlusPlus, 3),
        (lambda **k: jaxdm.SHMPlusPlus(fraction=1, **k), 2),
        (jaxdm.S1Stream, 4),
    ],
    ids=["shm++", "sausage", "s1"],
)
def test_the_reference_halos(make, column):
    halo, f1, eta = make(v_lab=LAB), TABLE[column], TABLE[column + 4]
    kept = eta > 0.01 * eta.max()
    assert_allclose(np.asarray(halo.eta(SPEEDS))[kept], eta[kept], rtol=0.003)
    assert_allclose(halo.f1(SPEEDS), f1, atol=0.003 * f1.max())


def test_a_round_one_is_the_standard_halo():
    halo = Formula(lambda u: jnp.exp(-jnp.sum(u**2) / 238**2), date="2026-12-01")
    standard, v = jaxdm.StandardHalo(date="2026-12-01"), np.linspace(0, 760, len(SPEEDS))
    assert_allclose(halo.eta(v), standard.eta(v), rtol=1e-4)


@pytest.mark.parametrize("mean", [(-30, -300, 70), (0, -200, 0), (200, 240, 0), (19, 260, -17)])
def test_a_cold_triaxial_halo_is_a_stream(mean):
    stream = jaxdm.GalacticStream(*mean, 4, v_lab=LAB)
    v = np.linspace(max(stream.v_max - 60, 0), stream.v_max, len(SPEEDS))
    found = jaxdm.TriaxialHalo(4, 4, 4, *mean, v_lab=LAB).eta(v)
    assert_allclose(found, stream.eta(v), atol=2e-4 * stream.eta(v)[0])


def test_a_million_particles_of_shm_plus_plus():
    normal = norm.ppf(qmc.Sobol(3, seed=0).random(2**20)[: 10**6] + 2**-31)
    sausage = 233 * np.sqrt(1.5 / 1.2 * np.array([1, 0.1, 0.1]))
    u = np.vstack([normal[:500_000] * 233 / 2**0.5, normal[500_000:] * sausage])
    inside = (np.linalg.norm(u, axis=1) < 528).reshape(2, -1)
    weights = np.repeat([0.8, 0.2] / inside.sum(axis=1), 500_000)
    halo = jaxdm.ParticleHalo(u, weights, v_esc=528, v_lab=LAB)
    assert_allclose(np.asarray(halo.eta(SPEEDS))[:56], TABLE[7][:56], rtol=0.01)


def test_particles_follow_the_year():
    u = norm.ppf(qmc.Sobol(3, seed=0).random(2**16) + 2**-31) * 238 / 2**0.5
    halos = jaxdm.ParticleHalo(u, v_esc=544), jaxdm.StandardHalo()
    found, true = (jaxdm.modulation([20.0], jaxdm.Detector("Ge76"), halo, 30) for halo in halos)
    assert_allclose(found.amplitude, true.amplitude, rtol=0.03)
    assert_allclose(found.peak_day, true.peak_day, atol=2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Formula(lambda u: u[0]).eta(1.0), "not negative"),
        (lambda: Formula(lambda u: u).eta(1.0), "one number"),
        (lambda: Formula(lambda u: np.exp(u[0])).eta(1.0), "jax.numpy"),
        (lambda: jaxdm.TriaxialHalo(4, 4, 4, 900).eta(1.0), "no WIMPs below v_esc"),
        (lambda: jaxdm.SHMPlusPlus(beta=1), "below 1"),
        (lambda: jaxdm.SHMPlusPlus(v_lab=LAB, date="2020-01-01"), "not both"),
        (lambda: jaxdm.S1Stream(v_lab=250), "velocity"),
        (lambda: jaxdm.ParticleHalo(np.ones((3, 5))), "shape"),
        (lambda: jaxdm.ParticleHalo(np.full((2, 3), 2e5)), "unit"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_halo_that_its_nodes_miss_says_so():
    with pytest.warns(JaxdmWarning, match="too narrow"):
        jaxdm.TriaxialHalo(300, 5, 5).eta(1.0)
