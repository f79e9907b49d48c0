"""One simulated experiment."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.events.dating import Calendar
from jaxdm.events.lists import LONG_LIST, padded_length
from jaxdm.events.observation import Observation, drawn_whole
from jaxdm.events.sampler import BinSampler, Sampler, capacity_for, fine_histogram
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.backgrounds import paper_background, scaled
from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import counts, counts_in_bins, make_signal
from jaxdm.quantities.checks import fraction, positive, whole

MOST_EVENTS = 2e8


class Source(eqx.Module):
    """A detector as it is simulated, with its mean events of signal and of each background."""

    detector: Detector
    signal_events: Array
    background_events: Array

    @property
    def events(self) -> Array:
        return self.signal_events + self.background_events.sum()


def check_numbers(
    expected: Scalar | None, background_fraction: Scalar | None
) -> tuple[Scalar | None, Scalar | None]:
    """The two arguments that rescale a detector, as checked floats."""
    if expected is not None:
        expected = positive(expected, "the expected number of events")
    if background_fraction is not None:
        background_fraction = fraction(background_fraction, "the background fraction")
        if not is_traced(background_fraction) and background_fraction == 1:
            raise InputError("the background fraction must be below 1")
    return expected, background_fraction


@compiled
def calibrate(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> Source:
    """Scale the background to its `share` of the events, then the exposure to `expected`."""
    if share is not None and detector.background is None:
        detector._require_energies("background_fraction with no background")
        detector = detector._replaced(background=paper_background(detector.target))
    signal_events, background_events = counts(detector, signal)
    if share is not None:
        wanted = signal_events * share / (1 - share)
        factor = wanted / jnp.where(wanted > 0, background_events.sum(), 1.0)
        detector = detector._replaced(background=scaled(detector.background, factor))
        background_events *= factor
    total = signal_events + background_events.sum()
    scale = 1.0 if expected is None else safe_ratio(expected, total)
    return Source(detector._exposed(scale), signal_events * scale, background_events * scale)


def _needed_capacity(source: Source, signal: Signal, expected: Scalar | None) -> int:
    """The capacity for a source, after checking that it gives the events asked for."""
    if not is_traced(source):
        mean = float(jax.device_get(source).events)
        if np.isnan(source.background_events).any():
            raise InputError("the detector's background is zero or undefined: it cannot be scaled")
        if expected is not None and not mean > 0:
            detector = source.detector
            raise InputError(
                f"a {float(signal.mass):g} GeV WIMP gives no events in {detector.target.name} "
                f"between {float(detector.q_min):g} and {float(detector.q_max):g} keV"
            )
        expected = mean if expected is None else expected
    if expected is None or is_traced(expected):
        raise InputError("the number of events is not known under jit or vmap: give a capacity")
    if not expected <= MOST_EVENTS:
        raise InputError(f"{expected:.3g} events are expected; the limit is {MOST_EVENTS:g}")
    return capacity_for(float(expected))


def make_sampler(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[Source, Sampler | BinSampler]:
    """`calibrate` a detector, and tabulate what it records, for many experiments."""
    if isinstance(detector, BinnedDetector):
        return _bin_sampler(detector, signal, expected, share)
    source, histogram = _survey(detector, signal, expected, share)
    capacity = _needed_capacity(source, signal, expected)
    return source, _list_sampler(source, histogram, signal, capacity)


def draw_experiment(
    key: Array,
    detector: Detector,
    signal: Signal,
    expected: Scalar | None,
    share: Scalar | None,
    capacity: int | None,
) -> Observation:
    """`simulate` for a checked signal.

    Outside a trace, a list is drawn with one of a few lengths, each of which compiles once, and is
    then cut to its `capacity`. No event depends on that length.
    """
    if isinstance(detector, BinnedDetector):
        _, in_bins = _bin_sampler(detector, signal, expected, share)
        return _draw(dataclasses.replace(in_bins, capacity=0), key)  # which then compiles once
    source, histogram = _survey(detector, signal, expected, share)
    if capacity is None or not is_traced(source):
        needed = _needed_capacity(source, signal, expected)
    size = needed if capacity is None else whole(capacity, "capacity")
    if is_traced((source, key)):
        return _draw(_list_sampler(source, histogram, signal, size), key)
    sampler = _list_sampler(source, histogram, signal, padded_length(max(size, LONG_LIST)))
    return drawn_whole(jax.device_put(_draw(sampler, key)._with_length(size)))


def _list_sampler(
    source: Source, histogram: tuple[Array, Array, Array], signal: Signal, capacity: int
) -> Sampler:
    """All targets share this step's program."""
    calendar = None if source.detector.live is None else _calendar(source.detector, signal)
    return _sampler(*histogram, capacity, calendar)


def _bin_sampler(
    detector: BinnedDetector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[Source, BinSampler]:
    source, means = _survey_bins(detector, signal, expected, share)
    capacity = 0 if is_traced(source) else _needed_capacity(source, signal, expected)
    return source, BinSampler(means, detector.response.names, capacity)


@compiled
def _survey_bins(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[Source, Array]:
    source = calibrate(detector, signal, expected, share)
    return source, counts_in_bins(source.detector, signal)


@compiled
def _survey(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[Source, tuple[Array, Array, Array]]:
    """The source, and the edges, the events and the mean from which a `Sampler` is made."""
    source = calibrate(detector, signal, expected, share)
    # A mean that is NaN or beyond int32 must still show as an overflow.
    mean = jnp.fmin(source.events, 1e9)
    return source, (*fine_histogram(source.detector, signal), mean)


_sampler, _calendar = compiled(Sampler), compiled(Calendar)


def simulate(
    key: Array,
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    expected: Scalar | None = None,
    background_fraction: Scalar | None = None,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
    capacity: int | None = None,
) -> Any:
    """Draw one experiment: a Poisson number of measured energies in keV.

    It gives `Events`, which have dates if the detector has live periods. A `BinnedDetector` gives
    `Counts`.

    Args:
        key: from `jax.random.key`.
        wimp_mass, cross_section, density: in GeV, cm^2 and GeV/cm^3.
        expected: the mean number of events, background included. It replaces the exposure.
        background_fraction: the background's share of the events. Its shape is that of the
            detector's background or, if there is none, the paper's exp(-Q / A^0.6) + 0.05.
        interaction: as in `recoil_rate`.
        capacity: the padded length. Needed only when the mean number of events is traced.

    >>> from jaxdm import shifted_v0
    >>> events = simulate(jax.random.key(0), Detector("Ge76"), shifted_v0(220), 100, expected=500)
    >>> events.energy.shape
    (640,)
    """
    if not isinstance(key, jax.Array):
        raise InputError("the first argument is a key, such as jax.random.key(0)")
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [detector])
    numbers = check_numbers(expected, background_fraction)
    if capacity is not None:
        detector._require_energies("capacity")
    return draw_experiment(key, detector, signal, *numbers, capacity)


@compiled
def _draw(sampler: Sampler | BinSampler, key: Array) -> Any:
    return sampler.draw(key)
