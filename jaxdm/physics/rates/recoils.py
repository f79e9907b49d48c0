"""Recoil spectra in true energy: the halo times the interaction, before any detector acts.

Every rate in jaxdm starts here. For elastic spin-independent scattering, as in Shan
(arXiv:1403.5610), section 2.1, one kind of nucleus adds this to the spectrum of its target:

    dR/dQ = rho sigma / (2 m mu_p^2) * f A^2 F^2(Q) * eta(v_min(Q))

    Q       the true recoil energy in keV
    rho     the local density in GeV/cm^3
    sigma   the cross section per nucleon, in zeptobarn (1e-45 cm^2)
    m       the WIMP's mass in GeV, and mu_p its reduced mass with a proton
    f       the nucleus's fraction of the target's mass
    A, F    its mass number and its form factor
    eta(v)  the integral of f1(u) / u over the speeds u > v, in s/km
    v_min   the lowest speed that can give the recoil, in km/s: see `Recoils.speeds`

Any other interaction replaces A^2 F^2 eta by its own two weights:

    W_eta(Q) eta(v_min) + W_h(Q) h(v_min) / c^2

    h(v)    the integral of f1(u) (u^2 - v^2) / u over the speeds u > v, in km/s

The first factor of dR/dQ is `spin_independent.rate_prefactor`. It also holds the conversion of the
units above to events / (kg day keV), which is the product of:

    1e-45 cm^2 / zeptobarn,   1e5 cm / km,   c^2 in (km/s)^2,
    5.61e26 GeV / kg,         86400 s / day,   1e-6 GeV / keV

A channel is a part of the target that a detector measures in one way: all of it, or one element.
Each channel has its own true energies. Those are single points, or the centres of cells, which are
the intervals of Q over which the spectrum will be summed.
"""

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
from jaxtyping import Float, Int

from jaxdm.backend.numerics import safe_sqrt
from jaxdm.backend.types import Scalar
from jaxdm.physics import constants
from jaxdm.physics.halos.halo import Halo, eta_in_cells, normalized_h
from jaxdm.physics.interactions import kinematics, spin_independent
from jaxdm.physics.interactions.interaction import Interaction, Weights
from jaxdm.physics.nuclei.targets import Target, isotopes
from jaxdm.physics.rates.accuracy import Accuracy

_SLOWEST = 0.03  # km/s, added to v_min in quadrature. It makes d/dQ finite and right at Q = 0.
_LEAST_ENERGY = 1e-8  # keV, added to Q to keep an inelastic v_min finite at Q = 0
_WIDEST_STEP = 120.0  # km/s from cell to cell, at which a sum over an exothermic line still holds


class Signal(eqx.Module):
    """All that the rate needs to know of the WIMPs.

    Attributes:
        halo: the distribution of their speeds.
        mass: their mass in GeV.
        cross_section: their cross section per nucleon, in zeptobarn.
        density: their local density in GeV/cm^3.
        interaction: how they scatter. None is elastic and spin-independent, for which `Recoils`
            has the weights ready.
    """

    halo: Halo
    mass: Scalar
    cross_section: Scalar = 1.0
    density: Scalar = constants.LOCAL_DENSITY
    interaction: Interaction | None = None

    @property
    def splitting(self) -> Scalar | None:
        """The mass that a WIMP gains by scattering, in keV, or None if it scatters elastically."""
        return None if self.interaction is None else self.interaction.splitting

    def on(self, day: Array) -> "Signal":
        """Return the signal with the halo as it is seen so many days after J2000.0."""
        return dataclasses.replace(self, halo=self.halo._on_day(day))

    def refined(self, accuracy: Accuracy) -> "Signal":
        """Return the signal with its halo set to the numerical resolution of the `accuracy`.

        That fixes how finely eta is integrated over speed, and whether it is interpolated.
        """
        halo = self.halo._refined(accuracy.halo)
        if accuracy.interpolation is not None:
            halo = halo._interpolating(accuracy.interpolation)
        return dataclasses.replace(self, halo=halo)


class Speeds(NamedTuple):
    """The speeds at which eta and h are evaluated, for each nucleus and true energy.

    Attributes:
        v_min: the lowest speed that can give the recoil, in km/s.
        width: the range of v_min that each cell covers, in km/s, or None at single points.
        widening: for inelastic scattering in cells, the factor by which an exothermic line was made
            wider so as not to fall between them. Its rate must be divided by the same factor, which
            keeps its count.
    """

    v_min: Float[Array, "nuclei energies"]
    width: Float[Array, "nuclei energies"] | None = None
    widening: Float[Array, "nuclei energies"] | None = None


class ElementChannel(NamedTuple):
    """An element's symbol, and the index of the channel that it belongs to."""

    element: str
    channel: int


class Recoils(eqx.Module):
    """A target at fixed true energies, with all of the rate that does not depend on the WIMPs.

    Several methods take `merge_isotopes`. With it, each element counts as one nucleus of its mean
    mass, so that its isotopes share one v_min. That is rough, but saves most of the work.

    Attributes:
        energy: the true energies Q of each channel, in keV.
        spread: for cells of the width dQ, dQ / (2 Q), which is their relative width in an elastic
            v_min. It is None at single points.
        isotope_weights: for each element, f A^2 F^2(Q) of each of its isotopes.
        element_weights: for each element, the sum of those.
        target: the target.
        owners: the symbol and the channel of each element, in the order of the weights.
    """

    energy: Float[Array, "channels energies"]
    spread: Float[Array, "channels energies"] | None
    isotope_weights: tuple[Float[Array, "_isotopes energies"], ...]
    element_weights: tuple[Float[Array, "1 energies"], ...]
    target: Target = eqx.field(static=True)
    owners: tuple[ElementChannel, ...] = eqx.field(static=True)

    def __init__(
        self,
        target: Target,
        form_factor: str,
        channels: Sequence[str | None],
        energy: Float[Array, "channels energies"],
        widths: Float[Array, "channels energies"] | None = None,
    ):
        """Compute the target's spin-independent weights.

        Args:
            target: the target.
            form_factor: the name of the nuclear form factor F, such as "helm".
            channels: the symbol of each channel's element, or [None] for one channel of them all.
            energy: the true energies Q of each channel, in keV.
            widths: the widths dQ in keV of the cells around those, or None for single points.
        """
        self.target = target
        self.energy = energy
        self.spread = None if widths is None else widths / (2 * energy)
        is_one_channel = channels[0] is None
        self.owners = tuple(
            ElementChannel(element, 0 if is_one_channel else channels.index(element))
            for element in target.elements
        )

        def weights_of_isotopes(element: str, channel: int) -> Array:
            """Return f A^2 F^2, with a row for each isotope and a column for each energy."""
            mass_number, mass, mass_fraction = isotopes(target, element)[:, :, None]
            true = energy[channel][None]
            a2_f2 = spin_independent.nuclear_weight(form_factor, true, mass_number, mass)
            return mass_fraction * a2_f2

        self.isotope_weights = tuple(weights_of_isotopes(*owner) for owner in self.owners)
        self.element_weights = tuple(
            weights.sum(axis=0, keepdims=True) for weights in self.isotope_weights
        )

    def speeds(self, signal: Signal, merge_isotopes: bool) -> Speeds:
        """Return v_min for each nucleus and energy, with the range of it that any cell covers.

        For a nucleus of mass M, with mu its reduced mass with the WIMP and delta the splitting:

            v_min  = |alpha sqrt(Q) + offset / sqrt(Q)|
            alpha  = c sqrt(M / 2) / mu
            offset = c delta / sqrt(2 M),   which is 0 for elastic scattering

        `kinematics` gives alpha and the offset for Q in keV and v_min in km/s.
        """
        masses = self._nuclear_masses(merge_isotopes)[:, None]
        # One channel's energies broadcast over the nuclei as they are.
        by_nucleus = self.channel_of_nuclei(merge_isotopes) if len(self.energy) > 1 else slice(None)
        alpha = kinematics.alpha(signal.mass, masses)
        energy = self.energy[by_nucleus]
        spread = None if self.spread is None else self.spread[by_nucleus]
        if signal.splitting is not None:
            offset = kinematics.offset(signal.splitting, masses)
            return _inelastic_speeds(alpha, offset, energy, spread)
        v_min = jnp.sqrt(alpha**2 * energy + _SLOWEST**2)
        return Speeds(v_min, width=None if spread is None else v_min * spread)

    def weights_of(
        self, interaction: Interaction | None, wimp_mass: Scalar, merge_isotopes: bool
    ) -> Weights:
        """Return f W_eta and any f W_h, as the fields `eta` and `h`, for each nucleus and energy.

        An `interaction` of None is the spin-independent one, with W_eta = A^2 F^2 and no W_h.
        """
        if interaction is None:
            weights = self.element_weights if merge_isotopes else self.isotope_weights
            return Weights(jnp.concatenate(weights))
        elements = [owner.element for owner in self.owners]
        nuclei = [n for element in elements for n in self.target.nuclei if n.element == element]
        properties = np.hstack([isotopes(self.target, element) for element in elements])
        mass_number, _, mass_fraction = properties[..., None]
        # The interaction builds its weights, with any mediator's propagator, on the bare F^2.
        form_squared = jnp.concatenate(self.isotope_weights) / (mass_fraction * mass_number**2)
        energy = self.energy[self.channel_of_nuclei(merge_isotopes=False)]
        of_nuclei = interaction._mediated(nuclei, energy, form_squared, wimp_mass)

        def times_mass_fraction(weight: Array) -> Array:
            """Multiply each nucleus's row by f, and add up an element's rows if they are merged."""
            if not merge_isotopes:
                return mass_fraction * weight
            element_of_nuclei = np.repeat(np.arange(len(elements)), self._isotope_counts)
            return _sum_by_label(mass_fraction * weight, element_of_nuclei)

        return jax.tree.map(times_mass_fraction, of_nuclei)

    def channel_of_nuclei(self, merge_isotopes: bool) -> Int[np.ndarray, "nuclei"]:
        """Return the index of each nucleus's channel."""
        of_elements = [owner.channel for owner in self.owners]
        return np.repeat(of_elements, 1 if merge_isotopes else self._isotope_counts)

    @property
    def _isotope_counts(self) -> list[int]:
        """The number of isotopes of each element."""
        return [len(weights) for weights in self.isotope_weights]

    def _nuclear_masses(self, merge_isotopes: bool) -> Float[np.ndarray, "nuclei"]:
        """Return each nucleus's mass in GeV. Merged isotopes are averaged with the weight f A^2."""
        by_element = []
        for owner in self.owners:
            mass_number, mass, mass_fraction = isotopes(self.target, owner.element)
            if merge_isotopes:
                mass = np.average(mass, weights=mass_fraction * mass_number**2, keepdims=True)
            by_element.append(mass)
        return np.concatenate(by_element)


def _inelastic_speeds(alpha: Array, offset: Array, energy: Array, spread: Array | None) -> Speeds:
    """Return v_min = |alpha sqrt(Q) + offset / sqrt(Q)|, and its width in any cells.

    Exothermic scattering has a negative offset. v_min then falls to zero at one energy, around
    which the spectrum is a line. If v_min changes there by more than `_WIDEST_STEP` from cell to
    cell, it is divided by a factor that makes the line wide enough for the cells:

        widening = max(1, 2 sqrt(-alpha offset) spread / _WIDEST_STEP)

    `alpha` and `offset` are as in `Recoils.speeds`. `spread` is dQ / (2 Q) for cells of the width
    dQ, or None at single points, where nothing is widened.
    """
    root_energy = jnp.sqrt(energy + _LEAST_ENERGY)
    elastic_term = alpha * root_energy
    splitting_term = offset / root_energy
    if spread is None:
        return Speeds(jnp.sqrt((elastic_term + splitting_term) ** 2 + _SLOWEST**2))
    # At a line's centre the two terms cancel, and each has the size sqrt(-alpha offset).
    step_at_line = 2 * safe_sqrt(-alpha * offset) * spread
    widening = jax.lax.stop_gradient(jnp.maximum(step_at_line / _WIDEST_STEP, 1.0))
    v_min = jnp.sqrt(((elastic_term + splitting_term) / widening) ** 2 + _SLOWEST**2)
    # Over a cell, v_min changes by the terms' difference times the spread. That vanishes at the
    # minimum of an endothermic v_min, where the change of second order takes over.
    width = jnp.hypot(elastic_term - splitting_term, elastic_term * spread) * spread / widening
    return Speeds(v_min, width, widening)


def nuclear_rates(
    all_recoils: Sequence[Recoils], signal: Signal, merge_isotopes: bool = False
) -> list[Float[Array, "_nuclei _energies"]]:
    """Return dR/dQ of each nucleus, in events / (kg day keV) of the whole target.

    This is the formula at the top of this file, with one result for each of `all_recoils`. They
    share one call of the halo, which keeps a compiled program small. So they must either all be in
    cells, or all at single points.
    """
    if not all_recoils:
        return []
    speeds = [recoils.speeds(signal, merge_isotopes) for recoils in all_recoils]
    weights = [
        recoils.weights_of(signal.interaction, signal.mass, merge_isotopes)
        for recoils in all_recoils
    ]
    etas = _eta_at(signal.halo, speeds)
    rates = [weight.eta * eta for weight, eta in zip(weights, etas, strict=True)]
    if any(weight.h is not None for weight in weights):
        for index, (weight, h) in enumerate(zip(weights, _h_at(signal.halo, speeds), strict=True)):
            if weight.h is not None:
                rates[index] += weight.h * h / constants.LIGHT_SPEED**2
    for index, speed in enumerate(speeds):
        if speed.widening is not None:
            rates[index] /= speed.widening
    prefactor = spin_independent.rate_prefactor(signal.mass, signal.cross_section, signal.density)
    return [prefactor * rate for rate in rates]


def recoil_spectra(
    all_recoils: Sequence[Recoils], signal: Signal, merge_isotopes: bool = False
) -> list[Float[Array, "_channels _energies"]]:
    """Return dR/dQ of each channel: the sum of the `nuclear_rates` of its nuclei."""
    by_nucleus = nuclear_rates(all_recoils, signal, merge_isotopes)
    return [
        _sum_by_label(rates, recoils.channel_of_nuclei(merge_isotopes))
        for recoils, rates in zip(all_recoils, by_nucleus, strict=True)
    ]


def _eta_at(halo: Halo, speeds: Sequence[Speeds]) -> list[Array]:
    """Return eta(v_min) in s/km for each of the `speeds`, from one call of the halo.

    In cells, eta's corner at the halo's highest speed is rounded off. A sum over the cells is then
    right wherever that speed falls between them.
    """
    v_mins = [speed.v_min for speed in speeds]
    widths = [speed.width for speed in speeds if speed.width is not None]
    if widths:
        eta = eta_in_cells(halo, _joined(v_mins), _joined(widths))
    else:
        eta = halo.eta(_joined(v_mins))
    return _split_like(eta, v_mins)


def _h_at(halo: Halo, speeds: Sequence[Speeds]) -> list[Array]:
    """Return h(v_min) in km/s for each of the `speeds`, from one call of the halo."""
    v_mins = [speed.v_min for speed in speeds]
    return _split_like(normalized_h(halo, _joined(v_mins)), v_mins)


def _joined(arrays: Sequence[Array]) -> Array:
    """Join arrays of any shapes into a flat one. A single array stays as it is."""
    if len(arrays) == 1:
        return arrays[0]
    return jnp.concatenate([array.ravel() for array in arrays])


def _split_like(joined: Array, arrays: Sequence[Array]) -> list[Array]:
    """Undo `_joined`: cut an array into pieces with the shapes of these `arrays`."""
    cuts = np.cumsum([array.size for array in arrays[:-1]], dtype=int)
    pieces = jnp.split(joined, cuts)
    return [piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)]


def _sum_by_label(
    values: Float[Array, "nuclei energies"], labels: Int[np.ndarray, "nuclei"]
) -> Float[Array, "groups energies"]:
    """Add up each run of neighbouring nuclei that have the same label, which is their channel.

    They are added one by one, since a CPU vectorizes that, but not a `sum` over so short an axis.
    """
    runs = jnp.split(values, np.flatnonzero(np.diff(labels)) + 1)
    return jnp.stack([functools.reduce(operator.add, run) for run in runs])
