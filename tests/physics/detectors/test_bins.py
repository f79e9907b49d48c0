"""Counts in bins where a spectrum or an efficiency changes quickly, against known integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxdm
from jaxdm import Curve, Detector, JaxdmWarning, StandardHalo
from jaxdm.physics.detectors import gaussian, response
from jaxdm.physics.detectors.gaussian import GaussianResponse
from jaxdm.physics.detectors.readout import true_span

EDGES = np.linspace(1.0, 9.0, 65)
DECAY, SIGMA = 0.05, 0.02  # keV, of the recoils and of the resolution


def efficiency(energy):
    return 1 / (1 + jnp.exp((1.05 - energy) / 0.04))


def first_count(cells):
    detector = Detector("Ge76", 1, 9, exposure=1.0, efficiency=efficiency, resolution=SIGMA)

    def counts(bins):
        grid = response.true_grid(true_span(detector, None), cells)
        rows = GaussianResponse(detector, (grid,)).between(bins)
        return rows(jnp.exp((1 - grid.centres) / DECAY)[None])

    return float(jax.jit(counts)(np.c_[EDGES[:-1], EDGES[1:]])[0])


@pytest.mark.slow
def test_more_cells_also_cut_the_bins_more_finely(float64):
    def smeared(energy):  # a Gaussian only raises an exponential
        return np.exp((1 - energy) / DECAY + (SIGMA / DECAY) ** 2 / 2)

    right = quad(lambda energy: efficiency(energy) * smeared(energy), *EDGES[:2])[0]
    fine, finer = (abs(first_count(cells) / right - 1) for cells in (512, 2048))
    assert fine < 1e-4
    assert finer < fine / 3


def test_parts_that_take_turns_give_the_same_count(monkeypatch):
    at_once = first_count(128)
    monkeypatch.setattr(gaussian, "AT_ONCE", 3 * 1024)  # three of the eight parts
    assert_allclose(first_count(128), at_once, rtol=1e-6)


def with_line(low, high):
    def background(energy):  # one event in a line at 700 keV, whose sigma is 0.005 keV
        return jax.scipy.stats.norm.pdf(energy, 700.0, 0.005)

    return Detector("Ge76", low, high, exposure=1.0, background=background)


def test_a_background_line_between_the_nodes_is_named_and_a_narrower_range_cures_it():
    with pytest.warns(JaxdmWarning, match="background has a feature that is too narrow"):
        with_line(1, 1000)
    count = jaxdm.expected_events(with_line(690, 710), StandardHalo(), 50, cross_section=0.0)
    assert_allclose(count, 1.0, rtol=1e-3)


@pytest.mark.slow
def test_more_cells_also_resolve_a_background_line_in_its_bin():
    line = Curve([1, 698.9, 699, 699.1, 1001], [1, 1, 21, 1, 1])
    detector = Detector("Ge76", 1, 1001, exposure=1.0, background=line)
    edges = np.linspace(1, 1001, 101)

    @jax.jit
    def counts(bins):
        grid = response.true_grid(true_span(detector, None), 2048)
        return GaussianResponse(detector, (grid,)).between(bins).backgrounds[0]

    assert_allclose(counts(np.c_[edges[:-1], edges[1:]])[69], 10 + 2, rtol=2e-3)
