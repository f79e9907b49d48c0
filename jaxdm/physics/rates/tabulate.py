"""From a detector and a signal to a `Spectrum`."""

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
    """Events per keV at these energies in keV, or on a grid of so many cells over the range."""
    grid, *columns = (np.asarray(column, float) for column in _columns(detector, signal, energy))
    if isinstance(energy, int):  # cells above an endpoint beyond the range have no width
        energy, distinct = np.unique(grid, return_index=True)
        columns = [column[distinct] for column in columns]
    return Spectrum(
        target=detector.target.name,
        energy=energy,
        signal=columns[0],
        background=columns[1],
        **{"unit": "events / keV", **fields},
    )


def with_modulation(spectrum: Spectrum, detector: Detector, signal: Signal) -> Spectrum:
    """The spectrum of 1 kg day, with the signal's yearly mean, amplitude and peak."""
    found = modulation_of(spectrum.energy, detector, signal)
    mean, amplitude, day = np.array([found.mean, found.amplitude, found.peak_day], float)
    return dataclasses.replace(spectrum, signal=mean, amplitude=amplitude, peak_day=day)


@compiled
def _columns(detector: Detector, signal: Signal, energy: Array | int) -> list[Array]:
    grid = energy_grid(detector, signal, energy) if isinstance(energy, int) else energy
    inside = jnp.clip(grid, detector.q_min, detector.q_max)
    of_signal, of_backgrounds = rates(detector, inside, signal)
    columns = of_signal, of_backgrounds.sum(axis=0)
    is_inside = True if isinstance(energy, int) else inside == grid
    return [grid, *(jnp.where(is_inside, rate, 0.0) for rate in columns)]
