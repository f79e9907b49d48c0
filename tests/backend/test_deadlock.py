"""Batches of large matrices, with several calls in flight. Without a guard these never return."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdm.backend import lapack

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxdm
from jaxdm.backend.devices import mapped

def factorized(_, x):
    step = lambda _, a: jnp.linalg.cholesky(a)
    start = x * jnp.eye(64)
    return sum(jax.lax.fori_loop(0, 20 + i, step, (i + 1) * start)[0, 0] for i in range(10))

np.testing.assert_allclose(mapped(factorized, None, np.ones(64), 4, block=4), 10, rtol=1e-3)

def model(v0):
    solved = [jnp.linalg.solve(v0 * jnp.eye(70) + i, jnp.ones(70)).sum() for i in range(4)]
    return jaxdm.shifted_v0(70 / solved[0] + 1e-9 * sum(solved))

truth, priors = (jaxdm.Detector("Ge76"), jaxdm.shifted_v0(220), 100), {"v0": jaxdm.Flat(160, 300)}
own, plain = (
    jaxdm.Study(*truth, fitted, priors, expected=500).run(32, chunk=4).fits["v0"]
    for fitted in (model, jaxdm.shifted_v0)
)
np.testing.assert_allclose(own, plain, atol=0.1)
"""


@pytest.mark.slow
def test_batches_of_linear_algebra_return():
    assert subprocess.run([sys.executable, "-c", SCRIPT], timeout=100).returncode == 0


@pytest.mark.parametrize("name", ["cholesky", "inv", "eigvalsh", "pinv", "det"])
def test_a_batch_inside_a_loop_and_a_derivative_becomes_a_loop(name):
    def looped(matrix):
        return jax.lax.map(getattr(jnp.linalg, name), matrix[None]).sum()

    batched = jax.vmap(jax.jit(jax.grad(looped)))
    matrices = np.stack([np.diag([1.0, 2, 3, 4]) + 0.5, np.diag([3.0, 2, 5, 7]) - 0.1])
    rewritten = lapack.one_matrix_at_a_time(batched)
    assert lapack.has_batches(jax.make_jaxpr(batched)(matrices))
    assert not lapack.has_batches(jax.make_jaxpr(rewritten)(matrices))
    np.testing.assert_allclose(rewritten(matrices), batched(matrices), atol=1e-5)
