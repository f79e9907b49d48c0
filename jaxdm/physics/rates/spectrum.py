"""Recoil spectra and expected numbers of events."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled, platform
from jaxdm.backend.numerics import stretch
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN, to_zeptobarn
from jaxdm.physics.detectors import readout
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.checks import check_for_rates
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import isotopes
from jaxdm.physics.rates.features import with_background_lines
from jaxdm.physics.rates.interaction_checks import check_interaction
from jaxdm.physics.rates.recoils import Recoils, Signal, nuclear_rates
from jaxdm.physics.rates.table import RateTable, read_out
from jaxdm.physics.rates.zoom import background_response, fine_table, highest_speed
from jaxdm.quantities.checks import instance, non_negative, positive

_BLOCKS = 32
_MOST_ROWS = 2048  # beyond which rates are interpolated between so many


def make_signal(
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Any,
    density: Scalar,
    interaction: Interaction | None = None,
    detectors: Sequence[Detector] = (),
) -> Signal:
    """A checked `Signal` from a user's arguments, for some `detectors`."""
    check_for_rates(instance(halo, Halo, "the halo"))
    mass, density = positive(wimp_mass, "the WIMP mass"), positive(density, "the density")
    if np.ndim(mass) or np.ndim(scaled := to_zeptobarn(cross_section)) or np.ndim(density):
        raise InputError("the mass, cross section and density are single numbers: use jax.vmap")
    check_interaction(interaction, [instance(d, Detector, "the detector") for d in detectors])
    if interaction and interaction._has_strength and (is_traced(scaled) or scaled not in (0, 1)):
        name = type(interaction).__name__
        raise InputError(f"a cross section does not apply to {name}: its strength sets the rate")
    return Signal(halo, mass, scaled, density, interaction)


def at_energies(detector: Detector, energy: OldNumbers) -> Detector:
    """For checks alone: the detector with no more of its range than these energies in keV span."""
    if is_traced(detector) or not np.size(energy):
        return detector
    if is_traced(energy):
        return detector._replaced(q_min=energy.min(), q_max=energy.max())
    low, high = np.clip([np.min(energy), np.max(energy)], detector.q_min, detector.q_max).tolist()
    return detector._replaced(q_min=low, q_max=high)


def recoil_rate(
    energy: OldNumbers,
    target: Any,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
    form_factor: str = "helm",
) -> Array:
    """The rate dR/dQ in events / (kg day keV), at true energies in keV.

    `wimp_mass` is in GeV, `cross_section` (per nucleon) in cm^2 and `density` in GeV/cm^3. The
    `interaction` is spin-independent unless given; one with a `strength` takes no cross section.

    >>> from jaxdm import StandardHalo
    >>> print(f"{recoil_rate(10.0, 'Xe', StandardHalo(), wimp_mass=100):.2e}")
    2.37e-05
    """
    energy, detector = non_negative(energy, "an energy"), Detector(target, form_factor=form_factor)
    asked = [at_energies(detector._replaced(q_max=math.inf), energy)]
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, asked)
    return _recoil_rate(energy, detector, signal)


def expected_spectrum(
    energy: OldNumbers,
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> Array:
    """The events per keV that `detector` records at measured energies in keV.

    It includes the background and is zero outside the range. Units are as in `recoil_rate`.
    A cross section of 0 gives the background alone.
    """
    energy = non_negative(energy, "an energy")
    instance(detector, Detector, "the detector")._require_energies("a spectrum in keV")
    asked = [at_energies(detector, energy)]
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, asked)
    return _expected_spectrum(energy, detector, signal)


def expected_events(
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> Array:
    """The integral of `expected_spectrum`: a number of events, with arguments in its units."""
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [detector])
    return _expected_events(detector, signal)


@compiled
def _recoil_rate(energy: Array, detector: Detector, signal: Signal) -> Array:
    signal = dataclasses.replace(signal, halo=signal.halo._for_unchecked_use())

    def of_block(energy: Array) -> Array:
        recoils = Recoils(detector.target, detector.form_factor, [None], energy[None])
        return nuclear_rates([recoils], signal)[0].sum(axis=0)

    # Under `vmap`, all the isotopes at all the energies would not fit a CPU's cache.
    if platform() != "cpu" or len(detector.target.nuclei) < 3 or energy.size < _BLOCKS * 16:
        return of_block(energy.ravel()).reshape(energy.shape)
    blocks = jnp.pad(energy.ravel(), (0, -energy.size % (_BLOCKS * 16)), "edge").reshape(
        _BLOCKS, -1
    )
    return jax.lax.map(of_block, blocks).ravel()[: energy.size].reshape(energy.shape)


@compiled
def _expected_spectrum(energy: Array, detector: Detector, signal: Signal) -> Array:
    inside = (energy >= detector.q_min) & (energy <= detector.q_max)
    safe = jnp.where(inside, energy, detector.q_max).ravel()
    of_signal, of_backgrounds = rates(detector, safe, signal)
    return jnp.where(inside, (of_signal + of_backgrounds.sum(axis=0)).reshape(energy.shape), 0.0)


@compiled
def _expected_events(detector: Detector, signal: Signal) -> Array:
    of_signal, of_backgrounds = counts(detector, signal)
    return of_signal + of_backgrounds.sum()


def single_prediction(
    detector: Detector, signal: Signal, modulated: bool = False
) -> tuple[RateTable, Signal]:
    """A table and the signal, both so fine that what they give needs no check."""
    table = fine_table(detector, signal, modulated)
    return table, dataclasses.replace(signal, halo=signal.halo._for_unchecked_use())


def rates(detector: Detector, energy: Array, signal: Signal) -> tuple[Array, Array]:
    """Events per keV at measured energies in the range: the signal's, and each background's."""
    table, signal = single_prediction(detector, signal)
    if len(energy) > _MOST_ROWS:
        table = table.with_response(table.response.sampled(_MOST_ROWS))
    readings = table.at(energy)
    return read_out([(table, [readings])], signal)[0][0], readings.rows.backgrounds


def counts(detector: Detector, signal: Signal) -> tuple[Array, Array]:
    """The expected events of the signal, and of each background."""
    table, signal = single_prediction(detector, signal)
    total = table.total()
    return read_out([(table, [total])], signal)[0][0][0], total.rows.backgrounds[:, 0]


def counts_in_bins(detector: Detector, signal: Signal) -> Array:
    """The expected events in each of the detector's own bins, backgrounds included."""
    table, signal = single_prediction(detector, signal)
    readings = table.between(jnp.asarray(detector._own_bins))
    return read_out([(table, [readings])], signal)[0][0] + readings.rows.backgrounds.sum(axis=0)


@compiled
def background_counts(detector: Detector) -> Array:
    """The expected events of each background."""
    whole_range = jnp.array([detector._measured_range])
    return background_response(detector).between(whole_range).backgrounds[:, 0]


def signal_reach(detector: Detector, signal: Signal) -> Array:
    """The measured energy, within the range, above which there is no signal."""
    fastest = highest_speed(detector, signal)

    def of(element: str) -> Array:
        masses = isotopes(detector.target, element)[1]
        endpoint = jnp.max(kinematics.endpoint(fastest, signal.mass, masses, signal.splitting))
        mean = readout.detected(endpoint, detector, element)
        return mean + readout.SIGMAS * readout.width(mean, detector)

    reach = jnp.stack([of(element) for element in detector.target.elements]).max()
    return jnp.clip(reach, detector.q_min, detector.q_max)


def energy_grid(detector: Detector, signal: Signal, cells: int) -> Array:
    """Edges of `cells` over the range, three quarters of them below the signal's endpoint.

    Those are crowded at both ends, since the last few cells hold the whole far tail. A background
    that may hold lines adds half as many cells again.
    """
    reach, above = signal_reach(detector, signal), cells // 4
    t = np.linspace(0, 1, cells - above, endpoint=False)
    with_signal = stretch(detector.q_min, reach, t * np.sqrt(2 - t**2))
    beyond = stretch(reach, detector.q_max, np.linspace(0, 1, above + 1))
    return with_background_lines(jnp.append(with_signal, beyond), detector, cells // 2)
