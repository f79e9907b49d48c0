"""f1(v) from a spectrum that is given as a function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import elementwise, energy_nodes
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.estimators import weights
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.quantities.checks import non_negative, positive


def f1_from_spectrum(
    v: OldNumbers,
    spectrum: Callable[[Array], Array],
    detector: Detector,
    wimp_mass: Scalar,
    *,
    interaction: Interaction | None = None,
) -> Array:
    """f1 in s/km at speeds `v` in km/s, by differentiating a spectrum (section 2.1.1 of the paper).

    f1(v) = -2 N Q d/dQ [spectrum / (F^2 efficiency)] at Q = (v / alpha)^2. `spectrum` takes one
    energy in keV and may have any unit; `wimp_mass` is in GeV. N is found from the detector's
    range, so the result is f1 / Z as from `reconstruct`, and f1 if the range holds all recoils.
    """
    detector = weights.seen_through(detector, interaction)
    weights.check_detector(detector, detector.q_max, detector.q_max - detector.q_min)
    alpha = kinematics.alpha(positive(wimp_mass, "the WIMP mass"), mean_mass(detector.target))

    def eta(energy: Array) -> Array:
        weight = weights.event_weights(energy, jnp.ones(energy.shape, bool), detector)
        return weight * elementwise(spectrum, energy) / weights.form_factor(energy, detector)

    nodes, widths = energy_nodes(detector.q_min, detector.q_max, panels=128)
    norm = 2 / (alpha * jnp.sum(widths * eta(nodes) / jnp.sqrt(nodes)))
    energy = jnp.asarray((non_negative(v, "a speed") / alpha) ** 2)
    return -2 * norm * jax.jvp(eta, (energy,), (energy,))[1]
