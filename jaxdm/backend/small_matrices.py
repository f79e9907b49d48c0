"""Linear algebra and derivatives for a few parameters, written to compile into little code."""

import functools
import operator
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import TINY
from jaxdm.backend.types import AnyArray

_SHORT_VECTOR = 4  # up to this length, `matvec` is unrolled and `derivatives` is forward-mode
_SHORT_SUM = 8  # the most terms that are summed without a matrix product


@jax.jit
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n"]]:
    """Return the inverse of a small symmetric matrix, and its pivots, by Gauss-Jordan sweeps.

    The sweep of row k, whose pivot is p = a_kk, does this for all i and j other than k:

        a_ij -> a_ij - a_ik a_kj / p,   a_ik -> a_ik / p,   a_kk -> -1 / p

    Once every row is swept, the matrix is minus its inverse. It was positive definite if all the
    pivots are positive, and their product is its determinant.

    A sweep divides by |p|, or by a small floor if that is more. So the inverse is always positive
    definite, and turns a gradient into a descent direction. Unlike `jnp.linalg`, this fuses with
    the operations around it under `vmap`, and uses no matrix product that a GPU would round.
    """
    indices = jnp.arange(len(matrix))
    pivot_floors = 10 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix)) + TINY

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        """Return the matrix after the sweep of row k, and that row's pivot."""
        is_k = indices == k
        pivot = a[k, k]
        # With -1 in the place of the pivot, one outer product gives all three of the rules.
        row = jnp.where(is_k, -1.0, a[k])
        outside_k = jnp.where(is_k[:, None] | is_k[None, :], 0.0, a)
        update = jnp.outer(row, row) / jnp.maximum(jnp.abs(pivot), pivot_floors[k])
        return outside_k - update, pivot

    swept, pivots = jax.lax.scan(sweep, matrix, indices)
    return -swept, pivots


def matvec(
    matrix: Float[Array, "rows columns"], vector: Float[Array, "columns"]
) -> Float[Array, "rows"]:
    """Return `matrix @ vector` for a small matrix, at full precision on every device."""
    if len(vector) <= _SHORT_VECTOR:  # a CPU is slow to reduce a short axis
        scaled_columns = (matrix[:, column] * entry for column, entry in enumerate(vector))
        return functools.reduce(operator.add, scaled_columns)
    return jnp.sum(matrix * vector[None, :], axis=-1)


def dot(rows: AnyArray, weights: AnyArray) -> Array:
    """Return `jnp.dot(rows, weights)` in floats, at full precision even on a GPU.

    As a weighted sum on a CPU, it has four times the speed of `sum`.
    """
    return jnp.dot(_as_fresh_floats(rows), _as_fresh_floats(weights), precision="highest")


def _as_fresh_floats(array: AnyArray) -> Array:
    """Convert an array to floats of JAX's present precision.

    A NumPy array is copied first. JAX remembers how it once rounded that very array, even after the
    precision has changed.
    """
    if isinstance(array, np.ndarray):
        array = np.array(array)
    return jnp.asarray(array, float)


Derivatives: TypeAlias = tuple[Array, Array, Array]
"""A function's value, its gradient and its Hessian."""


def derivatives(
    function: Callable[[Array], Array], x: Array, steps: Array | None = None
) -> Derivatives:
    """Return the value, the gradient and the Hessian of `function` at the vector `x`, in one trace.

    `steps` has the typical scale of each input, 1 by default. The derivatives are exact whatever
    the steps, but suitable ones keep rounding errors out of the Hessian of a few inputs.
    """
    if len(x) > _SHORT_VECTOR:
        return _derivatives_of_gradient(function, x)
    if steps is None:
        steps = jnp.ones_like(x)
    return _derivatives_along_directions(function, x, steps)


def _derivatives_of_gradient(function: Callable[[Array], Array], x: Array) -> Derivatives:
    """Find the Hessian in the usual way, as the forward derivative of the reverse-mode gradient."""

    def gradient_at(point: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return the gradient to differentiate, and (value, gradient) as auxiliary output."""
        value, gradient = jax.value_and_grad(function)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_at, has_aux=True)(x)
    return value, gradient, hessian


def _derivatives_along_directions(
    function: Callable[[Array], Array], x: Array, steps: Array
) -> Derivatives:
    """Do `derivatives` in forward mode alone, which compiles to less code for a few inputs.

    With d_i the step along input i, and C(d) the second derivative along the direction d:

        H_ii = C(d_i) / |d_i|^2
        H_ij = (C(d_i + d_j) - C(d_i) - C(d_j)) / (2 |d_i| |d_j|)
    """
    # There is one direction for each pair i <= j: d_i + d_j, or d_i alone if i = j. Its index among
    # the directions is `index_of[i, j]`.
    identity = np.eye(len(x))
    i, j = np.triu_indices(len(x))
    directions = np.maximum(identity[i], identity[j]) * steps[None]
    index_of = np.zeros(identity.shape, int)
    index_of[i, j] = index_of[j, i] = np.arange(len(i))
    single_inputs = np.diagonal(index_of)

    def along(direction: AnyArray) -> tuple[Array, Array, Array]:
        """Return the value at `x`, and the first and second derivatives along one direction."""

        def value_and_slope(point: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (point,), (direction,))

        (value, slope), (_, curvature) = jax.jvp(value_and_slope, (x,), (direction,))
        return value, slope, curvature

    value, slopes, curvatures = jax.vmap(along, out_axes=(None, 0, 0))(directions)
    diagonal = curvatures[single_inputs]
    hessian_in_steps = jnp.where(
        identity,
        curvatures[index_of],
        (curvatures[index_of] - diagonal[:, None] - diagonal[None]) / 2,
    )
    return value, slopes[single_inputs] / steps, hessian_in_steps / jnp.outer(steps, steps)


def column_sums(values: Float[AnyArray, "*batch terms fits"]) -> Float[Array, "*batch fits"]:
    """Sum over the last axis but one. A CPU vectorizes a long sum only as a matrix product."""
    if values.shape[-2] <= _SHORT_SUM:
        return jnp.sum(values, axis=-2)
    ones = jnp.ones((*values.shape[:-2], 1, values.shape[-2]))
    return jnp.matmul(ones, values, precision="highest")[..., 0, :]
