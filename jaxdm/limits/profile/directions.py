"""Where among the uncertain numbers templates are taken, and which combinations toys fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdm.limits.profile.fitting import Uncertainties

_NODES, _TRIALS = 40, 2001
_LONGEST_PATH = 10.0  # steps to each side
_CROWDING = (0.05, 0.5)  # steps within which nodes crowd around the points of the profile
_LEAST_PART = 0.05  # of the path's direction, for a number to move along it

_FEWEST_COMBINED = 4
_CLEAR_OF_BOUNDS = 3.0  # sigma
_NEGLIGIBLE = 0.02  # the summed squared shifts of the data, in their sigma, that may be left out


class Path(NamedTuple):
    """Rows of `nodes`, at which the combination `along` of the uncertain numbers rises."""

    nodes: np.ndarray
    along: np.ndarray


def profile_path(known: Uncertainties, anchor: np.ndarray, visited: np.ndarray) -> Path:
    """The line through the `anchor` from the first of the points that a profile has `visited`.

    It follows any bound that it meets. Most of its nodes lie near the visited points.
    """
    if not known.is_shape.any():
        return Path(anchor[None], np.zeros_like(anchor))
    direction = known.is_shape * (anchor - visited[0]) / known.steps
    if np.linalg.norm(direction) < 1e-4:
        direction = known.is_shape
    direction = np.where(np.abs(direction) > _LEAST_PART * np.abs(direction).max(), direction, 0)
    direction /= np.linalg.norm(direction)
    along = direction / known.steps

    distances = np.linspace(-_LONGEST_PATH, _LONGEST_PATH, _TRIALS)[:, None]
    line = np.clip(anchor + distances * direction * known.steps, known.low, known.high)
    marks = line @ along
    shares = (marks - marks[0]) / (marks[-1] - marks[0])
    for width in _CROWDING:
        crowd = np.arctan((marks[:, None] - (visited @ along)[None]) / width).sum(axis=1)
        shares += (crowd - crowd[0]) / (crowd[-1] - crowd[0]) / len(_CROWDING)
    even = np.linspace(0, shares[-1], _NODES)
    return Path(np.stack([np.interp(even, shares, column) for column in line.T], axis=1), along)


class Combinations(NamedTuple):
    """The numbers z that toys fit: u = offset + `spread` z, and z = `gather` (u - offset)."""

    offset: np.ndarray
    spread: np.ndarray
    gather: np.ndarray
    uncertainties: Uncertainties

    def of(self, u: np.ndarray) -> np.ndarray:
        """From uncertain numbers along the last axis."""
        return (u - self.offset) @ self.gather.T


def combinable(
    known: Uncertainties, centres: np.ndarray, kinds: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Of each of these `kinds` of number, those whose constraints keep them clear of their bounds.

    Any rotation of them then has the same constraints. A kind with few such numbers is left out.
    """
    room = np.minimum(centres - known.low, known.high - centres) * np.sqrt(known.precision)
    groups = (np.flatnonzero(kind & (room >= _CLEAR_OF_BOUNDS)) for kind in kinds)
    return [group for group in groups if len(group) >= _FEWEST_COMBINED]


def by_effect(shifts: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, int]:
    """Columns of combinations in the order of their effect, and how many of them have any.

    `shifts` has a row for each number: how one sigma of it moves each bin, in that bin's sigma.
    Any `direction` of the path comes first.
    """
    effects = shifts @ shifts.T
    if direction.any():
        effects += (
            1e6 * (1 + np.trace(effects)) * np.outer(direction, direction) / (direction @ direction)
        )
    sizes, columns = np.linalg.eigh(effects)
    return columns[:, ::-1], max(int(np.sum(np.cumsum(sizes) > _NEGLIGIBLE)), 1)


def combined(
    known: Uncertainties, anchor: np.ndarray, groups: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Combinations:
    """Each group is some numbers' indices, and the columns that take their place.

    What those columns leave out stays as it is at the `anchor`.
    """
    is_kept = np.ones(len(anchor), bool)
    for members, _ in groups:
        is_kept[members] = False
    spread = gather = np.eye(len(anchor))[:, is_kept]
    parts = [Uncertainties(*(field[is_kept] for field in known))]
    for members, columns in groups:
        sigma = known.precision[members, None] ** -0.5
        placed = np.eye(len(anchor))[:, members]
        spread = np.hstack([spread, placed @ (columns * sigma)])
        gather = np.hstack([gather, placed @ (columns / sigma)])
        ones = np.ones(columns.shape[1])
        low, high = -_LONGEST_PATH * ones, _LONGEST_PATH * ones
        parts.append(Uncertainties(low, high, low, ones, ones, known.is_shape[members[0]] * ones))
    uncertainties = Uncertainties(*map(np.concatenate, zip(*parts, strict=True)))
    return Combinations(np.where(is_kept, 0.0, anchor), spread, gather.T, uncertainties)
