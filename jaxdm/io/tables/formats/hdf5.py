"""Read a group or an array of an HDF5 file as a table, with h5py.

HDF5 calls an array a dataset, and either a dataset or a group a node. A node's attributes can state
a unit, a scale or a mark for missing values, and these are honoured. Links are followed, and so are
virtual datasets, which are put together from parts of other files. Where HDF5 would fill in for
data that are not there, jaxdm warns or refuses.
"""

import contextlib
import functools
import os
import pathlib
import re
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.containers import (
    StoredArray,
    optional_library,
    reading,
    table_of_arrays,
)
from jaxdm.io.tables.formats.descriptions import with_described_unit
from jaxdm.io.tables.formats.path_options import TableChoice
from jaxdm.io.tables.formats.sources import SizeBudget, Source
from jaxdm.io.tables.layout.column_table import ColumnTable
from jaxdm.results.inputs import note_file

# h5py is optional, so its types are not imported.
_Group: TypeAlias = Any
_Dataset: TypeAlias = Any
_Node: TypeAlias = Any

_DEEPEST_VIRTUAL = 8  # virtual datasets that are nested deeper are taken for a loop
_TEXT_CHUNK = 2**20  # characters of text to read at a time

# Patterns for the names of attributes.
_UNITS = r"(?i).*units?"  # units, energy_unit
_DESCRIPTIONS = r"(?i)long_name|title|description"
_TIME_ZONES = r"(?i)time_?zone|tz"
_MISSING_VALUES = ("_FillValue", "missing_value")
# Attributes that other conventions use to scale the values, and the value that does nothing.
_OTHER_SCALES = {
    "scale|scal(e|ing) ?factor|scaling|factor|multiplier|conversion|gain|slope|unitsi": 1,
    "offset|intercept": 0,
}


def hdf5_table(source: Source, table: TableChoice) -> ColumnTable:
    """Open the chosen array or group as a table. Arrays are read only when they are used.

    A column's unit goes into its name. The units and descriptions of all other nodes, and any time
    zone, become notes: texts that a reader checks before it assumes a default unit.
    """
    arrays: dict[str, StoredArray] = {}
    notes: list[str] = []
    budget = SizeBudget(source.name)
    with _opened(source) as root:
        for path, node in _nodes(source, root):
            if "pandas_type" in node.attrs:
                raise InputError(
                    f"{source.name} is in pandas's own layout; pass pandas.read_hdf(...) to the "
                    "reader, or save it as CSV"
                )
            units = _attribute_texts(node, _UNITS)
            descriptions = _attribute_texts(node, _DESCRIPTIONS)
            notes += [f"time zone: {zone}" for zone in _attribute_texts(node, _TIME_ZONES)]
            is_array = bool(getattr(node, "shape", None))
            is_column = is_array and node.ndim == 1 and not node.dtype.names
            _, _, name = path.rpartition("/")
            if is_column:
                name += "".join(f" [{unit}]" for unit in units)
                for description in descriptions:
                    name = with_described_unit(name, description, has_unit=bool(units))
            else:
                notes += [f"unit of {name or 'the file'} [{unit}]" for unit in units]
                notes += descriptions
            if is_array:
                load = functools.partial(_load, source, budget, path)
                holds_numbers = node.dtype.kind in "biuf"  # booleans, integers or floats
                arrays[path] = StoredArray(name, is_column, load, holds_numbers)
    sorted_paths = sorted(arrays, key=lambda path: path.split("/"))
    return table_of_arrays(source, {path: arrays[path] for path in sorted_paths}, table, notes)


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[_Group]:
    """Open the file and give its root group.

    It is opened by its path if it has one, without which HDF5 cannot find the files it refers to.
    """
    h5py = optional_library("h5py", source)
    with reading(source, "HDF5") as file:
        if isinstance(source.content, bytes):
            root = h5py.File(file)
        else:
            root = h5py.File(os.path.abspath(source.content), "r", locking=False)
        with root:
            yield root


def _nodes(source: Source, root: _Group) -> Iterator[tuple[str, _Node]]:
    """Yield each group and then its datasets, with their paths, from the root downwards.

    A group comes once, however many links lead to it. Its datasets include those that it only links
    to. If all of them are soft links or were met in earlier groups, none is yielded, so that a
    group of aliases does not count as a further table.
    """
    waiting_groups = deque([("", root)])
    seen = {root}
    while waiting_groups:
        group_path, group = waiting_groups.popleft()
        yield group_path, group
        is_soft_link = {name: _is_soft_link(group, name) for name in group}
        dataset_paths: dict[_Dataset, str] = {}
        has_own_dataset = False
        # Soft links come last, so that a dataset with two names here goes by its real one.
        for name in sorted(is_soft_link, key=lambda name: is_soft_link[name]):
            child = _child(source, group, name)
            if child is None:
                continue
            path = f"{group_path}/{name}".lstrip("/")
            is_new = not is_soft_link[name] and child not in seen
            if is_new:
                seen.add(child)
            if hasattr(child, "shape"):  # a dataset
                dataset_paths.setdefault(child, path)
                has_own_dataset |= is_new
            elif is_new and hasattr(child, "keys"):  # a group
                waiting_groups.append((path, child))
        if has_own_dataset:
            for dataset, path in dataset_paths.items():
                yield path, dataset


def _is_soft_link(group: _Group, name: str) -> bool:
    """Tell whether the group's member is only a link to another path in the same file."""
    link = group.get(name, getlink=True)
    return hasattr(link, "path") and not hasattr(link, "filename")


def _child(source: Source, group: _Group, name: str) -> _Node | None:
    """Give the group's member of this name, or None with a warning if its link leads nowhere."""
    link = group.get(name, getlink=True)
    try:
        if hasattr(link, "filename"):
            _referenced_file(source, group, link.filename)  # raises if it is missing
        return group[name]
    except (InputError, KeyError, RuntimeError) as error:
        cause = error if isinstance(error, InputError) else f"{source.name}: it leads nowhere"
        warn(f"{cause}, so the link {name!r} is left out")
        return None


def _referenced_file(source: Source, node: _Node, name: str) -> pathlib.Path:
    """Find the file that a link or a virtual dataset names, in the places where HDF5 looks."""
    if isinstance(source.content, bytes):
        raise InputError(f"{source.name} refers to {name!r}, but is packed or piped in")
    folder = pathlib.Path(node.file.filename).parent
    named = pathlib.Path(name)
    places = [named, folder / named.name] if named.is_absolute() else [folder / named, named]
    for path in places:
        if path.is_file():
            return path
    raise InputError(f"{source.name} refers to the file {name!r}, which is missing")


def _attribute_texts(node: _Node, pattern: str) -> list[str]:
    """Give as text every value of the node's attributes whose names match `pattern`."""
    names = [name for name in node.attrs if re.fullmatch(pattern, name)]
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for name in names
        for value in np.ravel(node.attrs[name])
    ]


def _load(source: Source, budget: SizeBudget, path: str) -> np.ndarray:
    """Read the dataset at `path`, scaled and masked as its attributes say.

    Its size is charged to the `budget`, which limits the bytes that are read from one file. The
    checksum of any other file that holds its values is recorded. Texts of varying length are given
    as they are stored.
    """
    with _opened(source) as root:
        dataset = root[path]
        budget.spend(path, dataset.size * max(dataset.dtype.itemsize, 8))  # numbers become float64
        _check_all_stored(source, dataset, depth=0)
        if dataset.file != root.file:
            _record_checksum(pathlib.Path(dataset.file.filename))
        if dataset.dtype.hasobject:
            return _load_texts(dataset, budget, path)
        return _apply_attributes(f"{source.name}, {path!r}", dataset[()], dataset.attrs)


def _load_texts(dataset: _Dataset, budget: SizeBudget, path: str) -> np.ndarray:
    """Read texts of varying length in growing chunks, and check the size limit after each.

    Their size shows only as they are read, since many rows may share one text in the file.

    Each chunk is charged to the `budget`, under the dataset's `path` and the chunk's first row.
    """
    chunks = [dataset[:0]]
    start, rows = 0, 1
    while start < len(dataset):
        chunk = dataset[start : start + rows]
        chunks.append(chunk)
        size = sum(len(str(cell)) for cell in chunk.ravel())
        budget.spend(f"{path} from {start}", size)
        start += rows
        # Aim at `_TEXT_CHUNK` characters, going by this chunk, but at most double the rows.
        rows_that_fit = _TEXT_CHUNK * rows // max(size, 1)
        rows = int(np.clip(rows_that_fit, 1, 2 * rows))
    return np.concatenate(chunks)


def _check_all_stored(source: Source, dataset: _Dataset, depth: int) -> None:
    """Look for parts of a dataset that are not there, which HDF5 would fill with zeros.

    An ordinary dataset with such parts gives a warning, and a virtual one is refused. A dataset
    whose values are in external raw files is always refused. `depth` counts the virtual datasets
    that led to this one.
    """
    place = f"{source.name}: {dataset.name!r}"
    if dataset.external:
        raise InputError(f"{place} keeps its values in raw files; save them inside the HDF5 file")
    if dataset.is_virtual:
        _check_virtual(source, dataset, place, depth)
    elif _is_partly_written(dataset):
        warn(f"{place} has parts that were never written; they count as {dataset.fillvalue}")


def _check_virtual(source: Source, dataset: _Dataset, place: str, depth: int) -> None:
    """Refuse a virtual dataset unless its parts exist, fill it and share its unit and scale.

    `place` names the dataset in messages, and `depth` counts the virtual datasets that led to it.
    The checksum of each other file that holds a part is recorded.
    """
    if isinstance(source.content, bytes):
        raise InputError(f"{place} is a virtual dataset, so the file cannot be packed or piped in")
    if depth == _DEEPEST_VIRTUAL:
        raise InputError(f"{place} is a virtual dataset that leads back to itself")
    parts = dataset.virtual_sources()
    if sum(part.vspace.get_select_npoints() for part in parts) < dataset.size:
        raise InputError(f"{place} is a virtual dataset with parts that no file fills")
    for file_name, name in {(part.file_name, part.dset_name) for part in parts}:
        if file_name == ".":  # the same file
            path = pathlib.Path(dataset.file.filename)
        else:
            path = _referenced_file(source, dataset, file_name)
            _record_checksum(path)
        with _opened(Source(source.name, str(path))) as other_file:
            if name not in other_file:
                raise InputError(f"{place} takes values from {name!r}, which {path.name} lacks")
            # For the items of dictionaries, <= tests for a subset.
            if not _meaning(other_file[name]).items() <= _meaning(dataset).items():
                raise InputError(
                    f"{place} lacks the unit or the scale of {name!r} in {path.name}; give it the "
                    "same attributes"
                )
            _check_all_stored(source, other_file[name], depth + 1)


def _is_partly_written(dataset: _Dataset) -> bool:
    """Tell whether the file lacks the storage for some of a dataset's values."""
    if dataset.chunks is None:
        return dataset.size > 0 and dataset.id.get_storage_size() == 0
    chunks_needed = np.prod(np.ceil(np.divide(dataset.shape, dataset.chunks)))
    return dataset.id.get_num_chunks() < chunks_needed


def _meaning(dataset: _Dataset) -> dict[str, list[str]]:
    """Give the unit, scale, offset and marks for missing values that a dataset states, as texts.

    The result serves to compare a virtual dataset with its parts, and has a key only for what is
    stated. If no attribute names a unit, any that a description states counts instead.
    """
    patterns = [_UNITS, "scale_factor", "add_offset", *_MISSING_VALUES]
    meaning = {pattern: _attribute_texts(dataset, pattern) for pattern in patterns}
    descriptions = _attribute_texts(dataset, _DESCRIPTIONS)
    if not meaning[_UNITS]:
        described_units = [with_described_unit("", description) for description in descriptions]
        meaning["description"] = [unit for unit in described_units if unit]
    return {key: texts for key, texts in meaning.items() if texts}


def _record_checksum(path: pathlib.Path) -> None:
    """Record a further file that values come from, so that a result can name it."""
    with path.open("rb") as file:
        note_file(str(path), file)


def _apply_attributes(place: str, stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Scale the stored numbers and mask the missing ones, by the CF conventions:

        value = stored * scale_factor + add_offset

    A number is missing if, as stored, it equals `_FillValue` or `missing_value`. CF is the Climate
    and Forecast metadata standard, and `place` names the dataset in messages.
    """
    _refuse_other_scales(place, attributes)
    is_numeric = stored.dtype.kind in "iuf"
    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        if not is_numeric:
            raise InputError(f"{place}: scale_factor and add_offset need an array of plain numbers")
        scale = np.asarray(attributes.get("scale_factor", 1), float).item()
        offset = np.asarray(attributes.get("add_offset", 0), float).item()
        values = stored * np.float64(scale) + offset
    marks = [
        mark
        for name in _MISSING_VALUES
        if name in attributes
        for mark in np.ravel(attributes[name])
    ]
    if not is_numeric:
        return values
    is_missing = np.isin(stored, marks)
    if not is_missing.any():
        return values
    warn(f"{place}: {is_missing.sum()} values are marked as missing, and their rows are left out")
    return np.ma.masked_array(values, is_missing)


def _refuse_other_scales(place: str, attributes: Mapping[str, Any]) -> None:
    """Refuse an attribute such as "gain" or "offset", since it is unclear how to apply it."""
    for pattern, neutral_value in _OTHER_SCALES.items():
        for name in attributes:
            words = name.lower().replace("_", " ")
            is_other_scale = name != "scale_factor" and re.fullmatch(pattern, words)
            if is_other_scale and np.any(np.ravel(attributes[name]) != neutral_value):
                raise InputError(
                    f"{place}: the attribute {name!r} may rescale the values; apply it, or name "
                    "it scale_factor or add_offset"
                )
