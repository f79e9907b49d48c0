"""The shipped example files against an independent implementation's results on them."""

import json
import pathlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import Flat, Gaussian

EXPECTED = json.loads(pathlib.Path(__file__).with_name("worked_example.json").read_text())
GE76 = EXPECTED["ge76"]


@pytest.fixture(scope="module")
def points(energy, detector):
    return jaxdm.reconstruct(energy, detector, GE76["wimp_mass"])


def test_default_bins_are_the_papers(points):
    edges = np.array(GE76["bin_edges"])
    assert points.events == GE76["events"]
    assert_allclose(points.v_low, GE76["alpha"] * np.sqrt(edges[[0, 0, 0, 1, 2, 3]]), rtol=1e-5)
    assert_allclose(points.v_high, GE76["alpha"] * np.sqrt(edges[[1, 2, 3, 4, 5, 5]]), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("shifted_energy", 1e-3), ("v", 1e-3), ("f1", 1e-3), ("sigma", 0.02)]
)
def test_points(points, name, tolerance):
    assert_allclose(getattr(points, name), GE76[name], rtol=tolerance)


def test_covariance(points, assert_same_covariance):
    assert_same_covariance(points.covariance, np.array(GE76["covariance"]), 0.04)


FITS = {
    "simple, v0=160..400": (jaxdm.SimpleMaxwellian, {"v0": Flat(160, 400)}, "none"),
    "shifted_v0, v0=160..300": (jaxdm.shifted_v0, {"v0": Flat(160, 300)}, "none"),
    "shifted, v0=230+-20, ve=245+-20": (
        jaxdm.ShiftedMaxwellian,
        {"v0": Gaussian(230, 20), "ve": Gaussian(245, 20)},
        "none",
    ),
    "shifted_v0, v0=160..300, range normalization, no v_max": (
        jaxdm.shifted_v0,
        {"v0": Flat(160, 300)},
        "range",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GE76["map"])
def test_best_fits(points, name):
    model, priors, normalization = FITS[name]
    priors = priors | {"v_max": np.inf}
    best = jaxdm.Posterior(points, model, priors, normalization=normalization).maximize()
    assert best.status == jaxdm.Status.CONVERGED
    assert_allclose(list(best.values.values()), GE76["map"][name], rtol=0, atol=0.5)


def test_mass_with_the_papers_cuts(example, padded, detector):
    expected = EXPECTED["mass"]
    exposure = expected["exposure_ratio_si_over_ge"]
    light = jaxdm.Detector("Si28", exposure=exposure, form_factor="woods-saxon")
    events = [padded(example(name), 640) for name in expected["files"]]
    found = jaxdm.reconstruct_mass(events, [light, detector], cuts="paper")
    assert found.status == jaxdm.Status.CONVERGED
    for name in ("best", "lo1", "hi1"):
        assert getattr(found, name) == pytest.approx(expected[name], rel=0.05)
