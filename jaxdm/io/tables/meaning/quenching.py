"""Turn the energies in a file into nuclear recoil energies in keV."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.conversion import EnergyUnit

Quenching = float | Callable[[Any], Any] | None
AS_MEASURED = 1.0
"""The quenching that leaves energies in keVee, for a detector that has its own."""


def check_quenching(source: str, unit: EnergyUnit, quenching: Quenching) -> None:
    """Refuse a quenching that is missing, out of place or not a factor."""
    if quenching is None:
        if unit.recoil == "ee":
            raise InputError(
                f"{source}: the energies are electron-equivalent (keVee), not recoil energies; "
                "give quenching, the keVee per keV of recoil, as in FILE?quenching=0.25, "
                "or give the detector a quenching_factor"
            )
    elif unit.recoil == "nr":
        fix = "leave quenching out"
        if quenching == AS_MEASURED:
            fix += ", also of the detector, which would measure keVee"
        raise InputError(f"{source}: the energies are nuclear recoil already; {fix}")
    elif not callable(quenching):
        is_number = isinstance(quenching, Real) and not isinstance(quenching, bool)
        if not (is_number and 0 < quenching < math.inf):
            raise InputError(
                f"quenching must be a positive factor or a function, not {quenching!r}"
            )


def recoil_energy(kev: np.ndarray, quenching: Quenching) -> np.ndarray:
    """The recoil energies for measured energies in keV."""
    if quenching is None:
        return kev
    if not callable(quenching):
        return kev / float(quenching)
    try:
        result = quenching(kev.copy())
    except (TypeError, ValueError):
        # Functions written with `math` or `if` take one number at a time.
        result = [quenching(value) for value in kev.tolist()]
    recoil = np.array(result, dtype=np.float64)
    if recoil.shape != kev.shape:
        raise InputError("the quenching function must return one recoil energy for each energy")
    bad = ~np.isfinite(recoil) | (recoil < 0)
    if bad.any():
        raise InputError(
            f"the quenching function gives {recoil[bad][0]:g} keV at {kev[bad][0]:g} keVee; "
            "recoil energies must be finite and not negative"
        )
    return recoil


def recoil_slope(kev: np.ndarray, quenching: Quenching) -> np.ndarray:
    """The recoil keV per measured keV at each of two or more distinct energies."""
    if not callable(quenching):
        return recoil_energy(np.ones_like(kev), quenching)
    step = 1e-3 * np.maximum(kev, kev[kev > 0].min())
    # The function need not be defined beyond the table.
    low, high = np.maximum(kev - step, kev.min()), np.minimum(kev + step, kev.max())
    slope = (recoil_energy(high, quenching) - recoil_energy(low, quenching)) / (high - low)
    if not (slope > 0).all():
        raise InputError(f"the quenching function does not rise at {kev[slope.argmin()]:g} keVee")
    return slope
