"""All the figures that suit a result, made without pyplot, for writing to files.

`figures` picks one of the registered functions by the result's type. A "page" is one figure, with
one panel or several. Below, f1 is the distribution of WIMP speeds, and eta~ is the mean inverse
speed times the density and the cross section over the mass.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdm.errors import InputError
from jaxdm.estimators.mass_result import MassResult
from jaxdm.inference.halo_independent.results import HaloIndependentFit
from jaxdm.inference.likelihoods.windowed import PULL
from jaxdm.inference.summaries.comparison import Comparison
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.limits.results import Limit
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.plots import rankings, speeds, style
from jaxdm.plots.calibration import coverage, ranks
from jaxdm.plots.exclusion import limit
from jaxdm.plots.halo_independent import eta, mass_profile
from jaxdm.plots.paper import reproduction
from jaxdm.plots.posteriors import PosteriorResult, contours
from jaxdm.plots.spectra import spectrum
from jaxdm.plots.study_values import histogram, scatter
from jaxdm.plots.two_targets import mass_figure
from jaxdm.plots.yearly import modulation
from jaxdm.quantities.labels import parameter_of_label
from jaxdm.results.result import Result
from jaxdm.studies.calibration import RankTest
from jaxdm.studies.halo_independent import HaloIndependentStudy
from jaxdm.studies.reproduction import Reproduction
from jaxdm.studies.results import ModelWins, StudyResult

Figures: TypeAlias = dict[str, Figure]
Panel: TypeAlias = Callable[..., Axes]
"""A function that draws one panel when it is given `ax`."""

_PANEL_SIZE = (4.8, 3.7)  # inches, among several
_FEW_PARAMETERS = 4


@singledispatch
def figures(result: Result) -> Figures:
    """Make all the figures that the command line writes for a result.

    A result of your own has none, until you give `figures.register` a function for its type.

    Args:
        result: any result, new or loaded. It is drawn in its own units.

    Returns:
        The figures, by names that are safe in a file's name.
    """
    if not isinstance(result, Result):
        raise InputError(f"there is no figure for a {type(result).__name__}")
    return {}


@figures.register
def _of_spectrum(result: Spectrum) -> Figures:
    """The spectrum, and its yearly modulation if it has one."""
    pages = _page("spectrum", [partial(spectrum, result)])
    if result.amplitude is not None:
        pages |= _page("modulation", [partial(modulation, result)])
    return pages


@figures.register
def _of_surface(result: Surface) -> Figures:
    """The posterior in each parameter that varies over the grid, and in pairs of them."""
    return _posterior_pages(result, [name for name, axis in result.axes.items() if len(axis) > 1])


@figures.register
def _of_fit_or_samples(result: Fit | Samples) -> Figures:
    """The band of f1, the posteriors, and for a fit each data set's spectrum or modulation."""
    pages = _page("f1", [partial(speeds.fit, result)])
    # PULL, the nuisance parameter for the error of a reconstructed mass, is not shown.
    pages |= _posterior_pages(result, [name for name in result.draws if name != PULL])
    if isinstance(result, Fit):
        # Only a data set of modulation amplitudes has `measured` values.
        of_events = [data_set for data_set in result.spectra if data_set.measured is None]
        of_amplitudes = [data_set for data_set in result.spectra if data_set.measured is not None]
        pages |= _page("spectra", [partial(spectrum, data_set) for data_set in of_events])
        pages |= _page("modulation", [partial(modulation, data_set) for data_set in of_amplitudes])
    return pages


@figures.register
def _of_study(result: StudyResult) -> Figures:
    """The band of f1, and histograms and scatter plots of the simulated experiments' fits."""
    names = list(result.fits)
    pages = _page("f1", [partial(speeds.study, result)])
    if result.f1_errors is not None and np.any(result.band.lo2 < result.band.hi2):
        pages |= _page("coverage", [partial(coverage, result)])  # of a halo that is fitted
    pages |= _page("histograms", [partial(histogram, result, name) for name in names])
    pages |= _page("scatter", [partial(scatter, result, x, y) for x, y in _pairs(names)])
    return pages


@figures.register
def _of_rank_test(result: RankTest) -> Figures:
    """The histogram of each quantity's ranks."""
    return _page("ranks", [partial(ranks, result, name) for name in result.ranks])


@figures.register
def _of_model_free_fit(result: HaloIndependentFit) -> Figures:
    """The band of eta~ if it has any speeds, and the profile of the mass if that was fitted."""
    pages: Figures = {}
    if len(result.eta.v):
        pages |= _page("eta", [partial(eta, result)])
    if "mass" in result.parameters:
        pages |= _page("mass", [partial(mass_profile, result)])
    return pages


@figures.register
def _of_model_free_study(result: HaloIndependentStudy) -> Figures:
    """The spread of the simulated experiments' eta~, if it has any speeds."""
    if not len(result.eta["v"]):
        return {}
    return _page("eta", [partial(eta, result)])


@figures.register
def _of_ranking(result: Comparison | ModelWins) -> Figures:
    """The models, ranked by their evidence or by how often they win in a study."""
    return _page("comparison", [partial(rankings.comparison, result)], rankings.size_of(result))


@figures.register
def _of_limit(result: Limit) -> Figures:
    """The limit against the WIMP mass."""
    return _page("limit", [partial(limit, result)])


@figures.register
def _of_reproduction(result: Reproduction) -> Figures:
    """The differences from the tables of Shan (arXiv:1403.5610)."""
    return _page("overview", [partial(reproduction, result)], style.WIDE_SIZE)


@figures.register
def _of_mass(result: MassResult) -> Figures:
    """The WIMP mass from two targets, with each target's points of f1."""
    return {"mass": mass_figure(result)}


def _posterior_pages(result: PosteriorResult, names: list[str]) -> Figures:
    """One figure with each parameter's posterior, and one with the regions of their pairs."""
    pages = _page("posterior", [partial(contours, result, name) for name in names])
    pages |= _page("contours", [partial(contours, result, x, y) for x, y in _pairs(names)])
    return pages


def _pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs of parameters to draw: all pairs among up to four.

    Among more, the numbers of arrays, such as "heights[0]", are dropped. If more than four are
    still left, only neighbours in the list are paired.
    """
    if len(names) > _FEW_PARAMETERS:
        names = [name for name in names if name == parameter_of_label(name)]
    if len(names) > _FEW_PARAMETERS:
        return list(itertools.pairwise(names))
    return list(itertools.combinations(names, 2))


def _page(
    name: str, panels: Sequence[Panel], lone_size: tuple[float, float] = style.SIZE
) -> Figures:
    """One figure with these `panels` in a grid, under its `name`; or nothing if there are none.

    `lone_size` is the figure's size in inches if there is only one panel.
    """
    if not panels:
        return {}
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    size = lone_size if len(panels) == 1 else (columns * _PANEL_SIZE[0], rows * _PANEL_SIZE[1])
    figure = Figure(figsize=size, layout="constrained")
    for place, draw in enumerate(panels, start=1):
        draw(ax=figure.add_subplot(rows, columns, place))
    return {name: figure}
