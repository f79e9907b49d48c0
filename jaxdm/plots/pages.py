"""All the figures that suit a result, made without pyplot, for writing to files."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import TypeAlias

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
from jaxdm.plots.ensembles import histogram, scatter
from jaxdm.plots.exclusion import limit
from jaxdm.plots.halo_independent import eta, mass_profile
from jaxdm.plots.paper import reproduction
from jaxdm.plots.posteriors import PosteriorResult, contours
from jaxdm.plots.spectra import spectrum
from jaxdm.plots.two_targets import mass_figure
from jaxdm.plots.yearly import modulation
from jaxdm.quantities.labels import parameter_of_label
from jaxdm.results.result import Result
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
    pages = _page("spectrum", [partial(spectrum, result)])
    if result.amplitude is not None:
        pages |= _page("modulation", [partial(modulation, result)])
    return pages


@figures.register
def _of_surface(result: Surface) -> Figures:
    return _posterior_pages(result, [name for name, axis in result.axes.items() if len(axis) > 1])


@figures.register
def _of_fit_or_samples(result: Fit | Samples) -> Figures:
    pages = _page("f1", [partial(speeds.fit, result)])
    pages |= _posterior_pages(result, [name for name in result.draws if name != PULL])
    if isinstance(result, Fit):
        of_events = [data_set for data_set in result.spectra if data_set.measured is None]
        of_amplitudes = [data_set for data_set in result.spectra if data_set.measured is not None]
        pages |= _page("spectra", [partial(spectrum, data_set) for data_set in of_events])
        pages |= _page("modulation", [partial(modulation, data_set) for data_set in of_amplitudes])
    return pages


@figures.register
def _of_study(result: StudyResult) -> Figures:
    names = list(result.fits)
    pages = _page("f1", [partial(speeds.study, result)])
    pages |= _page("histograms", [partial(histogram, result, name) for name in names])
    pages |= _page("scatter", [partial(scatter, result, x, y) for x, y in _pairs(names)])
    return pages


@figures.register
def _of_model_free_fit(result: HaloIndependentFit) -> Figures:
    pages: Figures = {}
    if len(result.eta.v):
        pages |= _page("eta", [partial(eta, result)])
    if "mass" in result.parameters:
        pages |= _page("mass", [partial(mass_profile, result)])
    return pages


@figures.register
def _of_model_free_study(result: HaloIndependentStudy) -> Figures:
    if not len(result.eta["v"]):
        return {}
    return _page("eta", [partial(eta, result)])


@figures.register
def _of_ranking(result: Comparison | ModelWins) -> Figures:
    return _page("comparison", [partial(rankings.comparison, result)], rankings.size_of(result))


@figures.register
def _of_limit(result: Limit) -> Figures:
    return _page("limit", [partial(limit, result)])


@figures.register
def _of_reproduction(result: Reproduction) -> Figures:
    return _page("overview", [partial(reproduction, result)], style.WIDE_SIZE)


@figures.register
def _of_mass(result: MassResult) -> Figures:
    return {"mass": mass_figure(result)}


def _posterior_pages(result: PosteriorResult, names: list[str]) -> Figures:
    """One figure with each parameter's posterior, and one with the regions of their pairs."""
    pages = _page("posterior", [partial(contours, result, name) for name in names])
    pages |= _page("contours", [partial(contours, result, x, y) for x, y in _pairs(names)])
    return pages


def _pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """All pairs of a few parameters, but only neighbours among many, and none of an array's."""
    if len(names) > _FEW_PARAMETERS:
        names = [name for name in names if name == parameter_of_label(name)]
    if len(names) > _FEW_PARAMETERS:
        return list(itertools.pairwise(names))
    return list(itertools.combinations(names, 2))


def _page(
    name: str, panels: Sequence[Panel], lone_size: tuple[float, float] = style.SIZE
) -> Figures:
    """One figure with these `panels` in a grid, under its `name`; or nothing if there are none."""
    if not panels:
        return {}
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    size = lone_size if len(panels) == 1 else (columns * _PANEL_SIZE[0], rows * _PANEL_SIZE[1])
    figure = Figure(figsize=size, layout="constrained")
    for place, draw in enumerate(panels, start=1):
        draw(ax=figure.add_subplot(rows, columns, place))
    return {name: figure}
