"""Drawing the events of experiments that each have their own truth, in one compiled program.

Each detector has one table for all truths: its response, integrated over cells of true recoil
energy, and read in narrow bins of measured energy. An experiment draws its truth, multiplies that
truth's recoil spectrum by the table, and draws its events from the resulting histogram.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxdm.backend.numerics import stretch
from jaxdm.backend.types import AnyArray
from jaxdm.events.dating import Calendar
from jaxdm.events.sampler import BinSampler, OneUseSampler, Sampler
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.rate_model import RateModel, make_rate_model, predict
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.features import with_background_lines
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.table import on_sample_days
from jaxdm.studies.truths.varying import Truth, VaryingTruth
from jaxdm.studies.world import Population

_BINS_PER_CELL = 2
_CALENDAR_CELLS = 128  # runs of narrow bins, each of which has its own distribution of dates


class ExpectedInBins(NamedTuple):
    """What one data set expects in each of its bins, from the signal and from all backgrounds."""

    signal: Float[Array, "bins"]
    background: Float[Array, "bins"]

    @property
    def events(self) -> Float[Array, "bins"]:
        """Their sum."""
        return self.signal + self.background


class VaryingPopulation(Population):
    """All the experiments of a study whose truth varies.

    The inherited `samplers` are those of the mean spectrum over the truths. They only lend each
    experiment their capacity, which is the length of its list of events.

    Attributes:
        truths: what draws each experiment's truth.
        rate_models: for each data set, what predicts the events in its narrow bins.
        of_members: if only the member varies and there are no dates, each data set's events in
            those bins for every member, which an experiment then only looks up.
    """

    truths: VaryingTruth
    rate_models: tuple[RateModel, ...]
    of_members: tuple[Float[AnyArray, "members _bins"], ...] | None

    def draw(self, index: UInt32[Array, ""]) -> list[Any]:
        """Draw the experiment with this index: each data set's `Events`, or its `Counts`."""
        truth = self.truths.of_experiment(index)
        calendars: list[Calendar | None] = [None] * len(self.rate_models)
        if self.of_members is not None:
            events = [jnp.asarray(of_all)[truth.member] for of_all in self.of_members]
        else:
            histograms = expected_in_bins(self.rate_models, truth)
            events = [histogram.events for histogram in histograms]
            pairs = zip(self.rate_models, histograms, strict=True)
            calendars = [_calendar(truth, model, bins.background) for model, bins in pairs]
        data_sets = zip(self.samplers, self.rate_models, events, calendars, strict=True)
        samplers = [_sampler_like(*data_set) for data_set in data_sets]
        keyed = zip(self.keys, samplers, strict=True)
        return [sampler.experiment(key, index) for key, sampler in keyed]

    def own_values(self, index: UInt32[Array, ""]) -> Values:
        """Give the true values that vary, for the experiment with this index."""
        values = self.truths.of_experiment(index).values
        return {name: values[name] for name in self.truths.varying}

    def part(self, data_sets: slice) -> "VaryingPopulation":
        """Give a population of only these data sets, with the same truths and events."""
        fields = ("keys", "detectors", "samplers", "rate_models", "of_members")
        given = {name: getattr(self, name) for name in fields}
        parts = {name: value[data_sets] for name, value in given.items() if value is not None}
        return dataclasses.replace(self, **parts)


def binned_rate_model(
    detector_model: DetectorModel, space: ParameterSpace, accuracy: Accuracy
) -> RateModel:
    """Tabulate a detector for all truths in the `space`, in its own bins or else in narrow ones.

    Narrow bins crowd at the threshold, and at any lines of a background.
    """
    rate_model = make_rate_model(detector_model, space, accuracy)
    # The table would keep the space's halo, in whose place an ensemble puts its members.
    table = dataclasses.replace(rate_model.table, kept_halo=None)
    detector = detector_model.detector
    bins: AnyArray
    if detector._own_bins is not None:
        bins = detector._own_bins
    else:
        steps = np.linspace(0, 1, _BINS_PER_CELL * accuracy.cells + 1)
        edges = stretch(detector.q_min, detector.q_max, steps)
        edges = with_background_lines(edges, detector, accuracy.cells)
        bins = jnp.stack([edges[:-1], edges[1:]], axis=1)
    return dataclasses.replace(rate_model, table=table).reading(InBins(bins))


def edges_of(rate_model: RateModel) -> Float[Array, "edges"]:
    """Give the edges in keV of the narrow bins that `binned_rate_model` made."""
    assert isinstance(rate_model.places, InBins)
    bins = rate_model.places.edges
    return jnp.append(bins[:, 0], bins[-1, 1])


def expected_in_bins(rate_models: Sequence[RateModel], truth: Truth) -> list[ExpectedInBins]:
    """Give each data set's expected events in its bins, for one truth."""
    predictions = predict(rate_models, _signal_of(rate_models[0], truth), truth.values)
    histograms = []
    for rate_model, components in zip(rate_models, predictions, strict=True):
        signal, background = components.scaled([rate_model.detector_model.scaling], truth.values)
        # The last entry is the total. Rounding can leave a bin just below zero.
        histograms.append(ExpectedInBins(jnp.maximum(signal[:-1], 0.0), background[:-1]))
    return histograms


def _signal_of(rate_model: RateModel, truth: Truth) -> Signal:
    """Give a truth's WIMPs at one zeptobarn, with integrals so fine that they need no check."""
    halo = truth.halo._for_unchecked_use()
    return rate_model.detector_model.interaction_model.signal(halo, truth.values)


def _sampler_like(
    mean_sampler: Sampler | BinSampler,
    rate_model: RateModel,
    events: Float[Array, "bins"],
    calendar: Calendar | None,
) -> Sampler | BinSampler:
    """Make a sampler of this kind and capacity, for the expected `events` in the model's bins."""
    if isinstance(mean_sampler, BinSampler):
        return dataclasses.replace(mean_sampler, means=events)
    edges = edges_of(rate_model)
    return OneUseSampler(edges, events, events.sum(), mean_sampler.capacity, calendar)


def _calendar(
    truth: Truth, rate_model: RateModel, background: Float[Array, "bins"]
) -> Calendar | None:
    """Tabulate the dates of a truth's events, or give None for a detector that records none.

    The `background` in each narrow bin is steady through the year.
    """
    detector = rate_model.detector_model.detector
    if detector.live is None or detector._own_bins is not None:
        return None
    held = rate_model.held_at(truth.values)
    assert held.rows is not None and held.table.sample_days is not None
    size = truth.values["cross_section"] * held.detector_model.scaling.efficiency(truth.values)
    daily = size * on_sample_days(held.table, held.rows, _signal_of(held, truth)) + background[None]
    in_cells = daily.reshape(len(daily), _CALENDAR_CELLS, -1).sum(axis=2)
    edges = edges_of(held)[:: len(background) // _CALENDAR_CELLS]
    return Calendar(held.table.detector.live, edges, held.table.sample_days, in_cells)
