"""Tell a header from a title and from a data line gone wrong, and split it into names."""

import re

from jaxdm.io.tables.layout.fields import CELL_ERROR, filled, is_number, split
from jaxdm.io.tables.meaning.column_names import BRACKETS, names_a_quantity
from jaxdm.io.tables.meaning.conversion import is_unit

_UNIT = rf"(?:{BRACKETS}|(?i:[kmg]?ev_?(?:ee|er|nr|r)?|[kc]?m/s|s/[kc]?m|m?dru|units?)|%)"
_MISSING = re.compile(rf"(?i:n[./]?a\.?|null|none|missing|error|nil)|{CELL_ERROR}|[^\w%#]+")
_PROSE = re.compile(
    r"(?i)\b(curve|table|data|list|of|for|from|vs|versus|the|energies|recoil energy)\b"
)


def is_rule(line: str) -> bool:
    """Whether the line only underlines a header."""
    return "".join(line.split()).strip("-=+|_*,;") == "" and len(line.strip()) > 3


def is_unit_row(fields: list[str]) -> bool:
    """Whether the fields are units, as in a row below the names."""
    units = [re.fullmatch(_UNIT, field) and not is_number(field[1:-1]) for field in fields]
    said = [field for field in fields if field.strip("-\u2013\u2014")]
    # A lone dash is a missing value.
    only_units = all(map(is_unit, said)) and (bool(said) or filled(fields) > 1)
    return (any(units) or only_units) and not any(map(is_number, fields))


def has_free_number(text: str) -> bool:
    """Whether the text holds a number that is not part of a name (f1) or a unit ([1e-3 s/km])."""
    return re.search(r"(?<![\w^-])-?\d|\d\.\d", re.sub(BRACKETS, "", text)) is not None


def are_names(fields: list[str]) -> bool:
    """Whether the fields are surely names, although some have figures, as in "mass, -2sigma"."""
    plain = [field for field in fields if not has_free_number(field)]
    return filled(fields) > 1 and not any(map(is_number, fields)) and names_a_quantity(plain)


def resembles_data(fields: list[str], numeric: tuple[bool, ...]) -> bool:
    """Whether a line could be a damaged row of a table whose number columns are `numeric`."""
    if fields and is_number(fields[0]):
        return True
    if are_names(fields):
        return False
    if filled(fields) > 1 and not any(map(is_number, fields)):
        # Among names, "error" is one more, and not a spreadsheet's word for a bad value.
        fields = ["name" if field.lower() == "error" else field for field in fields]
    if filled(fields) > len(numeric):
        return _resembles_value(" ".join(fields))
    return any(_resembles_value(f) for f, number in zip(fields, numeric, strict=False) if number)


def _resembles_value(field: str) -> bool:
    if is_number(field) or is_number(field.strip("()[]")) or _MISSING.fullmatch(field):
        return True
    if re.match(r"[^\W\d_]{3,}\s*(/|per\b)", field):
        return False  # Such as "Events / 2 keV".
    words = [word for word in re.findall(r"[^\W\d_]+", field) if not re.fullmatch(_UNIT, word)]
    return has_free_number(field) and len(words) <= 1


def column_names(line: str, separator: str | None, least: int, most: int) -> list[str] | None:
    """The names in a line, or None unless it names between `least` and `most` columns."""
    if separator and separator in line:
        names = split(line, separator)
        if len(names) >= least and filled(names) <= most:
            return names[: max(least, filled(names))]
    if least == 1:
        return [line.strip().strip('"')]
    # A header in a comment is often not separated the way the numbers are.
    for names in _other_splits(line.strip()):
        if len(names) == least:
            return names
    return None


def _other_splits(line: str) -> list[list[str]]:
    splits = [[name for name in split(line, mark) if name] for mark in ";\t,|"]
    splits.append(re.split(r"\s{2,}", line))
    if '"' in line:
        splits.append(split(line, None))
    if not _PROSE.search(line):
        splits.append(re.findall(rf"(?:{BRACKETS}|\S)+(?:\s+(?:in\s+|/\s*)?{_UNIT}(?!\S))*", line))
    splits.append(re.split(r"(?<=[\])])\s+(?![\[(])", line))
    return splits
