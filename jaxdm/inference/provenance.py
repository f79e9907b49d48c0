"""What lets a reader retrace a result: its set-up, its input files, and the user's own functions.

A set-up here is a dictionary of all that a result was made from, such as its data, model and
priors. This module walks through everything inside one. It notes the files that each part was read
from. Since a set-up can give only the name of a function, it also tabulates the user's own curves
and halos.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.user_code.formulas import is_ours, is_user_code
from jaxdm.inference.parameters.axes import central_value
from jaxdm.inference.parameters.models import default_priors, named_arguments
from jaxdm.inference.parameters.priors import Gaussian, Prior, PriorOrValue, Priors
from jaxdm.inference.summaries.bands import SPEEDS
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.parameter import model_parameter
from jaxdm.results.inputs import Inputs, inputs_of, origin_of, parts_of
from jaxdm.results.result import Result, describe, library_versions

_AnyResult = TypeVar("_AnyResult", bound=Result)

_CURVE_POINTS = 512  # the energies at which a user's curve is tabulated
_CURVES_OF_TRUE_ENERGY = {"true_efficiency", "quenching", "resolution", "rate"}
_LEAST_QUENCHING = 0.05  # so the true energies reach 20 times the measured ones
_MOST_ERROR_CHARACTERS = 200

_evaluate = compiled(evaluate)


def recorded(setup: Mapping[str, object], *further: Inputs) -> dict[str, Any]:
    """Give the fields `setup`, `provenance` and `versions` of a result that was made from `setup`.

    The provenance has the checksums of the input "files", including any `further` ones. By their
    paths in the set-up, it also has "tables" of the user's functions, and "origins": the arguments
    from which an object such as a mass estimate was computed. A function that fails when it is
    tabulated gets its error message in place of a table. Empty sections are left out.
    """
    inputs, tables, origins = Inputs(), {}, {}
    for further_inputs in further:
        inputs.add(further_inputs)
    for part in _walk(_Part(path="", value=setup, priors={}, detector=None)):
        inputs.add(inputs_of(part.value))
        if origin := origin_of(part.value):
            origins[part.path] = describe(origin)
        try:
            if columns := _tabulated(part):
                tables[part.path] = columns
        except Exception as error:  # a user's function may raise anything, and the result is made
            message = f"{type(error).__name__}: {error}"
            tables[part.path] = {"error": message[:_MOST_ERROR_CHARACTERS]}
    provenance = {"files": inputs.files, "tables": tables, "origins": origins}
    return {
        "setup": describe(setup),
        "provenance": {section: content for section, content in provenance.items() if content},
        "versions": library_versions() | inputs.libraries,
    }


def with_more_setup(result: _AnyResult, setup: Mapping[str, object], inputs: Inputs) -> _AnyResult:
    """Give a copy of the `result` that also records a further `setup` and further `inputs`."""
    added = recorded(setup, inputs)
    provenance = dict(result.provenance)
    for section, content in added["provenance"].items():
        provenance[section] = provenance.get(section, {}) | content
    return dataclasses.replace(
        result,
        setup=result.setup | added["setup"],
        provenance=provenance,
        versions=result.versions | added["versions"],
    )


class _Part(NamedTuple):
    """One object somewhere inside a set-up.

    Attributes:
        path: the keys that lead to it, such as "data.0.detector.efficiency".
        value: the object.
        priors: those that apply to it, if it is a function of parameters.
        detector: the detector that it is inside, if any.
    """

    path: str
    value: object
    priors: Priors
    detector: Detector | None


def _walk(part: _Part) -> Iterator[_Part]:
    """Yield a part, and then, depth first, all the parts inside it.

    Those are the entries of a mapping, list or tuple, the public fields of a dataclass, and any
    arguments from which the object was computed. Each inherits the priors and the detector.

    A user's function is called at the centres of its priors. If it gives a halo or a detector, that
    is walked under the same path. A function inside a detector is a curve of energy, and is not
    called here.
    """
    yield part
    value = part.value
    if part.detector is None and callable(value) and _is_users_function(value):
        nominal = _at_nominal_values(value, part.priors)
        if nominal is not None:
            yield from _walk(part._replace(value=nominal))
        return
    # The object's fields or entries, and what it remembers being made from, by their keys.
    contents = {**parts_of(value), **origin_of(value)}
    priors = contents.get("priors") or part.priors
    if isinstance(value, tuple) and len(value) > 1 and isinstance(value[1], Mapping):
        priors = {**priors, **value[1]}  # one of several models, with its own priors
    detector = value if isinstance(value, Detector) else part.detector
    for key, entry in contents.items():
        path = f"{part.path}.{key}".lstrip(".")
        yield from _walk(_Part(path, entry, priors, detector))


def _is_users_function(function: Callable) -> bool:
    """Tell whether a user wrote this callable. Of classes, only those of halos count."""
    if isinstance(function, type) and not issubclass(function, Halo):
        return False
    return not (is_ours(function) or is_ours(type(function)))


def _at_nominal_values(function: Callable, priors: Priors) -> Halo | Detector | None:
    """Call a function at the centres of its priors, and at its defaults for the other arguments.

    The result is None unless that works and gives a halo or a detector.
    """
    try:
        all_priors = {**default_priors(function), **priors}
        values = {}
        for name, argument in named_arguments(function).items():
            if name in all_priors:
                values[name] = _centre(name, all_priors[name])
            elif argument.default is argument.empty:
                return None  # it is another kind of function, such as a prior's density
        nominal = function(**values)
    except Exception:  # the centre need not be valid, and a result is not to be lost
        return None
    return nominal if isinstance(nominal, Halo | Detector) else None


def _centre(name: str, given: PriorOrValue) -> PriorOrValue:
    """Give a Gaussian prior's mean, the middle of another prior's range, or a fixed value."""
    if isinstance(given, Gaussian):
        return given.mean
    if isinstance(given, Prior):
        return central_value(model_parameter(name), given)
    return given


def _tabulated(part: _Part) -> dict[str, object] | None:
    """Give the columns of a table of a user's own halo or curve, and None for any other part."""
    value = part.value
    if isinstance(value, Halo) and not is_ours(type(value)):
        f1 = np.asarray(value.f1(SPEEDS))
        return {"halo": describe(value), "speed [km/s]": SPEEDS, "f1 [s/km]": f1}
    if part.detector is not None and callable(value) and is_user_code(value):
        energies = _energies_for(part.path, part.detector)
        return {"energy [keV]": energies, "value": np.asarray(_evaluate(value, energies))}
    return None


def _energies_for(path: str, detector: Detector) -> Float[np.ndarray, "energies"]:
    """Choose the energies in keV at which to tabulate the detector's curve at this `path`.

    Their square roots are evenly spaced. They span the measured range or, for a curve of the true
    energy, from zero to a generous bound on the true energies that reach that range.
    """
    low, high = float(detector.q_min), float(detector.q_max)
    if _CURVES_OF_TRUE_ENERGY.intersection(path.split(".")):
        low = 0.0
        high = high * 2 if detector.quenching is None else high / _LEAST_QUENCHING
    roots = np.linspace(np.sqrt(low), np.sqrt(high), _CURVE_POINTS + 1)
    return ((roots[:-1] + roots[1:]) / 2) ** 2  # midpoints, as a curve need not be finite at zero
