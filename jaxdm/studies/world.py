"""The truth of a study: its signal, and the detectors that draw each experiment's events from it.

An experiment has one data set for each detector. Its events depend only on the study's seed, the
detector's place in the list and the experiment's index. Here all experiments have the same truth;
`truths/pilot.py` makes the world in which each has its own.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import UInt32

from jaxdm.backend.compiling import compiled
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.types import Scalar
from jaxdm.events.sampler import BinSampler, Sampler
from jaxdm.events.simulate import CalibratedDetector, check_rescaling, make_sampler
from jaxdm.events.threefry import threefry
from jaxdm.inference.parameters.space import Values
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.recoils import Signal

if TYPE_CHECKING:
    from jaxdm.studies.truths.varying import VaryingTruth

_TRUTH_STREAM = 2**32 - 1  # takes the place of a data set's index, in the key of the truths


class Population(eqx.Module):
    """All the experiments that a study could draw. Each field has an entry for each data set.

    Attributes:
        keys: its random key, as two 32-bit words.
        detectors: its detector, with the exposure and the background that are simulated.
        samplers: what draws its events, or its counts in bins.
    """

    keys: tuple[Array, ...]
    detectors: tuple[Detector, ...]
    samplers: tuple[Sampler | BinSampler, ...]

    def draw(self, index: UInt32[Array, ""]) -> list[Any]:
        """Draw the experiment with this index: each data set's `Events`, or its `Counts`."""
        pairs = zip(self.keys, self.samplers, strict=True)
        return [sampler.experiment(key, index) for key, sampler in pairs]

    def own_values(self, index: UInt32[Array, ""]) -> Values:
        """Give the true values that differ among the experiments, for the one with this index."""
        return {}

    def part(self, data_sets: slice) -> "Population":
        """Give a population of only these data sets, for a stage that needs no others.

        Each data set keeps its key, so it draws the same events as in the whole population.
        """
        return Population(self.keys[data_sets], self.detectors[data_sets], self.samplers[data_sets])


@compiled
def draw(population: Population, index: UInt32[Array, ""]) -> list[Any]:
    """Draw a single experiment, with a program of its own."""
    return population.draw(index)


class World(NamedTuple):
    """What a study simulates.

    Attributes:
        signal: the true halo, WIMP and interaction or, if those vary, a central one.
        sources: for each data set, its detector with the mean events of signal and background.
        population: what draws the experiments.
        truths: what draws each experiment's truth, if that varies.
    """

    signal: Signal
    sources: tuple[CalibratedDetector, ...]
    population: Population
    truths: "VaryingTruth | None" = None

    def signal_of(self, index: int) -> Signal:
        """Give one experiment's true halo and WIMP, with the central `signal`'s interaction."""
        if self.truths is None:
            return self.signal
        values, halo, _ = self.truths.of_experiment(jnp.uint32(index))
        mass, cross_section, density = values["mass"], values["cross_section"], values["density"]
        return Signal(halo, mass, cross_section, density, self.signal.interaction)

    @property
    def highest_speed(self) -> Scalar:
        """The speed in km/s at which the true halo ends, or the fastest member of an ensemble."""
        if self.truths is not None and self.truths.ensemble is not None:
            return self.truths.ensemble._highest_speed
        return self.signal.halo.v_max


def make_world(
    detectors: Sequence[Detector],
    signal: Signal,
    expected: float | None,
    background_fraction: float | None,
    seed: int,
    fits_backgrounds: bool,
) -> World:
    """Scale each detector to its events, and tabulate its spectrum for drawing them.

    Args:
        detectors, signal: each data set's detector, and the true halo, WIMP and interaction.
        expected: the mean events to which each exposure is scaled, or None to keep the exposures.
        background_fraction: the fraction of the events to which each background is scaled, or None
            to keep the backgrounds. A detector with none gets that of Shan (arXiv:1403.5610).
        seed: the study's seed, which is checked already.
        fits_backgrounds: whether the method gives each background a free parameter.
    """
    mean_events, fraction = check_rescaling(expected, background_fraction)

    def prepare(detector: Detector) -> tuple[CalibratedDetector, Sampler | BinSampler]:
        """Scale one detector, and give it with its mean events, and what draws its data."""
        share = fraction
        if detector.background is None and not fraction:
            # A background of zero events lets studies with and without one share compiled code.
            # A method that fits backgrounds would have to fit that too, so it gets none.
            share = None if fits_backgrounds else 0.0
        source, sampler = make_sampler(detector, signal, mean_events, share)
        return jax.device_get(source), sampler

    sources, samplers = zip(*in_order(prepare, detectors, cores()), strict=True)
    scaled_detectors = tuple(source.detector for source in sources)
    keys = tuple(random_keys(seed, len(detectors)))
    return World(signal, sources, Population(keys, scaled_detectors, samplers))


def random_keys(
    seed: int, data_sets: int, with_truth: bool = False
) -> UInt32[np.ndarray, "keys 2"]:
    """Derive each data set's two words, by hashing its index with the two halves of the seed.

    `with_truth` adds a last key, with which the experiments' truths are drawn.
    """
    streams = [*range(data_sets), _TRUTH_STREAM] if with_truth else range(data_sets)
    seed_words = np.array(divmod(seed, 2**32), np.uint32)[:, None]
    return np.transpose(threefry(seed_words, np.uint32(0), np.array(streams, np.uint32)))
