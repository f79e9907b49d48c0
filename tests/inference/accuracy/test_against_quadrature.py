"""ln L, the expected count and gradients of real detectors, against direct quadrature.

Each test prints its worst differences (`pytest -rP`) and records them as properties.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdm
from jaxdm import Curve, DataSet, Detector, Events, Flat, Gaussian, LogFlat, Posterior, StandardHalo

pytestmark = pytest.mark.usefixtures("optimized")

HALO = {"v0": 238.0, "ve": 250.6}
CROSS_SECTIONS = LogFlat(1e-50, 1e-34)
EVENTS = 300  # in every simulated case, so that one detector's cases share compiled code
STEP = 5.37
CASES = [
    "xenon",
    "cdms",
    *(f"{name}-{mass}" for name in ("cresst", "cawo4") for mass in (0.2, 1, 20)),
    *(f"nai-{mass}" for mass in (10, 60)),
    *(
        f"step-{shape}-{place}-{mass}"
        for shape in ("where", "curve")
        for place in ("true", "measured", "sharp")
        for mass in (8, 50)
    ),
]


class Setup(NamedTuple):
    """One detector, described to the reference and to jaxdm, with the priors of its fit."""

    apparatus: Any
    detector: Callable[[], Detector]
    priors: dict
    start: dict = HALO
    events: Any = None
    background: float = 0.0  # the events that the detector itself expects


def table(energies, values):
    return lambda energy, element=None: np.interp(energy, energies, values, left=0, right=0)


def shipped(name):
    return np.loadtxt(jaxdm.example_path(name), delimiter=",", skiprows=1).T


def xenon_resolution(energy):
    return (0.1 + 0.16 * energy) ** 0.5


def xenon(apparatus):
    curve, both = shipped("xenon_efficiency.csv"), {"exposure": 1e6, "resolution": xenon_resolution}
    return Setup(
        apparatus("Xe", 3, 60, **both, true_efficiency=table(*curve), true_knots=curve[0]),
        lambda: Detector("Xe", 3, 60, **both, true_efficiency=Curve(*curve), background=5e-7),
        {
            "v0": Gaussian(238, 20, 150, 320),
            "mass": LogFlat(10, 1000),
            "cross_section": CROSS_SECTIONS,
            "background": Flat(0, 150),
        },
        HALO | {"mass": 50.0, "cross_section": 3e-46, "background": 28.5},
        shipped("xenon_events.csv"),
        28.5,
    )


def cdms(apparatus):
    curve = [7, 8, 10, 15, 20, 30, 50, 100], [0.09, 0.13, 0.19, 0.25, 0.32, 0.39, 0.45, 0.52]
    both = {"exposure": 140.2, "resolution": lambda e: (0.0858 + 0.00314 * e) ** 0.5}
    background = 5.37e-5 * 140.2 * 93
    return Setup(
        apparatus("Si", 7, 100, **both, efficiency=table(*curve), knots=curve[0]),
        lambda: Detector("Si", 7, 100, **both, efficiency=Curve(*curve), background=5.37e-5),
        {"mass": LogFlat(3, 100), "cross_section": LogFlat(1e-44, 1e-38)},
        {"v0": 220.0, "ve": 232.0, "mass": 8.6, "cross_section": 2e-41, "background": background},
        np.array([8.2, 9.5, 12.3]),
        background,
    )


def calcium_tungstate(apparatus, cut, bands):
    """A cut's efficiency and each element's acceptance, both tables in measured energy."""

    def detector():
        efficiency = [Curve(*cut), {element: Curve(*band) for element, band in bands.items()}]
        return Detector(*where, exposure=5.594, efficiency=efficiency, resolution=0.0046)

    where = "CaWO4", 0.0301, 16
    reference = apparatus(
        *where,
        exposure=5.594,
        resolution=lambda e: 0.0046 + 0 * e,
        efficiency=lambda e, element: table(*cut)(e) * table(*bands[element])(e),
        knots=np.unique(np.concatenate([each[0] for each in (cut, *bands.values())])),
    )
    priors = {"mass": LogFlat(0.1, 100), "cross_section": LogFlat(1e-46, 1e-30)}
    return Setup(reference, detector, priors)


def cresst(apparatus, folder):
    def read(name):
        return np.loadtxt(folder / f"cresst3/C3P1_DetA_{name}.dat").T

    bands = {element: read(f"eff_AR_{element}") for element in ("Ca", "W", "O")}
    return calcium_tungstate(apparatus, read("cuteff"), bands)


def cawo4(apparatus):
    """Made up, with the range and resolution of CRESST-III."""
    cut = [0.01, 0.025, 0.033, 0.04, 0.07, 1, 20], [0, 0.05, 0.35, 0.5, 0.6, 0.65, 0.7]
    bands = {
        "Ca": ([0, 0.5, 4, 20], [0.5, 0.6, 0.85, 1]),
        "W": ([0, 0.3, 2, 20], [0.5, 0.7, 0.95, 1]),
        "O": ([0, 20], [0.5, 0.45]),
    }
    return calcium_tungstate(apparatus, cut, bands)


def nai(apparatus):
    both = {
        "exposure": 1e4,
        "quenching": {"Na": 0.3, "I": 0.09},
        "resolution": lambda e: 0.448 * e**0.5 + 0.0091 * e,
    }
    priors = {"mass": LogFlat(3, 1000), "cross_section": CROSS_SECTIONS}
    return Setup(apparatus("NaI", 1, 20, **both), lambda: Detector("NaI", 1, 20, **both), priors)


def hard_step(energy):
    return jnp.where(energy > STEP, 0.9, 0.0)


def step(apparatus, shape, place):
    """A step in true energy, in measured energy, or in a detector with no resolution."""
    ramp = [0, STEP, STEP + 0.001, 200], [0, 0, 0.9, 0.9]
    exact = table(*ramp) if shape == "curve" else lambda e, element: 0.9 * (e > STEP)
    key, knots = ("true_efficiency", "true_knots") if place == "true" else ("efficiency", "knots")
    both = {"exposure": 1e4, "resolution": None if place == "sharp" else germanium_resolution}

    def detector():
        efficiency = Curve(*ramp) if shape == "curve" else hard_step
        return Detector("Ge", 2, 60, **both, **{key: efficiency})

    priors = {"mass": LogFlat(3, 1000), "cross_section": CROSS_SECTIONS}
    return Setup(apparatus("Ge", 2, 60, **both, **{key: exact, knots: ramp[0]}), detector, priors)


def germanium_resolution(energy):
    return (0.04 + 0.01 * energy) ** 0.5


def log_prior(priors, values):
    """Normalized; a log-flat prior is a density of the logarithm."""
    total = 0.0
    for name, prior in priors.items():
        if isinstance(prior, Gaussian):
            ends = stats.norm.cdf([prior.low, prior.high], prior.mean, prior.sigma)
            total += stats.norm.logpdf(values[name], prior.mean, prior.sigma)
            total -= np.log(ends[1] - ends[0])
        elif isinstance(prior, LogFlat):
            total -= np.log(np.log(prior.high / prior.low))
        else:
            total -= np.log(prior.high - prior.low)
    return total


class Case(NamedTuple):
    setup: Setup
    likelihood: Any
    places: list[dict]  # the peak comes first

    def posterior(self, priors, used=True):
        energy = self.likelihood.events
        data = DataSet(Events(energy, np.full(len(energy), used)), self.setup.detector())
        fixed = {name: value for name, value in self.places[0].items() if name not in priors}
        return Posterior(data, StandardHalo, fixed | priors)


@pytest.fixture(scope="module")
def cases(quadrature):
    @functools.cache
    def setup_of(kind, *details):
        return {each.__name__: each for each in (xenon, cdms, cresst, cawo4, nai, step)}[kind](
            quadrature.Apparatus, *details
        )

    @functools.cache
    def case_of(name, *folder):
        words = name.split("-")
        setup = setup_of(words[0], *words[1:-1], *folder)
        events, start = setup.events, setup.start
        if events is None:
            start = start | {"mass": float(words[-1])}
            events, start["cross_section"] = quadrature.simulate(setup.apparatus, start, EVENTS, 9)
        likelihood = quadrature.Likelihood(setup.apparatus, events)
        bounds = {key: (prior.low, prior.high) for key, prior in setup.priors.items()}
        prior = functools.partial(log_prior, setup.priors)
        return Case(setup, likelihood, quadrature.region(likelihood, start, bounds, prior))

    return case_of


@pytest.fixture
def case(name, cases, request):
    needs_files = name.startswith("cresst")
    return cases(name, request.getfixturevalue("shared_data")) if needs_files else cases(name)


@pytest.fixture
def worst(record_property):
    def record(**differences):
        largest = {name: float(np.abs(each).max()) for name, each in differences.items()}
        for name, value in largest.items():
            record_property(name, value)
        print("worst:", ", ".join(f"{name} {value:.2g}" for name, value in largest.items()))
        return largest

    return record


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_reference_has_converged_and_spans_the_region(case, quadrature, worst):
    coarse, places = case.likelihood, case.places
    finer = quadrature.Likelihood(coarse.apparatus.but(refinement=1.7), coarse.events)
    found = worst(
        log_likelihood=[coarse.log(place) - finer.log(place) for place in places[::3]],
        count=[coarse.count(place) / finer.count(place) - 1 for place in places[::3]],
    )
    assert found["log_likelihood"] < 2e-4 and found["count"] < 1e-5
    heights = np.array([coarse.log(p) + log_prior(case.setup.priors, p) for p in places])
    drops = 2 * (heights[0] - heights[1:])
    assert drops.min() > 0 and drops.max() < 6.1 and np.mean(drops > 4) > 0.4


def compare(case, worst):
    priors, detector = case.setup.priors, case.setup.detector()
    posterior, empty = case.posterior(priors), case.posterior(priors, used=False)
    logs, own, public = [], [], []
    for place in case.places:
        free, prior = {name: place[name] for name in priors}, log_prior(priors, place)
        logs.append(float(posterior.log_posterior(free)) - prior - case.likelihood.log(place))
        # Counts are compared without their background, which would only dilute an error.
        signal = case.likelihood.count(place)
        count = prior - float(empty.log_posterior(free))
        own.append((count - place.get("background", 0.0)) / signal - 1)
        halo = StandardHalo(place["v0"], ve=place["ve"])
        count = float(jaxdm.expected_events(detector, halo, place["mass"], place["cross_section"]))
        public.append((count - case.setup.background) / signal - 1)
    found = worst(log_likelihood=logs, likelihood_count=own, expected_events=public)
    assert found["log_likelihood"] < 0.02
    assert found["likelihood_count"] < 2e-3
    assert found["expected_events"] < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_count(case, worst):
    compare(case, worst)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["xenon"])
def test_likelihood_and_count_in_float64(case, worst, float64):
    compare(case, worst)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["xenon"])
@pytest.mark.parametrize("scales", [(1.0, 1.0, 1.0), (0.93, 1.04, 1.2), (1.1, 0.95, 0.8)], ids=str)
def test_gradient_matches_finite_differences(case, scales, quadrature, worst):
    extra = {
        "efficiency_scale": Gaussian(1, 0.1, 0.5, 1.5),
        "energy_scale": Gaussian(1, 0.05, 0.8, 1.2),
        "resolution_scale": Flat(0.6, 1.5),
    }
    priors, fixed = case.setup.priors | extra, {"cross_section": 3e-46}
    place = {"v0": 225.0, "mass": 47.0, "background": 28.0} | dict(zip(extra, scales, strict=True))

    def exact(**changes):
        values = HALO | fixed | place | changes
        stretch = {key: values[key] for key in ("energy_scale", "resolution_scale")}
        apparatus = case.setup.apparatus.but(**stretch)
        log = quadrature.Likelihood(apparatus, case.likelihood.events).log(values)
        return log + log_prior(priors, values)

    posterior = case.posterior(priors)
    value, gradient = jax.value_and_grad(lambda free: posterior.log_posterior(free | fixed))(place)
    errors = {}
    for key, x in place.items():
        slope = (exact(**{key: 1.001 * x}) - exact(**{key: 0.999 * x})) / (0.002 * x)
        errors[key] = float(gradient[key]) / slope - 1
    found = worst(log_posterior=float(value) - exact(), **errors)
    assert found.pop("log_posterior") < 0.02
    assert all(error < 0.01 for error in found.values())
