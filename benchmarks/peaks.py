"""Posteriors with several peaks, searched with the defaults. This is a part of `validate.py`."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from measure import Line

import jaxdm
from jaxdm import Detector, Flat, SpinIndependent, StandardHalo

SIMULATIONS = 40
HALO = StandardHalo()


def with_stream(share, speed):
    return jaxdm.Mixture([HALO, jaxdm.Stream(speed, 10.0)], [1 - share, share])


@dataclasses.dataclass(frozen=True)
class Case:
    """`draw_truth` gives the values of all free parameters but the cross section."""

    detectors: list[Detector]
    model: Any
    priors: dict[str, Flat]
    events: float
    draw_truth: Callable[[np.random.Generator], dict[str, float]]


CASES = {
    "a 15% stream at an unknown speed": Case(
        [Detector("Ge", 2, 100, exposure=1e6, resolution=0.3)],
        with_stream,
        {"share": Flat(0, 1), "speed": Flat(100, 800)},
        events=3000,
        draw_truth=lambda random: {"mass": 50.0, "share": 0.15, "speed": random.uniform(150, 600)},
    ),
    "an unknown splitting of either sign": Case(
        [Detector("Xe", 5, 270, exposure=1e6, resolution=2.0, background=1e-7)],
        HALO,
        {"splitting": Flat(-400, 400)},
        events=200,
        draw_truth=lambda random: {"mass": 60.0, "splitting": random.uniform(-130, 130)},
    ),
    "an unknown f_n / f_p": Case(
        [Detector("Xe", 5, 50, exposure=2e6), Detector("Ge", 5, 100, exposure=2e6)],
        HALO,
        {"neutron_ratio": Flat(-2, 2)},
        events=2000,
        draw_truth=lambda random: {"mass": 50.0, "neutron_ratio": random.uniform(-2, 2)},
    ),
}


def height_above_truth(case: Case, seed: int) -> float:
    """The log posterior at the end of the search, less that at the truth."""
    truth = case.draw_truth(np.random.default_rng(seed))
    halo = with_stream(truth["share"], truth["speed"]) if "share" in truth else HALO
    couplings = {name: truth[name] for name in ("splitting", "neutron_ratio") if name in truth}
    signal = {"halo": halo, "wimp_mass": truth["mass"], "interaction": SpinIndependent(**couplings)}

    def signal_events(detector: Detector) -> float:
        without_background = dataclasses.replace(detector, background=None)
        return float(jaxdm.expected_events(without_background, **signal))

    truth["cross_section"] = 1e-45 * case.events / sum(map(signal_events, case.detectors))
    signal |= {"cross_section": truth["cross_section"], "capacity": int(1.5 * case.events)}
    keys = jax.random.split(jax.random.key(seed), len(case.detectors))
    data = [
        jaxdm.DataSet(jaxdm.simulate(key, detector, **signal), detector)
        for key, detector in zip(keys, case.detectors, strict=True)
    ]
    posterior = jaxdm.Posterior(data, case.model, case.priors)
    best = posterior.maximize().values
    return float(posterior.log_posterior(best) - posterior.log_posterior(truth))


def searches() -> Iterator[Line]:
    """The least height above the truth at which the default search ends, in 40 simulations."""
    for name, case in CASES.items():
        heights = [height_above_truth(case, seed) for seed in range(SIMULATIONS)]
        yield Line(name, min(heights), "", least=0)
