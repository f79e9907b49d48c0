"""The border between Python values and those that JAX traces.

Inside `jit`, `vmap` or `grad`, a value may be a tracer, which has a shape but no number that Python
can read. jaxdm checks whatever is not traced, and lets the rest pass.
"""

import contextlib
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxdm.backend.types import T
from jaxdm.errors import InputError


def is_traced(tree: object) -> bool:
    """Tell whether any value in the pytree is a tracer, and so unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(value: object) -> bool:
    """Tell whether `value` is a floating-point number, or an array of them."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return value.dtype.kind == "f"
    return isinstance(value, float)


@contextlib.contextmanager
def written_in_jax(name: str) -> Iterator[None]:
    """Turn JAX's failure to trace a user's function into an `InputError` with its `name`."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name} must be written with jax.numpy, and with jnp.where in place of `if`"
        ) from error


def unchecked_copy(module: T, fields: Mapping[str, object]) -> T:
    """Copy a frozen `module` with some fields replaced, without running its checks again.

    The `module` is an immutable object with attributes, such as a background or a list of events.
    Its constructor is skipped, so the `fields` are neither checked nor converted. They must already
    be in the form in which the module stores them, and may be traced.
    """
    copy = object.__new__(type(module))
    vars(copy).update({**vars(module), **fields})
    return copy
