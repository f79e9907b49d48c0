"""Checks that the windowed method applies to a detector and its events.

That method finds the WIMPs' speed distribution from the events in windows of recoil energy, with no
halo model. It turns each recoil energy into one WIMP speed, divides by the form factor and by the
efficiency, and does not unfold the resolution. These checks raise where that gives wrong answers,
and warn where it gives poor ones. They skip whatever JAX is tracing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError, warn
from jaxdm.estimators.weights import FEWEST_EVENTS, INSTEAD, efficiency, is_coherent, is_unweighted
from jaxdm.events.events import Events
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.nuclei.form_factors import first_zero
from jaxdm.physics.nuclei.targets import isotopes

_MOST_MASS_SPREAD = 0.1  # the standard deviation of ln(mass) among the target's nuclei
# The highest energy used, as a share of the energy at which the form factor first vanishes.
_WARN_NEAR_ZERO, _REFUSE_NEAR_ZERO = 0.6, 0.9
# The resolution, as a share of the first bin's width.
_WARN_RESOLUTION, _REFUSE_RESOLUTION = 0.1, 0.5
_BLIND = 0.01  # an efficiency that counts as zero, as a share of the highest
_SURVEYED_ENERGIES = 512
_UNLIKELY_GAP = 1e-4  # the chance below which a gap above the threshold is reported


def check_detector(detector: Detector, high: Scalar, first_bin: Scalar) -> None:
    """Raise if the method is wrong for this detector, and warn if it is poor.

    It is wrong with quenching, with nuclei of very different masses, near a zero of the form factor
    or of the efficiency, and with a resolution that blurs the first energy bin.

    Args:
        high: the highest energy that is used, in keV.
        first_bin: the first bin's width in keV, with which the resolution is compared.
    """
    target = detector.target
    if detector.quenching is not None:
        raise InputError(
            "the windowed method needs recoil energies, not a detector with quenching: convert "
            f"the events as they are read, or use {INSTEAD}"
        )
    if detector.live is not None:
        warn(f"the windowed method uses no dates or live periods: for those, use {INSTEAD}")
    _, masses, mass_fractions = isotopes(target)
    deviations = np.log(masses) - mass_fractions @ np.log(masses)
    if np.sqrt(mass_fractions @ deviations**2) > _MOST_MASS_SPREAD:
        raise InputError(
            f"the nuclei of {target.name} differ so much that an energy does not fix a speed, "
            f"which the windowed method needs: use {INSTEAD}"
        )
    if is_traced((detector, high, first_bin)):
        return
    _check_form_factor(detector, float(high))
    if not is_unweighted(detector) or detector.resolution is not None:
        _check_curves(detector, high, float(first_bin))


def _check_form_factor(detector: Detector, high: float) -> None:
    """Raise or warn if `high` keV is near or beyond the form factor's first zero.

    Only spin-independent scattering, which `is_coherent`, has that form factor.
    """
    target = detector.target
    zero = first_zero(detector.form_factor, target) if is_coherent(detector) else np.inf
    advice = f"keep q_max below {np.floor(_WARN_NEAR_ZERO * zero):g} keV, or use {INSTEAD}"
    if high >= _REFUSE_NEAR_ZERO * zero:
        raise InputError(
            f"the form factor of {target.name} vanishes at {zero:.0f} keV, and the windowed "
            f"method divides by it: {advice}"
        )
    if high > _WARN_NEAR_ZERO * zero:
        warn(f"the form factor of {target.name} is tiny near {high:.3g} keV: {advice}")


class _Survey(NamedTuple):
    """A detector's efficiency, and its resolution in keV, at evenly spaced energies in keV."""

    energy: Float[np.ndarray, "energies"]
    efficiency: Float[np.ndarray, "energies"]
    resolution: Float[np.ndarray, "energies"]


def _survey(detector: Detector, high: Scalar) -> _Survey:
    """Evaluate the detector's curves above q_min and up to `high` keV, even inside `jit`."""
    with jax.ensure_compile_time_eval():
        return _Survey(*(np.asarray(values) for values in _curves_on_grid(detector, high)))


@compiled
def _curves_on_grid(detector: Detector, high: Scalar) -> tuple[Array, Array, Array]:
    """Compute the fields of a `_Survey` on the device."""
    energy = jnp.linspace(detector.q_min, high, _SURVEYED_ENERGIES + 1)[1:]
    return energy, efficiency(energy, detector), evaluate(detector.resolution, energy)


def _check_curves(detector: Detector, high: Scalar, first_bin: float) -> None:
    """Raise if the efficiency vanishes; raise or warn if the resolution blurs the first bin.

    The energies up to `high` keV count, and the first bin reaches `first_bin` keV above q_min.
    """
    survey = _survey(detector, high)
    is_blind = survey.efficiency <= _BLIND * survey.efficiency.max()
    if is_blind.any():
        raise InputError(
            f"the efficiency is all but zero at {survey.energy[is_blind][0]:.3g} keV, and the "
            f"windowed method divides by it: narrow the range, or use {INSTEAD}"
        )
    in_first_bin = survey.energy <= max(float(detector.q_min) + first_bin, survey.energy[0])
    widest = survey.resolution[in_first_bin].max()
    if detector.resolution is not None and widest > _WARN_RESOLUTION * first_bin:
        message = (
            f"the resolution ({widest:.3g} keV) is comparable to the first bin ({first_bin:.3g} "
            f"keV), and the windowed method does not unfold it: widen the bins, or use {INSTEAD}"
        )
        if widest > _REFUSE_RESOLUTION * first_bin:
            raise InputError(message)
        warn(message)


def check_count(used: int | None, detector: Detector) -> None:
    """Raise if too few events are `used`. None stands for a number that JAX is tracing."""
    if used is not None and used < FEWEST_EVENTS:
        raise InputError(
            f"too few events: {used} in range in {detector.target.name}, and the windowed method "
            f"needs {FEWEST_EVENTS}; {INSTEAD} works with any number"
        )


def check_threshold(events: Events, detector: Detector) -> None:
    """Warn if the events start so far above q_min that it cannot be the real threshold.

    Take the lowest event, and the one that has n events below it. If the rate does not rise with
    energy, the chance that all those n avoid the gap between q_min and the lowest is at most:

        ((Q_later - Q_lowest) / (Q_later - q_min))^n

    With an efficiency, its integral takes the place of the energy Q. Nothing is checked with under
    10 events, or unless the scattering is spin-independent.
    """
    if is_traced((events, detector)) or not is_coherent(detector):
        return
    energy = events.to_numpy().astype(float)
    energy = energy[(energy >= float(detector.q_min)) & (energy <= float(detector.q_max))]
    if len(energy) < FEWEST_EVENTS:
        return
    n = min(max(len(energy) // 4, 5), 30)  # a quarter of the events, but from 5 to 30
    lowest, later = np.partition(energy, [0, n])[[0, n]]
    positions = np.array([float(detector.q_min), lowest, later])
    if not is_unweighted(detector):
        survey = _survey(detector, float(later))
        positions = np.interp(positions, survey.energy, np.cumsum(survey.efficiency))
    at_threshold, at_lowest, at_later = positions
    if not at_later > at_lowest:
        return
    chance = ((at_later - at_lowest) / (at_later - at_threshold)) ** n
    if chance < _UNLIKELY_GAP:
        warn(
            f"the lowest event is at {lowest:.4g} keV, too far above the stated threshold of "
            f"{float(detector.q_min):g} keV to be chance: check q_min and the efficiency"
        )
