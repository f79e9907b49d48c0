"""Coordinates for the intervals of numbers that a prior correlates.

A search runs in a unit cube, with coordinates u, along whose axes the priors are independent. The
numbers of an array with a correlated Gaussian prior are mixtures of several of those axes, so no
one axis can be pinned to hold such a number for its profile. But that prior is spherical in the
cube, so a reflection (a "mirror") leaves it as it is. One mirror puts a chosen number along its own
axis, where a profile can pin it like any other.

Intervals are reported in the "unmixed" coordinates, those of `space.unmixed`, in which every axis
spans the range of its own number:

    unmixed = 1/2 + space.mixing (u - 1/2)

Without a correlated prior, all these coordinates are the same.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.backend.types import AnyArray
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum, curvature_bounds
from jaxdm.quantities.labels import parameter_of_label

_MOST_OUTSIDE = 0.01  # the share of peaks that may lie outside a mirrored cube without a warning
_ALIGNED = 1e-6  # a number whose direction is this close to its own axis needs no mirror


class Frame(NamedTuple):
    """Coordinates in which some numbers can be pinned, since each lies along its own axis.

    Attributes:
        axes: the axes of those numbers.
        mirror: the reflection about the cube's centre that leads to these coordinates, or None if
            they are the cube's own.
    """

    axes: list[int]
    mirror: Float[np.ndarray, "parameters parameters"] | None

    def posterior(self, posterior: LogPosterior) -> LogPosterior:
        """Express a posterior in these coordinates."""
        return mirrored(posterior, self.mirror)

    def peak(self, peak: Optimum) -> Optimum:
        """Express one peak or a batch in these coordinates, clipped to the cube, on the host.

        It warns if more than 1% of the peaks had to be clipped.
        """
        if self.mirror is None:
            return peak
        moved = _transformed(peak, self.mirror)
        is_outside = np.any(np.abs(moved.u - 0.5) > 0.5, axis=-1)
        if np.mean(is_outside) > _MOST_OUTSIDE:
            warn(
                "the data pull an array beyond five sigma of its correlated prior, which cuts its "
                "profile intervals short: widen the prior"
            )
        return moved._replace(u=np.clip(moved.u, 0, 1))


def mirrored(
    posterior: LogPosterior, mirror: Float[AnyArray, "parameters parameters"] | None
) -> LogPosterior:
    """Express a posterior in the coordinates that a `Frame`'s mirror leads to."""
    if mirror is None:
        return posterior
    return LogPosterior(posterior.likelihood, posterior.space.turned(mirror))


def frame_for(space: ParameterSpace, axes: Sequence[int]) -> Frame:
    """Make the frame in which the numbers of all these `axes` can be pinned at once.

    Householder's reflection swaps a correlated number's direction m, which is its row of
    `space.mixing`, with the unit vector e along its axis:

        mirror = I - 2 n n^T / |n|^2,    n = m - e

    The reflections for different parameters act on different axes, so they combine. Two numbers
    of one correlated parameter are refused.
    """
    is_correlated = space.axes_of(space.correlated)
    mixed_axes = [axis for axis in axes if is_correlated[axis]]
    if not mixed_axes:
        return Frame(list(axes), mirror=None)
    names = [parameter_of_label(space.names[axis]) for axis in mixed_axes]
    if len(set(names)) < len(names):
        raise InputError(f"a profile takes only one number of {names[0]}, whose prior correlates")
    mirror = np.eye(space.size)
    for axis in mixed_axes:
        normal = np.asarray(space.mixing, float)[axis] - np.eye(space.size)[axis]
        length = np.linalg.norm(normal)
        if length > _ALIGNED:
            mirror -= 2 * np.outer(normal, normal) / length**2
    return Frame(list(axes), mirror)


def frames_for(space: ParameterSpace, axes: Sequence[int]) -> Iterator[Frame]:
    """Give the frames that are needed to pin the numbers of these `axes` one at a time.

    The uncorrelated numbers share the first frame, and each correlated one has its own.
    """
    is_correlated = space.axes_of(space.correlated)
    if plain_axes := [axis for axis in axes if not is_correlated[axis]]:
        yield Frame(plain_axes, mirror=None)
    for axis in axes:
        if is_correlated[axis]:
            yield frame_for(space, [axis])


def unmixed_peak(space: ParameterSpace, peak: Optimum) -> Optimum:
    """Express one peak or a batch in the unmixed coordinates, on the host."""
    if space.mixing is None:
        return peak
    return _transformed(peak, np.asarray(space.mixing, float))


def unmixed_curvature_bounds(
    space: ParameterSpace, peak: Optimum
) -> Float[np.ndarray, "4 *batch parameters"]:
    """Give the ends lo1, hi1, lo2, hi2 of the 1- and 2-sigma intervals from a peak's curvature.

    They are unmixed coordinates. Only those of uncorrelated numbers are clipped to [0, 1].
    """
    is_correlated = space.axes_of(space.correlated)
    return curvature_bounds(unmixed_peak(space, peak), is_bounded=~is_correlated)


def _transformed(peak: Optimum, matrix: Float[np.ndarray, "parameters parameters"]) -> Optimum:
    """Map a peak's place and covariance by a `matrix`, about the cube's centre.

    A peak's `pressure` is the slope with which it is pressed against a face of the cube. No face
    bounds an axis that the matrix mixes, so the pressure of such an axis becomes zero.
    """
    dtype = np.asarray(peak.u).dtype
    u = 0.5 + (np.asarray(peak.u, float) - 0.5) @ matrix.T
    covariance = matrix @ np.asarray(peak.covariance, float) @ matrix.T
    pressure = np.where(np.diagonal(matrix) == 1, peak.pressure, 0.0)
    return peak._replace(u=u.astype(dtype), covariance=covariance, pressure=pressure)
