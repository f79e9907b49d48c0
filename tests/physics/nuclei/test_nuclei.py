"""Targets, kinematics and form factors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxdm
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.nuclei import form_factors

AMU = 0.93149410242
NUCLEI = [jaxdm.Target(name).nuclei[0] for name in ("H1", "He4", "F19", "Ge76", "Xe131", "W184")]


def shares(material, key):
    target, totals = jaxdm.Target(material), {}
    for nucleus, share in zip(target.nuclei, target.mass_fractions, strict=True):
        totals[getattr(nucleus, key)] = totals.get(getattr(nucleus, key), 0) + share
    return totals


@pytest.mark.parametrize("name", ["Ge76", "76Ge", "ge-76", "76-GE", " Ge76 ", "Ge[76]", "[76]Ge"])
def test_spellings_of_an_isotope(name):
    target = jaxdm.Target(name)
    assert target.nuclei == (("Ge", 76, pytest.approx(75.9214027 * AMU, rel=1e-8)),)
    assert target.mass_fractions == (1,)


@pytest.mark.parametrize(
    ("name", "count", "weight"),
    [
        ("Xe", 9, 131.293),
        ("xe", 9, 131.293),
        ("Ge", 5, 72.630),
        ("Si", 3, 28.085),
        ("I", 1, 126.904),
        ("U", 3, 238.029),
        ("Th", 2, 232.038),
    ],
)
def test_natural_elements_have_their_standard_atomic_weights(name, count, weight):
    by_mass = shares(name, "mass")
    assert len(by_mass) == count
    assert 1 / sum(share / mass for mass, share in by_mass.items()) / AMU == pytest.approx(
        weight, 1e-4
    )


@pytest.mark.parametrize(
    ("material", "masses"),
    [
        ("CaWO4", {"Ca": 40.078, "W": 183.84, "O": 4 * 15.999}),
        ("NaI", {"Na": 22.990, "I": 126.904}),
        ("CS2", {"C": 12.011, "S": 2 * 32.065}),
        ("C3F8", {"C": 3 * 12.011, "F": 8 * 18.998}),
        ("C12H26", {"C": 12 * 12.011, "H": 26 * 1.008}),
        ("UO2", {"U": 238.029, "O": 2 * 15.999}),
        ("U[235]O2", {"U": 235.044, "O": 2 * 15.999}),
        ("CaMo[100]O4", {"Ca": 40.078, "Mo": 99.907, "O": 4 * 15.999}),
        ("D2O", {"H": 2 * 2.0141, "O": 15.999}),
        ("Ca(OH)2", {"Ca": 40.078, "O": 2 * 15.999, "H": 2 * 1.008}),
        ("Li[6]F", {"Li": 6.0151, "F": 18.998}),
        ({"CF4": 3, "He4": 2}, {"C": 3 * 12.011, "F": 12 * 18.998, "He": 2 * 4.0026}),
    ],
)
def test_compounds_are_shared_by_mass(material, masses):
    expected = {element: mass / sum(masses.values()) for element, mass in masses.items()}
    assert shares(material, "element") == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    "material", ["Ge76:0.86+Ge74:0.14", "Ge76:86, Ge74:14", {"Ge76": 43, "Ge74": 7}]
)
def test_shares_count_atoms(material):
    heavy = 0.86 * 75.9214 / (0.86 * 75.9214 + 0.14 * 73.9212)
    assert shares(material, "mass_number") == pytest.approx({76: heavy, 74: 1 - heavy}, rel=1e-5)


@pytest.mark.parametrize(
    ("material", "words"),
    [
        *[(name, "unknown target") for name in ("Zz", "Ge999", "", "cawo4", "Ge76+Si28", 76, {})],
        *[(name, "ambiguous") for name in ("CO", "Li6F", "Ge76O2", "Ge76 Si28")],
        *[(name, r"write Li\[6\]") for name in ("6LiF", "6LiI(Eu)")],
        *[(name, "ambiguous") for name in ("76GeO2", "13CH4", "Li2100MoO4", "U235O2", "Cs137I")],
        ("Rn", r"as in Rn\[222\]"),
        ("Tc", "no natural isotopes"),
        ("Ge76:-1+Ge74:2", "share of Ge76"),
        ("Ge76:1+Ge74", "share of Ge74"),
        (jaxdm.Nucleus("Ge", 76, 0), "mass"),
    ],
)
def test_bad_targets(material, words):
    with pytest.raises(jaxdm.InputError, match=words) as caught:
        jaxdm.Target(material)
    assert "\n" not in str(caught.value)


def test_equal_masses_can_exchange_all_their_energy():
    kinetic = 1e6 * 70 * (700 / 299_792.458) ** 2 / 2
    assert kinematics.endpoint(700, 70, 70) == pytest.approx(kinetic, rel=1e-12)


@pytest.mark.parametrize("kind", form_factors.FORM_FACTORS)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_form_factors_through_their_zeros(kind, precision, request, exact_form_factor):
    """The error is bounded against the envelope, since F^2 itself passes through zero."""
    if precision == "float64":
        request.getfixturevalue("float64")
    energy = np.append(0, np.geomspace(1e-6, 5000, 4000)).astype(precision).astype(float)
    _, numbers, masses = zip(*NUCLEI, strict=True)

    def with_slope(a, mass):
        return jax.vmap(
            jax.value_and_grad(lambda q: form_factors.form_factor_squared(kind, q, a, mass))
        )(energy)

    values, slopes = jax.jit(jax.vmap(with_slope))(np.array(numbers, float), np.array(masses))
    exact = np.array([exact_form_factor(kind, energy, nucleus) for nucleus in NUCLEI])
    wider = [exact_form_factor(kind, energy * f, n) for n in NUCLEI for f in np.linspace(0.8, 1, 9)]
    envelope = np.reshape(wider, (len(NUCLEI), 9, -1)).max(axis=1) + 1e-30
    bound = 1e-5 if precision == "float32" else 1e-13
    assert values.dtype == precision
    assert_allclose(np.asarray(values) / envelope, exact / envelope, rtol=0, atol=bound)
    up, down = ([exact_form_factor(kind, energy + h, n) for n in NUCLEI] for h in (2e-5, 0))
    assert_allclose(slopes, np.subtract(up, down) / 2e-5, rtol=1e-3, atol=1e-8)


def test_the_first_zero():
    root = optimize.brentq(lambda x: special.spherical_jn(1, x), 3, 6)
    momentum = root * 0.1973269804 / np.sqrt((1.2 * 76 ** (1 / 3)) ** 2 - 5)
    zero = form_factors.first_zero("woods-saxon", jaxdm.Target("Ge76"))
    assert zero == pytest.approx(1e6 * momentum**2 / (2 * 75.9214027 * AMU), rel=1e-7)
