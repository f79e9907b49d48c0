"""The result tables that Shan (arXiv:1403.5610) prints, from the CSV file that jaxdm ships."""

import csv
from typing import NamedTuple

from jaxdm.backend.shipped import PAPER_TABLES
from jaxdm.inference.parameters.priors import Flat, Gaussian, Prior

STATISTICS = ("best", "median", "lo1", "hi1", "lo2", "hi2")
"""What a table gives of a parameter over many simulated experiments: its value in the most typical
one, its median, and the ends of its central 1- and 2-sigma ranges."""


class Scenario(NamedTuple):
    """What is simulated. The paper's tables for one scenario share their experiments."""

    halo: str  # a key of `paper.MODELS`
    wimp_mass: float  # in GeV
    background: float  # its share of the events


class FitChoice(NamedTuple):
    """What tells the fits of one scenario apart. A fit has a row for each of its parameters."""

    model: str  # a key of `paper.MODELS`
    mass_mode: str  # "known" or "reconstructed"
    prior_kind: str | None  # "flat" or "gaussian", for the models that are fitted with both


class PrintedRow(NamedTuple):
    """One parameter of one fit in the paper's tables.

    Attributes:
        table: the table's number.
        scenario: what was simulated.
        fit_model, mass_mode: what was fitted, and whether the WIMP mass was known.
        parameter: the parameter's name.
        prior_kind, prior: "flat" or "gaussian", and that prior over the scanned range.
        statistics: the printed `STATISTICS`, of which any but the 1-sigma range may be None.
    """

    table: int
    scenario: Scenario
    fit_model: str
    mass_mode: str
    parameter: str
    prior_kind: str
    prior: Prior
    statistics: dict[str, float | None]

    @property
    def fit(self) -> FitChoice:
        """The fit that the row belongs to. Only one-parameter models get both kinds of prior."""
        has_one_parameter = self.fit_model in ("simple", "shifted_v0")
        prior_kind = self.prior_kind if has_one_parameter else None
        return FitChoice(self.fit_model, self.mass_mode, prior_kind)

    @property
    def sigma(self) -> float:
        """Half the printed 1-sigma range, which is the unit of jaxdm's differences from the row."""
        low, high = self.statistics["lo1"], self.statistics["hi1"]
        assert low is not None and high is not None
        return (high - low) / 2

    @property
    def misprints(self) -> tuple[str, ...]:
        """The names of this row's misprinted `STATISTICS`, which are not compared with jaxdm's."""
        # Table 16 repeats the next row's 2-sigma range here, against its own median and errors.
        place = self.table, self.fit_model, self.mass_mode, self.parameter
        return ("lo2", "hi2") if place == (16, "shifted", "known", "v0") else ()


def read_printed_rows() -> list[PrintedRow]:
    """Read the rows of all the paper's result tables, in their order."""
    with PAPER_TABLES.open(newline="", encoding="utf-8") as file:
        return [_parsed(cells) for cells in csv.DictReader(file)]


def _parsed(cells: dict[str, str]) -> PrintedRow:
    """Make a row from the text in each column of the file."""
    return PrintedRow(
        table=int(cells["table"]),
        scenario=Scenario(cells["halo"], float(cells["wimp_mass"]), float(cells["background"])),
        fit_model=cells["fit_model"],
        mass_mode=cells["mass_mode"],
        parameter=cells["parameter"],
        prior_kind=cells["prior"],
        prior=_prior(cells),
        statistics={name: float(cells[name]) if cells[name] else None for name in STATISTICS},
    )


def _prior(cells: dict[str, str]) -> Prior:
    """Make a row's prior, which is cut to the range that the paper scans."""
    low, high = float(cells["scan_min"]), float(cells["scan_max"])
    if cells["prior"] == "flat":
        return Flat(low, high)
    return Gaussian(float(cells["prior_mean"]), float(cells["prior_sigma"]), low, high)
