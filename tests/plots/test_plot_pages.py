from dataclasses import replace

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import RendererAgg

import jaxdm
from jaxdm import plots
from jaxdm.plots.pages import figures

PAGES = {
    "spectrum": ["spectrum"],
    "surface": ["posterior", "contours"],
    "fit": ["f1", "posterior", "contours"],
    "samples": ["f1", "posterior", "contours"],
    "comparison": ["comparison"],
    "wins": ["comparison"],
    "study": ["f1", "histograms", "scatter"],
    "reproduction": ["overview"],
    "mass": ["mass"],
}
ODD = r"_a $\b$ \$"


@pytest.mark.parametrize("kind", PAGES)
def test_pages_need_no_pyplot_and_clip_or_hide_nothing(request, kind):
    before = pyplot.get_fignums()
    pages = figures(request.getfixturevalue(kind))
    assert list(pages) == PAGES[kind] and pyplot.get_fignums() == before
    for figure in pages.values() if kind not in ("surface", "samples") else ():
        figure.get_layout_engine().execute(figure)
        assert all(figure.bbox_inches.contains(*xy) for xy in figure.get_tightbbox().corners())
        for ax in (ax for ax in figure.axes if ax.get_legend()):
            legend = ax.get_legend().get_window_extent()
            assert all(ax.bbox.contains(*xy) for xy in legend.corners())
            if "[cm" not in ax.get_ylabel():  # a grid reaches beyond its contours
                assert ax.transData.transform(ax.dataLim.max)[1] < legend.y0


def test_an_event_level_fit_has_a_panel_for_each_spectrum(fit, spectrum):
    pages = figures(replace(fit, points=None, surface=None, spectra=[spectrum] * 2))
    assert len(pages["spectra"].axes) == 2


def test_a_mass_without_points(mass):
    (ax,) = figures(replace(mass, points={}))["mass"].axes
    assert ax.get_title() == "WIMP mass 100 GeV, 68.27% from 80 to 130"


def test_without_axes_a_pyplot_figure_is_made_and_no_setting_changes(points):
    before = dict(matplotlib.rcParams)
    figure = plots.points(points).figure
    assert figure is pyplot.gcf() and figure.get_constrained_layout()
    assert dict(matplotlib.rcParams) == before
    pyplot.close(figure)


@pytest.mark.parametrize("where", ["label", "model", "parameter", "target", "ranking"])
def test_text_stays_text(where, ax, monkeypatch, points, fit, surface, spectrum, wins):
    renamed = replace(surface, axes=dict(zip([ODD, "k"], surface.axes.values(), strict=True)))
    {
        "label": lambda: plots.points(points, label=ODD, ax=ax),
        "model": lambda: plots.fit(replace(fit, model=ODD), ax=ax),
        "parameter": lambda: plots.contours(renamed, ODD, ax=ax),
        "target": lambda: plots.spectrum(replace(spectrum, target=ODD), ax=ax),
        "ranking": lambda: plots.comparison(replace(wins, wins={ODD: 1.0}), ax=ax),
    }[where]()
    shown, renderer = [], RendererAgg(600, 420, 100)
    monkeypatch.setattr(renderer, "draw_text", lambda *a, ismath, **_: shown.append((a[3], ismath)))
    ax.draw(renderer)
    assert [is_math for text, is_math in shown if ODD in text] == [False]


def test_mistakes_are_named(ax, points, study, fit, surface):
    single = replace(surface, axes={"v0": surface.axes["v0"][:1]}, log_posterior=points.v[:1])
    mistakes = {
        "jaxdm.Fit, jaxdm.Samples or jaxdm.Forecast, not StudyResult": lambda: plots.fit(study),
        "needs a jaxdm.Halo, not int": lambda: plots.halos({"a": 1}),
        "no halos": lambda: plots.halos({}),
        "did you mean 'v0'": lambda: plots.histogram(study, "v"),
        "lower one first": lambda: plots.histogram(study, "v0", limits=(2, 1)),
        "different parameters": lambda: plots.scatter(study, "v0", "v0"),
        "unknown free parameter 'mass'": lambda: plots.contours(fit, "mass"),
        "only one value of v0": lambda: plots.contours(single, "v0"),
        "range_weight must be positive": lambda: plots.points(points, range_weight=0),
        "several experiments": lambda: plots.points(replace(points, v=points.v[None])),
        "ax must be one": lambda: plots.study(study, ax=[ax]),
        "no figure for a Points": lambda: figures(points),
    }
    before = pyplot.get_fignums()
    for message, call in mistakes.items():
        with pytest.raises(jaxdm.InputError, match=message):
            call()
    assert pyplot.get_fignums() == before
