"""Profiles of the likelihood: in the mass, in eta at a speed, and in a range's share of f1."""

from typing import Any, NamedTuple

import numpy as np

from jaxdm.inference.halo_independent.columns import eta_unit, ramp_tails
from jaxdm.inference.halo_independent.fitter import Fitter, Samples, failed
from jaxdm.physics.units import LOCAL_DENSITY, ZEPTOBARN

MASSES = 129
"""How many a measured mass is tried at: a power of two, and one."""

_FIRST_STRIDE = 16
_STENCIL_SIGMAS = 2.4
_TRACE = 0.003  # events, which only the solver's barrier keeps above zero
_ROUNDS = 8  # to find where a profile crosses a level
_NEAREST = 1e-4  # to the end of a quantity's range, as a share of the way there


class Peaks(NamedTuple):
    """Each experiment's best fit. `logs` has ln L at each mass that was tried, and NaN at others.

    `best` is the index of the best, `place` its refinement between whole indices,
    and `top` is ln L there. The
    `stencil` holds the masses over which further profiles are maximized.
    """

    logs: np.ndarray
    best: np.ndarray
    place: np.ndarray
    top: np.ndarray
    x: np.ndarray
    stencil: np.ndarray
    failed: np.ndarray


def find_peaks(fitter: Fitter, samples: Samples, masses: int, thorough: bool = False) -> Peaks:
    """Among the first so many `masses`: all if `thorough`, else by halving a stride."""
    owners = np.arange(len(samples.counts))[:, None]
    logs, bad = np.full((len(owners), masses), np.nan), np.zeros(len(owners), bool)
    x, stride = np.zeros(samples.centres.shape), 1 if thorough or masses == 1 else _FIRST_STRIDE
    tried = np.tile(np.arange(0, masses, stride), (len(owners), 1))
    while stride:
        found = fitter.solve(samples, owners, tried)
        logs[owners, tried] = np.nan_to_num(found.log, nan=-np.inf)
        index, stride = np.nanargmax(logs, axis=1), stride // 2
        rows, columns = np.nonzero(tried == index[:, None])
        x[rows], bad = found.x[rows, columns], bad | failed(found).any(axis=1)
        tried = np.clip(index[:, None] + [-stride, stride], 0, masses - 1)
    x = np.where(x < _TRACE, 0.0, x)
    if masses == 1:
        return Peaks(logs, index, 1.0 * index, logs[:, 0], x, index[:, None], bad)
    around = np.clip(index[:, None] + [-1, 0, 1], 0, masses - 1)
    place, top = _vertex(around, logs[owners, around])
    ends = np.array(
        [mass_bounds(*each, [_STENCIL_SIGMAS**2]) for each in zip(logs, place, top, strict=True)]
    )
    low, high = np.minimum(ends[:, 0], index - 2), np.maximum(ends[:, 1], index + 2)
    stencil = np.stack([low, (low + index) / 2, index, (index + high) / 2, high], axis=1)
    return Peaks(
        logs, index, place, top, x, np.clip(stencil.round(), 0, masses - 1).astype(int), bad
    )


@np.errstate(all="ignore")
def _vertex(places: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the top of the parabola through the highest point and its neighbours."""
    best = np.nan_to_num(logs, nan=-np.inf).argmax(axis=-1)[..., None]
    around = np.clip(best + np.arange(-1, 2), 0, logs.shape[-1] - 1)
    x, y = (np.take_along_axis(np.broadcast_to(a, logs.shape), around, -1) for a in (places, logs))
    (left, right), (below, above) = (np.moveaxis(a[..., ::2] - a[..., 1:2], -1, 0) for a in (x, y))
    bend = (above / right - below / left) / (right - left)
    shift = (bend * right - above / right) / (2 * bend)
    is_peak = np.isfinite(shift) & (bend < 0)
    # A cliff on one side must not lift the top.
    rise = np.minimum(-bend * shift**2, -np.maximum(below, above) + 0.25)
    return x[..., 1] + np.where(is_peak, shift, 0.0), y[..., 1] + np.where(is_peak, rise, 0.0)


def mass_bounds(logs: np.ndarray, place: float, top: float, levels: Any) -> list[float]:
    """The lower and upper place at which 2 ln L has fallen by each level for the last time."""
    tried = np.flatnonzero(~np.isnan(logs))
    depths, sides = np.sqrt(np.clip(2 * (top - logs[tried]), 0, 1e6)), []
    for side in (np.flatnonzero(tried < place)[::-1], np.flatnonzero(tried > place)):
        outward = np.minimum.accumulate(np.append(0, depths[side])[::-1])[::-1]
        sides.append(np.interp(np.sqrt(levels), outward, np.append(place, tried[side])))
    return np.transpose(sides).ravel().tolist()


class Quantities(NamedTuple):
    """Eta~ at some speeds, then f1's share in some ranges, as `above` x / (`below` x + `alone`).

    `above` and `below` run over masses, quantities and weights.
    """

    above: np.ndarray
    below: np.ndarray
    alone: np.ndarray

    def values(self, index: Any, x: np.ndarray) -> np.ndarray:
        above, below = (np.einsum("...qc,...c->...q", part[index], x) for part in self[:2])
        return above / np.maximum(below + self.alone, 1e-300)


def make_quantities(fitter: Fitter, speeds: np.ndarray, edges: np.ndarray) -> Quantities:
    """A speed beyond a mass's reach is taken at the end of it."""
    columns = fitter.columns
    low, high = columns.knots[:, None, :-1], columns.knots[:, None, 1:]
    per_event = (1 / np.where(fitter.sizes > 0, fitter.sizes, np.inf))[:, None]
    unit = eta_unit(columns.masses, ZEPTOBARN, LOCAL_DENSITY)[:, None, None]
    within = np.clip(speeds, columns.reach[:, :1], columns.reach[:, 1:])
    eta = unit * ramp_tails(np, within[..., None], low, high)[1]
    weights = -np.diff(ramp_tails(np, edges[:, None], low, high)[0], axis=1)
    sums = np.broadcast_to(weights.sum(axis=1, keepdims=True), weights.shape)
    padding = [(0, 0), (0, 0), (0, len(fitter.names))]
    above, below = (
        np.pad(np.hstack(p) * per_event, padding) for p in ([eta, weights], [0 * eta, sums])
    )
    return Quantities(above, below, np.arange(above.shape[1]) < len(speeds))


def _one_event(quantities: Quantities, index: Any) -> np.ndarray:
    """The least eta~ that gives one event, or a small share."""
    smallest = np.min(quantities.above, axis=-1, where=quantities.above > 0, initial=1.0)
    return np.where(quantities.alone, smallest[index], 0.1)


def falls(
    fitter: Fitter, samples: Samples, peaks: Peaks, quantities: Quantities, values: np.ndarray
) -> np.ndarray:
    """How far 2 ln L falls if a quantity is held. `values` has experiments first and them last."""
    owners = np.arange(len(values)).reshape(-1, *[1] * values.ndim)
    index, which = peaks.stencil[owners[..., 0]], np.arange(values.shape[-1])[:, None]
    # At the very end of its range a quantity would leave the solver no interior.
    least = _NEAREST * _one_event(quantities, peaks.best[owners[..., 0, 0]])
    held = np.clip(values, least, np.where(quantities.alone, np.inf, 1 - least))[..., None]
    line = quantities.above[index, which] - held[..., None] * quantities.below[index, which]
    found = fitter.solve(samples, owners, index, line, held * quantities.alone[:, None])
    # Where no weights give the value, the search fails and the likelihood is zero.
    logs = np.where(np.isfinite(found.gap), found.log, -np.inf)
    return np.clip(2 * (peaks.top[owners[..., 0]] - _vertex(index, logs)[1]), 0, 1e6)


def bounds(
    fitter: Fitter, sample: Samples, peak: Peaks, quantities: Quantities, levels: np.ndarray
) -> np.ndarray:
    """Rows lo1, hi1, lo2, hi2 of one experiment's quantities, at those rows of `levels`."""
    best, wanted = quantities.values(peak.best[0], peak.x[0]), np.sqrt(levels)
    sign, is_eta = np.array([-1, 1, -1, 1])[:, None], quantities.alone
    one_event = _one_event(quantities, peak.best[0])
    room = np.where(sign < 0, best, np.where(is_eta, np.inf, 1 - best))
    limit = room * (1 - _NEAREST)
    near, far = np.zeros((2, *levels.shape)), np.full((2, *levels.shape), np.inf)  # distance, depth
    distance = np.minimum(wanted * np.maximum(best / 6, one_event), limit)
    for _ in range(_ROUNDS):
        values = (best + sign * distance)[None]
        here = np.stack([distance, np.sqrt(falls(fitter, sample, peak, quantities, values)[0])])
        near, far = np.where(here[1] < wanted, here, near), np.where(here[1] < wanted, far, here)
        with np.errstate(all="ignore"):
            share = (wanted - near[1]) / (far[1] - near[1])
            inside = near[0] + np.clip(share, 0.15, 0.85) * (far[0] - near[0])
            beyond = near[0] * np.clip(1.2 * wanted / near[1], 1.3, 8)
            crossing = near[0] + share * (far[0] - near[0])
        distance = np.minimum(np.where(np.isfinite(far[0]), inside, np.nan_to_num(beyond)), limit)
    return best + sign * np.where(np.isfinite(far[0]), crossing, room)
