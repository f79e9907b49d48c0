"""The figure of models ranked by their evidence."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.inference.summaries.comparison import Comparison
from jaxdm.plots import style
from jaxdm.studies.results import ModelWins


def comparison(result: Comparison | ModelWins, *, ax: Axes | None = None) -> Axes:
    """Each model's log evidence less the highest, or its share of a study's wins. No units."""
    style.expect(result, Comparison, ModelWins)
    scores = result.log_evidence if isinstance(result, Comparison) else result.wins
    names = sorted(scores, key=lambda name: -scores[name])
    values, rows = np.array([scores[name] for name in names]), np.arange(len(names))
    ax = style.axes(ax, size(result))
    if isinstance(result, Comparison):
        errors = np.where(np.isfinite(values), [result.error[name] for name in names], 0)
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.errorbar(values - values[0], rows, xerr=errors, fmt="o", color=style.BLUE, capsize=3)
        ax.grid(axis="y", linestyle=":")
        ax.set_xlabel("ln(evidence / highest evidence)")
        notes = [f"P = {result.probability[name]:.3g}" for name in names]
        style.title(ax, "Models by evidence, with their probabilities")
    else:
        ax.barh(rows, 100 * values, height=0.6, fc=style.INNER, ec=style.BLUE)
        ax.set(xlim=(0, 100), xlabel="experiments in which it has the highest evidence [%]")
        notes = [f"{share:.1%}" for share in values]
        style.title(ax, style.tally(result.status))
    ax.set_yticks(rows, [style.plain(name, 24) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(rows, notes)
    beside.tick_params(length=0)
    return ax


def size(result: Comparison | ModelWins) -> tuple[float, float]:
    """The inches that the figure needs."""
    return style.SIZE[0] + 0.5, 1.2 + 0.55 * len(result.log_evidence)
