"""The result tables of the paper, Shan (arXiv:1403.5610), computed again beside the printed ones.

Each scenario of the paper, which is a halo with a WIMP mass and a background, becomes one study of
the windowed method, which estimates the speed distribution in windows of energy and fits those
points. All the fits that the tables print for a scenario share that study's experiments.

A row of a table gives six `STATISTICS` of one parameter over the experiments: its `best` value,
that of the most typical fit, its `median`, and the ends of its central 1- and 2-sigma ranges. The
parameters are speeds, but for k, the modified Maxwellian's exponent.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdm.backend.precision import precision
from jaxdm.backend.types import T
from jaxdm.errors import unknown
from jaxdm.jobs.job import CheckpointFolder, Job
from jaxdm.jobs.packing import Arrays
from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.csv_tables import Row, table_of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Result
from jaxdm.studies import paper
from jaxdm.studies.printed_tables import STATISTICS, PrintedRow, Scenario, read_printed_rows
from jaxdm.studies.ranking import rank_fits
from jaxdm.studies.running import run_plan
from jaxdm.studies.study import Study
from jaxdm.studies.summary import parameter_spreads


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reproduction(Result):
    """Our results beside those of Shan (arXiv:1403.5610), as `reproduce` gives them.

    Attributes:
        experiments: how many were simulated for each row.
        rows: a dictionary for each row of the paper's tables. `table`, `halo`, `wimp_mass` (GeV),
            `background`, `fit_model`, `mass_mode`, `parameter` and `prior` name it, and `failed`
            counts experiments. `best`, `median`, `lo1`, `hi1`, `lo2` and `hi2` are ours, in km/s
            but for k. `paper` holds the printed six, and `difference` ours less those, in units of
            half the printed 1-sigma range. Both are None where the paper has no value, and the
            difference also for a misprint.
    """

    experiments: int
    rows: list[Row]

    def differences(self, *statistics: str) -> Float[np.ndarray, "differences"]:
        """Collect our differences from the paper, but not that of the `best` k, which is noise.

        Args:
            *statistics: any of "best", "median", "lo1", "hi1", "lo2" and "hi2".

        Returns:
            A flat array of those that exist, in units of half the printed 1-sigma range.
        """
        return np.array(
            [
                row["difference"][name]
                for row in self.rows
                for name in statistics
                if row["difference"][name] is not None and (row["parameter"], name) != ("k", "best")
            ]
        )

    def table(self) -> Table:
        """Make the printed table, in which each cell has our value and then the paper's."""

        def cells(row: Row) -> list[object]:
            """Give the printed cells of one of the `rows`."""
            names = [row[key] for key in ("table", "fit_model", "mass_mode", "parameter", "prior")]
            pairs = [_ours_and_printed(row[name], row["paper"][name]) for name in STATISTICS]
            median_off = f"{row['difference']['median']:+.2f}"
            return [*names, *pairs, median_off, self.unit_of(row["parameter"])]

        def largest(*statistics: str) -> str:
            """Write the largest absolute difference from the paper among these statistics."""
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
        """Make the one table for CSV, with columns for ours, the paper's and their difference."""

        def flattened(row: Row) -> Row:
            """Give one of the `rows` with its nested dictionaries spread over columns."""
            cells = {}
            for key, value in row.items():
                if key not in (*STATISTICS, "paper", "difference"):
                    cells["wimp_mass [GeV]" if key == "wimp_mass" else key] = value
            for name in STATISTICS:
                cells[name] = row[name]
                cells[f"{name}_paper"] = row["paper"][name]
                cells[f"{name}_difference [sigma]"] = row["difference"][name]
            return cells | {"unit": self.unit_of(row["parameter"])}

        return {"": table_of_rows([flattened(row) for row in self.rows])}

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which has all the `rows`."""
        return self._fields("experiments", "seed", "rows")


def _ours_and_printed(ours: float, printed: float | None) -> str:
    """Write two values as "ours / printed", with a further digit for a small one such as k."""
    digits = 1 if abs(ours) >= 4 else 2
    printed_text = "-" if printed is None else f"{printed:.{digits}f}"
    return f"{ours:.{digits}f} / {printed_text}"


def reproduce(
    tables: Sequence[int] | None = None,
    experiments: int = 5000,
    seed: int = 0,
    *,
    progress: bool = True,
    checkpoint: CheckpointFolder = None,
) -> Reproduction:
    """Compute the result tables of Shan (arXiv:1403.5610) again, beside the printed values.

    Each scenario's experiments are simulated once, and all its fits share their events.

    Args:
        tables: the numbers of the paper's tables; by default all that have results.
        experiments: how many to simulate for each scenario.
        seed, progress, checkpoint: as in `Study.run`.

    Returns:
        A `Reproduction`, with speeds in km/s.
    """
    printed = read_printed_rows()
    known = sorted({row.table for row in printed})
    for number in tables or ():
        if number not in known:
            raise unknown("result table", number, map(str, known))
    if tables:
        printed = [row for row in printed if row.table in tables]
    setup = {"tables": list(tables or known), "precision": precision()}

    compared = {}
    with Job("reproduce", checkpoint, progress) as job:
        job.identify((setup, experiments, seed))
        for scenario, indices in _indices_by(lambda row: row.scenario, printed).items():
            of_scenario = [printed[index] for index in indices]
            compute = functools.partial(_run_scenario, of_scenario, experiments, seed, job)
            statistics, failed = job.once(scenario, compute)  # unless the checkpoint has them
            for index, ours, count in zip(indices, statistics, failed, strict=True):
                compared[index] = _compared_row(printed[index], ours, int(count))
    rows = [compared[index] for index in range(len(printed))]
    return job.finished(Reproduction(experiments=experiments, rows=rows, seed=seed, setup=setup))


def _indices_by(key: Callable[[PrintedRow], T], rows: Sequence[PrintedRow]) -> dict[T, list[int]]:
    """Group the rows' indices by a key, in the order in which the keys first appear."""
    groups = collections.defaultdict(list)
    for index, row in enumerate(rows):
        groups[key(row)].append(index)
    return groups


def _study_of(scenario: Scenario) -> Study:
    """Set up a scenario with the paper's detectors and conventions, but with no model yet."""
    q_max, binning = paper.energy_range(scenario.wimp_mass)
    detector, *mass_detectors = (
        Detector(target, 0.0, q_max, form_factor=paper.FORM_FACTOR)
        for target in (paper.TARGET, *paper.MASS_TARGETS)
    )
    return Study(
        detector,
        paper.halo(scenario.halo),
        scenario.wimp_mass,
        expected=paper.EVENTS,
        background_fraction=scenario.background,
        mass_detectors=mass_detectors,
        binning=binning,
        mass_cuts=paper.MASS_CUTS,
        **paper.OPTIONS,
    )


def _run_scenario(rows: list[PrintedRow], experiments: int, seed: int, job: Job) -> Arrays:
    """Run all the fits of one scenario's printed rows, on the same experiments.

    This gives two arrays over the rows: our `STATISTICS`, and the number of failed experiments.
    The `job` shows the progress and keeps any checkpoint.
    """
    scenario = rows[0].scenario
    plan = _study_of(scenario)._plan(seed)
    rows_by_fit = _indices_by(lambda row: row.fit, rows)
    tasks = []
    for fit, indices in rows_by_fit.items():
        model = paper.MODELS[fit.model]
        priors = paper.without_v_max(model, {rows[i].parameter: rows[i].prior for i in indices})
        tasks.append(plan.task(model, priors, known_mass=fit.mass_mode == "known"))
    tasks, harvest = run_plan(plan, tasks, experiments, chunk=None, job=job, name=scenario)

    statistics, failed = np.empty((len(rows), len(STATISTICS))), np.empty(len(rows), int)
    for indices, task, outcome in zip(rows_by_fit.values(), tasks, harvest.outcomes, strict=True):
        # The experiments that gave a fit, the most typical first. `peak.u` has their best fits.
        order = rank_fits(plan, task, outcome, harvest).order
        spreads = parameter_spreads(task.space, outcome.peak.u[order], truth={})
        for index in indices:
            spread = spreads[rows[index].parameter]
            statistics[index] = [getattr(spread, name) for name in STATISTICS]
            failed[index] = experiments - len(order)
    return [statistics, failed]


def _compared_row(row: PrintedRow, statistics: Float[np.ndarray, "6"], failed: int) -> Row:
    """Make one of a `Reproduction`'s rows, from a printed row and our `STATISTICS` for it."""
    ours = dict(zip(STATISTICS, statistics.tolist(), strict=True))
    difference: dict[str, float | None] = {}
    for name, printed in row.statistics.items():
        if printed is None or name in row.misprints:
            difference[name] = None
        else:
            difference[name] = (ours[name] - printed) / row.sigma
    return {
        "table": row.table,
        **row.scenario._asdict(),
        "fit_model": row.fit_model,
        "mass_mode": row.mass_mode,
        "parameter": row.parameter,
        "prior": row.prior_kind,
        "failed": failed,
        **ours,
        "paper": row.statistics,
        "difference": difference,
    }
