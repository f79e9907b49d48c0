"""Curves as flags and analysis files describe them.

A curve is a function of energy that a detector has: an efficiency, a resolution, a background rate
or a quenching factor. It may be written as:

    0.8                                 a constant
    "cuts.csv"                          a table in a file
    {file = "cuts.csv", column = 2}     the same, with options for reading it
    "file.py:name"                      a user's function
    {energies = [...], values = [...]}  a table that is listed in place
    [CURVE, CURVE]                      efficiencies to multiply, or backgrounds to add
    {Na = CURVE, I = CURVE}             one for each element of the target
    {variance = [c0, c1, ...]}          a resolution whose square is a polynomial
    {rate = 0.1, scale = 5}             the background rate exp(-E / scale), with E in keV
    {recoil = CURVE}                    a background of recoils, in their true energy
"""

import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import safe_sqrt
from jaxdm.backend.types import AnyArray, Floats
from jaxdm.errors import InputError
from jaxdm.io.analyses.keys import NUMBER, KeyTypes, checked_table, is_number
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.io.tables.formats.path_options import relative_to_folder
from jaxdm.io.tables.meaning.curves import CurveKind
from jaxdm.io.tables.meaning.quenching import AS_MEASURED
from jaxdm.io.tables.readers import read_curve
from jaxdm.physics.detectors.backgrounds import RecoilSpectrum
from jaxdm.physics.detectors.curves import Curve, Exponential
from jaxdm.quantities.checks import non_negative

FILE_KEYS: KeyTypes = {
    "table": (str, int),
    "column": (str, int),
    "value_column": (str, int),
    "unit": (str,),
    "quenching": (*NUMBER, str),
}
"""The options that say how to read a file, whether it holds a curve or measured data."""

_FROM_FILE_KEYS: KeyTypes = {"file": (str,), **FILE_KEYS}
_LISTED_KEYS: KeyTypes = {"energies": (list,), "values": (list,)}
_FORMULA_KEYS: dict[str, KeyTypes] = {
    "efficiency": {},
    "quenching": {},
    "resolution": {"variance": (list,)},
    "background": {"rate": NUMBER, "scale": NUMBER},
}


def make_curve(given: object, kind: CurveKind, folder: pathlib.Path, in_kevee: bool = False) -> Any:
    """Turn the description of a curve into an argument of `Detector`, which checks it further.

    Args:
        given: one of the forms that the top of this file lists, or None, which stays None.
        kind: what the curve is, which decides its unit and its formula.
        folder: where relative paths start.
        in_kevee: whether its energies are the measured ones of a detector with quenching. Those are
            in keVee (electron-equivalent keV), and are not converted to recoil energies.

    Returns:
        A number, a `Curve`, a function of energy or a `RecoilSpectrum`; a list or a dictionary of
        those, if one was given; or None.
    """
    if given is None or is_number(given):
        return given
    if isinstance(given, list):
        return [make_curve(part, kind, folder, in_kevee) for part in given]
    if isinstance(given, str):
        if is_reference(given):
            return load_reference(given, folder)
        given = {"file": given}
    if not isinstance(given, dict):
        raise InputError(f"the {kind} cannot be {given!r}")

    if given and all(key[:1].isupper() for key in given):  # the keys are chemical elements
        return {
            element: make_curve(part, kind, folder, in_kevee) for element, part in given.items()
        }
    if kind == "background" and given.keys() == {"recoil"}:
        return RecoilSpectrum(make_curve(given["recoil"], kind, folder))
    return _curve_from_keys(given, kind, folder, in_kevee)


def _curve_from_keys(
    table: dict[str, Any], kind: CurveKind, folder: pathlib.Path, in_kevee: bool
) -> Curve | Exponential | Callable[[Floats], Array]:
    """Make one curve from a TOML `table` that names a file, lists points or gives a formula.

    The other arguments are those of `make_curve`.
    """
    formula_keys = _FORMULA_KEYS[kind]
    checked_table(table, _FROM_FILE_KEYS | _LISTED_KEYS | formula_keys, f"the {kind}")
    if "file" in table:
        options = checked_table(table, _FROM_FILE_KEYS, f"the {kind} from a file")
        path = relative_to_folder(options.pop("file"), folder)
        return read_curve(path, kind, **reader_options(options, folder, in_kevee))
    if table.keys() == _LISTED_KEYS.keys():
        return Curve(**table)
    if table and table.keys() == formula_keys.keys():
        if kind == "background":
            return Exponential(**table)
        return _resolution_from_variance(table["variance"])
    forms = [" and ".join(keys) for keys in (["file"], _LISTED_KEYS, formula_keys) if keys]
    raise InputError(f"the {kind} needs the keys {', or '.join(forms)}")


def reader_options(options: dict[str, Any], folder: pathlib.Path, in_kevee: bool) -> dict[str, Any]:
    """Turn `options`, which are among the `FILE_KEYS`, into arguments for the file's reader.

    Only `quenching` changes, which converts a file's keVee to recoil keV. If it names a user's
    function, that is loaded. With `in_kevee`, the reader is told to leave the energies as measured,
    and a `quenching` of the user's is refused.
    """
    quenching = options.get("quenching")
    if in_kevee:
        if quenching is not None:
            raise InputError(
                "with quenching_factor, measured energies stay in keVee: leave quenching out"
            )
        return options | {"quenching": AS_MEASURED}
    if isinstance(quenching, str):
        return options | {"quenching": load_reference(quenching, folder)}
    return dict(options)


def _resolution_from_variance(coefficients: list[float]) -> Callable[[Floats], Array]:
    """Check the coefficients, and give `root_of_polynomial` as a function of the energy alone."""
    values = non_negative(coefficients, "a coefficient of the variance")
    if np.ndim(values) != 1 or not np.any(values):
        raise InputError("the resolution's variance is a list of coefficients, not all zero")
    return jax.tree_util.Partial(root_of_polynomial, values)


def root_of_polynomial(coefficients: Float[AnyArray, "terms"], energy: Floats) -> Array:
    """Give the Gaussian resolution sigma in keV at the energy Q in keV.

    The coefficients c0, c1, ... are those of its square:

        sigma(Q) = sqrt(c0 + c1 Q + c2 Q^2 + ...)
    """
    highest_power_first = jnp.asarray(coefficients)[::-1]
    return safe_sqrt(jnp.polyval(highest_power_first, energy))
