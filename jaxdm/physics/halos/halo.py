"""`Halo`, the base class of every speed distribution, and its normalized f1, eta and h.

The numerical integrals are inherited from `integrals.py`. The private methods here give the rest
of jaxdm other versions of a halo: on another date, with finer integrals, or as a "stand-in", the
copy of a user's subclass that compiled programs take, in which the user's methods are replaced by
the operations that JAX recorded when it traced them. A halo's "cells" are the intervals of speed
over which its integrals are Gauss-Legendre sums.
"""

import abc
import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import elementwise, gauss_legendre, safe_ratio
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import AnyArray, Floats, Numbers, Scalar
from jaxdm.backend.user_code.formulas import as_formulas, is_ours
from jaxdm.errors import InputError
from jaxdm.physics.halos.checks import check_formula, check_shape
from jaxdm.physics.halos.integrals import NODES_PER_CELL, CellTable, HaloIntegrals, Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.halos.stand_ins import (
    ClassAttributes,
    halo_stand_in,
    integrals_of,
    with_class_attributes,
)
from jaxdm.quantities.checks import as_float, non_negative


class Halo(HaloIntegrals):
    """A distribution f1(v) of WIMP speeds in the Earth's frame, in km/s.

    To make your own, subclass it. Declare each parameter as a field with a type, as in a
    dataclass, and write one method, `shape(self, v)`: f1 at one speed, up to a constant factor.
    Normalization, eta, spectra, simulation and fits follow, all differentiable.

    Attributes:
        v_max: the speed in km/s at which the distribution ends. It is 1000 unless you define a
            field or a property of this name. Put a hard cut here and not into `shape`, where it
            would have no gradient.
        cells: the number of equal intervals of speed in the integrals, each with four nodes. It is
            128. For features narrower than one interval, write `cells = 512` in your class,
            without a type.

    >>> class Debris(Halo):
    ...     speed: float
    ...     width: float
    ...
    ...     def shape(self, v):
    ...         return v * jnp.exp(-(((v - self.speed) / self.width) ** 2))
    >>> print(f"{Debris(speed=340, width=60).f1(340):.5f}")
    0.00940
    """

    # How many harmonics of the year describe its yearly cycle. It is 0 if it has no direction.
    _harmonics: ClassVar[int] = 0
    _is_closed: ClassVar[bool] = False  # whether eta has a closed form, and no integral to refine
    # Whether f1 needs a "boost": an integral over directions, from Galactic velocities to speeds.
    _has_boost: ClassVar[bool] = False
    # Whether eta on another date costs so little that each event can have the halo of its own date.
    _is_quick_to_date: ClassVar[bool] = False
    # Whether f1 is one wide hump whatever the parameters. Only then may a fit expect a single peak.
    _is_broad: ClassVar[bool] = False
    _unchecked_detail: ClassVar[int] = 4  # the `detail` that `_for_unchecked_use` takes

    def __check_init__(self) -> None:
        """Turn parameters that were given as integers or as text into floats."""
        # JAX cannot differentiate an integer, and `compiled` would hold it static.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_integer = type(value) is int or isinstance(value, np.integer)
            is_number_as_text = isinstance(value, str) and field.type in (Scalar, Scalar | None)
            if is_number_as_text or (is_integer and field.type not in (int, "int")):
                object.__setattr__(self, field.name, as_float(value, field.name))

    @abc.abstractmethod
    def shape(self, v: Array) -> Array:
        """The speed distribution at one speed, up to a constant factor.

        In a subclass, write it with `jax.numpy`, and with `jnp.where` in place of `if`. It is a
        density in speed, so it includes the factor v^2 of a density in velocity.

        Args:
            v: one speed in the Earth's frame in km/s, between 0 and `v_max`.

        Returns:
            One number in any unit, which is finite and not negative.
        """

    def f1(self, v: Numbers) -> Array:
        """The speed distribution, normalized so that its integral over all speeds is 1.

        Args:
            v: a speed or an array of speeds in km/s.

        Returns:
            f1 in s/km, with the shape of `v`.
        """
        return normalized_f1(self, self._speeds_of_checked_halo(v))

    def eta(self, v: Numbers) -> Array:
        """The halo's factor in the rate of recoils that need at least the speed `v`.

        It is the mean inverse speed, with slower WIMPs counted as zero:

            eta(v) = integral of f1(u) / u du over u > v

        Args:
            v: a speed or an array of speeds in km/s.

        Returns:
            Eta in s/km, with the shape of `v`.
        """
        return normalized_tails(self, self._speeds_of_checked_halo(v)).eta

    def fraction_above(self, v: Numbers) -> Array:
        """The fraction of WIMPs that are faster than `v`.

        Args:
            v: a speed or an array of speeds in km/s.

        Returns:
            Numbers between 0 and 1, with the shape of `v`.
        """
        return normalized_tails(self, self._speeds_of_checked_halo(v)).weight

    def h_integral(self, v: Numbers) -> Array:
        """The halo's factor in those terms of a rate that grow with the WIMP's speed.

        It takes the place of eta there:

            h(v) = integral of f1(u) (u^2 - v^2) / u du over u > v

        Args:
            v: a speed or an array of speeds in km/s.

        Returns:
            h in km/s, with the shape of `v`.
        """
        return normalized_h(self, self._speeds_of_checked_halo(v))

    def _speeds_of_checked_halo(self, v: Numbers) -> Floats:
        """Check the halo and a user's speeds, and give the speeds as floats."""
        check_shape(self)
        return non_negative(v, "a speed")

    def _check_halo_fields(self) -> None:
        """Refuse a user's formula that is no density. Only called on a halo that is not traced."""
        if not is_ours(type(self)):
            check_formula(self, method="shape", end="v_max")

    def _with(self, **fields: object) -> Self:
        """A copy with other fields, which are not checked again."""
        return unchecked_copy(self, fields)

    def _on_day(self, day: Array) -> "Halo":
        """The halo on one `day`, counted from J2000.0. Halos with a direction override this."""
        raise InputError(
            f"{type(self).__name__} has no direction, so it does not change with the date: use a "
            "halo in Galactic velocities, such as StandardHalo (shm), or leave time out"
        )

    def _with_date(self, day: Array, motion_field: str) -> Self:
        """A copy whose field `date` is this `day`, for a subclass's `_on_day`.

        It is an error if the halo has a date already, or a value in `motion_field`, which names the
        field that fixes the laboratory's speed or velocity.
        """
        for name in ("date", motion_field):
            if getattr(self, name) is not None:
                raise InputError(
                    f"this {type(self).__name__} has a fixed {name}, so it cannot follow the "
                    f"year: leave {name} out"
                )
        return self._with(date=day)

    def _as_formulas(self, _nuclei: object) -> "Halo":
        """The stand-in for a user's subclass: a copy with its methods traced, ready to be compiled.

        The copy keeps only those closed forms of the built-in base class that still hold with the
        user's methods. `as_formulas` calls this on all user code, and passes the target nuclei,
        which only interactions need.
        """
        return halo_stand_in(self)

    def _without_closed_forms(self) -> ClassAttributes:
        """The methods and flags that a stand-in needs if a user has replaced the shape or `v_max`.

        They take every integral from the shape, as the base class's closed forms no longer hold.
        """
        return integrals_of(Halo)

    def _finer_settings(self, detail: int) -> ClassAttributes:
        """The class attributes that give the integrals more nodes, for `_refined`."""
        return {"cells": self.cells * detail**2}

    def _refined(self, detail: int) -> Self:
        """The halo with finer integrals. A `detail` of 1 changes nothing, and more adds nodes."""
        if detail == 1:
            return self
        halo = as_formulas(self)
        return with_class_attributes(halo, halo._finer_settings(detail))

    def _for_unchecked_use(self) -> "Halo":
        """The halo with integrals so fine that a prediction needs no check of its accuracy."""
        return self._refined(self._unchecked_detail)

    def _interpolating(self, parts: int) -> "Halo":
        """A copy that tabulates its shape once, and reads eta at any number of speeds from that.

        The table has `parts` times as many cells as the halo, or `parts` times 128 if that is more.
        With `parts=2` it resolves a stream 1.5 km/s wide. A halo that computes eta in its own way,
        by overriding `_tails`, gets no table.
        """
        halo = as_formulas(self)
        has_own_integrals = type(halo)._tails is not Halo._tails
        if has_own_integrals:
            return halo
        cells = parts * max(halo.cells, Halo.cells)
        return _Interpolated(with_class_attributes(halo, {"cells": cells}))

    @property
    def _boost_size(self) -> int:
        """How many velocities its integrals over directions hold at a time, to budget memory."""
        return 0

    def _boosted(self) -> "Halo":
        """The halo with any integrals over directions done, so that it can be kept and reused."""
        return self


class _Interpolated(Halo):
    """A normalized copy of a `halo`, whose integrals are read from tables.

    However many speeds are asked for, the shape is evaluated only at the nodes of each cell, and
    rates are linear in the tables. That suits a shape with many parameters. A sharp edge is placed
    only to within a cell.

    Attributes:
        halo: the original, whose cells and highest speed the copy keeps.
        normalization: one over the integral of its shape.
        weight_table, eta_table: the integrals of f1(u) and of f1(u) / u above any speed.
    """

    halo: Halo
    normalization: Float[Array, ""]
    weight_table: CellTable
    eta_table: CellTable

    def __init__(self, halo: Halo):
        edges = halo._cell_edges()
        nodes, weights = gauss_legendre(NODES_PER_CELL)
        widths = jnp.diff(edges)
        speeds = edges[:-1, None] + widths[:, None] * nodes[None]
        shape = elementwise(halo.shape, speeds)
        self.halo = halo
        self.normalization = safe_ratio(1.0, dot(widths, dot(shape, weights)))
        self.weight_table = CellTable.from_nodes(self.normalization * shape, widths)
        self.eta_table = CellTable.from_nodes(self.normalization * shape / speeds, widths)

    @property
    def _is_cut(self) -> bool:  # type: ignore[override]
        """Whether f1 may drop to zero in a step at `v_max`, which leaves a corner in eta."""
        return self.halo._is_cut

    def _find_effective_v_max(self) -> Scalar:
        """The original's finite speed in km/s above which WIMPs are negligible and tables end."""
        return self.halo._effective_v_max

    def _panels(self) -> Panels:
        """The original's intervals of speed in which eta is taken as a polynomial, to compute h."""
        return self.halo._panels()

    def _on_day(self, day: Array) -> Halo:
        """The original halo on one `day`, counted from J2000.0, with new tables for that day."""
        return self.halo._on_day(day)._interpolating(parts=1)  # it has the finer cells already

    def shape(self, v: Array) -> Array:
        """The normalized f1 in s/km at one speed, from the original's formula and not a table."""
        return self.normalization * self.halo.shape(v)

    def _total(self) -> Array:
        """The integral of `shape` over all speeds, which is 1 since `shape` is normalized."""
        return jnp.ones(())

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The fraction of WIMPs above each speed `v`, and eta there, from the tables."""
        edges = self.halo._cell_edges()
        cell = jnp.clip(self.halo._cell_index(v), 0, len(edges) - 2)
        to_top = edges[cell + 1] - v
        x = 1 - 2 * to_top / jnp.diff(edges)[cell]  # from -1 to 1 across the cell
        return Tails(
            weight=self.weight_table.integral_above(cell, x, to_top),
            eta=self.eta_table.integral_above(cell, x, to_top),
        )


def _divided_by_total(halo: Halo, values: Array) -> Array:
    """Normalize integrals of the halo's shape. A halo with no WIMPs gives zeros."""
    # XLA copies cheap code into each of its users, but not a division. So this one comes last.
    total = halo._total()
    return values / jnp.where(total > 0, total, jnp.inf)


@compiled
def normalized_f1(halo: Halo, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
    """`Halo.f1` without the checks."""
    is_inside, v = halo._below_effective_v_max(v)
    return jnp.where(is_inside, elementwise(halo.shape, v) * safe_ratio(1.0, halo._total()), 0.0)


@compiled
def normalized_tails(halo: Halo, v: Float[Array, "*speeds"]) -> Tails:
    """`Halo.fraction_above` and `Halo.eta` without the checks."""
    return Tails(*(_divided_by_total(halo, tail) for tail in halo._tails_at_any_speed(v)))


@compiled
def normalized_h(halo: Halo, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
    """`Halo.h_integral` without the checks. It is zero from the halo's highest speed on."""
    reach = jax.lax.stop_gradient(halo._effective_v_max)
    return _divided_by_total(halo, jnp.maximum(halo._h(v), 0.0) * (v < reach))


@compiled
def eta_in_cells(halo: Halo, v: Float[Array, "*speeds"], width: Array) -> Array:
    """Eta in s/km, smoothed so that a sum over a detector's fixed cells of energy is right.

    The smoothing rounds off features that are narrower than a cell, such as the corner of eta at a
    sharp `v_max`. These cells are the detector's intervals of recoil energy, not the halo's own.
    `v` is v_min at their centres and `width` is their width in v_min, both in km/s.
    """
    return _divided_by_total(halo, halo._eta_in_cells(v, width))


def range_weight(halo: Halo, speeds: Float[AnyArray, "2"]) -> Float[Array, ""]:
    """Z, the integral of eta between two `speeds` in km/s. Over all speeds it is 1.

    Points of f1 that are normalized within that range of speeds estimate f1 / Z. By parts, with
    W(v) for the fraction of WIMPs above v:

        integral of eta(u) du over u > v = W(v) - v eta(v)
    """
    weight, eta = normalized_tails(halo, speeds)
    integral_above = weight - speeds * eta
    return integral_above[0] - integral_above[1]
