"""What lets a referee trace a result: its set-up, its input files, and the user's own functions.

A set-up can give only the name of a function, so the user's curves and halos are also tabulated.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxdm.backend.compiling import compiled
from jaxdm.backend.user_code.formulas import is_ours, is_user_code
from jaxdm.inference.parameters.axes import central_value
from jaxdm.inference.parameters.models import default_priors, named_arguments
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors
from jaxdm.inference.summaries.bands import SPEEDS
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.parameter import argument_named
from jaxdm.results.inputs import Inputs, entries, inputs_of, origin_of
from jaxdm.results.result import Result, describe, library_versions

R = TypeVar("R", bound=Result)
Columns = dict[str, Any]

_ENERGIES = 512
_LEAST_QUENCHING = 0.05  # so the true energies reach 20 times the measured ones

_evaluate = compiled(evaluate)


def recorded(setup: Mapping[str, Any], *further: Inputs) -> dict[str, Any]:
    """The fields `setup`, `provenance` and `versions` of a result that was made from `setup`."""
    inputs, tables, origins = Inputs(), {}, {}
    for each in further:
        inputs.add(each)
    for part in _parts(_Part("", setup, {}, None)):
        inputs.add(inputs_of(part.value))
        if origin := origin_of(part.value):
            origins[part.path] = describe(origin)
        try:
            if columns := _table_of(part):
                tables[part.path] = columns
        except Exception as error:  # a user's function may raise anything, and the result is made
            tables[part.path] = {"error": f"{type(error).__name__}: {error}"[:200]}
    provenance = {"files": inputs.files, "tables": tables, "origins": origins}
    return {
        "setup": describe(setup),
        "provenance": {key: entry for key, entry in provenance.items() if entry},
        "versions": library_versions() | inputs.libraries,
    }


def with_more_setup(result: R, setup: Mapping[str, Any], inputs: Inputs) -> R:
    """The `result` with further entries in its set-up, and with further `inputs`."""
    more, provenance = recorded(setup, inputs), dict(result.provenance)
    for key, added in more["provenance"].items():
        provenance[key] = provenance.get(key, {}) | added
    return dataclasses.replace(
        result,
        setup=result.setup | more["setup"],
        provenance=provenance,
        versions=result.versions | more["versions"],
    )


class _Part(NamedTuple):
    """A `value` at a `path` in the set-up, under these `priors`, in any `detector`."""

    path: str
    value: Any
    priors: Priors
    detector: Detector | None


def _parts(part: _Part) -> Iterator[_Part]:
    """The part and all that are inside it. A function of the user's holds what it gives."""
    yield part
    value = part.value
    if part.detector is None and _is_users_function(value):
        if (made := _at_nominal_values(value, part.priors)) is not None:
            yield from _parts(part._replace(value=made))
        return
    inside = {**entries(value), **origin_of(value)}
    priors = inside.get("priors") or part.priors
    if isinstance(value, tuple) and len(value) > 1 and isinstance(value[1], Mapping):
        priors = {**priors, **value[1]}  # one of several models, with its own priors
    detector = value if isinstance(value, Detector) else part.detector
    for key, entry in inside.items():
        yield from _parts(_Part(f"{part.path}.{key}".lstrip("."), entry, priors, detector))


def _is_users_function(value: object) -> bool:
    if isinstance(value, type) and not issubclass(value, Halo):
        return False
    return callable(value) and not (is_ours(value) or is_ours(type(value)))


def _at_nominal_values(function: Callable, priors: Priors) -> Halo | Detector | None:
    """The halo or the detector that a function gives at its priors' centres and its defaults."""
    try:
        priors, values = {**default_priors(function), **priors}, {}
        for name, argument in named_arguments(function).items():
            if name in priors:
                values[name] = _centre(name, priors[name])
            elif argument.default is argument.empty:
                return None  # it is another kind of function, such as a prior's density
        made = function(**values)
    except Exception:  # the centre need not be valid, and a result is not to be lost
        return None
    return made if isinstance(made, Halo | Detector) else None


def _centre(name: str, prior: Any) -> Any:
    if isinstance(prior, Gaussian):
        return prior.mean
    return central_value(argument_named(name), prior) if isinstance(prior, Prior) else prior


def _table_of(part: _Part) -> Columns | None:
    value = part.value
    if isinstance(value, Halo) and not is_ours(type(value)):
        f1 = np.asarray(value.f1(SPEEDS))
        return {"halo": describe(value), "speed [km/s]": SPEEDS, "f1 [s/km]": f1}
    if part.detector is not None and callable(value) and is_user_code(value):
        energies = _energies_for(part.path, part.detector)
        return {"energy [keV]": energies, "value": np.asarray(_evaluate(value, energies))}
    return None


def _energies_for(path: str, detector: Detector) -> np.ndarray:
    """Even in their square root: the measured range, or all the true energies that reach it."""
    low, high = float(detector.q_min), float(detector.q_max)
    of_true_energy = {"true_efficiency", "quenching", "resolution", "rate"}
    if of_true_energy & set(path.split(".")):
        low, high = 0.0, high * 2 if detector.quenching is None else high / _LEAST_QUENCHING
    roots = np.linspace(np.sqrt(low), np.sqrt(high), _ENERGIES + 1)
    return ((roots[:-1] + roots[1:]) / 2) ** 2  # a curve need not be finite at zero
