"""Whatever a header says is converted, or refused by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reading import read_energies

from jaxdm.errors import InputError, JaxdmWarning
from jaxdm.io.tables.meaning.conversion import conversion_factor
from jaxdm.io.tables.meaning.curves import read_energy_curve, read_speed_table
from jaxdm.quantities import unit_grammar

TONNE_YEAR = 1 / 365_250
FWHM = 2.354820045

ENERGIES = {
    1: """energy_keV|E/keV|Energy in keV|E [KEV]|EnergyKeV|$E_{R}$ [keV$_{\\mathrm{nr}}$]|ER [keV]
    |Er|E_R|Energy (reconstructed)|Energy (keV, true)|Event energy|Energy (keV nuclear recoil)
    |energy_keV [keV]|E (keVr)|Energy per event [keV]|Recoil energy (NR)|E_c_keV|Q [keV]|keV
    |Recoil energy ER [keV]|E(keV)|energy [-]|true_energy_kev|S1 energy [keV]|E1 [keV]|E0
    |Energy (Ge76)""",
    1e-3: """E_eV|energy (10-50 eV)|energy_ev|E [1e-3 keV]|E/eV|Energy (in eV)|EnergyEV
    |E [10^-3 keV]|Energy [E V]""",
    1e3: "E [MeV]|energy_mev|E [MEV]|E [x10^3 keV]|Energy (units of MeV)|E_MeV",
    1e6: "E [GeV]",
    1e9: "E [TeV]",
    1e-6: "E [meV]",
    1 / 1.602176634e-16: "E [J]|energy_J",
}
NOT_ENERGIES = """S1|cS2|s1_pe|S2 [phd]|energy (PE)|energy_adc|E (a.u.)|E [arb. units]|channel
    |energy [counts]|energy (electrons)|E [furlongs]|Energy (furlongs)|time [s]|time|mass [GeV]
    |E [keV^2]|log(E)|logE|sqrt(E)|E [mV]|n_electrons|E_eV [keV]|E x 1000|amplitude|pulse height
    |E [keV/c]|1/E|E [V]|E/E0|totalPE|energy [e-]"""
BACKGROUNDS = {
    1: """rate|rate [dru]|rate (DRU)|rate_dru|counts/kg/day/keV|rate [keV^-1 kg^-1 day^-1]|bkg
    |rate [cpd/kg/keV]|dR/dE [events/(kg·d·keV)]|rate_per_kg_per_day_per_keV|rate [ev/keV/kg/day]
    |rate (kg day keV)^-1|rate [keV⁻¹ kg⁻¹ d⁻¹]|Events per kg-day per keV|rate [keV-1 kg-1 d-1]
    |rate_counts_kg_day_keV|Rate [(keV kg days)$^{-1}$]|background (total)|rate [1/keV/kg/day]""",
    TONNE_YEAR: """rate [events/(tonne year keV)]|rate [1/(t y keV)]|rate [/t/yr/keV]
    |Events/(t$\\times$y$\\times$keV)|rate_per_tonne_year_keV|rate [(ton x year x keV)^{-1}]
    |rate (events per tonne per year per keV)|rate [t^-1 y^-1 keV^-1]|rate [evts/(t.yr.keV)]""",
    1 / 365.25: "rate [counts/(keV kg yr)]|rate [cts/keV/kg/y]",
    1e3: "rate [1/(g day keV)]|rate [1/(kg day eV)]|rate [kdru]",
    86400: "rate [1/(kg s keV)]|rate [Hz/kg/keV]",
    1e-3: "rate [mdru]|rate_mdru|rate (mDRU)|rate [1e-3 dru]|rate [10^-3 dru]|rate [1/(kg d MeV)]",
    1 / 70: "rate [events/(140 kg day 0.5 keV)]",
}
RESOLUTIONS = {
    (1, 1): "sigma|\u03c3 [keV]|resolution (1 sigma)|sigma_E",
    (1 / FWHM, 1 / FWHM): "FWHM|FWHM [keV]|resolution (FWHM) [keV]|resolution [keV FWHM]",
    (1e-3 / FWHM, 1e-3 / FWHM): "fwhm_eV",
    (2, 10): "sigma/E|relative resolution|resolution (sigma/E)",
    (0.02, 0.1): "sigma/E [%]|resolution [%]|resolution_percent",
    (0.02 / FWHM, 0.1 / FWHM): "FWHM/E (%)|resolution [% FWHM]",
}


def cases(table):
    return [(name.strip(), size) for size, names in table.items() for name in names.split("|")]


@pytest.mark.parametrize(("name", "kev"), cases(ENERGIES))
def test_energies(file, name, kev):
    assert_allclose(read_energies(file(f"id;{name}\n1;2\n2;5\n"), column=2), [2 * kev, 5 * kev])


@pytest.mark.parametrize(("name", "dru"), cases(BACKGROUNDS))
def test_backgrounds(file, name, dru):
    _, rates = read_energy_curve(file(f"E [keV],{name}\n1,15\n30,15"), kind="background")
    assert_allclose(rates, 15 * dru)


@pytest.mark.parametrize(("name", "sigma"), cases(RESOLUTIONS))
def test_resolutions(file, name, sigma):
    assert_allclose(read_energy_curve(file(f"E,{name}\n2,1\n10,1"), kind="resolution")[1], sigma)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("log10(E/keV)", [1, 100]),
        ("log10(E [eV])", [1e-3, 0.1]),
        ("log10_energy_MeV", [1e3, 1e5]),
        ("$\\log_{10}(E/\\mathrm{keV})$", [1, 100]),
        ("E [log10 keV]", [1, 100]),
        ("log10E", [1, 100]),
        ("ln(E/keV)", [1, np.e**2]),
    ],
)
def test_logarithms(file, name, expected):
    assert_allclose(read_energies(file(f"{name}\n0\n2\n")), expected)


def test_logarithms_in_a_curve(file):
    curve = read_energy_curve(file("log10(E/keV),log10(rate/mdru)\n-1,-2\n1,0"), kind="background")
    assert_allclose(curve, [[0.1, 10], [1e-5, 1e-3]])


@pytest.mark.parametrize("name", NOT_ENERGIES.split("|"))
def test_what_is_not_an_energy_is_refused_by_name(file, name):
    with pytest.raises(InputError) as error:
        read_energies(file(f"id;{name.strip()}\n1;2\n2;5\n"), column=2)
    assert repr(name.strip()) in str(error.value)


@pytest.mark.parametrize(
    "name",
    [
        "E [keV_er]",
        "E [keVer]",
        "ER energy [keV]",
        "Electron recoil energy",
        "E_er",
        "Eee",
        "Energy (ER)",
    ],
)
def test_electron_recoils_need_quenching(file, name):
    with pytest.raises(InputError, match="give quenching"):
        read_energies(path := file(f"{name}\n2\n5\n"))
    assert_allclose(read_energies(path, quenching=0.5), [4, 10])


@pytest.mark.parametrize(
    ("kind", "header", "message"),
    [
        ("background", "E,events/keV", "not per mass or time; divide it by the exposure"),
        ("background", "E,rate [1/(kg day)]", "not per energy"),
        ("background", "E,rate [events/(kg day bin)]", "not per energy"),
        ("background", "E,counts per bin", "bin's width"),
        ("background", "E,counts", "exposure"),
        ("background", "E,rate_t_y", "cannot tell the unit"),
        ("background", "E,rate [Hz]", "not per mass or energy"),
        ("background", "E,rate [a.u.]", "not per"),
        ("background", "E,rate (iru)", "'iru' in"),
        ("background", "E,rate [1/(kg fortnight keV)]", "not a known unit"),
        ("background", "# in events per tonne year keV\nE,rate", "line 1"),
        ("background", "# rates are in mdru\nE,rate", "line 1"),
        ("background", "E,efficiency", "names the efficiency"),
        ("resolution", "E,sigma [PE]", "must be in eV"),
        ("resolution", "E,sigma^2", "one standard deviation"),
        ("resolution", "# all widths are FWHM\nE,resolution", "line 1"),
        ("efficiency", "E,exposure [kg day]", "not a fraction"),
        ("efficiency", "# efficiency in percent\nE,eff", "line 1"),
        ("efficiency", "S1 [PE],efficiency", "not in eV"),
    ],
)
def test_refused_values(file, kind, header, message):
    with pytest.raises(InputError, match=message):
        read_energy_curve(file(f"{header}\n1,0.5\n2,0.5"), kind=kind)


@pytest.mark.parametrize(
    ("header", "speed", "value"),
    [
        ("v [km/h],f", 1 / 3600, 3600),
        ("v/c,f", 299792.458, 1 / 299792.458),
        ("speed_km_s,f_s_km", 1, 1),
        ("speed_m_per_s,f_s_per_km", 1e-3, 1),
        ("v [km s$^{-1}$],f(v) [10$^{-3}$ km$^{-1}$ s]", 1, 1e-3),
        ("v_kms,f [a.u.]", 1, 1),
        ("v [cm/s],f/(s/m)", 1e-5, 1e3),
    ],
)
def test_speeds(file, header, speed, value):
    *table, _ = read_speed_table(file(f"{header}\n100,1\n200,2\n"))
    assert_allclose(table, [[100 * speed, 200 * speed], [value, 2 * value]])


@pytest.mark.parametrize(
    ("name", "target", "size"),
    [
        ("sigma [pb]", unit_grammar.CM2, 1e-36),
        ("Cross-Section (zb)", unit_grammar.CM2, 1e-45),
        ("sigma [10^{-45} cm^2]", unit_grammar.CM2, 1e-45),
        ("sigma_cm2", unit_grammar.CM2, 1),
        ("mass [MeV/c^2]", unit_grammar.GEV, 1e-3),
        ("time (s)", unit_grammar.DAY, 1 / 86400),
        ("time_years", unit_grammar.DAY, 365.25),
    ],
)
def test_other_quantities(name, target, size):
    assert conversion_factor("a file", name, target, "that") == pytest.approx(
        size, rel=1e-12, abs=0
    )


def test_sample_files(sample):
    _, rate = read_energy_curve(sample("background-units.bg.csv"), kind="background")
    assert_allclose(rate, 4.107e-5, rtol=1e-4)
    assert_allclose(read_energies(sample("not-kev-headers.log.csv")), [10**0.5, 10**1.2])
    for name, message in {"er": "quenching", "pairs": "e-h pairs", "s1": "S1"}.items():
        with pytest.raises(InputError, match=message):
            read_energies(sample(f"not-kev-headers.{name}.csv"))
    curve = read_energy_curve(sample("unclear-messages.units.csv"), kind="efficiency")
    assert_allclose(curve, [[1, 100], [0.1, 0.5]])


def test_a_row_of_units(file):
    curve = read_energy_curve(file("E,rate\neV,mdru\n1000,2\n2000,4"), kind="background")
    assert_allclose(curve, [[1, 2], [2e-3, 4e-3]])
    with pytest.raises(InputError, match="PE"):
        read_energies(file("energy\nPE\n1\n2\n"))
    with pytest.raises(InputError, match="line 1"):
        read_energies(file("# S1 [PE]\n1\n2\n"))


def test_eta_is_not_taken_for_f1(sample):
    bare = sample("eta-read-as-f1.bare.txt")
    with pytest.raises(InputError, match=r"only fall.*FILE\?kind=eta"):
        read_speed_table(bare)
    named = read_speed_table(sample("eta-read-as-f1.named.txt"))
    np.testing.assert_equal(read_speed_table(f"{bare}?kind=eta"), named)
    assert read_speed_table(bare, kind="f1")[2] == "f1"


def test_a_small_rise_of_eta_is_mended(sample, file):
    with pytest.warns(JaxdmWarning, match="lowered 1 value"):
        _, eta, _ = read_speed_table(sample("eta-small-rise.eta.txt"))
    assert eta[:4].tolist() == [3.9e-3, 3.898e-3, 3.898e-3, 2.5e-3]
    with pytest.raises(InputError, match="line 4: eta cannot rise"):
        read_speed_table(file("v,eta\n0,4\n100,2\n200,3\n300,0"))


def test_a_slightly_negative_axis_is_mended(sample, file):
    with pytest.warns(JaxdmWarning, match="negative energy"):
        curve = read_energy_curve(sample("digitised-negative-energy.eff.csv"), kind="efficiency")
    assert_allclose(curve, [[0, 2.1, 10, 50.2], [0, 0.1, 0.7, 0.8]])
    with pytest.warns(JaxdmWarning, match="negative speed"):
        assert read_speed_table(file("-1 0\n200 1\n500 0"))[0][0] == 0
    with pytest.raises(InputError, match="line 1: the energy -5 is negative"):
        read_energy_curve(file("-5 0\n50 1"), kind="efficiency")
