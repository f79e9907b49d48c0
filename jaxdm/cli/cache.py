"""The folder of compiled code, kept sound and within a size.

JAX never replaces a damaged entry, and bounds the folder only with the package `filelock`.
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

import platformdirs

from jaxdm.errors import InputError, JaxdmWarning

DEFAULT_BOUND = 256 * 2**20
_STAMP = "checked"  # holds the time up to which the entries are known to be sound
_CLOCK_SLACK = 2.0  # seconds; file systems keep coarse times
_JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def size_bound() -> int | None:
    """The user's bound in bytes, if any. As in JAX, -1 is no bound and 0 is no cache."""
    text = os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE")
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        if int(text) >= -1:
            return int(text)
    raise InputError(f"JAX_COMPILATION_CACHE_MAX_SIZE is a number of bytes or -1, not {text!r}")


@contextlib.contextmanager
def compilation_cache(
    bound: int | None, caught: Sequence[warnings.WarningMessage]
) -> Iterator[None]:
    """Let JAX keep compiled code, and trim the folder afterwards. `caught` fills meanwhile."""
    import jax

    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is not None and (not chosen or "://" in chosen):
        yield
        return
    jax.config.update("jax_compilation_cache_max_size", -1)
    folder = Path(chosen or platformdirs.user_cache_path("jaxdm", appauthor=False) / "compiled")
    if bound == 0 or not (chosen or mend(folder)):
        jax.config.update("jax_compilation_cache_dir", None)
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if folder.is_dir() and not os.access(folder, os.W_OK):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float("inf"))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if chosen:
                _trim_shared(folder, bound)
            else:
                trim(list(folder.rglob("*")), DEFAULT_BOUND if bound is None else bound)
                if any(each.category is not JaxdmWarning for each in caught):
                    (folder / _STAMP).unlink()  # it may have been about the cache: check it all


def mend(folder: Path) -> bool:
    """Make the folder, remove its damaged entries, and say whether it is fit for use."""
    started = time.time() - _CLOCK_SLACK
    try:
        checked = float((folder / _STAMP).read_bytes())
    except (OSError, ValueError):
        checked = 0.0
    if not checked <= started:  # the clock was set back
        checked = 0.0
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for entry in folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # another process removed it
                is_new = entry.name.endswith("-cache") and entry.stat().st_ctime >= checked
                if is_new and not _is_sound(entry):
                    entry.unlink()
    except OSError:
        return False
    with contextlib.suppress(OSError):
        (folder / _STAMP).write_text(str(started))
    return True


def trim(files: Sequence[Path], bound: int) -> None:
    """Remove the oldest of these files until the rest have at most `bound` bytes."""
    found = []
    for file in files if bound >= 0 else ():
        with contextlib.suppress(OSError):
            if file.is_file() and file.name != _STAMP:
                status = file.stat()
                found.append((status.st_mtime_ns, status.st_size, file))
    total = 0
    for _, size, file in sorted(found, reverse=True):
        total += size
        if total > bound:
            with contextlib.suppress(OSError):
                file.unlink()


def _trim_shared(folder: Path, bound: int | None) -> None:
    """Trim a folder that the user chose, if they set a bound. Only JAX's entries are touched."""
    if bound is None or bound < 0:
        return
    entries = [file for file in folder.iterdir() if _JAX_ENTRY.fullmatch(file.name)]
    trim(entries, bound)
    for entry in entries:  # JAX's own trimming, in other programs, needs a time beside each entry
        used = entry.with_name(entry.name.removesuffix("cache") + "atime")
        if not entry.exists():
            used.unlink(missing_ok=True)
        elif not used.exists():
            used.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))


def _is_sound(entry: Path) -> bool:
    """Whether it unpacks. JAX packs with Zstandard where that is installed, and else with zlib."""
    try:
        content = entry.read_bytes()
        if not content.startswith(_ZSTD_MAGIC):
            return bool(zlib.decompress(content))
        for name in ("compression.zstd", "zstandard"):
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(name).decompress(content))
    except Exception:  # each library has its own type of error
        return False
    return True  # another environment's, which this one never reads
