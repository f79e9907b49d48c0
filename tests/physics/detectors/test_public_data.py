"""Public files as detectors and halos. They are not part of the project, so these may skip."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid

import jaxdm

TNG50 = ["tng50/halo_208812.csv", "tng50/halo_372755.csv"]


def columns(path):
    layout = {"delimiter": ",", "skiprows": 1, "usecols": (0, 1)} if path.suffix == ".csv" else {}
    return np.loadtxt(path, ndmin=2, **layout).T


@pytest.mark.parametrize(
    ("name", "quenching", "count"),
    [("cresst3/C3P1_DetA_AR.dat", None, 441), ("damic/excess-workshop-damic-data.csv", 0.25, 724)],
)
def test_events(name, quenching, count, shared_data):
    events = jaxdm.read_events(shared_data / name, quenching=quenching)
    assert events.count == count
    assert_array_equal(events.to_numpy(), columns(shared_data / name)[0] / (quenching or 1))


@pytest.mark.parametrize(
    ("name", "quenching", "warning"),
    [
        ("damic/excess-workshop-damic-efficiency.csv", 0.25, None),
        ("xenon1t/Efficiency_1805.12562.txt", None, "negative"),
        ("cdms_si/efficiency.txt", None, "repeated"),
    ],
)
def test_efficiencies(name, quenching, warning, shared_data):
    with pytest.warns(jaxdm.JaxdmWarning, match=warning) if warning else contextlib.nullcontext():
        curve = jaxdm.read_curve(shared_data / name, quenching=quenching)
    energy, values = columns(shared_data / name)
    energy = energy / (quenching or 1)
    probes = np.linspace(energy[0] + 0.01, energy[-1] + 1, 500)
    expected = np.interp(probes, energy, values.clip(0), right=0)
    assert_allclose(curve(probes), expected, rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mass", [0.5, 2.0, 50.0])
def test_the_cresst_detector(mass, shared_data, experiment):
    paths = {e: shared_data / f"cresst3/C3P1_DetA_eff_AR_{e}.dat" for e in ("Ca", "W", "O")}
    cut = shared_data / "cresst3/C3P1_DetA_cuteff.dat"
    setup = {"q_min": 0.0301, "q_max": 16, "exposure": 5.594}
    efficiency = [jaxdm.read_curve(cut), {e: jaxdm.read_curve(p) for e, p in paths.items()}]
    detector = jaxdm.Detector("CaWO4", **setup, efficiency=efficiency, resolution=0.0046)
    exact = experiment(
        "CaWO4",
        mass,
        **setup,
        cross_section=1e-38,
        efficiency=lambda q, e: np.interp(q, *columns(cut)) * np.interp(q, *columns(paths[e])),
        resolution=lambda q: np.full_like(q, 0.0046),
    )
    energy = np.geomspace(0.0302, 15.9, 40)
    spectrum, events = jax.jit(prediction)(energy, detector, mass)
    expected = exact.spectrum(energy)
    assert_allclose(spectrum, expected, rtol=2e-4, atol=1e-7 * expected.max())
    assert_allclose(events, exact.events(1001), rtol=2e-4)


def prediction(energy, detector, mass):
    arguments = detector, jaxdm.ShiftedMaxwellian(220, 231), mass, 1e-38
    return jaxdm.expected_spectrum(energy, *arguments), jaxdm.expected_events(*arguments)


@pytest.mark.parametrize("name", TNG50)
def test_points_from_a_simulated_galaxy_agree_with_its_table(name, shared_data):
    halo, detector = jaxdm.read_halo(shared_data / name), jaxdm.Detector("Si28", 0.5, 120)
    speeds, table = columns(shared_data / name)
    v = np.linspace(0.1, speeds[-1], 100_000)
    f1 = np.interp(v, speeds, table) / np.trapezoid(table, speeds)
    eta = -cumulative_trapezoid((f1 / v)[::-1], v[::-1], initial=0)[::-1]
    assert_allclose(halo.eta(v[::1000]), eta[::1000], rtol=1e-4, atol=1e-9)

    events = jaxdm.simulate(jax.random.key(5), detector, halo, 100, expected=1e6)
    binning = jaxdm.Binning(16, first_bin=0.7, window=2)
    points = jax.device_get(jaxdm.reconstruct(events, detector, 100, binning, v_max=speeds[-1]))
    z = np.diff(np.interp(points.speed_range, v, cumulative_trapezoid(eta, v, initial=0)))
    pulls = (points.f1 - np.interp(points.v, v, f1) / z) / np.asarray(points.sigma)
    assert points.valid.all() and np.median(np.asarray(points.sigma) / points.f1) < 0.05
    assert_allclose(pulls, 0, rtol=0, atol=3.5)
