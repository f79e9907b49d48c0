"""Fits with the exact rates of the likelihood, for a signal that is held or free.

The observed data and the Asimov data, which equal the expected background, are fitted this way.
Toys, the simulated experiments, use interpolated rates instead. `fit_all` is called on the host,
and runs `fit_one` for each of its requests.

A signal mu is in events at the nominal values of the nuisance parameters u, each of which is mapped
onto the range from 0 to 1. A fit's point is the signal's size followed by u. The size of a held
signal is mu, and that of a free one is the events that it gives at that u. A shape is a nuisance
that does more than multiply the signal or a background.

A row is a bin, an event or a modulation amplitude. A group is a set of WIMP masses for which the
detectors' responses were tabulated together. The optimizer wants a last axis for many fits, which
has length one here: hence the `[:, None]` on its inputs and the `[0]` on its results.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.compiling import platform
from jaxdm.backend.devices import mapped
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.types import AnyArray, T
from jaxdm.inference.likelihoods.joint import with_first_derivatives
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.limits.nuisances import at_mass, prior_centres, shape_axes
from jaxdm.limits.profile.curvature import Curvature, SecantCurvature, Stiffness
from jaxdm.limits.profile.fitting import (
    ConstrainedLikelihood,
    FitData,
    Flag,
    LinearizedRates,
    Nuisances,
)
from jaxdm.limits.profile.newton import Peak, maximize, zeros_like_result
from jaxdm.limits.rows import FlatRows, Rates, rates_in_rows
from jaxdm.limits.signals import LikelihoodAtMasses, MassSignal, SignalGroup, rate_components

_UNEXPLAINED = 1e-6  # expected events, or events per keV, below which a row explains no event
_FAINT = 1e-3  # the share of the nominal signal below which a search may have stalled
_RESTART_STEPS = 0.25  # typical steps of the nuisances, by which a second search starts further out
_AGREEING = 0.01  # the difference in ln L within which two searches confirm each other
_CPU_BLOCK = 16  # fits in one call. Several calls keep every core busy.


def take(records: T, index: int | slice | list[int] | np.ndarray | Array) -> T:
    """Index the first axis of every array in a pytree."""
    return jax.tree.map(lambda field: field[index], records)


class ExactRates(eqx.Module):
    """A likelihood's rates for a signal of one nominal event, at each of a group's masses.

    Attributes:
        likelihood: the likelihood, and its rates at the nominal shapes.
        space: the nuisance parameters.
        masses: the WIMP masses in GeV.
        reference_events: each mass's nominal events at the coupling for which the rates were
            computed.
    """

    likelihood: LikelihoodAtMasses
    space: ParameterSpace
    masses: Float[AnyArray, "masses"]
    reference_events: Float[AnyArray, "masses"]

    @staticmethod
    def of(group: SignalGroup, space: ParameterSpace, of_lists: bool) -> "ExactRates":
        """Make the `ExactRates` for the masses of a `group`, with the nuisances of the `space`.

        With `of_lists`, data sets that are lists of events keep their unbinned likelihood, if the
        group holds one. Otherwise narrow bins take the place of each list.
        """
        likelihood = group.listed if of_lists and group.listed is not None else group.binned
        return ExactRates(likelihood, space, group.masses, group.total_events)

    @property
    def curvature(self) -> type[Curvature]:
        """The way in which a search with these nuisances mends its curvature."""
        return SecantCurvature if self.space.halo_arrays else Stiffness

    def at(self, position: Int[AnyArray, ""], u: Float[Array, "nuisances"]) -> LinearizedRates:
        """Give the signal for mu = 1 and the background in each row, and their derivatives by `u`.

        They are for the WIMP mass `masses[position]`.
        """
        joint = self.likelihood.joint
        space = at_mass(self.space, jnp.asarray(self.masses)[position])
        one_event = {"cross_section": 1 / jnp.asarray(self.reference_events)[position]}

        def predict(values: Values) -> list[RateComponents]:
            """Compute the spectra of the signal and each background, which is the costly part."""
            if shape_axes(space).any():
                return rate_components(joint, space, values)
            return take(self.likelihood.components, position)  # no nuisance changes these

        def scale(components: list[RateComponents], values: Values) -> Rates:
            """Apply the efficiencies and the backgrounds' sizes, for a signal of mu = 1."""
            return rates_in_rows(joint, components, values | one_event)

        rates, slopes = with_first_derivatives(predict, scale, space, u)
        return LinearizedRates(rates, slopes)

    def likelihood_of(self, position: Int[AnyArray, ""]) -> ConstrainedLikelihood:
        """Give the likelihood that a single fit maximizes, for the WIMP mass `masses[position]`.

        It includes the nuisances' Gaussian constraints, and calls `at` for the rates at each u.
        """

        def rates_at(u: Array) -> LinearizedRates:
            """Give the rates for a single column of u, with a last axis of length one."""
            return jax.tree.map(lambda values: values[..., None], self.at(position, u[:, 0]))

        nuisances = jax.tree.map(jnp.asarray, Nuisances.of(self.space))
        return ConstrainedLikelihood(rates_at, FlatRows.of(self.likelihood.joint), nuisances)


class _Attempts(NamedTuple):
    """How many searches were made, where the next would start, and the best peak so far."""

    searches: Int[Array, ""]
    next_start: Float[Array, "parameters 1"]
    best: Peak


def exact_peak(
    likelihood: ConstrainedLikelihood,
    data: FitData,
    start: Float[Array, "parameters 1"],
    is_free: Flag,
    nominal: Float[AnyArray, "nuisances"],
    curvature: type[Curvature],
) -> Peak:
    """Maximize the `likelihood` of the `data` from a `start`, with the signal free or held there.

    The result has the best `point`, ln L there as its `height`, and whether the search `converged`.
    Its `expansion.details` are the rates in the rows at that point, with their derivatives by u.

    A large signal that is held drives the fit to where the rate all but vanishes. Rounding and the
    finite grid of recoil energies make ln L uneven there, so that a search can stall. Such a
    search, or one that did not converge, is repeated once with the shapes a little further from
    their `nominal` values. The higher peak is kept, and counts as converged if the two heights
    agree.
    """
    bounds = likelihood.bounds(start[0], is_free)
    steps = likelihood.nuisances.steps[:, None]

    @jax.jit
    def maximize_from(point: Array) -> Peak:
        """Climb from `point` to a peak of ln L within the bounds."""
        expand = functools.partial(likelihood.expand, data, is_free=is_free)
        return maximize(expand, point, bounds, curvature=curvature)

    def needs_search(attempts: _Attempts) -> Array:
        """Ask for the first search, and for a second if the first may have stalled or failed."""
        searches, _, peak = attempts
        share_of_nominal = likelihood.total_events(peak.expansion.details.rates.signal)[0]
        is_faint = ~jnp.asarray(is_free) & (share_of_nominal > 0) & (share_of_nominal < _FAINT)
        return (searches == 0) | ((searches == 1) & (is_faint | ~peak.converged[0]))

    def search(attempts: _Attempts) -> _Attempts:
        """Search once more, keep the higher peak, and choose the next start."""
        searches, point, earlier = attempts
        peak = maximize_from(point)
        gain = jnp.where(searches == 0, jnp.inf, peak.height - earlier.height)[0]
        best = jax.tree.map(lambda new, old: jnp.where(gain < 0, old, new), peak, earlier)
        best = best._replace(converged=best.converged | (jnp.abs(gain) < _AGREEING))

        is_shape = likelihood.nuisances.is_shape[:, None]
        steps_from_nominal = is_shape * (peak.point[1:] - nominal[:, None]) / steps
        # The direction away from the nominal shapes, scaled so that its largest component is 1.
        outwards = safe_ratio(steps_from_nominal, jnp.abs(steps_from_nominal).max(initial=0.0))
        next_start = peak.point.at[1:].add(_RESTART_STEPS * steps * outwards)
        return _Attempts(searches + 1, next_start, best)

    no_peak = zeros_like_result(maximize_from, start)
    first = _Attempts(jnp.zeros((), int), start, no_peak)
    return jax.lax.while_loop(needs_search, search, first).best


class RequestedData(NamedTuple):
    """The data of some fits, along a first axis.

    Attributes:
        recorded: what each bin recorded. With None, the observed data are fitted, and their lists
            of events are not binned.
        centres: the measured centres of the nuisances' constraints.
    """

    recorded: Float[AnyArray, "*fits rows"] | None
    centres: Float[AnyArray, "*fits nuisances"]


class FitRequests(NamedTuple):
    """Fits that are to be made, along a first axis.

    Attributes:
        mass: an index into the masses.
        start: the point from which the search starts.
        is_free: whether the signal is fitted, or held at its start.
        is_certain: whether the nuisances stay at their start.
        data: what is fitted.
    """

    mass: Int[AnyArray, "*fits"]
    start: Float[AnyArray, "*fits parameters"]
    is_free: Bool[AnyArray, "*fits"]
    is_certain: Bool[AnyArray, "*fits"]
    data: RequestedData

    @staticmethod
    def of(
        mass_indices: Int[np.ndarray, "fits"],
        sizes: Float[np.ndarray, "fits"],
        u: Float[AnyArray, "fits nuisances"],
        data: RequestedData,
        *,
        is_free: bool = False,
        is_certain: bool = False,
    ) -> "FitRequests":
        """Ask for fits that start at these signal `sizes` and `u`, all held or free alike."""
        return FitRequests(
            mass=mass_indices,
            start=np.column_stack([sizes, u]).astype(float),
            is_free=np.full(len(mass_indices), is_free),
            is_certain=np.full(len(mass_indices), is_certain),
            data=jax.tree.map(lambda field: np.asarray(field, float), data),
        )


class Fits(NamedTuple):
    """The results of some fits, along a first axis.

    Attributes:
        signal, u: mu and the nuisances at the peak.
        events: the events that the signal gives there.
        log_likelihood: the peak's height.
        converged: whether the search reached it.
        unexplained: the events in rows where next to nothing is expected there.
        linearized: the rates there, unless the lists of events were fitted.
    """

    signal: Float[AnyArray, "*fits"]
    u: Float[AnyArray, "*fits nuisances"]
    events: Float[AnyArray, "*fits"]
    log_likelihood: Float[AnyArray, "*fits"]
    converged: Bool[AnyArray, "*fits"]
    unexplained: Float[AnyArray, "*fits"]
    linearized: LinearizedRates | None


def fit_all(signals: Sequence[MassSignal], space: ParameterSpace, requests: FitRequests) -> Fits:
    """Make the requested fits, and give their results on the host in the same order.

    The requests' masses are indices into the `signals`. Those of one group run together.
    """
    signal_of_request = [signals[mass] for mass in requests.mass.tolist()]
    indices_by_group: dict[int, list[int]] = {}
    for index, signal in enumerate(signal_of_request):
        indices_by_group.setdefault(id(signal.group), []).append(index)

    of_lists = requests.data.recorded is None
    block = _CPU_BLOCK if platform() == "cpu" else None
    fits_by_group = []
    for indices in indices_by_group.values():
        rates = ExactRates.of(signal_of_request[indices[0]].group, space, of_lists)
        positions = np.array([signal_of_request[index].position for index in indices], np.int32)
        of_group = take(requests, indices)._replace(mass=positions)
        fits_by_group.append(mapped(fit_one, rates, of_group, cpu_batch=1, block=block))

    fits = jax.tree.map(lambda *fields: np.concatenate(fields), *fits_by_group)
    computed_order = np.concatenate(list(indices_by_group.values()))
    return take(fits, np.argsort(computed_order))


def fit_one(rates: ExactRates, request: FitRequests) -> Fits:
    """Make a single fit, whose mass is a position among those of the `rates`."""
    likelihood = rates.likelihood_of(request.mass)
    nuisances = likelihood.nuisances.pinned(request.is_certain, request.start[1:])
    likelihood = likelihood._replace(nuisances=nuisances)
    fits_lists = request.data.recorded is None
    recorded = likelihood.rows.recorded if request.data.recorded is None else request.data.recorded
    data = FitData(recorded[:, None], request.data.centres[:, None])

    start = jnp.asarray(request.start[:, None])
    nominal = prior_centres(rates.space)
    peak = exact_peak(likelihood, data, start, request.is_free, nominal, rates.curvature)
    events_per_mu = likelihood.total_events(peak.expansion.details.rates.signal)[0]
    peak = jax.tree.map(lambda values: values[..., 0], peak)  # without the axis of fits
    linearized: LinearizedRates = peak.expansion.details

    # The size of a free signal is its events, which are turned back into mu.
    mu_per_size = jnp.where(request.is_free & (events_per_mu > 0), 1 / events_per_mu, 1.0)
    mu = jnp.where(request.is_free & (events_per_mu == 0), 0.0, peak.point[0] * mu_per_size)
    mean = mu * linearized.rates.signal + linearized.rates.background
    return Fits(
        signal=mu,
        u=peak.point[1:],
        events=mu * events_per_mu,
        log_likelihood=peak.height,
        converged=peak.converged,
        unexplained=jnp.sum(recorded, where=likelihood.rows.has_counts & (mean < _UNEXPLAINED)),
        linearized=None if fits_lists else linearized,
    )


def rates_in_bins(
    signals: Sequence[MassSignal],
    space: ParameterSpace,
    mass_indices: Int[np.ndarray, "points"],
    u: Float[AnyArray, "points nuisances"],
) -> LinearizedRates:
    """Give the binned rates and slopes for pairs of a mass and a `u`, along a first axis.

    They come from fits in which nothing may move, so that no other program is compiled.
    """
    count, rows = len(mass_indices), len(signals[0].group.background)
    no_events = RequestedData(np.zeros((count, rows)), centres=u)
    requests = FitRequests.of(mass_indices, np.zeros(count), u, no_events, is_certain=True)
    linearized = fit_all(signals, space, requests).linearized
    return jax.tree.map(lambda values: np.asarray(values, float), linearized)
