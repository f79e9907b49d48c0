"""The folder in which JAX keeps compiled code from one command to the next.

JAX reads and writes the folder's entries, one file for each compiled program. This module chooses
the folder, and does two chores. Before a command it removes damaged entries, which JAX would never
replace. After a command it removes the oldest entries, to keep the folder within a size.

JAX can bound the size itself if the package `filelock` is installed, but it then opens a file for
every old entry each time that it adds one. With a full folder of 4,600 entries, the 14 programs of
a first `jaxdm fit` cost 65,000 such reads and 1.0 s, on top of that run's 4.6 s. The single pass
here takes 0.04 s (both with JAX 0.10.2 on a local disk). JAX's way also writes to the folder on
every read, and adds nothing to a folder in which an entry lacks its "-atime" file.
"""

import contextlib
import importlib
import os
import re
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import platformdirs

from jaxdm.errors import InputError, JaxdmWarning

DEFAULT_BOUND = 256 * 2**20  # bytes
_NO_BOUND, _NO_CACHE = -1, 0  # the two special bounds, as in JAX
_STAMP = "checked"  # this file holds the time up to which the entries are known to be sound
_CLOCK_SLACK = 2.0  # seconds; file systems keep coarse times
_JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # the program's name, then a hash of it
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"  # the first bytes of anything that Zstandard has packed


def size_bound() -> int | None:
    """Read the user's bound on the folder in bytes, if any. -1 is no bound, and 0 is no cache."""
    text = os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE")
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        if int(text) >= _NO_BOUND:
            return int(text)
    raise InputError(f"JAX_COMPILATION_CACHE_MAX_SIZE is a number of bytes or -1, not {text!r}")


@contextlib.contextmanager
def compilation_cache(
    bound: int | None, caught: Sequence[warnings.WarningMessage]
) -> Iterator[None]:
    """Let JAX keep the code that it compiles in the `with` block, and trim the folder afterwards.

    The folder is jaxdm's own, unless JAX_COMPILATION_CACHE_DIR names another. That one may be
    shared with other programs, so its damaged entries stay, and it is trimmed only if there is a
    `bound`.

    Args:
        bound: the user's bound from `size_bound`.
        caught: the list that collects the warnings of the block while it runs.
    """
    import jax

    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # keep every program
    users_folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if users_folder == "" or "://" in (users_folder or ""):  # no cache, or a URL: left to JAX
        yield
        return

    jax.config.update("jax_compilation_cache_max_size", _NO_BOUND)  # the trimming is done here
    is_own = users_folder is None
    folder = Path(users_folder or _own_folder())
    if bound == _NO_CACHE or (is_own and not mend(folder)):
        jax.config.update("jax_compilation_cache_dir", None)
        yield
        return

    jax.config.update("jax_compilation_cache_dir", str(folder))
    if folder.is_dir() and not os.access(folder, os.W_OK):
        # No program takes this long to compile, so JAX reads the folder and never writes to it.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float("inf"))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if is_own:
                _tidy_own_folder(folder, bound, caught)
            else:
                _trim_users_folder(folder, bound)


def _own_folder() -> Path:
    """Give jaxdm's default folder for compiled code, such as ~/.cache/jaxdm/compiled on Linux."""
    return platformdirs.user_cache_path("jaxdm", appauthor=False) / "compiled"


def mend(folder: Path) -> bool:
    """Make the folder, remove its damaged entries, and say whether it is fit for use.

    Only the entries that have changed since the last check are read.
    """
    started = time.time() - _CLOCK_SLACK
    last_check = _time_of_last_check(folder, started)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for entry in folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # another process removed it
                is_new = entry.name.endswith("-cache") and entry.stat().st_ctime >= last_check
                if is_new and not _is_sound(entry):
                    entry.unlink()
    except OSError:
        return False
    with contextlib.suppress(OSError):
        (folder / _STAMP).write_text(str(started))
    return True


def _time_of_last_check(folder: Path, now: float) -> float:
    """Read the time in `_STAMP`. Without a believable one give 0, so that all is checked."""
    try:
        last_check = float((folder / _STAMP).read_bytes())
    except (OSError, ValueError):
        return 0.0
    return last_check if last_check <= now else 0.0  # a later one means that the clock was set back


def _is_sound(entry: Path) -> bool:
    """Say whether an entry unpacks. JAX packs with Zstandard if installed, and else with zlib."""
    try:
        content = entry.read_bytes()
        if not content.startswith(_ZSTD_MAGIC):
            return bool(zlib.decompress(content))
        for library in ("compression.zstd", "zstandard"):
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(library).decompress(content))
    except Exception:  # each library has its own type of error
        return False
    return True  # an environment with Zstandard wrote it, and this one never reads it


def _tidy_own_folder(
    folder: Path, bound: int | None, caught: Sequence[warnings.WarningMessage]
) -> None:
    """Trim jaxdm's own folder to `bound` bytes, or to `DEFAULT_BOUND` if that is None.

    If any `caught` warning is not jaxdm's own, the record of the last check is deleted, so that the
    next command checks every entry for damage.
    """
    trim(list(folder.rglob("*")), DEFAULT_BOUND if bound is None else bound)
    if any(warning.category is not JaxdmWarning for warning in caught):
        (folder / _STAMP).unlink()  # the warning may have been JAX's, about a damaged entry


def _trim_users_folder(folder: Path, bound: int | None) -> None:
    """Trim a folder that the user chose, if they set a bound. Only JAX's entries are touched."""
    if bound is None or bound == _NO_BOUND:
        return
    entries = [file for file in folder.iterdir() if _JAX_ENTRY.fullmatch(file.name)]
    trim(entries, bound)
    # JAX's own trimming, in other programs, needs a file with the time of use beside each entry.
    for entry in entries:
        time_file = entry.with_name(entry.name.removesuffix("cache") + "atime")
        if not entry.exists():
            time_file.unlink(missing_ok=True)
        elif not time_file.exists():
            time_file.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))


class _CachedFile(NamedTuple):
    """A file in the folder. These records sort from the oldest to the newest."""

    modified_ns: int
    size: int
    path: Path


def trim(paths: Sequence[Path], bound: int) -> None:
    """Remove the oldest of these files until the rest have at most `bound` bytes."""
    if bound == _NO_BOUND:
        return
    files = []
    for path in paths:
        with contextlib.suppress(OSError):
            if path.is_file() and path.name != _STAMP:
                status = path.stat()
                files.append(_CachedFile(status.st_mtime_ns, status.st_size, path))
    total_size = 0
    for file in sorted(files, reverse=True):
        total_size += file.size
        if total_size > bound:
            with contextlib.suppress(OSError):
                file.path.unlink()
