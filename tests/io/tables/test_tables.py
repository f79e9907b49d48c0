"""The forms of file that the readers accept, and the messages for those they refuse."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reading import read_energies

from jaxdm.errors import InputError, JaxdmWarning
from jaxdm.io.tables.formats import sources, text
from jaxdm.io.tables.meaning.curves import read_energy_curve, read_speed_table

EVENTS = [8.2, 9.5, 12.0]
CURVE = [[1.5, 10], [0.25, 0.5]]


@pytest.mark.parametrize(
    "data",
    [
        "8.2\n9.5\n12",
        "8.2,9.5,12",
        "energy [eV]\n8200 9500 12000\n",
        "8,2; 9,5; 12",
        "energy\n8,2\n9,5\n12\n",
        "Energy, keV\n8,2\n9,5\n12\n",
        "Energy (10-50 keV)\n8.2\n9.5\n12\n",
        "0.82D+01\n0.95d1\n12.\n",
        "# threshold 500 eV\n8.2 # first\n\n% note\n9.5\n  \n12\n",
        "Silicon events, 140.2 kg day\n\n8.2\n9.5\n12\n",
        "# energies in MeV\n# run 3\n.0082\n.0095\n.012\n",
        "Exposure,140.2\n\nEvent #,E_R (keVnr),E error\n1,8.2,1\n2,9.5,1\n3,12,1\n",
        "# id  recoil energy [eV]\n1 8200\n2 9500\n3 12000\n",
        'name,energy\n"a, b",8.2\nc,"9.5"\nd,12\n',
        "id,energy\n,eV\n1,8200\n2,9500\n3,12000\n",
        "energy\n------\n8.2,\n9.5,\n12,\n,\n",
        "Énergie (keV)\n8.2\n9.5\n12\n".encode("cp1252"),
        "8.2\r9.5\r12\r".encode("utf-16-be"),
        np.array(EVENTS),
        np.array([EVENTS]),
        np.array([(1, 8200), (2, 9500), (3, 12000)], dtype=[("id", "i4"), ("energy_eV", "f4")]),
    ],
)
def test_event_forms(file, data):
    energies = read_energies(file(data))
    assert energies.dtype == np.float64
    assert_allclose(energies, EVENTS)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ("a,b\n1,8.2\n2,9.5\n3,12\n", {"column": "B"}),
        ("1 8.2\n2 9.5\n3 12\n", {"column": "2"}),
        ("1,8200\n2,9500\n3,12000\n", {"column": 2, "unit": "eV"}),
        ("Energy (keV_ee),Sigma_x (pixels)\n4.1,1\n4.75,1\n6,1\n", {"quenching": 0.5}),
        ("4100\n4750\n6000\n", {"unit": "eVee", "quenching": lambda e: 2 * math.fabs(e)}),
    ],
)
def test_event_options(file, data, options):
    assert_allclose(read_energies(file(data), **options), EVENTS)


def test_zeros_ties_and_order_are_kept(file):
    assert read_energies(file("3\n0\n3\n1")).tolist() == [3, 0, 3, 1]


@pytest.mark.parametrize("header", ["", "energy\n", "# energy\n"])
@pytest.mark.parametrize("line", [0, 1, 3])
@pytest.mark.parametrize(
    "bad",
    ["-1", "nan", "inf", "n/a", "#N/A", "8.2.1", "O.5", "about 8", "8 keV", "?", "1_0", "1,5"],
)
def test_a_bad_value_is_reported_with_its_line(file, header, line, bad):
    lines = ["8.2", "9.5", "12.3"]
    lines.insert(line, bad)
    with pytest.raises(InputError, match=rf"data.txt, line {line + 1 + bool(header)}: "):
        read_energies(file(header + "\n".join(lines)))


def test_an_unknown_word_on_the_first_line_is_reported(file):
    with pytest.warns(JaxdmWarning, match="line 1: took 'oops' for a header"):
        read_energies(file("oops\n8.2\n"))


@pytest.mark.parametrize("bad", ["x", "-1", "1 2"])
def test_line_numbers_run_across_blocks(file, monkeypatch, bad):
    monkeypatch.setattr(text, "BLOCK", 64)
    with pytest.raises(InputError, match="line 302: "):
        read_energies(file("energy\n" + "1.5\n\n# note\n" * 100 + bad))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("", {}, "is empty"),
        ("# energy\n", {}, "is empty"),
        ("n/a\n", {}, "has no data"),
        ("the energy scan has failed\n", {}, "has no data"),
        ("E [keVee]\n", {}, "give quenching"),
        ("1,5\n2,25\n", {}, "decimal comma or separate two columns"),
        ("1,5\n2\n3\n", {"column": 1}, "decimal comma or separate two columns"),
        ("energy\n950\n1,200\n", {}, "decimals or thousands"),
        ("E\n1,5\n2,5\n3.5\n", {}, "line 4: .* decimal commas"),
        ("approx. 5.3 keV\n1\n", {}, "line 1"),
        ("8,2\nenergy\n1.5\n2.5\n", {}, "line 1"),
        ("E (keV e.e.)\n1\n", {}, "give quenching"),
        ("1 2\n3 4\n", {}, "give column"),
        ("true energy,reco energy\n1.5,2\n", {}, "give column"),
        ("energy\n1\nenergy\n2\n", {}, "line 3"),
        ("id energy x\n1 2 3\n2 3\n3 4 5\n", {}, "line 3"),
        ("a,b\n1.5,2\n", {"column": "c"}, "columns 1 'a', 2 'b'"),
        ("1\n", {"column": 0}, "counted from 1"),
        ("E [eV]\n1\n", {"unit": "keV"}, "disagrees"),
        ("1\n", {"unit": "furlong"}, "unknown unit"),
        ("E [ADC]\n1\n", {}, "not in eV"),
        ("E_ee [keV]\n1\n", {}, "give quenching"),
        ("E [keVee]\n1\n", {"unit": "keV"}, "give quenching"),
        ("# all in keVee\nenergy\n1\n", {}, "give unit, and quenching"),
        ("E [keVnr]\n1\n", {"quenching": 0.2}, "leave quenching out"),
        ("1\n", {"quenching": 0}, "positive factor"),
        ("1\n", {"quenching": lambda e: -e}, "not negative"),
        (b"PK\x03\x04", {}, "spreadsheet"),
        (bytes(range(256)), {}, "binary"),
        (np.array([{}]), {}, "Python objects"),
        (np.array([1j]), {}, "real numbers"),
        (np.array([1, np.nan]), {}, "row 2"),
    ],
)
def test_refused_events(file, data, options, message):
    with pytest.raises(InputError, match=message):
        read_energies(file(data), **options)


@pytest.mark.parametrize("data", ["energy_keV\n", "# run 7\nE [keV]", "time;energy\r\n\r\n"])
def test_a_header_alone_is_an_experiment_with_no_events(file, data):
    with pytest.warns(JaxdmWarning, match="a header and no events"):
        assert read_energies(file(data)).shape == (0,)


def test_missing_folder_and_oversize(file, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 3)
    cases = {tmp_path / "none": "no such file", tmp_path: "folder", file("1\n2\n"): "limit"}
    for path, message in cases.items():
        with pytest.raises(InputError, match=message):
            read_energies(path)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("efficiency", "1.5\t0.25\n10 0.5"),
        ("efficiency", "# efficiency curve\n1,5 0,25\n10 0,5"),
        ("efficiency", "# recoil energy [keV], efficiency\n1.5 0.25\n10 0.5"),
        ("efficiency", "Energy,Efficiency,Exposure (kg days)\n1.5,0.25,11\n10,0.5,\n"),
        ("efficiency", "eff (%) E (eV)\n25 1500\n50 10000"),
        ("efficiency", "E,eff (90% CL),exposure\n1.5,0.25,11\n10,0.5"),
        ("efficiency", np.array(CURVE).T),
        ("background", "E [eV],rate\n1500,0.25e-3\n10000,0.5e-3"),
        ("background", "E [eV],rate [1/(keV kg day)]\n1500,0.25\n10000,0.5"),
        ("resolution", "E [eV],sigma\n1500,250\n10000,500"),
        ("resolution", "E [keV],sigma [eV]\n1.5,250\n10,500"),
    ],
)
def test_curve_forms(file, kind, data):
    assert_allclose(read_energy_curve(file(data), kind=kind), CURVE)


@pytest.mark.parametrize(
    ("kind", "power"), [("efficiency", 0), ("background", -1), ("resolution", 1)]
)
def test_quenching_converts_values_by_its_slope(file, kind, power):
    path = file("E [keVee],value\n1,0.5\n2,0.5\n3,0.5")
    energy, values = read_energy_curve(path, kind=kind, quenching=np.square)
    assert_allclose(energy, [1, 4, 9])
    assert_allclose(values, 0.5 * np.array([2.0, 4, 6]) ** power, rtol=1e-3)


def test_mending_warns_once_and_keeps_a_step(file):
    with pytest.warns(JaxdmWarning, match="sorted.*negative.*over 1.*repeated") as caught:
        curve = read_energy_curve(file("7 0\n7 1.01\n1 -0.001\n99 1\n99 1"), kind="efficiency")
    assert len(caught) == 1
    assert_allclose(np.interp([1, 6.99, 7.01, 99], *curve), [0, 0, 1, 1])
    assert (np.diff(curve[0]) > 0).all()


@pytest.mark.parametrize(
    ("kind", "data", "message"),
    [
        ("efficiency", "1 0.5\n2 -0.2", "line 2: the value -0.2 is negative"),
        ("efficiency", "1 0.5\n2 50", "line 2: .* % in the header"),
        ("efficiency", "1,x\n2,0.5\n3,0.5", "line 1: 'x' is not a number"),
        ("efficiency", "1 0.5", "at least two"),
        ("efficiency", "1\n2", "one column"),
        ("efficiency", "E,a,b\n1,0,0\n2,0,0", "give value column"),
        ("resolution", "E,variance\n1,1\n2,1", "standard deviation"),
        ("background", "E,counts/(100 eV)\n1,1\n2,1", "exposure"),
        ("efficency", "1 0\n2 1", "did you mean 'efficiency'"),
    ],
)
def test_refused_curves(file, kind, data, message):
    with pytest.raises(InputError, match=message):
        read_energy_curve(file(data), kind=kind)


@pytest.mark.parametrize(
    ("header", "speed", "value", "kind"),
    [
        ("", 1, 1, "f1"),
        ("speed [km/s],f [1e-3 s/km]", 1, 1e-3, "f1"),
        ("v (km/s),f(v) (10⁻³ s/km)", 1, 1e-3, "f1"),
        ("v,f [10^{-3} (km/s)^-1]", 1, 1e-3, "f1"),
        ("v [m/s],f", 1e-3, 1e3, "f1"),
        ("v [m/s],f [s/km]", 1e-3, 1, "f1"),
        ("v,η", 1, 1, "eta"),
        ("# v_min value", 1, 1, "eta"),
        ("v,g(vmin)", 1, 1, "eta"),
        ("speed,mean inverse speed", 1, 1, "eta"),
    ],
)
def test_speed_headers(file, header, speed, value, kind):
    *table, found = read_speed_table(file(f"{header}\n100,2\n200,1\n"))
    assert_allclose(table, [[100 * speed, 200 * speed], [2 * value, value]])
    assert found == kind


def test_eta_in_the_greek_code_page(file):
    assert read_speed_table(file("v,η\n1,2\n2,1".encode("cp1253")))[2] == "eta"


@pytest.mark.parametrize(
    ("header", "kind", "message"),
    [
        ("v,eta", "f1", "header says eta"),
        ("v,f x 1000", None, "factor"),
        ("v,f 1e 3 s km", None, "factor"),
        ("# f in units of 1e-3\nv [km/s],f", None, "which column"),
        ("v [km],f", None, "km/s"),
        ("# all speeds here are in m/s", None, "which column"),
        ("# a table of eta", None, "give kind"),
    ],
)
def test_refused_speed_tables(file, header, kind, message):
    with pytest.raises(InputError, match=message):
        read_speed_table(file(f"{header}\n100,2\n200,1\n"), kind=kind)
