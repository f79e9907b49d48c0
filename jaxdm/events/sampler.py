"""Drawing events from a spectrum: tables made once, then one random word per event."""

import math
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import interpolate_rows, safe_ratio
from jaxdm.backend.types import Scalar
from jaxdm.events.bins import poisson_counts
from jaxdm.events.counts import Counts
from jaxdm.events.dating import Calendar
from jaxdm.events.events import Events
from jaxdm.events.lists import within
from jaxdm.events.threefry import threefry
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid, rates

_CELLS = 8192  # in which the spectrum is evaluated
_QUANTILES = 8192  # in each half of the distribution


def capacity_for(mean: float) -> int:
    """A padded length that a Poisson count exceeds with a probability below 2e-9."""
    return 64 * math.ceil((mean + 6 * math.sqrt(mean) + 5) / 64)


class Sampler(eqx.Module):
    """The inverse distribution functions of an experiment's count and of its energies.

    Signal and background are drawn together: a Poisson total from their summed spectrum is the
    same process as two Poisson numbers from each.

    `quantiles` holds the lower half of the energies, then the upper half from the top down, at
    tail probabilities t^4 / 2 for evenly spaced t. That crowds them into both tails and keeps
    small probabilities exact in float32. No cell holds more than 2 / 8192 of the events, which
    bounds the error of the distribution function for any spectrum.
    """

    quantiles: Array
    fewest: Array
    count_cdf: Array
    capacity: int = eqx.field(static=True)
    calendar: Calendar | None

    def __init__(
        self,
        edges: Array,
        events: Array,
        mean: Scalar,
        capacity: int,
        calendar: Calendar | None = None,
    ):
        self.calendar = calendar
        self.quantiles = _quantiles(edges, events)
        self.fewest, self.count_cdf = _poisson_table(mean, capacity)
        self.capacity = capacity

    def draw(self, key: Array) -> Events:
        return self.experiment(jax.random.bits(key, (2,), jnp.uint32), jnp.uint32(0))

    @property
    def rows(self) -> int:
        """How many numbers one experiment has."""
        return self.capacity

    def counts_between(self, events: Events, edges: Array) -> Array:
        """What it drew, in bins between neighbouring `edges`."""
        used = within(events.energy, events.mask, edges[0], edges[-1])
        bins = jnp.searchsorted(edges[1:-1], events.energy, side="right", method="scan_unrolled")
        return jnp.zeros(len(edges) - 1, jnp.int32).at[bins].add(used.astype(jnp.int32))

    @jax.jit
    def experiment(self, key_words: Array, index: Array) -> Events:
        """Experiment `index` of those that two key words give. Word 0 is the count's."""
        counters = jnp.arange(self.capacity + 1, dtype=jnp.uint32)
        upper, uniform = uniform_numbers(key_words, index, counters)
        count = self.fewest + jnp.sum(self.count_cdf < uniform[0], dtype=jnp.int32)
        position = jnp.sqrt(jnp.sqrt(uniform[1:])) * _QUANTILES
        energy = interpolate_rows(self.quantiles, position, upper[1:] * (_QUANTILES + 1))
        date = None
        if self.calendar is not None:
            date = self.calendar.date(energy, uniform_numbers(key_words, index, ~counters[1:])[1])
        return Events(energy, jnp.arange(self.capacity) < count, count > self.capacity, date=date)


class BinSampler(eqx.Module):
    """What `Sampler` is for a `BinnedDetector`: a Poisson count for each of the `means`.

    No experiment has more events than the `capacity`, for all practical purposes.
    """

    means: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return len(self.means)

    def counts_between(self, counts: Counts, edges: Array) -> Array:
        return counts.counts.astype(jnp.int32)

    def draw(self, key: Array) -> Counts:
        return Counts(poisson_counts(key, self.means), self.names)

    def experiment(self, key_words: Array, index: Array) -> Counts:
        key = jax.random.wrap_key_data(key_words, impl="threefry2x32")
        return self.draw(jax.random.fold_in(key, index))


def uniform_numbers(key_words: Array, index: Array, counters: Array) -> tuple[Array, Array]:
    """For each counter, a random bit and a number between 0 and 1."""
    words = operator.xor(*threefry(key_words, index, counters))
    uniform = ((words >> 1).astype(jnp.int32).astype(float) + 0.5) / 2.0**31
    return (words & 1).astype(jnp.int32), uniform


def fine_histogram(detector: Detector, signal: Signal) -> tuple[Array, Array]:
    """The `edges` and expected `events` that a `Sampler` is made from."""
    edges = energy_grid(detector, signal, _CELLS)
    of_signal, of_backgrounds = rates(detector, (edges[1:] + edges[:-1]) / 2, signal)
    return edges, jnp.diff(edges) * (of_signal + of_backgrounds.sum(axis=0))


def _quantiles(edges: Array, events: Array) -> Array:
    share = safe_ratio(events, events.sum())
    # Never exactly zero, so that the table starts where the spectrum does.
    tail = np.linspace(0, 1, _QUANTILES + 1) ** 4 / 2 + 1e-20

    def half(share: Array, edges: Array) -> Array:
        cumulative = jnp.append(0.0, jnp.cumsum(share))
        cell = jnp.clip(jnp.searchsorted(cumulative, tail) - 1, 0, len(share) - 1)
        return interpolate_rows(
            edges, jnp.clip(safe_ratio(tail - cumulative[cell], share[cell]), 0, 1), cell
        )

    halves = jax.vmap(half)(jnp.stack([share, share[::-1]]), jnp.stack([edges, edges[::-1]]))
    return jnp.clip(halves.ravel(), edges[0], edges[-1])


def _poisson_table(mean: Scalar, capacity: int) -> tuple[Array, Array]:
    """The lowest plausible count and the distribution function from there on.

    `jax.random.poisson` is overdispersed above a mean of 1e6; this is not, and compiles faster.
    """
    half_width = 7 * math.isqrt(capacity) + 16
    fewest = jnp.maximum(jnp.floor(mean) - half_width, 0.0)
    steps = jnp.arange(1.0, 2 * half_width + 1)
    excess = jnp.maximum((mean - fewest - steps) / (fewest + steps), -1.0)  # P(n) / P(n-1) - 1
    probability = jax.nn.softmax(jnp.append(0.0, jnp.cumsum(jnp.log1p(excess))))
    cdf = jnp.cumsum(probability)
    return fewest.astype(jnp.int32), cdf / cdf[-1]
