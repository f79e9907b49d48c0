"""The evidence and weighted posterior draws, by adaptive importance sampling."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.refine import Optimum
from jaxdm.numerics import apply, invert

_FREEDOM = 4  # of the Student t proposal
_UNIFORM_SHARE = 1 / 8


class Evidence(NamedTuple):
    """ln Z, its standard error, and the draws in the unit cube with weights that sum to 1."""

    log: Array
    error: Array
    u: Array
    weights: Array


@compiled
def integrate_posterior(problem: Problem, peak: Optimum, draws: int, rounds: int) -> Evidence:
    """Draw from a Student t at the peak, refitted after each round, and from the whole cube.

    The uniform draws catch a second mode or a long ridge. The draws are the same in every call,
    so the result is a function of the data alone.
    """
    n, uniform_draws = len(peak.u), int(draws * _UNIFORM_SHARE)
    random = np.random.default_rng(0)
    normal = random.standard_normal((draws - uniform_draws, n))
    student = normal / np.sqrt(random.chisquare(_FREEDOM, (len(normal), 1)) / _FREEDOM)
    anywhere = random.random((uniform_draws, n))
    log_norm = math.lgamma((_FREEDOM + n) / 2) - math.lgamma(_FREEDOM / 2)
    log_norm += math.log(1 - _UNIFORM_SHARE) - n / 2 * math.log(_FREEDOM * math.pi)

    def one_round(shape: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Evidence]:
        mean, covariance = shape
        precision, pivots = invert(covariance)
        root = jnp.linalg.cholesky(covariance)
        near = jax.vmap(lambda t: mean + apply(root, t))(jnp.asarray(student))
        points = jnp.concatenate([near, jnp.asarray(anywhere)])

        def log_weight(u: Array) -> Array:
            distance = jnp.sum((u - mean) * apply(precision, u - mean))
            peaked = (
                -(_FREEDOM + n) / 2 * jnp.log1p(distance / _FREEDOM) - jnp.log(pivots).sum() / 2
            )
            proposal = jnp.logaddexp(log_norm + peaked, math.log(_UNIFORM_SHARE))
            value = problem.log_posterior(jnp.clip(u, 0, 1)) - peak.log_posterior - proposal
            return jnp.where(jnp.all((u >= 0) & (u <= 1)) & ~jnp.isnan(value), value, -jnp.inf)

        logs = jax.lax.map(log_weight, points, batch_size=problem.likelihood.batch_size())
        weights = jax.nn.softmax(logs)
        log_evidence = peak.log_posterior + jax.nn.logsumexp(logs) - math.log(draws)
        error = jnp.sqrt(jnp.maximum(jnp.sum(weights**2) - 1 / draws, 0.0))
        # Move towards the draws' moments only as far as their effective number warrants.
        trust = 1 / (1 + 4 * n * jnp.sum(weights**2))
        centre = jnp.sum(weights[:, None] * points, axis=0)
        d = points - centre[None]
        spread = jnp.sum(weights[:, None, None] * d[:, :, None] * d[:, None, :], axis=0)
        shape = (mean + trust * (centre - mean), covariance + trust * (spread - covariance))
        return shape, Evidence(log_evidence, error, jnp.clip(points, 0, 1), weights)

    _, found = jax.lax.scan(one_round, (peak.u, bounded_covariance(peak)), length=rounds)
    return jax.tree.map(lambda x: x[-1], found)


def bounded_covariance(peak: Optimum) -> Array:
    """The covariance at the peak, no wider than the cube, and safe to factorize."""
    eye = jnp.eye(len(peak.u))
    covariance = invert(invert(peak.covariance)[0] + 12 * eye)[0]
    return covariance * (1 + 100 * jnp.finfo(covariance.dtype).eps * eye)


def weighted_draws(problem: Problem, peak: Optimum) -> Evidence:
    """`integrate_posterior` on the host, with the effort that suits a single experiment."""
    return jax.device_get(integrate_posterior(problem, peak, 4096, 3))


def resampled(evidence: Evidence, count: int) -> np.ndarray:
    """So many equally weighted draws, by systematic resampling."""
    picks = np.searchsorted(np.cumsum(evidence.weights), (np.arange(count) + 0.5) / count)
    return np.asarray(evidence.u)[np.minimum(picks, len(evidence.u) - 1)]
