"""Turn the measured energies in a file into nuclear recoil energies in keV.

A nuclear recoil gives less signal than an electron of the same energy, so a detector that is
calibrated with electrons reports a smaller, electron-equivalent energy E_ee in keVee. The user
says how to undo that with a `Quenching`.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.conversion import EnergyUnit

Quenching = float | Callable[[Any], Any] | None
"""A constant factor in keVee per keV of recoil, a function from keVee to recoil keV, or None.

The function may take an array, or only one float at a time. None leaves the energies as they are.
"""

AS_MEASURED = 1.0
"""The factor that leaves energies in keVee, for a detector that applies the quenching itself."""

_RELATIVE_STEP = 1e-3  # of the energy, for the slope of a quenching function


def check_quenching(source: str, unit: EnergyUnit, quenching: Quenching) -> None:
    """Refuse a quenching that is missing for keVee, is given for keVnr, or is not a valid factor.

    `unit` is that of the energies in the table, which messages call `source`.
    """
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


def recoil_energy(
    measured: Float[np.ndarray, "energies"], quenching: Quenching
) -> Float[np.ndarray, "energies"]:
    """Give the recoil energies E_R in keV for the `measured` ones E_ee, also in keV:

    E_R = E_ee / quenching    for a constant factor
    E_R = quenching(E_ee)     for a function
    """
    if quenching is None:
        return measured
    if not callable(quenching):
        return measured / float(quenching)
    try:
        result = quenching(measured.copy())
    except (TypeError, ValueError):
        # Functions written with `math` or `if` take one number at a time.
        result = [quenching(energy) for energy in measured.tolist()]
    recoil = np.array(result, dtype=np.float64)
    if recoil.shape != measured.shape:
        raise InputError("the quenching function must return one recoil energy for each energy")
    is_bad = ~np.isfinite(recoil) | (recoil < 0)
    if is_bad.any():
        raise InputError(
            f"the quenching function gives {recoil[is_bad][0]:g} keV at {measured[is_bad][0]:g} "
            "keVee; recoil energies must be finite and not negative"
        )
    return recoil


def recoil_slope(
    measured: Float[np.ndarray, "energies"], quenching: Quenching
) -> Float[np.ndarray, "energies"]:
    """Give dE_R / dE_ee, the recoil keV per measured keV, at each of the `measured` energies.

    A rate per keVee is divided by it to give the rate per keV of recoil.

    For a function it is a finite difference inside the range of the energies, since the function
    need not be defined beyond the table. Around a single energy it is a central one. A function
    that does not rise is refused.
    """
    if not callable(quenching):
        return recoil_energy(np.ones_like(measured), quenching)
    # The step is relative to the energy, so an energy of 0 borrows that of the lowest positive one.
    least_positive = measured[measured > 0].min()
    step = _RELATIVE_STEP * np.maximum(measured, least_positive)
    low = np.maximum(measured - step, measured.min())
    high = np.minimum(measured + step, measured.max())
    if measured.min() == measured.max():
        low, high = measured - step, measured + step
    slope = (recoil_energy(high, quenching) - recoil_energy(low, quenching)) / (high - low)
    if not (slope > 0).all():
        raise InputError(
            f"the quenching function does not rise at {measured[slope.argmin()]:g} keVee"
        )
    return slope
