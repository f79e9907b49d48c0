"""The mean of an ensemble's speed distributions f1, and the principal components of their scatter.

The analysis is of r = sqrt(f1), at evenly spaced speeds. The square of any sum of such curves is a
valid f1. The logarithm would not serve, since each halo ends at another speed. With the members'
weights w, which sum to 1:

    mean       = sum of w r
    covariance = sum of w (r - mean) (r - mean)^T / (1 - sum of w^2)

A component is an eigenvector of that covariance, times the root of its eigenvalue. So the members'
coefficients z in r = mean + sum of z_k component_k have a mean of 0 and a variance of 1, and are
uncorrelated. The "variance" of a curve is the integral of its square over the speeds, which has no
unit.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError

_FOLDS = 10  # the parts of an ensemble that are left out in turn
# A component whose variance is below this is rounding: that of sqrt(f1) itself is 1.
_LEAST_VARIANCE = 1e-13


class DensityPrior(NamedTuple):
    """The members' local densities, as a Gaussian that is correlated with their shapes.

    Attributes:
        mean, sigma: in GeV/cm^3.
        correlations: that of the density with each component's coefficient.
    """

    mean: float
    sigma: float
    correlations: Float[np.ndarray, "components"]


@dataclasses.dataclass(frozen=True, eq=False)
class Components:
    """What is learned from an ensemble. The curves of sqrt(f1) are in (s/km)^(1/2).

    Attributes:
        members: how many halos it was learned from.
        v_max: the curves' last speed in km/s. Their first is 0.
        mean, curves: the mean and the components, with the largest first.
        variance: that of the members about the mean, in all components, whether kept or not.
        missed_if_left_out: for the first 1, 2, ... components, the share of the variance that they
            miss in members from which they were not learned.
        density: the members' densities, if they have any.
        note: what a reader should know of the halos that these curves give.
    """

    members: int
    v_max: float
    mean: Float[np.ndarray, "nodes"]
    curves: Float[np.ndarray, "components nodes"]
    variance: float
    missed_if_left_out: Float[np.ndarray, "components"]
    density: DensityPrior | None
    note: str = ""

    @property
    def speeds(self) -> Float[np.ndarray, "nodes"]:
        """The speeds in km/s at which the curves are given."""
        return np.linspace(0, self.v_max, len(self.mean))

    @property
    def missed(self) -> Float[np.ndarray, "components"]:
        """The share of the members' variance that the first 1, 2, ... components miss."""
        held = np.cumsum(np.sum(self.curves**2, axis=1)) * self.speeds[1]
        return np.maximum(1 - held / self.variance, 0.0)

    def leading(self, count: int) -> "Components":
        """Keep only the first `count` components."""
        density = self.density
        if density is not None:
            density = density._replace(correlations=density.correlations[:count])
        return dataclasses.replace(
            self,
            curves=self.curves[:count],
            missed_if_left_out=self.missed_if_left_out[:count],
            density=density,
        )


def learn_components(
    v_max: float,
    f1: Float[np.ndarray, "members nodes"],
    weights: Float[np.ndarray, "members"],
    densities: Float[np.ndarray, "members"] | None,
) -> Components:
    """Find all the components of members whose `f1` in s/km is given from 0 to `v_max` in km/s.

    The `weights` are positive and sum to 1, and any `densities` are in GeV/cm^3.
    """
    if len(weights) < 2:
        raise InputError("a model is learned from at least two members with a weight")
    spacing = v_max / (f1.shape[1] - 1)
    roots = np.sqrt(f1)
    mean, sigmas, directions = _principal_axes(roots, weights)
    is_real = sigmas**2 * spacing > _LEAST_VARIANCE
    if not is_real.any():
        raise InputError("all members have the same f1, so there is no scatter to learn from")
    sigmas, directions = sigmas[is_real], directions[is_real]
    coefficients = (roots - mean) @ directions.T / sigmas
    return Components(
        members=len(weights),
        v_max=v_max,
        mean=mean,
        curves=sigmas[:, None] * directions,
        variance=float(np.sum(sigmas**2) * spacing),
        missed_if_left_out=_missed_if_left_out(roots, weights, len(sigmas)),
        density=None if densities is None else _density_prior(densities, coefficients, weights),
    )


def _unbiased(weights: Float[np.ndarray, "members"]) -> Float[np.ndarray, "members"]:
    """Give the weights of a variance about the members' own mean. Equal ones become 1 / (n - 1)."""
    return weights / (1 - np.sum(weights**2))


def _principal_axes(
    roots: Float[np.ndarray, "members nodes"], weights: Float[np.ndarray, "members"]
) -> tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "axes"], Float[np.ndarray, "axes nodes"]]:
    """Give the mean, the standard deviation along each principal axis, and those unit vectors.

    The largest entry of each vector is positive, so that no sign depends on the linear algebra.
    """
    mean = weights @ roots
    scaled_offsets = np.sqrt(_unbiased(weights))[:, None] * (roots - mean)
    _, sigmas, directions = np.linalg.svd(scaled_offsets, full_matrices=False)
    largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
    return mean, sigmas, directions * np.sign(largest)


def _missed_if_left_out(
    roots: Float[np.ndarray, "members nodes"], weights: Float[np.ndarray, "members"], count: int
) -> Float[np.ndarray, "count"]:
    """Give the share of a new halo's offset from the mean that 1 to `count` components miss.

    Every tenth member is left out in turn, and is described by the components of the others.
    """
    if len(weights) < 3:  # a lone member has no components
        return np.ones(count)
    held, total = np.zeros(count), 0.0
    folds = np.arange(len(weights)) % _FOLDS
    for fold in np.unique(folds):
        is_out = folds == fold
        others = weights[~is_out] / weights[~is_out].sum()
        mean, _, directions = _principal_axes(roots[~is_out], others)
        directions = directions[: min(count, len(others) - 1)]
        offsets = roots[is_out] - mean
        held[: len(directions)] += weights[is_out] @ (offsets @ directions.T) ** 2
        total += weights[is_out] @ np.sum(offsets**2, axis=1)
    return np.maximum(1 - np.cumsum(held) / total, 0.0)


def _density_prior(
    densities: Float[np.ndarray, "members"],
    coefficients: Float[np.ndarray, "members components"],
    weights: Float[np.ndarray, "members"],
) -> DensityPrior | None:
    """Give the densities' mean, spread and correlations, or None if all are the same."""
    if np.ptp(densities) == 0:
        return None
    mean = weights @ densities
    sigma = np.sqrt(_unbiased(weights) @ (densities - mean) ** 2)
    correlations = (_unbiased(weights) * (densities - mean) / sigma) @ coefficients
    return DensityPrior(float(mean), float(sigma), correlations)
