"""The frame around a figure's data: its axes, their scales and ticks, and the legend."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from jaxdm.errors import InputError
from jaxdm.plots import style
from jaxdm.results.result import Result

Range: TypeAlias = tuple[float, float]

WIDE_RATIO = 20
"""A range whose ends differ by more than this factor suits a logarithmic axis."""

_PLAIN_POWERS = range(-3, 5)  # numbers of these powers of ten are short enough as decimals
_NARROW_POWERS = range(-1, 5)  # and of these, so short that many fit side by side
_PLAIN_ON_LOG = (0.01, 1e4)
_MOST_LEGEND_COLUMNS = 5
_MOST_LEGEND_SHARE = 0.6  # of the axes' height
_MARGIN = 0.04  # of the data's height


def expect(value: object, *kinds: type) -> None:
    """Raise unless `value` is of one of the `kinds` that a figure shows."""
    if not isinstance(value, kinds):
        *others, last = (f"jaxdm.{kind.__name__}" for kind in kinds)
        wanted = f"{', '.join(others)} or {last}" if others else last
        raise InputError(f"this figure needs a {wanted}, not {type(value).__name__}")


def new_figure(size: tuple[float, float]) -> Figure:
    """A pyplot figure of this size in inches, which a notebook shows by itself."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def axes(ax: Axes | None, size: tuple[float, float] = style.SIZE) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        return new_figure(size).add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


def suits_log(result: Result, name: str, values: Float[np.ndarray, "values"]) -> bool:
    """Whether these `values` of a result's parameter should have a logarithmic axis.

    They must be positive and span a wide range, and the parameter must be the mass, the cross
    section, or one with a log-flat prior.
    """
    prior = (result.setup.get("priors") or {}).get(name)
    is_log_flat = isinstance(prior, dict) and prior.get("type") == "LogFlat"
    is_scale = is_log_flat or name in ("mass", "cross_section")
    return is_scale and bool(0 < WIDE_RATIO * np.min(values) < np.max(values))


def scale(is_log: bool) -> str:
    """Matplotlib's name for a logarithmic or a linear axis."""
    return "log" if is_log else "linear"


def spaced(low: float, high: float, count: int, is_log: bool) -> Float[np.ndarray, "count"]:
    """Even steps in the value or its logarithm, over a range that is widened if it is empty."""
    if low == high:
        margin = (abs(low) or 1) / 10
        low, high = low - margin, high + margin
    if is_log:
        return np.geomspace(float(low), float(high), count)
    return np.linspace(float(low), float(high), count)


@contextlib.contextmanager
def showing(ax: Axes, x_range: Range, y_range: Range) -> Iterator[None]:
    """Show these ranges of what is drawn in the `with` block, however far that reaches.

    Axes whose range is already fixed, as by an earlier result, keep that one's data in view.
    """
    earlier_extent = Bbox.null() if ax.get_autoscalex_on() else ax.dataLim.frozen()
    yield
    ax.dataLim = earlier_extent
    ax.update_datalim(np.transpose([x_range, y_range]))
    ax.set_xmargin(0)
    ax.set_ymargin(0)
    ax.autoscale()
    ax.set_xlim(ax.get_xlim())  # so that what a user draws next does not move the view


def show_speeds(ax: Axes, fastest: float) -> None:
    """Show the speeds up to `fastest`, in km/s. The range only grows, so figures can overlap."""
    if not ax.get_autoscalex_on():
        fastest = max(fastest, ax.get_xlim()[1])
    ax.set_xlim(0, fastest)


class FullNumbers(ScalarFormatter):
    """Tick labels that each carry their own power of ten.

    Matplotlib would set a shared factor or offset beside the axis, such as "1e-46". Moving that
    into the axis's label would make the figure wrong as soon as a user changed the label.
    """

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        super().set_scientific(False)
        self._is_replaced = False

    def set_scientific(self, b: bool) -> None:
        """Go back to Matplotlib's labels, since a user has called `ticklabel_format`."""
        super().set_scientific(b)
        self._is_replaced = True

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """Give Matplotlib the labels of the ticks at these `values`: decimals if they are short."""
        if self._is_replaced or _power_of_ten(values) in _PLAIN_POWERS:
            return super().format_ticks(list(values))
        rounding = 1e-9 * np.ptp(values)  # a tick at zero may miss it by so much
        return [_scientific(value) if abs(value) > rounding else "0" for value in values]


class PlainOnLogAxis(LogFormatterSciNotation):
    """Labels such as 20 in place of 2 x 10^1, as long as all the axis's numbers are short."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)  # it is empty for a tick that Matplotlib leaves bare
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if label and low >= _PLAIN_ON_LOG[0] and high <= _PLAIN_ON_LOG[1]:
            return f"{x:g}"
        return label


def _scientific(value: float) -> str:
    """A number as mathtext, such as 2.5 x 10^-46."""
    mantissa, power = f"{value:.9e}".split("e")
    return rf"${float(mantissa):.10g}{{\times}}10^{{{int(power)}}}$"


def _power_of_ten(values: Sequence[float]) -> int:
    """The decimal exponent of the largest magnitude among the `values`, or 0 if all are zero."""
    largest = np.max(np.abs(values), initial=0)
    return math.floor(math.log10(largest) + 1e-9) if largest else 0


def write_numbers_in_full(ax: Axes) -> None:
    """Give linear axes `FullNumbers` and a logarithmic x axis `PlainOnLogAxis`.

    An axis that has a user's own formatter keeps it.
    """
    if type(ax.xaxis.get_major_formatter()) is LogFormatterSciNotation:
        ax.xaxis.set_major_formatter(PlainOnLogAxis())
        ax.xaxis.set_minor_formatter(PlainOnLogAxis())
    for axis in (ax.xaxis, ax.yaxis):
        if type(axis.get_major_formatter()) is not ScalarFormatter:
            continue
        axis.set_major_formatter(FullNumbers())
        if axis is ax.xaxis and _power_of_ten(ax.get_xlim()) not in _NARROW_POWERS:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))  # the labels are wide


def finish(ax: Axes, bottom: float | None = None, top: float | None = None) -> None:
    """Put the legend along the top, above the data, and write the ticks' numbers in full.

    The vertical range runs from `bottom` to the legend, and reaches at least to `top`. By default
    those are the ends of the data. This sets the limits, so it comes after all drawing.
    """
    legend_share = 0.0
    if (legend := _legend_along_top(ax)) is not None:
        box = ax.get_window_extent()
        legend_share = (box.y1 - legend.get_window_extent().y0) / box.height
        legend_share = min(legend_share, _MOST_LEGEND_SHARE)

    ax.set_ymargin(0)
    ax.autoscale(axis="y")
    data_low, data_high = ax.get_ylim()
    ends = [data_low if bottom is None else bottom, data_high if top is None else top]
    to_linear = ax.yaxis.get_transform()  # takes the logarithm on a logarithmic axis
    low, high = to_linear.transform(ends)
    margin = _MARGIN * (high - low)
    if bottom is None:
        low -= margin
    height = (high + margin - low) / (1 - legend_share)
    ax.set_ylim(*to_linear.inverted().transform([low, low + height]))
    write_numbers_in_full(ax)


def _legend_along_top(ax: Axes) -> Legend | None:
    """A legend in as few rows as fit between the axes' sides, if anything has a label."""
    entries = len(ax.get_legend_handles_labels()[0])
    if not entries:
        return None
    for rows in range(math.ceil(entries / _MOST_LEGEND_COLUMNS), entries + 1):
        legend = ax.legend(
            loc="upper center",
            ncols=math.ceil(entries / rows),
            edgecolor="0.8",
            framealpha=1,
            fontsize="small",
            handlelength=2.6,
            columnspacing=1.2,
        )
        if legend.get_window_extent().width < 0.97 * ax.get_window_extent().width:
            break
    legend.set_in_layout(False)
    return legend
