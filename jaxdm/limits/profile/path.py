"""The path through the nuisance parameters u on which the toys' templates have exact rates.

Toys are simulated experiments, and their templates are rates that are interpolated between the
path's nodes. As the tested signal grows, the fit of the data moves the shapes, which are the
nuisances that change a spectrum's shape, mostly in one direction. The path is the line in that
direction. Lengths are measured in each parameter's typical step, which is the sigma of a Gaussian
constraint.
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
    """The path's `nodes`, and the coefficients of a combination of u that rises `along` them."""

    nodes: Float[np.ndarray, "nodes nuisances"]
    along: Float[np.ndarray, "nuisances"]


def profile_path(
    nuisances: Nuisances,
    anchor: Float[np.ndarray, "nuisances"],
    visited: Float[np.ndarray, "points nuisances"],
) -> ProfilePath:
    """Lay the path through the `anchor`. It follows any bound that it meets.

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
    """Give a rising function of the distance along the line, in which the nodes are even.

    Half of the nodes are spread evenly. The others crowd around the visited points, with a
    Lorentzian density of each of the crowding widths.

    The `distances` are those of a fine grid on the line, and the `visited_distances` those of the
    fits of the data.
    """
    cumulative = (distances - distances[0]) / (distances[-1] - distances[0])
    for width in _CROWDING_WIDTHS:
        crowd = np.arctan((distances[:, None] - visited_distances[None]) / width).sum(axis=1)
        cumulative += (crowd - crowd[0]) / (crowd[-1] - crowd[0]) / len(_CROWDING_WIDTHS)
    return cumulative
