"""Ensembles from one wide table or from a file for each member, with densities and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import InputError, JaxdmWarning, read_ensemble

WIDE = "# f1 in 1e-3 s/km\nspeed [km/s],slow,fast\n0,0,0\n200,4,1\n400,1,4\n600,0,0\n"
AT_200 = [0.004, 0.001]


@pytest.fixture
def file(tmp_path):
    def write(text, name="halos.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def f1_at_200(ensemble):
    tables = zip(ensemble.halos.speeds, ensemble.halos.values, strict=True)
    return [np.interp(200, v, f1) / np.trapezoid(f1, v) for v, f1 in tables]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (WIDE, ("slow", "fast")),
        ("a [s/km],b [s/km],v [m/s]\n0,0,0\n4,1,2e5\n1,4,4e5\n0,0,6e5\n", ("a", "b")),
        ("0 0 0\n200 4 1\n400 1 4\n600 0 0\n", ("halo 1", "halo 2")),
    ],
)
def test_a_wide_table_has_a_column_for_each_member(file, text, names):
    ensemble = read_ensemble(file(text))
    assert ensemble.names == names
    assert_allclose(f1_at_200(ensemble), AT_200)


def test_a_folder_a_pattern_and_a_list_have_a_file_for_each(file, tmp_path):
    paths = [
        file(f"v,f1\n0,0\n200,{one}\n400,{other}\n600,0\n", f"{name}.csv")
        for name, one, other in (("a", 0.004, 0.001), ("b", 0.001, 0.004))
    ]
    for source in (tmp_path, f"{tmp_path}/*.csv", paths):
        ensemble = read_ensemble(source)
        assert ensemble.names == ("a", "b")
        assert_allclose(f1_at_200(ensemble), AT_200)


def test_members_may_be_tables_of_eta(file):
    ensemble = read_ensemble(file("vmin,a,b\n0,4,3\n200,3,3\n400,1,2\n"))
    alone = jaxdm.TabulatedHalo.from_eta([0, 200, 400], [3, 3, 2])
    assert ensemble["b"].eta(300.0) == pytest.approx(alone.eta(300.0))


@pytest.mark.parametrize(
    "text",
    [
        "halo,density [GeV/cm^3]\nother,9\nfast,0.5\nslow,0.3\n",
        "rho [Msun/pc^3]\n0.0079\n0.01317\n",
        "name,weight,rho_GeV_cm3\nslow,1,0.3\nfast,3,0.5\n",
        "0.3\n0.5\n",
    ],
)
def test_densities_go_by_name_or_by_order_in_any_unit(file, text):
    file(text, "rho.csv")
    ensemble = read_ensemble(f"{file(WIDE)}?densities=rho.csv")
    assert_allclose(ensemble.densities, [0.3, 0.5], rtol=1e-3)


def test_weights_come_from_their_own_column(file):
    both = file("name,weight,density\nslow,1,0.3\nfast,3,0.5\n", "both.csv")
    assert_allclose(read_ensemble(file(WIDE), weights=both).weights, [0.25, 0.75])


@pytest.mark.parametrize(
    ("text", "densities", "words"),
    [
        (WIDE.replace("fast", "median"), None, "seems to be no halo"),
        (WIDE.replace("fast", "slow"), None, "two columns are named"),
        (",v,a\n0,0,0\n1,200,1\n2,400,0\n", None, "seems to be no halo"),
        ("id,v,f\n1,0,0\n1,200,1\n2,0,0\n2,200,1\n", None, "occurs again"),
        ("v,a,b\n0,0,0\n2e5,1,1\n4e5,0,0\n", None, "state their unit"),
        ("v,a,b\n0,0,0\n200,1,0\n400,0,0\n", None, "'b'"),
        (WIDE.replace("4,1", "4,"), None, "line 4"),
        (WIDE, "halo,density\nslow,0.3\n", "no row for the member 'fast'"),
        (WIDE, "density\n0.3\n", "1 rows, for 2 members"),
        (WIDE, "density [kg/m^3]\n0.3\n0.5\n", "not in GeV/cm"),
        (WIDE, "density\n8e6\n1e7\n", "no local density"),
        (WIDE, "weight\n1\n3\n", "which column is the density"),
    ],
)
def test_doubtful_tables_are_refused(file, text, densities, words):
    with pytest.raises(InputError, match=words):
        read_ensemble(file(text), densities=densities and file(densities, "rho.csv"))


def test_warnings_come_once_and_say_what_is_lost(file):
    with pytest.warns(JaxdmWarning, match="sorted the rows.*2 of 2 columns") as caught:
        read_ensemble(file("v,a,b\n200,1,1\n0,0,0\n400,0,0\n"))
    assert len(caught) == 1
    with pytest.warns(JaxdmWarning, match="'c' integrates to 3 times"):
        read_ensemble(file("v,a,b,c\n0,0,0,0\n200,1,1,3\n400,0,0,0\n"))


def test_names_may_follow_the_densities(file):
    densities = file("density,name\n0.6,fast\n0.3,slow\n", "rho.csv")
    assert_allclose(read_ensemble(file(WIDE), densities=densities).densities, [0.3, 0.6])


def test_numbered_files_are_read_in_the_order_of_their_numbers(file, tmp_path):
    for number in (10, 2, 1):
        file("v,f1\n0,0\n200,0.005\n400,0\n", f"halo{number}.csv")
    assert read_ensemble(tmp_path).names == ("halo1", "halo2", "halo10")
