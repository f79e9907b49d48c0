"""Reading a jaxpr: its constants, a fingerprint of its steps, and the primitives that it uses.

A jaxpr is what JAX makes of a function by tracing it: a list of steps (`eqns`). Each step applies a
primitive, such as `add` or `scan`, to operands (`invars`) that are variables or literal numbers. It
also has static parameters (`params`), which can hold further jaxprs, such as the body of a loop. A
`ClosedJaxpr` adds the arrays that the function read from outside (`consts`).
"""

import pathlib
from collections.abc import Hashable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxdm.backend.types import AnyArray

_CUSTOM_DERIVATIVE_STEPS = ("custom_jvp_call", "custom_vjp_call")

# The folders of JAX and of jaxdm. A function from any other is taken for a user's.
_LIBRARY_FOLDERS = (pathlib.Path(jax.__file__).parent, pathlib.Path(__file__).parents[2])


def without_constants(closed: ClosedJaxpr) -> tuple[Jaxpr, list[AnyArray]]:
    """Turn the constants and the literal numbers of a jaxpr into leading arguments.

    Two traces that differ only in those numbers then have the same `fingerprint`. The numbers in
    the jaxprs inside it, such as a loop's body, stay where they are.

    Returns:
        The same steps with the further arguments, and the values to pass for those.
    """
    jaxpr = closed.jaxpr
    new_arguments = list(jaxpr.constvars)
    constants = [_snapshot(value) for value in closed.consts]

    def as_variable(operand: Var | Literal) -> Var:
        """Return a variable as it is, and a new variable in place of a literal.

        The new variable is appended to `new_arguments`, and the literal's value to `constants`.
        """
        if not isinstance(operand, Literal):
            return operand
        variable = Var(operand.aval)
        new_arguments.append(variable)
        constants.append(np.array(operand.val, operand.aval.dtype))  # type: ignore[attr-defined]
        return variable

    steps = [
        step.replace(invars=[as_variable(operand) for operand in step.invars])
        for step in jaxpr.eqns
    ]
    results = [as_variable(result) for result in jaxpr.outvars]
    arguments = [*new_arguments, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=arguments, outvars=results, eqns=steps), constants


def _snapshot(value: AnyArray) -> AnyArray:
    """Copy a NumPy array, since its owner may change it in place. A JAX array cannot change."""
    return value if isinstance(value, jax.Array) else np.array(value)


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Return a hashable value that is equal for two jaxprs only if they take the same steps.

    Of a function with a custom derivative, only the function counts and not the derivative's rule.
    `has_custom_derivative` tells when the derivatives need comparing too.
    """
    variable_numbers: dict[Var, int] = {}

    def label(operand: Var | Literal) -> Hashable:
        """Name a literal by its value, and a variable by the order of its first appearance."""
        if isinstance(operand, Literal):
            return _by_value(np.asarray(operand.val))
        return variable_numbers.setdefault(operand, len(variable_numbers))

    inputs = (*jaxpr.constvars, *jaxpr.invars)
    arguments = tuple((label(variable), variable.aval) for variable in inputs)
    steps = tuple(
        (step.primitive, _parameters_by_value(step), *map(label, (*step.invars, *step.outvars)))
        for step in jaxpr.eqns
    )
    results = tuple(map(label, jaxpr.outvars))
    return arguments, steps, results


def _parameters_by_value(step: JaxprEqn) -> Hashable:
    """Return the part of a fingerprint that stands for a step's static parameters."""
    if step.primitive.name in _CUSTOM_DERIVATIVE_STEPS:  # the rules are new objects in every trace
        return _by_value(step.params["call_jaxpr"])
    return _by_value(sorted(step.params.items()))


def _by_value(value: object) -> Hashable:
    """Return a hashable form of `value` that compares by its content.

    Where the content cannot be known, it is a new `object()`, which equals nothing else.
    """
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), _by_value(value.consts)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_by_value, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _by_value(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    return value if isinstance(value, Hashable) else object()


def all_steps(jaxpr: Jaxpr | ClosedJaxpr | tuple) -> Iterator[JaxprEqn]:
    """Yield the steps of a jaxpr, or of a tuple of them, and of all the jaxprs inside.

    An inner jaxpr that is used in several places is gone through once.
    """
    seen_ids = set()
    waiting: list[object] = [jaxpr]
    while waiting:
        item = waiting.pop()
        if isinstance(item, tuple | list):
            waiting.extend(item)
        elif isinstance(item, Jaxpr | ClosedJaxpr) and id(item) not in seen_ids:
            seen_ids.add(id(item))
            for step in item.eqns:
                yield step
                waiting.extend(step.params.values())


def may_hold_old_traces(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Tell whether a jaxpr may hold stale values, and so must be traced again without JAX's caches.

    JAX caches the trace of a function by its identity, for the bodies of loops and branches, for
    `checkpoint` and for `jit`. A cached trace keeps the values that the function read from outside
    at that time. Any step with an inner jaxpr counts, except for a call with a custom derivative
    and a `jit` of a function from JAX or jaxdm.
    """
    for step in all_steps(jaxpr):
        name = step.primitive.name
        if name == "jit":
            if not _calls_library_function(step):
                return True
        elif name not in _CUSTOM_DERIVATIVE_STEPS and any(map(_holds_jaxpr, step.params.values())):
            return True
    return False


def _calls_library_function(jit_step: JaxprEqn) -> bool:
    """Tell whether the jitted function is defined in JAX or in jaxdm."""
    file = pathlib.Path(jit_step.params["jaxpr"].jaxpr.debug_info.func_filename or "")
    return any(file.is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def _holds_jaxpr(parameter: object) -> bool:
    """Tell whether a step's parameter is a jaxpr, or a tuple with one in it."""
    if isinstance(parameter, tuple):
        return any(map(_holds_jaxpr, parameter))
    return isinstance(parameter, Jaxpr | ClosedJaxpr)


def has_custom_derivative(jaxpr: Jaxpr) -> bool:
    """Tell whether some step calls a function with a `custom_jvp` or a `custom_vjp`."""
    return any(step.primitive.name in _CUSTOM_DERIVATIVE_STEPS for step in all_steps(jaxpr))
