"""Where a detector's rate table is read: at measured energies, or in bins.

A rate table turns any halo and WIMP into what the detector should record. Reading it has two steps:
`Places.read` prepares `Readings`, from which `table.read_out` computes the predictions.

Each kind of data says where it needs predictions by giving `Places`. A likelihood can then read a
table there, without knowing the kind, and read it again if a fit changes the detector. A row is one
such prediction: the events per keV at one energy, or the events in one bin. The measured axis is in
keV or, for a `BinnedDetector`, counts the detector's own bins.
"""

import abc

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxdm.backend.types import AnyArray
from jaxdm.physics.rates.table import RateTable, Readings


class Places(eqx.Module):
    """The rows that one data set needs.

    The arrays of several data sets with the same shapes may be stacked on a first axis.
    """

    @property
    @abc.abstractmethod
    def positions(self) -> AnyArray:
        """Each energy, or each bin's centre, on the detector's measured axis."""

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.positions.shape[-1]

    @abc.abstractmethod
    def read(self, table: RateTable) -> Readings:
        """Prepare these rows of the table, so that they can be computed for any signal."""


class AtEnergies(Places):
    """The rates in events per keV at measured energies in keV, as an unbinned likelihood needs.

    With `dates`, in days since J2000.0, each rate is that on its own date and not the time average.
    """

    energy: Float[Array, "*data_sets events"]
    dates: Float[Array, "*data_sets events"] | None = None

    @property
    def positions(self) -> Float[AnyArray, "*data_sets events"]:
        """The measured energies in keV."""
        return self.energy

    def read(self, table: RateTable) -> Readings:
        """Prepare the table to predict the events per keV at each energy, on its date if given."""
        return table.at(self.energy, self.dates)


class InBins(Places):
    """The events in bins, each of which has a pair of `edges` on the detector's measured axis."""

    edges: Float[AnyArray, "*data_sets bins 2"]

    @property
    def positions(self) -> Float[AnyArray, "*data_sets bins"]:
        """Each bin's centre, halfway between its edges."""
        return self.edges.mean(axis=-1)

    def read(self, table: RateTable) -> Readings:
        """Prepare the table to predict the number of events in each bin."""
        return table.between(self.edges)


class InSeasons(InBins):
    """The events in the same bins, season after season.

    A season is a part of the year, pooled over all years. The table computes the signal on a few
    sample days of the year, and a season's signal is a weighted sum over those days. The weights
    are `season_weights[season]`, which `SampleDays.season_weights` gives.
    """

    season_weights: Float[Array, "*data_sets seasons days"]

    @property
    def size(self) -> int:
        """The number of rows, which is that of the bins times that of the seasons."""
        return super().size * self.season_weights.shape[-2]

    def read(self, table: RateTable) -> Readings:
        """Prepare the table to predict the events in every bin, for one season after another."""
        return table.in_seasons(self.edges, self.season_weights)
