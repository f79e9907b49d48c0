"""Why a command ends early: the one line that tells the user, and the exit status."""

import signal
from types import FrameType

from jaxdm.errors import InputError, OtherProcessFailed
from jaxdm.io.analyses.python_files import error_in_users_file

# The exit statuses. By the shells' custom, a signal gives 128 plus its number.
FAILED = 2
INTERRUPTED = 128 + signal.SIGINT
TERMINATED = 128 + signal.SIGTERM
BROKEN_PIPE = 141  # that of SIGPIPE, which Windows does not define


class Terminated(BaseException):
    """Raised when the process gets SIGTERM, as `KeyboardInterrupt` is when it gets SIGINT."""


def obey_sigterm() -> None:
    """Make SIGTERM raise `Terminated`, so that a long job can save its last finished batches.

    A second SIGTERM kills the process at once.
    """

    def terminate(_signal: int, _frame: FrameType | None) -> None:
        """Handle the first SIGTERM, and leave the next one to the system."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)


def cause_of(error: BaseException) -> str | None:
    """Give the line that tells the user why a command ended, or None for a fault of jaxdm's own.

    An unexpected error that passed through a user's Python file is described with that file's name
    and line. For None, the caller should let the traceback show.
    """
    cause: str | None
    if isinstance(error, KeyboardInterrupt):
        cause = "interrupted"
    elif isinstance(error, Terminated):
        cause = "terminated by SIGTERM"
    elif hasattr(error, "format_message"):  # Typer's own usage errors
        cause = error.format_message()
    elif isinstance(error, InputError | OtherProcessFailed):
        cause = str(error)
    elif isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        cause = "out of memory: ask for fewer events or experiments, or a smaller --chunk"
    else:
        cause = error_in_users_file(error)
    if cause is None:
        return None
    return " ".join(cause.split())
