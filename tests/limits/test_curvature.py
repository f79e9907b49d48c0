"""The curvature that a limit's fits learn from their steps."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm.limits.profile.curvature import SecantCurvature, Trial

INFORMATION = jnp.eye(2)[..., None]
STEP = np.array([1.0, 0.5])


def matrix_after(gradient_fall, is_poor=True):
    trial = Trial(
        step=jnp.array(STEP)[:, None],
        curvature=INFORMATION,
        gradient_fall=jnp.array(gradient_fall)[:, None],
        promised=jnp.ones(1),
        gained=jnp.zeros(1),
        is_kept=jnp.array([False]),
        is_poor=jnp.array([is_poor]),
        is_nonlinear=jnp.ones((2, 1), bool),
    )
    curvature = SecantCurvature.at_start(trial.step).after(trial)
    return np.asarray(curvature.matrix(INFORMATION))[..., 0]


def test_after_a_poor_step_the_matrix_gives_the_fall_of_the_gradient():
    fall = np.array([[9.0, 4.0], [4.0, 3.0]]) @ STEP
    assert_allclose(matrix_after(fall) @ STEP, fall, rtol=1e-5)


def test_a_gradient_that_rose_leaves_the_matrix_positive():
    matrix = matrix_after([-3.0, 1.0])
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert STEP @ matrix @ STEP < STEP @ STEP


@pytest.mark.parametrize(("fall", "is_poor"), [([np.nan, 1.0], True), ([5.0, 1.0], False)])
def test_the_information_stays_after_a_nan_or_a_good_step(fall, is_poor):
    assert_allclose(matrix_after(fall, is_poor), np.eye(2))
