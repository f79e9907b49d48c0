"""The figure of a recoil spectrum and its events."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real
from matplotlib.axes import Axes

from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.plots import frame, style, text

_HANDFUL = 20  # so few events, or energies of a curve, are marked singly
_MOST_TICKS = 12  # on an axis of named bins
_STEEP_RATIO = 50  # rates that differ by more get a logarithmic axis
_LOG_DEPTH = 1e-5  # how far below the highest rate that axis reaches


class _Component(NamedTuple):
    """The signal, the background or their total, and how it is drawn."""

    label: str
    values: Real[np.ndarray, "energies"]
    color: str
    dashes: str
    marker: str


class _BinnedEvents(NamedTuple):
    """Counts in bins, each of which is a row with its lower and upper edge in keV."""

    bins: Float[np.ndarray, "bins 2"]
    counts: Real[np.ndarray, "bins"]


def spectrum(result: Spectrum, *, title: bool | str = True, ax: Axes | None = None) -> Axes:
    """Draw the signal, the background and their total against energy in keV, with any events.

    Events are binned, with errors of sqrt(N). Up to 20 are marked singly along the energy axis.

    Args:
        result: a spectrum, such as one of a fit's `spectra`. Its rates are drawn in its `unit`.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Spectrum)
    ax = frame.axes(ax)
    text.set_title(ax, title, _usual_title(result))
    if result.bin_names is None:
        _draw_against_energy(ax, result)
    else:
        _draw_named_bins(ax, result, result.bin_names)
    return ax


def _usual_title(result: Spectrum) -> str:
    """The target's name, with the number of events if the spectrum has any data."""
    if result.counts is not None:
        count = round(float(np.sum(result.counts)))
    elif result.events is not None:
        count = len(result.events)
    else:
        return result.target
    return f"{result.target}: {count:,} {'event' if count == 1 else 'events'}"


def _components(
    signal: Real[np.ndarray, "energies"], background: Real[np.ndarray, "energies"]
) -> list[_Component]:
    """The curves to draw: the signal, and the background and the total if there is a background."""
    if not background.any():
        return [_Component("signal", signal, style.BLUE, "-", "o")]
    return [
        _Component("signal", signal, style.BLUE, "--", "o"),
        _Component("background", background, style.GREEN, ":", "s"),
        _Component("total", signal + background, style.RED, "-", "^"),
    ]


def _draw_against_energy(ax: Axes, result: Spectrum) -> None:
    """Draw the rates and the events, on whichever scales suit them."""
    columns = np.array([result.energy, result.signal, result.background], float)
    energy, signal, background = columns[:, np.argsort(result.energy)]
    total = signal + background
    events = np.empty(0) if result.events is None else np.asarray(result.events)
    low = float(min(energy[0], events.min(initial=np.inf)))
    high = float(max(_last_energy_shown(energy, total), events.max(initial=0)))
    is_log_energy = _crowds_threshold(energy, total) and low > 0
    ax.set_xscale(frame.scale(is_log_energy))

    has_few_energies = len(energy) <= _HANDFUL
    for label, rate, color, dashes, marker in _components(signal, background):
        ax.plot(
            energy, rate, c=color, ls=dashes, marker=marker if has_few_energies else "", label=label
        )
    # `shown` holds the rates that decide on a logarithmic axis, and `floor` is where that would
    # start.
    if has_few_energies:  # every marker stays in view
        rates = np.concatenate([total, signal, background])
        shown = rates[rates > 0]
        floor = shown.min() / 2 if len(shown) else 0
    else:
        ax.set_xlim(low, high)
        shown = total[total > 0]
        floor = max(shown.min(), _LOG_DEPTH * shown.max()) / 2 if len(shown) else 0

    binned = _binned_events(result, (low, high), is_log_energy)
    if binned is not None:  # the events then set the scale, and the curve's far tail does not
        shown = _draw_bins(ax, binned, is_log_energy)
        floor = np.clip(floor, shown.min() / 30, shown.min() / 2)
    has_single_events = binned is None and len(events) > 0
    if has_single_events:
        _draw_single_events(ax, events)

    # A handful of events says nothing of the tail, so it keeps the axis linear.
    is_steep = len(shown) > 0 and shown.max() > _STEEP_RATIO * shown.min() and not has_single_events
    ax.set_yscale(frame.scale(is_steep))
    ax.set(xlabel="energy [keV]", ylabel=f"rate [{text.plain(result.unit)}]")
    frame.finish(ax, bottom=floor if is_steep else 0, top=None if len(shown) else 1)


def _draw_named_bins(ax: Axes, result: Spectrum, names: list[str]) -> None:
    """Draw the events of a `BinnedDetector`, whose bins follow each other in their own order."""
    assert result.counts is not None
    counts, total = result.counts, result.signal + result.background
    centres, edges = np.arange(len(names)), np.arange(len(names) + 1) - 0.5
    for label, events, color, dashes, _ in _components(result.signal, result.background):
        ax.stairs(events, edges, baseline=None, color=color, ls=dashes, lw=1.2, label=label)
    filled = counts > 0
    errors = np.sqrt(counts[filled])
    ax.errorbar(centres[filled], counts[filled], errors, label="events", **style.DATA_POINTS)

    ticks = centres[:: math.ceil(len(names) / _MOST_TICKS)]
    ax.set_xticks(ticks, [text.plain(names[index]) for index in ticks], rotation=45, ha="right")
    ax.set(xlim=edges[[0, -1]], xlabel="bin", ylabel="events per bin")
    is_steep = total.max() > _STEEP_RATIO * np.quantile(total, 0.1) > 0
    ax.set_yscale(frame.scale(is_steep))
    frame.finish(ax, bottom=max(total.min(), _LOG_DEPTH * total.max()) / 2 if is_steep else 0)


def _last_energy_shown(
    energy: Float[np.ndarray, "energies"], total: Float[np.ndarray, "energies"]
) -> float:
    """The energy at which the axis ends, for the `total` rate at rising energies.

    It lies beyond the last positive rate by a tenth of the range up to there, but not beyond the
    last energy. It is the last energy if no rate after the first is positive.
    """
    endpoint = energy[total > 0].max(initial=energy[0])
    if endpoint == energy[0]:
        return energy[-1]
    return min(energy[-1], endpoint + 0.1 * (endpoint - energy[0]))


def _crowds_threshold(
    energy: Float[np.ndarray, "energies"], total: Float[np.ndarray, "energies"]
) -> bool:
    """Whether a linear energy axis would crowd the spectrum against its threshold.

    That is so if the range spans over two decades, with most of the rate in its first tenth.
    """
    spans_decades = energy[-1] > 100 * energy[0]
    first_tenth = energy < energy[-1] / 10
    in_first_tenth = np.trapezoid(total[first_tenth], energy[first_tenth])
    return spans_decades and in_first_tenth > np.trapezoid(total, energy) / 2


def _binned_events(result: Spectrum, shown: frame.Range, is_log: bool) -> _BinnedEvents | None:
    """A histogram's own counts, or more than a handful of events in about sqrt(N) bins, or None.

    New bins cover the energies that are `shown`, but end a little beyond the last event. They are
    even in the logarithm if `is_log`.
    """
    if result.bins is not None and result.counts is not None and np.any(result.counts):
        return _BinnedEvents(np.asarray(result.bins, float), np.asarray(result.counts))
    if result.events is None or len(result.events) <= _HANDFUL:
        return None
    low, high = shown
    high = min(high, low + 1.2 * (float(np.max(result.events)) - low))
    bins = int(np.clip(len(result.events) ** 0.5, 5, 50))
    edges = frame.spaced(low, high, bins + 1, is_log)
    counts, _ = np.histogram(result.events, edges)
    return _BinnedEvents(np.stack([edges[:-1], edges[1:]], axis=1), counts)


def _draw_bins(ax: Axes, binned: _BinnedEvents, is_log: bool) -> Float[np.ndarray, "filled"]:
    """Draw the bins that hold events, and give their events per keV."""
    filled = binned.counts > 0
    left, right = binned.bins[filled].T
    counts, width = binned.counts[filled], right - left
    centre = np.sqrt(left * right) if is_log else (left + right) / 2
    ax.errorbar(
        centre,
        counts / width,
        yerr=np.sqrt(counts) / width,
        xerr=[centre - left, right - centre],
        label="events",
        **style.DATA_POINTS,
    )
    return counts / width


def _draw_single_events(ax: Axes, events: Real[np.ndarray, "events"]) -> None:
    """Mark each event with a stroke just above the energy axis."""
    heights = np.full(len(events), 0.03)  # as shares of the frame
    transform = ax.get_xaxis_transform()
    ax.plot(
        events, heights, "k|", ms=14, mew=1.5, transform=transform, clip_on=False, label="events"
    )
