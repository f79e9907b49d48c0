"""The figure of the yearly modulation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.physics.rates.modulation import RATE_UNIT, Modulation
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.plots import style


def modulation(result: Modulation | Spectrum, *, ax: Axes | None = None) -> Axes:
    """The amplitude in events / (kg day keV) against energy in keV, and the day of the peak.

    A `Spectrum` of a fit to amplitudes shows those with their errors.
    """
    style.expect(result, Modulation, Spectrum)
    if result.amplitude is None or np.ndim(result.amplitude) != 1:
        raise InputError("this result does not hold one modulation")
    ax, order = style.axes(ax), np.argsort(result.energy)
    energy = np.asarray(result.energy)[order]
    ax.axhline(0, color="0.7", linewidth=0.8)
    marker = "o" if len(energy) <= 20 else ""
    ax.plot(
        energy, np.asarray(result.amplitude)[order], c=style.BLUE, marker=marker, label="amplitude"
    )
    if isinstance(result, Spectrum) and result.measured is not None and result.bins is not None:
        look: Any = {"fmt": "o", "color": style.BLACK, "ms": 3, "elinewidth": 0.8}
        half = np.diff(result.bins)[:, 0] / 2
        values, errors = result.measured.T
        ax.errorbar(result.bins.mean(axis=1), values, errors, half, label="measured", **look)
    if result.peak_day is not None:
        days, right = np.asarray(result.peak_day)[order], ax.twinx()
        dots: Any = {"color": style.RED, "marker": ".", "linestyle": "", "markersize": 4}
        right.plot(energy[days > 0], days[days > 0], **dots)
        right.set(ylim=(0, 430), yticks=range(0, 361, 60), ylabel="day of the peak")
        ax.plot([], [], label="day of the peak", **dots)
    ax.set(xlabel="energy [keV]", ylabel=f"amplitude [{RATE_UNIT}]")
    style.title(
        ax, "Yearly modulation" + (f" in {result.target}" if isinstance(result, Spectrum) else "")
    )
    style.legend(ax)
    return ax
