"""Recoil spectra in true energy: the halo times the interaction."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.physics import units
from jaxdm.physics.halos.halo import Halo, eta_in_cells
from jaxdm.physics.interactions import kinematics, spin_independent
from jaxdm.physics.nuclei.targets import Target, isotopes
from jaxdm.tracing import Scalar

_SLOWEST = 0.03
"""km/s, added to v_min in quadrature. It makes d/dQ finite and right at Q = 0."""


class Signal(eqx.Module):
    """The WIMPs: mass in GeV, cross section in zeptobarn, density in GeV/cm^3."""

    halo: Halo
    mass: Scalar
    cross_section: Scalar = 1.0
    density: Scalar = units.LOCAL_DENSITY

    def on(self, day: Array) -> "Signal":
        """The same so many days after J2000.0."""
        return dataclasses.replace(self, halo=self.halo._on(day))


class Recoils(eqx.Module):
    """All of the rate that no fit changes, at fixed true energies.

    Attributes:
        energy: a row for each channel.
        spread: for the centres of cells, each one's width in speed over its speed.
        weights: for each element, its isotopes' mass fractions times the interaction's weights.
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

    def _speeds(self, wimp_mass: Scalar, rough: bool) -> tuple[Array, Array | None]:
        """v_min and the cells' widths in km/s, with a row for each nucleus."""
        masses = np.concatenate(
            [_masses(self.target, element, rough) for element, _ in self.owners]
        )
        rows = self._channels(rough) if len(self.energy) > 1 else slice(None)
        alpha = kinematics.alpha(wimp_mass, masses[:, None])
        speed = jnp.sqrt(alpha**2 * self.energy[rows] + _SLOWEST**2)
        return speed, None if self.spread is None else speed * self.spread[rows]

    def _channels(self, rough: bool) -> np.ndarray:
        sizes = [len(each) for each in (self.merged if rough else self.weights)]
        return np.repeat([channel for _, channel in self.owners], sizes)

    def _summed(self, eta: Array, rough: bool) -> Array:
        each = jnp.concatenate(self.merged if rough else self.weights) * eta
        parts = jnp.split(each, np.flatnonzero(np.diff(self._channels(rough))) + 1)
        return jnp.stack([part.sum(axis=0) for part in parts])


def recoil_spectra(recoils: Sequence[Recoils], signal: Signal, rough: bool = False) -> list[Array]:
    """For each of `recoils`, its channels' events / (kg day keV) of the whole target.

    They share one call of the halo, which keeps a program small, and are either all in cells or
    all at points. If `rough`, the isotopes of an element share one speed, which saves most work.
    """
    if not recoils:
        return []
    speeds, widths = zip(*(each._speeds(signal.mass, rough) for each in recoils), strict=True)

    def joined(parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else jnp.concatenate([part.ravel() for part in parts])

    if widths[0] is None:
        eta = signal.halo.eta(joined(speeds))
    else:
        eta = eta_in_cells(signal.halo, joined(speeds), joined(widths))
    etas = jnp.split(eta, np.cumsum([speed.size for speed in speeds[:-1]], dtype=int))
    strength = spin_independent.strength(signal.mass, signal.cross_section, signal.density)
    return [
        strength * each._summed(part.reshape(speed.shape), rough)
        for each, part, speed in zip(recoils, etas, speeds, strict=True)
    ]


def _masses(target: Target, element: str, rough: bool) -> np.ndarray:
    mass_number, mass, share = isotopes(target, element)
    return np.average(mass, weights=share * mass_number**2, keepdims=True) if rough else mass
