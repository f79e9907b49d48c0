import pytest

import jaxdm
from jaxdm import Detector, Flat, Study, shifted_v0

DETECTOR, PRIORS = Detector("Ge76"), {"v0": Flat(160, 300)}


@pytest.mark.slow
def test_event_fits_reach_the_fisher_bound_despite_a_background():
    numbers = {"expected": 500, "background_fraction": 0.2}
    study = Study(DETECTOR, shifted_v0(220), 100, shifted_v0, PRIORS, method="events", **numbers)
    result = study.run(600)
    bound = jaxdm.forecast(DETECTOR, shifted_v0, {"v0": 220}, 100, fixed=["mass"], **numbers)
    assert result.failed == 0
    for name, truth in {"v0": 220, "background": 100}.items():
        spread = result.parameters[name]
        assert spread.truth == pytest.approx(truth, rel=1e-4)
        assert abs(spread.distance) < 0.2
        assert spread.sigma == pytest.approx(float(bound.sigma[name]), rel=0.12)
        assert 0.62 < spread.coverage1 < 0.75

    for index in range(20):  # a study saves the last evaluation of each search
        (events,) = study.events(index)
        detector = study._world(0).sources[0].detector
        priors = PRIORS | {"mass": 100, "background": Flat(0, 640)}
        alone = jaxdm.Posterior(jaxdm.DataSet(events, detector), shifted_v0, priors).maximize()
        assert abs(result.fits["v0"][index] - alone.values["v0"]) < 0.01 * alone.sigma["v0"]


@pytest.mark.slow
def test_the_check_of_a_study_uses_the_program_that_was_traced_before_its_events(compilations):
    detector = Detector("Ge76", live=("2024-01-01", "2025-01-01"))
    priors = {"v0": 220, "cross_section": Flat(0, 1e-43)}
    halo = jaxdm.StandardHalo()
    study = Study(detector, halo, 100, jaxdm.StandardHalo, priors, expected=77, method="events")
    study.run(4, progress=False)
    names = [about.get("fun_name") for about in compilations]
    assert names.count("jit(_heights)") == 1


@pytest.mark.slow
@pytest.mark.parametrize("intervals", ["profile", "marginal"])
def test_a_study_covers_with_the_intervals_of_fit(intervals):
    """Three events on average, where the three kinds of interval differ."""
    halo, detector = shifted_v0(220), Detector("Ge76", exposure=8e3)
    priors = {"cross_section": Flat(0, 2e-44)}
    study = Study(detector, halo, 100, halo, priors, method="events", intervals=intervals)
    result, held = study.run(40), []
    for index in range(40):
        data = jaxdm.DataSet(*study.events(index), detector)
        fit = jaxdm.fit(data, halo, priors | {"mass": 100}, intervals=intervals)
        held.append(
            fit.parameters["cross_section"].lo1 <= 1e-45 <= fit.parameters["cross_section"].hi1
        )
    assert result.parameters["cross_section"].coverage1 == sum(held) / 40
    assert result.intervals == intervals
