"""A pytree as its static part, by which a compiled program is looked up, and its arrays."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    """A pytree without its arrays. Each gap among the `leaves` is None."""

    structure: Any
    leaves: tuple[Any, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.leaves])


def outline_of(leaves: Sequence[Any], structure: Any, floats: bool) -> tuple[Outline, list[Any]]:
    """The outline and the arrays of a flattened pytree.

    With `floats`, Python floats become arrays, so that one program serves any value of them, and
    all floats take JAX's present precision.
    """
    dtype = jax.dtypes.canonicalize_dtype(float)
    static: list[Any] = []
    arrays = []
    for leaf in leaves:
        if floats:
            leaf = _in_precision(leaf, dtype)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf)
            static.append(None)
        else:
            static.append(leaf)
    return Outline(structure, tuple(static)), arrays


def _in_precision(leaf: Any, dtype: np.dtype) -> Any:
    """A float or an array of floats in JAX's present precision, which may have changed since."""
    if isinstance(leaf, float):
        return np.array(leaf, dtype)
    if not isinstance(leaf, np.ndarray | jax.Array) or leaf.dtype not in _FLOATS:
        return leaf
    if isinstance(leaf, jax.core.Tracer):
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)
    # JAX remembers how it once rounded a NumPy array, even after the precision has changed.
    is_double = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
    return np.array(leaf, dtype) if is_double or leaf.dtype != dtype else leaf


def kind_of(array: Any) -> tuple[Any, ...]:
    """What a compiled program knows of an array: its shape, its type, and whether that is weak."""
    return array.shape, array.dtype, getattr(array, "weak_type", False)
