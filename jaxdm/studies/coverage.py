"""Each simulated experiment's own intervals, found as `fit` finds them.

`summary.py` computes the coverage from these: the fraction of experiments whose interval holds the
truth. A run keeps only each experiment's peak (its best fit), which is enough for intervals from
the curvature. For profile and marginal intervals, each experiment is drawn again from its index.

Fits work in a unit cube, whose axes span the priors' ranges. A correlated prior makes a parameter a
mixture of several axes. The ends lo1, hi1, lo2, hi2 of the 1- and 2-sigma intervals are coordinates
of `space.unmixed`, the cube without such mixing, in which each axis is one parameter.
"""

import functools
from collections.abc import Generator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.types import AnyArray
from jaxdm.errors import warn
from jaxdm.inference.search.correlated import frames_for, mirrored, unmixed_curvature_bounds
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import ClimbPlan, Search, climb
from jaxdm.inference.search.profiles import walked_bounds
from jaxdm.inference.summaries.marginals import marginals
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays
from jaxdm.studies.plans import Posteriors
from jaxdm.studies.steps import FitSettings

_BLOCK_SIZE = 512  # experiments whose profiles are computed together

_posterior_of = compiled(Posteriors.of_experiment)


def experiment_bounds(
    kind: str,
    posteriors: Posteriors,
    settings: FitSettings,
    peaks: Optimum,
    indices: Int[np.ndarray, "experiments"],
    axes: Sequence[int],
    job: Job,
) -> Float[np.ndarray, "4 experiments parameters"]:
    """Give the ends lo1, hi1, lo2, hi2 of some experiments' intervals.

    Args:
        kind: "curvature", "profile" or "marginal".
        posteriors: what makes an experiment's posterior again.
        settings: the parameters and the optimizer's settings with which the peaks were found.
        peaks: the best fits of all the study's experiments, as a batch.
        indices: the experiments that are wanted.
        axes: for "profile", the parameters that are profiled. The others keep the curvature's
            intervals. The other two kinds ignore this, and treat every parameter.
        job: keeps the results in its checkpoint, and shares the work among its processes.
    """
    peaks = _take(peaks, indices)
    if kind == "marginal":
        return _marginal_bounds(posteriors, peaks, indices, job)
    from_curvature = unmixed_curvature_bounds(settings.space, peaks)
    if kind == "curvature" or not axes:
        return from_curvature

    def profile_block(block: slice) -> Arrays:
        """Give the ends of the profile intervals for the experiments `indices[block]`.

        The result is a list of one array, of the shape (experiments, 4, parameters). Parameters
        that are not among the `axes` keep the curvature's intervals.

        A profile holds one axis fixed while it maximizes over the others. So each correlated
        parameter needs its own system of coordinates, a `Frame`: the cube, reflected so that this
        parameter lies along its axis, which is then its unmixed coordinate. All uncorrelated ones
        share a frame with no reflection.
        """
        bounds = from_curvature[:, block].copy()
        for frame in frames_for(settings.space, axes):
            shared = _ProfileSetup(posteriors, settings.search, frame.mirror)
            maximize = functools.partial(_maximize_each, shared, indices[block])
            peaks_in_frame = frame.peak(_take(peaks, block))
            # From one Optimum of stacked fields to an Optimum for each experiment.
            peak_list = [Optimum(*fields) for fields in zip(*peaks_in_frame, strict=True)]
            # This steps outwards from each peak, until its profile has fallen by 2 sigma.
            bounds[:, :, frame.axes] = walked_bounds(maximize, peak_list, frame.axes)
        return [bounds.swapaxes(0, 1)]  # a job needs the experiments along the first axis

    (by_experiment,) = job.blocks(("profiles", indices), len(indices), _BLOCK_SIZE, profile_block)
    return by_experiment.swapaxes(0, 1)


def _take(peaks: Optimum, rows: int | slice | np.ndarray) -> Optimum:
    """Select the peaks at these positions in a batch, or a single peak for an integer."""
    return jax.tree.map(lambda field: field[rows], peaks)


def _marginal_bounds(
    posteriors: Posteriors, peaks: Optimum, indices: Int[np.ndarray, "experiments"], job: Job
) -> Float[np.ndarray, "4 experiments parameters"]:
    """Give each experiment's marginal intervals, from a grid of its own around its peak.

    `peaks` has a row for each of the `indices`. This warns of grids that are too coarse.
    """

    def on_grid(row: int) -> Arrays:
        """Give one experiment's bounds, and whether its grid sufficed, as arrays of one row."""
        posterior = _posterior_of(posteriors, np.uint32(indices[row]))
        grid = marginals(posterior, [_take(peaks, row)])
        return [grid.bounds[None], np.array([grid.is_resolved])]

    def on_all_cores(rows: range) -> Generator[Arrays, None, None]:
        """Give `on_grid` for these rows in their order, computed on a thread for each core."""
        yield from in_order(on_grid, rows, cores())

    bounds, is_resolved = job.rows(("marginals", indices), len(indices), on_all_cores)
    if not is_resolved.all():
        warn(f"the grid does not resolve the posterior of {np.sum(~is_resolved)} experiments")
    return bounds.swapaxes(0, 1)


class _ProfileSetup(NamedTuple):
    """What all the maximizations along the profiles share.

    Attributes:
        posteriors: what makes an experiment's posterior again.
        search: the optimizer's settings.
        mirror: the reflection matrix of the profiles' `Frame`, or None if it has none.
    """

    posteriors: Posteriors
    search: Search
    mirror: AnyArray | None


def _maximize(shared: _ProfileSetup, row: tuple[Array, ClimbPlan]) -> Optimum:
    """Find one point of a profile, in the reflected coordinates of `shared.mirror`.

    The `row` has an experiment's index, and a `ClimbPlan` that says where the optimizer starts and
    which axis it holds fixed. That experiment's posterior is maximized over the other axes.
    """
    index, plan = row
    posterior = mirrored(shared.posteriors.of_experiment(index), shared.mirror)
    return climb(posterior, shared.search, plan)


def _maximize_each(
    shared: _ProfileSetup,
    indices: Int[np.ndarray, "experiments"],
    peak_indices: Int[np.ndarray, "climbs"],
    plans: ClimbPlan,
) -> Optimum:
    """Run `_maximize` for a batch of `plans`, as `walked_bounds` asks at each of its steps.

    Plan i is for the experiment `indices[peak_indices[i]]`. An experiment can occur several times,
    since each side of each parameter's profile has a plan.
    """
    rows = indices[peak_indices].astype(np.uint32), plans
    return mapped(_maximize, shared, rows, cpu_batch=16)
