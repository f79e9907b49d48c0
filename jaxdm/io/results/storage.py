"""Saving a result to a .npz file, and loading it again.

The file is a zip archive. Its index, the member result.json, names the format and its version, and
holds the result as the tree that `encoding.py` makes. Each array is a .npy member of its own.
Nothing is pickled, so loading a file runs no code from it.
"""

import io
import json
import lzma
import os
import stat
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxdm.backend import atomic
from jaxdm.errors import InputError
from jaxdm.io.results import encoding
from jaxdm.jobs.checkpoint import remove_checkpoint_of
from jaxdm.results.result import Storable

FORMAT = "jaxdm-result"
VERSION = 1
INDEX = "result.json"

_ZIP_MAGIC = b"PK"  # the first bytes of any zip file
_UNIX = 3  # the zip format's number for the system that made a member
# A plain zip member ends at 2 GiB. One whose array comes near that gets the format's 64-bit sizes.
_MOST_BYTES_WITHOUT_ZIP64 = 2**30
_MOST_NAMES_LISTED = 5  # in an error
_MOST_QUOTED_CHARACTERS = 100  # of another library's error

# What zipfile, json and NumPy raise for bytes that are not what they expect.
_ERRORS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    tokenize.TokenError,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def save(result: Storable, path: str | os.PathLike[str]) -> None:
    """Write a result to a file, from which `load` gives it back with the same values and units.

    An earlier file is replaced only once the new one is complete. Then any checkpoint of the
    result's run is deleted.

    Args:
        result: any `Result`, such as a `Fit` or a `Limit`. `Points`, `MassEstimate`, `Moments`,
            `Modulation` and `Forecast` can be saved too.
        path: the file, whose name by custom ends in `.npz`.

    >>> import jaxdm, pathlib, tempfile
    >>> grid = jaxdm.Surface(axes={"v0": np.ones(1)}, log_posterior=np.zeros(1), profiled=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(grid, pathlib.Path(folder, "grid.npz"))
    ...     os.listdir(folder)
    ['grid.npz']
    """
    destination = _as_path(path, "save(result, path)")
    atomic.write_files({destination: to_bytes(result)})
    remove_checkpoint_of(result)


def to_bytes(result: Storable) -> bytes:
    """Give the content of the file that `save` writes. Equal results give equal bytes."""
    if not encoding.is_savable(result):
        raise InputError(
            f"cannot save a value of type {type(result).__name__}, only a Result, such as a Fit or "
            "a Limit, and Points, MassEstimate, Moments, Modulation and Forecast"
        )
    arrays: dict[str, np.ndarray] = {}
    index = {"format": FORMAT, "version": VERSION, "result": encoding.encode(result, arrays)}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(_member(INDEX), json.dumps(index, allow_nan=False), zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            is_large = array.nbytes > _MOST_BYTES_WITHOUT_ZIP64
            with archive.open(_member(name), "w", force_zip64=is_large) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return content.getvalue()


def _member(name: str) -> zipfile.ZipInfo:
    """Make the zip header for the file of this `name` inside the archive.

    Its date, system and permissions are fixed, so that equal results give equal bytes.
    """
    member = zipfile.ZipInfo(name)
    member.create_system = _UNIX
    member.external_attr = (stat.S_IFREG | 0o644) << 16  # the upper 16 bits are the Unix mode
    return member


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result from a file that `save` or the command line wrote. No code in it is run.

    Args:
        path: the file, or a folder that holds exactly one such file.

    Returns:
        The result, of the class and in the units that it had. Its arrays are NumPy arrays.

    >>> import jaxdm, tempfile
    >>> axes, heights = {"v0": np.array([200.0, 220.0])}, np.array([-3.0, -1.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(jaxdm.Surface(axes=axes, log_posterior=heights, profiled=False), f"{folder}/a.npz")
    ...     load(folder).best
    {'v0': 220.0}
    """
    source = _as_path(path, "load(path)")
    with atomic.explaining_os_errors("load", source):
        if source.is_dir():
            source = _only_result_in(source)
    with atomic.explaining_os_errors("load", source), source.open("rb") as file:
        try:
            # A zip file is read from its end, so a pipe must first be read into memory.
            return _read_result(file if file.seekable() else io.BytesIO(file.read()))
        except InputError as error:
            cause = str(error)
        except encoding.FromNewerVersion as error:
            cause = f"it was written by a newer jaxdm, as it has {error}; upgrade jaxdm"
        except MemoryError:
            cause = "it is damaged, or too large for the memory"
        except _ERRORS_OF_DAMAGE as error:
            detail = " ".join(str(error).split())[:_MOST_QUOTED_CHARACTERS] or "it ends early"
            cause = f"it is damaged or incomplete ({detail})"
    raise InputError(f"cannot load {str(source)!r}: {cause}")


def _as_path(path: object, call: str) -> Path:
    """Convert a user's argument to a `Path`. An error quotes the `call`, such as "load(path)"."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path in {call} must be text or a Path, not {type(path).__name__}")
    if not os.fspath(path):
        raise InputError(f"the path in {call} is empty")
    return Path(path)


def _only_result_in(folder: Path) -> Path:
    """Find the one result file in a folder. It is an error if there is none, or several."""
    candidates = sorted(path for path in folder.iterdir() if _may_be_result(path))
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        names = [repr(path.name) for path in candidates[:_MOST_NAMES_LISTED]]
        if len(candidates) > _MOST_NAMES_LISTED:
            names.append("...")
        contents = f"{len(candidates)} results; name one of {', '.join(names)}"
    else:
        contents = "no result file"
    raise InputError(f"cannot load {str(folder)!r}: the folder holds {contents}")


def _may_be_result(path: Path) -> bool:
    """Say whether a file is an archive with an index, or a .npz file too damaged to tell."""
    if path.name.startswith(".") or not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return INDEX in archive.namelist()
    except _ERRORS_OF_DAMAGE:
        return path.suffix == ".npz"  # a damaged result must not be passed over for another


def _read_result(file: BinaryIO) -> Storable:
    """Read the result in an open file. `load` turns what this raises into one line.

    It raises `InputError` for a file that is no result, `FromNewerVersion` for one that is too new,
    and one of the `_ERRORS_OF_DAMAGE` for a damaged one.
    """
    not_a_result = InputError("it is not a jaxdm result, which is a .npz file from save or --out")
    first_bytes = file.read(len(_ZIP_MAGIC))
    if not first_bytes:
        raise InputError("the file is empty")
    if not _ZIP_MAGIC.startswith(first_bytes):  # a file that was cut after one byte passes
        raise not_a_result
    if not zipfile.is_zipfile(file):
        raise ValueError("the end of the archive is missing")
    with zipfile.ZipFile(file) as archive:
        if INDEX not in archive.namelist():
            raise not_a_result
        index = json.loads(archive.read(INDEX))
        if not isinstance(index, dict) or index.get("format") != FORMAT:
            raise not_a_result
        _check_version(index)
        result = encoding.decode(index.get("result"), lambda name: _read_array(archive, name))
    if not encoding.is_savable(result):
        raise ValueError("it holds no result")
    return result


def _check_version(index: dict[str, object]) -> None:
    """Refuse an index that has no version, or a version or an entry that this release lacks."""
    version = index.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("it has no format version")
    if version > VERSION:
        raise encoding.FromNewerVersion(f"format version {version}")
    if unknown_entries := index.keys() - {"format", "version", "result"}:
        raise encoding.FromNewerVersion(f"the entry {min(unknown_entries)!r}")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read the .npy member of this name, and check that it is whole."""
    if name not in archive.namelist():
        raise ValueError(f"{name!r} is missing")
    with archive.open(name) as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):  # reaching the end also verifies the checksum
            raise ValueError(f"{name!r} is longer than its array")
    return array
