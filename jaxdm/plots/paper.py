"""The figure of our results against those that Shan (arXiv:1403.5610) prints."""

import dataclasses
import itertools
from collections.abc import Sequence

from matplotlib.axes import Axes

from jaxdm.plots import frame, style, text
from jaxdm.studies.reproduction import Reproduction

# The columns of the paper's tables, and how each kind is drawn.
_SERIES: dict[tuple[str, ...], style.Look] = {
    ("median",): {"label": "median", "marker": "o", "color": style.BLACK, "zorder": 3},
    ("best",): {"label": "best", "marker": "x", "color": style.RED},
    ("lo1", "hi1"): {"label": "68.27% bounds", "marker": "^", "color": style.BLUE, "mfc": "none"},
    ("lo2", "hi2"): {"label": "95.45% bounds", "marker": "s", "color": style.ORANGE, "mfc": "none"},
}


def reproduction(result: Reproduction, *, title: bool | str = True, ax: Axes | None = None) -> Axes:
    """Draw our values less the paper's, row by row, in units of half its printed 68.27% range.

    Args:
        result: what `reproduce` gave.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Reproduction)
    rows = sorted(result.rows, key=lambda row: row["table"])
    ax = frame.axes(ax, style.WIDE_SIZE)
    ax.axhline(0, color="grey", linewidth=0.8)
    for columns, look in _SERIES.items():
        places, differences = [], []
        # A copy with this row alone gives its differences, without any that the paper lacks.
        for place, row in enumerate(rows):
            for difference in dataclasses.replace(result, rows=[row]).differences(*columns):
                places.append(place)
                differences.append(difference)
        ax.plot(places, differences, linestyle="", ms=3.5, mew=0.8, **look)
    _mark_tables(ax, [row["table"] for row in rows])
    ax.set_xlabel("table of arXiv:1403.5610, row by row")
    ax.set_ylabel(r"ours $-$ the paper's [$\sigma$]")

    lines = [f"{len(rows)} rows, from {result.experiments:,} experiments each"]
    if most_failed := max(row["failed"] for row in rows):
        lines.append(f"at most {most_failed:,} of them failed and left out")
    text.set_title(ax, title, *lines)
    frame.finish(ax)
    return ax


def _mark_tables(ax: Axes, table_of_row: Sequence[int]) -> None:
    """Write each table's number under its rows, and shade every second table."""
    middles, numbers = [], []
    left = -0.5
    for index, (table, its_rows) in enumerate(itertools.groupby(table_of_row)):
        right = left + len(list(its_rows))
        if index % 2:
            ax.axvspan(left, right, color="0.93", linewidth=0, zorder=0)
        middles.append((left + right) / 2)
        numbers.append(str(table))
        left = right
    ax.set_xticks(middles, numbers)
    ax.tick_params(axis="x", length=0)
    ax.set_xlim(-0.5, len(table_of_row) - 0.5)
