"""A list of events in fewer rows: in groups at their mean energies, or in bins."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_ratio, stretch
from jaxdm.events.lists import accumulate, within
from jaxdm.physics.detectors.detector import Detector

if TYPE_CHECKING:
    from jaxdm.events.events import Events

_SMOOTH_GROUPS = 64


def _highest(events: "Events", detector: Detector) -> Array:
    """The highest energy that is used, or the threshold."""
    used = within(events.energy, events.mask, detector.q_min, detector.q_max)
    return jnp.max(events.energy, where=used, initial=detector.q_min)


def grouped(events: "Events", detector: Detector, groups: int) -> tuple[Array, Array]:
    """The mean energies and the counts of groups that widen linearly up to the highest event.

    The log rate is close to linear in energy, so counting a group at its mean loses little. The
    highest event is a group of its own, since it decides whether a mass is possible at all.
    """
    low, high, highest = detector.q_min, detector.q_max, _highest(events, detector)

    def sums(energy: Array, used: Array) -> Array:
        rows = jnp.stack([used, used * energy], axis=1)
        return jnp.zeros((groups, 2)).at[_group(energy, detector, highest, groups)].add(rows)

    counts, total = accumulate(sums, events, low, high).T
    mean = jnp.clip(safe_ratio(total, counts), low, highest)
    return jnp.where(counts > 0, mean, (low + high) / 2), counts


def smooth_rate(events: "Events", detector: Detector, energy: Array) -> Array:
    """The events per keV near each energy, roughly. It is never zero."""
    low, highest = detector.q_min, _highest(events, detector)
    _, counts = grouped(events, detector, _SMOOTH_GROUPS)
    widths = (highest - low) * (2 * np.arange(_SMOOTH_GROUPS) + 1) / (_SMOOTH_GROUPS - 1) ** 2
    rates = (counts + 1) / jnp.where(widths > 0, widths, 1.0)
    return rates[_group(energy, detector, highest, _SMOOTH_GROUPS)]


def _group(energy: Array, detector: Detector, highest: Array, groups: int) -> Array:
    low = detector.q_min
    position = jnp.sqrt(safe_ratio(energy - low, highest - low)) * (groups - 1)
    index = jnp.where(energy < highest, jnp.minimum(position, groups - 2), groups - 1)
    return index.astype(jnp.int32)


def binned(events: "Events", detector: Detector, bins: int) -> tuple[Array, Array]:
    """Each bin's two edges, and its events.

    The `bins` widen linearly up to q_max or twice the highest event, and one more holds the rest.
    """
    low, high, highest = detector.q_min, detector.q_max, _highest(events, detector)
    used = within(events.energy, events.mask, low, high)
    ceiling = jnp.where(highest > low, jnp.minimum(2 * highest - low, high), high)
    position = jnp.sqrt(jnp.where(used, events.energy - low, 0.0) / (ceiling - low)) * bins
    index = jnp.minimum(position.astype(jnp.int32), bins - 1)
    counts = jnp.zeros(bins + 1, jnp.int32).at[index].add(used.astype(jnp.int32))
    edges = jnp.append(stretch(low, ceiling, jnp.linspace(0, 1, bins + 1)), high)
    return jnp.stack([edges[:-1], edges[1:]], axis=1), counts.astype(float)
