"""Resolutions and efficiencies that are hard to integrate, against a plain convolution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import Curve, Detector

HALO, ONE = jaxdm.ShiftedMaxwellian(220, 231), Curve([0, 400], [1, 1])
TRUE, MEASURED = np.linspace(0, 20, 6001) ** 2, 2 + np.linspace(0, 48**0.5, 601) ** 2
TURN_ON = Curve([0, 3, 3.3, 400], [0, 0, 1, 1])


def table(*values):
    return Curve([0, 3, 5, 400], values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mass", "resolution", "efficiency", "true_efficiency"),
    [
        (1000, table(0.05, 0.9, 1.5, 120), None, None),
        (20, table(2, 2, 0.3, 0.3), None, None),
        (8, table(5, 5, 5, 5), TURN_ON, None),
        (8, table(1, 1, 1, 1), None, TURN_ON),
    ],
    ids=["growing", "falling", "sharp efficiency", "sharp true efficiency"],
)
def test_spectrum_and_count(mass, resolution, efficiency, true_efficiency):
    def at(curve, energy):
        return np.interp(energy, (curve or ONE).energies, (curve or ONE).values)

    curves = {"efficiency": efficiency, "true_efficiency": true_efficiency}
    detector = Detector("Ge76", 2, 50.001, exposure=1e6, resolution=resolution, **curves)
    rate = 1e6 * np.asarray(jaxdm.recoil_rate(TRUE, "Ge76", HALO, mass)) * at(true_efficiency, TRUE)
    kernel = stats.norm.pdf(MEASURED[:, None], TRUE, at(resolution, TRUE))
    exact = np.trapezoid(rate * kernel, TRUE) * at(efficiency, MEASURED)
    ours = jaxdm.expected_spectrum(MEASURED, detector, HALO, mass)
    assert_allclose(ours, exact, rtol=0.02, atol=1e-4 * exact.max())
    count = jaxdm.expected_events(detector, HALO, mass)
    assert count == pytest.approx(np.trapezoid(exact, MEASURED), rel=3e-3)


def test_a_true_efficiency_that_stops_at_the_range_is_noticed():
    with pytest.warns(jaxdm.JaxdmWarning, match="zero beyond 50 keV"):
        Detector("Ge76", 0, 50, resolution=5, true_efficiency=Curve([0, 50], [1, 1]))
