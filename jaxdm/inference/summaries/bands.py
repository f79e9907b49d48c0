"""Curves of f1(v) for many parameter values, and bands made of them."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.devices import in_blocks
from jaxdm.inference.space import Space
from jaxdm.result import ONE_SIGMA, TWO_SIGMA

SPEEDS = np.linspace(0.0, 1000.0, 201)
BOUND_QUANTILES = 0.5 + np.array([-ONE_SIGMA, ONE_SIGMA, -TWO_SIGMA, TWO_SIGMA]) / 2
_BLOCK = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """f1 in s/km at speeds `v` in km/s: the `best` and `median` curves, 1- and 2-sigma bounds."""

    v: np.ndarray
    best: np.ndarray
    median: np.ndarray
    lo1: np.ndarray
    hi1: np.ndarray
    lo2: np.ndarray
    hi2: np.ndarray


@compiled
def curve_block(space: Space, points: Array) -> Array:
    def curve(u: Array) -> Array:
        return space.halo(space.values(u)).f1(SPEEDS)

    return jax.lax.map(curve, points, batch_size=64)


def curves(space: Space, points: np.ndarray) -> np.ndarray:
    """f1 at `SPEEDS` for each point of the unit cube."""
    return in_blocks(lambda block: curve_block(space, block), points, _BLOCK)


def credible_band(space: Space, best: np.ndarray, draws: np.ndarray) -> Band:
    """The pointwise quantiles of f1 over equally weighted posterior draws."""
    each = curves(space, np.vstack([best, draws]))
    return Band(SPEEDS, each[0], *np.quantile(each[1:], [0.5, *BOUND_QUANTILES], axis=0))
