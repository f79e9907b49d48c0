"""`reconstruct` warns where a fit of its points would cover too little, and names the cause."""

import jax
import numpy as np
import pytest

import jaxdm
from jaxdm import Binning, Detector, JaxdmWarning, reconstruct
from jaxdm.estimators.reliability import EnergySample

HALO = jaxdm.shifted_v0(220)
PLAIN = Detector("Ge76")
TURNING_ON = Detector("Ge76", efficiency=jaxdm.Curve([0, 10, 12, 100], [0.03, 0.03, 0.9, 0.9]))


def energies(detector, wimp_mass, events):
    study = jaxdm.Study(detector, HALO, wimp_mass, expected=events)
    return study.events(seed=1)[0].to_numpy()


@pytest.mark.parametrize(
    ("detector", "wimp_mass", "events", "binning", "cause"),
    [
        (PLAIN, 5, 500, None, r"7\d% correlated.*window=2"),
        (PLAIN, 100, 500, Binning(8, window=5), "correlated"),
        (PLAIN, 100, 30, None, "events are too few"),
        (PLAIN, 5, 500, Binning(12), "holds only"),
        (TURNING_ON, 100, 500, None, "efficiency is low.*normalization"),
    ],
)
def test_each_cause_is_named(detector, wimp_mass, events, binning, cause):
    with pytest.warns(JaxdmWarning, match=cause) as caught:
        reconstruct(energies(detector, wimp_mass, events), detector, wimp_mass, binning)
    assert len(caught) == 1


def test_narrower_windows_cure_the_correlation():
    points = reconstruct(energies(PLAIN, 5, 500), PLAIN, 5, Binning(window=2))
    correlation = points.covariance / np.outer(points.sigma, points.sigma)
    assert np.diagonal(correlation, 1).max() < 0.6


def test_traced_events_are_not_judged():
    few = jaxdm.Events(energy := energies(PLAIN, 100, 30), energy > 0)
    assert jax.jit(lambda events: reconstruct(events, PLAIN, 100))(few).events == len(energy)


def test_the_expected_spectrum_is_that_of_the_events():
    study = jaxdm.Study(PLAIN, HALO, 100, expected=500)
    spectrum = EnergySample.expected(study._world(0).population.samplers[0], 500)
    above = jaxdm.expected_events(Detector("Ge76", 30), HALO, 100)
    share = float(above / jaxdm.expected_events(PLAIN, HALO, 100))
    assert spectrum.events * np.sum(spectrum.energy > 30) == pytest.approx(500 * share, rel=0.01)
