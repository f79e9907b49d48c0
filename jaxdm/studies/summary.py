"""From each experiment's fit to a study's summary."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.devices import mapped
from jaxdm.backend.precision import precision
from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import window_bins
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.windowed import PULL, WindowLikelihood, WindowOptions
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.summaries.bands import BOUND_QUANTILES, SPEEDS, Band, curves
from jaxdm.jobs.job import Job
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA
from jaxdm.results.status import Status
from jaxdm.studies.coverage import own_bounds
from jaxdm.studies.plans import Harvest, Plan, Task
from jaxdm.studies.results import ModelWins, Spread, StudyResult, status_counts
from jaxdm.studies.steps import Outcome, padded
from jaxdm.studies.window_plan import WindowPlan

_BLOCK = 2560


def succeeded(status: np.ndarray) -> np.ndarray:
    """The indices of the experiments that gave a fit."""
    good = np.flatnonzero(status < Status.NOT_CONVERGED)
    if not len(good):
        raise InputError(f"no experiment gave a fit: {status_counts(status)}")
    if len(good) < 0.95 * len(status):
        warn(f"the summary leaves out many experiments and may be biased: {status_counts(status)}")
    return good


def spread(values: np.ndarray, best: int, truth: float | None = None, bounds: Any = ()) -> Spread:
    """`bounds` holds each experiment's lo1, hi1 and, if known, lo2, hi2."""
    quantiles = np.quantile(values.astype(float), [0.5, *BOUND_QUANTILES]).tolist()
    intervals = zip(bounds[::2], bounds[1::2], strict=True)
    coverage = [] if truth is None else [np.mean((a <= truth) & (truth <= b)) for a, b in intervals]
    return Spread(float(values[best]), *quantiles, truth, *map(float, coverage))  # type: ignore[call-arg]


def median_points(seen: Points, good: np.ndarray) -> Points:
    """Each window's median speed, f1 and error, over the experiments that have the window."""
    rows = [good[column] for column in seen.valid[good].T]

    def median(values: Any) -> np.ndarray:
        return np.array([np.median(values[r if len(r) else good, i]) for i, r in enumerate(rows)])

    fields: dict[str, Any] = {
        **{k: median(getattr(seen, k)) for k in ("v", "v_low", "v_high", "f1", "shifted_energy")},
        "covariance": np.diag(median(seen.covariance)),
        "valid": np.array([2 * len(r) > len(good) for r in rows]),
        "speed_range": np.median(seen.speed_range[good], axis=0),
        "events": np.asarray(np.median(seen.events[good]), np.int32),
        "status": np.asarray(Status.CONVERGED, np.int32),
    }
    return Points(**fields, speed_error=None)


def _p_median(shared: tuple[Points, WindowOptions, ParameterSpace], u: Array) -> Array:
    """Ln p_median, and Z."""
    likelihood, space = WindowLikelihood(*shared[:2]), shared[2]
    values = space.values(u)
    weight = likelihood.range_weight(space.halo(values), values)
    return jnp.stack([LogPosterior(likelihood, space).log_posterior(u), jnp.asarray(weight)])


def _p_medians(
    points: Points, options: WindowOptions, space: ParameterSpace, u: np.ndarray
) -> np.ndarray:
    return mapped(_p_median, (padded(points, np), options, space), u, 256, block=_BLOCK)


def ranked(
    plan: Plan, task: Task, outcome: Outcome, harvest: Harvest
) -> tuple[np.ndarray, Points | None, float]:
    """The good experiments in order of p_median; the median points, and the best fit's Z.

    The event-level method has no points. The Gaussian with the fits' median and median curvature
    takes the place of their posterior.
    """
    seen, space = harvest.points.get(task.mass_measured), task.fitter.space
    good = succeeded(outcome.status)
    u = outcome.u[good]
    if seen is None:
        offset = u - np.median(u, axis=0)
        curvature = np.linalg.pinv(np.median(outcome.peak.covariance[good].astype(float), axis=0))
        return good[np.argsort(np.einsum("ni,ij,nj->n", offset, curvature, offset))], None, 1.0
    assert isinstance(plan, WindowPlan)
    points = median_points(seen, good)
    log_p, weight = _p_medians(points, plan.options, space, u).T
    order = np.argsort(-log_p, kind="stable")
    return good[order], points, float(weight[order[0]])


def compile_summary(plan: Plan, task: Task) -> None:
    """Compile what `summarize` needs, by calling it on stand-ins."""
    space = task.fitter.space
    centre = np.full((1, len(space.names)), 0.5, precision())
    curves(space, centre)
    plan.world.signal.halo.f1(SPEEDS)
    if isinstance(plan, WindowPlan):
        assert plan.binning is not None
        ones: Any = np.ones(len(window_bins(plan.binning)[0]), precision())
        zero: Any = np.zeros((), np.int32)
        square, pair = ones * ones[:, None], ones[[0, 0]]
        like = Points(ones, ones, ones, ones, square, ones, ones > 0, pair, None, zero, zero)
        _p_medians(like, plan.options, space, centre)


def parameter_spreads(
    space: ParameterSpace, u: np.ndarray, truth: dict[str, float], own: np.ndarray | None = None
) -> dict[str, Spread]:
    """For fits `u` in order of rank, and each one's `own` bounds in the `unmixed` space."""
    values = space.physical(u)
    bounds = space.unmixed.physical(np.zeros((0, *u.shape)) if own is None else own)
    return {k: spread(values[k], 0, truth.get(k), bounds[k]) for k in space.names if k != PULL}


def peak_speeds(f1: np.ndarray) -> np.ndarray:
    """Where each row is highest, from the parabola through its three highest samples."""
    top = np.clip(f1.argmax(axis=1), 1, len(SPEEDS) - 2)
    a, b, c = (f1[np.arange(len(f1)), top + step].astype(float) for step in (-1, 0, 1))
    offset = np.clip((a - c) / np.minimum(2 * (a - 2 * b + c), -1e-30), -1, 1)
    return SPEEDS[top] + offset * (SPEEDS[1] - SPEEDS[0])


def _envelopes(space: ParameterSpace, u: np.ndarray) -> tuple[Band, np.ndarray]:
    """The band of fits that are in order of rank, and each fit's peak."""
    ends = [int(np.ceil(share * len(u))) for share in (ONE_SIGMA, TWO_SIGMA)]
    rows = np.vstack([np.median(u, axis=0), u])
    peaks, lows, highs = [], [[], []], [[], []]  # type: ignore[var-annotated]
    for start in range(0, len(rows), 10 * _BLOCK):
        f1 = curves(space, rows[start : start + 10 * _BLOCK])
        if start == 0:
            median, best, f1, start = f1[0], f1[1], f1[1:], 1
        peaks.append(peak_speeds(f1))
        for end, low, high in zip(ends, lows, highs, strict=True):
            if start <= end:
                low.append(f1[: end - start + 1].min(axis=0))
                high.append(f1[: end - start + 1].max(axis=0))
    edges = [
        e for low, high in zip(lows, highs, strict=True) for e in (np.min(low, 0), np.max(high, 0))
    ]
    return Band(SPEEDS, best, median, *edges), np.concatenate(peaks)


def summarize(
    plan: Plan,
    task: Task,
    harvest: Harvest,
    truth: dict[str, float],
    intervals: str,
    job: Job,
    **about: Any,
) -> StudyResult:
    (outcome,), mass, space = harvest.outcomes, harvest.mass, task.fitter.space
    order, points, weight = ranked(plan, task, outcome, harvest)
    axes = [i for i, name in enumerate(space.names) if name in truth]
    how = intervals, plan.experiment(task), task.fitter.search
    own = own_bounds(*how, space, outcome.peak, order, axes, job)
    parameters = parameter_spreads(space, outcome.u[order], truth, own)
    fits = {name: values for name, values in space.physical(outcome.u).items() if name != PULL}
    if mass is not None:
        fits["mass"] = np.asarray(mass.best, float)
        bounds = (mass.lo1[order], mass.hi1[order])
        parameters["mass"] = spread(fits["mass"][order], 0, truth["mass"], bounds)
    band, peaks = _envelopes(space, outcome.u[order])
    true_f1 = np.asarray(plan.world.signal.halo.f1(SPEEDS))
    rank = np.ones(len(outcome.status))
    rank[order] = np.arange(len(order)) / len(order)
    return StudyResult(
        parameters=parameters,
        peak=spread(peaks, 0, float(peak_speeds(true_f1[None])[0])),
        status=outcome.status,
        fits=fits,
        rank=rank,
        band=band,
        true_f1=true_f1,
        points=points,
        range_weight=weight,
        intervals=intervals,
        units=space.units,
        **about,
    )


def count_wins(outcomes: dict[str, Outcome], **about: Any) -> ModelWins:
    status = np.max([outcome.status for outcome in outcomes.values()], axis=0)
    evidence = {name: np.asarray(o.log_evidence, float) + o.offset for name, o in outcomes.items()}
    winner = np.argmax([*evidence.values()], axis=0)[succeeded(status)]
    wins = {name: float(np.mean(winner == i)) for i, name in enumerate(outcomes)}
    return ModelWins(wins=wins, log_evidence=evidence, status=status, **about)
