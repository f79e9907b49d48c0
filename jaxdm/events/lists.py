"""Padded lists of energies: their lengths, which entries count, and sums over those."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.types import OldNumbers, Scalar, T

if TYPE_CHECKING:
    from jaxdm.events.events import Events

LONG_LIST = 4096
"""Events, beyond which sums go in blocks, float32 needs a reference, and a matrix is sampled."""

_LENGTHS = (64, 256, 640, 1600, LONG_LIST)


def padded_length(events: int) -> int:
    """The next of a few lengths, each of which compiles once. Long lists have four per doubling."""
    for length in _LENGTHS:
        if events <= length:
            return length
    step = 2 ** (events.bit_length() - 3)
    return step * -(-events // step)


def within(energy: OldNumbers, mask: OldNumbers, low: Scalar, high: Scalar) -> OldNumbers:
    """Which events count. One at exactly 0 keV does not: the estimators weight by 1 / sqrt(Q)."""
    return mask & (energy > 0) & (energy >= low) & (energy <= high)


def accumulate(
    function: Callable[[Array, Array], T], events: "Events", low: Scalar, high: Scalar
) -> T:
    """Add up `function(energy, used)` over blocks of events.

    Blocks bound both the memory and the rounding error of a long list. Entries that are not
    `used` carry an energy inside the range, so that no NaN reaches a gradient.
    """

    if len(events.energy) <= LONG_LIST:
        return function(*in_range(events.energy, events.mask, low, high))
    padding = -len(events.energy) % LONG_LIST
    blocks = [jnp.pad(x, (0, padding)).reshape(-1, LONG_LIST) for x in (events.energy, events.mask)]
    of_block = jax.checkpoint(lambda block: function(*in_range(block[0], block[1], low, high)))
    return jax.tree.map(lambda part: part.sum(axis=0), jax.lax.map(of_block, blocks))


def in_range(
    energy: OldNumbers, mask: OldNumbers, low: Scalar, high: Scalar
) -> tuple[Array, Array]:
    """The energies, with one inside the range for each that is not used; and which are used."""
    used = jnp.asarray(within(energy, mask, low, high))
    return jnp.where(used, energy, (low + high) / 2), used


def sums_below(
    terms: Callable[[Array, Array], Array], events: "Events", low: Scalar, high: Scalar
) -> Callable[[Scalar], Array]:
    """A function of a cut, which sums each row of `terms(energy, used)` up to that energy.

    The terms of a short list are computed once, however many cuts follow.
    """
    if len(events.energy) > LONG_LIST:
        return lambda cut: accumulate(
            lambda q, used: dot(terms(q, used), q <= cut), events, low, high
        )
    energy, used = in_range(events.energy, events.mask, low, high)
    rows = terms(energy, used)
    return lambda cut: dot(rows, energy <= cut)
