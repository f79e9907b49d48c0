"""Ranking a study's best fits, from the most typical to the least.

The windowed method estimates one point of the speed distribution f1 from each window, which is a
range of recoil energy. Its ranking follows Shan (arXiv:1403.5610). Each window's median speed, f1
and error over the experiments make one set of points, whose posterior is called p_median. The fits
are ranked by p_median at their parameters. The event-level method has no points, so a Gaussian
around the median fit takes that place.

A fit is a point u of the unit cube, where each free number's prior range is mapped onto [0, 1].
The events cover only some speeds, so the points estimate the speed distribution f1 over a factor Z,
the `range_weight`: the integral of the halo's mean inverse speed over the speeds that are covered.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.devices import mapped
from jaxdm.backend.precision import precision
from jaxdm.backend.types import AnyArray
from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import window_bins
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.windowed import WindowLikelihood, WindowOptions
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.results.status import Status, has_failed
from jaxdm.studies.plans import FitTask, Harvest, Plan
from jaxdm.studies.results import status_counts
from jaxdm.studies.steps import Outcome
from jaxdm.studies.window_plan import WindowPlan
from jaxdm.studies.window_steps import padded

_LEAST_SUCCESS = 0.95  # the share of experiments that must give a fit, for there to be no warning
_FITS_PER_CALL = 2560


def succeeded(status: Int[np.ndarray, "experiments"]) -> Int[np.ndarray, "good"]:
    """Give the indices of the experiments with a fit. Warn if many failed, and raise if all did."""
    good = np.flatnonzero(~has_failed(status))
    if not len(good):
        raise InputError(f"no experiment gave a fit: {status_counts(status)}")
    if len(good) < _LEAST_SUCCESS * len(status):
        warn(f"the summary leaves out many experiments and may be biased: {status_counts(status)}")
    return good


class Ranking(NamedTuple):
    """The order of a study's fits.

    Attributes:
        order: the indices of the experiments that gave a fit, the most typical first.
        points: the median points of the windowed method.
        range_weight: the first fit's Z, for which those points estimate f1 / Z.
    """

    order: Int[np.ndarray, "good"]
    points: Points | None = None
    range_weight: float = 1.0


def rank_fits(plan: Plan, task: FitTask, outcome: Outcome, harvest: Harvest) -> Ranking:
    """Rank the fits in one task's `outcome`, and leave out the experiments that failed.

    The `plan` tells which method made the fits, and the `task` has their model. The `harvest` is
    all that the run kept, from which the windowed method takes each experiment's points.
    """
    good = succeeded(outcome.peak.status)
    u = outcome.peak.u[good]
    if not isinstance(plan, WindowPlan):
        return Ranking(good[np.argsort(_distances_from_median(u, outcome.peak.covariance[good]))])
    points = _median_points(harvest.points[task.mass_measured], good)
    log_p_median, range_weights = _p_medians(points, plan.options, task.space, u).T
    order = np.argsort(-log_p_median, kind="stable")
    return Ranking(good[order], points, float(range_weights[order[0]]))


def _distances_from_median(
    u: Float[np.ndarray, "fits parameters"],
    covariances: Float[np.ndarray, "fits parameters parameters"],
) -> Float[np.ndarray, "fits"]:
    """Give each fit's squared distance from the median fit, in sigma.

    With C the median of the fits' covariances:

        distance^2 = (u - median)^T C^-1 (u - median)
    """
    offsets = u - np.median(u, axis=0)
    curvature = np.linalg.pinv(np.median(covariances.astype(float), axis=0))
    return np.einsum("ni,ij,nj->n", offsets, curvature, offsets)


def _median_points(all_points: Points, good: Int[np.ndarray, "good"]) -> Points:
    """Give each window's medians, over those of the `good` experiments in which it is valid.

    `all_points` has a row for each experiment, with variances in place of its covariance. A median
    point is valid if its window is in more than half of the experiments.
    """
    # For each window, the indices of the good experiments in which it is valid.
    valid_in = [good[is_valid] for is_valid in np.asarray(all_points.valid)[good].T]

    def medians(values: AnyArray) -> np.ndarray:
        """Reduce an array (experiments, windows) to each window's median.

        A window that is never valid still needs numbers, and takes them from all good experiments.
        """
        by_window = [
            np.median(values[experiments if len(experiments) else good, window])
            for window, experiments in enumerate(valid_in)
        ]
        return np.array(by_window)

    return _host_points(
        v=medians(all_points.v),
        v_low=medians(all_points.v_low),
        v_high=medians(all_points.v_high),
        f1=medians(all_points.f1),
        covariance=np.diag(medians(all_points.covariance)),
        shifted_energy=medians(all_points.shifted_energy),
        valid=np.array([2 * len(experiments) > len(good) for experiments in valid_in]),
        speed_range=np.median(all_points.speed_range[good], axis=0),
        events=np.asarray(np.median(all_points.events[good]), np.int32),
    )


def _host_points(**fields: Any) -> Points:
    """Make `Points` that come from no single experiment, from their `fields` as NumPy arrays.

    This fills in the other two fields: the status is converged, and the speeds have no error from
    a measured WIMP mass.
    """
    fields["status"] = np.asarray(Status.CONVERGED, np.int32)
    return Points(**fields, speed_error=None)


def _p_median(
    shared: tuple[Points, WindowOptions, ParameterSpace], u: Float[Array, "parameters"]
) -> Float[Array, "2"]:
    """Give ln p_median at one fit, and that fit's Z."""
    points, options, space = shared
    likelihood = WindowLikelihood(points, options)
    values = space.values(u)
    range_weight = likelihood.range_weight(space.halo(values), values)
    return jnp.stack([LogPosterior(likelihood, space).log_posterior(u), jnp.asarray(range_weight)])


def _p_medians(
    points: Points,
    options: WindowOptions,
    space: ParameterSpace,
    u: Float[np.ndarray, "fits parameters"],
) -> Float[np.ndarray, "fits 2"]:
    """Give ln p_median and Z for each fit in `u`, as the two columns of a NumPy array.

    The points are padded with invalid windows, so that most binnings share one compiled program.
    """
    shared = padded(points, np), options, space
    return mapped(_p_median, shared, u, cpu_batch=256, block=_FITS_PER_CALL)


def compile_ranking(plan: Plan, space: ParameterSpace) -> None:
    """Compile what `rank_fits` needs, by calling it on points of the right shapes."""
    if not isinstance(plan, WindowPlan):
        return
    first_bins, _ = window_bins(plan.points_setup.binning)
    windows = len(first_bins)
    ones = np.ones(windows, precision())
    points = _host_points(
        v=ones,
        v_low=ones,
        v_high=ones,
        f1=ones,
        covariance=np.ones((windows, windows), precision()),
        shifted_energy=ones,
        valid=np.ones(windows, bool),
        speed_range=np.ones(2, precision()),
        events=np.zeros((), np.int32),
    )
    _p_medians(points, plan.options, space, np.full((1, len(space.names)), 0.5, precision()))
