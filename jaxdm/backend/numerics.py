"""Small numerical tools whose values and derivatives hold in float32.

In order: series and special functions, operations that are safe at zero, quadrature, and helpers
for `vmap`.

Several of them guard the input of a formula as well as its output. That is because `jnp.where`
hides a NaN in the branch that it does not take from the value, but not from the gradient.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdm.backend.types import AnyArray, Floats, Numbers, Scalar, T

TINY = 1e-18
"""A number that is as good as zero, but whose inverse square still fits float32.

That square arises in the second derivative of a logarithm.
"""

_EXPREL_SERIES_LIMIT = 0.2  # the |x| below which exp(x) - 1 loses too many digits


def polynomial(coefficients: Sequence[Scalar], x: Array) -> Array:
    """Evaluate c[0] + c[1] x + c[2] x^2 + ... for two or more coefficients c, by Horner's rule.

    The loop is unrolled, so that XLA fuses it with the operations around it.
    """
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def by_precision(x: Array, single: int, double: int) -> int:
    """Choose a number of terms or steps: `double` if `x` is in float64, and otherwise `single`."""
    return double if x.dtype == jnp.float64 else single


def near_zero(
    x: Array, limit: float, series: Callable[[Array], Array], formula: Callable[[Array], Array]
) -> Array:
    """Return `series(x)` where |x| < limit, and `formula(|x|)` elsewhere.

    The formula never sees a number near zero, nor the series a large one, so neither can put a
    NaN into a gradient.
    """
    magnitude = jnp.abs(x)
    # A third `where` in place of the maximum would become a branch that LLVM cannot vectorize.
    far_from_zero = formula(jnp.maximum(magnitude, limit / 2))
    return jnp.where(magnitude < limit, series(jnp.where(magnitude < limit, x, 0.0)), far_from_zero)


@jax.jit
def exprel(x: Array) -> Array:
    """Return (exp(x) - 1) / x, which is 1 at x = 0.

    Near zero it is the Taylor series:

        sum over n of x^n / (n + 1)!
    """
    terms = by_precision(x, single=6, double=11)
    taylor_coefficients = [1 / math.factorial(n + 1) for n in range(terms)]
    return near_zero(
        x,
        _EXPREL_SERIES_LIMIT,
        series=lambda small_x: polynomial(taylor_coefficients, small_x),
        formula=lambda magnitude: abs(jnp.exp(x) - 1) / magnitude,
    )


def _fit_erfc_polynomial() -> list[float]:
    """Return the coefficients of the polynomial P in `erfc`, lowest power first.

    P is a Chebyshev interpolation from x = 10, where erfc underflows float32, to x = 0. That is
    from t = 1/6 to t = 1.
    """

    def smooth_part(t: np.ndarray) -> np.ndarray:
        """Return erfc(x) exp(x^2) / t, which is what P approximates, at x = 2 / t - 2."""
        return np.array([math.erfc(x) * math.exp(x * x) for x in 2 / t - 2]) / t

    chebyshev = np.polynomial.Chebyshev.interpolate(smooth_part, 9, domain=[1 / 6, 1])
    # NumPy maps the domain [-0.4, 1.6] onto [-1, 1], which makes t - 0.6 the variable of P.
    in_powers = chebyshev.convert(kind=np.polynomial.Polynomial, domain=[-0.4, 1.6])
    return [float(coefficient) for coefficient in in_powers.coef]


_ERFC_COEFFICIENTS = _fit_erfc_polynomial()


@jax.jit
def erfc(x: Array) -> Array:
    """Return the complementary error function, 1 - erf(x).

    In float64 this is XLA's own. In float32 it takes one polynomial P where XLA takes three, which
    is quicker to compile and to run:

        erfc(x)  = t exp(-x^2) P(t - 0.6),   t = 2 / (2 + x),   for x >= 0
        erfc(-x) = 2 - erfc(x)
    """
    return _erfc(x)


@jax.custom_jvp
def _erfc(x: Array) -> Array:
    """Compute `erfc`, with the exact derivative below in place of the polynomial's."""
    if x.dtype == jnp.float64:
        return jax.lax.erfc(x)
    inverse_t = 1 + jnp.abs(x) / 2
    tail = jnp.exp(-x * x) * polynomial(_ERFC_COEFFICIENTS, 1 / inverse_t - 0.6) / inverse_t
    return jnp.where(x < 0, 2 - tail, tail)


_erfc.defjvps(lambda dx, _value, x: -2 / math.sqrt(math.pi) * jnp.exp(-x * x) * dx)


@jax.jit
def safe_sqrt(x: Floats) -> Array:
    """Return the square root, with a value and a gradient of zero at and below zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def safe_log(x: Array) -> Array:
    """Return ln(max(x, TINY)), which stays finite at and below zero."""
    return jnp.log(jnp.maximum(x, TINY))


def log_rates(rate: Array, counts: Array) -> Array:
    """Return ln(rate) for the term `counts` ln(rate) of a Poisson likelihood.

    It is -inf where events were counted but the rate is at most `TINY`, since that is impossible.
    Everywhere else it is finite, so that no count of zero meets an infinity.
    """
    return safe_log(rate) + jnp.where((counts > 0) & (rate <= TINY), -jnp.inf, 0.0)


@jax.jit
def safe_ratio(numerator: Floats, denominator: Floats) -> Array:
    """Return the ratio, or zero where the denominator is not positive."""
    is_positive = denominator > 0
    return jnp.where(is_positive, numerator / jnp.where(is_positive, denominator, 1.0), 0.0)


@functools.cache
def gauss_legendre(
    order: int, panels: int = 1
) -> tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "nodes"]]:
    """Return quadrature nodes and weights on [0, 1], with `order` nodes in each equal panel."""
    standard_nodes, standard_weights = np.polynomial.legendre.leggauss(order)  # on [-1, 1]
    nodes = (np.arange(panels)[:, None] + (standard_nodes + 1) / 2).ravel() / panels
    weights = np.tile(standard_weights / 2, panels) / panels
    return nodes, weights


def integrate(
    function: Callable[[Array], Array], start: Scalar, width: Scalar, order: int, panels: int = 1
) -> Array:
    """Integrate an elementwise `function` from `start` to `start + width`, by `gauss_legendre`.

    The limits may be arrays, which give an array of integrals.
    """
    nodes, weights = gauss_legendre(order, panels)
    # The nodes lie along a new last axis, after those of the limits.
    node_shape = (1,) * max(jnp.ndim(start), jnp.ndim(width)) + (-1,)
    x = jnp.expand_dims(start, -1) + jnp.expand_dims(width, -1) * nodes.reshape(node_shape)
    return width * jnp.sum(function(x) * weights.reshape(node_shape), axis=-1)


def stretch(low: Scalar, high: Scalar, t: Floats) -> Array:
    """Map t in [0, 1] onto energies that are densest at `low`, where spectra change fastest.

    The map is quadratic:

        E = low + (high - low) t^2
    """
    return low + (high - low) * jnp.asarray(t**2)


def energy_nodes(
    low: Scalar, high: Scalar, panels: int, order: int = 4
) -> tuple[Float[Array, "nodes"], Float[Array, "nodes"]]:
    """Return nodes and weights for an integral over energy, from `low` to `high`.

    They are those of `gauss_legendre` in the t of `stretch`, so the weights hold the Jacobian:

        dE/dt = 2 (high - low) t
    """
    t, weights = gauss_legendre(order, panels)
    return stretch(low, high, t), (high - low) * jnp.asarray(2 * t * weights)


def elementwise(function: Callable[[Array], Numbers], x: Array) -> Array:
    """Apply a function of one number to every entry of `x`, and return floats of that shape."""

    def as_float(entry: Array) -> Array:
        """Return `function(entry)` as a float array, even if it is an integer or a boolean."""
        return jnp.asarray(function(entry), float)

    return jax.vmap(as_float)(x.ravel()).reshape(x.shape)


def vectorized(function: Callable[..., T], rows: AnyArray, most: int) -> T:
    """Return `jax.vmap(function)(rows)`, but compute at most `most` rows at a time.

    That bounds the memory. The last row is repeated to fill equal blocks, so that `function` is
    traced only once.
    """
    if len(rows) <= most:
        return jax.vmap(function)(rows)
    block_count = math.ceil(len(rows) / most)
    padding = [(0, -len(rows) % block_count)] + [(0, 0)] * (rows.ndim - 1)
    blocks = jnp.pad(rows, padding, mode="edge").reshape(block_count, -1, *rows.shape[1:])
    by_block = jax.lax.map(jax.vmap(function), blocks)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[: len(rows)], by_block)


def varying_with(data: Array, tree: T) -> T:
    """Return `tree` with the same values, but batched under `vmap` if the scalar `data` is.

    This is for the first carry of a loop: `vmap` traces the loop's body once less if the carry
    starts out batched.
    """
    any_condition = data > 0

    def tied_to_data(leaf: ArrayLike) -> Array:
        """Choose between the leaf and itself, by a condition that depends on the `data`."""
        array = jnp.asarray(leaf)
        return jax.lax.select(any_condition, array, array)

    return jax.tree.map(tied_to_data, tree)


def interpolate_rows(table: Array, position: Array, offset: int | Array = 0) -> Array:
    """Interpolate linearly along the first axis of `table`, at the row `offset + position`.

    The integer `offset` is kept apart so that it costs the fractional `position` no precision.
    Beyond the table, the line through the first or the last two rows goes on.
    """
    whole_rows = position.astype(jnp.int32)
    row = jnp.clip(offset + whole_rows, 0, len(table) - 2)
    next_row = row + 1
    below = table.at[row].get(mode="promise_in_bounds")
    above = table.at[next_row].get(mode="promise_in_bounds")
    fraction = position - (row - offset)
    return below + fraction * (above - below)
