"""Find the notes of a text table that are not the titles and comments just above its header.

A note is any text around a table that may describe it. Notes are kept because one may state a
unit or a time zone that the header lacks, and a reader must then not assume its default.
`NumberedLines` is a dictionary from a line's number in the file, counted from 1, to its text.
"""

import re

from jaxdm.io.tables.layout.fields import (
    COMMENT_MARKS,
    NumberedLines,
    comment_text,
    without_comment,
)
from jaxdm.io.tables.meaning.column_names import names_a_quantity
from jaxdm.io.tables.meaning.conversion import is_unit

_MOST_LATER_NOTES = 20
_KEY_AND_VALUE = re.compile(r"(?P<key>[^\W\d][^\d:,;\t]*): +\S")  # year: 2017
_ABOUT_ALL_ROWS = re.compile(
    r"(?i:\b(energies|masses|speeds|velocities|times|values)\b.*\b(in|are)\b"  # energies are in eV
    r"|\bunits?\b)"  # unit: eV
    r"|^([A-Z]{2,3}T|(UTC|GMT)[-+].*)$"  # CEST, UTC+8
)


def leading_pairs(lines: NumberedLines) -> NumberedLines:
    """Give the lines such as "year: 2017" that open a file, if any other line follows them.

    A line such as "energy: 8.2" ends them, since it may be data.

    >>> leading_pairs({1: "year: 2017", 2: "E [keV]", 3: "8.2"})
    {1: 'year: 2017'}
    """
    pairs: NumberedLines = {}
    for number, line in lines.items():
        pair = _KEY_AND_VALUE.match(line)
        if pair is None or names_a_quantity([pair["key"]]):
            return pairs
        pairs[number] = line
    return {}


def later_notes(text: str, first_data_line: int) -> NumberedLines:
    r"""Give the comments beside or below the rows that may state a unit or a zone for all of them.

    `text` is the whole file. A repeated comment is given once, and at most 20 are given.

    >>> later_notes("E\n8.2  # noisy\n9.1  # eV", first_data_line=2)
    {3: 'eV'}
    """
    notes: NumberedLines = {}
    if not any(mark in text for mark in COMMENT_MARKS):
        return notes
    data_lines = text.split("\n")[first_data_line - 1 :]
    for number, line in enumerate(data_lines, first_data_line):
        comment = comment_text(line) or line[len(without_comment(line)) :].strip(" \t#")
        is_new = comment and comment not in notes.values()
        if is_new and (_ABOUT_ALL_ROWS.search(comment) or is_unit(comment)):
            notes[number] = comment
            if len(notes) == _MOST_LATER_NOTES:
                break
    return notes
