"""What a study gives, as plain data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdm.estimators.points import Points
from jaxdm.inference.summaries.bands import Band
from jaxdm.inference.summaries.fit import INTERVALS
from jaxdm.results.csv_tables import of_columns, of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Result, Storable
from jaxdm.results.status import Status


@dataclasses.dataclass(frozen=True)
class Spread(Storable):
    """One quantity over the experiments that did not fail, in its unit.

    Attributes:
        best: its value in the experiment of highest p_median.
        median, lo1, hi1, lo2, hi2: the median and the central 68.27% and 95.45% ranges.
        truth: the value it is held against, or None.
        coverage1, coverage2: the share of experiments whose own 1- or 2-sigma interval holds it.
    """

    best: float
    median: float
    lo1: float
    hi1: float
    lo2: float
    hi2: float
    truth: float | None = None
    coverage1: float | None = None
    coverage2: float | None = None

    @property
    def sigma(self) -> float:
        """Half the 1-sigma range."""
        return (self.hi1 - self.lo1) / 2

    @property
    def distance(self) -> float | None:
        """(median - truth) / sigma. Several sigma is the paper's sign of a wrong model."""
        if self.truth is None or np.any(self.sigma == 0):
            return None
        return (self.median - self.truth) / self.sigma

    def _json_fields(self, _parameter: str) -> dict[str, Any]:
        return vars(self) | {"distance": self.distance}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyResult(Result):
    """A study's summary and its experiments. Speeds are in km/s and masses in GeV.

    Attributes:
        parameters: a `Spread` for each parameter, and for a reconstructed `mass`. As in a `Fit`,
            an array's numbers are listed one by one, and its own name gives them all.
        peak: the `Spread` of the speed at which the fitted f1 is highest.
        status: each experiment's `Status` value.
        fits: each experiment's best value of each parameter. Failed ones mean nothing.
        rank: each experiment's place by p_median, from 0 (best) to 1; failed ones have 1.
        band: the envelopes of the curves with the best 68.27% and 95.45% of the ranks.
        true_f1: the simulated halo at the band's speeds, in s/km.
        points, range_weight: each window's medians, and the Z that puts them on the scale of f1.
        intervals: the kind of each experiment's own intervals, whose coverage is given.
    """

    model: str
    parameters: dict[str, Spread]
    peak: Spread
    status: np.ndarray
    fits: dict[str, np.ndarray]
    rank: np.ndarray
    band: Band
    true_f1: np.ndarray
    points: Points | None
    range_weight: float
    intervals: str = "curvature"
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    _BY_LABEL = ("parameters", "fits")

    @property
    def _spreads(self) -> list[tuple[str, Spread, str]]:
        """The name, the `Spread` and the unit of each parameter, and last those of the peak."""
        rows = [(name, spread, self.unit_of(name)) for name, spread in self.parameters.items()]
        return [*rows, ("peak", self.peak, "km/s")]

    @property
    def experiments(self) -> int:
        """How many were simulated."""
        return len(self.status)

    @property
    def failed(self) -> int:
        """How many gave no fit, and are left out of the summary."""
        return count_failed(self.status)

    def table(self) -> Table:
        rows = [
            (name, *dataclasses.astuple(spread)[:8], spread.distance, unit)
            for name, spread, unit in self._spreads
        ]
        ranges = ("68% from", "68% to", "95% from", "95% to")
        header = ("", "best", "median", *ranges, "truth", "68% coverage", "off by [sigma]", "unit")
        title = f"Study of {self.experiments} experiments, fitted with {self.model}"
        notes = [
            status_counts(self.status),
            f"coverage of intervals from {INTERVALS[self.intervals]}",
        ]
        return Table(title, ("parameter", *header[1:]), rows, notes)

    def csv_tables(self) -> dict[str, Table]:
        spreads = [*self.parameters.items(), ("peak", self.peak)]
        tables = {
            "": self._parameter_table(spreads, lambda _, spread: {"distance": spread.distance}),
            "band": self.band._csv_table(truth=self.true_f1),
        }
        if self.points is not None:
            tables["points"] = of_rows(self.points._csv_rows(range_weight=self.range_weight))
        fits = {"rank": self.rank}, self._with_units(self.fits)
        return tables | {"experiments": experiments_table(self.status, *fits)}

    def json_fields(self) -> dict[str, Any]:
        return self._fields("model", "experiments", "failed", "seed", "intervals") | {
            "parameters": self._parameter_json(self.parameters),
            "peak": self._parameter_json({"peak": self.peak})["peak"] | {"unit": "km/s"},
        }


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelWins(Result):
    """For each model: its share of `wins` (no unit), and its `log_evidence` in each experiment.

    `status` is each experiment's worst `Status` over the models; failed ones are not counted.
    """

    wins: dict[str, float]
    log_evidence: dict[str, np.ndarray]
    status: np.ndarray

    def table(self) -> Table:
        good = self.status < Status.NOT_CONVERGED
        highest = np.max([*self.log_evidence.values()], axis=0)
        rows = [
            (name, share, float(np.median((self.log_evidence[name] - highest)[good])))
            for name, share in sorted(self.wins.items(), key=lambda item: -item[1])
        ]
        header = ("model", "share of wins", "median ln(Z / highest Z)")
        title = f"Highest evidence in {len(good)} experiments"
        return Table(title, header, rows, [status_counts(self.status)])

    def csv_tables(self) -> dict[str, Table]:
        logs = {f"log_evidence_{name}": values for name, values in self.log_evidence.items()}
        wins = Table("", ("model", "share_of_wins"), list(self.wins.items()))
        return {"": wins, "experiments": experiments_table(self.status, logs)}

    def json_fields(self) -> dict[str, Any]:
        counts = {"experiments": len(self.status), "failed": count_failed(self.status)}
        return counts | self._fields("seed", "wins")


def experiments_table(status: np.ndarray, *groups: Mapping[str, np.ndarray]) -> Table:
    """A row for each experiment. The cells of a failed one are empty."""
    labels = {"experiment": np.arange(len(status)), "status": [Status(s).text for s in status]}
    is_good = status < Status.NOT_CONVERGED
    kept = ({k: np.where(is_good, v, np.nan) for k, v in group.items()} for group in groups)
    return of_columns(labels, *kept)


def count_failed(status: np.ndarray) -> int:
    return int(np.sum(status >= Status.NOT_CONVERGED))


def status_counts(status: np.ndarray) -> str:
    counts = np.bincount(status, minlength=len(Status))
    parts = ", ".join(f"{counts[each]} {each.text}" for each in Status if counts[each])
    return f"{count_failed(status)} failed ({parts})"
