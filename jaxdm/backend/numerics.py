"""Small numerical tools whose values and derivatives hold in float32."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.types import OldNumbers, Scalar, T

TINY = 1e-18
"""As good as zero, but its inverse square, as in a second derivative, fits float32."""

_FEW = 4


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first; unrolled, so that XLA fuses it into its neighbours."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def by_precision(x: Array, single: int, double: int) -> int:
    """How many terms or steps the precision of `x` needs."""
    return double if x.dtype == jnp.float64 else single


def near_zero(
    x: Array, limit: float, series: Callable[[Array], Array], formula: Callable[[Array], Array]
) -> Array:
    """`series(x)` where |x| < limit and `formula(|x|)` elsewhere, with no NaN in a gradient."""
    size = jnp.abs(x)
    # A third `where` in place of the maximum would become a branch that LLVM cannot vectorize.
    far = formula(jnp.maximum(size, limit / 2))
    return jnp.where(size < limit, series(jnp.where(size < limit, x, 0.0)), far)


@jax.jit
def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, which is 1 at x = 0."""
    terms = [1 / math.factorial(n + 1) for n in range(by_precision(x, 6, 11))]
    return near_zero(
        x, 0.2, lambda x: polynomial(terms, x), lambda size: abs(jnp.exp(x) - 1) / size
    )


def _scaled_erfc(t: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(x) * math.exp(x * x) for x in 2 / t - 2]) / t


# In powers of t - 0.6, where t = 2 / (2 + x), up to the x at which erfc underflows float32.
_ERFC: Any = (
    np.polynomial.Chebyshev.interpolate(_scaled_erfc, 9, domain=[1 / 6, 1])
    .convert(kind=np.polynomial.Polynomial, domain=[-0.4, 1.6])
    .coef.tolist()
)


@jax.jit
def erfc(x: Array) -> Array:
    """In float32, one polynomial where XLA has three, which is quicker to compile and run."""
    return _erfc(x)


@jax.custom_jvp
def _erfc(x: Array) -> Array:
    if x.dtype == jnp.float64:
        return jax.lax.erfc(x)
    over_t = 1 + jnp.abs(x) / 2
    tail = jnp.exp(-x * x) * polynomial(_ERFC, 1 / over_t - 0.6) / over_t
    return jnp.where(x < 0, 2 - tail, tail)


_erfc.defjvps(lambda dx, _, x: -2 / math.sqrt(math.pi) * jnp.exp(-x * x) * dx)


@jax.jit
def safe_sqrt(x: OldNumbers) -> Array:
    """The square root, with value and gradient zero at and below zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def safe_log(x: Array) -> Array:
    """The logarithm, levelling off far below any density that matters instead of diverging."""
    return jnp.log(jnp.maximum(x, TINY))


def log_rates(rate: Array, counts: Array) -> Array:
    """The logarithm: -inf where there are `counts` but no rate, and else always finite."""
    return safe_log(rate) + jnp.where((counts > 0) & (rate <= TINY), -jnp.inf, 0.0)


@jax.jit
def safe_ratio(numerator: OldNumbers, denominator: OldNumbers) -> Array:
    """The ratio, or zero where the denominator is not positive."""
    usable = denominator > 0
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1.0), 0.0)


@functools.cache
def gauss_legendre(order: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], cut into equal `panels` of `order` nodes each."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return nodes, np.tile(weights / 2, panels) / panels


def integrate(
    function: Callable[[Array], Array], start: Scalar, width: Scalar, order: int, panels: int = 1
) -> Array:
    """The integral of an elementwise `function` over [start, start + width], elementwise."""
    nodes, weights = gauss_legendre(order, panels)
    x = jnp.expand_dims(start, -1) + jnp.expand_dims(width, -1) * along_last(nodes, start, width)
    return width * jnp.sum(function(x) * along_last(weights, start, width), axis=-1)


def stretch(low: Scalar, high: Scalar, t: OldNumbers) -> Array:
    """Map [0, 1] onto energies, densest at `low`, where spectra change fastest."""
    return low + (high - low) * jnp.asarray(t**2)


def energy_nodes(low: Scalar, high: Scalar, panels: int, order: int = 4) -> tuple[Array, Array]:
    """Quadrature nodes and weights over energy, `order` to each of `panels` equal steps in t."""
    t, weights = gauss_legendre(order, panels)
    return stretch(low, high, t), (high - low) * jnp.asarray(2 * t * weights)


def along_last(values: np.ndarray, *others: Scalar) -> np.ndarray:
    """`values` along a new last axis, after those of `others`."""
    return values.reshape((1,) * max(map(jnp.ndim, others)) + (-1,))


def elementwise(function: Callable[[Array], OldNumbers], x: Array) -> Array:
    """Apply a function of one number to every entry of `x`."""
    return jax.vmap(lambda one: jnp.asarray(function(one), float))(x.ravel()).reshape(x.shape)


def vectorized(function: Callable[[Array], T], rows: Array, most: int) -> T:
    """`vmap` over at most `most` rows at a time, with one trace of `function`."""
    if len(rows) <= most:
        return jax.vmap(function)(rows)
    blocks = -(-len(rows) // most)
    padding = [(0, -len(rows) % blocks)] + [(0, 0)] * (rows.ndim - 1)
    padded = jnp.pad(rows, padding, mode="edge").reshape(blocks, -1, *rows.shape[1:])
    results = jax.lax.map(jax.vmap(function), padded)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: len(rows)], results)


def varying_with(data: Array, tree: T) -> T:
    """`tree` unchanged, but batched under `vmap` if the scalar `data` is.

    `vmap` traces a loop's body once less if its carry starts out batched.
    """
    either = data > 0
    return jax.tree.map(lambda x: jax.lax.select(either, *[jnp.asarray(x)] * 2), tree)


def interpolate_rows(table: Array, position: Array, offset: OldNumbers = 0) -> Array:
    """Linear interpolation along the first axis of `table`, at row `offset + position`.

    The integer `offset` is apart so that it costs the fractional `position` no precision.
    """
    step = position.astype(jnp.int32)
    index = jnp.clip(offset + step, 0, len(table) - 2)
    below, above = (table.at[i].get(mode="promise_in_bounds") for i in (index, index + 1))
    return below + (position - (index - offset)) * (above - below)


@jax.jit
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a small symmetric matrix, and its pivots, by Gauss-Jordan sweeps.

    The matrix is positive definite if all pivots are positive; their product is its determinant.
    A pivot that is not positive is replaced by one that is, so the result is always positive
    definite and turns a gradient into a descent direction. Unlike `jnp.linalg`, this fuses with
    its neighbours under `vmap` and uses no matrix product that a GPU would round.
    """
    index = jnp.arange(len(matrix))
    floor = 10 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix)) + TINY

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        here, pivot = index == k, a[k, k]
        line = jnp.where(here, -1.0, a[k])
        rest = jnp.where(here[:, None] | here[None, :], 0.0, a)
        return rest - jnp.outer(line, line) / jnp.maximum(jnp.abs(pivot), floor[k]), pivot

    swept, pivots = jax.lax.scan(sweep, matrix, index)
    return -swept, pivots


def apply(matrix: Array, vector: Array) -> Array:
    """A small matrix-vector product at full precision on every device."""
    if len(vector) <= _FEW:  # a CPU is slow to reduce a short axis
        return functools.reduce(operator.add, (matrix[:, i] * x for i, x in enumerate(vector)))
    return jnp.sum(matrix * vector[None, :], axis=-1)


def dot(rows: OldNumbers, weights: OldNumbers) -> Array:
    """A product at full precision. As a weighted sum on a CPU, it is four times `sum`'s speed."""
    # A copy, since JAX remembers how it once rounded a NumPy array.
    left, right = (np.array(x) if isinstance(x, np.ndarray) else x for x in (rows, weights))
    return jnp.dot(jnp.asarray(left, float), jnp.asarray(right, float), precision="highest")


Derivatives = tuple[Array, Array, Array]
"""A value, its gradient and its Hessian."""


def derivatives(
    function: Callable[[Array], Array], x: Array, steps: Array | None = None
) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian from one trace of `function`.

    For a few inputs they come from forward derivatives along each axis and each pair of axes,
    which compile to less. `steps` are the axes' scales, which keep the pairs precise.
    """
    if len(x) > _FEW:

        def first_order(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(function)(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(first_order, has_aux=True)(x)
        return value, gradient, hessian
    eye, (first, second) = np.eye(len(x)), np.triu_indices(len(x))
    steps, place = jnp.ones_like(x) if steps is None else steps, np.zeros(eye.shape, int)
    place[first, second] = place[second, first] = np.arange(len(first))

    def along(line: OldNumbers) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = jax.jvp(
            lambda at: jax.jvp(function, (at,), (line,)), (x,), (line,)
        )
        return value, slope, bend

    lines = np.maximum(eye[first], eye[second]) * steps[None]
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(lines)
    alone = bends[np.diagonal(place)]
    mixed = jnp.where(eye, bends[place], (bends[place] - alone[:, None] - alone[None]) / 2)
    return value, slopes[np.diagonal(place)] / steps, mixed / jnp.outer(steps, steps)
