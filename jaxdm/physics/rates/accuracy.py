"""How finely a detector's table is computed."""

import dataclasses

import jax

from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.time.seasons import FEWEST_DAYS

USUAL_GROUPS = 4096
MANY_DAYS = 128
"""Sample days that need no check: in the three days between two, no speed changes by 1.5 km/s."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Accuracy:
    """Every setting that trades a table's accuracy for speed.

    Attributes:
        cells: the true energies at which the recoil spectra are computed.
        days: the days of the year on which they are computed, if they depend on the date.
        halo: 1 for the halo's own integrals over speed, and a larger number for finer ones.
        groups: the narrow groups in which a longer list of events is counted.
        interpolation: if the halo's eta is interpolated, the parts of each of its cells of speed.
    """

    cells: int
    days: int = MANY_DAYS
    halo: int = 1
    groups: int = USUAL_GROUPS
    interpolation: int | None = None

    def finer(self, *settings: str) -> "Accuracy":
        """With a step up in these `settings`, which are "cells", "days" and "halo"."""
        finer = self
        if "cells" in settings:
            finer = dataclasses.replace(finer, cells=4 * self.cells, groups=4 * self.groups)
        if "days" in settings:
            finer = dataclasses.replace(finer, days=4 * self.days)
        if "halo" in settings:
            finer = dataclasses.replace(finer, halo=2 * self.halo)
        return finer


def usual_days(halo: Halo) -> int:
    """The sample days that suit a signal far from its endpoint."""
    return FEWEST_DAYS if halo._harmonics <= FEWEST_DAYS // 2 else 3 * halo._harmonics
