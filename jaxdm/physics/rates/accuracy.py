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
        halo: 1 for the halo's own integrals over speed, and a larger number for finer ones.
        groups: the number of narrow groups in which a longer list of events is counted.
        interpolation: None, unless the halo's eta is interpolated. It is then the number of parts
            into which each of the halo's cells of speed is cut.
    """

    cells: int
    days: int = MANY_DAYS
    halo: int = 1
    groups: int = USUAL_GROUPS
    interpolation: int | None = None

    def finer(self, *settings: str) -> "Accuracy":
        """Take one step up in any of "cells" (with which the groups rise), "days" and "halo"."""
        finer = self
        if "cells" in settings:
            finer = dataclasses.replace(finer, cells=4 * self.cells, groups=4 * self.groups)
        if "days" in settings:
            finer = dataclasses.replace(finer, days=4 * self.days)
        if "halo" in settings:
            finer = dataclasses.replace(finer, halo=2 * self.halo)
        return finer


def usual_days(halo: Halo) -> int:
    """Return the number of sample days that suits a signal far from its endpoint.

    The fewest days fix two harmonics of the year exactly. A halo that needs more harmonics to
    describe it gets three days for each.
    """
    if halo._harmonics <= FEWEST_DAYS // 2:
        return FEWEST_DAYS
    return 3 * halo._harmonics
