"""Posteriors with several peaks: the highest is found, and the others are named and weighed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxdm
from jaxdm import DataSet, Detector, Flat, JaxdmWarning, Posterior, SpinIndependent, StandardHalo

HALO = StandardHalo()


def with_stream(share, speed):
    return jaxdm.Mixture([HALO, jaxdm.Stream(speed, 10.0)], [1 - share, share])


def simulated(seed, detector, halo, mass, cross_section, **more):
    key = jax.random.key(seed)
    return DataSet(jaxdm.simulate(key, detector, halo, mass, cross_section, **more), detector)


def best_height(data, model, priors):
    """Ln L at the best fit under flat priors, whose density is taken out."""
    posterior = Posterior(data, model, priors)
    widths = [prior.high - prior.low for prior in priors.values() if isinstance(prior, Flat)]
    return posterior.log_posterior(posterior.maximize().values) + np.log(widths).sum()


@pytest.mark.slow
@pytest.mark.parametrize("speed", [200.0, 300.0, 520.0])
def test_a_stream_is_found_as_if_its_speed_were_known(speed):
    detector = Detector("Ge76", 2, 100, exposure=1e6, resolution=0.3)
    data = simulated(1, detector, with_stream(0.15, speed), 50, 6e-45, capacity=4000)
    anywhere = {"share": Flat(0, 1), "speed": Flat(100, 800)}
    nearby = {"share": Flat(0.05, 0.4), "speed": Flat(speed - 30, speed + 30)}
    assert best_height(data, with_stream, anywhere) > best_height(data, with_stream, nearby) - 0.02


@pytest.mark.slow
def test_both_signs_of_a_splitting_are_named_and_the_interval_spans_them():
    detector = Detector("Xe", 5, 270, exposure=1e6, resolution=2.0, background=1e-7)
    data = simulated(1, detector, HALO, 60, 8e-42, interaction=SpinIndependent(splitting=130.0))
    fit = jaxdm.fit(data, HALO, {"splitting": Flat(-400, 400)})
    endothermic, exothermic = (
        best_height(data, HALO, {"splitting": prior}) for prior in (Flat(0, 400), Flat(-400, 0))
    )
    assert fit.best["splitting"] == pytest.approx(130, abs=4)
    assert fit.other_peaks[0]["splitting"] < -200 and "another peak" in str(fit)
    assert_allclose(fit.other_peak_depths[0], endothermic - exothermic, atol=0.02)
    assert 0.5 < fit.other_peak_depths[0] < 2
    assert fit.parameters["splitting"].lo2 < -200 and fit.parameters["splitting"].lo1 > 100


@pytest.mark.slow
def test_a_narrow_second_solution_of_the_neutron_ratio_is_named():
    detectors = [Detector("Xe132", 5, 50, exposure=2e6), Detector("Ge76", 5, 100, exposure=2e6)]
    data = [simulated(seed, each, HALO, 50, 1e-45) for seed, each in enumerate(detectors)]
    priors = {"mass": 50, "neutron_ratio": Flat(-8, 8)}
    best = Posterior(data, HALO, priors).maximize()
    ratios = sorted(peak["neutron_ratio"] for peak in [best.values, *best.other_peaks])

    def amplitudes(ratio):
        return (54 + 78 * ratio) / (32 + 44 * ratio)

    # The two solutions give the targets' amplitudes one ratio, but for its sign.
    narrow = next(ratio for ratio in ratios if amplitudes(ratio) < 0)
    assert_allclose(-amplitudes(narrow), amplitudes(ratios[-1]), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(-3, 3), (-5, 5), (-8, 8), (-5, 1), (-10, 1), (-30, 30)])
def test_two_solutions_within_one_step_of_the_scan_are_both_named(ends):
    detectors = [Detector("Xe131", 5, 40, exposure=1e7), Detector("Si28", 5, 50, exposure=1e8)]
    signal = {"interaction": SpinIndependent(-0.65)}
    data = [simulated(seed, each, HALO, 50, 1e-44, **signal) for seed, each in enumerate(detectors)]
    best = Posterior(data, HALO, {"mass": 50, "neutron_ratio": Flat(*ends)}).maximize()
    ratios = np.array([best.values["neutron_ratio"], best.other_peaks[0]["neutron_ratio"]])
    first, second = (54 + 77 * ratios) / (1 + ratios)
    assert_allclose(first, -second, rtol=0.01)


def mirrored(x):
    """Its peak at a negative x is half as wide as that at a positive one."""
    return jaxdm.shifted_v0(150 + jnp.where(x > 0, x, -2 * x) / 2)


PRIORS = {"x": Flat(-150, 300)}


@pytest.fixture(scope="module")
def points(energy, detector):
    return jaxdm.reconstruct(energy, detector, 100)


@pytest.mark.parametrize("intervals", ["marginal", "profile"])
@pytest.mark.slow
def test_the_evidence_the_draws_and_the_intervals_take_in_both_peaks(points, intervals):
    fit = jaxdm.fit(points, mirrored, PRIORS, intervals=intervals)
    grid = Posterior(points, mirrored, PRIORS).grid(4501)
    assert_allclose(fit.log_evidence, logsumexp(grid.log_posterior) + np.log(0.1), atol=0.03)
    assert_allclose(np.mean(fit.draws["x"] < 0), 1 / 3, atol=0.03)
    low, high = sorted([fit.best["x"], fit.other_peaks[0]["x"]])
    assert_allclose(high, -2 * low, rtol=1e-3)
    assert fit.parameters["x"].lo1 < low and fit.parameters["x"].hi1 > high


@pytest.mark.slow
def test_a_profile_follows_both_peaks_and_one_start_names_no_rival(points):
    posterior = Posterior(points, mirrored, PRIORS)
    x = posterior.profile("x").axes["x"]
    assert x.min() < 0 < x.max()
    assert posterior.maximize(jaxdm.Search(starts=1)).other_peaks == []


@pytest.mark.slow
def test_chains_start_at_each_peak_or_a_miss_is_named(points):
    def sample(chains):
        key = jax.random.key(0)
        return jaxdm.sample(key, points, mirrored, PRIORS, chains=chains, draws=200, warmup=100)

    with pytest.warns(JaxdmWarning, match="R-hat|seldom cross"):
        samples = sample(4)
    assert set(np.sign(samples.draws["x"].mean(axis=1))) == {-1, 1}
    assert len(samples.other_peaks) == 1
    with pytest.warns(JaxdmWarning) as caught:
        sample(1)
    assert any("seldom cross" in str(warning.message) for warning in caught)


def test_the_papers_models_take_one_start(points):
    priors = {"v0": Flat(160, 300), "dv": Flat(-50, 80)}
    problem = Posterior(points, jaxdm.shifted_dv, priors)._posterior
    assert jaxdm.Search()._starts(problem) == 1


@pytest.mark.slow
def test_a_prior_with_two_peaks_gives_a_rival(points):
    def two_humps(v0):
        return jnp.logaddexp(-((v0 - 215) ** 2) / 8, -((v0 - 255) ** 2) / 8)

    priors = {"v0": jaxdm.CustomPrior(two_humps, 160, 300)}
    best = Posterior(points, jaxdm.shifted_v0, priors).maximize()
    assert_allclose(sorted([best.values["v0"], best.other_peaks[0]["v0"]]), [215, 255], atol=1)
