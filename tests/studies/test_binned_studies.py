"""A study interpolates the counts in its bins, where a single fit integrates the response."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, LogFlat
from jaxdm.physics.detectors.running_counts import RunningCounts


def test_running_counts_keep_both_tails_of_a_narrow_line():
    counts = np.exp(-0.5 * np.arange(-10.0, 11) ** 2)
    running = RunningCounts.of(jnp.array(counts)[None, None])
    found = running.between(jnp.array([[0, 2.5], [9.25, 11], [18.5, 21]]))[0, 0]
    right = [
        counts[:2].sum() + counts[2] / 2,
        0.75 * counts[9] + counts[10],
        counts[18] / 2 + counts[19:].sum(),
    ]
    assert_allclose(found, right, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("bins", "mass"), [(6, 40), (24, 12), (150, 40)])
def test_a_binned_study_fits_as_a_single_fit_does(bins, mass):
    detector = Detector(
        "CaWO4",
        2,
        60,
        exposure=1e8,
        resolution=lambda energy: 0.2 * jnp.sqrt(energy),
        efficiency=lambda energy: 1 / (1 + jnp.exp(-3 * (energy - 4))),
        background=jaxdm.RecoilSpectrum(lambda energy: 3e-6 * jnp.exp(-energy / 8)),
    )
    halo = jaxdm.StandardHalo()
    priors = {"mass": LogFlat(5, 200), "background": jaxdm.Flat(0, 1e5)}
    study = jaxdm.Study(detector, halo, mass, halo, priors, method="events", bins=bins)
    fits = study.run(3, progress=False).fits
    for index in range(3):
        data = DataSet(study.events(index)[0], detector)
        alone = jaxdm.Posterior(data, halo, priors, bins=bins).maximize()
        assert abs(fits["mass"][index] - alone.values["mass"]) < 0.05 * alone.sigma["mass"]
