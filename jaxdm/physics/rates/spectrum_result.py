"""A spectrum as plain data, to print, draw or save."""

import dataclasses
from typing import Any

import numpy as np

from jaxdm.results.csv_tables import table_of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(Result):
    """The expected spectrum of one detector, with any data to compare it with.

    For a `BinnedDetector`, `signal` and `background` are the events in its bins, and `energy` only
    numbers the bins.

    Attributes:
        target: the name of the target.
        energy: the measured energies in keV at which the rates are given.
        signal: the signal's rate at each energy. With an `amplitude`, it is the yearly mean.
        background: the rate of all the backgrounds together at each energy.
        unit: the unit of the rates, such as "events / keV".
        events: the energies in keV that were recorded or simulated, if any were.
        bins: a pair of edges in keV for each bin of a histogram or of measured amplitudes.
        counts: the events that were counted in each bin.
        amplitude: the amplitude of the signal's yearly modulation at each energy, in `unit`.
        peak_day: the day of the year on which the modulation peaks, at each energy.
        measured: a row for each bin, with a measured amplitude and its error.
        bin_names: the names of a `BinnedDetector`'s bins.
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

    def table(self) -> Table:
        """Return the table that is printed.

        It has a row for each bin of a `BinnedDetector`, one row of totals if there are `events`,
        and otherwise a row for each energy.
        """
        if self.bin_names is not None:
            columns = self._columns_of_bins()
            rows = list(zip(*columns.values(), strict=True))
            return Table(f"Events in the bins of {self.target}", list(columns), rows)
        if self.events is not None:
            header = ("events", "expected signal", "expected background")
            signal_events = float(np.trapezoid(self.signal, self.energy))
            background_events = float(np.trapezoid(self.background, self.energy))
            totals = (len(self.events), signal_events, background_events)
            return Table(f"Events in {self.target}", header, [totals])
        return self._table_of_rates()

    def _table_of_rates(self) -> Table:
        """Tabulate the signal, any modulation, and the background unless it is zero."""
        columns = {"energy [keV]": self.energy, f"signal [{self.unit}]": self.signal}
        if self.amplitude is not None:
            columns["amplitude"] = self.amplitude
        if self.peak_day is not None:
            columns["day of the peak"] = self.peak_day
        if self.background.any():
            columns[f"background [{self.unit}]"] = self.background
        rows = np.stack(list(columns.values()), axis=1).tolist()
        return Table(f"Spectrum in {self.target}", list(columns), rows)

    def _columns_of_bins(self) -> dict[str, list]:
        """Return the name, the expected events and the observed ones of a detector's own bins."""
        assert self.bin_names is not None and self.counts is not None
        return {
            "bin": self.bin_names,
            "signal": self.signal.tolist(),
            "background": self.background.tolist(),
            "observed": self.counts.tolist(),
        }

    def csv_tables(self) -> dict[str, Table]:
        """Return the tables that `export` writes as CSV, one for each file.

        The main table has the key "", and holds the rates or a `BinnedDetector`'s events in each
        bin. If there are `events`, a second table with the key "events" lists their energies.
        """
        if self.bin_names is not None:
            tables = {"": table_of_columns(self._columns_of_bins())}
        else:
            tables = {"": table_of_columns(self._csv_columns_of_rates())}
        if self.events is not None:
            tables["events"] = table_of_columns({"energy_keV": self.events})
        return tables

    def _csv_columns_of_rates(self) -> dict[str, np.ndarray]:
        """Return the columns of the CSV file by their headers, with any modulation among them."""
        columns = {
            "energy [keV]": self.energy,
            f"signal [{self.unit}]": self.signal,
            f"background [{self.unit}]": self.background,
        }
        if self.amplitude is not None:
            columns[f"amplitude [{self.unit}]"] = self.amplitude
        if self.peak_day is not None:
            columns["peak_day"] = self.peak_day
        return columns

    def json_fields(self) -> dict[str, Any]:
        """Return what `export` writes as JSON: the rates, the signal's as "rate", but no data."""
        fields = self._fields("target", "energy", "unit", "background") | {"rate": self.signal}
        if self.amplitude is not None:
            fields |= self._fields("amplitude", "peak_day")
        return fields
