"""One data set's term in ln L, as a function of what is predicted for its rows.

A term takes the `rates` in its rows, and the `total` of events expected in the detector's whole
range. The terms of like data sets may be stacked along a first axis, and then give their sum.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import TINY, dot, log_rates, safe_log
from jaxdm.backend.types import Scalar


class Slopes(NamedTuple):
    """d ln L / d rate, d ln L / d total, and sqrt(-d^2 ln L / d rate^2)."""

    of_rates: Array
    of_total: float
    root_curvature: Array


class Term(eqx.Module):
    """`counts` are the events in each row."""

    counts: Array
    has_counts: ClassVar[bool] = True
    uses_total: ClassVar[bool] = False

    @property
    def recorded(self) -> Array:
        """What was measured in each row."""
        return self.counts

    def recording(self, values: Array) -> Self:
        """The same term for other `recorded` values."""
        return dataclasses.replace(self, counts=values)

    @property
    def inverse_errors(self) -> Array:
        """One over each row's Gaussian error, or zero if it has none."""
        return 0 * self.counts

    @abc.abstractmethod
    def log(self, rates: Array, total: Array) -> Array:
        """Ln L, less the `offset`."""

    @abc.abstractmethod
    def slopes(self, rates: Array) -> Slopes: ...

    @abc.abstractmethod
    def expected_events(self, rates: Array, total: Array) -> Array:
        """The mean of the sum of the `counts`."""

    @property
    def offset(self) -> Scalar:
        """A constant that `log` leaves out, since float32 could not resolve their sum."""
        return 0.0

    @property
    def listed(self) -> Scalar:
        """The events of a long list, whose expected number is rounded as a whole."""
        return 0.0


def _inverse(rates: Array) -> Array:
    return jnp.where(rates > TINY, 1 / jnp.maximum(rates, TINY), 0.0)


class EventList(Term):
    """ln L = sum of counts x ln rate - total, where a row is an event or a group of events.

    A long list's terms would cancel beyond what float32 resolves. It is therefore held against a
    `reference` rate in each row, and against its own number of events.
    """

    reference: Array | None = None
    uses_total: ClassVar[bool] = True

    def log(self, rates: Array, total: Array) -> Array:
        excess = total
        if self.reference is not None:
            rates, excess = rates / self.reference, total - self.counts.sum(axis=-1)
        return dot(log_rates(rates, self.counts).ravel(), self.counts.ravel()) - excess.sum()

    def slopes(self, rates: Array) -> Slopes:
        inverse = _inverse(rates)
        return Slopes(self.counts * inverse, -1.0, jnp.sqrt(self.counts) * inverse)

    def expected_events(self, rates: Array, total: Array) -> Array:
        return total.sum()

    @property
    def offset(self) -> Scalar:
        if self.reference is None:
            return 0.0
        return dot(jnp.log(self.reference).ravel(), self.counts.ravel()) - self.listed

    @property
    def listed(self) -> Scalar:
        return 0.0 if self.reference is None else self.counts.sum()


class PoissonBins(Term):
    """ln L = sum over bins of n ln(mu / n) - (mu - n), which is zero for a perfect fit."""

    def log(self, rates: Array, total: Array) -> Array:
        seen = jnp.maximum(self.counts, 1.0)
        excess = (rates - seen) / seen
        is_near = excess > -0.5
        near = jnp.log1p(jnp.where(is_near, excess, 0.0))
        logs = jnp.where(is_near, near, safe_log(rates / seen))
        # Both terms come from one `excess`, so that its rounding cancels between them.
        of_bins = self.counts * logs - seen * excess + (self.counts - seen)
        return dot(jnp.ones(of_bins.size), of_bins.ravel())

    def slopes(self, rates: Array) -> Slopes:
        inverse = _inverse(rates)
        return Slopes(self.counts * inverse - 1, 0.0, jnp.sqrt(self.counts) * inverse)

    def expected_events(self, rates: Array, total: Array) -> Array:
        return rates.sum()


class GaussianRows(Term):
    """ln L = -1/2 sum of ((rate - measured) / error)^2. It counts no events."""

    measured: Array
    inverse_error: Array
    has_counts: ClassVar[bool] = False

    @property
    def recorded(self) -> Array:
        return self.measured

    def recording(self, values: Array) -> Self:
        return dataclasses.replace(self, measured=values)

    @property
    def inverse_errors(self) -> Array:
        return self.inverse_error

    def log(self, rates: Array, total: Array) -> Array:
        return -jnp.sum(((rates - self.measured) * self.inverse_error) ** 2) / 2

    def slopes(self, rates: Array) -> Slopes:
        return Slopes((self.measured - rates) * self.inverse_error**2, 0.0, self.inverse_error)

    def expected_events(self, rates: Array, total: Array) -> Array:
        return jnp.zeros(())
