"""A two-target mass as plain data, to print, draw or save."""

import dataclasses

from jaxdm.display import Table
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.points import Points
from jaxdm.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MassResult(Result):
    """What `jaxdm mass` saves: the `estimate` in GeV, and each target's `points` at that mass."""

    estimate: MassEstimate
    points: dict[str, Points]

    def _table(self) -> Table:
        return self.estimate._table()
