"""Whether an interaction suits some detectors."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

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
from jaxdm.quantities.checks import instance

_SOFTEST = 1e-4  # of q_max: the energies that are too near a pole for a table to resolve


def check_interaction(interaction: Interaction | None, detectors: Sequence[Detector]) -> None:
    """Refuse one that gives no rate, or an infinite one, and warn of what is approximated."""
    if interaction is None:
        return
    name = type(instance(interaction, Interaction, "the interaction")).__name__
    blind = [d.target.name for d in detectors if not any(map(interaction._sees, d.target.nuclei))]
    if blind:
        message = f"{blind[0]} has no nucleus with a known spin, which {name} needs to scatter"
        if len(blind) == len(detectors):
            raise InputError(message)
        warn(f"{message}: its data set has no signal")
    for detector in detectors:
        ends = true_range(detector)
        highest = None if ends is None or is_traced(ends) else float(np.max(ends))
        interaction._report(detector.target, highest)
        if interaction._poles and _reaches_zero(detector):
            raise InputError(
                f"the rate of {name} is infinite at zero energy: keep q_min and all energies "
                "above zero, and above six times the resolution there, or give a true_efficiency "
                "that is zero at the lowest energies"
            )
        if highest and not isinstance(interaction, BuiltIn) and not is_traced(interaction):
            _check_formula(interaction, detector, highest)


def _reaches_zero(detector: Detector) -> bool:
    """Whether recoils of next to no energy are recorded, as far as that is known."""
    if detector.resolution is None and not is_traced(detector.q_min) and detector.q_min > 0:
        return False
    recorded = _records_softest(detector)
    return not is_traced(recorded) and bool(recorded)


@compiled
def _records_softest(detector: Detector) -> jax.Array:
    true = detector.q_max * jnp.asarray(np.geomspace(1e-9, _SOFTEST, 64))
    recorded = []
    for element in channels(detector):
        mean = readout.detected(true, detector, element)
        reach = mean + readout.SIGMAS * readout.width(mean, detector)
        measured = jnp.linspace(detector.q_min, reach.max(), 64)
        passes = evaluate(detector.true_efficiency, true, element).any()
        passes &= evaluate(detector.efficiency, measured, element).any()
        recorded.append(passes & (reach[0] >= detector.q_min))
    return jnp.stack(recorded).any()


@compiled
def sampled_weights(
    interaction: Interaction, detector: Detector, energy: jax.Array, wimp_mass: Scalar
) -> Weights:
    """The weights at recoil energies in keV, summed over the target by mass."""
    recoils = Recoils(detector.target, detector.form_factor, [None], energy.reshape(1, -1))
    found = recoils.weights_of(interaction, wimp_mass, rough=False)
    return jax.tree.map(lambda each: each.sum(axis=0).reshape(energy.shape), found)


def _check_formula(interaction: Interaction, detector: Detector, highest: float) -> None:
    name, energy = type(interaction).__name__, np.linspace(0, highest, 129)[1:]
    with written_in_jax(f"{name}.weight"):
        found = sampled_weights(interaction, detector, energy, 100.0)
    for values in () if is_traced(found) else map(np.asarray, jax.tree.leaves(found)):
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise InputError(
                f"{name}.weight gives {values[bad][0]:g} at {energy[bad][0]:.4g} keV: it must be "
                "finite and not negative"
            )
