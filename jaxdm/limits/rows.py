"""The rows of all a likelihood's data sets as one vector, which is how limits handle them.

A row is anything for which the likelihood needs a prediction: the events in a bin, the rate at one
event of a list, or a modulation amplitude. Ln L is a sum of terms, each for a block: one data set,
or several like ones that are stacked along a first axis. The term of a list of events also needs
the total of expected events, which gets a row of its own after that term's other rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxdm.backend.types import AnyArray
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.joint import JointLikelihood, joined
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.parameters.space import Values

_LEAST_PRECISION = 1e-100  # gives an amplitude that is not used a huge but finite variance


class Rates(NamedTuple):
    """The signal and the summed backgrounds in every row. Further axes depend on the use."""

    signal: Float[AnyArray, "..."]
    background: Float[AnyArray, "..."]


class TermValues(NamedTuple):
    """One term's part of a vector: the values in its rows, and in its totals if it has any."""

    in_rows: AnyArray
    in_totals: AnyArray


class RowDerivatives(NamedTuple):
    """Ln L, its derivative by each row's mean, and minus its second derivative by that."""

    value: Float[Array, ""]
    slopes: Float[Array, "rows"]
    curvatures: Float[Array, "rows"]


class FlatRows(eqx.Module):
    """The `terms` of a likelihood, as functions of one vector that holds all their rows."""

    terms: tuple[Term, ...]

    @staticmethod
    def of(joint: JointLikelihood) -> "FlatRows":
        """Make the `FlatRows` of a likelihood, from the term of ln L of each block in order."""
        return FlatRows(tuple(block.term for block in joint.blocks))

    def flatten(self, parts: Sequence[TermValues]) -> Shaped[Array, "rows"]:
        """Join a part for each term into one vector. A single number fills all its rows."""
        pieces = []
        for term, part in zip(self.terms, parts, strict=True):
            pieces.append(jnp.broadcast_to(part.in_rows, term.counts.shape))
            if term.uses_total:
                pieces.append(jnp.broadcast_to(part.in_totals, term.counts.shape[:-1]))
        return joined(pieces)

    def split(self, vector: Float[AnyArray, "rows"]) -> list[tuple[Array, Array]]:
        """Undo `flatten`, giving each term's rows and its totals, which may be empty."""
        vector = jnp.asarray(vector)
        parts, start = [], 0
        for term in self.terms:
            shape = term.counts.shape
            rows_end = start + term.counts.size
            if term.uses_total:  # one for each of the term's data sets
                end = rows_end + term.counts.size // shape[-1]
                totals = vector[rows_end:end].reshape(shape[:-1])
            else:
                end = rows_end
                totals = vector[rows_end:end]
            parts.append((vector[start:rows_end].reshape(shape), totals))
            start = end
        return parts

    @property
    def recorded(self) -> Float[Array, "rows"]:
        """The events or the amplitude that was measured in each row. It is zero for a total."""
        return self.flatten([TermValues(term.recorded, jnp.zeros(())) for term in self.terms])

    @property
    def inverse_errors(self) -> Float[Array, "rows"]:
        """One over each row's Gaussian error. It is zero for rows that count events."""
        return self.flatten([TermValues(term.inverse_errors, jnp.zeros(())) for term in self.terms])

    @property
    def has_counts(self) -> Bool[Array, "rows"]:
        """Whether a row counts events, and so cannot be negative."""
        flags = [jnp.asarray(term.has_counts) for term in self.terms]
        return self.flatten([TermValues(flag, flag) for flag in flags])

    @property
    def weights_in_total(self) -> Float[Array, "rows"]:
        """The weights w for which the sum of w times each row's prediction is the total events.

        A row for the rate at one event of a list has 0, since the list's total has its own row.
        Every other row has 1, and that includes modulation amplitudes.
        """
        parts = [
            TermValues(jnp.asarray(0.0 if term.uses_total else 1.0), jnp.ones(()))
            for term in self.terms
        ]
        return self.flatten(parts)

    def log_likelihood(
        self, recorded: Float[AnyArray, "rows"], mean: Float[AnyArray, "rows"]
    ) -> RowDerivatives:
        """Give ln L and its derivatives by the `mean`, which is the prediction in each row.

        The `recorded` counts or amplitudes, such as simulated ones, replace the terms' own data.
        """
        values, slopes, curvatures = [], [], []
        by_term = zip(self.terms, self.split(recorded), self.split(mean), strict=True)
        for original_term, (recorded_in_rows, _), (rates, totals) in by_term:
            term = original_term.recording(recorded_in_rows)
            derivatives = term.slopes(rates)
            values.append(term.log(rates, totals))
            slopes.append(TermValues(derivatives.of_rates, jnp.asarray(derivatives.of_total)))
            curvatures.append(TermValues(derivatives.root_curvature**2, jnp.zeros(())))
        value = sum(values[1:], start=values[0])
        return RowDerivatives(value, self.flatten(slopes), self.flatten(curvatures))


def rates_in_rows(
    joint: JointLikelihood, components: Sequence[RateComponents], values: Values
) -> Rates:
    """Scale each block's signal and backgrounds, and flatten them into one vector each.

    The `components` are each block's spectra before that scaling. The parameters' `values` give the
    cross section, the efficiencies and the backgrounds' events.
    """
    pairs = zip(joint.blocks, components, strict=True)
    scaled = [of_block.scaled(block.scalings, values) for block, of_block in pairs]
    signals, backgrounds = zip(*scaled, strict=True)

    def flattened(by_block: Sequence[Array]) -> Array:
        """Join the blocks' rates, of which the last is the total in the detector's whole range."""
        parts = [TermValues(rates[..., :-1], rates[..., -1]) for rates in by_block]
        return FlatRows.of(joint).flatten(parts)

    return Rates(flattened(signals), flattened(backgrounds))


def rows_by_data_set(joint: JointLikelihood) -> list[Int[np.ndarray, "_rows"]]:
    """Give the indices of each data set's rows, for a likelihood with no list of events."""
    by_block, start = [], 0
    for block in joint.blocks:
        counts = block.term.counts
        by_block.append(start + np.arange(counts.size).reshape(counts.shape))
        start += counts.size
    return joint.by_data_set(by_block)


class HostRows(NamedTuple):
    """The properties of `FlatRows` that have these names, in NumPy, so that nothing is compiled."""

    recorded: Float[np.ndarray, "rows"]
    inverse_errors: Float[np.ndarray, "rows"]
    has_counts: Bool[np.ndarray, "rows"]

    @staticmethod
    def of(joint: JointLikelihood) -> "HostRows":
        """Read the rows of a likelihood that holds NumPy arrays and has no list of events."""
        terms = [block.term for block in joint.blocks]
        return HostRows(
            np.hstack([np.ravel(term.recorded) for term in terms]).astype(float),
            np.hstack([np.ravel(term.inverse_errors) for term in terms]).astype(float),
            np.hstack([np.full(term.counts.size, term.has_counts) for term in terms]),
        )

    def variance(self, mean: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
        """Give each row's variance: its `mean` for a count, or its squared Gaussian error."""
        return np.where(self.has_counts, mean, 1 / (self.inverse_errors**2 + _LEAST_PRECISION))
