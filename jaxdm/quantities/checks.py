"""Checks of a user's arguments.

Each check takes a value and the `name` by which a message should call it, as in
`positive(mass, "the WIMP mass")`. It gives the value back, or raises an `InputError`. A value that
JAX is tracing has no numbers to look at yet, so the checks of a range let it pass.
"""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import T
from jaxdm.errors import InputError, unknown
from jaxdm.quantities.named_arrays import has_masked, is_pandas, unconverted_numbers

Checked: TypeAlias = Any
"""A float, a NumPy array of floats or a JAX tracer, as the input was a number, several or traced.

The caller knows which of these it passed and a type checker does not, so the type is left open.
"""


def as_float(value: object, name: str = "a value") -> Checked:
    """Convert a number to a Python float, and a sequence or an array to a NumPy array of floats.

    A traced value stays traced. Masked entries are refused, and so is a pandas column whose name
    states a unit that would need converting.
    """
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    if has_masked(value):
        raise InputError(f"{name} cannot be masked: leave those entries out, or fill them")
    if is_pandas(value):
        value = unconverted_numbers(value, name)
    try:
        array = np.asarray(value, float) if value is not None else None  # NumPy makes None a NaN
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise InputError(f"{name} must be a number, not {type(value).__name__} {value!r:.40}")
    return float(array) if array.ndim == 0 else array


def _in_range(
    value: object, name: str, is_allowed: Callable[[np.ndarray], np.ndarray], wanted: str
) -> Checked:
    """Give the value as floats if `is_allowed` holds for each. `wanted` words that for the user."""
    floats = as_float(value, name)
    if not is_traced(floats):
        array = np.atleast_1d(floats)
        refused = array[~is_allowed(array)]
        if refused.size:
            raise InputError(f"{name} must be {wanted}, not {refused[0]:g}")
    return floats


def finite(value: object, name: str) -> Checked:
    """Give the value as floats, if none of them is infinite or NaN."""
    return _in_range(value, name, np.isfinite, "finite")


def positive(value: object, name: str) -> Checked:
    """Give the value as floats, if all of them are finite and above zero."""
    return _in_range(value, name, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def positive_or_infinite(value: object, name: str) -> Checked:
    """Give the value as floats, if all of them are above zero. Infinity is allowed."""
    return _in_range(value, name, lambda x: x > 0, "positive")


def non_negative(value: object, name: str) -> Checked:
    """Give the value as floats, if all of them are finite and not below zero."""
    wanted = "zero or positive, and finite"
    return _in_range(value, name, lambda x: np.isfinite(x) & (x >= 0), wanted)


def fraction(value: object, name: str) -> Checked:
    """Give the value as floats, if all of them are from 0 to 1."""
    return _in_range(value, name, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Give the value as an int, if it is an integer of at least `least`. True and 3.0 are not."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def checked_seed(seed: object) -> int:
    """Give a random seed as an int, if it is not negative and fits a signed 64-bit integer."""
    value = whole_number(seed, "the seed", least=0)
    if value >= 2**63:
        raise InputError("the seed must be below 2^63")
    return value


def one_of(value: str, choices: Collection[str], name: str) -> str:
    """Give the value back if it is among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def instance_of(value: T, kind: type, name: str) -> T:
    """Give the value back if it is an instance of `kind`, which is a public class of jaxdm."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{name} must be an instance of jaxdm.{kind.__name__}, not {got}")
    return value
