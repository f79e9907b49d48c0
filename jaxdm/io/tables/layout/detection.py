"""Work out from the first lines of a text file where its table starts and how it is written."""

import re
from dataclasses import dataclass, replace

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.layout import headers
from jaxdm.io.tables.layout.fields import (
    comment_text,
    commonest,
    content,
    filled,
    find_separator,
    is_number,
    is_value,
    split,
)
from jaxdm.io.tables.layout.notes import Lines, later_notes, leading_pairs
from jaxdm.io.tables.meaning.column_names import holds, names_a_quantity, names_an_axis
from jaxdm.quantities.headings import heading

_SAMPLE_ROWS = 500
_COMMA_NUMBER = re.compile(r"\s*[-+]?\d+,\d+([eEdD][-+]?\d+)?\s*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Layout:
    """How a table is written. A column with no name has an empty one."""

    start: int
    separator: str | None
    decimal_comma: bool
    names: list[str]
    header_line: int | None
    notes: Lines  # Titles and comments above the table.
    single_row: bool
    doubtful_comma: int | None  # The first line such as "1,5", unless a header explains it.


def find_layout(source: str, text: str, is_curve: bool) -> Layout:
    """The layout of the file that starts with `text`. A curve cannot be a single column."""
    rows, comments = _sample(text)
    preamble = leading_pairs(rows)
    rows = {number: line for number, line in rows.items() if number not in preamble}
    layout = _layout_of(source, rows, comments, is_curve)
    _question_first_row(source, rows, layout)
    return replace(layout, notes=preamble | layout.notes | later_notes(text, layout.start))


def _question_first_row(source: str, rows: Lines, layout: Layout) -> None:
    """Warn of 0, 1, ... above decimal numbers, which is pandas's default header."""
    if any(layout.names) or (layout.separator is None and len(layout.names) > 1):
        return
    lines = [line for number, line in rows.items() if number >= layout.start]
    numbering = [str(index) for index in range(len(layout.names))]
    if lines and split(lines[0], layout.separator) == numbering and any("." in x for x in lines):
        warn(
            f"{source}, line {layout.start}: {lines[0][:40]!r} is read as data, but may be a "
            "header of pandas's; if so, remove it, and otherwise write its 0 as 0.0"
        )


def _layout_of(source: str, rows: Lines, comments: Lines, is_curve: bool) -> Layout:
    if not is_curve and (layout := _header_alone(rows)):
        return layout
    separator = find_separator(list(rows.values()))
    layout = _layout_with(source, rows, comments, separator)
    if is_curve or not (layout.doubtful_comma or (layout.single_row and not any(layout.names))):
        return layout
    # A lone name above the numbers says that all of them are values of that one quantity.
    last = max(layout.notes, default=0)
    name = layout.notes.get(last, "").strip()
    if len(name.split()) > 3 or not names_an_axis([name]):
        name = ""
    if layout.doubtful_comma and (name or names_an_axis(layout.names)):
        return _layout_with(source, rows, comments, None)
    return replace(layout, names=[name] * len(layout.names))


def _header_alone(rows: Lines) -> Layout | None:
    """An experiment that saw no events leaves the name of the energy column and nothing else."""
    if len(rows) != 1:
        return None
    ((number, line),) = rows.items()
    separator = next((mark for mark in ";,\t" if mark in line), None)
    names = split(line, separator) if separator else [line.strip().strip('"')]
    is_name = (holds(name, "energy") and len(name.split()) <= 3 for name in names)
    if re.search(r"\d", line) or not any(is_name):
        return None
    return Layout(number + 1, separator, False, names, number, {}, False, None)


def _sample(text: str) -> tuple[Lines, Lines]:
    rows: Lines = {}
    comments: Lines = {}
    for number, line in enumerate(text.split("\n"), 1):
        if said := comment_text(line):
            comments[number] = said
        elif kept := content(line):
            rows[number] = kept
            if len(rows) == _SAMPLE_ROWS:
                break
    return rows, comments


def _layout_with(source: str, rows: Lines, comments: Lines, separator: str | None) -> Layout:
    cells = {number: split(line, separator) for number, line in rows.items()}
    numeric, first = _typical_row(source, cells)
    lower = [row for number, row in cells.items() if number >= first]
    least = max(filled(row) for row in lower if len(row) <= len(numeric))

    above = {n: line for n, line in rows.items() if n < first and not headers.is_rule(line)}
    damaged = [n for n in above if headers.resembles_data(cells[n], numeric)]
    texts = {n: line for n, line in above.items() if n not in damaged}
    remarks = {n: line for n, line in comments.items() if n < first}
    most = max(map(len, lower + [cells[n] for n in damaged]))
    header, names = _find_header(texts, remarks, separator, least, most)
    start = min(damaged, default=first)
    if header in texts and (names_a_quantity(names) or header < start):
        below = [n for n in above if n > header]
        if below and headers.is_unit_row(cells[below[0]]):
            names = _with_units(names, above[below.pop(0)], separator)
        # A line of nothing but numbers is data, even above the header.
        bare = [n for n in damaged if all(map(is_number, filter(None, cells[n])))]
        start = min(below + bare, default=first)

    body = [number for number in rows if number >= start]
    values = [field for number in body for field in cells[number]]
    return Layout(
        start=start,
        separator=separator,
        decimal_comma=_has_decimal_commas(source, values, separator),
        names=names,
        header_line=header if header in texts else None,
        notes={n: line for n, line in (above | remarks).items() if n != header and n < start},
        single_row=len(body) == 1,
        doubtful_comma=_doubtful_comma({n: rows[n] for n in body}, names) if separator else None,
    )


def _typical_row(source: str, cells: dict[int, list[str]]) -> tuple[tuple[bool, ...], int]:
    """Which fields of a typical row are numbers, and the first line of that pattern."""
    patterns = {number: tuple(map(is_value, row)) for number, row in cells.items()}
    with_numbers = [pattern for pattern in patterns.values() if any(pattern)]
    if not cells:
        raise InputError(f"{source} is empty: it has no data lines")
    if not with_numbers:
        last = max(cells)
        raise InputError(
            f"{source} has no data: no line holds numbers (line {last} is "
            f"{' '.join(cells[last])[:40]!r})"
        )
    typical = commonest(with_numbers)
    return typical, next(number for number, pattern in patterns.items() if pattern == typical)


def _find_header(
    texts: Lines, remarks: Lines, separator: str | None, least: int, most: int
) -> tuple[int, list[str]]:
    """The header's line number and names; 0 and empty names if there is none."""
    fitting = {}
    for number, line in sorted((texts | remarks).items(), reverse=True)[:_SAMPLE_ROWS]:
        names = headers.column_names(line[:10_000], separator, least, most)
        is_prose = number in remarks and headers.has_free_number(line)
        if names and (not is_prose or headers.are_names(names)):
            fitting[number] = names
    # A row of units belongs to the names above it.
    for number in [n for n in fitting if n in texts and n - 1 in fitting and n - 1 in texts]:
        if headers.is_unit_row(split(texts[number], separator)) and not names_an_axis(
            [re.sub(r"(?i)[kmg]?ev", "", name) for name in fitting[number]]
        ):
            del fitting[number]
    plain = [number for number in fitting if number in texts]
    known = [number for number, names in fitting.items() if names_a_quantity(names)]
    choices = [n for n in known if n in texts or n > max(plain, default=0)] or plain
    if not choices and least > 1:
        choices = list(fitting)
    return (choices[0], fitting[choices[0]]) if choices else (0, [""] * least)


def _with_units(names: list[str], line: str, separator: str | None) -> list[str]:
    units = split(line, separator)
    if len(units) != len(names) and separator is None:
        units = headers.column_names(line, None, len(names), len(names)) or [line] * len(names)
    padded = units + [""] * len(names)
    return [f"{n} [{u.strip('[]')}]" if u else n for n, u in zip(names, padded, strict=False)]


def _doubtful_comma(body: Lines, names: list[str]) -> int | None:
    # "Energy, keV" is one name and its unit.
    if len(names) == 2 and names[1]:
        is_value = any(unit.counts for unit in heading(f"[{names[1]}]").units)
        if is_value or holds(names[1], "background") or not headers.is_unit_row(names[1:]):
            return None
    commas = [number for number, line in body.items() if "," in line]
    if not commas or not all(_COMMA_NUMBER.fullmatch(body[number]) for number in commas):
        return None
    # Among decimal points a stray comma is a bad line, which the parser reports.
    return commas[0] if len(commas) >= sum("." in line for line in body.values()) else None


def _has_decimal_commas(source: str, fields: list[str], separator: str | None) -> bool:
    commas = [field for field in fields if "," in field and is_number(field)]
    if len(commas) <= sum("." in field and is_number(field) for field in fields):
        return False
    if separator != ";" and all(map(_THOUSANDS.fullmatch, commas)):
        raise InputError(
            f"{source}: the comma in {commas[0]!r} could mark decimals or thousands; "
            "write decimal points and no thousands separators"
        )
    return True
