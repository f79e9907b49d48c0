"""Counts in bins, and the tables that only look like lists of events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm import Histogram, read_events, read_histogram
from jaxdm.errors import InputError, JaxdmWarning
from jaxdm.io.tables.meaning.measured import read_measured

EDGES, COUNTS = [[2, 4], [4, 6], [6, 8]], [31, 17, 0]
NAMED = [
    "energy [keV],counts\n3,31\n5,17\n7,0",
    "E,N\n7,0\n5,17\n3,31",
    "N,E\n31,3\n17,5\n0,7",
    "bin_center_eV;n_events\n3000;31\n5000;17\n7000;0",
    "E_lo_keV,E_hi_keV,observed,background\n2,4,31,2.5\n4,6,17,2.5\n6,8,0,2.5",
    "low,high [eV],events,error\n2000,4000,31,5\n4000,6000,17,4\n6000,8000,0,1",
    "# Emin Emax counts\n2 4 31\n4 6 17\n6 8 0",
    "edges [keV],counts\n2,31\n4,17\n6,0\n8,",
    "edge counts\n2 31\n4 17\n6 0\n8",
    "bin low edge,entries\n2,31\n4,17\n6,0",
    "upper edge,counts per bin\n4,31\n6,17\n8,0",
    "energy,bin width,counts\n3,2,31\n5,2,17\n7,2,0",
    "bin,energy,counts\n1,3,31\n2,5,17\n3,7,0",
    "Energy [keV],Events / 2 keV\n3,31\n5,17\n7,0",
    "Energy [keV],Number of events\n3,31\n5,17\n7,0",
    "#: name: a\n$E$ [keV],$E$ [keV] LOW,$E$ [keV] HIGH,Data,stat +,stat -\n"
    "3,2,4,31,5,-5\n5,4,6,17,4,-4\n7,6,8,0,1,0\n",
]


def check(histogram):
    assert isinstance(histogram, Histogram)
    assert_allclose(histogram.edges, EDGES)
    assert histogram.counts.tolist() == COUNTS


@pytest.mark.parametrize("data", NAMED)
def test_a_header_shows_a_histogram(file, data):
    check(read_histogram(path := file(data)))
    check(read_measured(path))
    with pytest.raises(InputError, match="use read_histogram"):
        read_events(path)


@pytest.mark.parametrize("data", ["3,31\n5,17\n7,0", "2 4 31\n4 6 17\n6 8 0"])
def test_no_header(file, data):
    check(read_histogram(file(data)))
    check(read_measured(f"{file(data)}?kind=histogram"))


def test_169_events_are_not_4(sample):
    path = sample("binned-as-events.binned.csv")
    histogram = read_histogram(path)
    assert (histogram.count, histogram.edges[-1].tolist()) == (169, [30, 40])
    with pytest.raises(InputError, match="'counts' shows"):
        read_events(path, column=1)
    assert read_events(f"{path}?kind=events").count == 4


def test_gaps_logarithms_and_quenching(file):
    assert_allclose(read_histogram(file("low,high,n\n1,2,5\n3,9,6")).edges, [[1, 2], [3, 9]])
    logs = read_histogram(file("log10(E/keV),counts\n0.5,5\n1.5,6"))
    assert_allclose(logs.edges, [[1, 10], [10, 100]])
    check(read_histogram(file("E [keVee],counts\n1.5,31\n2.5,17\n3.5,0"), quenching=0.5))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("E,counts\n1,5\n2,5\n5,5", "cannot be inferred"),
        ("E,counts\n1,5", "cannot be inferred"),
        ("E,counts\n0,5\n2,5", "line 2: the bin would start at -1"),
        ("edges,counts\n1,5\n2,5", "need 3 edges"),
        ("low,high,counts\n1,3,5\n2,4,5", "line 3: .* overlaps"),
        ("low,high,counts\n1,2,5\n2,3,", "differ in length"),
        ("E,counts\n1,5\n2,-1", "line 3: the count -1"),
        ("E,rate [dru]\n1,5\n2,5", r"'rate \[dru\]' is not a count"),
        ("E,counts/keV\n1,5\n3,5", "is not a count"),
        ("E,counts/kg/day\n1,5\n2,5", "is not a count"),
        ("E,dN/dE\n1,5\n2,5", "is not a count"),
        ("1 0.25\n2 0.5", "line 1: 0.25 is not a whole number"),
        ("E,counts\n1,5\n2,5\nTotal,10", "line 4"),
        ("bin,counts\n1,5\n2,7", "'bin' is not in eV"),
        ("1 5 2\n2 7 3", "name the columns"),
    ],
)
def test_refused_histograms(file, data, message):
    with pytest.raises(InputError, match=message):
        read_histogram(file(data))


@pytest.mark.parametrize(
    "header", ["event,energy", "N,energy", "energy,weight", "n_hits,energy", "run,energy"]
)
def test_lists_that_are_not_histograms(file, header):
    rows = "8.5,1\n9.5,1" if header.startswith("energy") else "1,8.5\n2,9.5"
    assert read_measured(file(f"{header}\n{rows}")).to_numpy().tolist() == [8.5, 9.5]


def test_weights_are_refused(file):
    with pytest.raises(InputError, match="line 3: the event has a weight of 2"):
        read_events(file("energy,weight\n8.5,1\n9.5,2"))


def test_a_missing_last_count_is_reported(file):
    with pytest.warns(JaxdmWarning, match="one count fewer"):
        check(read_histogram(file("E,counts\n2,31\n4,17\n6,0\n8,")))


def test_even_steps_are_questioned(file):
    with pytest.warns(JaxdmWarning, match="even steps"):
        read_events(file("5 120\n15 40\n25 9\n35 0"), column=1)


@pytest.mark.parametrize("label", ["Total", "SUM", "mean", "Grand total:", "Summe", "Average"])
def test_a_summary_row_is_refused(file, label):
    with pytest.raises(InputError, match="line 5: the row"):
        read_events(file(f"id,energy\n1,8.5\n2,9.5\n3,12\n{label},30"))


def test_totals(file, sample):
    with pytest.raises(InputError, match="line 5: the row 'Total'"):
        read_events(sample("total-row.events.csv"))
    with pytest.warns(JaxdmWarning, match="line 5: 30 is the sum"):
        read_events(file("id,energy\n1,8.5\n2,9.5\n3,12\n,30"))
    category = read_events(file("cut,energy\ntotal,1\ntotal,5\nfiducial,2"))
    np.testing.assert_equal(category.to_numpy(), [1, 5, 2])
