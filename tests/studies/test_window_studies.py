import logging
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm import Binning, Detector, Flat, Gaussian, InputError, JaxdmWarning, Status, shifted_v0

PAIR = [Detector("Si28"), Detector("Ge76")]


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "q_min"), [(100, 0), (250, 0), (100, 5), (250, 5)])
def test_v0_is_unbiased_and_its_interval_honest(study, mass, q_min):
    result = replace(study, detector=Detector("Ge76", q_min), wimp_mass=mass).run(3000)
    v0 = result.parameters["v0"]
    assert result.failed == 0
    assert v0.median == pytest.approx(220, abs=3)
    assert 0.63 <= v0.coverage1 <= 0.76


@pytest.mark.slow
def test_the_default_mass_interval_is_honest(study):
    result = replace(study, mass_detectors=PAIR).run(2000)
    mass = result.parameters["mass"]
    assert mass.median == pytest.approx(100, rel=0.05)
    assert 0.60 <= mass.coverage1 <= 0.76
    assert 0.63 <= result.parameters["v0"].coverage1 <= 0.78


@pytest.mark.slow
@pytest.mark.parametrize("wimp_mass", [100, 250])
def test_intervals_at_a_measured_mass_are_honest_above_a_threshold(study, wimp_mass):
    own, *pair = (Detector(name, 5) for name in ("Ge76", "Si28", "Ge76"))
    found = replace(study, detector=own, mass_detectors=pair, wimp_mass=wimp_mass).run(2000)
    assert found.parameters["mass"].median == pytest.approx(wimp_mass, rel=0.05)
    assert all(0.63 <= found.parameters[name].coverage1 <= 0.75 for name in ("mass", "v0"))


@pytest.mark.slow
def test_subtracting_a_background_removes_its_bias(study):
    changes = {"mass_detectors": PAIR, "background_fraction": 0.2}
    assert replace(study, **changes).run(500).parameters["mass"].median > 115
    found = replace(study, **changes, subtract_background=True).run(1500).parameters
    assert found["mass"].median == pytest.approx(100, rel=0.08)
    assert found["v0"].median == pytest.approx(220, abs=5)
    assert all(0.63 <= found[name].coverage1 <= 0.75 for name in ("mass", "v0"))


def test_a_detectors_own_background_warns_once(study):
    with pytest.warns(JaxdmWarning, match="subtract_background") as caught:
        replace(study, detector=Detector("Ge76", background=1e-6))._plan(0)
    assert len(caught) == 1


def test_the_summary_describes_the_fits(study):
    result = study.run(1000)
    fits, v0, band = result.fits["v0"], result.parameters["v0"], result.band
    assert_allclose([v0.lo2, v0.lo1, v0.median], np.percentile(fits, [2.275, 15.866, 50]), 1e-4)
    assert v0.best == fits[result.rank.argmin()]
    assert v0.distance == pytest.approx((v0.median - 220) / ((v0.hi1 - v0.lo1) / 2))
    inner = fits[result.rank < 0.6827]
    curves = jax.vmap(lambda x: shifted_v0(x).f1(band.v))(inner)
    assert_allclose([band.lo1, band.hi1], [curves.min(0), curves.max(0)], atol=1e-6)
    assert np.all(band.lo2 <= band.lo1) and np.all(band.hi2 >= band.hi1)
    speeds = np.linspace(250, 350, 2001)
    assert result.peak.truth == pytest.approx(speeds[study.halo.f1(speeds).argmax()], abs=0.1)


def test_an_experiment_of_a_study_is_the_fit_of_its_events(study):
    (events,) = study.events(index=37, seed=5)
    points = jaxdm.reconstruct(events, study.detector, 100, study.binning)
    alone = jaxdm.Posterior(points, shifted_v0, study.priors).maximize().values["v0"]
    assert study.run(40, seed=5).fits["v0"][37] == pytest.approx(alone, abs=0.01)


def test_an_experiment_depends_on_the_seed_and_its_index_alone(study):
    many = study.run(1301, seed=3).fits["v0"]
    assert_array_equal(study.run(101, seed=3).fits["v0"], many[:101])
    assert_allclose(study.run(101, seed=3, chunk=7).fits["v0"], many[:101], atol=0.01)
    assert len(np.unique(many)) > 1290
    assert abs(np.corrcoef(many, study.run(1301, seed=4).fits["v0"])[0, 1]) < 0.1


@pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
def test_new_values_compile_nothing(study, caplog):
    def compilations(**changes):
        caplog.clear()
        run = {key: changes.pop(key) for key in ("seed", "experiments") if key in changes}
        with caplog.at_level(logging.WARNING), jax.log_compiles():
            replace(study, **changes).run(**{"experiments": 100} | run)
        return sum(message.startswith("Compiling") for message in caplog.messages)

    compilations()
    assert compilations(seed=9, experiments=777, wimp_mass=63, background_fraction=0.1) == 0
    assert compilations(halo=shifted_v0(250, 650), priors={"v0": Gaussian(230, 20)}) == 0
    assert compilations(detector=Detector("Ge76", 3, 90, exposure=7)) == 0
    assert compilations(binning=Binning(3, 10, 2)) > 0


@pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
def test_failed_experiments_are_counted_and_left_out(study):
    with pytest.warns(JaxdmWarning, match="leaves out many experiments"):
        result = replace(study, expected=12).run(300)
    counts = [int(replace(study, expected=12).events(i)[0].count) for i in range(20)]
    assert_array_equal(result.status[:20] == Status.TOO_FEW_EVENTS, np.less(counts, 10))
    good = result.status < Status.NOT_CONVERGED
    assert result.failed == (~good).sum() > 30
    assert result.parameters["v0"].median == pytest.approx(np.median(result.fits["v0"][good]))


def low_below(energy, share):
    return jaxdm.Curve([0, energy, energy + 2, 100], [share, share, 0.9, 0.9])


def low_above(energy, share):
    return jaxdm.Curve([0, energy, energy + 5, 100], [0.9, 0.9, share, share])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"wimp_mass": 5}, "correlated"),
        ({"binning": Binning(8, window=5)}, "correlated"),
        ({"expected": 30}, "30 events are too few"),
        ({"binning": Binning(8, window=1)}, "no point lies over"),
        ({"wimp_mass": 5, "binning": Binning(12)}, "holds only"),
        ({"detector": Detector("Ge76", efficiency=low_below(10, 0.03))}, "normalization"),
        ({"detector": Detector("Ge76", efficiency=low_above(30, 0.1))}, "normalization"),
    ],
)
def test_intervals_that_cover_too_little_are_reported(study, changes, cause):
    wide = {"priors": {"v0": Flat(100, 400)}, "binning": None}
    with pytest.warns(JaxdmWarning, match=f"too narrow.*{cause}"):
        result = replace(study, **wide | changes).run(2000)
    assert result.parameters["v0"].coverage2 < 0.93


@pytest.mark.parametrize(
    "changes",
    [
        {"wimp_mass": 5, "binning": Binning(window=2)},
        {"expected": 120},
        {"detector": Detector("Ge76", 12, efficiency=low_below(10, 0.03))},
        {"detector": Detector("Ge76", efficiency=low_below(10, 0.3))},
    ],
)
@pytest.mark.slow
def test_the_cures_cover_and_give_no_warning(study, changes):
    wide = {"priors": {"v0": Flat(100, 400)}, "binning": None}
    assert replace(study, **wide | changes).run(2000).parameters["v0"].coverage2 > 0.94


def test_a_truth_outside_the_prior_is_noticed(study):
    with pytest.warns(JaxdmWarning, match="true v0, 220, is outside"):
        replace(study, priors={"v0": Flat(250, 300)}).run(10)


@pytest.mark.slow
def test_the_true_model_wins_most_comparisons(study):
    models = {"true": (shifted_v0, {"v0": Flat(160, 300)})}
    models["too fast"] = (shifted_v0, {"v0": Flat(280, 400)})
    wins = replace(study, priors={}).compare(models, experiments=200)
    assert wins.wins["true"] > 0.95
    assert sum(wins.wins.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "run", "cause"),
    [
        ({}, {"experiments": 0}, "number of experiments"),
        ({}, {"seed": -1}, "seed"),
        ({}, {"chunk": 0}, "chunk"),
        ({"wimp_mass": -5}, {}, "WIMP mass"),
        ({"expected": None}, {}, "give expected"),
        ({"mass_cuts": "nonsense"}, {}, "unknown mass cuts"),
        ({"model": None}, {}, "no model"),
        ({"bins": 10}, {}, "bins does not apply"),
        ({"method": "events"}, {}, "binning does not apply"),
        ({"subtract_background": True}, {}, "subtract_background.*Ge76 has none"),
        (
            {"method": "events", "binning": None, "subtract_background": True},
            {},
            "subtract_background does not",
        ),
        ({"detector": PAIR}, {}, "one detector"),
        ({"truth": {"vo": 220}}, {}, "did you mean 'v0'"),
        ({"wimp_mass": 2, "detector": Detector("Ge76", 20)}, {}, "gives no events"),
    ],
)
def test_mistakes_are_named(study, changes, run, cause):
    with pytest.raises(InputError, match=cause):
        replace(study, **changes).run(**run)
