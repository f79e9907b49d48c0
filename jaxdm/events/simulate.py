"""Simulating experiments: `simulate` for one, and `make_sampler` for the many of a study.

There are three steps. `calibrate` rescales the detector, if the user asked for a mean number of
events or for a share of background. Its spectrum is then tabulated in a sampler (see `sampler.py`),
which draws the events. A list's "capacity" is its padded length, which JAX must know in advance.

Throughout, `expected` is the wanted mean number of events and `share` the background's wanted share
of them. Either may be None, which leaves the detector as it is. A `signal` holds the WIMPs' halo,
mass, cross section, density and interaction.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.events.counts import Counts
from jaxdm.events.dating import calendar_of
from jaxdm.events.events import Events
from jaxdm.events.lists import LONG_LIST, padded_length
from jaxdm.events.observation import refuse_overflow
from jaxdm.events.sampler import BinSampler, Sampler, capacity_for, fine_histogram
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.backgrounds import paper_background, scaled
from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import counts, counts_in_bins, make_signal
from jaxdm.quantities.checks import fraction, positive, whole_number

MOST_EVENTS = 2e8  # that one experiment may expect
_OVERFLOWING_MEAN = 1e9  # above any capacity, and within int32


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
) -> Events | Counts:
    """Draw one experiment: a Poisson number of events from the signal and the background.

    Args:
        key: a random key, from `jax.random.key`.
        detector: the `Detector` or `BinnedDetector` that records the events.
        halo: the distribution of the WIMPs' speeds.
        wimp_mass: the WIMP's mass, in GeV.
        cross_section: the cross section on a nucleon, in cm^2.
        expected: the mean number of events, background included. It replaces the exposure.
        background_fraction: the background's share of the events. Its shape is that of the
            detector's background or, if there is none, that of Shan (arXiv:1403.5610), which is
            exp(-Q / A^0.6) + 0.05 at the energy Q in keV.
        density: the local density of WIMPs, in GeV/cm^3.
        interaction: how they scatter, as in `recoil_rate`.
        capacity: the padded length of the list. It is needed only when the mean number of events
            is traced.

    Returns:
        `Events` with measured energies in keV, which have dates if the detector has live periods.
        A `BinnedDetector` gives `Counts`.

    >>> from jaxdm import shifted_v0
    >>> events = simulate(jax.random.key(0), Detector("Ge76"), shifted_v0(220), 100, expected=500)
    >>> events.energy.shape
    (640,)
    """
    if not isinstance(key, jax.Array):
        raise InputError("the first argument is a key, such as jax.random.key(0)")
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [detector])
    expected, share = check_rescaling(expected, background_fraction)
    if capacity is not None:
        detector._require_energies("capacity")
    return draw_experiment(key, detector, signal, expected, share, capacity)


def check_rescaling(
    expected: Scalar | None, background_fraction: Scalar | None
) -> tuple[Scalar | None, Scalar | None]:
    """Check the two arguments of `simulate` that rescale a detector, and give them as floats."""
    if expected is not None:
        expected = positive(expected, "the expected number of events")
    if background_fraction is not None:
        background_fraction = fraction(background_fraction, "the background fraction")
        if not is_traced(background_fraction) and background_fraction == 1:
            raise InputError("the background fraction must be below 1")
    return expected, background_fraction


class CalibratedDetector(eqx.Module):
    """A detector as it is simulated, with its mean events of signal and of each background."""

    detector: Detector
    signal_events: Array
    background_events: Array

    @property
    def events(self) -> Array:
        """The mean number of all its events."""
        return self.signal_events + self.background_events.sum()


@compiled
def calibrate(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> CalibratedDetector:
    """Scale the background to its `share` of the events, then the exposure to `expected`.

    A detector that is given a `share` but has no background gets that of Shan (arXiv:1403.5610).
    """
    if share is not None:
        detector = with_background_to_scale(detector)
    return rescaled(CalibratedDetector(detector, *counts(detector, signal)), expected, share)


def with_background_to_scale(detector: Detector) -> Detector:
    """Give a detector that has no background that of Shan (arXiv:1403.5610)."""
    if detector.background is not None:
        return detector
    detector._require_energies("background_fraction with no background")
    return detector._replaced(background=paper_background(detector.target))


def rescaled(
    source: CalibratedDetector, expected: Scalar | None, share: Scalar | None
) -> CalibratedDetector:
    """Do the scaling of `calibrate`, for a detector whose mean events are known."""
    detector = source.detector
    signal_events, background_events = source.signal_events, source.background_events
    if share is not None:
        wanted_background = signal_events * share / (1 - share)
        factor = wanted_background / jnp.where(wanted_background > 0, background_events.sum(), 1.0)
        detector = detector._replaced(background=scaled(detector.background, factor))
        background_events *= factor
    total = signal_events + background_events.sum()
    scale = 1.0 if expected is None else safe_ratio(expected, total)
    return CalibratedDetector(
        detector._exposed(scale), signal_events * scale, background_events * scale
    )


def make_sampler(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[CalibratedDetector, Sampler | BinSampler]:
    """`calibrate` a detector, and tabulate what it records, for many experiments."""
    if isinstance(detector, BinnedDetector):
        return _bin_sampler(detector, signal, expected, share)
    calibrated, spectrum = _calibrated_spectrum(detector, signal, expected, share)
    capacity = _checked_capacity(calibrated, signal, expected)
    return calibrated, _list_sampler(calibrated, spectrum, signal, capacity)


def draw_experiment(
    key: Array,
    detector: Detector,
    signal: Signal,
    expected: Scalar | None,
    share: Scalar | None,
    capacity: int | None,
) -> Events | Counts:
    """`simulate` for arguments that are checked already.

    Outside a trace, a list is drawn with one of a few lengths, each of which compiles once, and is
    then cut to its `capacity`. No event depends on that length.
    """
    if isinstance(detector, BinnedDetector):
        _, bin_sampler = _bin_sampler(detector, signal, expected, share)
        # The draw does not use the capacity, and each value of it would compile anew.
        return _draw(dataclasses.replace(bin_sampler, capacity=0), key)
    calibrated, spectrum = _calibrated_spectrum(detector, signal, expected, share)
    if capacity is None:
        capacity = _checked_capacity(calibrated, signal, expected)
    else:
        if not is_traced(calibrated):
            _checked_capacity(calibrated, signal, expected)  # for its checks alone
        capacity = whole_number(capacity, "capacity")
    if is_traced((calibrated, key)):
        return _draw(_list_sampler(calibrated, spectrum, signal, capacity), key)
    standard_length = padded_length(max(capacity, LONG_LIST))
    events = _draw(_list_sampler(calibrated, spectrum, signal, standard_length), key)
    assert isinstance(events, Events)
    return refuse_overflow(jax.device_put(events._with_length(capacity)))


def _checked_capacity(
    calibrated: CalibratedDetector, signal: Signal, expected: Scalar | None
) -> int:
    """Give a list length that the Poisson count of events exceeds with a probability below 2e-9.

    The count's mean is `expected` or, if that is None, the detector's own. Under a trace the latter
    is unknown, so `expected` must then be a plain number. This refuses a background that could not
    be scaled, a detector with no events to scale to `expected`, and a mean above `MOST_EVENTS`.
    """
    if not is_traced(calibrated):
        mean = float(jax.device_get(calibrated).events)
        if np.isnan(calibrated.background_events).any():
            raise InputError("the detector's background is zero or undefined: it cannot be scaled")
        if expected is None:
            expected = mean
        elif not mean > 0:
            detector = calibrated.detector
            raise InputError(
                f"a {float(signal.mass):g} GeV WIMP gives no events in {detector.target.name} "
                f"between {float(detector.q_min):g} and {float(detector.q_max):g} keV"
            )
    if expected is None or is_traced(expected):
        raise InputError("the number of events is not known under jit or vmap: give a capacity")
    if not expected <= MOST_EVENTS:
        raise InputError(f"{expected:.3g} events are expected; the limit is {MOST_EVENTS:g}")
    return capacity_for(float(expected))


class _FineSpectrum(NamedTuple):
    """What a `Sampler` is made from: the `events` between `edges` in keV, and the `mean` count."""

    edges: Float[Array, "edges"]
    events: Float[Array, "edges-1"]
    mean: Float[Array, ""]


@compiled
def _calibrated_spectrum(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[CalibratedDetector, _FineSpectrum]:
    """`calibrate` a detector that measures energies, and compute the spectrum that it expects."""
    calibrated = calibrate(detector, signal, expected, share)
    # A mean that is NaN or beyond int32 must still show as an overflow.
    mean = jnp.fmin(calibrated.events, _OVERFLOWING_MEAN)
    edges, events = fine_histogram(calibrated.detector, signal)
    return calibrated, _FineSpectrum(edges, events, mean)


@compiled
def _calibrated_bins(
    detector: Detector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[CalibratedDetector, Float[Array, "bins"]]:
    """`calibrate` a `BinnedDetector`, and compute the events that it expects in each bin."""
    calibrated = calibrate(detector, signal, expected, share)
    return calibrated, counts_in_bins(calibrated.detector, signal)


_compiled_sampler = compiled(Sampler)
_compiled_calendar = compiled(calendar_of)


def _list_sampler(
    calibrated: CalibratedDetector, spectrum: _FineSpectrum, signal: Signal, capacity: int
) -> Sampler:
    """Make the sampler of a list of events, with a calendar of dates if there are live periods.

    The sampler's compiled program takes no detector, so all targets share it.
    """
    calendar = None
    if calibrated.detector.live is not None:
        calendar = _compiled_calendar(calibrated.detector, signal)
    return _compiled_sampler(spectrum.edges, spectrum.events, spectrum.mean, capacity, calendar)


def _bin_sampler(
    detector: BinnedDetector, signal: Signal, expected: Scalar | None, share: Scalar | None
) -> tuple[CalibratedDetector, BinSampler]:
    """`make_sampler` for a `BinnedDetector`. Under a trace its capacity is unknown, and left 0."""
    calibrated, means = _calibrated_bins(detector, signal, expected, share)
    capacity = 0 if is_traced(calibrated) else _checked_capacity(calibrated, signal, expected)
    return calibrated, BinSampler(means, detector.response.names, capacity)


@compiled
def _draw(sampler: Sampler | BinSampler, key: Array) -> Events | Counts:
    """Draw one experiment, as a compiled program."""
    return sampler.draw(key)
