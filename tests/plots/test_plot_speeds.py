from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import plots


def assert_points(container, points, weight, factor=1.0):
    markers, _, (across, up) = container
    v, low, high, f1, sigma = (
        np.asarray(each)[points.valid]
        for each in (points.v, points.v_low, points.v_high, points.f1, points.sigma)
    )
    assert_allclose(markers.get_xydata().T, [factor * v, weight * f1 / factor])
    assert_allclose(np.array(across.get_segments())[..., 0].T, [factor * low, factor * high])
    ends = weight / factor * np.array([f1 - sigma, f1 + sigma])
    assert_allclose(np.array(up.get_segments())[..., 1].T, ends, rtol=1e-6)


def test_points_show_valid_windows_on_the_scale_of_f1(points, ax):
    assert plots.points(points, range_weight=0.5, ax=ax) is ax
    assert_points(ax.containers[0], points, 0.5)
    assert ax.get_xlabel().endswith("[km/s]") and ax.get_ylabel().endswith("[s/km]")


def test_overlaid_points_differ_in_marker_and_stay_in_view(points, ax):
    plots.points(points, ax=ax)
    plots.points(replace(points, valid=points.v < 150), ax=ax)
    assert len({container[0].get_marker() for container in ax.containers}) == 2
    assert ax.get_xlim()[1] > 440 and ax.get_ylim()[1] > 4.5e-3


def test_points_without_a_valid_window(points, ax):
    plots.points(replace(points, valid=np.zeros(4, bool)), ax=ax)
    assert len(ax.containers[0][0].get_xdata()) == 0


@pytest.mark.parametrize("pull", [None, 1.5])
def test_fit_moves_its_points_by_the_mass_pull(fit, ax, drawn, pull):
    own = {"mass_pull": jaxdm.Interval(pull, 0, 2)} if pull else {}
    assert plots.fit(replace(fit, parameters=fit.parameters | own), ax=ax) is ax
    assert_points(drawn(ax, "points"), fit.points, 0.5, np.exp(-0.15) if pull else 1.0)
    assert_allclose(drawn(ax, "best").get_ydata(), fit.band.best)


def test_a_failed_fit_says_so(fit, ax):
    plots.fit(replace(fit, status=jaxdm.Status.NOT_CONVERGED), ax=ax)
    assert "not converged" in ax.get_title()


def test_study_shows_curves_bands_points_and_failures(study, ax, drawn):
    assert plots.study(study, ax=ax) is ax
    band = study.band
    curves = {"truth": study.true_f1, "median": band.median, "best": band.best}
    for label, f1 in curves.items():
        assert_allclose(drawn(ax, label).get_ydata(), f1)
    assert len({drawn(ax, label).get_linestyle() for label in curves}) == 3
    for label, ends in {"68.27%": (band.lo1, band.hi1), "95.45%": (band.lo2, band.hi2)}.items():
        assert set(drawn(ax, f"{label} band").get_paths()[0].vertices[:, 1]) == set(np.ravel(ends))
    assert_points(drawn(ax, "median points"), study.points, 0.8)
    assert "10 failed" in ax.get_title()


def test_halos_are_normalized_and_differ_in_line_style(ax):
    family = {f"k = {k}": jaxdm.ModifiedMaxwellian(220, k) for k in (1, 2, 3, 4)}
    assert plots.halos(family, ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == list(family)
    assert len({line.get_linestyle() for line in ax.lines}) == 4
    for line, halo in zip(ax.lines, family.values(), strict=True):
        v, f1 = line.get_data()
        assert_allclose(f1, halo.f1(v))
        assert np.trapezoid(f1, v) == pytest.approx(1, abs=1e-3)
    assert plots.halos(family["k = 1"], ax=ax).lines[-1].get_label() == "ModifiedMaxwellian"
