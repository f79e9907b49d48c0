"""What surrounds every command: JAX's settings, other processes, warnings and standard output."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator

from jaxdm.cli.cache import compilation_cache, size_bound
from jaxdm.cli.endings import FAILED, Terminated, cause_of
from jaxdm.cli.flags import Batch, Output
from jaxdm.cli.report import Report
from jaxdm.errors import JaxdmWarning, unknown
from jaxdm.results.inputs import recording

_PRECISIONS = ("float32", "float64")


@contextlib.contextmanager
def running(
    command: str, output: Output, precision: str, batch: Batch | None = None
) -> Iterator[Report]:
    """Set JAX up, let the command fill in a report, then print and write it."""
    if output.precision not in (None, *_PRECISIONS):
        raise unknown("precision", output.precision, _PRECISIONS)
    bound = size_bound()  # before JAX's import, which fails on a bad value
    report = Report(command, output)

    def abandon(cause: str) -> None:
        """Another process has failed. This is on a thread, which no computation can hold up."""
        from tqdm import tqdm  # it clears any progress bar

        tqdm.write(f"error: {cause}{report.where_work_is_kept()}", file=sys.stderr)
        sys.stderr.flush()
        os._exit(FAILED)

    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as until_written:
        warnings.simplefilter("always", JaxdmWarning)
        # Standard output is for the result alone, whatever a user's model prints.
        with contextlib.redirect_stdout(sys.stderr):
            _set_up_jax(output.precision, precision)
            from jaxdm.cli.cluster import cluster

            with compilation_cache(bound, caught), _saying_what_is_kept(report):
                team = until_written.enter_context(cluster(batch, abandon))
                report.try_folder()
                with recording() as report.inputs:
                    yield report
        team.work_is_done()
        if team.index == 0:
            with _saying_what_is_kept(report):
                report.publish(caught)
    if report.checkpoint is not None:
        report.checkpoint.remove()


def _set_up_jax(chosen_precision: str | None, usual_precision: str) -> None:
    import jax

    if chosen_precision or "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", (chosen_precision or usual_precision) == "float64")
    jax.config.update("jax_traceback_in_locations_limit", 0)  # lowers faster


@contextlib.contextmanager
def _saying_what_is_kept(report: Report) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        print(f"{cause_of(stop)}{report.where_work_is_kept()}", file=sys.stderr)
        raise
