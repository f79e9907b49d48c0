"""Splitting a pytree into its arrays and its outline, which is everything else.

A compiled program takes the arrays as its arguments. The outline holds the tree's structure and its
other leaves, such as text and integers. It is hashable, and is the key by which the program is
looked up.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

ArrayLeaf: TypeAlias = np.ndarray | np.generic | jax.Array
"""A leaf of a pytree that a program takes as an argument."""

ArrayKind: TypeAlias = tuple[tuple[int, ...], np.dtype, bool]
"""An array's shape, its dtype, and whether JAX takes that dtype as weak, like a Python number's."""

_FLOAT_DTYPES = (np.dtype(np.float32), np.dtype(np.float64))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    """A pytree without its arrays. Among the `leaves`, None marks where an array was."""

    structure: PyTreeDef
    leaves: tuple[Hashable, ...]

    def filled(self, arrays: Iterable[object]) -> PyTree:
        """Rebuild the pytree, with these `arrays` in its gaps."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)


def outline_of(
    leaves: Sequence[Any], structure: PyTreeDef, floats: bool
) -> tuple[Outline, list[ArrayLeaf]]:
    """Split a flattened pytree into its outline and its arrays.

    With `floats`, Python floats become arrays, so that one program serves any value of them, and
    all floats take JAX's present precision.
    """
    float_dtype = jax.dtypes.canonicalize_dtype(float)
    static_leaves: list[Hashable] = []
    arrays = []
    for leaf in leaves:
        if floats:
            leaf = _in_precision(leaf, float_dtype)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf)
            static_leaves.append(None)
        else:
            static_leaves.append(leaf)
    return Outline(structure, tuple(static_leaves)), arrays


def _in_precision(leaf: object, dtype: np.dtype) -> object:
    """Convert a float, or an array of floats, to an array of `dtype`. Other leaves pass unchanged.

    An array can have another dtype if JAX's precision has been changed since it was made.
    """
    if isinstance(leaf, float):
        return np.array(leaf, dtype)
    if not isinstance(leaf, np.ndarray | jax.Array) or leaf.dtype not in _FLOAT_DTYPES:
        return leaf
    if isinstance(leaf, jax.core.Tracer):
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)
    # A float64 NumPy array is always copied, since JAX remembers how it once rounded that very
    # array, even after the precision has changed.
    is_numpy_float64 = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
    if is_numpy_float64 or leaf.dtype != dtype:
        return np.array(leaf, dtype)
    return leaf


def kind_of(array: ArrayLeaf) -> ArrayKind:
    """Return all that a compiled program knows of an array. Another kind needs another program."""
    return array.shape, array.dtype, getattr(array, "weak_type", False)
