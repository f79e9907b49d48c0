"""The checks of a detector's curves, which run when it is made.

A curve is a function of energy, such as an efficiency. A user's function is tried on a grid of
energies, and a table must cover the range in which it is used. Values that JAX is tracing cannot be
known, and pass unchecked.
"""

from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced, written_in_jax
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors import background_rates
from jaxdm.physics.detectors.backgrounds import Background
from jaxdm.physics.detectors.curves import (
    AnyCurve,
    Combined,
    Curve,
    ValueCheck,
    evaluate,
    is_constant,
    pieces,
)
from jaxdm.quantities.checks import fraction, non_negative

if TYPE_CHECKING:
    from jaxdm.physics.detectors.detector import Detector

Range: TypeAlias = tuple[Scalar, Scalar]
"""The lowest and the highest of some energies, in keV."""

_TRIAL_ENERGIES = 257  # at which a user's function is tried
_COVERAGE_SLACK = 1e-3  # the fraction of a range by which a table may fall short of either end
_NEGLIGIBLE_EFFICIENCY = 0.01  # a table that ends on more than this ends abruptly

# A background's integral is taken twice, with these multiples of the basic number of nodes. An
# upper limit uses the smaller multiple, and so does a fit when it first checks its accuracy.
_USUAL_DETAIL = 4
_FINER_DETAIL = 32
_INTEGRAL_TOLERANCE = 0.003  # the fraction by which the two integrals may differ

_compiled_evaluate = compiled(evaluate)


def check_curves(detector: "Detector") -> None:
    """Raise for curves whose values make no sense, and warn of tables that stop short.

    It also warns of lines in a background that are too narrow to integrate. Of a background's
    terms, the recorded ones are curves in measured energy, and the recoil ones in true energy.
    """
    elements = detector.target.elements
    no_elements = ()  # for the curves that cannot differ between elements
    measured = (detector.q_min, detector.q_max)
    _check_curve(detector.efficiency, "the efficiency", fraction, elements, measured)
    _check_curve(detector.resolution, "the resolution", non_negative, no_elements, measured)
    true = true_range(detector)
    _check_curve(detector.true_efficiency, "the efficiency", fraction, elements, true)
    for name, background in detector._backgrounds.items():
        for term in background_rates.recorded_terms(background):
            _check_curve(term, "the background", non_negative, no_elements, measured)
        for term in background_rates.recoil_terms(background):
            _check_curve(term, "a recoil spectrum", non_negative, elements, true)
        if background_rates.may_hold_lines(background) and not is_traced((background, measured)):
            _warn_of_unresolved_lines(background, f"the background {name}".strip(), measured)
    if detector.resolution is not None and detector.quenching is None and not is_traced(detector):
        _warn_of_short_true_efficiency(detector)


def _check_curve(
    curve: AnyCurve, name: str, check: ValueCheck, elements: tuple[str, ...], ends: Range | None
) -> None:
    """Warn of a curve's tables that stop short, and raise if its functions give invalid values.

    A curve may be a sum, a product or a mapping by element. `pieces` lists the numbers, tables and
    functions in it, and refuses a mapping that names anything but the `elements`.

    Args:
        curve: the curve, whose numbers were checked when it was made.
        name: what messages call it.
        check: a function of values and their name, which raises if they are invalid.
        elements: the elements that it may name.
        ends: the range in which it is used, or None if that is not known.
    """
    for piece in pieces(curve, elements, name):
        if ends is None or is_traced((piece, ends)):
            continue
        low, high = ends
        if isinstance(piece, Curve):
            _warn_of_short_table(piece, name, low, high)
        elif isinstance(piece, jax.tree_util.Partial):  # a user's function
            values = _trial_values(piece, name, np.linspace(low, high, _TRIAL_ENERGIES))
            check(values, f"{name} from {low:g} to {high:g} keV")


def _trial_values(
    curve: AnyCurve, name: str, energy: Float[AnyArray, "energies"], element: str | None = None
) -> Float[Array, "energies"]:
    """Give a curve's values at energies in keV, for one `element` if it differs between them.

    A table keeps its end values beyond its ends (`hold`). If JAX cannot trace a function in the
    curve, the error calls the curve by its `name`.
    """
    with written_in_jax(name):
        return _compiled_evaluate(curve, energy, element, hold=True)


def _warn_of_short_table(table: Curve, name: str, low: Scalar, high: Scalar) -> None:
    """Warn if a table ends inside the range from `low` to `high` keV on a value above zero."""
    first, last = table.energies[0], table.energies[-1]
    slack = _COVERAGE_SLACK * (high - low)
    starts_late = first > low + slack and table.values[0] > 0
    ends_early = last < high - slack and table.values[-1] > 0
    if starts_late or ends_early:
        beyond = "constant" if name == "the resolution" else "zero"
        warn(
            f"{name} is tabulated from {first:g} to {last:g} keV and is taken as {beyond} in "
            f"the rest of the range, {low:g} to {high:g} keV"
        )


@compiled
def _usual_and_finer_count(background: Background, one_bin: Float[Array, "1 2"]) -> list[Array]:
    """Give a background's events per kg day in one bin, by a usual and by a finer quadrature.

    `one_bin` holds the two edges in keV. Only the terms given in measured energy are counted.
    """
    return [
        background_rates.recorded_counts(background, one_bin, detail)[0]
        for detail in (_USUAL_DETAIL, _FINER_DETAIL)
    ]


def _warn_of_unresolved_lines(background: Background, name: str, ends: Range) -> None:
    """Warn of a line in a recorded background that falls between the nodes of its integral."""
    with written_in_jax(name):
        counts = _usual_and_finer_count(background, np.array([ends], float))
    if is_traced(counts):
        return
    usual, finer = map(float, counts)
    if abs(usual - finer) > _INTEGRAL_TOLERANCE * finer:
        low, high = ends
        warn(
            f"{name} has a feature that is too narrow for the range {low:g} to {high:g} "
            f"keV: its integral is {usual:.4g} per kg day, but {finer:.4g} with more nodes. Narrow "
            "the range, or split it among several data sets"
        )


def true_range(detector: "Detector") -> Range | None:
    """Check the quenching, and return the true energies that it takes to `q_min` and `q_max`.

    For several elements, the range spans those of them all. It ignores the resolution, and is None
    if traced values keep the quenching from being inverted.
    """
    quenching, elements = detector.quenching, detector.target.elements
    if quenching is None:
        return detector.q_min, detector.q_max
    pieces(quenching, elements, "the quenching")  # which refuses an element of another target
    for element in elements:
        if not _has_value_for(quenching, element):
            raise InputError(f"the quenching has no value for {element}: name every element")
    if is_traced((quenching, detector.q_min, detector.q_max)):
        return None
    ranges = []
    for element in elements:
        of_element = _true_range_of_element(detector, element)
        if of_element is None:
            return None
        ranges.append(of_element)
    return float(np.min(ranges)), float(np.max(ranges))


def _true_range_of_element(detector: "Detector", element: str) -> Float[np.ndarray, "2"] | None:
    """Return the true energies that one element's quenching takes to `q_min` and `q_max`.

    The quenching is inverted on a wide grid, on which the measured energy must rise to `q_max`. The
    result is None if the quenching reads a traced value.
    """
    true = detector.q_max * np.geomspace(1e-6, 1e3, 1024)
    factor = _trial_values(detector.quenching, "the quenching", true, element)
    if is_traced(factor):
        return None
    measured = true * np.asarray(factor, float)
    last = int(np.argmax(measured >= detector.q_max))  # which is 0 if q_max is never reached
    true, measured = true[: last + 1], measured[: last + 1]
    rises_to_q_max = last > 0 and (np.diff(measured) >= 0).all() and measured[0] >= 0
    if not rises_to_q_max:
        if is_constant(detector.quenching):
            raise InputError(f"the quenching of {element} must be positive")
        raise InputError(f"the quenching of {element} must give energies that rise to q_max")
    return np.interp([detector.q_min, detector.q_max], measured, true)


def _has_value_for(curve: AnyCurve, element: str) -> bool:
    """Tell whether some part of a curve applies to this element."""
    if isinstance(curve, Combined):
        return any(_has_value_for(part, element) for part in curve.parts)
    if isinstance(curve, dict):
        return curve.get(element) is not None
    return True


def _warn_of_short_true_efficiency(detector: "Detector") -> None:
    """Warn of a true efficiency that stops where recoils are still smeared into the range.

    That is a table which ends abruptly, within two sigma of the resolution from that end of the
    range.
    """
    range_ends = np.array([detector.q_min, detector.q_max])
    first_and_last = np.array([0, -1])
    for table in pieces(detector.true_efficiency, detector.target.elements, "the efficiency"):
        if not isinstance(table, Curve):
            continue
        table_ends = np.asarray(table.energies)[first_and_last]
        end_values = np.asarray(table.values)[first_and_last]
        is_abrupt = (table_ends > 0) & (end_values > _NEGLIGIBLE_EFFICIENCY)
        if not is_abrupt.any():
            continue
        with jax.ensure_compile_time_eval():
            sigma = evaluate(detector.resolution, jnp.asarray(range_ends), hold=True)
        if is_traced(sigma):  # the function reads a traced variable
            return
        is_near = abs(table_ends - range_ends) < 2 * np.asarray(sigma)
        for end in table_ends[is_abrupt & is_near]:
            warn(
                f"the efficiency in true energy is zero beyond {end:g} keV, though the "
                "resolution carries recoils from there into the range: extend its table"
            )
