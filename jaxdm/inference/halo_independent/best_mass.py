"""The best halo-independent fit over a grid of WIMP masses, and the interval of the mass.

At each mass, the `StepFitter` gives the highest ln L over the weights, which are the events from
each step of the halo's mean inverse speed eta and from each free background. That is the profile of
ln L in the mass, which is named `logs` here. To save time, a profile is often computed at only some
masses, and is NaN at those that were not tried.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdm.inference.halo_independent.fitter import BinnedExperiments, StepFitter

TIE = 0.005
"""A difference of ln L that the solver cannot tell from zero."""

_FIRST_STRIDE = 16  # the quick search starts with every so many masses
_STENCIL_SIGMAS = 2.4  # how far from the peak the five masses of `Peaks.stencil` reach
_OUTWARD_STRIDE = 4  # masses, by which a search goes beyond the last one that it tried
_NEGLIGIBLE_WEIGHT = 0.003  # events; less counts as 0, which the solver never quite reaches
_CLIFF_MARGIN = 0.25  # in ln L; see `parabola_top`


class Peaks(NamedTuple):
    """Each experiment's best fit over the masses. A known mass is a grid of one.

    Attributes:
        log_likelihoods, weights: ln L and the best weights at each mass that was tried, and NaN at
            the others.
        best: the index of the best mass, or of the middle one where the profile is flat.
        best_log_mass: the logarithm of the best mass in GeV, refined between those of the grid.
        best_log_likelihood: ln L at that mass.
        best_weights: the weights at `best`.
        stencil: the indices of five masses that span the peak, or just `best` for a known mass.
            A fit that holds some quantity at a value is tried at these first.
        failed: whether the fit failed at any mass that was tried.
    """

    log_likelihoods: Float[np.ndarray, "experiments masses"]
    weights: Float[np.ndarray, "experiments masses weights"]
    best: Int[np.ndarray, "experiments"]
    best_log_mass: Float[np.ndarray, "experiments"]
    best_log_likelihood: Float[np.ndarray, "experiments"]
    best_weights: Float[np.ndarray, "experiments weights"]
    stencil: Int[np.ndarray, "experiments stencil"]
    failed: Bool[np.ndarray, "experiments"]

    @property
    def mass_falls(self) -> Float[np.ndarray, "experiments masses"]:
        """How far 2 ln L lies below the top at each mass."""
        return np.maximum(2 * (self.best_log_likelihood[:, None] - self.log_likelihoods), 0)


def find_peaks(fitter: StepFitter, samples: BinnedExperiments, thorough: bool = False) -> Peaks:
    """Find each experiment's best mass and weights.

    If `thorough`, every mass is fitted. Otherwise every 16th is, and then the two at half that
    stride from the best so far, and so on down to a stride of 1.
    """
    experiments, masses = len(samples.counts), fitter.mass_count  # how many there are of each
    rows = np.arange(experiments)
    logs = np.full((experiments, masses), np.nan)
    weights = np.full((experiments, masses, len(fitter.centres)), np.nan, np.float32)
    failed = np.zeros(experiments, bool)

    stride = 1 if thorough or masses == 1 else _FIRST_STRIDE
    # `to_try` has a row of mass indices for each experiment.
    to_try = np.tile(np.arange(0, masses, stride), (experiments, 1))
    while stride:
        maxima = fitter.solve(samples, rows[:, None], to_try)
        logs[rows[:, None], to_try] = np.nan_to_num(maxima.log_likelihood, nan=-np.inf)
        weights[rows[:, None], to_try] = np.where(
            maxima.weights < _NEGLIGIBLE_WEIGHT, 0.0, maxima.weights
        )
        failed |= maxima.failed.any(axis=1)
        stride //= 2
        to_try = np.clip(np.nanargmax(logs, axis=1)[:, None] + [-stride, stride], 0, masses - 1)

    log_masses = fitter.log_masses
    best, is_flat = _best_index(logs)
    place, top = parabola_top(log_masses, logs)
    place = np.where(is_flat, log_masses[best], place)
    top = np.where(is_flat, np.nanmax(logs, axis=1), top)
    if masses > 1:
        stencil = np.array([_stencil(log_masses, logs[i], best[i], place[i], top[i]) for i in rows])
    else:
        stencil = best[:, None]
    best_weights = weights[rows, best].astype(float)
    return Peaks(logs, weights, best, place, top, best_weights, stencil, failed)


def _best_index(
    logs: Float[np.ndarray, "experiments masses"],
) -> tuple[Int[np.ndarray, "experiments"], Bool[np.ndarray, "experiments"]]:
    """The index of each profile's best mass, and whether the profile is flat.

    It is flat if more than two masses tie for the highest ln L, within `TIE`. The best is then
    the tied mass nearest to the middle of the range that they span.
    """
    is_tied = logs >= np.nanmax(logs, axis=1, keepdims=True) - TIE
    tied_indices = np.where(is_tied, np.arange(logs.shape[1]), np.nan)
    first, last = np.nanmin(tied_indices, axis=1), np.nanmax(tied_indices, axis=1)
    middle = np.nanargmin(np.abs(tied_indices - (first + last)[:, None] / 2), axis=1)
    is_flat = is_tied.sum(axis=1) > 2
    return np.where(is_flat, middle, np.nanargmax(logs, axis=1)), is_flat


def _stencil(
    log_masses: Float[np.ndarray, "masses"],
    logs: Float[np.ndarray, "masses"],
    best: int,
    place: float,
    top: float,
) -> Int[np.ndarray, "5"]:
    """The indices of five masses that span one profile's peak, with the `best` in the middle.

    The outer two lie 2.4 sigma from the peak, but at least two indices from the best, as far as the
    grid allows. The other two lie halfway to them. `place` and `top` are the peak's ln(mass) and ln
    L.
    """
    ends = mass_bounds(log_masses, logs, place, top, levels=[_STENCIL_SIGMAS**2])
    low, high = np.interp(ends, log_masses, np.arange(len(logs)))
    low, high = min(low, best - 2), max(high, best + 2)
    stencil = np.round([low, (low + best) / 2, best, (best + high) / 2, high])
    return np.clip(stencil, 0, len(logs) - 1).astype(int)


def _around_highest(logs: Float[np.ndarray, "*profiles masses"]) -> Int[np.ndarray, "*profiles 3"]:
    """For each profile, the index of its best mass between those of the nearest tried ones.

    Where no mass was tried on one side, the best is its own neighbour there.
    """
    masses = logs.shape[-1]
    indices, is_tried = np.arange(masses), ~np.isnan(logs)
    # A mass that was tried comes before any that was not, even if its likelihood is zero.
    best = np.where(is_tried, np.maximum(logs, -1e300), -np.inf).argmax(axis=-1)[..., None]
    before = np.where(is_tried & (indices < best), indices, -1).max(axis=-1, keepdims=True)
    after = np.where(is_tried & (indices > best), indices, masses).min(axis=-1, keepdims=True)
    around = np.concatenate([before, best, after], axis=-1)
    return np.where((around < 0) | (around == masses), best, around)


def next_to_try(
    logs: Float[np.ndarray, "*profiles masses"],
) -> Bool[np.ndarray, "*profiles masses"]:
    """Mark the masses, not yet tried, that close in on each profile's peak.

    They lie halfway from the best mass so far to its tried neighbours. On a side with no such
    neighbour, the search goes a few masses outward.
    """
    before, best, after = np.split(_around_highest(logs), 3, axis=-1)
    below = np.where(before < best, (before + best) // 2, best - _OUTWARD_STRIDE)
    above = np.where(after > best, (after + best + 1) // 2, best + _OUTWARD_STRIDE)
    indices = np.arange(logs.shape[-1])
    is_next = (indices == np.maximum(below, 0)) | (indices == np.minimum(above, indices[-1]))
    return is_next & np.isnan(logs)


@np.errstate(all="ignore")
def parabola_top(
    log_masses: Float[np.ndarray, "masses"], logs: Float[np.ndarray, "*profiles masses"]
) -> tuple[Float[np.ndarray, "*profiles"], Float[np.ndarray, "*profiles"]]:
    """Refine each profile's peak between the masses, and give its ln(mass) and its ln L.

    The peak is the top of the parabola through the highest point and its two tried neighbours.
    Where a neighbour is missing, or the parabola does not open downward, it is the highest point
    itself.
    """
    around = _around_highest(logs)
    x, y = log_masses[around], np.take_along_axis(logs, around, axis=-1)
    x_best, y_best = x[..., 1], y[..., 1]
    dx_left, dx_right = x[..., 0] - x_best, x[..., 2] - x_best
    dy_left, dy_right = y[..., 0] - y_best, y[..., 2] - y_best
    # The parabola is dy = bend dx^2 - 2 bend shift dx.
    bend = (dy_right / dx_right - dy_left / dx_left) / (dx_right - dx_left)
    shift = (bend * dx_right - dy_right / dx_right) / (2 * bend)
    is_peak = np.isfinite(shift) & (bend < 0)
    # A steep drop on one side would lift the parabola's top far above the points. So the rise is
    # at most the drop on the gentler side, plus a margin.
    rise = np.minimum(-bend * shift**2, -np.maximum(dy_left, dy_right) + _CLIFF_MARGIN)
    return x_best + np.where(is_peak, shift, 0.0), y_best + np.where(is_peak, rise, 0.0)


def mass_bounds(
    log_masses: Float[np.ndarray, "masses"],
    logs: Float[np.ndarray, "masses"],
    place: float,
    top: float,
    levels: ArrayLike,
) -> Float[np.ndarray, "ends"]:
    """Find the outermost masses at which one profile's 2 ln L has fallen by each of the `levels`.

    `place` and `top` are the peak's ln(mass) and ln L. The result holds the lower and the upper
    ln(mass) for the first level, then for the next, and so on. Where a level is not reached, the
    end is the outermost mass that was tried.
    """
    is_tried = ~np.isnan(logs)
    log_masses, logs = log_masses[is_tried], logs[is_tried]
    sigmas = np.sqrt(np.clip(2 * (top - logs), 0, 1e6))  # linear in ln(mass), for a parabola
    downward = np.flatnonzero(log_masses < place)[::-1]
    upward = np.flatnonzero(log_masses > place)
    ends = []
    for outward in (downward, upward):
        # The least fall at or beyond each mass, which can only rise on the way out.
        least_beyond = np.minimum.accumulate(np.append(0, sigmas[outward])[::-1])[::-1]
        ends.append(np.interp(np.sqrt(levels), least_beyond, np.append(place, log_masses[outward])))
    return np.transpose(ends).ravel()
