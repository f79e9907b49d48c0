"""The search for a posterior that may have several peaks.

A batch of starts from a dense scan is climbed. Lines along each axis through the highest peaks
then show where else the posterior rises, however narrowly, and those places are climbed in turn.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.refine import LOOSE, Optimum, descend, probe
from jaxdm.inference.search.scan import AT_ONCE, completed, scan
from jaxdm.numerics import apply, invert, vectorized
from jaxdm.status import Status
from jaxdm.tracing import Numbers

_ROUNDS = 3
_STEPS = 8  # per parameter, in each climb
_LINES_THROUGH = 2  # of the highest peaks
_ON_A_LINE, _ON_ALL_LINES = 129, 1032  # points through one peak, at most
_SAME_PEAK = 4.0  # the squared distance in sigma within which two are one


def highest_peaks(problem: Problem, starts: int, kept: int) -> Optimum:
    """So many `kept` peaks of the sketch or else of the posterior, highest first.

    If fewer are found, the highest fills the other places.
    """
    space, sketch = problem.space, problem.likelihood.sketch()
    look = functools.partial(probe, sketch or problem.likelihood, space)
    climb = jax.vmap(lambda u: descend(look, u, _STEPS * len(space.names), LOOSE))

    def one_round(number: Array, carry: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        points, known = carry
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), known, climb(points))
        known = jax.tree.map(lambda field: field[_distinct(joined, kept)], joined)
        is_last = number == _ROUNDS - 1
        further = functools.partial(_further_starts, problem, known.u[:_LINES_THROUGH], starts)
        return jax.lax.cond(is_last, lambda: points, further), known

    first = scan(problem, sketch, starts)
    size = len(space.names)
    none_yet = Optimum(
        u=jnp.tile(first[0], (kept, 1)),
        log_posterior=jnp.full(kept, -jnp.inf, first.dtype),
        covariance=jnp.tile(jnp.eye(size), (kept, 1, 1)),
        status=jnp.zeros(kept, jnp.int32),
        pressure=jnp.zeros((kept, size)),
    )
    return jax.lax.fori_loop(0, _ROUNDS, one_round, (first, none_yet))[1]


def _distinct(peaks: Optimum, count: int) -> Array:
    """The indices of the highest peaks that lie apart from all higher ones."""
    highest = jnp.argmax(peaks.log_posterior)

    def pick(heights: Array, _: None) -> tuple[Array, Array]:
        best = jnp.where(heights.max() > -jnp.inf, jnp.argmax(heights), highest)
        curvature, _ = invert(peaks.covariance[best])
        offsets = peaks.u - peaks.u[best][None]
        distances = jax.vmap(lambda offset: jnp.sum(offset * apply(curvature, offset)))(offsets)
        return jnp.where(distances > _SAME_PEAK, heights, -jnp.inf), best

    return jax.lax.scan(pick, peaks.log_posterior, length=count)[1]


def _further_starts(problem: Problem, peaks: Array, count: int) -> Array:
    """The highest other maxima on the lines through these points, along each scanned axis."""
    space, likelihood = problem.space, problem.likelihood
    is_scanned = np.array([likelihood.scanned(name) for name in space.names])
    axes = np.eye(len(is_scanned), dtype=bool)[is_scanned]
    places = np.linspace(0, 1, min(_ON_A_LINE, max(_ON_ALL_LINES // len(axes), 9)))
    # The points run over peaks, axes and places.
    points = jnp.where(axes[None, :, None], places[:, None], peaks[:, None, None])

    def evaluate(u: Array) -> tuple[Array, Array]:
        return completed(problem, likelihood.sketch(), u, space.values(u))

    heights, starts = vectorized(evaluate, points.reshape(-1, len(is_scanned)), AT_ONCE)
    heights = heights.reshape(points.shape[:-1])
    padded = jnp.pad(heights, [(0, 0), (0, 0), (1, 1)], constant_values=-jnp.inf)
    is_maximum = (heights > padded[..., :-2]) & (heights >= padded[..., 2:])
    is_known = (jnp.abs(points[..., None, :] - peaks) < places[1]).all(axis=-1).any(axis=-1)
    # If there are too few maxima, the peaks are climbed further.
    merit = jnp.where(is_known, heights - 1e6, heights)
    _, best = jax.lax.top_k(jnp.where(is_maximum, merit, -jnp.inf).ravel(), min(count, merit.size))
    return starts[jnp.resize(best, (count,))]


def separate_peaks(peaks: Optimum) -> list[Optimum]:
    """On the host: the highest of a batch, then each converged one that lies apart from those."""
    ordered = [
        Optimum(*(np.asarray(field)[index] for field in peaks))
        for index in np.argsort(-np.asarray(peaks.log_posterior), kind="stable")
    ]
    separate = ordered[:1]
    for peak in ordered[1:]:
        is_sound = peak.status < Status.NOT_CONVERGED and np.isfinite(peak.log_posterior)
        if is_sound and all(squared_distance(higher, peak.u) > _SAME_PEAK for higher in separate):
            separate.append(peak)
    return separate


def squared_distance(peak: Optimum, points: Numbers) -> Numbers:
    """How many sigma squared these points lie from the peak, by its curvature. On the host."""
    offsets = np.asarray(points, float) - peak.u
    curvature = np.linalg.pinv(np.asarray(peak.covariance, float), rcond=1e-15, hermitian=True)
    return np.abs(np.einsum("...i,ij,...j->...", offsets, curvature, offsets))
