"""Where a table is read: at measured energies, or in bins."""

import abc

import equinox as eqx
from jax import Array

from jaxdm.backend.types import OldNumbers
from jaxdm.physics.rates.table import RateTable, Readings


class Places(eqx.Module):
    """The rows of one reading. Those of like data sets may be stacked along a first axis."""

    @property
    @abc.abstractmethod
    def positions(self) -> OldNumbers:
        """Each row's place on the detector's measured axis."""

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.positions.shape[-1]

    @abc.abstractmethod
    def read(self, table: RateTable) -> Readings: ...


class AtEnergies(Places):
    """Events per keV at measured energies in keV, on any `dates`."""

    energy: Array
    dates: Array | None = None

    @property
    def positions(self) -> OldNumbers:
        return self.energy

    def read(self, table: RateTable) -> Readings:
        return table.at(self.energy, self.dates)


class InBins(Places):
    """Events in bins, each with a pair of `edges`."""

    edges: OldNumbers

    @property
    def positions(self) -> OldNumbers:
        return self.edges.mean(axis=-1)

    def read(self, table: RateTable) -> Readings:
        return table.between(self.edges)


class InSeasons(InBins):
    """Events in the same bins, season after season, with `SampleDays.season_weights`."""

    season_weights: Array

    @property
    def size(self) -> int:
        return super().size * self.season_weights.shape[-2]

    def read(self, table: RateTable) -> Readings:
        return table.in_seasons(self.edges, self.season_weights)
