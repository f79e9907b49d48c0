"""The log likelihood of several data sets together, and its derivatives."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.types import Scalar, T
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.interaction_model import InteractionModel
from jaxdm.inference.likelihoods.rate_model import RateModel, predict
from jaxdm.inference.likelihoods.scaling import RateComponents, Scaling
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.rates.recoils import Signal
from jaxdm.quantities.parameter import Role


class Block(eqx.Module):
    """One data set, or several like ones whose arrays are stacked and so share their code.

    For each of them there is one of the `indices` among all data sets, and one of the `scalings`.
    """

    rate_model: RateModel
    term: Term
    indices: tuple[int, ...] = eqx.field(static=True)
    scalings: tuple[Scaling, ...] = eqx.field(static=True)

    @property
    def is_stacked(self) -> bool:
        return len(self.indices) > 1

    def map(self, function: Callable[[RateModel], T]) -> T:
        """A `function` of one data set's predictor, for each of them."""
        return (jax.vmap(function) if self.is_stacked else function)(self.rate_model)


class Expected(NamedTuple):
    """A block's `rates` in its rows, and its `total` of events in the whole range."""

    rates: Array
    total: Array


class Score(NamedTuple):
    """Ln L and its gradient, the part of minus its Hessian that needs no second derivatives of the
    rates, and `residuals`: the derivatives of ln L by what is `Expected` in each block."""

    value: Array
    gradient: Array
    information: Array
    residuals: list[Expected]


class JointLikelihood(eqx.Module):
    """ln L = the sum of the `blocks`' terms. They share one `interaction_model`."""

    blocks: tuple[Block, ...]
    interaction_model: InteractionModel

    def predict(self, signal: Signal, values: Values, rough: bool = False) -> list[RateComponents]:
        """One for each block. Those with one data set share a call of the halo."""
        single = [block.rate_model for block in self.blocks if not block.is_stacked]
        of_single = iter(predict(single, signal, values, rough) if single else ())
        return [
            block.map(lambda rate_model: predict([rate_model], signal, values, rough)[0])
            if block.is_stacked
            else next(of_single)
            for block in self.blocks
        ]

    def predictions(
        self, space: ParameterSpace, values: Values, rough: bool
    ) -> list[RateComponents]:
        """`predict` with the space's halo."""
        return self.predict(
            self.interaction_model.signal(space.halo(values), values), values, rough
        )

    def expected(self, predictions: list[RateComponents], values: Values) -> list[Expected]:
        """The predictions at the amplitudes in `values`."""
        pairs = zip(self.blocks, predictions, strict=True)
        totals = [prediction.total(block.scalings, values) for block, prediction in pairs]
        return [Expected(total[..., :-1], total[..., -1]) for total in totals]

    def log(self, expected: list[Expected]) -> Array:
        """Ln L less the `offset`."""
        pairs = zip(self.blocks, expected, strict=True)
        return _sum([block.term.log(*mean) for block, mean in pairs])

    def events(self, expected: list[Expected]) -> Array:
        """The mean of the sum of the `counts`."""
        pairs = zip(self.blocks, expected, strict=True)
        return _sum([block.term.expected_events(*mean) for block, mean in pairs])

    @property
    def offset(self) -> Scalar:
        return _sum([block.term.offset for block in self.blocks])

    @property
    def listed(self) -> Scalar:
        return _sum([block.term.listed for block in self.blocks])

    @property
    def counts(self) -> Array:
        """The events in all rows, block after block."""
        return joined([block.term.counts for block in self.blocks])

    def by_data_set(self, of_blocks: Sequence[T]) -> list[T]:
        """From a pytree for each block to one for each data set, in their own order."""
        found = {}
        for block, tree in zip(self.blocks, of_blocks, strict=True):
            for row, index in enumerate(block.indices):
                found[index] = (
                    jax.tree.map(operator.itemgetter(row), tree) if block.is_stacked else tree
                )
        return [found[index] for index in sorted(found)]

    def with_counts(self, counts: Array) -> "JointLikelihood":
        """With other `counts` in the same rows, data set after data set."""
        sizes = {i: block.rate_model.size for block in self.blocks for i in block.indices}
        parts = jnp.split(counts, np.cumsum([sizes[index] for index in sorted(sizes)])[:-1])
        blocks = []
        for block in self.blocks:
            stacked = jnp.stack([parts[index] for index in block.indices])
            term = dataclasses.replace(block.term, counts=stacked.reshape(block.term.counts.shape))
            blocks.append(dataclasses.replace(block, term=term))
        return JointLikelihood(tuple(blocks), self.interaction_model)

    def score(self, space: ParameterSpace, u: Array, rough: bool) -> Score:
        """From first derivatives alone."""
        predict = functools.partial(self.predictions, space, rough=rough)
        expected, changes = with_first_derivatives(predict, self.expected, space, u)
        gradient, scores, residuals = [], [], []
        for block, mean, change in zip(self.blocks, expected, changes, strict=True):
            slopes = block.term.slopes(mean.rates)
            of_rates, of_total = (part.reshape(len(u), -1) for part in change)
            through_total = slopes.of_total * of_total.sum(axis=1)
            gradient.append(dot(of_rates, slopes.of_rates.ravel()) + through_total)
            scores.append(of_rates * slopes.root_curvature.reshape(1, -1))
            residuals.append(Expected(slopes.of_rates, jnp.full_like(mean.total, slopes.of_total)))
        all_scores = jnp.concatenate(scores, axis=1)
        return Score(self.log(expected), _sum(gradient), dot(all_scores, all_scores.T), residuals)


def with_first_derivatives(
    predict: Callable[[Values], list[RateComponents]],
    scale: Callable[[list[RateComponents], Values], T],
    space: ParameterSpace,
    u: Array,
) -> tuple[T, T]:
    """`scale(predict(values), values)` at a point of the cube, and its derivatives there.

    These lie along a new first axis. The amplitudes' tangents never pass through `predict`.
    """
    shaping = ~space.axes_with(Role.AMPLITUDE)
    axes = jnp.eye(len(u), dtype=u.dtype)

    def along(axis: Array) -> tuple[list[RateComponents], list[RateComponents]]:
        return jax.jvp(lambda at: predict(space.values(at)), (u,), (axis,))

    def chained(slope: list[RateComponents], axis: Array) -> tuple[T, T]:
        return jax.jvp(lambda each, at: scale(each, space.values(at)), (here, u), (slope, axis))

    def padded(slopes: Array) -> Array:
        """With a row of zeros for each amplitude."""
        zeros = jnp.zeros((1, *slopes.shape[1:]))
        return jnp.concatenate([zeros, slopes])[np.cumsum(shaping) * shaping]

    here, slopes = jax.vmap(along, out_axes=(None, 0))(axes[shaping])
    return jax.vmap(chained, out_axes=(None, 0))(jax.tree.map(padded, slopes), axes)


def joined(parts: Sequence[Array]) -> Array:
    """All the entries of some arrays as one vector."""
    return jnp.concatenate([part.ravel() for part in parts])


def _sum(terms: Sequence[Any]) -> Any:
    return functools.reduce(operator.add, terms)
