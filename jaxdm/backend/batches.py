"""A loop inside a compiled program, which applies a function to many rows, a batch at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree


def map_in_batches(
    function: Callable[[PyTree], PyTree], rows: PyTree, batch: int, count: Array | None
) -> PyTree:
    """Apply `function` to each row, and stack the results along a first axis.

    Args:
        function: a function of one row.
        rows: arrays with a common first axis. A row is one entry of each along that axis.
        batch: how many rows are vectorized at a time. A batch of 1 uses no `vmap` at all.
        count: how many of the rows are needed, or None for all. It may be traced. Batches that lie
            wholly beyond it are skipped, and their results are zero.
    """
    row_count = len(jax.tree.leaves(rows)[0])

    @jax.jit
    def run_batch(batch_rows: PyTree) -> PyTree:
        """Return the results of one batch, stacked along a first axis even for a single row."""
        if min(batch, row_count) > 1:
            return jax.vmap(function)(batch_rows)
        result = function(jax.tree.map(lambda leaf: leaf[0], batch_rows))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    if row_count <= batch:
        return run_batch(rows)

    def batch_from(start: int | Array) -> PyTree:
        """Return the `batch` rows that begin at the row `start`.

        A slice that would pass the end starts earlier, so the last batch needs no code of its own.
        """
        return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, batch), rows)

    def fill_in_batch(index: Array, results: PyTree) -> PyTree:
        """Return the `results` of all the rows, with those of the batch `index` filled in."""
        start = index * batch

        def write(whole: Array, part: Array) -> Array:
            """Return `whole` with one batch's results, `part`, in the rows they were made from."""
            return jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=0)

        return jax.tree.map(write, results, run_batch(batch_from(start)))

    def zeros_for_all_rows(of_batch: jax.ShapeDtypeStruct) -> Array:
        """Return zeros like one array of a batch's results, but with room for all the rows."""
        return jnp.zeros((row_count, *of_batch.shape[1:]), of_batch.dtype)

    no_results = jax.tree.map(zeros_for_all_rows, jax.eval_shape(run_batch, batch_from(0)))
    needed_rows = row_count if count is None else count
    batch_count = (needed_rows - 1) // batch + 1
    return jax.lax.fori_loop(0, batch_count, fill_in_batch, no_results)
