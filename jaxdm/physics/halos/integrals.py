"""The numerical integrals of a speed distribution, which a halo uses if it has no closed forms.

With s(u) for the halo's `shape`, which is the speed distribution f1 before it is normalized, and
all speeds in km/s, they are:

    total     = integral of s(u) du                     over all u
    weight(v) = integral of s(u) du                     over u > v
    eta(v)    = integral of s(u) / u du                 over u > v
    h(v)      = integral of s(u) (u^2 - v^2) / u du     over u > v

Nothing here is normalized: the functions in `halo.py` divide by the total. The first three are
Gauss-Legendre sums over the halo's "cells", which are intervals of speed. h is found from eta.
The "reach" is `_effective_v_max`, the finite speed at which the integrals end.
"""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.numerics import elementwise, gauss_legendre, integrate, polynomial
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import Scalar
from jaxdm.physics.halos.panels import Panels, values_to_mean_polynomial

NODES_PER_CELL = 4
_JUST_BELOW = 1 - 1e-6  # times the highest speed: where the shape has its value before the cut


class Tails(NamedTuple):
    """Two integrals over the speeds u above v: `weight` of f1(u), and `eta` of f1(u) / u."""

    weight: Float[Array, "*speeds"]
    eta: Float[Array, "*speeds"]


class HaloIntegrals(eqx.Module):
    """The part of `Halo` that integrates its shape.

    A halo with a closed form, or a quicker way, overrides these methods. A new method must also be
    listed in `stand_ins.integrals_of`. Otherwise a user's subclass with another shape would inherit
    a closed form that is wrong for it.
    """

    cells: ClassVar[int] = 128
    _is_cut: ClassVar[bool] = True  # whether f1 may drop to zero at v_max in a step

    if TYPE_CHECKING:

        @property
        def v_max(self) -> Scalar: ...
    else:
        v_max = 1000.0  # a plain attribute, so that a field or a property can replace it

    @abc.abstractmethod
    def shape(self, v: Array) -> Array:
        """The unnormalized f1 at one speed: see `Halo.shape`."""

    @property
    def _effective_v_max(self) -> Scalar:
        """A finite speed above which there are no WIMPs to speak of. `v_max` may be infinite."""
        return self._find_effective_v_max()

    def _find_effective_v_max(self) -> Scalar:
        """Compute that speed. Subclasses override this, as a replaced property would not pickle."""
        return self.v_max

    def _below_effective_v_max(
        self, v: Float[Array, "*speeds"]
    ) -> tuple[Bool[Array, "*speeds"], Float[Array, "*speeds"]]:
        """Which speeds are below the reach, and `v` with half the reach in place of the rest.

        The integrals can be evaluated at all of the new speeds, and then masked by the first array.
        """
        reach = jax.lax.stop_gradient(self._effective_v_max)
        return v < reach, jnp.where(v < reach, v, 0.5 * reach)

    def _cell_edges(self) -> Float[Array, "edges"]:
        """The speeds that bound the cells. By default they are evenly spaced up to the reach."""
        return self._effective_v_max * jnp.asarray(np.linspace(0, 1, self.cells + 1))

    def _cell_index(self, v: Float[Array, "*speeds"]) -> Int[Array, "*speeds"]:
        """The cell that holds each speed. It is not clipped to the cells that exist."""
        return (v * (self.cells / self._effective_v_max)).astype(jnp.int32)

    def _total(self) -> Array:
        """The integral of `shape` over all speeds."""
        edges = self._cell_edges()
        in_cells = integrate(
            lambda u: elementwise(self.shape, u), edges[:-1], jnp.diff(edges), NODES_PER_CELL
        )
        return in_cells.sum()

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The weight and eta, for speeds between 0 and the reach.

        Each is the integral from v to the top of its cell, plus those of all higher cells.
        """
        edges = self._cell_edges()
        next_edge = jnp.clip(self._cell_index(v), 0, len(edges) - 2) + 1

        def integral_above(power: int) -> Array:
            """The integral of s(u) u^power over the speeds u above each `v`."""

            def integrand(u: Array) -> Array:
                """s(u) u^power at each speed `u`."""
                return elementwise(self.shape, u) * u**power

            in_cells = integrate(integrand, edges[:-1], jnp.diff(edges), NODES_PER_CELL)
            above_edges = jnp.append(jnp.cumsum(in_cells[::-1])[::-1], 0.0)
            in_higher_cells = above_edges[next_edge]
            return in_higher_cells + integrate(integrand, v, edges[next_edge] - v, NODES_PER_CELL)

        return Tails(weight=integral_above(power=0), eta=integral_above(power=-1))

    def _tails_at_any_speed(self, v: Float[Array, "*speeds"]) -> Tails:
        """`_tails`, made zero beyond the reach and wherever rounding left them negative."""
        is_inside, v = self._below_effective_v_max(v)
        return Tails(*(jnp.where(is_inside & (tail > 0), tail, 0.0) for tail in self._tails(v)))

    def _panels(self) -> Panels:
        """The intervals of speed in which `_h` takes eta to be a polynomial.

        Eta must be constant below the lowest panel. The last few percent of the speeds get narrow
        panels, since h may vanish steeply there.
        """
        reach = jnp.asarray(self._effective_v_max)
        count = max(self.cells // 8, 16)
        return Panels(jnp.zeros(()), 0.95 * reach, reach, count_below=2 * count, count_above=count)

    def _h(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        """Compute h, which is finite at any speed but has a meaning only below the reach.

        An integration by parts gives:

            h(v) = 2 x integral of u eta(u) du over u > v
        """
        panels = self._panels()
        _, v = self._below_effective_v_max(v)
        eta = self._tails(jnp.append(panels.nodes, panels.low)).eta  # at the nodes, then at `low`
        below_panels = eta[-1] * jnp.maximum(panels.low**2 - v**2, 0.0)
        integrand = panels.nodes * eta[:-1].reshape(panels.nodes.shape)
        return below_panels + 2 * panels.integral_above(integrand, v)

    def _eta_in_cells(self, v: Float[Array, "*speeds"], width: Array) -> Array:
        """Eta at any speed, for a detector that sums the rate over fixed cells of recoil energy.

        Those are not the halo's own cells. `v` is v_min at their centres, and `width` is their
        width in v_min.
        """
        return self._tails_at_any_speed(v).eta + self._corner_rounding(v, width)

    def _corner_rounding(self, v: Float[Array, "*speeds"], width: Array) -> Array:
        """What must be added to eta to round off its corner at the cut.

        If f1 ends in a step, eta falls to zero like a ramp with the slope f1 / v. With this term, a
        sum over cells of this `width` in speed has the right value and curvature wherever the cut
        falls between them. It is the ramp smoothed by a kernel with no second moment, less the
        ramp:

            slope x width x [2 max(1 - d, 0)^3 - max(1 - d / 2, 0)^3] / 9,  d = |v - reach| / width
        """
        if not self._is_cut:
            return jnp.zeros(())
        reach = jnp.asarray(self._effective_v_max)
        slope, width = jax.lax.stop_gradient((self.shape(reach * _JUST_BELOW) / reach, width))
        distance = jnp.abs(v - reach) / width
        near = jnp.maximum(1 - distance, 0.0)
        far = jnp.maximum(1 - distance / 2, 0.0)
        return slope * width * (2 * near**3 - far**3) / 9


class CellTable(NamedTuple):
    """A function's integral above any speed, from the polynomial through its nodes in each cell.

    Attributes:
        rows: for each cell, the integral over all higher cells, and then the function's mean from x
            to the cell's top, as coefficients of 1, x, x^2, x^3. x runs from -1 to 1 in the cell.
    """

    rows: Float[Array, "cells columns"]

    @staticmethod
    def from_nodes(
        values: Float[Array, "cells nodes"], widths: Float[Array, "cells"]
    ) -> "CellTable":
        """Tabulate the function that has these `values` at the Gauss nodes of each cell."""
        _, node_weights = gauss_legendre(NODES_PER_CELL)
        in_cells = widths * dot(values, node_weights)
        in_higher_cells = jnp.append(jnp.cumsum(in_cells[:0:-1])[::-1], 0.0)
        mean_coefficients = dot(values, values_to_mean_polynomial(NODES_PER_CELL))
        return CellTable(jnp.column_stack([in_higher_cells, mean_coefficients]))

    def integral_above(
        self,
        cell: Int[Array, "*speeds"],
        x: Float[Array, "*speeds"],
        to_top: Float[Array, "*speeds"],
    ) -> Float[Array, "*speeds"]:
        """The integral above speeds that lie at `x` in a `cell`, `to_top` km/s below its top."""
        # One row for each speed makes one gather, and so one scatter in a gradient.
        rows = self.rows.at[cell].get(mode="promise_in_bounds")
        in_higher_cells, *mean_coefficients = jnp.moveaxis(rows, -1, 0)
        return in_higher_cells + to_top * polynomial(mean_coefficients, x)
