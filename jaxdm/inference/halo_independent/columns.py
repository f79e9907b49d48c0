"""The events that each step of eta gives in each bin, for a list of WIMP masses."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.inference.halo_independent import knots as placing
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.observing import make_tables
from jaxdm.inference.likelihoods.rate_model import RateModel, predict
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.space import Values
from jaxdm.physics import constants
from jaxdm.physics.halos.halo import Halo, Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.rates.places import InBins

_STEPS_AT_ONCE = 16  # a fixed number, so that one program serves any steps and masses


class Ramp(Halo):
    """A step of eta, from 1 s/km at the speed `low` to zero at `high`. It is not normalized."""

    low: Scalar
    high: Scalar
    _is_cut: ClassVar[bool] = False

    @property
    def v_max(self) -> Scalar:
        return self.high

    def shape(self, v: Array) -> Array:
        return jnp.where(v > self.low, v / (self.high - self.low), 0.0)

    def _tails(self, v: Array) -> Tails:
        return Tails(*ramp_tails(jnp, v, self.low, self.high))

    def _panels(self) -> Panels:
        low, high = jnp.asarray(self.low), jnp.asarray(self.high)
        return Panels(low, (low + high) / 2, high, 1, 1)

    def _on(self, day: Array) -> Halo:
        return self  # a step of the eta that is averaged over the live time

    def _total(self) -> Array:
        return jnp.ones(())


def ramp_tails(
    arrays: Any, v: OldNumbers, low: OldNumbers, high: OldNumbers
) -> tuple[OldNumbers, OldNumbers]:
    """The weight of f1 above `v`, and eta there."""
    v = arrays.clip(v, low, high)
    eta = (high - v) / (high - low)
    return eta * (high + v) / 2, eta


def eta_unit(wimp_mass: OldNumbers, cross_section: OldNumbers, density: OldNumbers) -> OldNumbers:
    """eta~ = rho sigma eta c^2 / m in 1/day, for an eta of 1 s/km and a cross section in cm^2."""
    return density * cross_section / wimp_mass * constants.LIGHT_SPEED**2 * 1e5 * constants.DAY


class Columns(NamedTuple):
    """For each mass: the `knots` in km/s between which eta falls, and each step's `signal`.

    `reach` holds the lowest and the highest speed that the detectors see. Each background has a
    row in `backgrounds`, and the events that its parameter counts in `totals`. `owners` has
    the data set of each bin, and `cell_widths` the width of each data set's cells, in steps.
    """

    masses: np.ndarray
    knots: np.ndarray
    reach: np.ndarray
    signal: np.ndarray
    backgrounds: np.ndarray
    totals: np.ndarray
    owners: np.ndarray
    cell_widths: np.ndarray


def make_columns(
    fit_setup: FitSetup,
    bins: Sequence[np.ndarray],
    counts: np.ndarray,
    masses: np.ndarray,
    steps: int,
) -> Columns:
    """Place the steps where the events lie, and compute their signals.

    `bins` holds each data set's pairs of edges, and `counts` the events in all the bins.
    """
    rate_models, ends = _in_bins(fit_setup, list(bins)), np.cumsum([0, *map(len, bins)])
    interaction = fit_setup.detector_models[0].interaction_model.at(fit_setup.space.fixed)
    footprints = placing.make_footprints(rate_models, np.split(counts, ends[1:-1]), interaction)
    knots = np.array([placing.knots_at(footprints, m, steps, interaction is None) for m in masses])
    cell_widths = [
        placing.cell_widths(footprints, mass, edges, len(bins))
        for mass, edges in zip(masses, knots, strict=True)
    ]
    rows = [np.asarray(rate_model.rows.rows.backgrounds, float) for rate_model in rate_models]
    padded = [
        np.pad(row, [(0, 0), (ends[i], ends[-1] - ends[i + 1])]) for i, row in enumerate(rows)
    ]
    totals = np.concatenate(
        [np.asarray(p.whole.rows.backgrounds, float)[:, 0] for p in rate_models]
    )
    names = [
        name for detector_model in fit_setup.detector_models for name in detector_model.backgrounds
    ]
    for index, name in enumerate(names):
        totals[index] = fit_setup.space.fixed.get(nominal_key(name), totals[index])
    return Columns(
        masses=masses,
        knots=knots,
        reach=np.array([placing.reach_at(footprints, mass) for mass in masses]),
        signal=_signals(fit_setup, rate_models, masses, knots),
        backgrounds=np.vstack(padded),
        totals=totals,
        owners=np.repeat(np.arange(len(bins)), np.diff(ends)),
        cell_widths=np.max(cell_widths, axis=0),
    )


@compiled
def _in_bins(fit_setup: FitSetup, bins: list[Array]) -> list[Any]:
    return [
        make_tables(detector_model, fit_setup.space, accuracy, False).exact.reading(InBins(edges))
        for detector_model, accuracy, edges in zip(
            fit_setup.detector_models, fit_setup.accuracies, bins, strict=True
        )
    ]


def _signals(
    fit_setup: FitSetup, rate_models: list[RateModel], masses: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """The events for each mass, bin and step."""
    steps = knots.shape[1] - 1
    padding = [(0, 0), (0, -steps % _STEPS_AT_ONCE)]
    low, high = (
        np.pad(ends, padding, mode="edge").reshape(-1, _STEPS_AT_ONCE)
        for ends in (knots[:, :-1], knots[:, 1:])
    )
    rows = np.repeat(masses, len(low) // len(masses)), low, high
    values = fit_setup.space.fixed | {"cross_section": 1.0, "density": constants.LOCAL_DENSITY}
    signal = mapped(_of_steps, (rate_models, values), rows, 1, block=64)
    return signal.reshape(len(masses), -1, signal.shape[-1])[:, :steps].swapaxes(1, 2).astype(float)


def _of_steps(shared: tuple[list[RateModel], Values], row: tuple[Array, Array, Array]) -> Array:
    (rate_models, values), (mass, lows, highs) = shared, row
    values = values | {"mass": mass}

    def of_step(low: Array, high: Array) -> Array:
        signal = rate_models[0].detector_model.interaction_model.signal(Ramp(low, high), values)
        pairs = zip(rate_models, predict(rate_models, signal, values), strict=True)
        return jnp.concatenate(
            [p.detector_model.scaling.efficiency(values) * found.signal[:-1] for p, found in pairs]
        )

    return jax.vmap(of_step)(lows, highs)
