"""The exceptions that jaxdm raises, and the warning that it issues."""

import contextlib
import contextvars
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

_LEAST_SIMILARITY = 0.5  # from 0 to 1, for a known name to be suggested for an unknown one


class InputError(ValueError):
    """A mistake in an argument or a file. The message is one line and names the cause."""


class OtherProcessFailed(RuntimeError):
    """One of the processes that share a job has stopped. The message says which, and why."""


class JaxdmWarning(UserWarning):
    """Input was mended or left out, or a result needs care. The message says which."""


Gathered: TypeAlias = dict[tuple[str, int], str]
"""Warnings that were held back: the first message from each file and line of the code."""

_gathering: contextvars.ContextVar[Gathered | None] = contextvars.ContextVar("held", default=None)


def warn(message: str) -> None:
    """Issue a `JaxdmWarning`, attributed to the caller of the function that warns."""
    gathered = _gathering.get()
    if gathered is None:
        warnings.warn(message, JaxdmWarning, stacklevel=3)
    else:
        caller = sys._getframe(1)
        gathered.setdefault((caller.f_code.co_filename, caller.f_lineno), message)


@contextlib.contextmanager
def gathered_warnings() -> Iterator[Gathered]:
    """Hold back this thread's warnings in the `with` block, for `warn_once_for_all`."""
    gathered: Gathered = {}
    token = _gathering.set(gathered)
    try:
        yield gathered
    finally:
        _gathering.reset(token)


def warn_once_for_all(by_item: Sequence[Gathered], items: str) -> None:
    """Issue each kind of warning once for many like items, such as the "members" of an ensemble.

    Warnings are of one kind if the same line of code gave them. The first is quoted.
    """
    for place in dict.fromkeys(place for gathered in by_item for place in gathered):
        messages = [gathered[place] for gathered in by_item if place in gathered]
        if len(by_item) == 1:
            warn(messages[0])
        else:
            warn(f"{messages[0]} (so or alike for {len(messages)} of {len(by_item)} {items})")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Make the error for a `name` that is not among the `known` ones, suggesting the nearest.

    The `kind` says what was to be named, such as "statistic". The caller raises the error.
    """
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=_LEAST_SIMILARITY)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r}; {hint} from: {', '.join(known)}")
