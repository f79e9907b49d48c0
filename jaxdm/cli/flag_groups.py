"""Commands whose arguments are groups of flags. This module must not import JAX."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass arguments as flags of its own."""

    @functools.wraps(command)
    def call(**flags: Any) -> None:
        _called(command, flags)

    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in _flags_of(command)]
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in flat}
    return call


def _flags_of(function: Any) -> Iterator[inspect.Parameter]:
    for each in inspect.signature(function).parameters.values():
        yield from _flags_of(each.annotation) if _is_group(each) else [each]


def _called(function: Any, flags: dict[str, Any]) -> Any:
    own = inspect.signature(function).parameters.values()
    return function(*(_called(p.annotation, flags) if _is_group(p) else flags[p.name] for p in own))


def _is_group(parameter: inspect.Parameter) -> bool:
    return dataclasses.is_dataclass(parameter.annotation)
