"""Intervals of numbers that a prior correlates, each of which mixes several axes of the cube.

Such a prior is round in the cube, so a mirror leaves it as it is. One mirror puts a chosen number
along its own axis, where a profile can pin it like any other.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum, curvature_bounds
from jaxdm.quantities.labels import name_of


class Frame(NamedTuple):
    """Coordinates in which each of some `axes` is one number's. The cube's have no `mirror`."""

    axes: list[int]
    mirror: np.ndarray | None

    def problem(self, problem: LogPosterior) -> LogPosterior:
        return mirrored(problem, self.mirror)

    def peak(self, peak: Optimum) -> Optimum:
        """One peak or a batch of them, on the host."""
        if self.mirror is None:
            return peak
        moved = _transformed(peak, self.mirror)
        if np.mean(np.any(np.abs(moved.u - 0.5) > 0.5, axis=-1)) > 0.01:
            warn(
                "the data pull an array beyond five sigma of its correlated prior, which cuts its "
                "profile intervals short: widen the prior"
            )
        return moved._replace(u=np.clip(moved.u, 0, 1))


def mirrored(problem: LogPosterior, mirror: np.ndarray | None) -> LogPosterior:
    return (
        problem
        if mirror is None
        else LogPosterior(problem.likelihood, problem.space.turned(mirror))
    )


def frame_for(space: ParameterSpace, axes: Sequence[int]) -> Frame:
    """The one in which all of these `axes` can be pinned at once."""
    is_correlated = space.axes_of(space.correlated)
    mixed = [axis for axis in axes if is_correlated[axis]]
    if not mixed:
        return Frame(list(axes), None)
    owners = [name_of(space.names[axis]) for axis in mixed]
    if len(set(owners)) < len(owners):
        raise InputError(f"a profile takes only one number of {owners[0]}, whose prior correlates")
    mirror = np.eye(space.size)
    for axis in mixed:
        # Householder's reflection, which swaps the number's direction with that of its axis.
        normal = np.asarray(space.mixing, float)[axis] - np.eye(space.size)[axis]
        if (length := np.linalg.norm(normal)) > 1e-6:
            mirror -= 2 * np.outer(normal, normal) / length**2
    return Frame(list(axes), mirror)


def frames_for(space: ParameterSpace, axes: Sequence[int]) -> Iterator[Frame]:
    """As few as serve each of these `axes` by itself. Uncorrelated ones share the first."""
    is_correlated = space.axes_of(space.correlated)
    if plain := [axis for axis in axes if not is_correlated[axis]]:
        yield Frame(plain, None)
    for axis in axes:
        if is_correlated[axis]:
            yield frame_for(space, [axis])


def on_own_axes(space: ParameterSpace, peak: Optimum) -> Optimum:
    """One peak or a batch in the coordinates of `space.unmixed`, on the host."""
    if space.mixing is None:
        return peak
    return _transformed(peak, np.asarray(space.mixing, float))


def own_curvature_bounds(space: ParameterSpace, peak: Optimum) -> np.ndarray:
    """`curvature_bounds` in the coordinates of `space.unmixed`."""
    return curvature_bounds(on_own_axes(space, peak), ~space.axes_of(space.correlated))


def _transformed(peak: Optimum, matrix: np.ndarray) -> Optimum:
    """After a linear map about the cube's centre. A face of the cube bounds no mixed axis."""
    dtype = np.asarray(peak.u).dtype
    u = 0.5 + (np.asarray(peak.u, float) - 0.5) @ matrix.T
    covariance = matrix @ np.asarray(peak.covariance, float) @ matrix.T
    pressure = np.where(np.diagonal(matrix) == 1, peak.pressure, 0.0)
    return peak._replace(u=u.astype(dtype), covariance=covariance, pressure=pressure)
