"""Yield a file's text in blocks, whatever its encoding and line ends."""

import codecs
import io
from collections.abc import Iterator

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.quoting import MOST_LINES, without_quoted_breaks
from jaxdm.io.tables.formats.sources import Source, shown

MAX_LINE = 2**24
BLOCK = 2**20

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip or .npz archive",
    b"\xd0\xcf\x11\xe0": "an old .xls spreadsheet",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"root\x00": "a ROOT file",
    b"%PDF-": "a PDF file",
}


def text_encoding(path: str, head: bytes) -> str:
    """The encoding of a file that starts with `head`. Binary files are refused."""
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
    encoding = _likely_encoding(head)
    if kind or any(control in head.decode(encoding, "replace") for control in "\0\1\2\3\4\5\6"):
        raise InputError(
            f"{shown(path)} is {kind or 'a binary file'}; save the data as CSV, plain text or .npy"
        )
    return encoding


def _likely_encoding(head: bytes) -> str:
    for marks, encoding in _MARKS.items():
        if head.startswith(marks):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > 0.4 * len(head):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Numbers and units are ASCII in every Windows code page, so one stands for all.
        return "cp1252"
    return "utf-8"


def blocks(source: Source, encoding: str, is_table: bool = True) -> Iterator[tuple[int, str]]:
    """Yield runs of whole lines, joined by LF, each with the number of its first line.

    If the text `is_table`, a row with line breaks in a quoted field is put on its first line.
    """
    number = 1
    with io.TextIOWrapper(source.open(), encoding=encoding, errors="replace") as file:
        while block := file.read(BLOCK):
            rest = file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                number += block.count("\n")
                raise InputError(
                    f"{source.name}, line {number}: longer than {MAX_LINE:,} characters; "
                    "write one row of the table per line"
                )
            rest += _rest_of_field(file, block + rest)
            # Joining files leaves byte-order marks inside, and DOS ends a file with Ctrl-Z.
            block = (block + rest).replace("\ufeff", "").rstrip("\x1a").removesuffix("\n")
            if is_table:
                block = without_quoted_breaks(source.name, number, block)
            yield number, block
            number += block.count("\n") + 1


def _rest_of_field(file: io.TextIOWrapper, block: str) -> str:
    """The further lines of a quoted field that is open at the end of the block."""
    quotes, lines = block.count('"'), list[str]()
    while quotes % 2 and len(lines) < MOST_LINES and (line := file.readline(BLOCK)):
        lines.append(line if line.endswith("\n") else line + file.readline(MAX_LINE))
        quotes += lines[-1].count('"')
    return "".join(lines)
