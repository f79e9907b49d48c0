"""The sums over events from which the moments <v^n> and their covariance are made.

Each is a sum of powers of an event's weight w = 1 / efficiency, of its recoil energy Q in keV, and
of the squared form factor F^2 there. A `SumKey` names one by those powers. `moment_formulas.py`
says how they are combined. An order is the power n of a moment, and a background is the expected
events in narrow cells of energy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import Scalar
from jaxdm.estimators import weights
from jaxdm.estimators.subtraction import ExpectedBackground
from jaxdm.events.events import Events
from jaxdm.events.lists import sums_below
from jaxdm.physics.detectors.detector import Detector


class SumKey(NamedTuple):
    """The name of one sum over events.

    That sum is:

        sum of w^weight_power sqrt(Q)^root_power / (F^2)^form_power

    Estimates are made of the sums with one power of w, from which a background is subtracted.
    Their variances are made of those with w^2, which keep it.
    """

    weight_power: int
    form_power: int
    root_power: int


Sums = dict[SumKey, Array]

COUNT = SumKey(0, 0, 0)
SUM_W = SumKey(1, 0, 0)
SUM_W_Q = SumKey(1, 0, 2)
SUM_W2 = SumKey(2, 0, 0)
SUM_W2_Q = SumKey(2, 0, 2)
SUM_W2_Q2 = SumKey(2, 0, 4)


def integral_key(n: int) -> SumKey:
    """The key of I_n, the sum of w Q^((n-1)/2) / F^2, which is the main part of the nth moment."""
    return SumKey(weight_power=1, form_power=1, root_power=n - 1)


def covariance_key(n: int, m: int) -> SumKey:
    """The key of the covariance of I_n with I_m."""
    return SumKey(weight_power=2, form_power=2, root_power=n + m - 2)


def mixed_key(n: int, energy_power: int) -> SumKey:
    """The key of the covariance of I_n with the sum of w Q^energy_power."""
    return SumKey(weight_power=2, form_power=1, root_power=n - 1 + 2 * energy_power)


def needed_keys(orders: Sequence[int]) -> tuple[SumKey, ...]:
    """The sorted keys of all the sums that the moments of these orders need."""
    keys = {COUNT, SUM_W, SUM_W_Q, SUM_W2, SUM_W2_Q, SUM_W2_Q2}
    # Order 0 normalizes the others. I_n enters with the factor n + 1, so order -1 needs none.
    with_integral = [n for n in (0, *orders) if n != -1]
    for n in with_integral:
        keys |= {integral_key(n), mixed_key(n, energy_power=0), mixed_key(n, energy_power=1)}
        keys |= {covariance_key(n, m) for m in with_integral}
    return tuple(sorted(keys))


class EventTerms(eqx.Module):
    """Computes what each event in the `detector` adds to the sums with these `keys`.

    If every weight is 1, sums that differ only in the power of w are equal, and are computed once.
    So the terms have a row for each distinct sum, and `by_key` hands the rows' totals to all keys.
    """

    keys: tuple[SumKey, ...] = eqx.field(static=True)
    detector: Detector
    background: ExpectedBackground | None = None

    def __call__(
        self, energy: Float[Array, "events"], used: Bool[Array, "events"]
    ) -> Float[Array, "sums events"]:
        """Each event's term in each distinct sum, which is 0 unless the event is `used`."""
        weight = weights.event_weights(energy, used, self.detector)
        root = jnp.sqrt(energy)
        inverse_root = 1 / root
        inverse_form = 1 / weights.form_factor(energy, self.detector)
        keys = self._distinct_keys()
        # Many rows share a factor, so each factor is computed once.
        factors = {
            (weight_power, form_power): used * weight**weight_power * inverse_form**form_power
            for weight_power, form_power in {(key.weight_power, key.form_power) for key in keys}
        }
        root_to_the = {
            power: root**power if power >= 0 else inverse_root**-power
            for power in {key.root_power for key in keys}
        }
        rows = [
            factors[key.weight_power, key.form_power] * root_to_the[key.root_power] for key in keys
        ]
        return jnp.concatenate([row[None] for row in rows])  # vmap would transpose a stack

    def of_background(self) -> Float[Array, "sums cells"]:
        """What one background event in each cell of energy adds to each distinct sum.

        This matrix times the cells' expected events is the background to subtract from the sums.
        Its rows are 0 for the sums that keep the background: the count, and those with w^2.
        """
        assert self.background is not None
        energy = self.background.energy
        is_subtracted = jnp.array([[key.weight_power == 1] for key in self._distinct_keys()])
        return jnp.where(is_subtracted, self(energy, jnp.ones(len(energy), bool)), 0.0)

    def by_key(self, totals: Float[Array, "sums"]) -> Sums:
        """Turn the totals of the distinct sums into a value for each of the `keys`."""
        distinct_sums = dict(zip(self._distinct_keys(), totals, strict=True))
        return {key: distinct_sums[self._computed_as(key)] for key in self.keys}

    def _computed_as(self, key: SumKey) -> SumKey:
        """The key of the distinct sum that has the same value as this one.

        If every weight is 1, that is the key with no power of w, unless a background is subtracted
        from this sum.
        """
        is_subtracted = self.background is not None and key.weight_power == 1
        if is_subtracted or not weights.is_unweighted(self.detector):
            return key
        return key._replace(weight_power=0)

    def _distinct_keys(self) -> list[SumKey]:
        """The keys of the rows, in their order."""
        return sorted({self._computed_as(key) for key in self.keys})


def sums_up_to_cut(
    orders: Sequence[int], events: Events, detector: Detector, background: ExpectedBackground | None
) -> Callable[[Scalar], Sums]:
    """Make a function of a cut in keV, which gives the sums over the events from q_min up to it.

    They are the sums that moments of these `orders` need, less any `background`.
    """
    terms = EventTerms(needed_keys(orders), detector, background)
    totals_below = sums_below(terms, events, detector.q_min, detector.q_max)
    if background is None:
        return lambda cut: terms.by_key(totals_below(cut))
    background_terms = terms.of_background()
    return lambda cut: terms.by_key(
        totals_below(cut) - dot(background_terms, background.below(cut))
    )
