"""Results in .npz files: a JSON member, and a .npy member for each array."""

import io
import json
import lzma
import os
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

FORMAT, VERSION, INDEX = "jaxdm-result", 1, "result.json"

# What zipfile, json and NumPy raise for bytes that are not what they expect.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, OverflowError, SyntaxError, tokenize.TokenError),
)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to the file `path`, which by custom ends in .npz. Units stay the result's.

    `Points`, `MassEstimate`, `Moments` and `Forecast` can be saved too. An earlier file is
    replaced only once the new one is complete. Then any checkpoint of the result's run is deleted.

    >>> import jaxdm, pathlib, tempfile
    >>> grid = jaxdm.Surface(axes={"v0": np.ones(1)}, log_posterior=np.zeros(1), profiled=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(grid, pathlib.Path(folder, "grid.npz"))
    ...     os.listdir(folder)
    ['grid.npz']
    """
    atomic.write_files({_as_path(path, "save(result, path)"): to_bytes(result)})
    remove_checkpoint_of(result)


def to_bytes(result: Any) -> bytes:
    """The content of the file that `save` writes. Equal results give equal bytes."""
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
            with archive.open(_member(name), "w", force_zip64=array.nbytes > 2**30) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return content.getvalue()


def load(path: str | os.PathLike[str]) -> Any:
    """The result in a file that `save` or the command line wrote, in the units it had.

    `path` may also be a folder with one such file. Arrays come back as NumPy arrays. No code in
    the file is run.

    >>> import jaxdm, tempfile
    >>> axes, heights = {"v0": np.array([200.0, 220.0])}, np.array([-3.0, -1.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(jaxdm.Surface(axes=axes, log_posterior=heights, profiled=False), f"{folder}/a.npz")
    ...     load(folder).best
    {'v0': 220.0}
    """
    source = _as_path(path, "load(path)")
    with atomic.explained("load", source):
        source = _only_result(source) if source.is_dir() else source
    with atomic.explained("load", source), source.open("rb") as file:
        try:
            return _read(file if file.seekable() else io.BytesIO(file.read()))
        except InputError as error:
            cause = str(error)
        except encoding.Unknown as error:
            cause = f"it was written by a newer jaxdm, as it has {error}; upgrade jaxdm"
        except MemoryError:
            cause = "it is damaged, or too large for the memory"
        except _DAMAGE as error:
            detail = " ".join(str(error).split())[:100] or "it ends early"
            cause = f"it is damaged or incomplete ({detail})"
    raise InputError(f"cannot load {str(source)!r}: {cause}")


def _as_path(path: Any, call: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path in {call} must be text or a Path, not {type(path).__name__}")
    if not os.fspath(path):
        raise InputError(f"the path in {call} is empty")
    return Path(path)


def _member(name: str) -> zipfile.ZipInfo:
    """A member with no date, which unpacks as an ordinary file."""
    member = zipfile.ZipInfo(name)
    member.create_system, member.external_attr = 3, 0o100644 << 16
    return member


def _only_result(folder: Path) -> Path:
    found = sorted(path for path in folder.iterdir() if _may_be_result(path))
    if len(found) == 1:
        return found[0]
    names = ", ".join(repr(path.name) for path in found[:5]) + (", ..." if found[5:] else "")
    cause = f"{len(found)} results; name one of {names}" if found else "no result file"
    raise InputError(f"cannot load {str(folder)!r}: the folder holds {cause}")


def _may_be_result(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return INDEX in archive.namelist()
    except _DAMAGE:
        return path.suffix == ".npz"  # a damaged result must not be passed over for another


def _read(file: BinaryIO) -> Any:
    foreign = InputError("it is not a jaxdm result, which is a .npz file from save or --out")
    if not (start := file.read(2)):
        raise InputError("the file is empty")
    if not b"PK".startswith(start):
        raise foreign
    if not zipfile.is_zipfile(file):
        raise ValueError("the end of the archive is missing")
    with zipfile.ZipFile(file) as archive:
        index = json.loads(archive.read(INDEX)) if INDEX in archive.namelist() else None
        if not isinstance(index, dict) or index.get("format") != FORMAT:
            raise foreign
        result = encoding.decode(_tree(index), lambda name: _array(archive, name))
    if not encoding.is_savable(result):
        raise ValueError("it holds no result")
    return result


def _tree(index: dict[str, Any]) -> Any:
    version = index.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("it has no format version")
    if version > VERSION:
        raise encoding.Unknown(f"format version {version}")
    if extra := sorted(index.keys() - {"format", "version", "result"}):
        raise encoding.Unknown(f"the entry {extra[0]!r}")
    return index.get("result")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if name not in archive.namelist():
        raise ValueError(f"{name!r} is missing")
    with archive.open(name) as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):  # reaching the end also verifies the checksum
            raise ValueError(f"{name!r} is longer than its array")
    return array
