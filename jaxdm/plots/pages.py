"""All the figures that suit a result, made without pyplot, for writing to files."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdm.errors import InputError
from jaxdm.estimators.mass import MASS_RANGE
from jaxdm.estimators.mass_result import MassResult
from jaxdm.inference.halo_independent.results import HaloIndependentFit
from jaxdm.inference.likelihoods.windowed import PULL
from jaxdm.inference.summaries.comparison import Comparison
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.limits.results import Limit
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.plots import (
    ensembles,
    halo_independent,
    overview,
    posteriors,
    rankings,
    spectra,
    speeds,
    style,
)
from jaxdm.plots.exclusion import limit
from jaxdm.plots.yearly import modulation
from jaxdm.quantities.labels import name_of
from jaxdm.results.result import Result
from jaxdm.results.status import Status
from jaxdm.studies.halo_independent import HaloIndependentStudy
from jaxdm.studies.reproduction import Reproduction
from jaxdm.studies.results import ModelWins, StudyResult

_PANEL = (4.8, 3.7)  # inches


Figures = dict[str, Figure]


@functools.singledispatch
def figures(result: Result) -> Figures:
    """A result's figures in its own units, by names that are safe in a file's name.

    A result of your own has none, until you give `figures.register` a function for its type.
    """
    if not isinstance(result, Result):
        raise InputError(f"there is no figure for a {type(result).__name__}")
    return {}


def _drawn(**pages: Figure | None) -> Figures:
    return {name: page for name, page in pages.items() if page is not None}


@figures.register
def _of_spectrum(result: Spectrum) -> Figures:
    yearly = [] if result.amplitude is None else [(result,)]
    return _drawn(
        spectrum=_page(spectra.spectrum, [(result,)]), modulation=_page(modulation, yearly)
    )


@figures.register
def _of_surface(result: Surface) -> Figures:
    return _posterior(result, [name for name, axis in result.axes.items() if len(axis) > 1])


@figures.register
def _of_draws(result: Fit | Samples) -> Figures:
    measured = result.spectra if isinstance(result, Fit) else []
    return _drawn(
        f1=_page(speeds.fit, [(result,)]),
        **_posterior(result, [name for name in result.draws if name != PULL]),
        spectra=_page(spectra.spectrum, [(s,) for s in measured if s.measured is None]),
        modulation=_page(modulation, [(s,) for s in measured if s.measured is not None]),
    )


@figures.register
def _of_study(result: StudyResult) -> Figures:
    return _drawn(
        f1=_page(speeds.study, [(result,)]),
        histograms=_page(ensembles.histogram, [(result, name) for name in result.fits]),
        scatter=_page(ensembles.scatter, [(result, *pair) for pair in _pairs([*result.fits])]),
    )


@figures.register
def _of_model_free_fit(result: HaloIndependentFit) -> Figures:
    return _drawn(
        eta=_page(halo_independent.eta, [(result,)] if len(result.eta.v) else []),
        mass=_page(halo_independent.mass_profile, [(result,)] if result.parameters else []),
    )


@figures.register
def _of_model_free_study(result: HaloIndependentStudy) -> Figures:
    return _drawn(eta=_page(halo_independent.eta, [(result,)] if len(result.eta["v"]) else []))


@figures.register
def _of_ranking(result: Comparison | ModelWins) -> Figures:
    return _drawn(comparison=_page(rankings.comparison, [(result,)], rankings.size(result)))


@figures.register
def _of_limit(result: Limit) -> Figures:
    return _drawn(limit=_page(limit, [(result,)]))


@figures.register
def _of_reproduction(result: Reproduction) -> Figures:
    return _drawn(overview=_page(overview.reproduction, [(result,)], style.WIDE_SIZE))


def _page(
    draw: Callable[..., Axes],
    panels: Sequence[tuple[Any, ...]],
    size: tuple[float, float] = style.SIZE,
) -> Figure | None:
    """One panel for each tuple of arguments to `draw`; `size` is that of a lone panel."""
    if not panels:
        return None
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    size = (columns * _PANEL[0], rows * _PANEL[1]) if len(panels) > 1 else size
    figure = Figure(figsize=size, layout="constrained")
    for index, arguments in enumerate(panels, 1):
        draw(*arguments, ax=figure.add_subplot(rows, columns, index))
    return figure


def _pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """All pairs of a few parameters, but only neighbours among many, and none of an array's."""
    if len(names) > 4:
        names = [name for name in names if name == name_of(name)]
    return list(itertools.combinations(names, 2) if len(names) <= 4 else itertools.pairwise(names))


def _posterior(result: Fit | Samples | Surface, names: list[str]) -> Figures:
    return _drawn(
        posterior=_page(posteriors.contours, [(result, name) for name in names]),
        contours=_page(posteriors.contours, [(result, *pair) for pair in _pairs(names)]),
    )


@figures.register
def _of_mass(result: MassResult) -> Figures:
    heights = [0.6, style.SIZE[1]] if result.points else [0.6]
    figure = Figure(figsize=(style.SIZE[0], sum(heights) + 0.9), layout="constrained")
    ax, *below = figure.subplots(len(heights), height_ratios=heights, squeeze=False).flat
    estimate, status = result.estimate, Status(int(result.estimate.status))
    best, low, high = float(estimate.best), float(estimate.lo1), float(estimate.hi1)
    ends = max(low, MASS_RANGE[0]), min(high, MASS_RANGE[1])
    closed = [ends[0] == low, ends[1] == high]
    ax.plot(ends, [0, 0], "|-", color=style.BLUE, markersize=10, markevery=closed)
    for end, arrow, is_closed in zip(ends, "<>", closed, strict=True):
        if not is_closed:
            ax.plot(end, 0, arrow, color=style.BLUE, markersize=10)
    ax.plot(best, 0, "o", color=style.BLUE)
    ax.set_xscale("log" if high > style.WIDE_RATIO * low else "linear")
    ax.set(yticks=[], xlabel=style.with_unit(result, "mass"), xmargin=0.15)
    note = "" if status == Status.CONVERGED else status.text
    style.title(ax, f"WIMP mass {best:.4g} GeV, 68.27% from {low:.4g} to {high:.4g}", note)
    for target, found in result.points.items():
        speeds.points(found, label=target, ax=below[0]).set_ylabel("$f_1(v) / Z$ [s/km]")
    return {"mass": figure}
