"""The padded list of one experiment's events."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.arrays import has_masked, is_pandas, named_energies
from jaxdm.errors import InputError, warn
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.histogram import Histogram
from jaxdm.numerics import dot
from jaxdm.physics.dates import as_days
from jaxdm.tracing import Numbers, Scalar, as_float, is_traced, non_negative

T = TypeVar("T")
_BLOCK = 4096


class Events(eqx.Module):
    """Measured energies in keV, padded to a fixed length so that experiments can be batched.

    `mask` marks the real entries of `energy` (all of them unless given). `overflow` says that a
    simulation drew more events than fit, which estimators pass on as a failed status.
    A masked array's hidden entries are left out, and a pandas column's name may give its unit.
    `date` takes each event's date, as `earth_speed` does, and holds it in days since J2000.0.

    >>> int(Events([8.2, 9.5, 12.3]).count)
    3
    """

    energy: Array
    mask: Array
    overflow: Array
    date: Array | None

    def __init__(
        self, energy: Numbers, mask: Numbers = None, overflow: Any = False, *, date: Any = None
    ):
        hidden = None
        if is_pandas(energy):
            energy = named_energies(energy)
        elif has_masked(energy) and isinstance(energy, np.ndarray):
            energy, hidden = np.ma.filled(energy, 0), np.ma.getmaskarray(energy)
        if has_masked(mask):
            mask = np.ma.filled(mask, False)
        self.energy = as_float(energy, "an event's energy")
        if np.ndim(self.energy) != 1:
            raise InputError(f"events are a 1-D list of energies, not of shape {np.shape(energy)}")
        arrays = jnp if is_traced((mask, overflow)) else np
        self.mask = arrays.asarray(np.ones(len(self.energy)) if mask is None else mask, bool)
        self.overflow = arrays.asarray(overflow, bool)
        if self.mask.shape != self.energy.shape:
            raise InputError("the mask and the energies differ in length")
        self.date = as_days(date)
        if date is not None and np.shape(self.date) != self.energy.shape:
            raise InputError("the dates and the energies differ in length")
        if hidden is not None:
            self.mask = self.mask & ~hidden
        if not is_traced((self.energy, self.mask)):
            non_negative(self.energy[self.mask], "an event's energy")

    @property
    def count(self) -> Array:
        """The number of events."""
        return self.mask.sum(axis=-1)

    def to_numpy(self) -> np.ndarray:
        """The energies in keV without the padding."""
        return np.asarray(self.energy)[np.asarray(self.mask)]


def as_events(events: Any) -> Events:
    """Events from an `Events` or plain energies; one experiment, and all of it."""
    if isinstance(events, Amplitudes):
        raise InputError("the windowed method needs events: fit amplitudes with --method events")
    if isinstance(events, Histogram):
        raise InputError(
            "the windowed method needs single events: fit a histogram with --method events"
        )
    if not isinstance(events, Events):
        return Events(events)
    if events.energy.ndim != 1:
        raise InputError("these are the events of several experiments: use jax.vmap")
    if not is_traced(events.overflow) and events.overflow:
        raise InputError("the simulation drew more events than its capacity: raise it")
    return events


def within(energy: Numbers, mask: Numbers, low: Scalar, high: Scalar) -> Numbers:
    """Which events count. One at exactly 0 keV does not: the estimators weight by 1 / sqrt(Q)."""
    return mask & (energy > 0) & (energy >= low) & (energy <= high)


def report_outside(events: Events, low: Scalar, high: Scalar) -> int | None:
    """Warn of events outside the range, and return how many are inside, unless traced."""
    if is_traced((events, low, high)):
        return None
    energy = events.to_numpy()
    low, high = np.array([low, high], energy.dtype)
    used = int(within(energy, True, low, high).sum())
    if used < len(energy):
        below = int(((energy < low) | (energy == 0)).sum())
        warn(
            f"{len(energy) - used} of {len(energy)} events are outside {low:.4g} to {high:.4g} keV "
            f"and are not used: {below} below, {len(energy) - used - below} above"
        )
    return used


def accumulate(
    function: Callable[[Array, Array], T], events: Events, low: Scalar, high: Scalar
) -> T:
    """Add up `function(energy, used)` over blocks of events.

    Blocks bound both the memory and the rounding error of a long list. Entries that are not
    `used` carry an energy inside the range, so that no NaN reaches a gradient.
    """

    if len(events.energy) <= _BLOCK:
        return function(*in_range(events.energy, events.mask, low, high))
    padding = -len(events.energy) % _BLOCK
    blocks = [jnp.pad(x, (0, padding)).reshape(-1, _BLOCK) for x in (events.energy, events.mask)]
    of_block = jax.checkpoint(lambda block: function(*in_range(block[0], block[1], low, high)))
    return jax.tree.map(lambda part: part.sum(axis=0), jax.lax.map(of_block, blocks))


def in_range(energy: Numbers, mask: Numbers, low: Scalar, high: Scalar) -> tuple[Array, Array]:
    """The energies, with one inside the range for each that is not used; and which are used."""
    used = jnp.asarray(within(energy, mask, low, high))
    return jnp.where(used, energy, (low + high) / 2), used


def sums_below(
    terms: Callable[[Array, Array], Array], events: Events, low: Scalar, high: Scalar
) -> Callable[[Scalar], Array]:
    """A function of a cut, which sums each row of `terms(energy, used)` up to that energy.

    The terms of a short list are computed once, however many cuts follow.
    """
    if len(events.energy) > _BLOCK:
        return lambda cut: accumulate(
            lambda q, used: dot(terms(q, used), q <= cut), events, low, high
        )
    energy, used = in_range(events.energy, events.mask, low, high)
    rows = terms(energy, used)
    return lambda cut: dot(rows, energy <= cut)
