"""The derivatives of a posterior's peak with respect to whatever that posterior is made from.

At a peak u, the gradient g(u, p) of the log posterior is zero for all inputs p, such as a
detector's threshold or the events' energies. Differentiating that condition gives:

    du = -H^-1 dg

H is the Hessian in u, and dg is the change of g at fixed u. The search itself, with its loops and
its choices, is never differentiated: it runs on a posterior `without_derivatives`, and
`with_derivatives` then gives its result this rule. The peak u is a point of the unit cube, where
each free number's prior range is mapped onto [0, 1].
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdm.backend.compiling import compiled, split
from jaxdm.backend.outlines import Outline
from jaxdm.backend.small_matrices import dot, invert, matvec
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import T
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import LEAST_CURVATURE, Optimum


class _Peak(NamedTuple):
    """The fields of an `Optimum` that have derivatives, or the changes of those fields."""

    u: Array
    log_posterior: Array
    covariance: Array


def without_derivatives(tree: T) -> T:
    """Stop the gradient at every traced array in a pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_derivatives(posterior: LogPosterior, peak: Optimum) -> Optimum:
    """Give the posterior's `peak` unchanged, but differentiable in that posterior's arrays.

    An axis on which the peak lies against a bound stays there.
    """
    outline, arrays = split(posterior)
    tied = _tie_to_inputs(outline, arrays, _Peak(peak.u, peak.log_posterior, peak.covariance))
    return peak._replace(u=tied.u, log_posterior=tied.log_posterior, covariance=tied.covariance)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tie_to_inputs(outline: Outline, arrays: list[Array], peak: _Peak) -> _Peak:
    """Give the `peak` back. To JAX's derivatives, it is now a function of the `arrays`.

    The posterior comes in two parts: its static `outline`, and the `arrays` that fill that.
    """
    return peak


def _tie_to_inputs_jvp(
    outline: Outline,
    primals: tuple[list[Array], _Peak],
    tangents: tuple[list[Array | SymbolicZero], _Peak],
) -> tuple[_Peak, _Peak]:
    """Give the peak and its change, for the changes of the posterior's arrays in `tangents`.

    This is the derivative rule of `_tie_to_inputs`, whose last two arguments are the `primals`. The
    tangent of the peak that came from the search is ignored.
    """
    arrays, untied = primals
    array_changes, _ = tangents
    peak = _tie_to_inputs(outline, arrays, untied)  # tied again, so that higher derivatives hold
    # Most of the arrays are tables that do not change, and those are not differentiated.
    changes = {
        index: change
        for index, change in enumerate(array_changes)
        if not isinstance(change, SymbolicZero)
    }
    return peak, _change_of_peak(outline, arrays, peak, changes)


_tie_to_inputs.defjvp(_tie_to_inputs_jvp, symbolic_zeros=True)


@compiled
def _change_of_peak(
    outline: Outline, arrays: list[Array], peak: _Peak, changes: dict[int, Array]
) -> _Peak:
    """Give the change of the peak, to first order, when some of the posterior's arrays change.

    The keys of `changes` are places in the list of `arrays`. With P the log posterior, g and H its
    gradient and Hessian in u, and C = -H^-1 the covariance:

        d(height) = dP            at fixed u
        du        = -H^-1 dg      on the axes that are not on a bound, with dg at fixed u
        dC        = C dH C        with dH from both the arrays and du
    """
    u, covariance = peak.u, peak.covariance
    inputs = {index: arrays[index] for index in changes}

    def log_posterior(inputs: dict[int, Array], u: Array) -> Array:
        """Give P at `u`, with the `inputs` in place of the arrays that have those indices."""
        posterior = outline.filled(inputs.get(index, array) for index, array in enumerate(arrays))
        return posterior.log_posterior(u)

    def height_and_gradient(inputs: dict[int, Array]) -> tuple[Array, Array]:
        """Give P and g at the fixed place of the peak."""
        return jax.value_and_grad(log_posterior, argnums=1)(inputs, u)

    _, (height_change, gradient_change) = jax.jvp(height_and_gradient, (inputs,), (changes,))
    hessian, hessian_change_for = jax.linearize(jax.hessian(log_posterior, argnums=1), inputs, u)

    is_free = (u > 0) & (u < 1)
    curvature = jnp.where(is_free[:, None] & is_free[None, :], -hessian, jnp.eye(len(u)))
    # A little more curvature keeps the matrix invertible if the data leave an axis unconstrained.
    curvature += LEAST_CURVATURE * jnp.eye(len(u))
    inverse, _ = invert(curvature)
    u_change = matvec(inverse, jnp.where(is_free, gradient_change, 0.0))
    covariance_change = dot(dot(covariance, hessian_change_for(changes, u_change)), covariance)
    return _Peak(u_change, height_change, covariance_change)
