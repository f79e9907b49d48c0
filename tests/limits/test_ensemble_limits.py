"""Limits over an ensemble, against those of its members taken one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import DataSet, Detector, Flat, Gaussian, HaloEnsemble, JaxdmWarning, StandardHalo

HALOS = [StandardHalo(v0, v_esc=v_esc) for v0, v_esc in ((200, 480), (230, 544), (260, 620))]
ENSEMBLE = HaloEnsemble(HALOS, densities=[0.3, 0.4, 0.6])
DETECTOR = Detector("Xe131", 5, 40, exposure=1e6, background=3e-6)


def test_counting_limits_are_each_members_at_its_own_density():
    """6.5 GeV passes the threshold only in the fastest halo, and 7.5 GeV not in the slowest."""
    detector, masses = Detector("Xe131", 5, 40, exposure=1e6), [6.5, 7.5, 50]
    data, options = DataSet([8.0], detector), {"statistic": "poisson", "progress": False}
    with pytest.warns(JaxdmWarning, match="half of the members or more have no limit at 6.5 GeV"):
        result = jaxdm.limit(data, masses, halo=ENSEMBLE, **options)
    events = [
        [jaxdm.expected_events(detector, halo, mass, density=density) for mass in masses]
        for halo, density in zip(HALOS, ENSEMBLE.densities, strict=True)
    ]
    with np.errstate(divide="ignore"):
        limits = 1e-45 * stats.gamma.ppf(0.9, 2) / np.array(events, float)
    assert np.isinf(limits).sum() == 3
    assert_allclose(list(result.halos.values()), limits, rtol=5e-3)
    assert_allclose(result.upper, np.median(limits, axis=0), rtol=5e-3)
    assert result.quantiles["lo1"][2] == pytest.approx(
        np.quantile(limits[:, 2], 0.158655), rel=1e-3
    )
    assert "each at its own density" in str(result) and "quantiles" in result.json_fields()

    options |= {"halo": HaloEnsemble(ENSEMBLE, weights=[0, 0, 1]), "density": 0.3}
    assert_allclose(jaxdm.limit(data, masses, **options).upper, 2 * limits[2], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["profile", "cls"])
def test_asymptotic_limits_of_all_members_at_once_are_those_of_each(statistic):
    random, masses = np.random.default_rng(0), [10, 20, 1000]
    priors = {"background": Gaussian(105, 20), "efficiency_scale": Gaussian(1, 0.1)}
    options = {"statistic": statistic, "priors": priors, "toys": 0, "progress": False}
    flat = random.uniform(5, 40, 110)
    for energies in (flat[flat > 7], np.append(flat, 5 + random.exponential(2, 18))):
        data = DataSet(energies, DETECTOR)
        with pytest.warns(JaxdmWarning, match="too little background"):
            result = jaxdm.limit(data, masses, halo=HaloEnsemble(HALOS), **options)
            each = [jaxdm.limit(data, masses, halo=halo, **options) for halo in HALOS]
        assert_allclose(list(result.halos.values()), [one.upper for one in each], rtol=3e-3)
        for name in ("unconstrained", "p_value", *(["lower"] if statistic == "profile" else [])):
            medians = np.median([getattr(one, name) for one in each], axis=0)
            assert_allclose(getattr(result, name), medians, rtol=5e-3)
        for name, values in result.expected.items():
            assert_allclose(values, np.median([one.expected[name] for one in each], 0), rtol=3e-3)
    assert statistic == "cls" or result.lower.any()


@pytest.mark.slow
def test_limits_that_do_not_exist_take_the_careful_scan():
    priors = {"efficiency_scale": Flat(0, 2)}  # which lets any signal vanish
    with pytest.warns(JaxdmWarning, match="no limit at 100 GeV"):
        result = jaxdm.limit(DETECTOR, [100], halo=ENSEMBLE, priors=priors, toys=0, progress=False)
    assert np.isinf(result.quantiles["lo2"]).all()


@pytest.mark.slow
def test_toys_take_one_member_after_another_and_keep_them_apart_in_a_checkpoint(tmp_path):
    options = {"toys": 200, "progress": False}
    each = [jaxdm.limit(DETECTOR, [50], halo=halo, **options).upper for halo in HALOS]
    ensemble, order = HaloEnsemble(HALOS), [0, 2, 1]
    result = jaxdm.limit(DETECTOR, [50], halo=ensemble, checkpoint=tmp_path, **options)
    assert_allclose(list(result.halos.values()), each, rtol=1e-5)
    with pytest.warns(JaxdmWarning, match="another set-up"):
        result = jaxdm.limit(DETECTOR, [50], halo=ensemble[order], checkpoint=tmp_path, **options)
    assert_allclose(list(result.halos.values()), np.array(each)[order], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"halo": {"a": ENSEMBLE, "b": HALOS[0]}}, "the only halo"),
        ({"halo": ENSEMBLE, "density": {"halo 1": 0.3}}, "one for each member"),
        ({"halo": ENSEMBLE, "priors": {"v0": Flat(200, 260)}}, "v0"),
        ({"halo": ENSEMBLE.model(), "statistic": "poisson"}, "cannot profile a learned model"),
        ({"halo": {"a": HALOS[0], "b": ENSEMBLE.model()}, "statistic": "poisson"}, "a learned"),
    ],
)
def test_what_does_not_suit_an_ensemble_is_refused(options, words):
    with pytest.raises(jaxdm.InputError, match=words):
        jaxdm.limit(DETECTOR, [50], **options)
