"""HEPData's CSV, which stacks a block for each quantity, and its YAML."""

import re
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.choices import Choice, pick
from jaxdm.io.tables.fields import content, split
from jaxdm.io.tables.names import is_uncertainty
from jaxdm.io.tables.rows import ColumnTable
from jaxdm.io.tables.sources import Source

_MOST_YAML = 2**24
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

    if len(text) > _MOST_YAML:
        raise InputError(f"{name} is over the limit of 16 MiB for YAML; use the CSV")
    try:
        # This loader builds nothing but text, lists and tables.
        documents = list(yaml.load_all(text, yaml.BaseLoader))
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
        columns = [c for v in (*document["independent_variables"], *variables) for c in _columns(v)]
    except (KeyError, TypeError, AttributeError):
        columns = []
    if not columns:
        raise InputError(
            f"{name} is not a HEPData table: it needs independent_variables and "
            "dependent_variables, each with a header and values"
        )
    arrays = [np.array([c if isinstance(c, str) else "?" for c in v], object) for _, v in columns]
    return ColumnTable(name, [title for title, _ in columns], arrays)


def _variable_title(document: dict, variable: dict) -> str:
    parts = [variable["header"]["name"], document.get("name", "")]
    return "; ".join(filter(None, parts + [q["value"] for q in variable.get("qualifiers") or ()]))


def _columns(variable: dict) -> list[tuple[str, list[Any]]]:
    header, values = variable["header"], variable["values"]
    unit = " [" + header["units"] + "]" if header.get("units") else ""
    name = header["name"] + unit
    columns = []
    is_binned = bool(values) and all("low" in v and "high" in v for v in values)
    if not is_binned or all("value" in v for v in values):
        columns.append((name, [v["value"] for v in values]))
    if is_binned:
        columns += [(f"{name} {end.upper()}", [v[end] for v in values]) for end in ("low", "high")]
    errors = [v.get("errors") or [] for v in values]
    for i, error in enumerate(errors[0] if errors else ()):
        if all(len(each) > i and "symerror" in each[i] for each in errors):
            title = (error.get("label", "") + " error" + unit).strip()
            columns.append((title, [each[i]["symerror"] for each in errors]))
    return columns
