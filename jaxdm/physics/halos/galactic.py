"""Halos that are isotropic in the Galactic frame, seen from the moving Earth."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import erfc
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.subclasses import overrides
from jaxdm.errors import InputError
from jaxdm.physics.halos.boost import Support, speed_panels
from jaxdm.physics.halos.checks import check_formula
from jaxdm.physics.halos.earth import CIRCULAR_SPEED, ESCAPE_SPEED, earth_speed
from jaxdm.physics.halos.halo import Halo, Tails, normalized_tails
from jaxdm.physics.halos.maxwellians import shifted_f1, shifted_tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.halos.shells import Shells
from jaxdm.physics.halos.stand_ins import integrals_of
from jaxdm.physics.time.dates import as_days
from jaxdm.quantities.checks import non_negative, positive

_ROOT_PI = math.sqrt(math.pi)
_SERIES_END = 0.25  # of gap times z, up to which four terms of `_h_near_end` are right to 1e-4
_SHELLS_PER_CELL = 2  # so that the widest shell is narrower than a cell


class IsotropicHalo(Halo):
    """Any isotropic Galactic-frame distribution, cut at `v_esc` and boosted. Speeds in km/s.

    Subclass it with your fields and `galactic_shape`. The Earth's speed is `ve` if given,
    else that on `date` (see `earth_speed`), else its annual mean.
    """

    v_esc: Scalar = eqx.field(default=ESCAPE_SPEED, kw_only=True)
    ve: Scalar | None = eqx.field(default=None, kw_only=True)
    date: Any = eqx.field(default=None, kw_only=True, converter=as_days)
    cells: ClassVar[int] = 64
    _harmonics: ClassVar[int] = 2
    _is_cut: ClassVar[bool] = False
    _is_quick_to_date: ClassVar[bool] = True
    _unchecked_detail: ClassVar[int] = 1

    def __check_init__(self) -> None:
        positive(self.v_esc, "v_esc")
        if np.ndim(self.date):
            raise InputError("a halo has one date: use jax.vmap for several")
        if self.ve is not None:
            non_negative(self.ve, "ve")
            if self.date is not None:
                raise InputError("give the Earth's speed ve or a date, not both")

    @abc.abstractmethod
    def galactic_shape(self, u: Array) -> Array:
        """The unnormalized density in 3-D velocity space, at one speed `u` < `v_esc` in km/s."""

    @property
    def _circular_speed(self) -> Scalar:
        return CIRCULAR_SPEED

    def _panels(self) -> Panels:
        return speed_panels(jnp.array([0.0, self._earth, 0.0]), self.v_esc, Support(), 72)

    def _without_closed_forms(self) -> dict[str, Any]:
        if overrides(self, "shape"):
            return super()._without_closed_forms()
        # Integrals over Galactic shells know no cut in the Earth's frame.
        integrals = integrals_of(Halo if overrides(self, "v_max") else IsotropicHalo)
        return integrals | {"shape": IsotropicHalo.shape}

    def _inspect(self) -> None:
        if overrides(self, "galactic_shape") and not overrides(self, "shape"):
            check_formula(self, "galactic_shape", "v_esc")
        else:
            super()._inspect()

    def _on(self, day: Array) -> Halo:
        return self._dated(day, "ve")

    @property
    def _earth(self) -> Scalar:
        speed = earth_speed(self.date, self._circular_speed) if self.ve is None else self.ve
        return speed + 1e-6  # the boost divides by it

    @property
    def v_max(self) -> Scalar:
        return self.v_esc + self._earth

    @property
    def _shells(self) -> Shells:
        return Shells(self.galactic_shape, self.v_esc, _SHELLS_PER_CELL * self.cells)

    @property
    def _is_slow(self) -> Array:
        """Whether rounding would spoil a difference across the Earth's speed: 1 km/s in float32."""
        return jnp.less(self._earth, 200 * float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3))

    def _either_side(self, v: Array) -> Array:
        """v - ve and v + ve or, if the Earth `_is_slow`, Gauss's two nodes between them."""
        step = jnp.where(self._is_slow, self._earth / math.sqrt(3), self._earth)
        return jnp.stack([v - step, v + step])

    def _across(self, integrand: Array, above: Array) -> Array:
        """An integral from v - ve to v + ve, over ve.

        Both the `integrand` and its integral `above` a speed are given at `_either_side`.
        """
        difference = (above[0] - above[1]) / jnp.where(self._is_slow, 1.0, self._earth)
        return jnp.where(self._is_slow, integrand[0] + integrand[1], difference)

    def shape(self, v: Array) -> Array:
        """(v / ve) times the integral of u g(u) from |v - ve| to min(v + ve, v_esc)."""
        s, shells = self._either_side(v), self._shells
        integrand = s * shells.at(jnp.abs(s))
        return v * jnp.maximum(self._across(integrand, shells.above(jnp.abs(s), 0)[0]), 0.0)

    def _total(self) -> Array:
        return 2 * self._shells.whole(1)

    def _tails(self, v: Array) -> Tails:
        integrand, zeroth, first = self._integrals_above(self._either_side(v), 1)
        weight = self._across(zeroth + v[None] * integrand, first + v[None] * zeroth)
        return Tails(weight, self._across(integrand, zeroth))

    def _h(self, v: Array) -> Array:
        v = jnp.minimum(v, self.v_esc + self._earth)
        _, zeroth, first, second = self._integrals_above(self._either_side(v), 2)
        return self._across(2 * (first + v[None] * zeroth), second + 2 * v[None] * first)

    def _integrals_above(self, s: Array, highest: int) -> list[Array]:
        """G(s), then those of (t - s)^n G(t) above s, for n up to the `highest`, which is 1 or 2.

        G(t) is the integral of u g(u) above |t|, so shape(v) = v [G(v - ve) - G(v + ve)] / ve, and
        each integral of the shape is a difference of these between s = v - ve and s = v + ve.
        """
        shells, is_negative = self._shells, s < 0
        moments = shells.above(jnp.where(is_negative, -s, s), highest + 1)
        # G is even, so for a negative s: the integral over all t, less the mirror image of a tail.
        area = 2 * shells.whole(1)
        over_all = [area, -s * area]
        if highest == 2:
            over_all.append(s**2 * area + 2 * shells.whole(3) / 3)
        integrals = [moments[0]]
        for n in range(highest + 1):
            tail = moments[n + 1] / (n + 1)
            integrals.append(jnp.where(is_negative, over_all[n] - (-1) ** n * tail, tail))
        return integrals


class MaoHalo(IsotropicHalo):
    """Mao et al.'s fit to simulated halos: g(u) ~ exp(-u / v0) (v_esc^2 - u^2)^p. In km/s."""

    v0: Scalar
    p: Scalar
    _is_broad: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        non_negative(self.p, "p")

    def galactic_shape(self, u: Array) -> Array:
        taper = jnp.maximum(1 - (u / self.v_esc) ** 2, 1e-12)
        return jnp.exp(self.p * jnp.log(taper) - u / self.v0)


class StandardHalo(IsotropicHalo):
    """The standard halo model: g(u) ~ exp(-u^2 / v0^2) below `v_esc`. Speeds in km/s.

    The defaults are those of Baxter et al. (arXiv:2105.00599). Unless `ve` is given, the Sun
    moves with `v0` plus its peculiar velocity, and the Earth as on `date` or on average.
    """

    v0: Scalar = CIRCULAR_SPEED
    cells: ClassVar[int] = 32
    _is_closed: ClassVar[bool] = True
    _is_broad: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive(self.v0, "v0")

    @property
    def _circular_speed(self) -> Scalar:
        return self.v0

    def galactic_shape(self, u: Array) -> Array:
        return jnp.exp(-((u / self.v0) ** 2))

    def shape(self, v: Array) -> Array:
        ve = self._earth
        excess = self.galactic_shape(v - ve) - self.galactic_shape(jnp.asarray(self.v_esc))
        cut = v / (_ROOT_PI * self.v0 * ve) * jnp.maximum(excess, 0.0)
        return jnp.where(v + ve <= self.v_esc, shifted_f1(v, self.v0, ve), cut)

    def _total(self) -> Array:
        z = jnp.asarray(self.v_esc / self.v0)
        return 1 - erfc(z) - 2 / _ROOT_PI * z * jnp.exp(-(z**2))

    def _tails(self, v: Array) -> Tails:
        ve = self._earth
        y, z = ve / self.v0, jnp.asarray(self.v_esc / self.v0)
        edge = jnp.exp(-(z**2)) / _ROOT_PI
        # Below v_esc - ve the cut removes a constant. Above, it shapes the tail.
        uncut = shifted_tails(v, self.v0, ve)
        below = Tails(uncut.weight - (1 - self._total()), uncut.eta - 2 * edge / self.v0)
        gap = jnp.maximum(v / self.v0 - y, -z)
        tail = jnp.where(gap > -z, erfc(v / self.v0 - y), erfc(-z))  # shared with `uncut`
        inner = (tail - erfc(z)) / 2 - edge * (z - gap)
        second = jnp.exp(-(gap**2)) / _ROOT_PI - edge * (1 + z**2 - gap**2)
        above = Tails(inner + second / (2 * y), inner / ve)
        is_below = v + ve <= self.v_esc
        return Tails(*(jnp.where(is_below, *pair) for pair in zip(below, above, strict=True)))

    def _h(self, v: Array) -> Array:
        """By parts, over the Gaussians at v - ve and at v + ve. Each ends where the cut is."""
        y, z = self._earth / self.v0, jnp.asarray(self.v_esc / self.v0)
        x, edge = jnp.minimum(v * (1 / self.v0), y + z), jnp.exp(-(z**2))
        least = jnp.maximum(y, 0.005)  # the result is even in y, and divides by it

        def side(s: Array, shift: Array) -> Array:
            return (s + 2 * shift) * (jnp.exp(-(s**2)) - edge) / 2 + edge * s**2 * (s / 3 + shift)

        sides = side(jnp.maximum(x - least, -z), least) - side(jnp.minimum(x + least, z), -least)
        ends = (sides - 2 * edge * z**2 * least) * (self.v0 / (_ROOT_PI * least))
        eta = normalized_tails(self, v).eta * self._total()  # XLA then computes it only once
        by_parts = ends + (self.v0**2 * (0.5 + y**2) - v**2) * eta
        gap = y + z - x
        is_near_end = (gap * jnp.maximum(z, 2.0) < _SERIES_END) & (x + y > z)
        series = _h_near_end(x, jnp.where(is_near_end, gap, 0.0), z)
        return jnp.where(is_near_end, self.v0 / (_ROOT_PI * least) * edge * series, by_parts)


def _h_near_end(x: Array, gap: Array, z: Array) -> Array:
    """The standard halo's h at a small `gap` below its highest speed, where the terms cancel.

    In units of v0, x is the speed and z the escape speed. This is the integral of
    [(gap - t)^2 + 2 x (gap - t)] [exp(2 z t - t^2) - 1] up to the gap. The last factor is the sum
    of Hermite's H_n(z) t^n / n! from n = 1.
    """
    hermite = (2 * z, 4 * z**2 - 2, 8 * z**3 - 12 * z, 16 * z**4 - 48 * z**2 + 12)
    total = jnp.zeros_like(x)
    for n, polynomial in enumerate(hermite, start=1):
        total += polynomial * gap ** (n + 2) * (x + gap / (n + 3)) * (2 / math.factorial(n + 2))
    return total
