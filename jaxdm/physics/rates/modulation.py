"""How the rate changes through the year."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.earth import FASTEST_DAY
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import make_signal, single_prediction
from jaxdm.physics.rates.table import on_sample_days
from jaxdm.physics.time.dates import YEAR
from jaxdm.quantities.checks import non_negative
from jaxdm.results.display import Table
from jaxdm.results.result import Storable, Traceable

RATE_UNIT = "events / (kg day keV)"


class Modulation(Traceable, Storable):
    """The signal through the year at each `energy` in keV, in events / (kg day keV).

    `amplitude` is the first cosine harmonic about the day of the Earth's highest speed, so it is
    negative where the rate peaks in winter. `peak_day` is where that harmonic peaks, with its
    sine; 1 is the start of 1 January, and 0 says that the rate does not change.
    """

    energy: Array
    mean: Array
    amplitude: Array
    peak_day: Array

    def _has_table(self) -> bool:
        return not is_traced(self) and np.ndim(self.mean) == 1

    def table(self) -> Table:
        header = ("energy [keV]", f"mean [{RATE_UNIT}]", "amplitude", "day of the peak")
        columns = self.energy, self.mean, self.amplitude, self.peak_day
        return Table("Yearly modulation", header, np.stack(columns, axis=1).tolist())


def modulation(
    energy: OldNumbers,
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> Modulation:
    """The signal's yearly mean, amplitude and peak, for each kg day of a `detector`.

    `energy` lists measured energies in keV, or pairs of them for the mean over each bin. The rate
    is zero outside the range. Other arguments are as in `expected_spectrum`.

    >>> from jaxdm import StandardHalo
    >>> print(f"{modulation([30.0], Detector('Xe'), StandardHalo(), 30).peak_day[0]:.0f}")
    154
    """
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [detector])
    detector._require_energies("the modulation")
    energy = non_negative(energy, "an energy")
    if np.ndim(energy) > 1 and np.shape(energy)[1:] != (2,):
        raise InputError("give a list of energies, or a pair of edges for each bin")
    if np.ndim(energy) > 1 and not is_traced(energy) and (energy[:, 1] <= energy[:, 0]).any():
        raise InputError("each bin must end above its start")
    return modulation_of(energy, detector, signal)


@compiled
def modulation_of(energy: Array, detector: Detector, signal: Signal) -> Modulation:
    if detector.live is not None:
        raise InputError("the modulation is that of a whole year: leave out the live periods")
    energy = jnp.atleast_1d(energy)
    inside = jnp.clip(energy, detector.q_min, detector.q_max)
    share = (inside == energy) if energy.ndim == 1 else 1 / (energy[:, 1] - energy[:, 0])
    table, signal = single_prediction(detector, signal, modulated=True)
    assert table.sample_days is not None
    readings = table.at(inside) if energy.ndim == 1 else table.between(inside)
    daily = on_sample_days(table, readings, signal) * (share / detector.exposure)[None]
    mean = daily.mean(axis=0)
    cos, sin = (
        dot(table.sample_days.harmonic_weights(day), daily - mean[None]) for day in (0, YEAR / 4)
    )
    size = jax.lax.stop_gradient(jnp.hypot(cos, sin))
    changes = size > 10 * jnp.finfo(size.dtype).eps * mean
    size = jnp.where(changes, size, 1.0)
    phase = jnp.arctan2(sin / size, jnp.where(changes, cos / size, 1.0))
    fastest = math.tau * FASTEST_DAY / YEAR
    return Modulation(
        energy=energy if energy.ndim == 1 else energy.mean(axis=1),
        mean=mean,
        amplitude=cos * math.cos(fastest) + sin * math.sin(fastest),
        peak_day=jnp.where(changes, (phase / math.tau * YEAR + 0.5) % YEAR + 1, 0.0),
    )
