"""What a user with a real detector waits for. These are parts of `speed.py`."""

import functools
import os
import pathlib
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import jax
import numpy as np
import numpy_table
from measure import JAXDM, Line, process, side_by_side
from setups import EXPERIMENTS, REFERENCE_COMMAND, run, xenon_study

import jaxdm

XENON = jaxdm.example_path("xenon.toml")
THREE_TARGETS = {"Xe": (3, 60, 1e6), "Ge": (3, 100, 1e6), "Ar": (10, 150, 4e6)}
IN_PYTHON = "import jaxdm; jaxdm.read_analysis(jaxdm.example_path('xenon.toml')).fit()"


def first_run(*command: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return process(command, JAX_COMPILATION_CACHE_DIR=cache)


def three_detectors(folder: pathlib.Path, name: str, model: str, priors: str) -> str:
    """An analysis of simulated events in three detectors like the example's."""
    page = f'method = "events"\nmodel = "{model}"\n[priors]\nmass = "log:10..1000"\n{priors}\n'
    page += "".join(f'background_{n} = "0..150"\n' for n in (1, 2, 3))
    like = jaxdm.read_analysis(XENON).data[0].detector
    efficiency = {"energies": [0, 2, 5, 8, 15, 300], "values": [0, 0.1, 0.65, 0.85, 0.9, 0.9]}
    for seed, (target, (low, high, exposure)) in enumerate(THREE_TARGETS.items()):
        rate, curve = 30 / exposure / (high - low), jaxdm.Curve(**efficiency)
        curves = {"true_efficiency": curve, "resolution": like.resolution, "background": rate}
        detector = jaxdm.Detector(target, low, high, exposure=exposure, **curves)
        events = jaxdm.simulate(jax.random.key(seed), detector, jaxdm.StandardHalo(), 50, 5e-46)
        page += (
            f'[[data]]\nevents = {events.to_numpy().tolist()}\ntarget = "{target}"\n'
            f"q_min = {low}\nq_max = {high}\nexposure = {exposure}\nbackground = {rate}\n"
            "resolution = { variance = [0.1, 0.16] }\n[data.true_efficiency]\n"
        ) + "".join(f"{key} = {values}\n" for key, values in efficiency.items())
    (folder / name).write_text(page)
    return str(folder / name)


def first_runs() -> Iterator[Line]:
    """Whole processes with an empty cache, against the reference study's."""
    scales = "".join(f'efficiency_scale_{n} = "1+-0.1"\n' for n in (1, 2, 3))
    with tempfile.TemporaryDirectory() as folder:
        write = functools.partial(three_detectors, pathlib.Path(folder))
        standard = write("a.toml", "shm", f'v0 = "238+-20"\nv_esc = "544+-30"\n{scales}')
        free_form = write("b.toml", "chebyshev5", "")
        joint = ["study", "--method", "events", "--reconstruct-mass", "--paper"]
        uncertain = [f"--prior={name}_scale=1+-0.05" for name in ("energy", "resolution")]
        model_free = ["--method", "halo-independent", "--mass", "50"]
        jobs = {
            "the reference study": ([*JAXDM, *REFERENCE_COMMAND], None),
            "the xenon fit": ([*JAXDM, "fit", str(XENON)], 2),
            "the same from Python": ([sys.executable, "-c", IN_PYTHON], 2),
            "the same with two uncertain scales": ([*JAXDM, "fit", str(XENON), *uncertain], None),
            "the same with no halo model": ([*JAXDM, "fit", str(XENON), *model_free], 3),
            "three detectors, ten parameters": ([*JAXDM, "fit", standard], 5),
            "the same with a Chebyshev halo": ([*JAXDM, "fit", free_form], 5),
            "a joint event-level study": ([*JAXDM, *joint], 2),
        }
        commands = {name: functools.partial(first_run, *job[0]) for name, job in jobs.items()}
        times = side_by_side(commands, 3)
    for name, (_, bound) in jobs.items():
        yield Line(name, times[name], "s")
        yield Line("  over the reference study", times[name] / times[next(iter(jobs))], most=bound)


def many_events() -> Iterator[Line]:
    """The xenon fit with 100,000 and with a million events."""
    study, times = xenon_study(), {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**5, 10**6):
            truth = study.detector, study.halo, study.wimp_mass, study.cross_section
            events = jaxdm.simulate(jax.random.key(0), *truth, expected=count).to_numpy()
            np.savetxt(f"{folder}/events.csv", events, "%.6f", header="energy_keV", comments="")
            scale = count / float(jaxdm.expected_events(*truth))
            page = XENON.read_text().replace("xenon_events", "events")
            page = page.replace("1e6", f"{1e6 * scale}").replace("0..150", f"0..{150 * scale}")
            page = page.replace("xenon_efficiency", str(XENON.with_name("xenon_efficiency")))
            (path := pathlib.Path(folder, "many.toml")).write_text(page)
            peak = first_run(*JAXDM, "fit", str(path))
            with jax.enable_x64():
                analysis = jaxdm.read_analysis(path)
                analysis.fit()
                times[count] = side_by_side({"fit": analysis.fit}, 3)["fit"]
            yield Line(f"{count:,} events, once compiled", times[count], "s")
    yield Line("ten times the events", times[10**6] / times[10**5], most=10)
    yield Line("peak memory of the command with a million", peak, "GB", most=1.5)


def programs() -> Iterator[Line]:
    """What the xenon fit compiles in a new Python process, with an empty cache."""
    listen = "lambda e, s, **k: 'backend_compile' in e and print(k['fun_name'], s)"
    script = f"import jax; jax.monitoring.register_event_duration_secs_listener({listen})"
    with tempfile.TemporaryDirectory() as cache:
        printed = subprocess.check_output(
            [sys.executable, "-c", f"{script}; {IN_PYTHON}"],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
            text=True,
        )
    spent = [line.split() for line in printed.splitlines()]
    yield from (Line(f"compiling {name}", float(duration), "s") for name, duration in spent)


def xenon() -> Iterator[Line]:
    """The xenon example once compiled, against a response matrix in NumPy with L-BFGS-B."""
    analysis, detector = jaxdm.read_analysis(XENON), numpy_table.XenonDetector()
    arguments = analysis.data, *analysis.models["shm"]
    posterior, energies = jaxdm.Posterior(*arguments), numpy_table.read("xenon_events.csv")
    baseline, ours = numpy_table.Experiment(detector, energies), posterior.maximize()
    off = [abs(ours.values[k] - x) / ours.sigma[k] for k, x in baseline.best_fit().items()]
    yield Line("largest difference from the baseline's fit", max(off), "sigma", most=0.02)
    analysis.fit()
    jobs = {
        "baseline": baseline.best_fit,
        "best fit": posterior.maximize,
        "baseline, making its matrix too": lambda: numpy_table.Experiment(
            numpy_table.XenonDetector(), energies
        ).best_fit(),
        "best fit, making the table too": lambda: jaxdm.Posterior(*arguments).maximize(),
        "whole fit": analysis.fit,
    }
    times = side_by_side({k: lambda f=f: [f() for _ in range(5)] for k, f in jobs.items()}, 9)
    yield from (Line(name, 1e3 * time / 5, "ms") for name, time in times.items())
    yield Line("baseline / best fit", times["baseline"] / times["best fit"], least=10)
    yield Line("whole fit / baseline", times["whole fit"] / times["baseline"], most=25)

    study, random, few = xenon_study(), np.random.default_rng(0), 100

    def loop() -> list[dict[str, float]]:
        drawn = (detector.simulate(random) for _ in range(few))
        return [numpy_table.Experiment(detector, each).best_fit() for each in drawn]

    yield Line("a study: failed", run(study).failed, "")
    times = side_by_side({"study": lambda: run(study), "loop": loop}, 5)
    yield Line("a study of 5,000", times["study"], "s")
    ratio = times["loop"] / few * EXPERIMENTS / times["study"]
    yield Line("baseline / study, per experiment", ratio, least=60)
