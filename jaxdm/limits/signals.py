"""A limit's likelihood, on tables that follow the signals, and what each mass gives in it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import TINY, vectorized
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import warn
from jaxdm.events.lists import LONG_LIST
from jaxdm.events.observation import Grouping, Observation, Observed
from jaxdm.events.terms import PoissonBins
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.joint import JointLikelihood
from jaxdm.inference.likelihoods.observing import Reading, reading_of, stacked_joints
from jaxdm.inference.likelihoods.rate_model import RateModel, make_rate_model, signal_windows
from jaxdm.inference.likelihoods.scaling import RateComponents, nominal_key
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.limits.hypothesis import at_mass, background_axes, moves, spanning_points
from jaxdm.limits.rows import rates_of, rows_by_data_set
from jaxdm.physics.detectors import readout
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.readout import Span
from jaxdm.physics.detectors.response import channels, true_grid
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.places import InBins, InSeasons
from jaxdm.physics.rates.spectrum import signal_reach
from jaxdm.physics.rates.zoom import Window, shared

SEASONS = 8
"""The parts of the year in which a dated list's narrow bins are read."""

_BINS_OF_LONG_LIST = 2048  # in which float32 resolves its ln L, as it would not event by event
_LEAST_SHARE = 1 / 4  # of a table's cells, for a mass's spectrum to count as resolved
_LEAST_EXCLUDED = 2.4  # signal events, as with no background
_MOST_LOSS = 0.08  # of a limit, in bins of twice the width. The narrow ones lose a quarter of that.


class Predicted(eqx.Module):
    """A likelihood, with its nominal `predictions` along a first axis for the masses."""

    joint: JointLikelihood
    predictions: list[RateComponents]


class Signals(eqx.Module):
    """Some `masses` on one set of tables.

    Attributes:
        binned: the likelihood with narrow, empty bins in the place of each list of events.
        listed: that of the lists themselves, if there are any and it was asked for.
        nominal: the uncertain numbers' nominal point on their unit cube.
        signal: each mass's nominal events in the rows of `binned`.
        background, largest_background: its nominal events there, and the most that priors allow.
        sizes: each mass's nominal events in all.
        is_possible: whether the kinematics let a mass give a recoil that could be measured.
        cell_shares: how much of the tables each mass's recoils span, at least.
    """

    masses: Array
    binned: Predicted
    listed: Predicted | None
    nominal: Array
    signal: Array
    background: Array
    largest_background: Array
    sizes: Array
    is_possible: Array
    cell_shares: Array

    @property
    def first_edges(self) -> np.ndarray:
        """Those of the narrow bins in keV, if the only data set is a list of events."""
        places = self.binned.joint.blocks[0].rate_model.places
        assert isinstance(places, InBins)
        return np.append(places.edges[0, 0], places.edges[:, 1])


def predictions_at(
    joint: JointLikelihood, space: ParameterSpace, values: Values
) -> list[RateComponents]:
    """The likelihood's predictions, with halo integrals so fine that they need no check."""
    halo = space.halo(values)._for_unchecked_use()
    return joint.predict(joint.interaction_model.signal(halo, values), values)


@compiled
def make_signals(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Array,
    points: Array,
    with_lists: bool,
) -> Signals:
    """The tables span these masses' recoils at all the `points`, whose first is the nominal one."""
    space = fit_setup.space
    has_lists = with_lists and any(each._can_be_binned for each in observations)

    def read(
        detector_model: DetectorModel, accuracy: Accuracy, observation: Observation
    ) -> list[Reading]:
        rate_model = _zoomed(detector_model, space, accuracy, masses, points)
        grouping = _grouping(fit_setup, accuracy, observation)
        if not observation._can_be_binned:
            own = reading_of(rate_model, observation._observed(detector_model.detector, grouping))
            return [own, own] if has_lists else [own]
        in_bins = _narrow_bins(rate_model, observation._is_dated, moves(detector_model, space))
        readings = [reading_of(rate_model, in_bins)]
        if has_lists:
            observed = observation._observed(detector_model.detector, grouping)
            readings.append(reading_of(rate_model, observed))
        return readings

    def predicted(joint: JointLikelihood) -> Predicted:
        def of_mass(mass: Array) -> list[RateComponents]:
            return predictions_at(joint, space, at_mass(space, mass).values(points[0]))

        return Predicted(joint, vectorized(of_mass, masses, 16))

    binned, *listed = map(predicted, stacked_joints(fit_setup, read, observations))
    of_first_mass = jax.tree.map(lambda values: values[0], binned.predictions)
    nominal = _with_own_backgrounds(fit_setup, binned.joint.by_data_set(of_first_mass), points[0])
    values, largest = space.values(nominal), jnp.where(background_axes(space), 1.0, nominal)
    signal = jax.vmap(lambda each: rates_of(binned.joint, each, values).signal)(binned.predictions)
    is_possible, cell_shares = _coverage(binned.joint, space, masses, nominal)
    return Signals(
        masses=masses,
        binned=binned,
        listed=listed[0] if listed else None,
        nominal=nominal,
        signal=signal,
        background=rates_of(binned.joint, of_first_mass, values).background,
        largest_background=rates_of(binned.joint, of_first_mass, space.values(largest)).background,
        sizes=jnp.where(is_possible, jnp.abs(signal).sum(axis=1), 0.0),
        is_possible=is_possible,
        cell_shares=cell_shares,
    )


def _zoomed(
    detector_model: DetectorModel,
    space: ParameterSpace,
    accuracy: Accuracy,
    masses: Array,
    points: Array,
) -> RateModel:
    """With cells over the recoils of these masses at these points."""

    def of_mass(mass: Array) -> tuple[Window, ...]:
        return signal_windows(detector_model, at_mass(space, mass), points)

    windows = [shared(by_mass.union()) for by_mass in jax.vmap(of_mass)(masses)]
    rate_model = make_rate_model(detector_model, space, accuracy, windows)
    if space.has_free_halo:
        return rate_model
    halo = space.halo(space.fixed)._for_unchecked_use()
    return dataclasses.replace(rate_model, table=rate_model.table.keeping(halo))


def _grouping(fit_setup: FitSetup, accuracy: Accuracy, observation: Observation) -> Grouping:
    is_long = observation._list_length > LONG_LIST and not observation._is_dated
    return Grouping(
        bins=fit_setup.bins or (_BINS_OF_LONG_LIST if is_long else None),
        most_rows=accuracy.groups,
        coarse_groups=fit_setup.groups,
        is_inelastic=fit_setup.detector_models[0].interaction_model.is_inelastic,
        has_one_peak=fit_setup.space.has_one_peak,
    )


def _narrow_bins(rate_model: RateModel, is_dated: bool, is_moving: bool) -> Observed:
    """Empty bins over the whole range. Half of their edges lie where the table's recoils do.

    There is one for each of the table's cells, or half as many if they are made again and again.
    """
    table = rate_model.table
    detector, half = table.detector, table.cells // (4 if is_moving else 2)
    ends = jnp.stack(
        [
            readout.detected(grid.energy(np.array([0.0, grid.cells])), detector, element)
            for element, grid in zip(channels(detector), table.response.grids, strict=True)
        ]
    )
    ends = jnp.stack([ends.min(), ends.max()])
    ends += np.array([-2.0, 2.0]) * readout.width(ends, detector)
    first, last = jax.lax.stop_gradient(jnp.clip(ends, detector.q_min, detector.q_max))
    offset = jax.lax.stop_gradient(1e-4 * detector.q_max)
    of_range = Grid.between(detector.q_min, detector.q_max, offset, half).edges
    of_signal = Grid.between(first, last, offset, half).centres
    edges = jnp.sort(jnp.append(of_range.at[-1].set(detector.q_max), of_signal))
    pairs = jnp.stack([edges[:-1], edges[1:]], axis=1)
    places = InBins(pairs)
    if is_dated:
        assert table.sample_days is not None
        places = InSeasons(pairs, table.sample_days.season_weights(detector.live, SEASONS))
    return Observed(places, PoissonBins(jnp.zeros(places.size)))


def _with_own_backgrounds(
    fit_setup: FitSetup, predictions: list[RateComponents], u: Array
) -> Array:
    """The point `u`, with each background that has a flat prior as its detector has it."""
    space = fit_setup.space
    if not background_axes(space).any():
        return u
    events = {}
    for detector_model, prediction in zip(fit_setup.detector_models, predictions, strict=True):
        for name, recorded in zip(detector_model.backgrounds, prediction.backgrounds, strict=True):
            events[name] = space.fixed.get(nominal_key(name), recorded[-1])
    own = jnp.clip(space.unmixed.point(space.values(u) | events), 0, 1)
    return jnp.where(background_axes(space) & (space.widths == 0), own, u)


def _coverage(
    joint: JointLikelihood, space: ParameterSpace, masses: Array, u: Array
) -> tuple[Array, Array]:
    """For each mass: whether a data set can see it, and the least share of cells that it spans."""

    def of_mass(rate_model: RateModel, mass: Array) -> tuple[Array, Array]:
        detector_model, own = rate_model.detector_model, at_mass(space, mass)
        windows, shares, is_seen = signal_windows(detector_model, own, u[None]), [], []
        for (low, high, _), grid in zip(windows, rate_model.table.response.grids, strict=True):
            # Cells that crowd below the threshold resolve nothing, so even ones are counted.
            even = true_grid(Span(grid.edges[0], grid.edges[-1], grid.edges[0]), grid.cells)
            cells = even.position(high) - even.position(jnp.minimum(low, high))
            shares.append(jnp.where(low < high, cells / grid.cells, 1.0))
            is_seen.append(low < high)
        values = own.values(u)
        detector = detector_model.at(values)
        reach = signal_reach(
            detector, detector_model.interaction_model.signal(own.halo(values), values)
        )
        return jnp.stack(is_seen).any() & (reach > detector.q_min), jnp.stack(shares).min()

    def of_data_set(rate_model: RateModel) -> tuple[Array, Array]:
        return jax.vmap(lambda mass: of_mass(rate_model, mass))(masses)

    is_seen, shares = zip(*(block.map(of_data_set) for block in joint.blocks), strict=True)
    return jnp.vstack(is_seen).any(axis=0), jnp.vstack(shares).min(axis=0)


class Place(NamedTuple):
    """Where one mass is found: in which `Signals`, and at which `position` among their masses."""

    signals: Signals
    position: int


def resolved_signals(
    fit_setup: FitSetup, observations: Sequence[Observation], masses: np.ndarray, with_lists: bool
) -> list[Place]:
    """Each mass's place. Masses whose recoils span few cells get tables of their own."""
    places: dict[int, Place] = {}
    points, waiting = spanning_points(fit_setup.space), [np.arange(len(masses))]
    while waiting:
        if not len(group := waiting.pop()):
            continue
        # The list keeps its length, so that nothing is compiled again.
        padded = np.resize(masses[group], len(masses))
        signals = jax.device_get(make_signals(fit_setup, observations, padded, points, with_lists))
        places |= {index: Place(signals, position) for position, index in enumerate(group.tolist())}
        narrow = group[signals.cell_shares[: len(group)] < _LEAST_SHARE]
        if len(narrow) < len(group):
            waiting.append(narrow)
        elif len(group) > 1:
            waiting += np.array_split(group[np.argsort(masses[group])], 2)
    return [places[index] for index in range(len(masses))]


def report_narrow_signals(
    observations: Sequence[Observation], places: Sequence[Place], masses: OldNumbers
) -> None:
    """Warn if the narrow bins are too wide to tell a mass's signal from a background."""
    too_narrow = []
    for mass, (signals, position) in zip(masses, places, strict=True):
        if not signals.sizes[position] > 0:
            continue
        shape = signals.signal[position] / float(signals.sizes[position])
        both = np.array([shape, signals.largest_background], float)
        data_sets = zip(observations, rows_by_data_set(signals.binned.joint), strict=True)
        narrow = [both[:, rows] for observation, rows in data_sets if observation._can_be_binned]
        in_pairs = [bins[:, ::2] + bins[:, 1::2] for bins in narrow]
        if sum(map(_information, narrow)) > (1 + _MOST_LOSS) ** 2 * sum(
            map(_information, in_pairs)
        ):
            too_narrow.append(mass)
    if too_narrow:
        warn(
            f"the limit at {listed_masses(too_narrow)} may be too weak, since that signal lies in "
            "a few of the narrow bins that span the range: narrow the range of energies"
        )


def _information(bins: np.ndarray) -> float:
    """That on the signal's events, from a row of its shares and one of the background's events."""
    shape, background = bins
    return float(np.sum(shape**2 / (background + _LEAST_EXCLUDED * shape + TINY)))


def listed_masses(masses: OldNumbers) -> str:
    """Some masses in a message."""
    return ", ".join(f"{mass:.3g}" for mass in np.unique(masses)) + " GeV"
