"""A halo with no fixed form, whose speed distribution f1 is given by a Chebyshev series."""

import functools
import inspect
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.halos.halo import (
    Halo,
)
from jaxdm.quantities.checks import finite, positive, whole_number


class ChebyshevHalo(Halo):
    """A halo of free form, in which ln(f1 / v^2) is a series of Chebyshev polynomials T_n.

    After Kavanagh and Green (arXiv:1303.6868):

        f1(v) ~ v^2 exp(sum over n >= 1 of a_n T_n(2 v / v_max - 1))

    The normalization fixes a_0. To fit the coefficients, use `ChebyshevHalo.model`.

    Args:
        coefficients: a_1, a_2 and so on, with no unit.
        v_max: the highest speed in the Earth's frame, in km/s.
    """

    coefficients: Array
    v_max: Scalar = 1000.0
    cells: ClassVar[int] = 64

    def __init__(self, coefficients: Numbers, v_max: Scalar = 1000.0):
        self.coefficients = finite(coefficients, "a Chebyshev coefficient")
        self.v_max = positive(v_max, "v_max")
        if np.ndim(self.coefficients) != 1 or not len(self.coefficients):
            raise InputError("a Chebyshev halo needs a list of at least one coefficient")

    @staticmethod
    def model(terms: int) -> Callable[..., "ChebyshevHalo"]:
        """Make a model for fits, in which each coefficient is a parameter with a name.

        Args:
            terms: the number of coefficients.

        Returns:
            A function that gives the halo from `a1`, `a2` and so on, and from `v_max`, which is
            1000 km/s by default.
        """
        return _chebyshev_model(whole_number(terms, "terms"))

    def _series(self, x: Array) -> Array:
        """The sum of a_n T_n(x), by the recurrence T_(n+1) = 2 x T_n - T_(n-1)."""
        previous, current = jnp.ones_like(x), x
        total = jnp.zeros_like(x)
        for index in range(len(self.coefficients)):
            total += self.coefficients[index] * current
            previous, current = current, 2 * x * current - previous
        return total

    def shape(self, v: Array) -> Array:
        """The unnormalized f1 at the speed `v`, by the formula of the class."""
        peak = self._series(jnp.linspace(-1.0, 1.0, 65)).max()  # keeps exp within range
        x = v / self.v_max
        return x**2 * jnp.exp(self._series(2 * x - 1) - peak)


@functools.cache  # one function per size, which compiled programs know by its identity
def _chebyshev_model(terms: int) -> Callable[..., ChebyshevHalo]:
    """Make a function with the signature (a1, a2, ..., v_max), from which a fit reads the names."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(f"a{n}", kind) for n in range(1, terms + 1)]
    signature = inspect.Signature([*parameters, inspect.Parameter("v_max", kind, default=1000.0)])

    def chebyshev(*args: Scalar, **kwargs: Scalar) -> ChebyshevHalo:
        """Make the halo from the coefficients a1, a2 and so on, and from v_max."""
        arguments = signature.bind(*args, **kwargs)
        arguments.apply_defaults()
        return ChebyshevHalo(coefficients=arguments.args[:-1], v_max=arguments.args[-1])

    chebyshev.__signature__ = signature  # type: ignore[attr-defined]
    chebyshev.__name__ = chebyshev.__qualname__ = f"chebyshev{terms}"
    return chebyshev
