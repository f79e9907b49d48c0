"""Files of dates, live periods, particles and amplitudes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import InputError
from jaxdm.io.tables.meaning.dates import read_periods
from jaxdm.io.tables.meaning.particles import read_velocities

DAYS = [7305.0, 7457.75]  # noon on 1 January 2020, and 06:00 on 2 June


@pytest.mark.parametrize(
    "text",
    [
        "energy,date\n5,2020-01-01T12:00\n7,2020-06-02T06:00:00Z",
        "time;E [keV]\n2020-01-01 13:00+01:00;5,0\n2020-06-02 06:00:00.0;7,0",
        "date time energy\n2020-01-01 12:00 5\n2020-06-02 06:00 7",
        "energy,date\n5,2020/01/01 12:00\n7,2020/06/02 06:00",
        "energy,MJD\n5,58849.5\n7,59002.25",
        "energy\tunix_time\n5\t1577880000\n7\t1591077600",
        "energy,unix time [ms]\n5,1577880000000\n7,1591077600000",
        "energy,drift time,when\n5,3,2020-01-01T12\n7,4,2020-06-02T06",
        "energy,drift_time,date\n5,3,2020-01-01T12\n7,4,2020-06-02T06",
    ],
)
def test_dates(file, text):
    events = jaxdm.read_events(file(text), dates=True)
    assert_allclose([events.energy, events.date], [[5, 7], DAYS], rtol=1e-12)
    assert jaxdm.read_events(file(text)).date is None


def test_dates_by_option_and_from_pandas(file):
    path = file("energy,t\n5,58849.5\n7,59002.25")
    assert_allclose(jaxdm.read_events(f"{path}?date_format=mjd").date, DAYS)
    dates = pd.to_datetime(["2020-01-01 13:00", "2020-06-02 08:00"]).tz_localize("Europe/Rome")
    frame = pd.DataFrame({"energy": [5, 7], "date": dates})
    assert_allclose(jaxdm.read_events(frame, dates=True).date, DAYS)


@pytest.mark.parametrize(
    ("name", "cell", "cause"),
    [
        ("date", "01/02/2020", "day or its month"),
        ("date", "1.2.2020", "day or its month"),
        ("date", "20200102", "any start"),
        ("time", "58849.5", "any start"),
        ("MJD", "2458850", "between 1980 and 2100"),
        ("unix", "1577880000000", "name its unit"),
        ("date", "2020-13-01", "2020-13-01"),
        ("date", "", "not a date"),
        ("local time", "2020-01-01", "UTC"),
        ("x", "3", "which column is the date"),
    ],
)
def test_doubtful_dates_are_refused(file, name, cell, cause):
    with pytest.raises(InputError, match=cause):
        jaxdm.read_events(file(f"energy,{name}\n5,{cell}\n7,{cell}\n"), dates=True)


@pytest.mark.parametrize(
    "text",
    [
        "start,end\n2020-01-01T12:00,2020-06-02T06:00\n",
        "2020-01-01T12:00 2020-06-02T06:00\n",
        "run,end_mjd,start_mjd\n1,59002.25,58849.5\n",
    ],
)
def test_live_periods(file, text):
    assert_allclose(read_periods(file(text)), [DAYS])


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3 9\n4 5 6 8",
        "mass,W,V,U\n9,3,2,1\n8,6,5,4",
        "x,vx [m/s],vy [m/s],vz [m/s],weight\n0,1e3,2e3,3e3,9\n0,4e3,5e3,6e3,8",
        "v_r,v_phi,v_z,m\n-1,2,3,9\n-4,5,6,8",
    ],
)
def test_particles(file, text):
    velocities, weights = read_velocities(file(text), None)
    assert_allclose(np.c_[velocities, weights], [[1, 2, 3, 9], [4, 5, 6, 8]])


@pytest.mark.parametrize(
    "text", ["x,y,z\n1,2,3\n4,5,6", "1 2 3 4 5 6\n1 2 3 4 5 6", "U [kg],V,W\n1,2,3"]
)
def test_what_is_no_velocity_is_refused(file, text):
    with pytest.raises(InputError):
        jaxdm.read_particles(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "2 3 0.02 0.005\n3 5 -0.01 0.004",
        "low [eV],high [eV],amplitude [1/(t day keV)],error\n2000,3000,20,5\n3000,5000,-10,4",
        "# E_lo_keV,E_hi_keV,Sm,error (counts/day/kg/keV)\n2,3,0.02,0.005\n3,5,-0.01,0.004",
    ],
)
def test_amplitudes(file, text):
    found = jaxdm.read_amplitudes(file(text))
    expected = [[2, 3, 0.02, 0.005], [3, 5, -0.01, 0.004]]
    assert_allclose(np.c_[found.edges, found.values, found.errors], expected)


def test_amplitudes_between_logarithmic_edges(file):
    text = "log10(low/keV),log10(high/keV),amplitude,error\n0,1,0.02,0.005\n1,2,0.01,0.004"
    assert_allclose(jaxdm.read_amplitudes(file(text)).edges, [[1, 10], [10, 100]])


@pytest.mark.parametrize("names", ["log10(amplitude),error", "amplitude,ln(error)"])
def test_logarithms_of_amplitudes_are_refused(file, names):
    with pytest.raises(InputError, match="logarithms"):
        jaxdm.read_amplitudes(file(f"low,high,{names}\n2,3,0.02,0.005\n3,5,0.01,0.004"))


def test_one_bin_of_amplitudes_takes_a_quenching_function(file):
    text = "low [keVee],high [keVee],amplitude,error\n2,6,0.02,0.004"
    found = jaxdm.read_amplitudes(file(text), quenching=lambda measured: measured**2)
    assert_allclose(np.c_[found.edges, found.values, found.errors], [[4, 36, 0.0025, 0.0005]])
