"""Recoil rates and their integrals, against wimprates and SciPy."""

import csv
import pathlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm

HALO = jaxdm.ShiftedMaxwellian(220, 231)
AMU, PROTON = 0.93149410372, 0.93827208816
RENORMALIZED = 1.0309211410
TONNE_YEAR = 1000 * 365.256363


def wimprates(kind, material=""):
    lines = pathlib.Path(__file__).with_name("wimprates_reference.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    rows = [row for row in rows if (row["kind"], row["material"]) == (kind, material)]
    assert len(rows) == 36
    return rows


def halo_of(row):
    return jaxdm.StandardHalo(ve=float(row["v_earth_kms"]))


@pytest.mark.parametrize("material", ["Xe", "Ge"])
def test_rates_match_wimprates(material):
    rows, rates = wimprates("dRdE", material), []
    for row in rows:
        a, mass, energy, sigma = (float(row[key]) for key in ("A", "m_chi_GeV", "x", "sigma_cm2"))
        nucleus = jaxdm.Nucleus(material, a, a * AMU)
        rate = float(jaxdm.recoil_rate(energy, nucleus, halo_of(row), mass, sigma))
        rates.append(rate * TONNE_YEAR * ((1 / mass + 1 / AMU) / (1 / mass + 1 / PROTON)) ** 2)
    assert_allclose(rates, [RENORMALIZED * float(row["value"]) for row in rows], rtol=1e-4)


def test_speed_distributions_match_wimprates():
    rows = wimprates("speed_dist")
    f1 = [halo_of(row).f1(float(row["x"])) for row in rows]
    assert_allclose(f1, [RENORMALIZED * float(row["value"]) for row in rows], rtol=1e-4)


@pytest.mark.parametrize("mass", [0.5, 5, 50, 1000])
def test_natural_xenon_sums_its_isotopes(mass, experiment):
    energy = np.append(0, np.geomspace(1e-4, 3000, 63))
    exact = experiment("Xe", mass, cross_section=3e-47, density=0.5).recoil_rate(energy, "Xe")
    rate = np.asarray(jaxdm.recoil_rate(energy, "Xe", HALO, mass, 3e-47, density=0.5))
    assert_allclose(rate, exact, rtol=1e-4, atol=1e-10 * exact[0])
    assert rate[-1] == 0


@pytest.mark.parametrize("mass", [0.5, 5, 50, 1000])
@pytest.mark.parametrize(("q_min", "q_max"), [(0, 100), (0.01, 100), (0, 5000)])
def test_light_and_heavy_wimps_are_resolved_alike(mass, q_min, q_max, experiment):
    events = jaxdm.expected_events(jaxdm.Detector("Xe", q_min, q_max), HALO, mass)
    exact = experiment("Xe", mass, q_min, min(q_max, 0.2 * mass**2))
    assert_allclose(events, exact.events(4001), rtol=2e-5)


def test_no_events_above_the_endpoint_or_without_a_cross_section():
    assert float(jaxdm.expected_events(jaxdm.Detector("Xe", 5, 100), HALO, 1)) == 0
    assert float(jaxdm.expected_events(jaxdm.Detector("Xe"), HALO, 100, 0)) == 0


def test_the_slope_at_zero_energy_is_right(experiment):
    slope = jax.jit(jax.grad(lambda q: jaxdm.recoil_rate(q, "Ge76", HALO, 20)))(0.0)
    exact = experiment("Ge76", 20).recoil_rate(np.array([0, 1e-3]), "Ge")
    assert_allclose(slope, np.diff(exact)[0] / 1e-3, rtol=2e-3)


def test_a_cold_stream_in_a_mixture_is_resolved(experiment):
    halo = jaxdm.Mixture([HALO, jaxdm.Stream(400, 2)], [1, 1])
    parts = experiment("Ge76", 20), experiment("Ge76", 20, v0=2 * np.sqrt(2), ve=400, v_max=420)
    events = jaxdm.expected_events(jaxdm.Detector("Ge76"), halo, 20)
    assert_allclose(events, np.mean([part.events(8001) for part in parts]), rtol=1e-4)


def test_float64_is_exact_and_can_trace_a_cross_section(float64, experiment):
    detector = jaxdm.Detector("Ge76", 1, 50, form_factor="woods-saxon")
    count = jax.jit(jax.value_and_grad(lambda s: jaxdm.expected_events(detector, HALO, 80, s)))
    events, slope = map(np.asarray, count(2e-46))
    exact = experiment("Ge76", 80, 1, 50, cross_section=2e-46, form_factor="woods-saxon").events()
    assert events.dtype == np.float64
    assert_allclose([events, slope * 2e-46], exact, rtol=1e-7)
