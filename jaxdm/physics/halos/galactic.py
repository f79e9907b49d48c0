"""Halos that are isotropic in the Galactic frame, seen from the moving Earth.

A density g(u) of the Galactic speed u, cut at v_esc, gives at the Earth's speed ve:

    f1(v) ~ v [G(v - ve) - G(v + ve)] / ve,    G(t) = integral of u g(u) du from |t| to v_esc

`IsotropicHalo` integrates that numerically for any g, with the help of `shells.py`.
`StandardHalo` has closed forms. Speeds are in km/s. `shape` is f1 before it is normalized, and the
base class divides it by `_total`. It does the same with these integrals over speeds w > v:

    _tails:  the weight, of f1(w), and eta, of f1(w) / w
    _h:      h, of f1(w) (w^2 - v^2) / w

The weight is the fraction of WIMPs that are faster than v. Eta is the halo's factor in a recoil
rate, and h takes its place in the terms that grow with the WIMP's speed.
"""

import abc
import math
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.numerics import erfc
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.subclasses import overrides
from jaxdm.errors import InputError
from jaxdm.physics.halos.boost import Support, speed_panels
from jaxdm.physics.halos.checks import check_formula
from jaxdm.physics.halos.earth import CIRCULAR_SPEED, ESCAPE_SPEED, earth_speed
from jaxdm.physics.halos.gaussians import ROOT_PI, shifted_f1, shifted_tails
from jaxdm.physics.halos.halo import Halo, normalized_tails
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.halos.shells import Shells
from jaxdm.physics.halos.stand_ins import ClassAttributes, integrals_of
from jaxdm.physics.time.dates import Dates, as_days_or_none
from jaxdm.quantities.checks import non_negative, positive

_SERIES_END = 0.25  # the largest gap * z at which the series in `_h_near_end` is right to 1e-4
_SHELLS_PER_CELL = 2  # so that the widest shell is narrower than v_esc / cells


class IsotropicHalo(Halo):
    """The base class of halos that are isotropic in the Galaxy's frame.

    To make your own, subclass it. Declare each parameter as a field with a type, and write one
    method, `galactic_shape(self, u)`: the density g in velocity space at one Galactic speed, with
    no factor u^2. jaxdm cuts it at `v_esc`, moves it to the Earth's frame and normalizes it:

        f1(v) ~ (v / ve) x integral of u g(u) du from |v - ve| to min(v + ve, v_esc)

    For narrow features, raise the class attribute `cells` from 64, as in `Halo`.

    Attributes:
        v_esc: the escape speed in the Galaxy's frame, in km/s.
        ve: the Earth's speed through the Galaxy, in km/s. Give this or a date, not both.
        date: the date that sets the Earth's speed, as in `earth_speed`. With neither, the speed is
            its yearly mean, or follows the year for a detector with live periods.

    >>> class Tsallis(IsotropicHalo):
    ...     power: float
    ...
    ...     def galactic_shape(self, u):
    ...         return (1 - (u / self.v_esc) ** 2 + 1e-6) ** self.power
    >>> halo = Tsallis(power=3.4, date="2026-06-02")
    """

    v_esc: Scalar = eqx.field(default=ESCAPE_SPEED, kw_only=True)
    ve: Scalar | None = eqx.field(default=None, kw_only=True)
    date: Dates | None = eqx.field(default=None, kw_only=True, converter=as_days_or_none)
    cells: ClassVar[int] = 64
    _harmonics: ClassVar[int] = 2  # how many Fourier harmonics describe its yearly cycle
    _is_cut: ClassVar[bool] = False  # f1 falls to zero at `v_max` without a step
    _is_quick_to_date: ClassVar[bool] = True  # a date only sets ve, so each event can have its own
    _unchecked_detail: ClassVar[int] = 1  # a prediction needs no finer integrals than a fit

    def __check_init__(self) -> None:
        positive(self.v_esc, "v_esc")
        if getattr(self.date, "ndim", 0):  # by now it is None, a float or an array of days
            raise InputError("a halo has one date: use jax.vmap for several")
        if self.ve is not None:
            non_negative(self.ve, "ve")
            if self.date is not None:
                raise InputError("give the Earth's speed ve or a date, not both")

    @abc.abstractmethod
    def galactic_shape(self, u: Array) -> Array:
        """The density in three-dimensional velocity space, up to a constant factor.

        In a subclass, write it with `jax.numpy`, and with `jnp.where` in place of `if`.

        Args:
            u: one speed in the Galaxy's frame in km/s, below `v_esc`.

        Returns:
            One number in any unit, which is finite and not negative.
        """

    @property
    def v_max(self) -> Scalar:
        """The highest speed in the Earth's frame in km/s: `v_esc` plus the Earth's speed."""
        return self.v_esc + self._earth_speed

    @property
    def _circular_speed(self) -> Scalar:
        """The speed of the Galaxy's disc at the Sun, from which `earth_speed` computes ve."""
        return CIRCULAR_SPEED

    @property
    def _earth_speed(self) -> Scalar:
        """ve as it was given or as on the date. It is never zero, since formulas divide by it."""
        speed = self.ve
        if speed is None:
            speed = cast(Scalar, earth_speed(self.date, self._circular_speed))
        return speed + 1e-6

    def _on_day(self, day: Array) -> Halo:
        """A copy with the Earth's speed of one `day` since J2000.0, for rates that follow the year.

        It is an error if the halo has a `ve` or a `date` of its own.
        """
        return self._with_date(day, motion_field="ve")

    def _check_halo_fields(self) -> None:
        """Try a user's formula at many speeds, and raise an `InputError` if it is no density.

        It must be finite, not negative and not zero everywhere. A feature too narrow for the
        `cells` gives a warning. The formula is their `shape` if they wrote one, and else their
        `galactic_shape`. A built-in halo is not tried.
        """
        if overrides(self, "galactic_shape") and not overrides(self, "shape"):
            check_formula(self, method="galactic_shape", end="v_esc")
        else:
            super()._check_halo_fields()

    def _without_closed_forms(self) -> ClassAttributes:
        """The numerical methods and their flags, by name, that replace inherited closed forms.

        Closed forms such as those of `StandardHalo` are wrong for a user's subclass that has its
        own `galactic_shape`, `shape` or `v_max`, so `halo_stand_in` sets these on a copy of it.
        With its own `shape` or `v_max`, it gets the integrals of `Halo`, over speeds in the
        Earth's frame. Otherwise it gets those of this class, over Galactic speeds.
        """
        if overrides(self, "shape"):
            return super()._without_closed_forms()
        # Integrals over Galactic shells know no cut in the Earth's frame.
        integrals = integrals_of(Halo if overrides(self, "v_max") else IsotropicHalo)
        return integrals | {"shape": IsotropicHalo.shape}

    def _panels(self) -> Panels:
        """The intervals of speed in the Earth's frame over which `Halo._h` integrates eta.

        That method serves where `_h` below does not hold, as for a user's own `shape`. If it can,
        `speed_panels` puts an edge at the kink of f1, v_esc - ve. Only the length of `v_lab`
        matters, and the default `Support` leaves the range to the escape speed.
        """
        v_lab = jnp.array([0.0, self._earth_speed, 0.0])
        return speed_panels(v_lab, self.v_esc, Support(), nodes=72)

    @property
    def _shells(self) -> Shells:
        """The integrator of g over intervals of Galactic speed, which are spherical shells."""
        return Shells(self.galactic_shape, self.v_esc, _SHELLS_PER_CELL * self.cells)

    @property
    def _is_earth_slow(self) -> Bool[Array, ""]:
        """Whether rounding spoils a difference from v - ve to v + ve: below 1 km/s in float32."""
        eps = float(jnp.finfo(jnp.result_type(float)).eps)
        return jnp.less(self._earth_speed, 200 * eps ** (1 / 3))

    def _either_side(self, v: Float[Array, "*speeds"]) -> Float[Array, "2 *speeds"]:
        """v - ve and v + ve or, if the Earth is slow, the two Gauss nodes between those."""
        step = jnp.where(self._is_earth_slow, self._earth_speed / math.sqrt(3), self._earth_speed)
        return jnp.stack([v - step, v + step])

    def _integral_across(
        self, integrand: Float[Array, "2 *speeds"], integral_above: Float[Array, "2 *speeds"]
    ) -> Float[Array, "*speeds"]:
        """A function's integral from v - ve to v + ve, divided by ve.

        The function and its integral above a speed are both given at `_either_side`. The result is
        the difference of the integrals or, if the Earth is slow, Gauss's rule with two nodes.
        """
        difference = integral_above[0] - integral_above[1]
        by_difference = difference / jnp.where(self._is_earth_slow, 1.0, self._earth_speed)
        return jnp.where(self._is_earth_slow, integrand[0] + integrand[1], by_difference)

    def shape(self, v: Array) -> Array:
        # This is the f1 of the module's docstring. G(s) is the integral of t g(|t|) over t > s.
        s, shells = self._either_side(v), self._shells
        integrand = s * shells.density_at(jnp.abs(s))
        (integral_above,) = shells.moments_above(jnp.abs(s), highest=0)
        return v * jnp.maximum(self._integral_across(integrand, integral_above), 0.0)

    def _total(self) -> Array:
        """The integral of the shape, which normalizes f1. It is twice that of u^2 g(u)."""
        return 2 * self._shells.whole_moment(1)

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The integrals of f1(u) and of f1(u) / u above v.

        With the J_n of `_g_and_its_moments`, and D[J] = [J(v - ve) - J(v + ve)] / ve:

            weight = D[J_1 + v J_0],    eta = D[J_0]
        """
        big_g, j0, j1 = self._g_and_its_moments(self._either_side(v), highest=1)
        weight = self._integral_across(j0 + v[None] * big_g, j1 + v[None] * j0)
        return Tails(weight, eta=self._integral_across(big_g, j0))

    def _h(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        """h = D[J_2 + 2 v J_1], in the notation of `_tails`."""
        v = jnp.minimum(v, self.v_esc + self._earth_speed)
        _, j0, j1, j2 = self._g_and_its_moments(self._either_side(v), highest=2)
        return self._integral_across(2 * (j1 + v[None] * j0), j2 + 2 * v[None] * j1)

    def _g_and_its_moments(self, s: Array, highest: int) -> list[Array]:
        """G(s), and then J_0(s) up to J_highest(s), where the `highest` is 1 or 2.

        For s >= 0, they follow from the moments I_n that `_shells` gives:

            I_n(s) = integral of u g(u) (u - s)^n du from s to v_esc
            G(s)   = I_0(s)
            J_n(s) = integral of (t - s)^n G(t) dt over t > s = I_(n+1)(s) / (n + 1)

        G is even. So for s < 0, J_n is the integral over all t less the mirror image of a tail.
        """
        shells, is_negative = self._shells, s < 0
        moments = shells.moments_above(jnp.where(is_negative, -s, s), highest + 1)
        # The integrals of (t - s)^n G(t) over all t, for each n. `whole_moment(n)` is I_n(0).
        area = 2 * shells.whole_moment(1)
        over_all_t = [area, -s * area]
        if highest == 2:
            over_all_t.append(s**2 * area + 2 * shells.whole_moment(3) / 3)
        results = [moments[0]]
        for n in range(highest + 1):
            tail = moments[n + 1] / (n + 1)
            results.append(jnp.where(is_negative, over_all_t[n] - (-1) ** n * tail, tail))
        return results


class MaoHalo(IsotropicHalo):
    """The isotropic halo that Mao et al. fitted to simulations.

    Its density in velocity space at the Galactic speed u is:

        g(u) ~ exp(-u / v0) (v_esc^2 - u^2)^p    for u < v_esc

    Attributes:
        v0: the scale of the exponential, in km/s.
        p: the power with which the density vanishes at `v_esc`. It is not negative.
        v_esc: the escape speed, in km/s.
        ve, date: the Earth's speed in km/s, or the date that sets it, as in `IsotropicHalo`.
    """

    v0: Scalar
    p: Scalar
    _is_broad: ClassVar[bool] = True  # f1 is one wide hump

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        non_negative(self.p, "p")

    def galactic_shape(self, u: Array) -> Array:
        taper = jnp.maximum(1 - (u / self.v_esc) ** 2, 1e-12)
        return jnp.exp(self.p * jnp.log(taper) - u / self.v0)


class StandardHalo(IsotropicHalo):
    """The standard halo model: a Maxwellian that is cut at the escape speed in the Galaxy's frame.

    Its density in velocity space at the Galactic speed u is:

        g(u) ~ exp(-u^2 / v0^2)    for u < v_esc

    The defaults are those of Baxter et al. (arXiv:2105.00599).

    Attributes:
        v0: the most probable Galactic speed, in km/s. Unless `ve` is given, it is also the speed
            of the disc, to which the Sun's peculiar velocity and the Earth's orbit are added.
        v_esc: the escape speed, in km/s.
        ve, date: the Earth's speed in km/s, or the date that sets it, as in `IsotropicHalo`.
    """

    # The closed forms below use x = v / v0, y = ve / v0 and z = v_esc / v0.

    v0: Scalar = CIRCULAR_SPEED
    cells: ClassVar[int] = 32
    _is_closed: ClassVar[bool] = True  # eta has a closed form
    _is_broad: ClassVar[bool] = True  # f1 is one wide hump

    def __check_init__(self) -> None:
        positive(self.v0, "v0")

    @property
    def _circular_speed(self) -> Scalar:
        return self.v0

    def galactic_shape(self, u: Array) -> Array:
        return jnp.exp(-((u / self.v0) ** 2))

    def shape(self, v: Array) -> Array:
        # Up to v_esc - ve it is the shifted Maxwellian. Above, g(v_esc) replaces its g(v + ve).
        ve = self._earth_speed
        excess = self.galactic_shape(v - ve) - self.galactic_shape(jnp.asarray(self.v_esc))
        above_kink = v / (ROOT_PI * self.v0 * ve) * jnp.maximum(excess, 0.0)
        return jnp.where(v + ve <= self.v_esc, shifted_f1(v, self.v0, ve), above_kink)

    def _total(self) -> Array:
        """The Maxwellian's share below the escape speed, erf(z) - 2 z exp(-z^2) / sqrt(pi)."""
        z = jnp.asarray(self.v_esc / self.v0)
        return 1 - erfc(z) - 2 / ROOT_PI * z * jnp.exp(-(z**2))

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The integrals of f1(u) and of f1(u) / u above v.

        Below the kink at v_esc - ve, each is that of the uncut Maxwellian less a constant. Above
        it, with s = max(x - y, -z) and E = exp(-z^2) / sqrt(pi):

            ve eta = [erfc(s) - erfc(z)] / 2 - E (z - s)
            weight = ve eta + [exp(-s^2) / sqrt(pi) - E (1 + z^2 - s^2)] / (2 y)
        """
        ve = self._earth_speed
        y, z = ve / self.v0, jnp.asarray(self.v_esc / self.v0)
        at_escape = jnp.exp(-(z**2)) / ROOT_PI
        uncut = shifted_tails(v, self.v0, ve)
        below = Tails(uncut.weight - (1 - self._total()), uncut.eta - 2 * at_escape / self.v0)

        s = jnp.maximum(v / self.v0 - y, -z)
        erfc_s = jnp.where(s > -z, erfc(v / self.v0 - y), erfc(-z))  # XLA shares it with `uncut`
        ve_eta = (erfc_s - erfc(z)) / 2 - at_escape * (z - s)
        bracket = jnp.exp(-(s**2)) / ROOT_PI - at_escape * (1 + z**2 - s**2)
        above = Tails(weight=ve_eta + bracket / (2 * y), eta=ve_eta / ve)

        is_below = v + ve <= self.v_esc
        return Tails(
            weight=jnp.where(is_below, below.weight, above.weight),
            eta=jnp.where(is_below, below.eta, above.eta),
        )

    def _h(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        """h, by parts over the Gaussians at v - ve and at v + ve, each of which ends at the cut.

        With E = exp(-z^2):

            h = (v0^2 / 2 + ve^2 - v^2) eta
                + v0 [B(max(x - y, -z), y) - B(min(x + y, z), -y) - 2 E z^2 y] / (sqrt(pi) y)
            B(s, y) = (s + 2 y) [exp(-s^2) - E] / 2 + E s^2 (s / 3 + y)

        These terms cancel near the highest speed, where a series takes over.
        """
        y, z = self._earth_speed / self.v0, jnp.asarray(self.v_esc / self.v0)
        x = jnp.minimum(v * (1 / self.v0), y + z)
        at_escape = jnp.exp(-(z**2))
        safe_y = jnp.maximum(y, 0.005)  # the result is even in y, and divides by it

        def boundary_term(s: Array, shift: Array) -> Array:
            """B(s, shift) of the formula above."""
            of_gaussian = (s + 2 * shift) * (jnp.exp(-(s**2)) - at_escape) / 2
            return of_gaussian + at_escape * s**2 * (s / 3 + shift)

        lower = boundary_term(jnp.maximum(x - safe_y, -z), safe_y)
        upper = boundary_term(jnp.minimum(x + safe_y, z), -safe_y)
        bracket = lower - upper - 2 * at_escape * z**2 * safe_y
        of_boundaries = bracket * (self.v0 / (ROOT_PI * safe_y))
        eta = normalized_tails(self, v).eta * self._total()  # XLA then computes it only once
        by_parts = of_boundaries + (self.v0**2 * (0.5 + y**2) - v**2) * eta

        gap = y + z - x
        is_near_end = (gap * jnp.maximum(z, 2.0) < _SERIES_END) & (x + y > z)
        series = _h_near_end(x, jnp.where(is_near_end, gap, 0.0), z)
        return jnp.where(is_near_end, self.v0 / (ROOT_PI * safe_y) * at_escape * series, by_parts)


def _h_near_end(
    x: Float[Array, "*speeds"], gap: Float[Array, "*speeds"], z: Float[Array, ""]
) -> Float[Array, "*speeds"]:
    """The standard halo's h at a small `gap` below its highest speed, up to a constant factor.

    In units of v0, x is the speed and z the escape speed. This is:

        integral of [(gap - t)^2 + 2 x (gap - t)] [exp(2 z t - t^2) - 1] dt from 0 to gap

    The last factor is the sum of H_n(z) t^n / n! from n = 1, with Hermite's polynomials H_n.
    """
    hermite = (2 * z, 4 * z**2 - 2, 8 * z**3 - 12 * z, 16 * z**4 - 48 * z**2 + 12)
    total = jnp.zeros_like(x)
    for n, polynomial in enumerate(hermite, start=1):
        total += polynomial * gap ** (n + 2) * (x + gap / (n + 3)) * (2 / math.factorial(n + 2))
    return total
