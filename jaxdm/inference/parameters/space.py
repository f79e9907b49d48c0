"""A model's parameters with their priors, mapped onto the unit cube where all searches run."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import Prior
from jaxdm.numerics import derivatives
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.units import ZEPTOBARN, to_zeptobarn
from jaxdm.tracing import Numbers, Scalar, as_float, is_traced
from jaxdm.user_code.formulas import NamedFunction, as_formulas

Model = Callable[..., Halo] | Halo
Priors = Mapping[str, Prior | Scalar]
Values = dict[str, Array]
"""Parameter values as they are traced: in the user's units, but the cross section in zeptobarn."""


class Axis(NamedTuple):
    """One free parameter. Flat, log-flat and Gaussian priors differ only in these numbers."""

    start: float
    span: float
    is_log: float
    mean: float  # this and the next in units of the span
    precision: float
    log_norm: float

    def value(self, u: Numbers, arrays: Any = jnp) -> Numbers:
        x = self.start + self.span * u
        return arrays.where(self.is_log > 0, arrays.exp(self.is_log * x), x)


def unit_size(name: str) -> float:
    """The traced unit of a parameter, in the user's unit."""
    return ZEPTOBARN if name == "cross_section" else 1.0


def to_traced(name: str, value: Numbers) -> Numbers:
    return to_zeptobarn(value) if name == "cross_section" else as_float(value, name)


class Space(eqx.Module):
    """`axes` has one row per name, with the columns of `Axis`.

    Unless the posterior is known to have one peak, `has_one_peak` is False and searches try harder.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    axes: Array
    custom: tuple[Callable[[Array], Array] | None, ...]
    fixed: Values
    model: NamedFunction | None
    halo_names: tuple[str, ...] = eqx.field(static=True)
    fixed_halo: Halo | None
    has_one_peak: bool = eqx.field(static=True, default=False)

    @property
    def _axes(self) -> Axis:
        """All of them at once, with a vector in each field."""
        return Axis(*self.axes.T)

    def values(self, u: Numbers) -> Values:
        return self.fixed | dict(zip(self.names, self._axes.value(u), strict=True))

    def coordinate(self, name: str, value: Array) -> Array:
        """Where a traced value lies on its axis."""
        axis = Axis(*self.axes[self.names.index(name)])
        logarithm = jnp.log(jnp.maximum(value, 1e-30))
        return (jnp.where(axis.is_log > 0, logarithm, value) - axis.start) / axis.span

    def value_at(self, name: str, u: float) -> Array:
        return Axis(*self.axes[self.names.index(name)]).value(u)

    def clipped(self, name: str, value: Array) -> Array:
        axis = Axis(*self.axes[self.names.index(name)])
        return jnp.clip(value, axis.value(0.0), axis.value(1.0))

    def gaussians(self, names: Sequence[str]) -> tuple[Numbers, Numbers]:
        """The means of these priors in traced units, and their precisions: 0 unless Gaussian."""
        axes = Axis(*self.axes[np.array([self.names.index(name) for name in names], int)].T)
        return axes.start + axes.span * axes.mean, axes.precision / axes.span**2

    @property
    def centres(self) -> Numbers:
        """The means of the Gaussian priors on the unit cube."""
        return self._axes.mean

    def centred(self, centres: Array) -> "Space":
        """With other `centres`. The priors keep their heights."""
        axes = jnp.stack(self._axes._replace(mean=centres), axis=1)  # type: ignore[arg-type]
        return dataclasses.replace(self, axes=axes)

    @property
    def widths(self) -> Numbers:
        """Their sigmas, and zero for other priors."""
        precision = self._axes.precision
        return (precision > 0) * (precision + (precision == 0)) ** -0.5

    @property
    def highest_log_prior(self) -> Array:
        """That of the flat and the Gaussian priors at their centres."""
        return -jnp.sum(self._axes.log_norm)

    def on_host(self, u: np.ndarray) -> dict[str, Any]:
        """`values` as Python floats, so that a model's own checks run."""
        free = Axis(*np.asarray(self.axes, float).T).value(u, np)
        return self.fixed | dict(zip(self.names, free.tolist(), strict=True))

    def halo(self, values: Mapping[str, Any]) -> Halo:
        if self.model is None:
            assert self.fixed_halo is not None
            return self.fixed_halo
        return self.model(**{name: values[name] for name in self.halo_names})

    @property
    def has_free_halo(self) -> bool:
        return bool(set(self.halo_names) & set(self.names))

    def central_halo(self) -> Halo:
        """The halo in the middle of the priors' ranges, in the form that programs get."""
        centre = np.full(len(self.names), 0.5)
        return as_formulas(
            self.halo(self.values(centre) if is_traced(self) else self.on_host(centre))
        )

    def log_prior(self, u: Array) -> Array:
        """The normalized prior density on the unit cube."""
        axes = self._axes
        total = -jnp.sum(axes.precision * (u - axes.mean) ** 2 / 2 + axes.log_norm)
        for i, custom in enumerate(self.custom):
            if custom is not None:
                total += custom(axes.value(u)[i])
        return total

    def prior_derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """`log_prior`, its gradient and its Hessian."""
        if any(self.custom):
            return derivatives(self.log_prior, u)
        precision, offset = jnp.asarray(self._axes.precision), u - self._axes.mean
        return self.log_prior(u), -precision * offset, -jnp.diag(precision)

    def log_volume(self) -> Array:
        """The log density on the cube less that of the parameters, or of their logarithms."""
        sizes = np.log([unit_size(name) for name in self.names])
        return jnp.sum(jnp.log(self.axes[:, 1]) + (1 - self.axes[:, 2]) * sizes)

    def in_user_units(
        self, u: Numbers, scaled: bool = False
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The values at coordinates `u` (last axis), and their derivatives by those.

        Outside a trace they are float64, which holds a cross section in cm^2. If `scaled`, that
        stays in zeptobarn.
        """
        traced = is_traced((u, self.axes))
        if traced and "cross_section" in self.names and not scaled:
            to_zeptobarn(u)  # raises in float32
        arrays = jnp if traced else np
        u, axes = arrays.asarray(u, float), arrays.asarray(self.axes, float)
        values, slopes = {}, {}
        for i, name in enumerate(self.names):
            axis = Axis(*arrays.moveaxis(axes[..., i, :], -1, 0))
            value = axis.value(u[..., i], arrays)
            size = 1.0 if scaled else unit_size(name)
            values[name] = value * size
            slopes[name] = axis.span * arrays.where(axis.is_log > 0, value, 1.0) * size
        return values, slopes

    def physical(self, u: Numbers) -> dict[str, Any]:
        return self.in_user_units(u)[0]


def model_name(model: Model) -> str:
    if hasattr(model, "func"):
        return model_name(model.func)
    return getattr(model, "__name__", type(model).__name__)


def model_parameters(model: Model) -> dict[str, inspect.Parameter]:
    """The named parameters of a model. A finished halo has none."""
    if isinstance(model, Halo):
        return {}
    if not callable(model):
        raise InputError(f"a model is a halo class, a function giving a halo, or a halo: {model!r}")
    return named_arguments(model)


def named_arguments(function: Callable) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {k: p for k, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
