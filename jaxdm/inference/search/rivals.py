"""The search for a posterior that may have several peaks: the highest, and its rivals.

A dense scan gives a batch of starts, and the posterior is maximized locally ("climbed") from each.
Lines through the highest peaks, along each scanned axis, then show where else the posterior rises,
however narrowly, and those places are climbed in turn. The scanned axes are those of the parameters
that shape the spectrum, such as the mass. The amplitudes, which are the cross section and the
backgrounds' sizes, are solved for at each point of a line.

Points lie in the unit cube, where each free number's prior range is mapped onto [0, 1], and a
"height" is a log posterior. A fit of events does all this on its coarse likelihood, a cheap version
with the events counted in a few bins; `peak.py` then refines the peaks on the exact one.

An `Optimum` is one peak, with its point `u`, its height and its covariance in the cube. In a batch
of peaks, each field has a further first axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.numerics import vectorized
from jaxdm.backend.small_matrices import invert, matvec
from jaxdm.backend.types import AnyArray
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import LOOSE, Optimum, curvature_at, descend, probe
from jaxdm.inference.search.scan import (
    AT_ONCE,
    LAST_RESORT,
    halos_at_once,
    scan,
    with_best_amplitudes,
)
from jaxdm.results.status import has_failed

_ROUNDS = 2  # of climbing: from the scan's points, and then from the lines'
_STEPS = 8  # per parameter, in each climb
_LINES_THROUGH = 2  # how many of the highest peaks get lines through them

# The points on a line in each pass. With many axes, those through one peak share a budget.
_MOST_ON_A_LINE = 65
_LEAST_ON_A_LINE = 9
_ON_ALL_LINES = 390

# A line is sampled in four passes. Each entry is the length that the following pass covers, in
# units of the spacing of the first pass's points. No pass follows the last, so that is unused.
_ZOOMS = (4.0, 4.0, 0.8, 0.0)
_VALLEY = 0.1  # the least fall of the log posterior that separates two maxima on a line
_SAME_PEAK = 4.0  # the squared distance in sigma within which two peaks are one


def highest_peaks(posterior: LogPosterior, starts: int, kept: int) -> Optimum[Array]:
    """Climb from so many `starts` in each round, and give the `kept` highest peaks as a batch.

    The highest comes first. If too few separate peaks are found, the batch is filled up with copies
    of the highest. The peaks are rough, as each climb takes few steps and has a loose tolerance.
    """
    space, coarse_likelihood = posterior.space, posterior.likelihood.coarse_likelihood()
    size = len(space.names)
    # `probe` gives minus the log posterior with its gradient and Hessian, and `descend` minimizes
    # it.
    probe_at = functools.partial(probe, coarse_likelihood or posterior.likelihood, space)
    climb_all = jax.vmap(lambda u: descend(probe_at, u, _STEPS * size, LOOSE))

    def best_of(peaks: Optimum) -> Optimum:
        """Cut a batch down to its `kept` highest separate peaks."""
        indices = _indices_of_separate(peaks, kept)
        return jax.tree.map(lambda field: field[indices], peaks)

    # With one scanned axis, a single line covers all that a scan would, so one round is enough.
    if space.scanned.sum() == 1:
        centre, no_peaks = jnp.full((1, size), 0.5), jnp.zeros((0, size))
        return best_of(climb_all(_maxima_on_lines(posterior, centre, no_peaks, starts)))

    def one_round(number: Array, carry: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        """Climb from the points, add the new peaks to the known ones, and find the next points.

        The `carry`, like the result, holds the points to climb from and the peaks so far.
        """
        points, known = carry
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), known, climb_all(points))
        known = best_of(joined)
        through = known.u[:_LINES_THROUGH]
        search_lines = functools.partial(_maxima_on_lines, posterior, through, known.u, starts)
        is_last = number == _ROUNDS - 1
        return jax.lax.cond(is_last, lambda: points, search_lines), known

    first_points = scan(posterior, coarse_likelihood, starts)
    # Placeholders give the loop's carry its shape. Any real peak is higher and displaces them.
    none_yet = Optimum(
        u=jnp.tile(first_points[0], (kept, 1)),
        log_posterior=jnp.full(kept, -jnp.inf, first_points.dtype),
        covariance=jnp.tile(jnp.eye(size), (kept, 1, 1)),
        status=jnp.zeros(kept, jnp.int32),
        pressure=jnp.zeros((kept, size)),
    )
    _, peaks = jax.lax.fori_loop(0, _ROUNDS, one_round, (first_points, none_yet))
    return peaks


def _indices_of_separate(peaks: Optimum[Array], count: int) -> Int[Array, "count"]:
    """Give the indices of the highest peaks in a batch that lie over 2 sigma from all higher ones.

    If there are fewer than `count`, the index of the highest is repeated. Unlike `separate_peaks`,
    this can be traced, and it does not ask whether a climb converged.
    """
    highest = jnp.argmax(peaks.log_posterior)

    def pick(heights: Array, _: None) -> tuple[Array, Array]:
        """Take the highest peak that is left, and strike out those that are the same as it."""
        best = jnp.where(heights.max() > -jnp.inf, jnp.argmax(heights), highest)
        curvature, _pivots = invert(peaks.covariance[best])
        offsets = peaks.u - peaks.u[best][None]
        distances = jax.vmap(lambda offset: jnp.sum(offset * matvec(curvature, offset)))(offsets)
        return jnp.where(distances > _SAME_PEAK, heights, -jnp.inf), best

    _, indices = jax.lax.scan(pick, peaks.log_posterior, length=count)
    return indices


def _maxima_on_lines(
    posterior: LogPosterior,
    through: Float[Array, "origins parameters"],
    known: Float[Array, "peaks parameters"],
    count: int,
) -> Float[Array, "count parameters"]:
    """Give the `count` highest maxima on the lines `through` some points, along each scanned axis.

    They are the points from which the next climbs start. A maximum comes last if it lies near a
    `known` peak: on every scanned axis, within half the spacing of a line's first, even samples.
    If there are fewer than `count`, the result is filled up with copies of its first.
    """
    is_scanned = posterior.space.scanned
    share_of_budget = _ON_ALL_LINES // int(is_scanned.sum())
    first_places = np.linspace(0, 1, min(_MOST_ON_A_LINE, max(share_of_budget, _LEAST_ON_A_LINE)))
    samples = _sample_lines(posterior, through, first_places)

    along_line = jnp.argsort(samples.places, axis=-1)
    heights = jnp.take_along_axis(samples.heights, along_line, axis=-1)
    points = jnp.take_along_axis(samples.points, along_line[..., None], axis=2)
    points = points.reshape(-1, len(is_scanned))
    is_maximum = jnp.vectorize(_stands_out, signature="(n)->(n)")(heights)
    merits = jnp.where(is_maximum, heights, -jnp.inf).ravel()

    distances = jnp.abs(points[:, None] - known[None])[..., is_scanned].max(axis=-1)
    half_step = first_places[1] / 2
    is_known = (distances < half_step).any(axis=-1)
    # The penalty is so large that a known peak is picked only if no other maximum is left.
    merits = jnp.where(is_known, merits - LAST_RESORT, merits)
    # The padding gives `top_k` enough entries, however few samples there are.
    best_merits, best = jax.lax.top_k(jnp.pad(merits, (0, count), constant_values=-jnp.inf), count)
    return points[jnp.where(best_merits > -jnp.inf, best, best[0])]


class _LineSamples(NamedTuple):
    """Samples on the lines through some origins, one line along each scanned axis."""

    places: Float[Array, "origins lines samples"]  # the coordinate along the line
    heights: Float[Array, "origins lines samples"]
    points: Float[Array, "origins lines samples parameters"]  # with the amplitudes solved for


class _Zoom(NamedTuple):
    """Where the next pass samples each line, and each line's highest sample so far."""

    places: Float[Array, "origins lines samples"]
    top_place: Float[Array, "origins lines 1"]
    top_height: Float[Array, "origins lines 1"]


def _sample_lines(
    posterior: LogPosterior,
    origins: Float[Array, "origins parameters"],
    first_places: Float[np.ndarray, "samples"],
) -> _LineSamples:
    """Sample the lines through the `origins` in several passes, and join those, unsorted.

    The first pass covers a whole line, at the evenly spaced `first_places`. The second covers the
    stretch where the heights have their largest second difference, and the others lie ever closer
    around the line's highest point: a narrow peak may lie between two steep valleys, or right
    beside another.
    """
    space, likelihood = posterior.space, posterior.likelihood
    size = len(space.scanned)
    directions = np.eye(size, dtype=bool)[space.scanned]  # each row marks one line's axis
    step = first_places[1]
    at_once = halos_at_once(posterior, AT_ONCE)  # how many points fit in memory together

    def evaluate(u: Array) -> tuple[Array, Array]:
        """Solve for the amplitudes at `u`, and give the height and the point that has them."""
        return with_best_amplitudes(posterior, likelihood.coarse_likelihood(), u, space.values(u))

    def one_pass(zoom: _Zoom, next_pass: tuple[Array, Array]) -> tuple[_Zoom, _LineSamples]:
        """Sample every line at `zoom.places`, and give the zoom for the next pass and the samples.

        `next_pass` holds the length that the next pass covers, and whether it is centred on the
        sharpest bend of each line and not on its highest sample so far.
        """
        places = zoom.places
        width, goes_to_bend = next_pass
        # Each origin with one coordinate replaced: the shape is (origins, lines, samples, size).
        on_lines = jnp.where(directions[None, :, None], places[..., None], origins[:, None, None])
        heights, points = vectorized(evaluate, on_lines.reshape(-1, size), at_once)
        heights = heights.reshape(places.shape)

        highest_place = jnp.take_along_axis(places, heights.argmax(axis=-1, keepdims=True), -1)
        is_higher = heights.max(axis=-1, keepdims=True) > zoom.top_height
        top_place = jnp.where(is_higher, highest_place, zoom.top_place)
        top_height = jnp.maximum(zoom.top_height, heights.max(axis=-1, keepdims=True))

        # `bend_place` is right, and is used, only in the first pass, whose sample i is at i * step.
        bends = jnp.nan_to_num(jnp.abs(jnp.diff(heights, 2)), posinf=0.0)
        bend_place = (bends.argmax(axis=-1, keepdims=True) + 1) * step
        centre = jnp.where(goes_to_bend, bend_place, top_place)
        closer = jnp.clip(centre - width / 2, 0, 1 - width) + width * first_places[None, None]
        samples = _LineSamples(places, heights, points.reshape(on_lines.shape))
        return _Zoom(closer, top_place, top_height), samples

    whole = jnp.broadcast_to(first_places, (len(origins), len(directions), len(first_places)))
    first = _Zoom(whole, whole[..., :1], jnp.full_like(whole[..., :1], -jnp.inf))
    widths = step * jnp.array(_ZOOMS)
    goes_to_bend = np.arange(len(_ZOOMS)) == 0  # only after the first pass
    _, by_pass = jax.lax.scan(one_pass, first, (widths, goes_to_bend))
    return jax.tree.map(lambda passes: jnp.concatenate(list(passes), axis=2), by_pass)


def _stands_out(heights: Float[Array, "samples"]) -> Bool[Array, "samples"]:
    """Mark the samples of a line that have a valley between them and every higher one.

    Asking only for a local maximum would not do: rounding alone gives a plateau many of those,
    which would use up all the starts. Of two equal samples, the earlier counts as higher.
    """
    # The rows of these matrices are the sample that is judged, and the columns any other one.
    here, there = np.indices((len(heights), len(heights)))
    lowest_onwards = jax.lax.cummin(jnp.where(there >= here, heights[None], jnp.inf), axis=1)
    # Each pair's lowest height lies on one side of the diagonal, and inf on the other.
    lowest_between = jnp.minimum(lowest_onwards, lowest_onwards.T)
    height_here, height_there = heights[:, None], heights[None]
    is_higher = (height_there > height_here) | ((height_there == height_here) & (there < here))
    lacks_valley = lowest_between > height_here - _VALLEY
    return ~jnp.any(is_higher & lacks_valley, axis=1)


def separate_peaks(peaks: Optimum) -> list[Optimum]:
    """List a batch's highest peak, then each converged one that lies apart from those before it.

    This runs on the host.
    """
    ordered = [
        Optimum(*(np.asarray(field)[index] for field in peaks))
        for index in np.argsort(-np.asarray(peaks.log_posterior), kind="stable")
    ]
    separate = ordered[:1]
    for peak in ordered[1:]:
        is_sound = not has_failed(peak.status) and np.isfinite(peak.log_posterior)
        if is_sound and all(squared_distance(higher, peak.u) > _SAME_PEAK for higher in separate):
            separate.append(peak)
    return separate


def squared_distance(peak: Optimum, points: Float[AnyArray, "*batch parameters"]) -> np.ndarray:
    """Give each point's squared distance from the peak in sigma, on the host.

    With C the peak's covariance and d the offset of a point from the peak:

        distance^2 = |d^T C^-1 d|
    """
    offsets = np.asarray(points, float) - peak.u
    return np.abs(np.einsum("...i,ij,...j->...", offsets, curvature_at(peak), offsets))
