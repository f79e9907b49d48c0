"""Figures of whether a study's errors can be trusted: a rank test, and the coverage of its bands.

A rank is the share of an experiment's posterior that lies below its truth. f1 is the distribution
of WIMP speeds.
"""

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from jaxdm.errors import InputError
from jaxdm.plots import frame, style, text
from jaxdm.quantities.checks import one_of
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA
from jaxdm.studies.calibration import RANK_BINS, RankTest
from jaxdm.studies.results import StudyResult

_FAINTEST = 2e-3  # of the true f1's peak, below which its coverage is not drawn


def ranks(
    result: RankTest, name: str | None = None, *, title: bool | str = True, ax: Axes | None = None
) -> Axes:
    """Draw the histogram of one quantity's ranks, over the range that chance allows in each bin.

    Ranks that pile up at both ends say that the posteriors are too narrow, a hump in the middle
    that they are too wide, and a slope that they are biased.

    Args:
        result: what `Study.rank_test` gave.
        name: the quantity; by default the one whose ranks are the least uniform.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, RankTest)
    p_values = result.p_values
    name = min(p_values, key=p_values.__getitem__) if name is None else name
    counts = result._counts(one_of(name, p_values, "quantity"))
    # `bdtrik` solves P(count <= k) = level for a binomial count.
    low, high = np.ceil(special.bdtrik([0.005, 0.995], counts.sum(), 1 / RANK_BINS))

    ax = frame.axes(ax)
    ax.axhspan(low, high, color="0.88", lw=0, label="99% range if uniform", zorder=0.5)
    ax.axhline(counts.mean(), color="0.4", lw=0.8, ls="--")
    ax.stairs(counts, np.linspace(0, 1, RANK_BINS + 1), color=style.BLUE, lw=1.8, baseline=None)
    ax.set(xlim=(0, 1), ylabel="experiments per bin")
    ax.set_xlabel(f"rank of the true {text.axis_label(result, name, unit='', short=True)}")
    ax.locator_params(axis="y", integer=True)
    text.set_title(ax, title, f"{text.experiments_shown(result.status)}: p = {p_values[name]:.2g}")
    frame.finish(ax, bottom=0, top=max(high, counts.max()))
    return ax


def coverage(result: StudyResult, *, title: bool | str = True, ax: Axes | None = None) -> Axes:
    """Draw how often an experiment's own band of f1 holds its truth, against speed in km/s.

    Args:
        result: what `Study.run` gave, for a truth that varies.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(result, StudyResult)
    if (f1 := result.f1_errors) is None:
        raise InputError("only a study whose truth varies, as over an ensemble, has this coverage")
    # At rest every model's f1 is zero, with no error.
    is_shown = (f1.truths.median >= _FAINTEST * f1.truths.median.max()) & (f1.truths.v > 0)
    v = f1.truths.v[is_shown]

    ax = frame.axes(ax)
    levels: tuple[tuple[np.ndarray, float, str, style.Look], ...] = (
        (f1.coverage1, ONE_SIGMA, style.INNER_LEVEL, {"color": style.BLUE}),
        (f1.coverage2, TWO_SIGMA, style.OUTER_LEVEL, {"color": style.RED, "linestyle": "-."}),
    )
    for shares, probability, level, look in levels:
        ax.axhline(100 * probability, color="0.4", lw=0.8, ls=":")
        ax.plot(v, 100 * shares[is_shown], label=f"{level} band", **look)
    frame.show_speeds(ax, fastest=v.max())
    ax.set(xlabel="$v$ [km/s]", ylabel="bands that hold the true $f_1$ [%]")
    text.set_title(ax, title, f"Fits of {result.model}", text.experiments_shown(result.status))
    frame.finish(ax, bottom=0, top=100)
    ax.set_yticks(np.arange(0, 101, 20))
    return ax
