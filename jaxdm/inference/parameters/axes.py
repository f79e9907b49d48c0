"""One prior as axes of the unit cube, with one axis for each number of its parameter.

A fit searches in a coordinate u that runs from 0 to 1 across each prior's range. An `Axis` holds
the map from u to the parameter's value, and the prior's density in u. Its values are in traced
units, which are the user's own, except that the cross section is in zeptobarn (1e-45 cm^2) so
that float32 can hold it. A parameter's "numbers" are its entries: one for a scalar, and several
for an array.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import gauss_legendre
from jaxdm.backend.tracing import written_in_jax
from jaxdm.backend.types import AnyArray, Floats, Numbers
from jaxdm.backend.user_code.formulas import NamedFunction, named_function
from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import CustomPrior, Gaussian, LogFlat, Prior, PriorOrValue
from jaxdm.physics.constants import ZEPTOBARN, Zeptobarn, to_zeptobarn
from jaxdm.quantities.checks import as_float
from jaxdm.quantities.parameter import CROSS_SECTION, Domain, Parameter

GAUSSIAN_REACH = 5.0
"""How many sigma a Gaussian prior spans on each side, unless it has bounds."""

# A Gaussian prior needs this much of its probability in its range, and a sigma of at least this
# fraction of the range.
_LEAST_PROBABILITY = 1e-12
_LEAST_SIGMA = 1e-6

_LEAST_EIGENVALUE = 1e-12  # of a matrix of correlations, which keeps its square root invertible
_LEAST_LOGGED = 1e-30  # smaller values are raised to this, so that their logarithm is finite

_erfc = np.vectorize(math.erfc, otypes=[float])


class Axis(NamedTuple):
    """One axis of the unit cube, or several if each field is a vector.

    At the coordinate u, the parameter's value and the prior's density are:

        x = start + span u
        value = exp(x) if is_log, else x
        ln prior(u) = -precision (u - mean)^2 / 2 - log_norm

    Flat, log-flat and Gaussian priors differ only in these numbers. A `CustomPrior` adds its own
    log density to the last line.

    Attributes:
        start, span: the lower end and the width of the range, in traced units or their logarithm.
        is_log: 1 for a log-flat prior, and 0 for the others.
        mean, precision: a Gaussian prior's centre and 1 / sigma^2 in u, and 0 for other priors.
        log_norm: the logarithm of the integral of the unnormalized density over u.
    """

    start: AnyArray
    span: AnyArray
    is_log: AnyArray
    mean: AnyArray
    precision: AnyArray
    log_norm: AnyArray

    def value(self, u: Floats, arrays: ModuleType = jnp) -> AnyArray:
        """Give the value at the coordinate `u`. `arrays` is `jax.numpy` or `numpy`."""
        x = self.start + self.span * u
        # The factor is_log keeps exp from overflowing on the axes that do not use it.
        return arrays.where(self.is_log > 0, arrays.exp(self.is_log * x), x)

    def coordinate(self, value: Floats) -> Array:
        """Give the coordinate u at which the parameter has this `value`."""
        logarithm = jnp.log(jnp.maximum(value, _LEAST_LOGGED))
        return (jnp.where(self.is_log > 0, logarithm, value) - self.start) / self.span


def unit_size(name: str) -> float:
    """Give the factor from traced units to the user's: 1e-45 for the cross section, else 1."""
    return ZEPTOBARN if name == CROSS_SECTION.name else 1.0


def to_traced(name: str, value: Numbers | Zeptobarn | str) -> Floats:
    """Convert a user's value of the parameter with this `name` to floats in its traced unit."""
    if name == CROSS_SECTION.name:
        return to_zeptobarn(value)  # type: ignore[arg-type]  # its check reads or refuses text
    return as_float(value, name)


def bounds_of(
    parameter: Parameter, prior: Prior
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """Give the lower and the upper end of the prior's range, in the user's unit."""
    low, high = prior.low, prior.high
    if isinstance(prior, Gaussian):
        low, high = _gaussian_bounds(parameter, prior)
    return np.full(prior.shape, low, float), np.full(prior.shape, high, float)


def _gaussian_bounds(parameter: Parameter, prior: Gaussian) -> tuple[Numbers, Numbers]:
    """Give a Gaussian prior's bounds, with those that the user left out five sigma from the mean.

    A lower bound that was left out stops at zero if the parameter cannot be negative, and at a
    hundredth of the mean if it cannot be zero either. A prior with a covariance cannot be cut
    like that, and is refused if it would need to be.
    """
    # `Gaussian.__post_init__` has set the sigma, and has turned any lists into arrays.
    mean, sigma = cast(Floats, prior.mean), cast(Floats, prior.sigma)
    high = mean + GAUSSIAN_REACH * sigma if prior.high is None else prior.high
    if prior.low is not None:
        return prior.low, high
    low = mean - GAUSSIAN_REACH * sigma
    if parameter.domain is Domain.ANY:
        return low, high
    floor = 0.0 if parameter.domain is Domain.NOT_NEGATIVE else mean / 100
    if prior.covariance is not None and np.any(low < floor):
        raise InputError(
            f"{parameter.name} cannot be negative, and a prior with a covariance cannot be cut at "
            "zero: narrow the prior, or fit the logarithm"
        )
    return np.maximum(low, floor), high


def _traced_bounds(
    parameter: Parameter, prior: Prior
) -> tuple[Float[np.ndarray, "numbers"], Float[np.ndarray, "numbers"]]:
    """Give both ends of each number's range in traced units. Refuse an empty or invalid range."""
    low, high = (
        np.ravel(parameter.checked(to_traced(parameter.name, bound)))
        for bound in bounds_of(parameter, prior)
    )
    if not np.all(low < high):
        raise InputError(
            f"the prior for {parameter.name} has an empty range: give both of its bounds"
        )
    return low, high


def central_value(parameter: Parameter, given: PriorOrValue) -> Floats:
    """Give the middle of a prior's range, or a fixed value, in traced units.

    For a log-flat prior the middle is the geometric mean of the bounds.
    """
    if not isinstance(given, Prior):
        return to_traced(parameter.name, given)
    low, high = _traced_bounds(parameter, given)
    middle = np.sqrt(low * high) if isinstance(given, LogFlat) else low + (high - low) / 2
    return as_float(middle.reshape(given.shape))


def axes_of(parameter: Parameter, prior: Prior) -> Float[np.ndarray, "numbers fields"]:
    """Turn a prior into the constants of its map from u and of its density, as `Axis` has them.

    The result has a row for each of the parameter's numbers, and a column for each field of `Axis`.
    """
    low, high = _traced_bounds(parameter, prior)
    zero = np.zeros_like(low)
    axes = Axis(start=low, span=high - low, is_log=zero, mean=zero, precision=zero, log_norm=zero)
    if isinstance(prior, LogFlat):
        axes = axes._replace(start=np.log(low), span=np.log(high / low), is_log=zero + 1)
    elif isinstance(prior, Gaussian):
        axes = _with_gaussian(axes, parameter, prior)
    elif isinstance(prior, CustomPrior):
        axes = axes._replace(log_norm=_custom_log_norm(axes, parameter, prior))
    return np.stack(axes, axis=1)


def _with_gaussian(axes: Axis, parameter: Parameter, prior: Gaussian) -> Axis:
    """Put a Gaussian density on flat `axes`, normalized within their range.

    With the mean and sigma in units of u, and Phi the standard normal's cumulative distribution:

        inside = Phi((1 - mean) / sigma) - Phi(-mean / sigma)
        log_norm = ln(sigma sqrt(2 pi) inside)
    """
    unit = unit_size(parameter.name)
    mean = (np.full(prior.shape, prior.mean, float).ravel() / unit - axes.start) / axes.span
    sigma = np.full(prior.shape, prior.sigma, float).ravel() / unit / axes.span
    # The range is mirrored into the tail in which the difference of erfc does not cancel.
    side = np.where(mean < 0.5, 1, -1) / math.sqrt(2)
    inside = np.abs(_erfc(side * (0 - mean) / sigma) - _erfc(side * (1 - mean) / sigma)) / 2
    if not np.all(inside > _LEAST_PROBABILITY) or np.any(sigma < _LEAST_SIGMA):
        raise InputError(f"the Gaussian prior for {parameter.name} does not suit its range")
    log_norm = np.log(sigma * math.sqrt(2 * math.pi) * inside)
    return axes._replace(mean=mean, precision=sigma**-2, log_norm=log_norm)


def _log_density(function: Callable[[Array], Array], /, value: Array) -> Array:
    """Give a user's log density `function` at `value`, as an array of floats.

    It lets a caller pass `value` by that keyword, whatever the user named the argument.
    """
    return jnp.asarray(function(value), float)


def custom_density(prior: Prior) -> NamedFunction | None:
    """Give a `CustomPrior`'s log density as a function of `value`, and None for other priors."""
    if not isinstance(prior, CustomPrior):
        return None
    function = functools.partial(_log_density, prior.log_density)
    return named_function(function, {"value": np.zeros(prior.shape)})


def _custom_log_norm(
    axes: Axis, parameter: Parameter, prior: CustomPrior
) -> Float[np.ndarray, "numbers"]:
    """Give the logarithm of the integral of a user's density over u, along each axis.

    One joint density of a whole array cannot be integrated like this. It counts as normalized in
    the parameter's own unit, which leaves only the Jacobian from there to u.
    """
    nodes, weights = gauss_legendre(order=4, panels=512)
    values = axes.value(nodes[:, None], np).reshape(len(nodes), *prior.shape)
    with jax.ensure_compile_time_eval(), written_in_jax(f"the prior for {parameter.name}"):
        at_nodes = jax.vmap(functools.partial(_log_density, prior.log_density))(jnp.asarray(values))
    log_densities = np.asarray(at_nodes, float).reshape(len(nodes), -1)
    outputs = log_densities.shape[1]
    subject = f"the log density of the prior for {parameter.name}"
    if outputs not in (1, parameter.size):
        raise InputError(f"{subject} must be one number, or one for each of its {parameter.size}")
    if not np.isfinite(log_densities).all():
        raise InputError(f"{subject} is not finite in all its range")
    is_joint = outputs != parameter.size
    if is_joint:
        return -np.log(axes.span)
    highest = log_densities.max(axis=0)  # taken out so that exp cannot overflow
    return highest + np.log(weights @ np.exp(log_densities - highest))


def correlation_root(prior: Prior) -> Float[np.ndarray, "numbers numbers"]:
    """Give the symmetric square root of the prior's matrix of correlations.

    It turns independent numbers into correlated ones. Each of its rows has length 1, so it keeps
    their variances. For a prior with no covariance it is the identity.
    """
    if not isinstance(prior, Gaussian) or prior.covariance is None:
        return np.eye(math.prod(prior.shape))
    variances, directions = np.linalg.eigh(prior._correlation())
    root = (directions * np.sqrt(np.maximum(variances, _LEAST_EIGENVALUE))) @ directions.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
