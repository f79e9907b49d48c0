"""The sums over events that the moments are made of."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.types import Scalar
from jaxdm.estimators import weights
from jaxdm.estimators.subtraction import Background
from jaxdm.events.events import Events
from jaxdm.events.lists import sums_below
from jaxdm.physics.detectors.detector import Detector

Key = tuple[int, int, int]
"""(i, j, p) names the sum over events of w^i Q^(p/2) / F^(2 j), with w = 1 / efficiency.

Estimates are made of those with i = 1, from which a background is taken. Their variances are made
of those with i = 2, which keep it.
"""
Sums = dict[Key, Array]
COUNT = (0, 0, 0)


def needed_keys(orders: Sequence[int]) -> list[Key]:
    """The sums that these moments need, between the cuts or in the first bin."""
    powers = [n - 1 for n in (0, *orders) if n != -1]
    between = {(1, 1, p) for p in powers} | {(2, 2, p + q) for p in powers for q in powers}
    mixed = {(2, 1, p + extra) for p in powers for extra in (0, 2)}
    return sorted({COUNT, (1, 0, 0), (1, 0, 2), (2, 0, 0), (2, 0, 2), (2, 0, 4), *between, *mixed})


class Terms(eqx.Module):
    """What each event adds to the sums. Without an efficiency, many sums are the same."""

    keys: tuple[Key, ...] = eqx.field(static=True)
    detector: Detector
    background: Background | None = None

    def _rows(self) -> dict[Key, Key]:
        weighted = not weights.is_unweighted(self.detector)
        apart = self.background is not None
        return {(i, j, p): (i * (weighted or (apart and i == 1)), j, p) for i, j, p in self.keys}

    def _distinct(self) -> list[Key]:
        return sorted(set(self._rows().values()))

    def __call__(self, energy: Array, used: Array) -> Array:
        weight, root = weights.event_weights(energy, used, self.detector), jnp.sqrt(energy)
        inverse_root, inverse_form = 1 / root, 1 / weights.form_factor(energy, self.detector)
        keys = self._distinct()
        factors = {(i, j): used * weight**i * inverse_form**j for i, j in {k[:2] for k in keys}}
        powers = {p: root**p if p >= 0 else inverse_root**-p for p in {k[2] for k in keys}}
        rows = [factors[i, j] * powers[p] for i, j, p in keys]
        return jnp.concatenate([row[None] for row in rows])  # vmap would transpose a stack

    def of_background(self) -> Array:
        """What to take from each row for one event in each of the background's cells."""
        assert self.background is not None
        energy, linear = self.background.energy, [[key[0] == 1] for key in self._distinct()]
        return jnp.where(jnp.array(linear), self(energy, jnp.ones(len(energy), bool)), 0.0)

    def named(self, totals: Array) -> Sums:
        """The sums by key, from the totals of the rows."""
        rows = dict(zip(self._distinct(), totals, strict=True))
        return {key: rows[row] for key, row in self._rows().items()}


def summing(
    orders: Sequence[int], events: Events, detector: Detector, background: Background | None
) -> Callable[[Scalar], Sums]:
    """The sums from q_min up to a cut, as a function of it."""
    terms = Terms(tuple(needed_keys(orders)), detector, background)
    below = sums_below(terms, events, detector.q_min, detector.q_max)
    if background is None:
        return lambda cut: terms.named(below(cut))
    rows = terms.of_background()
    return lambda cut: terms.named(below(cut) - dot(rows, background.below(cut)))
