"""Halos with many parameters, and many data sets: accuracy and speed.

Run as a script, with a job's name and its size, it times that job's first run.
"""

import functools
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpy_knots
from measure import Line, side_by_side
from scipy.optimize import minimize

import jaxdm

KNOTS, MASS, CROSS_SECTION, SIGMA = 24, 50.0, 0.5, 0.5  # GeV, zeptobarn, and each knot's prior


class Knots(jaxdm.Halo):
    heights: jax.Array
    v_max = numpy_knots.V_MAX

    def shape(self, v):
        line = jnp.interp(v, jnp.linspace(0, self.v_max, len(self.heights)), self.heights)
        return v**2 * jnp.exp(line - (v / 300) ** 2)


def detector(setup: numpy_knots.Setup, factor: float = 1.0) -> jaxdm.Detector:
    """With the resolution times a `factor`."""
    a, b = setup.variance
    return jaxdm.Detector(
        setup.target,
        setup.q_min,
        setup.q_max,
        exposure=setup.exposure,
        true_efficiency=jaxdm.Curve(*setup.efficiency),
        resolution=lambda energy: factor * jnp.sqrt(a + b * energy),
        background=setup.background,
    )


def events() -> list[np.ndarray]:
    truth = Knots(0.3 * np.sin(np.arange(KNOTS) / 2)), MASS, jaxdm.Zeptobarn(CROSS_SECTION)
    return [
        jaxdm.simulate(jax.random.key(seed), detector(setup), *truth).to_numpy().astype(float)
        for seed, setup in enumerate(numpy_knots.SETUPS)
    ]


def data_sets(energies: list[np.ndarray], factor: float = 1.0) -> list[jaxdm.DataSet]:
    pairs = zip(energies, numpy_knots.SETUPS, strict=True)
    return [jaxdm.DataSet(energy, detector(setup, factor)) for energy, setup in pairs]


def experiments(energies: list[np.ndarray], cells: int) -> list[numpy_knots.Experiment]:
    pairs = zip(numpy_knots.SETUPS, energies, strict=True)
    return [numpy_knots.Experiment(setup, energy, cells) for setup, energy in pairs]


def differences(function, x: np.ndarray, step: float) -> np.ndarray:
    steps = step * np.eye(len(x))
    return np.array([function(x + dx) - function(x - dx) for dx in steps]) / (2 * step)


def knots() -> Iterator[Line]:
    """A halo of 24 knots in xenon and germanium, against NumPy with 3,000 cells."""
    energies, random = events(), np.random.default_rng(0)
    likelihood, exact = jaxdm.Likelihood(data_sets(energies)), experiments(energies, 3000)

    def ours(x):
        return likelihood(Knots(x[2:]), jnp.exp(x[0]), jaxdm.Zeptobarn(jnp.exp(x[1])))

    def theirs(x):
        return numpy_knots.log_likelihood(exact, x[2:], *np.exp(x[:2]))

    centre = np.append(np.log([MASS, CROSS_SECTION]), np.zeros(KNOTS))
    points = centre + random.normal(0, np.append([0.2, 0.2], np.full(KNOTS, SIGMA)), (50, 26))
    offsets = np.asarray(jax.jit(jax.vmap(ours))(points), float) - [*map(theirs, points)]
    yield Line("events", sum(map(len, energies)), "")
    yield Line("ln L: range of its difference over 50 halos", np.ptp(offsets), "", most=0.05)
    slopes = np.array([differences(theirs, point, 1e-4) for point in points[:5]])
    off = np.abs(jax.jit(jax.vmap(jax.grad(ours)))(points[:5]) - slopes)
    worst = np.max(off / np.maximum(np.abs(slopes), 0.01 * np.abs(slopes[:, 2:]).max()))
    yield Line("gradient: largest difference of an entry", 100 * worst, "%", most=0.5)

    def cost(x):
        return np.sum((x[2:] / SIGMA) ** 2) / 2 - theirs(x)

    found = minimize(cost, centre, jac=lambda x: differences(cost, x, 1e-5), options={"gtol": 1e-4})
    priors = {"heights": jaxdm.Gaussian(np.zeros(KNOTS), SIGMA)}
    best = jaxdm.Posterior(data_sets(energies), Knots, priors).maximize()
    right = {
        "mass": np.exp(found.x[0]),
        "cross_section": np.exp(found.x[1]),
        "heights": found.x[2:],
    }
    pulls = [np.abs(best.scaled_values[k] - right[k]) / best.scaled_sigma[k] for k in right]
    yield Line("best fit: largest difference", max(map(np.max, pulls)), "sigma", most=0.05)

    def best_mass(x):
        """With the resolutions' factor and a tilt of the fixed halo."""
        halo = Knots(x[1] * jnp.linspace(-1, 1, KNOTS))
        return jaxdm.Posterior(data_sets(energies, x[0]), halo).maximize().values["mass"]

    at = np.array([1.0, 0.0])
    steps = differences(jax.jit(best_mass), at, 0.1)
    for mode in (jax.jacfwd, jax.grad):
        worst = np.abs(jax.jit(mode(best_mass))(at) / steps - 1).max()
        yield Line(f"gradient of the best mass, {mode.__name__}", 100 * worst, "%", most=1)


def knots_speed() -> Iterator[Line]:
    """Ln L and its gradient in 24 knots, against NumPy's value alone with 400 cells."""
    energies, heights = events(), np.zeros(KNOTS)
    likelihood = jaxdm.Likelihood(data_sets(energies))
    wimp = MASS, jaxdm.Zeptobarn(CROSS_SECTION)
    both = jax.value_and_grad(lambda heights: likelihood(Knots(heights), *wimp))
    single, batched, calls = jax.jit(both), jax.jit(jax.vmap(both)), 256

    @jax.jit
    def step(heights):
        value, gradient = both(heights)
        return value, heights + 1e-4 * gradient

    def in_numpy(tables):
        for _ in range(calls):
            numpy_knots.log_likelihood(tables, heights, MASS, CROSS_SECTION)

    def training():
        state = None, on_device
        for _ in range(calls):
            state = step(state[1])
        return state

    @jax.jit
    def compiled_loop(heights):
        return jax.lax.scan(lambda heights, _: step(heights)[::-1], heights, length=calls)

    on_device, many = jnp.asarray(heights), jnp.linspace(heights, np.arange(KNOTS) / KNOTS, 32)
    functions = {
        "each call waited for": lambda: [float(single(on_device)[0]) for _ in range(calls)],
        "in a training loop": training,
        "inside a compiled loop": lambda: compiled_loop(on_device),
        "32 halos at once": lambda: [batched(many) for _ in range(calls // len(many))],
        "NumPy": functools.partial(in_numpy, experiments(energies, 400)),
        "finer NumPy": functools.partial(in_numpy, experiments(energies, 3000)),
    }
    side_by_side(functions, 1)
    times = side_by_side(functions, 15)
    theirs, finer = times.pop("NumPy"), times.pop("finer NumPy")
    yield Line("NumPy's value", 1e3 * theirs / calls, "ms")
    for name, ours in times.items():
        yield Line(f"value and gradient / that, {name}", ours / theirs, most=1)
    yield Line(
        "each call waited for / NumPy with 3,000 cells", times["each call waited for"] / finer
    )


def first_best_fit(parameters: int) -> float:
    """The seconds for so many parameters, which are the mass, the cross section and knots."""
    data = data_sets(events())
    priors = {"heights": jaxdm.Gaussian(np.zeros(parameters - 2), SIGMA)}
    start = time.perf_counter()
    best = jaxdm.Posterior(data, Knots, priors).maximize()
    assert best.status == jaxdm.Status.CONVERGED
    return time.perf_counter() - start


def first_fit(count: int) -> float:
    """The seconds for so many germanium data sets that differ in their exposures and events."""
    random, data = np.random.default_rng(0), []
    for exposure in np.linspace(1e5, 2e5, count):
        one = jaxdm.Detector("Ge", 5, 60, exposure=exposure, resolution=0.3, background=1e-7)
        data.append(jaxdm.DataSet(5 + random.exponential(12, random.poisson(30)) % 55, one))
    start = time.perf_counter()
    jaxdm.fit(data, jaxdm.StandardHalo())
    return time.perf_counter() - start


def _in_new_processes(job, sizes: list[int]) -> dict[int, float]:
    """The median of three runs of each size, which take turns."""

    def run(size: int) -> float:
        return float(subprocess.check_output([sys.executable, __file__, job.__name__, str(size)]))

    times = np.median([[run(size) for size in sizes] for _ in range(3)], axis=0)
    return dict(zip(sizes, times, strict=True))


def flexible_first_runs() -> Iterator[Line]:
    """First runs, compiling included, against the numbers of parameters and of data sets."""
    times = _in_new_processes(first_best_fit, [4, 24, 100])
    yield Line("best fit of 4 parameters", times[4], "s")
    yield Line("24 / 4 parameters", times[24] / times[4], most=1.5)
    yield Line("100 / 4 parameters", times[100] / times[4], most=3)
    times = _in_new_processes(first_fit, [3, 30])
    yield Line("fit of 3 like data sets", times[3], "s")
    yield Line("30 / 3 like data sets", times[30] / times[3], most=2)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (first_best_fit, first_fit)}
    print(jobs[sys.argv[1]](int(sys.argv[2])))
