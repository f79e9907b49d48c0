"""Closed forms, the Earth's motion, and what halos accept."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erf, erfc

import jaxdm

SPEEDS = np.array([0, 1, 30, 100, 220, 400, 600, 690, 900, 1300.0])
ROOT_PI = np.sqrt(np.pi)


def shifted(v0, ve):
    ahead, behind = (SPEEDS - ve) / v0, (SPEEDS + ve) / v0
    f1 = SPEEDS * (np.exp(-(ahead**2)) - np.exp(-(behind**2))) / (ROOT_PI * v0 * ve)
    return f1, (erfc(ahead) - erfc(behind)) / (2 * ve)


def simple(v0):
    gaussian = np.exp(-((SPEEDS / v0) ** 2)) / (ROOT_PI * v0)
    return 4 * (SPEEDS / v0) ** 2 * gaussian, 2 * gaussian


def modified(v0, v_max):
    """For k = 2 the square expands into three terms with elementary integrals."""
    v, floor = np.minimum(SPEEDS, v_max), np.exp(-((v_max / v0) ** 2) / 2)
    total, eta = floor**2 * v_max**3 / 3, floor**2 * (v_max**2 - v**2) / 2
    for factor, a in [(1, v0), (-2 * floor, np.sqrt(2) * v0)]:
        z = v_max / a
        total += factor * a**3 * (ROOT_PI * erf(z) / 4 - z * np.exp(-(z**2)) / 2)
        eta += factor * a**2 * (np.exp(-((v / a) ** 2)) - np.exp(-(z**2))) / 2
    return v**2 * (np.exp(-((v / v0) ** 2) / 2) - floor) ** 2 / total, eta / total


PAPER = {
    "simple": (jaxdm.SimpleMaxwellian(220, np.inf), simple(220)),
    "shifted": (jaxdm.ShiftedMaxwellian(220, 250, np.inf), shifted(220, 250)),
    "slow-earth": (jaxdm.ShiftedMaxwellian(220, 0.2, np.inf), shifted(220, 0.2)),
    "shifted_v0": (jaxdm.shifted_v0(220, np.inf), shifted(220, 231)),
    "shifted_dv": (jaxdm.shifted_dv(220, -20, np.inf), shifted(220, 200)),
    "modified": (jaxdm.ModifiedMaxwellian(220, 2), modified(220, 700)),
}


@pytest.mark.parametrize("name", PAPER)
def test_closed_forms_of_the_paper(name):
    halo, expected = PAPER[name]
    assert_allclose([halo.f1(SPEEDS), halo.eta(SPEEDS)], expected, rtol=3e-5, atol=1e-22)


@pytest.mark.parametrize("name", ["slow-earth", "shifted", "modified"])
def test_closed_forms_in_float64(name, float64):
    halo, expected = PAPER[name]
    assert_allclose([halo.f1(SPEEDS), halo.eta(SPEEDS)], expected, rtol=1e-8, atol=1e-22)


def test_a_coarse_table_that_is_not_zero_at_rest():
    speeds, values = [0, 300, 700], [1, 4, 0.5]
    eta = np.asarray(jaxdm.TabulatedHalo(speeds, values).eta(SPEEDS))
    exact = [
        quad(lambda u: np.interp(u, speeds, values) / u, v, 700, points=[max(v, 300)])[0] / 1650
        for v in np.minimum(SPEEDS[1:], 700)
    ]
    assert_allclose(eta[1:], exact, rtol=1e-5)
    assert eta[1] < eta[0] < np.inf


def test_the_earth_is_fastest_in_june_and_slowest_in_december():
    days = [datetime.date(2021, 1, 1) + datetime.timedelta(n) for n in range(365)]
    speeds = np.array([jaxdm.earth_speed(day) for day in days])
    assert abs(days[speeds.argmax()] - datetime.date(2021, 6, 2)).days <= 2
    assert abs(days[speeds.argmin()] - datetime.date(2021, 12, 2)).days <= 2
    assert np.ptp(speeds) == pytest.approx(29.1, abs=0.1)
    assert speeds.mean() == pytest.approx(jaxdm.earth_speed(), abs=0.2)


@pytest.mark.parametrize(
    "date",
    ["2020-06-02", "2020-06-02T02:00+02:00", np.datetime64("2020-06-02"), 7457.5],
)
def test_forms_of_a_date(date):
    assert jaxdm.StandardHalo(date=date).date == 7457.5


def test_the_earth_speed_of_the_paper():
    days = 153 + 365.25 * np.array([0, 0.25, 0.5])
    speeds = [jaxdm.ShiftedMaxwellian.on_day(day, 220).ve for day in days]
    assert_allclose(speeds, 220 * np.array([1.12, 1.05, 0.98]), rtol=1e-6)


class Given(jaxdm.Halo):
    function: object
    v_max: float = 800

    def shape(self, v):
        return self.function(v)


@pytest.mark.parametrize(
    "halo",
    [
        jaxdm.SimpleMaxwellian(np.int64(220), 700),
        jaxdm.ShiftedMaxwellian(220, "231"),
        jaxdm.ModifiedMaxwellian(220, 2),
        jaxdm.Stream(400, 20),
        jaxdm.StandardHalo(220, v_esc=544, ve=232),
        jaxdm.MaoHalo(150, 2, date=7457),
        jaxdm.ChebyshevHalo([-3, 1], 900),
        jaxdm.TabulatedHalo([0, 300, 700], [0, 1, 0]),
        jaxdm.TabulatedHalo.from_eta([0, 300, 700], [2, 1, 0]),
        jaxdm.Mixture([jaxdm.Stream(400, 20)], [1]),
        Given(None),
    ],
    ids=lambda halo: type(halo).__name__,
)
def test_integers_become_floats_that_can_be_differentiated(halo):
    assert {np.asarray(leaf).dtype.kind for leaf in jax.tree.leaves(halo)} == {"f"}


def refusal(function):
    with pytest.raises(jaxdm.InputError) as caught:
        function()
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jaxdm.SimpleMaxwellian(0), "v0 must be positive"),
        (lambda: jaxdm.SimpleMaxwellian("fast"), "v0 must be a number"),
        (lambda: jaxdm.SimpleMaxwellian(220, -1), "v_max must be positive"),
        (lambda: jaxdm.SimpleMaxwellian(220).f1(-1), "a speed must be"),
        (lambda: jaxdm.SimpleMaxwellian([200, 220]).f1(100), "single number"),
        (lambda: jaxdm.ShiftedMaxwellian(220, np.nan), "ve must be finite"),
        (lambda: jaxdm.ModifiedMaxwellian(220, -1), "k must be"),
        (lambda: jaxdm.ModifiedMaxwellian(220, 2, np.inf), "v_max"),
        (lambda: jaxdm.Stream(400, 0), "dispersion"),
        (lambda: jaxdm.StandardHalo(v_esc=0), "v_esc"),
        (lambda: jaxdm.StandardHalo(date="June"), "2026-06-02"),
        (lambda: jaxdm.StandardHalo(ve=232, date="2020-06-02"), "not both"),
        (lambda: jaxdm.MaoHalo(150, -1), "p must be"),
        (lambda: jaxdm.TabulatedHalo([0, 2, 1], [0, 1, 0]), "must increase"),
        (lambda: jaxdm.TabulatedHalo([0, 1], [0, 1, 0]), "as many values"),
        (lambda: jaxdm.TabulatedHalo([0, 1], [0, 0]), "zero at every speed"),
        (lambda: jaxdm.TabulatedHalo.from_eta([0, 1], [1, 2]), "cannot rise"),
        (lambda: jaxdm.Mixture([jaxdm.Stream(1, 1)], [1, 1]), "as many weights"),
        (lambda: jaxdm.Mixture([jaxdm.Stream(1, 1)], [0]), "sum"),
        (lambda: jaxdm.Mixture([jaxdm.Stream], [1]), "the class Stream"),
        (lambda: jaxdm.ChebyshevHalo([]), "at least one"),
        (lambda: jaxdm.ChebyshevHalo.model(0), "terms"),
        (lambda: Given(jnp.sqrt, np.inf).f1(1), "v_max of Given"),
    ],
)
def test_bad_parameters(make, words):
    assert words in refusal(make)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (lambda v: 300 - v, "not negative"),
        (lambda v: jnp.sqrt(300 - v), "gives nan"),
        (lambda v: 0, "zero at every speed"),
        (lambda v: np.exp(-v), "jax.numpy"),
        (lambda v: v if v < 300 else 0.0, "jnp.where"),
        (lambda v: jnp.stack([v, v]), "one number"),
        (lambda v: None, "one number"),
    ],
)
def test_a_bad_shape_is_refused_wherever_it_is_used(shape, words):
    halo = Given(shape)
    assert words in refusal(lambda: halo.eta(100))
    assert words in refusal(lambda: jaxdm.Mixture([halo], [1]))
    assert words in refusal(lambda: jaxdm.recoil_rate(1, "Ge76", halo, 100))
