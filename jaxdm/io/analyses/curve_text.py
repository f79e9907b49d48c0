"""Efficiencies, resolutions and backgrounds as flags and analysis files describe them."""

import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_sqrt
from jaxdm.errors import InputError
from jaxdm.io.analyses.keys import NUMBER, checked
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.io.tables.formats.path_options import located
from jaxdm.io.tables.meaning.curves import CurveKind
from jaxdm.io.tables.meaning.quenching import AS_MEASURED
from jaxdm.io.tables.readers import read_curve
from jaxdm.physics.detectors.backgrounds import RecoilSpectrum
from jaxdm.physics.detectors.curves import Curve, Exponential
from jaxdm.quantities.checks import non_negative

FILE_KEYS = {
    **dict.fromkeys(("table", "column", "value_column"), (str, int)),
    "unit": (str,),
    "quenching": (*NUMBER, str),
}
_FROM_FILE = {"file": (str,), **FILE_KEYS}
_INLINE = {"energies": (list,), "values": (list,)}
_FORMULAS: dict[str, dict[str, tuple[type, ...]]] = {
    "efficiency": {},
    "quenching": {},
    "resolution": {"variance": (list,)},
    "background": {"rate": NUMBER, "scale": NUMBER},
}


def make_curve(given: Any, kind: CurveKind, folder: pathlib.Path, in_kevee: bool = False) -> Any:
    """What `Detector` takes, from a number, a path, `file.py:name`, a list or a table of keys.

    If `in_kevee`, the curve is in the measured energy of a detector with quenching.
    """
    if isinstance(given, list):
        return [make_curve(part, kind, folder, in_kevee) for part in given]
    if isinstance(given, str) and is_reference(given):
        return load_reference(given, folder)
    given = {"file": given} if isinstance(given, str) else given
    if not isinstance(given, dict):
        if given is not None and type(given) not in NUMBER:
            raise InputError(f"the {kind} cannot be {given!r}")
        return given
    if given and all(key[:1].isupper() for key in given):
        return {key: make_curve(part, kind, folder, in_kevee) for key, part in given.items()}
    if kind == "background" and given.keys() == {"recoil"}:
        return RecoilSpectrum(make_curve(given["recoil"], kind, folder))
    checked(given, _FROM_FILE | _INLINE | _FORMULAS[kind], f"the {kind}")
    if "file" in given:
        options = checked(given, _FROM_FILE, f"the {kind} from a file")
        path = located(options.pop("file"), folder)
        return read_curve(path, kind, **file_options(options, folder, in_kevee))
    if given.keys() == _INLINE.keys():
        return Curve(**given)
    if given and given.keys() == _FORMULAS[kind].keys():
        return Exponential(**given) if kind == "background" else _from_variance(given["variance"])
    forms = [" and ".join(keys) for keys in (["file"], _INLINE, _FORMULAS[kind]) if keys]
    raise InputError(f"the {kind} needs the keys {', or '.join(forms)}")


def file_options(options: dict[str, Any], folder: pathlib.Path, in_kevee: bool) -> dict[str, Any]:
    """A reader's options, with a quenching function loaded."""
    quenching = options.get("quenching")
    if in_kevee:
        if quenching is not None:
            raise InputError(
                "with quenching_factor, measured energies stay in keVee: leave quenching out"
            )
        return options | {"quenching": AS_MEASURED}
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
