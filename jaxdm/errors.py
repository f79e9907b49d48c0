"""What jaxdm raises and warns with."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in an argument or a file. The message is one line and names the cause."""


class OtherProcessFailed(RuntimeError):
    """One of the processes that share a job has stopped. The message says which, and why."""


class JaxdmWarning(UserWarning):
    """Input was mended or left out, or a result needs care. The message says which."""


def warn(message: str) -> None:
    """Issue a `JaxdmWarning`."""
    warnings.warn(message, JaxdmWarning, stacklevel=3)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r}; {hint} from: {', '.join(known)}")
