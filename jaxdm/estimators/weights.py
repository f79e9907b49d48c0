"""Undoing the detector event by event, and refusing detectors for which that cannot be right."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.events.events import Events
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.nuclei.form_factors import first_zero, mean_form_factor
from jaxdm.physics.nuclei.targets import coherence, isotopes
from jaxdm.physics.rates.interaction_checks import check_interaction, sampled_weights
from jaxdm.quantities.checks import instance

FEWEST_EVENTS = 10
_ANY_MASS, _FAINTEST = 100.0, 1e-5  # GeV, and a share of the highest form factor
INSTEAD = "the event-level likelihood (--method events, or fit a DataSet)"


def _is_coherent(detector: Detector) -> bool:
    return detector._interaction is None or isinstance(detector._interaction, SpinIndependent)


def _of_interaction(energy: OldNumbers, detector: Detector) -> Array:
    """What takes the place of the target's mean F^2."""
    weights = sampled_weights(detector._interaction, detector, jnp.asarray(energy), _ANY_MASS)
    return weights.eta / float(coherence(detector.target).sum())


def form_factor(energy: Array, detector: Detector) -> Array:
    """What the estimators divide a window's exponential by.

    An interaction can make a spectrum far from exponential, so all of it but its size and a
    coherent F^2 goes into the events' weights.
    """
    if detector._interaction is None:
        return mean_form_factor(detector.form_factor, energy, detector.target)
    low = detector.q_min + 0.1 * (detector.q_max - detector.q_min)
    size = _of_interaction(low, detector)
    if _is_coherent(detector):
        return size * mean_form_factor(detector.form_factor, energy, detector.target)
    return size * jnp.ones_like(energy)


def _is_steep(energy: OldNumbers, detector: Detector) -> bool:
    weights = form_factor(energy, detector) / _of_interaction(energy, detector)
    return not is_traced(weights) and bool(weights.max() > 200 * weights.min())


def seen_through(detector: Detector, interaction: Interaction | None) -> Detector:
    """The detector for estimators, if the interaction is a form factor times eta."""
    instance(detector, Detector, "the detector")._require_energies("the windowed method")
    if interaction is None:
        return detector
    check_interaction(interaction, [detector])
    energy = detector.q_min + (detector.q_max - detector.q_min) * np.linspace(0, 1, 65)
    light, heavy = (sampled_weights(interaction, detector, energy, m) for m in (10.0, _ANY_MASS))
    name, flaw = type(interaction).__name__, ""
    if interaction.splitting is not None or heavy.h is not None:
        flaw = "is inelastic" if heavy.h is None else "depends on the WIMP's speed"
    elif not is_traced(heavy):
        top, ratio = float(heavy.eta.max()), np.asarray(light.eta / heavy.eta)
        if not (heavy.eta > _FAINTEST * top).all():
            flaw = f"all but vanishes at {energy[np.argmin(heavy.eta)]:.3g} keV"
        elif np.ptp(ratio) > 1e-3 * ratio.max():
            flaw = "changes its shape with the WIMP mass"
        elif _is_steep(energy, detector._replaced(_interaction=interaction)):
            warn(f"{name} is so steep here that the windowed method is rough: use {INSTEAD}")
    if flaw:
        raise InputError(
            f"the windowed method needs a form factor times eta, and {name} {flaw}: use {INSTEAD}"
        )
    return detector._replaced(_interaction=interaction)


def efficiency(energy: Array, detector: Detector) -> Array:
    """The detector's efficiency, averaged over its elements as they contribute to the rate."""
    target = detector.target
    symbols = np.array([nucleus.element for nucleus in target.nuclei])
    shares = coherence(target) / coherence(target).sum()
    total = jnp.zeros_like(energy)
    for element in target.elements:
        measured = evaluate(detector.efficiency, energy, element)
        true = evaluate(detector.true_efficiency, energy, element)
        total += float(shares[symbols == element].sum()) * measured * true
    return total


def is_unweighted(detector: Detector) -> bool:
    return (
        detector.efficiency is None
        and detector.true_efficiency is None
        and detector._interaction is None
    )


def event_weights(energy: Array, used: Array, detector: Detector) -> Array:
    """1 / efficiency for the events that are used, and 0 for the rest."""
    if is_unweighted(detector):
        return used.astype(float)
    weights = 1 / jnp.maximum(efficiency(energy, detector), 1e-6)
    if detector._interaction is not None:
        weights *= form_factor(energy, detector) / _of_interaction(energy, detector)
    return jnp.where(used, weights, 0.0)


@compiled
def _survey(detector: Detector, high: Scalar) -> tuple[Array, Array, Array]:
    energy = jnp.linspace(detector.q_min, high, 513)[1:]
    return energy, efficiency(energy, detector), evaluate(detector.resolution, energy)


def check_detector(detector: Detector, high: Scalar, first_bin: Scalar) -> None:
    """Raise where the windowed estimators are wrong up to `high` keV; warn where they are poor."""
    target = detector.target
    if detector.quenching is not None:
        raise InputError(
            "the windowed method needs recoil energies, not a detector with quenching: convert "
            f"the events as they are read, or use {INSTEAD}"
        )
    if detector.live is not None:
        warn(f"the windowed method uses no dates or live periods: for those, use {INSTEAD}")
    _, mass, share = isotopes(target)
    if np.sqrt(share @ (np.log(mass) - share @ np.log(mass)) ** 2) > 0.1:
        raise InputError(
            f"the nuclei of {target.name} differ so much that an energy does not fix a speed, "
            f"which the windowed method needs: use {INSTEAD}"
        )
    if is_traced((detector, high, first_bin)):
        return
    zero = first_zero(detector.form_factor, target) if _is_coherent(detector) else np.inf
    advice = f"keep q_max below {np.floor(0.6 * zero):g} keV, or use {INSTEAD}"
    if float(high) >= 0.9 * zero:
        raise InputError(
            f"the form factor of {target.name} vanishes at {zero:.0f} keV, and the windowed "
            f"method divides by it: {advice}"
        )
    if float(high) > 0.6 * zero:
        warn(f"the form factor of {target.name} is tiny near {float(high):.3g} keV: {advice}")
    if not is_unweighted(detector) or detector.resolution is not None:
        _check_curves(detector, high, float(first_bin))


def _check_curves(detector: Detector, high: Scalar, first_bin: float) -> None:
    with jax.ensure_compile_time_eval():
        energy, accepted, sigma = map(np.asarray, _survey(detector, high))
    if (blind := accepted <= 0.01 * accepted.max()).any():
        raise InputError(
            f"the efficiency is all but zero at {energy[blind][0]:.3g} keV, and the windowed "
            f"method divides by it: narrow the range, or use {INSTEAD}"
        )
    widest = sigma[energy <= max(float(detector.q_min) + first_bin, energy[0])].max()
    if detector.resolution is not None and widest > 0.1 * first_bin:
        message = (
            f"the resolution ({widest:.3g} keV) is comparable to the first bin ({first_bin:.3g} "
            f"keV), and the windowed method does not unfold it: widen the bins, or use {INSTEAD}"
        )
        if widest > 0.5 * first_bin:
            raise InputError(message)
        warn(message)


def check_count(used: int | None, detector: Detector) -> None:
    if used is not None and used < FEWEST_EVENTS:
        raise InputError(
            f"too few events: {used} in range in {detector.target.name}, and the windowed method "
            f"needs {FEWEST_EVENTS}; {INSTEAD} works with any number"
        )


def check_threshold(events: Events, detector: Detector) -> None:
    """Warn if the events start so far above q_min that it cannot be the real threshold."""
    if is_traced((events, detector)) or not _is_coherent(detector):
        return
    energy = events.to_numpy().astype(float)
    energy = energy[(energy >= float(detector.q_min)) & (energy <= float(detector.q_max))]
    if len(energy) < FEWEST_EVENTS:
        return
    rank = min(max(len(energy) // 4, 5), 30)
    lowest, later = np.partition(energy, [0, rank])[[0, rank]]
    span = np.array([float(detector.q_min), lowest, later])
    if not is_unweighted(detector):
        with jax.ensure_compile_time_eval():
            grid, accepted, _ = map(np.asarray, _survey(detector, float(later)))
        span = np.interp(span, grid, np.cumsum(accepted))
    # If the rate does not rise with energy, the chance that the first rank + 1 events all avoid
    # the gap is at most this.
    if span[2] > span[1] and ((span[2] - span[1]) / (span[2] - span[0])) ** rank < 1e-4:
        warn(
            f"the lowest event is at {lowest:.4g} keV, too far above the stated threshold of "
            f"{float(detector.q_min):g} keV to be chance: check q_min and the efficiency"
        )
