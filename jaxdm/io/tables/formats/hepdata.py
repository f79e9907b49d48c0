"""Read the tables that experiments publish on HEPData, as its CSV or as its YAML.

HEPData calls the axes of a table its independent variables, and the quantities that are given
against them its dependent variables. A qualifier is a remark on one, such as "Limit: Observed".

The CSV stacks one small table for each dependent variable, under lines that start with "#:". The
YAML lists each variable with all of its values:

    independent_variables:
    - header: {name: Energy, units: keV}
      values: [{low: 2, high: 4}, {low: 4, high: 8}]
    dependent_variables:
    - header: {name: Efficiency}
      values: [{value: 0.4}, {value: 0.9}]

That becomes the columns "Energy [keV] LOW", "Energy [keV] HIGH" and "Efficiency".

Throughout, `source` is what messages call the file, and `table` is the user's choice among its
tables, by name or by number from 1, or None.
"""

import collections
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.path_options import TableChoice, chosen_table_index
from jaxdm.io.tables.formats.sources import Source
from jaxdm.io.tables.layout.column_table import ColumnTable
from jaxdm.io.tables.layout.fields import split_fields, without_comment
from jaxdm.io.tables.meaning.column_names import is_uncertainty
from jaxdm.quantities.headings import heading
from jaxdm.results.inputs import note_library

GAP_MARKS = ("-",)
"""What HEPData writes for a value that it lacks."""

_Yaml: TypeAlias = dict[str, Any]  # a mapping from the file, whose entries are not yet checked

_MOST_YAML_CHARACTERS = 2**24
_DEEPEST_YAML = 100
_NULL = ("", "null", "Null", "NULL", "~", "None")  # YAML's ways to write nothing, read as text

_METADATA = re.compile(r'"?#:')  # the start of "#: name: Table 1", which may be quoted
_ABOUT_THE_FILE = re.compile(r"(table_doi|description|data_file|keyword)\b")  # keys of such lines
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?\.?\d')
# An open bin that is written as a value: "> 40", "$<2$".
_BOUND = re.compile(r"\$?\s*(?P<sign>[<>≤≥])=?\s*\$?\s*(?P<edge>[\d.eE+-]+)\$?")


class _Column(NamedTuple):
    name: str
    cells: list[object]  # text, unless the file is malformed


def is_csv(start: str) -> bool:
    """Tell from a file's first text whether it is HEPData's CSV: a line starts with "#:"."""
    return re.search(r'(?:^|[\r\n])"?#:', start) is not None


def is_yaml(start: str) -> bool:
    """Tell from a file's first text whether it is HEPData's YAML: it has the key of variables."""
    return re.search(r"(?:^|[\r\n{])\s*\"?(in)?dependent_variables\"?\s*:", start) is not None


def csv_table_text(source: str, text: str, table: TableChoice) -> Source:
    """Cut the chosen table out of a CSV file's text, and give it as a file in memory.

    Blank lines stand for the tables above it, so that its lines keep their numbers.
    """
    lines = [line.strip('"') if _METADATA.match(line) else line for line in text.split("\n")]
    starts = _csv_table_starts(lines)
    ends = [*starts[1:], len(lines)]
    tables = [lines[start:end] for start, end in zip(starts, ends, strict=True)]
    index = chosen_table_index(source, [_csv_title(part) for part in tables], table)
    chosen_text = "\n" * starts[index] + "\n".join(tables[index])
    return Source(source, chosen_text.encode())


def _csv_table_starts(lines: list[str]) -> list[int]:
    """Give the index of each table's first line.

    Once a table has numbers, the next starts at a line of metadata or at a header after a gap.
    """
    starts = [0]
    has_data = False
    for index, line in enumerate(lines):
        if _STARTS_WITH_NUMBER.match(line):
            has_data = True
        elif has_data:
            is_header = without_comment(line) and not without_comment(lines[index - 1])
            if is_header or _METADATA.match(line):
                starts.append(index)
                has_data = False
    if not has_data and len(starts) > 1 and not any(map(without_comment, lines[starts[-1] :])):
        starts.pop()  # Comments at the end of the file are no further table.
    return starts


def _csv_title(lines: list[str]) -> str:
    """Name a table by its quantity, its own name and its qualifiers.

    >>> _csv_title(["#: name: Table 1", "#: Limit,Observed", "mass,sigma [pb],error +"])
    'sigma [pb]; Table 1; Observed'
    """
    header = next((line for line in lines if without_comment(line)), "")
    separator = next((mark for mark in ";\t," if mark in header), None)
    names = [name for name in split_fields(header, separator) if name and not is_uncertainty(name)]
    parts = names[-1:]
    for line in lines:
        if _METADATA.match(line):
            entry = line[2:].strip()
            if not _ABOUT_THE_FILE.match(entry):
                value = re.split(r"^name:|,", entry.rstrip(",;"))[-1]
                parts.append(value.strip())
    return "; ".join(parts)


def yaml_table(source: str, text: str, table: TableChoice) -> ColumnTable:
    """Read the independent variables, with the chosen dependent one or else with all of them."""
    documents = _load_yaml(source, text)
    try:
        columns = _chosen_columns(source, documents, table)
    except (KeyError, TypeError, AttributeError):  # The YAML has some other structure.
        columns = []
    if not columns:
        raise InputError(
            f"{source} is not a HEPData table: it needs independent_variables and "
            "dependent_variables, each with a header and values"
        )
    # A list or a mapping in place of a value becomes "?", which is refused if it is used.
    arrays = [
        np.array([cell if isinstance(cell, str) else "?" for cell in column.cells], object)
        for column in columns
    ]
    return ColumnTable(source, [column.name for column in columns], arrays)


def _load_yaml(source: str, text: str) -> list[object]:
    """Parse each YAML document in the text. Numbers stay text, to be read like any table's."""
    import yaml

    note_library("pyyaml")
    # These loaders build nothing but text, lists and mappings.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        _check_expanded_size(source, len(text), yaml.parse(text, loader))
        return list(yaml.load_all(text, loader))
    except (yaml.YAMLError, RecursionError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{source} is not valid YAML: {reason}") from None


def _check_expanded_size(source: str, size: int, parser_events: Iterable[Any]) -> None:
    """Refuse YAML of `size` characters that nests too deep, or is too long once expanded.

    YAML can mark a part with an anchor and repeat it by an alias, so that a short text stands for
    a huge one. This adds up what the aliases stand for, without building it.

    `parser_events` are PyYAML's, which mark each value and the start and end of each list or
    mapping.
    """
    import yaml

    anchored_sizes: dict[str, int] = {}
    open_nodes: list[tuple[str | None, int]] = []  # the anchor and the expanded start of each
    added = 0  # by the aliases so far
    for event in parser_events:
        if isinstance(event, yaml.AliasEvent):
            added += anchored_sizes.get(event.anchor, 0)
        elif isinstance(event, yaml.NodeEvent):
            open_nodes.append((event.anchor, event.start_mark.index + added))
        if isinstance(event, yaml.ScalarEvent | yaml.CollectionEndEvent):
            anchor, start = open_nodes.pop()
            if anchor is not None:
                anchored_sizes[anchor] = event.end_mark.index + added - start
        if size + added > _MOST_YAML_CHARACTERS:
            counting = ", with its aliases written out" if added else ""
            raise InputError(
                f"{source} is over the limit of 16 MiB for YAML{counting}; use the CSV"
            )
        if len(open_nodes) > _DEEPEST_YAML:
            raise InputError(f"{source} nests its lists over {_DEEPEST_YAML} deep")


def _chosen_columns(source: str, documents: list[object], table: TableChoice) -> list[_Column]:
    """Give the columns of the chosen dependent variable, after those of its document's axes.

    A YAML file may hold several documents, each with its own axes. With one document and no choice,
    all of its dependent variables are taken.
    """
    tables = [
        document
        for document in documents
        if isinstance(document, dict) and "dependent_variables" in document
    ]
    choices = [
        (document, variable) for document in tables for variable in document["dependent_variables"]
    ]
    if len(tables) == 1 and (table is None or not choices):
        document = tables[0]
        variables = document["dependent_variables"]
    else:
        titles = [_variable_title(document, variable) for document, variable in choices]
        document, variable = choices[chosen_table_index(source, titles, table)]
        variables = [variable]
    columns = []
    for axis in document["independent_variables"]:
        columns += _variable_columns(axis, qualifier="")
    for variable, qualifier in zip(variables, _distinguishing_qualifiers(variables), strict=True):
        columns += _variable_columns(variable, qualifier)
    return columns


def _list_under(mapping: _Yaml, key: str) -> list[_Yaml]:
    """Give the list under a key, which is empty if the key is absent or null."""
    value = mapping.get(key)
    return [] if value is None or value in _NULL else value


def _qualifiers(variable: _Yaml) -> list[str]:
    """List the texts of a variable's qualifiers, such as "Observed"."""
    return [qualifier["value"] for qualifier in _list_under(variable, "qualifiers")]


def _variable_title(document: _Yaml, variable: _Yaml) -> str:
    """Name a dependent variable for the user to choose, as in "sigma; Table 1; Observed"."""
    parts = [variable["header"]["name"], document.get("name", "")[:200], *_qualifiers(variable)]
    return "; ".join(part for part in parts if part)


def _distinguishing_qualifiers(variables: list[_Yaml]) -> list[str]:
    """Give for each variable the words that tell it from others of its name, such as "Observed".

    A qualifier with a unit is left out, since that would pass for the column's own.
    """
    name_uses = collections.Counter(variable["header"]["name"] for variable in variables)
    qualifier_uses = collections.Counter(
        text for variable in variables for text in _qualifiers(variable)
    )
    distinctions = []
    for variable in variables:
        namesakes = name_uses[variable["header"]["name"]]
        texts = [
            text
            for text in _qualifiers(variable)
            if namesakes > 1 and qualifier_uses[text] != namesakes and not heading(text).units
        ]
        distinctions.append(" ".join(texts))
    return distinctions


def _variable_columns(variable: _Yaml, qualifier: str) -> list[_Column]:
    """Give a variable's columns: its values, its bins' edges and its errors, where it has them.

    The `qualifier` is added to their names, to tell the variable from others of the same name.
    """
    entries = variable["values"]
    unit = _unit_suffix(variable)
    name = (variable["header"]["name"] + " " + qualifier).strip() + unit
    edges = [pair for pair in map(_bin_edges, entries) if pair is not None]
    is_binned = len(edges) == len(entries) and any("low" in entry for entry in entries)

    columns = []
    if not is_binned or _has_usable_centres(entries, last_edge=edges[-1][1]):
        values = ["-" if entry["value"] in _NULL else entry["value"] for entry in entries]
        columns.append(_Column(name, values))
    if is_binned:
        columns.append(_Column(f"{name} LOW", [low for low, _ in edges]))
        columns.append(_Column(f"{name} HIGH", [high for _, high in edges]))
    return columns + _error_columns(entries, unit)


def _unit_suffix(variable: _Yaml) -> str:
    """Give the unit in a variable's header and any in its qualifiers, as in " [keV]", or ""."""
    units = [variable["header"].get("units", "")]
    for qualifier in _list_under(variable, "qualifiers"):
        if qualifier.get("name", "").lower() in ("unit", "units"):
            units.append(qualifier["value"])
    return "".join(" [" + unit + "]" for unit in units if unit not in _NULL)


def _bin_edges(entry: _Yaml) -> tuple[str, str] | None:
    """Give the low and the high edge of an entry that is a bin, and None for a plain value.

    An open bin lacks an edge, or has a value such as "> 40". It starts at 0 or ends at infinity.
    """
    if "low" in entry or "high" in entry:
        low, high = entry.get("low", ""), entry.get("high", "")
        if low in (*_NULL, "-inf", "-.inf"):
            low = "0"
        if high in _NULL:
            high = "inf"
        return low, high
    bound = _BOUND.fullmatch(str(entry["value"])[:50])
    if bound is None:
        return None
    return (bound["edge"], "inf") if bound["sign"] in ">≥" else ("0", bound["edge"])


def _has_usable_centres(bins: list[_Yaml], last_edge: str) -> bool:
    """Tell whether a binned variable gets a column of values, as well as those of its edges.

    It does if every bin has a value and a low edge, and `last_edge`, the last bin's high edge, is
    not infinite.
    """
    is_open = last_edge.lstrip("+.").lower() in ("inf", "infinity")
    return not is_open and all("value" in entry and "low" in entry for entry in bins)


def _error_columns(entries: list[_Yaml], unit: str) -> list[_Column]:
    """Give a column for each symmetric error that all of a variable's entries have.

    Errors are matched by their position in each entry's list. `unit`, such as " [keV]", ends each
    name.
    """
    errors_by_row = [_list_under(entry, "errors") for entry in entries]
    if not errors_by_row:
        return []
    columns = []
    for index, error in enumerate(errors_by_row[0]):
        if all(len(errors) > index and "symerror" in errors[index] for errors in errors_by_row):
            name = (error.get("label", "") + " error" + unit).strip()
            columns.append(_Column(name, [errors[index]["symerror"] for errors in errors_by_row]))
    return columns
