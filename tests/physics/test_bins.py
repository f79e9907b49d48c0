"""Counts in a bin where efficiency and spectrum both change quickly, against SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxdm import Detector
from jaxdm.physics.detectors import response
from jaxdm.physics.detectors.readout import true_span

EDGES = np.linspace(1.0, 9.0, 65)
DECAY, SIGMA = 0.05, 0.02  # keV, of the recoils and of the resolution


def efficiency(energy):
    return 1 / (1 + jnp.exp((1.05 - energy) / 0.04))


def first_count(cells):
    detector = Detector("Ge76", 1, 9, exposure=1.0, efficiency=efficiency, resolution=SIGMA)

    def counts(bins):
        grid = response.true_grid(true_span(detector, None), cells)
        rows = response.Response(detector, (grid,)).between(bins)
        return rows(jnp.exp((1 - grid.centres) / DECAY)[None])

    return float(jax.jit(counts)(np.c_[EDGES[:-1], EDGES[1:]])[0])


def test_more_cells_also_cut_the_bins_more_finely(float64):
    def smeared(energy):  # a Gaussian only raises an exponential
        return np.exp((1 - energy) / DECAY + (SIGMA / DECAY) ** 2 / 2)

    right = quad(lambda energy: efficiency(energy) * smeared(energy), *EDGES[:2])[0]
    fine, finer = (abs(first_count(cells) / right - 1) for cells in (512, 2048))
    assert fine < 1e-4
    assert finer < fine / 3


def test_parts_that_take_turns_give_the_same_count(monkeypatch):
    at_once = first_count(128)
    monkeypatch.setattr(response, "_MOST_IN_A_BIN", 3 * 1024)  # three of the eight parts
    assert_allclose(first_count(128), at_once, rtol=1e-6)
