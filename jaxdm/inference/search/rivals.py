"""The search for a posterior that may have several peaks.

A batch of starts from a dense scan is climbed. Lines along each axis through the highest peaks
then show where else the posterior rises, however narrowly, and those places are climbed in turn.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import apply, invert, vectorized
from jaxdm.backend.types import OldNumbers
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import LOOSE, Optimum, curvature_at, descend, probe
from jaxdm.inference.search.scan import AT_ONCE, completed, halos_at_once, scan
from jaxdm.results.status import Status

_ROUNDS = 2
_STEPS = 8  # per parameter, in each climb
_LINES_THROUGH = 2  # of the highest peaks
_ON_A_LINE, _ON_ALL_LINES = 65, 390  # points through one peak in each pass, at most
_ZOOMS = (4.0, 4.0, 0.8, 0.0)  # after each pass, the next one's width in steps of the first
_VALLEY = 0.1  # the least depth of one, in the log posterior
_SAME_PEAK = 4.0  # the squared distance in sigma within which two are one


def highest_peaks(problem: LogPosterior, starts: int, kept: int) -> Optimum:
    """So many `kept` peaks of the sketch or else of the posterior, highest first.

    If fewer are found, the highest fills the other places.
    """
    space, coarse_likelihood = problem.space, problem.likelihood.coarse_likelihood()
    size = len(space.names)
    look = functools.partial(probe, coarse_likelihood or problem.likelihood, space)
    climb = jax.vmap(lambda u: descend(look, u, _STEPS * size, LOOSE))

    def best_of(peaks: Optimum) -> Optimum:
        indices = _distinct(peaks, kept)
        return jax.tree.map(lambda field: field[indices], peaks)

    if space.scanned.sum() == 1:  # one line is the whole scan
        centre, none = jnp.full((1, size), 0.5), jnp.zeros((0, size))
        return best_of(climb(_maxima_on_lines(problem, centre, none, starts)))

    def one_round(number: Array, carry: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        points, known = carry
        known = best_of(jax.tree.map(lambda *parts: jnp.concatenate(parts), known, climb(points)))
        through = known.u[:_LINES_THROUGH]
        further = functools.partial(_maxima_on_lines, problem, through, known.u, starts)
        return jax.lax.cond(number == _ROUNDS - 1, lambda: points, further), known

    first = scan(problem, coarse_likelihood, starts)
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


def _maxima_on_lines(problem: LogPosterior, through: Array, known: Array, count: int) -> Array:
    """The highest maxima on the lines `through` some points, along each scanned axis.

    Each line is sampled as a whole, where it bends most, and ever closer to its highest point: a
    narrow peak may lie between two steep valleys, or right beside another. Maxima at `known` peaks
    come last. If there are too few, the first fills the other places.
    """
    space, likelihood = problem.space, problem.likelihood
    is_scanned = space.scanned
    axes = np.eye(len(is_scanned), dtype=bool)[is_scanned]
    even = np.linspace(0, 1, min(_ON_A_LINE, max(_ON_ALL_LINES // len(axes), 9)))
    step, at_once = even[1], halos_at_once(problem, AT_ONCE)

    def evaluate(u: Array) -> tuple[Array, Array]:
        return completed(problem, likelihood.coarse_likelihood(), u, space.values(u))

    def sample(carry: tuple[Array, ...], zoom: tuple[Array, Array]) -> tuple[Any, Any]:
        """The `places` run over the lines' origins, their axes, and the points on each."""
        (places, top, top_height), (width, to_bend) = carry, zoom
        points = jnp.where(axes[None, :, None], places[..., None], through[:, None, None])
        heights, starts = vectorized(evaluate, points.reshape(-1, len(is_scanned)), at_once)
        heights = heights.reshape(places.shape)
        highest = jnp.take_along_axis(places, heights.argmax(axis=-1, keepdims=True), -1)
        top = jnp.where(heights.max(axis=-1, keepdims=True) > top_height, highest, top)
        top_height = jnp.maximum(top_height, heights.max(axis=-1, keepdims=True))
        bends = jnp.nan_to_num(jnp.abs(jnp.diff(heights, 2)), posinf=0.0)
        centre = jnp.where(to_bend, (bends.argmax(axis=-1, keepdims=True) + 1) * step, top)
        closer = jnp.clip(centre - width / 2, 0, 1 - width) + width * even[None, None]
        return (closer, top, top_height), (places, heights, starts.reshape(points.shape))

    whole = jnp.broadcast_to(even, (len(through), len(axes), len(even)))
    first = whole, whole[..., :1], jnp.full_like(whole[..., :1], -jnp.inf)
    zooms = step * jnp.array(_ZOOMS), np.arange(len(_ZOOMS)) == 0
    places, heights, starts = (
        jnp.concatenate(list(passes), axis=2) for passes in jax.lax.scan(sample, first, zooms)[1]
    )
    order = jnp.argsort(places, axis=-1)
    heights = jnp.take_along_axis(heights, order, axis=-1)
    starts = jnp.take_along_axis(starts, order[..., None], axis=2).reshape(-1, len(is_scanned))
    is_maximum = jnp.vectorize(_stands_out, signature="(n)->(n)")(heights)
    merit = jnp.where(is_maximum, heights, -jnp.inf).ravel()
    distances = jnp.abs(starts[:, None] - known[None])[..., is_scanned].max(axis=-1)
    merit = jnp.where((distances < step / 2).any(axis=-1), merit - 1e6, merit)
    merits, best = jax.lax.top_k(jnp.pad(merit, (0, count), constant_values=-jnp.inf), count)
    return starts[jnp.where(merits > -jnp.inf, best, best[0])]


def _stands_out(heights: Array) -> Array:
    """Which points of a line have a valley between them and every higher one.

    Rounding alone gives a plateau many maxima, which would use up all the starts.
    """
    here, there = np.indices((len(heights), len(heights)))
    onwards = jax.lax.cummin(jnp.where(there >= here, heights[None], jnp.inf), axis=1)
    lowest_between = jnp.minimum(onwards, onwards.T)
    own, other = heights[:, None], heights[None]
    is_higher = (other > own) | ((other == own) & (there < here))
    return ~jnp.any(is_higher & (lowest_between > own - _VALLEY), axis=1)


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


def squared_distance(peak: Optimum, points: OldNumbers) -> OldNumbers:
    """How many sigma squared these points lie from the peak, by its curvature. On the host."""
    offsets = np.asarray(points, float) - peak.u
    return np.abs(np.einsum("...i,ij,...j->...", offsets, curvature_at(peak), offsets))
