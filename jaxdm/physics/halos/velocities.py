"""Halos that are given in Galactic velocity space."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.backend.user_code.subclasses import overrides
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.boost import Support, length, over_directions, speed_panels
from jaxdm.physics.halos.earth import CIRCULAR_SPEED, ESCAPE_SPEED, lab_velocity
from jaxdm.physics.halos.halo import Halo, Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.time.dates import as_days
from jaxdm.quantities.checks import finite, non_negative, positive

_ROUGH = 0.003  # of eta's peak


def _vector(given: Any) -> OldNumbers:
    if given is not None and np.shape(given := finite(given, "v_lab")) != (3,):
        raise InputError("v_lab is the laboratory's velocity (U, V, W) in km/s")
    return given


class Moving(Halo):
    """A halo that the laboratory moves through: at `v_lab`, as on `date`, or as in early March."""

    date: Any = eqx.field(default=None, kw_only=True, converter=as_days)
    v_lab: Any = eqx.field(default=None, kw_only=True, converter=_vector)
    circular_speed: Scalar | None = eqx.field(default=None, kw_only=True)
    harmonics: ClassVar[int] = 5
    _is_cut: ClassVar[bool] = False
    _unchecked_detail: ClassVar[int] = 1

    def __check_init__(self) -> None:
        if np.ndim(self.date):
            raise InputError("a halo has one date: use jax.vmap for several")
        if self.circular_speed is not None:
            non_negative(self.circular_speed, "circular_speed")
        if self.v_lab is not None and not (self.date is None and self.circular_speed is None):
            raise InputError("give v_lab, or a date and a circular speed, not both")

    @property
    def _harmonics(self) -> int:  # type: ignore[override]
        return self.harmonics

    @property
    def _usual_circular_speed(self) -> Scalar:
        return CIRCULAR_SPEED

    def _lab_on(self, day: Any) -> Array:
        given = self.circular_speed
        return jnp.asarray(
            lab_velocity(day, self._usual_circular_speed if given is None else given)
        )

    @property
    def _lab(self) -> Array:
        return self._lab_on(self.date) if self.v_lab is None else jnp.asarray(self.v_lab)

    def _on(self, day: Array) -> Halo:
        return self._dated(day, "v_lab")


class _Boosted(Halo):
    """A halo in velocities as it is seen on one day: f1 / v at the nodes of its panels."""

    ends: tuple[Array, Array, Array]
    counts: tuple[int, int] = eqx.field(static=True)
    values: Array
    _is_cut: ClassVar[bool] = False

    @property
    def v_max(self) -> Scalar:
        return self._panels().high

    def _panels(self) -> Panels:
        return Panels(*self.ends, *self.counts)

    def shape(self, v: Array) -> Array:
        return v * jnp.maximum(self._panels().at(self.values, v), 0.0)

    def _tails(self, v: Array) -> Tails:
        panels = self._panels()
        return Tails(panels.above(self.values * panels.nodes, v), panels.above(self.values, v))

    def _total(self) -> Array:
        panels = self._panels()
        return panels.integrals(self.values * panels.nodes).sum()


class VelocityHalo(Moving):
    """Any density of Galactic velocities, cut at `v_esc` and boosted. Speeds are in km/s.

    Subclass it with your fields and `galactic_density`. The laboratory moves at `v_lab` if that is
    given, and else at `lab_velocity(date, circular_speed)`. f1 is computed at `cells` speeds, from
    so many polar and azimuthal `angles`; raise those class attributes for narrow features.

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
        """The unnormalized density at one velocity `u` = (U, V, W) below `v_esc`, in km/s."""

    @property
    def v_max(self) -> Scalar:
        return self.v_esc + length(self._lab)

    @property
    def _support(self) -> Support:
        return Support()

    def _find_reach(self) -> Scalar:
        return self._panels().high

    def _panels(self) -> Panels:
        return speed_panels(self._lab, self.v_esc, self._support, self.cells)

    def _panels_below_cut(self) -> Panels:
        panels = VelocityHalo._panels(self)
        high = jnp.minimum(panels.high, self.v_max)
        low = jnp.minimum(panels.low, high)
        kink = jnp.where(panels.kink < high, panels.kink, (low + high) / 2)
        return Panels(low, kink, high, panels.first, panels.second)

    def _without_closed_forms(self) -> dict[str, Any]:
        if overrides(self, "shape"):
            return super()._without_closed_forms()
        return {"_panels": VelocityHalo._panels_below_cut}

    def _finer_settings(self, detail: int) -> dict[str, Any]:
        polar, azimuthal = self.angles
        return {"cells": detail * self.cells, "angles": (detail * polar, detail * azimuthal)}

    @property
    def _boost_size(self) -> int:
        return self.cells * math.prod(self.angles)

    def _boosted(self) -> _Boosted:
        panels = self._panels()
        ends, counts = (panels.low, panels.kink, panels.high), (panels.first, panels.second)
        return _Boosted(ends, counts, _at_nodes(self, panels.nodes))

    def shape(self, v: Array) -> Array:
        return self._boosted().shape(v)

    def _tails(self, v: Array) -> Tails:
        return self._boosted()._tails(v)

    def _total(self) -> Array:
        return self._boosted()._total()

    def _inspect(self) -> None:
        if overrides(self, "shape"):
            super()._inspect()
            return
        name = type(self).__name__
        try:
            found = _tried(self)
        except (jax.errors.JAXTypeError, TypeError) as error:
            raise InputError(
                f"{name}.galactic_density must give one number for one velocity, and be written "
                "with jax.numpy, with jnp.where in place of `if`"
            ) from error
        if is_traced(found):
            return
        least, total, roughness = map(float, found)
        if not (least >= 0 and np.isfinite(total)):
            raise InputError(f"{name}.galactic_density must be finite and not negative below v_esc")
        if not total > 0:
            raise InputError(f"{name} has no WIMPs below v_esc, or none that its nodes resolve")
        if roughness > _ROUGH:
            finer = f"cells = {2 * self.cells} and angles = {tuple(2 * n for n in self.angles)}"
            warn(f"{name} is too narrow for its nodes, and eta is off: set {finer} in a subclass")


@compiled
def _at_nodes(halo: VelocityHalo, v: Array) -> Array:
    where = halo._lab, halo.v_esc, halo._support
    return v * over_directions(halo.galactic_density, v, *where, halo.angles)


@compiled
def _tried(halo: VelocityHalo) -> tuple[Array, Array, Array]:
    """The least density, the total, and how much eta changes with twice the nodes."""
    usual, finer = halo._boosted(), halo._refined(2)._boosted()
    v = finer._panels().nodes.ravel()
    eta = finer._tails(v).eta
    u = np.random.default_rng(0).uniform(-1, 1, (4096, 3))
    densities = jax.vmap(halo.galactic_density)(halo.v_esc * u[np.hypot.reduce(u, axis=1) < 1])
    return densities.min(), eta[0], jnp.abs(usual._tails(v).eta - eta).max() / eta[0]
