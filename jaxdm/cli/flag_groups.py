"""Commands whose arguments are groups of flags. This module must not import JAX.

Typer makes one flag of each argument of a function, so commands could share flags only by
repeating them. Here an argument may also be a group: a dataclass whose fields are flags, or further
groups. Typer is shown the flags one by one, and the command gets them back as dataclasses.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command in a function whose signature has one keyword argument for each flag."""

    @functools.wraps(command)
    def call(**flag_values: object) -> None:
        """Take the flags from Typer one by one, and run the command with them in their groups."""
        _call_with_groups(command, flag_values)

    # Only keyword arguments may have those with and without a default in any order.
    flags = [flag.replace(kind=flag.KEYWORD_ONLY) for flag in _flags_of(command)]
    call.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    call.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return call


def _flags_of(command_or_group: Callable[..., object]) -> Iterator[inspect.Parameter]:
    """Give the arguments of a command or a group, with each group among them opened up."""
    for parameter in inspect.signature(command_or_group).parameters.values():
        if _is_group(parameter):
            yield from _flags_of(parameter.annotation)
        else:
            yield parameter


def _call_with_groups(
    command_or_group: Callable[..., object], flag_values: Mapping[str, object]
) -> object:
    """Call a command or construct a group, after constructing the groups among its arguments."""
    arguments = []
    for parameter in inspect.signature(command_or_group).parameters.values():
        if _is_group(parameter):
            arguments.append(_call_with_groups(parameter.annotation, flag_values))
        else:
            arguments.append(flag_values[parameter.name])
    return command_or_group(*arguments)


def _is_group(parameter: inspect.Parameter) -> bool:
    return dataclasses.is_dataclass(parameter.annotation)
