"""The values of the nuisance parameters u at which exact rates are computed for the toys.

Toys are simulated experiments. Their fits interpolate the rates between these values, the nodes,
which lie on a path. The shapes are the nuisances that change a spectrum's shape. As the tested
signal grows, the fit of the data moves them mostly in one direction, and the path is the line in
that direction. Lengths are measured in each parameter's typical step, which is the sigma of its
Gaussian constraint, or else a quarter of its range.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.limits.profile.fitting import Nuisances

LONGEST_PATH = 10.0
"""The typical steps that the path goes to each side."""

_NODES = 40
_FINE_POINTS = 2001  # on the line, between which the nodes are interpolated
_CROWDING_WIDTHS = (0.05, 0.5)  # steps within which nodes crowd around the points of the profile
_LEAST_MOVE = 1e-4  # steps, for the profile to define a direction
_LEAST_PART = 0.05  # of the direction's largest component, for a parameter to move along the path


class ProfilePath(NamedTuple):
    """The points of a path, and a coordinate along it.

    Attributes:
        nodes: the values of u at which exact rates are computed, in their order on the path.
        along: the vector for which `u @ along` is the position of any u along the path, in steps.
            It tells between which two nodes a toy's rates are interpolated.
    """

    nodes: Float[np.ndarray, "nodes nuisances"]
    along: Float[np.ndarray, "nuisances"]


def profile_path(
    nuisances: Nuisances,
    anchor: Float[np.ndarray, "nuisances"],
    visited: Float[np.ndarray, "points nuisances"],
) -> ProfilePath:
    """Choose the nodes on the line from the fit with no signal through the `anchor`.

    Only the shapes vary along the line, which reaches `LONGEST_PATH` steps to each side of the
    anchor. A parameter that meets a bound stays there, while the others go on.

    Args:
        nuisances: their bounds, steps and kinds. With no shapes, the anchor is the only node.
        anchor: the best u at the limit.
        visited: the best u at the signals that were tested, starting with no signal.
    """
    if not nuisances.is_shape.any():
        return ProfilePath(anchor[None], np.zeros_like(anchor))
    steps = np.asarray(nuisances.steps)
    direction = _direction(nuisances, anchor - visited[0])
    along = direction / steps

    lengths = np.linspace(-LONGEST_PATH, LONGEST_PATH, _FINE_POINTS)[:, None]
    line = np.clip(anchor + lengths * direction * steps, nuisances.low, nuisances.high)
    cumulative = _cumulative_node_density(line @ along, visited @ along)
    at_nodes = np.linspace(0, cumulative[-1], _NODES)
    nodes = np.stack([np.interp(at_nodes, cumulative, column) for column in line.T], axis=1)
    return ProfilePath(nodes, along)


def _direction(
    nuisances: Nuisances, move: Float[np.ndarray, "nuisances"]
) -> Float[np.ndarray, "nuisances"]:
    """Give the unit vector, in steps, of the shapes' part in a `move` of u.

    If they hardly moved, all shapes get equal components. Small components are set to zero.
    """
    direction = nuisances.is_shape * move / nuisances.steps
    if np.linalg.norm(direction) < _LEAST_MOVE:
        direction = nuisances.is_shape
    takes_part = np.abs(direction) > _LEAST_PART * np.abs(direction).max()
    main_parts = np.where(takes_part, direction, 0)
    return main_parts / np.linalg.norm(main_parts)


def _cumulative_node_density(
    distances: Float[np.ndarray, "line"], visited_distances: Float[np.ndarray, "points"]
) -> Float[np.ndarray, "line"]:
    """Give the integral of the nodes' density up to each point of the line, from 0 to 2.

    The nodes are placed at equally spaced values of this integral. Half of the density is uniform.
    The rest is a sum of Lorentzians, one for each visited point and each of the `_CROWDING_WIDTHS`.

    The `distances` are those of a fine grid on the line, and the `visited_distances` those of the
    fits of the data.
    """
    cumulative = (distances - distances[0]) / (distances[-1] - distances[0])
    for width in _CROWDING_WIDTHS:
        crowd = np.arctan((distances[:, None] - visited_distances[None]) / width).sum(axis=1)
        cumulative += (crowd - crowd[0]) / (crowd[-1] - crowd[0]) / len(_CROWDING_WIDTHS)
    return cumulative
