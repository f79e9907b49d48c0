"""Interactions in fits, forecasts, studies, the windowed method and commands."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import Anapole, DataSet, Detector, Flat, InputError, Operators, SpinDependent

HALO, TRUTH = jaxdm.StandardHalo(), Anapole(3e-5)
DETECTOR = Detector("Ge73", 5, 100, exposure=1e6)


@pytest.fixture(scope="module")
def data():
    return DataSet(
        jaxdm.simulate(jax.random.key(0), DETECTOR, HALO, 60, interaction=TRUTH), DETECTOR
    )


@pytest.mark.slow
def test_compare_finds_the_interaction_and_its_size(data):
    known = {"mass": 60}
    found = jaxdm.compare(data, {"si": (HALO, known), "anapole": (HALO, known, Anapole)})
    sigma = jaxdm.forecast(DETECTOR, HALO, {}, 60, fixed="mass", interaction=TRUTH).sigma[
        "strength"
    ]
    assert found.probability["anapole"] > 0.9
    assert abs(found.best["anapole"]["strength"] - 3e-5) < 3 * sigma < 0.2 * 3e-5


@pytest.mark.slow
def test_a_coupling_is_found_from_a_range_around_zero(data):
    priors = {"cp8": Flat(-1e-2, 1e-2), "mass": 60}
    best = jaxdm.Posterior(data, HALO, priors, interaction=Operators).maximize()
    count = jaxdm.expected_events(
        DETECTOR, HALO, 60, interaction=Operators({8: best.values["cp8"]})
    )
    assert count == pytest.approx(int(data.events.count), rel=0.002)


def test_eta_with_no_halo_model(data, tmp_path):
    found = jaxdm.halo_independent(data, 60, interaction=TRUTH, speeds=[300], ranges=[], toys=40)
    truth = 0.3 * 1e-45 / 60 * 299792.458**2 * 1e5 * 86400 * float(HALO.eta(300))
    assert found.eta.lo2[0] < truth < found.eta.hi2[0] < 2 * truth
    jaxdm.save(found, tmp_path / "a")
    assert jaxdm.load(tmp_path / "a").interaction == "Anapole"


def test_the_windowed_method_takes_a_form_factor_times_eta():
    interaction, halo = SpinDependent("neutron", mediator_mass=0.1), jaxdm.shifted_v0(220)
    model = jaxdm.shifted_v0, {"v0": Flat(160, 300)}
    study = jaxdm.Study(Detector("Ge73"), halo, 100, *model, expected=500, interaction=interaction)
    assert_allclose(study.run(300, progress=False).parameters["v0"].median, 220, atol=5)
    for other, cause in ((TRUTH, "speed"), (SpinDependent("proton", splitting=5), "inelastic")):
        with pytest.raises(InputError, match=cause):
            jaxdm.reconstruct(np.linspace(6, 90, 50), DETECTOR, 60, interaction=other)


def test_a_cross_section_does_not_go_with_a_strength(data):
    with pytest.raises(InputError, match="its strength sets the rate"):
        jaxdm.fit(data, HALO, {"cross_section": 1e-40}, interaction=TRUTH)
