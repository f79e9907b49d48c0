"""Fitting models to all of a study's experiments: for a summary, a comparison or a rank test.

These are the work of `Study.run`, `Study.compare` and `Study.rank_test`. A `Plan` says how the
study's method analyses the experiments, and each of its tasks is a model with its priors.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError
from jaxdm.inference.parameters.models import model_name
from jaxdm.inference.summaries.comparison import (
    Models,
    check_models,
    complete_entry,
    report_joint_priors,
)
from jaxdm.inference.summaries.marginals import check_grid
from jaxdm.jobs.job import Job
from jaxdm.quantities.checks import non_negative, whole_number
from jaxdm.studies.calibration import FEWEST_EXPERIMENTS, RANK_SPEEDS, RankTest, run_rank_test
from jaxdm.studies.plans import FitTask, Harvest, Plan
from jaxdm.studies.results import ModelWins, StudyResult
from jaxdm.studies.running import checked_experiments, run_plan
from jaxdm.studies.summary import compile_summary, count_wins, summarize
from jaxdm.studies.truths.values import TrueValue, check_truth, drawn_truths, true_values

if TYPE_CHECKING:
    from jaxdm.studies.study import Study

_FEWEST_DRAWS = 64  # in each round of a rank test's sampling


class Run(NamedTuple):
    """A run's number of experiments, its seed, the `chunk` that a device takes, and its job."""

    experiments: int
    seed: int
    chunk: int | None
    job: Job


class _Prepared(NamedTuple):
    """A study that is ready to run, with the true value of each parameter that has one."""

    plan: Plan
    task: FitTask
    truth: dict[str, TrueValue]


def fit_model(study: "Study", run: Run) -> StudyResult:
    """Simulate the experiments, fit the study's model to each, and compare with the truth."""
    prepared = _prepare(study, run)
    plan = prepared.plan
    if study.intervals == "marginal":
        check_grid(len(prepared.task.space.names))
    task, harvest = _fit_all(study, run, prepared, lambda: compile_summary(plan, prepared.task))
    about = _about(study, run)
    return summarize(plan, task, harvest, prepared.truth, study.intervals, run.job, **about)


def compare_models(study: "Study", run: Run, models: Models) -> ModelWins:
    """Simulate the experiments, fit all the `models` to each, and count whose evidence wins."""
    if not study._method._fits_models:
        raise InputError(f"the {study._method.name} method has no models to compare")
    if study.intervals != "curvature":
        raise InputError("intervals do not apply to a comparison of models")
    plan = study._plan(run.seed)
    tasks = []
    for entry in check_models(models).values():
        model, model_priors, interaction = complete_entry(entry, study._fitted_interaction)
        priors = {**(study.priors or {}), **model_priors}
        tasks.append(
            plan.task(model, priors, study.search, with_evidence=True, interaction=interaction)
        )
    for name, task in zip(models, tasks, strict=True):
        report_joint_priors(task.space, name)
    study._identify(run.job, plan, tasks, run.experiments, run.seed, models)
    _, harvest = run_plan(plan, tasks, run.experiments, run.chunk, run.job)
    outcomes = dict(zip(models, harvest.outcomes, strict=True))
    drawn = drawn_truths(plan.world.truths, checked_experiments(run.experiments))
    return count_wins(outcomes, **drawn, **study._provenance_fields(run.seed, models=models))


def rank_truths(study: "Study", run: Run, speeds: Numbers | None, draws: int) -> RankTest:
    """Simulate and fit the experiments, and rank each one's truth in its posterior.

    The `speeds` in km/s and the `draws` are those of `Study.rank_test`, and are not checked yet.
    """
    whole_number(run.experiments, "the experiments of a rank test", least=FEWEST_EXPERIMENTS)
    draws = whole_number(draws, "draws", least=_FEWEST_DRAWS)
    if not study._method._fits_models:
        raise InputError(f"the {study._method.name} method has no posterior for a rank test")
    if study.intervals != "curvature":
        raise InputError("intervals do not apply to a rank test, which takes the whole posterior")
    prepared = _prepare(study, run)
    space = prepared.task.space
    if speeds is None:
        speeds = RANK_SPEEDS if space.has_free_halo else ()
    f1_speeds = np.unique(non_negative(speeds, "a speed"))
    if len(f1_speeds) and not space.has_free_halo:
        raise InputError("the fitted halo is fixed, so its f1 has no posterior: leave out speeds")
    if not len(f1_speeds) and prepared.truth.keys().isdisjoint(space.names):
        raise InputError("no free parameter has a true value to rank: give speeds, or a truth")

    task, harvest = _fit_all(study, run, prepared, also_identified_by=(f1_speeds, draws))
    return run_rank_test(
        prepared.plan,
        task,
        harvest.outcomes[0].peak,
        prepared.truth,
        f1_speeds,
        draws,
        run.job,
        **_about(study, run, draws=draws),
    )


def _prepare(study: "Study", run: Run) -> _Prepared:
    """Make the plan and the task, and check the truth against the priors of the fits."""
    if study.model is None:
        raise InputError("this study has no model to fit")
    plan = study._plan(run.seed)
    task = plan.task(
        study.model, study.priors or {}, study.search, interaction=study._fitted_interaction
    )
    if not task.space.names:
        raise InputError("every parameter is fixed: give at least one a prior with a range")
    truth = true_values(study, plan, task.space, checked_experiments(run.experiments))
    check_truth(study, plan, task.space, truth)
    return _Prepared(plan, task, truth)


def _fit_all(
    study: "Study",
    run: Run,
    prepared: _Prepared,
    meanwhile: Callable[[], object] = lambda: None,
    also_identified_by: tuple[object, ...] = (),
) -> tuple[FitTask, Harvest]:
    """Fit every experiment. Give the task as it was run last, with any finer tables, and the fits.

    `meanwhile` is called while the fits compile. `also_identified_by` has any further arguments
    that a checkpoint must match.
    """
    plan, task = prepared.plan, prepared.task
    study._identify(run.job, plan, [task], run.experiments, run.seed, *also_identified_by)
    (final_task,), harvest = run_plan(plan, [task], run.experiments, run.chunk, run.job, meanwhile)
    return final_task, harvest


def _about(study: "Study", run: Run, **more: object) -> dict[str, Any]:
    """Give the fields of a result that say how it was made, with `more` in its `setup`."""
    assert study.model is not None
    return {"model": model_name(study.model), **study._provenance_fields(run.seed, **more)}
