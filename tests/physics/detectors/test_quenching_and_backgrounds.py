"""Quenching curves and recoil backgrounds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import Curve, Detector, Exponential, InputError, RecoilSpectrum

HALO = jaxdm.ShiftedMaxwellian(220, 231)
MEASURED = np.array([0.6, 1.0, 2.5, 5.0, 9.0])


def lindhard_like(energy):
    return 0.15 * energy**0.2


def test_a_quenching_curve_changes_the_variable(experiment):
    detector = Detector("Ge76", 0.5, 10, quenching=lindhard_like)
    true, (low, high) = ((x / 0.15) ** (1 / 1.2) for x in (MEASURED, np.array([0.5, 10])))
    exact = experiment("Ge76", 40, low, high)
    rate = exact.spectrum(true) / (1.2 * lindhard_like(true))
    assert_allclose(jaxdm.expected_spectrum(MEASURED, detector, HALO, 40), rate, rtol=5e-5)
    assert_allclose(jaxdm.expected_events(detector, HALO, 40), exact.events(), rtol=2e-5)


def smeared_exponential(energy, rate, scale, quenching, sigma):
    mean = scale * quenching
    return rate * scale * stats.exponnorm.pdf(energy, mean / sigma, scale=sigma)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.4, None])
def test_recoil_backgrounds_pass_through_the_detector(sigma):
    backgrounds = {
        "neutrons": [RecoilSpectrum(Exponential(2.0, 10)), 0.01],
        "surface": RecoilSpectrum({"I": Exponential(5.0, 30)}),
    }
    curves = {"quenching": {"Na": 0.3, "I": 0.09}, "resolution": sigma, "efficiency": 0.8}
    detector = Detector("NaI", 0.5, 10, exposure=3, background=backgrounds, **curves)
    sodium = jaxdm.Target("NaI").mass_fractions[0]
    parts = [(2 * sodium, 10, 0.3), (2 * (1 - sodium), 10, 0.09), (5, 30, 0.09)]

    def exact(energy):
        recoils = sum(smeared_exponential(energy, *part, sigma or 1e-4) for part in parts)
        return 3 * (0.8 * recoils + 0.01)

    spectrum = jaxdm.expected_spectrum(MEASURED, detector, HALO, 40, 0)
    assert_allclose(spectrum, exact(MEASURED), rtol=1e-4)
    grid = np.linspace(0.5, 10, 20001)
    count = jaxdm.expected_events(detector, HALO, 40, 0)
    assert_allclose(count, np.trapezoid(exact(grid), grid), rtol=1e-4)


def test_a_share_of_background_scales_recoils_too():
    upper_half = RecoilSpectrum(Curve([0, 50, 50.01, 100], [0, 0, 1, 1]))
    detector = Detector("Ge76", 1, 100, background={"neutrons": upper_half})
    numbers = {"expected": 4e4, "background_fraction": 0.25}
    events = jaxdm.simulate(jax.random.key(0), detector, HALO, 10, **numbers).to_numpy()
    assert abs(np.sum(events > 49) - 1e4) < 400


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"quenching": {"Na": 0.3}}, "no value for I"),
        ({"quenching": {"Na": 0.3, "I": 0.1, "Xe": 0.2}}, "unknown element"),
        ({"quenching": 0}, "must be positive"),
        ({"quenching": lambda q: jnp.exp(-q)}, "rise to q_max"),
        ({"background": {"Na": 1.0}}, "only a RecoilSpectrum"),
        ({"background": {"radon 222": 1.0}}, "name is a word"),
        ({"background": RecoilSpectrum({"Xe": 1.0})}, "unknown element"),
    ],
)
def test_bad_detectors(arguments, words):
    with pytest.raises(InputError, match=words):
        Detector("NaI", **arguments)


def test_the_windowed_method_refuses_quenching(energy):
    with pytest.raises(InputError, match="not a detector with quenching"):
        jaxdm.reconstruct(energy, Detector("Ge76", quenching=0.2), 100)
