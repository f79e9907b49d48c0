"""Running one piece of traced code for many pytrees that differ only in their numbers.

A fit of many data sets would otherwise trace and compile the same steps once for each of them.
Here the arrays of such pytrees are stacked along a new first axis, and one loop serves them all.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdm.backend.compiling import split
from jaxdm.backend.types import T

# Fewer pytrees than this compile as quickly one by one. Data sets that are not stacked can also
# share one evaluation of the halo.
_FEWEST_IN_STACK = 3


def stackable_sets(trees: Sequence[Any]) -> list[tuple[int, ...]]:
    """Sort the indices of some pytrees into sets that can be stacked.

    The trees of a set have the same structure and static fields, and arrays of the same shapes
    and types. A tree with too few like it is a set by itself.
    """
    indices_by_kind: dict[Hashable, list[int]] = {}
    for index, tree in enumerate(trees):
        static_part, arrays = split(tree)
        kind = static_part, tuple((array.shape, array.dtype) for array in arrays)
        indices_by_kind.setdefault(kind, []).append(index)
    sets: list[tuple[int, ...]] = []
    for indices in indices_by_kind.values():
        if len(indices) >= _FEWEST_IN_STACK:
            sets.append(tuple(indices))
        else:
            sets += [(index,) for index in indices]
    return sorted(sets)


def map_stacked(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> T:
    """Call `function` with each of some stackable tuples of `arguments`.

    Several results are stacked along a new first axis, and a single one is given as it is. One
    loop computes them in turn, which bounds both the memory and the size of the code.
    """
    if len(arguments) == 1:
        return function(*arguments[0])
    static_parts, arrays_of_calls = zip(*(split(call) for call in arguments), strict=True)
    # The static parts, which are all but the arrays, are equal. The first thus serves every call.
    stacked = [jnp.stack(versions) for versions in zip(*arrays_of_calls, strict=True)]
    return jax.lax.map(lambda arrays: function(*static_parts[0].filled(arrays)), stacked)
