"""A two-target mass as plain data, to print, draw or save."""

import dataclasses
from typing import Any

import numpy as np

from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.points import Points
from jaxdm.results.csv_tables import of_columns, of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result
from jaxdm.results.status import Status


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MassResult(Result):
    """What `jaxdm mass` saves: the `estimate` in GeV, and each target's `points` at that mass."""

    estimate: MassEstimate
    points: dict[str, Points]

    def table(self) -> Table:
        return self.estimate.table()

    def csv_tables(self) -> dict[str, Table]:
        values = {k: np.asarray(getattr(self.estimate, k)) for k in ("best", "lo1", "hi1", "chi2")}
        labels = {"status": Status(int(self.estimate.status)).text, "unit": "GeV"}
        tables = {"": of_columns({"parameter": "mass"}, values, labels)}
        rows = [
            {"target": k} | row for k, points in self.points.items() for row in points._csv_rows()
        ]
        if rows:
            tables["points"] = of_rows(rows)
        return tables

    def json_fields(self) -> dict[str, Any]:
        estimate = self.estimate
        interval = Interval(float(estimate.best), float(estimate.lo1), float(estimate.hi1))
        return {
            "status": Status(int(estimate.status)).text,
            "chi2": estimate.chi2,
            "parameters": self._parameter_json({"mass": interval}),
        }
