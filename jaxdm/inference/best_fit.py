"""The peak of a posterior, in a form that passes through `jit`, `vmap` and `grad`."""

from collections.abc import Iterator, Mapping
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.summaries.other_peaks import describe_peak, values_at
from jaxdm.physics.constants import lost_in_float32
from jaxdm.quantities.labels import labelled, unflattened
from jaxdm.quantities.parameter import CROSS_SECTION
from jaxdm.results.display import Table
from jaxdm.results.result import Traceable
from jaxdm.results.status import Status


class BestFit(Traceable):
    """The peak of a posterior. It can be returned from `jit` and `vmap`, and differentiated.

    `values` and `sigma` map parameters to numbers or arrays in their units; `status` is a `Status`
    value.
    """

    _optimum: Optimum
    _space: ParameterSpace
    _others: tuple[Optimum, ...] = ()

    @property
    def values(self) -> Mapping[str, OldNumbers]:
        """The best value of each free parameter."""
        return self._by_parameter(self._space.numbers(self._optimum.u))

    @property
    def sigma(self) -> Mapping[str, OldNumbers]:
        """Each parameter's standard error, from the curvature at the peak."""
        return self._by_parameter(self._errors(scaled=False))

    @property
    def other_peaks(self) -> list[dict[str, float]]:
        """The values at each rival peak, highest first. Under `jit` and `vmap` there are none."""
        return [values_at(self._space, peak.u) for peak in self._others]

    @property
    def scaled_values(self) -> dict[str, OldNumbers]:
        """`values` with the cross section in zeptobarn, which float32 can hold inside a trace."""
        return unflattened(self._space.numbers(self._optimum.u, scaled=True), self._space.shapes)

    @property
    def scaled_sigma(self) -> dict[str, OldNumbers]:
        """The same for `sigma`."""
        return unflattened(self._errors(scaled=True), self._space.shapes)

    @property
    def status(self) -> Array:
        """How the search ended."""
        return self._optimum.status

    def _errors(self, scaled: bool) -> OldNumbers:
        covariance = self._space.mixed_covariance(self._optimum.covariance)
        variances = covariance.diagonal(axis1=-2, axis2=-1)
        return self._space.slopes(self._optimum.u, scaled) * variances**0.5

    def _by_parameter(self, numbers: OldNumbers) -> Mapping[str, OldNumbers]:
        values = unflattened(numbers, self._space.shapes)
        if CROSS_SECTION.name in values and is_traced(numbers) and numbers.dtype == np.float32:
            return _WithoutCrossSection(values)
        return values

    def table(self) -> Table:
        units, errors = self._space.units, labelled(self.sigma)
        rows = [(k, value, errors[k], units[k]) for k, value in labelled(self.values).items()]
        notes = [Status(int(self.status)).text]
        for values, peak in zip(self.other_peaks, self._others, strict=True):
            depth = float(self._optimum.log_posterior - peak.log_posterior)
            notes.append(describe_peak(values, depth, units.__getitem__))
        return Table("Best fit", ("parameter", "best", "sigma", "unit"), rows, notes)


@jax.tree_util.register_pytree_node_class
class _WithoutCrossSection(Mapping[str, OldNumbers]):
    """Values in a float32 trace. The others can be read, but the cross section has underflowed."""

    def __init__(self, values: dict[str, OldNumbers]):
        self._values = values

    def __getitem__(self, name: str) -> OldNumbers:
        if name == CROSS_SECTION.name:
            raise lost_in_float32()
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def tree_flatten(self) -> NoReturn:
        raise lost_in_float32()

    @classmethod
    def tree_unflatten(cls, _structure: object, _leaves: object) -> NoReturn:
        raise lost_in_float32()
