"""HEPData's CSV, which stacks a block for each quantity, and its YAML."""

import collections
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.path_options import Choice, pick
from jaxdm.io.tables.formats.sources import Source
from jaxdm.io.tables.layout.fields import content, split
from jaxdm.io.tables.layout.rows import ColumnTable
from jaxdm.io.tables.meaning.column_names import is_uncertainty
from jaxdm.quantities.headings import heading
from jaxdm.results.inputs import note_library

NO_VALUE = ("-",)

_MOST_YAML, _DEEPEST_YAML = 2**24, 100
_NULL = ("", "null", "Null", "NULL", "~", "None")
_METADATA = re.compile(r'"?#:')
_ABOUT_THE_FILE = re.compile(r"(table_doi|description|data_file|keyword)\b")


def is_csv(start: str) -> bool:
    return re.search(r'(?:^|[\r\n])"?#:', start) is not None


def is_yaml(start: str) -> bool:
    return re.search(r"(?:^|[\r\n{])\s*\"?(in)?dependent_variables\"?\s*:", start) is not None


def csv_block(name: str, text: str, table: Choice) -> Source:
    """One block, with blank lines for those above it so that its lines keep their numbers."""
    lines = [line.strip('"') if _METADATA.match(line) else line for line in text.split("\n")]
    starts, has_data = [0], False
    for i, line in enumerate(lines):
        is_data = re.match(r'[\s"]*[-+]?\.?\d', line) is not None
        is_header = has_data and content(line) and not is_data and not content(lines[i - 1])
        if has_data and (_METADATA.match(line) or is_header):
            starts.append(i)
            has_data = False
        has_data |= is_data
    if not has_data and len(starts) > 1 and not any(map(content, lines[starts[-1] :])):
        starts.pop()
    blocks = [lines[a:b] for a, b in zip(starts, [*starts[1:], len(lines)], strict=True)]
    index = pick(name, [_title(block) for block in blocks], table)
    return Source(name, ("\n" * starts[index] + "\n".join(blocks[index])).encode())


def _title(block: list[str]) -> str:
    """The block's quantity, then its name and qualifiers."""
    header = next(filter(content, block), "")
    names = split(header, next((mark for mark in ";\t," if mark in header), None))
    quantity = [name for name in names if name and not is_uncertainty(name)][-1:]
    said = [line[2:].strip() for line in block if _METADATA.match(line)]
    about = [text for text in said if not _ABOUT_THE_FILE.match(text)]
    return "; ".join(quantity + [re.split(r"^name:|,", t.rstrip(",;"))[-1].strip() for t in about])


def yaml_table(name: str, text: str, table: Choice) -> ColumnTable:
    """The independent variables, with the dependent one chosen or else with all of them."""
    import yaml

    note_library("pyyaml")
    # These loaders build nothing but text, lists and tables.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        _check_expanded(name, len(text), yaml.parse(text, loader))
        documents = list(yaml.load_all(text, loader))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid YAML: {' '.join(str(error).split())[:160]}"
        ) from None
    try:
        found = [d for d in documents if isinstance(d, dict) and "dependent_variables" in d]
        pairs = [(d, [variable]) for d in found for variable in d["dependent_variables"]]
        if len(found) == 1 and (table is None or not pairs):
            document, variables = found[0], found[0]["dependent_variables"]
        else:
            titles = [_variable_title(d, variable) for d, (variable,) in pairs]
            document, variables = pairs[pick(name, titles, table)]
        columns = [c for v in document["independent_variables"] for c in _columns(v, "")]
        for variable, qualifier in zip(variables, _telling_qualifiers(variables), strict=True):
            columns += _columns(variable, qualifier)
    except (KeyError, TypeError, AttributeError):
        columns = []
    if not columns:
        raise InputError(
            f"{name} is not a HEPData table: it needs independent_variables and "
            "dependent_variables, each with a header and values"
        )
    arrays = [np.array([c if isinstance(c, str) else "?" for c in v], object) for _, v in columns]
    return ColumnTable(name, [title for title, _ in columns], arrays)


def _check_expanded(name: str, size: int, events: Iterable[Any]) -> None:
    """Refuse YAML of `size` characters that is too long with each of its aliases written out."""
    import yaml

    of_anchors: dict[str, int] = {}
    opened: list[tuple[str | None, int]] = []  # each open list or table: its anchor and its start
    added = 0  # by the aliases so far
    for event in events:
        if isinstance(event, yaml.AliasEvent):
            added += of_anchors.get(event.anchor, 0)
        elif isinstance(event, yaml.NodeEvent):
            opened.append((event.anchor, event.start_mark.index + added))
        if isinstance(event, yaml.ScalarEvent | yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            if anchor is not None:
                of_anchors[anchor] = event.end_mark.index + added - start
        if size + added > _MOST_YAML:
            counting = ", with its aliases written out" if added else ""
            raise InputError(f"{name} is over the limit of 16 MiB for YAML{counting}; use the CSV")
        if len(opened) > _DEEPEST_YAML:
            raise InputError(f"{name} nests its lists over {_DEEPEST_YAML} deep")


def _qualifiers(variable: dict) -> list[str]:
    return [qualifier["value"] for qualifier in _listed(variable.get("qualifiers"))]


def _listed(value: Any) -> list[Any]:
    return [] if value is None or value in _NULL else value


def _variable_title(document: dict, variable: dict) -> str:
    parts = [variable["header"]["name"], document.get("name", "")[:200], *_qualifiers(variable)]
    return "; ".join(filter(None, parts))


def _telling_qualifiers(variables: list[dict]) -> list[str]:
    """For variables that share a name, the words that tell them apart, such as "Observed"."""
    names = collections.Counter(variable["header"]["name"] for variable in variables)
    uses = collections.Counter(text for variable in variables for text in _qualifiers(variable))
    told = []
    for variable in variables:
        namesakes = names[variable["header"]["name"]]
        own = [text for text in _qualifiers(variable) if 1 < namesakes != uses[text]]
        told.append(" ".join(text for text in own if not heading(text).units))
    return told


def _edges(entry: dict) -> tuple[str, str] | None:
    """Those of a bin. An open one lacks an edge, or has a value such as "> 40"."""
    if "low" in entry or "high" in entry:
        low, high = entry.get("low", ""), entry.get("high", "")
        return "0" if low in (*_NULL, "-inf", "-.inf") else low, "inf" if high in _NULL else high
    if bound := re.fullmatch(r"\$?\s*([<>≤≥])=?\s*\$?\s*([\d.eE+-]+)\$?", str(entry["value"])[:50]):
        return (bound[2], "inf") if bound[1] in ">≥" else ("0", bound[2])
    return None


def _columns(variable: dict, qualifier: str) -> list[tuple[str, list[Any]]]:
    header, values = variable["header"], variable["values"]
    stated = [
        q["value"]
        for q in _listed(variable.get("qualifiers"))
        if q.get("name", "").lower() in ("unit", "units")
    ]
    unit = "".join(" [" + u + "]" for u in (header.get("units", ""), *stated) if u not in _NULL)
    name = (header["name"] + " " + qualifier).strip() + unit
    columns = []
    edges = [pair for pair in map(_edges, values) if pair is not None]
    is_binned = len(edges) == len(values) and any("low" in v for v in values)
    is_open = is_binned and edges[-1][1].lstrip("+.").lower() in ("inf", "infinity")
    if not is_binned or (all("value" in v and "low" in v for v in values) and not is_open):
        columns.append((name, ["-" if v["value"] in _NULL else v["value"] for v in values]))
    if is_binned:
        lows, highs = map(list, zip(*edges, strict=True))
        columns += [(f"{name} LOW", lows), (f"{name} HIGH", highs)]
    errors = [_listed(v.get("errors")) for v in values]
    for i, error in enumerate(errors[0] if errors else ()):
        if all(len(each) > i and "symerror" in each[i] for each in errors):
            title = (error.get("label", "") + " error" + unit).strip()
            columns.append((title, [each[i]["symerror"] for each in errors]))
    return columns
