"""The speed distribution f1(v) from a recoil spectrum that is given as a function.

This is the exact relation that `points.py` estimates from a finite list of events.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import elementwise, energy_nodes
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.estimators import weights
from jaxdm.estimators.applicability import check_detector
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.quantities.checks import non_negative, positive

_PANELS = 128  # of the Gauss-Legendre rule for the normalization


def f1_from_spectrum(
    v: Numbers,
    spectrum: Callable[[Array], Array],
    detector: Detector,
    wimp_mass: Scalar,
    *,
    interaction: Interaction | None = None,
) -> Float[Array, "..."]:
    """Find the speed distribution f1(v) by differentiating a recoil spectrum.

    From Shan (arXiv:1403.5610, section 2.1.1, equations 6 and 7), with the form factor F and
    alpha = v_min / sqrt(Q):

        e(Q)  = spectrum(Q) / (F^2(Q) efficiency(Q))
        f1(v) = -2 norm Q de/dQ        at Q = (v / alpha)^2
        norm  = (2 / alpha) / (integral of e(Q) / sqrt(Q) dQ)

    The integral covers only the detector's range. So the result is f1 / Z, as from `reconstruct`,
    where Z is the integral of the mean inverse speed eta(v) over that range's speeds. Z is 1 if
    the range holds all recoils.

    Args:
        v: the speeds in km/s.
        spectrum: the recorded spectrum in any unit, as a JAX function of one energy in keV.
        detector: the detector, which gives the target, the energy range and the efficiency.
        wimp_mass: the WIMP mass in GeV.
        interaction: how the WIMP scatters, as in `reconstruct`.

    Returns:
        f1 / Z in s/km, with the shape of `v`.
    """
    detector = weights.with_interaction(detector, interaction)
    check_detector(detector, detector.q_max, first_bin=detector.q_max - detector.q_min)
    alpha = kinematics.alpha(positive(wimp_mass, "the WIMP mass"), mean_mass(detector.target))

    def reduced_spectrum(energy: Array) -> Array:
        """e(Q) at energies in keV, which is proportional to eta at v_min."""
        weight = weights.event_weights(energy, jnp.ones(energy.shape, bool), detector)
        return weight * elementwise(spectrum, energy) / weights.form_factor(energy, detector)

    nodes, widths = energy_nodes(detector.q_min, detector.q_max, panels=_PANELS)
    norm = 2 / (alpha * jnp.sum(widths * reduced_spectrum(nodes) / jnp.sqrt(nodes)))
    energy = jnp.asarray((non_negative(v, "a speed") / alpha) ** 2)
    # With Q itself as the tangent, this is Q de/dQ.
    _, q_times_derivative = jax.jvp(reduced_spectrum, (energy,), (energy,))
    return -2 * norm * q_times_derivative
