"""The syntax of one line: comments, separators, quotes and numbers."""

import csv
import re
from collections import Counter
from typing import TypeVar

T = TypeVar("T")

COMMENT_MARKS = ("#", "%", "!", "//", "```")
# A spreadsheet's error value, such as #N/A or #DIV/0!, is a bad datum and not a comment.
CELL_ERROR = r"#(?:N/[AD]\b|NV\b|[A-Z/0]{3,}[!?])"

_COMMENT = re.compile(rf"\s*(?!{CELL_ERROR})(?:[#%!]+|//|```)")
_END_COMMENT = re.compile(rf'(?<=[\d.,;"])[ \t]*(?!{CELL_ERROR})#[^"]*$')
_NUMBER = re.compile(
    r"[-+\u2212]?(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:[ed][-+\u2212]?\d++)?|nan|inf|infinity)",
    re.IGNORECASE,
)
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?i: ?[ap]\.?m\.?)?(?: ?[A-Z]{1,5})?(?: ?[-+][\d:]{1,5})?"
"""A time of day, with any zone."""

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*\d{{4}}|{_MONTH} \d\d?,? \d{{4}})"
    rf"(?:[T ][-+:.\dZ]+|,? {CLOCK})?"
)
_SPELLINGS = {"D": "e", "d": "e", "\u2212": "-"}
_WITH_POINT = str.maketrans(_SPELLINGS)
# Swapped, so that a point among decimal commas (1.234 for 1234) fails to parse.
_WITH_COMMA = str.maketrans(_SPELLINGS | {",": ".", ".": ","})


def comment_text(line: str) -> str | None:
    """What a comment line says, or None for any other line."""
    mark = _COMMENT.match(line)
    return line[mark.end() :].strip(" ") if mark else None


def content(line: str) -> str:
    """The line without its comment; empty if only separators are left."""
    if _COMMENT.match(line) or not line.replace(",", "").replace(";", "").strip():
        return ""
    return _END_COMMENT.sub("", line) if "#" in line else line


def split(line: str, separator: str | None) -> list[str]:
    """The trimmed, unquoted fields of a line. A separator of None is any run of white space."""
    if '"' in line:
        spaced = line if separator else " ".join(line.split())
        try:
            rows = csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True)
            return [field.strip() for field in next(rows)]
        except csv.Error:
            pass  # The quotes stay in the fields, which are then reported as not numbers.
    return [field.strip() for field in line.split(separator)]


def filled(fields: list[str]) -> int:
    """The number of fields, not counting empty ones at the end."""
    return next((count for count in range(len(fields), 0, -1) if fields[count - 1]), 0)


def is_number(field: str) -> bool:
    """Whether the field is a number with either decimal mark."""
    return _NUMBER.fullmatch(field) is not None


def respell(text: str, decimal_comma: bool) -> str:
    """The text with its numbers spelled as Python and NumPy read them."""
    return text.translate(_WITH_COMMA if decimal_comma else _WITH_POINT)


def commonest(items: list[T]) -> T:
    """The most frequent item. The last wins a tie, as titles come before data."""
    return Counter(reversed(items)).most_common(1)[0][0]


def is_date(field: str) -> bool:
    """Whether it looks like a date with its year in full, and with any time of day."""
    return _DATE.fullmatch(field) is not None


def is_value(field: str) -> bool:
    """Whether it is a number or a date."""
    return is_number(field) or is_date(field)


def find_separator(lines: list[str]) -> str | None:
    """The separator that most of the lines with numbers in them use."""
    votes = []
    for line in lines:
        words = re.split(r'[\s,;"]+', line)
        bare = re.sub(r'"[^"]*"', "0", line).strip(" ")
        if any(map(is_value, words)) and re.search(r"[\s,;]", bare):
            votes.append(_separator_of(bare))
    return commonest(votes) if votes else None


def _separator_of(line: str) -> str | None:
    words = line.split()
    if ";" in line:
        return ";"
    if len(words) > 1 and all(map(is_value, words)) and not re.search(r",\s|\s,", line):
        # Tabs mixed with spaces, or doubled, only line the columns up.
        return "\t" if split(line.rstrip(), "\t") == words else None
    if "\t" in line.strip() and not re.search(r", *\t|\t *,", line):
        return "\t"
    return "," if "," in line else None
