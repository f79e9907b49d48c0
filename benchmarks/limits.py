"""Limits at full size. These are parts of `validate.py` and `speed.py`."""

import contextlib
import functools
import importlib
import pathlib
import sys
import tempfile
import unittest.mock
import warnings
from collections.abc import Iterator
from types import ModuleType

import jax
import numpy as np
import scipy.optimize
from measure import JAXDM, Line, process, side_by_side
from real_detector import XENON, first_run
from setups import REFERENCE_COMMAND

import jaxdm
from jaxdm import DataSet, Detector, Flat, Gaussian, StandardHalo
from jaxdm.limits.profile import toy_scan, toys
from jaxdm.limits.statistics.feldman_cousins import feldman_cousins
from jaxdm.limits.statistics.max_gap import max_gap
from jaxdm.limits.statistics.optimum_interval import optimum_interval
from jaxdm.limits.statistics.poisson import poisson

HALO, STRENGTHS, EXPERIMENTS = StandardHalo(238.0, ve=250.6, v_esc=544.0), (3.0, 12.0, 50.0), 2000


def numpy_limits() -> ModuleType:
    """The tests' limits in NumPy."""
    sys.path.append(str(pathlib.Path(__file__).parents[1] / "tests"))
    return importlib.import_module("independent.limits")


@contextlib.contextmanager
def watching_toys() -> Iterator[list[tuple]]:
    """A list that gets the templates, the cases and the roots of each run of toys."""
    runs = []

    def watched(templates, cases, *rest):
        runs.append((templates, cases, roots := toys.toy_roots(templates, cases, *rest)))
        return roots

    with unittest.mock.patch.object(toy_scan, "toy_roots", watched):
        yield runs


def failed_share(runs: list[tuple]) -> float:
    return float(np.mean(np.hstack([~roots.converged.ravel() for *_, roots in runs])))


def simple_coverage() -> Iterator[Line]:
    """The 90% limits that need no toys, for a signal alone; and with 3 known background events."""
    random = np.random.default_rng(0)
    interval = functools.cache(lambda n: feldman_cousins(n, 3.0, 0.9))
    for signal in (*STRENGTHS, 5000.0):
        lists = [np.sort(random.random(n)) for n in random.poisson(signal, EXPERIMENTS)]
        limits = {
            "Poisson": [poisson(len(each), 0.9) for each in lists],
            "maximum gap": [max_gap(each, 0.9) for each in lists],
            "optimum interval": [optimum_interval(each, 0.9) for each in lists],
        }
        if signal in STRENGTHS:
            limits["Feldman and Cousins"] = [interval(len(e) + random.poisson(3))[1] for e in lists]
        for name, found in limits.items():
            yield Line(
                f"{signal:g} events, {name}", 100 * np.mean(np.array(found) >= signal), "%", 88.5
            )


def profile_coverage() -> Iterator[Line]:
    """The xenon example with its background known to 5 events. Each experiment has 500 toys."""
    random, (data,) = np.random.default_rng(0), jaxdm.read_analysis(XENON).data
    background, at_zeptobarn = (
        float(jaxdm.expected_events(data.detector, HALO, 50, size)) for size in (0, 1e-45)
    )
    for signal in STRENGTHS:
        truth, ends = 1e-45 * signal / (at_zeptobarn - background), []
        for index in range(EXPERIMENTS):
            events = jaxdm.simulate(jax.random.key(index), data.detector, HALO, 50, truth)
            priors = {"background": Gaussian(random.normal(background, 5), 5)}
            with warnings.catch_warnings(action="ignore"):
                found = jaxdm.limit(
                    DataSet(events, data.detector),
                    [50],
                    halo=HALO,
                    priors=priors,
                    toys=500,
                    seed=index,
                    progress=False,
                )
            ends.append((found.lower[0], found.unconstrained[0]))
        lower, upper = np.transpose(ends)
        yield Line(f"{signal:g} events: upper limit", 100 * np.mean(upper >= truth), "%", 88.5)
        held = 100 * np.mean((lower <= truth) & (truth <= upper))
        yield Line(f"{signal:g} events: interval", held, "%", 88.5, 92 if signal >= 10 else None)


def threshold_coverage() -> Iterator[Line]:
    """7.6 GeV above 5 keV of xenon: 10 events on 100, with the energy scale known to 5%."""
    random, reference, mass, signal = np.random.default_rng(0), numpy_limits(), 7.6, 10.0
    detector = Detector("Xe", 5, 40, exposure=reference.EXPOSURE, background=jaxdm.Counts(100))
    edges = np.linspace(5, 7, 4001)
    in_bins = reference.signal_in_bins(edges, mass)
    truth, shares = 1e-45 * signal / in_bins.sum(), np.append(0, np.cumsum(in_bins)) / in_bins.sum()
    ends, warned, failed = [], 0, []
    for index in range(EXPERIMENTS):
        recoils = np.interp(random.random(random.poisson(signal)), shares, edges)
        data = DataSet(np.append(recoils, random.uniform(5, 40, random.poisson(100))), detector)
        priors = {"energy_scale": Gaussian(random.normal(1, 0.05), 0.05)}
        with warnings.catch_warnings(record=True, action="always") as said, watching_toys() as runs:
            options = {"halo": HALO, "priors": priors, "seed": index, "progress": False}
            found = [jaxdm.limit(data, [mass], toys=count, **options) for count in (0, 500)]
        ends.append([(each.lower[0], each.unconstrained[0]) for each in found])
        warned += any("cannot be trusted" in str(each.message) for each in said)
        failed += [failed_share(runs)] if runs else []
    for name, (lower, upper) in zip(
        ("asymptotic", "500 toys"), np.transpose(ends, (1, 2, 0)), strict=True
    ):
        yield Line(f"{name}: upper limit", 100 * np.mean(upper >= truth), "%", 88.5)
        yield Line(f"{name}: interval", 100 * np.mean((lower <= truth) & (truth <= upper)), "%")
        yield Line(f"{name}: no limit", 100 * np.mean(np.isinf(upper)), "%")
    yield Line("templates that failed their check", 100 * warned / EXPERIMENTS, "%")
    yield Line("toys that failed", 100 * np.mean(failed), "%", most=0.1)


def toy_bands() -> Iterator[Line]:
    """50 GeV on 100 events in xenon: the 68% band's edges for 20 seeds, against NumPy's toys."""
    reference = numpy_limits()
    detector = Detector("Xe", 5, 40, exposure=reference.EXPOSURE, background=jaxdm.Counts(100))
    signal = reference.signal_in_bins(np.linspace(5, 40, 36), 50)
    for uncertainty in (0.0, 0.1, 0.2, 0.3):
        low, _, high = reference.toy_band(signal, np.full(35, 100 / 35), uncertainty, toys=20_000)
        priors = {"efficiency_scale": Gaussian(1, uncertainty) if uncertainty else 1.0}
        with watching_toys() as runs:
            limits = [
                jaxdm.limit(detector, [50], halo=HALO, priors=priors, seed=seed, progress=False)
                for seed in range(20)
            ]
        edges = np.array([[each.expected[name][0] for name in ("lo1", "hi1")] for each in limits])
        errors = np.abs(edges * signal.sum() / 1e-45 / [low, high] - 1)
        name = f"efficiency known to {100 * uncertainty:g}%"
        yield Line(f"{name}: largest difference", 100 * errors.max(), "%", most=15)
        yield Line("  toys that failed", 100 * failed_share(runs), "%", most=0.1)


def against_pyhf() -> Iterator[Line]:
    """Nine bins with 1,000 background events, known to 5%, and an efficiency known to 10%."""
    counts, energy = [130, 118, 109, 115, 101, 112, 120, 99, 108], np.linspace(5.005, 49.995, 4500)
    detector = Detector("Ge76", 5, 50, exposure=1e4, background=1000 / 45e4)
    data = DataSet(jaxdm.Histogram(np.linspace(5, 50, 10), counts), detector)
    priors = {"background": Gaussian(1000, 50), "efficiency_scale": Gaussian(1, 0.1)}
    quick, slow = (jaxdm.limit(data, [50], halo=HALO, priors=priors, toys=n) for n in (0, 20_000))
    yield Line("toys over asymptotics", (slow.upper / quick.upper).item(), "times", 0.95, 1.05)
    ratio = (slow.expected["median"] / quick.expected["median"]).item()
    yield Line("the same for the expected limit", ratio, "times", 0.95, 1.05)
    import pyhf

    signal = np.asarray(jaxdm.recoil_rate(energy, "Ge76", HALO, 50), float).reshape(9, -1).sum(1)

    def sample(name: str, bins: np.ndarray, error: float, *more: dict) -> dict:
        ends = {"hi_data": [*(bins * (1 + error))], "lo_data": [*(bins * (1 - error))]}
        modifiers = [{"name": name, "type": "histosys", "data": ends}, *more]
        return {"name": name, "data": bins.tolist(), "modifiers": modifiers}

    size = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        sample("s", 100 * signal / signal.sum(), 0.1, size),
        sample("b", np.full(9, 1000 / 9), 0.05),
    ]
    model = pyhf.Model({"channels": [{"name": "all", "samples": samples}]}, poi_name="mu")

    def excess(mu: float) -> float:  # a two-sided 90% interval ends at a one-sided 5%
        found = pyhf.infer.hypotest(
            mu, counts + model.config.auxdata, model, return_tail_probs=True
        )
        return float(found[1][0]) - 0.05

    theirs = 100 * scipy.optimize.brentq(excess, 0.4, 3)
    yield Line("asymptotics over pyhf", quick.upper_events.item() / theirs, "times", 0.99, 1.01)

    observed, expected = pyhf.infer.intervals.upper_limits.upper_limit(
        counts + model.config.auxdata, model, np.geomspace(0.05, 3, 150), level=0.1
    )
    for name, count, margin in [("asymptotic", 0, 0.01), ("from 100,000 toys", 100_000, 0.03)]:
        ours = jaxdm.limit(
            data, [50], halo=HALO, priors=priors, statistic="cls", toys=count, progress=False
        )
        per_event = 100 * (ours.upper / ours.upper_events).item()
        ratio = ours.upper.item() / per_event / float(observed)
        yield Line(
            f"CLs, {name}, over pyhf's asymptotic one", ratio, "times", 1 - margin, 1 + margin
        )
        band = [ours.expected[edge].item() for edge in ("lo2", "lo1", "median", "hi1", "hi2")]
        difference = 100 * np.abs(np.divide(band, expected) / per_event - 1).max()
        yield Line(
            "  largest difference of the five expected limits",
            difference,
            "%",
            most=None if count else 1,
        )


def toy_speed() -> Iterator[Line]:
    """Toys of 20 signal events in the xenon example. SciPy gets the same bins for free."""
    (data,) = jaxdm.read_analysis(XENON).data
    with watching_toys() as runs:
        jaxdm.limit(data.detector, [50], halo=HALO, priors={"background": Flat(0, 150)}, toys=100)
    templates, few, many, random = runs[0][0], 4000, 200_000, np.random.default_rng(0)
    shapes = np.array(
        [templates.signal.values[0, :, 0], templates.background.slopes[0, 0, :, 0] / 150]
    )
    true = np.array([[20, 28.5]])
    cases = toys.Cases(np.zeros(1, int), true / [1, 150], true / [1, 150], np.zeros(1, bool))

    def one(counts: np.ndarray) -> float:
        def loss(x: np.ndarray) -> tuple:
            mean = x @ shapes + 1e-9
            return mean.sum() - counts @ np.log(mean), shapes @ (1 - counts / mean)

        fit = functools.partial(scipy.optimize.minimize, loss, true[0], jac=True, method="L-BFGS-B")
        return 2 * (fit(bounds=[(20, 20), (0, 150)]).fun - fit(bounds=[(0, None), (0, 150)]).fun)

    calls = {
        "SciPy": lambda: np.array(
            [*map(one, random.poisson(true[0] @ shapes, (few, shapes.shape[1])))]
        ),
        "jaxdm": lambda: toys.toy_roots(templates, cases, many, 0).root ** 2,
    }
    yield Line("mean statistic, SciPy", calls["SciPy"]().mean(), "")
    yield Line("mean statistic, jaxdm", calls["jaxdm"]().mean(), "")
    times = side_by_side(calls, 3)
    yield Line("jaxdm, per toy", 1e6 * times["jaxdm"] / many, "us")
    yield Line("SciPy / jaxdm, per toy", times["SciPy"] / few * many / times["jaxdm"], least=100)


def like_cresst(folder: pathlib.Path) -> list[str]:
    """Flags for a made-up detector with CRESST-III's range, curves, and number of events."""
    energy = np.geomspace(0.03, 16, 400)
    events = 0.0301 + np.random.default_rng(0).exponential(np.where(np.arange(441) < 400, 0.03, 2))
    np.savetxt(folder / "events.txt", np.minimum(events, 15))
    np.savetxt(folder / "cut.txt", np.c_[energy, 0.65 * (1 - np.exp(-energy / 0.05))])
    flags = [f"--efficiency={element}{folder}/cut.txt" for element in ("", "O=", "Ca=", "W=")]
    flags += [
        "--target",
        "CaWO4",
        "--qmin",
        "0.0301",
        "--qmax",
        "16",
        "--exposure",
        "5.594",
        "--resolution",
        "0.0046",
    ]
    return [f"{folder}/events.txt", *flags, "--masses", "log:0.16..130:30"]


def limit_first_runs() -> Iterator[Line]:
    """Whole processes with an empty cache, against the reference study's."""
    thirty = ["--masses", "log:6..1000:30"]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        jobs = {
            "the reference study": (REFERENCE_COMMAND, None),
            "xenon, 30 masses, v0 fixed": (["limit", str(XENON), *thirty, "--prior=v0=238"], 6),
            "the same with v0 uncertain": (["limit", str(XENON), *thirty], 6),
            "like CRESST-III": (["limit", *like_cresst(pathlib.Path(folder))], 2),
        }
        calls = {k: functools.partial(first_run, *JAXDM, *job[0]) for k, job in jobs.items()}
        times = side_by_side(calls, 1)
    for name, (_, bound) in jobs.items():
        yield Line(name, times[name], "s")
        yield Line("  over the reference study", times[name] / times[next(iter(jobs))], most=bound)
    many = ["limit", str(XENON), "--masses=50", "--toys=300000", "--prior=v0=238"]
    yield Line(
        "peak memory with 300,000 toys at each signal", process([*JAXDM, *many]), "GB", most=1.5
    )


def limit_with_backgrounds(count: int) -> None:
    """300 events from so many exponentials, each known to 20%: three masses, with toys."""
    scales = np.geomspace(3, 300, count)
    rates = 300 / count / (1e6 * scales * (np.exp(-2 / scales) - np.exp(-70 / scales)))
    parts = {
        f"part{index}x": jaxdm.UncertainBackground(jaxdm.Exponential(rate, scale), 0.2)
        for index, (rate, scale) in enumerate(zip(rates, scales, strict=True))
    }
    detector = Detector("Xe", 2, 70, exposure=1e6, resolution=0.5, background=parts)
    random = np.random.default_rng(0)
    energies = 2 + np.hstack([random.exponential(scale, 1000) for scale in scales]).reshape(
        count, -1
    )
    events = np.hstack([own[own < 70][: random.poisson(300 / count)] for own in energies])
    jaxdm.limit(DataSet(events, detector), [10, 50, 1000], progress=False)


def many_backgrounds() -> Iterator[Line]:
    """A first limit with 24 uncertain backgrounds and with three, each in a process of its own."""
    memory = {}

    def run(count: int) -> None:
        memory[count] = process([sys.executable, __file__, str(count)])

    times = side_by_side(
        {f"{count} backgrounds": functools.partial(run, count) for count in (3, 24)}, 3
    )
    yield from (Line(name, seconds, "s") for name, seconds in times.items())
    yield Line("24 over three", times["24 backgrounds"] / times["3 backgrounds"], most=2)
    yield Line("peak memory with 24", memory[24], "GB", most=1.5)


if __name__ == "__main__":
    limit_with_backgrounds(int(sys.argv[1]))
