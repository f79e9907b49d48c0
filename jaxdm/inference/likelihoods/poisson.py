"""Poisson counts in rows, and the derivatives of their log likelihood."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.inference.likelihoods.predictions import Prediction, Predictor, predict
from jaxdm.inference.parameters.space import Space, Values
from jaxdm.numerics import TINY, dot, log_rates, safe_log
from jaxdm.parameter import Role
from jaxdm.tracing import Scalar


class Score(NamedTuple):
    """Ln L and its gradient; the summed squares of the events' scores; d ln L / d rate."""

    value: Array
    gradient: Array
    information: Array
    residuals: Array


class Counts(eqx.Module):
    """ln L = sum over rows of `counts` x ln rate, less the expected events.

    A row is an event, a group of events or a bin. All data sets' rows follow each other.
    A modulation amplitude's row has no counts. It is `measured` with a Gaussian `precision`.

    A large sample's terms would cancel beyond what float32 resolves, so differences are summed. A
    bin is held against a perfect fit. A long list is held against a `reference` rate in each row,
    which is 1 in the other rows, and against its `listed` events; that leaves out the `offset`.
    """

    predictors: tuple[Predictor, ...]
    counts: Array
    measured: Any = None
    precision: Any = None
    reference: Array | None = None
    listed: Scalar = 0.0

    def predictions(self, space: Space, values: Values, rough: bool) -> list[Prediction]:
        return predict(self.predictors, space.halo(values), values, rough)

    def expected(self, predictions: list[Prediction], values: Values) -> tuple[Array, Array]:
        """The rate in each row, and the events that are expected in all the lists."""
        pairs = zip(predictions, self.predictors, strict=True)
        rates, total = [], jnp.zeros(())
        for prediction, predictor in pairs:
            each = prediction.total(predictor.instrument, values)
            rates.append(each[:-1])
            if not predictor.binned:
                total += each[-1]
        return jnp.concatenate(rates), total

    def log(self, rates: Array, total: Array) -> Array:
        """Ln L less the `offset`, from what `expected` gives."""
        if self.reference is None:
            logs = log_rates(rates, self.counts)
        else:
            logs, total = log_rates(rates / self.reference, self.counts), total - self.listed
        if self.precision is not None:
            total += dot(self.precision, (rates - self.measured) ** 2) / 2
        if not self.is_bin.any():
            return dot(logs, self.counts) - total
        terms = jnp.where(self.is_bin, _from_perfect(rates, self.counts), logs * self.counts)
        return terms.sum() - total

    @property
    def offset(self) -> Scalar:
        if self.reference is None:
            return 0.0
        return dot(jnp.log(self.reference), self.counts) - self.listed

    @property
    def is_bin(self) -> np.ndarray:
        """Which rows are bins of counts. Their rates are their own expected events."""
        are_bins = [p.binned and not p.instrument.modulated for p in self.predictors]
        return np.repeat(are_bins, [p.size for p in self.predictors])

    def score(self, space: Space, u: Array, rough: bool) -> Score:
        """From first derivatives alone. The amplitudes' tangents never pass through the halo."""
        shaping = ~space.axes_with(Role.AMPLITUDE)
        axes = jnp.eye(len(u), dtype=u.dtype)

        def predictions(at: Array) -> list[Prediction]:
            return self.predictions(space, space.values(at), rough)

        def along(axis: Array) -> tuple[list[Prediction], list[Prediction]]:
            return jax.jvp(predictions, (u,), (axis,))

        def chained(slope: list[Prediction], axis: Array) -> tuple[tuple[Array, Array], ...]:
            return jax.jvp(
                lambda each, at: self.expected(each, space.values(at)), (here, u), (slope, axis)
            )

        def padded(slopes: Array) -> Array:
            """With a row of zeros for each amplitude."""
            zeros = jnp.zeros((1, *slopes.shape[1:]))
            return jnp.concatenate([zeros, slopes])[np.cumsum(shaping) * shaping]

        here, slopes = jax.vmap(along, out_axes=(None, 0))(axes[shaping])
        chain = jax.vmap(chained, out_axes=(None, 0))
        (rates, total), (of_rates, of_total) = chain(jax.tree.map(padded, slopes), axes)
        inverse = jnp.where(rates > TINY, 1 / jnp.maximum(rates, TINY), 0.0)
        scores = of_rates * inverse[None]
        residuals = self.counts * inverse - self.is_bin
        score = Score(
            value=self.log(rates, total),
            gradient=dot(of_rates, residuals) - of_total,
            information=dot(scores * self.counts[None], scores.T),
            residuals=residuals,
        )
        if self.precision is None:
            return score
        pulls = self.precision * (self.measured - rates)
        return Score(
            score.value,
            score.gradient + dot(of_rates, pulls),
            score.information + dot(of_rates * self.precision[None], of_rates.T),
            score.residuals + pulls,
        )


def _from_perfect(expected: Array, counts: Array) -> Array:
    """Each bin's n ln(mu / n) - (mu - n), which is zero for a perfect fit."""
    seen = jnp.maximum(counts, 1.0)
    excess = (expected - seen) / seen
    is_near = excess > -0.5
    logs = jnp.where(is_near, jnp.log1p(jnp.where(is_near, excess, 0.0)), safe_log(expected / seen))
    # Both terms come from one `excess`, so that its rounding cancels between them.
    return counts * logs - seen * excess + (counts - seen)
