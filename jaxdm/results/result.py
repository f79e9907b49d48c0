"""What all finished results share: they are plain data that says how it was made."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.quantities.labels import ByLabel
from jaxdm.quantities.parameter import usual_unit
from jaxdm.results.csv_tables import Row, of_rows
from jaxdm.results.display import Printable, Table
from jaxdm.results.inputs import entries
from jaxdm.version import version

ONE_SIGMA, TWO_SIGMA = math.erf(1 / math.sqrt(2)), math.erf(2 / math.sqrt(2))

OF_USER = "user."
STORABLE: dict[str, type["Storable"]] = {}
"""Every such class that has been imported, by its stored name."""


@functools.cache
def library_versions() -> dict[str, str]:
    """Those of jaxdm, of Python, and of the libraries that take part in every result."""
    libraries = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "periodictable")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"jaxdm": version(), "python": platform.python_version(), **found}


class Storable:
    """A dataclass that can be part of a saved file, under its `_stored_name`.

    That is a public class's own name. A user's class has "user." and its module before that.
    """

    _stored_name: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        is_own = cls.__module__.startswith("jaxdm.")
        cls._stored_name = cls.__name__ if is_own else f"{OF_USER}{cls.__module__}.{cls.__name__}"
        STORABLE[cls._stored_name] = cls


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Printable, Storable):
    """A finished result, as plain data in the units that its class states.

    `setup` describes the input, `seed` is None without one, and `versions` names the libraries.
    `provenance` has, where there are any, the `command`, the SHA-256 of the input `files`,
    `tables` of the user's own curves and halos, and the `origins` of points and of a measured mass.

    For a result of your own, make a frozen dataclass of a subclass and give it a `table`. It then
    prints, and `save`, `load` and `export` take it. `csv_tables` and `json_fields` are optional.

    >>> @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    ... class Tally(Result):
    ...     events: int
    ...
    ...     def table(self):
    ...         return Table("A tally", ["events"], [[self.events]])
    >>> Tally(3).json_fields()
    {'events': 3}
    """

    setup: dict[str, Any] = dataclasses.field(default_factory=dict)
    seed: int | None = None
    versions: dict[str, str] = dataclasses.field(default_factory=lambda: dict(library_versions()))
    provenance: dict[str, Any] = dataclasses.field(default_factory=dict)

    _BY_LABEL: ClassVar[tuple[str, ...]] = ()  # the fields that have an entry for each parameter

    def __post_init__(self) -> None:
        for name in self._BY_LABEL:
            object.__setattr__(self, name, ByLabel(getattr(self, name)))

    def unit_of(self, label: str) -> str:
        """The unit of one parameter, which is "" for a pure number or for one of your own."""
        return getattr(self, "units", {}).get(label, usual_unit(label))

    @property
    def interaction(self) -> str:
        """The name of the interaction, whose values are in `setup`."""
        given = self.setup.get("fit_interaction") or self.setup.get("interaction")
        if isinstance(given, dict):
            return given.get("type") or given["function"]
        return given or "SpinIndependent"

    def csv_tables(self) -> dict[str, Table]:
        """The tables of its CSV files. The main one has the key "", and the others a word."""
        return {"": self.table()}

    def json_fields(self) -> dict[str, Any]:
        """The keys and values of its JSON form, which may hold arrays."""
        shared = {field.name for field in dataclasses.fields(Result)}
        own = [field.name for field in dataclasses.fields(self) if field.name not in shared]
        return describe(self._fields(*own))

    def _fields(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _with_units(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Parameters' columns, with any unit in their names."""
        units = {name: self.unit_of(name) for name in columns}
        return {f"{k} [{units[k]}]" if units[k] else k: v for k, v in columns.items()}

    def _parameter_table(
        self, summaries: Iterable[tuple[str, Any]], more: Callable[[str, Any], Row] = lambda *_: {}
    ) -> Table:
        """A row for each parameter's `Interval` or `Spread`, with `more` cells before its unit."""
        return of_rows(
            [
                {
                    "parameter": name,
                    **vars(summary),
                    **more(name, summary),
                    "unit": self.unit_of(name),
                }
                for name, summary in summaries
            ]
        )

    def _parameter_json(self, summaries: Mapping[str, Any]) -> dict[str, Any]:
        """The same as JSON, without the values that are None."""
        entries = {}
        for name, summary in summaries.items():
            known = {k: v for k, v in summary._json_fields(name).items() if v is not None}
            entries[name] = known | {"unit": self.unit_of(name)}
        return entries

    def __repr__(self) -> str:
        return str(self)


@dataclasses.dataclass(frozen=True)
class Interval(Storable):
    """A parameter's `best` value and its 68.27% and 95.45% intervals, in its unit."""

    best: float
    lo1: float
    hi1: float
    lo2: float | None = None
    hi2: float | None = None

    def _json_fields(self, parameter: str) -> dict[str, Any]:
        """A mass also says on which sides it is open."""
        fields = dict(vars(self))
        if parameter == "mass":
            sides = {"below": self.lo1 == 0, "above": self.hi1 == np.inf}
            fields["open"] = [side for side, is_open in sides.items() if is_open] or None
        return fields


class Traceable(Printable, eqx.Module):
    """A result that can leave `jit` and `vmap`. Only that of one experiment prints as a table."""

    def _has_table(self) -> bool:
        return not is_traced(self) and not np.ndim(getattr(self, "status", 0))


def describe(value: Any) -> Any:
    """A set-up as nested dictionaries, lists, numbers, arrays and text; functions by name."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"type": type(value).__name__, **describe(entries(value))}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value) if value.ndim else value.item()
    if isinstance(value, functools.partial):
        given = {"args": describe(value.args), "keywords": describe(value.keywords)}
        return {"function": describe(value.func), **given}
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return value if isinstance(value, str | int | float | None) else str(value)
