"""Remove the line breaks inside quoted fields, as a spreadsheet writes a cell of several lines.

The rest of jaxdm can then take each line for one row. The danger is a stray quote, which would
swallow the rows after it, so a field is joined only if it closes properly and holds no rows.
"""

import re

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.fields import comment_text, is_value

MOST_LINES_IN_FIELD = 1000

# Any line with an odd number of quotes.
_ODD_QUOTES = re.compile(r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"')
# A quoted field that is open at the end of its line: `8.2,"noisy`. Inside it, "" is one quote.
_OPENS = re.compile(r'(?:^|(?P<separator>[,;\t])) ?"(?:[^"]|"")*+$')
# The end of that field, at the start of a later line: `run",3`.
_CLOSES = re.compile(r'(?P<inside>(?:[^"]|"")*+)"(?: *[,;\t]|\s*$)')


def without_quoted_breaks(source: str, first_line: int, text: str) -> str:
    r"""Put each row on one line, and add blank lines so that later ones keep their numbers.

    `source` and `first_line`, the number of the text's first line, are for messages.

    >>> without_quoted_breaks("run.csv", 1, '8.2,"noisy\nrun"\n9.1,good')
    '8.2,"noisy run"\n\n9.1,good'
    """
    if '"' not in text or not _ODD_QUOTES.search(text):
        return text
    lines = text.split("\n")
    for start in range(len(lines)):
        # Once its lines are joined, a row may leave a further field open.
        while (end := _last_line_of_field(lines, start)) is not None:
            spanned = lines[start : end + 1]
            if _could_be_rows(spanned):
                raise InputError(
                    f"{source}, line {first_line + start}: the quote runs on to line "
                    f"{first_line + end}, over lines that could be rows; close it, or remove the "
                    "line break"
                )
            lines[start : end + 1] = [" ".join(spanned)] + [""] * (end - start)
    return "\n".join(lines)


def _last_line_of_field(lines: list[str], start: int) -> int | None:
    """Give the index of the line that closes the field which `lines[start]` leaves open.

    The result is None if no field is open, or if none closes. A quote that does not start a field,
    like that for inches in 2", opens none.
    """
    line = lines[start]
    if line.count('"') % 2 == 0 or comment_text(line) is not None or not _OPENS.search(line):
        return None
    for end in range(start + 1, min(start + MOST_LINES_IN_FIELD, len(lines))):
        if '"' in lines[end].replace('""', ""):
            closing = _CLOSES.match(lines[end])
            if closing is None:
                return None
            is_ditto_mark = closing["inside"].endswith((",", ";", "\t"))  # as in `9.1,"`
            return None if is_ditto_mark else end
    return None


def _could_be_rows(lines: list[str]) -> bool:
    """Tell whether the `lines` that one quoted field spans may really be separate rows.

    They may if a later line has numbers or dates in the same fields as the first line has before
    its quote.
    """
    opening = _OPENS.search(lines[0])
    if opening is None or opening["separator"] is None:
        return False
    separator = opening["separator"]
    leading_fields = lines[0][: opening.start()].split(separator)
    width = len(leading_fields)
    pattern = _value_pattern(leading_fields)
    if not any(pattern):
        return False
    for line in lines[1:]:
        before_quote, _, _ = line.partition('"')
        fields = before_quote.split(separator)
        if len(fields) > width and _value_pattern(fields[:width]) == pattern:
            return True
    return False


def _value_pattern(fields: list[str]) -> list[bool]:
    """Tell for each field whether it is a number or a date."""
    return [is_value(field.strip()) for field in fields]
