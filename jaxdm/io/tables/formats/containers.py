"""Files that hold several arrays: .npz and ROOT, and what they share with HDF5 and .xlsx."""

import contextlib
import functools
import importlib
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.descriptions import described
from jaxdm.io.tables.formats.path_options import Choice, pick
from jaxdm.io.tables.formats.sources import Budget, Source, check_size
from jaxdm.io.tables.layout.rows import ColumnTable, array_table
from jaxdm.results.inputs import note_library

_LEAVES = r"(\w+(\[\w+\])*/[A-Za-z]:?)+"


class Entry(NamedTuple):
    """An array of a file, which is loaded only if it is used."""

    name: str  # With its unit, if one is stored.
    is_column: bool
    load: Callable[[], np.ndarray]
    holds_numbers: bool = False


def library(module: str, source: Source) -> Any:
    """An optional library that reads this file."""
    try:
        found = importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{source.name} needs {module}, from the extra 'files': pip install 'jaxdm[files]'"
        ) from None
    note_library(module)
    return found


@contextlib.contextmanager
def reading(source: Source, kind: str) -> Iterator[Any]:
    """The open file. Each library has errors of its own for a damaged one."""
    try:
        with source.open() as file:
            yield file
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{source.name} cannot be read as {kind}: {reason}") from None


def npy_table(source: Source) -> ColumnTable:
    with reading(source, "a .npy file") as file:
        return array_table(source.name, _npy(source.name, file))


def _npy(name: str, file: Any) -> np.ndarray:
    form = np.lib.format
    is_first = form.read_magic(file) == (1, 0)
    shape, _, dtype = (form.read_array_header_1_0 if is_first else form.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects; save a plain array of numbers")
    check_size(name, math.prod(shape) * max(dtype.itemsize, 8))
    file.seek(0)
    return form.read_array(file, allow_pickle=False)


def is_workbook(source: Source) -> bool:
    """Whether a zip archive is an .xlsx file. One that unpacks to too much is refused."""
    with reading(source, "a spreadsheet or .npz archive") as file, zipfile.ZipFile(file) as zipped:
        check_size(source.name, sum(member.file_size for member in zipped.infolist()))
        return "xl/workbook.xml" in zipped.namelist()


def npz_table(source: Source, table: Choice) -> ColumnTable:
    """The chosen array of a .npz file, or all its columns."""
    with reading(source, "a spreadsheet or .npz archive") as file, zipfile.ZipFile(file) as zipped:
        members = zipped.namelist()
        if not all(member.endswith(".npy") for member in members):
            raise InputError(f"{source.name} is not .npz or .xlsx; unpack it, or save it as CSV")
        arrays = {member[:-4]: _npy(source.name, zipped.open(member)) for member in members}
    notes = [f"{key}: {array}" for key, array in arrays.items() if array.dtype.kind in "US"]
    entries = {
        key: Entry(key, a.ndim == 1 and not a.dtype.names, functools.partial(np.asarray, a))
        for key, a in arrays.items()
        if a.ndim
    }
    return chosen_table(source, entries, table, notes)


def chosen_table(
    source: Source, entries: dict[str, Entry], table: Choice, notes: list[str]
) -> ColumnTable:
    """The one-dimensional arrays of a group are a table's columns. Each array is a table too."""
    groups: dict[str, list[Entry]] = {}
    for key, entry in entries.items():
        if entry.is_column:
            groups.setdefault(key.rpartition("/")[0] or "columns", []).append(entry)
    tables = [*groups.items(), *((key, [e]) for key, e in entries.items() if not e.is_column)]
    whole = len(tables)
    tables += [(key, [entry]) for key, entry in entries.items() if entry.is_column]
    _, parts = tables[pick(source.name, [key for key, _ in tables], table, among=whole)]
    if parts[0].is_column:
        result = ColumnTable(source.name, [p.name for p in parts], [p.load for p in parts])
        result.of_numbers = [i for i, part in enumerate(parts) if part.holds_numbers]
    else:
        result = array_table(source.name, parts[0].load(), parts[0].name)
    result.notes |= {-n: note for n, note in enumerate(notes, 1)}
    return result


def root_table(source: Source, table: Choice) -> ColumnTable:
    uproot, budget = library("uproot", source), Budget(source.name)

    def load(key: str, name: str) -> np.ndarray:
        with reading(source, "ROOT") as file, uproot.open(file) as root:
            branch = root[key][name]
            unpacked = getattr(branch, "uncompressed_bytes", 0)
            budget.spend(name, max(unpacked, 8 * root[key].num_entries))
            array = branch.array()
            if array.ndim != 1:
                raise InputError(
                    f"{source.name}: the branch {name!r} has a list in each entry; "
                    "choose one with a number for each event"
                )
            return array.to_numpy()

    with reading(source, "ROOT") as file, uproot.open(file) as root:
        classes = root.classnames(cycle=False)
        pattern = r"TTree|TNtupleD?|TH1[CSILFD]|ROOT::RNTuple"
        keys = [key for key, kind in classes.items() if re.fullmatch(pattern, kind)]
        key = keys[pick(source.name, keys, table)]
        check_size(source.name, root.key(key).data_uncompressed_bytes)
        found = root[key]
        if classes[key].startswith("TH1"):
            return _th1(source.name, found)
        branches = found.keys()
        titles = [getattr(found[name], "title", "") for name in branches]
        types = [getattr(found[name], "typename", "") for name in branches]
        notes = {0: getattr(found, "title", "")}
    # A title is free text, or a list of leaves such as "x[3]/F".
    texts = ["" if re.fullmatch(_LEAVES, title) else title for title in titles]
    names = [*map(described, branches, texts)]
    loaders = [functools.partial(load, key, branch) for branch in branches]
    of_numbers = [i for i, kind in enumerate(types) if re.search("int|float|double|bool", kind)]
    return ColumnTable(source.name, names, loaders, notes, of_numbers=of_numbers)


def _th1(name: str, histogram: Any) -> ColumnTable:
    x, y = (histogram.member(axis).member("fTitle") for axis in ("fXaxis", "fYaxis"))
    edges, counts = histogram.axis().edges(), histogram.values(flow=True)
    if outside := counts[0] + counts[-1]:
        warn(f"{name}: {outside:g} entries in the underflow and overflow bins are not used")
    x = re.sub(r"#(?=[a-z])", "", x)
    names = [f"{x} LOW".strip(), f"{x} HIGH".strip(), y or "counts"]
    return ColumnTable(name, names, [edges[:-1], edges[1:], counts[1:-1]], {0: histogram.title})
