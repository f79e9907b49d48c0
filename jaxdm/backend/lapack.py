"""Keeping LAPACK from deadlocking a CPU.

jaxlib 0.10.0 to 0.11.0 shares a batch of matrices out to its own pool of threads, and waits for
them on a thread of that pool. A few such steps at once take every thread and then wait for ever,
whether they come from several calls or from one. So on a CPU, each batch becomes a loop.

The change is made in a function's jaxpr, which is the list of steps that JAX traces from it. That
also reaches the batches which `vmap` and `grad` make, and those in users' code.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jaxtyping import PyTree

from jaxdm.backend.user_code.jaxprs import all_steps

_LINEAR_ALGEBRA = {item for item in vars(jax.lax.linalg).values() if isinstance(item, Primitive)}


def _batch_shape(step: JaxprEqn) -> tuple[int, ...]:
    """Return the axes in front of the matrices in a step of linear algebra, or () in any other."""
    if step.primitive not in _LINEAR_ALGEBRA:
        return ()
    shapes = [operand.aval.shape for operand in step.invars]  # type: ignore[attr-defined]
    return max(shapes, key=len)[:-2]


def has_batches(jaxpr: Jaxpr | ClosedJaxpr | tuple) -> bool:
    """Tell whether a step of a jaxpr, or of several, factorizes or solves many matrices at once."""
    return any(math.prod(_batch_shape(step)) > 1 for step in all_steps(jaxpr))


def one_matrix_at_a_time(function: Callable) -> Callable:
    """Return `function` with a loop in place of each batch of matrices.

    Apply this last, outside `vmap` and `grad`, since those can make new batches.
    """

    def looped(*args: PyTree) -> PyTree:
        """Trace `function`, put the loops into its jaxpr, and run that on the arguments."""
        jaxpr, result_shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = jaxpr_as_fun(_with_loops(jaxpr))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(result_shapes), results)

    looped.__name__ = function.__name__
    return looped


def _with_loops(item: Any) -> Any:
    """Replace the batches in `item`, which is a jaxpr or any parameter of one of its steps.

    A parameter can hold further jaxprs: the body of a loop, or the tuple of a condition's branches.
    Whatever holds no batch is returned as it is.
    """
    if not isinstance(item, tuple | Jaxpr | ClosedJaxpr) or not has_batches(item):
        return item
    if isinstance(item, tuple):
        parts = [_with_loops(part) for part in item]
        is_named_tuple = hasattr(item, "_fields")
        return type(item)(*parts) if is_named_tuple else tuple(parts)
    if isinstance(item, Jaxpr):
        return item.replace(eqns=[_step_with_loops(step) for step in item.eqns])
    return item.replace(jaxpr=_with_loops(item.jaxpr))


def _step_with_loops(step: JaxprEqn) -> JaxprEqn:
    """Replace a batched step by a loop over its matrices, and look inside any other step."""
    batch_shape = _batch_shape(step)
    matrix_count = math.prod(batch_shape)
    if matrix_count <= 1:
        params = {name: _with_loops(value) for name, value in step.params.items()}
        return step.replace(params=params)

    def for_one_matrix(operands: list[jax.Array]) -> PyTree:
        """Apply the step's operation to the operands of one member of the batch."""
        return step.primitive.bind(*operands, **step.params)

    @jax.jit  # which makes the whole loop a single step
    def loop(*operands: jax.Array) -> PyTree:
        """Compute the batched step's results, in their usual shapes, one matrix after another."""
        with_one_batch_axis = [
            jnp.reshape(operand, (matrix_count, *operand.shape[len(batch_shape) :]))
            for operand in operands
        ]
        results = jax.lax.map(for_one_matrix, with_one_batch_axis)
        return jax.tree.map(lambda result: result.reshape(*batch_shape, *result.shape[1:]), results)

    # The traced loop takes over the variables that the batched step read and wrote.
    (loop_step,) = jax.make_jaxpr(loop)(*(operand.aval for operand in step.invars)).eqns
    return loop_step.replace(invars=step.invars, outvars=step.outvars)
