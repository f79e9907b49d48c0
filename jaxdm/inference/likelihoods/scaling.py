"""The parameters that only multiply one data set's rates, and what they do to a prediction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.types import Scalar
from jaxdm.inference.parameters.space import Values


def nominal_key(background: str) -> str:
    """The key of a fixed value: an uncertain background's events in the nominal detector.

    The background's parameter over this value is the factor on its rate. An auxiliary measurement
    constrains that factor, even if another parameter changes the detector. For a background with
    no such value, the parameter is the number of events that the changed detector records.
    """
    return f"nominal {background}"


class Scaling(NamedTuple):
    """The names of one data set's amplitudes. Those that have no value leave its rates as they are.

    Each of the `backgrounds` is a number of events. The `efficiencies` multiply the signal.
    """

    backgrounds: tuple[str, ...]
    efficiencies: tuple[str, ...]

    def efficiency(self, values: Values) -> Scalar:
        return math.prod(values[name] for name in self.efficiencies if name in values)


class RateComponents(NamedTuple):
    """The signal at one zeptobarn, and each background, for some rows and then the whole range.

    Those of like data sets may be stacked along a first axis.
    """

    signal: Array
    backgrounds: Array

    def scaled(self, scalings: Sequence[Scaling], values: Values) -> tuple[Array, Array]:
        """The signal and the summed backgrounds, with one of the `scalings` for each data set."""

        def for_data_sets(numbers: Sequence[Scalar]) -> Scalar:
            return numbers[0] if len(numbers) == 1 else jnp.array(numbers, float)[:, None]

        efficiency = for_data_sets([scaling.efficiency(values) for scaling in scalings])
        signal = values["cross_section"] * efficiency * self.signal
        summed = jnp.zeros_like(signal)
        for index, names in enumerate(zip(*(s.backgrounds for s in scalings), strict=True)):
            rates = self.backgrounds[..., index, :]
            is_given = np.array([[name in values] for name in names])
            if is_given.any():
                events = for_data_sets([values.get(name, 0.0) for name in names])
                whole, keys = rates[..., -1:], [nominal_key(name) for name in names]
                if (is_uncertain := np.array([[key in values] for key in keys])).any():
                    nominal = for_data_sets([values.get(key, 0.0) for key in keys])
                    whole = jnp.where(is_uncertain.reshape(whole.shape), nominal, whole)
                factor = events * safe_ratio(1.0, whole)
                rates = rates * (factor if is_given.all() else jnp.where(is_given, factor, 1.0))
            summed += rates
        return signal, summed

    def total(self, scalings: Sequence[Scaling], values: Values) -> Array:
        return jnp.add(*self.scaled(scalings, values))
