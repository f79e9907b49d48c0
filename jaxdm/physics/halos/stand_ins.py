"""The halos that compiled programs use in place of a given one: a user's, or with more nodes."""

import contextlib
import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdm.backend.types import T
from jaxdm.backend.user_code.subclasses import Call, overrides, stand_in
from jaxdm.errors import InputError, warn
from jaxdm.quantities.checks import whole

if TYPE_CHECKING:
    from jaxdm.physics.halos.halo import Halo

# What a user's subclass may define, and jaxdm uses.
_SETTINGS = ("cells", "angles", "harmonics")
_CALLS = (
    Call("shape", (0.0,)),
    Call("galactic_shape", (0.0,)),
    Call("galactic_density", (np.zeros(3),)),
    Call("v_max", None),
)


def halo_stand_in(halo: "Halo") -> "Halo":
    """What stands in for a user's subclass, with only those shortcuts of its base that hold."""
    variants = [halo]
    if halo._harmonics:
        with contextlib.suppress(InputError):  # one with a fixed date has no other
            variants.append(halo._on(np.zeros(())))
    settings = {name: _setting(halo, name) for name in _SETTINGS if overrides(halo, name)}
    if any(overrides(halo, call.method) for call in _CALLS):
        settings["_is_broad"] = False
    if any(overrides(halo, name) for name in ("shape", "galactic_shape", "v_max")):
        settings = halo._without_closed_forms() | {"cells": max(halo.cells, 64)} | settings
    return stand_in(variants, _CALLS, settings)


def _setting(halo: "Halo", name: str) -> Any:
    """One of the `_SETTINGS` that a user has chosen, in whole numbers."""
    value, label = getattr(halo, name), f"{type(halo).__name__}.{name}"
    if name != "angles":
        return _count(value, label)
    if np.shape(value) != (2,):
        raise InputError(f"{label} must be two numbers, polar and azimuthal, not {value!r}")
    return tuple(_count(each, f"each of {label}") for each in value)


def _count(value: Any, label: str) -> int:
    is_round = isinstance(value, float) and value.is_integer()
    return whole(int(value) if is_round else value, label)


def report_displaced_fields(halo: "Halo") -> None:
    """Warn of a setting with a type: a dataclass makes it an argument, ahead of the user's own."""
    arguments = [each.name for each in dataclasses.fields(halo) if each.init and not each.kw_only]
    for name in arguments[:-1]:
        if name in _SETTINGS and overrides(halo, name):
            warn(
                f"{type(halo).__name__} takes its arguments in the order {', '.join(arguments)}, "
                f"since {name} has a type: write '{name} = ...' without one"
            )


def integrals_of(kind: type) -> dict[str, Any]:
    """All the attributes by which a class integrates its shape, or takes a shortcut."""
    integrals = ("_tails", "_total", "_h", "_eta_in_cells", "_boosted")
    nodes = ("_find_reach", "_edges", "_cell", "_panels")
    details = ("_finer_settings", "_for_unchecked_use", "_unchecked_detail", "_interpolating")
    flags = ("_is_cut", "_is_closed", "_has_boost", "_is_quick_to_date")
    return {name: getattr(kind, name) for name in (*integrals, *nodes, *details, *flags)}


def with_class_attributes(halo: T, attributes: dict[str, Any]) -> T:
    """A copy whose class has these `attributes`. Equal requests share a class, and its programs."""
    kind: type = type(halo)
    copy: T = object.__new__(_subclass(kind, tuple(attributes.items())))
    vars(copy).update(vars(halo))
    return copy


@functools.lru_cache(maxsize=256)
def _subclass(kind: Any, attributes: tuple[tuple[str, Any], ...]) -> type:
    return type(kind)(kind.__name__, (kind,), {"__module__": __name__, **dict(attributes)})
