"""The exceptions that jaxdm raises, and the warning that it issues."""

import difflib
import warnings
from collections.abc import Iterable

_LEAST_SIMILARITY = 0.5  # from 0 to 1, for a known name to be suggested for an unknown one


class InputError(ValueError):
    """A mistake in an argument or a file. The message is one line and names the cause."""


class OtherProcessFailed(RuntimeError):
    """One of the processes that share a job has stopped. The message says which, and why."""


class JaxdmWarning(UserWarning):
    """Input was mended or left out, or a result needs care. The message says which."""


def warn(message: str) -> None:
    """Issue a `JaxdmWarning`, attributed to the caller of the function that warns."""
    warnings.warn(message, JaxdmWarning, stacklevel=3)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Make the error for a `name` that is not among the `known` ones, suggesting the nearest.

    The `kind` says what was to be named, such as "statistic". The caller raises the error.
    """
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=_LEAST_SIMILARITY)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r}; {hint} from: {', '.join(known)}")
