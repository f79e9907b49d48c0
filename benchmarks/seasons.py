"""Velocity halos and dates at full size. These are parts of `validate.py` and `speed.py`."""

import functools
import pathlib
import tempfile
from collections.abc import Iterator

import jax
import numpy as np
from measure import JAXDM, Line, side_by_side
from real_detector import XENON, first_run
from setups import run

import jaxdm
from jaxdm import DataSet, Detector, Flat, SHMPlusPlus

LIVE = ("2020-01-01", "2022-01-01")
# The plane of the Earth's orbit in Galactic coordinates, and its pole.
ORBIT = np.array([[0.9941, 0.1088, 0.0042], [-0.0504, 0.4946, -0.8677]])
AXES = np.vstack([ORBIT, np.cross(*ORBIT)]).tolist()


def stream(first, second, across=-100.0):
    mean = (first * a + second * b + across * c for a, b, c in zip(*AXES, strict=True))
    return jaxdm.GalacticStream(*mean, dispersion=30.0)


def stream_velocity(experiments: int = 1000) -> Iterator[Line]:
    """A stream's velocity from dated events, with the exposure that forecasts 15 km/s."""
    truth = {"first": -150.0, "second": -50.0, "across": -100.0}
    detector = Detector("Ge", 5, 50, resolution=0.3, live=LIVE)

    def errors(events: float) -> dict:
        return jaxdm.forecast(detector, stream, truth, 30, fixed="mass", expected=events).sigma

    events = 1000 * float(max(errors(1000.0)[name] for name in ("first", "second")) / 15) ** 2
    yield Line("events", events, "")
    priors = {"first": Flat(-400, 200), "second": Flat(-400, 200), "across": Flat(-400, 150)}
    options = {"expected": events, "method": "events", "truth": truth}
    result = run(jaxdm.Study(detector, stream(**truth), 30, stream, priors, **options), experiments)
    for name in ("first", "second"):
        found, forecast = result.parameters[name], float(errors(events)[name])
        yield Line(f"{name}: median less truth", found.median - truth[name], "km/s")
        yield Line(f"{name}: half its 68% range", found.sigma, "km/s")
        yield Line(f"{name}: that over the forecast", found.sigma / forecast, "times", 0.85, 1.15)
        yield Line(f"{name}: 68% coverage", 100 * found.coverage1, "%", 62, 75)
    yield Line("failed", result.failed, "")


def velocity_halos() -> Iterator[Line]:
    """The xenon fit with SHM++'s fraction and beta free, and with dates, once compiled."""
    analysis = jaxdm.read_analysis(XENON)
    (data,), ((model, priors),) = analysis.data, analysis.models.values()
    shared = {name: priors[name] for name in ("mass", "background")}
    detector = data.detector._replaced(live=Detector("Xe", live=LIVE).live)
    energy = data.events.to_numpy()
    dates = np.random.default_rng(0).uniform(*detector.live[0], len(energy))
    dated = DataSet(jaxdm.Events(energy, date=dates), detector)
    plus = SHMPlusPlus, shared | {"fraction": Flat(0, 1), "beta": Flat(0, 0.95)}
    jobs = {
        "standard": (data, model, priors),
        "standard, dates": (dated, model, shared | {"v0": priors["v0"]}),
        "SHM++": (data, *plus),
        "SHM++, dates": (dated, *plus),
    }
    whole = {name: functools.partial(jaxdm.fit, *job) for name, job in jobs.items()}
    best = {name: jaxdm.Posterior(*job).maximize for name, job in jobs.items()}
    for kind, calls in (("whole fit", whole), ("best fit", best)):
        side_by_side(calls, 1)
        t = side_by_side(calls, 5)
        yield Line(f"{kind}: standard", 1e3 * t["standard"], "ms")
        yield Line(f"{kind}: SHM++ over standard", t["SHM++"] / t["standard"], most=5)
        for name in ("standard", "SHM++"):
            yield Line(f"{kind}: {name}, dates over none", t[f"{name}, dates"] / t[name], most=4)


def velocity_first_runs() -> Iterator[Line]:
    """The same as whole processes with an empty cache."""
    page = XENON.read_text().replace('"xenon_', f'"{XENON.parent}/xenon_')
    plus = page.replace('"shm"', '"shm++"').replace("ve = ", "# ").replace("v0 = ", "# ")
    energy = jaxdm.read_analysis(XENON).data[0].events.to_numpy().tolist()
    days = jax.random.uniform(jax.random.key(0), (len(energy),), minval=7305, maxval=8035).tolist()
    dated = plus.replace("events = ", f"events = {energy}\ndates = {days}\nlive = {[*LIVE]}\n# ")
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for name, text in {"standard": page, "SHM++": plus, "SHM++, dates": dated}.items():
            (path := pathlib.Path(folder, f"{len(jobs)}.toml")).write_text(text)
            jobs[name] = functools.partial(first_run, *JAXDM, "fit", str(path))
        t = side_by_side(jobs, 1)
    yield Line("standard", t["standard"], "s")
    yield Line("SHM++ over standard", t["SHM++"] / t["standard"], most=2)
    yield Line("dates over none", t["SHM++, dates"] / t["SHM++"], most=4)
