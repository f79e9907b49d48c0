"""The extended likelihood of event lists and of counts in bins."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from combinations.reference.experiment import Component, Experiment, Values


class Expectation(NamedTuple):
    """A component's rate at each event or its count in each bin, and its `total` count."""

    rows: np.ndarray
    total: float


@dataclasses.dataclass(frozen=True)
class EventList:
    """Increasing measured energies, and their dates if they have any."""

    energies: np.ndarray
    days: np.ndarray | None = None

    @property
    def counts(self) -> np.ndarray:
        """The events in each row."""
        return np.ones(len(self.energies))

    def expect(self, experiment: Experiment, component: Component) -> Expectation:
        """The expectation of a component that is constant in time."""
        return Expectation(experiment.rates(component, self.energies), experiment.count(component))

    def expect_signal(self, experiment: Experiment, values: Values) -> Expectation:
        """The signal's expectation, at each event's own date if it has one."""
        mean_signal = experiment.signal(values)
        if self.days is None:
            return self.expect(experiment, mean_signal)
        sources = experiment.daily_signal(values, self.days)
        rates = experiment.apparatus.dated_rates(sources, self.energies)
        return Expectation(rates, experiment.count(mean_signal))


@dataclasses.dataclass(frozen=True)
class BinnedCounts:
    """The `counts` between neighbouring `edges`, which span the detector's range."""

    edges: np.ndarray
    counts: np.ndarray

    def expect(self, experiment: Experiment, component: Component) -> Expectation:
        """The expectation of a component that is constant in time."""
        in_bins = experiment.bin_counts(component, self.edges)
        return Expectation(in_bins, in_bins.sum())

    def expect_signal(self, experiment: Experiment, values: Values) -> Expectation:
        """The signal's expectation over the live time."""
        return self.expect(experiment, experiment.signal(values))


Data = EventList | BinnedCounts


class Point(NamedTuple):
    """The `shape` parameter's value, the cross section in cm^2, and the background's events."""

    shape: float
    cross_section: float
    background: float


class Likelihood:
    """ln L = sum of n ln(expected) - the expected total, up to a constant.

    Of the parameters in `truth`, that called `shape_name` may vary.
    """

    def __init__(
        self, experiment: Experiment, exposure: float, data: Data, truth: Values, shape_name: str
    ):
        self.experiment, self.exposure, self.data = experiment, exposure, data
        self.truth, self.shape_name = truth, shape_name
        self.counts = data.counts
        self.signal = functools.cache(self._signal)
        background = data.expect(experiment, experiment.background)
        self.background_shares = background.rows / (background.total or 1.0)

    def _signal(self, shape: float) -> Expectation:
        """The whole exposure's expectation for a cross section of 1 cm^2."""
        signal = self.data.expect_signal(self.experiment, {**self.truth, self.shape_name: shape})
        return Expectation(self.exposure * signal.rows, self.exposure * signal.total)

    def __call__(self, point: Point) -> float:
        signal = self.signal(point.shape)
        expected = point.cross_section * signal.rows + point.background * self.background_shares
        total = point.cross_section * signal.total + point.background
        return float(special.xlogy(self.counts, expected).sum() - total)
