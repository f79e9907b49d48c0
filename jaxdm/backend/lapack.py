"""Keeping LAPACK from deadlocking a CPU.

jaxlib 0.10.0 to 0.11.0 shares a batch of matrices out to its own pool of threads, and waits for
them on a thread of that pool. A few such steps at once take every thread and then wait for ever,
whether they come from several calls or from one. So on a CPU, each batch becomes a loop.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun

from jaxdm.backend.user_code.jaxprs import all_steps

_LINEAR_ALGEBRA = {item for item in vars(jax.lax.linalg).values() if isinstance(item, Primitive)}


def _batch_shape(step: JaxprEqn) -> tuple[int, ...]:
    if step.primitive not in _LINEAR_ALGEBRA:
        return ()
    shapes = [operand.aval.shape for operand in step.invars]  # type: ignore[attr-defined]
    return max(shapes, key=len)[:-2]


def has_batches(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether some step factorizes or solves more than one matrix at a time."""
    return any(math.prod(_batch_shape(step)) > 1 for step in all_steps(jaxpr))


def one_matrix_at_a_time(function: Callable) -> Callable:
    """`function` with a loop in place of each batch. Apply it last, outside `vmap` and `grad`."""

    def looped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = jaxpr_as_fun(_with_loops(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    looped.__name__ = function.__name__
    return looped


def _with_loops(item: Any) -> Any:
    """A jaxpr or any setting of a step, with the batches in it replaced."""
    if isinstance(item, tuple) and has_batches(item):  # type: ignore[arg-type]
        parts = map(_with_loops, item)
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    if not isinstance(item, Jaxpr | ClosedJaxpr) or not has_batches(item):
        return item
    if isinstance(item, Jaxpr):
        return item.replace(eqns=[*map(_step_with_loops, item.eqns)])
    return item.replace(jaxpr=_with_loops(item.jaxpr))


def _step_with_loops(step: JaxprEqn) -> JaxprEqn:
    batch = _batch_shape(step)
    if math.prod(batch) <= 1:
        return step.replace(params={k: _with_loops(v) for k, v in step.params.items()})

    @jax.jit
    def loop(*operands: jax.Array) -> Any:
        rows = [jnp.reshape(x, (math.prod(batch), *x.shape[len(batch) :])) for x in operands]
        results = jax.lax.map(lambda row: step.primitive.bind(*row, **step.params), rows)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    (call,) = jax.make_jaxpr(loop)(*(operand.aval for operand in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)
