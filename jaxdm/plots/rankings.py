"""The figure of models ranked by their evidence."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.inference.summaries.comparison import Comparison
from jaxdm.plots import frame, style, text
from jaxdm.studies.results import ModelWins


def comparison(
    result: Comparison | ModelWins, *, title: bool | str = True, ax: Axes | None = None
) -> Axes:
    """Draw each model's log evidence less the highest, or its share of a study's wins.

    A model wins those of a study's simulated experiments in which it has the highest evidence.

    Args:
        result: what `compare` or `Study.compare` gave.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, Comparison, ModelWins)
    scores = result.log_evidence if isinstance(result, Comparison) else result.wins
    names = sorted(scores, key=lambda name: -scores[name])
    values, rows = np.array([scores[name] for name in names]), np.arange(len(names))

    ax = frame.axes(ax, size_of(result))
    if isinstance(result, Comparison):
        errors = np.where(np.isfinite(values), [result.error[name] for name in names], 0)
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.errorbar(values - values[0], rows, xerr=errors, fmt="o", color=style.BLUE, capsize=3)
        ax.grid(axis="y", linestyle=":")
        ax.set_xlabel("ln(evidence / highest evidence)")
        notes = [f"P = {result.probability[name]:.3g}" for name in names]
        text.set_title(ax, title, "Models by evidence, with their probabilities")
    else:
        ax.barh(rows, 100 * values, height=0.6, fc=style.DARK_TINT, ec=style.BLUE)
        ax.set(xlim=(0, 100), xlabel="experiments in which it has the highest evidence [%]")
        notes = [f"{share:.1%}" for share in values]
        text.set_title(ax, title, text.experiments_shown(result.status))
    ax.set_yticks(rows, [text.plain(name, width=24) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    frame.write_numbers_in_full(ax)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, notes)
    right.tick_params(length=0)
    return ax


def size_of(result: Comparison | ModelWins) -> tuple[float, float]:
    """The width and the height in inches of the `comparison` figure, which has a row per model."""
    return style.SIZE[0] + 0.5, 1.2 + 0.55 * len(result.log_evidence)
