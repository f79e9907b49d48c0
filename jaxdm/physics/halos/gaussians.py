"""The closed forms of a round Gaussian in velocity that moves past the Earth.

Its distribution of speeds is the "shifted Maxwellian". The Maxwellian halos, the streams and the
standard halo are all built on it. Throughout, speeds are in km/s and:

    v0 = sqrt(2) x the dispersion along one axis
    ve = the speed of the Gaussian's centre relative to the Earth
    x  = v / v0,  y = ve / v0

f1 is the distribution of speeds, and eta(v) is the integral of f1(u) / u over u > v.
"""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import by_precision, erfc, exprel
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.subclasses import overrides
from jaxdm.errors import warn
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.halos.stand_ins import ClassAttributes

ROOT_PI = math.sqrt(math.pi)
REACH_IN_V0 = 7
"""How many v0 from its centre a Gaussian is taken to end. It has fallen to exp(-49) there."""

# A detector sums the rate over "cells" of recoil energy. This is the least v0, in units of a cell's
# width in v_min, that such a sum resolves to 0.2% of one cell.
_NARROWEST = 0.85
# The least share of the WIMPs below a cut that keeps rates to 0.3%, in units of the floats' eps.
_LEAST_KEPT = 1000


def _gaussian_difference(x: Array, y: Scalar) -> Array:
    """[exp(-(x - y)^2) - exp(-(x + y)^2)] / (4 x y), in a form that is smooth where x y is 0."""
    return jnp.exp(-((x - y) ** 2)) * exprel(-4 * x * y)


def shifted_f1(v: Array, v0: Scalar, ve: Scalar) -> Array:
    """The shifted Maxwellian with no cut, normalized, in s/km.

    For ve >= 0:

        f1(v) = v [exp(-(x - y)^2) - exp(-(x + y)^2)] / (sqrt(pi) v0 ve)
    """
    x = v / v0
    return 4 / (ROOT_PI * v0) * x**2 * _gaussian_difference(x, ve / v0)


def _shifted_fraction_above(v: Array, v0: Scalar, ve: Scalar) -> Array:
    """The share of the uncut shifted Maxwellian that is faster than `v`.

    It is:

        [erfc(x - y) + erfc(x + y)] / 2 + [exp(-(x - y)^2) - exp(-(x + y)^2)] / (2 sqrt(pi) y)
    """
    x, y = v / v0, ve / v0
    return (erfc(x - y) + erfc(x + y)) / 2 + 2 / ROOT_PI * x * _gaussian_difference(x, y)


def shifted_tails(v: Array, v0: Scalar, ve: Scalar) -> Tails:
    """The fraction of WIMPs faster than `v`, and eta(v), for the shifted Maxwellian with no cut.

    They use erfc, since differences of erf cancel at high speeds:

        eta(v) = [erfc(x - y) - erfc(x + y)] / (2 ve)
    """
    x, y = v / v0, ve / v0
    # That difference cancels for a slow Earth, which takes its Hermite series in y instead.
    is_slow = y < 1 / by_precision(x, 50, 1000)
    x2, y2 = x * x, y * y
    series = 1 + y2 * ((2 * x2 - 1) / 3 + y2 * ((4 * x2 - 12) * x2 + 3) / 30)
    exact = (erfc(x - y) - erfc(x + y)) * (0.5 / jnp.where(is_slow, 1.0, y))
    eta = jnp.where(is_slow, 2 / ROOT_PI * jnp.exp(-x2) * series, exact) / v0
    return Tails(_shifted_fraction_above(v, v0, ve), eta)


class MovingGaussian(Halo):
    """A shifted Maxwellian, cut at `v_max` in the Earth's frame. A subclass gives v0 and ve."""

    cells: ClassVar[int] = 16
    _is_closed: ClassVar[bool] = True  # eta has a closed form
    _is_quick_to_date: ClassVar[bool] = True  # another date only changes ve
    _is_broad: ClassVar[bool] = True  # f1 is one wide hump
    _unchecked_detail: ClassVar[int] = 1  # a prediction needs no finer integrals than a fit

    @abc.abstractmethod
    def _v0_and_ve(self) -> tuple[Scalar, Scalar]:
        """v0 and ve in km/s, of which ve must not be negative."""

    def _find_effective_v_max(self) -> Array:
        """The speed at which the halo ends: its cut, or where the Gaussian has died out."""
        v0, ve = self._v0_and_ve()
        return jnp.minimum(self.v_max, jax.lax.stop_gradient(ve + REACH_IN_V0 * v0))

    def shape(self, v: Array) -> Array:
        """The uncut f1 in s/km. The base class cuts it at `v_max` and normalizes it again."""
        return shifted_f1(v, *self._v0_and_ve())

    def _total(self) -> Array:
        """The integral of `shape` up to the cut, by which f1 and eta are divided to normalize."""
        return 1 - _shifted_fraction_above(self._find_effective_v_max(), *self._v0_and_ve())

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The integrals of shape(u) and of shape(u) / u from `v` to the cut.

        Divided by `_total`, they are the fraction of WIMPs faster than `v`, and eta(v).
        """
        uncut = shifted_tails(v, *self._v0_and_ve())
        beyond_cut = shifted_tails(self._find_effective_v_max(), *self._v0_and_ve())
        return Tails(uncut.weight - beyond_cut.weight, uncut.eta - beyond_cut.eta)

    def _panels(self) -> Panels:
        """The intervals of speed in which the base class integrates u eta(u) numerically.

        There are 8 in the lower half of the range and 12 in the upper. The range ends with the
        halo. It starts at ve - 5 v0, up to which eta is flat, kept between 0 and 90% of that end.
        """
        v0, ve = self._v0_and_ve()
        reach = self._find_effective_v_max()
        low = jnp.clip(jax.lax.stop_gradient(ve - 5 * v0), 0.0, 0.9 * reach)
        return Panels(low, (low + reach) / 2, reach, count_below=8, count_above=12)

    def _check_halo_fields(self) -> None:
        """Refuse a user's `shape` that is no density, and warn of a `v_max` that is too low.

        The closed forms subtract the part beyond the cut. If that is nearly all of the WIMPs,
        rounding spoils the difference.
        """
        super()._check_halo_fields()
        has_cut = self._is_cut or overrides(self, "v_max")
        if not has_cut or not self._is_closed or overrides(self, "shape"):
            return
        v0, ve = self._v0_and_ve()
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


class ColdGaussian(MovingGaussian):
    """A stream: it is not cut, and may be narrower than a detector's cell of recoil energy."""

    cells: ClassVar[int] = 128
    _is_cut: ClassVar[bool] = False
    _is_broad: ClassVar[bool] = False

    def _eta_in_cells(self, v: Float[Array, "*speeds"], width: Array) -> Array:
        """Eta of the stream, widened if need be to about the `width` of a detector's cells.

        `v` is v_min at the cells' centres, and `width` is in v_min too. A sum over those cells
        would otherwise jump as the stream moves from one to the next.
        """
        v0, ve = self._v0_and_ve()
        v0 = jnp.maximum(v0, _NARROWEST * jax.lax.stop_gradient(width))
        is_reached = v < ve + REACH_IN_V0 * v0
        eta = shifted_tails(jnp.where(is_reached, v, ve), v0, ve).eta
        return jnp.where(is_reached, eta, 0.0)

    def _cut_eta_in_cells(self, v: Float[Array, "*speeds"], width: Array) -> Array:
        """`_eta_in_cells` for a user's subclass that has its own `v_max`.

        The corner of eta at that cut is not rounded off, as f1 may be a spike there.
        """
        beyond_cut = shifted_tails(self._find_effective_v_max(), *self._v0_and_ve()).eta
        return jnp.maximum(ColdGaussian._eta_in_cells(self, v, width) - beyond_cut, 0.0)

    def _without_closed_forms(self) -> ClassAttributes:
        """Give replacements, by name, for the methods and flags that a user's subclass invalidates.

        Compiled programs run on a copy of the halo that has these. If the user wrote a `shape`,
        they integrate it numerically. If only `v_max` is new, they add the cut to `_eta_in_cells`.
        """
        if overrides(self, "shape"):
            return super()._without_closed_forms()
        # All the other closed forms follow any `v_max`.
        return {"_eta_in_cells": ColdGaussian._cut_eta_in_cells}
