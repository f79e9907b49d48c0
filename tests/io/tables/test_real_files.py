"""Public files, read as published. They are not part of the project, so these tests may skip."""

from pathlib import Path

import numpy as np
import pytest
from reading import read_energies

from jaxdm.errors import InputError, JaxdmWarning
from jaxdm.io.tables.meaning.curves import read_energy_curve, read_speed_table

DATA = Path(__file__).parents[4] / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are absent")


def test_cresst_events():
    path = DATA / "cresst3/C3P1_DetA_AR.dat"
    energies = read_energies(path)
    assert len(energies) == 441
    np.testing.assert_array_equal(energies, np.loadtxt(path))


@pytest.mark.parametrize("name", ["cuteff", "eff_AR_O", "eff_AR_Ca", "eff_AR_W"])
def test_cresst_efficiencies(name):
    path = DATA / f"cresst3/C3P1_DetA_{name}.dat"
    np.testing.assert_array_equal(read_energy_curve(path, kind="efficiency"), np.loadtxt(path).T)


def test_damic_events():
    path = DATA / "damic/excess-workshop-damic-data.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=0)
    assert len(expected) == 724
    np.testing.assert_array_equal(read_energies(path, quenching=1), expected)
    with pytest.raises(InputError, match="give quenching"):
        read_energies(path)


def test_damic_efficiency():
    path = DATA / "damic/excess-workshop-damic-efficiency.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)).T
    np.testing.assert_array_equal(read_energy_curve(path, kind="efficiency", quenching=1), expected)
    with pytest.raises(InputError, match="give quenching"):
        read_energy_curve(path, kind="efficiency")


def test_xenon1t_efficiency():
    path = DATA / "xenon1t/Efficiency_1805.12562.txt"
    with pytest.warns(JaxdmWarning, match="2 slightly negative values"):
        curve = read_energy_curve(path, kind="efficiency")
    np.testing.assert_array_equal(curve, np.loadtxt(path).T.clip(0))


def test_cdms_efficiency():
    path = DATA / "cdms_si/efficiency.txt"
    with pytest.warns(JaxdmWarning, match="1 row with a repeated energy"):
        energy, efficiency = read_energy_curve(path, kind="efficiency")
    assert (np.diff(energy) > 0).all()
    np.testing.assert_allclose((energy, efficiency), np.loadtxt(path).T, rtol=2e-6)


@pytest.mark.parametrize("halo", ["208812", "372755"])
def test_tng50_halos(halo):
    speed, f1, kind = read_speed_table(DATA / f"tng50/halo_{halo}.csv")
    assert (kind, len(speed), speed[-1]) == ("f1", 151, 975)
    assert np.trapezoid(f1, speed) == pytest.approx(1, abs=1e-3)
