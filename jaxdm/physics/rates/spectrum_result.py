"""A spectrum as plain data, to print, draw or save."""

import dataclasses
from typing import Any

import numpy as np

from jaxdm.results.csv_tables import of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(Result):
    """The `signal` and `background` rates in `unit` at `energy` in keV, in one `target`.

    `events` holds the energies in keV that were recorded or simulated, if any were. A histogram is
    in `bins`, with a pair of edges in keV for each, and `counts`.

    `amplitude` and `peak_day` are those of a `Modulation`; `signal` is then the yearly mean.
    Amplitudes that were `measured` in the `bins` have a row of a value and its error for each.

    For a `BinnedDetector`, `signal` and `background` are the events in the bins with these
    `bin_names`, and `energy` only numbers the bins.
    """

    target: str
    energy: np.ndarray
    signal: np.ndarray
    background: np.ndarray
    unit: str
    events: np.ndarray | None = None
    bins: np.ndarray | None = None
    counts: np.ndarray | None = None
    amplitude: np.ndarray | None = None
    peak_day: np.ndarray | None = None
    measured: np.ndarray | None = None
    bin_names: list[str] | None = None

    def _columns_of_bins(self) -> dict[str, list]:
        assert self.bin_names is not None and self.counts is not None
        events = {"signal": self.signal, "background": self.background, "observed": self.counts}
        return {"bin": self.bin_names} | {name: column.tolist() for name, column in events.items()}

    def table(self) -> Table:
        if self.bin_names is not None:
            in_bins = self._columns_of_bins()
            rows = list(zip(*in_bins.values(), strict=True))
            return Table(f"Events in the bins of {self.target}", list(in_bins), rows)
        if self.events is not None:
            expected = [float(np.trapezoid(y, self.energy)) for y in (self.signal, self.background)]
            header = ("events", "expected signal", "expected background")
            return Table(f"Events in {self.target}", header, [(len(self.events), *expected)])
        columns = {"energy [keV]": self.energy, f"signal [{self.unit}]": self.signal}
        own = {"amplitude": self.amplitude, "day of the peak": self.peak_day}
        columns |= {name: column for name, column in own.items() if column is not None}
        if self.background.any():
            columns[f"background [{self.unit}]"] = self.background
        return Table(
            f"Spectrum in {self.target}", [*columns], np.stack([*columns.values()], 1).tolist()
        )

    def csv_tables(self) -> dict[str, Table]:
        tables = {"": of_columns(self._rate_columns())}
        if self.events is not None:
            tables["events"] = of_columns({"energy_keV": self.events})
        return tables

    def _rate_columns(self) -> dict[str, Any]:
        if self.bin_names is not None:
            return self._columns_of_bins()
        rates = {
            f"{k} [{self.unit}]": getattr(self, k) for k in ("signal", "background", "amplitude")
        }
        columns = {"energy [keV]": self.energy, **rates, "peak_day": self.peak_day}
        return {name: column for name, column in columns.items() if column is not None}

    def json_fields(self) -> dict[str, Any]:
        fields = self._fields("target", "energy", "unit", "background") | {"rate": self.signal}
        if self.amplitude is not None:
            fields |= self._fields("amplitude", "peak_day")
        return fields
