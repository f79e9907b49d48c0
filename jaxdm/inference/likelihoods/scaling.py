"""The amplitudes of a data set: the parameters that only multiply rates which are already known.

These are the cross section, the scales of the efficiency, and each background's number of events.
The costly part of a prediction is the `RateComponents`, which do not depend on them. A row is one
place at which a data set needs a rate: an event, a group of events, or a bin.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.types import Scalar
from jaxdm.inference.parameters.space import Values


def nominal_key(background: str) -> str:
    """Give the key under which a fit's fixed values hold an uncertain background's nominal events.

    Those are its events in the nominal detector, which has all its parameters at their defaults.
    The background's parameter over that number is the factor on its rate. An auxiliary measurement
    constrains that factor, even if another parameter changes the detector. For a background with
    no such entry, the parameter is the number of events that the changed detector records.
    """
    return f"nominal {background}"


class AmplitudeNames(NamedTuple):
    """The names of one data set's amplitudes. One that has no value leaves the rates as they are.

    Attributes:
        backgrounds: for each background, the parameter that is its number of events.
        efficiencies: the parameters that multiply the signal.
    """

    backgrounds: tuple[str, ...]
    efficiencies: tuple[str, ...]

    def efficiency(self, values: Values) -> Scalar:
        """Give the factor on the signal: the product of the `efficiencies` that have a value."""
        return math.prod(values[name] for name in self.efficiencies if name in values)


class RateComponents(NamedTuple):
    """A data set's signal and backgrounds, before the amplitudes multiply them.

    The last axis has an entry for each row, in events per keV or per bin, and then one more for
    the events in the detector's whole range. Similar data sets may be stacked on a first axis.

    Attributes:
        signal: the signal at a cross section of one zeptobarn, which is 1e-45 cm^2.
        backgrounds: each background, at the size that its detector gives it.
    """

    signal: Float[Array, "*data_sets entries"]
    backgrounds: Float[Array, "*data_sets backgrounds entries"]

    def scaled(
        self, scalings: Sequence[AmplitudeNames], values: Values
    ) -> tuple[Float[Array, "*data_sets entries"], Float[Array, "*data_sets entries"]]:
        """Give the signal and the summed backgrounds at the amplitudes in `values`.

        There is one of the `scalings` for each stacked data set. With the cross section in
        zeptobarn, and a factor from `_scaled_background` for each background:

            signal = cross_section * efficiency * self.signal
            background = sum over backgrounds k of factor_k * self.backgrounds[k]
        """
        efficiency = _per_data_set([scaling.efficiency(values) for scaling in scalings])
        signal = values["cross_section"] * efficiency * self.signal
        background = jnp.zeros_like(signal)
        names_by_background = zip(*(scaling.backgrounds for scaling in scalings), strict=True)
        for index, names in enumerate(names_by_background):
            background += _scaled_background(self.backgrounds[..., index, :], names, values)
        return signal, background

    def total(
        self, scalings: Sequence[AmplitudeNames], values: Values
    ) -> Float[Array, "*data_sets entries"]:
        """Give the sum of the signal and all backgrounds at the amplitudes in `values`."""
        signal, background = self.scaled(scalings, values)
        return jnp.add(signal, background)


def _scaled_background(
    rates: Float[Array, "*data_sets entries"], names: Sequence[str], values: Values
) -> Float[Array, "*data_sets entries"]:
    """Scale one background, whose parameter has one of the `names` in each stacked data set.

    Where the parameter has a value, the `rates` are multiplied by:

        factor = value / reference events

    The reference is the background's nominal events if it is uncertain (see `nominal_key`), and
    otherwise its events in the whole range, which are the last entry of the `rates`.
    """
    # This and `is_uncertain` are columns, with an entry for each data set.
    has_value = np.array([[name in values] for name in names])
    if not has_value.any():
        return rates
    events = _per_data_set([values.get(name, 0.0) for name in names])
    reference_events = rates[..., -1:]
    nominal_keys = [nominal_key(name) for name in names]
    is_uncertain = np.array([[key in values] for key in nominal_keys])
    if is_uncertain.any():
        nominal_events = _per_data_set([values.get(key, 0.0) for key in nominal_keys])
        is_uncertain = is_uncertain.reshape(reference_events.shape)
        reference_events = jnp.where(is_uncertain, nominal_events, reference_events)
    factor = events * safe_ratio(1.0, reference_events)
    if not has_value.all():
        factor = jnp.where(has_value, factor, 1.0)
    return rates * factor


def _per_data_set(numbers: Sequence[Scalar]) -> Scalar:
    """Give one number for each stacked data set as a column, or a lone data set's as it is."""
    if len(numbers) == 1:
        return numbers[0]
    return jnp.array(numbers, float)[:, None]
