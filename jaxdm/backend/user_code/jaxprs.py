"""Reading a jaxpr: its constants, a fingerprint of its steps, and the primitives that it uses."""

import pathlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_LIBRARIES = (pathlib.Path(jax.__file__).parent, pathlib.Path(__file__).parents[2])


def without_constants(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """The same steps with every constant as a leading argument, and those constants."""
    jaxpr = closed.jaxpr
    variables = list(jaxpr.constvars)
    constants = [_snapshot(value) for value in closed.consts]

    def as_argument(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        constants.append(np.array(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    steps = [step.replace(invars=[*map(as_argument, step.invars)]) for step in jaxpr.eqns]
    results = [*map(as_argument, jaxpr.outvars)]
    arguments = [*variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=arguments, outvars=results, eqns=steps), constants


def _snapshot(value: Any) -> Any:
    """A NumPy array is copied, since its owner may change it in place."""
    return value if isinstance(value, jax.Array) else np.array(value)


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """A value that is equal for two jaxprs only if they take the same steps.

    A custom derivative counts by its function alone: see `has_custom_derivative`.
    """
    numbers: dict[Any, int] = {}

    def label(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _by_value(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers))

    arguments = tuple((label(each), each.aval) for each in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (step.primitive, _settings(step), *map(label, (*step.invars, *step.outvars)))
        for step in jaxpr.eqns
    )
    return arguments, steps, tuple(map(label, jaxpr.outvars))


def _settings(step: JaxprEqn) -> Hashable:
    if step.primitive.name in _CUSTOM_RULES:  # the rules are new objects in every trace
        return _by_value(step.params["call_jaxpr"])
    return _by_value(sorted(step.params.items()))


def _by_value(setting: Any) -> Hashable:
    if isinstance(setting, ClosedJaxpr):
        return fingerprint(setting.jaxpr), _by_value(setting.consts)
    if isinstance(setting, Jaxpr):
        return fingerprint(setting)
    if isinstance(setting, tuple | list):
        return tuple(map(_by_value, setting))
    if isinstance(setting, jax.core.Tracer):
        return object()  # which equals nothing else
    if isinstance(setting, jax.Array) and jax.dtypes.issubdtype(setting.dtype, jax.dtypes.prng_key):
        return _by_value(jax.random.key_data(setting))
    if hasattr(setting, "__array__") and not isinstance(setting, type):
        array = np.asarray(setting)
        return array.shape, array.dtype, array.tobytes()
    return setting if isinstance(setting, Hashable) else object()


def all_steps(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """The steps of a jaxpr and of those inside it, such as loops' bodies. Each comes once."""
    seen = set()
    waiting: list[Any] = [jaxpr]
    while waiting:
        item = waiting.pop()
        if isinstance(item, tuple | list):
            waiting.extend(item)
        elif isinstance(item, Jaxpr | ClosedJaxpr) and id(item) not in seen:
            seen.add(id(item))
            for step in item.eqns:
                yield step
                waiting.extend(step.params.values())


def may_hold_old_traces(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether some step calls a user's function that JAX may have remembered by its identity.

    JAX does that for the bodies of loops and branches, for `checkpoint` and for `jit`.
    """
    for step in all_steps(jaxpr):
        if step.primitive.name == "jit":
            file = step.params["jaxpr"].jaxpr.debug_info.func_filename or ""
            if not any(map(pathlib.Path(file).is_relative_to, _LIBRARIES)):
                return True
        elif step.primitive.name not in _CUSTOM_RULES and any(map(_is_code, step.params.values())):
            return True
    return False


def _is_code(setting: Any) -> bool:
    if isinstance(setting, tuple):
        return any(map(_is_code, setting))
    return isinstance(setting, Jaxpr | ClosedJaxpr)


def has_custom_derivative(jaxpr: Jaxpr) -> bool:
    return any(step.primitive.name in _CUSTOM_RULES for step in all_steps(jaxpr))
