"""The peak of a posterior, in a form that passes through `jit`, `vmap` and `grad`.

A search works in a unit cube, where each free parameter runs from 0 to 1 across the range of its
prior. A `BestFit` keeps the peak in those coordinates, and converts it to the user's units only
when it is asked. That matters for the cross section, which in cm^2 is too small for float32.

A parameter may be an array. The "free numbers" are the entries of all free parameters in one flat
vector, and the cube has an axis for each.
"""

from collections.abc import Iterator, Mapping
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray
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
    """The peak of a posterior, as `Posterior.maximize` gives it.

    It can be returned from `jit` and `vmap`, and differentiated. After `vmap`, each value has a
    first axis for the batch. Inside a trace in float32, a cross section in cm^2 would underflow:
    read it from `scaled_values` and `scaled_sigma` there.
    """

    _optimum: Optimum
    _space: ParameterSpace
    _other_optima: tuple[Optimum, ...] = ()

    @property
    def values(self) -> Mapping[str, AnyArray]:
        """The best value of each free parameter, as a number or an array in its unit."""
        return self._by_parameter(self._space.numbers(self._optimum.u))

    @property
    def sigma(self) -> Mapping[str, AnyArray]:
        """Each free parameter's standard error in its unit, from the curvature at the peak."""
        return self._by_parameter(self._standard_errors(scaled=False))

    @property
    def other_peaks(self) -> list[dict[str, float]]:
        """The values at each other peak that is nearly as high as the best, highest first.

        Under `jit` and `vmap` there are none.
        """
        return [values_at(self._space, peak.u) for peak in self._other_optima]

    @property
    def scaled_values(self) -> dict[str, AnyArray]:
        """The `values`, with the cross section in zeptobarn (1e-45 cm^2), as float32 needs it."""
        return unflattened(self._space.numbers(self._optimum.u, scaled=True), self._space.shapes)

    @property
    def scaled_sigma(self) -> dict[str, AnyArray]:
        """The errors of `sigma`, with that of the cross section in zeptobarn (1e-45 cm^2)."""
        return unflattened(self._standard_errors(scaled=True), self._space.shapes)

    @property
    def status(self) -> AnyArray:
        """How the search ended, as the integer value of a `Status`."""
        return self._optimum.status

    def table(self) -> Table:
        """Give a table of the values and errors, with notes on the status and any other peaks."""
        units, errors = self._space.units, labelled(self.sigma)
        rows = [
            (label, value, errors[label], units[label])
            for label, value in labelled(self.values).items()
        ]
        notes = [Status(int(self.status)).text]
        for values, peak in zip(self.other_peaks, self._other_optima, strict=True):
            depth = float(self._optimum.log_posterior - peak.log_posterior)
            notes.append(describe_peak(values, depth, lambda label: units[label]))
        return Table("Best fit", ("parameter", "best", "sigma", "unit"), rows, notes)

    def _standard_errors(self, scaled: bool) -> Float[AnyArray, "*batch numbers"]:
        """Carry each free number's error from the unit cube to its unit, to first order.

        If `scaled`, that of the cross section is in zeptobarn. With u the number's coordinate:

            sigma = (d value / d u) sqrt(variance of u)
        """
        # Under a correlated prior, a number's coordinate is a combination of the cube's axes.
        covariance = self._space.mixed_covariance(self._optimum.covariance)
        variances = covariance.diagonal(axis1=-2, axis2=-1)
        return self._space.slopes(self._optimum.u, scaled) * variances**0.5

    def _by_parameter(self, numbers: Float[AnyArray, "*batch numbers"]) -> Mapping[str, AnyArray]:
        """Turn the flat vector of free `numbers` into a mapping from parameter name to value.

        In a float32 trace the cross section has underflowed, so reading it then raises an error.
        """
        values = unflattened(numbers, self._space.shapes)
        if CROSS_SECTION.name in values and is_traced(numbers) and numbers.dtype == np.float32:
            return _WithoutCrossSection(values)
        return values


@jax.tree_util.register_pytree_node_class
class _WithoutCrossSection(Mapping[str, AnyArray]):
    """A fit's values inside a float32 trace, where the cross section in cm^2 has underflowed.

    The other values can be read. Reading the cross section raises an error that says what to do,
    and so does handing the whole mapping to JAX, as by returning it from `jit`.
    """

    def __init__(self, values: dict[str, AnyArray]):
        self._values = values

    def __getitem__(self, name: str) -> AnyArray:
        if name == CROSS_SECTION.name:
            raise lost_in_float32()
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def tree_flatten(self) -> NoReturn:
        """Raise when JAX takes the mapping apart, which would hand on a cross section of zero."""
        raise lost_in_float32()

    @classmethod
    def tree_unflatten(cls, _structure: object, _leaves: object) -> NoReturn:
        """Raise likewise. JAX needs this method in order to register the class as a pytree."""
        raise lost_in_float32()
