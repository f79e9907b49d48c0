"""What the halo-independent method gives, as plain data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdm.results.csv_tables import of_columns, of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result, Storable
from jaxdm.results.status import Status


@dataclasses.dataclass(frozen=True, eq=False)
class EtaBand(Storable):
    """eta~ = rho sigma eta c^2 / m in 1/day at speeds `v` in km/s, with pointwise intervals.

    `lo1` to `hi1` is the 68.27% interval and `lo2` to `hi2` the 95.45% one. An upper end is
    infinite where the data give none.
    """

    v: np.ndarray
    best: np.ndarray
    lo1: np.ndarray
    hi1: np.ndarray
    lo2: np.ndarray
    hi2: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class HaloTest(Storable):
    """A halo model against the fit with none.

    Attributes:
        statistic: twice the difference of their highest ln L (no unit).
        p_value: the share of experiments from the model's best fit that give one as large.
        best: the values of that fit, and `eta` its eta~ in 1/day at speeds `v` in km/s.
    """

    statistic: float
    p_value: float
    best: dict[str, float]
    v: np.ndarray
    eta: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HaloIndependentFit(Result):
    """One experiment's eta~ with no halo model. Speeds are in km/s, masses in GeV.

    Attributes:
        eta: an `EtaBand`. `knots` and `curve` give the whole best eta~, linear between them.
        wimp_mass: as given, or the best. `parameters` has an `Interval` for a measured `mass`,
            which is open at 0 or infinity where the data do not bound it.
        masses, mass_profile: the masses tried, and how far 2 ln L lies below its peak at each.
        backgrounds: the best number of events of each free one.
        reach: the lowest and the highest speed that the detectors see at `wimp_mass`.
        ranges, weights: the edges of some ranges of speed, and an `Interval` for each one's
            share of the WIMPs in them all.
        levels: the falls of 2 ln L at 1 and 2 sigma, from so many `toys`: for `eta` and `weights`
            as rows lo1, hi1, lo2, hi2, and for a measured `mass`.
        log_likelihood, gap: ln L less that of a perfect fit, and the most that it could be higher.
        status: a `Status`.
        tests: a `HaloTest` for each model.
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
        speeds, *columns = dataclasses.astuple(self.eta)
        rows = [(k, *dataclasses.astuple(v), self.unit_of(k)) for k, v in self.parameters.items()]
        rows += [(f"eta~({v:g} km/s)", *x, "1/day") for v, *x in zip(speeds, *columns, strict=True)]
        for low, high, share in zip(self.ranges, self.ranges[1:], self.weights, strict=False):
            rows.append((f"f1, {low:g} to {high:g} km/s", *dataclasses.astuple(share), "share"))
        rows += [(name, events, *[None] * 4, "events") for name, events in self.backgrounds.items()]
        rows = [tuple("open" if cell == np.inf else cell for cell in row) for row in rows]
        notes = [
            f"{self.status.text}: ln L is within {max(self.gap, 1e-4):.1g} of its maximum",
            f"pointwise intervals, calibrated on {self.toys} simulated experiments",
            f"at {self.wimp_mass:.4g} GeV the data reach from {self.reach[0]:.0f} to "
            f"{self.reach[1]:.0f} km/s; of slower WIMPs they say nothing, so eta~ there has only "
            "a lower bound, and of faster ones only the sum",
        ]
        notes += [
            f"{name} against no model: 2 ln L is lower by {test.statistic:.3g}, "
            f"p = {test.p_value:.2g}"
            for name, test in self.tests.items()
        ]
        header = ("quantity", "best", "68% from", "68% to", "95% from", "95% to", "unit")
        return Table("Halo-independent fit", header, rows, notes)

    def csv_tables(self) -> dict[str, Table]:
        tables = {"": eta_table(vars(self.eta))}
        if self.parameters:
            tables["parameters"] = self._parameter_table(self.parameters.items())
        if self.weights:
            ranges = zip(self.ranges, self.ranges[1:], self.weights, strict=False)
            tables["weights"] = of_rows(
                [{"from [km/s]": a, "to [km/s]": b, **vars(share)} for a, b, share in ranges]
            )
        if self.tests:
            rows = [(name, test.statistic, test.p_value) for name, test in self.tests.items()]
            tables["tests"] = Table("", ("model", "statistic", "p_value"), rows)
        if self.parameters:
            profile = {"mass [GeV]": self.masses, "fall of 2 ln L": self.mass_profile}
            tables["profile"] = of_columns(profile)
        return tables

    def json_fields(self) -> dict[str, Any]:
        fields = self._fields(
            "wimp_mass", "backgrounds", "reach", "toys", "seed", "log_likelihood", "gap"
        )
        return fields | {
            "status": self.status.text,
            "eta": vars(self.eta),
            "parameters": self._parameter_json(self.parameters),
            "weights": {"edges": self.ranges, "shares": [*map(vars, self.weights)]},
            "tests": {
                name: {"statistic": test.statistic, "p_value": test.p_value, "best": test.best}
                for name, test in self.tests.items()
            },
        }


def eta_table(columns: Mapping[str, np.ndarray]) -> Table:
    """Curves of eta~ over the speeds `v`, with their units."""
    units = {"v": " [km/s]", "coverage1": "", "coverage2": ""}
    return of_columns({name + units.get(name, " [1/day]"): x for name, x in columns.items()})
