"""From a design to its tables, and from those and the observations to a likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdm.backend.compiling import compiled
from jaxdm.events.lists import LONG_LIST
from jaxdm.events.observation import Grouping, Observation, Observed
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.joint import Block, JointLikelihood
from jaxdm.inference.likelihoods.rate_model import RateModel, make_rate_model
from jaxdm.inference.likelihoods.stacking import for_each, sets_alike
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.rates.accuracy import Accuracy

_SAMPLES_PER_CELL = 4


class Tables(NamedTuple):
    """What is made once for a detector, whatever its events: its table, and the sketch's."""

    exact: RateModel
    rough: RateModel


@compiled
def make_tables(
    detector_model: DetectorModel, space: ParameterSpace, accuracy: Accuracy, sampled: bool
) -> Tables:
    """If `sampled`, rates at any events are interpolated, which suits many experiments."""
    exact = make_rate_model(detector_model, space, accuracy)
    detector = detector_model.detector
    if detector.resolution is None and detector._own_bins is None and space.has_one_peak:
        # The cells give only the count, so few will do.
        fewer = dataclasses.replace(accuracy, cells=max(accuracy.cells // 4, 32))
        return Tables(exact, make_rate_model(detector_model, space, fewer))
    if sampled and not exact.moves:
        response = exact.table.response.sampled(_SAMPLES_PER_CELL * accuracy.cells)
        exact = dataclasses.replace(exact, table=exact.table.with_response(response))
    return Tables(exact, exact)


def shared_tables(fit_setup: FitSetup, index: int) -> Tables:
    """One detector's tables for many experiments. Like detectors share the program."""
    detector_model = fit_setup.detector_models[index].unnumbered(fit_setup.space)
    return make_tables(detector_model, fit_setup.space, fit_setup.accuracies[index], True)


Reading = tuple[RateModel, Term]


def stacked_joints(
    fit_setup: FitSetup, read: Callable[..., list[Reading]], *of_data_sets: Sequence[Any]
) -> list[JointLikelihood]:
    """One likelihood for each of the readings that `read` gives of every data set.

    Its arguments are a data set's instrument, its accuracy, and its entries of `of_data_sets`.
    Like data sets share one trace of it.
    """
    detector_models = [
        detector_model.unnumbered(fit_setup.space) for detector_model in fit_setup.detector_models
    ]
    arguments = list(zip(detector_models, fit_setup.accuracies, *of_data_sets, strict=True))
    blocks = []
    for indices in sets_alike(arguments):
        scalings = tuple(fit_setup.detector_models[index].scaling for index in indices)
        readings = for_each(read, [arguments[index] for index in indices])
        blocks.append([Block(*reading, indices, scalings) for reading in readings])
    interaction_model = fit_setup.detector_models[0].interaction_model
    return [JointLikelihood(versions, interaction_model) for versions in zip(*blocks, strict=True)]


def _blocks(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    tables: Sequence[Tables] | None,
    with_coarse: bool,
) -> list[JointLikelihood]:
    """The likelihood and, if wanted, its sketch. Without `tables`, they are made here."""
    interaction_model = fit_setup.detector_models[0].interaction_model

    def read(
        detector_model: DetectorModel,
        accuracy: Accuracy,
        observation: Observation,
        made: Tables | None,
    ) -> list[Reading]:
        if made is None:
            is_ungrouped = observation._is_dated and observation._list_length > LONG_LIST
            made = make_tables(detector_model, fit_setup.space, accuracy, is_ungrouped)
        grouping = Grouping(
            bins=fit_setup.bins,
            most_rows=accuracy.groups,
            coarse_groups=fit_setup.groups,
            is_inelastic=interaction_model.is_inelastic,
            has_one_peak=fit_setup.space.has_one_peak,
        )
        readings = [
            reading_of(made.exact, observation._observed(detector_model.detector, grouping))
        ]
        if with_coarse:
            sketched = observation._observed_coarsely(detector_model.detector, grouping)
            readings.append(reading_of(made.rough, sketched))
        return readings

    return stacked_joints(fit_setup, read, observations, tables or [None] * len(observations))


def reading_of(rate_model: RateModel, observed: Observed) -> Reading:
    """The table read in an observation's rows, and that one's term."""
    return rate_model.reading(observed.places), observed.term


def joint_likelihood(fit_setup: FitSetup, observations: Sequence[Observation]) -> JointLikelihood:
    """That of one experiment, with its tables."""
    (joint,) = _blocks(fit_setup, observations, None, with_coarse=False)
    return joint


def observe(
    fit_setup: FitSetup, observations: Sequence[Observation], tables: Sequence[Tables] | None = None
) -> ExtendedLikelihood:
    """The same with what a search needs. Many experiments can share their `tables`."""
    exact, rough = _blocks(fit_setup, observations, tables, with_coarse=True)
    overflow = jnp.stack([observation._has_overflowed for observation in observations]).any()
    coarse_likelihood = CoarseLikelihood(
        rough, rough=fit_setup.merges_isotopes and not exact.interaction_model.is_inelastic
    )
    return ExtendedLikelihood(exact, coarse_likelihood, overflow, fit_setup.merges_isotopes)


event_likelihood = compiled(observe)
"""Tables and likelihood in one program, for a single experiment."""
