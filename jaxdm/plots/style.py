"""What all figures share: colours, axes, plain text and a legend that hides no data."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxdm.errors import InputError
from jaxdm.results.result import Result
from jaxdm.results.status import Status

# Okabe and Ito's colours, and two tints of their sky blue.
BLACK, BLUE, RED, GREEN = "#000000", "#0072B2", "#D55E00", "#009E73"
PURPLE, ORANGE, SKY = "#CC79A7", "#E69F00", "#56B4E9"
INNER, OUTER = "#9AD2F2", "#DDF0FB"

TRUTH: dict[str, Any] = {"color": RED, "linestyle": "-", "label": "truth"}
MEDIAN: dict[str, Any] = {"color": BLACK, "linestyle": "--", "label": "median"}
BEST: dict[str, Any] = {"color": BLUE, "linestyle": "-.", "label": "best"}
STAR: dict[str, Any] = {"marker": "*", "ms": 12, "mfc": "white", "mec": BLACK, "ls": ""}
LEVELS = ("68.27%", "95.45%")

SIZE, WIDE_SIZE = (6.0, 4.2), (10.0, 4.2)  # inches
WIDE_RATIO = 20


def expect(value: object, *kinds: type) -> None:
    """Raise unless `value` is of one of the `kinds` that a figure shows."""
    if not isinstance(value, kinds):
        wanted = " or ".join(f"jaxdm.{kind.__name__}" for kind in kinds)
        raise InputError(f"this figure needs a {wanted}, not {type(value).__name__}")


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


def plain(text: object, width: int = 40) -> str:
    """A user's text, wrapped, in a form that no legend drops and mathtext does not parse."""
    escaped = textwrap.fill(str(text), width).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def with_unit(result: Result, name: str) -> str:
    unit = result.unit_of(name).replace("^2", "\N{SUPERSCRIPT TWO}")
    return plain(name) + (f" [{unit}]" if unit else "")


def title(ax: Axes, *lines: str) -> None:
    ax.set_title("\n".join(plain(line, 56) for line in lines if line), fontsize="medium")


def succeeded(status: np.ndarray) -> np.ndarray:
    """Which experiments a figure shows."""
    return status < Status.NOT_CONVERGED


def tally(status: np.ndarray) -> str:
    failed = np.count_nonzero(~succeeded(status))
    return f"{len(status):,} experiments" + (f", {failed:,} failed and left out" if failed else "")


def suits_log(result: Result, name: str, values: np.ndarray) -> bool:
    """Whether a parameter is a scale, and these values of it span a wide range."""
    prior = (result.setup.get("priors") or {}).get(name)
    is_log_flat = isinstance(prior, dict) and prior.get("type") == "LogFlat"
    is_scale = is_log_flat or name in ("mass", "cross_section")
    return is_scale and bool(0 < WIDE_RATIO * np.min(values) < np.max(values))


def spaced(low: float, high: float, count: int, log: bool) -> np.ndarray:
    """Even steps in the value or its logarithm, over a range that is widened if it is empty."""
    if low == high:
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    return (np.geomspace if log else np.linspace)(float(low), float(high), count)


def legend(ax: Axes, bottom: float | None = None, top: float | None = None) -> None:
    """Put the legend along the top and make room for it above the data, or above `top`.

    It sets the vertical limits, so it comes last.
    """
    share, frame = 0.0, ax.get_window_extent()
    if entries := len(ax.get_legend_handles_labels()[0]):
        for rows in range(-(-entries // 5), entries + 1):
            box = ax.legend(
                loc="upper center",
                ncols=-(-entries // rows),
                edgecolor="0.8",
                framealpha=1,
                fontsize="small",
                handlelength=2.6,
                columnspacing=1.2,
            )
            extent = box.get_window_extent()
            if extent.width < 0.97 * frame.width:
                break
        box.set_in_layout(False)
        share = min((frame.y1 - extent.y0) / frame.height, 0.6)
    ax.set_ymargin(0)
    ax.autoscale(axis="y")
    scale, (low, high) = ax.yaxis.get_transform(), ax.get_ylim()
    low, high = scale.transform([low if bottom is None else bottom, high if top is None else top])
    margin = 0.04 * (high - low)
    low -= margin if bottom is None else 0
    ax.set_ylim(*scale.inverted().transform([low, low + (high + margin - low) / (1 - share)]))
