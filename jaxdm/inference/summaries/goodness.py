"""How well a best fit describes its data."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError, warn
from jaxdm.events.events import within
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.likelihoods.predictions import Predictor, predict, unit_signal
from jaxdm.inference.likelihoods.windowed import WindowLikelihood
from jaxdm.inference.search.refine import Optimum
from jaxdm.numerics import TINY, safe_ratio
from jaxdm.physics.recoils import Signal, recoil_spectra
from jaxdm.physics.record import Spectrum
from jaxdm.physics.spectrum import energy_grid
from jaxdm.physics.table import Table

_UNRESOLVED = 0.02  # the share of a signal that is rough from cell to cell
_ROUNDING = 0.1  # of the log posterior


class Goodness(NamedTuple):
    chi2: float
    terms: int  # that chi2 sums


def chi2_tail(chi2: float, dof: int) -> float:
    """The chance of a larger chi^2, as a finite sum."""
    half, odd = max(chi2, 1e-300) / 2, dof % 2 / 2
    powers = (odd + k for k in range(dof // 2))
    total = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in powers)
    return min(total + (math.erfc(math.sqrt(half)) if odd else 0.0), 1.0)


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


class _Review(NamedTuple):
    """One data set at the best fit. `rows` are the expected events of the likelihood's rows."""

    rows: Any
    roughness: Any
    energy: Any
    signal: Any
    background: Any


@compiled
def _reviews(problem: Problem, u: Array) -> list[_Review]:
    assert isinstance(problem.likelihood, ExtendedLikelihood)
    values = problem.space.values(u)
    halo, predictors = problem.space.halo(values), problem.likelihood.predictors
    signal, held = unit_signal(halo, values), [each.held_at(values) for each in predictors]
    grids = [energy_grid(each.table.detector, signal, 512) for each in held]
    roughness = _roughness(held, signal)
    found = predict([*held, *map(Predictor.reading, held, grids)], halo, values)
    return [
        _Review(
            found[i].total(each.instrument, values)[:-1],
            roughness[i],
            grids[i],
            *(rate[:-1] for rate in found[len(held) + i].scaled(each.instrument, values)),
        )
        for i, each in enumerate(held)
    ]


def check_prediction(problem: Problem, peak: Optimum) -> None:
    """Raise if the best model cannot give one of the events; warn if the table is too coarse."""
    likelihood = problem.likelihood
    assert isinstance(likelihood, ExtendedLikelihood)
    reviews = jax.device_get(_reviews(problem, peak.u))
    sizes = np.cumsum([each.size for each in likelihood.predictors])
    seen = np.split(np.asarray(likelihood.rows.counts), sizes[:-1])
    for each, counts, review in zip(likelihood.predictors, seen, reviews, strict=True):
        name, places = each.instrument.detector.target.name, np.asarray(each.places)
        impossible = (counts > 0) & (review.rows <= TINY)
        if impossible.any():
            raise InputError(
                f"the best model gives no events at {places[: len(counts)][impossible].max():.4g} "
                f"keV in {name}, where there is one: add a background, widen the priors or narrow "
                "the range"
            )
        if np.trapezoid(review.signal, review.energy) > 1:
            _report_roughness(each.table, review.roughness)
    rounding = np.finfo(peak.u.dtype).eps * abs(peak.log_posterior)
    if _ROUNDING < rounding < np.inf:
        warn("float32 cannot resolve the likelihood of so many events: use float64, or bins")


def check_tables(predictors: list[Predictor], signal: Signal) -> None:
    """Warn if a table is too coarse for this signal."""
    for each, roughness in zip(predictors, _roughness(predictors, signal), strict=True):
        _report_roughness(each.table, roughness)


@compiled
def _roughness(predictors: list[Predictor], signal: Signal) -> list[Array]:
    """The recoil spectra's fourth differences, as a share of the signal that is recorded."""

    def share(predictor: Predictor, spectra: Array) -> Array:
        matrix: Any = (predictor.whole or predictor.table.total()).rows.matrix
        rough = jnp.abs(jnp.diff(spectra, 4) * matrix[:, 2:-2, 0])
        return safe_ratio(rough.sum(), jnp.sum(spectra * matrix[..., 0]))

    return [*map(share, predictors, recoil_spectra([p.table.recoils for p in predictors], signal))]


def _report_roughness(table: Table, roughness: Array) -> None:
    if float(roughness) > _UNRESOLVED:
        cells, name = table.cells, table.detector.target.name
        warn(
            f"the signal in {name} changes too fast for the table's {cells} cells, and its count "
            f"may be off: ask for cells={4 * cells} (--cells)"
        )


def of_events(problem: Problem, u: np.ndarray, data: Any) -> Iterator[tuple[Goodness, Spectrum]]:
    """Pearson's chi^2 in bins of equal expectation, about ten events each, and the spectrum."""
    assert isinstance(problem.likelihood, ExtendedLikelihood)
    sets = data if isinstance(data, list | tuple) else [data]
    reviews = jax.device_get(_reviews(problem, u))
    for each, predictor, review in zip(sets, problem.likelihood.predictors, reviews, strict=True):
        detector, events = predictor.instrument.detector, each.events.to_numpy().astype(float)
        ends: Any = np.asarray(detector.q_min), np.asarray(detector.q_max)
        events = events[within(events.astype(ends[0].dtype), True, *ends)]
        energy, signal, background = (column.astype(float) for column in review[2:])
        total = signal + background
        running = np.append(0, np.cumsum(np.diff(energy) * (total[1:] + total[:-1]) / 2))
        bins = int(np.clip(len(events) // 10, 1, 20))
        seen, _ = np.histogram(np.interp(events, energy, running), bins, (0, running[-1]))
        expected = max(running[-1] / bins, 1e-30)
        spectrum = Spectrum(
            target=detector.target.name,
            energy=energy,
            signal=signal,
            background=background,
            events=events,
            unit="events / keV",
        )
        yield Goodness(float(np.sum((seen - expected) ** 2) / expected), bins), spectrum
