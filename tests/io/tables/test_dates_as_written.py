"""Time zones, clocks and spellings of dates. Each is converted, or refused or reported by name."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import InputError, JaxdmWarning
from jaxdm.io.analyses.analysis_file import file_contents
from jaxdm.io.tables.meaning.dates import read_periods

J2000 = np.datetime64("2000-01-01T12:00")


def days(*moments):
    return (np.array(moments, "M8[s]") - J2000) / np.timedelta64(1, "D")


def check(source, *moments, **options):
    events = jaxdm.read_events(source, **{"dates": True} | options)
    assert_allclose(events.date, days(*moments), rtol=0, atol=1e-7)


def test_the_samples(sample):
    check(sample("utc-offset-header.csv"), "2024-06-02T06:30")
    check(sample("date-time.xlsx"), "2024-06-02T14:30")


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("time (GMT+1)", "2024-06-02 10:30"),
        ("time_UTC-05:00", "2024-06-02 04:30"),
        ("timeUTC+5.5", "2024-06-02 15:00"),
        ("time [+0545]", "2024-06-02 15:15"),
        ("time [Europe/Rome]", "2024-06-02 11:30"),
        ("time [Etc/GMT+8]", "2024-06-02 01:30"),
        ("time [US/Eastern]", "2024-06-02 05:30"),
        ("date (UTC from NTP),zone,since_muon", "2024-06-02 09:30,A,3"),
        ("date,LST,RA", "2024-06-02 09:30,01:02,03:04"),
        ("unix time (GPS synced)", "1717320600"),
        ("unix_time_from_daq", "1717320600"),
        ("hours since 2024-06-02 [Europe/Rome]", "11.5"),
        ("time KST", "2024-06-02 18:30+09:00"),
        ("time [UTC+8]", "2024-06-02 09:30Z"),
        ("date", "2024-06-02 9:30:00"),
        ("date", "2024-06-02 09:30:00 UTC"),
        ("date", "2024-06-02 17:30 UTC+8"),
        ("date", "2024/6/2 9:30"),
        ("date", "2 Jun 2024 09:30"),
        ("date", '"June 2, 2024 9:30 AM"'),
        ("date", "Sun Jun  2 09:30:00 UTC 2024"),
        ("x", "02-Jun-2024 09:30"),
        ("time,date", "9:30:00,2024-06-02"),
        ("date,run,time", "2024-06-02,7,09:30:00 UTC"),
        ("date,run,time (UTC+12)", "2024-06-02,7,9:30 PM"),
        ("date,drift,clock", "2 Jun 2024,00:01,09:30"),
        ("seconds since 2024-06-02 00:00", "34200"),
        ("time [hours since 2024-06-01 00:00 +01:00]", "34.5"),
        ("seconds since epoch", "1717320600"),
        ("ms since 1970-01-01", "1717320600000"),
    ],
)
def test_one_moment_in_many_forms(file, names, cells):
    check(file(f"energy,{names}\n5,{cells}\n7,{cells}\n"), *["2024-06-02T09:30"] * 2)


@pytest.mark.parametrize(
    ("names", "cells", "cause"),
    [
        ("time KST", "2024-06-02 18:30", "offset from UTC"),
        ("time (ET)", "2024-06-02 18:30", "offset from UTC"),
        ("date,time,half", "2024-06-02,2:30,PM", "AM or PM"),
        ("date", "2024-06-02 14.30", "colons"),
        ("date", "2024-06-02 14:30 # CET", "may give the time zone"),
        ("time_aest", "2024-06-02 18:30", "offset from UTC"),
        ("time (Beijing)", "2024-06-02 18:30", "offset from UTC"),
        ("Tokyo time", "2024-06-02 18:30", "offset from UTC"),
        ("time_utc8", "2024-06-02 18:30", "offset from UTC"),
        ("GPS time", "2024-06-02 18:30", "offset from UTC"),
        ("date,time (CET)", "2024-06-02,18:30", "offset from UTC"),
        ("date,timezone", "2024-06-02 18:30,CET", "zones in 'timezone'"),
        ("time [Europe/Rome]", "2024-10-27 02:30", "change of the clocks"),
        ("date", "2024-06-02 18:30 KST", "zone KST"),
        ("seconds since GPS epoch", "1401355818", "another start"),
        ("gpsEpochTime t", "1401355818", "another start"),
        ("epoch [s since run start]", "1401355818", "another start"),
        ("MJD (UTC+8)", "60463.5", "gives a zone"),
        ("date", "02.01.2024", "day or its month first.*date_format"),
        ("date", "Tue 1/2/24", "day or its month first"),
        ("date", "2024/13/02", "not a date"),
        ("date", "June 2024", "not a date"),
        ("date", "2 Jun 24", "not a date"),
        ("time", "09:30", "which column is the date"),
        ("a time,b time,date", "09:30,10:30,2024-06-02", "which column is the time of day"),
    ],
)
def test_refusals(file, names, cells, cause):
    with pytest.raises(InputError, match=cause):
        jaxdm.read_events(file(f"energy,{names}\n5,{cells}\n7,{cells}\n"), dates=True)


@pytest.mark.parametrize(
    "note", ["Run 3 (CET)", "times in JST, from 2024-06-01", "utc_offset: 8", "Beijing time"]
)
def test_a_zone_in_a_comment(file, note):
    with pytest.raises(InputError, match="may give the time zone"):
        check(file(f"# {note}\nenergy,date\n5,2024-06-02 10:30"))


@pytest.mark.parametrize(
    "note",
    [
        "Made on 2025-01-01 10:00 CET",
        "All times are UTC (not local time)",
        "live time 120 d, local density 0.3",
        "Event times of the summer run, west detector, China Jinping laboratory",
    ],
)
def test_a_comment_with_no_zone(file, note):
    check(file(f"# {note}\nenergy,date\n5,2024-06-02 10:30"), "2024-06-02T10:30")


def test_a_zone_in_the_name_of_a_series():
    dates = pd.Series(pd.to_datetime(["2024-06-02"]), name="time [UTC+8]")
    with pytest.raises(InputError, match="have no zone"):
        jaxdm.Events([5.0], date=dates)


def test_no_events_have_no_dates(file):
    with pytest.warns(JaxdmWarning, match="no events"):
        check(file("energy,date,time\n"))


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("energy,date,time\n5,2024-06-02,143000", "2024-06-02"),
        ("energy,date,sidereal\n5,2024-06-02,14:30", "2024-06-02"),
        ("energy,date,time\n5,2024-06-02 10:00,14:30", "2024-06-02T10:00"),
    ],
)
def test_a_time_that_is_not_used_is_reported(file, text, moment):
    with pytest.warns(JaxdmWarning, match="'(time|sidereal)': not used"):
        check(file(text), moment, dates="date")


def test_a_stated_format(file):
    path = file("energy;date;time\n5,5;02.01.2024;14:30")
    check(path, "2024-01-02T14:30", date_format="%d.%m.%Y")
    check(f"{path}?date_format=%m.%d.%Y", "2024-02-01T14:30")
    for form, cause in {"%d.%m": "needs the year", "%Y%m%d": "row 1", "%x %Z": "%Z"}.items():
        with pytest.raises(InputError, match=cause):
            check(path, date_format=form)
    check(file("energy,date\n5,20240102"), "2024-01-02", date_format="%Y%m%d")


def test_dates_in_an_index():
    index = pd.to_datetime(["2024-06-02 11:30", "2024-12-02 10:30"]).tz_localize("Europe/Rome")
    with_runs = pd.MultiIndex.from_arrays([[1, 2], index.tz_convert(None)], names=["run", "when"])
    frames = [pd.DataFrame({"energy": [5, 7]}, own) for own in (index, with_runs)]
    frames.append(frames[0].assign(date=index))
    midnights = with_runs.levels[1].normalize()
    frames.append(pd.DataFrame({"E": [5, 7], "date": midnights, "time": pd.Timedelta("9.5h")}))
    for source in (*frames, pd.Series([5, 7], index)):
        check(source, "2024-06-02T09:30", "2024-12-02T09:30")
        assert jaxdm.read_events(source).energy.tolist() == [5, 7]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("start,end\n2 Jan 2024 09:30,3 Feb 2024 10:00", ""),
        ("start [UTC+1],end\n2024-01-02 10:30,2024-02-03 11:00", ""),
        ("start time,end time,start date,end date\n9:30,10:00,2024-01-02,2024-02-03", ""),
        ("2024-01-02 09:30 2024-02-03 10:00", ""),
        ("start;end\n02.01.2024 09:30;03.02.2024 10:00", "?date_format=%d.%m.%Y %H:%M"),
    ],
)
def test_live_periods(file, text, options):
    expected = [days("2024-01-02T09:30", "2024-02-03T10:00")]
    assert_allclose(read_periods(f"{file(text)}{options}"), expected, rtol=0, atol=1e-7)


def test_numbers_that_look_like_years(sample):
    with pytest.warns(JaxdmWarning, match="2023 is 2005-07-16"):
        _, data, _ = file_contents(sample("live-years.toml"), {})
    assert data[0].detector.live.tolist() == [[2023, 2025]]
    with pytest.warns(JaxdmWarning, match="if it is a year"):
        assert jaxdm.StandardHalo(date=2024.42).date == 2024.42


def test_a_real_date_in_2005_is_no_year(file):
    for kind in (jaxdm.StandardHalo, jaxdm.S1Stream):
        assert kind(date=datetime.date(2005, 7, 1)).eta(200.0) > 0
    assert jaxdm.earth_speed("1 July 2005") == jaxdm.earth_speed("2005-07-01")
    jaxdm.ParticleHalo(np.random.default_rng(0).normal(0, 150, (2000, 3)), date="2005-07-01")
    check(file("energy,date\n5,2005-07-01"), "2005-07-01")
