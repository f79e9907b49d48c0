"""The figure of all our rows against the paper's."""

import dataclasses
import itertools
from typing import Any

from matplotlib.axes import Axes

from jaxdm.plots import style
from jaxdm.studies.reproduction import Reproduction

_SERIES: dict[tuple[str, ...], dict[str, Any]] = {
    ("median",): {"label": "median", "marker": "o", "color": style.BLACK, "zorder": 3},
    ("best",): {"label": "best", "marker": "x", "color": style.RED},
    ("lo1", "hi1"): {"label": "68.27% bounds", "marker": "^", "color": style.BLUE, "mfc": "none"},
    ("lo2", "hi2"): {"label": "95.45% bounds", "marker": "s", "color": style.ORANGE, "mfc": "none"},
}


def reproduction(result: Reproduction, *, ax: Axes | None = None) -> Axes:
    """Our values less the paper's, row by row, in units of half its printed 1-sigma range."""
    style.expect(result, Reproduction)
    ax = style.axes(ax, style.WIDE_SIZE)
    rows = sorted(result.rows, key=lambda row: row["table"])
    singles = [dataclasses.replace(result, rows=[row]) for row in rows]
    ax.axhline(0, color="grey", linewidth=0.8)
    for statistics, look in _SERIES.items():
        found = [single.differences(*statistics) for single in singles]
        places = [place for place, values in enumerate(found) for _ in values]
        ax.plot(places, [*itertools.chain(*found)], linestyle="", ms=3.5, mew=0.8, **look)

    ticks: dict[str, float] = {}
    left = -0.5
    for table, group in itertools.groupby(row["table"] for row in rows):
        right = left + len(list(group))
        if len(ticks) % 2:
            ax.axvspan(left, right, color="0.93", linewidth=0, zorder=0)
        ticks[str(table)], left = (left + right) / 2, right
    ax.set_xticks([*ticks.values()], [*ticks])
    ax.tick_params(axis="x", length=0)
    ax.set(xlim=(-0.5, left), xlabel="table of arXiv:1403.5610, row by row")
    ax.set_ylabel(r"ours $-$ the paper's [$\sigma$]")
    failed = max(row["failed"] for row in rows)
    style.title(
        ax,
        f"{len(rows)} rows, from {result.experiments:,} experiments each",
        f"at most {failed:,} of them failed and left out" if failed else "",
    )
    style.legend(ax)
    return ax
