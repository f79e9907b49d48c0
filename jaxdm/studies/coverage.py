"""Each experiment's own intervals, found as `fit` finds them, for a study's coverage.

The coverage is the share of experiments whose interval holds the truth. A run keeps only each
experiment's peak, which is enough for intervals from the curvature. For profile and marginal
intervals, each experiment is drawn again from its index.

The ends lo1, hi1, lo2, hi2 of the 1- and 2-sigma intervals are coordinates of `space.unmixed`, in
which each axis maps one number's prior range onto [0, 1].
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

_IN_STEP = 512  # experiments whose profiles are walked together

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
        settings: those of the fits.
        peaks: the best fits of all the study's experiments, as a batch.
        indices: the experiments that are wanted.
        axes: those along which profiles are followed. The others keep the curvature's intervals.
        job: keeps the results in its checkpoint, and shares the work among its processes.
    """
    peaks = _take(peaks, indices)
    if kind == "marginal":
        return _marginal_bounds(posteriors, peaks, indices, job)
    from_curvature = unmixed_curvature_bounds(settings.space, peaks)
    if kind == "curvature" or not axes:
        return from_curvature

    def profile_block(block: slice) -> Arrays:
        bounds = from_curvature[:, block].copy()
        for frame in frames_for(settings.space, axes):
            shared = _ProfileSetup(posteriors, settings.search, frame.mirror)
            climber = functools.partial(_climb_each, shared, indices[block])
            in_frame = frame.peak(_take(peaks, block))
            one_by_one = [Optimum(*fields) for fields in zip(*in_frame, strict=True)]
            bounds[:, :, frame.axes] = walked_bounds(climber, one_by_one, frame.axes)
        return [bounds.swapaxes(0, 1)]  # a job needs the experiments along the first axis

    (by_experiment,) = job.blocks(("profiles", indices), len(indices), _IN_STEP, profile_block)
    return by_experiment.swapaxes(0, 1)


def _take(peaks: Optimum, rows: int | slice | np.ndarray) -> Optimum:
    """Index each field of a batch of peaks."""
    return jax.tree.map(lambda field: field[rows], peaks)


def _marginal_bounds(
    posteriors: Posteriors, peaks: Optimum, indices: Int[np.ndarray, "experiments"], job: Job
) -> Float[np.ndarray, "4 experiments parameters"]:
    """Give each experiment's marginal intervals, from a grid of its own around its peak."""

    def on_grid(row: int) -> Arrays:
        posterior = _posterior_of(posteriors, np.uint32(indices[row]))
        grid = marginals(posterior, [_take(peaks, row)])
        return [grid.bounds[None], np.array([grid.is_resolved])]

    def one_at_a_time(rows: range) -> Generator[Arrays, None, None]:
        yield from in_order(on_grid, rows, cores())

    bounds, is_resolved = job.rows(("marginals", indices), len(indices), one_at_a_time)
    if not is_resolved.all():
        warn(f"the grid does not resolve the posterior of {np.sum(~is_resolved)} experiments")
    return bounds.swapaxes(0, 1)


class _ProfileSetup(NamedTuple):
    """What all climbs along the profiles share. The `mirror` is that of their `Frame`."""

    posteriors: Posteriors
    search: Search
    mirror: AnyArray | None


def _climb(shared: _ProfileSetup, row: tuple[Array, ClimbPlan]) -> Optimum:
    """Make the posterior of the experiment with the row's index, and climb it."""
    index, ascent = row
    posterior = mirrored(shared.posteriors.of_experiment(index), shared.mirror)
    return climb(posterior, shared.search, ascent)


def _climb_each(
    shared: _ProfileSetup,
    indices: Int[np.ndarray, "experiments"],
    peak_indices: Int[np.ndarray, "climbs"],
    ascents: ClimbPlan,
) -> Optimum:
    """Climb a batch of ascents, each in the experiment at its place among the `indices`."""
    rows = indices[peak_indices].astype(np.uint32), ascents
    return mapped(_climb, shared, rows, cpu_batch=16)
