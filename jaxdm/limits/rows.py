"""The rows of all a likelihood's data sets as one vector, which is how limits handle them."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.types import OldNumbers
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.joint import JointLikelihood, joined
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.parameters.space import Values


class Rates(NamedTuple):
    """The signal and the summed backgrounds in every row."""

    signal: OldNumbers
    background: OldNumbers


class RowScore(NamedTuple):
    """Ln L, its derivative by each row's mean, and minus its second derivative by that."""

    value: Array
    slopes: Array
    curvatures: Array


class Rows(eqx.Module):
    """The rows of these `terms`, in order. After those of a list of events comes its total."""

    terms: tuple[Term, ...]

    @staticmethod
    def of(joint: JointLikelihood) -> "Rows":
        return Rows(tuple(block.term for block in joint.blocks))

    def joined(self, parts: Sequence[tuple[Array, Array]]) -> Array:
        """One vector from a pair for each term: the values in its rows, and those of its totals."""
        pieces = []
        for term, (of_rows, of_totals) in zip(self.terms, parts, strict=True):
            pieces.append(jnp.broadcast_to(of_rows, term.counts.shape))
            if term.uses_total:
                pieces.append(jnp.broadcast_to(of_totals, term.counts.shape[:-1]))
        return joined(pieces)

    def split(self, vector: Array) -> list[tuple[Array, Array]]:
        """The inverse of `joined`. The totals are empty for a term that uses none."""
        parts, start = [], 0
        for term in self.terms:
            shape, middle = term.counts.shape, start + term.counts.size
            end = middle + (term.counts.size // shape[-1] if term.uses_total else 0)
            totals = vector[middle:end].reshape(shape[:-1] if term.uses_total else 0)
            parts.append((vector[start:middle].reshape(shape), totals))
            start = end
        return parts

    @property
    def recorded(self) -> Array:
        """The events or the amplitude that each row holds."""
        return self.joined([(term.recorded, jnp.zeros(())) for term in self.terms])

    @property
    def inverse_errors(self) -> Array:
        """One over each row's Gaussian error. It is zero for rows that count events."""
        return self.joined([(term.inverse_errors, jnp.zeros(())) for term in self.terms])

    @property
    def has_counts(self) -> Array:
        """Whether a row counts events, and so cannot be negative."""
        return self.joined([(jnp.asarray(term.has_counts),) * 2 for term in self.terms])

    @property
    def in_total(self) -> Array:
        """One for the rows that add up to all the events, and zero for the rates at single ones."""
        return self.joined([(jnp.asarray(1.0 - t.uses_total), jnp.ones(())) for t in self.terms])

    def score(self, recorded: Array, mean: Array) -> RowScore:
        """The terms' own ln L for what was `recorded`, if `mean` is expected."""
        values, slopes, curvatures = [], [], []
        triples = zip(self.terms, self.split(recorded), self.split(mean), strict=True)
        for empty_term, (of_rows, _), (rates, totals) in triples:
            term = empty_term.recording(of_rows)
            of_term = term.slopes(rates)
            values.append(term.log(rates, totals))
            slopes.append((of_term.of_rates, jnp.asarray(of_term.of_total)))
            curvatures.append((of_term.root_curvature**2, jnp.zeros(())))
        return RowScore(sum(values[1:], values[0]), self.joined(slopes), self.joined(curvatures))


def rates_of(
    joint: JointLikelihood, predictions: Sequence[RateComponents], values: Values
) -> Rates:
    """The `joint` likelihood's predictions at the amplitudes in `values`."""
    pairs = zip(joint.blocks, predictions, strict=True)
    scaled = [prediction.scaled(block.scalings, values) for block, prediction in pairs]
    signal, background = (
        Rows.of(joint).joined([(part[..., :-1], part[..., -1]) for part in parts])
        for parts in zip(*scaled, strict=True)
    )
    return Rates(signal, background)


def rows_by_data_set(joint: JointLikelihood) -> list[np.ndarray]:
    """Where each data set's rows lie in the vector, for a likelihood with no list of events."""
    of_blocks, start = [], 0
    for block in joint.blocks:
        counts = block.term.counts
        of_blocks.append(start + np.arange(counts.size).reshape(counts.shape))
        start += counts.size
    return joint.by_data_set(of_blocks)


class HostRows(NamedTuple):
    """The same properties as those of `Rows`, in NumPy."""

    recorded: np.ndarray
    inverse_errors: np.ndarray
    has_counts: np.ndarray

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Each row's, if this `mean` is expected. An amplitude that is not used has a huge one."""
        return np.where(self.has_counts, mean, 1 / (self.inverse_errors**2 + 1e-100))


def host_rows(joint: JointLikelihood) -> HostRows:
    """For a likelihood that is on the host and has no list of events. Nothing is compiled."""
    terms = [block.term for block in joint.blocks]
    return HostRows(
        np.hstack([np.ravel(term.recorded) for term in terms]).astype(float),
        np.hstack([np.ravel(term.inverse_errors) for term in terms]).astype(float),
        np.hstack([np.full(term.counts.size, term.has_counts) for term in terms]),
    )
