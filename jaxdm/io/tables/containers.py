"""Files that hold several arrays: .npz, HDF5, ROOT and .xlsx."""

import contextlib
import csv
import functools
import importlib
import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.inputs import note_library
from jaxdm.io.tables.choices import Choice, pick
from jaxdm.io.tables.rows import ColumnTable, array_table
from jaxdm.io.tables.sources import Source, check_size


class _Entry(NamedTuple):
    name: str  # With its unit, if one is stored.
    is_column: bool
    load: Callable[[], np.ndarray]


def _library(module: str, source: Source) -> Any:
    try:
        library = importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{source.name} needs {module}, from the extra 'files': pip install 'jaxdm[files]'"
        ) from None
    note_library(module)
    return library


@contextlib.contextmanager
def _reading(source: Source, kind: str) -> Iterator[Any]:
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
    with _reading(source, "a .npy file") as file:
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


def zip_content(source: Source, table: Choice) -> ColumnTable | Source:
    """The chosen array of a .npz file, or the chosen sheet of a workbook as CSV."""
    with _reading(source, "a spreadsheet or .npz archive") as file, zipfile.ZipFile(file) as zipped:
        check_size(source.name, sum(member.file_size for member in zipped.infolist()))
        members = zipped.namelist()
        if "xl/workbook.xml" in members:
            return _sheet(source, file, table)
        if not all(member.endswith(".npy") for member in members):
            raise InputError(f"{source.name} is not .npz or .xlsx; unpack it, or save it as CSV")
        arrays = {member[:-4]: _npy(source.name, zipped.open(member)) for member in members}
    notes = [f"{key}: {array}" for key, array in arrays.items() if array.dtype.kind in "US"]
    entries = {
        key: _Entry(key, a.ndim == 1 and not a.dtype.names, functools.partial(np.asarray, a))
        for key, a in arrays.items()
        if a.ndim
    }
    return _chosen(source, entries, table, notes)


def _chosen(
    source: Source, entries: dict[str, _Entry], table: Choice, notes: list[str]
) -> ColumnTable:
    """The one-dimensional arrays of a group are a table's columns. Each array is a table too."""
    groups: dict[str, list[_Entry]] = {}
    for key, entry in entries.items():
        if entry.is_column:
            groups.setdefault(key.rpartition("/")[0] or "columns", []).append(entry)
    tables = [*groups.items(), *((key, [e]) for key, e in entries.items() if not e.is_column)]
    whole = len(tables)
    tables += [(key, [entry]) for key, entry in entries.items() if entry.is_column]
    _, parts = tables[pick(source.name, [key for key, _ in tables], table, among=whole)]
    if parts[0].is_column:
        result = ColumnTable(source.name, [p.name for p in parts], [p.load for p in parts])
    else:
        result = array_table(source.name, parts[0].load(), parts[0].name)
    result.notes |= {-n: note for n, note in enumerate(notes, 1)}
    return result


def hdf5_table(source: Source, table: Choice) -> ColumnTable:
    h5py = _library("h5py", source)
    entries: dict[str, _Entry] = {}
    notes: list[str] = []

    def load(key: str) -> np.ndarray:
        with _reading(source, "HDF5") as file, h5py.File(file) as root:
            check_size(source.name, root[key].size * max(root[key].dtype.itemsize, 8))
            return root[key][()]

    def visit(key: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise InputError(
                f"{source.name} is in pandas's own layout; pass pandas.read_hdf(...) to the "
                "reader, or save it as CSV"
            )
        stated = [node.attrs[a] for a in node.attrs if re.search(r"(?i)units?$", a)]
        units = [
            u.decode() if isinstance(u, bytes) else str(u) for a in stated for u in np.ravel(a)
        ]
        is_array = isinstance(node, h5py.Dataset) and bool(node.shape)
        is_column = is_array and node.ndim == 1 and not node.dtype.names
        name = key.rpartition("/")[2]
        if is_column:
            name += "".join(f" [{unit}]" for unit in units)
        else:
            notes.extend(f"unit of {name or 'the file'} [{unit}]" for unit in units)
        if is_array:
            entries[key] = _Entry(name, is_column, functools.partial(load, key))

    with _reading(source, "HDF5") as file, h5py.File(file) as root:
        visit("", root)
        root.visititems(visit)
    return _chosen(source, entries, table, notes)


def root_table(source: Source, table: Choice) -> ColumnTable:
    uproot = _library("uproot", source)

    def load(key: str, name: str) -> np.ndarray:
        with _reading(source, "ROOT") as file, uproot.open(file) as root:
            branch = root[key][name]
            unpacked = getattr(branch, "uncompressed_bytes", 0)
            check_size(source.name, max(unpacked, 8 * root[key].num_entries))
            array = branch.array()
            if array.ndim != 1:
                raise InputError(
                    f"{source.name}: the branch {name!r} has a list in each entry; "
                    "choose one with a number for each event"
                )
            return array.to_numpy()

    with _reading(source, "ROOT") as file, uproot.open(file) as root:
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
    # A title is free text, or a list of leaves such as "x[3]/F".
    units = [re.search(r" \[[^\]]*\]$", title) for title in titles]
    names = [name + (unit[0] if unit else "") for name, unit in zip(branches, units, strict=True)]
    return ColumnTable(source.name, names, [functools.partial(load, key, b) for b in branches])


def _th1(name: str, histogram: Any) -> ColumnTable:
    x, y = (histogram.member(axis).member("fTitle") for axis in ("fXaxis", "fYaxis"))
    edges, counts = histogram.axis().edges(), histogram.values(flow=True)
    if outside := counts[0] + counts[-1]:
        warn(f"{name}: {outside:g} entries in the underflow and overflow bins are not used")
    x = re.sub(r"#(?=[a-z])", "", x)
    names = [f"{x} LOW".strip(), f"{x} HIGH".strip(), y or "counts"]
    return ColumnTable(name, names, [edges[:-1], edges[1:], counts[1:-1]], {0: histogram.title})


def _sheet(source: Source, file: Any, table: Choice) -> Source:
    load = functools.partial(_library("openpyxl", source).load_workbook, file, read_only=True)
    book = load(data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs store the wrong ones.
    used = [s for s in book.worksheets if any(any(c is not None for c in r) for r in s.values)]
    sheet = used[pick(source.name, [s.title for s in used], table)]
    formulas = load()[sheet.title]
    formulas.reset_dimensions()
    rows: list[list[str]] = []
    shares = set()
    for cells, written in zip(sheet.iter_rows(), formulas.values, strict=True):
        for i, (cell, formula) in enumerate(zip(cells, written, strict=True)):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(
                    f"{source.name}, row {len(rows) + 1}: a formula has no stored value; "
                    "open the workbook and save it again"
                )
            if isinstance(cell.value, int | float) and "%" in re.sub(
                r'".*?"|\\.', "", cell.number_format
            ):
                shares.add(i)
        rows.append(["" if c.value is None else " ".join(str(c.value).split()) for c in cells])
    # A cell shown as 50% holds 0.5, whatever the header says.
    for row in rows:
        for i in shares.intersection(range(len(row))):
            row[i] = re.sub(r"(?i)(?<!\d)%|percent\w*", "fraction", row[i])
    filled = sorted({i for row in rows for i, cell in enumerate(row) if cell})
    text = io.StringIO()
    for row in rows:
        kept = [row[i] if i < len(row) else "" for i in filled]
        csv.writer(text, delimiter=";", lineterminator="\n").writerow(kept if any(kept) else [])
    return Source(source.name, text.getvalue().encode())
