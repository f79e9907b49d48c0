"""Checks of a halo that a user wrote, before it turns a result into NaN or a wrong number.

The user's formula is tried at many speeds. That needs the values of the halo's parameters, so it
is skipped while JAX traces them.

A halo's `shape` is its speed distribution f1 before it is normalized. Its "reach" is a finite speed
above which it has no WIMPs to speak of, and its "cells" are its integrals' intervals of speed.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled, is_tracing
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.tracing import is_traced, written_in_jax
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.formulas import as_formulas, is_ours
from jaxdm.backend.user_code.subclasses import our_base, overrides, warn_of_untyped_defaults
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.stand_ins import report_displaced_fields
from jaxdm.quantities.checks import positive

if TYPE_CHECKING:
    from jaxdm.physics.halos.halo import Halo

MOST_ROUGHNESS = 0.003
"""The share of eta's peak by which finer integrals may change it, before there is a warning."""

_MOST_MISMATCH = 0.01  # of the peak, between a user's own eta or f1 and that of the shape
_COMPARED_SPEEDS = 64  # at which those two are compared
_TRIAL_FRACTIONS = (np.arange(8192) + 0.5) / 8192  # of the highest speed, where a formula is tried


def check_shape(halo: "Halo") -> None:
    """Refuse a halo whose formula is no density, or that has an array in a field for one number.

    A density is finite, not negative, and not zero everywhere. The halo's own `_check_halo_fields`
    tests that, usually with `check_formula`. Two slips in a user's dataclass give warnings: a new
    default without a type, which is ignored, and a setting such as `cells` with a type, which
    becomes a positional argument ahead of the user's own.
    """
    name = type(halo).__name__
    warn_of_untyped_defaults(halo)
    report_displaced_fields(halo)
    for field in dataclasses.fields(halo):
        if field.type == Scalar and np.ndim(getattr(halo, field.name)):
            raise InputError(f"{field.name} of {name} is a single number: use jax.vmap")
    if not is_traced(halo):
        halo._check_halo_fields()
    elif not is_ours(type(halo)) and not is_tracing():
        # Under `grad` alone the values are known, and `stop_gradient` uncovers them.
        uncovered = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, halo)
        if not is_traced(uncovered):
            uncovered._check_halo_fields()


def check_for_rates(halo: "Halo") -> None:
    """Run `check_shape`, and refuse a user's own `eta` or `f1` that disagrees with the shape.

    Rates are computed from the shape alone, so they would silently ignore such a method.
    """
    check_shape(halo)
    replaced = [name for name in ("eta", "f1") if overrides(halo, name)]
    if not replaced or is_traced(halo) or is_tracing():
        return
    reach = float(as_formulas(halo)._effective_v_max)
    speeds = reach * (np.arange(_COMPARED_SPEEDS) + 0.5) / _COMPARED_SPEEDS
    for name in replaced:
        from_shape = getattr(our_base(halo), name)(halo, speeds)
        from_user = getattr(halo, name)(speeds)
        if np.abs(from_user - from_shape).max() > _MOST_MISMATCH * from_shape.max():
            raise InputError(
                f"{type(halo).__name__}.{name} is not that of its shape, from which jaxdm takes "
                "every rate: change the shape, or use TabulatedHalo.from_eta"
            )


class _Trial(NamedTuple):
    """What trying a user's formula gave.

    Attributes:
        speeds, values: where it was tried in km/s, and its results.
        roughness: the largest change of eta with 16 times the cells, over eta's peak.
    """

    speeds: Float[Array, "speeds"]
    values: Array
    roughness: Float[Array, ""]


@compiled
def _try_formula(halo: "Halo", method: str, end: str) -> _Trial:
    """Sample a user's formula, and measure the error of the halo's integrals, for `check_formula`.

    The halo's method with the name `method` is evaluated at evenly spaced speeds, from 0 to the
    attribute with the name `end`. For "v_max", which may be infinite, they end at the reach.
    The error is that of the mean inverse speed eta, which peaks at the lowest speed:

        roughness = max |eta - eta with finer integrals| / (peak of the finer eta)
    """
    highest = halo._effective_v_max if end == "v_max" else getattr(halo, end)
    speeds = highest * jnp.asarray(_TRIAL_FRACTIONS)
    values = jax.vmap(getattr(halo, method))(speeds)
    if getattr(values, "size", None) != speeds.size:
        raise InputError(f"{type(halo).__name__}.{method} must return one number for one speed")
    fewer_speeds = halo._effective_v_max * jnp.asarray(_TRIAL_FRACTIONS[::16])
    finer_halo = halo._refined(detail=4)
    eta = halo._tails(fewer_speeds).eta
    finer_eta = finer_halo._tails(fewer_speeds).eta
    return _Trial(
        speeds, values.ravel(), roughness=safe_ratio(jnp.abs(eta - finer_eta).max(), finer_eta[0])
    )


def check_formula(halo: "Halo", method: str, end: str) -> None:
    """Refuse a user's formula that is no density, and warn if the halo's cells do not resolve it.

    Args:
        halo: an instance of the user's class.
        method: the name of the user's function of one speed, "shape" or "galactic_shape".
        end: the name of the highest speed at which it must hold, "v_max" or "v_esc".
    """
    name = type(halo).__name__
    positive(halo.v_max if overrides(halo, "shape") else halo._effective_v_max, f"v_max of {name}")
    with written_in_jax(f"{name}.{method}"):
        trial = _try_formula(halo, method, end)
    if is_traced(trial):
        return
    speeds, values, roughness = map(np.asarray, trial)
    is_bad = ~(np.isfinite(values) & (values >= 0))
    if is_bad.any():
        raise InputError(
            f"{name}.{method} gives {values[is_bad][0]:g} at {speeds[is_bad][0]:.4g} km/s: "
            f"it must be finite and not negative up to {end}"
        )
    if not values.any():
        raise InputError(f"{name}.{method} is zero at every speed up to {end}")
    if roughness > MOST_ROUGHNESS:
        warn(
            f"{name} has a feature that is too narrow for its {halo.cells} cells of speed, so its "
            f"eta and gradients are off: set cells = {16 * halo.cells} in the class"
        )
