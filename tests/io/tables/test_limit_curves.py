"""Published limits, in the layouts that collaborations and collections give them."""

import pytest
from numpy.testing import assert_allclose

from jaxdm import InputError, JaxdmWarning
from jaxdm.io.tables.meaning.published_limits import read_limit_curve

CURVE = [[10, 50], [5e-47, 2e-48]]
CELLS = {
    "m": ("10", "50"),
    "MeV": ("1e4", "5e4"),
    "limit": ("5e-47", "2e-48"),
    "pb": ("5e-11", "2e-12"),
    "zb": ("0.05", "0.002"),
    "other": ("3e-47", "1e-48"),
    "row": ("0", "1"),
}
HEPDATA = """independent_variables:
- header: {name: WIMP mass, units: GeV/c^2}
  values: [{value: 10}, {value: 50}]
dependent_variables:
- header: {name: %s, units: cm^2}
  qualifiers: [{name: Limit, value: Expected}, {name: CL, value: 90%%}]
  values: [{value: 3e-47}, {value: 1e-48}]
- header: {name: %s, units: cm^2}
  qualifiers: [{name: Limit, value: Observed}, {name: CL, value: 90%%}]
  values: [{value: 5e-47}, {value: 2e-48}]
"""


def table(header, columns, separator=","):
    rows = zip(*(CELLS[column] for column in columns.split()), strict=True)
    return "\n".join([header, *map(separator.join, rows)])


@pytest.mark.parametrize(
    "name", ["band-first.csv", "bar-header.dat", "index-column.csv", "tab-comma.csv"]
)
def test_samples(sample, name):
    assert_allclose(read_limit_curve(sample(f"curve-{name}")), CURVE)


@pytest.mark.parametrize(
    ("header", "columns", "separator"),
    [
        ("#mass,sensitivity_-1,sensitivity_0,upper_limit", "m other other limit", ","),
        ("mass(GeV) -1sigma median limit(cm2) +1sigma", "m other other limit other", " "),
        ("mass raw_limit pc_limit", "m other limit", " "),
        ("# mass,limit_unconstr,limit,median_3sigma_disco", "m other limit other", ","),
        (",band_p1sigma_cm2,m_dm_gev,upper_limit_cm2", "row other m limit", ","),
        ("#index,mass,cross_section", "row m limit", ","),
        ("mass_gev,n_observed,limit_zb", "m row zb", ","),
        ("# Wimp mass [GeV], -1th sigma sensitivity, UL 90pct", "m other limit", ","),
        ("# mass [GeV/c\u02c62], upper limit [cm\u02c62]", "m limit", ",\t"),
        ("mass;Expected 90% CL limit;Observed 90% CL limit", "m other limit", ";"),
        ("mass,expected,observed", "m other limit", ","),
        (r"$\sigma_{SI}$ [pb],$m_\chi$ [MeV]", "pb MeV", ","),
        ("limit,mass", "limit m", ","),
        ("mass [GeV],sensitivity [cm^2],90% CL [cm^2]", "m other limit", ","),
        ("mass,upper 1 sigma,(90% C.L.)", "m other limit", ","),
        ("mass,,expected", "m limit other", ","),
        ("mass,sigma,sigma_lower,sigma_upper", "m limit other other", ","),
        ("mass,upper_limit,upper_limit_pcl", "m other limit", ","),
        ("M/MeV,sigma/cm^2", "MeV limit", ","),
        ("mass_mev,limit90CL_pb", "MeV pb", ","),
        ("mass,projected sensitivity", "m limit", ","),
        ("mass [GeV],upper [cm^2],lower [cm^2],upper_events", "m limit other m", ","),
        ("# mass in MeV, cross section in pb\n#\n# Figure 5", "MeV pb", " "),
        ("#Mass (GeV)\n#Cross-Section (pb)\n#20", "m pb", " "),
        ("source: 1234.56789\nlabel: A test\nyear: 2017\nlabel_x: 2.5", "m limit", "; "),
    ],
)
def test_the_limit_is_found_by_its_name(file, header, columns, separator):
    assert_allclose(read_limit_curve(file(table(header, columns, separator))), CURVE)


@pytest.mark.parametrize("names", [("Expected", "Observed"), ("limit", "limit")])
def test_hepdata_with_the_expected_limit_first(file, names):
    assert_allclose(read_limit_curve(file(HEPDATA % names)), CURVE)


@pytest.mark.parametrize(
    ("header", "columns", "question", "answer"),
    [
        ("mass,limit SD,limit SI", "m other limit", "which column is the limit", "value_column=3"),
        ("mass,ul,median,dl", "m other limit other", "is the limit", "value_column=median"),
        ("mass,n,p", "m limit other", "which column is the limit", "value_column=n"),
        ("mass,upper,nominal", "m other limit", "which column is the limit", "value_column=3"),
        ("mass,sigma,neutrino limit", "m limit other", "is the limit", "value_column=sigma"),
        ("mediator mass,limit", "m limit", "which column is the mass", "column=1"),
        ("a,b,limit", "other m limit", "which column is the mass", "column=b"),
        ("", "m pb", "line 2.*too large for cm", "value_unit=pb"),
        ("# threshold in keV\nmass,limit", "m limit", "may give the unit", "unit=GeV"),
        ("# converted from pb\nmass,limit", "m limit", "too small", "value_unit=cm2"),
    ],
)
def test_what_is_unclear_is_asked(file, header, columns, question, answer):
    path = file(table(header, columns))
    with pytest.raises(InputError, match=question):
        read_limit_curve(path)
    assert_allclose(read_limit_curve(f"{path}?{answer}"), CURVE)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (table("", "m limit other"), "no header, so the first two"),
        (table("# values scaled by 1e9\nmass,limit", "m limit"), "is not applied"),
        ("10 -46.30103\n50 -47.69897", "log10 of cm"),
        ("mass,limit\n2,inf\n3,\n4,NaN\n10,5e-47\n20,-\n50,2e-48", "left out 4 of 6 rows"),
    ],
)
def test_what_is_assumed_is_said(file, text, warning):
    with pytest.warns(JaxdmWarning, match=warning):
        assert_allclose(read_limit_curve(file(text)), CURVE, rtol=1e-6)
