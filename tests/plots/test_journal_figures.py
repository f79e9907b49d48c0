"""What a figure needs for a journal: named axes, plain ticks, overlays and a corner plot."""

import inspect
import pathlib
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import plots
from jaxdm.plots.files import file_content

STORED = pathlib.Path(__file__).parents[1] / "io" / "results" / "stored"
HALO = jaxdm.SimpleMaxwellian(220)
# Each figure that has a band: a stored result, further arguments, and a truth.
BANDS = {
    "fit": (plots.fit, "fit", (), HALO),
    "study": (plots.study, "study_result", (), HALO),
    "eta": (plots.eta, "halo_independent_fit", (), (HALO, 50, 1e-45)),
    "eta of a study": (plots.eta, "halo_independent_study", (), (HALO, 50, 1e-45)),
    "mass_profile": (plots.mass_profile, "halo_independent_fit", (), 50),
    "limit": (plots.limit, "limit_cls", (), (50, 1e-46)),
    "posterior": (plots.contours, "fit_events", ("v0",), {"v0": 220}),
    "regions": (plots.contours, "fit_events", ("v0", "cross_section"), {"v0": 220}),
}


def stored(name):
    return jaxdm.load(STORED / f"{name}.npz")


def legend_of(ax):
    return [entry.get_text() for entry in ax.get_legend().get_texts()]


@pytest.mark.parametrize("kind", BANDS)
def test_two_results_overlap_in_their_own_colours_with_one_truth(kind, ax, drawn):
    draw, name, arguments, truth = BANDS[kind]
    for label, color in (("first $", "green"), ("second", "purple")):
        draw(stored(name), *arguments, label=label, color=color, truth=truth, title=False, ax=ax)
    entries = legend_of(ax)
    assert len(set(entries)) == len(entries) and {r"first \$", "second", "truth"} <= set(entries)
    assert to_rgb(drawn(ax, "second").get_color()) == to_rgb("purple")
    fills = [rgba for shape in ax.collections for rgba in shape.get_facecolor()]
    assert all(alpha < 1 for *_, alpha in fills)
    assert ax.get_title() == ""


@pytest.mark.parametrize("kind", BANDS)
def test_a_wrong_colour_or_truth_is_refused_before_drawing(kind, ax):
    draw, name, arguments, _ = BANDS[kind]
    for wrong in ({"color": "blurple"}, {"truth": "shm"}):
        with pytest.raises(jaxdm.InputError):
            draw(stored(name), *arguments, **wrong, ax=ax)
    assert not ax.has_data()


def test_the_true_f1_is_the_halos(fit, study, ax, drawn):
    v, f1 = drawn(plots.fit(fit, truth=HALO, ax=ax), "truth").get_data()
    maxwellian = 4 / np.sqrt(np.pi) * v**2 / 220**3 * np.exp(-((v / 220) ** 2))
    assert_allclose(f1[v < 690], maxwellian[v < 690], rtol=1e-3)
    ax.clear()
    assert "truth" not in legend_of(plots.study(study, truth=False, ax=ax))


def test_an_overlay_and_a_distant_truth_stay_in_view(surface, ax):
    moved = replace(surface, axes=surface.axes | {"v0": surface.axes["v0"] + 200})
    plots.contours(surface, "v0", "cross_section", ax=ax)
    plots.contours(moved, "v0", "cross_section", truth={"v0": 600, "cross_section": 1e-49}, ax=ax)
    assert ax.get_xlim()[0] < 195 and ax.get_xlim()[1] > 600 and ax.get_ylim()[0] < 1e-49


def test_an_overlay_gets_no_label_or_title_that_is_untrue_of_one_result(ax):
    limit = stored("limit")
    on_neutrons = {"interaction": {"type": "SpinDependent", "nucleon": "neutron"}}
    spin = replace(stored("limit_cls"), setup=on_neutrons)
    for result in (limit, spin, limit):
        plots.limit(result, ax=ax)
    assert (ax.get_ylabel(), ax.get_title()) == ("cross section [cm²]", "")
    with pytest.warns(jaxdm.JaxdmWarning, match="one axis now shows both"):
        plots.limit(replace(limit, parameter="strength", unit="GeV^-2", curves={}), ax=ax)
    ax.clear()
    assert "neutron" in plots.limit(spin, ax=ax).get_ylabel() and "CLs" in ax.get_title()
    ax.clear()
    assert plots.limit(limit, {"spin": spin}, ax=ax).get_ylabel() == "cross section [cm²]"


def test_a_users_own_lines_change_neither_the_scale_nor_the_view(surface, ax):
    ax.plot([1e-60, 1e-30], [0, 0])
    view = plots.contours(surface, "cross_section", ax=ax).get_xlim()
    ax.plot([1e-60, 1e-30], [1, 1])
    assert ax.get_xscale() == "log" and ax.get_xlim() == view and 1e-48 < view[0] < view[1] < 1e-42


def test_a_band_shows_at_the_only_mass_with_a_limit(ax, drawn):
    result = stored("limit")
    expected = {name: limits * [np.inf, 1] for name, limits in result.expected.items()}
    plots.limit(
        replace(result, upper=result.upper * [np.inf, 1], expected=expected, halos={}), ax=ax
    )
    masses = drawn(ax, "68.27% expected").get_paths()[0].vertices[:, 0]
    assert masses.min() < result.mass[1] < masses.max()


def test_a_users_own_format_of_ticks_is_obeyed(ax):
    plots.eta(stored("halo_independent_fit"), ax=ax).ticklabel_format(axis="y", style="sci")
    ax.figure.draw_without_rendering()
    assert ax.yaxis.get_offset_text().get_text().endswith("30")


def test_a_corner_plot_takes_an_arrays_name():
    assert len(plots.corner(stored("samples_array"), "coefficients", figure=Figure()).axes) == 3


def test_a_logarithmic_eta_shows_the_best_fit(ax):
    result = stored("halo_independent_fit")
    plots.eta(result, log=True, ax=ax)
    low, high = ax.get_ylim()
    assert ax.get_yscale() == "log" and high / 1e5 < low < np.median(result.eta.best) < high


def test_titles_can_be_left_out_or_replaced(spectrum, ax):
    assert plots.spectrum(spectrum, title=False, ax=ax).get_title() == ""
    assert plots.spectrum(spectrum, title="Run $2", ax=ax).get_title() == r"Run \$2"
    without = [
        n for n in plots.__all__ if "title" not in inspect.signature(getattr(plots, n)).parameters
    ]
    assert without == ["corner", "figures", "halos", "points"]


@pytest.mark.parametrize(
    ("interaction", "label"),
    [
        (None, r"WIMP-nucleon cross section $\sigma^\mathrm{SI}$ [cm²]"),
        (
            {"type": "SpinIndependent", "neutron_ratio": -0.7},
            r"WIMP-proton cross section $\sigma_p^\mathrm{SI}$ [cm²]",
        ),
        (
            {"type": "SpinDependent", "nucleon": "neutron"},
            r"WIMP-neutron cross section $\sigma_n^\mathrm{SD}$ [cm²]",
        ),
        ({"type": "Mine"}, r"Mine cross section $\sigma$ [cm²]"),
    ],
)
def test_axes_name_the_cross_section(interaction, label, ax):
    result = replace(stored("limit"), setup={"interaction": interaction})
    assert plots.limit(result, ax=ax).get_ylabel() == label


def tick_value(label):
    mantissa, power = re.fullmatch(r"\$?([^{]+)(?:.*\^\{(-?\d+)\}\$)?", label).groups()
    return float(mantissa.replace("\N{MINUS SIGN}", "-")) * 10.0 ** int(power or 0)


@pytest.mark.parametrize(("centre", "width"), [(1e-45, 1e-46), (3e-44, 1e-48), (220, 1e-4)])
def test_each_tick_says_its_whole_value(surface, ax, centre, width):
    axes = surface.axes | {"cross_section": centre + width * np.linspace(-5, 5, 31)}
    plots.contours(replace(surface, axes=axes), "cross_section", "v0", ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.xaxis.get_offset_text().get_text() == ""
    values = [tick_value(label.get_text()) for label in ax.get_xticklabels()]
    assert_allclose(values, ax.get_xticks(), rtol=0, atol=width / 1000)


@pytest.mark.parametrize(
    "name", ["fit_events", "halo_independent_fit", "spectrum", "study_profile"]
)
def test_no_axis_has_an_offset(name):
    for figure in plots.figures(stored(name)).values():
        figure.draw_without_rendering()
        offsets = [axis.get_offset_text() for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
        assert {offset.get_text() for offset in offsets} == {""}


def test_a_corner_plot_of_a_gaussian(samples, surface):
    figure = plots.corner(samples, truth={"v0": 220}, label="draws", figure=Figure())
    assert plots.corner(surface, color="red", label="grid", figure=figure) is figure
    of_v0, of_both, of_cross_section = figure.axes
    assert (of_both.get_xlabel(), of_both.get_ylabel()[-5:]) == ("$v_0$ [km/s]", "[cm²]")
    assert of_both.get_xlim() == of_v0.get_xlim()
    assert of_both.get_ylim() == of_cross_section.get_xlim()
    lines = [c for c in of_both.collections if isinstance(c, ContourSet) and not c.filled]
    for line, radius in zip(lines, (1.515, 2.486) * 2, strict=True):
        v0, cross_section = line.get_paths()[0].vertices.T
        distances = np.hypot(np.log(cross_section / 1e-45), (v0 - 220) / 10)
        assert distances.mean() == pytest.approx(radius, rel=0.015)
    (legend,) = figure.legends
    assert {"draws", "grid", "truth"} < {entry.get_text() for entry in legend.get_texts()}


def test_mistakes_in_a_corner_plot_are_named(samples, ax):
    many = replace(samples, draws={f"a[{i}]": samples.draws["v0"] for i in range(11)})
    mistakes = {
        "needs two free parameters": lambda: plots.corner(samples, "v0"),
        "11 free parameters": lambda: plots.corner(many),
        "did you mean 'v0'": lambda: plots.corner(samples, truth={"v": 220}),
        "not a corner plot of v0, cross_section": lambda: plots.corner(samples, figure=ax.figure),
    }
    for message, call in mistakes.items():
        with pytest.raises(jaxdm.InputError, match=message):
            call()


@pytest.mark.parametrize(("kind", "mark"), [("pdf", b"/FontFile2"), ("svg", b"<svg")])
def test_vector_files_are_the_same_each_time(kind, mark, comparison):
    figures = [plots.figures(comparison)["comparison"] for _ in range(2)]
    first, second = (file_content(figure, kind) for figure in figures)
    assert first == second and mark in first and b"/Type3" not in first
