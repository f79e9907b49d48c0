"""One prior as axes of the unit cube: one for each number of its parameter."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import gauss_legendre
from jaxdm.backend.tracing import written_in_jax
from jaxdm.backend.types import OldNumbers
from jaxdm.backend.user_code.formulas import NamedFunction, named_function
from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import CustomPrior, Gaussian, LogFlat, Prior
from jaxdm.physics.constants import ZEPTOBARN, to_zeptobarn
from jaxdm.quantities.checks import as_float
from jaxdm.quantities.parameter import CROSS_SECTION, Domain, Parameter

GAUSSIAN_REACH = 5.0
"""How many sigma a Gaussian prior spans on each side, unless it has bounds."""

_LEAST_VARIANCE = 1e-12  # of a combination of correlated numbers, in units of their own

_erfc = np.vectorize(math.erfc, otypes=[float])


class Axis(NamedTuple):
    """Axes of the cube, with a vector in each field. The kinds of prior differ only in these."""

    start: OldNumbers
    span: OldNumbers
    is_log: OldNumbers
    mean: OldNumbers  # this and the next in units of the span
    precision: OldNumbers
    log_norm: OldNumbers

    def value(self, u: OldNumbers, arrays: ModuleType = jnp) -> OldNumbers:
        x = self.start + self.span * u
        return arrays.where(self.is_log > 0, arrays.exp(self.is_log * x), x)

    def coordinate(self, value: Array) -> Array:
        """The inverse of `value`."""
        logarithm = jnp.log(jnp.maximum(value, 1e-30))
        return (jnp.where(self.is_log > 0, logarithm, value) - self.start) / self.span


def unit_size(name: str) -> float:
    """The traced unit of a parameter, in the user's unit."""
    return ZEPTOBARN if name == CROSS_SECTION.name else 1.0


def to_traced(name: str, value: OldNumbers) -> OldNumbers:
    """A user's value in the unit in which it is traced."""
    return to_zeptobarn(value) if name == CROSS_SECTION.name else as_float(value, name)


def bounds_of(parameter: Parameter, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the prior's range in the user's unit, with the parameter's shape."""
    low, high = prior.low, prior.high
    if isinstance(prior, Gaussian):
        if low is None:
            low = _usual_low(parameter, prior)
        if high is None:
            high = prior.mean + GAUSSIAN_REACH * prior.sigma
    return np.full(prior.shape, low, float), np.full(prior.shape, high, float)


def _usual_low(parameter: Parameter, prior: Gaussian) -> OldNumbers:
    low = prior.mean - GAUSSIAN_REACH * prior.sigma
    if parameter.domain is Domain.ANY:
        return low
    floor = 0.0 if parameter.domain is Domain.NOT_NEGATIVE else prior.mean / 100
    if prior.covariance is not None and np.any(low < floor):
        raise InputError(
            f"{parameter.name} cannot be negative, and a prior with a covariance cannot be cut at "
            "zero: narrow the prior, or fit the logarithm"
        )
    return np.maximum(low, floor)


def _traced_bounds(parameter: Parameter, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The checked ends of each axis, in traced units."""
    low, high = (
        np.ravel(parameter.checked(to_traced(parameter.name, end)))
        for end in bounds_of(parameter, prior)
    )
    if not np.all(low < high):
        raise InputError(
            f"the prior for {parameter.name} has an empty range: give both of its bounds"
        )
    return low, high


def central_value(parameter: Parameter, given: Prior | OldNumbers) -> OldNumbers:
    """The value in the middle of a prior's range, or a fixed value, in traced units."""
    if not isinstance(given, Prior):
        return to_traced(parameter.name, given)
    low, high = _traced_bounds(parameter, given)
    middle = np.sqrt(low * high) if isinstance(given, LogFlat) else low + (high - low) / 2
    return as_float(middle.reshape(given.shape))


def axes_of(parameter: Parameter, prior: Prior) -> np.ndarray:
    """A row for each of the parameter's numbers, with the columns of `Axis`."""
    low, high = _traced_bounds(parameter, prior)
    zero = np.zeros_like(low)
    axes = Axis(low, high - low, is_log=zero, mean=zero, precision=zero, log_norm=zero)
    if isinstance(prior, LogFlat):
        axes = axes._replace(start=np.log(low), span=np.log(high / low), is_log=zero + 1)
    elif isinstance(prior, Gaussian):
        axes = _with_gaussian(axes, parameter, prior)
    elif isinstance(prior, CustomPrior):
        axes = axes._replace(log_norm=_custom_log_norm(axes, parameter, prior))
    return np.stack(axes, axis=1)


def _with_gaussian(axes: Axis, parameter: Parameter, prior: Gaussian) -> Axis:
    size = unit_size(parameter.name)
    mean = (np.full(prior.shape, prior.mean, float).ravel() / size - axes.start) / axes.span
    sigma = np.full(prior.shape, prior.sigma, float).ravel() / size / axes.span
    # The share inside the range, mirrored into the tail in which erfc does not cancel.
    side = np.where(mean < 0.5, 1, -1) / math.sqrt(2)
    inside = np.abs(_erfc(side * (0 - mean) / sigma) - _erfc(side * (1 - mean) / sigma)) / 2
    if not np.all(inside > 1e-12) or np.any(sigma < 1e-6):
        raise InputError(f"the Gaussian prior for {parameter.name} does not suit its range")
    log_norm = np.log(sigma * math.sqrt(2 * math.pi) * inside)
    return axes._replace(mean=mean, precision=sigma**-2, log_norm=log_norm)


def _log_density(function: Callable[[Array], Array], /, value: Array) -> Array:
    return jnp.asarray(function(value), float)


def custom_density(prior: Prior) -> NamedFunction | None:
    """A `CustomPrior`'s function, which takes the parameter by the name `value`."""
    if not isinstance(prior, CustomPrior):
        return None
    function = functools.partial(_log_density, prior.log_density)
    return named_function(function, {"value": np.zeros(prior.shape)})


def _custom_log_norm(axes: Axis, parameter: Parameter, prior: CustomPrior) -> np.ndarray:
    """Ln of the density's integral along each axis of the cube."""
    nodes, weights = gauss_legendre(4, 512)
    values = axes.value(nodes[:, None], np).reshape(len(nodes), *prior.shape)
    with jax.ensure_compile_time_eval(), written_in_jax(f"the prior for {parameter.name}"):
        at_nodes = jax.vmap(functools.partial(_log_density, prior.log_density))(jnp.asarray(values))
    logs = np.asarray(at_nodes, float).reshape(len(nodes), -1)
    about = f"the log density of the prior for {parameter.name}"
    if logs.shape[1] not in (1, parameter.size):
        raise InputError(f"{about} must be one number, or one for each of its {parameter.size}")
    if not np.isfinite(logs).all():
        raise InputError(f"{about} is not finite in all its range")
    if logs.shape[1] != parameter.size:  # a joint density counts as normalized in its own unit
        return -np.log(axes.span)
    highest = logs.max(axis=0)
    return highest + np.log(weights @ np.exp(logs - highest))


def correlation_root(prior: Prior) -> np.ndarray:
    """The symmetric square root of the matrix of correlations. Each of its rows has length 1."""
    if not isinstance(prior, Gaussian) or prior.covariance is None:
        return np.eye(math.prod(prior.shape))
    variances, directions = np.linalg.eigh(prior._correlation())
    root = (directions * np.sqrt(np.maximum(variances, _LEAST_VARIANCE))) @ directions.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
