"""The base class of every speed distribution."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import (
    dot,
    elementwise,
    gauss_legendre,
    integrate,
    polynomial,
    safe_ratio,
)
from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.backend.user_code.formulas import as_formulas, is_ours
from jaxdm.errors import InputError
from jaxdm.physics.halos.checks import check_formula, check_shape
from jaxdm.physics.halos.panels import Panels, to_mean
from jaxdm.physics.halos.stand_ins import halo_stand_in, integrals_of, with_class_attributes
from jaxdm.quantities.checks import as_float, non_negative

_NODES_PER_CELL = 4


class Tails(NamedTuple):
    """The integrals of shape(u) and of shape(u) / u over the speeds above v."""

    weight: Array
    eta: Array


class Halo(eqx.Module):
    """A distribution of WIMP speeds in the Earth's frame, in km/s.

    Subclass it with your parameters as fields and one method, `shape`. Normalization, eta,
    spectra, simulation and fits follow, all differentiable. The distribution ends at `v_max`,
    1000 km/s unless you define a field or property of that name. Integrals take four nodes in
    each of `cells` equal speed intervals; raise it for features narrower than one interval.

    >>> class Debris(Halo):
    ...     speed: float
    ...     width: float
    ...
    ...     def shape(self, v):
    ...         return v * jnp.exp(-(((v - self.speed) / self.width) ** 2))
    >>> print(f"{Debris(speed=340, width=60).f1(340):.5f}")
    0.00940
    """

    # A new way to integrate the shape must also be listed in `stand_ins.integrals_of`.
    cells: ClassVar[int] = 128
    _harmonics: ClassVar[int] = 0  # of the year, that describe a halo with a direction
    _is_cut: ClassVar[bool] = True  # whether f1 may drop to zero at v_max in a step
    _is_closed: ClassVar[bool] = False  # whether eta needs no integral, and so no check of one
    _has_boost: ClassVar[bool] = False  # whether it needs one over directions
    _is_quick_to_date: ClassVar[bool] = False  # whether another date needs no new table
    _is_broad: ClassVar[bool] = False  # whether f1 is one wide hump, whatever the parameters
    _unchecked_detail: ClassVar[int] = 4  # of its integrals, in a prediction that is not checked

    if TYPE_CHECKING:

        @property
        def v_max(self) -> Scalar: ...
    else:
        v_max = 1000.0  # a plain attribute, so that a field or a property can replace it

    def __check_init__(self) -> None:
        # JAX cannot differentiate an integer, and `compiled` would hold it static.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            integer = type(value) is int or isinstance(value, np.integer)
            text = isinstance(value, str) and field.type in (Scalar, Scalar | None)
            if text or (integer and field.type not in (int, "int")):
                object.__setattr__(self, field.name, as_float(value, field.name))

    @abc.abstractmethod
    def shape(self, v: Array) -> Array:
        """The unnormalized density at one speed `v` in km/s, between 0 and `v_max`."""

    def f1(self, v: OldNumbers) -> Array:
        """The normalized speed distribution in s/km, at speeds `v` in km/s."""
        return normalized_f1(self, self._checked(v))

    def eta(self, v: OldNumbers) -> Array:
        """The integral of f1(u) / u above `v` (km/s), in s/km."""
        return normalized_tails(self, self._checked(v)).eta

    def fraction_above(self, v: OldNumbers) -> Array:
        """The fraction of WIMPs faster than `v` (km/s)."""
        return normalized_tails(self, self._checked(v)).weight

    def h_integral(self, v: OldNumbers) -> Array:
        """h, the integral of f1(u) (u^2 - v^2) / u above `v` (km/s), in km/s."""
        return normalized_h(self, self._checked(v))

    def _checked(self, v: OldNumbers) -> OldNumbers:
        check_shape(self)
        return non_negative(v, "a speed")

    @property
    def _reach(self) -> Scalar:
        """A finite speed above which there are no WIMPs to speak of."""
        return self._find_reach()

    def _find_reach(self) -> Scalar:
        """Subclasses override this and not the property, which a stand-in could not pickle."""
        return self.v_max

    def _tails(self, v: Array) -> Tails:
        """Elementwise for 0 <= v <= _reach. Closed forms override this quadrature."""
        edges = self._edges()
        cell = jnp.clip(self._cell(v), 0, len(edges) - 2) + 1

        def above(power: int) -> Array:
            def density(u: Array) -> Array:
                return elementwise(self.shape, u) * u**power

            whole = integrate(density, edges[:-1], jnp.diff(edges), _NODES_PER_CELL)
            beyond = jnp.append(jnp.cumsum(whole[::-1])[::-1], 0.0)
            return beyond[cell] + integrate(density, v, edges[cell] - v, _NODES_PER_CELL)

        return Tails(above(0), above(-1))

    def _panels(self) -> Panels:
        """Those in which eta is smooth. It must be constant below the first.

        The last few percent of the speeds get narrow ones, since h may vanish steeply there.
        """
        reach, count = jnp.asarray(self._reach), max(self.cells // 8, 16)
        return Panels(jnp.zeros(()), 0.95 * reach, reach, 2 * count, count)

    def _h(self, v: Array) -> Array:
        """Twice the integral of u eta(u), unnormalized like the `_tails`, and finite at any `v`."""
        panels, v = self._panels(), _inside(self, v)[1]
        eta = self._tails(jnp.append(panels.nodes, panels.low)).eta
        below = eta[-1] * jnp.maximum(panels.low**2 - v**2, 0.0)
        return below + 2 * panels.above(panels.nodes * eta[:-1].reshape(panels.nodes.shape), v)

    def _total(self) -> Array:
        """The integral of `shape`."""
        edges = self._edges()
        whole = integrate(
            lambda u: elementwise(self.shape, u), edges[:-1], jnp.diff(edges), _NODES_PER_CELL
        )
        return whole.sum()

    def _corner(self, v: Array, width: Array) -> Array:
        """What rounds off the corner of eta at the cut, for cells of this `width` in speed.

        A sum over fixed cells then has the right value and curvature wherever the cut falls
        between them. It is the ramp smoothed by a kernel with no second moment, less the ramp.
        """
        if not self._is_cut:
            return jnp.zeros(())
        reach = jnp.asarray(self._reach)
        slope, width = jax.lax.stop_gradient((self.shape(reach * (1 - 1e-6)) / reach, width))
        cells = jnp.abs(v - reach) / width
        near, far = jnp.maximum(1 - cells, 0.0), jnp.maximum(1 - cells / 2, 0.0)
        return slope * width * (2 * near**3 - far**3) / 9

    def _eta_in_cells(self, v: Array, width: Array) -> Array:
        """Eta for a sum over cells of this `width` in speed, unnormalized and finite at any `v`."""
        return _unnormalized_tails(self, v).eta + self._corner(v, width)

    def _on(self, day: OldNumbers) -> "Halo":
        """The halo so many days after J2000.0."""
        raise InputError(
            f"{type(self).__name__} has no direction, so it does not change with the date: use a "
            "halo in Galactic velocities, such as StandardHalo (shm), or leave time out"
        )

    def _dated(self, day: Array, motion: str) -> Self:
        """`_on` for a halo with a `date`, and a field that can fix the laboratory's `motion`."""
        for name in ("date", motion):
            if getattr(self, name) is not None:
                raise InputError(
                    f"this {type(self).__name__} has a fixed {name}, so it cannot follow the "
                    f"year: leave {name} out"
                )
        return self._with(date=day)

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked again."""
        return unchecked_copy(self, fields)

    def _inspect(self) -> None:
        """Refuse a user's formula that is no density. The halo is not traced."""
        if not is_ours(type(self)):
            check_formula(self, "shape", "v_max")

    def _as_formulas(self, _nuclei: object) -> "Halo":
        """What stands in for a user's subclass in compiled programs.

        Only the stand-in knows which shortcuts of its base class still hold.
        """
        return halo_stand_in(self)

    def _without_closed_forms(self) -> dict[str, Any]:
        """Class attributes that take every integral from the shape, up to a user's `v_max`."""
        return integrals_of(Halo)

    def _finer_settings(self, detail: int) -> dict[str, Any]:
        """The class attributes that give its integrals more nodes."""
        return {"cells": self.cells * detail**2}

    def _refined(self, detail: int) -> Self:
        """The same halo with finer integrals, unless the `detail` is 1."""
        if detail == 1:
            return self
        halo = as_formulas(self)
        return with_class_attributes(halo, halo._finer_settings(detail))

    def _interpolating(self, parts: int) -> "Halo":
        """The same with its shape evaluated once, at fixed nodes, if it has no quicker way.

        Each of its cells is cut into so many `parts`. Two resolve a stream of 1.5 km/s.
        """
        halo = as_formulas(self)
        if type(halo)._tails is not Halo._tails:
            return halo
        cells = parts * max(halo.cells, Halo.cells)
        return _Interpolated(with_class_attributes(halo, {"cells": cells}))

    @property
    def _boost_size(self) -> int:
        """How many velocities its integrals over directions hold at a time."""
        return 0

    def _boosted(self) -> "Halo":
        """The same with any integrals over directions done, so that it can be kept and reused."""
        return self

    def _for_unchecked_use(self) -> "Halo":
        """With integrals so fine that a single prediction, traced or not, can rely on them."""
        return self._refined(self._unchecked_detail)

    def _edges(self) -> Array:
        return self._reach * jnp.asarray(np.linspace(0, 1, self.cells + 1))

    def _cell(self, v: Array) -> Array:
        return (v * (self.cells / self._reach)).astype(jnp.int32)


class _Interpolated(Halo):
    """A normalized halo whose integrals follow a polynomial through the nodes of each cell.

    However many speeds are asked for, the shape is evaluated only at those nodes, and rates are
    linear in the `tables`. That suits a shape with many parameters. A sharp edge is placed only to
    within a cell.

    Each table has a row for each cell: the integral beyond it, and the polynomial of the mean from
    a speed up to its top.
    """

    halo: Halo
    scale: Array
    tables: Tails

    def __init__(self, halo: Halo):
        edges, (nodes, weights) = halo._edges(), gauss_legendre(_NODES_PER_CELL)
        widths = jnp.diff(edges)
        speeds = edges[:-1, None] + widths[:, None] * nodes[None]
        values = elementwise(halo.shape, speeds)
        self.halo, self.scale = halo, safe_ratio(1.0, dot(widths, dot(values, weights)))

        def table(density: Array) -> Array:
            whole = widths * dot(density, weights)
            beyond = jnp.append(jnp.cumsum(whole[:0:-1])[::-1], 0.0)
            means = dot(density, to_mean(_NODES_PER_CELL))
            return jnp.column_stack([beyond, means])

        self.tables = Tails(table(self.scale * values), table(self.scale * values / speeds))

    @property
    def _is_cut(self) -> bool:  # type: ignore[override]
        return self.halo._is_cut

    def _find_reach(self) -> Scalar:
        return self.halo._reach

    def _panels(self) -> Panels:
        return self.halo._panels()

    def _on(self, day: OldNumbers) -> Halo:
        return self.halo._on(day)._interpolating(parts=1)  # its cells are cut already

    def shape(self, v: Array) -> Array:
        return self.scale * self.halo.shape(v)

    def _total(self) -> Array:
        return jnp.ones(())

    def _tails(self, v: Array) -> Tails:
        edges = self.halo._edges()
        cell = jnp.clip(self.halo._cell(v), 0, len(edges) - 2)
        to_top = edges[cell + 1] - v
        x = 1 - 2 * to_top / jnp.diff(edges)[cell]

        def above(table: Array) -> Array:
            # One row for each speed makes one gather, and so one scatter in a gradient.
            beyond, *mean = jnp.moveaxis(table.at[cell].get(mode="promise_in_bounds"), -1, 0)
            return beyond + to_top * polynomial(mean, x)

        return Tails(*map(above, self.tables))


def _inside(halo: Halo, v: Array) -> tuple[Array, Array]:
    """Which speeds are below the cut, and harmless stand-ins for the rest."""
    reach = jax.lax.stop_gradient(halo._reach)
    return v < reach, jnp.where(v < reach, v, 0.5 * reach)


@compiled
def normalized_f1(halo: Halo, v: Array) -> Array:
    inside, v = _inside(halo, v)
    return jnp.where(inside, elementwise(halo.shape, v) * safe_ratio(1.0, halo._total()), 0.0)


def _unnormalized_tails(halo: Halo, v: Array) -> Tails:
    inside, v = _inside(halo, v)
    return Tails(*(jnp.where(inside & (tail > 0), tail, 0.0) for tail in halo._tails(v)))


def _normalized(halo: Halo, values: Array) -> Array:
    # XLA copies cheap code into each of its users, but not a division. So this one comes last.
    total = halo._total()
    return values / jnp.where(total > 0, total, jnp.inf)


@compiled
def normalized_tails(halo: Halo, v: Array) -> Tails:
    return Tails(*(_normalized(halo, tail) for tail in _unnormalized_tails(halo, v)))


@compiled
def normalized_h(halo: Halo, v: Array) -> Array:
    reach = jax.lax.stop_gradient(halo._reach)
    return _normalized(halo, jnp.maximum(halo._h(v), 0.0) * (v < reach))


@compiled
def eta_in_cells(halo: Halo, v: Array, width: Array) -> Array:
    """Eta for a sum over cells, with their centres at `v` and a `width` in km/s."""
    return _normalized(halo, halo._eta_in_cells(v, width))


def range_weight(halo: Halo, speeds: Array) -> Array:
    """Z, the integral of eta between two `speeds`, by parts. It is 1 over all speeds."""
    weight, eta = normalized_tails(halo, speeds)
    beyond = weight - speeds * eta
    return beyond[0] - beyond[1]
