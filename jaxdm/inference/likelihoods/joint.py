"""The log likelihood of several data sets together, and its derivatives.

Each data set has rows. A row is an event, a bin, or a group of events so close in energy that they
are counted at their mean. The data set's `RateModel` predicts the rates in those rows, and its
`Term` turns them into its part of ln L. An evaluation has three steps: `predict` does the costly
physics, `expected` multiplies that by the amplitudes (the cross section, the efficiencies and the
backgrounds' sizes), and `log` compares the result with the data.

Derivatives are taken at a point `u` of the unit cube, in which each free number runs from 0 to 1
across the range of its prior. The `ParameterSpace` turns `u` into named values and a halo.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import Scalar, T
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.interaction_model import InteractionModel
from jaxdm.inference.likelihoods.rate_model import RateModel, predict
from jaxdm.inference.likelihoods.scaling import AmplitudeNames, RateComponents
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.rates.recoils import Signal
from jaxdm.quantities.parameter import Role


class Block(eqx.Module):
    """One data set, or several of the same structure and shapes, which share compiled code.

    If there are several, each array in `rate_model` and `term` has a first axis for them.

    Attributes:
        rate_model: what predicts the rates in the rows.
        term: what gives ln L from those rates.
        indices: the position of each of these data sets among all of the fit's.
        scalings: the names of each data set's amplitudes.
    """

    rate_model: RateModel
    term: Term
    indices: tuple[int, ...] = eqx.field(static=True)
    scalings: tuple[AmplitudeNames, ...] = eqx.field(static=True)

    @property
    def is_stacked(self) -> bool:
        """Whether the block has several data sets."""
        return len(self.indices) > 1

    def map(self, function: Callable[[RateModel], T]) -> T:
        """Apply a `function` to each data set's rate model. Several results come stacked."""
        if self.is_stacked:
            return jax.vmap(function)(self.rate_model)
        return function(self.rate_model)


class ExpectedRates(NamedTuple):
    """What a block expects, with the signal and the backgrounds summed.

    Attributes:
        rates: the rate in each row, in events per keV or per bin.
        total: the number of events in the detector's whole range.
    """

    rates: Float[Array, "*data_sets rows"]
    total: Float[Array, "*data_sets"]


class Score(NamedTuple):
    """Ln L at a point of the unit cube, with all that first derivatives of the rates can tell.

    Attributes:
        value, gradient: ln L and its gradient.
        information: the observed Fisher information in the Gauss-Newton approximation. That is the
            part of minus the Hessian that needs no second derivatives of the rates.
        residuals: for each block, the derivatives of ln L by each of its expected numbers. The
            rest of the Hessian is the sum of these times those numbers' second derivatives.
    """

    value: Float[Array, ""]
    gradient: Float[Array, "axes"]
    information: Float[Array, "axes axes"]
    residuals: list[ExpectedRates]


class JointLikelihood(eqx.Module):
    """The likelihood of all of a fit's data sets, whose logarithm is the sum of their terms.

    A list of events, for example, has the extended likelihood:

        ln L = sum over events of ln rate(measured energy) - expected number of events

    Attributes:
        blocks: the data sets, with like ones stacked.
        interaction_model: the interaction, which they all share.
    """

    blocks: tuple[Block, ...]
    interaction_model: InteractionModel

    def predict(
        self, signal: Signal, values: Values, merge_isotopes: bool = False
    ) -> list[RateComponents]:
        """Give each block's signal and backgrounds, before the amplitudes multiply them.

        All blocks that are not stacked share one evaluation of the halo. If `merge_isotopes`, all
        isotopes of an element are given the same v_min, which is quicker.
        """

        def predict_one(rate_model: RateModel) -> RateComponents:
            """Predict for one data set of a stacked block, as a list of one rate model."""
            return predict([rate_model], signal, values, merge_isotopes)[0]

        singles = [block.rate_model for block in self.blocks if not block.is_stacked]
        of_singles = iter(predict(singles, signal, values, merge_isotopes) if singles else ())
        return [
            block.map(predict_one) if block.is_stacked else next(of_singles)
            for block in self.blocks
        ]

    def predictions(
        self, space: ParameterSpace, values: Values, merge_isotopes: bool
    ) -> list[RateComponents]:
        """Give each block's signal and backgrounds, before the amplitudes, at a fit's `values`.

        This builds the halo and the WIMP from those named parameters, and passes them to `predict`.
        """
        signal = self.interaction_model.signal(space.halo(values), values)
        return self.predict(signal, values, merge_isotopes)

    def expected(self, predictions: list[RateComponents], values: Values) -> list[ExpectedRates]:
        """Multiply each block's prediction by the amplitudes in `values`, and sum its parts."""
        pairs = zip(self.blocks, predictions, strict=True)
        sums = [prediction.total(block.scalings, values) for block, prediction in pairs]
        # The last entry after the rows is the number of events in the detector's whole range.
        return [ExpectedRates(rates=entries[..., :-1], total=entries[..., -1]) for entries in sums]

    def log(self, expected: list[ExpectedRates]) -> Float[Array, ""]:
        """Give ln L, less the `offset`, for what each block expects."""
        pairs = zip(self.blocks, expected, strict=True)
        return _sum([block.term.log(mean.rates, mean.total) for block, mean in pairs])

    def expected_events(self, expected: list[ExpectedRates]) -> Float[Array, ""]:
        """Give the expected number of events in all data sets: the mean of the `counts`' sum."""
        pairs = zip(self.blocks, expected, strict=True)
        return _sum([block.term.expected_events(mean.rates, mean.total) for block, mean in pairs])

    @property
    def offset(self) -> Scalar:
        """The constant that `log` leaves out of long lists' ln L, to keep float32's precision."""
        return _sum([block.term.offset for block in self.blocks])

    @property
    def long_list_events(self) -> Scalar:
        """The number of events in the lists that are long enough to have an `offset`.

        Their ln L holds a predicted count near this number, with a rounding error in proportion
        to it. A fit uses this number to estimate the rounding error of ln L.
        """
        return _sum([block.term.long_list_events for block in self.blocks])

    @property
    def counts(self) -> Float[Array, "rows"]:
        """The events in all rows, block after block."""
        return joined([block.term.counts for block in self.blocks])

    @property
    def background_names(self) -> list[str]:
        """The names of all backgrounds' parameters, free or not, block after block."""
        scalings = [scaling for block in self.blocks for scaling in block.scalings]
        return [name for scaling in scalings for name in scaling.backgrounds]

    def by_data_set(self, of_blocks: Sequence[T]) -> list[T]:
        """Turn a pytree for each block into one for each data set, in the data sets' order."""
        by_index = {}
        for block, tree in zip(self.blocks, of_blocks, strict=True):
            if block.is_stacked:
                for position, index in enumerate(block.indices):
                    by_index[index] = jax.tree.map(operator.itemgetter(position), tree)
            else:
                by_index[block.indices[0]] = tree
        return [by_index[index] for index in sorted(by_index)]

    def with_counts(self, counts: Float[Array, "rows"]) -> "JointLikelihood":
        """Give a copy with other `counts` in the same rows, listed data set after data set."""
        rows = {index: block.rate_model.size for block in self.blocks for index in block.indices}
        ends = np.cumsum([rows[index] for index in sorted(rows)])
        by_data_set = jnp.split(counts, ends[:-1])
        blocks = []
        for block in self.blocks:
            stacked = jnp.stack([by_data_set[index] for index in block.indices])
            term = dataclasses.replace(block.term, counts=stacked.reshape(block.term.counts.shape))
            blocks.append(dataclasses.replace(block, term=term))
        return JointLikelihood(tuple(blocks), self.interaction_model)

    def score(self, space: ParameterSpace, u: Float[Array, "axes"], merge_isotopes: bool) -> Score:
        """Give ln L, its gradient and its Gauss-Newton curvature at a point `u` of the unit cube.

        With r_i the rate in row i, and N each data set's expected number of events:

            gradient = sum_i (d ln L / d r_i) (d r_i / d u) + sum_N (d ln L / d N) (d N / d u)
            information = sum_i (-d^2 ln L / d r_i^2) (d r_i / d u) (d r_i / d u)^T

        If `merge_isotopes`, all isotopes of an element are given the same v_min.
        """
        predict = functools.partial(self.predictions, space, merge_isotopes=merge_isotopes)
        expected, jacobians = with_first_derivatives(predict, self.expected, space, u)
        gradients, weighted_jacobians, residuals = [], [], []
        for block, mean, jacobian in zip(self.blocks, expected, jacobians, strict=True):
            # These are d ln L / d r_i, d ln L / d N, and sqrt(-d^2 ln L / d r_i^2).
            slopes = block.term.slopes(mean.rates)
            # The first axis is the cube's. The second runs over all of the block's data sets.
            rates_jacobian = jacobian.rates.reshape(len(u), -1)
            total_jacobian = jacobian.total.reshape(len(u), -1)
            through_total = slopes.of_total * total_jacobian.sum(axis=1)
            gradients.append(dot(rates_jacobian, slopes.of_rates.ravel()) + through_total)
            weighted_jacobians.append(rates_jacobian * slopes.root_curvature.reshape(1, -1))
            residuals.append(
                ExpectedRates(slopes.of_rates, jnp.full_like(mean.total, slopes.of_total))
            )
        weighted = jnp.concatenate(weighted_jacobians, axis=1)
        return Score(
            value=self.log(expected),
            gradient=_sum(gradients),
            information=dot(weighted, weighted.T),
            residuals=residuals,
        )


def with_first_derivatives(
    predict: Callable[[Values], list[RateComponents]],
    scale: Callable[[list[RateComponents], Values], T],
    space: ParameterSpace,
    u: Float[Array, "axes"],
) -> tuple[T, T]:
    """Give `scale(predict(values), values)` at a point `u` of the cube, and its derivatives there.

    `scale` applies the amplitudes, as `JointLikelihood.expected` does. The costly `predict` must
    not depend on them, so it is differentiated only along the other axes. The derivatives have a
    new first axis, for the axes of the cube.
    """
    changes_prediction = ~space.axes_with(Role.AMPLITUDE)
    directions = jnp.eye(len(u), dtype=u.dtype)

    def predict_along(direction: Array) -> tuple[list[RateComponents], list[RateComponents]]:
        """Give the predictions at `u`, and their derivative in one direction of the cube."""
        return jax.jvp(lambda point: predict(space.values(point)), (u,), (direction,))

    predictions, slopes = jax.vmap(predict_along, out_axes=(None, 0))(
        directions[changes_prediction]
    )

    def along_all_axes(slope: Array) -> Array:
        """Insert a row of zeros for each amplitude's axis."""
        zeros = jnp.zeros((1, *slope.shape[1:]))
        # An amplitude takes row 0, the zeros. The other axes take the rows of `slope` in turn.
        source_rows = np.where(changes_prediction, np.cumsum(changes_prediction), 0)
        return jnp.concatenate([zeros, slope])[source_rows]

    def scale_at(components: list[RateComponents], point: Array) -> T:
        """Apply the amplitudes at a `point` of the cube to these predictions."""
        return scale(components, space.values(point))

    def scale_along(slope: list[RateComponents], direction: Array) -> tuple[T, T]:
        """Give the result and its derivative in a `direction`, given the predictions' `slope`."""
        return jax.jvp(scale_at, (predictions, u), (slope, direction))

    all_slopes = jax.tree.map(along_all_axes, slopes)
    return jax.vmap(scale_along, out_axes=(None, 0))(all_slopes, directions)


def joined(parts: Sequence[Array]) -> Array:
    """Give all the entries of some arrays as one vector."""
    return jnp.concatenate([part.ravel() for part in parts])


def _sum(terms: Sequence[T]) -> T:
    """Add the terms in turn, without the initial zero of Python's `sum`."""
    return functools.reduce(operator.add, terms)
