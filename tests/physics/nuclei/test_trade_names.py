"""A detector's name is never read as a formula of other elements."""

import re

import periodictable
import pytest

import jaxdm

HOSTS = {
    "NaI": "NaI(Tl)|NaI:Tl|NaI (Tl)|NaI[Tl]|NaI(tl)|NaI(TI)|NaI(Tl,Li)|NaI:Tl+|NaI(0.1% Tl)",
    "CsI": "CsI(Na)|CsI[Na]|CsI:Tl",
    "CaF2": "CaF2(Eu)|CaF2:Eu2+",
    "LaBr3": "LaBr3(Ce)|LaBr3:Ce:Sr",
    "Li[6]I": "Li[6]I(Eu)",
    "Ge": "HPGe|HP-Ge|BEGe|PGe|Ge(Li)|natGe",
    "Ge76": "HPGe76",
    "Xe": "LXe|GXe|HPXe|SXe|natXe|nat-Xe",
    "Ar": "LAr|UAr|LAr(Xe)",
    "Bi4Ge3O12": "BGO",
    "PbWO4": "PWO|PbWO4:Y",
    "Y3Al5O12": "YAG:Ce",
}
REFUSED = """
LYSO LYSO(Ce) PPC CCD SNO SNO+ enrGe enrXe SiPM CoGeNT CdZnTe CZT PICO PICO60 PICO-60 BC408 PVC PC
PS PPO POPOP CWO PbWO COUPP NaITl NaI-Tl (Tl)NaI Tl:NaI Ce:YAG ArCO2 HeCF4 DAr ArXe PbWO4(F) HPSi
CaF2Eu LaBr3Ce CsINa
"""
COMPOUNDS = """
CaWO4 Al2O3 C3F8 CF3I LiAlO2 Li2MoO4 CsI LiF PbWO4 GaAs SiC CH4 SF6 CS2 H2O Ca(OH)2 (CH3)2CO C4F10
NaI KI KBr BN CH SnO CdTe InSb ZnS NaOH KOH HCN BaFBr XeF2 CH3C(O)CH3 Cd0.9Zn0.1Te Lu1.8Y0.2SiO5
C18H30 Bi4Ge3O12 C2ClF5 KHCO3 HNO3 YVO4 CO2 Na(OH) C2H2F4 CeBr3 Gd2O2S TlBr
"""


@pytest.mark.parametrize(("name", "host"), [(n, h) for h in HOSTS for n in HOSTS[h].split("|")])
def test_a_trade_name_gives_its_host_and_says_so(name, host):
    with pytest.warns(jaxdm.JaxdmWarning) as caught:
        target = jaxdm.Target(name)
    expected = jaxdm.Target(host)
    assert (target.nuclei, target.mass_fractions) == (expected.nuclei, expected.mass_fractions)
    assert any(f"taken as {host}," in str(each.message) for each in caught)


@pytest.mark.parametrize("mixture", ["LXe:1+LAr:3", {"LXe": 1, "LAr": 3}])
def test_trade_names_in_a_mixture(mixture):
    with pytest.warns(jaxdm.JaxdmWarning, match="taken as"):
        assert jaxdm.Target(mixture).mass_fractions == jaxdm.Target("Xe:1+Ar:3").mass_fractions


@pytest.mark.parametrize("name", REFUSED.split())
def test_other_trade_names_are_refused_by_name(name):
    with pytest.raises(jaxdm.InputError, match=re.escape(name.removesuffix("(Ce)"))):
        jaxdm.Target(name)


@pytest.mark.parametrize("formula", COMPOUNDS.split())
def test_real_compounds_are_read_with_no_warning(formula):
    symbols = {atom.symbol for atom in periodictable.formula(formula).atoms}
    assert set(jaxdm.Target(formula).elements) == symbols
