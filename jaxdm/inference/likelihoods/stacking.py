"""Pytrees that differ only in their numbers, stacked so that one piece of code serves them all."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdm.backend.compiling import split
from jaxdm.backend.types import T

_FEWEST = 3  # in a stack. Fewer compile as quickly one by one, and then share the halo's code.


def sets_alike(trees: Sequence[Any]) -> list[tuple[int, ...]]:
    """The indices of the `trees`, in sets that can be stacked. The others stand alone."""
    by_kind: dict[Hashable, list[int]] = {}
    for index, tree in enumerate(trees):
        outline, arrays = split(tree)
        kind = outline, tuple((array.shape, array.dtype) for array in arrays)
        by_kind.setdefault(kind, []).append(index)
    sets: list[tuple[int, ...]] = []
    for indices in by_kind.values():
        if len(indices) >= _FEWEST:
            sets.append(tuple(indices))
        else:
            sets += [(index,) for index in indices]
    return sorted(sets)


def for_each(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> T:
    """The results for some like tuples of `arguments`, along a first axis if there are several.

    They are computed in turn by one loop, which bounds both the memory and the code.
    """
    if len(arguments) == 1:
        return function(*arguments[0])
    outlines, arrays = zip(*map(split, arguments), strict=True)
    stacked = [jnp.stack(versions) for versions in zip(*arrays, strict=True)]
    return jax.lax.map(lambda leaves: function(*outlines[0].filled(leaves)), stacked)
