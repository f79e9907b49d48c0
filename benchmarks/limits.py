"""Limits at full size. These are parts of `validate.py` and `speed.py`."""

import functools
import pathlib
import tempfile
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import scipy.optimize
from measure import JAXDM, Line, process, side_by_side
from real_detector import XENON, first_run
from setups import REFERENCE_COMMAND

import jaxdm
from jaxdm import DataSet, Detector, Flat, Gaussian, StandardHalo
from jaxdm.limits import counting
from jaxdm.limits.max_gap import max_gap
from jaxdm.limits.optimum_interval import optimum_interval
from jaxdm.limits.profile import curve, toys
from jaxdm.limits.profile.model import BINS, make_models
from jaxdm.limits.profile.scan import Scan
from jaxdm.limits.signals import limit_design, make_signals

HALO, STRENGTHS, EXPERIMENTS = StandardHalo(), (3.0, 12.0, 50.0), 2000


def xenon_models(priors: dict):
    """The xenon example's likelihood at 50 GeV, as a stack of one."""
    (data,) = jaxdm.read_analysis(XENON).data
    design = limit_design([data.detector], HALO, 50.0, priors, 0.3, None, None)
    signals = make_signals(design, [None], np.array([50.0]))
    return jax.device_get(make_models(design, signals, [np.zeros(len(signals.bins[0]))], [BINS]))


def simple_coverage() -> Iterator[Line]:
    """The 90% limits that need no toys, for a signal alone; and with 3 known background events."""
    random = np.random.default_rng(0)
    interval = functools.cache(lambda n: counting.feldman_cousins(n, 3.0, 0.9))
    for signal in (*STRENGTHS, 5000.0):
        lists = [np.sort(random.random(n)) for n in random.poisson(signal, EXPERIMENTS)]
        limits = {
            "Poisson": [counting.poisson(len(each), 0.9) for each in lists],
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
    random, background = np.random.default_rng(0), 28.5
    one = xenon_models({"background": Gaussian(background, 5)})
    for signal in STRENGTHS:
        models = curve.one_of_them(one, np.zeros(EXPERIMENTS, int))
        mean = np.array([signal, background]) @ one.shapes[0]
        models.counts[:] = random.poisson(mean, models.counts.shape)
        models.centres[:, 1] = random.normal(background, 5, EXPERIMENTS)
        guess, none = curve.asymptotic_limits(models, 0.9, True)
        ends = []
        for i in range(EXPERIMENTS):
            own = curve.one_of_them(models, np.array([i]))
            observed = functools.partial(curve.ratios, own, none[i : i + 1], False, 0)
            scan = Scan(curve.one_of_them(models, i), observed, 0.9, 500, i)
            found = scan.run({k: v[i] for k, v in guess.items()}, True, has_band=False)
            ends.append((found["lower"], found["unconstrained"]))
        lower, upper = np.transpose(ends)
        yield Line(f"{signal:g} events: upper limit", 100 * np.mean(upper >= signal), "%", 88.5)
        held = 100 * np.mean((lower <= signal) & (signal <= upper))
        yield Line(f"{signal:g} events: interval", held, "%", 88.5, 92 if signal >= 10 else None)


def against_pyhf() -> Iterator[Line]:
    """Nine bins with 1,000 background events, known to 5%, and an efficiency known to 10%."""
    counts, energy = [130, 118, 109, 115, 101, 112, 120, 99, 108], np.linspace(5.005, 49.995, 4500)
    detector = Detector("Ge76", 5, 50, exposure=1e4, background=1000 / 45e4)
    data = DataSet(jaxdm.Histogram(np.linspace(5, 50, 10), counts), detector)
    priors = {"background": Gaussian(1000, 50), "efficiency_scale": Gaussian(1, 0.1)}
    quick, slow = (jaxdm.limit(data, [50], priors=priors, toys=n) for n in (0, 20_000))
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


def toy_speed() -> Iterator[Line]:
    """Toys of 20 signal events in the xenon example. SciPy gets the same bins for free."""
    model = curve.one_of_them(xenon_models({"background": Flat(0, 150)}), 0)
    true, few, many, random = np.array([[20, 28.5]]), 1000, 200_000, np.random.default_rng(0)
    shapes = model.shapes.astype(float)

    def one(counts: np.ndarray) -> float:
        def loss(x: np.ndarray) -> tuple:
            mean = x @ shapes + 1e-9
            return mean.sum() - counts @ np.log(mean), shapes @ (1 - counts / mean)

        fit = functools.partial(scipy.optimize.minimize, loss, true[0], jac=True, method="L-BFGS-B")
        return 2 * (fit(bounds=[(20, 20), (0, 150)]).fun - fit(bounds=[(0, None), (0, 150)]).fun)

    calls = {
        "SciPy": lambda: np.array([*map(one, random.poisson(true[0] @ shapes, (few, BINS)))]),
        "jaxdm": lambda: toys.histograms(model, toys.Cases(true, true), many, 0)[0][0, 0],
    }
    roots = (np.arange(toys.STEPS) + 0.5) * toys.STEP
    yield Line("mean statistic, SciPy", calls["SciPy"]().mean(), "")
    yield Line("mean statistic, jaxdm", calls["jaxdm"]() @ roots**2 / many, "")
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
