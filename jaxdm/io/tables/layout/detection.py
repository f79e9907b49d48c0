r"""Work out from the first lines of a text file where its table starts and how it is written.

The result is a `Layout`, by which `body.py` parses the rows. The search starts from the numbers:
it finds the separator and the typical row, and only then looks above the rows for a header.

>>> text = "# Run 12\nE;efficiency\nkeV;%\n1,5;20\n2,5;60"
>>> layout = find_layout("run.csv", text, needs_two_columns=True)
>>> layout.names, layout.notes[1]
(['E [keV]', 'efficiency [%]'], 'Run 12')
>>> layout.first_data_line, layout.separator, layout.decimal_comma
(4, ';', True)
"""

import re
from dataclasses import dataclass, replace

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.layout import headers
from jaxdm.io.tables.layout.decimal_commas import doubtful_comma_line, has_decimal_commas
from jaxdm.io.tables.layout.fields import (
    NumberedLines,
    comment_text,
    commonest,
    filled_width,
    find_separator,
    is_number,
    is_value,
    split_fields,
    without_comment,
)
from jaxdm.io.tables.layout.notes import later_notes, leading_pairs
from jaxdm.io.tables.meaning.column_names import holds, names_a_quantity, names_an_axis

_SAMPLE_LINES = 500  # from which the layout is judged, not counting comments and blank lines
_MOST_WORDS_IN_NAME = 3  # a lone line with more is a title


@dataclass(frozen=True)
class Layout:
    """How a text table is written.

    Attributes:
        first_data_line: the number of the line at which the rows start, counted from 1.
        separator: what stands between fields, or None for any run of white space.
        decimal_comma: whether numbers are written as 1,5.
        names: each column's name with any unit, or "" for a column that has none.
        header_line: the header's line number, or None if there is none or it is a comment.
        notes: the titles and comments that may describe the table.
        single_row: whether there is only one row of data.
        doubtful_comma_line: the first line such as "1,5", if that could be one number or two.
    """

    first_data_line: int
    separator: str | None
    decimal_comma: bool
    names: list[str]
    header_line: int | None
    notes: NumberedLines
    single_row: bool
    doubtful_comma_line: int | None


def find_layout(source: str, text: str, *, needs_two_columns: bool) -> Layout:
    """Find the layout of the file that starts with `text`, and that messages call `source`.

    If the caller `needs_two_columns` or more, "1,5" is two numbers. Otherwise the file may be a
    plain list of events, in one column or one row, or even a header with no events below it.
    """
    lines, comments = _sample(text)
    preamble = leading_pairs(lines)  # opening lines such as "year: 2017"
    lines = {number: line for number, line in lines.items() if number not in preamble}
    if needs_two_columns:
        layout = _layout_with(source, lines, comments, find_separator(list(lines.values())))
    else:
        layout = _header_without_rows(lines) or _layout_of_events(source, lines, comments)
    _warn_of_pandas_header(source, lines, layout)
    notes = preamble | layout.notes | later_notes(text, layout.first_data_line)
    return replace(layout, notes=notes)


def _sample(text: str) -> tuple[NumberedLines, NumberedLines]:
    """Give the first lines that hold more than a comment, and the comment lines among them."""
    lines: NumberedLines = {}
    comments: NumberedLines = {}
    for number, line in enumerate(text.split("\n"), 1):
        if comment := comment_text(line):
            comments[number] = comment
        elif content := without_comment(line):
            lines[number] = content
            if len(lines) == _SAMPLE_LINES:
                break
    return lines, comments


def _header_without_rows(lines: NumberedLines) -> Layout | None:
    """Give the layout of a file whose only line names an energy column, or None for any other.

    An experiment that saw no events leaves such a file.
    """
    if len(lines) != 1:
        return None
    ((number, line),) = lines.items()
    separator = next((mark for mark in ";,\t" if mark in line), None)
    names = split_fields(line, separator) if separator else [line.strip().strip('"')]
    short_names = [name for name in names if len(name.split()) <= _MOST_WORDS_IN_NAME]
    has_digit = re.search(r"\d", line)
    if has_digit or not any(holds(name, "energy") for name in short_names):
        return None
    return Layout(
        first_data_line=number + 1,
        separator=separator,
        decimal_comma=False,
        names=names,
        header_line=number,
        notes={},
        single_row=False,
        doubtful_comma_line=None,
    )


def _layout_of_events(source: str, lines: NumberedLines, comments: NumberedLines) -> Layout:
    """Find the layout of a table whose numbers may all be values of one quantity.

    A lone name above them, such as "energy", says that they are. Then "1,5" is one number, and
    every field of a single row is an event.
    """
    layout = _layout_with(source, lines, comments, find_separator(list(lines.values())))
    is_one_unnamed_row = layout.single_row and not any(layout.names)
    if not (layout.doubtful_comma_line or is_one_unnamed_row):
        return layout
    # Notes are kept by line number, so this is the title or comment nearest above the rows.
    lone_name = layout.notes[max(layout.notes)].strip() if layout.notes else ""
    if len(lone_name.split()) > _MOST_WORDS_IN_NAME or not names_an_axis([lone_name]):
        lone_name = ""
    if layout.doubtful_comma_line and (lone_name or names_an_axis(layout.names)):
        return _layout_with(source, lines, comments, separator=None)
    return replace(layout, names=[lone_name] * len(layout.names))


def _layout_with(
    source: str, lines: NumberedLines, comments: NumberedLines, separator: str | None
) -> Layout:
    """Find the layout of these lines, given their separator.

    The typical row has the commonest pattern of numbers and text. Each line above the first such
    row is the header, a row of units, a note, or a damaged row: data with a bad value, which the
    parser must see in order to report it. `lines` and `comments` are as `_sample` gives them.
    """
    fields = {number: split_fields(line, separator) for number, line in lines.items()}
    holds_values, first_typical = _typical_row(source, fields)
    rows = [row for number, row in fields.items() if number >= first_typical]

    # Classify what stands above the first typical row. A rule is a line such as "------".
    above = {
        number: line
        for number, line in lines.items()
        if number < first_typical and not headers.is_rule(line)
    }
    damaged = [number for number in above if headers.resembles_data(fields[number], holds_values)]
    texts = {number: line for number, line in above.items() if number not in damaged}
    comments_above = {number: text for number, text in comments.items() if number < first_typical}

    # The header needs a name for each filled field of a row no longer than the typical one, and may
    # have as many as the longest row has fields.
    least_columns = max(filled_width(row) for row in rows if len(row) <= len(holds_values))
    most_columns = max(map(len, rows + [fields[number] for number in damaged]))
    header_number, names = headers.find_header(
        texts, comments_above, separator, least_columns, most_columns
    )

    first_data_line = min(damaged, default=first_typical)
    if header_number in texts and (names_a_quantity(names) or header_number < first_data_line):
        # The header is trusted: all below it is data, but for a row of units.
        below_header = [number for number in above if number > header_number]
        if below_header and headers.is_unit_row(fields[below_header[0]]):
            names = headers.with_unit_row(names, above[below_header.pop(0)], separator)
        # A line of nothing but numbers is data, even above the header.
        only_numbers = [number for number in damaged if _are_all_numbers(fields[number])]
        first_data_line = min(below_header + only_numbers, default=first_typical)

    data_lines = {number: line for number, line in lines.items() if number >= first_data_line}
    data_fields = [field for number in data_lines for field in fields[number]]
    notes = {
        number: text
        for number, text in (above | comments_above).items()
        if number != header_number and number < first_data_line
    }
    return Layout(
        first_data_line=first_data_line,
        separator=separator,
        decimal_comma=has_decimal_commas(source, data_fields, separator),
        names=names,
        header_line=header_number if header_number in texts else None,
        notes=notes,
        single_row=len(data_lines) == 1,
        doubtful_comma_line=doubtful_comma_line(data_lines, names) if separator else None,
    )


def _are_all_numbers(fields: list[str]) -> bool:
    """Tell whether every field that is not empty is a number."""
    return all(is_number(field) for field in fields if field)


def _typical_row(source: str, fields: dict[int, list[str]]) -> tuple[tuple[bool, ...], int]:
    """Find the commonest pattern of values among the `fields` of each line.

    Returns:
        Whether each field of such a row is a number or a date, and the first such line's number.
    """
    if not fields:
        raise InputError(f"{source} is empty: it has no data lines")
    patterns = {number: tuple(map(is_value, row)) for number, row in fields.items()}
    with_values = [pattern for pattern in patterns.values() if any(pattern)]
    if not with_values:
        last = max(fields)
        raise InputError(
            f"{source} has no data: no line holds numbers (line {last} is "
            f"{' '.join(fields[last])[:40]!r})"
        )
    typical = commonest(with_values)
    first_line = next(number for number, pattern in patterns.items() if pattern == typical)
    return typical, first_line


def _warn_of_pandas_header(source: str, lines: NumberedLines, layout: Layout) -> None:
    """Warn of a first row 0, 1, ... above decimal numbers, which is pandas's default header.

    The row is still read as data. There is no warning if the columns have names, or if there are
    several with only white space between them.
    """
    has_spaced_columns = layout.separator is None and len(layout.names) > 1
    if any(layout.names) or has_spaced_columns:
        return
    data_lines = [line for number, line in lines.items() if number >= layout.first_data_line]
    if not any("." in line for line in data_lines):
        return
    column_numbers = [str(index) for index in range(len(layout.names))]
    if split_fields(data_lines[0], layout.separator) == column_numbers:
        warn(
            f"{source}, line {layout.first_data_line}: {data_lines[0][:40]!r} is read as data, "
            "but may be a header of pandas's; if so, remove it, and otherwise write its 0 as 0.0"
        )
