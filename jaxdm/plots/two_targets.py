"""The figure of a WIMP mass from two targets."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdm.estimators.mass import MASS_RANGE
from jaxdm.estimators.mass_result import MassResult
from jaxdm.plots import frame, speeds, style, text
from jaxdm.results.status import Status

_STRIP, _BORDER = 0.6, 0.9  # heights in inches


def mass_figure(result: MassResult) -> Figure:
    """A strip with the mass and its interval, above each target's points of f1 at that mass.

    The points are the speed distribution as it is reconstructed from one target's events. They
    estimate f1 / Z, where Z normalizes them over the speeds that the events cover.
    """
    heights = [_STRIP, style.SIZE[1]] if result.points else [_STRIP]
    figure = Figure(figsize=(style.SIZE[0], sum(heights) + _BORDER), layout="constrained")
    panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _draw_interval(panels[0], result)
    for target, points in result.points.items():
        speeds.points(points, label=target, ax=panels[1])
        panels[1].set_ylabel("$f_1(v) / Z$ [s/km]")
    return figure


def _draw_interval(ax: Axes, result: MassResult) -> None:
    """Draw the best mass and its 68.27% interval, with an arrow if it leaves the range searched."""
    estimate = result.estimate
    best, low, high = float(estimate.best), float(estimate.lo1), float(estimate.hi1)
    left, right = max(low, MASS_RANGE[0]), min(high, MASS_RANGE[1])
    ax.plot([left, right], [0, 0], color=style.BLUE)
    ax.plot(left, 0, "|" if left == low else "<", color=style.BLUE, markersize=10)
    ax.plot(right, 0, "|" if right == high else ">", color=style.BLUE, markersize=10)
    ax.plot(best, 0, "o", color=style.BLUE)
    ax.set_xscale(frame.scale(high > frame.WIDE_RATIO * low))
    ax.set(yticks=[], xlabel=text.axis_label(result, "mass"), xmargin=0.15)

    lines = [f"WIMP mass {best:.4g} GeV, 68.27% from {low:.4g} to {high:.4g}"]
    status = Status(int(estimate.status))
    if status != Status.CONVERGED:
        lines.append(status.text)
    text.set_title(ax, True, *lines)
