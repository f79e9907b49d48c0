"""The figure of the yearly modulation."""

import numpy as np
from jaxtyping import Real
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.physics.rates.modulation import RATE_UNIT, Modulation
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.plots import frame, style, text

_HANDFUL = 20  # so few energies are marked singly


def modulation(
    result: Modulation | Spectrum, *, title: bool | str = True, ax: Axes | None = None
) -> Axes:
    """Draw the modulation's amplitude in events / (kg day keV) against energy in keV.

    A second axis shows the day of the year on which the rate peaks.

    Args:
        result: what `jaxdm.modulation` gave, or a spectrum with amplitudes. That of a fit to
            measured amplitudes shows them too, with their errors.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Modulation, Spectrum)
    if result.amplitude is None or np.ndim(result.amplitude) != 1:
        raise InputError("this result does not hold one modulation")
    order = np.argsort(result.energy)
    energy, amplitude = np.asarray(result.energy)[order], np.asarray(result.amplitude)[order]

    ax = frame.axes(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    marker = "o" if len(energy) <= _HANDFUL else ""
    ax.plot(energy, amplitude, color=style.BLUE, marker=marker, label="amplitude")
    usual_title = "Yearly modulation"
    if isinstance(result, Spectrum):
        usual_title += f" in {result.target}"
        if result.measured is not None and result.bins is not None:
            centres, half_widths = result.bins.mean(axis=1), np.diff(result.bins)[:, 0] / 2
            values, errors = result.measured.T
            ax.errorbar(centres, values, errors, half_widths, label="measured", **style.DATA_POINTS)
    if result.peak_day is not None:
        _draw_peak_days(ax, energy, np.asarray(result.peak_day)[order])
    ax.set(xlabel="energy [keV]", ylabel=f"amplitude [{RATE_UNIT}]")
    text.set_title(ax, title, usual_title)
    frame.finish(ax)
    return ax


def _draw_peak_days(
    ax: Axes, energy: Real[np.ndarray, "energies"], days: Real[np.ndarray, "energies"]
) -> None:
    """Draw the day of the year on which the rate peaks at each energy, on an axis at the right.

    A day of 0 says that there is no peak, and is left out.
    """
    right = ax.twinx()
    dots: style.Look = {"color": style.RED, "marker": ".", "linestyle": "", "markersize": 4}
    right.plot(energy[days > 0], days[days > 0], **dots)
    right.set(ylim=(0, 430), yticks=range(0, 361, 60), ylabel="day of the peak")
    ax.plot([], [], label="day of the peak", **dots)  # the legend belongs to the left axis
