"""How finely a detector's rate table is computed.

A rate table holds recoil spectra in cells of true energy and, if they depend on the date, on a few
sample days of the year. A fit starts with settings that are quick, and checks them against finer
ones where its answer lies.
"""

import dataclasses

import jax

from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.time.seasons import FEWEST_DAYS

USUAL_GROUPS = 4096
"""The longest list of events that is taken event by event, unless a check asks for more."""

MANY_DAYS = 128
"""Sample days that need no check: in the three days between two, no speed changes by 1.5 km/s."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Accuracy:
    """Every setting that trades a table's accuracy for speed.

    Attributes:
        cells: the number of true energies at which the recoil spectra are computed.
        days: the number of days of the year on which they are computed, if they depend on the date.
        halo: how much finer than by default the halo's integrals over speed are. 1 changes nothing.
        groups: the most events that a likelihood takes one by one. It counts a longer list in so
            many narrow groups of neighbouring events.
        interpolation: None, unless the halo's mean inverse speed eta is interpolated. It is then
            the number of parts into which each of the halo's intervals of speed is cut.
    """

    cells: int
    days: int = MANY_DAYS
    halo: int = 1
    groups: int = USUAL_GROUPS
    interpolation: int | None = None

    def finer(self, *settings: str) -> "Accuracy":
        """Return a copy in which each of the named `settings` is one step finer.

        "cells" quadruples the cells and the groups, "days" the days, and "halo" doubles `halo`.
        """
        finer = self
        if "cells" in settings:
            finer = dataclasses.replace(finer, cells=4 * self.cells, groups=4 * self.groups)
        if "days" in settings:
            finer = dataclasses.replace(finer, days=4 * self.days)
        if "halo" in settings:
            finer = dataclasses.replace(finer, halo=2 * self.halo)
        return finer


def usual_days(halo: Halo) -> int:
    """Return the default `Accuracy.days`: on how many days of the year to compute the spectra.

    The rate on any other date is interpolated from those. The five `FEWEST_DAYS` fix a mean and two
    Fourier harmonics of the year exactly. A halo whose yearly cycle has more harmonics gets three
    days for each. A signal near the highest recoil energy that the halo can give may need more.
    """
    if halo._harmonics <= FEWEST_DAYS // 2:
        return FEWEST_DAYS
    return 3 * halo._harmonics
