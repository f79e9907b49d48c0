"""Rates against other codes, and the nuclear tables against their sum rules."""

import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import InputError, JaxdmWarning, Operators, SpinDependent
from jaxdm.physics.interactions.operators import NUMBERS
from jaxdm.physics.nuclei import structure

HALO = jaxdm.StandardHalo(220, ve=232, v_esc=544)
PHOTON = {
    "millicharge": jaxdm.Millicharge,
    "anapole": jaxdm.Anapole,
    "magnetic_dipole": jaxdm.MagneticDipole,
    "electric_dipole": jaxdm.ElectricDipole,
}


def table(name):
    return pd.read_csv(pathlib.Path(__file__).with_name(f"rates_{name}.csv"), comment="#")


def couplings(column):
    rows = [dict(pair.split(":") for pair in text.split()) for text in column.fillna("")]
    return {n: np.array([float(row.get(str(n), 0)) for row in rows]) for n in NUMBERS}


def rates(rows, interaction, *columns, **options):
    def one(energy, mass, *values):
        given = options | {"interaction": interaction(*values)}
        return jaxdm.recoil_rate(energy, rows.isotope.iloc[0], HALO, mass, **given)

    return np.asarray(jax.vmap(one)(rows.energy.to_numpy(), rows.mass.to_numpy(), *columns))


@pytest.mark.parametrize("isotope", ["Xe131", "F19", "Ar40"])
def test_operators(isotope):
    rows = table("operators").query("isotope == @isotope")
    found = rates(
        rows, Operators, *map(couplings, (rows.proton, rows.neutron)), rows.spin.to_numpy()
    )
    bound = np.where(rows.energy == 60, 0.01, 0.003) * rows.scale
    assert np.all(abs(found - rows.rate) <= bound)


def test_one_body_currents():
    def rate(target, interaction, energy):
        return np.asarray(jaxdm.recoil_rate(energy, target, HALO, 50, interaction=interaction))

    one_body, energy = SpinDependent("proton", currents="one-body"), np.array([0.0, 5.0, 20.0])
    fluorine = rate("F19", one_body, energy)
    assert_allclose(fluorine / rate("F19", SpinDependent("proton"), energy), 1.3, atol=0.05)
    # At no momentum, 4 (J + 1) <S_p>^2 / (3 J) takes the place of A^2.
    assert_allclose(fluorine[0] / rate("F19", None, energy)[0], 4 * 0.478**2 / 19**2, rtol=1e-4)
    # Operator 4 has another shell model, and sigma = 3 mu^2 c^2 / (16 pi).
    coupling = np.sqrt(16 * np.pi / 3 * 1e-45 / 3.8938e-28) * (1 / 50 + 1 / 0.93827)
    assert_allclose(fluorine, rate("F19", Operators({4: coupling}), energy), rtol=0.03)
    with pytest.raises(InputError, match="unknown currents"):
        SpinDependent("proton", currents="1b")


def test_spin_dependent_rates():
    for (_, coupling), rows in table("spin").groupby(["isotope", "coupling"]):
        nucleon = {"p": "proton", "n": "neutron"}[coupling]
        found = rates(rows, lambda n=nucleon: SpinDependent(n), cross_section=1e-40)
        assert np.all(
            abs(found - rows.rate) <= np.where(rows.energy == 60, 0.015, 0.01) * rows.rate
        )


def test_photon_rates():
    for (model, _), rows in table("photon").groupby(["model", "isotope"]):
        assert_allclose(rates(rows, PHOTON[model], rows.strength.to_numpy()), rows.rate, rtol=0.003)


def nucleus(rows):
    return jaxdm.Target(rows[0]["isotope"]).nuclei[0]


def test_the_tables_sum_rules():
    for each in map(nucleus, structure._table("responses").values()):
        nucleons = np.array([each.charge, each.mass_number - each.charge])
        at_zero = {
            k: structure.response_coefficients(each, k)[..., 0] for k in ("M", "SigmaP", "SigmaPP")
        }
        assert_allclose(at_zero["M"], np.outer(nucleons, nucleons), atol=2e-3 * nucleons.max() ** 2)
        assert_allclose(at_zero["SigmaP"], 2 * at_zero["SigmaPP"], atol=1e-4)
        assert at_zero["SigmaP"].any() == structure.has_spin(each)
    for rows in structure._table("spin_structure").values():
        (spins,) = structure.rows_of("spins", nucleus(rows))
        spin, total = float(spins["J"]), float(spins["Sp"]) + float(spins["Sn"])
        expected = (2 * spin + 1) * (spin + 1) / (4 * np.pi * spin) * total**2
        assert float(rows[0]["coefficient"]) == pytest.approx(expected, rel=0.015)


def rate(target, interaction, energy=(0.0, 5.0, 20.0), **options):
    return np.asarray(
        jaxdm.recoil_rate(energy, target, HALO, 50, interaction=interaction, **options)
    )


def test_operator_1_is_the_helm_rate_at_zero_energy_and_for_its_stand_in():
    reduced = 50 * 0.938272 / 50.938272
    c = (np.pi * 1e-45) ** 0.5 / 1.97327e-14 / reduced
    one = Operators({1: c}, {1: c})
    assert_allclose(rate("Ge", one)[0], rate("Ge", None)[0], rtol=0.002)
    with pytest.warns(JaxdmWarning, match=r"W184 \(100% of W184"):
        assert_allclose(rate("W184", one), rate("W184", None), rtol=1e-4)


def test_hydrogen_has_the_protons_cross_section():
    energy = (0.0, 0.01, 0.02)
    assert_allclose(
        rate("H1", SpinDependent("proton"), energy), rate("H1", None, energy), rtol=1e-4
    )


def test_known_spins_stand_in_for_a_structure_function():
    with pytest.warns(JaxdmWarning, match=r"Li7 \(100%"):
        ratio = rate("Li7", SpinDependent("proton")) / rate("Li7", None)
    assert_allclose(ratio, 4 * 2.5 * 0.497**2 / 4.5 / 49, rtol=1e-4)


def test_a_heavy_mediator_and_no_splitting_change_nothing():
    same = jaxdm.SpinIndependent(mediator_mass=1e4, splitting=0)
    assert_allclose(rate("Ge", same), rate("Ge", None), rtol=1e-4)
    light = jaxdm.SpinIndependent(-0.7, mediator_mass=0.02, splitting=0)
    q2 = 2e-6 * 70.7203 * np.array([0, 5, 20])
    expected = ((32 - 0.7 * 44) / 76) ** 2 * (0.02**2 / (0.02**2 + q2)) ** 2
    assert_allclose(rate("Ge76", light) / rate("Ge76", None), expected, rtol=2e-4)


def test_beyond_a_fitted_structure_function():
    with pytest.warns(JaxdmWarning, match="holds only up to 4.. keV"):
        energy, fast = np.linspace(0, 1500, 300), jaxdm.Stream(3000, 100)
        found = jaxdm.recoil_rate(energy, "I127", fast, 1000, interaction=SpinDependent("proton"))
    assert (found[:80] > 0).all() and not found[100:].any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rate("Ar", SpinDependent("neutron")), "no nucleus with a known spin"),
        (lambda: rate("Ar40", Operators({4: 1e-3})), "no nucleus with a known spin"),
        (lambda: rate("Ar40", Operators({8: 1e-3}, spin=0)), "no rate"),
        (lambda: rate("F", jaxdm.Anapole(1e-4), cross_section=1e-40), "does not apply"),
        (lambda: rate("F", jaxdm.Millicharge(1e-9)), "infinite"),
        (lambda: Operators({2: 1e-3}), "1 and 3 to 15"),
        (lambda: jaxdm.Anapole(1, mediator_mass=1), "photon"),
        (lambda: rate("F", jaxdm.Anapole), "instance"),
        (
            lambda: jaxdm.expected_events(
                jaxdm.Detector("F"), HALO, 50, interaction=jaxdm.Millicharge(1)
            ),
            "infinite",
        ),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
