"""A model's parameters with their priors, mapped onto the unit cube where all searches run."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError, unknown
from jaxdm.inference.priors import CustomPrior, Gaussian, LogFlat, Prior
from jaxdm.numerics import derivatives, elementwise, gauss_legendre
from jaxdm.physics.halos.checks import check_for_rates
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.units import ZEPTOBARN, to_zeptobarn
from jaxdm.tracing import Numbers, Scalar, as_float, is_traced, non_negative, positive
from jaxdm.user_code.formulas import NamedFunction, as_formulas, named_function

Model = Callable[..., Halo] | Halo
Priors = Mapping[str, Prior | Scalar]
Values = dict[str, Array]
"""Parameter values as they are traced: in the user's units, but the cross section in zeptobarn."""

_POSITIVE = re.compile(
    r"v0|v_max|v_esc|dispersion|(mediator_)?mass|density|(energy|resolution)_scale(_\d+)?"
)
_NOT_NEGATIVE = re.compile(r"(k|p|speed|cross_section|efficiency_scale)[_\d]*|background(_.*|\d*)")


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


def make_space(model: Model, priors: Priors, own: Priors, need_free: bool = True) -> Space:
    """Check `priors` against the model's parameters and a likelihood's `own` default priors.

    One of its own whose default is None exists only if it is given.
    """
    parameters = model_parameters(model)
    if not isinstance(priors, Mapping):
        raise InputError("priors are a dictionary from parameter names to priors or numbers")
    if clash := [name for name in parameters if name in own]:
        raise InputError(f"the model's parameter {clash[0]!r} has a reserved name: rename it")
    for name in priors:
        if name not in parameters and name not in own:
            raise unknown(f"parameter of the model {model_name(model)}:", name, [*parameters, *own])
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in priors:
            raise InputError(f"the model {model_name(model)} needs a prior or a value for {name}")
    given = {name: priors[name] for name in parameters if name in priors}
    kept = [name for name, default in own.items() if default is not None or name in priors]
    everything = given | {name: priors.get(name, own[name]) for name in kept}
    free = {name: prior for name, prior in everything.items() if isinstance(prior, Prior)}
    if need_free and not free:
        raise InputError("every parameter is fixed: give at least one a prior with a range")
    fixed = {k: _check_sign(k, to_traced(k, v)) for k, v in everything.items() if k not in free}
    space = Space(
        names=tuple(free),
        axes=np.array([_axis(*item) for item in free.items()]).reshape(-1, 6),  # type: ignore[arg-type]
        custom=tuple(map(_custom_density, free.values())),
        fixed=fixed,
        model=None if isinstance(model, Halo) else named_function(model, given),
        halo_names=tuple(given),
        fixed_halo=model if isinstance(model, Halo) else None,
    )
    _try_model(space, model_name(model))
    return dataclasses.replace(space, has_one_peak=_is_simple(space))


def _custom_density(prior: Prior) -> Callable[[Array], Array] | None:
    if not isinstance(prior, CustomPrior):
        return None
    return jax.tree_util.Partial(prior.log_density)


def _check_sign(name: str, value: Numbers) -> Numbers:
    if _POSITIVE.fullmatch(name) and name != "v_max":
        return positive(value, "the WIMP mass" if name == "mass" else name)
    is_amplitude = name.startswith(("background_", "cross_", "efficiency_scale"))
    return non_negative(value, name) if is_amplitude or name == "background" else value


def _bounds(name: str, prior: Prior) -> tuple[float, float]:
    if not isinstance(prior, Gaussian):
        return prior.low, prior.high
    low, high = prior.mean - 5 * prior.sigma, prior.mean + 5 * prior.sigma
    if _POSITIVE.fullmatch(name) or _NOT_NEGATIVE.fullmatch(name):
        low = max(low, prior.mean / 100 if _POSITIVE.fullmatch(name) else 0.0)
    return low if prior.low is None else prior.low, high if prior.high is None else prior.high


def central_value(name: str, prior: Prior | Scalar) -> Scalar:
    """The value in the middle of a prior's range, in traced units."""
    if not isinstance(prior, Prior):
        return to_traced(name, prior)
    return float(_axis(name, prior).value(0.5, np))


def _axis(name: str, prior: Prior) -> Axis:
    low, high = (_check_sign(name, to_traced(name, end)) for end in _bounds(name, prior))
    if not low < high:
        raise InputError(f"the prior for {name} has an empty range: give both of its bounds")
    if isinstance(prior, LogFlat):
        return Axis(math.log(low), math.log(high / low), 1.0, 0.0, 0.0, 0.0)
    span = high - low
    if isinstance(prior, Gaussian):
        mean, sigma = (
            (prior.mean / unit_size(name) - low) / span,
            prior.sigma / unit_size(name) / span,
        )
        near, far = sorted(((0 - mean) / sigma, (1 - mean) / sigma), key=abs)
        side = math.copysign(1 / math.sqrt(2), far)
        inside = (math.erfc(side * near) - math.erfc(side * far)) / 2
        if not inside > 1e-12 or sigma < 1e-6:
            raise InputError(f"the Gaussian prior for {name} does not suit its range")
        norm = sigma * math.sqrt(2 * math.pi) * inside
        return Axis(low, span, 0.0, mean, sigma**-2, math.log(norm))
    log_norm = _custom_norm(name, prior, low, span) if isinstance(prior, CustomPrior) else 0.0
    return Axis(low, span, 0.0, 0.0, 0.0, log_norm)


def _custom_norm(name: str, prior: CustomPrior, low: float, span: float) -> float:
    nodes, weights = gauss_legendre(4, 512)
    with jax.ensure_compile_time_eval():
        logs = np.asarray(elementwise(prior.log_density, jnp.asarray(low + span * nodes)), float)
    if not np.isfinite(logs).all():
        raise InputError(f"the log density of the prior for {name} is not finite in all its range")
    return float(logs.max() + np.log(weights @ np.exp(logs - logs.max())))


def _is_simple(space: Space) -> bool:
    """Whether the halo is one broad hump, whose own numbers rise or fall steadily with the model's.

    A free date does not count as that, since the laboratory has each speed twice a year. Nor
    is anything known of a prior that the user wrote.
    """
    if any(space.custom):
        return False
    if not space.central_halo()._is_broad:
        return False
    if is_traced(space):
        return True
    diagonal = np.outer(np.linspace(0, 1, 7), np.ones(len(space.names)))
    halos = [space.halo(space.on_host(u)) for u in diagonal]
    if not all(halo._is_broad for halo in halos):
        return False
    if is_traced(halos):
        return True
    dates = [getattr(halo, "date", None) for halo in halos]
    for versions in zip(*map(jax.tree.leaves, halos), strict=True):
        earlier, later = np.array(versions[:-1]), np.array(versions[1:])
        if np.any((later > earlier).any(axis=0) & (later < earlier).any(axis=0)):
            return False
    return bool(dates[0] == dates[-1])


def _try_model(space: Space, name: str) -> None:
    """Build the halo at the priors' ends and centre, so that its own checks run."""
    if is_traced(space):
        return
    for u in (0.0, 1.0, 0.5):
        try:
            halo = space.halo(space.on_host(np.full(len(space.names), u)))
        except InputError as error:
            raise InputError(f"the priors do not suit the model {name}: {error}") from None
        if not isinstance(halo, Halo):
            raise InputError(f"the model {name} gives a {type(halo).__name__}, not a jaxdm.Halo")
    check_for_rates(halo)
