"""How well a best fit describes its data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import TINY
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation, Review
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.joint import Block, JointLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.likelihoods.windowed import PULL, WindowLikelihood
from jaxdm.inference.parameters.space import Values
from jaxdm.inference.search.optimize import Optimum
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import AtEnergies, InBins, Places
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid
from jaxdm.physics.rates.table import on_sample_days

_CELLS_TO_DRAW = 512


def chi2_tail(chi2: float, dof: int) -> float:
    """The chance of a larger chi^2, as a finite sum."""
    half, odd = max(chi2, 1e-300) / 2, dof % 2 / 2
    powers = (odd + k for k in range(dof // 2))
    total = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in powers)
    return min(total + (math.erfc(math.sqrt(half)) if odd else 0.0), 1.0)


@compiled
def _window_terms(problem: LogPosterior, u: Array) -> tuple[Array, ...]:
    likelihood, values = problem.likelihood, problem.space.values(u)
    assert isinstance(likelihood, WindowLikelihood)
    halo = problem.space.halo(values)
    terms = (likelihood.chi2, likelihood.range_weight)
    return tuple(jax.numpy.asarray(term(halo, values)) for term in terms)


@compiled
def _reviews(problem: LogPosterior, u: Array) -> list[Review]:
    """One for each block of data sets, at the point `u`."""
    assert isinstance(problem.likelihood, ExtendedLikelihood)
    joint, values = problem.likelihood.joint, problem.space.values(u)
    signal = joint.interaction_model.signal(problem.space.halo(values), values)

    def held(rate_model: RateModel) -> tuple[RateModel, RateModel]:
        """At the likelihood's own rows, and at those of a figure."""
        rate_model = rate_model.held_at(values)
        return rate_model, rate_model.reading(_places_to_draw(rate_model.table.detector, signal))

    pairs = [block.map(held) for block in joint.blocks]
    both = [
        dataclasses.replace(block, rate_model=rate_model)
        for block, pair in zip(joint.blocks, pairs, strict=True)
        for rate_model in pair
    ]
    predictions = JointLikelihood(tuple(both), joint.interaction_model).predict(signal, values)
    reviews = []
    for block, in_rows, in_figure in zip(
        both[1::2], predictions[::2], predictions[1::2], strict=True
    ):
        assert block.rate_model.places is not None
        of_signal, of_background = in_figure.scaled(block.scalings, values)
        rows = in_rows.total(block.scalings, values)[..., :-1]
        mean = _yearly_mean(block, signal, values) if block.rate_model.table.modulated else None
        reviews.append(
            Review(
                rows,
                block.rate_model.places.positions,
                of_signal[..., :-1],
                of_background[..., :-1],
                mean,
            )
        )
    return reviews


def _places_to_draw(detector: Detector, signal: Signal) -> Places:
    if detector._own_bins is not None:
        return InBins(jax.numpy.asarray(detector._own_bins))
    return AtEnergies(energy_grid(detector, signal, _CELLS_TO_DRAW))


def _yearly_mean(block: Block, signal: Signal, values: Values) -> Array:
    def of_one(rate_model: RateModel) -> Array:
        assert rate_model.rows is not None
        return on_sample_days(rate_model.table, rate_model.rows, signal).mean(axis=0)

    mean = block.map(of_one)
    no_backgrounds = jax.numpy.zeros((*mean.shape[:-1], 0, mean.shape[-1]))
    return RateComponents(mean, no_backgrounds).total(block.scalings, values)


def _by_data_set(
    problem: LogPosterior, u: np.ndarray
) -> list[tuple[Detector, Places, Term, Review]]:
    """On the host: each data set's nominal detector, its rows, and what is predicted there."""
    assert isinstance(problem.likelihood, ExtendedLikelihood)
    joint = problem.likelihood.joint
    of_blocks = [
        (block.rate_model.detector_model.detector, block.rate_model.places, block.term, review)
        for block, review in zip(joint.blocks, _reviews(problem, u), strict=True)
    ]
    return joint.by_data_set(jax.device_get(of_blocks))


def check_prediction(problem: LogPosterior, peak: Optimum) -> None:
    """Raise if the best model cannot give one of the events."""
    for detector, places, term, review in _by_data_set(problem, peak.u):
        impossible = (term.counts > 0) & (review.rows <= TINY)
        if impossible.any():
            place = detector._place_name(places.positions[impossible].max())
            raise InputError(
                f"the best model gives no events at {place} in {detector.target.name}, where "
                "there is one: add a background, widen the priors or narrow the range"
            )


def quality(
    problem: LogPosterior, u: np.ndarray, observations: Sequence[Observation]
) -> dict[str, Any]:
    """The fields of a `Fit` that say how well it describes the data.

    Points have no `observations`.
    """
    if isinstance(likelihood := problem.likelihood, WindowLikelihood):
        chi2, weight = map(float, _window_terms(problem, u))
        terms = int(np.sum(likelihood.points.valid))
        found: dict[str, Any] = {
            "points": jax.device_get(likelihood.points),
            "range_weight": weight,
        }
    else:
        all_pulls, spectra = [], []
        for observation, (detector, *_, review) in zip(
            observations, _by_data_set(problem, u), strict=True
        ):
            pulls, spectrum = observation._residuals(detector, review)
            all_pulls.append(pulls)
            spectra.append(spectrum)
        pulls = np.concatenate(all_pulls)
        chi2, terms, found = float(pulls @ pulls), len(pulls), {"spectra": spectra}
    dof = max(terms - len(set(problem.space.names) - {PULL}), 0)
    return found | {"chi2": chi2, "dof": dof, "p_value": chi2_tail(chi2, dof) if dof else None}
