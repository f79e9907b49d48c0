"""Limits with a learned model near a threshold, where its coefficients can remove the tail."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdm
from jaxdm import DataSet, Detector, Histogram, JaxdmWarning
from jaxdm.backend.precision import in_float64

pytestmark = pytest.mark.slow

EDGES = np.array([5.0, 6, 7, 9, 13, 21, 45])
XENON = Detector("Xe", 5, 45, exposure=1e6, background=1e-5)
# These counts equal the background, so their best fit has no signal and the limit has q = 2.71.
DATA = DataSet(Histogram(EDGES, 10 * np.diff(EDGES)), XENON)
Q_AT_LIMIT = stats.chi2.ppf(0.9, 1)


def ratio_by_scipy(model):
    """Give q(mass, cross section), from Newton's method with exact second derivatives."""
    likelihood = jaxdm.Likelihood(DATA, cells=2048)

    def loss(z, mass, zeptobarn):
        return z @ z - 2 * likelihood(model(z), mass, jaxdm.Zeptobarn(zeptobarn))

    value, gradient, hessian = map(jax.jit, (loss, jax.grad(loss), jax.hessian(loss)))

    def ratio(mass, cross_section):
        z = np.zeros(model.components)
        without_signal = value(z, mass, 0.0)
        for share in np.geomspace(1e-5, 1, 6):  # each fit starts from that of a smaller signal
            held = (mass, share * cross_section / 1e-45)
            best = optimize.minimize(value, z, held, "trust-exact", gradient, hessian)
            z = best.x
        return best.fun - without_signal

    return ratio


@pytest.mark.parametrize("components", [8, 24])
def test_the_profile_follows_the_valley_in_which_the_tail_cancels(components):
    model, masses = jaxdm.tng50(4).model(components), [6.0, 6.9, 7.2, 8.0]
    with pytest.warns(JaxdmWarning, match="no limit at 6 GeV.* over 30,000 times"):
        found = jaxdm.limit(DATA, masses, halo=model, toys=0).upper
    with warnings.catch_warnings(action="ignore"):
        of_mean_halo = jaxdm.limit(DATA, masses, halo=model(np.zeros(components)), toys=0).upper
    assert found[1] > 20 * of_mean_halo[1]
    with in_float64():
        ratio = ratio_by_scipy(model)
        assert ratio(6.0, 1e4 * of_mean_halo[0]) < Q_AT_LIMIT
        assert_allclose(list(map(ratio, masses[1:], found[1:])), Q_AT_LIMIT, rtol=0.01)


def test_the_traced_limit_follows_it_too():
    model, masses = jaxdm.tng50(4).model(), [6.0, 6.6, 7.2]
    with pytest.warns(JaxdmWarning, match="no limit at 6 GeV"):
        scanned = jaxdm.limit(XENON, masses, halo=model, toys=0)
    traced = jaxdm.expected_limit(XENON, model, jnp.array(masses))
    assert_allclose(1e-45 * np.asarray(traced, float), scanned.upper, rtol=0.01)
    assert scanned.table().notes[1:] == [
        "the model tng50 is taken at 0.3 GeV/cm^3",
        "the model tng50 is rough above 650 km/s",
    ]


def test_toys_say_where_their_band_leaves_the_likelihood():
    data = DataSet([7.5, 21, 40], Detector("Xe", 5, 60, exposure=1e6, background=5e-8))
    with pytest.warns(JaxdmWarning) as said:
        jaxdm.limit(data, [8.0, 50.0], halo=jaxdm.tng50(4).model(), toys=200, progress=False)
    assert any("expected band at 8 GeV cannot" in str(warning.message) for warning in said)
