"""The Earth's motion against astropy's, and the forms of a date."""

import datetime
import pathlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm

TEXT = ["2020-06-02", "2020-12-02"]


def test_the_laboratorys_velocity_matches_astropy():
    path = pathlib.Path(__file__).with_name("earth_velocity.csv")
    rows = np.loadtxt(path, str, delimiter=",", skiprows=2)
    velocity = jaxdm.lab_velocity(rows[:, 0])
    assert np.linalg.norm(velocity - rows[:, 1:4].astype(float), axis=1).max() < 0.8
    assert jaxdm.earth_speed() == pytest.approx(252.1, abs=0.05)


@pytest.mark.parametrize(
    "dates",
    [
        TEXT,
        *(np.array(TEXT, f"datetime64[{unit}]") for unit in ("D", "s", "ms", "ns")),
        np.array(TEXT, "S"),
        [datetime.date(2020, 6, 2), datetime.datetime(2020, 12, 2)],
        [np.datetime64("2020-06-02"), "2020-12-02T01:00+01:00"],
        np.array([7457.5, 7640.5]),
    ],
)
def test_arrays_of_dates(dates):
    speeds = jaxdm.earth_speed(dates)
    assert_allclose(speeds, [266.4, 237.4], atol=0.1)
    assert_allclose(speeds, [jaxdm.earth_speed(text) for text in TEXT], rtol=1e-12)


def test_dates_of_pandas():
    pandas = pytest.importorskip("pandas")
    index = pandas.to_datetime(TEXT)
    for dates in (index, pandas.Series(index), index.tz_localize("UTC").tz_convert("Asia/Tokyo")):
        assert_allclose(jaxdm.earth_speed(dates), jaxdm.earth_speed(TEXT), rtol=1e-12)


@pytest.mark.parametrize(
    ("date", "words"),
    [
        (59002.0, "Modified Julian Date"),
        (1.6e9, "over a century"),
        (20200602, "over a century"),
        ("02/06/2020", "2026-06-02"),
        (np.array(["NaT"], "datetime64[s]"), "missing"),
        (np.timedelta64(3, "D"), "timedelta"),
        (np.ma.masked_greater([1.0, 2.0], 1), "masked"),
    ],
)
def test_what_is_no_date(date, words):
    with pytest.raises(jaxdm.InputError, match=words):
        jaxdm.earth_speed(date)
