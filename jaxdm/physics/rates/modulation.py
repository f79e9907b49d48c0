"""How the signal changes through the year, as the Earth's orbit changes its speed in the halo.

The rate R is computed on N sample days t_d that are spread evenly over the year. With w = 2 pi /
year, its mean and its first harmonic are:

    R(t) = mean + C cos(w t) + S sin(w t) + higher harmonics
    C    = 2 / N * sum over d of (R(t_d) - mean) cos(w t_d),   and S likewise

The time t is in days since J2000.0, which is noon on 1 January 2000.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN, Zeptobarn
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.earth import FASTEST_DAY
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import fine_table_and_signal, make_signal
from jaxdm.physics.rates.table import RateTable, on_sample_days
from jaxdm.physics.time.dates import YEAR
from jaxdm.quantities.checks import non_negative
from jaxdm.results.display import Table
from jaxdm.results.result import Storable, Traceable

RATE_UNIT = "events / (kg day keV)"


class Modulation(Traceable, Storable):
    """The yearly modulation of a signal, as `modulation` gives it, with one entry for each energy.

    Attributes:
        energy: the measured energies, or the centres of the bins, in keV.
        mean: the signal's mean over the year, in events / (kg day keV).
        amplitude: that of the yearly cosine which peaks on the day of the Earth's highest speed, in
            events / (kg day keV). It is negative where the rate peaks in winter.
        peak_day: the day of the year on which the first harmonic peaks, with its sine included. 1
            is the start of 1 January, and 0 says that the rate does not change.
    """

    energy: Array
    mean: Array
    amplitude: Array
    peak_day: Array

    def _has_table(self) -> bool:
        """Tell whether it prints as a table: only if it holds one signal's untraced numbers."""
        return not is_traced(self) and np.ndim(self.mean) == 1

    def table(self) -> Table:
        """Return the table that is printed, with a row for each energy."""
        header = ("energy [keV]", f"mean [{RATE_UNIT}]", "amplitude", "day of the peak")
        columns = self.energy, self.mean, self.amplitude, self.peak_day
        return Table("Yearly modulation", header, np.stack(columns, axis=1).tolist())


def modulation(
    energy: Numbers | Sequence[Sequence[float]],
    detector: Detector,
    halo: Halo,
    wimp_mass: Scalar,
    cross_section: Scalar | Zeptobarn = ZEPTOBARN,
    *,
    density: Scalar = LOCAL_DENSITY,
    interaction: Interaction | None = None,
) -> Modulation:
    """Compute how the signal that a detector records changes through the year.

    With t_0 the day of the Earth's highest speed, early in June, the signal is about:

        mean + amplitude * cos(2 pi (t - t_0) / year)

    Args:
        energy: a list of measured energies in keV, or of pairs of them for the mean over each bin.
        detector: the experiment, which must measure energies and have no live periods. Its exposure
            and its backgrounds play no part.
        halo: a distribution of Galactic velocities with no fixed date, such as `StandardHalo`.
        wimp_mass: in GeV.
        cross_section: per nucleon, in cm^2 or as a `Zeptobarn`. An interaction with a `strength`
            takes none.
        density: the local density of the WIMPs, in GeV/cm^3.
        interaction: how they scatter, by default elastically and independently of spin.

    Returns:
        The mean and the amplitude in events / (kg day keV), and the day of the peak, for each
        energy or bin. The rate is zero outside the detector's range.

    >>> from jaxdm import StandardHalo
    >>> print(f"{modulation([30.0], Detector('Xe'), StandardHalo(), 30).peak_day[0]:.0f}")
    154
    """
    signal = make_signal(halo, wimp_mass, cross_section, density, interaction, [detector])
    detector._require_energies("the modulation")
    measured = non_negative(energy, "an energy")
    if np.ndim(measured) > 1:
        if np.shape(measured)[1:] != (2,):
            raise InputError("give a list of energies, or a pair of edges for each bin")
        if not is_traced(measured) and (measured[:, 1] <= measured[:, 0]).any():
            raise InputError("each bin must end above its start")
    return modulation_of(measured, detector, signal)


@compiled
def modulation_of(energy: Array, detector: Detector, signal: Signal) -> Modulation:
    """Compute `modulation` for checked arguments: energies in keV, or a pair of edges per bin."""
    if detector.live is not None:
        raise InputError("the modulation is that of a whole year: leave out the live periods")
    energy = jnp.atleast_1d(energy)
    table, signal = fine_table_and_signal(detector, signal, modulated=True)
    assert table.sample_days is not None
    daily = _daily_rates(energy, table, signal)
    mean = daily.mean(axis=0)
    # The sine is the cosine that peaks a quarter of a year later.
    cosine, sine = (
        dot(table.sample_days.harmonic_weights(peak), daily - mean[None]) for peak in (0, YEAR / 4)
    )
    fastest_phase = math.tau * FASTEST_DAY / YEAR
    return Modulation(
        energy=energy if energy.ndim == 1 else energy.mean(axis=1),
        mean=mean,
        amplitude=cosine * math.cos(fastest_phase) + sine * math.sin(fastest_phase),
        peak_day=_peak_day(cosine, sine, mean),
    )


def _daily_rates(
    energy: Float[Array, "energies ..."], table: RateTable, signal: Signal
) -> Float[Array, "days energies"]:
    """Return the signal in events / (kg day keV) on each sample day, at energies or in bins.

    `energy` is a list of measured energies in keV, or has a pair of edges for each bin. The `table`
    is the detector, prepared for computing its rates on the sample days.
    """
    detector = table.detector
    inside = jnp.clip(energy, detector.q_min, detector.q_max)
    if energy.ndim == 1:
        readings = table.at(inside)
        factor = inside == energy  # which is zero outside the range
    else:
        readings = table.between(inside)
        factor = 1 / (energy[:, 1] - energy[:, 0])  # from events to events per keV
    return on_sample_days(table, readings, signal) * (factor / detector.exposure)[None]


def _peak_day(
    cosine: Float[Array, "energies"], sine: Float[Array, "energies"], mean: Float[Array, "energies"]
) -> Float[Array, "energies"]:
    """Return the day of the year on which `cosine` cos(w t) + `sine` sin(w t) peaks.

    Day 1 is the start of 1 January. The result is 0 where that harmonic is no more than the
    rounding error of the `mean`.
    """
    magnitude = jax.lax.stop_gradient(jnp.hypot(cosine, sine))
    is_modulated = magnitude > 10 * jnp.finfo(magnitude.dtype).eps * mean
    # The arctangent gets numbers near 1, and never two zeros, which keeps its gradient finite.
    magnitude = jnp.where(is_modulated, magnitude, 1.0)
    phase = jnp.arctan2(sine / magnitude, jnp.where(is_modulated, cosine / magnitude, 1.0))
    # t = 0 is half a day into the year, whose days count from 1.
    day_of_year = (phase / math.tau * YEAR + 0.5) % YEAR + 1
    return jnp.where(is_modulated, day_of_year, 0.0)
