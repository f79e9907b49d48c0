"""Read a published limit."""

import numpy as np

from jaxdm.errors import InputError
from jaxdm.headings import heading
from jaxdm.io.tables.choices import with_suffix
from jaxdm.io.tables.names import chosen
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.io.tables.units import size_in
from jaxdm.units import CM2, GEV, Unit


def _column(table: Table, index: int, unit: Unit, wanted: str) -> tuple[np.ndarray, bool]:
    """The values in `unit`, and whether the file states one: in the name, or in one comment."""
    name = table.names[index]
    noted = [note for note in table.notes.values() if heading(note).size(unit)]
    if not heading(name).size(unit) and noted:
        if len({heading(note).size(unit) for note in noted}) > 1:
            raise InputError(f"{table.source}: write the unit in the header, as in 'x [{wanted}]'")
        name = noted[0]
    values = heading(name).linear(table.read([index]).values[:, 0])
    return values * size_in(table.source, name, unit, wanted), bool(heading(name).units)


def read_limit_curve(path: Readable) -> np.ndarray:
    """A row of masses in GeV and one of cross sections in cm^2: the first two columns."""
    path, given = with_suffix(path, table=None, column=None, value_column=None)
    table = open_table(path, is_curve=True, table=given["table"])
    source, names = table.source, table.names
    is_turned = bool(heading(names[0]).size(CM2))
    x = chosen(source, names, given["column"] or 1 + is_turned, "column")
    y = chosen(source, names, given["value_column"] or 2 - is_turned, "value column")
    (mass, _), (size, has_unit) = _column(table, x, GEV, "GeV"), _column(table, y, CM2, "cm^2")
    if not ((mass > 0).all() and (size > 0).all()) or (size.max() > 1e-20 and not has_unit):
        raise InputError(
            f"{source}: a limit needs positive masses in GeV, and cross sections in cm^2 or with "
            "their unit in the header, as in 'mass [GeV], limit [pb]'"
        )
    return np.stack([mass, size])
