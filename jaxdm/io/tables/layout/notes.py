"""Lines of a text file that describe its table from outside the header and the comments above."""

import re

from jaxdm.io.tables.layout.fields import COMMENT_MARKS, comment_text, content
from jaxdm.io.tables.meaning.column_names import names_a_quantity
from jaxdm.io.tables.meaning.conversion import is_unit

_MOST_LATER_NOTES = 20
_STATEMENT = re.compile(
    r"(?i:\b(energies|masses|speeds|velocities|times|values)\b.*\b(in|are)\b|\bunits?\b)"
    r"|^([A-Z]{2,3}T|(UTC|GMT)[-+].*)$"
)

Lines = dict[int, str]
"""Lines of text by line number."""


def leading_pairs(rows: Lines) -> Lines:
    """Lines such as "year: 2017" that come before any others, and describe the table below."""
    pairs: Lines = {}
    for number, line in rows.items():
        pair = re.match(r"([^\W\d][^\d:,;\t]*): +\S", line)
        if pair is None or names_a_quantity([pair[1]]):
            return pairs
        pairs[number] = line
    return {}


def later_notes(text: str, start: int) -> Lines:
    """Comments beside or below the rows that may state a unit or a time zone for all of them."""
    notes: Lines = {}
    if not any(mark in text for mark in COMMENT_MARKS):
        return notes
    for number, line in enumerate(text.split("\n")[start - 1 :], start):
        said = comment_text(line) or line[len(content(line)) :].strip(" \t#")
        if said and said not in notes.values() and (_STATEMENT.search(said) or is_unit(said)):
            notes[number] = said
            if len(notes) == _MOST_LATER_NOTES:
                break
    return notes
