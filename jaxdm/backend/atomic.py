"""Writing files so that a failure leaves the earlier ones as they were."""

import contextlib
import errno
import os
import secrets
import stat
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from jaxdm.errors import InputError


class _Swap(NamedTuple):
    """The path as `given`, the `target` behind any links, and temporary files beside that."""

    given: Path
    target: Path
    new: Path
    old: Path


def prepare_folder(path: str | os.PathLike[str]) -> Path:
    """Create a folder with its parents, and prove that a file can be written in it."""
    folder = Path(path)
    with explained("write to the folder", folder):
        for part in (folder, *folder.parents):
            if os.path.lexists(part) and not part.is_dir():
                kind = "file" if part.exists() else "broken link"
                raise NotADirectoryError(f"the {kind} {str(part)!r} is in the way")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    return folder


def try_paths(paths: Iterable[Path]) -> None:
    """Refuse now any path that `write_files` would refuse later, such as that of a folder."""
    for path in paths:
        _plan(path)


def write_files(files: Mapping[Path, bytes]) -> None:
    """Write all of the files, or none. Their folders must exist."""
    swaps = [_plan(Path(path)) for path in files]
    try:
        for swap, content in zip(swaps, files.values(), strict=True):
            with explained("write", swap.given), open(swap.new, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        _rename_all(swaps)
    finally:
        for swap in swaps:
            _remove(swap.new)
    for folder in {swap.target.parent for swap in swaps}:
        _sync(folder)


@contextlib.contextmanager
def explained(action: str, path: Path) -> Iterator[None]:
    """Turn the operating system's errors into an `InputError`."""
    if "\0" in str(path):
        raise InputError(f"cannot {action} {str(path)!r}: the name holds a null character")
    try:
        yield
    except OSError as error:
        cause = error.strerror.lower() if error.strerror else str(error)
        raise InputError(f"cannot {action} {str(path)!r}: {cause}") from error


def _plan(path: Path) -> _Swap:
    with explained("write", path):
        target = Path(os.path.realpath(path))
        try:
            mode = path.stat().st_mode
        except FileNotFoundError:
            if not target.parent.is_dir():
                raise OSError(errno.ENOENT, "its folder does not exist") from None
        else:
            # A rename would replace a device or a pipe instead of writing to it.
            if not stat.S_ISREG(mode):
                raise OSError("it is a folder" if stat.S_ISDIR(mode) else "it is no ordinary file")
    stem = f".jaxdm-{secrets.token_hex(8)}"
    return _Swap(path, target, target.with_name(f"{stem}.new"), target.with_name(f"{stem}.old"))


def _rename_all(swaps: list[_Swap]) -> None:
    try:
        for swap in swaps:
            with explained("replace", swap.given):
                _keep_old(swap)
                os.replace(swap.new, swap.target)
    except BaseException:
        for swap in reversed(swaps):
            _undo(swap)
        raise
    try:
        for swap in swaps:
            _remove(swap.old)
    except KeyboardInterrupt:
        for swap in swaps:
            _remove(swap.old)
        raise


def _keep_old(swap: _Swap) -> None:
    if swap.target.exists():
        try:
            os.link(swap.target, swap.old)
        except OSError:  # some file systems have no hard links
            os.replace(swap.target, swap.old)


def _undo(swap: _Swap) -> None:
    # If this fails too, the earlier content survives under its temporary name.
    with contextlib.suppress(OSError):
        if swap.old.exists():
            if not (swap.target.exists() and swap.target.samefile(swap.old)):
                os.replace(swap.old, swap.target)
            _remove(swap.old)
        elif not swap.new.exists():
            swap.target.unlink()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _sync(folder: Path) -> None:
    """Make the renames survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
