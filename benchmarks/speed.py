"""Speed and memory, as ratios within one run: `python benchmarks/speed.py [PART ...]`."""

import dataclasses
import importlib.util
import sys
import tempfile
from collections.abc import Iterator

import flexible
import interactions
import jax
import learned
import limits
import long_jobs
import no_model
import notebook
import numpy as np
import numpy_events
import numpy_study
import optax
import real_detector
import release
import seasons
from measure import JAXDM, Line, process, report, seconds, side_by_side
from setups import EXPERIMENTS, REFERENCE_COMMAND, padded_events, paper_study, reference_study, run

import jaxdm


def stages() -> Iterator[Line]:
    """Each stage of the reference study: compiling it, and 5,000 experiments, chunk by chunk."""
    study, lines = reference_study(), []
    plan = study._plan(seed=0)
    tasks = [plan.task(study.model, study.priors)]
    layout = plan.layout(tasks, None)
    size = layout.chunk * len(layout.devices)

    def timed(stage, each):
        first = seconds(lambda: stage(each))
        warm = side_by_side({"run": lambda: stage(each)}, 9)["run"]
        lines.append(Line(f"{stage.name}: trace and compile", first - warm, "s"))
        lines.append(Line(f"{stage.name}: run", 1e3 * warm * EXPERIMENTS / size, "ms"))
        return stage(each)

    plan.step(tasks, layout)(timed, np.arange(size, dtype=np.uint32))
    yield from lines


def windows() -> Iterator[Line]:
    """The reference study against NumPy, and against drawing its random numbers."""
    study, key = reference_study(), jax.random.key(0)
    ours, theirs = run(study, 500), numpy_study.analyse(*padded_events(study, 500))
    for name in ("mass", "v0", "ve"):
        off = np.abs(ours.fits[name] - theirs[name]) / ours.parameters[name].sigma
        yield Line(
            f"{name}: 99% of fits differ from NumPy's by under",
            np.quantile(off, 0.99),
            "sigma",
            most=0.15,
        )
    floor = jax.jit(lambda key: jax.random.uniform(key, (3 * 500 * EXPERIMENTS,)))
    floor(key)
    quick = side_by_side({"jaxdm": lambda: run(study), "floor": lambda: floor(key)}, 15)
    slow = side_by_side({"NumPy": numpy_study.study, "jaxdm": lambda: run(study)}, 5)
    yield Line("jaxdm", 1e3 * quick["jaxdm"], "ms")
    yield Line("the floor: 7.5 million uniform numbers", 1e3 * quick["floor"], "ms")
    yield Line("NumPy", 1e3 * slow["NumPy"], "ms")
    yield Line("NumPy / jaxdm", slow["NumPy"] / slow["jaxdm"], least=20)
    yield Line("jaxdm / floor", quick["jaxdm"] / quick["floor"], most=4)


def optimizers() -> Iterator[Line]:
    """The reference study with other optimizers than the default."""
    default = reference_study()
    run(default)
    for name, optimizer in {"L-BFGS": optax.lbfgs(), "Adam": optax.adam(0.01)}.items():
        study = dataclasses.replace(default, search=jaxdm.Search(optimizer))
        yield Line(f"{name}: first run", seconds(lambda s=study: run(s)), "s")
        times = side_by_side({name: lambda s=study: run(s), "Newton": lambda: run(default)}, 5)
        yield Line(f"{name} / damped Newton", times[name] / times["Newton"])


def events() -> Iterator[Line]:
    """5,000 joint event-level fits, against the reference study and a SciPy loop."""
    study, reference, few = paper_study(measure_mass=True, method="events"), reference_study(), 100
    yield Line("first run", seconds(lambda: run(study, few)), "s")
    exposures = [float(source.detector.exposure) for source in study._world(0).sources]
    data = [[each.to_numpy() for each in study.events(index)] for index in range(few)]

    def loop() -> list[dict[str, float]]:
        return [numpy_events.joint_fit(sets, exposures) for sets in data]

    ours, theirs = run(study, few), loop()
    for name in ("v0", "mass"):
        off = np.abs(ours.fits[name] - [fit[name] for fit in theirs]) / ours.parameters[name].sigma
        yield Line(f"{name}: largest difference from SciPy's", off.max(), "sigma", most=0.05)
    run(reference)
    times = side_by_side(
        {"jaxdm": lambda: run(study), "reference": lambda: run(reference), "SciPy": loop}, 7
    )
    yield Line("jaxdm", times["jaxdm"], "s")
    yield Line("SciPy, per fit", 1e3 * times["SciPy"] / few, "ms")
    yield Line("jaxdm / reference study", times["jaxdm"] / times["reference"], most=10)
    yield Line(
        "SciPy / jaxdm, per fit", times["SciPy"] / few * EXPERIMENTS / times["jaxdm"], least=20
    )


def spectra() -> Iterator[Line]:
    """1,000 spectra of 1,000 energies, against closed-form NumPy and wimprates."""
    energy, masses = np.linspace(0.1, 100, 1000), np.geomspace(5, 1000, 1000)
    batch = jax.jit(jax.vmap(lambda m: jaxdm.recoil_rate(energy, "Ge76", jaxdm.StandardHalo(), m)))
    yield Line("trace and compile", seconds(lambda: batch(masses)), "s")
    theirs = numpy_events.spectra(energy, masses)
    off = np.abs(batch(masses) - theirs) / theirs.max(axis=1, keepdims=True)
    yield Line("largest difference from NumPy, over the highest rate", off.max(), "", most=1e-4)
    functions = {
        "jaxdm": lambda: batch(masses),
        "NumPy": lambda: numpy_events.spectra(energy, masses),
    }
    times = side_by_side(functions, 15)
    yield Line("jaxdm", 1e3 * times["jaxdm"], "ms")
    yield Line("NumPy / jaxdm", times["NumPy"] / times["jaxdm"], least=3)
    if importlib.util.find_spec("wimprates") is None:
        print('  wimprates is missing: pip install ".[benchmark]"')
        return
    import wimprates

    one = seconds(
        lambda: wimprates.rate_wimp_std(energy, mw=100, sigma_nucleon=1e-45, material="Ge")
    )
    yield Line("wimprates / jaxdm, per spectrum", one * len(masses) / times["jaxdm"])


def processes() -> Iterator[Line]:
    """Whole commands, against `python -c "import jax, optax"`."""
    with tempfile.TemporaryDirectory() as folder:

        def command(*arguments: str, cache: str | None = None) -> float:
            cache = cache or tempfile.mkdtemp(dir=folder)
            return process([*JAXDM, *arguments], JAX_COMPILATION_CACHE_DIR=cache)

        yield Line(
            "peak memory of the reference study", command(*REFERENCE_COMMAND, cache=folder), "GB"
        )
        baseline = {"import": lambda: process([sys.executable, "-c", "import jax, optax"])}
        for name, function, rounds, bound in (
            ("study, filled cache", lambda: command(*REFERENCE_COMMAND, cache=folder), 9, None),
            ("study, empty cache", lambda: command(*REFERENCE_COMMAND), 5, 6),
            ("reproduce, empty cache", lambda: command("reproduce"), 3, 25),
        ):
            times = side_by_side(baseline | {name: function}, rounds)
            yield Line(name, times[name], "s")
            yield Line(f"{name} / import", times[name] / times["import"], most=bound)


def scale() -> Iterator[Line]:
    """Ten times the experiments."""
    study = reference_study()
    run(study)
    times = side_by_side(
        {"few": lambda: run(study, 50_000), "many": lambda: run(study, 500_000)}, 3
    )
    yield Line("500,000 experiments", times["many"], "s")
    yield Line("500,000 / 50,000 experiments", times["many"] / times["few"], most=11)


def memory() -> Iterator[Line]:
    """Peak memory of whole commands."""
    one = ["study", "--experiments", "1", "--events", "1e7"]
    for name, arguments in {
        "500,000 experiments": [*REFERENCE_COMMAND, "--experiments", "500000"],
        "10 million events, windows": one,
        "10 million events, windows and mass": [*one, "--reconstruct-mass"],
        "10 million events, event-level": [*one, "--method", "events"],
    }.items():
        yield Line(f"peak memory: {name}", process([*JAXDM, *arguments]), "GB", most=1.5)


if __name__ == "__main__":
    # Other processes come first: a GPU's memory is still free then, and they inherit no peak.
    whole = [real_detector.first_runs, real_detector.many_events, processes, memory]
    whole += [seasons.velocity_first_runs, interactions.interaction_first_runs]
    whole += [limits.limit_first_runs, limits.many_backgrounds]
    whole += [flexible.flexible_first_runs, learned.ensemble_first_runs, release.against_release]
    compiled = [notebook.new_lambdas, real_detector.programs, real_detector.xenon, stages]
    compiled += [windows, optimizers, events, spectra, no_model.mass_speed, seasons.velocity_halos]
    compiled += [interactions.operator_spectra, interactions.interaction_fits, limits.toy_speed]
    compiled += [flexible.knots_speed, learned.varying_truths, long_jobs.checkpoint_cost]
    sys.exit(report([*whole, *compiled, scale]))
