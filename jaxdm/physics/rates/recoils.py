"""Recoil spectra in true energy: the halo times the interaction."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_sqrt
from jaxdm.backend.types import Scalar
from jaxdm.physics import constants
from jaxdm.physics.halos.halo import Halo, eta_in_cells, normalized_h
from jaxdm.physics.interactions import kinematics, spin_independent
from jaxdm.physics.interactions.interaction import Interaction, Weights
from jaxdm.physics.nuclei.targets import Target, isotopes
from jaxdm.physics.rates.accuracy import Accuracy

_SLOWEST = 0.03
"""km/s, added to v_min in quadrature. It makes d/dQ finite and right at Q = 0."""

_LEAST_ENERGY = 1e-8  # keV, which keeps an inelastic v_min finite
_WIDEST_STEP = 120.0  # km/s from cell to cell, at which a sum over an exothermic line still holds


class Signal(eqx.Module):
    """The WIMPs: mass in GeV, cross section in zeptobarn, density in GeV/cm^3.

    With no `interaction` it is spin-independent, which a table has the weights of already.
    """

    halo: Halo
    mass: Scalar
    cross_section: Scalar = 1.0
    density: Scalar = constants.LOCAL_DENSITY
    interaction: Interaction | None = None

    @property
    def splitting(self) -> Scalar | None:
        return None if self.interaction is None else self.interaction.splitting

    def on(self, day: Array) -> "Signal":
        """The same so many days after J2000.0."""
        return dataclasses.replace(self, halo=self.halo._on(day))

    def refined(self, accuracy: Accuracy) -> "Signal":
        """The same with the halo's integrals as the `accuracy` has them."""
        halo = self.halo._refined(accuracy.halo)
        if accuracy.interpolation is not None:
            halo = halo._interpolating(accuracy.interpolation)
        return dataclasses.replace(self, halo=halo)


class Speeds(NamedTuple):
    """v_min in km/s, with a row for each nucleus, and the `width` in it of any cells.

    An exothermic line that would fall between the cells is made wider by the factor `widening`.
    Its rate must be divided by the same factor, which keeps its count.
    """

    v_min: Array
    width: Array | None = None
    widening: Array | None = None


class Recoils(eqx.Module):
    """All of the rate that no fit changes, at fixed true energies.

    Attributes:
        energy: a row for each channel.
        spread: for the centres of cells, each one's width in speed over its speed.
        weights: for each element, its isotopes' mass fractions times A^2 F^2.
        merged: their sums.
        owners: each element's symbol and channel.
    """

    energy: Array
    spread: Array | None
    weights: tuple[Array, ...]
    merged: tuple[Array, ...]
    target: Target = eqx.field(static=True)
    owners: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __init__(
        self,
        target: Target,
        form_factor: str,
        channels: Sequence[str | None],
        energy: Array,
        widths: Array | None = None,
    ):
        """A channel is one element, or None for all. `widths` are those of cells."""
        self.target, self.energy = target, energy
        self.spread = None if widths is None else widths / (2 * energy)
        self.owners = tuple(
            (e, channels.index(e if channels[0] else None)) for e in target.elements
        )

        def weights(element: str, channel: int) -> Array:
            mass_number, mass, share = isotopes(target, element)[:, :, None]
            at = energy[channel][None]
            return share * spin_independent.nuclear_weight(form_factor, at, mass_number, mass)

        self.weights = tuple(weights(*owner) for owner in self.owners)
        self.merged = tuple(each.sum(axis=0, keepdims=True) for each in self.weights)

    def speeds(self, signal: Signal, rough: bool) -> Speeds:
        masses = np.concatenate([_masses(self.target, e, rough) for e, _ in self.owners])[:, None]
        rows = self._channels(rough) if len(self.energy) > 1 else slice(None)
        alpha, energy = kinematics.alpha(signal.mass, masses), self.energy[rows]
        if signal.splitting is None:
            speed = jnp.sqrt(alpha**2 * energy + _SLOWEST**2)
            return Speeds(speed, None if self.spread is None else speed * self.spread[rows])
        root, offset = jnp.sqrt(energy + _LEAST_ENERGY), kinematics.offset(signal.splitting, masses)
        elastic, inelastic = alpha * root, offset / root
        if self.spread is None:
            return Speeds(jnp.sqrt((elastic + inelastic) ** 2 + _SLOWEST**2))
        spread = self.spread[rows]
        # At a line's centre the two terms cancel, and each has the size sqrt(-alpha offset).
        step = 2 * safe_sqrt(-alpha * offset) * spread
        widening = jax.lax.stop_gradient(jnp.maximum(step / _WIDEST_STEP, 1.0))
        speed = jnp.sqrt(((elastic + inelastic) / widening) ** 2 + _SLOWEST**2)
        width = jnp.hypot(elastic - inelastic, elastic * spread) * spread / widening
        return Speeds(speed, width, widening)

    def weights_of(self, interaction: Interaction | None, mass: Scalar, rough: bool) -> Weights:
        """Times the mass fractions, with a row for each nucleus or, if `rough`, each element."""
        if interaction is None:
            return Weights(jnp.concatenate(self.merged if rough else self.weights))
        nuclei = [n for e, _ in self.owners for n in self.target.nuclei if n.element == e]
        mass_number, _, share = np.hstack([isotopes(self.target, e) for e, _ in self.owners])[
            ..., None
        ]
        form = jnp.concatenate(self.weights) / (share * mass_number**2)
        found = interaction._mediated(nuclei, self.energy[self._channels(False)], form, mass)
        elements = np.repeat(np.arange(len(self.owners)), [*map(len, self.weights)])
        return jax.tree.map(lambda x: _runs(share * x, elements) if rough else share * x, found)

    def _channels(self, rough: bool) -> np.ndarray:
        sizes = [len(each) for each in (self.merged if rough else self.weights)]
        return np.repeat([channel for _, channel in self.owners], sizes)


def _runs(rows: Array, labels: np.ndarray) -> Array:
    """The sum of each run of rows with one label. Unlike `sum`, this is vectorized on a CPU."""
    parts = jnp.split(rows, np.flatnonzero(np.diff(labels)) + 1)
    return jnp.stack([functools.reduce(operator.add, part) for part in parts])


def recoil_spectra(recoils: Sequence[Recoils], signal: Signal, rough: bool = False) -> list[Array]:
    """For each of `recoils`, its channels' events / (kg day keV) of the whole target."""
    pairs = zip(recoils, nuclear_rates(recoils, signal, rough), strict=True)
    return [_runs(rates, each._channels(rough)) for each, rates in pairs]


def nuclear_rates(recoils: Sequence[Recoils], signal: Signal, rough: bool = False) -> list[Array]:
    """The same with a row for each nucleus.

    They share one call of the halo, which keeps a program small, and are either all in cells or
    all at points. If `rough`, the isotopes of an element share one speed, which saves most work.
    """
    if not recoils:
        return []
    all_speeds = [each.speeds(signal, rough) for each in recoils]
    speeds, widths, widenings = zip(*all_speeds, strict=True)

    def joined(parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else jnp.concatenate([part.ravel() for part in parts])

    def apart(values: Array) -> list[Array]:
        parts = jnp.split(values, np.cumsum([speed.size for speed in speeds[:-1]], dtype=int))
        return [part.reshape(speed.shape) for part, speed in zip(parts, speeds, strict=True)]

    weights = [each.weights_of(signal.interaction, signal.mass, rough) for each in recoils]
    if widths[0] is None:
        eta = signal.halo.eta(joined(speeds))
    else:
        eta = eta_in_cells(signal.halo, joined(speeds), joined(widths))
    rates = [weight.eta * part for weight, part in zip(weights, apart(eta), strict=True)]
    if any(weight.h is not None for weight in weights):
        for i, h in enumerate(apart(normalized_h(signal.halo, joined(speeds)))):
            rates[i] += (
                0.0 if (weight := weights[i].h) is None else weight * h / constants.LIGHT_SPEED**2
            )
    if widenings[0] is not None:
        rates = [rate / widening for rate, widening in zip(rates, widenings, strict=True)]
    strength = spin_independent.strength(signal.mass, signal.cross_section, signal.density)
    return [strength * rate for rate in rates]


def _masses(target: Target, element: str, rough: bool) -> np.ndarray:
    mass_number, mass, share = isotopes(target, element)
    return np.average(mass, weights=share * mass_number**2, keepdims=True) if rough else mass
