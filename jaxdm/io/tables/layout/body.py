"""Parse the rows of a text table whose `Layout` is known, keeping the line number of each.

The text comes in blocks of whole lines, so that a large file is never in memory as text. NumPy
parses a block if it can. Otherwise its lines are parsed one by one, which is slower but copes with
uneven rows and can say what is wrong with a bad one. In all functions, `source` is what messages
call the file, and columns are indices from 0. A cell, or field, is the text of one column in one
row. The `Layout` gives the separator, the decimal mark, the columns' names and the first data line.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.text import Block
from jaxdm.io.tables.layout.detection import Layout
from jaxdm.io.tables.layout.fields import (
    COMMENT_MARKS,
    NumberedLines,
    filled_width,
    is_number,
    respell_numbers,
    split_fields,
    without_comment,
)
from jaxdm.io.tables.layout.rows import SUMMARY_LABEL, Rows, mentions_summary, refuse_summaries


def parse_body(source: str, blocks: Iterable[Block], layout: Layout, columns: list[int]) -> Rows:
    """Parse these columns of every data line, and give the numbers with each row's line number.

    A row such as "Total,30" is refused, since it would pass for data. Such a label is allowed if it
    is the table's only row, or if it is a category: more than one row and more than a third of all
    rows have it.
    """
    values_by_block = [np.empty((0, len(columns)))]
    line_numbers_by_block = [np.empty(0, np.int32)]
    summary_labels: NumberedLines = {}
    for block in blocks:
        line_numbers, lines = _data_lines(block, layout)
        if not lines:
            continue
        # A table with only one row of data is always parsed field by field.
        values = None if layout.single_row else _parse_with_numpy(lines, layout, columns)
        if values is None:
            numbered = zip(line_numbers, lines, strict=True)
            values = np.array(
                [_parse_line(source, number, line, layout, columns) for number, line in numbered]
            )
        values_by_block.append(values)
        line_numbers_by_block.append(line_numbers)
        if len(layout.names) > 1 and mentions_summary(block.text):
            summary_labels |= _summary_labels(line_numbers.tolist(), lines, layout)
    place = f"{source}, line"
    all_line_numbers = np.concatenate(line_numbers_by_block)
    refuse_summaries(place, summary_labels, len(all_line_numbers))
    return Rows(np.concatenate(values_by_block), all_line_numbers, place)


def parse_cells(source: str, blocks: Iterable[Block], layout: Layout, column: int) -> NumberedLines:
    """Give one column's text by line number. `parse_cell` can then turn a cell into a number.

    Where white space separates the fields, only the last row may lack some, as it does in a
    histogram with one more edge than counts.
    """
    lines: NumberedLines = {}
    for block in blocks:
        line_numbers, block_lines = _data_lines(block, layout)
        lines.update(zip(line_numbers.tolist(), block_lines, strict=True))
    last = max(lines, default=0)
    return {
        number: _row_fields(source, number, line, layout, may_be_short=number == last)[column]
        for number, line in lines.items()
    }


def parse_first_cell(blocks: Iterable[Block], layout: Layout, column: int) -> str:
    """Give one column's text in the first row, or "" if there is none.

    This stops at the first block with a row, so it is a quick way to see what a column holds.
    """
    for block in blocks:
        _, lines = _data_lines(block, layout)
        if lines:
            fields = split_fields(lines[0], layout.separator)
            return fields[column] if column < len(fields) else ""
    return ""


def parse_cell(source: str, line_number: int, cell: str, column: int, layout: Layout) -> float:
    """Give the number in one cell, or raise an error that says why it is none.

    `source`, `line_number` and `column` serve only to word that error.
    """
    # Respelling turns a form such as 1,5D-3 into 1.5e-3. An underscore is made invalid, since
    # Python would read 1_000 as a number.
    spelled = respell_numbers(cell, decimal_comma=layout.decimal_comma).replace("_", "?")
    try:
        return float(spelled)
    except ValueError:
        problem = _why_not_a_number(cell, column, layout)
        raise _line_error(source, line_number, problem, layout) from None


def _data_lines(block: Block, layout: Layout) -> tuple[Int[np.ndarray, "rows"], list[str]]:
    """Give the line numbers and the text of a block's rows, without comments and blank lines."""
    skipped = max(layout.first_data_line - block.first_line, 0)
    lines = block.text.split("\n")[skipped:]
    line_numbers = np.arange(len(lines), dtype=np.int32) + (block.first_line + skipped)
    if not lines or _needs_no_cleaning(block.text, lines):
        return line_numbers, lines
    lines = [without_comment(line) for line in lines]
    has_content = [bool(line) for line in lines]
    return line_numbers[has_content], [line for line in lines if line]


def _needs_no_cleaning(text: str, lines: list[str]) -> bool:
    """Tell quickly whether the `lines` of this text are sure to have no comment and no blank line.

    A line of separators only counts as blank. False means only that each line must be checked.
    """
    if any(mark in text for mark in COMMENT_MARKS):
        return False
    # The empty string, white space and "," all sort before the digits. So if the least line starts
    # with a digit, no line is empty or starts with one of those. ";" sorts after the digits, and
    # needs its own test.
    return min(lines)[:1].isdigit() and "\n;" not in f"\n{text}"


def _parse_with_numpy(
    lines: list[str], layout: Layout, columns: list[int]
) -> Float[np.ndarray, "rows columns"] | None:
    """Parse these columns of all lines at once, or give None if they must be parsed one by one."""
    width = len(split_fields(lines[0], layout.separator))
    if width < len(layout.names) or (layout.decimal_comma and layout.separator == ","):
        return None
    # Reading the other columns too, cut to one character, makes NumPy check each row's length.
    dtype = np.dtype([(str(index), "f8" if index in columns else "U1") for index in range(width)])
    respelled = respell_numbers("\n".join(lines), decimal_comma=layout.decimal_comma).split("\n")
    try:
        rows = np.loadtxt(
            respelled, dtype, comments=None, delimiter=layout.separator, quotechar='"', ndmin=1
        )
    except ValueError:
        return None
    surplus_columns = range(len(layout.names), width)
    has_surplus = any((rows[str(index)] != "").any() for index in surplus_columns)
    if has_surplus or len(rows) != len(lines):
        return None
    return np.column_stack([rows[str(index)] for index in columns])


def _parse_line(
    source: str, line_number: int, line: str, layout: Layout, columns: list[int]
) -> list[float]:
    """Parse these columns of one line as numbers."""
    fields = _row_fields(source, line_number, line, layout)
    return [parse_cell(source, line_number, fields[column], column, layout) for column in columns]


def _row_fields(
    source: str, line_number: int, line: str, layout: Layout, *, may_be_short: bool = False
) -> list[str]:
    """Split a data line into a field for each column. Those missing at its end come out empty.

    A row with too many fields is refused. So is a short one whose fields are separated by white
    space, unless it `may_be_short`. In a tab-separated table, a line with no tab is split at white
    space instead.
    """
    width = len(layout.names)
    separator = layout.separator
    if separator == "\t" and "\t" not in line:
        separator = None
    fields = split_fields(line, separator)
    # Without a separator to mark the gap, a short row does not show which value it lacks.
    is_short = layout.separator is None and len(fields) < width and not may_be_short
    filled = filled_width(fields)
    if filled > width or is_short:
        problem = f"{line.strip()[:60]!r} has {filled} field(s), but the table has {width}"
        raise _line_error(source, line_number, problem, layout)
    return fields + [""] * (width - len(fields))


def _summary_labels(line_numbers: list[int], lines: list[str], layout: Layout) -> NumberedLines:
    """Find labels such as "Total" or "Mean", by line number. Their rows may not be data."""
    return {
        number: field
        for number, line in zip(line_numbers, lines, strict=True)
        for field in split_fields(line, layout.separator)
        if SUMMARY_LABEL.fullmatch(field)
    }


def _why_not_a_number(field: str, column: int, layout: Layout) -> str:
    """Word the problem with a field that could not be parsed."""
    if not field:
        return f"column {column + 1} is empty"
    if is_number(field):
        mark = "commas" if layout.decimal_comma else "points"
        return f"{field[:40]!r} does not match the decimal {mark} of the other lines"
    without_marks = "".join(field.split()).replace(",", "").replace(".", "")
    if is_number(without_marks):
        return f"{field[:40]!r} is not a number; use one decimal mark and no thousands separators"
    return f"{field[:40]!r} is not a number"


def _line_error(source: str, line_number: int, problem: str, layout: Layout) -> InputError:
    """Make the error for a bad line. The first one may be a title, so it gets a hint."""
    message = f"{source}, line {line_number}: {problem}"
    if line_number == layout.first_data_line:
        message += "; if the line is not data, start it with #"
    return InputError(message)
