"""Each experiment's own intervals, as `fit` finds them, for a study's coverage."""

from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.backend.threads import cores, in_order
from jaxdm.errors import warn
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.correlated import frames_for, mirrored, unmixed_curvature_bounds
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Ascent, Search, climb
from jaxdm.inference.search.profiles import walked_bounds
from jaxdm.inference.summaries.marginals import marginals
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays

Experiment = Callable[[Any, Array], LogPosterior]
"""From what all experiments share and an index, to that one's posterior."""

_BLOCK = 512  # experiments whose profiles keep in step


def own_bounds(
    kind: str,
    experiment: tuple[Experiment, Any],
    search: Search,
    space: ParameterSpace,
    peaks: Optimum,
    indices: np.ndarray,
    axes: Sequence[int],
    job: Job,
) -> np.ndarray:
    """lo1, hi1, lo2, hi2 in the `unmixed` space, for the experiments at `indices`.

    Profiles are followed along these `axes` only.
    """
    peaks = jax.tree.map(lambda x: x[indices], peaks)
    if kind == "marginal":
        return _marginal_bounds(experiment, peaks, indices, job)
    bounds = unmixed_curvature_bounds(space, peaks)
    if kind == "curvature" or not axes:
        return bounds

    def profile_bounds(block: slice) -> Arrays:
        of_block = bounds[:, block].copy()
        for frame in frames_for(space, axes):
            climber = _climber(experiment, search, frame.mirror, indices[block])
            in_frame = _one_by_one(frame.peak(Optimum(*(x[block] for x in peaks))))
            of_block[:, :, frame.axes] = walked_bounds(climber, in_frame, frame.axes)
        return [of_block.swapaxes(0, 1)]

    (by_experiment,) = job.blocks(("profiles", indices), len(indices), _BLOCK, profile_bounds)
    return by_experiment.swapaxes(0, 1)


def _marginal_bounds(
    experiment: tuple[Experiment, Any], peaks: Optimum, indices: np.ndarray, job: Job
) -> np.ndarray:
    def on_grid(row: int) -> Arrays:
        peak = Optimum(*(field[row] for field in peaks))
        found = marginals(problem_of(*experiment, np.uint32(indices[row])), [peak])
        return [found.bounds[None], np.array([found.is_resolved])]

    def batches(rows: range) -> Generator[Arrays, None, None]:
        yield from in_order(on_grid, rows, cores())

    bounds, is_resolved = job.rows(("marginals", indices), len(indices), batches)
    if not is_resolved.all():
        warn(f"the grid does not resolve the posterior of {np.sum(~is_resolved)} experiments")
    return bounds.swapaxes(0, 1)


def _one_by_one(peaks: Optimum) -> list[Optimum]:
    return [Optimum(*fields) for fields in zip(*peaks, strict=True)]


@compiled
def problem_of(experiment: Experiment, shared: Any, index: Array) -> LogPosterior:
    return experiment(shared, index)


def _climb(
    shared: tuple[Experiment, Any, Search, np.ndarray | None], row: tuple[Array, Ascent]
) -> Optimum:
    (experiment, common, search, mirror), (index, ascent) = shared, row
    return climb(mirrored(experiment(common, index), mirror), search, ascent)


def _climber(
    experiment: tuple[Experiment, Any],
    search: Search,
    mirror: np.ndarray | None,
    indices: np.ndarray,
) -> Callable:
    def climber(owners: np.ndarray, ascents: Ascent) -> Optimum:
        rows = indices[owners].astype(np.uint32), ascents
        return mapped(_climb, (*experiment, search, mirror), rows, cpu_batch=16)

    return climber
