"""Halos, models and curves from a user's own Python file, named as `file.py:Name`."""

import functools
import hashlib
import importlib.util
import pathlib
import sys
import traceback
from types import ModuleType
from typing import Any

from jaxdm.backend.atomic import explained
from jaxdm.errors import InputError, unknown
from jaxdm.results.inputs import note_file

_PREFIX = "jaxdm_user_"


def is_reference(text: str) -> bool:
    return ".py:" in text or text.endswith(".py")


def load_reference(text: str, folder: pathlib.Path) -> Any:
    """Run the file, once, and return the object of that name."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"say what to take from {text}, as in {text}:Name")
    path = (folder / file).resolve()
    if not path.is_file():
        raise InputError(f"{folder / file} does not exist")
    with explained("read", folder / file), path.open("rb") as code:
        note_file(str(folder / file), code)
    module = _module(path, path.stat().st_mtime_ns)
    if not hasattr(module, name):
        raise unknown(f"name in {file}:", name, [key for key in vars(module) if key[0] != "_"])
    return getattr(module, name)


@functools.lru_cache(maxsize=64)
def _module(path: pathlib.Path, modified: int) -> ModuleType:
    name = _PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(blame(error) or f"{path.name}: {_first_line(error)}") from error
    return module


def blame(error: BaseException) -> str | None:
    """One line about an error that passed through a user's file, or None if it did not."""
    frames = traceback.walk_tb(error.__traceback__)
    own = [(f, n) for f, n in frames if str(f.f_globals.get("__name__")).startswith(_PREFIX)]
    if not own:
        return None
    frame, line = own[-1]
    return f"{pathlib.Path(frame.f_code.co_filename).name}, line {line}: {_first_line(error)}"


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
