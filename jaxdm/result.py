"""What all finished results share: they are plain data that says how it was made."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxdm.display import Printable
from jaxdm.labels import ByLabel
from jaxdm.parameter import usual_unit
from jaxdm.tracing import is_traced

ONE_SIGMA, TWO_SIGMA = math.erf(1 / math.sqrt(2)), math.erf(2 / math.sqrt(2))


@functools.cache
def library_versions() -> dict[str, str]:
    from jaxdm import __version__

    libraries = ("jax", "jaxlib", "numpy", "equinox", "optax", "periodictable")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"jaxdm": __version__, "python": platform.python_version(), **found}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Printable):
    """`setup` describes the input, `seed` is None without one, `versions` names the libraries."""

    setup: dict[str, Any] = dataclasses.field(default_factory=dict)
    seed: int | None = None
    versions: dict[str, str] = dataclasses.field(default_factory=lambda: dict(library_versions()))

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

    def __repr__(self) -> str:
        return str(self)


class Traceable(Printable, eqx.Module):
    """A result that can leave `jit` and `vmap`. Only that of one experiment prints as a table."""

    def _has_table(self) -> bool:
        return not is_traced(self) and not np.ndim(getattr(self, "status", 0))


def describe(value: Any) -> Any:
    """A set-up as nested dictionaries, lists, numbers, arrays and text; functions by name."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        fields = {name: describe(getattr(value, name)) for name in names}
        return {"type": type(value).__name__, **fields}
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


def precision() -> str:
    """The floating-point type that JAX is set to."""
    return jax.dtypes.canonicalize_dtype(float).name
