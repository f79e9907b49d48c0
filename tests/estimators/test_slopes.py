"""The functions of a window's slope, against 80-digit arithmetic."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm.estimators import slopes

# Both sides of where each precision changes from a series to the formula, and past sinh's overflow.
SIZES = np.array([1e-8, 1e-4, 0.01, 0.1, 0.299, 0.301, 0.6, 0.999, 1.001, 2, 5, 20, 100, 1000])
X = np.concatenate([-SIZES, SIZES])


def exact_langevin(x):
    return ((2 * x).exp() + 1) / ((2 * x).exp() - 1) - 1 / x


def exact_shift(x):
    return ((x.exp() - (-x).exp()) / (2 * x)).ln() / x


def exactly(function):
    """Values and derivatives at X."""
    with decimal.localcontext(prec=80):
        h, xs = decimal.Decimal("1e-20"), [decimal.Decimal(x) for x in X]
        rows = [(function(x), (function(x + h) - function(x - h)) / (2 * h)) for x in xs]
    return np.array(rows, float).T


@pytest.fixture(params=["float32", "float64"])
def tolerance(request):
    if request.param == "float32":
        return 1e-5
    request.getfixturevalue("float64")
    return 1e-12


@pytest.mark.parametrize(
    ("function", "exact", "slope_at_zero"),
    [(slopes.langevin, exact_langevin, 1 / 3), (slopes.shift, exact_shift, 1 / 6)],
)
def test_values_and_gradients_from_zero_to_huge_slopes(function, exact, slope_at_zero, tolerance):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(np.append(X, 0.0))
    expected, derivatives = exactly(exact)
    assert_allclose(values, np.append(expected, 0), rtol=tolerance)
    assert_allclose(gradients, np.append(derivatives, slope_at_zero), rtol=10 * tolerance)


def test_solving_inverts_the_mean_in_value_and_gradient(tolerance):
    offsets, derivatives = exactly(exact_langevin)
    solve = jax.jit(jax.vmap(jax.value_and_grad(slopes.solve_slope, has_aux=True)))
    (x, stated), gradient = solve(np.append(offsets, 0.0))
    # Rounding an offset near 1 moves x by |x| times as much, relatively.
    allowed = 10 * tolerance * np.maximum(np.abs(np.append(X, 0)) / 10, 1)
    assert np.all(np.abs(x - np.append(X, 0)) <= allowed * np.abs(np.append(X, 0)))
    for found in (stated, gradient):
        assert np.all(np.abs(found * np.append(derivatives, 1 / 3) - 1) <= allowed)


def test_a_mean_on_the_edge_of_its_window_gives_a_steep_but_finite_slope():
    solve = jax.jit(jax.vmap(jax.value_and_grad(slopes.solve_slope, has_aux=True)))
    (x, stated), gradient = solve(jnp.array([-1.0, 1.0]))
    assert np.isfinite([x, stated, gradient]).all()
    assert x[0] < -1e4 < 1e4 < x[1]
