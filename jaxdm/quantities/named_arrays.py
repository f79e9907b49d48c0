"""Take the numbers from arrays that carry more than numbers: a mask, or a name with a unit.

NumPy's conversion of a masked array or of a pandas column drops that extra meaning in silence. The
functions here let jaxdm honour it or refuse it, so that a column "E [eV]" is never read as keV.
"""

import sys
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.energy_names import factor_to_kev, is_electron_equivalent
from jaxdm.quantities.headings import checked_heading, heading

PandasObject: TypeAlias = Any
"""A Series, an Index or a DataFrame. pandas is optional, so its types are not imported."""

# The units that jaxdm's arguments are in. GeV is added only for a mass. "share" is a fraction of a
# whole, "arb" is arbitrary units, and "dru" is events / (kg day keV).
_JAXDM_UNITS = [
    unit_grammar.unit(text)
    for text in ("1", "share", "1 / bin", "arb", "keV", "km / s", "s / km", "dru", "cm ^2", "day")
]


def is_pandas(value: object) -> bool:
    """Tell whether it is a Series, an Index or a DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.Index | pandas.DataFrame)


def has_masked(value: object) -> bool:
    """Tell whether it is a masked array that hides some values, or a list or tuple with one."""
    arrays = value if isinstance(value, list | tuple) else [value]
    return any(np.ma.is_masked(array) for array in arrays if isinstance(array, np.ma.MaskedArray))


def unconverted_numbers(value: PandasObject, argument: str) -> np.ndarray:
    """Give a pandas object's numbers, and refuse it if a column's name calls for a conversion.

    `argument` is what messages call the value, such as "the WIMP mass". A column in GeV is allowed
    only if that text has the word "mass".
    """
    value = _squeezed(value)
    names = value.columns if value.ndim == 2 else [value.name or ""]
    allowed_units = [*_JAXDM_UNITS, unit_grammar.GEV] if "mass" in argument else _JAXDM_UNITS
    for name in map(str, names):
        if _needs_converting(name, allowed_units):
            raise InputError(
                f"{argument} is named {name[:60]!r}, which is not jaxdm's unit; convert and rename "
                "it, or pass the table to read_curve, read_halo or read_histogram"
            )
    return value.to_numpy()


def named_energies(value: PandasObject) -> Float[np.ndarray, "events"]:
    """Convert the events in a Series, or in a DataFrame's only column, to keV as its name says."""
    column = _squeezed(value)
    if column.ndim != 1:
        raise InputError("pass a DataFrame of several columns to read_events, or pick one column")
    name = column.name if isinstance(column.name, str) else ""
    parsed = checked_heading("the events", name)
    if is_electron_equivalent(parsed):
        raise InputError(
            f"the events {name[:60]!r} are electron-equivalent; pass them to read_events with "
            "quenching, which is 1 for a detector that has its own"
        )
    if parsed.label in ("count", "counts"):
        raise InputError(f"{name!r} holds counts, not energies; use read_histogram")
    if column.dtype.kind not in "iuf" and not all(isinstance(cell, int | float) for cell in column):
        raise InputError(f"an event's energy must be a number, not of type {column.dtype}")
    # With no unit of energy the values are in keV, times any bare factor as in "E [1e-3]".
    to_kev = factor_to_kev("the events", name, parsed) or parsed.scale or 1.0
    return parsed.linear(column.to_numpy(float, na_value=np.nan)) * to_kev


def _squeezed(value: PandasObject) -> PandasObject:
    """Turn a DataFrame of one column into a Series, and leave anything else as it is."""
    if value.ndim == 2 and value.shape[1] == 1:
        return value.iloc[:, 0]
    return value


def _needs_converting(name: str, allowed_units: list[unit_grammar.Unit]) -> bool:
    """Tell whether a column's name shows that its numbers cannot be taken as they are.

    That is so if it states a unit outside `allowed_units`, a logarithm, or a full or half width at
    half maximum, or if it is not understood. A name that states none of these is fine.
    """
    parsed = heading(name)
    if parsed.log_base or parsed.unknown_unit or parsed.fault or parsed.says("fwhm|hwhm"):
        return True
    return bool(parsed.units) and not any(parsed.factor_to(unit) == 1 for unit in allowed_units)
