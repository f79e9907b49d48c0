"""Profiles: the posterior maximized over all parameters but one or two, which are pinned.

`profile_grid` gives a profile at given values. `profile_bounds` steps along each parameter's
profile, outwards from the peak, until it has passed the end of the 2-sigma interval. Each point of
a profile takes one "climb", a local maximization over the parameters that are not pinned. The depth
of a point, in sigma, follows from its height, the log posterior, and from the top height:

    depth = sqrt(2 (top - height))

So the 1- and 2-sigma intervals end where the log posterior has fallen by 1/2 and by 2. Everything
here runs on the host, in the unit cube, where each free number's prior range is mapped onto [0, 1].
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxdm.errors import warn
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.correlated import frames_for
from jaxdm.inference.search.optimize import LOOSE, Optimum, distance_at_sigmas
from jaxdm.inference.search.peak import ClimbPlan, Search, climb_each
from jaxdm.results.status import Status

Climber = Callable[[np.ndarray, ClimbPlan], Optimum]
"""Does a batch of climbs, given the index of the peak that each belongs to, and their plans."""

# Falls of the log posterior from the top.
_ONE_SIGMA_FALL = 0.5
_TWO_SIGMA_FALL = 2
_BEYOND_INTERVALS = 4.0  # a climb that fails further down does not matter to an interval
_BEYOND_CONTOURS = 10  # nor does one further down than this matter to a grid

_MOST_STUCK = 0.05  # the share of a profile's points that may fail to converge

# The steps of a `_Walk`.
_MOST_STEPS = 100
_AIMED_DEPTH = 0.5  # in sigma, that each should add
_LONGEST_FIRST_STEP = 0.05  # in the cube
_LONGEST_STEP = 0.1
_SHORTEST_STEP = 1e-4  # as a fraction of the first step


def _plans(
    starts: Float[np.ndarray, "climbs parameters"], pinned: Bool[np.ndarray, "climbs parameters"]
) -> ClimbPlan:
    """Make the optimizer's instructions for a batch of climbs, one from each row of `starts`.

    The axes that are `pinned` keep their starting values. Each climb has the loose tolerance, and
    begins with the status `CONVERGED`, for no fault so far.
    """
    count = len(starts)
    return ClimbPlan(
        starts=starts[:, None],  # each climb gets a list of just one start
        pinned=pinned,
        tolerance=np.full(count, LOOSE),
        status=np.zeros(count, np.int32),
    )


def profile_grid(
    posterior: LogPosterior, search: Search, peaks: Sequence[Optimum], axes: dict[int, np.ndarray]
) -> Float[np.ndarray, "*grid"]:
    """Give the profile on a grid: at each point, the highest that is reached from any peak.

    The highest of the `peaks` comes first. `axes` maps each pinned axis of the cube to the grid's
    coordinates along it, and `search` has the optimizer's settings. It warns of points near the top
    whose climbs did not converge.
    """
    from_peaks = [_grid_from_peak(posterior, search, peak, axes) for peak in peaks]
    heights, are_stuck = (np.stack(grids) for grids in zip(*from_peaks, strict=True))
    profile = heights.max(axis=0)
    is_stuck = np.take_along_axis(are_stuck, heights.argmax(axis=0)[None], axis=0)[0]
    matters = profile > peaks[0].log_posterior - _BEYOND_CONTOURS
    if count := np.sum(is_stuck & matters):
        warn(f"{count} of the profile's {profile.size} points did not converge and may be too low")
    return profile


def _grid_from_peak(
    posterior: LogPosterior, search: Search, peak: Optimum, axes: dict[int, np.ndarray]
) -> tuple[Float[np.ndarray, "*grid"], Bool[np.ndarray, "*grid"]]:
    """Give the heights that one peak leads to on a grid, and which climbs did not converge.

    The grid is filled in square rings around the peak. Each node starts from the solution at its
    neighbour in the ring before.
    """
    pinned_axes = list(axes)
    pinned = np.isin(np.arange(len(peak.u)), pinned_axes)
    shape = [len(coordinates) for coordinates in axes.values()]
    nodes = np.array(list(np.ndindex(*shape)))  # each row has one node's indices in the grid
    centre = np.array([np.abs(axes[axis] - float(peak.u[axis])).argmin() for axis in pinned_axes])
    ring_numbers = np.abs(nodes - centre).max(axis=1)

    heights, is_stuck = np.empty(shape), np.zeros(shape, bool)
    solutions = np.tile(np.asarray(peak.u, float), (*shape, 1))
    for number in range(ring_numbers.max() + 1):
        ring = nodes[ring_numbers == number]
        inner_neighbours = ring - np.sign(ring - centre)
        starts = solutions[tuple(inner_neighbours.T)]
        for axis, indices in zip(pinned_axes, ring.T, strict=True):
            starts[:, axis] = axes[axis][indices]
        optima = climb_each(posterior, search, _plans(starts, np.tile(pinned, (len(ring), 1))))
        in_ring = tuple(ring.T)
        heights[in_ring] = optima.log_posterior
        solutions[in_ring] = optima.u
        is_stuck[in_ring] = optima.status == Status.NOT_CONVERGED
    return heights, is_stuck


class _Walk:
    """A walk from a peak along one side of one parameter's profile, in steps of about half a sigma.

    The caller asks for the `next_start`, climbs from there with the walk's axis pinned, and gives
    the result to `arrive`, for as long as the walk `goes_on`.

    Args:
        peak: where the walk starts.
        top: the height from which depths count. It may be that of another, higher peak.
        peak_index: the caller's number for that peak.
        axis: the axis of the cube that is pinned.
        sign: -1 to walk towards lower values, and 1 towards higher ones.
    """

    def __init__(self, peak: Optimum, top: float, peak_index: int, axis: int, sign: int):
        self.peak_index = peak_index
        self.axis = axis
        self._sign = sign
        self._top = top
        self._u = np.array(peak.u, float)  # the last point on the profile
        self._places = [self._u[axis]]  # the pinned coordinate of each point so far
        self._depths = [self._depth(peak.log_posterior)]

        self._step = min(float(distance_at_sigmas(peak, _AIMED_DEPTH)[axis]), _LONGEST_FIRST_STEP)
        rounding = 4 * np.finfo(peak.u.dtype).eps * self._u[axis]
        self._shortest_step = max(_SHORTEST_STEP * self._step, rounding)

        # How far each axis moves per unit of the pinned one. At a bound the curvature does not say.
        covariance = np.asarray(peak.covariance, float)
        is_inside = peak.status == Status.CONVERGED
        self._drift = is_inside * covariance[axis] / covariance[axis, axis]

    def _depth(self, height: float) -> float:
        """Say how many sigma below the top a log posterior lies."""
        return float(np.sqrt(2 * max(self._top - float(height), 0.0)))

    @property
    def goes_on(self) -> bool:
        """Whether the walk has yet to reach 2 sigma, the prior's bound or its last step."""
        has_room = self._places[-1] > 0 if self._sign < 0 else self._places[-1] < 1
        return has_room and self._depths[-1] < 2 and len(self._places) < _MOST_STEPS

    def next_start(self) -> Float[np.ndarray, "parameters"]:
        """Give the point that is one step on, with a guess at where the other axes have gone."""
        place = np.clip(self._places[-1] + self._sign * self._step, 0, 1)
        shift = np.clip(self._drift * (place - self._places[-1]), -_LONGEST_STEP, _LONGEST_STEP)
        start = np.clip(self._u + shift, 0, 1)
        start[self.axis] = place
        return start

    def arrive(self, u: Float[np.ndarray, "parameters"], height: float) -> None:
        """Take the result of the climb from `next_start`, and choose the next step's length.

        The climb ended at the point `u` with the log posterior `height`, and the walk moves there.
        But a step that went a whole sigma deeper is dropped and tried again shorter, if it can be.
        """
        depth = self._depth(height)
        deeper_by = depth - self._depths[-1]
        if deeper_by < 1 or self._step < self._shortest_step:
            if moved := u[self.axis] - self._places[-1]:
                self._drift = (u - self._u) / moved
            self._u = u
            self._places.append(u[self.axis])
            self._depths.append(depth)
        else:
            self._drift = 0 * self._drift  # the guess may have been to blame
        # Aim the next step at half a sigma, if the depth goes on at this rate.
        # A step is at least a quarter of the last one, and at most twice it.
        growth = float(np.clip(_AIMED_DEPTH / max(deeper_by, 1e-3), 0.25, 2))
        self._step = min(self._step * growth, _LONGEST_STEP)

    @property
    def bounds(self) -> Float[np.ndarray, "2"]:
        """The pinned coordinates where the depth last passed 1 and 2 sigma, or the walk's end."""
        # A profile may rise again. The least depth from each point onwards never falls, as `interp`
        # needs.
        least_depth_beyond = np.minimum.accumulate(self._depths[::-1])[::-1]
        return np.interp([1, 2], least_depth_beyond, self._places)


def walked_bounds(
    climber: Climber, peaks: Sequence[Optimum], axes: Sequence[int], top: float | None = None
) -> Float[np.ndarray, "4 peaks axes"]:
    """Give the ends lo1, hi1, lo2, hi2 of the profile intervals around each peak, on each axis.

    They are the lower and upper ends at 1 and at 2 sigma, as coordinates of the unit cube.

    All walks keep in step, so that one call of the `climber` serves them all. If the peaks are all
    of one posterior, `top` is the height of its highest. Without `top`, each peak's depths count
    from its own height, so the peaks may be those of different posteriors.
    """
    walks = [
        _Walk(peak, float(peak.log_posterior) if top is None else top, peak_index, axis, sign)
        for sign in (-1, 1)
        for peak_index, peak in enumerate(peaks)
        for axis in axes
    ]
    while active := [walk for walk in walks if walk.goes_on]:
        pinned = np.eye(len(peaks[0].u), dtype=bool)[[walk.axis for walk in active]]
        plans = _plans(np.stack([walk.next_start() for walk in active]), pinned)
        optima = climber(np.array([walk.peak_index for walk in active]), plans)
        for walk, u, height in zip(active, optima.u, optima.log_posterior, strict=True):
            walk.arrive(u.astype(float), float(height))
    # The transpose runs over (1 or 2 sigma, sign, peak, axis), and the first two merge.
    return np.transpose([walk.bounds for walk in walks]).reshape(4, len(peaks), len(axes))


def profile_bounds(
    posterior: LogPosterior, search: Search, peaks: Sequence[Optimum], axes: Sequence[int]
) -> Float[np.ndarray, "4 axes"]:
    """Give the ends lo1, hi1, lo2, hi2 of one posterior's profile intervals on these `axes`.

    The highest of the `peaks` comes first. The n-sigma interval spans every peak that is less than
    n sigma deep, with any gaps between them. The ends are coordinates of `space.unmixed`, where
    each axis is that of a single number even if a prior correlates the numbers. It warns if over 5%
    of the climbs near the top did not converge.
    """
    top = float(peaks[0].log_posterior)
    peaks = [peak for peak in peaks if top - peak.log_posterior < _TWO_SIGMA_FALL] or peaks[:1]
    bounds = np.empty((4, len(peaks), posterior.space.size))
    statuses: list[int] = []

    def climb_and_note(
        in_frame: LogPosterior, _peak_indices: np.ndarray, plans: ClimbPlan
    ) -> Optimum:
        """Do a batch of climbs on `in_frame`, the posterior in the coordinates of the `plans`.

        It gives their optima. The status of each that ends less than 4 below the top log posterior
        is appended to `statuses`, for the warning about climbs that did not converge.
        """
        optima = climb_each(in_frame, search, plans)
        statuses.extend(optima.status[optima.log_posterior > top - _BEYOND_INTERVALS])
        return optima

    # A number with a correlated prior can be pinned only in reflected coordinates, a "frame", in
    # which its axis is the same as in `space.unmixed`. All the other numbers share one frame.
    for frame in frames_for(posterior.space, axes):
        climber = functools.partial(climb_and_note, frame.posterior(posterior))
        peaks_in_frame = [frame.peak(peak) for peak in peaks]
        bounds[..., frame.axes] = walked_bounds(climber, peaks_in_frame, frame.axes, top)
    stuck = statuses.count(Status.NOT_CONVERGED)
    if stuck > _MOST_STUCK * len(statuses):
        warn(
            f"{stuck} of the profiles' {len(statuses)} points did not converge, so the intervals "
            "may be too narrow: use float64, or priors that hold what the data do not measure"
        )
    is_high = ~np.array([top - peak.log_posterior >= _ONE_SIGMA_FALL for peak in peaks])
    lo1, hi1, lo2, hi2 = bounds[..., list(axes)]
    return np.stack(
        [lo1[is_high].min(axis=0), hi1[is_high].max(axis=0), lo2.min(axis=0), hi2.max(axis=0)]
    )
