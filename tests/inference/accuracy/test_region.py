"""The points at which a fit's tables are checked, where the posterior is far from a Gaussian."""

import jax
import numpy as np
import pytest

import jaxdm
from jaxdm import DataSet, Detector, JaxdmWarning, Search, StandardHalo
from jaxdm.inference import solving
from jaxdm.inference.accuracy.region import far_ridge, region_level, region_points
from jaxdm.inference.search.peak import find_peaks
from jaxdm.inference.summaries.surfaces import log_posteriors_at

pytestmark = pytest.mark.slow
HALO, DETECTOR = StandardHalo(), Detector("Ge76", 5, 100, exposure=1e5)


def simulated(mass):
    events = jaxdm.simulate(jax.random.key(1), DETECTOR, HALO, mass, expected=400)
    return DataSet(events.to_numpy(), DETECTOR)


def searched(mass):
    problem = solving.prepare(simulated(mass), HALO, {}, True).posterior()
    return problem, jax.device_get(find_peaks(problem, Search()))


def test_a_well_measured_mass_has_no_far_ridge():
    problem, peaks = searched(15)
    assert far_ridge(problem, Search(), peaks[0]) == []


def test_a_heavy_mass_is_followed_to_its_bound_and_checked_beside_the_ridge():
    problem, peaks = searched(300)
    ridge = far_ridge(problem, Search(), peaks[0])
    axis = problem.space.names.index("mass")
    end = max(ridge[:2], key=lambda top: top.u[axis])  # the far ends of both sides come first
    assert end.u[axis] == pytest.approx(1.0, abs=1e-5)

    points = region_points(problem, peaks, ridge)
    at_bound = points[points[:, axis] == end.u[axis]][:1]
    (height,) = log_posteriors_at(problem, at_bound)
    assert peaks[0].log_posterior - region_level(2) < height < end.log_posterior - 0.1


def test_a_fit_warns_if_its_check_finds_a_higher_point_than_several_starts_did(monkeypatch):
    def beside_the_peak(problem, search, ascent):
        best = jax.device_get(find_peaks(problem, search))[0]
        u = best.u + 2 * best.covariance[0] / np.sqrt(best.covariance[0, 0])
        return [best._replace(u=u, log_posterior=log_posteriors_at(problem, u[None])[0])]

    monkeypatch.setattr(solving, "peaks_from", beside_the_peak)
    with pytest.warns(JaxdmWarning, match="higher than the peak that the search found"):
        jaxdm.Posterior(simulated(15), HALO)
