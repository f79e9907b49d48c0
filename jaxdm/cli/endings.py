"""Why a command ends early: the line that says so, and its exit status."""

import signal
from types import FrameType

from jaxdm.errors import InputError, OtherProcessFailed
from jaxdm.io.analyses.python_files import blame

FAILED, INTERRUPTED, TERMINATED = 2, 128 + signal.SIGINT, 128 + signal.SIGTERM


class Terminated(BaseException):
    """SIGTERM, as `KeyboardInterrupt` is SIGINT."""


def obey_sigterm() -> None:
    """Let SIGTERM unwind the command, so that it keeps its last batches. A second one kills it."""

    def terminate(_signal: int, _frame: FrameType | None) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)


def cause_of(error: BaseException) -> str | None:
    """One line for the user, or None for a fault of jaxdm's own, which gets its traceback."""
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
        cause = blame(error)
    return cause and " ".join(cause.split())
