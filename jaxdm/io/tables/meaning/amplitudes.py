"""Read a table of annual modulation amplitudes, with a row for each bin of energy.

The table has four columns, as in "E low [keV], E high [keV], Sm [cpd/kg/keV], error". Without a
header they must come in that order.
"""

import re

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.column_names import is_uncertainty
from jaxdm.io.tables.meaning.conversion import stated_energy_unit
from jaxdm.io.tables.meaning.curve_units import rate_conversion
from jaxdm.io.tables.meaning.quenching import (
    Quenching,
    check_quenching,
    recoil_energy,
    recoil_slope,
)
from jaxdm.io.tables.table import Table
from jaxdm.quantities.headings import heading

# The words that name the first three columns.
_COLUMN_WORDS = (
    r"lo|low|lower|min|from|left",
    r"hi|high|upper|max|to|right",
    r"amplitudes?|modulation|s ?m",  # "S_m"
)


def has_amplitudes(table: Table) -> bool:
    """Tell whether the header names a low edge, a high edge and a modulation amplitude."""
    return all(any(_label_has(name, words) for name in table.names) for words in _COLUMN_WORDS)


def amplitudes_in(
    table: Table, unit: str | None, quenching: Quenching
) -> tuple[Float[np.ndarray, "bins 2"], Float[np.ndarray, "bins"], Float[np.ndarray, "bins"]]:
    """Read each bin's edges in recoil keV, and its amplitude and error in events / (kg day keV).

    `unit` is that of the edges, where the header gives none. `quenching` is a factor or a function
    that turns electron-equivalent energies (keVee) into recoil keV. With it, an amplitude is
    divided by the recoil keV per keVee at the centre of its bin, unless its unit says that it is
    per keVnr.
    """
    source, notes = table.source, table.notes
    columns = _amplitude_columns(table)
    low_name, high_name, amplitude_name, error_name = (table.names[index] for index in columns)
    for name in (amplitude_name, error_name):
        if heading(name).log_base is not None:
            raise InputError(f"{source}: {name[:60]!r} holds logarithms; amplitudes must be linear")
    low_unit = stated_energy_unit(source, low_name, notes, unit)
    high_unit = stated_energy_unit(source, high_name, notes, unit)
    check_quenching(source, low_unit, quenching)
    check_quenching(source, high_unit, quenching)
    for_amplitudes = rate_conversion(
        source, _with_unit(amplitude_name, error_name), notes, low_unit
    )
    for_errors = rate_conversion(source, _with_unit(error_name, amplitude_name), notes, low_unit)

    rows = table.read(columns)
    # `linear` undoes the logarithm, if the name says that the column holds one.
    written_edges = np.column_stack(
        [heading(low_name).linear(rows.values[:, 0]), heading(high_name).linear(rows.values[:, 1])]
    )
    written_amplitudes, written_errors = rows.values[:, 2], rows.values[:, 3]
    rows.refuse(written_errors <= 0, written_errors, "the error {} is not positive")
    measured_edges = written_edges * [low_unit.kev, high_unit.kev]
    recoil_per_kev: float | np.ndarray = 1.0
    if for_amplitudes.recoil != "nr":
        recoil_per_kev = recoil_slope(measured_edges.mean(axis=1), quenching)
    amplitudes = written_amplitudes * for_amplitudes.factor / recoil_per_kev
    errors = written_errors * for_errors.factor / recoil_per_kev
    edges = recoil_energy(measured_edges.ravel(), quenching).reshape(-1, 2)
    return edges, amplitudes, errors


def _amplitude_columns(table: Table) -> list[int]:
    """Give the indices of the low edge, the high edge, the amplitude and its error."""
    names = table.names
    if len(names) == 4 and not any(names):
        return [0, 1, 2, 3]
    error_columns = [
        index
        for index, name in enumerate(names)
        if is_uncertainty(name) or _label_has(name, "sigma")
    ]
    others = [index for index in range(len(names)) if index not in error_columns]
    matches = [
        [index for index in others if _label_has(names[index], words)] for words in _COLUMN_WORDS
    ]
    matches.append(error_columns)
    if any(len(indices) != 1 for indices in matches):
        raise InputError(
            f"{table.source}: amplitudes need one column each for low, high, amplitude and error"
        )
    return [indices[0] for indices in matches]


def _label_has(name: str, words: str) -> bool:
    """Tell whether a column's name, outside its unit and brackets, has one of these whole words.

    `words` is a regular expression of alternatives, such as "lo|low|min".
    """
    return re.search(rf"\b({words})\b", heading(name).label.replace("_", " ")) is not None


def _with_unit(name: str, other_name: str) -> str:
    """Give `name` if it states a unit, and else `other_name`, whose unit it then shares."""
    return name if heading(name).units else other_name
