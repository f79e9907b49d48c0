"""Line breaks inside quoted fields, as a spreadsheet writes a cell of several lines."""

import re

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.fields import comment_text, is_value

MOST_LINES = 1000  # of one field

_HAS_OPEN_QUOTE = re.compile(r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"')
_OPENS = re.compile(r'(?:^|(?P<separator>[,;\t])) ?"(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?P<inside>(?:[^"]|"")*+)"(?: *[,;\t]|\s*$)')


def without_quoted_breaks(source: str, first: int, block: str) -> str:
    """Each row on one line. Blank lines follow a row that had more, so lines keep their numbers.

    `first` is the number of the block's first line.
    """
    if '"' not in block or not _HAS_OPEN_QUOTE.search(block):
        return block
    lines = block.split("\n")
    for start in range(len(lines)):
        while (end := _last_line_of_field(lines, start)) is not None:
            if _could_be_rows(lines[start : end + 1]):
                raise InputError(
                    f"{source}, line {first + start}: the quote runs on to line {first + end}, "
                    "over lines that could be rows; close it, or remove the line break"
                )
            lines[start : end + 1] = [" ".join(lines[start : end + 1])] + [""] * (end - start)
    return "\n".join(lines)


def _last_line_of_field(lines: list[str], start: int) -> int | None:
    """Where the field ends that this line leaves open. Other quotes, as in 2", open none."""
    line = lines[start]
    if line.count('"') % 2 == 0 or comment_text(line) is not None or not _OPENS.search(line):
        return None
    for end in range(start + 1, min(start + MOST_LINES, len(lines))):
        if '"' in lines[end].replace('""', ""):
            closing = _CLOSES.match(lines[end])
            is_ditto = closing is not None and closing["inside"].endswith((",", ";", "\t"))
            return end if closing and not is_ditto else None
    return None


def _could_be_rows(lines: list[str]) -> bool:
    """Whether a line inside the quotes has a number where the row has one before them."""
    opening = _OPENS.search(lines[0])
    if opening is None or (separator := opening["separator"]) is None:
        return False
    before = [field.strip() for field in lines[0][: opening.start()].split(separator)]
    pattern = [is_value(field) for field in before]
    for line in lines[1:]:
        fields = [field.strip() for field in line.partition('"')[0].split(separator)]
        if (
            any(pattern)
            and len(fields) > len(before)
            and pattern == [*map(is_value, fields[: len(before)])]
        ):
            return True
    return False
