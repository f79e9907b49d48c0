"""One data set's term in ln L, as a function of what is predicted for its rows.

A row is an event, a group of events that are counted at one energy, or a bin. A term takes the
`rates` in its rows, which are events for a bin, and otherwise events per keV. It also takes the
`total` of events expected in the detector's whole range. Terms of the same class and shape may be
stacked along a first axis, and then give their sum.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import TINY, log_rates, safe_log
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import Scalar


class Slopes(NamedTuple):
    """The derivatives of a term.

    Attributes:
        of_rates: d ln L / d rate, in each row.
        of_total: d ln L / d total.
        root_curvature: sqrt(-d^2 ln L / d rate^2), in each row.
    """

    of_rates: Array
    of_total: float
    root_curvature: Array


class Term(eqx.Module):
    """The base class of the terms. `counts` are the events in each row."""

    counts: Array
    has_counts: ClassVar[bool] = True  # whether the rows count events, or else `counts` are zeros
    uses_total: ClassVar[bool] = False  # whether ln L depends on the `total`

    @property
    def recorded(self) -> Array:
        """The data in each row: its count of events, or its `measured` value if it has no count."""
        return self.counts

    def recording(self, values: Array) -> Self:
        """Give a copy with `values` in place of the `recorded` data, to fit other data with it."""
        return dataclasses.replace(self, counts=values)

    @property
    def inverse_errors(self) -> Array:
        """One over each row's Gaussian error, or zero for a row that counts events.

        A limit takes from it the variance of the rows, and the noise in its simulated data.
        """
        return 0 * self.counts

    @abc.abstractmethod
    def log(self, rates: Float[Array, "*data_sets rows"], total: Array) -> Float[Array, ""]:
        """Ln L, less the `offset`."""

    @abc.abstractmethod
    def slopes(self, rates: Float[Array, "*data_sets rows"]) -> Slopes:
        """The derivatives of ln L at these rates."""

    @abc.abstractmethod
    def expected_events(self, rates: Array, total: Array) -> Float[Array, ""]:
        """Give the predicted number of events, which is to be compared with the sum of `counts`.

        It is the `total` for a list, the sum of the `rates` for bins, and zero for Gaussian rows.
        """

    @property
    def offset(self) -> Scalar:
        """A constant of ln L that `log` leaves out, since float32 could not resolve the whole."""
        return 0.0

    @property
    def long_list_events(self) -> Scalar:
        """The number of events if this is an `EventList` with a `reference`, and otherwise zero.

        Such a list's ln L holds the predicted `total`, which is near this number and has a rounding
        error in proportion to it. A fit uses this to estimate the rounding error of ln L.
        """
        return 0.0


def _inverse(rates: Array) -> Array:
    """1 / rate, or zero where the rate is as good as zero."""
    return jnp.where(rates > TINY, 1 / jnp.maximum(rates, TINY), 0.0)


class EventList(Term):
    """The extended likelihood of a list, in which a row is one event or a group of n events.

    It is:

        ln L = sum over rows of n ln(rate) - total

    For a list of more than `LONG_LIST` (4096) entries, that sum is too large for float32 to resolve
    its changes. Such a list has a `reference` in each row: a fixed, rough estimate of the rate from
    the events themselves. With N for the number of events, ln L is then the sum of two parts:

        log    = sum of n ln(rate / reference) - (total - N)
        offset = sum of n ln(reference) - N
    """

    reference: Array | None = None
    uses_total: ClassVar[bool] = True

    def log(self, rates: Float[Array, "*data_sets rows"], total: Array) -> Float[Array, ""]:
        if self.reference is not None:
            rates = rates / self.reference
            total = total - self.counts.sum(axis=-1)
        # `log_rates` gives -inf for a zero rate only in a row that has events.
        return dot(log_rates(rates, self.counts).ravel(), self.counts.ravel()) - total.sum()

    def slopes(self, rates: Float[Array, "*data_sets rows"]) -> Slopes:
        inverse = _inverse(rates)
        return Slopes(
            of_rates=self.counts * inverse,
            of_total=-1.0,
            root_curvature=jnp.sqrt(self.counts) * inverse,
        )

    def expected_events(self, rates: Array, total: Array) -> Float[Array, ""]:
        return total.sum()

    @property
    def offset(self) -> Scalar:
        if self.reference is None:
            return 0.0
        return dot(jnp.log(self.reference).ravel(), self.counts.ravel()) - self.long_list_events

    @property
    def long_list_events(self) -> Scalar:
        return 0.0 if self.reference is None else self.counts.sum()


class PoissonBins(Term):
    """The likelihood of Poisson counts n in bins that expect mu events.

    Its constant makes it zero for a perfect fit to whole counts:

        ln L = sum over bins of n ln(mu / max(n, 1)) - (mu - n)
    """

    def log(self, rates: Float[Array, "*data_sets rows"], total: Array) -> Float[Array, ""]:
        at_least_one = jnp.maximum(self.counts, 1.0)
        excess = (rates - at_least_one) / at_least_one  # mu / max(n, 1) - 1
        # log1p is the more precise near a perfect fit, and the plain logarithm far below it.
        is_near = excess > -0.5
        log_if_near = jnp.log1p(jnp.where(is_near, excess, 0.0))
        log_ratio = jnp.where(is_near, log_if_near, safe_log(rates / at_least_one))
        # With m = max(n, 1), -(mu - n) is written as -m excess + (n - m). It then shares `excess`
        # with the logarithm, so that the rounding of `excess` cancels between them.
        of_bins = self.counts * log_ratio - at_least_one * excess + (self.counts - at_least_one)
        return dot(jnp.ones(of_bins.size), of_bins.ravel())

    def slopes(self, rates: Float[Array, "*data_sets rows"]) -> Slopes:
        inverse = _inverse(rates)
        return Slopes(
            of_rates=self.counts * inverse - 1,
            of_total=0.0,
            root_curvature=jnp.sqrt(self.counts) * inverse,
        )

    def expected_events(self, rates: Array, total: Array) -> Float[Array, ""]:
        return rates.sum()


class GaussianRows(Term):
    """The likelihood of `measured` values with Gaussian errors. It counts no events.

    A row is a bin of energy with an amplitude of the yearly modulation. Amplitudes and errors are
    in events: the rate times the exposure and the bin's width. A row whose `inverse_error` is zero
    is left out:

        ln L = -1/2 sum over rows of ((rate - measured) / error)^2
    """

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

    def log(self, rates: Float[Array, "*data_sets rows"], total: Array) -> Float[Array, ""]:
        return -jnp.sum(((rates - self.measured) * self.inverse_error) ** 2) / 2

    def slopes(self, rates: Float[Array, "*data_sets rows"]) -> Slopes:
        return Slopes(
            of_rates=(self.measured - rates) * self.inverse_error**2,
            of_total=0.0,
            root_curvature=self.inverse_error,
        )

    def expected_events(self, rates: Array, total: Array) -> Float[Array, ""]:
        return jnp.zeros(())
