"""Writing files so that a failure leaves the earlier ones as they were.

Each file is first written in full under a temporary name beside its target. Only when all are on
the disk are they renamed to their targets. The earlier files are kept under other temporary names
until the last rename is done, so that a failure or an interrupt can put them back.
"""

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
    """The paths that take part in replacing one file.

    Attributes:
        given: the path as the user gave it, for messages.
        target: the file that it leads to, behind any symbolic links.
        new: the temporary file that takes the new content.
        old: the temporary name under which the earlier content is kept.
    """

    given: Path
    target: Path
    new: Path
    old: Path


def prepare_folder(path: str | os.PathLike[str]) -> Path:
    """Create a folder with its parents, prove that a file can be written in it, and return it."""
    folder = Path(path)
    with explaining_os_errors("write to the folder", folder):
        for part in (folder, *folder.parents):
            if os.path.lexists(part) and not part.is_dir():
                kind = "file" if part.exists() else "broken link"
                raise NotADirectoryError(f"the {kind} {str(part)!r} is in the way")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    return folder


def try_paths(paths: Iterable[Path]) -> None:
    """Refuse early any path that is neither an ordinary file nor a new name in an existing folder.

    `write_files` makes the same check. Nothing is written here, so write permission is not tested.
    """
    for path in paths:
        _plan_swap(path)


def write_files(files: Mapping[Path, bytes]) -> None:
    """Write each path's content: all of the files, or none. Their folders must exist."""
    swaps = [_plan_swap(Path(path)) for path in files]
    try:
        for swap, content in zip(swaps, files.values(), strict=True):
            with explaining_os_errors("write", swap.given), open(swap.new, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        _rename_all(swaps)
    finally:
        for swap in swaps:
            _remove_if_possible(swap.new)
    for folder in {swap.target.parent for swap in swaps}:
        _sync_folder(folder)


@contextlib.contextmanager
def explaining_os_errors(action: str, path: Path) -> Iterator[None]:
    """Turn an `OSError` in the `with` block into the `InputError` "cannot ACTION PATH: cause"."""
    if "\0" in str(path):
        raise InputError(f"cannot {action} {str(path)!r}: the name holds a null character")
    try:
        yield
    except OSError as error:
        cause = error.strerror.lower() if error.strerror else str(error)
        raise InputError(f"cannot {action} {str(path)!r}: {cause}") from error


def _plan_swap(path: Path) -> _Swap:
    """Check that `path` is an ordinary file or can become one, and choose its temporary names."""
    with explaining_os_errors("write", path):
        target = Path(os.path.realpath(path))
        try:
            mode = path.stat().st_mode
        except FileNotFoundError:
            if not target.parent.is_dir():
                raise OSError(errno.ENOENT, "its folder does not exist") from None
        else:
            if stat.S_ISDIR(mode):
                raise OSError("it is a folder")
            # A rename would replace a device or a pipe instead of writing to it.
            if not stat.S_ISREG(mode):
                raise OSError("it is no ordinary file")
    stem = f".jaxdm-{secrets.token_hex(8)}"
    return _Swap(
        given=path,
        target=target,
        new=target.with_name(f"{stem}.new"),
        old=target.with_name(f"{stem}.old"),
    )


def _rename_all(swaps: list[_Swap]) -> None:
    """Rename every new file to its target or, if anything stops that, undo all the renames."""
    try:
        for swap in swaps:
            with explaining_os_errors("replace", swap.given):
                _keep_old(swap)
                os.replace(swap.new, swap.target)
    except BaseException:
        for swap in reversed(swaps):
            _undo(swap)
        raise
    # The new files now stand. Even an interrupt must not leave the old ones lying about.
    try:
        for swap in swaps:
            _remove_if_possible(swap.old)
    except KeyboardInterrupt:
        for swap in swaps:
            _remove_if_possible(swap.old)
        raise


def _keep_old(swap: _Swap) -> None:
    """Keep any file that is at `swap.target` under the name `swap.old`, so that `_undo` has it.

    A hard link gives it both names, so the target is never missing. If that fails, it is renamed.
    """
    if swap.target.exists():
        try:
            os.link(swap.target, swap.old)
        except OSError:  # some file systems have no hard links
            os.replace(swap.target, swap.old)


def _undo(swap: _Swap) -> None:
    """Put the target back as it was, however far its swap has come."""
    # If this fails too, the earlier content survives under its temporary name.
    with contextlib.suppress(OSError):
        if swap.old.exists():
            is_untouched = swap.target.exists() and swap.target.samefile(swap.old)
            if not is_untouched:
                os.replace(swap.old, swap.target)
            _remove_if_possible(swap.old)
        elif not swap.new.exists():  # it was renamed, and there was no earlier file
            swap.target.unlink()


def _remove_if_possible(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _sync_folder(folder: Path) -> None:
    """Make the renames in a folder survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
