"""A limit as plain data."""

import dataclasses
from typing import Any

import numpy as np

from jaxdm.limits.statistics.named import STATISTICS
from jaxdm.results.csv_tables import of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import Result

MOST_HALOS_SHOWN = 5
"""Beyond so many, tables and figures give only the halos' envelope."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limit(Result):
    """The `upper` limit on a `parameter` in its `unit`, at each `mass` in GeV.

    That is the cross section in cm^2, or an interaction's strength. It is infinite where there is
    no limit. With no events it is the sensitivity, the median of the `expected` limits.

    Attributes:
        statistic, statistic_title: the statistic's name, and what a title calls it.
        upper_events: the same in signal events, with each uncertain parameter at its nominal value.
        lower: the lower end of a two-sided interval, which is 0 unless there is a signal.
        unconstrained: the profile likelihood's limit, before any `power_constraint` raises it.
        expected: the `median`, `lo1`, `hi1`, `lo2` and `hi2` of its limits from background alone.
        p_value: its local chance of so strong a signal from background alone.
        toys, error: the toys at each tested signal, and the Monte Carlo error of `unconstrained`.
        halos: the upper limit for each of several halos. The other fields are the first one's.
        curves: others to draw with it, each as a row of masses and a row of limits.
    """

    statistic: str
    cl: float
    parameter: str
    unit: str
    mass: np.ndarray
    upper: np.ndarray
    upper_events: np.ndarray
    lower: np.ndarray | None = None
    unconstrained: np.ndarray | None = None
    expected: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    p_value: np.ndarray | None = None
    toys: int = 0
    error: np.ndarray | None = None
    is_sensitivity: bool = False
    halos: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    power_constraint: str | None = None
    statistic_title: str | None = None

    @property
    def envelope(self) -> np.ndarray:
        """A row of the strongest and a row of the weakest limit, over the halos."""
        every = [self.upper, *self.halos.values()]
        return np.stack([np.min(every, axis=0), np.max(every, axis=0)])

    @property
    def _title(self) -> str:
        return f"{100 * self.cl:g}% {'sensitivity' if self.is_sensitivity else 'upper limit'}"

    @property
    def _method(self) -> str:
        """The statistic's title, which older files do not hold."""
        return self.statistic_title or STATISTICS[self.statistic].title

    def table(self) -> Table:
        columns = {"mass [GeV]": self.mass, "upper": self.upper, "in events": self.upper_events}
        has_lower = self.lower is not None and self.lower.any()
        more = {"lower": self.lower if has_lower else None}
        if self.unconstrained is not None and (self.upper > self.unconstrained).any():
            more["unconstrained"] = self.unconstrained
        more["Monte Carlo error"] = self.error
        more |= {"p of no signal": self.p_value, "expected": self.expected.get("median")}
        more |= {"68% from": self.expected.get("lo1"), "68% to": self.expected.get("hi1")}
        columns |= {name: column for name, column in more.items() if column is not None}
        halos = self.halos
        if len(halos) > MOST_HALOS_SHOWN:
            halos = self._envelope_columns
        rows = np.stack([*columns.values(), *halos.values()], axis=1).tolist()
        name = self.parameter.replace("_", " ") + f" in {self.unit}" * bool(self.unit)
        return Table(
            f"{self._title} on the {name}, from {self._method}",
            [*columns, *halos],
            [["no limit" if cell == np.inf else cell for cell in row] for row in rows],
            self._notes(),
        )

    def _notes(self) -> list[str]:
        notes = []
        if self.toys:
            notes.append(f"{self.toys} toys at each tested signal")
        elif self.expected and self.statistic in STATISTICS:
            notes.append("asymptotic")
        if self.unconstrained is not None and (raised := self.upper > self.unconstrained).any():
            floor = "lower edge" if self.power_constraint != "median" else "median"
            notes.append(f"raised to the expected band's {floor} at {raised.sum()} of the masses")
        if len(self.halos) > MOST_HALOS_SHOWN:
            notes.append(
                f"the strongest and the weakest are among {len(self.halos)} halos, and the other "
                f"columns are for {next(iter(self.halos))}"
            )
        if self.setup.get("interaction"):
            notes.append(f"interaction: {self.interaction}")
        return notes

    def csv_tables(self) -> dict[str, Table]:
        unit = f" [{self.unit}]" if self.unit else ""
        sizes = self._fields("upper", "lower", "unconstrained", "error")
        sizes |= {f"expected_{name}": values for name, values in self.expected.items()}
        if self.halos:
            sizes |= self._envelope_columns
        columns = {"mass [GeV]": self.mass} | {name + unit: x for name, x in sizes.items()}
        columns |= self._fields("upper_events", "p_value")
        halos = {f"upper, {name}{unit}": values for name, values in self.halos.items()}
        return {"": of_columns({k: v for k, v in columns.items() if v is not None}, halos)}

    def json_fields(self) -> dict[str, Any]:
        fields = self._fields(
            "statistic", "cl", "parameter", "unit", "mass", "upper", "upper_events"
        )
        optional = self._fields(
            "lower", "unconstrained", "p_value", "error", "seed", "power_constraint"
        )
        fields |= {name: value for name, value in optional.items() if value is not None}
        if self.expected:
            fields |= self._fields("expected", "toys")
        if self.halos:
            fields |= {"halos": self.halos, "envelope": self._envelope_columns}
        return fields

    @property
    def _envelope_columns(self) -> dict[str, np.ndarray]:
        return dict(zip(("strongest", "weakest"), self.envelope, strict=True))
