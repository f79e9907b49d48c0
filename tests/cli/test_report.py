"""What becomes of a result: its JSON, and its files beside those of an earlier run."""

import json
import pathlib

import pytest
from matplotlib.figure import Figure

import jaxdm
from jaxdm.cli.flags import OutputFlags
from jaxdm.cli.report import Report

STORED = pathlib.Path(__file__).parents[1] / "io" / "results" / "stored"
KEYS = {
    "comparison": {"models"},
    "fit": {"parameters", "points", "status", "covariance", "p_value"},
    "fit_events": {"parameters", "status", "covariance", "p_value"},
    "mass_result": {"parameters", "status"},
    "model_wins": {"experiments", "failed", "wins"},
    "reproduction": {"rows"},
    "samples": {"parameters", "r_hat", "ess", "divergences"},
    "spectrum": {"energy", "rate"},
    "study_result": {"experiments", "failed", "parameters", "peak"},
}


def report_of(name, command="fit", folder=None, **flags):
    report = Report(command, OutputFlags(json=True, out=folder, **flags))
    report.set_result(jaxdm.load(STORED / f"{name}.npz"))
    return report


def printed(report, capsys):
    report.print([])
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", KEYS)
def test_every_result_has_its_keys(name, capsys):
    assert printed(report_of(name), capsys).keys() >= KEYS[name] | {"warnings"}


def test_the_rows_of_a_reproduction_have_their_keys(capsys):
    row = printed(report_of("reproduction"), capsys)["rows"][0]
    labels = {"table", "fit_model", "mass_mode", "parameter", "prior"}
    assert row.keys() >= labels | {"best", "median", "lo1", "hi1", "lo2", "hi2"}


def test_what_json_cannot_hold_is_null(capsys):
    report = Report("fit", OutputFlags(json=True))
    report.json_fields = {"values": (float("nan"), {"high": float("inf")})}
    assert printed(report, capsys)["values"] == [None, {"high": None}]


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.mark.parametrize("name", ["comparison", "fit_events", "samples", "study_result"])
def test_a_second_run_leaves_nothing_of_the_first(name, tmp_path, undrawn):
    others = {"fit_notes.csv", "fit_final.pdf", "study_f1.png"}
    for other in others:
        (tmp_path / other).touch()
    report_of(name, folder=tmp_path).write()
    second = report_of("reproduction", folder=tmp_path)
    second.write()
    assert {path.name for path in tmp_path.iterdir()} == others | second.files.keys()


def test_a_first_run_removes_nothing(tmp_path, undrawn):
    (tmp_path / "spectrum_points.csv").touch()
    report_of("spectrum", "spectrum", tmp_path).write()
    assert {"spectrum_points.csv", "spectrum.png"} <= {path.name for path in tmp_path.iterdir()}


def test_vector_figures_have_no_titles_if_asked_and_are_never_removed(tmp_path):
    def write(**flags):
        report_of("limit", "limit", tmp_path, **flags).write()

    write(figure_format=["png,SVG"])
    assert "upper limit" in (tmp_path / "limit.svg").read_text()
    with pytest.warns(jaxdm.JaxdmWarning, match=r"not from this run: limit\.png$"):
        write(figure_format=["pdf", "svg"], no_titles=True)
    assert "upper limit" not in (tmp_path / "limit.svg").read_text()
    with pytest.warns(jaxdm.JaxdmWarning, match=r"not from this run: limit\.pdf, limit\.svg"):
        write()
    assert (tmp_path / "limit.pdf").read_bytes().startswith(b"%PDF")
