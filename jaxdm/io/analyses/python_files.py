"""Halos, interactions, curves and statistics from a user's own Python file.

A flag or an analysis file names such an object by a reference, `file.py:Name`. The file is run as a
module, and an error in it is reported by its line, without jaxdm's traceback. The command line
imports this module for its help, so it must not import JAX.
"""

import functools
import hashlib
import importlib.util
import pathlib
import sys
import traceback
from types import ModuleType
from typing import Any

from jaxdm.backend.atomic import explaining_os_errors
from jaxdm.errors import InputError, unknown
from jaxdm.results.inputs import note_file

_MODULE_PREFIX = "jaxdm_user_"  # by which a traceback's frames in a user's file are known


def is_reference(text: str) -> bool:
    """Say whether the text is meant as `file.py:Name`, even if the name was forgotten."""
    return ".py:" in text or text.endswith(".py")


def load_reference(text: str, folder: pathlib.Path) -> Any:
    """Give the object that `file.py:Name` names. A relative path starts from `folder`.

    The file is run only once, unless it changes. Its checksum is recorded for the result.
    """
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"say what to take from {text}, as in {text}:Name")
    path = (folder / file).resolve()
    if not path.is_file():
        raise InputError(f"{folder / file} does not exist")
    with explaining_os_errors("read", folder / file), path.open("rb") as code:
        note_file(str(folder / file), code)
    module = _run_file(path, path.stat().st_mtime_ns)
    if not hasattr(module, name):
        public_names = [key for key in vars(module) if not key.startswith("_")]
        raise unknown(f"name in {file}:", name, public_names)
    return getattr(module, name)


@functools.lru_cache(maxsize=64)
def _run_file(path: pathlib.Path, modified_ns: int) -> ModuleType:
    """Run a file as a module. `modified_ns` only makes the cache miss when the file has changed."""
    module_name = _MODULE_PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(module_name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[module_name] = module
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        cause = error_in_users_file(error) or f"{path.name}: {_type_and_first_line(error)}"
        raise InputError(cause) from error
    return module


def error_in_users_file(error: BaseException) -> str | None:
    """Describe an error by the innermost line of a user's file that it passed through, if any."""
    outermost_first = list(traceback.walk_tb(error.__traceback__))
    for frame, line in reversed(outermost_first):
        if str(frame.f_globals.get("__name__")).startswith(_MODULE_PREFIX):
            file_name = pathlib.Path(frame.f_code.co_filename).name
            return f"{file_name}, line {line}: {_type_and_first_line(error)}"
    return None


def _type_and_first_line(error: BaseException) -> str:
    """Describe an error on one line, as in "ValueError: math domain error"."""
    first_line, _, _ = str(error).strip().partition("\n")
    return f"{type(error).__name__}: {first_line}"
