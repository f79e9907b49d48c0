from dataclasses import replace

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

from jaxdm import plots


@pytest.mark.parametrize(
    ("name", "limits", "scale"),
    [("v0", None, "linear"), ("v0", (215, 230), "linear"), ("cross_section", None, "log")],
)
def test_bins_and_overflow_hold_every_experiment(study, ax, drawn, name, limits, scale):
    assert plots.histogram(study, name, limits=limits, ax=ax) is ax
    counts, edges, _ = ax.patches[0].get_data()
    below, _, above = drawn(ax, "overflow").get_data().values
    assert below + counts.sum() + above == 990
    assert below == np.sum(study.fits[name][10:] < edges[0])
    assert limits in (None, (edges[0], edges[-1]))
    assert ax.get_xscale() == scale and "10 failed" in ax.get_title()


def test_histogram_marks_the_spread(study, ax, drawn):
    plots.histogram(study, "v0", ax=ax)
    spread = study.parameters["v0"]
    for label in ("truth", "median", "best"):
        assert drawn(ax, label).get_xdata()[0] == getattr(spread, label)
    assert_allclose(drawn(ax, "68.27% range").get_segments()[0][:, 0], [spread.lo1, spread.hi1])
    assert_allclose(drawn(ax, "95.45% range").get_segments()[0][:, 0], [spread.lo2, spread.hi2])
    assert ax.get_xlabel() == "$v_0$ [km/s]"


def test_histogram_of_one_value(study, ax):
    spread = type(study.peak)(*[3.0] * 6)
    plots.histogram(
        replace(study, fits={"k": np.full(1000, 3.0)}, parameters={"k": spread}), "k", ax=ax
    )
    assert ax.patches[0].get_data().values.sum() == 990


def test_scatter_puts_the_best_ranks_on_top(study, ax):
    assert plots.scatter(study, "v0", "cross_section", ax=ax) is ax
    dots, order = ax.collections[0], 10 + np.argsort(-study.rank[10:])
    assert_allclose(dots.get_offsets().T, [values[order] for values in study.fits.values()])
    assert_allclose(dots.get_array(), 100 * study.rank[order])
    assert "rank" in dots.colorbar.ax.get_ylabel()
    assert ax.get_yscale() == "log" and ax.get_ylabel().endswith("[cm²]")


def test_a_large_scatter_is_rasterized(study, ax):
    fits = {name: np.tile(values, 500) for name, values in study.fits.items()}
    large = replace(
        study, fits=fits, rank=np.tile(study.rank, 500), status=np.tile(study.status, 500)
    )
    assert plots.scatter(large, *fits, ax=ax).collections[0].get_rasterized()


@pytest.fixture(params=["grid", "profile", "reversed profile", "draws", "fit"])
def gaussian(request, surface, samples, fit):
    profile = replace(surface, profiled=True)
    backwards = {name: axis[::-1] for name, axis in surface.axes.items()}
    return {
        "grid": surface,
        "profile": profile,
        "reversed profile": replace(profile, axes=backwards),
        "draws": samples,
        "fit": fit,
    }[request.param]


def test_regions_of_a_gaussian(gaussian, ax):
    assert plots.contours(gaussian, "cross_section", "v0", ax=ax) is ax
    lines = [c for c in ax.collections if isinstance(c, ContourSet) and not c.filled]
    for line, expected in zip(lines, (1.515, 2.486), strict=True):
        cross_section, v0 = line.get_paths()[0].vertices.T
        radius = np.hypot(np.log(cross_section / 1e-45), (v0 - 220) / 10)
        assert_allclose(radius, expected, rtol=0.06)
        assert radius.mean() == pytest.approx(expected, rel=0.015)
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "$v_0$ [km/s]")


def test_intervals_of_a_gaussian(gaussian, ax, drawn):
    plots.contours(gaussian, "cross_section", ax=ax)
    for label, sigmas in {"68.27%": 1, "95.45%": 2}.items():
        x = np.log(drawn(ax, label).get_paths()[0].vertices[:, 0] / 1e-45)
        assert_allclose([x.min(), x.max()], [-sigmas, sigmas], atol=0.08)


@pytest.mark.parametrize("height", [0.0, -np.inf])
def test_a_flat_or_unresolved_posterior(surface, ax, height):
    heights = np.full_like(surface.log_posterior, height)
    heights[3, 4] = 0
    plots.contours(replace(surface, log_posterior=heights), *surface.axes, ax=ax)
    assert ax.get_xlim()[0] <= surface.axes["v0"][3] <= ax.get_xlim()[1]
