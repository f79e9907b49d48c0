"""Tables as HEPData, archives, pipes and other libraries hold them."""

import bz2
import gzip
import io
import lzma
import os
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm import Curve, Events, Histogram, read_curve, read_events, read_histogram
from jaxdm.errors import InputError, JaxdmWarning
from jaxdm.io.tables.formats import sources
from jaxdm.io.tables.meaning.measured import read_measured
from jaxdm.io.tables.table import open_table

EVENTS = np.array([8.25, 9.5, 12.0])
TEXT = b"E [eV]\n8250\n9500\n12000\n"
BINNED = """independent_variables:
- header: {name: $E_R$, units: KEV}
  values: [{low: 2, high: 4}, {low: 4, high: 8}]
dependent_variables:
- header: {name: Events}
  qualifiers: [{name: run, value: first}]
  values: [{value: 31, errors: [{symerror: 5}]}, {value: 17, errors: [{symerror: 4}]}]
- header: {name: Efficiency, units: '%'}
  values: [{value: 5e1}, {value: 80}]
"""


def check(source, **options):
    assert_allclose(read_events(source, **options).to_numpy(), EVENTS)


def refused(message, source, reader=read_events, **options):
    with pytest.raises(InputError, match=message) as error:
        reader(source, **options)
    assert len(str(error.value).splitlines()) == 1


def test_hepdata_blocks(sample, file):
    path = sample("unclear-messages.stacked.csv")
    refused(r"1 'Trigger; Figure 1', 2 'Total; all'.*FILE\?table=1", path, read_curve)
    assert read_curve(path, table=1).values.tolist() == [0.5, 1]
    for table in (2, "2", "total", "all"):
        assert read_curve(f"{path}?table={table}").values.tolist() == [0.1, 0.8]
    refused("no single table 3", path, read_curve, table=3)
    refused("line 9: 'x'", file(path.read_text().replace("0.8", "x")), read_curve, table=2)


def test_hepdata_yaml(sample, file):
    assert read_curve(sample("unclear-messages.table.yaml")).values.tolist() == [0.1, 0.5]
    path = file(BINNED)
    for histogram in (read_measured(path), read_histogram(path, table="first")):
        assert (histogram.edges.tolist(), histogram.count) == ([[2, 4], [4, 8]], 48)
    steps = read_curve(path)
    assert_allclose(np.interp([2, 3.99, 4, 8], steps.energies, steps.values), [0.5, 0.5, 0.8, 0.8])
    refused("not valid YAML", file(BINNED + "- ["))
    refused("not a HEPData table", file("dependent_variables: 3"))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed(file, module, monkeypatch):
    check(file(module.compress(TEXT)))
    refused("cannot be read", file(module.compress(TEXT)[:-9]))
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    refused("after unpacking", file(module.compress(b"1\n" * 1000)))


def test_standard_input_and_pipes(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT))))
    check("-")
    refused("standard input is empty", "-")
    reading, writing = os.pipe()
    os.write(writing, TEXT)
    os.close(writing)
    check(f"/dev/fd/{reading}")
    os.close(reading)


def test_options_after_a_path(file, tmp_path):
    path = file("a b\n1 8250\n2 9500\n3 12000")
    check(f"{path}?column=b&unit=eV")
    refused("did you mean 'column'", f"{path}?colum=b")
    refused("both 1 and 'b'", f"{path}?column=b", column=1)
    refused("no single table 2", path, table=2)
    (literal := tmp_path / "data.txt?column=a").write_bytes(TEXT)
    check(literal)


def test_npz(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    np.savez(path, energy_eV=1e3 * EVENTS, time=np.arange(3))
    check(path)
    np.savez(path, first=EVENTS, second=EVENTS + 1, grid=np.ones((3, 2)))
    refused("1 'columns', 2 'grid', 3 'first'", path)
    check(path, table="first")
    np.savez(path, energy=EVENTS, unit="MeV")
    refused("unit: MeV", path)
    np.savez(path, counts=[31, 17], bin_edges=[2, 4, 8])
    assert read_measured(path).edges.tolist() == [[2, 4], [4, 8]]
    np.savez_compressed(path, energy=np.ones(1000))
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    refused("after unpacking", path)


def test_hdf5(tmp_path, monkeypatch):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.h5"
    with h5py.File(path, "w") as root:
        root["run1/energy"], root["run1/x"] = 1e3 * EVENTS, EVENTS
        root["run1/energy"].attrs["units"] = "eV"
        root["run2"] = np.rec.fromarrays([EVENTS, EVENTS + 1], names="E_keV,z")
        root.create_dataset("run3/energy", (10**6,), "f8", compression="gzip")
    refused("several tables", path)
    for table in ("run1", "/run1/energy", "run2"):
        check(path, table=table)
    monkeypatch.setattr(sources, "MAX_BYTES", 10**5)
    refused("after unpacking", path, table="run3")
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused(r"jaxdm\[files\]", path)


def test_root(tmp_path):
    uproot, path = pytest.importorskip("uproot"), tmp_path / "a.root"
    with uproot.recreate(path) as root:
        root.mktree("events", {"energy_eV": "f8", "s1": "f8"})
        root["events"].extend({"energy_eV": 1e3 * EVENTS, "s1": EVENTS})
        root["spectrum"] = np.array([31.0, 17.0]), np.array([2.0, 4.0, 8.0])
    refused("1 'events', 2 'spectrum'", path)
    check(path, table="events")
    refused("use read_histogram", path, table=2)
    histogram = read_measured(f"{path}?table=spectrum")
    assert (histogram.edges.tolist(), histogram.count) == ([[2, 4], [4, 8]], 48)
    path.write_bytes(path.read_bytes()[:200])
    refused("cannot be read as ROOT", path)


def test_xlsx(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "a.xlsx"
    sheets = {
        "Events": [
            ["Run 7 of the detector"],
            [],
            [None, "E [eV]"],
            *([None, 1e3 * e] for e in EVENTS),
        ],
        "Cuts": [["E", "efficiency (%)"], [1, 0.25], [2, 0.5]],
        "Sum": [["E"], [1], ["=SUM(A2:A2)"]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book["Cuts"]["B2"].number_format = book["Cuts"]["B3"].number_format = "0%"
    book.save(path)
    refused("1 'Events', 2 'Cuts'", path)
    check(path, table="events")
    assert read_curve(path, table=2).values.tolist() == [0.25, 0.5]
    refused("row 3: a formula", path, table="Sum")


def test_pandas():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"id": ["a", "b", "c"], "E [eV]": 1e3 * EVENTS})
    for source in (frame, frame["E [eV]"], pd.Series(EVENTS)):
        check(source)
    for source in (frame[["E [eV]"]], frame["E [eV]"], pd.Series(EVENTS, dtype="Float64")):
        assert_allclose(Events(source).to_numpy(), EVENTS)
    refused("several columns", frame, Events)
    refused("not in eV", pd.Series(EVENTS, name="S1 [PE]"), Events)
    refused("quenching", pd.Series(EVENTS, name="E_keVee"), Events)
    refused("row 2", pd.Series([1, None], dtype="Float64"))
    refused("row 3: the row 'Total'", pd.Series([1, 2, 3], ["a", "b", "Total"]))
    refused(r"'E \[eV\]'", frame["E [eV]"], Curve, values=EVENTS)
    curve = read_curve(pd.Series([25, 50], pd.Index([1, 2], name="E [MeV]"), name="eff [%]"))
    assert_allclose([curve.energies, curve.values], [[1e3, 2e3], [0.25, 0.5]])
    binned = read_histogram(pd.cut(frame["E [eV]"], [0, 1e4, 2e4]).value_counts())
    assert (binned.edges.tolist(), binned.counts.tolist()) == ([[0, 10], [10, 20]], [2, 1])


def test_masked_arrays():
    masked = np.ma.masked_greater([1.0, 2.0, 50.0], 10)
    assert Events(masked).to_numpy().tolist() == read_events(masked).to_numpy().tolist() == [1, 2]
    assert Events(np.ma.masked_invalid([np.nan, 1, 2]), mask=[True, True, False]).count == 1
    rows = np.ma.masked_greater([[1, 0.25], [2, 99], [3, 0.5]], 10)
    assert read_curve(rows).energies.tolist() == [1, 3]
    refused("masked", masked, Curve, values=[1, 1, 1])
    refused("masked", [1.0, np.ma.masked], Events)
    refused("masked", [0, 1, 2, 3], Histogram, counts=masked)
    refused("masked", rows, read_histogram)


def test_counts_that_are_not_whole_warn(file):
    with pytest.warns(JaxdmWarning, match="not whole"):
        assert read_histogram(file("E,counts\n1,0.5\n2,2")).count == 2.5


def test_a_column_as_text(file):
    table = open_table(
        file("date,energy\n2020-06-02,8.5\n# a\n2020-12-02 10:00,9"), needs_two_columns=False
    )
    assert table.cells(0) == ["2020-06-02", "2020-12-02 10:00"]
    dated = np.array([("2020-06-02", 8.5)], [("date", "M8[D]"), ("energy", "f8")])
    assert open_table(dated, needs_two_columns=False).cells(0) == ["2020-06-02"]
