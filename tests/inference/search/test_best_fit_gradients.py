"""Derivatives of a best fit, against finite differences, and objects that outlive a precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, Flat, Posterior
from jaxdm.backend.compiling import compiled

pytestmark = pytest.mark.slow

EVENTS = 5 + np.random.default_rng(0).exponential(12, 200) % 55


def test_a_windowed_fit_and_its_error_in_forward_mode(energy, detector):
    def best(mass):
        points = jaxdm.reconstruct(energy, detector, mass)
        priors = {"v0": Flat(100, 400)}
        found = Posterior(points, jaxdm.SimpleMaxwellian, priors, normalization="none").maximize()
        return jnp.stack([found.values["v0"], found.sigma["v0"]])

    both = compiled(lambda mass: jax.jvp(best, (mass,), (1.0,)))
    (below, _), (_, slope), (above, _) = map(both, (97.0, 100.0, 103.0))
    assert_allclose(slope[0], (above - below)[0] / 6, rtol=0.01)
    # An error is the curvature up to 0.01 sigma from the peak, which roughens its differences.
    assert_allclose(slope[1], (above - below)[1] / 6, rtol=0.04)
    on_bound, slope = both(40.0)
    assert (on_bound[0], slope[0]) == (400, 0)


def test_the_best_mass_follows_the_halo_and_the_detector_in_reverse_mode():
    def best(x):
        detector = Detector("Ge76", 5, 60, exposure=1e6, background=1e-6 * x[1])
        return Posterior(DataSet(EVENTS, detector), jaxdm.StandardHalo(200 * x[0])).maximize()

    x, steps = np.array([1.1, 0.5]), 0.01 * np.eye(2)
    right = [(best(x + dx).values["mass"] - best(x - dx).values["mass"]) / 0.02 for dx in steps]
    assert_allclose(jax.jit(jax.grad(lambda x: best(x).values["mass"]))(x), right, rtol=0.01)
    with pytest.raises(jaxdm.InputError, match="underflows in float32"):
        jax.eval_shape(lambda x: best(x).values, x)


class Tilted(jaxdm.Halo):
    tilt: float

    def shape(self, v):
        return v**2 * jnp.exp(-((v / 300) ** 2) + self.tilt * v / 300)


def test_a_posterior_and_a_likelihood_go_on_in_float64(request):
    data = DataSet(EVENTS, Detector("Ge76", 5, 60, exposure=1e6, background=1e-6))
    posterior = Posterior(
        data, Tilted, {"tilt": jaxdm.Gaussian(0, 1), "mass": 100, "cross_section": 1e-45}
    )
    likelihood = jaxdm.Likelihood(data)
    best, value = posterior.maximize().values["tilt"], likelihood(Tilted(0.1), 50)
    request.getfixturevalue("float64")
    assert posterior.maximize().values["tilt"] == pytest.approx(best, abs=1e-3)
    assert likelihood(Tilted(0.1), 50).dtype == np.float64
    assert likelihood(Tilted(0.1), 50) == pytest.approx(float(value), abs=1e-2)


def test_other_numbers_of_events_find_the_same_programs(compilations):
    detector, halo = Detector("Ge76", 5, 60), jaxdm.StandardHalo()

    def simulated(expected):
        return jaxdm.simulate(jax.random.key(0), detector, halo, 50, expected=expected)

    jaxdm.Likelihood(DataSet(simulated(100).to_numpy(), detector))(halo, 50)
    compilations.clear()
    lists = [simulated(expected) for expected in (20, 90, 150, 220, 300, 400, 500, 600)]
    for events in lists[1:4]:
        jaxdm.Likelihood(DataSet(events.to_numpy(), detector))(halo, 50)
    assert not compilations
    assert [len(events.energy) for events in lists[:3]] == [64, 192, 256]
