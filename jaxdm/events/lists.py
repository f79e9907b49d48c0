"""Padded lists of energies: their lengths, which entries are used, and sums over those.

JAX compiles a program for each length, so lists are padded to a few standard ones, and a `mask`
marks the real entries. An entry is "used" if it is real and lies between `low` and `high` in keV.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import AnyArray, Scalar, T

if TYPE_CHECKING:
    from jaxdm.events.events import Events

LONG_LIST = 4096
"""The length beyond which a list is long.

Sums over it then go in blocks of this length. Its ln L takes each rate relative to a rough estimate
of that rate, so that float32 resolves the sum. If its events have dates, a detector's response is
interpolated to their energies from a fixed grid, where that is possible.
"""

_SHORT_LENGTHS = (64, 256, 640, 1600, LONG_LIST)


def padded_length(count: int) -> int:
    """The least standard length that holds `count` events. Long lists have four per doubling."""
    for length in _SHORT_LENGTHS:
        if count <= length:
            return length
    step = 2 ** (count.bit_length() - 3)  # a quarter of the largest power of two up to the count
    padding = -count % step
    return count + padding


def within(energy: AnyArray, mask: AnyArray | bool, low: Scalar, high: Scalar) -> AnyArray:
    """Mark the entries that are used: those that are real and lie within the range.

    One at 0 keV is never used, since the estimators of the halo's moments weight an event of energy
    Q by 1 / sqrt(Q).
    """
    return mask & (energy > 0) & (energy >= low) & (energy <= high)


def safe_energies(
    energy: Float[AnyArray, "events"], mask: Bool[AnyArray, "events"], low: Scalar, high: Scalar
) -> tuple[Float[Array, "events"], Bool[Array, "events"]]:
    """The energies with the middle of the range in place of unused ones, and which are used.

    Any function of energy is then finite on the whole list, so that no NaN reaches a gradient.
    """
    is_used = jnp.asarray(within(energy, mask, low, high))
    return jnp.where(is_used, energy, (low + high) / 2), is_used


def accumulate(
    function: Callable[[Array, Array], T], events: "Events", low: Scalar, high: Scalar
) -> T:
    """Add up `function(energy, is_used)` over blocks of events.

    The `function` takes the `safe_energies` of one block, and gives its sums over the used ones as
    any pytree. Blocks bound both the memory and the rounding error of a long list.
    """
    if len(events.energy) <= LONG_LIST:
        return function(*safe_energies(events.energy, events.mask, low, high))
    padding = -len(events.energy) % LONG_LIST
    energies = jnp.pad(events.energy, (0, padding)).reshape(-1, LONG_LIST)
    masks = jnp.pad(events.mask, (0, padding)).reshape(-1, LONG_LIST)

    @jax.checkpoint  # a gradient computes each block again, and does not store them all
    def of_block(block: tuple[Array, Array]) -> T:
        """The `function`'s sums over one block, which is its energies and its mask."""
        return function(*safe_energies(*block, low, high))

    of_blocks = jax.lax.map(of_block, (energies, masks))
    return jax.tree.map(lambda sums: sums.sum(axis=0), of_blocks)


def sums_below(
    terms: Callable[[Array, Array], Array], events: "Events", low: Scalar, high: Scalar
) -> Callable[[Scalar], Array]:
    """Make a function of a cut in keV, which sums some terms over the events up to that cut.

    `terms(energy, is_used)` gives a row for each sum and a column for each entry. It must give
    zeros where `is_used` is false, since nothing else leaves those entries out. The terms of a
    short list are computed once, however many cuts follow.
    """
    if len(events.energy) > LONG_LIST:

        def block_by_block(cut: Scalar) -> Array:
            """The sums up to the `cut`, with the terms computed anew in each block."""

            def of_block(energy: Array, is_used: Array) -> Array:
                """What one block of entries adds to each sum."""
                return dot(terms(energy, is_used), energy <= cut)

            return accumulate(of_block, events, low, high)

        return block_by_block

    energy, is_used = safe_energies(events.energy, events.mask, low, high)
    rows = terms(energy, is_used)
    return lambda cut: dot(rows, energy <= cut)
