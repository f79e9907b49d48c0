"""Composite Gauss-Legendre rules."""

import functools
from typing import NamedTuple

import numpy as np

_legendre = functools.cache(np.polynomial.legendre.leggauss)


class Rule(NamedTuple):
    """The integral of f is the sum of `weights` times f(`nodes`)."""

    nodes: np.ndarray
    weights: np.ndarray


def gauss_rule(edges: np.ndarray, order: int) -> Rule:
    """A rule with `order` nodes in each panel between neighbouring `edges`, panel after panel."""
    nodes, weights = _legendre(order)
    half_width = np.diff(edges)[:, None] / 2
    return Rule(
        (edges[:-1, None] + half_width * (1 + nodes)).ravel(), (half_width * weights).ravel()
    )


def edges_within(low: float, high: float, *knots: np.ndarray) -> np.ndarray:
    """Increasing edges from `low` to `high`, with one at each knot between them."""
    return np.unique(np.clip(np.concatenate([[low, high], *knots]), low, high))
