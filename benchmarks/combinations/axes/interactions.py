"""The interactions."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import jaxdm
from combinations.axes import wimps
from combinations.axes.drawing import log_uniform, uniform
from combinations.reference.recoils import Coupling, Isotope, Weights


class InteractionChoice(NamedTuple):
    """`for_jaxdm` makes the interaction, and takes its `splitting` if it has one."""

    for_jaxdm: Callable[..., jaxdm.Interaction]
    for_reference: Coupling


def coherent(rng: Generator) -> InteractionChoice:
    """w0 = A^2."""
    return InteractionChoice(
        jaxdm.SpinIndependent, lambda isotope, q2: Weights(isotope.nucleons**2)
    )


def unequal_couplings(rng: Generator) -> InteractionChoice:
    """w0 = (Z + (A - Z) f_n / f_p)^2."""
    ratio = uniform(rng, -1.5, 2)

    def coupling(isotope: Isotope, q2: np.ndarray) -> Weights:
        return Weights((isotope.protons + (isotope.nucleons - isotope.protons) * ratio) ** 2)

    return InteractionChoice(functools.partial(jaxdm.SpinIndependent, ratio), coupling)


def light_mediator(rng: Generator) -> InteractionChoice:
    """w0 = A^2 m^4 / (m^2 + q^2)^2, for m from 3 to 300 MeV."""
    mass = log_uniform(rng, 0.003, 0.3)

    def coupling(isotope: Isotope, q2: np.ndarray) -> Weights:
        return Weights(isotope.nucleons**2 / (1 + q2 / mass**2) ** 2)

    return InteractionChoice(functools.partial(jaxdm.SpinIndependent, mediator_mass=mass), coupling)


class SpeedDependent(jaxdm.Interaction):
    """A user's interaction, whose two terms are of like size, as an anapole's are."""

    balance: float

    def weight(self, nucleus, energy, form_factor, wimp_mass):
        of_eta = self.balance * nucleus.mass_number**2 * energy / nucleus.mass
        return of_eta * form_factor, 1e6 * nucleus.charge**2 * form_factor


def users_interaction(rng: Generator) -> InteractionChoice:
    """w0 = balance 10^6 A^2 q^2 / (2 M^2), and w1 = 10^6 Z^2."""
    balance = log_uniform(rng, 0.01, 1)

    def coupling(isotope: Isotope, q2: np.ndarray) -> Weights:
        of_eta = balance * 1e6 * isotope.nucleons**2 * q2 / (2 * isotope.mass**2)
        return Weights(of_eta, 1e6 * isotope.protons**2)

    return InteractionChoice(functools.partial(SpeedDependent, balance), coupling)


class InteractionRow(NamedTuple):
    """How an interaction's couplings are drawn, and how its WIMP is."""

    draw: Callable[[Generator], InteractionChoice]
    draw_wimp: Callable[[Generator, wimps.Sight, bool], wimps.Wimp]


INTERACTIONS = {
    "plain": InteractionRow(coherent, wimps.elastic),
    "neutron ratio": InteractionRow(unequal_couplings, wimps.elastic),
    "light mediator": InteractionRow(light_mediator, wimps.elastic),
    "endothermic": InteractionRow(coherent, wimps.endothermic),
    "exothermic": InteractionRow(coherent, wimps.exothermic),
    "user's interaction": InteractionRow(users_interaction, wimps.elastic),
}
