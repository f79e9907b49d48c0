"""The likelihoods of a limit, on tables that are zoomed in on its signals.

A detector's table turns recoil spectra at a grid of true energies, its cells, into the rows of a
likelihood: bins, or the rates at single events. Near the threshold a spectrum is a mere sliver,
so here the cells span only the recoils that the masses in question can give.

A list of events has two likelihoods. The observed events are fitted one by one. Everything else
reads the spectrum in narrow bins over the whole range: the expected limits, the toys and the
statistics that fit nothing.

A point holds values of the nuisance parameters, each mapped onto the range from 0 to 1. A channel
of a detector is one element, or all of them if they are measured alike, and has its own cells.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.events.lists import LONG_LIST
from jaxdm.events.observation import Grouping, LikelihoodRows, Observation
from jaxdm.events.terms import PoissonBins
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.joint import JointLikelihood
from jaxdm.inference.likelihoods.observing import Reading, make_joint_likelihoods, reading_of
from jaxdm.inference.likelihoods.rate_model import RateModel, make_rate_model, signal_windows
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.nuisances import at_mass, has_uncertain_response
from jaxdm.physics.detectors import readout
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.response import channels
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.places import InBins, InSeasons
from jaxdm.physics.rates.zoom import Window, union_under_vmap

SEASONS = 8
"""The parts of the year in each of which a list of dated events has its narrow bins."""

_BINS_OF_LONG_LIST = 2048  # in which float32 resolves its ln L, as it would not event by event
_RESOLUTION_MARGIN = 2.0  # sigmas by which a measured signal reaches beyond its recoils
_GRID_OFFSET = 1e-4  # of the highest energy. The narrow bins are even in ln(E + offset).


def zoomed_likelihoods(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Float[Array, "masses"],
    points: Float[Array, "points nuisances"],
    with_lists: bool,
) -> tuple[JointLikelihood, JointLikelihood | None]:
    """Make the likelihoods, on tables that span the recoils of the `masses` at all the `points`.

    `fit_setup` has the detectors, the parameters and the numerical settings. `observations` has
    what each detector recorded, and the WIMP `masses` are in GeV.

    Returns:
        The likelihood with empty narrow bins in the place of each list of events, and the one of
        the lists themselves. The second is None unless `with_lists` is set and there is a list.
    """
    space = fit_setup.space
    has_lists = with_lists and any(observation._can_be_binned for observation in observations)

    def read(
        detector_model: DetectorModel, accuracy: Accuracy, observation: Observation
    ) -> list[Reading]:
        """Give one data set's part in the binned likelihood, and then in any unbinned one.

        A `Reading` is what predicts the data set's rows, with the term of ln L that they enter. The
        `accuracy` gives the table's number of cells, among other settings.
        """
        rate_model = _zoomed_rate_model(detector_model, space, accuracy, masses, points)
        grouping = _grouping(fit_setup, accuracy, observation)

        def as_observed() -> Reading:
            """Give the data set's part with the events or the bins that it recorded."""
            return reading_of(
                rate_model, observation._likelihood_rows(detector_model.detector, grouping)
            )

        if not observation._can_be_binned:  # it has bins of its own, in both likelihoods
            in_own_bins = as_observed()
            return [in_own_bins, in_own_bins] if has_lists else [in_own_bins]
        is_uncertain = has_uncertain_response(detector_model, space)
        narrow_bins = _empty_narrow_bins(rate_model, observation._is_dated, is_uncertain)
        in_narrow_bins = reading_of(rate_model, narrow_bins)
        return [in_narrow_bins, as_observed()] if has_lists else [in_narrow_bins]

    likelihoods = make_joint_likelihoods(fit_setup, read, observations)
    return likelihoods[0], likelihoods[1] if has_lists else None


def _zoomed_rate_model(
    detector_model: DetectorModel,
    space: ParameterSpace,
    accuracy: Accuracy,
    masses: Float[Array, "masses"],
    points: Float[Array, "points nuisances"],
) -> RateModel:
    """Tabulate one detector, with cells over the recoils of these masses at these points."""

    def windows_of_mass(mass: Array) -> tuple[Window, ...]:
        """Give the range of possible recoil energies in each of the detector's channels."""
        return signal_windows(detector_model, at_mass(space, mass), points)

    # Each channel's range covers all the masses, and the whole batch of any enclosing `vmap`.
    windows = [union_under_vmap(by_mass.union()) for by_mass in jax.vmap(windows_of_mass)(masses)]
    rate_model = make_rate_model(detector_model, space, accuracy, windows)
    if space.has_free_halo:
        return rate_model
    # The table can keep the integrals of a fixed halo, so that no evaluation repeats them.
    halo = space.halo(space.fixed)._for_unchecked_use()
    return dataclasses.replace(rate_model, table=rate_model.table.with_fixed_halo(halo))


def _grouping(fit_setup: FitSetup, accuracy: Accuracy, observation: Observation) -> Grouping:
    """Give the settings by which a list's events may be merged, to make its likelihood cheaper.

    They are the number of bins in which to count the events, if any; the length beyond which an
    undated list is counted in that many groups of events; and what decides the same for the coarse
    likelihood on which a search starts. They are those of an ordinary fit, except that an undated
    list of more than `LONG_LIST` events gets 2048 bins if no bins were asked for.
    """
    is_long = observation._list_length > LONG_LIST and not observation._is_dated
    default_bins = _BINS_OF_LONG_LIST if is_long else None
    return Grouping(
        bins=fit_setup.bins or default_bins,
        most_rows=accuracy.groups,
        coarse_groups=fit_setup.groups,
        is_inelastic=fit_setup.detector_models[0].interaction_model.is_inelastic,
        has_one_peak=fit_setup.space.has_one_peak,
    )


def _empty_narrow_bins(
    rate_model: RateModel, is_dated: bool, has_uncertain_response: bool
) -> LikelihoodRows:
    """Make empty bins over a detector's whole range, in each season if the events have dates.

    The result has the bins and their Poisson term of ln L, with counts of zero. There is one bin
    for each of the table's cells. A detector whose response depends on nuisance parameters gets
    half as many, since that response is made anew in each evaluation.
    """
    table = rate_model.table
    half_count = table.cells // (4 if has_uncertain_response else 2)
    edges = _narrow_edges(rate_model, half_count)
    bins = jnp.stack([edges[:-1], edges[1:]], axis=1)
    places = InBins(bins)
    if is_dated:
        assert table.sample_days is not None
        places = InSeasons(bins, table.sample_days.season_weights(table.detector.live, SEASONS))
    return LikelihoodRows(places, PoissonBins(jnp.zeros(places.size)))


def _narrow_edges(rate_model: RateModel, half_count: int) -> Float[Array, "edges"]:
    """Give the edges in keV of 2 `half_count` bins. They are densest where signals lie.

    Half of the edges span the detector's whole range, and half the energies at which the signals
    are measured.
    """
    detector = rate_model.table.detector
    low, high = _measured_span(rate_model)
    offset = jax.lax.stop_gradient(_GRID_OFFSET * detector.q_max)
    over_range = Grid.between(detector.q_min, detector.q_max, offset, half_count).edges
    over_signals = Grid.between(low, high, offset, half_count).centres
    over_range = over_range.at[-1].set(detector.q_max)  # exactly, whatever the rounding
    return jnp.sort(jnp.append(over_range, over_signals))


def _measured_span(rate_model: RateModel) -> Float[Array, "2"]:
    """Give the lowest and highest energy in keV at which the table's recoils are measured.

    They are widened by twice the resolution, and clipped to the detector's range.
    """
    table = rate_model.table
    detector = table.detector
    ends_by_channel = []
    for element, grid in zip(channels(detector), table.response.grids, strict=True):
        true_ends = grid.energy(np.array([0.0, grid.cells]))
        ends_by_channel.append(readout.mean_measured(true_ends, detector, element))
    all_ends = jnp.stack(ends_by_channel)
    ends = jnp.stack([all_ends.min(), all_ends.max()])
    ends += np.array([-_RESOLUTION_MARGIN, _RESOLUTION_MARGIN]) * readout.resolution_at(
        ends, detector
    )
    return jax.lax.stop_gradient(jnp.clip(ends, detector.q_min, detector.q_max))
