"""The result of `limit` as plain data, and the tables in which it is printed and exported."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdm.backend.types import T
from jaxdm.ensembles.model import EnsembleModel
from jaxdm.limits.statistics.named import STATISTICS
from jaxdm.results.csv_tables import table_of_columns
from jaxdm.results.display import Table, counted
from jaxdm.results.result import Result

MOST_HALOS_SHOWN = 5
"""Beyond so many halos, tables and figures give only their envelope."""

_FEW_MEMBERS = 20  # of fewer, each is more than the 5% that a 95% range leaves out


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limit(Result):
    """An upper limit on the cross section, or on an interaction's strength, at each WIMP mass.

    Arrays have one value for each mass. Limits are in the `unit`, and are infinite where there is
    no limit. A field that the statistic does not give is None or empty.

    Attributes:
        statistic: the statistic's name, such as "profile".
        cl: the confidence level.
        parameter: what is limited, "cross_section" or "strength".
        unit: that parameter's unit, such as "cm^2".
        mass: the WIMP masses in GeV.
        upper: the upper limit. With no data it is the sensitivity, the median expected limit.
        upper_events: the same in signal events, with each uncertain parameter at its nominal value.
        lower: the lower end of a two-sided interval, which is 0 unless there is a signal.
        unconstrained: the likelihood ratio's limit, before any `power_constraint` raises it.
        expected: the limits from background alone: their `median`, their 68% range from `lo1` to
            `hi1`, and their 95% range from `lo2` to `hi2`.
        p_value: the local chance of so strong a signal from background alone.
        toys: the number of simulated experiments at each tested signal, or 0 if there were none.
        error: the Monte Carlo error of `unconstrained`, or of a sensitivity.
        is_sensitivity: whether there were only detectors, and no data.
        halos: the upper limit for each of several halos. The other fields are the first one's,
            or for an ensemble the weighted medians over its members.
        curves: other limits to draw with it, each as a row of masses and a row of limits.
        power_constraint: the expected limit to which a stronger one was raised: "1sigma", "median"
            or "none".
        statistic_title: what titles call the statistic.
        quantiles: for an ensemble, its members' upper limits: their weighted `median`, their 68%
            range from `lo1` to `hi1`, and their 95% range from `lo2` to `hi2`.
    """

    statistic: str
    cl: float
    parameter: str
    unit: str
    mass: Float[np.ndarray, "masses"]
    upper: Float[np.ndarray, "masses"]
    upper_events: Float[np.ndarray, "masses"]
    lower: Float[np.ndarray, "masses"] | None = None
    unconstrained: Float[np.ndarray, "masses"] | None = None
    expected: dict[str, Float[np.ndarray, "masses"]] = dataclasses.field(default_factory=dict)
    p_value: Float[np.ndarray, "masses"] | None = None
    toys: int = 0
    error: Float[np.ndarray, "masses"] | None = None
    is_sensitivity: bool = False
    halos: dict[str, Float[np.ndarray, "masses"]] = dataclasses.field(default_factory=dict)
    curves: dict[str, Float[np.ndarray, "2 _points"]] = dataclasses.field(default_factory=dict)
    power_constraint: str | None = None
    statistic_title: str | None = None
    quantiles: dict[str, Float[np.ndarray, "masses"]] = dataclasses.field(default_factory=dict)

    @property
    def envelope(self) -> Float[np.ndarray, "2 masses"]:
        """The strongest and the weakest limit over the halos, as two rows in the `unit`."""
        limits = [self.upper, *self.halos.values()]
        return np.stack([np.min(limits, axis=0), np.max(limits, axis=0)])

    @property
    def _title(self) -> str:
        """What the result is, such as "90% upper limit"."""
        kind = "sensitivity" if self.is_sensitivity else "upper limit"
        return f"{100 * self.cl:g}% {kind}"

    @property
    def _method(self) -> str:
        """What titles call the statistic: `statistic_title`, or else the built-in one's title."""
        return self.statistic_title or STATISTICS[self.statistic].title

    @property
    def _envelope_columns(self) -> dict[str, Float[np.ndarray, "masses"]]:
        """The `envelope` as two named columns of a table."""
        strongest, weakest = self.envelope
        return {"strongest": strongest, "weakest": weakest}

    @property
    def _raised_count(self) -> int:
        """The number of masses at which the power constraint raised the limit."""
        if self.unconstrained is None:
            return 0
        return int(np.sum(self.upper > self.unconstrained))

    @property
    def _lower_if_any(self) -> Float[np.ndarray, "masses"] | None:
        """The intervals' lower ends, or None if none is above zero."""
        return self.lower if self.lower is not None and self.lower.any() else None

    def table(self) -> Table:
        """Give the table that is printed, with a row for each mass."""
        if self.quantiles:
            return self._table_of(self._ensemble_columns, {})
        columns = _without_none(
            {
                "mass [GeV]": self.mass,
                "upper": self.upper,
                "in events": self.upper_events,
                "lower": self._lower_if_any,
                "unconstrained": self.unconstrained if self._raised_count else None,
                "Monte Carlo error": self.error,
                "p of no signal": self.p_value,
                "expected": self.expected.get("median"),
                "68% from": self.expected.get("lo1"),
                "68% to": self.expected.get("hi1"),
            }
        )
        halos = self._envelope_columns if len(self.halos) > MOST_HALOS_SHOWN else self.halos
        return self._table_of(columns, halos)

    @property
    def _ensemble_columns(self) -> dict[str, Float[np.ndarray, "masses"]]:
        """The printed columns for an ensemble: the members' quantiles, and some medians."""
        names = {
            "median": "median",
            "lo1": "68% from",
            "hi1": "68% to",
            "lo2": "95% from",
            "hi2": "95% to",
        }
        quantiles = {title: self.quantiles[name] for name, title in names.items()}
        medians = {
            "in events": self.upper_events,
            "lower": self._lower_if_any,
            "p of no signal": self.p_value,
            "expected": None if self.is_sensitivity else self.expected.get("median"),
        }
        return {"mass [GeV]": self.mass, **quantiles, **_without_none(medians)}

    def _table_of(
        self, columns: Mapping[str, np.ndarray], halos: Mapping[str, np.ndarray]
    ) -> Table:
        """Make the printed table from its own columns, and from those that have halos' names."""
        rows = np.stack([*columns.values(), *halos.values()], axis=1).tolist()

        quantity = self.parameter.replace("_", " ")
        if self.unit:
            quantity += f" in {self.unit}"
        return Table(
            title=f"{self._title} on the {quantity}, from {self._method}",
            header=[*columns, *halos],
            rows=[["no limit" if cell == np.inf else cell for cell in row] for row in rows],
            notes=self._notes(),
        )

    def _notes(self) -> list[str]:
        """Give the lines below the printed table, which say how the limit was made."""
        notes = []
        if self.toys:
            notes.append(f"{self.toys} toys at each tested signal")
        elif self.expected and self.statistic in STATISTICS:
            notes.append("asymptotic")
        if raised := self._raised_count:
            floor = "median" if self.power_constraint == "median" else "lower edge"
            notes.append(f"raised to the expected band's {floor} at {raised} of the masses")
        if self.quantiles:
            notes += self._notes_on_ensemble()
        elif len(self.halos) > MOST_HALOS_SHOWN:
            notes.append(
                f"the strongest and the weakest are among {len(self.halos)} halos, and the other "
                f"columns are for {next(iter(self.halos))}"
            )
        notes += self._notes_on_learned_models()
        if self.setup.get("interaction"):
            notes.append(f"interaction: {self.interaction}")
        return notes

    def _notes_on_ensemble(self) -> list[str]:
        """Give the lines that say what the ensemble is, and which of its members have no limit."""
        ensemble, density = self.setup["halo"], self.setup["density"]
        if self._has_prior_for_density:
            at_density = "with the density of the priors"
        elif density is None or isinstance(density, dict):
            at_density = "each at its own density"
        else:
            at_density = f"all at {density:g} GeV/cm^3"
        notes = [
            f"the ranges are those of the {counted(len(self.halos), 'halo')} of "
            f"{ensemble['name']}, "
            f"{at_density}; the other columns are their medians"
        ]
        if ensemble["note"]:
            notes.append(ensemble["note"])
        if 1 < len(self.halos) < _FEW_MEMBERS:
            notes.append(
                "with so few halos the ranges are interpolated between them, and can end far "
                "inside the outermost: see each one's limit in halos, or in the CSV file"
            )
        if blind := int(np.isinf(list(self.halos.values())).sum(axis=0).max()):
            notes.append(f"up to {blind} of the halos have no limit at a mass")
        return notes

    def _notes_on_learned_models(self) -> list[str]:
        """Give the density at which each model of an ensemble was taken, and the model's note."""
        halo, density = self.setup.get("halo"), self.setup.get("density")
        if self.quantiles or not isinstance(halo, dict):
            return []
        described_by_name = halo if self.halos else {"": halo}  # a lone halo has no name
        notes = []
        for key, described in described_by_name.items():
            if not isinstance(described, dict) or described.get("type") != EnsembleModel.__name__:
                continue
            if described["learned"]["density"] is None and not self._has_prior_for_density:
                given = density[key] if isinstance(density, dict) else density
                notes.append(f"the model {described['name']} is taken at {given:g} GeV/cm^3")
            if note := described["learned"].get("note"):
                notes.append(note)
        return notes

    @property
    def _has_prior_for_density(self) -> bool:
        """Whether the priors had a density, which takes the place of any other."""
        return "density" in (self.setup["priors"] or {})

    def csv_tables(self) -> dict[str, Table]:
        """Give the one table that `export` writes, under the key "", with a row for each mass."""
        unit = f" [{self.unit}]" if self.unit else ""
        couplings = self._fields("upper", "lower", "unconstrained", "error")
        couplings |= {f"expected_{name}": values for name, values in self.expected.items()}
        couplings |= {f"halos_{name}": values for name, values in self.quantiles.items()}
        if self.halos:
            couplings |= self._envelope_columns
        columns = {
            "mass [GeV]": self.mass,
            **{name + unit: values for name, values in couplings.items()},
            **self._fields("upper_events", "p_value"),
        }
        halos = {f"upper, {name}{unit}": values for name, values in self.halos.items()}
        return {"": table_of_columns(_without_none(columns), halos)}

    def json_fields(self) -> dict[str, Any]:
        """Give what `export` writes as JSON, without the fields that the statistic lacks."""
        fields = self._fields(
            "statistic", "cl", "parameter", "unit", "mass", "upper", "upper_events"
        )
        fields |= _without_none(
            self._fields("lower", "unconstrained", "p_value", "error", "seed", "power_constraint")
        )
        if self.expected:
            fields |= self._fields("expected", "toys")
        if self.halos:
            fields |= {"halos": self.halos, "envelope": self._envelope_columns}
        if self.quantiles:
            fields |= self._fields("quantiles")
        return fields


def _without_none(values: Mapping[str, T | None]) -> dict[str, T]:
    return {name: value for name, value in values.items() if value is not None}
