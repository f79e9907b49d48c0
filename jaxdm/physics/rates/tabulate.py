"""Computing a `Spectrum`, which can be printed, drawn and saved, for a detector and a signal."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.modulation import modulation_of
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid, rates
from jaxdm.physics.rates.spectrum_result import Spectrum


def tabulate(
    detector: Detector, signal: Signal, energy: np.ndarray | int, **fields: Any
) -> Spectrum:
    """Compute the events per keV of the signal and of the background, as a `Spectrum`.

    Args:
        detector: the experiment.
        signal: the WIMPs.
        energy: measured energies in keV, or a number of intervals over the detector's range, at
            whose edges the rates are then given. More edges are added for a background that may
            hold narrow peaks. The rates are zero at energies outside the detector's range.
        fields: further fields of the spectrum. A `unit` among them only changes the label.
    """
    columns = _columns(detector, signal, energy)
    grid, signal_rate, background_rate = (np.asarray(column, float) for column in columns)
    if isinstance(energy, int):
        # If the signal reaches the end of the range, the intervals meant for above it are empty.
        energy, distinct = np.unique(grid, return_index=True)
        signal_rate, background_rate = signal_rate[distinct], background_rate[distinct]
    fields.setdefault("unit", "events / keV")
    return Spectrum(
        target=detector.target.name,
        energy=energy,
        signal=signal_rate,
        background=background_rate,
        **fields,
    )


def with_modulation(spectrum: Spectrum, detector: Detector, signal: Signal) -> Spectrum:
    """Return a copy of the spectrum that describes the signal's annual modulation.

    At each energy, `signal` becomes the mean rate over the year, `amplitude` is that of the
    modulation, and `peak_day` is the day of the year on which its first harmonic peaks.

    These rates are per kg day, so the `spectrum` must be that of an exposure of 1 kg day.
    """
    yearly = modulation_of(spectrum.energy, detector, signal)
    return dataclasses.replace(
        spectrum,
        signal=np.array(yearly.mean, float),
        amplitude=np.array(yearly.amplitude, float),
        peak_day=np.array(yearly.peak_day, float),
    )


@compiled
def _columns(detector: Detector, signal: Signal, energy: Array | int) -> tuple[Array, Array, Array]:
    """Return the energies of `tabulate`, and the signal and the total background at each."""
    grid = energy_grid(detector, signal, cells=energy) if isinstance(energy, int) else energy
    inside = jnp.clip(grid, detector.q_min, detector.q_max)
    per_kev = rates(detector, inside, signal)
    background = per_kev.backgrounds.sum(axis=0)
    # A grid of our own leaves the range only by rounding. A user's energies outside it get zero.
    is_inside = True if isinstance(energy, int) else inside == grid
    return grid, jnp.where(is_inside, per_kev.signal, 0.0), jnp.where(is_inside, background, 0.0)
