"""How a peak moves with whatever its posterior is made from, by implicit differentiation.

At a peak the gradient g(u, p) of the log posterior is zero, for all inputs p. So du = -H^-1 dg,
where H is the Hessian in u and dg is the change of g at fixed u. The search itself, with its
loops and its choices, is never differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdm.backend.compiling import compiled, split
from jaxdm.backend.numerics import apply, dot, invert
from jaxdm.backend.outlines import Outline
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import T
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import LEAST_CURVATURE, Optimum

Peak = tuple[Array, Array, Array]
"""Its place in the cube, its height and its covariance."""


def without_derivatives(tree: T) -> T:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_derivatives(problem: LogPosterior, peak: Optimum) -> Optimum:
    """The same `peak` of the `problem`, but differentiable in that problem's arrays.

    An axis on which the peak lies against a bound stays there.
    """
    outline, arrays = split(problem)
    u, height, covariance = _following(
        outline, arrays, (peak.u, peak.log_posterior, peak.covariance)
    )
    return peak._replace(u=u, log_posterior=height, covariance=covariance)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(outline: Outline, arrays: list[Array], peak: Peak) -> Peak:
    return peak


def _following_jvp(outline: Outline, primals: Any, tangents: Any) -> tuple[Peak, Peak]:
    arrays, found = primals
    peak = _following(outline, arrays, found)  # and not `found`, so that higher derivatives hold
    # Most of the arrays are tables that do not change, and those are not differentiated.
    changes = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
    return peak, _change_of_peak(outline, arrays, peak, changes)


_following.defjvp(_following_jvp, symbolic_zeros=True)


@compiled
def _change_of_peak(
    outline: Outline, arrays: list[Array], peak: Peak, changes: dict[int, Array]
) -> Peak:
    """What the `changes` of some of the `arrays`, by their places in the list, do to the peak."""
    u, _, covariance = peak
    inputs = {index: arrays[index] for index in changes}

    def log_posterior(inputs: dict[int, Array], u: Array) -> Array:
        problem = outline.filled(inputs.get(index, array) for index, array in enumerate(arrays))
        return problem.log_posterior(u)

    with_gradient = jax.value_and_grad(log_posterior, argnums=1)
    hessian = jax.hessian(log_posterior, argnums=1)
    _, (of_height, of_gradient) = jax.jvp(lambda at: with_gradient(at, u), (inputs,), (changes,))

    curvature, change_of_hessian = jax.linearize(hessian, inputs, u)
    is_free = (u > 0) & (u < 1)
    stiffness = jnp.where(is_free[:, None] & is_free[None, :], -curvature, jnp.eye(len(u)))
    stiffness += LEAST_CURVATURE * jnp.eye(len(u))
    of_u = apply(invert(stiffness)[0], jnp.where(is_free, of_gradient, 0.0))
    of_covariance = dot(dot(covariance, change_of_hessian(changes, of_u)), covariance)
    return of_u, of_height, of_covariance
