"""The truth of a study: its signal, and the detectors that draw events from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdm.backend.compiling import compiled
from jaxdm.backend.threads import cores, in_order
from jaxdm.events.sampler import BinSampler, Sampler
from jaxdm.events.simulate import Source, check_numbers, make_sampler
from jaxdm.events.threefry import threefry
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import make_signal
from jaxdm.quantities.checks import seed_value
from jaxdm.studies import steps

draw = compiled(steps.Population.draw)


class World(NamedTuple):
    signal: Signal
    sources: tuple[Source, ...]
    population: steps.Population


def make_world(
    detectors: Sequence[Detector],
    truth: tuple[Any, ...],
    expected: float | None,
    share: float | None,
    seed: int,
    fits_backgrounds: bool,
) -> World:
    """Scale each detector to its events, and tabulate its spectrum."""
    root = np.array(divmod(seed_value(seed), 2**32), np.uint32)[:, None]
    keys = np.transpose(threefry(root, np.uint32(0), np.arange(len(detectors), dtype=np.uint32)))
    signal = make_signal(*truth, detectors=detectors)  # type: ignore[misc]
    mean, fraction = check_numbers(expected, share)

    def prepare(detector: Detector) -> tuple[Source, Sampler | BinSampler]:
        own = fraction
        if detector.background is None and not fraction:
            # A background of no events keeps the compiled code the same, but is nothing to fit.
            own = None if fits_backgrounds else 0.0
        source, sampler = make_sampler(detector, signal, mean, own)
        return jax.device_get(source), sampler

    sources, samplers = zip(*in_order(prepare, detectors, cores()), strict=True)
    population = steps.Population(tuple(keys), tuple(s.detector for s in sources), samplers)
    return World(signal, sources, population)
