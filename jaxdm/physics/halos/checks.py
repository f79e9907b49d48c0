"""Checks of a halo that a user wrote, before it turns a result into NaN or a wrong number."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled, is_tracing
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.tracing import is_traced, written_in_jax
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.formulas import as_formulas, is_ours
from jaxdm.backend.user_code.subclasses import our_base, overrides, report_idle_defaults
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.stand_ins import report_displaced_fields
from jaxdm.quantities.checks import positive

if TYPE_CHECKING:
    from jaxdm.physics.halos.halo import Halo

_UNRESOLVED = 0.003  # the share of eta's peak by which other nodes may change it
_SHARES = (np.arange(8192) + 0.5) / 8192  # of the highest speed


def check_shape(halo: "Halo") -> None:
    """Refuse a halo whose formula is no density."""
    name = type(halo).__name__
    report_idle_defaults(halo)
    report_displaced_fields(halo)
    for field in dataclasses.fields(halo):
        if field.type == Scalar and np.ndim(getattr(halo, field.name)):
            raise InputError(f"{field.name} of {name} is a single number: use jax.vmap")
    if not is_traced(halo):
        halo._inspect()
    elif not is_ours(type(halo)) and not is_tracing():  # under `grad` alone, the values are known
        values = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, halo)
        if not is_traced(values):
            values._inspect()


def check_for_rates(halo: "Halo") -> None:
    """`check_shape`, and that a user's own eta and f1 agree with the shape, which rates take."""
    check_shape(halo)
    replaced = [name for name in ("eta", "f1") if overrides(halo, name)]
    if not replaced or is_traced(halo) or is_tracing():
        return
    speeds = float(as_formulas(halo)._reach) * (np.arange(64) + 0.5) / 64
    for name in replaced:
        right = getattr(our_base(halo), name)(halo, speeds)
        if np.abs(getattr(halo, name)(speeds) - right).max() > 0.01 * right.max():
            raise InputError(
                f"{type(halo).__name__}.{name} is not that of its shape, from which jaxdm takes "
                "every rate: change the shape, or use TabulatedHalo.from_eta"
            )


class _Samples(NamedTuple):
    """A user's formula at some `speeds`, and how much eta changes with 16 times the nodes."""

    speeds: Array
    values: Array
    roughness: Array


@compiled
def _sampled(halo: "Halo", method: str, end: str) -> _Samples:
    speeds = (halo._reach if end == "v_max" else getattr(halo, end)) * jnp.asarray(_SHARES)
    values = jax.vmap(getattr(halo, method))(speeds)
    if getattr(values, "size", None) != speeds.size:
        raise InputError(f"{type(halo).__name__}.{method} must return one number for one speed")
    fewer = halo._reach * jnp.asarray(_SHARES[::16])
    eta, finer = (version._tails(fewer).eta for version in (halo, halo._refined(4)))
    return _Samples(speeds, values.ravel(), safe_ratio(jnp.abs(eta - finer).max(), finer[0]))


def check_formula(halo: "Halo", method: str, end: str) -> None:
    """Try a user's `method` of one speed, up to the speed that the attribute `end` holds."""
    name = type(halo).__name__
    positive(halo.v_max if overrides(halo, "shape") else halo._reach, f"v_max of {name}")
    with written_in_jax(f"{name}.{method}"):
        sampled = _sampled(halo, method, end)
    if is_traced(sampled):
        return
    speeds, values, roughness = map(np.asarray, sampled)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"{name}.{method} gives {values[bad][0]:g} at {speeds[bad][0]:.4g} km/s: "
            f"it must be finite and not negative up to {end}"
        )
    if not values.any():
        raise InputError(f"{name}.{method} is zero at every speed up to {end}")
    if roughness > _UNRESOLVED:
        warn(
            f"{name} has a feature that is too narrow for its {halo.cells} cells of speed, so its "
            f"eta and gradients are off: set cells = {16 * halo.cells} in the class"
        )
