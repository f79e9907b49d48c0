"""Parse the rows of a text table, keeping the line number of each."""

from collections.abc import Iterable

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.detection import Layout
from jaxdm.io.tables.layout.fields import COMMENT_MARKS, content, filled, is_number, respell, split
from jaxdm.io.tables.layout.rows import SUMMARY, mentions_summary, refuse_summaries


def parse_body(
    source: str, blocks: Iterable[tuple[int, str]], layout: Layout, columns: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The values in `columns`, one row per data line, and the rows' line numbers."""
    parts, places = [np.empty((0, len(columns)))], [np.empty(0, np.int32)]
    summaries: dict[int, str] = {}
    for first, block in blocks:
        numbers, lines = _data_lines(first, block, layout.start)
        if not lines:
            continue
        values = None if layout.single_row else _parse_quickly(lines, layout, columns)
        if values is None:
            rows = zip(numbers, lines, strict=True)
            values = np.array([_parse_line(source, *row, layout, columns) for row in rows])
        parts.append(values)
        places.append(numbers)
        if len(layout.names) > 1 and mentions_summary(block):
            for number, line in zip(numbers.tolist(), lines, strict=True):
                for label in filter(SUMMARY.fullmatch, split(line, layout.separator)):
                    summaries[number] = label
    refuse_summaries(f"{source}, line", summaries, sum(map(len, places)))
    return np.concatenate(parts), np.concatenate(places)


def parse_cells(
    source: str, blocks: Iterable[tuple[int, str]], layout: Layout, column: int
) -> tuple[list[str], list[int]]:
    """One column as it is written, and the rows' line numbers. Only the last row may be short."""
    rows = [
        (int(number), line)
        for first, block in blocks
        for number, line in zip(*_data_lines(first, block, layout.start), strict=True)
    ]
    cells = [_fields(source, *row, layout, may_be_short=row is rows[-1])[column] for row in rows]
    return cells, [number for number, _ in rows]


def parse_first_cell(blocks: Iterable[tuple[int, str]], layout: Layout, column: int) -> str:
    """One column's text in the first row, or "" if there is none."""
    for first, block in blocks:
        for line in _data_lines(first, block, layout.start)[1]:
            return "".join(split(line, layout.separator)[column : column + 1])
    return ""


def parse_cell(source: str, number: int, cell: str, column: int, layout: Layout) -> float:
    """The number in one cell."""
    if not _is_readable(cell, layout):
        raise _bad_line(source, number, _fault(cell, column, layout), layout)
    return float(_respelled(cell, layout))


def _data_lines(first: int, block: str, start: int) -> tuple[np.ndarray, list[str]]:
    skipped = max(start - first, 0)
    lines = block.split("\n")[skipped:]
    numbers = np.arange(len(lines), dtype=np.int32) + (first + skipped)
    plain = not any(mark in block for mark in COMMENT_MARKS)
    # Blank lines, and lines of separators only, sort before any line that starts with a digit.
    if plain and (not lines or (min(lines)[:1].isdigit() and "\n;" not in f"\n{block}")):
        return numbers, lines
    lines = list(map(content, lines))
    return numbers[list(map(bool, lines))], list(filter(None, lines))


def _parse_quickly(lines: list[str], layout: Layout, columns: list[int]) -> np.ndarray | None:
    """NumPy's reading of the lines, or None if they need to be looked at one by one."""
    width = len(split(lines[0], layout.separator))
    if width < len(layout.names) or (layout.decimal_comma and layout.separator == ","):
        return None
    # Reading the other columns too, cut to one character, makes NumPy check each row's length.
    dtype = np.dtype([(str(i), "f8" if i in columns else "U1") for i in range(width)])
    respelled = respell("\n".join(lines), layout.decimal_comma).split("\n")
    try:
        rows = np.loadtxt(
            respelled, dtype, comments=None, delimiter=layout.separator, quotechar='"', ndmin=1
        )
    except ValueError:
        return None
    surplus = any((rows[str(i)] != "").any() for i in range(len(layout.names), width))
    if surplus or len(rows) != len(lines):
        return None
    return np.column_stack([rows[str(i)] for i in columns])


def _fields(
    source: str, number: int, line: str, layout: Layout, may_be_short: bool = False
) -> list[str]:
    width = len(layout.names)
    spaced = layout.separator is None or (layout.separator == "\t" and "\t" not in line)
    fields = split(line, None if spaced else layout.separator)
    # Without a separator to mark the gap, a short row does not show which value it lacks.
    is_short = layout.separator is None and len(fields) < width and not may_be_short
    if filled(fields) > width or is_short:
        problem = f"{line.strip()[:60]!r} has {filled(fields)} field(s), but the table has {width}"
        raise _bad_line(source, number, problem, layout)
    return fields + [""] * (width - len(fields))


def _parse_line(
    source: str, number: int, line: str, layout: Layout, columns: list[int]
) -> list[float]:
    fields = _fields(source, number, line, layout)
    try:
        return [float(_respelled(fields[i], layout)) for i in columns]
    except ValueError:
        bad = next(i for i in columns if not _is_readable(fields[i], layout))
        raise _bad_line(source, number, _fault(fields[bad], bad, layout), layout) from None


def _respelled(field: str, layout: Layout) -> str:
    # Python alone would read 1_000 as a number.
    return respell(field, layout.decimal_comma).replace("_", "?")


def _is_readable(field: str, layout: Layout) -> bool:
    try:
        float(_respelled(field, layout))
    except ValueError:
        return False
    return True


def _fault(field: str, column: int, layout: Layout) -> str:
    if not field:
        return f"column {column + 1} is empty"
    if is_number(field):
        mark = "commas" if layout.decimal_comma else "points"
        return f"{field[:40]!r} does not match the decimal {mark} of the other lines"
    if is_number("".join(field.split()).replace(",", "").replace(".", "")):
        return f"{field[:40]!r} is not a number; use one decimal mark and no thousands separators"
    return f"{field[:40]!r} is not a number"


def _bad_line(source: str, number: int, problem: str, layout: Layout) -> InputError:
    hint = "; if the line is not data, start it with #" if number == layout.start else ""
    return InputError(f"{source}, line {number}: {problem}{hint}")
