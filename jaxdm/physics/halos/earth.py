"""The laboratory's motion through the Galaxy, after Baxter et al. (arXiv:2105.00599).

Velocities are in km/s along the Galactic axes (U, V, W). Days count from J2000.0.
"""

import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats, Scalar
from jaxdm.physics.time.dates import YEAR, Dates, as_days
from jaxdm.quantities.checks import non_negative

CIRCULAR_SPEED = 238.0  # of the Galaxy's disc at the Sun
ESCAPE_SPEED = 544.0
_SUN_PECULIAR = np.array([11.1, 12.2, 7.3])  # the Sun's velocity relative to the disc
_SUN = _SUN_PECULIAR + np.array([0.0, CIRCULAR_SPEED, 0.0])
# The Earth's velocity around the Sun at the equinox, and a quarter of a year later.
_ORBIT = 29.8 * np.array([[0.9941, 0.1088, 0.0042], [-0.0504, 0.4946, -0.8677]])
_EQUINOX = 6654.5  # 22 March 2018
_AVERAGE_DAY = _EQUINOX - 19.24  # in early March, when the speed is at its yearly mean

FASTEST_DAY = _EQUINOX + YEAR * math.atan2(_ORBIT[1] @ _SUN, _ORBIT[0] @ _SUN) / math.tau
"""A day on which the Earth's orbit adds the most to the Sun's speed, at the start of June."""


def lab_velocity(date: Dates | None = None, circular_speed: Scalar = CIRCULAR_SPEED) -> AnyArray:
    """The laboratory's velocity through the Galaxy on a date.

    U points to the Galactic centre, V along the rotation and W to the north pole. After Baxter et
    al. (arXiv:2105.00599), with t the time since 22 March 2018 and w = 2 pi / year:

        v_lab = (0, circular_speed, 0) + (11.1, 12.2, 7.3) + 29.8 [e1 cos(w t) + e2 sin(w t)]
        e1 = (0.9941, 0.1088, 0.0042),  e2 = (-0.0504, 0.4946, -0.8677)

    Args:
        date: one date or an array of them, as in `earth_speed`. Without one it is early March,
            when the speed is at its yearly mean.
        circular_speed: the speed of the Galaxy's disc at the Sun, in km/s.

    Returns:
        (U, V, W) in km/s, along a last axis after those of `date`.

    >>> lab_velocity(["2018-06-01", "2018-12-01"]).round()
    array([[ 20., 265., -17.],
           [  3., 235.,  32.]])
    """
    day = _AVERAGE_DAY if date is None else as_days(date)
    circular_speed = non_negative(circular_speed, "the circular speed")
    arrays: ModuleType = jnp if is_traced((day, circular_speed)) else np
    phase = math.tau * (day - _EQUINOX) / YEAR
    disc = (0.0, circular_speed, 0.0)
    components = []
    for axis in range(3):
        sun = float(_SUN_PECULIAR[axis])
        at_equinox, a_quarter_later = _ORBIT[:, axis].tolist()
        in_disc = sun + at_equinox * arrays.cos(phase) + a_quarter_later * arrays.sin(phase)
        components.append(in_disc + disc[axis])
    return arrays.stack(arrays.broadcast_arrays(*components), axis=-1)


def earth_speed(date: Dates | None = None, circular_speed: Scalar = CIRCULAR_SPEED) -> Floats:
    """The Earth's speed through the Galaxy, which is the length of `lab_velocity`.

    Args:
        date: ISO text, a date or time of Python, NumPy or pandas, or days since J2000.0; or an
            array of these. A time with no zone is in UTC. Without a date, the speed is the mean
            over the year.
        circular_speed: the speed of the Galaxy's disc at the Sun, in km/s.

    Returns:
        The speed in km/s: a number, or an array with the shape of `date`.

    >>> print(f"{earth_speed('2020-06-02'):.1f}")
    266.4
    """
    speed = (lab_velocity(date, circular_speed) ** 2).sum(axis=-1) ** 0.5
    if is_traced(speed) or speed.ndim:
        return speed
    return float(speed)
