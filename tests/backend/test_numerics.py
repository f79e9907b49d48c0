import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxdm.backend import numerics, small_matrices


@pytest.mark.parametrize(
    ("precision", "bound", "slope_bound"), [("float32", 1e-6, 2e-5), ("float64", 1e-14, 1e-13)]
)
def test_exprel_and_its_slope(precision, bound, slope_bound, request):
    if precision == "float64":
        request.getfixturevalue("float64")
    sizes = np.concatenate([np.geomspace(1e-12, 50, 200), np.linspace(0.19, 0.21, 21)])
    x = np.concatenate([-sizes, [0], sizes]).astype(precision)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(numerics.exprel)))(x)
    assert_allclose(values, special.exprel(x.astype(float)), rtol=bound)
    assert_allclose(slopes, special.hyp1f1(2, 3, x.astype(float)) / 2, rtol=slope_bound)


@pytest.mark.parametrize(
    ("function", "values", "slopes"),
    [
        (numerics.safe_sqrt, [0, 0, 2], [0, 0, 0.25]),
        (numerics.safe_log, np.log([1e-18, 1e-18, 4]), [0, 0, 0.25]),
        (lambda x: numerics.safe_ratio(2.0, x), [0, 0, 0.5], [0, 0, -0.125]),
    ],
)
def test_safe_functions_at_and_below_zero(function, values, slopes):
    result = jax.jit(jax.vmap(jax.value_and_grad(function)))(np.array([-1.0, 0.0, 4.0]))
    assert_allclose(result, [values, slopes], rtol=1e-6)


def test_polynomials_start_with_the_lowest_power():
    assert numerics.polynomial([1, 2, 3, 4], 10) == 4321


@pytest.mark.parametrize(("order", "panels"), [(1, 1), (4, 1), (4, 16), (32, 3)])
def test_gauss_legendre_is_exact_for_polynomials(order, panels):
    nodes, weights = numerics.gauss_legendre(order, panels)
    powers = np.arange(2 * order)
    assert len(nodes) == order * panels
    assert_allclose(weights @ nodes[:, None] ** powers, 1 / (powers + 1), rtol=1e-12)


def test_integrals_broadcast_over_their_limits():
    def integral(start, width):
        return numerics.integrate(lambda x: numerics.elementwise(jnp.exp, x), start, width, 8)

    start, width = np.array([[-1.0], [2.0]]), np.array([0, 0.5, 3, -1])
    assert_allclose(jax.jit(integral)(start, width), np.exp(start) * np.expm1(width), rtol=1e-6)


def test_interpolation_reaches_the_last_row_and_keeps_its_precision_at_an_offset():
    table = np.arange(2.0**20 + 1) % 4
    position, offset = np.array([0, 1.25, 1e-3, 2]), np.array([0, 0, 2**19, 2**20 - 2])
    result = jax.jit(numerics.interpolate_rows)(table, position, offset)
    assert_allclose(result, [0, 1.25, 1e-3, 0], rtol=1e-6)


invert = jax.jit(small_matrices.invert)


def test_the_inverse_of_a_badly_scaled_matrix():
    root = np.random.default_rng(0).normal(size=(4, 12))
    scales = np.outer(*[[1e-5, 1, 30, 1e4]] * 2)
    matrix = root @ root.T * scales
    inverse, pivots = map(np.asarray, invert(matrix))
    assert_allclose(inverse * scales, np.linalg.inv(root @ root.T), rtol=1e-5, atol=1e-7)
    assert_allclose(pivots.prod(), np.linalg.det(matrix), rtol=1e-5)


@pytest.mark.parametrize("diagonal", [[2, -3, 1, 4], [2, 0, 1, 4]])
def test_a_matrix_that_is_not_positive_shows_in_the_pivots_but_not_the_inverse(diagonal):
    inverse, pivots = map(np.asarray, invert(np.diag(diagonal) + 0.3 * (1 - np.eye(4))))
    assert pivots.min() < 0 < np.linalg.eigvalsh(inverse).min()


def test_matrix_times_vector():
    matrix, vector = np.arange(6.0).reshape(2, 3), np.array([1.0, -2.0, 4.0])
    assert_array_equal(jax.jit(small_matrices.matvec)(matrix, vector), matrix @ vector)


def test_erfc_holds_its_relative_precision_far_into_the_tail():
    x = np.linspace(-6, 9, 30001, dtype=np.float32)
    exact = special.erfc(x.astype(float))
    assert np.all(np.abs(numerics.erfc(x) / exact - 1) < 5e-7 + 1e-7 * x**2)
    slope = jax.vmap(jax.grad(numerics.erfc))(x)
    assert_allclose(slope, -2 / np.sqrt(np.pi) * np.exp(-(x.astype(float) ** 2)), rtol=1e-5)
    assert numerics.erfc(np.float32([np.inf, -np.inf])).tolist() == [0, 2]
