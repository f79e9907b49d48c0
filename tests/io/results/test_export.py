import csv
import dataclasses
import io
import pathlib

import numpy as np
import pytest
from reading import read_energies

import jaxdm
from jaxdm.io.results.export import csv_tables, events_file
from jaxdm.results.result import Result

KEYS = {
    "comparison": ["parameters"],
    "fit": ["quality", "band", "points"],
    "fit_events": ["quality", "band", "spectrum_1"],
    "comparison_fixed": ["parameters"],
    "fit_histogram": ["quality", "band", "spectrum_1"],
    "halo_independent_fit": ["parameters", "weights", "tests", "profile"],
    "halo_independent_study": ["experiments", "parameters"],
    "study_profile": ["band", "points", "experiments"],
    "fit_amplitudes": ["quality", "band", "spectrum_1"],
    "limit": [],
    "limit_ensemble": [],
    "rank_test": ["experiments"],
    "study_varying": ["band", "errors", "coverage", "experiments"],
    "mass_result": ["points"],
    "model_wins": ["experiments"],
    "model_wins_varying": ["experiments"],
    "halo_independent_varying": ["experiments"],
    "reproduction": [],
    "samples": ["band", "draws"],
    "spectrum": ["events"],
    "study_result": ["band", "points", "experiments"],
    "surface": [],
}


def stored(name, **changes):
    result = jaxdm.load(pathlib.Path(__file__).parent / "stored" / f"{name}.npz")
    return dataclasses.replace(result, **changes)


def lines(content):
    return list(csv.reader(io.StringIO(content.decode(), newline="")))


def table(result, key=""):
    header, *rows = lines(csv_tables(result)[key])
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def assert_exact(cells, values):
    values = np.ravel(values)
    np.testing.assert_array_equal(np.array(cells, float).astype(values.dtype), values)


@pytest.mark.parametrize("name", KEYS)
def test_tables_are_rectangular(name):
    tables = csv_tables(stored(name))
    assert list(tables) == ["", *KEYS[name]]
    for header, *rows in map(lines, tables.values()):
        assert len(set(header)) == len(header)
        assert {len(row) for row in rows} == {len(header)}
        assert not {"nan", "None"} & {cell for row in rows for cell in row}


def test_results_and_nothing_else_have_tables():
    public = [getattr(jaxdm, name) for name in jaxdm.__all__ if name[0].isupper()]
    results = {cls for cls in public if issubclass(cls, Result)} - {Result}
    assert {type(stored(name)) for name in KEYS} == results
    with pytest.raises(jaxdm.InputError, match="no CSV tables"):
        csv_tables({})


def test_a_fit_keeps_its_digits_and_units():
    fit = stored("fit")
    assert lines(csv_tables(fit)[""]) == [
        ["parameter", "best", "lo1", "hi1", "lo2", "hi2", "unit"],
        ["v0", *map(repr, dataclasses.astuple(fit.parameters["v0"])), "km/s"],
    ]
    assert table(fit, "quality")["status"] == ["converged"]
    assert_exact(table(fit, "quality")["log_evidence"], fit.log_evidence)
    assert_exact(table(fit, "band")["hi2 [s/km]"], fit.band.hi2)
    assert_exact(table(fit, "points")["f1 [s/km]"], fit.points.f1)
    assert_exact(table(fit, "points")["sigma [s/km]"], fit.points.sigma)


def test_a_mass_has_both_targets_and_leaves_invalid_windows_empty():
    result = stored("mass_result")
    result.points["Si28"].valid[0] = False
    assert_exact(table(result)["best"], result.estimate.best)
    points = table(result, "points")
    assert set(points["target"]) == {"Si28", "Ge76"}
    assert [cell == "" for cell in points["f1 [s/km]"][:2]] == [True, False]


def test_a_surface_has_a_row_for_each_point():
    axes = {"v0": np.array([1.0, 2.0]), "k": np.array([3.0, 4.0])}
    result = stored("surface", axes=axes, log_posterior=np.array([[-1, -np.inf], [np.nan, 1e-47]]))
    assert csv_tables(result)[""].splitlines() == [
        b"v0 [km/s],k,log_posterior",
        *(b"1.0,3.0,-1.0", b"1.0,4.0,-inf", b"2.0,3.0,", b"2.0,4.0,1e-47"),
    ]


def test_draws_are_labelled_by_chain():
    result = stored("samples")
    draws = table(result, "draws")
    assert draws["chain"] == ["0"] * 100 + ["1"] * 100
    assert_exact(draws["v0 [km/s]"], result.draws["v0"])


def test_failed_experiments_have_no_values():
    result = stored("study_result")
    result.status[0] = jaxdm.Status.TOO_FEW_EVENTS
    experiments = table(result, "experiments")
    assert (experiments["status"][0], experiments["v0 [km/s]"][0]) == ("too few events", "")
    assert_exact(experiments["v0 [km/s]"][1:], result.fits["v0"][1:])


def test_a_reproduction_is_numeric():
    result = stored("reproduction")
    result.rows[0]["paper"]["hi2"] = None
    found = table(result)
    assert_exact(found["median"], [row["median"] for row in result.rows])
    assert_exact(found["median_paper"], [row["paper"]["median"] for row in result.rows])
    assert_exact(found["median_difference [sigma]"], result.differences("median"))
    assert found["hi2_paper"][0] == ""


@pytest.mark.parametrize(
    ("name", "cell"),
    [(name, f"'{name}") for name in ("=1+1", "+a", "-1", "@a", "\ta", "\ra", " =a")]
    + [(name, name) for name in ('a, "b"\nc', "Ω-1")],
)
def test_text_is_never_a_formula_and_numbers_are_never_text(name, cell):
    result = stored("comparison", log_evidence={name: -2.5}, error={name: 0.1}, best={name: {}})
    assert lines(csv_tables(result)[""])[1] == [cell, "-2.5", "0.1", "1.0"]
    surface = stored("surface", axes={name: np.ones(1)}, log_posterior=np.ones(1))
    assert lines(csv_tables(surface)[""])[0][0] == cell


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_events_read_back_exactly(tmp_path, kind):
    energies = np.exp(np.random.default_rng(0).uniform(-12, 5, 70_000)).astype(kind)
    energies[:2] = 5, 1.25
    (path := tmp_path / "events.csv").write_bytes(events_file(energies))
    assert_exact(read_energies(path), energies)


def test_event_lists_may_be_empty_but_not_nested():
    assert events_file(np.zeros(0)) == b"energy_keV\n"
    with pytest.raises(jaxdm.InputError, match="one dimension"):
        events_file(np.zeros((2, 2)))
