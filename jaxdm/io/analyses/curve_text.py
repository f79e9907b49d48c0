"""Efficiencies, resolutions and backgrounds as flags and analysis files describe them."""

import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError
from jaxdm.io.analyses.keys import NUMBER, checked
from jaxdm.io.analyses.user_code import is_reference, load_reference
from jaxdm.io.tables.columns import CurveKind
from jaxdm.io.tables.readers import read_curve
from jaxdm.numerics import safe_sqrt
from jaxdm.physics.detectors.curves import Curve, Exponential
from jaxdm.tracing import non_negative

FILE_KEYS = {"column": (str, int), "unit": (str,), "quenching": (*NUMBER, str)}
_FROM_FILE = {"file": (str,), "value_column": (str, int), **FILE_KEYS}
_INLINE = {"energies": (list,), "values": (list,)}
_FORMULAS: dict[str, dict[str, tuple[type, ...]]] = {
    "efficiency": {},
    "resolution": {"variance": (list,)},
    "background": {"rate": NUMBER, "scale": NUMBER},
}


def make_curve(given: Any, kind: CurveKind, folder: pathlib.Path) -> Any:
    """What `Detector` takes, from a number, a path, `file.py:name`, a list or a table of keys."""
    if isinstance(given, list):
        return [make_curve(part, kind, folder) for part in given]
    if isinstance(given, str):
        return (
            load_reference(given, folder)
            if is_reference(given)
            else read_curve(folder / given, kind)
        )
    if not isinstance(given, dict):
        if given is not None and type(given) not in NUMBER:
            raise InputError(f"the {kind} cannot be {given!r}")
        return given
    if given and all(key[:1].isupper() for key in given):
        return {element: make_curve(part, kind, folder) for element, part in given.items()}
    checked(given, _FROM_FILE | _INLINE | _FORMULAS[kind], f"the {kind}")
    if "file" in given:
        options = checked(given, _FROM_FILE, f"the {kind} from a file")
        return read_curve(folder / options.pop("file"), kind, **file_options(options, folder))
    if given.keys() == _INLINE.keys():
        return Curve(**given)
    if given and given.keys() == _FORMULAS[kind].keys():
        return Exponential(**given) if kind == "background" else _from_variance(given["variance"])
    forms = [" and ".join(keys) for keys in (["file"], _INLINE, _FORMULAS[kind]) if keys]
    raise InputError(f"the {kind} needs the keys {', or '.join(forms)}")


def file_options(options: dict[str, Any], folder: pathlib.Path) -> dict[str, Any]:
    """A reader's options, with a quenching function loaded."""
    quenching = options.get("quenching")
    loaded = {"quenching": load_reference(quenching, folder)} if isinstance(quenching, str) else {}
    return options | loaded


def _from_variance(coefficients: list[float]) -> Any:
    """sigma(Q) = sqrt(c0 + c1 Q + c2 Q^2 + ...), in keV."""
    values = non_negative(coefficients, "a coefficient of the variance")
    if np.ndim(values) != 1 or not np.any(values):
        raise InputError("the resolution's variance is a list of coefficients, not all zero")
    return jax.tree_util.Partial(root_of_polynomial, values)


def root_of_polynomial(coefficients: Array, energy: Array) -> Array:
    return safe_sqrt(jnp.polyval(jnp.asarray(coefficients)[::-1], energy))
