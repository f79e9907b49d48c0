"""Fits of the likelihood itself, with a signal that is held or free."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import platform
from jaxdm.backend.devices import mapped
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.types import OldNumbers
from jaxdm.inference.likelihoods.joint import with_first_derivatives
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.limits.hypothesis import at_mass, centres, shape_axes
from jaxdm.limits.profile.fitting import Fitter, Linearized, Measurement, uncertainties_of
from jaxdm.limits.profile.newton import Peak, maximize
from jaxdm.limits.rows import Rates, Rows, rates_of
from jaxdm.limits.signals import Place, Predicted, Signals, predictions_at

_UNEXPLAINED = 1e-6  # expected events, or events per keV, in a row that has some
_FAINT = 1e-3  # of the nominal signal
_FURTHER = 0.25  # steps of the uncertain numbers
_AGREEING = 0.01  # the difference in ln L within which two searches confirm each other
_CPU_BLOCK = 16  # fits in one call. Several calls keep every core busy.


class ExactRates(eqx.Module):
    """A likelihood's rates at each of some `masses`, for a signal of one nominal event."""

    likelihood: Predicted
    space: ParameterSpace
    masses: Array
    sizes: Array

    @staticmethod
    def of(signals: Signals, space: ParameterSpace, of_lists: bool = False) -> "ExactRates":
        """Those in bins or, if wanted and there are any, those of the lists of events."""
        likelihood = signals.listed if of_lists and signals.listed is not None else signals.binned
        return ExactRates(likelihood, space, signals.masses, signals.sizes)

    def at(self, position: OldNumbers, u: Array) -> Linearized:
        """For the mass at this `position`, and one point of the cube."""
        joint, space = self.likelihood.joint, at_mass(self.space, self.masses[position])
        one_event = {"cross_section": 1 / self.sizes[position]}

        def predict(values: Values) -> list[RateComponents]:
            if shape_axes(space).any():
                return predictions_at(joint, space, values)
            return jax.tree.map(lambda by_mass: by_mass[position], self.likelihood.predictions)

        def scale(predictions: list[RateComponents], values: Values) -> Rates:
            return rates_of(joint, predictions, values | one_event)

        return Linearized(*with_first_derivatives(predict, scale, space, u))

    def fitter(self, position: OldNumbers) -> Fitter:
        """What fits the mass at this `position`, one fit at a time."""

        def rates(u: Array) -> Linearized:
            return jax.tree.map(lambda values: values[..., None], self.at(position, u[:, 0]))

        uncertainties = jax.tree.map(jnp.asarray, uncertainties_of(self.space))
        return Fitter(rates, Rows.of(self.likelihood.joint), uncertainties)


def exact_peak(
    fitter: Fitter, data: Measurement, start: Array, is_free: OldNumbers, nominal: OldNumbers
) -> Peak:
    """One fit, whose `details` are the rates there.

    A large signal that is held drives the fit to where the rate all but vanishes. Rounding and
    the table's cells make that uneven, so that a search can stall. It is then repeated from a
    little further away from the `nominal` numbers.
    """
    box, steps = fitter.box(start[0], is_free), fitter.uncertainties.steps[:, None]

    @jax.jit
    def climb(point: Array) -> Peak:
        return maximize(lambda at: fitter.score(data, at, is_free), point, box)

    def is_wanted(carry: tuple[Array, Array, Peak]) -> Array:
        searches, _, peak = carry
        total = fitter.total(peak.score.details.rates.signal)[0]
        is_faint = ~jnp.asarray(is_free) & (total > 0) & (total < _FAINT)
        return (searches == 0) | ((searches == 1) & (is_faint | ~peak.converged[0]))

    def search(carry: tuple[Array, Array, Peak]) -> tuple[Array, Array, Peak]:
        searches, point, before = carry
        peak = climb(point)
        gain = jnp.where(searches == 0, jnp.inf, peak.height - before.height)[0]
        best = jax.tree.map(lambda new, old: jnp.where(gain < 0, old, new), peak, before)
        best = best._replace(converged=best.converged | (jnp.abs(gain) < _AGREEING))
        away = fitter.uncertainties.is_shape[:, None] * (peak.point[1:] - nominal[:, None]) / steps
        away = safe_ratio(away, jnp.abs(away).max(initial=0.0))
        return searches + 1, peak.point.at[1:].add(_FURTHER * steps * away), best

    no_peak = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(climb, start))
    return jax.lax.while_loop(is_wanted, search, (jnp.zeros((), int), start, no_peak))[2]


class Task(NamedTuple):
    """One fit, or several along a first axis.

    Attributes:
        mass: an index into the masses.
        start: the signal's size and the uncertain numbers.
        is_free: whether the signal is fitted.
        is_certain: whether the uncertain numbers stay where they start.
        data: what is fitted. If it has `recorded` nothing, that is the likelihood's own.
    """

    mass: OldNumbers
    start: OldNumbers
    is_free: OldNumbers
    is_certain: OldNumbers
    data: Measurement


class Fits(NamedTuple):
    """What came of some tasks.

    Attributes:
        signal, u: the peak's mu, and its uncertain numbers.
        events: the signal's events there.
        value: its ln L.
        unexplained: the events in rows where next to nothing is expected there.
        linearized: the rates there, unless they are those of a list of events.
    """

    signal: OldNumbers
    u: OldNumbers
    events: OldNumbers
    value: OldNumbers
    converged: OldNumbers
    unexplained: OldNumbers
    linearized: Linearized | None

    def take(self, index: OldNumbers) -> "Fits":
        return jax.tree.map(lambda field: field[index], self)


def fit_one(rates: ExactRates, task: Task) -> Fits:
    """The task's mass is a position among those of the `rates`."""
    fitter = rates.fitter(task.mass)
    fitter = fitter._replace(
        uncertainties=fitter.uncertainties.held(task.is_certain, task.start[1:])
    )
    recorded = fitter.rows.recorded if task.data.recorded is None else task.data.recorded
    data = Measurement(recorded[:, None], task.data.centres[:, None])
    peak = exact_peak(fitter, data, task.start[:, None], task.is_free, centres(rates.space))
    total = fitter.total(peak.score.details.rates.signal)[0]
    point, score, height, converged = jax.tree.map(lambda values: values[..., 0], peak)
    per_size = jnp.where(task.is_free & (total > 0), 1 / total, 1.0)
    signal = jnp.where(task.is_free & (total == 0), 0.0, point[0] * per_size)
    mean = signal * score.details.rates.signal + score.details.rates.background
    return Fits(
        signal=signal,
        u=point[1:],
        events=signal * total,
        value=height,
        converged=converged,
        unexplained=jnp.sum(recorded, where=fitter.rows.has_counts & (mean < _UNEXPLAINED)),
        linearized=None if task.data.recorded is None else score.details,
    )


def fit_all(places: Sequence[Place], space: ParameterSpace, tasks: Task) -> Fits:
    """On the host. Tasks with no data of their own fit the lists of events."""
    of_lists = tasks.data.recorded is None
    groups: dict[int, list[int]] = {}
    for row, mass in enumerate(tasks.mass):
        groups.setdefault(id(places[mass].signals), []).append(row)
    parts = []
    for rows in groups.values():
        own = jax.tree.map(lambda field, rows=rows: field[rows], tasks)
        rates = ExactRates.of(places[own.mass[0]].signals, space, of_lists)
        positions = np.array([places[mass].position for mass in own.mass], np.int32)
        block = _CPU_BLOCK if platform() == "cpu" else None
        parts.append(mapped(fit_one, rates, own._replace(mass=positions), 1, block=block))
    in_groups = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
    return in_groups.take(np.argsort(np.concatenate(list(groups.values()))))
