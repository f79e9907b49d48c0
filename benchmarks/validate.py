"""Right answers at full size, where tests are small: `python benchmarks/validate.py [PART ...]`."""

import dataclasses
import sys
from collections.abc import Iterator

import flexible
import interactions
import intervals
import jax
import learned
import limits
import long_jobs
import no_model
import numpy as np
import peaks
import seasons
from combinations.summary import limit_sweep, short_sweep, sweep
from measure import Line, report
from setups import AS_PAPER, EXPERIMENTS, paper_study, reference_study, run

import jaxdm
from jaxdm import Curve, Detector, Flat, Study
from jaxdm.backend.threads import cores, in_order
from jaxdm.studies import paper

FIVE_MODELS = {
    "simple": (jaxdm.SimpleMaxwellian, {"v0": Flat(160, 400)}),
    "shifted_v0": (jaxdm.shifted_v0, {"v0": Flat(160, 300)}),
    "shifted": (jaxdm.ShiftedMaxwellian, {"v0": Flat(160, 300), "ve": Flat(160, 300)}),
    "shifted_dv": (jaxdm.shifted_dv, {"v0": Flat(160, 300), "dv": Flat(-50, 80)}),
    "modified": (jaxdm.ModifiedMaxwellian, {"v0": Flat(160, 300), "k": Flat(0.5, 3.5)}),
}


def tables(seeds: int = 5) -> Iterator[Line]:
    """The paper's 120 rows: the largest difference over five seeds."""
    runs = [jaxdm.reproduce(seed=seed, progress=False) for seed in range(seeds)]
    yield Line("rows", min(len(each.rows) for each in runs), "", 120, 120)
    bounds = {("median",): 0.25, ("best",): 0.4, ("lo1", "hi1"): 0.4, ("lo2", "hi2"): 1.1}
    for names, bound in bounds.items():
        worst = max(np.abs(each.differences(*names)).max() for each in runs)
        yield Line(" and ".join(names), worst, "sigma", most=bound)
    rms = max(np.sqrt(np.mean(each.differences("median") ** 2)) for each in runs)
    yield Line("rms of the medians", rms, "sigma", most=0.10)


def masses() -> Iterator[Line]:
    """Median two-target masses with the paper's cuts and background, against its own."""
    for mass, share, printed in ((25, 0.2, 31.5), (100, 0.2, 136), (250, 0.1, 338)):
        result = run(paper_study(mass, measure_mass=True, background_fraction=share, **AS_PAPER))
        name = f"{mass} GeV, {share:.0%} background (the paper: {printed})"
        yield Line(name, result.parameters["mass"].median, "GeV", 0.93 * printed, 1.07 * printed)


def coverage() -> Iterator[Line]:
    """The windowed method with our defaults and the paper's bins; the true v0 is 220 km/s."""

    def of_v0(name: str, study: Study, least: float) -> Iterator[Line]:
        v0 = run(study).parameters["v0"]
        yield Line(f"{name}: median v0", v0.median, "km/s", 217, 223)
        yield Line(f"{name}: 68% coverage", 100 * v0.coverage1, "%", least, 76)

    for mass in (25, 100, 250):
        for q_min, least in ((0, 63), (5, 62)):
            study = paper_study(mass, q_min, measure_mass=False, form_factor="helm")
            yield from of_v0(f"{mass} GeV from {q_min} keV", study, least)
    real = Detector("Ge", 5, 100, efficiency=Curve([0, 100], [0.3, 0.9]))
    study = paper_study(measure_mass=False, detector=real)
    yield from of_v0("natural Ge, 5 keV, sloping efficiency", study, 62)
    v0 = run(paper_study(100, 5, measure_mass=False, normalization="none")).parameters["v0"]
    yield Line("100 GeV from 5 keV, the paper's Z = 1: median v0", v0.median, "km/s")


def _honest(name: str, study: Study, seed: int = 0) -> Iterator[Line]:
    found, mass = study.run(EXPERIMENTS, seed, progress=False).parameters, study.wimp_mass
    yield Line(f"{name}: median mass", found["mass"].median, "GeV", 0.95 * mass, 1.05 * mass)
    yield Line(f"{name}: median v0", found["v0"].median, "km/s", 217, 223)
    for key in ("mass", "v0"):
        yield Line(f"{name}: 68% coverage of {key}", 100 * found[key].coverage1, "%", 63, 75)


def two_targets() -> Iterator[Line]:
    """The two-target mass with our defaults, and v0 at that mass."""
    for mass in (25, 100, 250):
        for q_min in (0, 2, 5):
            study = paper_study(mass, q_min, measure_mass=True, form_factor="helm")
            yield from _honest(f"{mass} GeV from {q_min} keV", study)
    pair = [Detector("Ar40", 8, 120), Detector("Xe", 3, 50)]
    study = paper_study(60, 5, measure_mass=True, form_factor="helm", expected=2000)
    study = dataclasses.replace(study, mass_detectors=pair)
    yield from _honest("60 GeV, 2,000 events in Ar40 and Xe", study, seed=1)
    found = run(paper_study(1000, 5, measure_mass=True, form_factor="helm")).parameters
    for key in ("mass", "v0"):
        yield Line(f"1000 GeV from 5 keV: 68% coverage of {key}", 100 * found[key].coverage1, "%")


def subtraction() -> Iterator[Line]:
    """The paper's background as 20% of the events, with our defaults and the mass unknown."""
    for mass, q_min in ((100, 0), (100, 5), (25, 0), (250, 0)):
        for subtract in (False, True):
            options = {"background_fraction": 0.2, "subtract_background": subtract}
            study = paper_study(mass, q_min, measure_mass=True, form_factor="helm", **options)
            name = f"{mass} GeV from {q_min} keV, {'subtracted' if subtract else 'ignored'}"
            found = run(study).parameters
            for key, unit, off in (("mass", "GeV", 0.08 * mass), ("v0", "km/s", 5)):
                truth = found[key].truth
                bounds = (truth - off, truth + off) if subtract else ()
                yield Line(f"{name}: median {key}", found[key].median, unit, *bounds)
                yield Line(f"{name}: 68% coverage of {key}", 100 * found[key].coverage1, "%")


def refinement() -> Iterator[Line]:
    """The share of best fits within 0.001 of a 101-per-axis grid's highest log posterior."""
    study = paper_study(measure_mass=False)
    reduce = jax.jit(lambda events: jaxdm.reconstruct(events, study.detector, 100.0, study.binning))
    points = [reduce(study.events(index)[0]) for index in range(EXPERIMENTS)]
    points = jax.tree.map(lambda *each: np.stack(each), *points)
    for normalization in ("range", "none"):
        for name, (model, priors) in FIVE_MODELS.items():
            if normalization == "none":
                priors = paper.without_v_max(model, priors)
            share = np.mean(_lead(points, model, priors, normalization) > -1e-3)
            yield Line(f"{name}, normalization {normalization}", 100 * share, "%", least=99.9)


def _lead(points, model, priors, normalization) -> np.ndarray:
    """How much higher each experiment's best fit is than its best grid point."""
    axes = {k: np.linspace(p.low, p.high, 101) for k, p in priors.items() if isinstance(p, Flat)}
    grid = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values())), strict=True))

    def one(points):
        posterior = jaxdm.Posterior(points, model, priors, normalization=normalization)
        best = posterior.log_posterior(posterior.maximize().values)
        return best - jax.vmap(posterior.log_posterior)(grid).max()

    lead = jax.jit(jax.vmap(one))
    blocks = [jax.tree.map(lambda x, i=i: x[i : i + 25], points) for i in range(0, EXPERIMENTS, 25)]
    return np.concatenate([*in_order(lambda block: np.asarray(lead(block)), blocks, cores())])


def event_level() -> Iterator[Line]:
    """Joint fits of the paper's three data sets, with the mass and cross section free."""
    for mass, share, widest, off in (
        (25, 0, 13.5, 2.5),
        (100, 0, 12, 2.5),
        (250, 0, 13, 2.5),
        (100, 0.2, None, 4),
    ):
        result = run(
            paper_study(mass, measure_mass=True, method="events", background_fraction=share)
        )
        name, found = f"{mass} GeV, {share:.0%} background", result.parameters
        yield Line(f"{name}: median v0", found["v0"].median, "km/s", 220 - off, 220 + off)
        yield Line(f"{name}: half its 68% range", found["v0"].sigma, "km/s", most=widest)
        yield Line(f"{name}: median mass", found["mass"].median, "GeV", 0.94 * mass, 1.06 * mass)
        for key in ("v0", "mass"):
            bounds = (63, 73) if mass == 100 else ()
            yield Line(f"{name}: 68% coverage of {key}", 100 * found[key].coverage1, "%", *bounds)
        yield Line(f"{name}: failed", 100 * result.failed / EXPERIMENTS, "%", most=0.5)


def cdms() -> Iterator[Line]:
    """The three events of CDMS II silicon; CDMS published 8.6 GeV and 1.9e-41 cm^2."""
    best = jaxdm.read_analysis(jaxdm.example_path("cdms_si.toml")).fit(intervals="curvature").best
    yield Line("mass", best["mass"], "GeV", 8.2, 9.0)
    yield Line("cross section", best["cross_section"], "cm^2", 0.8 * 1.9e-41, 1.2 * 1.9e-41)


def precision() -> Iterator[Line]:
    """The share of float32 fits within 0.05 sigma of float64's, and the tables in float64."""
    studies = {
        "reference study": reference_study(),
        "default mass cuts": paper_study(measure_mass=True),
        "event-level": paper_study(measure_mass=True, method="events"),
    }
    for name, study in studies.items():
        jax.config.update("jax_enable_x64", False)
        single = run(study)
        jax.config.update("jax_enable_x64", True)
        double = run(study)
        off = [
            np.abs(single.fits[k] - double.fits[k]) / double.parameters[k].sigma
            for k in double.fits
        ]
        yield Line(name, 100 * np.mean(np.max(off, axis=0) < 0.05), "%", least=99.9)
    yield from tables(seeds=2)
    jax.config.update("jax_enable_x64", False)


if __name__ == "__main__":
    parts = [tables, masses, coverage, two_targets, subtraction]
    parts += [refinement, event_level, intervals.profiles, cdms]
    parts += [no_model.bands, no_model.own_bands, no_model.streams, no_model.stream_models]
    parts += [no_model.blind_target, no_model.model_tests]
    parts += [seasons.stream_velocity, interactions.anapole]
    parts += [limits.simple_coverage, limits.profile_coverage, limits.threshold_coverage]
    parts += [limits.toy_bands, limits.against_pyhf, precision]
    parts += [flexible.knots, peaks.searches, sweep, short_sweep, limit_sweep]
    parts += [learned.learned_prior, learned.other_ensembles]
    parts += [learned.cold_stream, learned.stream_noticed]
    parts += [learned.shipped_draws, learned.rank_tests]
    parts += [long_jobs.restarts, long_jobs.two_processes]
    sys.exit(report(parts))
