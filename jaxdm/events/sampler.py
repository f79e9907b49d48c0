"""Drawing experiments from a spectrum, fast enough for studies of millions of events.

The inverse distribution functions of the count and of the energy are tabulated once. Each event
then costs one random word of 32 bits, and one more if it has a date. The words come from a counter,
so experiment number i is the same however many others are drawn with it.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.numerics import interpolate_rows, safe_ratio
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.events.bins import poisson_counts
from jaxdm.events.counts import Counts
from jaxdm.events.dating import Calendar
from jaxdm.events.events import Events
from jaxdm.events.lists import within
from jaxdm.events.threefry import threefry
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid, rates

_CELLS = 8192  # the intervals of energy in which the spectrum is evaluated
_QUANTILES = 8192  # the steps of the table in each half of the distribution


def capacity_for(mean: float) -> int:
    """A length, in multiples of 64, that a Poisson count exceeds with a probability below 2e-9."""
    return 64 * math.ceil((mean + 6 * math.sqrt(mean) + 5) / 64)


class Sampler(eqx.Module):
    """The inverse distribution functions of an experiment's count and of its energies.

    Signal and background are drawn together: a Poisson total from their summed spectrum is the
    same process as two Poisson numbers from each.

    Attributes:
        quantiles: the lower half of the energies in keV, then the upper half from the top down, at
            tail probabilities t^4 / 2 for evenly spaced t. That crowds them into both tails and
            keeps small probabilities exact in float32. No step holds more than 2 / 8192 of the
            events, which bounds the error of the distribution function for any spectrum.
        lowest_count: the lowest number of events that can be drawn.
        count_cdf: the Poisson distribution function from that count on.
        capacity: the padded length of each list.
        calendar: what draws the dates, if the detector has live periods.
    """

    quantiles: Array
    lowest_count: Array
    count_cdf: Array
    capacity: int = eqx.field(static=True)
    calendar: Calendar | None

    def __init__(
        self,
        edges: Float[Array, "edges"],
        events: Float[Array, "edges-1"],
        mean: Scalar,
        capacity: int,
        calendar: Calendar | None = None,
    ):
        """Tabulate a spectrum that expects `events` between `edges` in keV, and `mean` in all."""
        self.calendar = calendar
        self.quantiles = self._tabulated(edges, events)
        self.lowest_count, self.count_cdf = _poisson_table(mean, capacity)
        self.capacity = capacity

    @staticmethod
    def _tabulated(edges: Float[Array, "edges"], events: Float[Array, "edges-1"]) -> Array:
        """Make the table in which `_energies` looks."""
        return _quantiles(edges, events)

    def _energies(self, random: "RandomNumbers") -> Float[Array, "events"]:
        """Turn random numbers into energies in keV. The bit picks the half of the distribution."""
        # The tail probability is uniform / 2, so the table's t is the fourth root of `uniform`.
        position = jnp.sqrt(jnp.sqrt(random.uniform)) * _QUANTILES
        return interpolate_rows(self.quantiles, position, random.bit * (_QUANTILES + 1))

    @property
    def rows(self) -> int:
        """How many entries one experiment's data have, by which a study sizes its batches."""
        return self.capacity

    def draw(self, key: Array) -> Events:
        """Draw one experiment from a key of JAX."""
        return self.experiment(jax.random.bits(key, (2,), jnp.uint32), jnp.uint32(0))

    @jax.jit
    def experiment(self, key_words: Array, index: Array) -> Events:
        """Draw experiment number `index` of the series that two `key_words` of 32 bits define.

        The list has `capacity` entries, and its mask marks those that are events. If the Poisson
        count is greater, the other events are lost and `overflow` is set.
        """
        # Counter 0 gives the count, and each of the others gives one energy.
        counters = jnp.arange(self.capacity + 1, dtype=jnp.uint32)
        is_upper_half, uniform = uniform_numbers(key_words, index, counters)
        count = self.lowest_count + jnp.sum(self.count_cdf < uniform[0], dtype=jnp.int32)
        energy = self._energies(RandomNumbers(is_upper_half[1:], uniform[1:]))
        date = None
        if self.calendar is not None:
            # With their bits inverted, the counters are ones that no energy has used.
            for_dates = uniform_numbers(key_words, index, ~counters[1:]).uniform
            date = self.calendar.date(energy, for_dates)
        mask = jnp.arange(self.capacity) < count
        return Events(energy, mask, overflow=count > self.capacity, date=date)

    def counts_between(
        self, events: Events, edges: Float[AnyArray, "edges"]
    ) -> Int[Array, "edges-1"]:
        """Count the drawn `events` in the bins between neighbouring `edges` in keV."""
        is_used = within(events.energy, events.mask, edges[0], edges[-1])
        index = jnp.searchsorted(edges[1:-1], events.energy, side="right", method="scan_unrolled")
        return jnp.zeros(len(edges) - 1, jnp.int32).at[index].add(is_used.astype(jnp.int32))


class OneUseSampler(Sampler):
    """A `Sampler` for a spectrum that serves only one experiment.

    A table of the inverse would cost more than that experiment's events. So its `quantiles` are two
    rows, the spectrum's edges in keV and the events below each, and every event searches in those.
    """

    @staticmethod
    def _tabulated(edges: Float[Array, "edges"], events: Float[Array, "edges-1"]) -> Array:
        """Give the edges, above the expected events below each."""
        return jnp.stack([edges, jnp.append(0.0, jnp.cumsum(events))])

    def _energies(self, random: "RandomNumbers") -> Float[Array, "events"]:
        """Give the energies in keV below which the `uniform` shares of the events lie."""
        edges, cumulative = self.quantiles
        below = random.uniform * cumulative[-1]
        cell = jnp.searchsorted(cumulative[1:-1], below)
        within_cell = safe_ratio(below - cumulative[cell], jnp.diff(cumulative)[cell])
        energy = interpolate_rows(edges, jnp.clip(within_cell, 0, 1), cell)
        return jnp.clip(energy, edges[0], edges[-1])


class BinSampler(eqx.Module):
    """Draws a Poisson count in each bin of a `BinnedDetector`, with the methods of `Sampler`.

    Attributes:
        means: the expected events in each bin.
        names: the bins' names, if they have any.
        capacity: a number of events that no experiment exceeds, for all practical purposes. It is 0
            where it is unknown or not needed.
    """

    means: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        """The number of bins, by which a study sizes its batches."""
        return len(self.means)

    def draw(self, key: Array) -> Counts:
        return Counts(poisson_counts(key, self.means), self.names)

    def experiment(self, key_words: Array, index: Array) -> Counts:
        """Draw experiment number `index` of the series that two `key_words` of 32 bits define."""
        key = jax.random.wrap_key_data(key_words, impl="threefry2x32")
        return self.draw(jax.random.fold_in(key, index))

    def counts_between(self, counts: Counts, edges: AnyArray) -> Int[Array, "bins"]:
        """The drawn `counts` as integers. They are in bins already, so the `edges` are not used."""
        return counts.counts.astype(jnp.int32)


class RandomNumbers(NamedTuple):
    """Random words, each split into one `bit` and a `uniform` number between 0 and 1."""

    bit: Array
    uniform: Array


def uniform_numbers(key_words: Array, index: Array, counters: Array) -> RandomNumbers:
    """The random numbers for each of the `counters` in experiment `index`. The two broadcast.

    `key_words` are the generator's key, as two words of 32 bits. Of each word that is drawn, the
    lowest bit is the `bit`, and the other 31 make the `uniform` number.
    """
    first, second = threefry(key_words, index, counters)
    words = jnp.asarray(first ^ second)
    uniform = ((words >> 1).astype(jnp.int32).astype(float) + 0.5) / 2.0**31
    return RandomNumbers(bit=(words & 1).astype(jnp.int32), uniform=uniform)


def fine_histogram(
    detector: Detector, signal: Signal
) -> tuple[Float[Array, "edges"], Float[Array, "edges-1"]]:
    """Fine edges in keV, and the events of signal and background that are expected between them.

    This is the spectrum from which a `Sampler` is made.
    """
    edges = energy_grid(detector, signal, _CELLS)
    of_signal, of_backgrounds = rates(detector, (edges[1:] + edges[:-1]) / 2, signal)
    return edges, jnp.diff(edges) * (of_signal + of_backgrounds.sum(axis=0))


def _quantiles(
    edges: Float[Array, "edges"], events: Float[Array, "edges-1"]
) -> Float[Array, "quantiles"]:
    """The table `Sampler.quantiles`, for a spectrum that is flat between neighbouring `edges`."""
    shares = safe_ratio(events, events.sum())
    # Never exactly zero, so that the table starts where the spectrum does.
    tail_probability = np.linspace(0, 1, _QUANTILES + 1) ** 4 / 2 + 1e-20

    def from_one_end(shares: Array, edges: Array) -> Array:
        """The energies beyond which each `tail_probability` lies, counted from the first edge.

        `shares` are the probabilities of the intervals between the `edges`.
        """
        cumulative = jnp.append(0.0, jnp.cumsum(shares))
        cell = jnp.clip(jnp.searchsorted(cumulative, tail_probability) - 1, 0, len(shares) - 1)
        within_cell = safe_ratio(tail_probability - cumulative[cell], shares[cell])
        return interpolate_rows(edges, jnp.clip(within_cell, 0, 1), cell)

    shares_both_ways = jnp.stack([shares, shares[::-1]])
    edges_both_ways = jnp.stack([edges, edges[::-1]])
    halves = jax.vmap(from_one_end)(shares_both_ways, edges_both_ways)
    return jnp.clip(halves.ravel(), edges[0], edges[-1])


def _poisson_table(mean: Scalar, capacity: int) -> tuple[Int[Array, ""], Float[Array, "counts"]]:
    """The lowest plausible count, and the Poisson distribution function from there on.

    `jax.random.poisson` is overdispersed above a mean of 1e6; this is not, and compiles faster.
    The table covers about seven standard deviations on either side of the mean, and is built from:

        P(n) / P(n - 1) = mean / n
    """
    half_width = 7 * math.isqrt(capacity) + 16
    lowest = jnp.maximum(jnp.floor(mean) - half_width, 0.0)
    steps = jnp.arange(1.0, 2 * half_width + 1)
    ratio_less_one = jnp.maximum((mean - lowest - steps) / (lowest + steps), -1.0)
    log_probability = jnp.append(0.0, jnp.cumsum(jnp.log1p(ratio_less_one)))  # up to a constant
    cdf = jnp.cumsum(jax.nn.softmax(log_probability))
    return lowest.astype(jnp.int32), cdf / cdf[-1]
