"""Recoil spectra and expected numbers of events, for one given halo and WIMP.

Each of the three public functions checks its arguments, packs the WIMP into a `Signal`, and calls a
compiled core. `recoil_rate` needs only the formula in `recoils.py`. `expected_spectrum` and
`expected_events` also pass it through the detector, with a `RateTable` (`table.py`). That
computes the spectrum in intervals of true energy, called cells, which are laid over this very
signal (`zoom.py`), and multiplies it by the detector's response matrix.

The functions after those give the same numbers to the rest of jaxdm, for a `Signal`.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled, platform
from jaxdm.backend.numerics import stretch
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Floats, Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN, Zeptobarn, to_zeptobarn
from jaxdm.physics.detectors import readout
from jaxdm.physics.detectors.detector import Detector, TargetLike
from jaxdm.physics.halos.checks import check_for_rates
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import isotopes
from jaxdm.physics.rates.features import with_background_lines
from jaxdm.physics.rates.interaction_checks import check_interaction
from jaxdm.physics.rates.recoils import Recoils, Signal, nuclear_rates
from jaxdm.physics.rates.table import RateTable, Readings, read_out
from jaxdm.physics.rates.zoom import background_response, fine_table, highest_speed
from jaxdm.quantities.checks import instance_of, non_negative, positive

# On a CPU, `recoil_rate` cuts a long list of energies into blocks, if the target has many nuclei.
_BLOCKS = 32
_BLOCK_MULTIPLE = 16  # a block's length is a multiple of this
_MANY_NUCLEI = 3

_MOST_ENERGIES = 2048  # a smeared spectrum at more energies is interpolated between so many


def recoil_rate(
    energy: Numbers,
    target: TargetLike,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar | Zeptobarn = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
    form_factor: str = "helm",
) -> Array:
    """Compute the spectrum of nuclear recoils in a target, before any detector measures them.

    By default the scattering is elastic and spin-independent, as in Shan (arXiv:1403.5610), section
    2.1. In natural units:

        dR/dQ = rho sigma / (2 m mu_p^2) * sum over nuclei of f A^2 F^2(Q) eta(v_min)
        v_min = sqrt(M Q / 2) / mu

    A nucleus has the mass M, the mass number A, the form factor F and the fraction f of the
    target's mass. mu and mu_p are the WIMP's reduced masses with it and with a proton. eta(v) is
    the integral of f1(u) / u over the speeds u > v.

    Args:
        energy: the true recoil energies Q in keV, as a number or an array.
        target: a `Target`, or anything that makes one, such as "Xe" or "CaWO4".
        halo: the distribution f1 of the WIMPs' speeds.
        wimp_mass: m, in GeV.
        cross_section: sigma, per nucleon, in cm^2 or as a `Zeptobarn`. An interaction with a
            `strength` takes none.
        density: rho, the local density of the WIMPs in GeV/cm^3.
        interaction: another way to scatter, whose weights take the place of A^2 F^2.
        form_factor: "helm" or "woods-saxon".

    Returns:
        dR/dQ in events / (kg day keV), in the shape of `energy`.

    >>> from jaxdm import StandardHalo
    >>> print(f"{recoil_rate(10.0, 'Xe', StandardHalo(), wimp_mass=100):.2e}")
    2.37e-05
    """
    true_energy = non_negative(energy, "an energy")
    # A perfect detector carries the target. The interaction is checked at these energies alone.
    detector = Detector(target, form_factor=form_factor)
    for_checks = narrowed_for_checks(detector._replaced(q_max=math.inf), true_energy)
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [for_checks])
    return _recoil_rate(true_energy, detector, signal)


def expected_spectrum(
    energy: Numbers,
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar | Zeptobarn = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> Array:
    """Compute the spectrum that a detector records: the signal as measured, plus its backgrounds.

    With dR/dQ the `recoil_rate` at the true energy Q, and E the measured energy:

        dN/dE = exposure * (efficiency(E) S(E) + background(E))
        S(E)  = integral of G(E, Q) true_efficiency(Q) dR/dQ dQ

    G is the Gaussian density in E around quenching(Q) Q, with the detector's resolution. Elements
    whose curves differ are taken one by one and added. A `RecoilSpectrum` among the backgrounds is
    added to dR/dQ. If the detector has live periods, the signal is its mean over them.

    Args:
        energy: the measured energies E in keV, as a number or an array.
        detector: the experiment, which must measure energies.
        halo: the distribution of the WIMPs' speeds.
        wimp_mass: in GeV.
        cross_section: per nucleon, in cm^2 or as a `Zeptobarn`. 0 gives the background alone. An
            interaction with a `strength` takes no other value.
        density: the local density of the WIMPs, in GeV/cm^3.
        interaction: how they scatter, by default elastically and independently of spin.

    Returns:
        dN/dE in events / keV, in the shape of `energy`. It is zero outside the detector's range.
    """
    measured_energy = non_negative(energy, "an energy")
    instance_of(detector, Detector, "the detector")._require_energies("a spectrum in keV")
    for_checks = narrowed_for_checks(detector, measured_energy)
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [for_checks])
    return _expected_spectrum(measured_energy, detector, signal)


def expected_events(
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar | Zeptobarn = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> Array:
    """Compute the number of events that a detector expects, from the signal and its backgrounds.

    That is the integral of `expected_spectrum` from `q_min` to `q_max` or, for a `BinnedDetector`,
    the sum over its bins.

    Args:
        detector: the experiment.
        halo: the distribution of the WIMPs' speeds.
        wimp_mass: in GeV.
        cross_section: per nucleon, in cm^2 or as a `Zeptobarn`. 0 gives the background alone. An
            interaction with a `strength` takes no other value.
        density: the local density of the WIMPs, in GeV/cm^3.
        interaction: how they scatter, by default elastically and independently of spin.

    Returns:
        The mean number of events, as a scalar array.
    """
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [detector])
    return _expected_events(detector, signal)


def make_signal(
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar | Zeptobarn,
    density: Scalar,
    interaction: Interaction | None = None,
    detectors: Sequence[Detector] = (),
) -> Signal:
    """Check a user's arguments, also against these `detectors`, and pack them into a `Signal`.

    This is where a cross section in cm^2 is converted to zeptobarn. An interaction whose own
    `strength` sets the rate allows only the default cross section, which is 1 zeptobarn, or zero.
    """
    check_for_rates(instance_of(halo, Halo, "the halo"))
    mass = positive(wimp_mass, "the WIMP mass")
    density = positive(density, "the density")
    zeptobarns = to_zeptobarn(cross_section)
    if np.ndim(mass) or np.ndim(zeptobarns) or np.ndim(density):
        raise InputError("the mass, cross section and density are single numbers: use jax.vmap")
    for detector in detectors:
        instance_of(detector, Detector, "the detector")
    check_interaction(interaction, detectors)
    if interaction and interaction._has_strength:
        is_default_or_zero = not is_traced(zeptobarns) and zeptobarns in (0, 1)
        if not is_default_or_zero:
            name = type(interaction).__name__
            raise InputError(
                f"a cross section does not apply to {name}: its strength sets the rate"
            )
    return Signal(halo, mass, zeptobarns, density, interaction)


def narrowed_for_checks(detector: Detector, energy: Floats) -> Detector:
    """Narrow the detector's range to what these energies in keV span, for the checks alone.

    An interaction is then not refused or questioned for energies that nobody has asked for.
    """
    if is_traced(detector) or not np.size(energy):
        return detector
    if is_traced(energy):
        return detector._replaced(q_min=jnp.min(energy), q_max=jnp.max(energy))
    low, high = np.clip([np.min(energy), np.max(energy)], detector.q_min, detector.q_max).tolist()
    return detector._replaced(q_min=low, q_max=high)


@compiled
def _recoil_rate(
    energy: Float[Array, "*shape"], detector: Detector, signal: Signal
) -> Float[Array, "*shape"]:
    """Add up dR/dQ of all the nuclei. Of the detector, only the target and form factor count."""
    signal = _with_fine_halo(signal)

    def total_rate(true: Array) -> Array:
        """Return dR/dQ, summed over the nuclei, at a flat array of true energies in keV."""
        # A channel is a part of the target with its own energies, and None is the whole target.
        recoils = Recoils(detector.target, detector.form_factor, channels=[None], energy=true[None])
        (by_nucleus,) = nuclear_rates([recoils], signal)
        return by_nucleus.sum(axis=0)

    # Under `vmap`, all the isotopes at all the energies would not fit a CPU's cache.
    padding_multiple = _BLOCKS * _BLOCK_MULTIPLE
    is_large = len(detector.target.nuclei) >= _MANY_NUCLEI and energy.size >= padding_multiple
    if platform() != "cpu" or not is_large:
        return total_rate(energy.ravel()).reshape(energy.shape)
    padded = jnp.pad(energy.ravel(), (0, -energy.size % padding_multiple), mode="edge")
    by_block = jax.lax.map(total_rate, padded.reshape(_BLOCKS, -1))
    return by_block.ravel()[: energy.size].reshape(energy.shape)


@compiled
def _expected_spectrum(
    energy: Float[Array, "*shape"], detector: Detector, signal: Signal
) -> Float[Array, "*shape"]:
    """Add up the `rates` of the signal and the backgrounds, and give zero outside the range."""
    is_inside = (energy >= detector.q_min) & (energy <= detector.q_max)
    inside_only = jnp.where(is_inside, energy, detector.q_max).ravel()
    per_kev = rates(detector, inside_only, signal)
    total = per_kev.signal + per_kev.backgrounds.sum(axis=0)
    return jnp.where(is_inside, total.reshape(energy.shape), 0.0)


@compiled
def _expected_events(detector: Detector, signal: Signal) -> Float[Array, ""]:
    """Add up the `counts` of the signal and the backgrounds."""
    events = counts(detector, signal)
    return events.signal + events.backgrounds.sum()


class BySource(NamedTuple):
    """What the signal gives, and what each of a detector's backgrounds gives."""

    signal: Float[Array, "*energies"]
    backgrounds: Float[Array, "backgrounds *energies"]


def rates(detector: Detector, energy: Float[Array, "energies"], signal: Signal) -> BySource:
    """Return the events per keV at measured energies in keV, which lie inside the range.

    With a resolution, the rates at more than `_MOST_ENERGIES` energies are interpolated.
    """
    table, signal = fine_table_and_signal(detector, signal)
    if len(energy) > _MOST_ENERGIES:
        table = table.with_response(table.response.sampled(_MOST_ENERGIES))
    readings = table.at(energy)
    return BySource(_signal_in(table, readings, signal), readings.rows.backgrounds)


def counts(detector: Detector, signal: Signal) -> BySource:
    """Return the expected events in the detector's whole range."""
    table, signal = fine_table_and_signal(detector, signal)
    one_bin = table.total()
    return BySource(_signal_in(table, one_bin, signal)[0], one_bin.rows.backgrounds[:, 0])


def counts_in_bins(detector: Detector, signal: Signal) -> Float[Array, "bins"]:
    """Return the expected events in each bin of a `BinnedDetector`, backgrounds included."""
    table, signal = fine_table_and_signal(detector, signal)
    readings = table.between(jnp.asarray(detector._own_bins))
    return _signal_in(table, readings, signal) + readings.rows.backgrounds.sum(axis=0)


@compiled
def background_counts(detector: Detector) -> Float[Array, "backgrounds"]:
    """Return the expected events of each background in the detector's whole range."""
    whole_range = jnp.array([detector._measured_range])
    return background_response(detector).between(whole_range).backgrounds[:, 0]


def fine_table_and_signal(
    detector: Detector, signal: Signal, modulated: bool = False
) -> tuple[RateTable, Signal]:
    """Return a table for this one signal, and the signal with finer integrals over its halo.

    Both are so fine that their results need no check of convergence, unlike those of a fit's table.
    If `modulated`, the table computes the signal on days that cover the whole year.
    """
    return fine_table(detector, signal, modulated), _with_fine_halo(signal)


def _with_fine_halo(signal: Signal) -> Signal:
    """Return the signal with its halo's integrals so fine that they need no check."""
    return dataclasses.replace(signal, halo=signal.halo._for_unchecked_use())


def _signal_in(table: RateTable, readings: Readings, signal: Signal) -> Float[Array, "rows"]:
    """Return the detected signal, with no backgrounds, at the energies or bins of `readings`.

    Those come from `table.at(energies)`, which gives events per keV, or from `table.between(bins)`
    or `table.total()`, which give events.
    """
    ((in_rows,),) = read_out([(table, [readings])], signal)
    return in_rows


def signal_reach(detector: Detector, signal: Signal) -> Float[Array, ""]:
    """Return the measured energy in keV above which there is no signal, clipped to the range.

    It is the highest kinematic endpoint, quenched, plus `readout.SIGMAS` times the resolution.
    """
    fastest = highest_speed(detector, signal)

    def reach_of(element: str) -> Array:
        """Return the highest measured energy in keV from one element, before the clipping."""
        _, masses, _ = isotopes(detector.target, element)
        endpoint = jnp.max(kinematics.endpoint(fastest, signal.mass, masses, signal.splitting))
        mean = readout.mean_measured(endpoint, detector, element)
        return mean + readout.SIGMAS * readout.resolution_at(mean, detector)

    reach = jnp.stack([reach_of(element) for element in detector.target.elements]).max()
    return jnp.clip(reach, detector.q_min, detector.q_max)


def energy_grid(detector: Detector, signal: Signal, cells: int) -> Float[Array, "edges"]:
    """Return the edges in keV of so many `cells`, here of measured energy, to resolve a spectrum.

    Three quarters of the cells lie below the `signal_reach`. Those are crowded at both ends, since
    the last few hold the whole far tail. With t even between 0 and 1, their edges are:

        E = q_min + (reach - q_min) t^2 (2 - t^2)

    A background that may hold lines adds half as many cells again.
    """
    reach = signal_reach(detector, signal)
    cells_above = cells // 4
    t = np.linspace(0, 1, cells - cells_above, endpoint=False)
    # `stretch(low, high, x)` is low + (high - low) x^2.
    below_reach = stretch(detector.q_min, reach, t * np.sqrt(2 - t**2))
    above_reach = stretch(reach, detector.q_max, np.linspace(0, 1, cells_above + 1))
    return with_background_lines(jnp.append(below_reach, above_reach), detector, cells // 2)
