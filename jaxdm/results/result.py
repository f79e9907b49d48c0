"""The base classes of results.

A `Result` is finished: plain data on the host, which says how it was made and can be printed,
saved and exported without the model's code. A `Traceable` is a pytree of arrays, which a function
under `jit` or `vmap` can return. Anything `Storable` can be part of a saved file.
"""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.quantities.labels import ByLabel
from jaxdm.quantities.parameter import usual_unit
from jaxdm.results.csv_tables import Row, table_of_rows
from jaxdm.results.display import Printable, Table
from jaxdm.results.inputs import parts_of
from jaxdm.version import version

ONE_SIGMA = math.erf(1 / math.sqrt(2))
"""The probability within one sigma of a Gaussian's mean, 68.27%."""

TWO_SIGMA = math.erf(2 / math.sqrt(2))
"""The probability within two sigma of a Gaussian's mean, 95.45%."""

OF_USER = "user."
"""The start of the stored name of any class that is not jaxdm's."""

STORABLE: dict[str, type["Storable"]] = {}
"""Every `Storable` class that has been imported, by its stored name."""


@functools.cache
def library_versions() -> dict[str, str]:
    """Give the versions of jaxdm, of Python, and of the libraries that every result depends on."""
    libraries = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "periodictable")
    versions = {name: importlib.metadata.version(name) for name in libraries}
    return {"jaxdm": version(), "python": platform.python_version(), **versions}


class Storable:
    """A base class for dataclasses that can be part of a saved file.

    A file holds only the `_stored_name` of each class, which `load` looks up in `STORABLE`. For
    one of jaxdm's classes that is its own name. A user's class has "user." and its module first.
    """

    _stored_name: ClassVar[str]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("jaxdm."):
            cls._stored_name = cls.__name__
        else:
            cls._stored_name = f"{OF_USER}{cls.__module__}.{cls.__name__}"
        STORABLE[cls._stored_name] = cls


class _ParameterSummary(Protocol):
    """What a result says about one parameter: a fit's `Interval`, or a study's `Spread`."""

    def _json_fields(self, parameter: str, /) -> dict[str, Any]:
        """Give the summary's keys and values for JSON, given the name of its `parameter`."""


Summary = TypeVar("Summary", bound=_ParameterSummary)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Printable, Storable):
    """The base class of finished results, which are plain data in the units that they state.

    For a result of your own, make a frozen dataclass of a subclass and give it a `table`. It then
    prints, and `save`, `load` and `export` take it. `csv_tables` and `json_fields` are optional.

    Attributes:
        setup: a description of the input, as nested dictionaries, lists, numbers, arrays and text.
        seed: the seed of the random numbers, or None if there was none.
        versions: the versions of jaxdm, of Python and of the libraries that took part.
        provenance: where there are any, the `command`, the SHA-256 of the input `files`, `tables`
            of your own curves and halos, and the `origins` of points and of a measured mass.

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

    # A subclass names here those of its fields that have an entry for each free number. They become
    # `ByLabel` dictionaries, in which "heights" gives all of "heights[0]", "heights[1]" and so on.
    _BY_LABEL: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._BY_LABEL:
            object.__setattr__(self, name, ByLabel(getattr(self, name)))

    def unit_of(self, label: str) -> str:
        """Give the unit of one parameter.

        Args:
            label: the parameter's name, as the result's table shows it.

        Returns:
            The unit, such as "km/s". It is "" for a pure number, or if no unit is known.
        """
        return getattr(self, "units", {}).get(label, usual_unit(label))

    @property
    def interaction(self) -> str:
        """The name of the interaction, whose values are in `setup`.

        For a study that fits another interaction than it simulates, it is the one that is fitted.
        """
        described = self.setup.get("fit_interaction") or self.setup.get("interaction")
        if isinstance(described, dict):  # an instance or a partial function, as `describe` has it
            return described.get("type") or described["function"]
        return described or "SpinIndependent"

    def csv_tables(self) -> dict[str, Table]:
        """Give the tables that `export` writes as CSV files.

        Returns:
            The main table under the key "", and any others each under a word for its file's name.
        """
        return {"": self.table()}

    def json_fields(self) -> dict[str, Any]:
        """Give what `export` writes as JSON.

        Returns:
            The keys and their values, which may hold arrays. By default these are the fields that
            the subclass adds to those of `Result`.
        """
        inherited = {field.name for field in dataclasses.fields(Result)}
        added = [field.name for field in dataclasses.fields(self) if field.name not in inherited]
        return describe(self._fields(*added))

    def _fields(self, *names: str) -> dict[str, Any]:
        """Give the values of these attributes by their names."""
        return {name: getattr(self, name) for name in names}

    def _with_units(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Add each parameter's unit, if it has one, to its column's name: "mass [GeV]"."""
        renamed = {}
        for name, column in columns.items():
            unit = self.unit_of(name)
            renamed[f"{name} [{unit}]" if unit else name] = column
        return renamed

    def _parameter_table(
        self,
        summaries: Iterable[tuple[str, Summary]],
        more: Callable[[str, Summary], Row] | None = None,
    ) -> Table:
        """Make a CSV table with a row for each parameter: its name, its summary and its unit.

        Args:
            summaries: pairs of a parameter's name and its `Interval` or `Spread`.
            more: gives further cells for such a pair, which go before the unit.
        """
        rows = []
        for name, summary in summaries:
            row = {"parameter": name, **vars(summary)}
            if more is not None:
                row |= more(name, summary)
            rows.append(row | {"unit": self.unit_of(name)})
        return table_of_rows(rows)

    def _parameter_json(self, summaries: Mapping[str, _ParameterSummary]) -> dict[str, Any]:
        """Give each parameter's summary and unit as JSON, without the values that are None."""
        by_parameter = {}
        for name, summary in summaries.items():
            fields = summary._json_fields(name)
            known = {key: value for key, value in fields.items() if value is not None}
            by_parameter[name] = known | {"unit": self.unit_of(name)}
        return by_parameter

    def __repr__(self) -> str:
        return str(self)


@dataclasses.dataclass(frozen=True)
class Interval(Storable):
    """One parameter's best value and its intervals, all in that parameter's unit.

    Attributes:
        best: the best value.
        lo1, hi1: the ends of the 68.27% interval.
        lo2, hi2: the ends of the 95.45% interval, or None if the method gives none.
    """

    best: float
    lo1: float
    hi1: float
    lo2: float | None = None
    hi2: float | None = None

    def _json_fields(self, parameter: str) -> dict[str, Any]:
        """Give the best value and the intervals' ends by name, for JSON.

        For the `parameter` "mass", the key "open" lists the sides on which the 68% interval has no
        bound: "below" if it reaches 0, and "above" if it reaches infinity. With neither it is None.
        """
        fields = dict(vars(self))
        if parameter == "mass":
            sides = {"below": self.lo1 == 0, "above": self.hi1 == np.inf}
            fields["open"] = [side for side, is_open in sides.items() if is_open] or None
        return fields


class Traceable(Printable, eqx.Module):
    """A base class for results that a function under `jit` or `vmap` can return."""

    def _has_table(self) -> bool:
        """Say whether this result prints as a table. If not, it is shown by its `repr`.

        It has no table while JAX traces it, or if it holds a batch of experiments from `vmap`. A
        batch shows in the subclass's `status` code, which is then an array.
        """
        if is_traced(self):
            return False
        return np.ndim(getattr(self, "status", 0)) == 0


def describe(value: object) -> Any:
    """Turn any value, such as a fit's input, into nested dictionaries, lists, arrays and scalars.

    A dataclass becomes a dictionary of its "type" and its public fields, and a function becomes
    its name. The description can thus be saved and read without any of the user's code.
    """
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"type": type(value).__name__, **describe(parts_of(value))}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value) if value.ndim else value.item()
    if isinstance(value, functools.partial):
        return {
            "function": describe(value.func),
            "args": describe(value.args),
            "keywords": describe(value.keywords),
        }
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    if isinstance(value, str | int | float | None):
        return value
    return str(value)
