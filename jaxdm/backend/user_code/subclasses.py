"""A user's subclass of a halo or an interaction, as a class of jaxdm's whose methods are formulas.

The stand-in class derives from the same class of jaxdm as the user's does, and is made once for
each layout. A class that is defined again in a notebook therefore finds its compiled programs.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import T
from jaxdm.backend.user_code.formulas import as_formulas, is_ours, trace
from jaxdm.errors import warn


class Call(NamedTuple):
    """One way in which jaxdm calls a `method`, with examples of the arguments that are numbers.

    The `static` arguments come first. A property has None for its `examples`.
    """

    method: str
    examples: tuple[Any, ...] | None
    static: tuple[Hashable, ...] = ()


def our_base(instance: object) -> type:
    return next(base for base in type(instance).__mro__ if is_ours(base))


def overrides(instance: object, name: str) -> bool:
    """Whether the user's classes define this name, which is no field of jaxdm's class."""
    base: Any = our_base(instance)
    is_field = any(field.name == name for field in dataclasses.fields(base))
    if is_field or not hasattr(base, name):
        return False
    users = [kind for kind in type(instance).__mro__ if kind not in base.__mro__]
    return name in vars(instance) or any(name in vars(kind) for kind in users)


def report_idle_defaults(instance: Any) -> None:
    """Warn of a default with no annotation, which a dataclass passes over for its base's."""
    for field in dataclasses.fields(instance):
        for kind in type(instance).__mro__:
            if is_ours(kind) or field.name in inspect.get_annotations(kind):
                break
            if field.name in vars(kind):
                cure = f"give it a type, as in '{field.name}: float = ...'"
                warn(f"{kind.__name__}.{field.name} has no effect: {cure}")
                break


def stand_in(
    variants: Sequence[T],
    calls: Sequence[Call],
    settings: Mapping[str, Hashable],
    parameters: Collection[str] = (),
) -> T:
    """What replaces the first of the `variants` in compiled programs.

    Args:
        variants: a user's object, then any copies of it in which jaxdm fills in an empty field.
        calls: those that jaxdm may make. They are traced if the user has defined the method.
        settings: attributes of the stand-in's class.
        parameters: the user's fields that jaxdm may change. The others become constants.
    """
    instance, base = variants[0], our_base(variants[0])
    inherited = [field.name for field in dataclasses.fields(base)]
    added = tuple(name for name in parameters if name not in inherited)
    calls = [call for call in calls if overrides(instance, call.method)]
    formulas = {}
    for variant in variants:
        fields = as_formulas({name: getattr(variant, name) for name in (*inherited, *added)})
        for call in calls:
            formula = trace(functools.partial(_result, variant, call), fields, *call.examples or ())
            formulas[_label(call.method, call.static, fields)] = formula
    methods = frozenset((call.method, call.examples is None, len(call.static)) for call in calls)
    layout = base, type(instance).__name__, added, methods, frozenset(settings.items())
    kept = as_formulas({name: getattr(instance, name) for name in (*inherited, *added)})
    return _instance(layout, kept | {"_formulas": formulas})


def _instance(layout: tuple[Any, ...], fields: Mapping[str, Any]) -> Any:
    replacement: Any = object.__new__(_stand_in_class(*layout))
    vars(replacement).update(fields)
    return replacement


def _label(method: str, static: Sequence[Hashable], fields: Mapping[str, Any]) -> str:
    """Which formula serves a call. A date, here or in a mixture's part, is one more number."""
    return f"{method}{tuple(static)} of {len(jax.tree.leaves(fields))} numbers"


def _result(instance: object, call: Call, fields: Mapping[str, Any], *arguments: Any) -> Any:
    attribute = getattr(unchecked_copy(instance, fields), call.method)
    if call.examples is None:
        return attribute
    return attribute(*call.static, *arguments)


@functools.lru_cache(maxsize=256)
def _stand_in_class(
    base: Any,
    name: str,
    added: tuple[str, ...],
    methods: frozenset[tuple[str, bool, int]],
    settings: frozenset[tuple[str, Hashable]],
) -> type:
    fields = (*added, "_formulas")
    namespace: dict[str, Any] = {field: eqx.field(default=None, kw_only=True) for field in fields}
    namespace |= {"__annotations__": dict.fromkeys(fields, Any), "__module__": __name__}
    layout = base, name, added, methods, settings
    namespace["__reduce__"] = lambda self: (_instance, (layout, vars(self)))
    for method, is_property, static in methods:
        function = _method(method, static)
        namespace[method] = property(function) if is_property else function
    return type(base)(name, (base,), namespace | dict(settings))


def _method(name: str, static: int) -> Callable:
    def method(self: Any, *arguments: Any) -> Any:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        formula = fields.pop("_formulas")[_label(name, arguments[:static], fields)]
        return formula(fields, *arguments[static:])

    return method
