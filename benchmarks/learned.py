"""Halos learned from ensembles, at full size. These are parts of `validate.py` and `speed.py`.

Some need the 98 galaxies of TNG50, which are not distributed: set JAXDM_TNG50 to their table.
"""

import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import numpy_ensemble
from measure import Line, process, seconds, side_by_side
from no_model import data_sets, three_targets
from real_detector import first_run
from setups import EXPERIMENTS, run

import jaxdm
from jaxdm import Gaussian, HaloEnsemble, LogFlat, StandardHalo, Study

MASS, CROSS_SECTION, BINS, COMPONENTS = 50.0, 5e-46, 24, 8
PRIORS = {"mass": LogFlat(10, 300)}
EXPOSURES = (1, 20)  # times those of `three_targets`, for about 810 and 16,000 events
SPEEDS = (200.0, 350.0, 500.0)
FOLDS, PER_FOLD = 10, 500


def galaxies() -> HaloEnsemble | None:
    """The real members, without their densities."""
    if "JAXDM_TNG50" not in os.environ:
        print("  skipped: set JAXDM_TNG50 to the galaxies' table")
        return None
    return jaxdm.read_ensemble(os.environ["JAXDM_TNG50"])


def study_of(truth, model, exposure: float = 1, **options) -> Study:
    """Xenon, germanium and argon with no background, in 24 bins each, and a 50 GeV WIMP."""
    detectors = [detector._exposed(exposure) for detector in three_targets(None).detector]
    options = {"method": "events", "bins": BINS, "density": 0.3} | options
    return Study(detectors, truth, MASS, model, PRIORS, cross_section=CROSS_SECTION, **options)


def left_out(ensemble: HaloEnsemble, exposure: float, components: int | None) -> list:
    """Each tenth of the members as the truth, fitted with the model of the others."""
    folds = np.arange(len(ensemble)) % FOLDS
    results = []
    for fold in range(FOLDS):
        # Weights choose the truths, so that all folds have the same shapes and share their code.
        truth = HaloEnsemble(ensemble, weights=folds == fold)
        model = ensemble[folds != fold].model(components)
        results.append(study_of(truth, model, exposure).run(PER_FOLD, fold, progress=False))
    return results


def mass_lines(name: str, results: list, is_bounded: bool = False) -> Iterator[Line]:
    """The median mass, half its 68% range and its coverage, over the experiments of all results."""
    masses = np.concatenate([result.fits["mass"][result.status < 2] for result in results])
    low, median, high = np.quantile(masses, [0.1587, 0.5, 0.8413])
    yield Line(f"{name}: median mass", median, "GeV", *((49, 51) if is_bounded else ()))
    yield Line(f"{name}: half its 68% range", (high - low) / 2, "GeV")
    spreads = [result.parameters["mass"] for result in results]
    coverages = np.mean([(spread.coverage1, spread.coverage2) for spread in spreads], axis=0)
    yield from coverage_lines(name, *coverages, is_bounded)
    if failed := sum(result.failed for result in results):
        yield Line(f"{name}: failed", failed, "")


def coverage_lines(name: str, one: float, two: float, is_bounded: bool) -> Iterator[Line]:
    yield Line(f"{name}: 68% coverage", 100 * one, "%", *((62, 75) if is_bounded else ()))
    yield Line(f"{name}: 95% coverage", 100 * two, "%", 91 if is_bounded else None)


def band_lines(name: str, results: list, is_bounded: bool) -> Iterator[Line]:
    """How often each experiment's own band of f1 holds its truth."""
    for speed in SPEEDS:
        column = np.flatnonzero(results[0].band.v == speed)[0]
        errors = [result.f1_errors for result in results]
        coverages = np.mean([(f1.coverage1[column], f1.coverage2[column]) for f1 in errors], axis=0)
        yield from coverage_lines(f"{name}, f1({speed:g})", *coverages, is_bounded)


def learned_prior() -> Iterator[Line]:
    """The galaxies as the truth: a prior learned from the others, the standard halo, and none."""
    if (ensemble := galaxies()) is None:
        return
    for exposure in EXPOSURES:
        results = left_out(ensemble, exposure, COMPONENTS)
        yield from mass_lines(f"x{exposure}, learned", results, is_bounded=True)
        yield from band_lines(f"x{exposure}, learned", results, is_bounded=True)
    for exposure in EXPOSURES:
        standard = run(study_of(ensemble, StandardHalo(), exposure), FOLDS * PER_FOLD)
        yield from mass_lines(f"x{exposure}, standard halo", [standard])
        no_model = study_of(ensemble, None, exposure, method="halo-independent", speeds=[])
        yield from mass_lines(f"x{exposure}, no model", [run(no_model, 1000)])


def other_ensembles() -> Iterator[Line]:
    """The same for 100 standard halos, and for those with up to 10% of a warm stream each."""
    random = np.random.default_rng(0)
    v0, v_esc = random.normal([[230], [544]], [[20], [30]], (2, 100))
    smooth = [StandardHalo(v0[index], v_esc=v_esc[index]) for index in range(100)]
    streams = [jaxdm.Stream(speed, 50) for speed in random.uniform(200, 550, 100)]
    lumpy = [
        jaxdm.Mixture([halo, stream], [1 - share, share])
        for halo, stream, share in zip(smooth, streams, random.uniform(0, 0.1, 100), strict=True)
    ]
    for kind, halos in {"smooth": smooth, "lumpy": lumpy}.items():
        for exposure in EXPOSURES:
            results = left_out(HaloEnsemble(halos), exposure, components=None)
            yield from mass_lines(f"{kind}, x{exposure}", results)
            yield from band_lines(f"{kind}, x{exposure}", results, is_bounded=False)


def stream_studies(ensemble: HaloEnsemble) -> Iterator[tuple[str, Study]]:
    """The galaxies as they are, and with a fifth of each in a cold stream that the prior lacks."""
    model = ensemble.model(COMPONENTS)
    for speed in (None, 300, 400, 500):
        shares = [0.8, 0.2] if speed else [1, 0]
        halos = [jaxdm.Mixture([halo, jaxdm.Stream(speed or 400, 20)], shares) for halo in ensemble]
        for exposure in EXPOSURES:
            yield f"stream {speed}, x{exposure}", study_of(HaloEnsemble(halos), model, exposure)


def cold_stream() -> Iterator[Line]:
    """How far a cold stream moves the mass that is fitted with the learned prior."""
    if (ensemble := galaxies()) is None:
        return
    for name, study in stream_studies(ensemble):
        yield from mass_lines(name, [run(study, 1000)])


def stream_noticed(tested: int = 100) -> Iterator[Line]:
    """How often the model-free test, with 39 toys and a free mass, then has p of at most 5%."""
    if (ensemble := galaxies()) is None:
        return
    for name, study in stream_studies(ensemble):
        options = {"speeds": [], "ranges": [], "toys": 39, "models": {"learned": (study.model, {})}}
        p_values = []
        for index in range(tested):
            data = data_sets(study, index)
            with warnings.catch_warnings(action="ignore"):
                fit = jaxdm.halo_independent(data, priors=PRIORS, seed=index, **options)
            # A model that cannot be fitted at all is reported too, and so counts as noticed.
            p_values.append(fit.tests["learned"].p_value if fit.tests else 0.0)
        yield Line(f"{name}: noticed", 100 * np.mean(np.array(p_values) <= 0.05), "%")
        yield Line(f"{name}: not fitted", p_values.count(0.0), "")


def shipped_draws() -> Iterator[Line]:
    """Eta of the shipped members, and of Gaussian draws from their model, against the galaxies'."""
    if (ensemble := galaxies()) is None:
        return
    model = jaxdm.tng50().model(24)
    gaussian = HaloEnsemble(map(model, np.random.default_rng(0).standard_normal((8000, 24))))
    ranges = {"to 500": np.arange(50, 501, 10), "at 650": [650], "at 750": [750]}
    for kind, draws in {"members": jaxdm.tng50(), "Gaussian": gaussian}.items():
        for (where, speeds), bound in zip(ranges.items(), (3, 12, None), strict=True):
            ours, theirs = draws.eta_band(speeds), ensemble.eta_band(speeds)
            ratios = [getattr(ours, key) / getattr(theirs, key) for key in ("median", "lo1", "hi1")]
            worst = 100 * np.abs(np.array(ratios) - 1).max()
            yield Line(
                f"{kind}, {where} km/s", worst, "%", most=bound if kind == "members" else None
            )


def rank_tests() -> Iterator[Line]:
    """300 experiments whose halo, mass and cross section are drawn from the priors."""
    model = jaxdm.tng50().model(COMPONENTS)
    priors = {"mass": LogFlat(30, 100), "cross_section": LogFlat(2e-46, 1e-45)}
    right = Study.from_priors(three_targets(None).detector, model, priors, bins=BINS)
    narrow = dataclasses.replace(right, priors=priors | {"z": Gaussian(np.zeros(COMPONENTS), 0.5)})
    test = right.rank_test(300, progress=False)
    yield Line("the right prior: p", test.p_value, "", least=0.01)
    yield Line("its median effective draws", np.median(test.effective_draws), "")
    yield Line("half as wide: p", narrow.rank_test(300, progress=False).p_value, "", most=0.01)
    yield Line(
        "the right prior, 3,000 experiments: p",
        right.rank_test(3000, 1, progress=False).p_value,
        "",
    )


def shipped_study() -> Study:
    """The study that is timed: 98 of the shipped members, fitted event by event."""
    ensemble = jaxdm.tng50(98)
    return study_of(ensemble, ensemble.model(COMPONENTS), bins=None)


def varying_truths(few: int = 50) -> Iterator[Line]:
    """5,000 experiments with varying truths and eight components, against a SciPy loop."""
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: "backend_compile" in event and compilations.append(about)
    )
    study = shipped_study()
    yield Line("first run", seconds(lambda: run(study)), "s")
    of_fits = sum("fit_events" in about["fun_name"] for about in compilations)
    yield Line("compilations of the fits", of_fits, "", most=1)
    compilations.clear()
    dataclasses.replace(study, halo=study.halo[::-1]).run(700, seed=1, progress=False)
    yield Line("compilations for another seed, number and order", len(compilations), "", most=0)

    learned = study.model.learned
    targets = [
        numpy_ensemble.Target(each.target.name, each.exposure, each.q_min, each.q_max)
        for each in study.detector
    ]
    baseline = numpy_ensemble.LearnedStudy(targets, learned.speeds, learned.mean, learned.curves)
    ours, differences = run(study, 10).fits["mass"], []
    for index in range(10):
        mass, sigma = baseline.fit([each.to_numpy() for each in study.events(index)], False)
        differences.append(abs(ours[index] - mass) / sigma)
    yield Line("largest difference from SciPy's mass", max(differences), "sigma", most=0.05)

    members = np.array(study.halo.f1(learned.speeds), float)
    for name, bins, bound in (("event by event", None, 50), ("in 24 bins", BINS, None)):
        timed = dataclasses.replace(study, bins=bins)
        run(timed, few)
        jobs = {
            "jaxdm": functools.partial(run, timed),
            "SciPy": functools.partial(
                baseline.run, members, (MASS, CROSS_SECTION), few, bool(bins)
            ),
        }
        times = side_by_side(jobs, 7)
        yield Line(f"{name}: jaxdm", times["jaxdm"], "s")
        yield Line(f"{name}: SciPy, per experiment", 1e3 * times["SciPy"] / few, "ms")
        ratio = times["SciPy"] / few * EXPERIMENTS / times["jaxdm"]
        yield Line(f"{name}: SciPy / jaxdm", ratio, least=bound)


_LIMIT = """
import numpy as np, warnings, jaxdm
warnings.simplefilter("ignore")
data = jaxdm.read_analysis(jaxdm.example_path("xenon.toml")).data
ensemble, priors = jaxdm.tng50(98), {{"background": jaxdm.Flat(0, 150)}}
jaxdm.limit({data}, np.geomspace(5, 1000, 30), halo={halo}, priors={priors}, toys=0, progress=False)
"""


def ensemble_first_runs() -> Iterator[Line]:
    """New processes with empty caches: the study's memory, and asymptotic limits at 30 masses."""
    folder = os.path.dirname(os.path.abspath(__file__))
    command = [sys.executable, "-c", "import learned; learned.run(learned.shipped_study())"]
    yield Line(
        "peak memory of 5,000 experiments", process(command, PYTHONPATH=folder), "GB", most=1.5
    )
    ideal = 'jaxdm.Detector("Xe", 5, 60, exposure=1e6, background=1e-6)'
    for name, data, priors in (("xenon example", "data", "priors"), ("ideal xenon", ideal, None)):
        scripts = {
            halo: _LIMIT.format(data=data, halo=halo, priors=priors)
            for halo in ("ensemble[0]", "ensemble")
        }
        jobs = {
            halo: lambda script=script: first_run(sys.executable, "-c", script)
            for halo, script in scripts.items()
        }
        times = side_by_side(jobs, 3)
        yield Line(f"{name}: one halo", times["ensemble[0]"], "s")
        yield Line(f"{name}: 98 halos / one", times["ensemble"] / times["ensemble[0]"], most=2)
