"""How well a light and a heavy target agree on the halo, at one trial WIMP mass.

The idea is that of Drees and Shan (arXiv:0803.4477). From its raw moments M_n, which are sums over
its events between two cuts in recoil energy Q (see `moment_formulas.py`), each target estimates
four numbers that must not depend on the target:

    <v^n> = alpha^n M_n / M_0            for n = -1, 1 and 2
    exposure A^2 / (alpha M_0)           the inverse of its rate per exposure

Here alpha = v_min / sqrt(Q), and A is the mass number. The ratios of the two targets' estimates
depend on the WIMP mass only through s = alpha_light / alpha_heavy, so s stands for the trial mass.
The estimates differ by the vector d, whose covariance is C = C_light + C_heavy.

The arguments `light` and `heavy` hold one target's M_n / M_0 and 1 / M_0, with the covariance of
their logarithms. Vectors and matrices are lists of scalars, which vectorize over experiments and
trial masses.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import safe_log, safe_ratio, safe_sqrt
from jaxdm.backend.types import Scalar
from jaxdm.estimators.crossings import IMPOSSIBLE
from jaxdm.estimators.moment_formulas import RelativeMoments

ORDERS = (-1, 1, 2)
"""The orders n of the moments that are compared."""

POWERS_OF_S = (*ORDERS, -1)
"""The power of s in each of the four ratios of the two targets' estimates."""

_LEAST_PIVOT = 1e-12  # so that a singular covariance can be divided by

Vector = list[Array]
LowerTriangle = list[list[Array]]
"""A symmetric matrix, of which row i holds the entries up to the diagonal."""


@jax.jit
def chi2_at_fixed_cuts(
    s: Float[Array, "trials"],
    light: RelativeMoments,
    heavy: RelativeMoments,
    sensitivity_ratio: Scalar,
) -> Float[Array, "trials"]:
    """Compute chi^2 from the differences of the estimates, or `IMPOSSIBLE` where it is no number.

    The cuts, and so the moments, are the same for every trial `s`. Each difference is in units of
    the heavy target's estimate:

        chi^2 = d^T C^-1 d        d = light / heavy - 1

    `sensitivity_ratio` is the light target's exposure times A^2, over the heavy one's.
    """
    ratios = _estimate_ratios(s, light, heavy, sensitivity_ratio)
    covariance = [
        [
            light.log_covariance[i][j] * ratios[i] * ratios[j] + heavy.log_covariance[i][j]
            for j in range(i + 1)
        ]
        for i in range(len(ratios))
    ]
    differences = [ratio - 1 for ratio in ratios]
    chi2 = _inverse_products(covariance, differences)[0][0]  # a matrix of one entry
    return jnp.where(chi2 < IMPOSSIBLE, chi2, IMPOSSIBLE)


def chi2_and_score(
    s: Float[Array, ""],
    light: RelativeMoments,
    heavy: RelativeMoments,
    sensitivity_ratio: Scalar,
    trend: Vector,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Compute chi^2 and the score from the logarithms of the estimates.

    The score is how far ln s lies above its least-squares estimate, in standard errors, if d is
    linear in ln s. The `trend` g is that slope, the derivative of d by ln s:

        chi^2 = d^T C^-1 d        d = ln(light / heavy)
        score = g^T C^-1 d / sqrt(g^T C^-1 g)

    `sensitivity_ratio` is the light target's exposure times A^2, over the heavy one's.
    """
    ratios = _estimate_ratios(s, light, heavy, sensitivity_ratio)
    differences = [safe_log(ratio) for ratio in ratios]
    covariance = [
        [light.log_covariance[i][j] + heavy.log_covariance[i][j] for j in range(i + 1)]
        for i in range(len(ratios))
    ]
    (chi2, along_trend), (_, information) = _inverse_products(covariance, differences, trend)
    return chi2, safe_ratio(along_trend, safe_sqrt(information))


def _estimate_ratios(
    s: Array, light: RelativeMoments, heavy: RelativeMoments, sensitivity_ratio: Scalar
) -> Vector:
    """The light target's four estimates over the heavy one's. All are 1 if the two agree."""
    # What multiplies the ratios of M_n / M_0 for n = -1, 1 and 2, and then that of 1 / M_0.
    factors = (1 / s, s, s * s, sensitivity_ratio / s)
    return [
        factor * safe_ratio(of_light, of_heavy)
        for factor, of_light, of_heavy in zip(factors, light.values, heavy.values, strict=True)
    ]


def _inverse_products(covariance: LowerTriangle, *vectors: Vector) -> list[list[Array]]:
    """Compute x^T C^-1 y for each pair of the vectors, by Gaussian elimination.

    Entry [a][b] of the result has x = vectors[a] and y = vectors[b].
    """
    matrix = [list(row) for row in covariance]
    reduced = [list(vector) for vector in vectors]
    products = [[jnp.zeros_like(x[0]) for _ in reduced] for x in reduced]
    for k in range(len(matrix)):
        inverse_pivot = 1 / jnp.maximum(matrix[k][k], _LEAST_PIVOT)
        for a, x in enumerate(reduced):
            for b, y in enumerate(reduced):
                products[a][b] += x[k] * y[k] * inverse_pivot
        # Eliminate component k from the later rows.
        for i in range(k + 1, len(matrix)):
            for x in reduced:
                x[i] -= matrix[i][k] * inverse_pivot * x[k]
            for j in range(k + 1, i + 1):
                matrix[i][j] -= matrix[i][k] * inverse_pivot * matrix[j][k]
    return products
