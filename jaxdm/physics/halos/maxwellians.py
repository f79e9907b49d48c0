"""The Maxwellian speed distributions of Shan (arXiv:1403.5610), and a stream."""

import abc
import math
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import by_precision, erfc, exprel
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.subclasses import overrides
from jaxdm.errors import warn
from jaxdm.physics.halos.halo import Halo, Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.quantities.checks import finite, non_negative, positive, positive_or_infinite

PAPER_V_MAX = 700.0  # km/s
EARTH_TO_CIRCULAR = 1.05
"""The paper's ratio of the Earth's mean speed to v0."""

_ROOT_PI = math.sqrt(math.pi)
_NARROWEST = 0.85  # the least v0 that a sum over cells resolves to 0.2% of a cell, in their widths
_LEAST_KEPT = 1000  # the share of WIMPs below a cut, in units of eps, that keeps rates to 0.3%


def _pair(x: Array, y: Scalar) -> Array:
    """[exp(-(x - y)^2) - exp(-(x + y)^2)] / (4 x y), smooth at x = 0 and at y = 0."""
    return jnp.exp(-((x - y) ** 2)) * exprel(-4 * x * y)


def shifted_f1(v: Array, v0: Scalar, ve: Scalar) -> Array:
    """The uncut shifted Maxwellian, normalized, for ve >= 0."""
    x = v / v0
    return 4 / (_ROOT_PI * v0) * x**2 * _pair(x, ve / v0)


def _shifted_weight(v: Array, v0: Scalar, ve: Scalar) -> Array:
    x, y = v / v0, ve / v0
    return (erfc(x - y) + erfc(x + y)) / 2 + 2 / _ROOT_PI * x * _pair(x, y)


def shifted_tails(v: Array, v0: Scalar, ve: Scalar) -> Tails:
    """Its tails. They use erfc, since differences of erf cancel at high speeds."""
    x, y = v / v0, ve / v0
    # The difference over y cancels for a slow Earth: take its Hermite series in y there.
    slow = y < 1 / by_precision(x, 50, 1000)
    x2, y2 = x * x, y * y
    series = 1 + y2 * ((2 * x2 - 1) / 3 + y2 * ((4 * x2 - 12) * x2 + 3) / 30)
    exact = (erfc(x - y) - erfc(x + y)) * (0.5 / jnp.where(slow, 1.0, y))
    eta = jnp.where(slow, 2 / _ROOT_PI * jnp.exp(-x2) * series, exact) / v0
    return Tails(_shifted_weight(v, v0, ve), eta)


class Drifting(Halo):
    """An isotropic Gaussian in velocity, moving past the Earth and cut in the Earth's frame."""

    cells: ClassVar[int] = 16
    _is_closed: ClassVar[bool] = True
    _is_quick_to_date: ClassVar[bool] = True
    _is_broad: ClassVar[bool] = True
    _unchecked_detail: ClassVar[int] = 1

    @abc.abstractmethod
    def _speeds(self) -> tuple[Scalar, Scalar]:
        """v0 and |ve|."""

    def _find_reach(self) -> Array:
        v0, ve = self._speeds()
        return jnp.minimum(self.v_max, jax.lax.stop_gradient(ve + 7 * v0))

    def shape(self, v: Array) -> Array:
        return shifted_f1(v, *self._speeds())

    def _tails(self, v: Array) -> Tails:
        here, cut = (
            shifted_tails(v, *self._speeds()),
            shifted_tails(self._find_reach(), *self._speeds()),
        )
        return Tails(here.weight - cut.weight, here.eta - cut.eta)

    def _panels(self) -> Panels:
        v0, ve = self._speeds()
        reach = self._find_reach()
        low = jnp.clip(jax.lax.stop_gradient(ve - 5 * v0), 0.0, 0.9 * reach)
        return Panels(low, (low + reach) / 2, reach, 8, 12)

    def _total(self) -> Array:
        return 1 - _shifted_weight(self._find_reach(), *self._speeds())

    def _inspect(self) -> None:
        """Also warn of a cut that leaves so few WIMPs that the closed forms cancel."""
        super()._inspect()
        has_cut = self._is_cut or overrides(self, "v_max")
        if not has_cut or not self._is_closed or overrides(self, "shape"):
            return
        v0, ve = self._speeds()
        if is_traced((v0, ve, self.v_max)):
            return
        # A cut above this speed keeps over 8% of the WIMPs.
        # Floats, unlike JAX's arrays, can be compared inside a trace.
        if float(self.v_max) > float(ve) + float(v0) / 2:
            return
        kept = self._total()
        if not is_traced(kept) and kept < _LEAST_KEPT * jnp.finfo(kept.dtype).eps:
            warn(
                f"v_max = {float(self.v_max):g} km/s cuts off nearly all of this "
                f"{type(self).__name__}, so rounding spoils its f1 and its rates: raise v_max, or "
                "give the part that is left as a TabulatedHalo"
            )


class SimpleMaxwellian(Drifting):
    """f1 ~ v^2 exp(-v^2 / v0^2) up to `v_max`, which may be infinite. Speeds in km/s."""

    v0: Scalar
    v_max: Scalar = PAPER_V_MAX

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        positive_or_infinite(self.v_max, "v_max")

    def _speeds(self) -> tuple[Scalar, Scalar]:
        return self.v0, 0.0


class ShiftedMaxwellian(Drifting):
    """f1 ~ v [exp(-(v - ve)^2 / v0^2) - exp(-(v + ve)^2 / v0^2)] up to `v_max`. In km/s.

    It is even in the Earth's speed `ve`, and equals `SimpleMaxwellian` at ve = 0.
    """

    v0: Scalar
    ve: Scalar
    v_max: Scalar = PAPER_V_MAX

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        finite(self.ve, "ve")
        positive_or_infinite(self.v_max, "v_max")

    @classmethod
    def on_day(cls, day: Scalar, v0: Scalar, v_max: Scalar = PAPER_V_MAX) -> "ShiftedMaxwellian":
        """The halo on a `day` of the year (1 January is 1), with the paper's Earth speed.

        That is ve = v0 (1.05 + 0.07 cos(2 pi (day - 153) / 365.25)), highest on 2 June.
        """
        phase = 2 * math.pi * (finite(day, "day") - 153) / 365.25
        return cls(v0, v0 * (EARTH_TO_CIRCULAR + 0.07 * jnp.cos(phase)), v_max)

    def _speeds(self) -> tuple[Scalar, Scalar]:
        # A float stays a float inside a trace, where the check of a cut compares it.
        return self.v0, cast(Scalar, abs(self.ve))


class Cold(Drifting):
    """A `Drifting` halo that is not cut, and may be narrower than a cell of a detector's table."""

    cells: ClassVar[int] = 128
    _is_cut: ClassVar[bool] = False
    _is_broad: ClassVar[bool] = False

    def _eta_in_cells(self, v: Array, width: Array) -> Array:
        """It is warmed to the cells' width, or a sum over them would jump as it moves."""
        v0, ve = self._speeds()
        v0 = jnp.maximum(v0, _NARROWEST * jax.lax.stop_gradient(width))
        is_reached = v < ve + 7 * v0
        return jnp.where(is_reached, shifted_tails(jnp.where(is_reached, v, ve), v0, ve).eta, 0.0)

    def _cut_eta_in_cells(self, v: Array, width: Array) -> Array:
        """The same for a user's `v_max`. No corner is rounded off, as f1 may be a spike there."""
        beyond_cut = shifted_tails(self._find_reach(), *self._speeds()).eta
        return jnp.maximum(Cold._eta_in_cells(self, v, width) - beyond_cut, 0.0)

    def _without_closed_forms(self) -> dict[str, Any]:
        if overrides(self, "shape"):
            return super()._without_closed_forms()
        return {"_eta_in_cells": Cold._cut_eta_in_cells}  # the others follow any `v_max`


class Stream(Cold):
    """A stream passing the Earth at `speed`, with `dispersion` along each axis. In km/s."""

    speed: Scalar
    dispersion: Scalar

    def __check_init__(self) -> None:
        non_negative(self.speed, "speed")
        positive(self.dispersion, "dispersion")

    @property
    def v_max(self) -> Scalar:
        return self.speed + 10 * self.dispersion

    def _speeds(self) -> tuple[Scalar, Scalar]:
        return math.sqrt(2) * self.dispersion, self.speed


class ModifiedMaxwellian(Halo):
    """f1 ~ v^2 [exp(-v^2 / (k v0^2)) - exp(-v_max^2 / (k v0^2))]^k. Speeds in km/s.

    It falls smoothly to zero at `v_max`, and tends to `SimpleMaxwellian` as k goes to 0.
    """

    v0: Scalar
    k: Scalar
    v_max: Scalar = PAPER_V_MAX
    cells: ClassVar[int] = 16
    _is_cut: ClassVar[bool] = False
    _is_broad: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        non_negative(self.k, "k")
        positive(self.v_max, "v_max of the modified Maxwellian")

    def _find_reach(self) -> Array:
        return jnp.minimum(self.v_max, jax.lax.stop_gradient(7 * self.v0))

    def _log_taper(self, v: Scalar) -> Array:
        gap = (self.v_max - v) * (self.v_max + v) / (jnp.maximum(self.k, 1e-4) * self.v0**2)
        return self.k * jnp.log(-jnp.expm1(-jnp.clip(gap, 1e-9, 50.0)))

    def shape(self, v: Array) -> Array:
        x = v / self.v0
        scale = jax.lax.stop_gradient(self._log_taper(0.0))  # or a large k would underflow
        return x**2 * jnp.exp(self._log_taper(v) - scale - x**2)

    def _edges(self) -> Array:
        """Crowded towards v_max, where the shape ends like a root if k < 1."""
        return self._reach * jnp.asarray(1 - np.linspace(1, 0, self.cells + 1) ** 2)

    def _cell(self, v: Array) -> Array:
        left = jax.lax.stop_gradient(jnp.abs(1 - v / self._reach))
        return (self.cells * (1 - jnp.sqrt(left))).astype(jnp.int32)


def shifted_v0(v0: Scalar, v_max: Scalar = PAPER_V_MAX) -> ShiftedMaxwellian:
    """The shifted Maxwellian with ve = 1.05 v0, as a model with one parameter. In km/s."""
    return ShiftedMaxwellian(v0, EARTH_TO_CIRCULAR * v0, v_max)


def shifted_dv(v0: Scalar, dv: Scalar, v_max: Scalar = PAPER_V_MAX) -> ShiftedMaxwellian:
    """The shifted Maxwellian with ve = v0 + dv, as a model. In km/s."""
    return ShiftedMaxwellian(v0, v0 + dv, v_max)
