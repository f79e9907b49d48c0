"""Find the header among the lines above a text table's rows, and split it into names.

Such a line may be a title, a comment, the header, a row of units, a rule of dashes, or a row of
data gone wrong. The last must not be skipped as a title, since an event would then be lost.
"""

import re

from jaxdm.io.tables.layout.fields import (
    CELL_ERROR,
    NumberedLines,
    filled_width,
    is_number,
    split_fields,
)
from jaxdm.io.tables.meaning.column_names import BRACKETS, names_a_quantity, names_an_axis
from jaxdm.io.tables.meaning.conversion import is_unit

_MOST_CANDIDATES = 500  # lines that are tried as the header, from the rows upwards
_LONGEST_HEADER = 10_000  # characters

# Anything in brackets, or a common unit without them: keVee, km/s, dru, units, %.
_UNIT = rf"(?:{BRACKETS}|(?i:[kmg]?ev_?(?:ee|er|nr|r)?|[kc]?m/s|s/[kc]?m|m?dru|units?)|%)"
# A word and any units that follow it: "E [keV]", "v in km/s", "E / keV".
_WORD_WITH_UNIT = re.compile(rf"(?:{BRACKETS}|\S)+(?:\s+(?:in\s+|/\s*)?{_UNIT}(?!\S))*")
# The space after a unit's brackets, unless more brackets follow: "recoil energy [keV] rate".
_SPACE_AFTER_BRACKETS = re.compile(r"(?<=[\])])\s+(?![\[(])")
# What stands in place of a value: "n/a", "null", "#DIV/0!", "--", "?".
_MISSING = re.compile(rf"(?i:n[./]?a\.?|null|none|missing|error|nil)|{CELL_ERROR}|[^\w%#]+")
# Words that show a line to be a title, such as "efficiency vs energy", and not one name per word.
_PROSE = re.compile(
    r"(?i)\b(curve|table|data|list|of|for|from|vs|versus|the|energies|recoil energy)\b"
)
_FREE_NUMBER = re.compile(r"(?<![\w^-])-?\d|\d\.\d")  # in "Run 12" and "v1.2", not "f1" or "s^-1"
_WORD_PER_SOMETHING = re.compile(r"[^\W\d_]{3,}\s*(/|per\b)")  # the start of "Events / 2 keV"
_LETTERS = re.compile(r"[^\W\d_]+")
_DASHES = "-\N{EN DASH}\N{EM DASH}"


def is_rule(line: str) -> bool:
    """Tell whether the line only underlines a header, as "-----+-----" does."""
    return "".join(line.split()).strip("-=+|_*,;") == "" and len(line.strip()) > 3


def is_unit_row(fields: list[str]) -> bool:
    """Tell whether the fields are units, as in a row below the names. A dash means no unit.

    No field may be a number. One field that is in brackets or is a common unit, such as keV, is
    then enough. Otherwise every field must be a unit or a dash.

    >>> is_unit_row(["keV", "-"]), is_unit_row(["-"]), is_unit_row(["keV", "3"])
    (True, False, False)
    """
    if any(map(is_number, fields)):
        return False
    # A number in brackets, such as "(8.2)", is no unit.
    if any(re.fullmatch(_UNIT, field) and not is_number(field[1:-1]) for field in fields):
        return True
    not_dashes = [field for field in fields if field.strip(_DASHES)]
    if not not_dashes:
        return filled_width(fields) > 1  # A lone dash is a missing value.
    return all(map(is_unit, not_dashes))


def resembles_data(fields: list[str], holds_values: tuple[bool, ...]) -> bool:
    """Tell whether a line could be a damaged row, such as "n/a, 3" or "8.2.1".

    `holds_values` says for each column whether the table's typical row has a number or date there.
    """
    if fields and is_number(fields[0]):
        return True
    if _are_surely_names(fields):
        return False
    if filled_width(fields) > 1 and not any(map(is_number, fields)):
        # Among names, "error" is one more, and not a spreadsheet's word for a bad value.
        fields = ["name" if field.lower() == "error" else field for field in fields]
    if filled_width(fields) > len(holds_values):
        return _resembles_value(" ".join(fields))
    columns = zip(fields, holds_values, strict=False)
    return any(_resembles_value(field) for field, holds_value in columns if holds_value)


def _resembles_value(field: str) -> bool:
    """Tell whether a field could be a value, even a damaged one.

    That is a number, a mark such as "n/a", or a number beside at most one word that is not a unit.
    """
    if is_number(field) or is_number(field.strip("()[]")) or _MISSING.fullmatch(field):
        return True
    if _WORD_PER_SOMETHING.match(field):
        return False
    words = [word for word in _LETTERS.findall(field) if not re.fullmatch(_UNIT, word)]
    return _has_free_number(field) and len(words) <= 1


def _has_free_number(text: str) -> bool:
    """Tell whether the text has a number that is no part of a name (f1) or a unit ([1e-3 s/km])."""
    return _FREE_NUMBER.search(re.sub(BRACKETS, "", text)) is not None


def _are_surely_names(fields: list[str]) -> bool:
    """Tell whether the fields must be names, even if some have figures, as in "mass, -2sigma"."""
    if filled_width(fields) <= 1 or any(map(is_number, fields)):
        return False
    return names_a_quantity([field for field in fields if not _has_free_number(field)])


def find_header(
    texts: NumberedLines, comments: NumberedLines, separator: str | None, least: int, most: int
) -> tuple[int, list[str]]:
    """Choose the header among the lines above the rows.

    It is the lowest line that has a name for each column, with two preferences. First comes a line
    that names an energy, a speed or a mass, unless it is a comment above an uncommented candidate.
    Next comes any line that is not a comment.

    Args:
        texts: the lines above the rows that are neither comments nor bad data, by line number.
        comments: what the comments above the rows say, by line number.
        separator: that of the rows.
        least, most: the range of the number of columns.

    Returns:
        The header's line number and its names, or 0 and empty names if there is no header.
    """
    candidates = _candidate_headers(texts, comments, separator, least, most)
    uncommented = [number for number in candidates if number in texts]
    lowest_uncommented = max(uncommented, default=0)
    with_quantity = [
        number
        for number, names in candidates.items()
        if names_a_quantity(names) and (number in texts or number > lowest_uncommented)
    ]
    choices = with_quantity or uncommented
    if not choices and least > 1:  # Above a single column, any comment would pass for its name.
        choices = list(candidates)
    if not choices:
        return 0, [""] * least
    return choices[0], candidates[choices[0]]


def _candidate_headers(
    texts: NumberedLines, comments: NumberedLines, separator: str | None, least: int, most: int
) -> dict[int, list[str]]:
    """Give the names in each line that could be the header, by line number and lowest first.

    The arguments are those of `find_header`, and lowest means nearest to the rows.
    """
    candidates = {}
    lowest_first = sorted((texts | comments).items(), reverse=True)
    for number, line in lowest_first[:_MOST_CANDIDATES]:
        names = _split_names(line[:_LONGEST_HEADER], separator, least, most)
        is_prose = number in comments and _has_free_number(line)
        if names and (not is_prose or _are_surely_names(names)):
            candidates[number] = names

    # A row of units belongs to the names above it and is no header itself, unless it still names
    # an energy or a speed once "keV" and the like are taken out.
    uncommented = candidates.keys() & texts.keys()
    for number in uncommented:
        if number - 1 in uncommented and is_unit_row(split_fields(texts[number], separator)):
            without_ev = [re.sub(r"(?i)[kmg]?ev", "", name) for name in candidates[number]]
            if not names_an_axis(without_ev):
                del candidates[number]
    return candidates


def _split_names(line: str, separator: str | None, least: int, most: int) -> list[str] | None:
    """Split a line into names, or give None unless it names from `least` to `most` columns.

    The rows' `separator` is tried first. If that fails and `least` is 1, the whole line is the
    name. Any other way to split it must give exactly `least` names.

    >>> _split_names("E [keV] efficiency", ",", least=2, most=2)
    ['E [keV]', 'efficiency']
    """
    if separator and separator in line:
        names = split_fields(line, separator)
        if len(names) >= least and filled_width(names) <= most:
            return names[: max(least, filled_width(names))]
    if least == 1:
        return [line.strip().strip('"')]
    # A header in a comment is often not separated the way the numbers are.
    for names in _other_splits(line.strip()):
        if len(names) == least:
            return names
    return None


def _other_splits(line: str) -> list[list[str]]:
    """List the ways to split a header, the most trustworthy first."""
    splits = [[name for name in split_fields(line, mark) if name] for mark in ";\t,|"]
    splits.append(re.split(r"\s{2,}", line))  # at two or more spaces
    if '"' in line:
        splits.append(split_fields(line, separator=None))
    if not _PROSE.search(line):
        splits.append(_WORD_WITH_UNIT.findall(line))
    splits.append(_SPACE_AFTER_BRACKETS.split(line))
    return splits


def with_unit_row(names: list[str], line: str, separator: str | None) -> list[str]:
    """Join each name to the unit that the `line` below it gives.

    >>> with_unit_row(["E", "rate"], "eV,mdru", ",")
    ['E [eV]', 'rate [mdru]']
    """
    width = len(names)
    units = split_fields(line, separator)
    if len(units) != width and separator is None:
        # If it is unclear which unit is whose, each name gets them all, so that none is ignored.
        units = _split_names(line, separator=None, least=width, most=width) or [line] * width
    padded_units = units + [""] * width
    return [
        f"{name} [{unit.strip('[]')}]" if unit else name
        for name, unit in zip(names, padded_units, strict=False)
    ]
