"""Recoil spectra and expected numbers of events."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError
from jaxdm.numerics import dot, end_term, gauss_legendre
from jaxdm.physics.detectors.curves import Combined, Exponential, evaluate, is_constant, pieces
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.response import Channel, Signal, over_channels
from jaxdm.physics.detectors.smearing import acceptance_breaks
from jaxdm.physics.halos.halo import Halo, check_shape
from jaxdm.physics.nuclei.targets import Target, isotopes
from jaxdm.physics.units import LOCAL_DENSITY, ZEPTOBARN, to_zeptobarn
from jaxdm.tracing import Numbers, Scalar, instance, non_negative, positive

_PANELS_FOR_CURVES = 128  # tables have kinks, and users' functions may have anything
_PANELS_FOR_LINES = 2048  # a background may hold narrow lines, and costs little to evaluate


def make_signal(halo: Halo, wimp_mass: Scalar, cross_section: Scalar, density: Scalar) -> Signal:
    """A checked `Signal` from a user's arguments."""
    check_shape(instance(halo, Halo, "the halo"))
    mass, density = positive(wimp_mass, "the WIMP mass"), positive(density, "the density")
    if np.ndim(mass) or np.ndim(cross_section) or np.ndim(density):
        raise InputError("the mass, cross section and density are single numbers: use jax.vmap")
    return Signal(halo, mass, to_zeptobarn(cross_section), density)


def recoil_rate(
    energy: Numbers,
    target: Any,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    form_factor: str = "helm",
) -> Array:
    """The spin-independent rate dR/dQ in events / (kg day keV), at true energies in keV.

    `wimp_mass` is in GeV, `cross_section` (per nucleon) in cm^2 and `density` in GeV/cm^3.

    >>> from jaxdm import StandardHalo
    >>> print(f"{recoil_rate(10.0, 'Xe', StandardHalo(), wimp_mass=100):.2e}")
    2.37e-05
    """
    signal = make_signal(halo, wimp_mass, cross_section, density)
    detector = Detector(target, form_factor=form_factor)
    return _recoil_rate(non_negative(energy, "an energy"), detector, signal)


def expected_spectrum(
    energy: Numbers,
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
) -> Array:
    """The events per keV that `detector` records at measured energies in keV.

    It includes the background and is zero outside the range. Units are as in `recoil_rate`.
    A cross section of 0 gives the background alone.
    """
    signal = make_signal(halo, wimp_mass, cross_section, density)
    instance(detector, Detector, "the detector")
    return _expected_spectrum(non_negative(energy, "an energy"), detector, signal)


def expected_events(
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
) -> Array:
    """The integral of `expected_spectrum`: a number of events, with arguments in its units."""
    signal = make_signal(halo, wimp_mass, cross_section, density)
    return total_count(instance(detector, Detector, "the detector"), signal)


@compiled
def _recoil_rate(energy: Array, detector: Detector, signal: Signal) -> Array:
    return over_channels(lambda channel: channel.recoil_rate(energy), detector, signal).sum(axis=0)


@compiled
def _expected_spectrum(energy: Array, detector: Detector, signal: Signal) -> Array:
    inside = (energy >= detector.q_min) & (energy <= detector.q_max)
    energy = jnp.where(inside, energy, detector.q_max)
    return jnp.where(inside, total_rate(energy, detector, signal), 0.0)


def signal_rate(energy: Array, detector: Detector, signal: Signal) -> Array:
    """Signal events per keV of measured energy."""
    return over_channels(lambda each: each.measured_rate(energy), detector, signal).sum(axis=0)


def background_rate(energy: Array, detector: Detector) -> Array:
    """Background events per keV of measured energy."""
    if detector.background is None:
        return jnp.zeros_like(energy)
    return detector.exposure * evaluate(detector.background, energy)


def total_rate(energy: Array, detector: Detector, signal: Signal) -> Array:
    return signal_rate(energy, detector, signal) + background_rate(energy, detector)


def signal_reach(detector: Detector, signal: Signal) -> Array:
    """The energy, within the range, above which there is no signal."""
    reach = over_channels(lambda channel: jnp.asarray(channel.reach), detector, signal).max()
    return jnp.clip(reach, detector.q_min, detector.q_max)


def stretch(low: Scalar, high: Scalar, t: Numbers) -> Array:
    """Map [0, 1] onto energies, densest at `low`, where spectra change fastest."""
    return low + (high - low) * jnp.asarray(t) ** 2


def energy_nodes(low: Scalar, high: Scalar, panels: int, order: int = 4) -> tuple[Array, Array]:
    """Quadrature nodes and weights over energy, `order` to each of `panels` equal steps in t."""
    t, weights = gauss_legendre(order, panels)
    return stretch(low, high, t), (high - low) * jnp.asarray(2 * t * weights)


def energy_grid(detector: Detector, signal: Signal, cells: int) -> Array:
    """Edges of `cells` over the range, three quarters of them below the signal's endpoint.

    Those are crowded at both ends, since the last few cells hold the whole far tail.
    """
    reach, above = signal_reach(detector, signal), cells // 4
    t = np.linspace(0, 1, cells - above, endpoint=False)
    return jnp.concatenate(
        [
            stretch(detector.q_min, reach, t * np.sqrt(2 - t**2)),
            stretch(reach, detector.q_max, np.linspace(0, 1, above + 1)),
        ]
    )


def panels_for(detector: Detector, halo: Halo) -> int:
    """How many quadrature panels resolve this signal."""
    curves = (detector.efficiency, detector.true_efficiency)
    plain = all(map(is_constant, curves))
    return max(halo.cells, 0 if plain else _PANELS_FOR_CURVES)


def signal_count(detector: Detector, signal: Signal) -> Array:
    """Expected signal events. Each isotope's nodes end at its own endpoint, whatever the mass."""

    panels = panels_for(detector, signal.halo)

    def count(channel: Channel) -> Array:
        endpoint = jax.lax.stop_gradient(channel.endpoint)
        if detector.resolution is None:
            ends = jnp.array([detector.q_min, detector.q_max])
            rate, sizes = channel.measured_rate, [panels]
        else:
            ends = acceptance_breaks(detector)
            rate, sizes = channel.counted_rate, [max(panels // n, 16) for n in (2, 2, 4)]
        is_inside, ends = endpoint < ends[-1], jnp.minimum(ends, endpoint)
        parts = [energy_nodes(ends[i], ends[i + 1], size) for i, size in enumerate(sizes)]
        nodes, weights = map(jnp.concatenate, zip(*parts, strict=True))
        values = rate(nodes)
        last = jnp.sum(weights > 0) - 1
        at_end = end_term(channel.endpoint, nodes[last], values[last])
        return dot(values, weights) + jnp.where(is_inside & (last >= 0), at_end, 0.0)

    return over_channels(count, detector, signal).sum()


def background_count(detector: Detector) -> Array:
    parts = pieces(detector.background, (), "the background")
    smooth = all(isinstance(part, Exponential) or not callable(part) for part in parts)
    panels = _PANELS_FOR_CURVES if smooth else _PANELS_FOR_LINES
    nodes, weights = energy_nodes(detector.q_min, detector.q_max, panels)
    return jnp.sum(weights * background_rate(nodes, detector))


@compiled
def total_count(detector: Detector, signal: Signal) -> Array:
    return signal_count(detector, signal) + background_count(detector)


def paper_background(target: Target) -> Combined:
    """The shape of the paper's background: exp(-Q / A^0.6) + 0.05, with Q in keV."""
    mass_number, _, share = isotopes(target)
    return Combined((Exponential(1.0, float(mass_number @ share) ** 0.6), 0.05), summed=True)


def with_background(detector: Detector, events: Scalar) -> Detector:
    """The detector with its background, or else the paper's, scaled to so many events."""

    def replaced(curve: Any) -> Detector:
        return eqx.tree_at(lambda d: d.background, detector, curve, is_leaf=lambda x: x is None)

    own = detector.background
    shape = paper_background(detector.target) if own is None else own
    count = background_count(replaced(shape))
    return replaced(Combined((shape, events / jnp.where(events > 0, count, 1.0)), summed=False))
