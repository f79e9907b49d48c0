"""The syntax of one line of a text table: comments, separators, quotes, numbers and dates.

A field is the text between two separators. Throughout, a separator of None stands for any run of
white space, as in `str.split`.
"""

import csv
import re
from collections import Counter

from jaxdm.backend.types import T

NumberedLines = dict[int, str]
"""Lines of text by their line numbers, which count from 1."""

COMMENT_MARKS = ("#", "%", "!", "//", "```")

CELL_ERROR = r"#(?:N/[AD]\b|NV\b|[A-Z/0]{3,}[!?])"
"""A spreadsheet's error value, such as #N/A or #DIV/0!, which is a bad datum and not a comment."""

CLOCK = (
    r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"  # 14:30, 14:30:05.2
    r"(?i: ?[ap]\.?m\.?)?"  # PM, p.m.
    r"(?: ?[A-Z]{1,5})?(?: ?[-+][\d:]{1,5})?"  # CET, +01:00, UTC+8
)
"""A time of day, with any zone."""

_COMMENT_START = re.compile(rf"\s*(?!{CELL_ERROR})(?:[#%!]+|//|```)")  # the mark in "## run 12"
_END_COMMENT = re.compile(rf'(?<=[\d.,;"])[ \t]*(?!{CELL_ERROR})#[^"]*$')  # in "8.2  # noisy"
# 8.2, -8,2, .5, 1e-3, Fortran's 1D-3, NaN and inf. \u2212 is the typographic minus sign.
_NUMBER = re.compile(
    r"[-+\u2212]?(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:[ed][-+\u2212]?\d++)?|nan|inf|infinity)",
    re.IGNORECASE,
)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"  # Jun., June
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?"  # 2026-06-02
    r"|\d\d?[-/.]\d\d?[-/.]\d{4}"  # 2.6.2026
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*\d{{4}}"  # 2 June 2026
    rf"|{_MONTH} \d\d?,? \d{{4}})"  # June 2, 2026
    rf"(?:[T ][-+:.\dZ]+|,? {CLOCK})?"  # then any time: T14:30:00Z, 2:30 PM
)

_PYTHON_SPELLINGS = {"D": "e", "d": "e", "\N{MINUS SIGN}": "-"}
_FROM_DECIMAL_POINTS = str.maketrans(_PYTHON_SPELLINGS)
# Swapped, so that a point among decimal commas (1.234 for 1234) fails to parse.
_FROM_DECIMAL_COMMAS = str.maketrans(_PYTHON_SPELLINGS | {",": ".", ".": ","})


def comment_text(line: str) -> str | None:
    """Give what a comment line says after its mark, or None for any other line."""
    mark = _COMMENT_START.match(line)
    return line[mark.end() :].strip(" ") if mark else None


def without_comment(line: str) -> str:
    """Remove a line's comment. A line of only a comment or only separators becomes empty.

    >>> without_comment("8.2,1  # noisy"), without_comment("% run 12"), without_comment(";;")
    ('8.2,1', '', '')
    """
    if _COMMENT_START.match(line) or not line.replace(",", "").replace(";", "").strip():
        return ""
    return _END_COMMENT.sub("", line) if "#" in line else line


def split_fields(line: str, separator: str | None) -> list[str]:
    """Split a line into its fields, without their quotes and the spaces around them.

    >>> split_fields('"E, keV", counts', ",")
    ['E, keV', 'counts']
    """
    if '"' in line:
        csv_line = line if separator else " ".join(line.split())
        try:
            rows = csv.reader([csv_line], delimiter=separator or " ", skipinitialspace=True)
            return [field.strip() for field in next(rows)]
        except csv.Error:
            pass  # The quotes stay in the fields, which are then reported as not numbers.
    return [field.strip() for field in line.split(separator)]


def filled_width(fields: list[str]) -> int:
    """Count the fields of a row, leaving out the empty ones at its end."""
    width = len(fields)
    while width and not fields[width - 1]:
        width -= 1
    return width


def is_number(field: str) -> bool:
    """Tell whether the field is a number, with either decimal mark."""
    return _NUMBER.fullmatch(field) is not None


def is_date(field: str) -> bool:
    """Tell whether the field looks like a date with its year in full, and with any time of day."""
    return _DATE.fullmatch(field) is not None


def is_value(field: str) -> bool:
    """Tell whether the field is a number or a date."""
    return is_number(field) or is_date(field)


def respell_numbers(text: str, *, decimal_comma: bool) -> str:
    """Spell the numbers in a text as Python and NumPy read them.

    >>> respell_numbers("1,5D-3", decimal_comma=True)
    '1.5e-3'
    """
    return text.translate(_FROM_DECIMAL_COMMAS if decimal_comma else _FROM_DECIMAL_POINTS)


def commonest(items: list[T]) -> T:
    """Give the most frequent item. The last wins a tie, as titles come before data."""
    item, _ = Counter(reversed(items)).most_common(1)[0]
    return item


def find_separator(lines: list[str]) -> str | None:
    """Give the separator that most of the lines with a number or a date in them use.

    >>> find_separator(["Run 12, germanium", "1,5;3", "2,5;4"])
    ';'
    """
    votes = []
    for line in lines:
        words = re.split(r'[\s,;"]+', line)
        unquoted = re.sub(r'"[^"]*"', "0", line).strip(" ")  # a quoted field counts as one value
        has_separator = re.search(r"[\s,;]", unquoted)
        if any(map(is_value, words)) and has_separator:
            votes.append(_separator_of(unquoted))
    return commonest(votes) if votes else None


def _separator_of(line: str) -> str | None:
    """Give the likeliest separator of one line without quotes. A comma may also mark decimals."""
    if ";" in line:
        return ";"
    words = line.split()
    has_spaced_comma = re.search(r",\s|\s,", line)  # as in "1, 2", unlike "1,5 2,5"
    if len(words) > 1 and all(map(is_value, words)) and not has_spaced_comma:
        # Tabs mixed with spaces, or doubled, only line the columns up.
        return "\t" if split_fields(line.rstrip(), "\t") == words else None
    has_tab_beside_comma = re.search(r", *\t|\t *,", line)
    if "\t" in line.strip() and not has_tab_beside_comma:
        return "\t"
    return "," if "," in line else None
