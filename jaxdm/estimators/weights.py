"""How the estimators undo the detector: a weight for each event, and a form factor.

The windowed method of Shan (arXiv:1403.5610) assumes a spectrum that is the squared nuclear form
factor F^2(Q) times the halo's mean inverse speed eta(v_min). To get such a spectrum, each event at
the recoil energy Q gets the weight 1 / efficiency. Another interaction than the default one can be
undone in the same way, if it only multiplies eta by a function of Q. `with_interaction` checks
that, and stores the interaction in the detector, where the other functions here find it.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats
from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.nuclei.form_factors import mean_form_factor
from jaxdm.physics.nuclei.targets import coherence
from jaxdm.physics.rates.interaction_checks import check_interaction, sampled_weights
from jaxdm.quantities.checks import instance_of

FEWEST_EVENTS = 10
"""The fewest events with which the estimators work."""

INSTEAD = "the event-level likelihood (--method events, or fit a DataSet)"
"""What messages advise where the windowed method does not serve."""

_LEAST_EFFICIENCY = 1e-6  # which keeps a weight finite

# An interaction's factor on eta is evaluated for a WIMP of this mass in GeV. Any mass would do,
# since the factor must have the same shape for a light WIMP.
_REFERENCE_MASS, _LIGHT_MASS = 100.0, 10.0
_SAME_SHAPE = 1e-3  # how much the ratio of the factors at these two masses may vary
_FAINTEST = 1e-5  # the least that the factor may be, as a share of its highest value
_STEEPEST = 200  # the ratio of the largest weight to the smallest, above which there is a warning
_PROBED_ENERGIES = 65  # at which these three conditions are tested


def is_unweighted(detector: Detector) -> bool:
    """Whether every event has the weight 1, since there is no efficiency and no interaction."""
    return (
        detector.efficiency is None
        and detector.true_efficiency is None
        and detector._interaction is None
    )


def is_coherent(detector: Detector) -> bool:
    """Whether the scattering is spin-independent, so that the spectrum holds the usual F^2."""
    return detector._interaction is None or isinstance(detector._interaction, SpinIndependent)


def efficiency(energy: Float[Array, "*events"], detector: Detector) -> Float[Array, "*events"]:
    """The detector's efficiency, averaged over its elements as they contribute to the rate.

    The method takes measured and true energies as equal, so it multiplies the efficiencies in both.
    """
    target = detector.target
    element_of_nucleus = np.array([nucleus.element for nucleus in target.nuclei])
    # A nucleus's coherence is its mass fraction times A^2.
    rate_shares = coherence(target) / coherence(target).sum()
    total = jnp.zeros_like(energy)
    for element in target.elements:
        in_measured = evaluate(detector.efficiency, energy, element)
        in_true = evaluate(detector.true_efficiency, energy, element)
        total += float(rate_shares[element_of_nucleus == element].sum()) * in_measured * in_true
    return total


def event_weights(
    energy: Float[Array, "*events"], used: Bool[Array, "*events"], detector: Detector
) -> Float[Array, "*events"]:
    """The weight of each event that is `used`, and 0 for the rest.

    With an interaction, it also undoes the part of it that `form_factor` leaves out:

        w = 1 / efficiency                                        with no interaction
        w = form_factor / (efficiency * interaction's factor)     with one
    """
    if is_unweighted(detector):
        return used.astype(float)
    weights = 1 / jnp.maximum(efficiency(energy, detector), _LEAST_EFFICIENCY)
    if detector._interaction is not None:
        weights *= form_factor(energy, detector) / _interaction_factor(energy, detector)
    return jnp.where(used, weights, 0.0)


def form_factor(energy: Float[AnyArray, "*events"], detector: Detector) -> Float[Array, "*events"]:
    """The F^2 of the estimators' formulas, at recoil energies in keV.

    With no interaction it is the mean over the target's nuclei. An interaction can make a spectrum
    far from exponential, so most of it goes into the events' weights. Only its overall size stays
    here, which is its factor on eta a tenth of the way up the detector's range, times the usual F^2
    if it is spin-independent.
    """
    energy = cast(Array, energy)  # the form factors take a NumPy array as well
    if detector._interaction is None:
        return mean_form_factor(detector.form_factor, energy, detector.target)
    reference_energy = detector.q_min + 0.1 * (detector.q_max - detector.q_min)
    size = _interaction_factor(reference_energy, detector)
    if is_coherent(detector):
        return size * mean_form_factor(detector.form_factor, energy, detector.target)
    return size * jnp.ones_like(energy)


def _interaction_factor(energy: Floats, detector: Detector) -> Array:
    """Give what takes the place of F^2 in the spectrum, for the detector's stored interaction.

    The energies are in keV. The result is the mean F^2 for the default, spin-independent one.
    """
    assert detector._interaction is not None
    # These replace A^2 F^2 in the rate, so the target's mean A^2, its coherence, is divided out.
    factors = sampled_weights(detector._interaction, detector, jnp.asarray(energy), _REFERENCE_MASS)
    return factors.eta / float(coherence(detector.target).sum())


def with_interaction(detector: Detector, interaction: Interaction | None) -> Detector:
    """Give the detector with the `interaction` stored in it, as the estimators take it.

    This raises unless the detector measures energies and the interaction's spectrum is a form
    factor times eta. It warns if the interaction makes the events' weights very uneven.
    """
    instance_of(detector, Detector, "the detector")._require_energies("the windowed method")
    if interaction is None:
        return detector
    check_interaction(interaction, [detector])
    _check_is_form_factor(interaction, detector)
    return detector._replaced(_interaction=interaction)


def _check_is_form_factor(interaction: Interaction, detector: Detector) -> None:
    """Raise unless the interaction multiplies eta by a positive function of the energy alone.

    It also warns if undoing that function makes the events' weights very uneven. While JAX is
    tracing the function's values, only a dependence on the speed and a mass splitting are refused.
    """
    name = type(interaction).__name__

    def refusal(flaw: str) -> InputError:
        """Make the error for an interaction with this `flaw`, which completes its sentence."""
        return InputError(
            f"the windowed method needs a form factor times eta, and {name} {flaw}: use {INSTEAD}"
        )

    span = detector.q_max - detector.q_min
    energy = detector.q_min + span * np.linspace(0, 1, _PROBED_ENERGIES)
    # The interaction's factors on the halo's integrals, for a light and for a heavy WIMP.
    light = sampled_weights(interaction, detector, energy, _LIGHT_MASS)
    heavy = sampled_weights(interaction, detector, energy, _REFERENCE_MASS)
    if heavy.h is not None:  # the factor on a second integral over the halo, beside eta
        raise refusal("depends on the WIMP's speed")
    if interaction.splitting is not None:
        raise refusal("is inelastic")
    if is_traced(heavy):
        return
    highest, ratio = float(heavy.eta.max()), np.asarray(light.eta / heavy.eta)
    if not (heavy.eta > _FAINTEST * highest).all():
        raise refusal(f"all but vanishes at {energy[np.argmin(heavy.eta)]:.3g} keV")
    if np.ptp(ratio) > _SAME_SHAPE * ratio.max():
        raise refusal("changes its shape with the WIMP mass")
    if _is_steep(energy, detector._replaced(_interaction=interaction)):
        warn(f"{name} is so steep here that the windowed method is rough: use {INSTEAD}")


def _is_steep(energy: Float[AnyArray, "energies"], detector: Detector) -> bool:
    """Whether the weights that undo the interaction differ widely among these energies."""
    weights = form_factor(energy, detector) / _interaction_factor(energy, detector)
    return not is_traced(weights) and bool(weights.max() > _STEEPEST * weights.min())
