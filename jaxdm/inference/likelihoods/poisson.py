"""Poisson counts in rows, and the derivatives of their log likelihood."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.inference.likelihoods.instruments import SCALES
from jaxdm.inference.likelihoods.predictions import Prediction, Predictor, predict
from jaxdm.inference.space import Space, Values
from jaxdm.numerics import TINY, dot, log_rates, safe_log


class Score(NamedTuple):
    """Ln L and its gradient; the summed squares of the events' scores; counts over rates."""

    value: Array
    gradient: Array
    information: Array
    residuals: Array


class Counts(eqx.Module):
    """ln L = sum over rows of `counts` x ln rate, less the expected events.

    A row is an event, a group of events or a bin. All data sets' rows follow each other.
    A modulation amplitude's row has no counts. It is `measured` with a Gaussian `precision`.
    """

    predictors: tuple[Predictor, ...]
    counts: Array
    measured: Any = None
    precision: Any = None

    def predictions(self, space: Space, values: Values, rough: bool) -> list[Prediction]:
        return predict(self.predictors, space.halo(values), values, rough)

    def expected(self, predictions: list[Prediction], values: Values) -> tuple[Array, Array]:
        """The rate in each row, and all expected events."""
        pairs = zip(predictions, self.predictors, strict=True)
        rates, total = [], jnp.zeros(())
        for prediction, predictor in pairs:
            each = prediction.total(predictor.instrument, values)
            rates.append(each[:-1])
            if not predictor.instrument.modulated:  # bins may leave gaps
                total += each[:-1].sum() if predictor.binned else each[-1]
        return jnp.concatenate(rates), total

    def log(self, rates: Array, total: Array) -> Array:
        logs = log_rates(rates, self.counts)
        if (binned := self._binned).any():
            # Relative to a perfect fit, so that a large sample keeps its precision.
            logs = jnp.where(binned, safe_log(rates / jnp.maximum(self.counts, 1.0)) + 1, logs)
        if self.precision is not None:
            total += dot(self.precision, (rates - self.measured) ** 2) / 2
        return dot(logs, self.counts) - total

    @property
    def _binned(self) -> np.ndarray:
        return np.repeat([p.binned for p in self.predictors], [p.size for p in self.predictors])

    def is_amplitude(self, name: str) -> bool:
        """Whether a parameter only multiplies the predictions."""
        return name == "cross_section" or any(
            name in (*each.instrument.backgrounds, *each.instrument.scale_names(SCALES[0]))
            for each in self.predictors
        )

    def score(self, space: Space, u: Array, rough: bool) -> Score:
        """From first derivatives alone. The amplitudes' tangents never pass through the halo."""
        shaping = np.array([not self.is_amplitude(name) for name in space.names])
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
            rows = iter(slopes)
            return jnp.stack([next(rows) if on else jnp.zeros(slopes.shape[1:]) for on in shaping])

        here, slopes = jax.vmap(along, out_axes=(None, 0))(axes[shaping])
        chain = jax.vmap(chained, out_axes=(None, 0))
        (rates, total), (of_rates, of_total) = chain(jax.tree.map(padded, slopes), axes)
        inverse = jnp.where(rates > TINY, 1 / jnp.maximum(rates, TINY), 0.0)
        scores = of_rates * inverse[None]
        score = Score(
            value=self.log(rates, total),
            gradient=dot(scores, self.counts) - of_total,
            information=dot(scores * self.counts[None], scores.T),
            residuals=self.counts * inverse,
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
