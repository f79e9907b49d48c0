"""Arrays that carry more than numbers: a mask, or a name with a unit."""

import re
import sys
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.headings import Heading, heading, understood

_OWN_UNITS = [
    unit_grammar.unit(text)
    for text in ("1", "share", "1 / bin", "arb", "keV", "km / s", "s / km", "dru", "cm ^2", "day")
]
_SIGNALS = r"c?s[12]\w?|charge|area|amplitude|pulse|height|light|n ?e|n ?ph"
_OTHER_QUANTITIES = r"time|timestamp|date|mass|speed|velocity|radius|id|index|weights?"


def is_pandas(value: object) -> bool:
    """Whether it is a Series, an Index or a DataFrame. pandas is not imported to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.Index | pandas.DataFrame)


def has_masked(value: object) -> bool:
    """Whether the array, or one in a list, hides some of its values."""
    if isinstance(value, list | tuple):
        return any(np.ma.is_masked(each) for each in value if isinstance(each, np.ma.MaskedArray))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def _column(value: Any) -> tuple[Any, str]:
    """A DataFrame's only column, or the value itself; and its name."""
    if value.ndim == 2 and value.shape[1] == 1:
        value = value.iloc[:, 0]
    return value, value.name if value.ndim == 1 and isinstance(value.name, str) else ""


def unnamed(value: Any, what: str) -> Any:
    """A pandas object's numbers, unless its name gives them a unit that needs converting."""
    value, _ = _column(value)
    for name in map(str, value.columns if value.ndim == 2 else [value.name or ""]):
        said = heading(name)
        own = [*_OWN_UNITS, unit_grammar.GEV] if "mass" in what else _OWN_UNITS
        is_own = not said.units or any(said.size(unit) == 1 for unit in own)
        if not is_own or said.log or said.unknown or said.fault or said.says("fwhm|hwhm"):
            raise InputError(
                f"{what} is named {name[:60]!r}, which is not jaxdm's unit; convert and rename "
                "it, or pass the table to read_curve, read_halo or read_histogram"
            )
    return value.to_numpy()


def named_energies(value: Any) -> np.ndarray:
    """The energies in keV in a Series or a DataFrame's only column."""
    value, name = _column(value)
    if value.ndim != 1:
        raise InputError("pass a DataFrame of several columns to read_events, or pick one column")
    said = understood("the events", name)
    if is_electronic(said):
        raise InputError(
            f"the events {name[:60]!r} are electron-equivalent; pass them to read_events with "
            "quenching, which is 1 for a detector that has its own"
        )
    if said.label in ("count", "counts"):
        raise InputError(f"{name!r} holds counts, not energies; use read_histogram")
    if value.dtype.kind not in "iuf" and not all(isinstance(x, int | float) for x in value):
        raise InputError(f"an event's energy must be a number, not of type {value.dtype}")
    size = kev_size("the events", name, said)
    return said.linear(value.to_numpy(float, na_value=np.nan)) * (size or said.scale or 1.0)


def is_electronic(said: Heading) -> bool:
    """Whether the energies are electron-equivalent. ER alone is the recoil energy E_R."""
    if said.says(r"e?ee|e +er|er +energy") or "(er)" in said.text or "[er]" in said.text:
        return True
    return said.says("energy +er") and not said.says("recoil")


def is_signal(said: Heading) -> bool:
    """Whether the name is that of a detector's raw signal."""
    named = (unit_grammar.symbol(word) for word in said.label.split())
    return said.says(_SIGNALS) or any(u and u.power("signal") for u in (*named, *said.units))


def kev_size(source: str, name: str, said: Heading, *, has_unit: bool = False) -> float | None:
    """The size in keV of an energy column's unit, if it states one. `has_unit` from elsewhere."""
    size = said.size(unit_grammar.KEV)
    if size is None and not said.units and said.figure:
        size = said.figure.to(unit_grammar.KEV)
    is_other = said.says(_OTHER_QUANTITIES) and not said.says(r"energ\w*|e|er|q")
    is_other |= re.fullmatch(r"i?bin( (number|num|no|#))?", said.label) is not None
    is_doubtful = (is_other and (size is None or said.says("mass"))) or (
        size is None and (is_signal(said) or said.is_ratio)
    )
    if (size is None and said.scale is None) or (is_doubtful and not has_unit):
        raise InputError(
            f"{source}: {name[:60]!r} is not in eV, keV or MeV; choose the energy's column, "
            "or calibrate this one and name it as in 'energy [keV]'"
        )
    return size
