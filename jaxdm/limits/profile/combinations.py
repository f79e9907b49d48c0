"""The few combinations of many nuisance parameters that toys need to fit.

Toys are simulated experiments. Dozens of constrained backgrounds, or of parameters that shape a
spectrum, change the bins in only a few independent ways. In units of their sigmas, any rotation of
such parameters has the same Gaussian constraints. They are therefore rotated into the order of
their effect, and those with next to none are dropped.

The vector u holds the nuisance parameters, each scaled to its range from 0 to 1. A toy's rates are
interpolated between exact ones that lie along a line in u, the path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdm.backend.types import AnyArray
from jaxdm.limits.profile.fitting import Nuisances
from jaxdm.limits.profile.path import LONGEST_PATH

_FEWEST_COMBINED = 4  # parameters of one kind, for a rotation to be worth it
_CLEAR_OF_BOUNDS = 3.0  # sigma, for a parameter's bounds not to matter
_NEGLIGIBLE = 0.02  # the summed squared shifts of the data, in their sigma, that may be left out
_OVERWHELMING = 1e6  # the factor on all effects that makes the path's direction come first


class Rotation(NamedTuple):
    """Some nuisances by their indices, and the orthonormal combinations that take their place."""

    members: Int[np.ndarray, "members"]
    columns: Float[np.ndarray, "members combinations"]


class Combinations(NamedTuple):
    """The map between the nuisances u and the parameters z that toys fit:

        u = offset + to_u z
        z = from_u (u - offset)

    The `nuisances` are the bounds and the constraints of z.
    """

    offset: Float[np.ndarray, "nuisances"]
    to_u: Float[np.ndarray, "nuisances fitted"]
    from_u: Float[np.ndarray, "fitted nuisances"]
    nuisances: Nuisances

    def of(self, u: Float[np.ndarray, "*batch nuisances"]) -> Float[np.ndarray, "*batch fitted"]:
        """Convert nuisances u to the parameters z that toys fit."""
        return (u - self.offset) @ self.from_u.T


def combinable(
    nuisances: Nuisances,
    centres: Float[AnyArray, "nuisances"],
    kinds: Sequence[Bool[np.ndarray, "nuisances"]],
) -> list[Int[np.ndarray, "_members"]]:
    """Give the indices of the parameters that may be rotated together, one array for each kind.

    Each of the `kinds` is a mask, such as that of the backgrounds. A parameter qualifies if the
    mean of its Gaussian constraint, in `centres`, is at least `_CLEAR_OF_BOUNDS` sigma inside both
    bounds. A kind with fewer than `_FEWEST_COMBINED` such parameters is left out.
    """
    room = np.minimum(centres - nuisances.low, nuisances.high - centres)
    is_clear = room * np.sqrt(nuisances.precision) >= _CLEAR_OF_BOUNDS
    groups = [np.flatnonzero(is_of_kind & is_clear) for is_of_kind in kinds]
    return [members for members in groups if len(members) >= _FEWEST_COMBINED]


def principal_combinations(
    shifts: Float[np.ndarray, "members bins"], direction: Float[np.ndarray, "members"]
) -> tuple[Float[np.ndarray, "members members"], int]:
    """Order combinations of some parameters by their effect: the eigenvectors of shifts shifts^T.

    Args:
        shifts: how one sigma of each parameter moves each bin, in that bin's sigma.
        direction: the path's direction, in units of each parameter's sigma. Unless it is zero, it
            is made the first combination.

    Returns:
        The combinations as columns, the strongest first, and how many of them to keep. That is at
        least one, and the eigenvalues of the rest add up to at most `_NEGLIGIBLE`.
    """
    effects = shifts @ shifts.T
    if direction.any():
        weight = _OVERWHELMING * (1 + np.trace(effects))
        effects += weight * np.outer(direction, direction) / (direction @ direction)
    rising_effects, columns = np.linalg.eigh(effects)
    # The weakest are dropped for as long as their effects add up to a negligible one.
    needed = int(np.sum(np.cumsum(rising_effects) > _NEGLIGIBLE))
    return columns[:, ::-1], max(needed, 1)


def combine(
    nuisances: Nuisances, anchor: Float[np.ndarray, "nuisances"], rotations: Sequence[Rotation]
) -> Combinations:
    """Make the linear map between the nuisances u and the fewer parameters z that toys fit.

    z starts with the nuisances that are in no rotation, unchanged. Each rotation's combinations
    follow, in sigma from the `anchor`, which is the data's best-fit u with the signal at its limit.
    The directions that a rotation drops stay fixed at the anchor.
    """
    identity = np.eye(len(anchor))
    is_kept = np.ones(len(anchor), bool)
    for rotation in rotations:
        is_kept[rotation.members] = False

    to_u = from_u_transposed = identity[:, is_kept]
    parts = [Nuisances(*(field[is_kept] for field in nuisances))]
    for members, columns in rotations:
        # The embedding puts the members at their indices in u, and z is in units of their sigmas.
        sigmas = np.asarray(nuisances.precision)[members, None] ** -0.5
        embedding = identity[:, members]
        to_u = np.hstack([to_u, embedding @ (columns * sigmas)])
        from_u_transposed = np.hstack([from_u_transposed, embedding @ (columns / sigmas)])
        parts.append(_unit_gaussians(columns.shape[1], float(nuisances.is_shape[members[0]])))

    fitted = Nuisances(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))
    return Combinations(np.where(is_kept, 0.0, anchor), to_u, from_u_transposed.T, fitted)


def _unit_gaussians(count: int, is_shape: float) -> Nuisances:
    """Give the bounds and the Gaussian constraints, of sigma 1, for `count` combinations.

    They are bounded at `LONGEST_PATH` sigma, as far as the toys' rates are interpolated. `is_shape`
    is 1 if they do more than multiply the signal or a background, and else 0.
    """
    ones = np.ones(count)
    return Nuisances(
        low=-LONGEST_PATH * ones,
        high=LONGEST_PATH * ones,
        low_if_free=-LONGEST_PATH * ones,
        precision=ones,
        steps=ones,
        is_shape=is_shape * ones,
    )
