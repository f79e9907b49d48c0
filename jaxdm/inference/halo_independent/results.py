"""What the halo-independent method gives, as plain data to print, draw or save.

Its main result is eta~(v) = rho sigma eta(v) c^2 / m in 1/day. That is the halo's mean inverse
speed above v, times the density, the cross section and the other factors of the rate.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdm.results.csv_tables import table_of_columns, table_of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result, Storable
from jaxdm.results.status import Status


@dataclasses.dataclass(frozen=True, eq=False)
class EtaBand(Storable):
    """The halo's eta~ = rho sigma eta c^2 / m at some speeds, as `halo_independent` measures it.

    Each field has one entry for each speed. An interval holds at its own speed, and not for the
    whole curve. An upper end is infinite where the data give none.

    Attributes:
        v: the speeds in km/s.
        best: the best eta~, in 1/day.
        lo1, hi1: the ends of its 68.27% interval, in 1/day.
        lo2, hi2: the ends of its 95.45% interval, in 1/day.
    """

    v: np.ndarray
    best: np.ndarray
    lo1: np.ndarray
    hi1: np.ndarray
    lo2: np.ndarray
    hi2: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class HaloTest(Storable):
    """A test of a halo model against the fit with no model, from `halo_independent`.

    Attributes:
        statistic: twice the difference of their highest ln L (no unit).
        p_value: the share of experiments, simulated from the model's best fit, that give a
            statistic at least as large.
        best: the value of each parameter in the model's best fit.
        v: the speeds in km/s at which `eta` is given.
        eta: that fit's eta~ in 1/day, one for each speed.
    """

    statistic: float
    p_value: float
    best: dict[str, float]
    v: np.ndarray
    eta: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HaloIndependentFit(Result):
    """The result of `halo_independent`: what one experiment says of the halo, with no model.

    It measures eta~ = rho sigma eta c^2 / m, where eta(v) is the mean inverse speed above v.

    Attributes:
        eta: eta~ in 1/day at the chosen speeds, with its intervals.
        knots, curve: the whole best eta~, which is `curve` in 1/day at the speeds `knots` in km/s,
            and linear between them.
        wimp_mass: the WIMP mass in GeV, as it was given, or else the best.
        parameters: an `Interval` in GeV for `mass`, if that was measured. It is open at 0 or at
            infinity where the data do not bound it.
        masses: the WIMP masses that were tried, in GeV.
        mass_profile: how far 2 ln L lies below its peak at each of them.
        backgrounds: the best number of events of each free background.
        reach: the lowest and the highest speed in km/s that the detectors see at `wimp_mass`.
        ranges: the edges of some ranges of speed, in km/s.
        weights: an `Interval` for each range's share of the WIMPs in all the ranges.
        levels: how far 2 ln L lies below its peak where the intervals end. The entries `eta` and
            `weights` have a row for each end: lo1 and hi1 at 68%, then lo2 and hi2 at 95%. A
            measured `mass` has one level each for 1 and 2 sigma.
        toys: the number of simulated experiments from which the levels come.
        log_likelihood: the highest ln L, less that of a perfect fit.
        gap: the most that the true maximum of ln L could lie above that.
        status: a `Status`, which is `ON_BOUND` if the best mass is at an end of its range.
        tests: a `HaloTest` for each halo model, by its name.
    """

    eta: EtaBand
    knots: np.ndarray
    curve: np.ndarray
    wimp_mass: float
    parameters: dict[str, Interval]
    masses: np.ndarray
    mass_profile: np.ndarray
    backgrounds: dict[str, float]
    reach: tuple[float, float]
    ranges: np.ndarray
    weights: list[Interval]
    levels: dict[str, np.ndarray]
    toys: int
    log_likelihood: float
    gap: float
    status: Status
    tests: dict[str, HaloTest]

    def table(self) -> Table:
        """The mass, eta~, the ranges' shares and the backgrounds, as a table to print."""
        header = ("quantity", "best", "68% from", "68% to", "95% from", "95% to", "unit")
        rows = []
        for name, interval in self.parameters.items():
            rows.append((name, *dataclasses.astuple(interval), self.unit_of(name)))
        for speed, *best_and_ends in zip(*dataclasses.astuple(self.eta), strict=True):
            rows.append((f"eta~({speed:g} km/s)", *best_and_ends, "1/day"))
        for low, high, share in self._shares_by_range():
            rows.append((f"f1, {low:g} to {high:g} km/s", *dataclasses.astuple(share), "share"))
        for name, events in self.backgrounds.items():
            rows.append((name, events, None, None, None, None, "events"))
        rows = [tuple("open" if cell == np.inf else cell for cell in row) for row in rows]
        return Table("Halo-independent fit", header, rows, self._notes())

    def _shares_by_range(self) -> list[tuple[float, float, Interval]]:
        """Each range's lower and upper speed in km/s, and its share of the WIMPs."""
        return list(zip(self.ranges, self.ranges[1:], self.weights, strict=False))

    def _notes(self) -> list[str]:
        """The lines below the table: the fit's status and limits, and the tests of models."""
        slowest, fastest = self.reach
        notes = [
            f"{self.status.text}: ln L is within {max(self.gap, 1e-4):.1g} of its maximum",
            f"pointwise intervals, calibrated on {self.toys} simulated experiments",
            f"at {self.wimp_mass:.4g} GeV the data reach from {slowest:.0f} to {fastest:.0f} km/s; "
            "of slower WIMPs they say nothing, so eta~ there has only a lower bound, and of faster "
            "ones only the sum",
        ]
        for name, test in self.tests.items():
            notes.append(
                f"{name} against no model: 2 ln L is lower by {test.statistic:.3g}, "
                f"p = {test.p_value:.2g}"
            )
        return notes

    def csv_tables(self) -> dict[str, Table]:
        """The tables that `export` writes as CSV files, each under a word for its file's name.

        That of eta~ has the key "". Where there are any, "parameters" and "profile" hold the
        measured mass, "weights" the ranges' shares, and "tests" the tests of models.
        """
        tables = {"": eta_table(vars(self.eta))}
        if self.parameters:
            tables["parameters"] = self._parameter_table(self.parameters.items())
        if self.weights:
            share_rows = [
                {"from [km/s]": low, "to [km/s]": high, **vars(share)}
                for low, high, share in self._shares_by_range()
            ]
            tables["weights"] = table_of_rows(share_rows)
        if self.tests:
            test_rows = [(name, test.statistic, test.p_value) for name, test in self.tests.items()]
            tables["tests"] = Table("", ("model", "statistic", "p_value"), test_rows)
        if self.parameters:
            profile = {"mass [GeV]": self.masses, "fall of 2 ln L": self.mass_profile}
            tables["profile"] = table_of_columns(profile)
        return tables

    def json_fields(self) -> dict[str, Any]:
        """The keys and values that `export` writes as JSON, without whole curves and the levels."""
        fields = self._fields(
            "wimp_mass", "backgrounds", "reach", "toys", "seed", "log_likelihood", "gap"
        )
        return fields | {
            "status": self.status.text,
            "eta": vars(self.eta),
            "parameters": self._parameter_json(self.parameters),
            "weights": {"edges": self.ranges, "shares": [vars(share) for share in self.weights]},
            "tests": {
                name: {"statistic": test.statistic, "p_value": test.p_value, "best": test.best}
                for name, test in self.tests.items()
            },
        }


def eta_table(columns: Mapping[str, np.ndarray]) -> Table:
    """Make a table of curves of eta~ over the speeds `v`, with the units in its header.

    Every column is in 1/day, except for `v` and for `coverage1` and `coverage2`. Those are the
    shares of a study's simulated experiments whose 68% and 95% intervals hold the truth.
    """
    other_units = {"v": " [km/s]", "coverage1": "", "coverage2": ""}
    return table_of_columns(
        {name + other_units.get(name, " [1/day]"): values for name, values in columns.items()}
    )
