"""Shortening a list of events for the likelihood: to groups at their mean energies, or to bins.

A group counts as so many events at one energy, and a bin as a Poisson count. Both have their edges
evenly spaced in sqrt(Q - q_min), so they widen linearly from the threshold, where spectra change
fastest. Only events in the detector's range are counted, and no padding. Energies Q are in keV.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.numerics import safe_ratio, stretch
from jaxdm.events.lists import accumulate, within
from jaxdm.physics.detectors.detector import Detector

if TYPE_CHECKING:
    from jaxdm.events.events import Events

_ROUGH_GROUPS = 64  # from which `rough_rate` is estimated


def _highest_energy(events: "Events", detector: Detector) -> Float[Array, ""]:
    """The energy of the highest event in the range, or the threshold if there is no event."""
    is_used = within(events.energy, events.mask, detector.q_min, detector.q_max)
    return jnp.max(events.energy, where=is_used, initial=detector.q_min)


def _group_index(
    energy: Float[Array, "events"], detector: Detector, highest: Array, groups: int
) -> Int[Array, "events"]:
    """The index of each energy's group, from 0 to `groups` - 1.

    The last group is kept for the energy of the `highest` event. Below that, the index is:

        floor((groups - 1) sqrt((Q - q_min) / (highest - q_min)))
    """
    low = detector.q_min
    position = jnp.sqrt(safe_ratio(energy - low, highest - low)) * (groups - 1)
    index = jnp.where(energy < highest, jnp.minimum(position, groups - 2), groups - 1)
    return index.astype(jnp.int32)


def grouped(
    events: "Events", detector: Detector, groups: int
) -> tuple[Float[Array, "groups"], Float[Array, "groups"]]:
    """The mean energies and the counts of so many `groups`, up to the highest event.

    The log rate is close to linear in energy, so counting a group at its mean loses little. The
    highest event is a group of its own, since it decides whether a mass is possible at all. An
    empty group gets the middle of the range as its energy.
    """
    low, high = detector.q_min, detector.q_max
    highest = _highest_energy(events, detector)

    def counts_and_energy_sums(energy: Array, is_used: Array) -> Array:
        """Each group's count and summed energy, as two columns, for one block of the list."""
        of_events = jnp.stack([is_used, is_used * energy], axis=1)
        sums = jnp.zeros((groups, 2))
        return sums.at[_group_index(energy, detector, highest, groups)].add(of_events)

    counts, energy_sums = accumulate(counts_and_energy_sums, events, low, high).T
    mean_energy = jnp.clip(safe_ratio(energy_sums, counts), low, highest)
    return jnp.where(counts > 0, mean_energy, (low + high) / 2), counts


def rough_rate(
    events: "Events", detector: Detector, energy: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    """Estimate the events per keV at each `energy` from the list itself.

    The likelihood of a long list divides the model's rates by this estimate. That shifts ln L by a
    constant, and keeps its terms small enough for float32.

    The estimate is the count of that energy's group over the group's width. One event is added to
    each count, so that it is never zero.
    """
    low, highest = detector.q_min, _highest_energy(events, detector)
    _, counts = grouped(events, detector, _ROUGH_GROUPS)
    # Group k of n starts at (k / (n - 1))^2 of the way from the threshold to the highest event.
    widths = (highest - low) * (2 * np.arange(_ROUGH_GROUPS) + 1) / (_ROUGH_GROUPS - 1) ** 2
    rates = (counts + 1) / jnp.where(widths > 0, widths, 1.0)
    return rates[_group_index(energy, detector, highest, _ROUGH_GROUPS)]


def binned(
    events: "Events", detector: Detector, bins: int
) -> tuple[Float[Array, "rows 2"], Float[Array, "rows"]]:
    """Each bin's two edges, and its count of events.

    The `bins` end twice as far above the threshold as the highest event, or at q_max. One more
    bin, which is empty, covers the rest of the range.
    """
    low, high = detector.q_min, detector.q_max
    highest = _highest_energy(events, detector)
    is_used = within(events.energy, events.mask, low, high)
    end = jnp.where(highest > low, jnp.minimum(2 * highest - low, high), high)
    position = jnp.sqrt(jnp.where(is_used, events.energy - low, 0.0) / (end - low)) * bins
    index = jnp.minimum(position.astype(jnp.int32), bins - 1)
    counts = jnp.zeros(bins + 1, jnp.int32).at[index].add(is_used.astype(jnp.int32))
    edges = jnp.append(stretch(low, end, jnp.linspace(0, 1, bins + 1)), high)
    return jnp.stack([edges[:-1], edges[1:]], axis=1), counts.astype(float)
