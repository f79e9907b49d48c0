"""Checking that an interaction gives a finite rate in some detectors, before any is computed.

Values that JAX is tracing cannot be known, and pass unchecked.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced, written_in_jax
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors import readout
from jaxdm.physics.detectors.checks import true_range
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.response import channels
from jaxdm.physics.interactions.interaction import BuiltIn, Interaction, Weights
from jaxdm.physics.rates.recoils import Recoils
from jaxdm.quantities.checks import instance_of

# True energies, over q_max, that are too near a pole at zero for a rate table to resolve.
_NEAR_ZERO = np.geomspace(1e-9, 1e-4, 64)

# A user's interaction is tried at so many energies, for one WIMP mass in GeV.
_TRIAL_ENERGIES = 128
_TRIAL_MASS = 100.0


def check_interaction(interaction: Interaction | None, detectors: Sequence[Detector]) -> None:
    """Refuse an interaction that gives no rate or an infinite one, and warn of approximations.

    The rate is infinite if a coupling has a pole at zero momentum transfer, and a detector records
    recoils down to zero energy. A user's own interaction must also give valid weights. None, which
    is spin-independent scattering, always passes.
    """
    if interaction is None:
        return
    instance_of(interaction, Interaction, "the interaction")
    _check_targets_scatter(interaction, detectors)
    for detector in detectors:
        ends = true_range(detector)
        highest_energy = None if ends is None or is_traced(ends) else float(max(ends))
        interaction._warn_of_approximations(detector.target, highest_energy)
        if interaction._poles and _reaches_zero(detector):
            raise InputError(
                f"the rate of {type(interaction).__name__} is infinite at zero energy: keep q_min "
                "and all energies above zero, and above six times the resolution there, or give a "
                "true_efficiency that is zero at the lowest energies"
            )
        if highest_energy and not isinstance(interaction, BuiltIn) and not is_traced(interaction):
            _check_users_weight(interaction, detector, highest_energy)


def _check_targets_scatter(interaction: Interaction, detectors: Sequence[Detector]) -> None:
    """Warn of a target with no nucleus that the interaction acts on. Raise if all are so."""
    blind_targets = [
        detector.target
        for detector in detectors
        if not any(interaction._scatters_on(nucleus) for nucleus in detector.target.nuclei)
    ]
    if not blind_targets:
        return
    message = (
        f"{blind_targets[0].name} has no nucleus with a known spin, which "
        f"{type(interaction).__name__} needs to scatter"
    )
    if len(blind_targets) == len(detectors):
        raise InputError(message)
    warn(f"{message}: its data set has no signal")


def _reaches_zero(detector: Detector) -> bool:
    """Tell whether the detector is known to record recoils of next to no energy."""
    if detector.resolution is None and not is_traced(detector.q_min) and detector.q_min > 0:
        return False
    is_recorded = _records_near_zero(detector)
    return not is_traced(is_recorded) and bool(is_recorded)


@compiled
def _records_near_zero(detector: Detector) -> Bool[Array, ""]:
    """Tell whether recoils near 0 keV are smeared into the range, and pass both efficiencies."""
    true = detector.q_max * jnp.asarray(_NEAR_ZERO.copy())
    by_channel = []
    for element in channels(detector):  # each element, or only None if all are measured alike
        mean = readout.mean_measured(true, detector, element)
        highest_measured = mean + readout.SIGMAS * readout.resolution_at(mean, detector)
        measured = jnp.linspace(detector.q_min, highest_measured.max(), len(true))
        is_accepted = evaluate(detector.true_efficiency, true, element).any()
        is_accepted &= evaluate(detector.efficiency, measured, element).any()
        by_channel.append(is_accepted & (highest_measured[0] >= detector.q_min))
    return jnp.stack(by_channel).any()


@compiled
def sampled_weights(
    interaction: Interaction,
    detector: Detector,
    energy: Float[Array, "*shape"],
    wimp_mass: Scalar,
) -> Weights:
    """Return the interaction's weights for the whole target, at true energies in keV.

    They are what takes the place of A^2 F^2 in the rate, added up over the nuclei with their mass
    fractions, in the shape of `energy`. The field `eta` multiplies the halo's mean inverse speed,
    and `h`, unless it is None, the halo integral of a term in v^2. `wimp_mass` is in GeV.
    """
    recoils = Recoils(
        detector.target, detector.form_factor, channels=[None], energy=energy.reshape(1, -1)
    )
    by_nucleus = recoils.weights_of(interaction, wimp_mass, merge_isotopes=False)
    return jax.tree.map(lambda weight: weight.sum(axis=0).reshape(energy.shape), by_nucleus)


def _check_users_weight(interaction: Interaction, detector: Detector, highest: float) -> None:
    """Refuse a user's `weight` that is negative or not finite, at energies up to `highest` keV."""
    name = type(interaction).__name__
    energy = np.linspace(0, highest, _TRIAL_ENERGIES + 1)[1:]
    with written_in_jax(f"{name}.weight"):
        weights = sampled_weights(interaction, detector, energy, _TRIAL_MASS)
    if is_traced(weights):
        return
    for weight in jax.tree.leaves(weights):
        values = np.asarray(weight)
        is_bad = ~(np.isfinite(values) & (values >= 0))
        if is_bad.any():
            raise InputError(
                f"{name}.weight gives {values[is_bad][0]:g} at {energy[is_bad][0]:.4g} keV: it "
                "must be finite and not negative"
            )
