"""What surrounds every command: JAX's settings, its cache, warnings and standard output."""

import contextlib
import os
import pathlib
import sys
import warnings
from collections.abc import Iterator

import platformdirs

from jaxdm.cli.flags import Batch, Output
from jaxdm.cli.report import Report
from jaxdm.errors import InputError, JaxdmWarning, unknown

_PRECISIONS = ("float32", "float64")


@contextlib.contextmanager
def running(
    command: str, output: Output, precision: str, batch: Batch | None = None
) -> Iterator[Report]:
    """Set JAX up, let the command fill in a report, then write and print it."""
    if output.precision not in (None, *_PRECISIONS):
        raise unknown("precision", output.precision, _PRECISIONS)
    report = Report(command, output)
    # Standard output is for the result alone, whatever a user's model prints.
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", JaxdmWarning)
        import jax

        if output.precision or "JAX_ENABLE_X64" not in os.environ:
            jax.config.update("jax_enable_x64", (output.precision or precision) == "float64")
        jax.config.update("jax_traceback_in_locations_limit", 0)  # lowers faster
        cache = _use_cache()
        with _cluster(batch) as is_first:
            yield report
        if not is_first:
            return
        report.write()
    messages = list(dict.fromkeys(" ".join(str(each.message).split()) for each in caught))
    if cache and any(text.startswith("Error reading persistent compilation") for text in messages):
        _empty(cache)  # JAX never replaces a damaged entry
    messages = [text for text in messages if "persistent compilation cache" not in text]
    report.print(messages)


def _use_cache() -> pathlib.Path | None:
    """Keep compiled code in the user's cache folder, and return that unless they chose another."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    folder = platformdirs.user_cache_path("jaxdm", appauthor=False) / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    return folder


def _empty(cache: pathlib.Path) -> None:
    with contextlib.suppress(OSError):
        for entry in cache.iterdir():
            entry.unlink()


@contextlib.contextmanager
def _cluster(batch: Batch | None) -> Iterator[bool]:
    """Join the other processes, if there are any, and say whether this is the first."""
    import jax

    if batch is None or batch.coordinator is None:
        if batch is not None and (batch.processes, batch.process_id) != (None, None):
            raise InputError("--processes and --process-id need --coordinator")
        yield True
        return
    address = None if batch.coordinator == "auto" else batch.coordinator
    if address and not 0 <= (-1 if batch.process_id is None else batch.process_id) < (
        batch.processes or 0
    ):
        raise InputError("--coordinator needs --processes N, and a --process-id from 0 to N - 1")
    if address and not address.rpartition(":")[2].isdigit():
        raise InputError(f"the coordinator is HOST:PORT or auto, not {address!r}")
    standard_output = os.dup(1)
    os.dup2(2, 1)  # the collectives' C++ code prints there
    try:
        try:
            jax.distributed.initialize(
                address, batch.processes, batch.process_id, coordinator_bind_address=address
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"cannot join the other processes: {error}") from None
        yield jax.process_index() == 0
        jax.distributed.shutdown()
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)
