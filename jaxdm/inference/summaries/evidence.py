"""The evidence and weighted posterior draws, by adaptive importance sampling.

A round draws from a Student t, which is then refitted, and from the whole cube, which catches a
second mode or a long ridge. The random numbers are the same in every call, so the result is a
function of the data alone. A round is written for NumPy and `jax.numpy` alike.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import vectorized
from jaxdm.backend.types import OldNumbers
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.rivals import squared_distance
from jaxdm.inference.summaries.other_peaks import rivals_among
from jaxdm.inference.summaries.surfaces import height, heights_at

_FREEDOM = 4  # of the Student t
_UNIFORM_SHARE = 1 / 8
_ROUNDS = (2048, 2048, 4096)  # draws
_DRAWS_IN_A_STUDY = 512  # in each of two rounds

Shape = tuple[OldNumbers, OldNumbers]
"""The mean and the scale matrix of the Student t."""


class Evidence(NamedTuple):
    """ln Z, its standard error, and the draws in the unit cube with weights that sum to 1."""

    log: OldNumbers
    error: OldNumbers
    u: OldNumbers
    weights: OldNumbers


@functools.cache
def _standard_draws(draws: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    random, uniform_draws = np.random.default_rng(0), int(draws * _UNIFORM_SHARE)
    normal = random.standard_normal((draws - uniform_draws, n))
    student = normal / np.sqrt(random.chisquare(_FREEDOM, (len(normal), 1)) / _FREEDOM)
    return student, random.random((uniform_draws, n))


def _round(xp: Any, heights: Callable, shape: Shape, draws: int) -> tuple[Shape, Evidence]:
    """`heights(points, inside)` is the log posterior, and need be right only inside the cube."""
    (mean, covariance), n = shape, len(shape[0])
    product = np.matmul if xp is np else functools.partial(jnp.matmul, precision="highest")
    root, (student, anywhere) = xp.linalg.cholesky(covariance), _standard_draws(draws, n)
    points = xp.concatenate([mean[None] + product(student, root.T), anywhere])
    far = product(anywhere - mean[None], xp.linalg.inv(root).T)
    distance = xp.sum(xp.concatenate([student, far]) ** 2, axis=1)
    log_norm = math.lgamma((_FREEDOM + n) / 2) - math.lgamma(_FREEDOM / 2)
    log_norm += math.log(1 - _UNIFORM_SHARE) - n / 2 * math.log(_FREEDOM * math.pi)
    peaked = -(_FREEDOM + n) / 2 * xp.log1p(distance / _FREEDOM) - xp.log(xp.diagonal(root)).sum()
    inside, points = xp.all((points >= 0) & (points <= 1), axis=1), xp.clip(points, 0, 1)
    logs = xp.where(inside, heights(points, inside), -xp.inf)
    logs = logs - xp.logaddexp(log_norm + peaked, math.log(_UNIFORM_SHARE))
    logs = xp.maximum(logs, -1e30)  # so that a round with no possible draw gives no NaN
    weights = xp.exp(logs - logs.max())
    log_evidence = logs.max() + xp.log(weights.mean())
    weights = weights / weights.sum()
    error = xp.sqrt(xp.maximum(xp.sum(weights**2) - 1 / draws, 0.0))
    # Move towards the draws' moments only as far as their effective number warrants.
    trust, centre = 1 / (1 + 4 * n * xp.sum(weights**2)), product(weights, points)
    spread = product((points - centre[None]).T * weights[None], points - centre[None])
    shape = mean + trust * (centre - mean), covariance + trust * (spread - covariance)
    return shape, Evidence(log_evidence, error, points, weights)


def _first_shape(xp: Any, u: OldNumbers, covariance: OldNumbers, pressure: OldNumbers) -> Shape:
    """That of the peak, no wider than the cube or a slope at its face, and safe to factorize."""
    scale = xp.sqrt(xp.diagonal(covariance))
    square, eye = xp.outer(scale, scale), xp.eye(len(u))
    curvature = xp.linalg.inv(covariance / square + 1e-6 * eye)
    bounded = xp.linalg.inv(curvature + eye * square * (12 + pressure**2)[None])
    return u, square * (bounded + bounded.T) / 2 * (1 + 1e-5 * eye)


def draws_by_peak(
    problem: LogPosterior, peaks: Sequence[Optimum], rounds: Sequence[int] = _ROUNDS
) -> list[Evidence]:
    """On the host, for each peak that matters: the part of the cube that is nearest to it.

    The highest of the `peaks` comes first. There are so many draws in each of the `rounds`.
    """
    offset, top = float(problem.likelihood.offset()), float(peaks[0].log_posterior)
    if not len(peaks[0].u):
        return [Evidence(top + offset, 0.0, np.zeros((1, 0)), np.ones(1))]
    peaks = [peaks[0], *rivals_among(peaks)]

    def heights(index: int, points: np.ndarray, inside: np.ndarray) -> np.ndarray:
        if len(peaks) > 1:
            distances = [squared_distance(peak, points) for peak in peaks]
            inside = inside & (np.argmin(distances, axis=0) == index)
        values = np.full(len(points), -np.inf)
        values[inside] = heights_at(problem, points[inside]) + offset
        return values

    parts = []
    for index, peak in enumerate(peaks):
        fields = (np.asarray(x, float) for x in (peak.u, peak.covariance, peak.pressure))
        shape = _first_shape(np, *fields)
        for draws in rounds:
            shape, evidence = _round(np, functools.partial(heights, index), shape, draws)
        parts.append(evidence)
    return parts


def shares_of(parts: Sequence[Evidence]) -> np.ndarray:
    """Each part's share of the posterior."""
    logs = np.array([part.log for part in parts])
    return np.exp(logs - np.logaddexp.reduce(logs))


def weighted_draws(
    problem: LogPosterior, peaks: Sequence[Optimum], rounds: Sequence[int] = _ROUNDS
) -> Evidence:
    """The whole cube's, by default with the effort that suits a single experiment."""
    parts = draws_by_peak(problem, peaks, rounds)
    if len(parts) == 1:
        return parts[0]
    pairs = list(zip(shares_of(parts), parts, strict=True))
    return Evidence(
        log=np.logaddexp.reduce([part.log for part in parts]),
        error=math.hypot(*(share * part.error for share, part in pairs)),
        u=np.concatenate([part.u for part in parts]),
        weights=np.concatenate([share * part.weights for share, part in pairs]),
    )


def log_evidence(problem: LogPosterior, peak: Optimum) -> Array:
    """Inside a trace, with the effort that suits one of many experiments. It lacks the offset."""

    def heights(points: Array, _: Array) -> Array:
        one = functools.partial(height, problem)
        return vectorized(one, points, problem.likelihood.batch_size()) - peak.log_posterior

    def one_round(shape: Shape, _: None) -> tuple[Shape, Array]:
        shape, evidence = _round(jnp, heights, shape, _DRAWS_IN_A_STUDY)
        return shape, evidence.log

    if not len(peak.u):
        return peak.log_posterior
    first = _first_shape(jnp, peak.u, peak.covariance, peak.pressure)
    return peak.log_posterior + jax.lax.scan(one_round, first, length=2)[1][-1]


def resampled(evidence: Evidence, count: int) -> np.ndarray:
    """So many equally weighted draws, by systematic resampling."""
    picks = np.searchsorted(np.cumsum(evidence.weights), (np.arange(count) + 0.5) / count)
    return np.asarray(evidence.u)[np.minimum(picks, len(evidence.u) - 1)]
