"""The figures of an ensemble, of its limits, and of a study whose truth varies."""

import pathlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import plots
from jaxdm.plots.pages import figures

STORED = pathlib.Path(__file__).parents[1] / "io" / "results" / "stored"


def stored(name):
    return jaxdm.load(STORED / f"{name}.npz")


@pytest.mark.parametrize("quantity", ["f1", "eta"])
def test_an_ensembles_line_is_the_median_of_its_members(quantity, ax, drawn):
    halos = [jaxdm.SimpleMaxwellian(v0) for v0 in (180, 220, 260)]
    plots.ensemble(jaxdm.HaloEnsemble(halos, name="a $b$"), quantity, ax=ax)
    v, line = drawn(ax, "median").get_data()
    curves = [getattr(halo, quantity)(v) for halo in halos]
    assert_allclose(line, np.median(curves, axis=0), rtol=1e-3, atol=1e-9)
    assert ax.get_title() == r"3 halos of a \$b\$"


def test_a_limit_over_an_ensemble_has_bands_and_no_entry_for_each_member(ax, drawn):
    result = stored("limit_ensemble")
    plots.limit(result, ax=ax)
    assert_allclose(drawn(ax, "median halo").get_ydata(), result.upper)
    assert len(ax.get_legend().get_texts()) == 3


def test_ranks_are_counted_over_the_binomial_range(ax):
    test = stored("rank_test")
    span, stairs = plots.ranks(test, "mass", ax=ax).patches
    assert_allclose(stairs.get_data().values, np.histogram(test.ranks["mass"], 10, (0, 1))[0])
    edges = span.get_patch_transform().transform(span.get_path().vertices)[:, 1]
    assert_allclose([edges.min(), edges.max()], stats.binom.interval(0.99, 60, 0.1))


def test_only_a_study_whose_truth_varies_has_the_coverage_of_f1(ax, drawn, study):
    result = stored("study_varying")
    v, percent = drawn(plots.coverage(result, ax=ax), "68.27% band").get_data()
    f1 = result.f1_errors
    assert_allclose(percent, 100 * np.interp(v, f1.errors.v, f1.coverage1))
    assert "coverage" in figures(result)
    with pytest.raises(jaxdm.InputError, match="whose truth varies"):
        plots.coverage(study, ax=ax)


def test_a_forecast_is_drawn_as_its_true_f1_with_a_band(ax, drawn):
    forecast = stored("forecast_ensemble")
    plots.fit(forecast, label="next", ax=ax)
    assert_allclose(drawn(ax, "next").get_ydata(), forecast.f1)
    assert len(ax.collections) == 2
