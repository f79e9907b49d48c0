"""The events that each step of eta gives in each bin, for a list of WIMP masses."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.devices import mapped
from jaxdm.inference.likelihoods.design import Design, make_tables
from jaxdm.inference.likelihoods.predictions import Predictor, predict
from jaxdm.inference.space import Values
from jaxdm.physics import units
from jaxdm.physics.halos.halo import Halo, Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.interactions import kinematics
from jaxdm.tracing import Numbers, Scalar

_SEEN = 0.01  # of the highest acceptance
_BEYOND = (1.06, 1.15, 1.3, 1.6, 2.2, 4.0)  # times the highest speed that is seen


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


def ramp_tails(arrays: Any, v: Numbers, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """The weight of f1 above `v`, and eta there."""
    v = arrays.clip(v, low, high)
    eta = (high - v) / (high - low)
    return eta * (high + v) / 2, eta


def eta_unit(wimp_mass: Numbers, cross_section: Numbers, density: Numbers) -> Numbers:
    """eta~ = rho sigma eta c^2 / m in 1/day, for an eta of 1 s/km and a cross section in cm^2."""
    return density * cross_section / wimp_mass * units.LIGHT_SPEED**2 * 1e5 * units.DAY


class Columns(NamedTuple):
    """For each mass: the `knots` in km/s between which eta falls, and each step's `signal`.

    `reach` holds the lowest and the highest speed that the detectors see. Each background has a
    row in `backgrounds`, and its events in its detector's whole range in `totals`.
    """

    masses: np.ndarray
    knots: np.ndarray
    reach: np.ndarray
    signal: np.ndarray
    backgrounds: np.ndarray
    totals: np.ndarray


def make_columns(
    design: Design, bins: Sequence[np.ndarray], masses: np.ndarray, steps: int
) -> Columns:
    """`bins` holds each data set's pairs of edges."""
    predictors = _in_bins(design, list(bins))
    reach = _reach(predictors, masses, design.instruments[0].scattering.at(design.space.fixed))
    # The knots are even in ln(v + offset); a first and a last step take all beyond.
    low, high = reach.T
    offset = np.maximum(high / 20 - low, 0.0)[:, None]
    # Through h, a rate depends on how much faster those are.
    is_plain = design.instruments[0].scattering.central is None or steps < 4 * len(_BEYOND)
    beyond = np.array([2.0] if is_plain else _BEYOND)
    inner = (
        np.geomspace(low + offset[:, 0], high + offset[:, 0], steps - len(beyond), axis=1) - offset
    )
    knots = np.hstack([0 * offset, inner, beyond * inner[:, -1:]])
    values = design.space.fixed | {"cross_section": 1.0, "density": units.LOCAL_DENSITY}
    signal = mapped(_of_mass, (predictors, values), (masses, knots), 1, block=min(len(masses), 65))
    rows = [np.asarray(each.rows.rows.backgrounds, float) for each in predictors]
    ends = np.cumsum([0, *map(len, bins)])
    padded = [
        np.pad(row, [(0, 0), (ends[i], ends[-1] - ends[i + 1])]) for i, row in enumerate(rows)
    ]
    totals = np.concatenate([np.asarray(p.whole.rows.backgrounds, float)[:, 0] for p in predictors])
    return Columns(masses, knots, reach, signal.astype(float), np.vstack(padded), totals)


@compiled
def _in_bins(design: Design, bins: list[Array]) -> list[Any]:
    each = zip(design.instruments, design.accuracies, bins, strict=True)
    return [make_tables(i, design.space, a, False).exact.reading(b) for i, a, b in each]


def _of_mass(shared: tuple[list[Predictor], Values], row: tuple[Array, Array]) -> Array:
    (predictors, values), (mass, knots) = shared, row
    values = values | {"mass": mass}

    def of_step(low: Array, high: Array) -> Array:
        pairs = zip(predictors, predict(predictors, Ramp(low, high), values), strict=True)
        return jnp.concatenate([p.instrument.efficiency(values) * x.signal[:-1] for p, x in pairs])

    return jax.vmap(of_step)(knots[:-1], knots[1:]).T


def _reach(predictors: Sequence[Any], masses: np.ndarray, interaction: Any) -> np.ndarray:
    """The least and the greatest v_min of the recoils that some detector accepts."""
    speeds, splitting = [], float(getattr(interaction, "splitting", None) or 0)
    for each in jax.device_get(list(predictors)):
        recoils = each.table.recoils
        acceptance = each.rows.rows.matrix.sum(axis=-1) / (recoils.spread * recoils.energy)
        for element, channel in recoils.owners:
            seen = recoils.energy[channel][acceptance[channel] > _SEEN * acceptance.max()]
            nuclei = [n for n in recoils.target.nuclei if n.element == element]
            kept = np.array([n.mass for n in nuclei if not interaction or interaction._sees(n)])[
                :, None
            ]
            alpha, root = kinematics.alpha(masses[:, None, None], kept), np.sqrt(seen.astype(float))
            speed = np.abs(alpha * root + kinematics.offset(splitting, kept) / root)
            speeds.append(speed.reshape(len(masses), -1))
    joined = np.hstack(speeds)
    return np.stack([joined.min(axis=1), joined.max(axis=1)], axis=1)
