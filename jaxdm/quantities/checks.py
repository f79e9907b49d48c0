"""Checks of a user's arguments. Each gives the value back, or raises an error that names it."""

from collections.abc import Callable, Collection

import jax
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, T
from jaxdm.errors import InputError, unknown
from jaxdm.quantities.named_arrays import has_masked, is_pandas, unnamed


def as_float(value: OldNumbers, name: str = "a value") -> OldNumbers:
    """A Python float for a number, a float array for a sequence; traced values pass through."""
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    if has_masked(value):
        raise InputError(f"{name} cannot be masked: leave those entries out, or fill them")
    if is_pandas(value):
        value = unnamed(value, name)
    try:
        array = np.asarray(value, float) if value is not None else None
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise InputError(f"{name} must be a number, not {type(value).__name__} {value!r:.40}")
    return float(array) if array.ndim == 0 else array


def _checker(holds: Callable[[np.ndarray], np.ndarray], wanted: str) -> Callable[..., OldNumbers]:
    def check(value: OldNumbers, name: str) -> OldNumbers:
        value = as_float(value, name)
        if not is_traced(value):
            array = np.atleast_1d(value)
            if (bad := array[~holds(array)]).size:
                raise InputError(f"{name} must be {wanted}, not {bad[0]:g}")
        return value

    return check


# Each returns its value as floats, and raises unless it is traced or as the name says.
finite = _checker(np.isfinite, "finite")
positive = _checker(lambda x: np.isfinite(x) & (x > 0), "positive and finite")
positive_or_infinite = _checker(lambda x: x > 0, "positive")
non_negative = _checker(lambda x: np.isfinite(x) & (x >= 0), "zero or positive, and finite")
fraction = _checker(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def whole(value: object, name: str, least: int = 1) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def seed_value(seed: object) -> int:
    if (value := whole(seed, "the seed", least=0)) >= 2**63:
        raise InputError("the seed must be below 2^63")
    return value


def one_of(value: str, choices: Collection[str], name: str) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def instance(value: T, kind: type, name: str) -> T:
    """`value`, if it is a `kind`."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{name} must be an instance of jaxdm.{kind.__name__}, not {got}")
    return value
