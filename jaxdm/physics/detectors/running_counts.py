"""A detector's counts in narrow bins, summed so that those in any wider bin can be looked up.

Each experiment of a study has bins of its own, which end by its highest event. To integrate the
response over those again and again would take longer than to fit them. A bin's count is instead the
difference of a running sum at its two edges, which is interpolated between the narrow bins' edges.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import interpolate_rows


class RunningCounts(eqx.Module):
    """What each channel's cells and backgrounds add `below` and `above` each narrow bin's edge."""

    below: Float[Array, "edges channels cells_and_backgrounds"]
    above: Float[Array, "edges channels cells_and_backgrounds"]

    @staticmethod
    def of(in_bins: Float[Array, "channels cells_and_backgrounds bins"]) -> "RunningCounts":
        """Sum the counts of neighbouring narrow bins, from each end."""
        counts = jnp.moveaxis(in_bins, -1, 0)
        nothing = jnp.zeros_like(counts[:1])
        return RunningCounts(
            below=jnp.concatenate([nothing, jax.lax.cumsum(counts)]),
            above=jnp.concatenate([jax.lax.cumsum(counts, reverse=True), nothing]),
        )

    def between(
        self, positions: Float[Array, "bins 2"]
    ) -> Float[Array, "channels cells_and_backgrounds bins"]:
        """Give the counts between pairs of `positions`, which are fractional indices of the edges.

        Each comes from the smaller of the two sums, so that rounding spoils neither tail.
        """

        def in_bin(low: Array, high: Array) -> Array:
            """Give the counts in one bin."""
            below_top = interpolate_rows(self.below, high)
            above_bottom = interpolate_rows(self.above, low)
            return jnp.where(
                jnp.abs(below_top) < jnp.abs(above_bottom),
                below_top - interpolate_rows(self.below, low),
                above_bottom - interpolate_rows(self.above, high),
            )

        return jax.vmap(in_bin, out_axes=-1)(*positions.T)
