"""From a fit's set-up and its observations to its likelihood.

First each detector gets a table: its response, integrated over cells of true recoil energy. The
table is then read at the observation's rows, which are its events, groups of events or bins. This
is done twice: for the likelihood itself, and for the coarse one, a cheap approximation on which a
search starts. The tables do not depend on the events, so many simulated experiments can share them.

A `DetectorModel` is a detector as a function of the fit's parameters, and an `Accuracy` says how
fine its table is. Data sets are "like" if they have the same structure and shapes. They are then
stacked in one `Block`, and share compiled code.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxdm.backend.compiling import compiled
from jaxdm.events.lists import LONG_LIST
from jaxdm.events.observation import Grouping, LikelihoodRows, Observation
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.event_level import EventLikelihood
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.joint import Block, JointLikelihood
from jaxdm.inference.likelihoods.rate_model import RateModel, make_rate_model
from jaxdm.inference.likelihoods.stacking import map_stacked, stackable_sets
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.rates.accuracy import Accuracy

_SAMPLES_PER_CELL = 4  # measured energies, between which the rates at many events are interpolated
# A coarse table has this many times fewer cells than the exact one, down to a least number.
_COARSENING, _LEAST_COARSE_CELLS = 4, 32


class Tables(NamedTuple):
    """One detector's tables, as rate models that have no rows yet.

    Attributes:
        exact: the table for the likelihood itself.
        coarse: the table for the coarse likelihood, which is often the same.
    """

    exact: RateModel
    coarse: RateModel


class Reading(NamedTuple):
    """A data set's table, read at its rows, and the term that gives ln L from the rates there."""

    rate_model: RateModel
    term: Term


@compiled
def make_tables(
    detector_model: DetectorModel,
    space: ParameterSpace,
    accuracy: Accuracy,
    sampled: bool,
    for_bins: bool = False,
) -> Tables:
    """Make one detector's tables, which serve any events.

    If `sampled`, the response is computed at fixed measured energies and interpolated from there,
    which suits very many events or experiments. That is not done if free parameters change the
    detector, nor for one with no resolution, whose rates need no integral. `for_bins` samples the
    counts in bins too.
    """
    detector = detector_model.detector
    is_unsmeared = detector.resolution is None and detector._own_bins is None

    def with_cells(cells: int) -> RateModel:
        """Make the table with so many cells."""
        model = make_rate_model(detector_model, space, dataclasses.replace(accuracy, cells=cells))
        if not sampled or model.detector_varies:
            return model
        response = model.table.response.sampled(_SAMPLES_PER_CELL * cells)
        if for_bins:
            response = response.sampled_in_bins(_SAMPLES_PER_CELL * cells)
        return dataclasses.replace(model, table=model.table.with_response(response))

    exact = with_cells(accuracy.cells)
    if is_unsmeared and space.has_one_peak:
        # Events are read at their own energies. The cells give only the total, so few will do.
        return Tables(exact, with_cells(max(accuracy.cells // _COARSENING, _LEAST_COARSE_CELLS)))
    if sampled and space.has_nearly_linear_halo and space.has_one_peak:
        # Most of such a study's time goes to the coarse likelihood's many derivatives.
        return Tables(exact, with_cells(max(accuracy.cells // 2, _LEAST_COARSE_CELLS)))
    return Tables(exact, coarse=exact)


def shared_tables(fit_setup: FitSetup, index: int) -> Tables:
    """Make the tables of the data set with this `index`, for many experiments to share.

    A suffix such as "_2" is dropped from its parameters' names, unless such a parameter changes the
    table. Like detectors then use the same compiled program.
    """
    detector_model = fit_setup.detector_models[index].without_idle_suffix(fit_setup.space)
    accuracy, for_bins = fit_setup.accuracies[index], fit_setup.bins is not None
    return make_tables(detector_model, fit_setup.space, accuracy, sampled=True, for_bins=for_bins)


def reading_of(rate_model: RateModel, observed: LikelihoodRows) -> Reading:
    """Give one data set's part of a likelihood, from its table and its observation.

    The new rate model predicts the rates at `observed.places`, the energies or bins of the rows.
    `observed.term` turns those rates into the data set's ln L.
    """
    return Reading(rate_model.reading(observed.places), observed.term)


def make_joint_likelihoods(
    fit_setup: FitSetup, read: Callable[..., list[Reading]], *of_data_sets: Sequence[object]
) -> list[JointLikelihood]:
    """Make one or more likelihoods of a fit's data sets, with like data sets stacked in blocks.

    Args:
        fit_setup: the fit's set-up.
        read: gives one data set's reading for each of the likelihoods. It gets the data set's
            `DetectorModel` and `Accuracy`, and its entry in each of `of_data_sets`. Like data
            sets share one trace of it.
        *of_data_sets: sequences with an entry for each data set.
    """
    # A suffix such as "_2" in its parameters' names would keep a data set from being stacked.
    models = [model.without_idle_suffix(fit_setup.space) for model in fit_setup.detector_models]
    arguments = list(zip(models, fit_setup.accuracies, *of_data_sets, strict=True))
    blocks_by_set = []  # for each set of like data sets, its block in each of the likelihoods
    for indices in stackable_sets(arguments):
        # The names of the parameters that multiply each data set's rates, with their suffixes.
        scalings = tuple(fit_setup.detector_models[index].scaling for index in indices)
        readings = map_stacked(read, [arguments[index] for index in indices])
        blocks_by_set.append(
            [Block(reading.rate_model, reading.term, indices, scalings) for reading in readings]
        )
    interaction_model = fit_setup.detector_models[0].interaction_model
    blocks_by_likelihood = zip(*blocks_by_set, strict=True)
    return [JointLikelihood(blocks, interaction_model) for blocks in blocks_by_likelihood]


def _make_joints(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    tables: Sequence[Tables] | None,
    with_coarse: bool,
) -> list[JointLikelihood]:
    """Make the likelihood and then, if `with_coarse`, the one with its events in a few groups.

    Without `tables`, each detector's are made here.
    """
    interaction_model = fit_setup.detector_models[0].interaction_model

    def read(
        detector_model: DetectorModel,
        accuracy: Accuracy,
        observation: Observation,
        detector_tables: Tables | None,
    ) -> list[Reading]:
        """Read one data set's tables for the likelihood and, if `with_coarse`, the coarse one."""
        if detector_tables is None:
            # Events with dates cannot be grouped, so a long list of them has very many rows.
            has_many_rows = observation._is_dated and observation._list_length > LONG_LIST
            detector_tables = make_tables(detector_model, fit_setup.space, accuracy, has_many_rows)
        grouping = Grouping(
            bins=fit_setup.bins,
            most_rows=accuracy.groups,
            coarse_groups=fit_setup.groups,
            is_inelastic=interaction_model.is_inelastic,
            has_one_peak=fit_setup.space.has_one_peak,
        )
        observed = observation._likelihood_rows(detector_model.detector, grouping)
        readings = [reading_of(detector_tables.exact, observed)]
        if with_coarse:
            grouped = observation._coarse_rows(detector_model.detector, grouping)
            readings.append(reading_of(detector_tables.coarse, grouped))
        return readings

    return make_joint_likelihoods(
        fit_setup, read, observations, tables or [None] * len(observations)
    )


def joint_likelihood(fit_setup: FitSetup, observations: Sequence[Observation]) -> JointLikelihood:
    """Make the tables and the likelihood of one experiment, with nothing for a search."""
    (joint,) = _make_joints(fit_setup, observations, tables=None, with_coarse=False)
    return joint


def observe(
    fit_setup: FitSetup, observations: Sequence[Observation], tables: Sequence[Tables] | None = None
) -> EventLikelihood:
    """Make the likelihood of one experiment, with the coarse one that a search needs.

    Many experiments can share their `tables`. Without those, they are made here. The result also
    records whether any simulated observation drew more events than its arrays could hold.
    """
    joint, grouped = _make_joints(fit_setup, observations, tables, with_coarse=True)
    has_overflowed = jnp.stack([observation._has_overflowed for observation in observations]).any()
    # To merge isotopes is to save time by giving all those of an element the same v_min.
    is_elastic = not joint.interaction_model.is_inelastic
    coarse = CoarseLikelihood(grouped, merges_isotopes=fit_setup.merges_isotopes and is_elastic)
    return EventLikelihood(joint, coarse, has_overflowed, fit_setup.merges_isotopes)


event_likelihood = compiled(observe)
"""`observe` as one compiled program, which makes a single experiment's tables and likelihood."""
