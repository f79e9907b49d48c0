"""The result of the command `jaxdm mass`, as plain data to print, draw or save."""

import dataclasses
from typing import Any

import numpy as np

from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.points import Points
from jaxdm.results.csv_tables import table_of_columns, table_of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result
from jaxdm.results.status import Status


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MassResult(Result):
    """The WIMP mass from two targets, as the command `jaxdm mass` saves it.

    Attributes:
        estimate: the mass in GeV, with its interval.
        points: each target's points of the speed distribution f1 at that mass, by its name.
    """

    estimate: MassEstimate
    points: dict[str, Points]

    def table(self) -> Table:
        """The mass and its interval, as a table to print."""
        return self.estimate.table()

    def csv_tables(self) -> dict[str, Table]:
        """The tables that `export` writes as CSV files.

        The key "" holds one row: the best mass, the ends lo1 and hi1 of its 68% interval, chi^2 and
        the status. If there are points of f1, the key "points" holds those of both targets.
        """
        names = ("best", "lo1", "hi1", "chi2")
        values = {name: np.asarray(getattr(self.estimate, name)) for name in names}
        labels = {"status": Status(int(self.estimate.status)).text, "unit": "GeV"}
        tables = {"": table_of_columns({"parameter": "mass"}, values, labels)}
        point_rows = [
            {"target": target} | row
            for target, points in self.points.items()
            for row in points._csv_rows()
        ]
        if point_rows:
            tables["points"] = table_of_rows(point_rows)
        return tables

    def json_fields(self) -> dict[str, Any]:
        """What `export` writes as JSON: the status, chi^2, and the mass with its interval."""
        estimate = self.estimate
        interval = Interval(float(estimate.best), float(estimate.lo1), float(estimate.hi1))
        return {
            "status": Status(int(estimate.status)).text,
            "chi2": estimate.chi2,
            "parameters": self._parameter_json({"mass": interval}),
        }
