"""Short tables, for a terminal and for a notebook."""

import abc
import dataclasses
import html
import io
import math
from collections.abc import Sequence
from typing import Any


def cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and not value > -math.inf):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@dataclasses.dataclass(frozen=True)
class Table:
    """How a `Result` prints or is exported. A unit belongs in the `header`, as in "mass [GeV]".

    Cells are numbers, None or plain text, which is never read as markup.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        import rich.box
        import rich.console
        import rich.table

        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, name in enumerate(self.header):
            is_text = all(isinstance(row[index], str) for row in self.rows)
            table.add_column(name, justify="left" if is_text else "right")
        for row in self.rows:
            table.add_row(*map(cell_text, row))
        page = io.StringIO()
        plain: Any = {"markup": False, "emoji": False, "color_system": None, "force_jupyter": False}
        rich.console.Console(file=page, width=10**6, **plain).print(table)
        body = [line.rstrip().replace("\u2500", "-") for line in page.getvalue().splitlines()]
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[Any]) -> str:
            inner = "".join(f"<{tag}>{html.escape(cell_text(cell))}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>"

        body = line("th", self.header) + "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p><b>{html.escape(self.title)}</b></p><table>{body}</table>{notes}"


class Printable:
    """Prints as its `table`."""

    @abc.abstractmethod
    def table(self) -> Table:
        """What it prints as."""
        raise NotImplementedError(f"{type(self).__name__} needs a method table")

    def _has_table(self) -> bool:
        return True

    def __str__(self) -> str:
        return self.table().text() if self._has_table() else repr(self)

    def _repr_html_(self) -> str | None:
        return self.table().html() if self._has_table() else None

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
