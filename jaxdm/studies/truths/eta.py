"""The truth of a study that fits no halo model: the true eta~ of each experiment.

With rho the local density, sigma the cross section, m the WIMP mass and eta the halo's mean inverse
speed, it is in 1/day:

    eta~(v) = rho sigma c^2 eta(v) / m
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.backend.numerics import vectorized
from jaxdm.backend.small_matrices import dot
from jaxdm.inference.halo_independent.columns import eta_unit
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.halos.halo import Halo, normalized_tails
from jaxdm.physics.rates.accuracy import MANY_DAYS
from jaxdm.physics.time.seasons import SampleDays
from jaxdm.studies.truths.varying import VaryingTruth
from jaxdm.studies.world import World


def true_eta(
    world: World, speeds: Float[np.ndarray, "speeds"], experiments: int
) -> Float[np.ndarray, "experiments speeds"]:
    """Give each experiment's true eta~ in 1/day at these speeds in km/s, as its detectors saw it.

    Each detector sees the mean over its live time. Those means are averaged with the detectors'
    expected events as weights.
    """
    if not len(speeds):
        return np.empty((experiments, 0))
    signal, periods = world.signal, [detector.live for detector in world.population.detectors]
    if world.truths is None:
        etas = np.asarray(_as_detectors_see(signal.halo, periods, speeds))[None]
        cross_section, density = signal.cross_section, signal.density
    else:
        indices = np.arange(experiments, dtype=np.uint32)
        shared = world.truths, periods, speeds
        etas, cross_section, density = mapped(_of_experiment, shared, indices, cpu_batch=1)
    events = [float(source.events) for source in world.sources]
    unit = eta_unit(signal.mass, ZEPTOBARN * np.asarray(cross_section, float), density)
    scaled = np.reshape(unit, (-1, 1)) * np.average(etas.astype(float), axis=1, weights=events)
    return np.broadcast_to(scaled, (experiments, len(speeds)))


def _of_experiment(
    shared: tuple[VaryingTruth, Sequence[Array | None], Array], index: Array
) -> tuple[Float[Array, "detectors speeds"], Array, Array]:
    """Give one experiment's eta in s/km, its cross section in zeptobarn, and its density."""
    truths, periods, speeds = shared
    values, halo, _ = truths.of_experiment(index)
    return _as_detectors_see(halo, periods, speeds), values["cross_section"], values["density"]


@compiled
def _as_detectors_see(
    halo: Halo, periods: Sequence[Array | None], speeds: Float[Array, "speeds"]
) -> Float[Array, "detectors speeds"]:
    """Give the halo's eta in s/km, averaged over each detector's live `periods` if it has any."""

    def while_live(live: Array | None) -> Array:
        """Give eta for one detector."""
        if live is None:
            return normalized_tails(halo, speeds).eta
        # eta is computed on a few days of the year, whose weights give the mean over the periods.
        days = SampleDays.over(live, MANY_DAYS)
        daily = vectorized(lambda day: halo._on_day(day).eta(speeds), days.days, most=64)
        return dot(days.mean_weights(live), daily)

    return jnp.stack([while_live(live) for live in periods])
