"""How well a best fit describes its data."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.devices import in_blocks
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.data_sets import DataSet, combine, components, unit_signal
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.likelihoods.windowed import WindowLikelihood
from jaxdm.numerics import TINY
from jaxdm.physics.record import Spectrum
from jaxdm.physics.spectrum import energy_grid


class Goodness(NamedTuple):
    chi2: float
    terms: int  # that chi2 sums


@compiled
def _window_terms(problem: Problem, u: Array) -> tuple[Array, ...]:
    likelihood, values = problem.likelihood, problem.space.values(u)
    assert isinstance(likelihood, WindowLikelihood)
    halo = problem.space.halo(values)
    terms = (likelihood.chi2, likelihood.range_weight)
    return tuple(jax.numpy.asarray(term(halo, values)) for term in terms)


def of_points(problem: Problem, u: np.ndarray) -> tuple[Goodness, float]:
    """The chi^2 that the fit minimized, and the best model's Z."""
    assert isinstance(problem.likelihood, WindowLikelihood)
    chi2, weight = map(float, _window_terms(problem, u))
    return Goodness(chi2, int(np.sum(problem.likelihood.points.valid))), weight


@compiled
def _rates(problem: Problem, u: Array, data: DataSet, name: str | None, energy: Array) -> Array:
    """Columns of the signal and of the total, in events per keV."""
    values = problem.space.values(u)
    parts = components(energy, data.detector, unit_signal(problem.space.halo(values), values))
    return jax.numpy.stack([combine(*parts, values, None), combine(*parts, values, name)], axis=1)


@compiled
def _grid(problem: Problem, u: Array, data: DataSet) -> Array:
    values = problem.space.values(u)
    return energy_grid(data.detector, unit_signal(problem.space.halo(values), values), 1024)


def _rates_at(
    problem: Problem, u: np.ndarray, data: DataSet, name: str | None, energy: np.ndarray
) -> np.ndarray:
    return in_blocks(lambda block: _rates(problem, u, data, name, block), energy, 2048).T


def _energies(data: DataSet) -> np.ndarray:
    return np.asarray(data.events.energy, float)[np.asarray(data._used)]


def require_possible(problem: Problem, u: np.ndarray, data: DataSet, name: str | None) -> None:
    """Raise if the model at `u` cannot give one of the events."""
    if not len(events := _energies(data)):
        return
    if (impossible := events[_rates_at(problem, u, data, name, events)[1] <= TINY]).size:
        raise InputError(
            f"the best model gives no events at {impossible.max():.4g} keV in "
            f"{data.detector.target.name}, where there is one: add a background, widen the "
            "priors or narrow the range"
        )


def of_events(
    problem: Problem, u: np.ndarray, data: DataSet, name: str | None
) -> tuple[Goodness, Spectrum]:
    """Pearson's chi^2 in bins of equal expectation, about ten events each, and the spectrum."""
    events = _energies(data)
    energy = np.asarray(_grid(problem, u, data), np.float64)
    signal, total = _rates_at(problem, u, data, name, energy).astype(float)
    running = np.append(0, np.cumsum(np.diff(energy) * (total[1:] + total[:-1]) / 2))
    bins = int(np.clip(len(events) // 10, 1, 20))
    seen, _ = np.histogram(np.interp(events, energy, running), bins, (0, running[-1]))
    expected = max(running[-1] / bins, 1e-30)
    spectrum = Spectrum(
        target=data.detector.target.name,
        energy=energy,
        signal=signal,
        background=total - signal,
        events=events,
        unit="events / keV",
    )
    return Goodness(float(np.sum((seen - expected) ** 2) / expected), bins), spectrum
