"""The integrals of a halo over speed, on given days or as a mean over the live time.

    eta(v) = integral of f1(u) / u over u > v
    h(v)   = integral of f1(u) (u^2 - v^2) / u over u > v

Both end as a power of the gap between v and the day's top speed. Their logarithms are therefore
tabulated against that gap, which keeps their relative accuracy up to the endpoint on every day.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from combinations.reference.earth import UNDATED_DAY, YEAR, Periods, live_time_rule
from combinations.reference.populations import Population
from combinations.reference.quadrature import gauss_rule

ETA, H = 0, 1
SMALLEST_GAP = 1e-7  # as a share of the top speed

# The gaps in km/s, below the highest speed, at which integrals over energy are split.
_GAP_KNOTS = np.concatenate([[0.0], np.geomspace(0.1, 80, 17), np.arange(120.0, 1000.0, 45.0)])


class Part(NamedTuple):
    """A population with its `share` of a halo's WIMPs."""

    share: float
    population: Population


@dataclasses.dataclass(frozen=True)
class GapGrid:
    """Gaps s = 1 - v / v_top, even in y = ln s + `stretch` s: geometric at first, then linear."""

    stretch: float
    y: np.ndarray

    @classmethod
    def for_population(cls, population: Population, refinement: int) -> "GapGrid":
        """A grid with ten nodes or more across the population's narrowest feature."""
        stretch = population.top_speed(np.array([UNDATED_DAY]))[0] / population.feature_width
        first, last = np.log(SMALLEST_GAP) + stretch * SMALLEST_GAP, stretch
        return cls(stretch, np.linspace(first, last, int(10 * refinement * (last - first))))

    @property
    def gaps(self) -> np.ndarray:
        """The gap at each node."""
        return special.wrightomega(self.y + np.log(self.stretch)) / self.stretch

    def spline(self, logarithms: np.ndarray) -> np.ndarray:
        """Cubic coefficients [integral, power, row, cell] of values [integral, row, node]."""
        coefficients = interpolate.CubicSpline(self.y, logarithms, axis=-1).c
        return np.ascontiguousarray(coefficients.transpose(2, 0, 3, 1))


@dataclasses.dataclass(frozen=True)
class GapTable:
    """One population's integrals, with a row and a top speed for each day."""

    grid: GapGrid
    coefficients: np.ndarray
    top_speeds: np.ndarray

    def at(self, integral: int, speed: np.ndarray, row: np.ndarray) -> np.ndarray:
        """`ETA` or `H` at speeds and rows that broadcast against each other."""
        nodes = self.grid.y
        gap = 1 - speed / self.top_speeds[row]
        tabulated = np.maximum(gap, SMALLEST_GAP)
        y = np.log(tabulated) + self.grid.stretch * tabulated
        cell = np.minimum(((y - nodes[0]) / (nodes[1] - nodes[0])).astype(int), len(nodes) - 2)
        offset, index = y - nodes[cell], row * (len(nodes) - 1) + cell
        logarithm = 0.0
        for coefficient in self.coefficients[integral]:
            logarithm = logarithm * offset + coefficient.take(index)
        return np.where(gap > 0, np.exp(logarithm), 0.0)


def _integrate(population: Population, grid: GapGrid, day: float, refinement: int) -> np.ndarray:
    """ln eta and ln h at the grid's gaps on one day, summed from the top speed downwards."""
    top, gaps = population.top_speed(np.array([day]))[0], grid.gaps
    rule = gauss_rule(np.append(0.0, gaps), order=2)
    speed = top * (1 - rule.nodes)
    shares = population.shape(speed, day, refinement) * rule.weights
    shares /= shares.sum()
    eta = np.cumsum(shares / speed)[1::2]
    h = np.cumsum(shares * speed)[1::2] - (top * (1 - gaps)) ** 2 * eta
    return np.log([eta, h])


class YearTable:
    """A population's integrals on evenly spaced days, which a Fourier series carries to any day.

    At a fixed gap their logarithms are smooth in time, however near the endpoint.
    """

    def __init__(self, population: Population, refinement: int):
        self.population = population
        self.grid = GapGrid.for_population(population, refinement)
        self.days = np.linspace(0, YEAR, 16 * refinement + 1, endpoint=False)
        daily = [_integrate(population, self.grid, day, refinement) for day in self.days]
        self.coefficients = self.grid.spline(np.stack(daily, axis=1))

    def on_days(self, days: np.ndarray) -> GapTable:
        """A table with a row for each of `days`."""
        phases = 2 * np.pi * (days[:, None] - self.days) / YEAR
        weights = special.diric(phases, len(self.days))
        return GapTable(self.grid, weights @ self.coefficients, self.population.top_speed(days))


_year_table = functools.lru_cache(8)(YearTable)


@functools.lru_cache(8)
def _mean_table(population: Population, live: Periods | None, refinement: int) -> GapTable:
    """A table of one row, the mean over the live time."""
    grid = GapGrid.for_population(population, refinement)
    days, weights = live_time_rule(live, refinement)
    top = population.top_speed(days).max()
    if live is None:
        logarithms = _integrate(population, grid, days[0], refinement)
    else:
        daily = _year_table(population, refinement).on_days(days)
        speeds, rows = top * (1 - grid.gaps), np.arange(len(days))[:, None]
        logarithms = np.log([weights @ daily.at(integral, speeds, rows) for integral in (ETA, H)])
    return GapTable(grid, grid.spline(logarithms[:, None]), np.array([top]))


@dataclasses.dataclass(frozen=True)
class SpeedIntegrals:
    """A whole halo's integrals. `knots` are the speeds between which they are smooth."""

    shares: Sequence[float]
    tables: Sequence[GapTable]
    knots: np.ndarray

    def at(self, integral: int, speed: np.ndarray, row: np.ndarray) -> np.ndarray:
        """`ETA` in s/km or `H` in km/s, at speeds and rows that broadcast."""
        pairs = zip(self.shares, self.tables, strict=True)
        return sum(share * table.at(integral, speed, row) for share, table in pairs)


def _knots(parts: Sequence[Part], live: Periods | None) -> np.ndarray:
    """Speeds from 0 to the highest one, crowded below the first part's end and at features."""
    days = live_time_rule(live, refinement=2).nodes
    tops = np.array([part.population.top_speed(days).max() for part in parts])
    features = [part.population.feature_speeds(days) for part in parts]
    knots = np.concatenate([[0.0], tops, tops[0] - _GAP_KNOTS, *features])
    return np.unique(np.clip(knots, 0, tops.max()))


def mean_integrals(parts: Sequence[Part], live: Periods | None, refinement: int) -> SpeedIntegrals:
    """The integrals' means over the live time, in row 0."""
    tables = [_mean_table(part.population, live, refinement) for part in parts]
    return SpeedIntegrals([part.share for part in parts], tables, _knots(parts, live))


def daily_integrals(
    parts: Sequence[Part], live: Periods, days: np.ndarray, refinement: int
) -> SpeedIntegrals:
    """The integrals with a row for each of `days`, which lie in the live time."""
    tables = [_year_table(part.population, refinement).on_days(days) for part in parts]
    return SpeedIntegrals([part.share for part in parts], tables, _knots(parts, live))
