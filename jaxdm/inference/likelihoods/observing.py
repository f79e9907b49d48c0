"""From a design to its tables, and from those and the observations to a likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdm.backend.compiling import compiled
from jaxdm.events.lists import LONG_LIST
from jaxdm.events.observation import Grouping, Observation, Observed
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.coarse import Condensed
from jaxdm.inference.likelihoods.detector_model import Instrument
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.fit_setup import Design
from jaxdm.inference.likelihoods.joint import Block, Joint
from jaxdm.inference.likelihoods.rate_model import Predictor, make_predictor
from jaxdm.inference.likelihoods.stacking import for_each, sets_alike
from jaxdm.inference.parameters.space import Space
from jaxdm.physics.rates.accuracy import Accuracy

_SAMPLES_PER_CELL = 4


class Tables(NamedTuple):
    """What is made once for a detector, whatever its events: its table, and the sketch's."""

    exact: Predictor
    rough: Predictor


@compiled
def make_tables(instrument: Instrument, space: Space, accuracy: Accuracy, sampled: bool) -> Tables:
    """If `sampled`, rates at any events are interpolated, which suits many experiments."""
    exact = make_predictor(instrument, space, accuracy)
    detector = instrument.detector
    if detector.resolution is None and detector._own_bins is None and space.has_one_peak:
        # The cells give only the count, so few will do.
        fewer = dataclasses.replace(accuracy, cells=max(accuracy.cells // 4, 32))
        return Tables(exact, make_predictor(instrument, space, fewer))
    if sampled and not exact.moves:
        response = exact.table.response.sampled(_SAMPLES_PER_CELL * accuracy.cells)
        exact = dataclasses.replace(exact, table=exact.table.with_response(response))
    return Tables(exact, exact)


def shared_tables(design: Design, index: int) -> Tables:
    """One detector's tables for many experiments. Like detectors share the program."""
    instrument = design.instruments[index].unnumbered(design.space)
    return make_tables(instrument, design.space, design.accuracies[index], True)


Reading = tuple[Predictor, Term]


def stacked_joints(
    design: Design, read: Callable[..., list[Reading]], *of_data_sets: Sequence[Any]
) -> list[Joint]:
    """One likelihood for each of the readings that `read` gives of every data set.

    Its arguments are a data set's instrument, its accuracy, and its entries of `of_data_sets`.
    Like data sets share one trace of it.
    """
    instruments = [instrument.unnumbered(design.space) for instrument in design.instruments]
    arguments = list(zip(instruments, design.accuracies, *of_data_sets, strict=True))
    blocks = []
    for indices in sets_alike(arguments):
        scalings = tuple(design.instruments[index].scaling for index in indices)
        readings = for_each(read, [arguments[index] for index in indices])
        blocks.append([Block(*reading, indices, scalings) for reading in readings])
    scattering = design.instruments[0].scattering
    return [Joint(versions, scattering) for versions in zip(*blocks, strict=True)]


def _blocks(
    design: Design,
    observations: Sequence[Observation],
    tables: Sequence[Tables] | None,
    with_sketch: bool,
) -> list[Joint]:
    """The likelihood and, if wanted, its sketch. Without `tables`, they are made here."""
    scattering = design.instruments[0].scattering

    def read(
        instrument: Instrument, accuracy: Accuracy, observation: Observation, made: Tables | None
    ) -> list[Reading]:
        if made is None:
            is_ungrouped = observation._is_dated and observation._list_length > LONG_LIST
            made = make_tables(instrument, design.space, accuracy, is_ungrouped)
        grouping = Grouping(
            bins=design.bins,
            most_rows=accuracy.groups,
            sketch_groups=design.groups,
            is_inelastic=scattering.is_inelastic,
            has_one_peak=design.space.has_one_peak,
        )
        readings = [reading_of(made.exact, observation._observed(instrument.detector, grouping))]
        if with_sketch:
            sketched = observation._sketched(instrument.detector, grouping)
            readings.append(reading_of(made.rough, sketched))
        return readings

    return stacked_joints(design, read, observations, tables or [None] * len(observations))


def reading_of(predictor: Predictor, observed: Observed) -> Reading:
    """The table read in an observation's rows, and that one's term."""
    return predictor.reading(observed.places), observed.term


def joint_likelihood(design: Design, observations: Sequence[Observation]) -> Joint:
    """That of one experiment, with its tables."""
    (joint,) = _blocks(design, observations, None, with_sketch=False)
    return joint


def observe(
    design: Design, observations: Sequence[Observation], tables: Sequence[Tables] | None = None
) -> ExtendedLikelihood:
    """The same with what a search needs. Many experiments can share their `tables`."""
    exact, rough = _blocks(design, observations, tables, with_sketch=True)
    overflow = jnp.stack([observation._has_overflowed for observation in observations]).any()
    sketch = Condensed(rough, rough=design.merges_isotopes and not exact.scattering.is_inelastic)
    return ExtendedLikelihood(exact, sketch, overflow, design.merges_isotopes)


event_likelihood = compiled(observe)
"""Tables and likelihood in one program, for a single experiment."""
