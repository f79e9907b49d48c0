"""The kinds of data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import jaxdm
from combinations.axes.drawing import pick
from combinations.reference.likelihood import BinnedCounts, Data, EventList
from combinations.reference.simulation import Simulator, in_float32

PADDED_LENGTHS = (256, 1024, 4096)  # few, so that set-ups can share compiled programs


class DataChoice(NamedTuple):
    """One draw of data, and the argument `bins` of a posterior."""

    for_jaxdm: jaxdm.Events | jaxdm.Histogram
    for_reference: Data
    bins: int | None = None


def _padded(events: EventList) -> jaxdm.Events:
    count = len(events.energies)
    length = min(length for length in PADDED_LENGTHS if length >= count)
    padding, mask = (0, length - count), np.arange(length) < count
    days = None if events.days is None else np.pad(events.days, padding, "edge")
    return jaxdm.Events(np.pad(events.energies, padding), mask, date=days)


def event_list(rng: Generator, simulator: Simulator) -> DataChoice:
    """Energies alone."""
    events = simulator.event_list(rng)
    return DataChoice(_padded(events), events)


def dated_list(rng: Generator, simulator: Simulator) -> DataChoice:
    """Energies and dates."""
    events = simulator.dated_list(rng)
    return DataChoice(_padded(events), events)


def histogram(rng: Generator, simulator: Simulator) -> DataChoice:
    """Counts in bins over the whole range, even in the energy or in its logarithm."""
    apparatus, spacing = simulator.experiment.apparatus, pick(rng, (np.linspace, np.geomspace))
    edges = in_float32(spacing(apparatus.q_min, apparatus.q_max, pick(rng, (16, 64)) + 1))
    binned = simulator.histogram(rng, edges)
    return DataChoice(jaxdm.Histogram(binned.edges, binned.counts), binned)


def binned_list(rng: Generator, simulator: Simulator) -> DataChoice:
    """Energies that jaxdm counts in `bins`.

    Those widen linearly from the threshold, to the end of the range or to twice the highest
    event's distance from the threshold. One more bin holds the rest of the range.
    """
    events, bins = simulator.event_list(rng), pick(rng, (20, 100))
    low, high = simulator.experiment.apparatus.q_min, simulator.experiment.apparatus.q_max
    ceiling = min(2 * events.energies.max() - low, high)
    edges = np.union1d(low + (ceiling - low) * (np.arange(bins) / bins) ** 2, [ceiling, high])
    counts = np.histogram(events.energies, edges)[0].astype(float)
    return DataChoice(_padded(events), BinnedCounts(edges, counts), bins)


class DataRow(NamedTuple):
    """The expected number of events is log-uniform from `FEWEST_EVENTS` to `most_events`."""

    draw: Callable[[Generator, Simulator], DataChoice]
    most_events: float
    needs_live_periods: bool = False


FEWEST_EVENTS = 30
DATA_KINDS = {
    "list": DataRow(event_list, 3000),
    "dated list": DataRow(dated_list, 900, needs_live_periods=True),
    "histogram": DataRow(histogram, 1e7),
    "bins=": DataRow(binned_list, 3000),
}
