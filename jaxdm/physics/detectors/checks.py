"""What a detector's curves are held to, as far as their values are known outside a trace."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced, written_in_jax
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.curves import Combined, Curve, evaluate, is_constant, pieces
from jaxdm.quantities.checks import fraction, non_negative

if TYPE_CHECKING:
    from jaxdm.physics.detectors.detector import Detector

Range = tuple[OldNumbers, OldNumbers]
_UNRESOLVED = 0.003  # the share of a background's count by which more nodes may change it
_evaluate = compiled(evaluate)


def check_curves(detector: "Detector") -> None:
    """Raise for values that make no sense, and warn of tables that stop short."""
    elements, measured = detector.target.elements, (detector.q_min, detector.q_max)
    _check(detector.efficiency, "the efficiency", fraction, elements, measured)
    _check(detector.resolution, "the resolution", non_negative, (), measured)
    true = true_range(detector)
    _check(detector.true_efficiency, "the efficiency", fraction, elements, true)
    for name, background in detector._backgrounds.items():
        for term in backgrounds.recorded_terms(background):
            _check(term, "the background", non_negative, (), measured)
        for term in backgrounds.recoil_terms(background):
            _check(term, "a recoil spectrum", non_negative, elements, true)
        if backgrounds.may_hold_lines(background) and not is_traced((background, measured)):
            _check_lines(background, f"the background {name}".strip(), measured)
    if detector.resolution is not None and detector.quenching is None and not is_traced(detector):
        _check_margins(detector)


def _check(
    curve: Any, name: str, check: Callable, elements: tuple[str, ...], ends: Range | None
) -> None:
    for piece in pieces(curve, elements, name):
        if ends is None or is_traced((piece, ends)):
            continue
        if isinstance(piece, Curve):
            _check_coverage(piece, name, *ends)
        elif isinstance(piece, jax.tree_util.Partial):
            values = _tried(piece, name, np.linspace(*ends, 257))
            check(values, f"{name} from {ends[0]:g} to {ends[1]:g} keV")


def _tried(curve: Any, name: str, energy: OldNumbers, element: str | None = None) -> OldNumbers:
    with written_in_jax(name):
        return _evaluate(curve, energy, element, True)


def _check_coverage(table: Curve, name: str, low: float, high: float) -> None:
    first, last, slack = table.energies[0], table.energies[-1], 1e-3 * (high - low)
    short_below = first > low + slack and table.values[0] > 0
    if short_below or (last < high - slack and table.values[-1] > 0):
        taken = "constant" if name == "the resolution" else "zero"
        warn(
            f"{name} is tabulated from {first:g} to {last:g} keV and is taken as {taken} in "
            f"the rest of the range, {low:g} to {high:g} keV"
        )


@compiled
def _usual_and_finer_count(background: Any, bins: Array) -> list[Array]:
    """With the nodes of a limit or of a fit's first check, and with eight times as many."""
    return [backgrounds.recorded_counts(background, bins, detail)[0] for detail in (4, 32)]


def _check_lines(background: Any, name: str, ends: Range) -> None:
    """Warn of a line in a recorded background that falls between the nodes of its integral."""
    with written_in_jax(name):
        counts = _usual_and_finer_count(background, np.array([ends], float))
    if is_traced(counts):
        return
    usual, finer = map(float, counts)
    if abs(usual - finer) > _UNRESOLVED * finer:
        warn(
            f"{name} has a feature that is too narrow for the range {ends[0]:g} to {ends[1]:g} "
            f"keV: its integral is {usual:.4g} per kg day, but {finer:.4g} with more nodes. Narrow "
            "the range, or split it among several data sets"
        )


def true_range(detector: "Detector") -> Range | None:
    """The recoil energies that are measured in the range, after checking the quenching."""
    quenching, elements = detector.quenching, detector.target.elements
    if quenching is None:
        return detector.q_min, detector.q_max
    pieces(quenching, elements, "the quenching")
    if missing := [element for element in elements if not _covers(quenching, element)]:
        raise InputError(f"the quenching has no value for {missing[0]}: name every element")
    if is_traced((quenching, detector.q_min, detector.q_max)):
        return None
    true, ends = detector.q_max * np.geomspace(1e-6, 1e3, 1024), []
    for element in elements:
        factor = _tried(quenching, "the quenching", true, element)
        if is_traced(factor):
            return None
        mean = true * np.asarray(factor, float)
        last = int(np.argmax(mean >= detector.q_max))
        mean = mean[: last + 1]
        if not (last and (np.diff(mean) >= 0).all() and mean[0] >= 0):
            verb = "be positive" if is_constant(quenching) else "give energies that rise to q_max"
            raise InputError(f"the quenching of {element} must {verb}")
        ends.append(np.interp([detector.q_min, detector.q_max], mean, true[: last + 1]))
    return float(np.min(ends)), float(np.max(ends))


def _covers(curve: Any, element: str) -> bool:
    if isinstance(curve, Combined):
        return any(_covers(part, element) for part in curve.parts)
    return curve.get(element) is not None if isinstance(curve, dict) else True


def _check_margins(detector: "Detector") -> None:
    """Warn of a true efficiency that stops where recoils are still smeared into the range."""
    parts = pieces(detector.true_efficiency, detector.target.elements, "the efficiency")
    for table in (part for part in parts if isinstance(part, Curve)):
        edges, ends = np.array([detector.q_min, detector.q_max]), np.array([0, -1])
        stops, values = np.asarray(table.energies)[ends], np.asarray(table.values)[ends]
        if not (abrupt := (stops > 0) & (values > 0.01)).any():
            continue
        with jax.ensure_compile_time_eval():
            sigma = evaluate(detector.resolution, jax.numpy.asarray(edges), hold=True)
        if is_traced(sigma):  # the function reads a traced variable
            return
        for stop in stops[abrupt & (abs(stops - edges) < 2 * np.asarray(sigma))]:
            warn(
                f"the efficiency in true energy is zero beyond {stop:g} keV, though the "
                "resolution carries recoils from there into the range: extend its table"
            )
