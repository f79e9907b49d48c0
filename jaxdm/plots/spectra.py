"""The figure of a recoil spectrum and its events."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.plots import style

_HANDFUL = 20
_MOST_TICKS = 12
_DEPTH = 1e-5  # how far below the highest rate a logarithmic axis reaches


def spectrum(result: Spectrum, *, ax: Axes | None = None) -> Axes:
    """The signal, background and total rates, in the result's `unit`, against energy in keV.

    Events are binned, with errors of sqrt(N); up to 20 are marked singly along the energy axis.
    """
    style.expect(result, Spectrum)
    ax = style.axes(ax)
    if result.bin_names is not None:
        return _counts_in_bins(result, ax)
    columns = np.array([result.energy, result.signal, result.background], float)
    energy, signal, background = columns[:, np.argsort(columns[0])]
    events = np.empty(0) if result.events is None else np.asarray(result.events)
    total, binned = signal + background, len(events) > _HANDFUL
    seen = len(events) if result.counts is None else round(float(np.sum(result.counts)))
    low = float(min(energy[0], events.min(initial=np.inf)))
    high = float(max(_end(energy, total), events.max(initial=0)))
    log = _crowds_threshold(energy, total) and low > 0
    ax.set_xscale("log" if log else "linear")

    curves = [("signal", signal, style.BLUE, "-", "o")]
    if background.any():
        curves = [
            ("signal", signal, style.BLUE, "--", "o"),
            ("background", background, style.GREEN, ":", "s"),
            ("total", total, style.RED, "-", "^"),
        ]
    sparse = len(energy) <= _HANDFUL
    for label, rate, colour, dashes, marker in curves:
        ax.plot(energy, rate, c=colour, ls=dashes, marker=marker if sparse else "", label=label)
    if not sparse:
        ax.set_xlim(low, high)

    rates = np.append(total, [signal, background]) if sparse else total
    shown = rates[rates > 0]
    floor = 0.5 * max(shown.min(), 0 if sparse else _DEPTH * shown.max()) if len(shown) else 0
    if binned := binned or (result.counts is not None and seen > 0):
        bins, counts = (
            _binned(events, low, high, log) if len(events) else (result.bins, result.counts)
        )
        heights = _draw_bins(ax, bins, counts, log)
        floor, shown = max(min(floor, heights.min() / 2), heights.min() / 30), heights
    elif len(events):
        rug, frame = np.full(len(events), 0.03), ax.get_xaxis_transform()
        ax.plot(events, rug, "k|", ms=14, mew=1.5, transform=frame, clip_on=False, label="events")
    # A handful of events says nothing of the tail, so it keeps the axis linear.
    steep = len(shown) and shown.max() > 50 * shown.min() and (binned or not len(events))
    ax.set_yscale("log" if steep else "linear")
    ax.set(xlabel="energy [keV]", ylabel=f"rate [{style.plain(result.unit)}]")
    has_data = result.events is not None or result.counts is not None
    count = f": {seen:,} event" + "s" * (seen != 1) if has_data else ""
    style.title(ax, result.target + count)
    style.legend(ax, bottom=floor if steep else 0, top=None if len(shown) else 1)
    return ax


def _counts_in_bins(result: Spectrum, ax: Axes) -> Axes:
    """For a `BinnedDetector`, whose bins follow each other in their own order."""
    assert result.bin_names is not None and result.counts is not None
    names, counts, total = result.bin_names, result.counts, result.signal + result.background
    centres, edges = np.arange(len(names)), np.arange(len(names) + 1) - 0.5
    curves = [("signal", result.signal, style.BLUE, "--")]
    if result.background.any():
        curves += [("background", result.background, style.GREEN, ":")]
        curves += [("total", total, style.RED, "-")]
    for label, events, colour, dashes in curves:
        ax.stairs(events, edges, baseline=None, color=colour, ls=dashes, lw=1.2, label=label)
    seen = counts > 0
    look: dict[str, Any] = {"fmt": "o", "color": style.BLACK, "markersize": 3, "elinewidth": 0.8}
    ax.errorbar(centres[seen], counts[seen], np.sqrt(counts[seen]), label="events", **look)
    ticks = centres[:: -(-len(names) // _MOST_TICKS)]
    ax.set_xticks(ticks, [style.plain(names[i]) for i in ticks], rotation=45, ha="right")
    is_steep = total.max() > 50 * np.quantile(total, 0.1) > 0
    ax.set(xlim=edges[[0, -1]], xlabel="bin", ylabel="events per bin")
    ax.set_yscale("log" if is_steep else "linear")
    style.title(ax, f"{result.target}: {round(float(counts.sum())):,} events")
    style.legend(ax, bottom=max(total.min(), _DEPTH * total.max()) / 2 if is_steep else 0)
    return ax


def _end(energy: np.ndarray, total: np.ndarray) -> float:
    """The last energy, or a little beyond where the rate ends."""
    last = energy[total > 0].max(initial=energy[0])
    return energy[-1] if last == energy[0] else min(energy[-1], last + 0.1 * (last - energy[0]))


def _crowds_threshold(energy: np.ndarray, total: np.ndarray) -> bool:
    """Whether the range spans decades, with most of the rate in its first tenth."""
    first = energy < energy[-1] / 10
    is_wide = energy[-1] > 100 * energy[0]
    return is_wide and 2 * np.trapezoid(total[first], energy[first]) > np.trapezoid(total, energy)


def _binned(events: np.ndarray, low: float, high: float, log: bool) -> tuple[Any, Any]:
    high = min(high, low + 1.2 * (float(events.max()) - low))
    edges = style.spaced(low, high, int(np.clip(len(events) ** 0.5, 5, 50)) + 1, log)
    return np.stack([edges[:-1], edges[1:]], axis=1), np.histogram(events, edges)[0]


def _draw_bins(ax: Axes, bins: Any, counts: Any, log: bool) -> np.ndarray:
    """Draw the bins that hold events, and give their events per keV."""
    (left, right), counts = bins[counts > 0].T, counts[counts > 0]
    centre, width = np.sqrt(left * right) if log else (left + right) / 2, right - left
    ax.errorbar(
        centre,
        counts / width,
        yerr=np.sqrt(counts) / width,
        xerr=[centre - left, right - centre],
        fmt="o",
        color=style.BLACK,
        markersize=3,
        elinewidth=0.8,
        label="events",
    )
    return counts / width
