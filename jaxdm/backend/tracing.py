"""The border between Python values and those that JAX traces."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxdm.backend.types import T
from jaxdm.errors import InputError


def is_traced(tree: object) -> bool:
    """Whether any value in `tree` is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(value: object) -> bool:
    """Whether it is a floating-point number, or an array of them."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    return isinstance(value, float) or (is_array and value.dtype.kind == "f")  # type: ignore[attr-defined]


@contextlib.contextmanager
def written_in_jax(name: str) -> Iterator[None]:
    """Name the user's function if JAX cannot trace it."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name} must be written with jax.numpy, and with jnp.where in place of `if`"
        ) from error


def unchecked_copy(module: T, fields: Mapping[str, Any]) -> T:
    """A copy of a frozen `module` with other fields. Its checks do not run again."""
    copy = object.__new__(type(module))
    vars(copy).update({**vars(module), **fields})
    return copy
