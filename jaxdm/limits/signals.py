"""The second step of a limit: the signal that each WIMP mass gives at the reference coupling.

The reference is one zeptobarn (1e-45 cm^2), or the interaction's own strength. Masses are computed
together as a `SignalGroup`, which shares one table of each detector: its response at a grid of
true energies, the cells. A mass whose recoils span too few of those cells is moved to another
group, so each mass is found through a `MassSignal`.

A row is one bin of one data set, where a list of events has narrow bins (see `tables.py`). A point
u holds the nuisance parameters, each mapped onto the range from 0 to 1. At the nominal point they
are at their priors' centres, but a background with a flat prior is as its detector has it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import vectorized
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.types import AnyArray
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.joint import JointLikelihood
from jaxdm.inference.likelihoods.rate_model import RateModel, signal_windows
from jaxdm.inference.likelihoods.scaling import RateComponents, nominal_key
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.limits.nuisances import at_mass, background_axes, spanning_points
from jaxdm.limits.rows import rates_in_rows
from jaxdm.limits.tables import zoomed_likelihoods
from jaxdm.physics.detectors.readout import Span
from jaxdm.physics.detectors.response import true_grid
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.spectrum import signal_reach

_LEAST_CELL_SHARE = 1 / 4  # of a table's cells, for a mass's spectrum to count as resolved
_MASSES_AT_ONCE = 16  # that are vectorized, which bounds the memory


class LikelihoodAtMasses(eqx.Module):
    """A likelihood, and its rates at the priors' centres along a first axis for the masses."""

    joint: JointLikelihood
    components: list[RateComponents]


class SignalGroup(eqx.Module):
    """The signals of some masses that share their tables, at the reference coupling.

    Attributes:
        masses: the WIMP masses in GeV.
        binned: the likelihood with empty narrow bins in the place of each list of events.
        listed: the unbinned likelihood of the lists, if there are any and it was asked for.
        nominal: the nominal point u.
        signal: each mass's nominal events in the rows of `binned`.
        background: the nominal background events in those rows.
        largest_background: the same with each background as large as its prior allows.
        total_events: each mass's nominal events in all, with modulation amplitudes counted whatever
            their sign.
        is_possible: whether the kinematics let a mass give a recoil that could be measured.
        cell_shares: the least share of any table's cells that each mass's recoils span.
    """

    masses: Float[AnyArray, "masses"]
    binned: LikelihoodAtMasses
    listed: LikelihoodAtMasses | None
    nominal: Float[AnyArray, "nuisances"]
    signal: Float[AnyArray, "masses rows"]
    background: Float[AnyArray, "rows"]
    largest_background: Float[AnyArray, "rows"]
    total_events: Float[AnyArray, "masses"]
    is_possible: Bool[AnyArray, "masses"]
    cell_shares: Float[AnyArray, "masses"]

    @property
    def narrow_edges(self) -> Float[np.ndarray, "edges"]:
        """The edges in keV of the rows of `signal`, which give its cumulative distribution.

        The only data set must be a list of events, whose energy range these narrow bins divide.
        """
        bins = self.binned.joint.blocks[0].rate_model.places
        assert isinstance(bins, InBins)
        return np.append(bins.edges[0, 0], bins.edges[:, 1])


class MassSignal(NamedTuple):
    """One mass's signal on the host: its `group`, and its `position` among that one's masses."""

    group: SignalGroup
    position: int

    @property
    def events_in_rows(self) -> Float[np.ndarray, "rows"]:
        """The expected signal events in each bin, at the reference coupling and nominal point."""
        return np.asarray(self.group.signal[self.position])

    @property
    def total_events(self) -> float:
        """The sum of the absolute `events_in_rows`, or 0 unless the mass `is_possible`."""
        return float(self.group.total_events[self.position])

    @property
    def shares_in_rows(self) -> Float[np.ndarray, "rows"]:
        """Each bin's share of the signal, which is the spectrum of a signal of one event."""
        return self.events_in_rows / self.total_events

    @property
    def is_possible(self) -> bool:
        """Whether the kinematics let this mass give a recoil that could be measured."""
        return bool(self.group.is_possible[self.position])


def signals_of_masses(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Float[np.ndarray, "masses"],
    with_lists: bool,
) -> list[MassSignal]:
    """Compute each mass's signal, on tables that resolve it.

    With `with_lists`, each group also gets the unbinned likelihood of any lists of events.
    """
    points = spanning_points(fit_setup.space)

    def group_of(indices: Int[np.ndarray, "group"]) -> SignalGroup:
        """Compute the signals of the masses with these indices."""
        return make_signal_group(fit_setup, observations, masses[indices], points, with_lists)

    return resolved_signals(group_of, masses, most_in_group=len(masses))


def resolved_signals(
    group_of: Callable[[np.ndarray], SignalGroup],
    masses: Float[np.ndarray, "masses"],
    most_in_group: int,
) -> list[MassSignal]:
    """Sort the masses into groups whose tables resolve them. `group_of` takes their indices.

    The first groups are as large as they may be. Masses whose recoils span too few of their group's
    cells form a new group, whose tables zoom in on them. A group that resolves none of its masses
    is cut in two.
    """
    signals: dict[int, MassSignal] = {}
    lightest_first = np.argsort(masses, kind="stable")
    waiting = np.array_split(lightest_first, math.ceil(len(masses) / most_in_group))
    size = min(len(masses), most_in_group)

    def computed(indices: np.ndarray) -> SignalGroup:
        """Give one group on the host. All are padded to one size, and so share their program."""
        return jax.device_get(group_of(np.resize(indices, size)))

    while waiting:
        # The first call compiles, and the others then share the cores.
        count = len(waiting) if signals else 1
        current, waiting = waiting[:count], waiting[count:]
        groups = in_order(computed, current, min(count, cores()))
        for indices, group in zip(current, groups, strict=True):
            for position, index in enumerate(indices.tolist()):
                signals[index] = MassSignal(group, position)
            unresolved = indices[group.cell_shares[: len(indices)] < _LEAST_CELL_SHARE]
            if 0 < len(unresolved) < len(indices):
                waiting.append(unresolved)
            elif len(unresolved) > 1:
                waiting += np.array_split(unresolved, 2)
    return [signals[index] for index in range(len(masses))]


@compiled
def make_signal_group(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Float[Array, "masses"],
    points: Float[Array, "points nuisances"],
    with_lists: bool,
) -> SignalGroup:
    """Tabulate the detectors for some masses, and compute their signals and the background.

    Args:
        fit_setup, observations: the model, and what each data set recorded.
        masses: the WIMP masses in GeV.
        points: the points u whose recoils the tables must span. The rates are those at the first.
        with_lists: whether to make the likelihood of any lists of events too.
    """
    space = fit_setup.space
    in_bins, of_lists = zoomed_likelihoods(fit_setup, observations, masses, points, with_lists)
    binned = _at_masses(in_bins, space, masses, points[0])
    listed = None if of_lists is None else _at_masses(of_lists, space, masses, points[0])

    # The backgrounds are the same for every mass.
    of_first_mass = jax.tree.map(lambda by_mass: by_mass[0], binned.components)
    nominal = _with_stated_backgrounds(fit_setup, in_bins.by_data_set(of_first_mass), points[0])
    nominal_values = space.values(nominal)
    most_background = jnp.where(background_axes(space), 1.0, nominal)

    def signal_in_rows(components: list[RateComponents]) -> AnyArray:
        return rates_in_rows(in_bins, components, nominal_values).signal

    signal = jax.vmap(signal_in_rows)(binned.components)
    is_possible, cell_shares = _kinematics_of_masses(in_bins, space, masses, nominal)
    nominal_rates = rates_in_rows(in_bins, of_first_mass, nominal_values)
    largest_rates = rates_in_rows(in_bins, of_first_mass, space.values(most_background))
    return SignalGroup(
        masses=masses,
        binned=binned,
        listed=listed,
        nominal=nominal,
        signal=signal,
        background=nominal_rates.background,
        largest_background=largest_rates.background,
        total_events=jnp.where(is_possible, jnp.abs(signal).sum(axis=1), 0.0),
        is_possible=is_possible,
        cell_shares=cell_shares,
    )


def rate_components(
    joint: JointLikelihood, space: ParameterSpace, values: Values
) -> list[RateComponents]:
    """Predict the signal and each background in every row, at the parameters' `values`.

    The list has an entry for each block of the likelihood, which is one data set or several like
    ones. The amplitudes, such as the cross section, do not multiply these rates yet. The halo's
    integrals are made so fine that their accuracy needs no check.
    """
    halo = space.halo(values)._for_unchecked_use()
    return joint.predict(joint.interaction_model.signal(halo, values), values)


def _at_masses(
    joint: JointLikelihood,
    space: ParameterSpace,
    masses: Float[Array, "masses"],
    u: Float[Array, "nuisances"],
) -> LikelihoodAtMasses:
    """Predict a likelihood's rates for each of the masses, at the point `u`."""

    def of_mass(mass: Array) -> list[RateComponents]:
        return rate_components(joint, space, at_mass(space, mass).values(u))

    return LikelihoodAtMasses(joint, vectorized(of_mass, masses, _MASSES_AT_ONCE))


def _with_stated_backgrounds(
    fit_setup: FitSetup, by_data_set: list[RateComponents], u: Float[Array, "nuisances"]
) -> Float[Array, "nuisances"]:
    """Move each background with a flat prior to the number of events that its detector states.

    `by_data_set` has each data set's predicted rates, and the result is `u` with those moves.
    """
    space = fit_setup.space
    if not background_axes(space).any():
        return u
    stated_events = {}
    for detector_model, components in zip(fit_setup.detector_models, by_data_set, strict=True):
        for name, rates in zip(detector_model.backgrounds, components.backgrounds, strict=True):
            # The set-up may hold the stated events. If not, they are the predicted total.
            in_whole_range = rates[-1]
            stated_events[name] = space.fixed.get(nominal_key(name), in_whole_range)
    # `unmixed` ignores the priors' correlations, so that each axis is one parameter's range.
    stated_u = jnp.clip(space.unmixed.point(space.values(u) | stated_events), 0, 1)
    is_flat_background = background_axes(space) & (space.widths == 0)
    return jnp.where(is_flat_background, stated_u, u)


def _kinematics_of_masses(
    joint: JointLikelihood,
    space: ParameterSpace,
    masses: Float[Array, "masses"],
    u: Float[Array, "nuisances"],
) -> tuple[Bool[Array, "masses"], Float[Array, "masses"]]:
    """Say if any data set can see each mass, and give the least share of cells that it spans."""

    def in_data_set(rate_model: RateModel) -> tuple[Array, Array]:
        """Give `_kinematics` of one data set at all the masses."""
        return jax.vmap(lambda mass: _kinematics(rate_model, at_mass(space, mass), u))(masses)

    # A block is one data set, or several like ones along a first axis.
    by_block = [block.map(in_data_set) for block in joint.blocks]
    is_possible, cell_shares = zip(*by_block, strict=True)
    return jnp.vstack(is_possible).any(axis=0), jnp.vstack(cell_shares).min(axis=0)


def _kinematics(
    rate_model: RateModel, space: ParameterSpace, u: Float[Array, "nuisances"]
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Say if one detector can see a WIMP's recoils, and give the share of cells that they span.

    The WIMP's mass is the one fixed in `space`. A small share means that the grid of true energies
    is too coarse for its spectrum.

    A detector has a grid of cells for each channel, which is one element, or all of them if they
    are measured alike. The share is the least among the channels that get recoils.
    """
    detector_model = rate_model.detector_model
    # A window is the range of true energies that the recoils have in one channel.
    windows = signal_windows(detector_model, space, u[None])
    shares, has_recoils = [], []
    for (low, high, _), grid in zip(windows, rate_model.table.response.grids, strict=True):
        # Cells that crowd below the threshold resolve nothing, so even ones are counted.
        even_grid = true_grid(Span(grid.edges[0], grid.edges[-1], grid.edges[0]), grid.cells)
        spanned_cells = even_grid.position(high) - even_grid.position(jnp.minimum(low, high))
        shares.append(jnp.where(low < high, spanned_cells / grid.cells, 1.0))
        has_recoils.append(low < high)

    values = space.values(u)
    detector = detector_model.at(values)
    signal = detector_model.interaction_model.signal(space.halo(values), values)
    highest_energy = signal_reach(detector, signal)
    # Some recoil must be possible, and the highest measured energy must pass the threshold.
    is_possible = jnp.stack(has_recoils).any() & (highest_energy > detector.q_min)
    return is_possible, jnp.stack(shares).min()
