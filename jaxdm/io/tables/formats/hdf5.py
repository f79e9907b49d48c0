"""HDF5 files, with their attributes, their links and their virtual datasets."""

import contextlib
import functools
import os
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.containers import Entry, chosen_table, library, reading
from jaxdm.io.tables.formats.descriptions import described
from jaxdm.io.tables.formats.path_options import Choice
from jaxdm.io.tables.formats.sources import Budget, Source
from jaxdm.io.tables.layout.rows import ColumnTable
from jaxdm.results.inputs import note_file

_DEEPEST_VIRTUAL = 8
_UNITS, _DESCRIPTIONS = r"(?i).*units?", r"(?i)long_name|title|description"
_FILLS = ("_FillValue", "missing_value")
# Attributes that other conventions use to scale the values, and the value that does nothing.
_OTHER_SCALES = {
    "scale|scal(e|ing) ?factor|scaling|factor|multiplier|conversion|gain|slope|unitsi": 1,
    "offset|intercept": 0,
}


def hdf5_table(source: Source, table: Choice) -> ColumnTable:
    """The chosen array or group. Arrays are read only when they are used."""
    entries: dict[str, Entry] = {}
    notes: list[str] = []
    load = functools.partial(_load, source, Budget(source.name))
    with _opened(source) as root:
        for key, node in _nodes(source, root):
            if "pandas_type" in node.attrs:
                raise InputError(
                    f"{source.name} is in pandas's own layout; pass pandas.read_hdf(...) to the "
                    "reader, or save it as CSV"
                )
            units = _texts(node, _UNITS)
            descriptions = _texts(node, _DESCRIPTIONS)
            notes.extend(f"time zone: {zone}" for zone in _texts(node, r"(?i)time_?zone|tz"))
            is_array = bool(getattr(node, "shape", None))
            is_column = is_array and node.ndim == 1 and not node.dtype.names
            name = key.rpartition("/")[2]
            if is_column:
                name += "".join(f" [{unit}]" for unit in units)
                for description in descriptions:
                    name = described(name, description, has_unit=bool(units))
            else:
                notes.extend(f"unit of {name or 'the file'} [{unit}]" for unit in units)
                notes.extend(descriptions)
            if is_array:
                holds_numbers = node.dtype.kind in "biuf"
                entries[key] = Entry(name, is_column, functools.partial(load, key), holds_numbers)
    in_order = sorted(entries, key=lambda key: key.split("/"))
    return chosen_table(source, {key: entries[key] for key in in_order}, table, notes)


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[Any]:
    """By its path if it has one, without which HDF5 cannot find the files that it refers to."""
    h5py = library("h5py", source)
    with reading(source, "HDF5") as file:
        if isinstance(source.content, bytes):
            root = h5py.File(file)
        else:
            root = h5py.File(os.path.abspath(source.content), "r", locking=False)
        with root:
            yield root


def _nodes(source: Source, root: Any) -> Iterator[tuple[str, Any]]:
    """Each group and its datasets, with their paths.

    A group comes once, however many links lead to it. A dataset that another group holds is also
    a column of this one, unless this one only links to others.
    """
    waiting, seen = [("", root)], {root}
    while waiting:
        path, group = waiting.pop(0)
        yield path, group
        is_soft = {name: _is_soft_link(group, name) for name in group}
        datasets: dict[Any, str] = {}
        has_own = False
        for name in sorted(is_soft, key=is_soft.__getitem__):
            if (child := _child(source, group, name)) is None:
                continue
            key, is_new = f"{path}/{name}".lstrip("/"), not is_soft[name] and child not in seen
            if is_new:
                seen.add(child)
            if hasattr(child, "shape"):
                datasets.setdefault(child, key)
                has_own |= is_new
            elif is_new and hasattr(child, "keys"):
                waiting.append((key, child))
        if has_own:
            yield from ((key, dataset) for dataset, key in datasets.items())


def _is_soft_link(group: Any, name: str) -> bool:
    link = group.get(name, getlink=True)
    return hasattr(link, "path") and not hasattr(link, "filename")


def _child(source: Source, group: Any, name: str) -> Any:
    """None, with a warning, if a link leads nowhere."""
    link = group.get(name, getlink=True)
    try:
        if hasattr(link, "filename"):
            _file_beside(source, group, link.filename)
        return group[name]
    except (InputError, KeyError, RuntimeError) as error:
        cause = error if isinstance(error, InputError) else f"{source.name}: it leads nowhere"
        warn(f"{cause}, so the link {name!r} is left out")
        return None


def _file_beside(source: Source, node: Any, name: str) -> pathlib.Path:
    """The file that a link or a virtual dataset names, in the places where HDF5 looks for it."""
    if isinstance(source.content, bytes):
        raise InputError(f"{source.name} refers to {name!r}, but is packed or piped in")
    folder, named = pathlib.Path(node.file.filename).parent, pathlib.Path(name)
    places = [named, folder / named.name] if named.is_absolute() else [folder / named, named]
    for path in places:
        if path.is_file():
            return path
    raise InputError(f"{source.name} refers to the file {name!r}, which is missing")


def _texts(node: Any, pattern: str) -> list[str]:
    values = [np.ravel(node.attrs[name]) for name in node.attrs if re.fullmatch(pattern, name)]
    return [
        x.decode(errors="replace") if isinstance(x, bytes) else str(x) for v in values for x in v
    ]


def _load(source: Source, budget: Budget, key: str) -> np.ndarray:
    with _opened(source) as root:
        dataset = root[key]
        budget.spend(key, dataset.size * max(dataset.dtype.itemsize, 8))
        _check_stored(source, dataset, 0)
        if dataset.file != root.file:
            _note(pathlib.Path(dataset.file.filename))
        if dataset.dtype.hasobject:
            return _of_varying_length(dataset, budget, key)
        return _as_meant(f"{source.name}, {key!r}", dataset[()], dataset.attrs)


def _of_varying_length(dataset: Any, budget: Budget, key: str) -> np.ndarray:
    """Texts, whose size shows only as they are read. Many may share one in the file."""
    parts, start, rows = [dataset[:0]], 0, 1
    while start < len(dataset):
        parts.append(dataset[start : start + rows])
        size = sum(len(str(cell)) for cell in parts[-1].ravel())
        budget.spend(f"{key} from {start}", size)
        start, rows = start + rows, int(np.clip(2**20 * rows // max(size, 1), 1, 2 * rows))
    return np.concatenate(parts)


def _check_stored(source: Source, dataset: Any, depth: int) -> None:
    """Refuse a dataset with parts that are not there, which HDF5 would fill with zeros."""
    where = f"{source.name}: {dataset.name!r}"
    if dataset.external:
        raise InputError(f"{where} keeps its values in raw files; save them inside the HDF5 file")
    if not dataset.is_virtual:
        if _is_partly_written(dataset):
            warn(f"{where} has parts that were never written; they count as {dataset.fillvalue}")
        return
    if isinstance(source.content, bytes):
        raise InputError(f"{where} is a virtual dataset, so the file cannot be packed or piped in")
    if depth == _DEEPEST_VIRTUAL:
        raise InputError(f"{where} is a virtual dataset that leads back to itself")
    mappings = dataset.virtual_sources()
    if sum(mapping.vspace.get_select_npoints() for mapping in mappings) < dataset.size:
        raise InputError(f"{where} is a virtual dataset with parts that no file fills")
    for file, name in {(mapping.file_name, mapping.dset_name) for mapping in mappings}:
        path = pathlib.Path(dataset.file.filename)
        if file != ".":
            _note(path := _file_beside(source, dataset, file))
        with _opened(Source(source.name, str(path))) as other:
            if name not in other:
                raise InputError(f"{where} takes values from {name!r}, which {path.name} lacks")
            if not _meaning(other[name]).items() <= _meaning(dataset).items():
                raise InputError(
                    f"{where} lacks the unit or the scale of {name!r} in {path.name}; give it the "
                    "same attributes"
                )
            _check_stored(source, other[name], depth + 1)


def _is_partly_written(dataset: Any) -> bool:
    if dataset.chunks is None:
        return dataset.size > 0 and dataset.id.get_storage_size() == 0
    chunks = np.prod(np.ceil(np.divide(dataset.shape, dataset.chunks)))
    return dataset.id.get_num_chunks() < chunks


def _meaning(dataset: Any) -> dict[str, list[str]]:
    """The attributes that change what its numbers mean."""
    patterns = [_UNITS, "scale_factor", "add_offset", *_FILLS]
    meaning = {pattern: _texts(dataset, pattern) for pattern in patterns}
    descriptions = (described("", text) for text in _texts(dataset, _DESCRIPTIONS))
    meaning["description"] = [text for text in descriptions if text and not meaning[_UNITS]]
    return {key: texts for key, texts in meaning.items() if texts}


def _note(path: pathlib.Path) -> None:
    with path.open("rb") as file:
        note_file(str(path), file)


def _as_meant(where: str, stored: np.ndarray, attributes: Any) -> np.ndarray:
    """With the `scale_factor`, the `add_offset` and the missing values of the CF conventions."""
    for pattern, neutral in _OTHER_SCALES.items():
        for name in attributes:
            is_other = name != "scale_factor" and re.fullmatch(
                pattern, name.lower().replace("_", " ")
            )
            if is_other and np.any(np.ravel(attributes[name]) != neutral):
                raise InputError(
                    f"{where}: the attribute {name!r} may rescale the values; apply it, or name "
                    "it scale_factor or add_offset"
                )
    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        if stored.dtype.kind not in "iuf":
            raise InputError(f"{where}: scale_factor and add_offset need an array of plain numbers")
        scale = np.asarray(attributes.get("scale_factor", 1), float).item()
        values = (
            stored * np.float64(scale) + np.asarray(attributes.get("add_offset", 0), float).item()
        )
    fills = [fill for name in _FILLS if name in attributes for fill in np.ravel(attributes[name])]
    if stored.dtype.kind not in "iuf" or not (is_missing := np.isin(stored, fills)).any():
        return values
    warn(f"{where}: {is_missing.sum()} values are marked as missing, and their rows are left out")
    return np.ma.masked_array(values, is_missing)
