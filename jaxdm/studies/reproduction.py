"""The paper's result tables, computed again and set beside the printed ones."""

import collections
import csv
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdm.backend.precision import precision
from jaxdm.backend.shipped import PAPER_TABLES
from jaxdm.errors import unknown
from jaxdm.inference.parameters.priors import Flat, Gaussian, Prior
from jaxdm.jobs.job import CheckpointFolder, Job
from jaxdm.jobs.packing import Arrays
from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.csv_tables import Row, of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Result
from jaxdm.studies import paper
from jaxdm.studies.study import Study
from jaxdm.studies.summary import parameter_spreads, ranked

STATISTICS = ("best", "median", "lo1", "hi1", "lo2", "hi2")
_LABELS = (
    "table",
    "halo",
    "wimp_mass",
    "background",
    "fit_model",
    "mass_mode",
    "parameter",
    "prior",
)
# Table 16 repeats the next row's 2-sigma range here, against its own median and errors.
_MISPRINT = {"table": 16, "fit_model": "shifted", "mass_mode": "known", "parameter": "v0"}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reproduction(Result):
    """Our results beside the paper's, over so many `experiments` each.

    Each of the `rows` is a dictionary. `table`, `halo`, `wimp_mass` (GeV), `background`,
    `fit_model`, `mass_mode`, `parameter` and `prior` name it, and `failed` counts experiments.
    `best`, `median`, `lo1`, `hi1`, `lo2` and `hi2` are ours, in km/s but for k. `paper` holds the
    printed six, and `difference` ours less those, in units of half the printed 1-sigma range.
    Both are None where the paper has no value, and the difference also for a misprint.
    """

    experiments: int
    rows: list[Row]

    def differences(self, *statistics: str) -> np.ndarray:
        """The differences in sigma of these statistics, but for the `best` k, which is noise."""
        return np.array(
            [
                row["difference"][name]
                for row in self.rows
                for name in statistics
                if row["difference"][name] is not None and (row["parameter"], name) != ("k", "best")
            ]
        )

    def table(self) -> Table:
        def cells(row: Row) -> list[Any]:
            names = [row[key] for key in ("table", "fit_model", "mass_mode", "parameter", "prior")]
            pairs = [_pair(row[key], row["paper"][key]) for key in STATISTICS]
            return [
                *names,
                *pairs,
                f"{row['difference']['median']:+.2f}",
                self.unit_of(row["parameter"]),
            ]

        def largest(*statistics: str) -> str:
            return f"{np.abs(self.differences(*statistics)).max():.2f}"

        ranges = ("68% from", "68% to", "95% from", "95% to")
        names = ("table", "model", "mass", "parameter", "prior")
        rms = np.sqrt(np.mean(self.differences("median") ** 2))
        note = (
            f"largest differences in sigma: median {largest('median')} (rms {rms:.2f}), best "
            f"{largest('best')}, 68% bounds {largest('lo1', 'hi1')}, 95% bounds "
            f"{largest('lo2', 'hi2')}"
        )
        return Table(
            f"Ours / the paper's (arXiv:1403.5610), from {self.experiments} experiments",
            (*names, "best", "median", *ranges, "median off [sigma]", "unit"),
            [cells(row) for row in self.rows],
            [note],
        )

    def csv_tables(self) -> dict[str, Table]:
        def flat(row: Row) -> Row:
            labels = {k: v for k, v in row.items() if k not in (*STATISTICS, "paper", "difference")}
            cells = {f"{k} [GeV]" if k == "wimp_mass" else k: v for k, v in labels.items()}
            for name in STATISTICS:
                cells |= {name: row[name], f"{name}_paper": row["paper"][name]}
                cells[f"{name}_difference [sigma]"] = row["difference"][name]
            return cells | {"unit": self.unit_of(row["parameter"])}

        return {"": of_rows([flat(row) for row in self.rows])}

    def json_fields(self) -> dict[str, Any]:
        return self._fields("experiments", "seed", "rows")


def _pair(ours: float, printed: float | None) -> str:
    digits = 1 if abs(ours) >= 4 else 2
    return f"{ours:.{digits}f} / " + ("-" if printed is None else f"{printed:.{digits}f}")


def reproduce(
    tables: Sequence[int] | None = None,
    experiments: int = 5000,
    seed: int = 0,
    *,
    progress: bool = True,
    checkpoint: CheckpointFolder = None,
) -> Reproduction:
    """Compute the paper's result tables, or those numbered in `tables`. Speeds are in km/s.

    Each population of experiments is simulated once, and all its fits share the events.
    `checkpoint` is as in `Study.run`.
    """
    printed = _printed_rows()
    known = sorted({row["table"] for row in printed})
    for number in tables or ():
        if number not in known:
            raise unknown("result table", number, map(str, known))
    printed = [row for row in printed if not tables or row["table"] in tables]
    setup = {"tables": list(tables or known), "precision": precision()}
    computed = {}
    with Job("reproduce", checkpoint, progress) as job:
        job.identify((setup, experiments, seed))
        for population, rows in _grouped(printed, _population_of).items():
            compute = functools.partial(_population, rows, experiments, seed, job)
            for row, ours, failed in zip(rows, *job.once(population, compute), strict=True):
                computed[id(row)] = _beside(row, ours, int(failed))
    rows = [computed[id(row)] for row in printed]
    return job.finished(Reproduction(experiments=experiments, rows=rows, seed=seed, setup=setup))


def _printed_rows() -> list[Row]:
    def typed(key: str, text: str) -> Any:
        if key in ("halo", "fit_model", "mass_mode", "parameter", "prior"):
            return text
        return int(text) if key == "table" else float(text) if text else None

    with PAPER_TABLES.open(newline="", encoding="utf-8") as file:
        return [
            {key: typed(key, text) for key, text in row.items()} for row in csv.DictReader(file)
        ]


def _grouped(rows: list[Row], key: Any) -> dict[tuple, list[Row]]:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _population_of(row: Row) -> tuple[str, float, float]:
    return row["halo"], row["wimp_mass"], row["background"]


def _fit_of(row: Row) -> tuple[str, str, str | None]:
    """What the rows of one fit share. Only one-parameter models are fitted with both priors."""
    alone = row["fit_model"] in ("simple", "shifted_v0")
    return row["fit_model"], row["mass_mode"], row["prior"] if alone else None


def _prior(row: Row) -> Prior:
    ends = row["scan_min"], row["scan_max"]
    return (
        Flat(*ends)
        if row["prior"] == "flat"
        else Gaussian(row["prior_mean"], row["prior_sigma"], *ends)
    )


def _population(rows: list[Row], experiments: int, seed: int, job: Job) -> Arrays:
    """For each printed row of one population: our `STATISTICS`, and the failed experiments."""
    halo, mass, background = population = _population_of(rows[0])
    q_max, binning = paper.energy_range(mass)
    detector, *pair = (
        Detector(target, 0.0, q_max, form_factor=paper.FORM_FACTOR)
        for target in (paper.TARGET, *paper.MASS_TARGETS)
    )
    plan = Study(
        detector,
        paper.halo(halo),
        mass,
        expected=paper.EVENTS,
        background_fraction=background,
        mass_detectors=pair,
        binning=binning,
        mass_cuts=paper.MASS_CUTS,
        **paper.OPTIONS,
    )._plan(seed)
    fits, tasks = _grouped(rows, _fit_of), []
    for (name, mass_mode, _), group in fits.items():
        model, priors = paper.MODELS[name], {row["parameter"]: _prior(row) for row in group}
        tasks.append(plan.task(model, paper.uncut(model, priors), known_mass=mass_mode == "known"))
    tasks, harvest = plan.run(tasks, experiments, None, job, name=population)
    ours, failed = np.empty((len(rows), len(STATISTICS))), np.empty(len(rows), int)
    for group, task, outcome in zip(fits.values(), tasks, harvest.outcomes, strict=True):
        order = ranked(plan, task, outcome, harvest)[0]
        spreads = parameter_spreads(task.fitter.space, outcome.u[order], {})
        for row in group:
            ours[rows.index(row)] = [getattr(spreads[row["parameter"]], s) for s in STATISTICS]
            failed[rows.index(row)] = experiments - len(order)
    return [ours, failed]


def _beside(row: Row, statistics: np.ndarray, failed: int) -> Row:
    """A printed row's labels with our `statistics`, the printed ones and their differences."""
    labels = {name: row[name] for name in _LABELS} | {"failed": failed}
    ours = dict(zip(STATISTICS, statistics.tolist(), strict=True))
    printed, sigma = {name: row[name] for name in STATISTICS}, (row["hi1"] - row["lo1"]) / 2
    misprinted = ("lo2", "hi2") if _MISPRINT.items() <= row.items() else ()
    difference = {
        name: None if value is None or name in misprinted else (ours[name] - value) / sigma
        for name, value in printed.items()
    }
    return labels | ours | {"paper": printed, "difference": difference}
