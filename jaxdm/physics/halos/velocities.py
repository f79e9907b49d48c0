"""Halos that are given as a density of Galactic velocities (U, V, W), in km/s.

Their speed distribution f1 in the laboratory needs a Galilean boost, and an integral over
directions at each speed. That is costly, so it is done only at a few nodes in each "panel", an
interval of speed. The result is a `_Boosted` halo, which interpolates between them.

A halo's `shape` is f1 before it is normalized, and `_total` is its integral. `_tails` gives the
integrals over the speeds u above v of f1(u) and of f1(u) / u, the `weight` and `eta`.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.backend.user_code.subclasses import overrides
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.boost import Support, integral_over_directions, length, speed_panels
from jaxdm.physics.halos.checks import MOST_ROUGHNESS
from jaxdm.physics.halos.earth import CIRCULAR_SPEED, ESCAPE_SPEED, lab_velocity
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.halos.stand_ins import ClassAttributes
from jaxdm.physics.time.dates import Dates, as_days_or_none
from jaxdm.quantities.checks import finite, non_negative, positive

_TRIAL_VELOCITIES = 4096  # drawn in a cube, of which those below v_esc test a user's density


def _checked_v_lab(v_lab: Numbers | None) -> Float[AnyArray, "3"] | None:
    """A user's `v_lab` as three finite floats, or None if it was left out."""
    if v_lab is None:
        return None
    velocity = finite(v_lab, "v_lab")
    if np.shape(velocity) != (3,):
        raise InputError("v_lab is the laboratory's velocity (U, V, W) in km/s")
    return velocity


class DirectionalHalo(Halo):
    """A halo that depends on the direction in which the laboratory moves through it.

    The laboratory moves at `v_lab` if that is given. Otherwise it moves as on the `date` or, with
    no date, as in early March.
    """

    date: Dates | None = eqx.field(default=None, kw_only=True, converter=as_days_or_none)
    v_lab: Numbers | None = eqx.field(default=None, kw_only=True, converter=_checked_v_lab)
    circular_speed: Scalar | None = eqx.field(default=None, kw_only=True)
    harmonics: ClassVar[int] = 5  # the Fourier harmonics in its rate's yearly cycle
    _is_cut: ClassVar[bool] = False  # f1 falls to zero at `v_max` without a step
    _unchecked_detail: ClassVar[int] = 1  # a prediction needs no finer integrals than a fit

    def __check_init__(self) -> None:
        if getattr(self.date, "ndim", 0):  # by now it is None, a float or an array of days
            raise InputError("a halo has one date: use jax.vmap for several")
        if self.circular_speed is not None:
            non_negative(self.circular_speed, "circular_speed")
        if self.v_lab is not None and not (self.date is None and self.circular_speed is None):
            raise InputError("give v_lab, or a date and a circular speed, not both")

    @property
    def _harmonics(self) -> int:  # type: ignore[override]
        """The Fourier harmonics in its yearly cycle, which set on how many days a fit samples."""
        return self.harmonics

    @property
    def _default_circular_speed(self) -> Scalar:
        """The speed of the Galaxy's disc at the Sun in km/s, if `circular_speed` is left out."""
        return CIRCULAR_SPEED

    @property
    def _lab_velocity(self) -> Float[Array, "3"]:
        """The laboratory's Galactic velocity, however it was given."""
        if self.v_lab is not None:
            return jnp.asarray(self.v_lab)
        circular_speed = self.circular_speed
        if circular_speed is None:
            circular_speed = self._default_circular_speed
        return jnp.asarray(lab_velocity(self.date, circular_speed))

    def _on_day(self, day: Array) -> Halo:
        """The halo on a `day` since J2000.0. It must have no `v_lab` or `date` of its own."""
        return self._with_date(day, motion_field="v_lab")


class _Boosted(Halo):
    """A `VelocityHalo` as the laboratory sees it on one day, interpolated in panels of speed.

    Attributes:
        panel_speeds, panel_counts: the fields of its `Panels`. The counts are apart, since JAX
            must not trace them.
        f1_over_v: the unnormalized f1(v) / v at the panels' nodes.
    """

    panel_speeds: tuple[Array, Array, Array]
    panel_counts: tuple[int, int] = eqx.field(static=True)
    f1_over_v: Float[Array, "panels nodes"]
    _is_cut: ClassVar[bool] = False

    @property
    def v_max(self) -> Scalar:
        """The highest speed in km/s, where the last panel ends."""
        return self._panels().high

    def _panels(self) -> Panels:
        """The intervals of speed at whose nodes `f1_over_v` is given."""
        return Panels(*self.panel_speeds, *self.panel_counts)

    def shape(self, v: Array) -> Array:
        """The unnormalized f1 at the speed `v`, interpolated in its panel and never negative."""
        return v * jnp.maximum(self._panels().interpolate(self.f1_over_v, v), 0.0)

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        panels = self._panels()
        return Tails(
            weight=panels.integral_above(self.f1_over_v * panels.nodes, v),
            eta=panels.integral_above(self.f1_over_v, v),
        )

    def _total(self) -> Array:
        panels = self._panels()
        return panels.integrals(self.f1_over_v * panels.nodes).sum()


class VelocityHalo(DirectionalHalo):
    """The base class of halos that are given as a density of velocities in the Galaxy's frame.

    To make your own, subclass it. Declare each parameter as a field with a type, and write one
    method, `galactic_density(self, u)`: the density g at one velocity (U, V, W). jaxdm cuts it at
    `v_esc`, moves it to the laboratory's frame and normalizes it:

        f1(v) ~ v^2 x integral of g(v_lab + v n) over the directions n

    Three class attributes set the accuracy and the cost. To change one, assign it in your class,
    without a type. f1 is computed at `cells = 96` speeds, each from `angles = (24, 48)` polar and
    azimuthal directions; raise those for narrow features. A fit through the year starts with
    enough sample days for `harmonics = 3` harmonics of the year.

    Attributes:
        v_esc: the escape speed in the Galaxy's frame, in km/s.
        date: the date that sets the laboratory's velocity, as in `lab_velocity`. With no date and
            no `v_lab`, it is that of early March, or follows the year for a detector with live
            periods.
        circular_speed: the speed of the Galaxy's disc at the Sun in km/s, 238 by default.
        v_lab: the laboratory's velocity (U, V, W) in km/s, in place of those two.

    >>> class Sausage(VelocityHalo):
    ...     radial: float
    ...     tangential: float
    ...
    ...     def galactic_density(self, u):
    ...         across = (u[1] ** 2 + u[2] ** 2) / self.tangential**2
    ...         return jnp.exp(-((u[0] / self.radial) ** 2 + across) / 2)
    >>> print(f"{Sausage(260, 80, date='2026-06-02').eta(300):.5f}")
    0.00175
    """

    v_esc: Scalar = eqx.field(default=ESCAPE_SPEED, kw_only=True)
    cells: ClassVar[int] = 96
    angles: ClassVar[tuple[int, int]] = (24, 48)
    harmonics: ClassVar[int] = 3
    _has_boost: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive(self.v_esc, "v_esc")

    @abc.abstractmethod
    def galactic_density(self, u: Array) -> Array:
        """The density in velocity space at one Galactic velocity, up to a constant factor.

        In a subclass, write it with `jax.numpy`, and with `jnp.where` in place of `if`.

        Args:
            u: the three components (U, V, W) in km/s: towards the Galactic centre, along the
                rotation and to the north pole. Its length is below `v_esc`.

        Returns:
            One number in any unit, which is finite and not negative.
        """

    @property
    def v_max(self) -> Scalar:
        """The highest speed in the laboratory in km/s: `v_esc` plus the laboratory's speed."""
        return self.v_esc + length(self._lab_velocity)

    @property
    def _support(self) -> Support:
        """The ball of velocities that holds the WIMPs. A narrow halo overrides this."""
        return Support()

    def _find_effective_v_max(self) -> Scalar:
        """The speed at which the integrals end, which is below `v_max` for a narrow halo."""
        return self._panels().high

    def _panels(self) -> Panels:
        """The intervals of laboratory speed that hold the WIMPs, with about `cells` nodes in all.

        f1 is computed at those nodes, and interpolated between them.
        """
        return speed_panels(self._lab_velocity, self.v_esc, self._support, nodes=self.cells)

    def _panels_below_cut(self) -> Panels:
        """`_panels` for a user's subclass that has its own `v_max`, at which they must end."""
        uncut = VelocityHalo._panels(self)
        high = jnp.minimum(uncut.high, self.v_max)
        low = jnp.minimum(uncut.low, high)
        kink = jnp.where(uncut.kink < high, uncut.kink, (low + high) / 2)
        return uncut._replace(low=low, kink=kink, high=high)

    def _without_closed_forms(self) -> ClassAttributes:
        """The methods and flags, by name, for a user's subclass with its own `shape` or `v_max`.

        `halo_stand_in` sets them on the copy that compiled programs use. With its own `shape`, the
        halo gets the integrals of `Halo`, which use that shape and not `galactic_density`.
        Otherwise its panels are only made to end at `v_max`.
        """
        if overrides(self, "shape"):
            return super()._without_closed_forms()
        return {"_panels": VelocityHalo._panels_below_cut}

    def _finer_settings(self, detail: int) -> ClassAttributes:
        """The class attributes that give `detail` times the nodes in speed and in each angle."""
        polar, azimuthal = self.angles
        return {"cells": detail * self.cells, "angles": (detail * polar, detail * azimuthal)}

    @property
    def _boost_size(self) -> int:
        """At how many velocities `_boosted` evaluates the density, which sets its memory."""
        return self.cells * math.prod(self.angles)

    def _boosted(self) -> _Boosted:
        """Do the integrals over directions, and give the halo that interpolates their results."""
        panels = self._panels()
        return _Boosted(
            panel_speeds=(panels.low, panels.kink, panels.high),
            panel_counts=(panels.count_below, panels.count_above),
            f1_over_v=_f1_over_v(self, panels.nodes),
        )

    def shape(self, v: Array) -> Array:
        return self._boosted().shape(v)

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        return self._boosted()._tails(v)

    def _total(self) -> Array:
        return self._boosted()._total()

    def _check_halo_fields(self) -> None:
        """Refuse a `galactic_density` that is no density, and warn if the nodes miss its detail."""
        if overrides(self, "shape"):
            super()._check_halo_fields()
            return
        name = type(self).__name__
        try:
            trial = _try_density(self)
        except (jax.errors.JAXTypeError, TypeError) as error:
            raise InputError(
                f"{name}.galactic_density must give one number for one velocity, and be written "
                "with jax.numpy, with jnp.where in place of `if`"
            ) from error
        if is_traced(trial):
            return
        least_density, peak_eta, roughness = map(float, trial)
        if not (least_density >= 0 and np.isfinite(peak_eta)):
            raise InputError(f"{name}.galactic_density must be finite and not negative below v_esc")
        if not peak_eta > 0:
            raise InputError(f"{name} has no WIMPs below v_esc, or none that its nodes resolve")
        if roughness > MOST_ROUGHNESS:
            finer = f"cells = {2 * self.cells} and angles = {tuple(2 * n for n in self.angles)}"
            warn(f"{name} is too narrow for its nodes, and eta is off: set {finer} in a subclass")


@compiled
def _f1_over_v(halo: VelocityHalo, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
    """The unnormalized f1(v) / v, which is v times the density's integral over directions."""
    return v * integral_over_directions(
        halo.galactic_density, v, halo._lab_velocity, halo.v_esc, halo._support, halo.angles
    )


class _Trial(NamedTuple):
    """What trying a halo's density gave.

    Attributes:
        least_density: its lowest value at random velocities below the escape speed.
        peak_eta: the unnormalized eta at the lowest speed.
        roughness: the largest change of eta with twice the nodes along each axis, over that peak.
    """

    least_density: Array
    peak_eta: Array
    roughness: Array


@compiled
def _try_density(halo: VelocityHalo) -> _Trial:
    """Measure what `_check_halo_fields` judges: the density's sign, and the accuracy of eta."""
    usual, finer = halo._boosted(), halo._refined(detail=2)._boosted()
    speeds = finer._panels().nodes.ravel()
    finer_eta = finer._tails(speeds).eta
    in_cube = np.random.default_rng(0).uniform(-1, 1, (_TRIAL_VELOCITIES, 3))
    in_ball = in_cube[np.hypot.reduce(in_cube, axis=1) < 1]
    densities = jax.vmap(halo.galactic_density)(halo.v_esc * in_ball)
    return _Trial(
        least_density=densities.min(),
        peak_eta=finer_eta[0],
        roughness=jnp.abs(usual._tails(speeds).eta - finer_eta).max() / finer_eta[0],
    )
