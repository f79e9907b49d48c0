"""How well a best fit describes its data."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import within
from jaxdm.events.histogram import Histogram, bins_within
from jaxdm.inference.likelihoods.data_sets import DataSet, as_data_sets
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.likelihoods.predictions import Predictor, predict, unit_signal
from jaxdm.inference.likelihoods.windowed import PULL, WindowLikelihood
from jaxdm.inference.parameters.space import Values
from jaxdm.inference.search.refine import Optimum
from jaxdm.numerics import TINY
from jaxdm.physics.modulation import RATE_UNIT
from jaxdm.physics.recoils import Signal
from jaxdm.physics.record import Spectrum
from jaxdm.physics.spectrum import energy_grid
from jaxdm.physics.table import on_sample_days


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


class _Review(NamedTuple):
    """One data set at the best fit. `rows` are the expected events of the likelihood's rows."""

    rows: Any
    mean: Any
    energy: Any
    signal: Any
    background: Any


@compiled
def _reviews(problem: Problem, u: Array) -> list[_Review]:
    assert isinstance(problem.likelihood, ExtendedLikelihood)
    values = problem.space.values(u)
    halo, predictors = problem.space.halo(values), problem.likelihood.predictors
    signal, held = (
        unit_signal(predictors[0].instrument, halo, values),
        [each.held_at(values) for each in predictors],
    )
    grids = [energy_grid(each.table.detector, signal, 512) for each in held]
    found = predict([*held, *map(Predictor.reading, held, grids)], halo, values)
    return [
        _Review(
            found[i].total(each.instrument, values)[:-1],
            _yearly_mean(each, grids[i], signal, values) if each.instrument.modulated else None,
            grids[i],
            *(rate[:-1] for rate in found[len(held) + i].scaled(each.instrument, values)),
        )
        for i, each in enumerate(held)
    ]


def _yearly_mean(predictor: Predictor, energy: Array, signal: Signal, values: Values) -> Array:
    mean = on_sample_days(predictor.table, predictor.table.at(energy), signal).mean(axis=0)
    return mean * values["cross_section"] * predictor.instrument.efficiency(values)


def check_prediction(problem: Problem, peak: Optimum) -> None:
    """Raise if the best model cannot give one of the events."""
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
                f"the best model gives no events at {places[impossible].max():.4g} "
                f"keV in {name}, where there is one: add a background, widen the priors or narrow "
                "the range"
            )


def quality(problem: Problem, u: np.ndarray, data: Any) -> dict[str, Any]:
    """The fields of a `Fit` that say how well it describes the data."""
    if isinstance(likelihood := problem.likelihood, WindowLikelihood):
        chi2, weight = map(float, _window_terms(problem, u))
        terms = int(np.sum(likelihood.points.valid))
        found: dict[str, Any] = {
            "points": jax.device_get(likelihood.points),
            "range_weight": weight,
        }
    else:
        assert isinstance(likelihood, ExtendedLikelihood)
        reviews = jax.device_get(_reviews(problem, u))
        each = [*map(_of_data_set, as_data_sets(data), likelihood.predictors, reviews)]
        pulls = np.concatenate([one[0] for one in each])
        chi2, terms, found = float(pulls @ pulls), len(pulls), {"spectra": [s for _, s in each]}
    dof = max(terms - len(set(problem.space.names) - {PULL}), 0)
    return found | {"chi2": chi2, "dof": dof, "p_value": chi2_tail(chi2, dof) if dof else None}


def _of_data_set(
    data: DataSet, predictor: Predictor, review: _Review
) -> tuple[np.ndarray, Spectrum]:
    """The terms whose squares make up chi^2, and the spectrum."""
    detector = predictor.instrument.detector
    ends: Any = np.asarray(detector.q_min), np.asarray(detector.q_max)
    energy, signal, background = np.array([review.energy, review.signal, review.background], float)
    curves: Any = {"energy": energy, "signal": signal, "background": background}
    curves |= {"target": detector.target.name, "unit": "events / keV"}
    if isinstance(data.events, Amplitudes):
        inside, exposure = np.asarray(bins_within(data.events, *ends)), float(detector.exposure)
        bins = np.asarray(data.events.edges, float)[inside]
        measured = np.array([data.events.values, data.events.errors], float).T[inside]
        pulls = (measured[:, 0] - review.rows[inside] / np.diff(bins)[:, 0] / exposure) / measured[
            :, 1
        ]
        curves |= {
            "signal": review.mean / exposure,
            "amplitude": signal / exposure,
            "unit": RATE_UNIT,
        }
        return pulls, Spectrum(**curves, bins=bins, measured=measured)
    if isinstance(data.events, Histogram):
        inside = np.asarray(bins_within(data.events, *ends))
        bins, counts = (
            np.asarray(x, float)[inside] for x in (data.events.edges, data.events.counts)
        )
        pulls = _pearson(*_merged(counts, review.rows[inside]))
        return pulls, Spectrum(**curves, bins=bins, counts=counts)
    events = data.events.to_numpy().astype(float)
    events, total = events[within(events.astype(ends[0].dtype), True, *ends)], signal + background
    # Bins of equal expectation, with about ten events each.
    running = np.append(0, np.cumsum(np.diff(energy) * (total[1:] + total[:-1]) / 2))
    count = int(np.clip(len(events) // 10, 1, 20))
    seen, _ = np.histogram(np.interp(events, energy, running), count, (0, running[-1]))
    return _pearson(seen, running[-1] / count), Spectrum(**curves, events=events)


def _pearson(seen: np.ndarray, expected: Any) -> np.ndarray:
    return (seen - expected) / np.sqrt(np.maximum(expected, 1e-30))


def _merged(seen: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring bins, joined until each expects five events."""
    starts, held = [0], 0.0
    for index, mean in enumerate(expected):
        if held >= 5 and expected[index:].sum() >= 5:
            starts, held = [*starts, index], 0.0
        held += mean
    return np.add.reduceat(seen, starts), np.add.reduceat(expected.astype(float), starts)
