"""Flags and analysis files choose any table, column and kind that Python can."""

import hashlib
import pathlib
import shutil

import pytest

from jaxdm import Events, Histogram, load
from jaxdm.cli import flags, values
from jaxdm.cli.data_flags import data_section
from jaxdm.cli.exclusion import _masses
from jaxdm.cli.values import WORKING_FOLDER
from jaxdm.errors import InputError
from jaxdm.io.analyses import catalog, data_sections

SAMPLES = pathlib.Path(__file__).parents[1] / "io" / "samples"
BINNED = str(SAMPLES / "binned-as-events.binned.csv")


@pytest.fixture
def data(monkeypatch):
    """The events or histogram that a `[[data]]` section describes."""
    monkeypatch.setattr(data_sections, "DataSet", lambda events, detector: events)
    return lambda **keys: data_sections.make_data_set(
        {"target": "Xe"} | keys, WORKING_FOLDER, False
    )


def test_the_kind_of_data(data, here):
    assert isinstance(data(events=BINNED), Histogram)
    assert isinstance(data(events=BINNED, kind="events"), Events)
    assert data(edges=[2, 4, 8], counts=[31, 17]).count == 48
    assert data(edges=[[2, 4], [6, 8]], counts=[31, 17], kind="histogram").count == 48
    (here / "a.txt").write_text("1000 5 7\n3000 6 8")
    form = flags.FileFlags(column="1", unit="eV", kind="histogram", value_column="3", table="1")
    histogram = data(events="a.txt", **data_section(flags.ResponseFlags(), form))
    assert (histogram.edges.tolist(), histogram.count) == ([[0, 2], [2, 4]], 15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"edges": [1, 2]}, "both edges and counts"),
        ({"edges": [1, 2], "counts": [1], "events": [1]}, "and no events"),
        ({"edges": [1, 2], "counts": [True]}, "lists of numbers"),
        ({"events": [1], "kind": "histogram"}, "has edges and counts"),
        ({"events": BINNED, "kind": "binned"}, "unknown kind"),
    ],
)
def test_refused_data(data, keys, message):
    with pytest.raises(InputError, match=message):
        data(**keys)


def test_options_follow_a_curves_path():
    path = f"{SAMPLES}/unclear-messages.stacked.csv?table=2&column=E&value_column=total"
    table = data_section(flags.DetectorFlags(target="Xe", efficiency=[path], qmin=1))
    efficiency = data_sections.make_detector(table, WORKING_FOLDER, False).efficiency
    assert getattr(efficiency, "parts", [efficiency])[0].values.tolist() == [0.1, 0.8]


def test_options_follow_an_example(data):
    assert data(events=str(values.path_of("example:ge76.csv?column=1"))).count == 508


@pytest.mark.filterwarnings("ignore:.*integrates to")
def test_the_fix_for_an_ambiguous_halo_works(command):
    path = f"{SAMPLES}/unclear-messages.months.txt"
    cause = command("spectrum --target Xe --mass 50 --energies 10 --halo", path).cause
    assert "FILE?value_column=2" in cause
    halo = catalog.find_halo(f"{path}?value_column=jul", {}, WORKING_FOLDER)
    assert halo.values[:2].tolist() == [3.8e-3, 1.3e-3]


def test_a_comma_in_a_models_path(here):
    for name in ("a,b.csv", "c,d.py"):
        (here / name).touch()
    names = ["simple", "a,b.csv", "a,b.csv?kind=eta", "c,d.py:Halo", "shm"]
    assert values.fit_settings(flags.FitFlags(model=[",".join(names)]))["model"] == names


@pytest.mark.parametrize(
    "sign", ["±".encode("cp850"), "±".encode("gbk"), "Â±".encode(), "\ufffd".encode(), b"?"]
)
def test_a_sign_in_another_encoding(command, here, sign):
    (here / "a.toml").write_bytes(b'[priors]\nv0 = "230' + sign + b'20"')
    cause = command("fit a.toml").cause
    assert "line 2" in cause and "encoding" in cause and "UTF-8" in cause


def test_a_result_names_its_command_and_its_files(command, here, monkeypatch):
    monkeypatch.setattr("jaxdm.plots.pages.figures", lambda result: {})
    (here / "my cuts.py").write_text("def cut(q):\n    return q / 100")
    shutil.copy(SAMPLES / "curve-band-first.csv", "curve.csv")
    line = (
        "limit --count 0 --target Xe --exposure 10 --masses log:1e+1..1e2:2 --curve curve.csv "
        "--efficiency 'my cuts.py:cut' --out out"
    )
    assert command(line).status == 0
    result = load("out")
    assert result.provenance["command"] == f"jaxdm {line}"
    assert result.provenance["files"] == {
        name: hashlib.sha256((here / name).read_bytes()).hexdigest()
        for name in ("my cuts.py", "curve.csv")
    }
    assert result.mass.tolist() == pytest.approx([10, 100])
    assert result.curves["curve.csv"].tolist() == [[10, 50], [5e-47, 2e-48]]


@pytest.mark.parametrize("text", ["log:1e-1..1e3:5", "log:.1..1E+3:5", "log: 0.1 .. 1000. : 5"])
def test_masses_in_any_notation(text):
    assert _masses(text).tolist() == pytest.approx([0.1, 1, 10, 100, 1000])
