"""Functions of energy, of which efficiencies, quenching, resolutions and backgrounds are made.

jaxdm calls any such function a curve. A user may give a number, a function of one energy in keV, a
`Curve` (which is a table), an `Exponential`, a list of curves, or a mapping from elements to
curves. `as_curve` checks it and makes it a pytree, and `evaluate` gives the values of any of them.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import elementwise, safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats, Numbers, Scalar
from jaxdm.errors import InputError, unknown
from jaxdm.quantities.checks import as_float, non_negative, positive

_SHORT_TABLE = 32  # up to this many rows, comparing with them all is quicker than bisecting


def table_columns(
    x: Numbers, y: Numbers, name: str
) -> tuple[Float[AnyArray, "rows"], Float[AnyArray, "rows"]]:
    """Check that a user's `y` can be interpolated in `x`, and return both as arrays of floats.

    `name` is what messages call the x values, such as "energies".
    """
    points = non_negative(x, f"a table's {name}")
    values = non_negative(y, "a table's values")
    if np.ndim(points) != 1 or np.shape(points) != np.shape(values) or len(points) < 2:
        raise InputError(f"a table needs two or more {name}, and as many values")
    if not is_traced(points) and np.any(np.diff(points) <= 0):
        raise InputError(f"a table's {name} must increase")
    return points, values


class Curve(eqx.Module):
    """A function of energy that is given as a table: linear between its rows, and zero outside.

    Args:
        energies: two or more increasing energies in keV.
        values: the value at each, zero or more. They have the unit of whatever the curve is used
            as, such as an efficiency, a resolution or a background.
    """

    energies: Float[AnyArray, "rows"]
    values: Float[AnyArray, "rows"]

    def __init__(self, energies: Numbers, values: Numbers):
        self.energies, self.values = table_columns(energies, values, "energies")

    def __call__(self, energy: Numbers) -> Array:
        """Interpolate the table.

        Args:
            energy: one energy in keV, or an array of them.

        Returns:
            The curve's values, in the shape of `energy`.
        """
        energy = jnp.asarray(as_float(energy, "an energy"), float)
        knots = jnp.asarray(self.energies, float)
        values = jnp.asarray(self.values, float)
        # Either search is one kernel on a GPU, where the default is a loop.
        method = "compare_all" if len(knots) <= _SHORT_TABLE else "scan_unrolled"
        segment = jnp.searchsorted(knots[1:-1], energy, side="right", method=method)
        slopes = safe_ratio(jnp.diff(values), jnp.diff(knots))
        is_inside = (energy >= knots[0]) & (energy <= knots[-1])
        interpolated = values[segment] + slopes[segment] * (energy - knots[segment])
        not_negative = jnp.where(interpolated < 0, 0.0, interpolated)  # against rounding
        return jnp.where(is_inside, not_negative, 0.0)


class Exponential(eqx.Module):
    """A background that falls exponentially with the energy.

    At the energy Q it is:

        rate * exp(-Q / scale)

    Args:
        rate: its value at zero energy, in events / (kg day keV).
        scale: the energy in keV over which it falls by a factor of e.
    """

    rate: Scalar
    scale: Scalar

    def __init__(self, rate: Scalar, scale: Scalar):
        self.rate = non_negative(rate, "a background rate")
        self.scale = positive(scale, "a background's energy scale")

    def __call__(self, energy: Floats) -> Array:
        """Evaluate the background.

        Args:
            energy: one energy in keV, or an array of them.

        Returns:
            The rate in events / (kg day keV), in the shape of `energy`.
        """
        return self.rate * jnp.exp(-energy / self.scale)


class Combined(eqx.Module):
    """The sum of several curves if `summed`, and otherwise their product.

    The parts of a background's sum may also be the other kinds of background.
    """

    parts: tuple["AnyCurve", ...]
    summed: bool = eqx.field(static=True)


CurveLike: TypeAlias = (
    Numbers | Callable | eqx.Module | Sequence["CurveLike"] | Mapping[str, "CurveLike"] | None
)
"""A curve as a user may give it."""

AnyCurve: TypeAlias = Floats | Callable | eqx.Module | dict[str, "AnyCurve"] | None
"""A curve as jaxdm holds it, where a list has become a `Combined`. None is the constant 1."""

ValueCheck: TypeAlias = Callable[[Numbers, str], Floats]
"""A check such as `fraction`, which returns some values as floats or raises with their name."""


def as_curve(curve: CurveLike, name: str, check: ValueCheck, summed: bool = False) -> AnyCurve:
    """Check a user's curve, and make it a pytree.

    Args:
        curve: the curve as it was given.
        name: what messages call it, such as "the efficiency".
        check: what its numbers and tables must pass. Functions are not called here.
        summed: whether the curves in a list are added, and not multiplied.
    """
    if curve is None or isinstance(curve, Combined):
        return curve
    if isinstance(curve, Mapping):
        return {element: as_curve(part, name, check, summed) for element, part in curve.items()}
    if isinstance(curve, list | tuple):
        if not curve:
            raise InputError(f"{name} is an empty list")
        return Combined(tuple(as_curve(part, name, check, summed) for part in curve), summed)
    if isinstance(curve, Curve):
        check(curve.values, name)
    if callable(curve):
        return as_pytree_function(curve)
    return _as_constant(curve, name, check)


def as_pytree_function(function: Callable) -> Callable:
    """Wrap a plain function in a `Partial`, which a pytree can hold.

    That wrapper also marks it as a user's code, which jaxdm traces anew before each compiled call.
    """
    if isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)


def _as_constant(value: Any, name: str, check: ValueCheck) -> Floats:
    """Check that what is no other kind of curve is one valid number."""
    if np.ndim(value):
        raise InputError(f"{name} is an array: give a table as jaxdm.Curve(energies, values)")
    return check(value, name)


def evaluate(
    curve: AnyCurve, energy: Array, element: str | None = None, hold: bool = False
) -> Array:
    """Return a curve's values at an array of energies in keV.

    Args:
        curve: any curve. None gives 1.
        energy: the energies, in any shape.
        element: whose curve to take from a mapping. None, or an element that the mapping leaves
            out, gives 1.
        hold: whether a table keeps its end values beyond its ends, instead of being zero there.
    """
    if curve is None:
        return jnp.ones_like(energy)
    if isinstance(curve, dict):
        of_element = None if element is None else curve.get(element)
        return evaluate(of_element, energy, element, hold)
    if isinstance(curve, Combined):
        values = (evaluate(part, energy, element, hold) for part in curve.parts)
        return functools.reduce(operator.add if curve.summed else operator.mul, values)
    if isinstance(curve, Curve):
        if hold:
            energy = jnp.clip(energy, curve.energies[0], curve.energies[-1])
        return curve(energy)
    if callable(curve):
        return elementwise(curve, energy)
    assert not isinstance(curve, eqx.Module)  # which would be a background that is no curve
    return jnp.full_like(energy, curve)


def is_constant(curve: AnyCurve) -> bool:
    """Tell whether a curve holds only numbers, so that it is the same at all energies."""
    if isinstance(curve, dict):
        return all(map(is_constant, curve.values()))
    if isinstance(curve, Combined):
        return all(map(is_constant, curve.parts))
    return not callable(curve)


def is_per_element(curve: AnyCurve) -> bool:
    """Tell whether a curve holds a mapping, so that it can differ between elements."""
    if isinstance(curve, Combined):
        return any(map(is_per_element, curve.parts))
    return isinstance(curve, dict)


def pieces(curve: AnyCurve, elements: tuple[str, ...], name: str) -> list[AnyCurve]:
    """List all the numbers, tables and functions in a curve, so that each can be checked.

    This also refuses a mapping that names anything but the `elements`, or any mapping at all if
    there are none. `name` is what the message calls the curve.
    """
    if curve is None:
        return []
    if isinstance(curve, dict):
        if not elements:
            raise InputError(f"{name} cannot be given per element")
        for key in curve:
            if key not in elements:
                raise unknown(f"element in {name}", key, elements)
        parts = tuple(curve.values())
    elif isinstance(curve, Combined):
        parts = curve.parts
    else:
        return [curve]
    return [piece for part in parts for piece in pieces(part, elements, name)]
