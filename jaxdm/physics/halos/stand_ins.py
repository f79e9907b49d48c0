"""The halos that compiled programs use in place of a given one.

A "stand-in" replaces an instance of a user's subclass. It derives from the same class of jaxdm,
and has the user's methods as formulas: the operations that JAX recorded when it traced them. If the
user changed a built-in halo's `shape`, its unnormalized speed distribution, the stand-in also drops
that halo's closed forms. `with_class_attributes` makes the other kind of replacement: the same halo
with more nodes in its integrals.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxdm.backend.types import T
from jaxdm.backend.user_code.subclasses import Call, overrides, stand_in
from jaxdm.errors import InputError, warn
from jaxdm.quantities.checks import whole_number

if TYPE_CHECKING:
    from jaxdm.physics.halos.halo import Halo

ClassAttributes: TypeAlias = dict[str, Hashable]
"""Methods, flags and numbers of nodes by name, to be set on a new subclass."""

# What a user's subclass may define. The settings count the intervals of speed, the directions and
# the harmonics of the year. The calls are its methods, each with an example of its input.
_SETTINGS = ("cells", "angles", "harmonics")
_CALLS = (
    Call("shape", (0.0,)),
    Call("galactic_shape", (0.0,)),
    Call("galactic_density", (np.zeros(3),)),
    Call("v_max", None),
)
_FEWEST_CELLS = 64  # for a user's shape, where the built-in one may have needed fewer


def halo_stand_in(halo: "Halo") -> "Halo":
    """Make the halo that compiled programs use in place of an instance of a user's subclass.

    It has the user's methods as formulas, and the user's `_SETTINGS` once they are checked. If the
    user wrote `shape`, `galactic_shape` or `v_max`, numerical integrals replace the closed forms
    that no longer hold, with at least 64 intervals of speed unless the user set `cells`.
    """
    # The formulas are traced for the halo as it is, and with a date, which jaxdm may fill in later.
    variants = [halo]
    if halo._harmonics:  # it changes through the year
        with contextlib.suppress(InputError):  # a halo with a fixed date takes no other
            variants.append(halo._on_day(np.zeros(())))  # type: ignore[arg-type]
    attributes: ClassAttributes = {
        name: _checked_setting(halo, name) for name in _SETTINGS if overrides(halo, name)
    }
    if any(overrides(halo, call.method) for call in _CALLS):
        attributes["_is_broad"] = False  # a user's formula need not be one wide hump
    if any(overrides(halo, name) for name in ("shape", "galactic_shape", "v_max")):
        defaults = halo._without_closed_forms() | {"cells": max(halo.cells, _FEWEST_CELLS)}
        attributes = defaults | attributes  # the user's own `cells` take precedence
    return stand_in(variants, _CALLS, attributes)


def _checked_setting(halo: "Halo", name: str) -> int | tuple[int, ...]:
    """The user's value of one of the `_SETTINGS`: a whole number, or two for the angles."""
    value = getattr(halo, name)
    label = f"{type(halo).__name__}.{name}"
    if name != "angles":
        return _as_count(value, label)
    if np.shape(value) != (2,):
        raise InputError(f"{label} must be two numbers, polar and azimuthal, not {value!r}")
    return tuple(_as_count(count, f"each of {label}") for count in value)


def _as_count(value: object, label: str) -> int:
    """Give a setting as an int, or raise an error that names its `label`. 512.0 counts as 512."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return whole_number(value, label)


def report_displaced_fields(halo: "Halo") -> None:
    """Warn if a setting such as `cells` was given a type, and so displaces the user's arguments.

    A dataclass makes it an argument then, and puts it ahead of the user's own. There is no warning
    if it is the last positional argument, since it then displaces none.
    """
    fields = dataclasses.fields(halo)
    positional = [field.name for field in fields if field.init and not field.kw_only]
    for name in positional[:-1]:
        if name in _SETTINGS and overrides(halo, name):
            warn(
                f"{type(halo).__name__} takes its arguments in the order {', '.join(positional)}, "
                f"since {name} has a type: write '{name} = ...' without one"
            )


def integrals_of(halo_class: type) -> ClassAttributes:
    """The methods and flags, by name, with which `halo_class` integrates a speed distribution.

    Set on a subclass, they undo whatever the classes in between have overridden. For example,
    `integrals_of(Halo)` replaces a built-in halo's closed forms by numerical integrals.
    """
    integrals = ("_tails", "_total", "_h", "_eta_in_cells", "_boosted")
    nodes = ("_find_effective_v_max", "_cell_edges", "_cell_index", "_panels")
    details = ("_finer_settings", "_for_unchecked_use", "_unchecked_detail", "_interpolating")
    flags = ("_is_cut", "_is_closed", "_has_boost", "_is_quick_to_date")
    return {name: getattr(halo_class, name) for name in (*integrals, *nodes, *details, *flags)}


def with_class_attributes(halo: T, attributes: ClassAttributes) -> T:
    """A copy of the halo, as an instance of a subclass that has these `attributes`.

    Equal requests share one subclass, and so share their compiled programs.
    """
    base: type = type(halo)
    copy: T = object.__new__(_subclass(base, tuple(attributes.items())))
    vars(copy).update(vars(halo))
    return copy


@functools.lru_cache(maxsize=256)
def _subclass(base: type, attributes: tuple[tuple[str, Hashable], ...]) -> type:
    """A subclass that keeps the name of its `base`, since messages show that name."""
    metaclass: type = type(base)
    return metaclass(base.__name__, (base,), {"__module__": __name__, **dict(attributes)})
