"""What surrounds every command: JAX's settings, other processes, warnings and standard output.

Each command in `main.py` does its work inside `with running(...) as report`. JAX is first imported
there, and not by this module.
"""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Iterator

from jaxdm.cli.cache import compilation_cache, size_bound
from jaxdm.cli.endings import FAILED, Terminated, cause_of
from jaxdm.cli.flags import BatchFlags, OutputFlags
from jaxdm.cli.report import Report
from jaxdm.errors import JaxdmWarning, unknown
from jaxdm.results.inputs import recording

_PRECISIONS = ("float32", "float64")


@contextlib.contextmanager
def running(
    command: str, output: OutputFlags, default_precision: str, batch: BatchFlags | None = None
) -> Iterator[Report]:
    """Set JAX up, let the `with` block fill in a report, and then print and write that.

    Warnings are collected meanwhile, and printed with the result. If several processes share the
    work, only process 0 prints and writes.

    Before the block, this turns on the cache of compiled programs, joins any other processes, and
    makes the output folder. Within it, standard output goes to standard error, and the checksums of
    the files that are read go into `report.inputs`. If all ends well, any checkpoint is deleted.

    Args:
        command: the command's name.
        output: the flags --json, --out and --precision.
        default_precision: "float32" or "float64", for a user who chooses none.
        batch: the flags that name other processes, if the command can share its work.
    """
    if output.precision not in (None, *_PRECISIONS):
        raise unknown("precision", output.precision, _PRECISIONS)
    # The user's limit on the cache's bytes is checked first, as JAX's import fails on a bad one.
    cache_bound = size_bound()
    report = Report(command, output)

    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as until_written:
        warnings.simplefilter("always", JaxdmWarning)
        # Standard output is for the result alone, whatever a user's model prints.
        with contextlib.redirect_stdout(sys.stderr):
            _set_up_jax(output.precision, default_precision)
            from jaxdm.cli.cluster import cluster

            with compilation_cache(cache_bound, caught), _explaining_interruption(report):
                on_failure = functools.partial(_exit_at_once, report)
                # The team is the processes that share the work, or this one alone. They stay
                # connected until process 0 has written the result.
                team = until_written.enter_context(cluster(batch, on_failure))
                report.try_folder()
                with recording() as report.inputs:
                    yield report
        team.work_is_done()  # from here on, no other process's failure stops process 0
        if team.index == 0:
            with _explaining_interruption(report):
                report.publish(caught)
    if report.checkpoint is not None:
        report.checkpoint.remove()


def _set_up_jax(chosen_precision: str | None, default_precision: str) -> None:
    """Set the precision: that of --precision, or else of JAX_ENABLE_X64, or else the default.

    This also leaves Python's tracebacks out of compiled programs, which are then prepared faster.
    """
    import jax

    if chosen_precision or "JAX_ENABLE_X64" not in os.environ:
        precision = chosen_precision or default_precision
        jax.config.update("jax_enable_x64", precision == "float64")
    jax.config.update("jax_traceback_in_locations_limit", 0)


def _exit_at_once(report: Report, cause: str) -> None:
    """End this process because another has failed.

    This runs on a listening thread, so no computation of the main thread can hold it up.
    """
    from tqdm import tqdm  # its `write` clears any progress bar

    tqdm.write(f"error: {cause}{report.where_work_is_kept()}", file=sys.stderr)
    sys.stderr.flush()
    os._exit(FAILED)


@contextlib.contextmanager
def _explaining_interruption(report: Report) -> Iterator[None]:
    """If a signal stops the `with` block, say so, and say where any finished work is kept."""
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        print(f"{cause_of(stop)}{report.where_work_is_kept()}", file=sys.stderr)
        raise
