"""The halo-independent method at full size. These are parts of `validate.py` and `speed.py`."""

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.optimize
from measure import Line, side_by_side
from setups import run, xenon_study

import jaxdm
from jaxdm import Detector, LogFlat, StandardHalo, Study
from jaxdm.backend.threads import cores, in_order
from jaxdm.inference.halo_independent import setup
from jaxdm.inference.halo_independent.best_mass import find_peaks
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup
from jaxdm.studies.halo_independent import run_pilot, simulated_counts

SPEEDS, STREAMS = [180, 250, 350], (None, 300, 400, 500)
MASS = {"mass": LogFlat(10, 1000)}
FREE = {"method": "halo-independent", "model": None}


def xenon(share: float | None) -> Study:
    """The example's detector with 440 events of a known WIMP, and no background or a free one."""
    study = xenon_study()
    detector = study.detector if share else study.detector._replaced(background=None)
    numbers = {"expected": 440, "background_fraction": share}
    return dataclasses.replace(
        study, detector=detector, priors={}, speeds=SPEEDS, **numbers, **FREE
    )


def three_targets(stream: float | None, **options) -> Study:
    """Xe, Ge and Ar with the example's resolution; 30% of the halo is a stream at this speed."""
    resolution = xenon_study().detector.resolution
    detectors = [
        Detector(target, low, high, exposure=exposure, resolution=resolution)
        for target, low, high, exposure in (
            ("Xe", 3, 60, 1e6),
            ("Ge", 3, 100, 1e6),
            ("Ar", 10, 150, 4e6),
        )
    ]
    shares = [0.7, 0.3] if stream else [1, 0]
    halo = jaxdm.Mixture([StandardHalo(), jaxdm.Stream(stream or 400, 20)], shares)
    options = FREE | {"priors": MASS} | options
    return Study(detectors, halo, 50, cross_section=5e-46, **options)


def data_sets(study: Study, index: int) -> list[jaxdm.DataSet]:
    detectors = study._world(0).population.detectors
    return [*map(jaxdm.DataSet, study.events(index), detectors)]


def bands() -> Iterator[Line]:
    """Eta~ of 1,000 xenon experiments, with no background and with 20%."""
    for share in (None, 0.2):
        result = run(xenon(share), 1000)
        eta = result.eta
        for i, bound in enumerate((5, 5, 8)):
            name, off = (
                f"{share or 0:.0%}, {SPEEDS[i]} km/s",
                eta["median"][i] / eta["truth"][i] - 1,
            )
            yield Line(f"{name}: median less truth", 100 * off, "%", -bound, bound)
            yield Line(f"{name}: 68% coverage", 100 * eta["coverage1"][i], "%", 63, 76)
            yield Line(f"{name}: 95% coverage", 100 * eta["coverage2"][i], "%", 92)
        yield Line("failed", result.failed / 10, "%", most=0.5)


def own_bands(experiments: int = 300) -> Iterator[Line]:
    """The same with 20% background, each experiment by `halo_independent` and its own 100 toys."""
    study = xenon(0.2)
    truth, priors, held = run(study, 1).eta["truth"], {"background": jaxdm.Flat(0, 600)}, []
    for index in range(experiments):
        options = {"speeds": SPEEDS, "ranges": [], "toys": 100, "seed": index}
        eta = jaxdm.halo_independent(data_sets(study, index), 50, priors, **options).eta
        held.append(
            [(eta.lo1 <= truth) & (truth <= eta.hi1), (eta.lo2 <= truth) & (truth <= eta.hi2)]
        )
    for level, shares in zip((68, 95), np.mean(held, axis=0), strict=True):
        yield from (
            Line(f"{v} km/s: {level}% coverage", 100 * x, "%")
            for v, x in zip(SPEEDS, shares, strict=True)
        )


def streams() -> Iterator[Line]:
    """The mass from three targets with no halo model, in 500 experiments."""
    for stream in STREAMS:
        result = run(three_targets(stream, speeds=[]), 500)
        mass = result.parameters["mass"]
        yield Line(f"stream {stream}: median mass", mass.median, "GeV", 48, 52)
        yield Line(f"stream {stream}: half its 68% range", mass.sigma, "GeV")
        yield Line(f"stream {stream}: 68% coverage", 100 * mass.coverage1, "%")
        yield Line(f"stream {stream}: 95% coverage", 100 * mass.coverage2, "%", 90)
        yield Line(f"stream {stream}: failed", result.failed / 5, "%", most=0.5)


def blind_target(experiments: int = 200) -> Iterator[Line]:
    """A 5 GeV WIMP that gives silicon about 6,000 events and xenon none.

    The study's coverage is set beside that of the intervals which `halo_independent` prints for
    the same experiments. Over all masses most ends of eta~ are open, so the narrow range of
    masses is the harder test of the band. All its masses are allowed, which makes a fit slow, so
    only its first 20 experiments are fitted by themselves.
    """
    detectors = [Detector("Si", 5, 100, exposure=2e7), Detector("Xe", 5, 60, exposure=2e6)]
    speeds = [250, 650, 700]
    for low, high, fits in ((3, 3000, experiments), (4.6, 5.5, 20)):
        priors, case = {"mass": LogFlat(low, high)}, f"{low} to {high} GeV"
        options = FREE | {"priors": priors, "speeds": speeds}
        study = Study(detectors, StandardHalo(), 5, cross_section=2e-43, **options)
        result = run(study, experiments)
        counted = [result.parameters["mass"].coverage2, *result.eta["coverage2"]]
        printed = np.mean(
            [_holds_truth(study, index, result.eta["truth"]) for index in range(fits)], 0
        )
        names = ["mass", *(f"{speed} km/s" for speed in speeds)]
        for name, of_study, of_fits in zip(names, counted, printed, strict=True):
            yield Line(f"{case}, {name}: 95% coverage, study", 100 * of_study, "%", 90)
            yield Line(f"{case}, {name}: 95% coverage, fits", 100 * of_fits, "%", 90)
        yield Line(f"{case}: failed", 100 * result.failed / experiments, "%", most=0.5)


def _holds_truth(study: Study, index: int, true_eta: np.ndarray) -> np.ndarray:
    """Whether one experiment's own 95% intervals hold the true mass, and eta~ at each speed."""
    options = {"speeds": study.speeds, "ranges": [], "toys": 100, "seed": index}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the data do not bound the mass")
        fit = jaxdm.halo_independent(data_sets(study, index), priors=study.priors, **options)
    mass, eta = fit.parameters["mass"], fit.eta
    holds_eta = (eta.lo2 <= true_eta) & (true_eta <= eta.hi2)
    return np.append(mass.lo2 <= study.wimp_mass <= mass.hi2, holds_eta)


def stream_models() -> Iterator[Line]:
    """The first 100 of those experiments, fitted with a halo model."""
    terms = {f"a{n}": jaxdm.Gaussian(0, 5, -20, 20) for n in range(1, 9)}
    models = {"standard": (StandardHalo(), {}), "Chebyshev": (jaxdm.ChebyshevHalo.model(8), terms)}
    for name, (model, priors) in models.items():
        for stream in STREAMS:
            study, case = three_targets(stream), f"{name}, stream {stream}"
            fits = [jaxdm.Posterior(data_sets(study, i), model, priors | MASS) for i in range(100)]
            mass, fall, failed = np.transpose([*in_order(_at_truth, fits, cores())])
            yield Line(f"{case}: median mass", np.median(mass), "GeV")
            yield Line(
                f"{case}: half its 68% range", np.ptp(np.percentile(mass, [16, 84])) / 2, "GeV"
            )
            yield Line(f"{case}: 95% coverage", np.sum((failed == 0) & (fall <= 2)), "%")
            yield Line(f"{case}: failed", failed.sum(), "%")


def _at_truth(posterior: jaxdm.Posterior) -> tuple[float, ...]:
    """The best mass, how far the profile has fallen at 50 GeV, and whether the fit failed."""
    best = posterior.maximize()
    mass = float(best.values["mass"])
    profile = posterior.profile(mass=np.geomspace(mass, 50, 5)).log_posterior
    return mass, profile.max() - profile[-1], int(best.status) >= jaxdm.Status.NOT_CONVERGED


def model_tests() -> Iterator[Line]:
    """How often the standard halo with v0 free is rejected at 5%, with 39 toys and a known mass."""
    models = {"shm": (StandardHalo, {"v0": jaxdm.Flat(100, 400)})}
    options = {"speeds": [], "ranges": [], "toys": 39, "models": models}
    for stream in STREAMS:
        study, count = three_targets(stream), 100 if stream else 500
        fits = (
            jaxdm.halo_independent(data_sets(study, i), 50, seed=i, **options) for i in range(count)
        )
        rejected = np.mean([fit.tests["shm"].p_value <= 0.05 for fit in fits])
        yield Line(f"stream {stream}: rejected", 100 * rejected, "%", *(() if stream else (3, 8)))


def by_least_squares(matrix: np.ndarray, counts: np.ndarray, x: np.ndarray) -> tuple:
    """Newton's steps as non-negative least squares, to jaxdm's tolerance. Columns sum to 1."""
    seen, total = counts > 0, counts.sum()
    matrix, counts = matrix[seen], counts[seen]
    for _ in range(100):
        ratios = matrix / (matrix @ x)[:, None]
        if (counts @ ratios).max() - 1 < 0.002 / total:
            break
        # The sum of the weights is known, and a heavy row holds it.
        rows = np.vstack([np.sqrt(counts)[:, None] * ratios, np.full(len(x), 1e3 / np.sqrt(total))])
        step = scipy.optimize.nnls(rows, np.append(2 * np.sqrt(counts), 1e3 * np.sqrt(total)))[0]
        step, before = 0.99 * (step * total / step.sum() - x), counts @ np.log(matrix @ x)
        while counts @ np.log(matrix @ (x + step) + 1e-300) < before - 1e-9:
            step /= 2
        x = x + step
    return counts @ np.log(matrix @ x / counts), x


def mass_speed() -> Iterator[Line]:
    """A study of the mass against SciPy, which gets the same bins, columns and masses for free."""
    study, few, many = three_targets(400, speeds=[]), 20, 2000
    fit_setup = make_fit_setup(
        study.detector, setup.PLACEHOLDER_HALO, setup.halo_independent_priors(MASS, None)
    )
    edges, fitter, _ = run_pilot(study._plan(0), fit_setup, None)
    counts = simulated_counts(study._world(0).population, edges, few, None)[0].astype(float)
    logs = find_peaks(fitter, fitter.measured(counts)).log_likelihoods

    def loop() -> np.ndarray:
        found = np.full(logs.shape, np.nan)
        for i, j in zip(*np.nonzero(~np.isnan(logs)), strict=True):
            start = np.full(fitter.steps, counts[i].sum() / fitter.steps)
            found[i, j] = by_least_squares(fitter.terms.matrix[j], counts[i], start)[0]
        return found

    yield Line("largest difference in ln L", np.nanmax(np.abs(loop() - logs)), "", most=0.01)
    run(study, few)
    times = side_by_side({"SciPy": loop, "jaxdm": lambda: run(study, many)}, 1)
    yield Line("jaxdm, per experiment", 1e3 * times["jaxdm"] / many, "ms")
    yield Line(
        "SciPy / jaxdm, per experiment", times["SciPy"] / few * many / times["jaxdm"], least=5
    )
