"""What surrounds every command: JAX's settings, warnings and standard output."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator

from jaxdm.cli.cache import compilation_cache, size_bound
from jaxdm.cli.cluster import cluster
from jaxdm.cli.flags import Batch, Output
from jaxdm.cli.report import Report
from jaxdm.errors import JaxdmWarning, unknown

_PRECISIONS = ("float32", "float64")


@contextlib.contextmanager
def running(
    command: str, output: Output, precision: str, batch: Batch | None = None
) -> Iterator[Report]:
    """Set JAX up, let the command fill in a report, then write and print it."""
    if output.precision not in (None, *_PRECISIONS):
        raise unknown("precision", output.precision, _PRECISIONS)
    bound = size_bound()  # before JAX's import, which fails on a bad value
    report = Report(command, output)
    # Standard output is for the result alone, whatever a user's model prints.
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", JaxdmWarning)
        import jax

        if output.precision or "JAX_ENABLE_X64" not in os.environ:
            jax.config.update("jax_enable_x64", (output.precision or precision) == "float64")
        jax.config.update("jax_traceback_in_locations_limit", 0)  # lowers faster
        with compilation_cache(bound, caught), cluster(batch) as is_first:
            yield report
        if not is_first:
            return
        report.write()
    report.print(list(dict.fromkeys(" ".join(str(each.message).split()) for each in caught)))
