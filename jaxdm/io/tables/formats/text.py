"""Yield a file's text in blocks, whatever its encoding and line ends.

A block is a run of whole lines of about a million characters, so that a large file can be parsed
without ever being in memory as text.
"""

import codecs
import io
from collections.abc import Iterator
from typing import NamedTuple

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.quoting import MOST_LINES_IN_FIELD, without_quoted_breaks
from jaxdm.io.tables.formats.sources import Source, printable_path

MAX_LINE = 2**24  # characters
BLOCK = 2**20  # characters, before the last line is completed

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# The first bytes of binary formats, and what a message calls a file that starts so.
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip or .npz archive",
    b"\xd0\xcf\x11\xe0": "an old .xls spreadsheet",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"root\x00": "a ROOT file",
    b"%PDF-": "a PDF file",
}
_BINARY_CHARACTERS = "\0\1\2\3\4\5\6"  # control characters that no text holds
_UTF16_ZERO_FRACTION = 0.4  # of all bytes; text that is only ASCII has 0.5


class Block(NamedTuple):
    """Whole lines of `text` joined by LF, and the number of the first of them, counted from 1."""

    first_line: int
    text: str


def text_encoding(path: str, head: bytes) -> str:
    """Give the encoding of the file whose first bytes are `head`. Binary files are refused."""
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
    encoding = _likely_encoding(head)
    decoded = head.decode(encoding, "replace")
    if kind or any(character in decoded for character in _BINARY_CHARACTERS):
        raise InputError(
            f"{printable_path(path)} is {kind or 'a binary file'}; "
            "save the data as CSV, plain text or .npy"
        )
    return encoding


def _likely_encoding(head: bytes) -> str:
    """Judge the encoding by a byte-order mark, or else by the zero bytes, or else by trial."""
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > _UTF16_ZERO_FRACTION * len(head):
            return encoding
    try:
        # An incremental decoder allows `head` to end in the middle of a character.
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Numbers and units are ASCII in every Windows code page, so one stands for all.
        return "cp1252"
    return "utf-8"


def blocks(source: Source, encoding: str, *, is_table: bool = True) -> Iterator[Block]:
    """Yield the source's text, one block at a time.

    If the text `is_table`, a row with line breaks in a quoted field is joined into one line. Blank
    lines follow it, so that later rows keep their line numbers. Bytes that cannot be decoded become
    the replacement character U+FFFD.
    """
    first_line = 1
    with io.TextIOWrapper(source.open(), encoding=encoding, errors="replace") as file:
        while text := file.read(BLOCK):
            rest_of_line = file.readline(MAX_LINE)
            if len(rest_of_line) == MAX_LINE:
                long_line = first_line + text.count("\n")
                raise InputError(
                    f"{source.name}, line {long_line}: longer than {MAX_LINE:,} characters; "
                    "write one row of the table per line"
                )
            text += rest_of_line
            text += _rest_of_quoted_field(file, text)
            # Joining files leaves byte-order marks inside, and DOS ends a file with Ctrl-Z.
            text = text.replace("\ufeff", "").rstrip("\x1a").removesuffix("\n")
            if is_table:
                text = without_quoted_breaks(source.name, first_line, text)
            yield Block(first_line, text)
            first_line += text.count("\n") + 1


def _rest_of_quoted_field(file: io.TextIOWrapper, text: str) -> str:
    """Read the further lines of a quoted field that is still open at the end of `text`."""
    quotes = text.count('"')
    lines: list[str] = []
    while quotes % 2 and len(lines) < MOST_LINES_IN_FIELD:
        line = file.readline(BLOCK)
        if not line:
            break
        if not line.endswith("\n"):
            line += file.readline(MAX_LINE)
        lines.append(line)
        quotes += line.count('"')
    return "".join(lines)
