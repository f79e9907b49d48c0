"""The sums over events that the moments are made of."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.estimators import weights
from jaxdm.events.events import Events, sums_below
from jaxdm.physics.detectors.detector import Detector
from jaxdm.tracing import Scalar

Key = tuple[int, int, int]
"""(i, j, p) names the sum over events of w^i Q^(p/2) / F^(2 j), with w = 1 / efficiency."""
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

    def _rows(self) -> dict[Key, Key]:
        weighted = not weights.is_unweighted(self.detector)
        return {(i, j, p): (i * weighted, j, p) for i, j, p in self.keys}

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

    def named(self, totals: Array) -> Sums:
        """The sums by key, from the totals of the rows."""
        rows = dict(zip(self._distinct(), totals, strict=True))
        return {key: rows[row] for key, row in self._rows().items()}


def summing(orders: Sequence[int], events: Events, detector: Detector) -> Callable[[Scalar], Sums]:
    """The sums from q_min up to a cut, as a function of it."""
    terms = Terms(tuple(needed_keys(orders)), detector)
    below = sums_below(terms, events, detector.q_min, detector.q_max)
    return lambda cut: terms.named(below(cut))
