"""The results of a study, as plain data that can be printed, saved and exported.

The fits of a study are ranked by how typical they are. For the windowed method, the measure of that
is p_median: the posterior of the points that are the medians over all experiments, as in Shan
(arXiv:1403.5610). For the event-level method it is the distance from the median fit.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxdm.estimators.points import Points
from jaxdm.inference.summaries.bands import Band
from jaxdm.inference.summaries.fit import INTERVALS
from jaxdm.results.csv_tables import Row, table_of_columns, table_of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Storable
from jaxdm.results.status import Status, has_failed
from jaxdm.studies.truths.record import ResultWithTruths

_NOTED_SPEEDS = (200.0, 350.0, 500.0)  # km/s, at which a table gives the coverage of f1


@dataclasses.dataclass(frozen=True)
class Spread(Storable):
    """How one quantity's best value scatters over a study's experiments, in that quantity's unit.

    Experiments that failed are left out.

    Attributes:
        best: its value in the most typical experiment, the first by `StudyResult.rank`.
        median, lo1, hi1, lo2, hi2: the median and the central 68.27% and 95.45% ranges.
        truth: the value it is held against. It is None if there is none, or if that varies.
        coverage1, coverage2: the share of experiments whose own 1- or 2-sigma interval holds the
            truth, or None where there is no truth or no such interval.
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
        """Half the 1-sigma range, in the quantity's unit."""
        return (self.hi1 - self.lo1) / 2

    @property
    def distance(self) -> float | None:
        """The bias, (median - truth) / sigma, or None without a truth or without any scatter.

        In Shan (arXiv:1403.5610), several sigma is the sign of a wrong model.
        """
        if self.truth is None or np.any(self.sigma == 0):
            return None
        return (self.median - self.truth) / self.sigma

    def _json_fields(self, _parameter: str) -> dict[str, Any]:
        """Give the attributes and the `distance` by name, as one parameter's entry in the JSON.

        `Result._parameter_json` passes the parameter's name, which only a fit's `Interval` needs.
        """
        return vars(self) | {"distance": self.distance}


@dataclasses.dataclass(frozen=True, eq=False)
class F1Errors(Storable):
    """How each experiment's fitted f1 compares with its own truth, in a study where that varies.

    All arrays run over the speeds `errors.v`, in km/s. At most 20,000 experiments are compared.

    Attributes:
        errors: the quantiles of the fitted less the true f1, in s/km.
        truths: the quantiles of the true f1, in s/km. In both, `best` is the most typical fit's.
        coverage1, coverage2: the share of experiments whose own 1- or 2-sigma band, from the
            curvature at the best fit, holds the true f1.
    """

    errors: Band
    truths: Band
    coverage1: np.ndarray
    coverage2: np.ndarray

    def _csv_table(self) -> Table:
        """Make a table for a CSV file, with a row for each speed."""
        columns = {"v [km/s]": self.errors.v}
        for prefix, band in (("error", self.errors), ("truth", self.truths)):
            for name in ("median", "lo1", "hi1", "lo2", "hi2"):
                columns[f"{prefix}_{name} [s/km]"] = getattr(band, name)
        return table_of_columns(columns, {"coverage1": self.coverage1, "coverage2": self.coverage2})


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyResult(ResultWithTruths):
    """The summary of a study and each experiment's fit, as `Study.run` gives them.

    Values are in each parameter's unit: speeds in km/s and masses in GeV.

    Attributes:
        model: the name of the halo model that was fitted.
        parameters: a `Spread` for each parameter, and for a reconstructed `mass`. As in a `Fit`,
            an array's numbers are listed one by one, and its own name gives them all.
        peak: the `Spread` of the speed at which the fitted f1 is highest, in km/s.
        status: each experiment's `Status` value.
        fits: each experiment's best value of each parameter. Those of failed ones mean nothing.
        rank: how typical each experiment's fit is, from 0 (the most) to 1; failed ones have 1. The
            windowed method ranks by p_median, the posterior of the median `points`, and the
            event-level method by the distance from the median fit.
        band: the envelopes of the curves of f1 with the best 68.27% and 95.45% of the ranks.
        true_f1: the simulated halo at the band's speeds in s/km, or the median of those that vary.
        points, range_weight: for the windowed method, each window's medians over the experiments,
            and the factor Z that puts them on the scale of f1. They estimate f1 / Z, since the
            events cover only some of the speeds.
        intervals: the kind of each experiment's own intervals, whose coverage is given.
        units: the unit of each parameter.
        truths: each experiment's true value of the parameters whose truth varies.
        errors: for those that are fitted, the `Spread` of the fitted less the true value.
        members: each experiment's index in the ensemble, if the truth is one.
        f1_errors: if the truth varies, how each experiment's f1 compares with its own true one.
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
    errors: dict[str, Spread] = dataclasses.field(default_factory=dict)
    f1_errors: F1Errors | None = None

    # In these fields, an array's own name gives the entries of all its numbers, such as heights[0].
    _BY_LABEL = ("parameters", "fits", "truths", "errors")

    @property
    def _spreads(self) -> list[tuple[str, Spread, str]]:
        """The name, the `Spread` and the unit of each parameter, and last those of the peak.

        A parameter whose truth varies has the spread of its error.
        """
        rows = []
        for name, spread in self.parameters.items():
            if name in self.errors:
                rows.append((f"{name} - truth", self.errors[name], self.unit_of(name)))
            else:
                rows.append((name, spread, self.unit_of(name)))
        return [*rows, ("peak", self.peak, "km/s")]

    @property
    def experiments(self) -> int:
        """The number of experiments that were simulated."""
        return len(self.status)

    @property
    def failed(self) -> int:
        """The number of experiments that gave no fit, and are left out of the summary."""
        return count_failed(self.status)

    def table(self) -> Table:
        """Make the printed table, with the spread of each parameter and of the peak."""
        field_of_column = {
            "best": "best",
            "median": "median",
            "68% from": "lo1",
            "68% to": "hi1",
            "95% from": "lo2",
            "95% to": "hi2",
            "truth": "truth",
            "68% coverage": "coverage1",
            "off by [sigma]": "distance",
        }
        rows = [
            (name, *(getattr(spread, field) for field in field_of_column.values()), unit)
            for name, spread, unit in self._spreads
        ]
        title = f"Study of {self.experiments} experiments, fitted with {self.model}"
        notes = [
            status_counts(self.status),
            f"coverage of intervals from {INTERVALS[self.intervals]}",
        ]
        return Table(title, ("parameter", *field_of_column, "unit"), rows, notes + self._on_truth())

    def _on_truth(self) -> list[str]:
        """Write the lines under the printed table that only a truth which varies has."""
        if self.f1_errors is None:
            return []
        notes = self._notes_on_draws()
        if np.any(self.band.lo2 < self.band.hi2):  # the fitted halo is free
            shares = np.interp(_NOTED_SPEEDS, self.f1_errors.errors.v, self.f1_errors.coverage1)
            pairs = zip(shares, _NOTED_SPEEDS, strict=True)
            listed = ", ".join(f"{share:.0%} at {speed:g}" for share, speed in pairs)
            notes.append(f"the 68% band of f1 covers {listed} km/s")
        return notes

    def csv_tables(self) -> dict[str, Table]:
        """Make the tables for CSV: the spreads under "", `band`, any `points` and `experiments`."""

        def distance_cell(_name: str, spread: Spread) -> Row:
            """Give the further column in a parameter's row: its bias in sigma."""
            return {"distance": spread.distance}

        spreads = [*self.parameters.items(), ("peak", self.peak)]
        tables = {
            "": self._parameter_table(spreads, distance_cell),
            "band": self.band._csv_table(truth=self.true_f1),
        }
        if self.points is not None:
            tables["points"] = table_of_rows(self.points._csv_rows(range_weight=self.range_weight))
        if self.errors:
            tables["errors"] = self._parameter_table(self.errors.items(), distance_cell)
        if self.f1_errors is not None:
            tables["coverage"] = self.f1_errors._csv_table()
        tables["experiments"] = experiments_table(
            self.status,
            {"rank": self.rank},
            self._with_units(self.fits),
            truths=self._truth_columns(),
        )
        return tables

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which has the spreads but not the single experiments."""
        fields = self._fields("model", "experiments", "failed", "seed", "intervals") | {
            "parameters": self._parameter_json(self.parameters),
            "peak": self._parameter_json({"peak": self.peak})["peak"] | {"unit": "km/s"},
        }
        if (f1 := self.f1_errors) is not None:
            fields["errors"] = self._parameter_json(self.errors)
            fields["f1"] = {"v": f1.errors.v, "coverage1": f1.coverage1, "coverage2": f1.coverage2}
        return fields


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelWins(ResultWithTruths):
    """How often each model has the highest evidence, as `Study.compare` gives it.

    Attributes:
        wins: for each model, the share of the experiments that it wins (no unit). Failed
            experiments are not counted.
        log_evidence: for each model, ln of its evidence in each experiment.
        status: each experiment's worst `Status` value over the models.
        truths, members: what was drawn for each experiment, as in a `StudyResult`.
    """

    wins: dict[str, float]
    log_evidence: dict[str, np.ndarray]
    status: np.ndarray

    def table(self) -> Table:
        """Make the printed table, with the model that wins most often first."""
        is_good = ~has_failed(self.status)
        highest = np.max(list(self.log_evidence.values()), axis=0)
        rows = []
        for name in sorted(self.wins, key=lambda name: -self.wins[name]):
            behind_winner = (self.log_evidence[name] - highest)[is_good]
            rows.append((name, self.wins[name], float(np.median(behind_winner))))
        header = ("model", "share of wins", "median ln(Z / highest Z)")
        title = f"Highest evidence in {len(self.status)} experiments"
        return Table(title, header, rows, [status_counts(self.status), *self._notes_on_draws()])

    def csv_tables(self) -> dict[str, Table]:
        """Make the tables for CSV: the shares, and the evidences in all `experiments`."""
        logs = {f"log_evidence_{name}": values for name, values in self.log_evidence.items()}
        wins = Table("", ("model", "share_of_wins"), list(self.wins.items()))
        experiments = experiments_table(self.status, logs, truths=self._truth_columns())
        return {"": wins, "experiments": experiments}

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which has the shares but not the single experiments."""
        counts = {"experiments": len(self.status), "failed": count_failed(self.status)}
        return counts | self._fields("seed", "wins")


def experiments_table(
    status: Int[np.ndarray, "experiments"],
    *groups: Mapping[str, np.ndarray],
    truths: Mapping[str, np.ndarray] | None = None,
) -> Table:
    """Make a table for CSV with a row for each experiment, to save the single fits.

    Each of the `groups` maps the names of columns to arrays with one value for each experiment.
    A failed experiment has its number, its status and any `truths`, and its other cells are empty.
    """
    labels = {
        "experiment": np.arange(len(status)),
        "status": [Status(value).text for value in status],
    }
    is_good = ~has_failed(status)
    blanked = [
        {name: np.where(is_good, column, np.nan) for name, column in group.items()}
        for group in groups
    ]
    return table_of_columns(labels, *blanked, truths or {})


def count_failed(status: Int[np.ndarray, "experiments"]) -> int:
    """Count the experiments that gave no fit."""
    return int(np.sum(has_failed(status)))


def status_counts(status: Int[np.ndarray, "experiments"]) -> str:
    """Say how the experiments ended, as in "2 failed (98 converged, 2 too few events)"."""
    counts = np.bincount(status, minlength=len(Status))
    listed = ", ".join(f"{counts[ending]} {ending.text}" for ending in Status if counts[ending])
    return f"{count_failed(status)} failed ({listed})"
