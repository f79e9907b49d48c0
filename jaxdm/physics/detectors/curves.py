"""Functions of energy, of which efficiencies, resolutions and backgrounds are made."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import elementwise, safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError, unknown
from jaxdm.quantities.checks import as_float, non_negative, positive


def table_columns(x: OldNumbers, y: OldNumbers, name: str) -> tuple[Array, Array]:
    """Two columns that can be interpolated."""
    x, y = non_negative(x, f"a table's {name}"), non_negative(y, "a table's values")
    if np.ndim(x) != 1 or np.shape(x) != np.shape(y) or len(x) < 2:
        raise InputError(f"a table needs two or more {name}, and as many values")
    if not is_traced(x) and np.any(np.diff(x) <= 0):
        raise InputError(f"a table's {name} must increase")
    return x, y


class Curve(eqx.Module):
    """A table of `values` at increasing `energies` in keV: linear between them, zero outside."""

    energies: Array
    values: Array

    def __init__(self, energies: OldNumbers, values: OldNumbers):
        self.energies, self.values = table_columns(energies, values, "energies")

    def __call__(self, energy: OldNumbers) -> Array:
        energy = as_float(energy, "an energy")
        energy, knots, values = (
            jnp.asarray(x, float) for x in (energy, self.energies, self.values)
        )
        # Either search is one kernel on a GPU, where the default is a loop.
        method = "compare_all" if len(knots) <= 32 else "scan_unrolled"
        cell = jnp.searchsorted(knots[1:-1], energy, side="right", method=method)
        slopes = safe_ratio(jnp.diff(values), jnp.diff(knots))
        inside = (energy >= knots[0]) & (energy <= knots[-1])
        line = values[cell] + slopes[cell] * (energy - knots[cell])
        return jnp.where(inside, jnp.where(line < 0, 0.0, line), 0.0)


class Exponential(eqx.Module):
    """The background rate * exp(-Q / scale): `rate` in events / (kg day keV), `scale` in keV."""

    rate: Scalar
    scale: Scalar

    def __init__(self, rate: Scalar, scale: Scalar):
        self.rate = non_negative(rate, "a background rate")
        self.scale = positive(scale, "a background's energy scale")

    def __call__(self, energy: OldNumbers) -> Array:
        return self.rate * jnp.exp(-energy / self.scale)


class Combined(eqx.Module):
    """The sum or the product of curves."""

    parts: tuple[Any, ...]
    summed: bool = eqx.field(static=True)


def as_curve(
    curve: Any, name: str, check: Callable[[OldNumbers, str], OldNumbers], summed: bool = False
) -> Any:
    """A number, a function, a list of these or a mapping from elements to them, as a pytree."""
    if curve is None or isinstance(curve, Combined):
        return curve
    if isinstance(curve, Mapping):
        return {key: as_curve(part, name, check, summed) for key, part in curve.items()}
    if isinstance(curve, list | tuple):
        if not curve:
            raise InputError(f"{name} is an empty list")
        return Combined(tuple(as_curve(part, name, check, summed) for part in curve), summed)
    if isinstance(curve, Curve):
        check(curve.values, name)
    if callable(curve):
        is_pytree = isinstance(curve, eqx.Module | jax.tree_util.Partial)
        return curve if is_pytree else jax.tree_util.Partial(curve)
    if np.ndim(curve):
        raise InputError(f"{name} is an array: give a table as jaxdm.Curve(energies, values)")
    return check(curve, name)


def evaluate(curve: Any, energy: Array, element: str | None = None, hold: bool = False) -> Array:
    """A curve's values. None, and an element that a mapping leaves out, give 1.

    With `hold`, a table keeps its end values beyond its ends.
    """
    if curve is None:
        return jnp.ones_like(energy)
    if isinstance(curve, dict):
        return evaluate(curve.get(element), energy, element, hold)
    if isinstance(curve, Combined):
        values = (evaluate(part, energy, element, hold) for part in curve.parts)
        return functools.reduce(operator.add if curve.summed else operator.mul, values)
    if isinstance(curve, Curve):
        return curve(jnp.clip(energy, curve.energies[0], curve.energies[-1]) if hold else energy)
    return elementwise(curve, energy) if callable(curve) else jnp.full_like(energy, curve)


def is_constant(curve: Any) -> bool:
    """Whether a curve is the same at all energies."""
    if isinstance(curve, dict | Combined):
        return all(map(is_constant, curve.values() if isinstance(curve, dict) else curve.parts))
    return not callable(curve)


def is_per_element(curve: Any) -> bool:
    if isinstance(curve, Combined):
        return any(map(is_per_element, curve.parts))
    return isinstance(curve, dict)


def pieces(curve: Any, elements: tuple[str, ...], name: str) -> list[Any]:
    """The numbers, tables and functions in a curve, whose mappings may name only `elements`."""
    if isinstance(curve, dict):
        if not elements:
            raise InputError(f"{name} cannot be given per element")
        if strangers := [key for key in curve if key not in elements]:
            raise unknown(f"element in {name}", strangers[0], elements)
        curve = Combined(tuple(curve.values()), False)
    if isinstance(curve, Combined):
        return [piece for part in curve.parts for piece in pieces(part, elements, name)]
    return [] if curve is None else [curve]
