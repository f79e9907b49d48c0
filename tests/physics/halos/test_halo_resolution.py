"""Halos with narrow features, and the last speeds of any halo."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxdm
from jaxdm import Detector, JaxdmWarning, StandardHalo
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup

HALO = StandardHalo()


class Spike(jaxdm.Halo):
    speed: float
    width: float

    def shape(self, v):
        return v * jnp.exp(-(((v - self.speed) / self.width) ** 2) / 2)


def speed_slope(halo):
    detector = Detector("Ge76", 5, 100, exposure=1e6)
    return jax.grad(lambda speed: jaxdm.expected_events(detector, halo(speed), 50))


@pytest.mark.parametrize("width", [1.0, 0.3])
def test_a_halo_narrower_than_its_cells_is_named(width):
    for speed in (300.0, 303.0):
        with pytest.warns(JaxdmWarning, match="too narrow for its 128 cells"):
            speed_slope(lambda speed: Spike(speed, width))(speed)


def test_a_thin_galactic_shell_is_named_and_its_cure_works():
    class Shell(jaxdm.IsotropicHalo):
        width: float

        def galactic_shape(self, u):
            return jnp.exp(-(((u - 300) / self.width) ** 2) / 2)

    class Finer(Shell):
        cells = 1024

    with pytest.warns(JaxdmWarning, match="set cells = 1024"):
        Shell(0.5, ve=250).f1(300.0)
    for halo in (Shell(8, ve=250), Finer(0.5, ve=250)):
        assert_allclose(halo.f1(300.0), 1 / (2 * 250), rtol=3e-3)  # v / (2 u ve)


def test_a_narrow_clump_of_velocities_is_named_and_its_cure_works():
    class Clump(jaxdm.VelocityHalo):
        def galactic_density(self, u):
            return jnp.exp(-jnp.sum((u - np.array([150, -100, 200])) ** 2) / (2 * 20**2))

    class Finer(Clump):
        cells, angles = 192, (48, 96)

    with pytest.warns(JaxdmWarning, match=r"set cells = 192 and angles = \(48, 96\)"):
        Clump().eta(300.0)
    v = np.array([100.0, 400, 420, 440])
    assert_allclose(Finer().eta(v), jaxdm.GalacticStream(150, -100, 200, 20).eta(v), rtol=0.003)


@pytest.mark.parametrize("annotated", [False, True])
def test_a_fit_takes_the_nodes_and_days_that_a_subclass_asks_for(annotated):
    settings = {"cells": 288, "angles": (8, 12), "harmonics": 20}
    annotations = dict.fromkeys(settings, ClassVar) if annotated else {}
    kind = type("Mine", (jaxdm.TriaxialHalo,), settings | {"__annotations__": annotations})
    detector = Detector("Ge76", 1, 30, live=[("2024-01-01", "2024-03-01")])
    priors = {"mass": 3.0, "sigma_u": 150.0, "sigma_v": jaxdm.Flat(90, 260), "sigma_w": 150.0}
    fit_setup = as_formulas(make_fit_setup([detector], kind, priors))
    assert fit_setup.boosted_velocities() == 288 * 8 * 12 * (3 * 20)


@pytest.mark.slow
def test_the_sausage_takes_the_nodes_that_a_subclass_asks_for():
    class Finer(jaxdm.SHMPlusPlus):
        cells, angles = 120, (24, 48)

    v, radial = np.array([200.0, 500]), 233 * np.sqrt(3 / (2 * (3 - 2 * 0.95)))
    across = radial * np.sqrt(1 - 0.95)
    right = jaxdm.TriaxialHalo(radial, across, across, v_esc=528, v_lab=[0, 240, 0])
    halo = Finer(fraction=1.0, beta=0.95, v_lab=[0, 240, 0])
    assert as_formulas(halo)._boost_size == 120 * 24 * 48
    assert_allclose(halo.eta(v), right.eta(v), rtol=1e-3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"cells": 0}, "Mine.cells must be a whole number"),
        ({"cells": 4}, "cells of a halo in velocity space"),
        ({"angles": 24}, "Mine.angles must be two numbers"),
        ({"angles": (24, 48.5)}, "each of Mine.angles must be a whole number"),
        ({"harmonics": 2.5}, "Mine.harmonics must be a whole number"),
    ],
)
def test_a_bad_number_of_nodes_is_named(setting, message):
    with pytest.raises(jaxdm.InputError, match=message):
        type("Mine", (jaxdm.TriaxialHalo,), setting)(150, 150, 150).eta(300.0)


def test_cells_with_a_type_are_named_since_they_take_the_first_argument():
    class Mine(jaxdm.Halo):
        v0: float = 220.0
        cells: int = 256

        def shape(self, v):
            return v**2 * jnp.exp(-((v / self.v0) ** 2))

    with pytest.warns(JaxdmWarning, match="in the order cells, v0"):
        Mine(150).eta(300.0)


@pytest.mark.parametrize("power", [0.5, 2.7])
def test_the_last_speeds_of_an_isotropic_halo(power):
    def shell(u):
        return u * np.exp(-u / 150) * (544**2 - u**2) ** power

    def eta(gap):
        tail = quad(lambda u: (u - 544 + gap) * shell(u), 544 - gap, 544, epsabs=0)[0]
        return tail / (2 * 250 * quad(lambda u: u * shell(u), 0, 544)[0])

    gaps = np.array([1.0, 3.0, 30.0])
    assert_allclose(jaxdm.MaoHalo(150, power, ve=250).eta(794 - gaps), [*map(eta, gaps)], rtol=1e-3)


@pytest.mark.parametrize(
    "halo",
    [HALO, jaxdm.MaoHalo(150, 2.7), jaxdm.ModifiedMaxwellian(220, 2), jaxdm.SHMPlusPlus()],
    ids=lambda halo: type(halo).__name__,
)
def test_the_second_integral_holds_up_to_the_highest_speed(halo):
    gaps, (nodes, weights) = np.array([1.0, 5, 20, 30]), np.polynomial.legendre.leggauss(20)
    v = float(halo.v_max) - gaps
    u = v[:, None] + gaps[:, None] * (nodes + 1) / 2
    right = gaps / 2 * ((halo.f1(u) * (u**2 - v[:, None] ** 2) / u) @ weights)
    assert_allclose(halo.h_integral(v), right, rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("ve", [0.0, 0.9, 1.1])
def test_an_isotropic_halo_is_right_for_a_laboratory_that_is_nearly_at_rest(ve):
    class Gaussian(jaxdm.IsotropicHalo):
        def galactic_shape(self, u):
            return jnp.exp(-((u / 220) ** 2))

    halo, v = Gaussian(ve=ve, v_esc=1500), np.array([0.3, 5, 100, 300, 500])
    at_rest = np.exp(-((v / 220) ** 2)) / (np.sqrt(np.pi) * 220)  # to order (ve / 220)^2
    assert_allclose(halo.eta(v), 2 * at_rest, rtol=3e-4)
    assert_allclose(halo.h_integral(v), 2 * 220**2 * at_rest, rtol=3e-4)
    assert_allclose(halo.f1(v[1:]), 4 * (v[1:] / 220) ** 2 * at_rest[1:], rtol=3e-4)


def test_a_galactic_shape_that_is_negative_in_places_is_refused():
    class Dented(jaxdm.IsotropicHalo):
        def galactic_shape(self, u):
            return jnp.exp(-((u / 220) ** 2)) - 0.3 * jnp.exp(-(((u - 300) / 10) ** 2))

    with pytest.raises(jaxdm.InputError, match=r"Dented\.galactic_shape gives -.* at 29"):
        Dented().eta(100.0)


@pytest.mark.slow
def test_the_gradient_of_a_narrow_halo_is_right_under_jit():
    right = speed_slope(lambda speed: jaxdm.Stream(speed, 5.0))(300.0)
    for halo in (lambda speed: Spike(speed, 1.0), lambda speed: jaxdm.Stream(speed, 0.01)):
        assert_allclose(jax.jit(speed_slope(halo))(300.0), right, rtol=0.01)


@pytest.mark.slow
def test_the_rate_of_a_narrow_halo_has_the_right_gradient_under_jit():
    def slope(halo):
        return jax.jit(jax.grad(lambda speed: jaxdm.recoil_rate(5.0, "Ge76", halo(speed), 50)))

    right = slope(lambda speed: jaxdm.Stream(speed, 0.3))(411.7)
    assert_allclose(slope(lambda speed: Spike(speed, 0.3))(411.7), right, rtol=0.01)
