"""Short tables, as plain text for a terminal and as HTML for a notebook.

A result says what it shows by returning a `Table`, and inherits the printing from `Printable`.
"""

import abc
import dataclasses
import html
import io
import math
from collections.abc import Sequence
from typing import Any

_UNLIMITED_WIDTH = 10**6  # characters in a line, so that no cell is ever wrapped or cut


@dataclasses.dataclass(frozen=True)
class Table:
    """A table as which a `Result` is printed or exported.

    Attributes:
        title: the line above the table.
        header: each column's name, with any unit, as in "mass [GeV]".
        rows: the cells of each row. They are numbers, None or plain text, which is never read as
            markup.
        notes: lines below the table.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Give the table as plain text, with text aligned left and numbers aligned right."""
        import rich.box
        import rich.console
        import rich.table

        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, name in enumerate(self.header):
            is_text = all(isinstance(row[index], str) for row in self.rows)
            table.add_column(name, justify="left" if is_text else "right")
        for row in self.rows:
            table.add_row(*map(_cell_text, row))

        page = io.StringIO()
        console = rich.console.Console(
            file=page,
            width=_UNLIMITED_WIDTH,
            markup=False,
            emoji=False,
            color_system=None,
            force_jupyter=False,
        )
        console.print(table)
        in_ascii = page.getvalue().replace("\N{BOX DRAWINGS LIGHT HORIZONTAL}", "-")
        body = [line.rstrip() for line in in_ascii.splitlines()]
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        """Give the table as HTML, with all its text escaped."""
        header = _html_row("th", self.header)
        body = "".join(_html_row("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p><b>{html.escape(self.title)}</b></p><table>{header}{body}</table>{notes}"


def _cell_text(value: object) -> str:
    """Write a table's cell: a float to four significant digits, and anything else by `str`.

    None, NaN and minus infinity are missing values, and give a dash.
    """
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value) or value == -math.inf:
        return "-"
    return f"{value:.4g}"


def _html_row(tag: str, cells: Sequence[object]) -> str:
    """Write one row of an HTML table, whose cells have the `tag` "th" or "td"."""
    inner = "".join(f"<{tag}>{html.escape(_cell_text(cell))}</{tag}>" for cell in cells)
    return f"<tr>{inner}</tr>"


class Printable:
    """A base class for objects that `print`, IPython and notebooks show as their `table`."""

    @abc.abstractmethod
    def table(self) -> Table:
        """Give the table as which this object is printed."""
        raise NotImplementedError(f"{type(self).__name__} needs a method table")

    def _has_table(self) -> bool:
        """Say whether `table` can be called. If not, the object is shown by its `repr`."""
        return True

    def __str__(self) -> str:
        return self.table().text() if self._has_table() else repr(self)

    def _repr_html_(self) -> str | None:
        """Give the HTML that a notebook shows. For None it shows the text."""
        return self.table().html() if self._has_table() else None

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Write the text to IPython's `printer`."""
        printer.text(str(self))


def counted(count: int, noun: str) -> str:
    """Give a count with its noun, as in "1 point" or "3 points"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
