"""Event-level posteriors with plateaus, cliffs and second peaks."""

import jax
import numpy as np
import pytest

import jaxdm
from jaxdm import DataSet, Detector, Exponential, Flat, LogFlat, Posterior, Status

HALO = jaxdm.SimpleMaxwellian(300)
CLEAN = Detector("Ge76", 2, 100, exposure=1e3)
NOISY = Detector("Ge76", 2, 100, exposure=1e3, background=[Exponential(0.1, 5), 5e-3])


def lead(posterior, halo, signal_events, **truth):
    """How far the best fit lies above the truth in log posterior."""
    sigma = 1e-45 * signal_events / float(jaxdm.expected_events(CLEAN, halo, truth["mass"]))
    at_truth = posterior.log_posterior(truth | {"cross_section": sigma})
    return posterior.log_posterior(posterior.maximize().values) - at_truth


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "share"), [(300, 0.8), (30, 0.9), (100, 0.001)])
def test_a_signal_is_found_under_a_background_that_looks_like_it(mass, share):
    for key in jax.random.split(jax.random.key(0), 10):
        events = jaxdm.simulate(key, NOISY, HALO, mass, expected=1000, background_fraction=share)
        posterior = Posterior(DataSet(events, NOISY), HALO, {"background": Flat(0, 3000)})
        assert lead(posterior, HALO, 1000 * (1 - share), mass=mass, background=1000 * share) > 0


@pytest.mark.slow
def test_an_impossible_event_has_no_likelihood():
    data = DataSet([3, 4, 60], CLEAN)
    posterior = Posterior(data, HALO, {"mass": LogFlat(3, 10)})
    assert posterior.log_posterior({"mass": 8, "cross_section": 1e-44}) == -np.inf
    assert posterior.maximize().status == Status.NOT_CONVERGED
    with pytest.raises(jaxdm.InputError, match="no events at 60 keV"):
        jaxdm.compare(data, dict.fromkeys("ab", (HALO, {"mass": LogFlat(3, 10)})))


@pytest.mark.slow
def test_the_scan_tells_a_stream_from_a_lighter_wimp():
    def mixed(share):
        return jaxdm.Mixture([HALO, jaxdm.Stream(400, 20)], [1 - share, share])

    for key in jax.random.split(jax.random.key(0), 10):
        data = DataSet(jaxdm.simulate(key, CLEAN, mixed(0.9), 8, expected=300), CLEAN)
        posterior = Posterior(data, mixed, {"share": Flat(0, 1)})
        assert lead(posterior, mixed(0.9), 300, mass=8, share=0.9) > 0
