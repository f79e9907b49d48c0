"""Replacing a user's subclass of a halo or an interaction by a stand-in in compiled programs.

A stand-in derives from the same class of jaxdm as the user's class does. In the place of each
method that the user wrote it has a `Formula`: the steps that JAX traced from that method, with the
numbers that it read. So a program depends on what the methods compute now, and not on the identity
of the user's class.

The stand-in's class is made once for each `_ClassLayout`. A class that is defined again in a
notebook therefore finds its compiled programs.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import Floats, T
from jaxdm.backend.user_code.formulas import as_formulas, is_ours, trace
from jaxdm.errors import warn


class Call(NamedTuple):
    """One way in which jaxdm calls a method that a user may have written.

    Attributes:
        method: the name of the method or the property.
        examples: an example of each argument that is a number or an array, or None for a property.
        static: the other arguments, which come first, such as a nucleus. Each value of them needs
            a call of its own.
    """

    method: str
    examples: tuple[Floats, ...] | None
    static: tuple[Hashable, ...] = ()


class _TracedMethod(NamedTuple):
    """A method of a stand-in that runs a formula, and how many of its arguments are static."""

    name: str
    is_property: bool
    static_count: int


class _ClassLayout(NamedTuple):
    """All that a stand-in's class depends on.

    Attributes:
        base: the class of jaxdm that it derives from.
        name: the name of the user's class, which it takes.
        added_fields: those of the user's own fields that it keeps.
        methods: the methods and properties that run formulas.
        settings: its class attributes, as pairs of a name and a value.
    """

    base: type
    name: str
    added_fields: tuple[str, ...]
    methods: frozenset[_TracedMethod]
    settings: frozenset[tuple[str, Hashable]]


def our_base(instance: object) -> type:
    """Return the nearest of jaxdm's own classes that `instance` belongs to."""
    return next(base for base in type(instance).__mro__ if is_ours(base))


def overrides(instance: object, name: str) -> bool:
    """Tell whether the user has replaced this method or attribute of jaxdm's base class.

    Giving a value to one of that class's fields does not count.
    """
    base = our_base(instance)
    if name in _field_names(base) or not hasattr(base, name):
        return False
    user_classes = [cls for cls in type(instance).__mro__ if cls not in base.__mro__]
    return name in vars(instance) or any(name in vars(cls) for cls in user_classes)


def warn_of_untyped_defaults(instance: eqx.Module) -> None:
    """Warn if a user's class gives an inherited field a new default, but no type.

    A dataclass ignores a default that has no annotation, and keeps that of its base class.
    """
    for name in _field_names(type(instance)):
        for cls in type(instance).__mro__:
            if is_ours(cls) or name in inspect.get_annotations(cls):
                break
            if name in vars(cls):
                cure = f"give it a type, as in '{name}: float = ...'"
                warn(f"{cls.__name__}.{name} has no effect: {cure}")
                break


def _field_names(dataclass: type) -> list[str]:
    return [field.name for field in dataclasses.fields(dataclass)]


def stand_in(
    variants: Sequence[T],
    calls: Sequence[Call],
    settings: Mapping[str, Hashable],
    parameters: Collection[str] = (),
) -> T:
    """Make the stand-in that replaces a user's object in compiled programs.

    Args:
        variants: the user's object, then any copies of it in which jaxdm fills in an empty field,
            such as a halo's date. The methods are traced for each.
        calls: the calls that jaxdm may make. Those of methods that the user wrote are traced.
        settings: attributes for the stand-in's class, such as a halo's number of `cells`.
        parameters: the user's own fields that jaxdm may change, which stay fields. The user's other
            fields become constants of the formulas.
    """
    instance = variants[0]
    base = our_base(instance)
    inherited_fields = _field_names(base)
    added_fields = tuple(name for name in parameters if name not in inherited_fields)
    user_calls = [call for call in calls if overrides(instance, call.method)]

    def kept_fields(variant: T) -> dict[str, PyTree]:
        """Return a variant's values of the stand-in's fields, with any users' code traced."""
        names = (*inherited_fields, *added_fields)
        return as_formulas({name: getattr(variant, name) for name in names})

    formulas = {}
    for variant in variants:
        fields = kept_fields(variant)
        for call in user_calls:
            method = functools.partial(_call_with_fields, variant, call)
            examples = call.examples or ()
            key = _formula_key(call.method, call.static, fields)
            formulas[key] = trace(method, fields, *examples)

    methods = frozenset(
        _TracedMethod(call.method, is_property=call.examples is None, static_count=len(call.static))
        for call in user_calls
    )
    name = type(instance).__name__
    layout = _ClassLayout(base, name, added_fields, methods, frozenset(settings.items()))
    return _new_stand_in(layout, kept_fields(instance) | {"_formulas": formulas})


def _new_stand_in(layout: _ClassLayout, fields: Mapping[str, PyTree]) -> PyTree:
    """Make an instance of the layout's class with these fields, without running any `__init__`."""
    instance: object = object.__new__(_stand_in_class(layout))
    vars(instance).update(fields)
    return instance


def _formula_key(method: str, static: Sequence[Hashable], fields: Mapping[str, PyTree]) -> str:
    """Return the key under which a stand-in keeps the formula for one call.

    The count of the leaves in the `fields` tells the variants of `stand_in` apart: a date, of the
    halo itself or of a mixture's part, is one more leaf.
    """
    return f"{method}{tuple(static)} of {len(jax.tree.leaves(fields))} numbers"


def _call_with_fields(
    instance: object, call: Call, fields: Mapping[str, PyTree], *arguments: jax.Array
) -> PyTree:
    """Make the `call` on a copy of the user's object that has these `fields`.

    This is the function that is traced, so the fields are arguments of the formula.
    """
    attribute = getattr(unchecked_copy(instance, fields), call.method)
    if call.examples is None:  # a property
        return attribute
    return attribute(*call.static, *arguments)


@functools.lru_cache(maxsize=256)
def _stand_in_class(layout: _ClassLayout) -> type:
    """Define the stand-in's class, whose field `_formulas` holds the formulas by their keys."""
    new_fields = (*layout.added_fields, "_formulas")
    namespace: dict[str, object] = {
        name: eqx.field(default=None, kw_only=True) for name in new_fields
    }
    namespace["__annotations__"] = dict.fromkeys(new_fields, Any)
    namespace["__module__"] = __name__
    # The class cannot be imported, so a pickle holds the layout from which to define it again.
    namespace["__reduce__"] = lambda self: (_new_stand_in, (layout, vars(self)))
    for method in layout.methods:
        function = _formula_method(method.name, method.static_count)
        namespace[method.name] = property(function) if method.is_property else function
    metaclass = type(layout.base)
    return metaclass(layout.name, (layout.base,), namespace | dict(layout.settings))


def _formula_method(name: str, static_count: int) -> Callable:
    """Make a stand-in's method, which finds its formula and runs it on the present fields.

    The method's first `static_count` arguments select the formula, and the rest are passed to it.
    """

    def method(self: eqx.Module, *arguments: PyTree) -> PyTree:
        fields = {field: getattr(self, field) for field in _field_names(type(self))}
        formulas = fields.pop("_formulas")
        static, numbers = arguments[:static_count], arguments[static_count:]
        return formulas[_formula_key(name, static, fields)](fields, *numbers)

    return method
