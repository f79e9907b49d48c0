"""The evidence and weighted posterior draws, by adaptive importance sampling.

The evidence Z is the integral of likelihood x prior over the unit cube, where each free number's
prior range is mapped onto [0, 1]. With N points u that are drawn from a proposal density q:

    weight = likelihood(u) prior(u) / q(u)
    Z      = sum of the weights / N

The proposal improves over a few rounds. A round draws from a Student t, which is then refitted, and
from the whole cube, which catches a second mode or a long ridge. The random numbers are the same in
every call that gives no key, so the result is a function of the data alone.

A single fit runs its rounds on the host, and a study of many simulated experiments runs them inside
a trace. So they are written for NumPy and `jax.numpy` alike, and take either module as `xp`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import vectorized
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import ArrayT, Optimum
from jaxdm.inference.search.rivals import squared_distance
from jaxdm.inference.summaries.other_peaks import rivals_among
from jaxdm.inference.summaries.surfaces import log_posterior_at, log_posteriors_at

_FREEDOM = 4  # the Student t's degrees of freedom
_UNIFORM_SHARE = 1 / 8  # of the draws, which come from the whole cube
_ROUNDS = (2048, 2048, 4096)  # the draws in each round, for a single fit
_DRAWS_IN_A_STUDY = 512  # in each of two rounds
_DRAWS_TO_TRUST = 4  # effective ones per parameter, with which a refit goes half the way
_CUBE_PRECISION = 12  # the inverse variance of a number that is uniform in [0, 1]
_LEAST_LOG_WEIGHT = -1e30  # so that a round with no possible draw gives no NaN


class Evidence(NamedTuple, Generic[ArrayT]):
    """The evidence, and the weighted draws that it comes from.

    Attributes:
        log: ln Z.
        error: the standard error of ln Z.
        u: the draws, with one point of the unit cube in each row.
        weights: their weights, which sum to 1.
    """

    log: Scalar
    error: Scalar
    u: ArrayT
    weights: ArrayT


class _Student(NamedTuple, Generic[ArrayT]):
    """The Student t from which a round draws. Its `scale` matrix is like a covariance."""

    mean: ArrayT
    scale: ArrayT


def _product(xp: ModuleType, left: ArrayT | np.ndarray, right: ArrayT) -> ArrayT:
    """Multiply two matrices at full precision, which a GPU would otherwise lower."""
    if xp is np:
        return xp.matmul(left, right)
    return xp.matmul(left, right, precision="highest")


class _RandomNumbers(NamedTuple):
    """A round's random numbers: from a standard Student t, and uniform in the cube."""

    student: Float[AnyArray, "peaked parameters"]
    uniform: Float[AnyArray, "uniform parameters"]


@functools.cache
def _fixed_numbers(draws: int, parameters: int) -> _RandomNumbers:
    """Give random numbers for a round of so many `draws`, which are the same in every call."""
    random, uniform_draws = np.random.default_rng(0), int(draws * _UNIFORM_SHARE)
    normal = random.standard_normal((draws - uniform_draws, parameters))
    student = normal / np.sqrt(random.chisquare(_FREEDOM, (len(normal), 1)) / _FREEDOM)
    return _RandomNumbers(student, random.random((uniform_draws, parameters)))


def _keyed_numbers(key: Array, draws: int, parameters: int) -> _RandomNumbers:
    """Give random numbers like `_fixed_numbers`, but other ones for each `key`."""
    normal_key, uniform_key = jax.random.split(key)
    uniform_draws = int(draws * _UNIFORM_SHARE)
    normal = jax.random.normal(normal_key, (draws - uniform_draws, parameters + _FREEDOM))
    chi2 = jnp.sum(normal[:, parameters:] ** 2, axis=1, keepdims=True)
    student = normal[:, :parameters] / jnp.sqrt(chi2 / _FREEDOM)
    return _RandomNumbers(student, jax.random.uniform(uniform_key, (uniform_draws, parameters)))


def _propose(
    xp: ModuleType, student: _Student[ArrayT], random: _RandomNumbers
) -> tuple[ArrayT, ArrayT]:
    """Draw points from the proposal, and give them with ln q, its log density, at each.

    With n parameters, f degrees of freedom, the uniform share s, and d the distance of a point
    from the Student t's mean in units of its scale matrix S:

        q = s + (1 - s) t
        t = Gamma((f + n) / 2) / (Gamma(f / 2) (f pi)^(n / 2) sqrt(det S))
            x (1 + d^2 / f)^(-(f + n) / 2)

    Some points lie outside the cube, and their q means nothing.
    """
    mean, n = student.mean, len(student.mean)
    root = xp.linalg.cholesky(student.scale)
    standard, uniform = random
    points = xp.concatenate([mean[None] + _product(xp, standard, root.T), uniform])
    standardized_uniform = _product(xp, uniform - mean[None], xp.linalg.inv(root).T)
    squared_distances = xp.sum(xp.concatenate([standard, standardized_uniform]) ** 2, axis=1)

    log_norm = math.lgamma((_FREEDOM + n) / 2) - math.lgamma(_FREEDOM / 2)
    log_norm += math.log(1 - _UNIFORM_SHARE) - n / 2 * math.log(_FREEDOM * math.pi)
    log_falloff = -(_FREEDOM + n) / 2 * xp.log1p(squared_distances / _FREEDOM)
    log_peaked = log_falloff - xp.log(xp.diagonal(root)).sum()
    return points, xp.logaddexp(log_norm + log_peaked, math.log(_UNIFORM_SHARE))


def _round(
    xp: ModuleType,
    heights: Callable[[ArrayT, ArrayT], ArrayT],
    student: _Student[ArrayT],
    random: _RandomNumbers,
) -> tuple[_Student[ArrayT], Evidence[ArrayT]]:
    """Draw and weigh one round's points, and give the refitted Student t and the evidence.

    `heights(points, is_inside)` is the log posterior, and need be right only inside the cube. For
    N weights w that sum to 1, the standard error of ln Z is:

        error = sqrt(sum of w^2 - 1 / N)
    """
    points, log_proposal = _propose(xp, student, random)
    is_inside = xp.all((points >= 0) & (points <= 1), axis=1)
    points = xp.clip(points, 0, 1)
    log_posterior = xp.where(is_inside, heights(points, is_inside), -xp.inf)
    log_weights = xp.maximum(log_posterior - log_proposal, _LEAST_LOG_WEIGHT)
    weights = xp.exp(log_weights - log_weights.max())
    log_z = log_weights.max() + xp.log(weights.mean())
    weights = weights / weights.sum()
    error = xp.sqrt(xp.maximum(xp.sum(weights**2) - 1 / len(weights), 0.0))
    return _refitted(xp, student, points, weights), Evidence(log_z, error, points, weights)


def _refitted(
    xp: ModuleType, student: _Student[ArrayT], points: ArrayT, weights: ArrayT
) -> _Student[ArrayT]:
    """Move a Student t towards the mean and the covariance of weighted draws.

    With few effective draws, its mean and its scale go only part of the way. For n parameters:

        N_eff = 1 / (sum of the squared weights)
        new   = old + (that of the draws - old) N_eff / (N_eff + 4 n)
    """
    trust = 1 / (1 + _DRAWS_TO_TRUST * len(student.mean) * xp.sum(weights**2))
    mean = _product(xp, weights, points)
    offsets = points - mean[None]
    covariance = _product(xp, offsets.T * weights[None], offsets)
    return _Student(
        mean=student.mean + trust * (mean - student.mean),
        scale=student.scale + trust * (covariance - student.scale),
    )


def _first_student(
    xp: ModuleType, u: ArrayT, covariance: ArrayT, pressure: ArrayT
) -> _Student[ArrayT]:
    """Make the first round's Student t from a peak's place `u`, `covariance` and `pressure`.

    Its scale S is the peak's covariance C, but no wider than the cube, or than the fall from a face
    against which the peak is pressed. The pressure p is the log posterior's slope into that face:

        S^-1 = C^-1 + diag(12 + p^2)

    The matrices are inverted with ones on their diagonal. Small additions to that diagonal keep
    them safe to invert and to factorize in float32.
    """
    sigma = xp.sqrt(xp.diagonal(covariance))
    sigma_products, identity = xp.outer(sigma, sigma), xp.eye(len(u))
    curvature = xp.linalg.inv(covariance / sigma_products + 1e-6 * identity)
    from_cube = identity * sigma_products * (_CUBE_PRECISION + pressure**2)[None]
    narrowed = xp.linalg.inv(curvature + from_cube)
    return _Student(u, sigma_products * (narrowed + narrowed.T) / 2 * (1 + 1e-5 * identity))


def draws_by_peak(
    posterior: LogPosterior, peaks: Sequence[Optimum], rounds: Sequence[int] = _ROUNDS
) -> list[Evidence[np.ndarray]]:
    """Give the evidence of the highest peak and of each of its rivals, on the host.

    The highest of the `peaks` comes first, and its rivals are those whose log posterior is lower
    by less than 5^2 / 2, or 5 sigma. Each evidence is the integral over the part of the cube that
    is nearest to its peak, measured in each peak's own sigmas. `rounds` has the number of draws in
    each round, of which the last gives the result.
    """
    # The offset is a constant of ln L that the log posterior leaves out, to suit float32.
    offset, top = float(posterior.likelihood.offset()), float(peaks[0].log_posterior)
    if not len(peaks[0].u):  # nothing is free, so the evidence is the likelihood
        return [Evidence(top + offset, error=0.0, u=np.zeros((1, 0)), weights=np.ones(1))]
    peaks = [peaks[0], *rivals_among(peaks)]

    def heights_near(index: int, points: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
        """Give the log posterior where the peak with this index is the nearest, and else -inf."""
        is_counted = is_inside
        if len(peaks) > 1:
            distances = [squared_distance(peak, points) for peak in peaks]
            is_counted = is_inside & (np.argmin(distances, axis=0) == index)
        heights = np.full(len(points), -np.inf)
        heights[is_counted] = log_posteriors_at(posterior, points[is_counted]) + offset
        return heights

    parts = []
    for index, peak in enumerate(peaks):
        in_float64 = (
            np.asarray(field, float) for field in (peak.u, peak.covariance, peak.pressure)
        )
        student = _first_student(np, *in_float64)
        for draws in rounds:
            random = _fixed_numbers(draws, len(peak.u))
            student, evidence = _round(np, functools.partial(heights_near, index), student, random)
        parts.append(evidence)
    return parts


def shares_of(parts: Sequence[Evidence]) -> Float[np.ndarray, "peaks"]:
    """Give each peak's share of the posterior, Z_i / sum of Z, from `draws_by_peak`'s result."""
    logs = np.array([part.log for part in parts])
    return np.exp(logs - np.logaddexp.reduce(logs))


def weighted_draws(
    posterior: LogPosterior, peaks: Sequence[Optimum], rounds: Sequence[int] = _ROUNDS
) -> Evidence[np.ndarray]:
    """Give the evidence and the draws of the whole cube, by joining those of `draws_by_peak`."""
    parts = draws_by_peak(posterior, peaks, rounds)
    if len(parts) == 1:
        return parts[0]
    pairs = list(zip(shares_of(parts), parts, strict=True))
    return Evidence(
        log=np.logaddexp.reduce(np.array([part.log for part in parts])),
        error=math.hypot(*(share * part.error for share, part in pairs)),
        u=np.concatenate([part.u for part in parts]),
        weights=np.concatenate([share * part.weights for share, part in pairs]),
    )


def log_evidence(posterior: LogPosterior, peak: Optimum[Array]) -> Float[Array, ""]:
    """Give ln Z inside a trace, with the effort that suits one of a study's many experiments.

    It starts from one `peak` alone. Like the log posterior, it lacks the likelihood's `offset`, a
    constant of ln L that is left out to suit float32.
    """
    if not len(peak.u):
        return peak.log_posterior
    return peak.log_posterior + traced_draws(posterior, peak, 2, _DRAWS_IN_A_STUDY).log


def traced_draws(
    posterior: LogPosterior, peak: Optimum[Array], rounds: int, draws: int, key: Array | None = None
) -> Evidence[Array]:
    """Give the last of so many `rounds` of `draws` around one `peak`, inside a trace.

    The result's `log` is ln Z less the log posterior at that peak. With a `key`, each round has
    its own random numbers. Without one, all rounds and all calls share theirs.
    """

    def heights_from_peak(points: Array, _is_inside: Array) -> Array:
        """Give the log posterior at all the points, less that at the peak."""
        at_point = functools.partial(log_posterior_at, posterior)
        return vectorized(at_point, points, posterior.likelihood.batch_size()) - peak.log_posterior

    def one_round(
        student: _Student[Array], number: Array
    ) -> tuple[_Student[Array], Evidence[Array]]:
        """Give the refitted Student t, and this round's draws."""
        if key is None:
            random = _fixed_numbers(draws, len(peak.u))
        else:
            random = _keyed_numbers(jax.random.fold_in(key, number), draws, len(peak.u))
        return _round(jnp, heights_from_peak, student, random)

    first = _first_student(jnp, peak.u, peak.covariance, peak.pressure)
    _, by_round = jax.lax.scan(one_round, first, jnp.arange(rounds))
    return jax.tree.map(lambda field: field[-1], by_round)


def resampled(evidence: Evidence, count: int) -> Float[np.ndarray, "count parameters"]:
    """Turn weighted draws into so many equally weighted ones, by systematic resampling."""
    picks = np.searchsorted(np.cumsum(evidence.weights), (np.arange(count) + 0.5) / count)
    return np.asarray(evidence.u)[np.minimum(picks, len(evidence.u) - 1)]
