"""From detectors, a model and priors to tables, and from those and events to a likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.inference.likelihoods.condensed import Condensed, grouped, grouped_in_time
from jaxdm.inference.likelihoods.data_sets import DataSet, is_dated
from jaxdm.inference.likelihoods.event_level import (
    MOST_EVENTS,
    ExtendedLikelihood,
    amplitude_rows,
    bin_rows,
    event_rows,
)
from jaxdm.inference.likelihoods.instruments import (
    Instrument,
    check_instruments,
    make_instruments,
    own_priors,
)
from jaxdm.inference.likelihoods.poisson import Counts
from jaxdm.inference.likelihoods.predictions import Predictor, default_cells, make_predictor
from jaxdm.inference.space import Model, Priors, Space, make_space, model_parameters
from jaxdm.physics.scattering import check_interaction
from jaxdm.tracing import is_traced, whole
from jaxdm.user_code.formulas import as_formulas

_GROUPS = (16, 32)  # of the sketch, for a smooth halo and for others
_SAMPLES_PER_CELL = 4
Recorded = Events | Histogram | Amplitudes


class Design(eqx.Module):
    """All that an event-level fit is before it has events."""

    instruments: tuple[Instrument, ...]
    space: Space
    cells: tuple[int, ...] = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    bins: int | None = eqx.field(static=True)


def make_design(
    detectors: Sequence[Any],
    model: Model,
    priors: Priors,
    defaults: Priors | None = None,
    *,
    bins: int | None = None,
    cells: int | None = None,
    need_free: bool = True,
    interaction: Any = None,
) -> Design:
    """`defaults` replace the likelihood's own default priors."""
    instruments = make_instruments(detectors, priors, model_parameters(model), interaction)
    scattering = instruments[0].scattering
    own = own_priors(instruments) | dict(defaults or {}) | scattering.own_priors(priors)
    space = make_space(model, priors, own, need_free)
    check_interaction(scattering.central, [each.detector for each in instruments])
    check_instruments(instruments, space)
    instruments = tuple(each.settled(space.names) for each in instruments)
    centre = np.full(len(space.names), 0.5)
    halo = space.halo(space.values(centre) if is_traced(space) else space.on_host(centre))
    given = cells if cells is None else whole(cells, "cells", least=32)
    return Design(
        instruments,
        space,
        cells=tuple(given or default_cells(each, halo) for each in instruments),
        groups=_GROUPS[halo.cells > _GROUPS[0]],
        bins=bins if bins is None else whole(bins, "bins"),
    )


def design_for(data: Sequence[DataSet], model: Model, priors: Priors, **options: Any) -> Design:
    """`make_design` for measured data."""
    design = make_design([each.detector for each in data], model, priors, **options)
    if design.bins is not None and not any(isinstance(each.events, Events) for each in data):
        raise InputError("bins has no effect: a histogram keeps its own")
    instruments = []
    for each, instrument in zip(data, design.instruments, strict=True):
        if callable(each.detector):
            DataSet(each.events, instrument.detector)  # reports what lies outside the range
        modulated = isinstance(each.events, Amplitudes)
        instruments.append(dataclasses.replace(instrument, modulated=modulated))
    return as_formulas(dataclasses.replace(design, instruments=tuple(instruments)))


class Tables(NamedTuple):
    """What is made once for a detector, whatever its events: its table, and the sketch's."""

    exact: Predictor
    rough: Predictor


@compiled
def make_tables(instrument: Instrument, space: Space, cells: int, sampled: bool) -> Tables:
    """If `sampled`, rates at any events are interpolated, which suits many experiments."""
    exact = make_predictor(instrument, space, cells)
    if instrument.detector.resolution is None:  # the cells give only the count: few will do
        return Tables(exact, make_predictor(instrument, space, max(cells // 4, 32)))
    if sampled and not exact.moves:
        response = exact.table.response.sampled(_SAMPLES_PER_CELL * cells)
        exact = Predictor(instrument, exact.table.with_response(response), exact.whole)
    return Tables(exact, exact)


def observe(design: Design, tables: list[Tables], events: Sequence[Recorded]) -> ExtendedLikelihood:
    """The likelihood of one experiment."""
    exact, rough = [], []
    for (table, cheap), each in zip(tables, events, strict=True):
        data, is_list = DataSet(each, table.instrument.detector), isinstance(each, Events)
        rows = event_rows(data) if is_list and design.bins is None else bin_rows(data, design.bins)
        exact.append((data, table, *rows))
        group = grouped_in_time if data._is_dated else grouped
        rough.append((data, cheap, *(group(data, design.groups) if is_list else rows)))
    overflow = jnp.stack([getattr(each, "overflow", False) for each in events]).any()
    return ExtendedLikelihood(_joined(exact), Condensed(_joined(rough)), overflow)


def _joined(rows: list[tuple[DataSet, Predictor, Array, Array, Array | None]]) -> Counts:
    predictors = tuple(table.reading(places, times) for _, table, places, _, times in rows)
    counts = jnp.concatenate([each[3] for each in rows])
    if not any(each.instrument.modulated for each in predictors):
        return Counts(predictors, counts)
    return Counts(predictors, counts, *jnp.hstack([amplitude_rows(r[0], len(r[2])) for r in rows]))


@compiled
def event_likelihood(design: Design, events: Sequence[Recorded]) -> ExtendedLikelihood:
    """Tables and likelihood in one program, for a single experiment."""
    many = [is_dated(each) and len(each.mask) > MOST_EVENTS for each in events]  # type: ignore[union-attr]
    each = zip(design.instruments, design.cells, many, strict=True)
    return observe(design, [make_tables(a, design.space, b, c) for a, b, c in each], events)
