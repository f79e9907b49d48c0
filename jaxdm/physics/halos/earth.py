"""The laboratory's motion through the Galaxy, after Baxter et al. (arXiv:2105.00599)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.physics.time.dates import YEAR, as_days
from jaxdm.quantities.checks import non_negative

# In km/s and Galactic coordinates (U, V, W).
CIRCULAR_SPEED = 238.0
ESCAPE_SPEED = 544.0
_SUN_PECULIAR = np.array([11.1, 12.2, 7.3])
_ORBIT = 29.8 * np.array([[0.9941, 0.1088, 0.0042], [-0.0504, 0.4946, -0.8677]])
_EQUINOX = 6654.5  # 22 March 2018
_AVERAGE_DAY = _EQUINOX - 19.24  # when the speed is at its yearly mean
_SUN = _SUN_PECULIAR + np.array([0.0, CIRCULAR_SPEED, 0.0])
FASTEST_DAY = _EQUINOX + YEAR * math.atan2(_ORBIT[1] @ _SUN, _ORBIT[0] @ _SUN) / math.tau


def lab_velocity(date: Any = None, circular_speed: Scalar = CIRCULAR_SPEED) -> OldNumbers:
    """The laboratory's velocity (U, V, W) in km/s, along a last axis after those of `date`.

    U points to the Galactic centre, V along the rotation and W to the north pole. Arguments are
    as in `earth_speed`; without a date, it is early March.

    >>> lab_velocity(["2018-06-01", "2018-12-01"]).round()
    array([[ 20., 265., -17.],
           [  3., 235.,  32.]])
    """
    day, circular = as_days(date), non_negative(circular_speed, "the circular speed")
    arrays: Any = jnp if is_traced((day, circular)) else np
    phase = math.tau * ((_AVERAGE_DAY if day is None else day) - _EQUINOX) / YEAR
    axes = zip(_SUN_PECULIAR.tolist(), *_ORBIT.tolist(), (0.0, circular, 0.0), strict=True)
    parts = [sun + a * arrays.cos(phase) + b * arrays.sin(phase) + disc for sun, a, b, disc in axes]
    return arrays.stack(arrays.broadcast_arrays(*parts), axis=-1)


def earth_speed(date: Any = None, circular_speed: Scalar = CIRCULAR_SPEED) -> OldNumbers:
    """The Earth's speed through the Galaxy in km/s, on a `date` or averaged over the year.

    `date` is ISO text, a date or time of Python, NumPy or pandas, or days since J2000.0; or an
    array of these. `circular_speed` is in km/s.

    >>> print(f"{earth_speed('2020-06-02'):.1f}")
    266.4
    """
    speed = (lab_velocity(date, circular_speed) ** 2).sum(axis=-1) ** 0.5
    return speed if is_traced(speed) or speed.ndim else float(speed)
