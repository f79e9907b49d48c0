"""Read a table of modulation amplitudes."""

import re

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning import conversion
from jaxdm.io.tables.meaning.column_names import is_uncertainty
from jaxdm.io.tables.meaning.quenching import (
    Quenching,
    check_quenching,
    recoil_energy,
    recoil_slope,
)
from jaxdm.io.tables.table import Table
from jaxdm.quantities.headings import heading

_LOW, _HIGH = r"lo|low|lower|min|from|left", r"hi|high|upper|max|to|right"
_VALUE = r"amplitudes?|modulation|s ?m"


def _says(name: str, words: str) -> bool:
    return re.search(rf"\b({words})\b", heading(name).label.replace("_", " ")) is not None


def has_amplitudes(table: Table) -> bool:
    """Whether the header names modulation amplitudes in bins."""
    return all(any(_says(name, words) for name in table.names) for words in (_LOW, _HIGH, _VALUE))


def amplitudes_in(
    table: Table, unit: str | None, quenching: Quenching
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of edges in keV, and the amplitudes and their errors in events / (kg day keV)."""
    source, names = table.source, table.names
    errors = [i for i, name in enumerate(names) if is_uncertainty(name) or _says(name, "sigma")]
    others = [i for i in range(len(names)) if i not in errors]
    found = [[i for i in others if _says(names[i], w)] for w in (_LOW, _HIGH, _VALUE)] + [errors]
    if not any(names) and len(names) == 4:
        found = [[i] for i in range(4)]
    if any(len(each) != 1 for each in found):
        raise InputError(
            f"{source}: amplitudes need one column each for low, high, amplitude and error"
        )
    columns = [each[0] for each in found]
    low, high, value, error = (names[i] for i in columns)
    axes = [conversion.stated_energy_unit(source, name, table.notes, unit) for name in (low, high)]
    for axis in axes:
        check_quenching(source, axis, quenching)
    # A unit that only one of the two names states is that of both.
    value, error = (a if heading(a).units else b for a, b in ((value, error), (error, value)))
    sizes = [
        conversion.background_size(source, name, table.notes, axes[0]) for name in (value, error)
    ]
    rows = table.read(columns)
    rows.refuse(rows.values[:, 3:] <= 0, rows.values[:, 3:], "the error {} is not positive")
    edges = rows.values[:, :2] * [axis.kev for axis in axes]
    rates = rows.values[:, 2:] * [size.kev for size in sizes]
    slope = 1.0 if sizes[0].recoil == "nr" else recoil_slope(edges.mean(axis=1), quenching)
    values, spreads = rates.T / slope
    return recoil_energy(edges.ravel(), quenching).reshape(-1, 2), values, spreads
