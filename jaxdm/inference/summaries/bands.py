"""Curves of f1(v) for many parameter values, and bands made of them."""

import dataclasses

import numpy as np
from jax import Array

from jaxdm.backend.devices import mapped
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.results.csv_tables import of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA, Storable

SPEEDS = np.linspace(0.0, 1000.0, 201)
BOUND_QUANTILES = 0.5 + np.array([-ONE_SIGMA, ONE_SIGMA, -TWO_SIGMA, TWO_SIGMA]) / 2
_BLOCK = 2560


@dataclasses.dataclass(frozen=True, eq=False)
class Band(Storable):
    """f1 in s/km at speeds `v` in km/s: the `best` and `median` curves, 1- and 2-sigma bounds."""

    v: np.ndarray
    best: np.ndarray
    median: np.ndarray
    lo1: np.ndarray
    hi1: np.ndarray
    lo2: np.ndarray
    hi2: np.ndarray

    def _csv_table(self, **more: np.ndarray) -> Table:
        curves = {name: f1 for name, f1 in vars(self).items() if name != "v"} | more
        return of_columns({"v [km/s]": self.v}, {f"{k} [s/km]": f1 for k, f1 in curves.items()})


def _curve(space: ParameterSpace, u: Array) -> Array:
    return space.halo(space.values(u)).f1(SPEEDS)


def curves(space: ParameterSpace, points: np.ndarray) -> np.ndarray:
    """f1 at `SPEEDS` for each point of the unit cube."""
    return mapped(_curve, space, points, cpu_batch=64, block=_BLOCK)


def credible_band(space: ParameterSpace, best: np.ndarray, draws: np.ndarray) -> Band:
    """The pointwise quantiles of f1 over equally weighted posterior draws."""
    each = curves(space, np.vstack([best, draws]))
    return Band(SPEEDS, each[0], *np.quantile(each[1:], [0.5, *BOUND_QUANTILES], axis=0))
