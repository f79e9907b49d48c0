"""From each experiment's fit to a study's summary.

`ranking.py` puts the fits in order, the most typical first. This file then finds each parameter's
spread over the experiments, and the band of the speed distribution f1 that the leading fits
enclose. A fit is a point u of the unit cube, where each free number's prior range is mapped onto
[0, 1]. `space.physical` converts such points to the parameters' own units.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdm.backend.precision import precision
from jaxdm.backend.types import AnyArray
from jaxdm.inference.likelihoods.windowed import PULL
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.summaries.bands import BOUND_QUANTILES, SPEEDS, Band, curves
from jaxdm.jobs.job import Job
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA
from jaxdm.studies.coverage import experiment_bounds
from jaxdm.studies.plans import FitTask, Harvest, Plan
from jaxdm.studies.ranking import compile_ranking, rank_fits, succeeded
from jaxdm.studies.results import ModelWins, Spread, StudyResult
from jaxdm.studies.steps import Outcome
from jaxdm.studies.truths.bands import compile_f1_errors, f1_errors
from jaxdm.studies.truths.values import TrueValue, true_members

_CURVES_AT_ONCE = 25_600  # of f1, which are in memory together


def summarize(
    plan: Plan,
    task: FitTask,
    harvest: Harvest,
    truth: Mapping[str, TrueValue],
    intervals: str,
    job: Job,
    **about: Any,
) -> StudyResult:
    """Give the result of a study that fitted one model to many simulated experiments.

    The spreads and the band use only the fits that succeeded. Their `rank` runs from 0, for the
    most typical, towards 1. A failed fit has the rank 1.

    Args:
        plan: the method of analysis, with the simulated truth.
        task: the model that was fitted, with its priors.
        harvest: every experiment's fit and, if the method measures it first, its WIMP mass.
        truth: the true value of each parameter that has one, for all experiments or for each.
        intervals: the kind of each experiment's intervals, whose coverage is measured.
        job: keeps those intervals in its checkpoint, and shares the work among its processes.
        **about: the result's fields that say how it was made, such as `model` and `setup`.
    """
    (outcome,), space = harvest.outcomes, task.space
    ranking = rank_fits(plan, task, outcome, harvest)
    order = ranking.order
    ranked_fits = outcome.peak.u[order]

    axes_with_truth = [axis for axis, name in enumerate(space.names) if name in truth]
    bounds = experiment_bounds(
        intervals, plan.posteriors(task), task.settings, outcome.peak, order, axes_with_truth, job
    )
    varying = {name: value for name, value in truth.items() if isinstance(value, np.ndarray)}
    ranked_truth = {**truth, **{name: values[order] for name, values in varying.items()}}
    parameters = parameter_spreads(space, ranked_fits, ranked_truth, bounds)
    fits = {name: values for name, values in space.physical(outcome.peak.u).items() if name != PULL}
    if (mass := harvest.mass) is not None:  # the windowed method measures it before the fit
        fits["mass"] = np.asarray(mass.best, float)
        mass_bounds = [mass.lo1[order], mass.hi1[order]]
        parameters["mass"] = spread(fits["mass"][order], truth["mass"], mass_bounds)

    band, fitted_peaks = _band_and_peaks(space, ranked_fits)
    members, own_f1 = None, None
    if (truths := plan.world.truths) is None:
        true_f1 = np.asarray(plan.world.signal.halo.f1(SPEEDS))
    else:
        members = true_members(truths, len(outcome.peak.status))
        own_f1 = f1_errors(truths, space, outcome.peak, order)
        true_f1 = own_f1.truths.median
    has_one_halo = own_f1 is None or np.array_equal(own_f1.truths.lo2, own_f1.truths.hi2)
    true_peak = float(_peak_speeds(true_f1[None])[0]) if has_one_halo else None
    errors = {
        name: _error_spread(fits[name][order] - varying[name][order], of_values)
        for name, of_values in parameters.items()
        if name in varying
    }
    rank = np.ones(len(outcome.peak.status))
    rank[order] = np.arange(len(order)) / len(order)
    return StudyResult(
        parameters=parameters,
        peak=spread(fitted_peaks, true_peak),
        status=outcome.peak.status,
        fits=fits,
        rank=rank,
        band=band,
        true_f1=true_f1,
        points=ranking.points,
        range_weight=ranking.range_weight,
        intervals=intervals,
        units=space.units,
        truths=varying,
        errors=errors,
        members=members,
        f1_errors=own_f1,
        **about,
    )


def compile_summary(plan: Plan, task: FitTask) -> None:
    """Compile the curves of f1 and the ranking ahead of time, so that `summarize` need not wait.

    They are run on made-up values of the right shapes, and the results are dropped.
    """
    curves(task.space, np.full((1, len(task.space.names)), 0.5, precision()))
    if plan.world.truths is None:
        plan.world.signal.halo.f1(SPEEDS)
    else:
        compile_f1_errors(plan.world.truths, task.space)
    compile_ranking(plan, task.space)


def spread(
    values: Float[np.ndarray, "experiments"],
    truth: TrueValue | None = None,
    bounds: Sequence[AnyArray] = (),
) -> Spread:
    """Give the median and the central 68.27% and 95.45% ranges of a quantity's fitted `values`.

    The first value, that of the most typical fit, is reported as the best. The coverage is the
    fraction of the experiments whose own interval holds the `truth`, which may differ among them.
    For it, `bounds` has the arrays of those intervals' lower and upper ends at 1 sigma, and then at
    2 sigma if known.
    """
    quantiles = np.quantile(values.astype(float), [0.5, *BOUND_QUANTILES])
    median, lo1, hi1, lo2, hi2 = quantiles.tolist()

    def coverage(ends: Sequence[AnyArray]) -> float | None:
        """Give the fraction of the intervals (low, high) that hold the truth, if both are known."""
        if truth is None or not len(ends):
            return None
        low, high = ends
        return float(np.mean((low <= truth) & (truth <= high)))

    coverage1, coverage2 = coverage(bounds[:2]), coverage(bounds[2:])
    one_truth = None if isinstance(truth, np.ndarray) else truth
    return Spread(float(values[0]), median, lo1, hi1, lo2, hi2, one_truth, coverage1, coverage2)


def _error_spread(errors: Float[np.ndarray, "experiments"], of_values: Spread) -> Spread:
    """Give the spread of fitted less true values, with the coverage that the values have."""
    return dataclasses.replace(
        spread(errors, truth=0.0), coverage1=of_values.coverage1, coverage2=of_values.coverage2
    )


def parameter_spreads(
    space: ParameterSpace,
    ranked_fits: Float[np.ndarray, "experiments parameters"],
    truth: Mapping[str, TrueValue],
    bounds: Float[np.ndarray, "4 experiments parameters"] | None = None,
) -> dict[str, Spread]:
    """Give each free number's spread in the user's unit. The most typical fit comes first.

    `PULL`, the nuisance parameter for the error of a measured WIMP mass, is left out. Any `bounds`
    are the ends lo1, hi1, lo2, hi2 of each experiment's intervals. They are coordinates of
    `space.unmixed`, the unit cube without the priors' correlations.
    """
    values = space.physical(ranked_fits)
    ends = {} if bounds is None else space.unmixed.physical(bounds)
    return {
        name: spread(values[name], truth.get(name), ends.get(name, ()))
        for name in space.names
        if name != PULL
    }


def _peak_speeds(f1: Float[np.ndarray, "curves speeds"]) -> Float[np.ndarray, "curves"]:
    """Give the speed in km/s at which each curve is highest, between the `SPEEDS`.

    The parabola through the highest sample and its two neighbours has its top so many steps on:

        offset = (below - above) / (2 (below - 2 highest + above))
    """
    top = np.clip(f1.argmax(axis=1), 1, len(SPEEDS) - 2)
    rows = np.arange(len(f1))
    below, highest, above = (f1[rows, top + step].astype(float) for step in (-1, 0, 1))
    bend = np.minimum(2 * (below - 2 * highest + above), -1e-30)  # even a flat top bends down
    offset = np.clip((below - above) / bend, -1, 1)
    return SPEEDS[top] + offset * (SPEEDS[1] - SPEEDS[0])


class _Envelope:
    """The lowest and the highest f1 at each speed, among the first `count` curves that it gets."""

    def __init__(self, count: int):
        self._missing = count
        self._lows: list[np.ndarray] = []
        self._highs: list[np.ndarray] = []

    def add(self, f1: Float[np.ndarray, "curves speeds"]) -> None:
        """Widen the envelope to enclose these curves. Any beyond the first `count` are ignored."""
        counted = f1[: self._missing]
        if len(counted):
            self._missing -= len(counted)
            self._lows.append(counted.min(axis=0))
            self._highs.append(counted.max(axis=0))

    @property
    def edges(self) -> tuple[Float[np.ndarray, "speeds"], Float[np.ndarray, "speeds"]]:
        """The lowest and the highest f1 at each speed, which are the edges of a band."""
        return np.min(self._lows, axis=0), np.max(self._highs, axis=0)


def _band_and_peaks(
    space: ParameterSpace, ranked_fits: Float[np.ndarray, "experiments parameters"]
) -> tuple[Band, Float[np.ndarray, "experiments"]]:
    """Give the band that encloses the first 68.27% and 95.45% of the fits, and each fit's peak.

    A peak is the speed in km/s at which a fit's f1 is highest.
    """
    one_sigma = _Envelope(math.ceil(ONE_SIGMA * len(ranked_fits)))
    two_sigma = _Envelope(math.ceil(TWO_SIGMA * len(ranked_fits)))
    median_and_fits = np.vstack([np.median(ranked_fits, axis=0), ranked_fits])
    peaks = []
    for start in range(0, len(median_and_fits), _CURVES_AT_ONCE):
        f1 = curves(space, median_and_fits[start : start + _CURVES_AT_ONCE])
        if start == 0:  # the curve of the median parameters, and then that of the most typical fit
            median, f1 = f1[0], f1[1:]
            best = f1[0]
        peaks.append(_peak_speeds(f1))
        one_sigma.add(f1)
        two_sigma.add(f1)
    return Band(SPEEDS, best, median, *one_sigma.edges, *two_sigma.edges), np.concatenate(peaks)


def count_wins(outcomes: Mapping[str, Outcome], **about: Any) -> ModelWins:
    """Count how often each model has the highest evidence, where all the models gave a fit.

    `outcomes` has each model's fits by its name. Their `offset` is the constant that the log
    likelihood left out. `about` has the result's fields that say how it was made.
    """
    worst_status = np.max([outcome.peak.status for outcome in outcomes.values()], axis=0)
    log_evidence = {
        name: np.asarray(outcome.log_evidence, float) + outcome.offset
        for name, outcome in outcomes.items()
    }
    winners = np.argmax(list(log_evidence.values()), axis=0)[succeeded(worst_status)]
    wins = {name: float(np.mean(winners == index)) for index, name in enumerate(outcomes)}
    return ModelWins(wins=wins, log_evidence=log_evidence, status=worst_status, **about)
