"""A loop in a notebook, which makes a new function each time. This is a part of `speed.py`."""

import gc
import os
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from measure import Line

import jaxdm

FITS = 300


def resident_megabytes() -> float:
    """On Linux."""
    gc.collect()
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def new_lambdas() -> Iterator[Line]:
    """300 fits, each with a new lambda that reads another value of a variable."""
    halo = jaxdm.StandardHalo()

    def detector(efficiency) -> jaxdm.Detector:
        curves = {"efficiency": efficiency, "resolution": 0.3, "background": 2e-7}
        return jaxdm.Detector("Ge", 5, 60, exposure=1e6, **curves)

    def turn_on(threshold, energy):
        return 1 / (1 + jnp.exp(threshold - energy))

    events = jaxdm.simulate(jax.random.key(0), detector(lambda q: turn_on(7.0, q)), halo, 50)
    thresholds, times, fitted = np.linspace(5.0, 9.0, FITS).tolist(), [], []
    for threshold in thresholds:
        start = time.perf_counter()
        data = jaxdm.DataSet(events, detector(lambda q: turn_on(threshold, q)))  # noqa: B023
        fitted.append(jaxdm.fit(data, halo).parameters["mass"])
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            after_first = resident_megabytes()
    growth = resident_megabytes() - after_first

    # The same efficiency as a table, which holds no function.
    energy, errors = np.linspace(5, 60, 5501), []
    for threshold, mass in zip(thresholds, fitted, strict=True):
        table = jaxdm.Curve(energy, 1 / (1 + np.exp(threshold - energy)))
        right = jaxdm.Posterior(jaxdm.DataSet(events, detector(table)), halo).maximize()
        errors.append(abs(mass.best - right.values["mass"]) / right.sigma["mass"])
    yield Line("the first fit", times[0], "s")
    yield Line("the slowest after ten, over the first", max(times[10:]) / times[0], most=0.1)
    yield Line("growth of the memory after the first", growth, "MB", most=100)
    moved = abs(fitted[-1].best - fitted[0].best) / (fitted[0].hi1 - fitted[0].lo1) * 2
    yield Line("how far the variable moves the mass", moved, "sigma")
    yield Line("largest difference from a fit to a table", max(errors), "sigma", most=0.01)
