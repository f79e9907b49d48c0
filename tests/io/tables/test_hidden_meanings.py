"""What a file says outside its header, and files that expand to more than they hold."""

import gzip
import shutil
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import uproot
from numpy.testing import assert_allclose

from jaxdm import InputError, JaxdmWarning, read_curve, read_events, read_histogram
from jaxdm.io.tables.formats import sources, text

YAML = """independent_variables:
- header: {name: E, units: keV}
  values: [{low: 2, high: 4}, {low: 4, high: 8}, %s]
dependent_variables:
- header: {name: %s, units: %s}
  qualifiers: null
  values: [{value: 1, errors: ~}, {value: 0}, {value: 1}]
"""
OPEN_BINS = ["{low: 8, high: .inf}", "{low: 8}", "{low: 8, high: null}", "{value: '> 8'}"]


def energies(source, **options):
    return read_events(source, **options).to_numpy().tolist()


@pytest.fixture
def hdf5(tmp_path):
    """Write a file whose dataset "energy" has these values and attributes."""

    def write(values, **attributes):
        with h5py.File(tmp_path / "a.h5", "w") as root:
            root["energy"] = values
            root["energy"].attrs.update(attributes)
        return tmp_path / "a.h5"

    return write


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        ([50, 60], {"scale_factor": 0.1}),
        (np.uint8([0, 2]), {"scale_factor": [500], "add_offset": 5000, "units": "eV"}),
        ([5000, 6000], {"long_name": "Recoil energy (eV)"}),
        ([5000, 6000], {"description": b"the energy in eV, after all cuts"}),
        ([5000, 6000], {"title": "E/eV", "units": "eV"}),
        ([5, 6], {"long_name": "energy of recoils (run 2) above 500 eV", "gain": 1}),
        ([5, 6], {"comment": "the noise is in MeV"}),
        ([5000, 6000], {"long_name": "Energy (eV) of each recoil"}),
        ([5, 6], {"description": "events in the 90% cut; see the run log", "units": "keV"}),
    ],
)
def test_hdf5_attributes_are_applied(hdf5, stored, attributes):
    assert_allclose(energies(hdf5(stored, **attributes)), [5, 6])


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"scale": 0.1}, "'scale' may rescale"),
        ({"description": "noise (eV) is in another file"}, "is not a known unit"),
        ({"ScaleFactor": 0.1}, "may rescale"),
        ({"long_name": "energy [eV]", "units": "keV"}, "several units"),
        ({"long_name": "electron-equivalent energy", "units": "keV"}, "electron-equivalent"),
        ({"long_name": "signal [PE]"}, "not in eV"),
    ],
)
def test_hdf5_attributes_are_refused(hdf5, attributes, cause):
    with pytest.raises(InputError, match=cause):
        energies(hdf5([5, 6], **attributes))


def test_hdf5_missing_values_and_times(hdf5):
    with pytest.warns(JaxdmWarning, match="1 values are marked as missing"):
        assert energies(hdf5([5, 9999, 6], _FillValue=9999)) == [5, 6]
    with h5py.File(path := hdf5([5.0]), "a") as root:
        root["time"] = [2.5]
        root["time"].attrs["units"] = "days since 2000-01-01 12:00:00"
    assert read_events(path, dates=True).date.tolist() == [2.5]


def test_a_virtual_dataset(sample, tmp_path):
    assert energies(sample("virtual.h5")) == [5, 6]
    with pytest.raises(InputError, match=r"'virtual-part\.h5', which is missing"):
        energies(shutil.copy(sample("virtual.h5"), tmp_path))
    (packed := tmp_path / "a.gz").write_bytes(gzip.compress(sample("virtual.h5").read_bytes()))
    with pytest.raises(InputError, match="cannot be packed"):
        energies(packed)


@pytest.mark.parametrize(
    ("length", "name", "cause"),
    [(3, "energy", "no file fills"), (2, "none", "lacks"), (2, "virtual", "back to itself")],
)
def test_a_virtual_dataset_with_gaps(hdf5, length, name, cause):
    layout = h5py.VirtualLayout((length,), "f8")
    layout[:2] = h5py.VirtualSource(".", name, (2,))
    with h5py.File(path := hdf5([5.0, 6.0]), "a") as root:
        root.create_virtual_dataset("virtual", layout)
    with pytest.raises(InputError, match=cause):
        energies(path, table="virtual")


def test_a_virtual_dataset_must_mean_what_its_source_does(hdf5):
    layout = h5py.VirtualLayout((2,), "f8")
    layout[:] = h5py.VirtualSource(".", "energy", (2,))
    with h5py.File(path := hdf5([5000.0, 6000.0], units="eV"), "a") as root:
        root.create_virtual_dataset("bare", layout)
        root.create_virtual_dataset("same", layout).attrs["unit"] = "eV"
    assert energies(path, table="same") == [5, 6]
    with pytest.raises(InputError, match="lacks the unit"):
        energies(path, table="bare")


def test_rows_that_were_never_written(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        root.create_dataset("energy", (4,), "f8", chunks=(2,))[:2] = [5, 6]
    with pytest.warns(JaxdmWarning, match="never written"):
        assert energies(path) == [5, 6, 0, 0]


@pytest.mark.parametrize(
    "content",
    ["energy,unit\n5000,eV\n", "energy\n5000 # eV\n", "energy\n5000\n# energies in eV\n"],
)
def test_a_unit_outside_the_header(file, content):
    with pytest.raises(InputError, match="not recoil keV"):
        energies(file(content))
    assert energies(file(content), unit="eV") == [5]
    assert energies(file(content.replace("eV", "keV"))) == [5000]


def test_the_default_header_of_pandas(file):
    with pytest.warns(JaxdmWarning, match="may be a header of pandas"):
        assert energies(file("0\n5.5\n6.5\n")) == [0, 5.5, 6.5]
    with pytest.warns(JaxdmWarning, match="may be a header of pandas"):
        read_curve(file("0,1\n10,0.1\n20,0.9\n"))


def test_hdf5_links(hdf5, tmp_path):
    hdf5([5000.0, 6000.0], units="eV")
    with h5py.File(path := tmp_path / "b.h5", "w") as root:
        root["run/energy"] = h5py.ExternalLink("a.h5", "energy")
        root["run/up"] = h5py.SoftLink("/")
    assert energies(path) == [5, 6]
    with h5py.File(path, "a") as root:
        root["run/more"] = h5py.ExternalLink("lost.h5", "energy")
    with pytest.warns(JaxdmWarning, match="'lost.h5', which is missing"):
        assert energies(path) == [5, 6]


def test_hdf5_links_count_as_what_they_lead_to(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        root["30/energy"] = [5.0]
        for level in reversed(range(30)):  # a billion paths
            root[f"{level}/soft"] = h5py.SoftLink(f"/{level + 1}")
            root[f"{level}/hard"] = root[f"{level + 1}"]
    assert energies(path) == [5]
    with h5py.File(path, "w") as root:
        root.create_dataset("raw/x", data=np.arange(9000.0), compression="gzip")
        root.create_dataset("curve/efficiency", data=np.ones(9000), compression="gzip")
        root["curve/energy"] = h5py.SoftLink("/raw/x")
    assert len(read_curve(path, table="curve").values) == 9000
    monkeypatch.setattr(sources, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="after unpacking"):
        read_curve(path, table="curve")


def test_the_title_of_a_tree(tmp_path):
    with uproot.recreate(path := tmp_path / "a.root") as root:
        root.mktree("events", {"E": "f8"}, title="Recoil energies in eV")
        root["events"].extend({"E": [5000.0, 6000.0]})
    with pytest.raises(InputError, match="'Recoil energies in eV' suggests"):
        energies(path)
    assert energies(path, unit="eV") == [5, 6]


def workbook(path, rows, number_format="General"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = number_format
    book.save(path)
    return path


def test_units_in_a_cells_format(sample, tmp_path):
    assert_allclose(read_curve(sample("resolution-percent.xlsx"), "resolution").values, [1, 1])
    assert energies(workbook(tmp_path / "a.xlsx", [["E"], [5e3], [6e3]], '0 "eV"')) == [5, 6]
    assert energies(workbook(tmp_path / "a.xlsx", [["E"], [5e3]], '0.0, "keV"')) == [5]
    with pytest.raises(InputError, match="several units"):
        energies(workbook(tmp_path / "a.xlsx", [["E [keV]"], [5e3]], r"0\ \e\V"))


def test_a_far_cell_counts_for_those_before_it(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", [["E"], *[{1: 5, 2000: "x"}] * 5])
    with zipfile.ZipFile(path) as packed:
        assert sum(member.file_size for member in packed.infolist()) < 100_000
    monkeypatch.setattr(sources, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="after unpacking"):
        energies(path)


def test_hepdata_rows_with_no_value(sample, file):
    for path in (sample("hepdata-dash.yaml"), file("#: name: a\nE,Efficiency\n1,-\n2,0.5\n3,0.9")):
        with pytest.warns(JaxdmWarning, match="left out 1 of 3 rows"):
            curve = read_curve(path)
        assert (curve.energies.tolist(), curve.values.tolist()) == ([2, 3], [0.5, 0.9])


@pytest.mark.parametrize(("last", "unit"), [*zip(OPEN_BINS, ["null", "~", "''", ""], strict=True)])
def test_an_open_last_bin(file, last, unit):
    curve = read_curve(file(YAML % (last, "Efficiency", unit)))
    assert np.interp([3, 5, 9, 5000], curve.energies, curve.values).tolist() == [1, 0, 1, 1]
    assert curve.energies[-1] > 5000
    for content in (YAML % (last, "Events", unit), "low,high,counts\n2,4,1\n4,8,0\n8,inf,1"):
        with pytest.warns(JaxdmWarning, match="no upper edge, so its 1 events"):
            assert read_histogram(file(content)).edges.tolist() == [[2, 4], [4, 8]]


def test_aliases_count_as_what_they_stand_for(file):
    inner, outer = (", ".join([f"*{name}"] * 20_000) for name in "ab")
    header = "independent_variables: [&a {value: 1}, &b {header: {name: E}, values: [%s]}]\n"
    with pytest.raises(InputError, match="aliases written out"):
        read_curve(file(header % inner + f"dependent_variables: [{outer}]"))
    with pytest.raises(InputError, match="nests"):
        read_curve(file("dependent_variables:\n" + "- " * 50_000))
    aliased = (YAML % ("{low: 8, high: 9}", "Events", "")).replace(
        "{value: 0}", "&a {value: 7}, *a"
    )
    assert read_histogram(file(aliased.replace(", {value: 1}]", "]"))).count == 15


@pytest.mark.parametrize("block", [text.BLOCK, 45])
@pytest.mark.parametrize(
    "content",
    [
        'energy,remark\n5,"two\nlines"\n6,one\n',
        'remark,energy\r\n"a ""b""\r\n\r\n# 7\r\nc",5\r\nd,6\r\n',
        'energy;a;b\n5;"a long remark, with\n3 more\nlines";"x\ny"\n6;;\n',
        '"energy\n[eV]",remark\n5000,a\n6000,b\n',
        'energy,size\n5,2" tube\n6,3" tube\n',
        'energy,remark\n5,"\n6,"\n',
    ],
)
def test_line_breaks_in_quotes(file, content, block, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", block)
    assert energies(file(content)) == [5, 6]


def test_a_quote_hides_no_rows_and_moves_no_line(file):
    with pytest.raises(InputError, match="line 2: the quote runs on to line 4"):
        energies(file('energy,remark\n5,"open\n6,fine\n7,closed"\n'))
    with pytest.raises(InputError, match="line 5: 'x'"):
        energies(file('energy,remark\n5,"two\nlines"\n6,a\nx,b\n'))


@pytest.mark.parametrize("name", ["a.h5", "a.root"])
def test_dates_load_no_other_column_of_numbers(tmp_path, name, monkeypatch):
    columns = {key: np.zeros(50_000) for key in ("a", "b", "c", "d", "e1", "e2", "e3", "e4")}
    columns |= {"energy": np.full(50_000, 5.0), "mjd": np.full(50_000, 51544.5)}
    if name == "a.h5":
        with h5py.File(tmp_path / name, "w") as root:
            for key, values in columns.items():
                root.create_dataset(key, data=values, compression="gzip")
    else:
        with uproot.recreate(tmp_path / name) as root:
            root.mktree("events", dict.fromkeys(columns, "f8")).extend(columns)
    monkeypatch.setattr(sources, "MAX_BYTES", 10**6)
    assert not read_events(tmp_path / name, dates=True).date.any()
