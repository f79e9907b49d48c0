"""Profiles of the likelihood in eta at a speed, and in a range's share of f1, at any mass."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdm.inference.halo_independent.best_mass import TIE, Peaks, find_peaks, next_to_try, vertex
from jaxdm.inference.halo_independent.columns import eta_unit, ramp_tails
from jaxdm.inference.halo_independent.fitter import Fitter, Samples
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN

PROBES = 16
"""The experiments on which the quick search over masses is compared with the full one."""

_DEEPEST_SIGMAS = 3.0  # beyond which a fall of 2 ln L need not be accurate
_AGREEMENT = 0.1  # between the quick and the full search, in sigma
_ROUNDS = 8  # to find where a profile crosses a level
_NEAREST = 1e-4  # to the end of a quantity's range, as a share of the way there


class Quantities(NamedTuple):
    """Eta~ at some speeds, then f1's share in some ranges, as `above` x / (`below` x + `alone`).

    `above` and `below` run over masses, quantities and weights. `open_side` runs over masses and
    quantities: it is 1 at a speed below the reach, where any higher eta~ fits as well, -1 at one
    above the reach, where any lower one does, and otherwise 0.
    """

    above: np.ndarray
    below: np.ndarray
    alone: np.ndarray
    open_side: np.ndarray

    def values(self, index: Any, x: np.ndarray) -> np.ndarray:
        above, below = (np.einsum("...qc,...c->...q", part[index], x) for part in self[:2])
        return above / np.maximum(below + self.alone, 1e-300)


def make_quantities(fitter: Fitter, speeds: np.ndarray, edges: np.ndarray) -> Quantities:
    """A speed beyond a mass's reach is taken at the end of it."""
    columns = fitter.columns
    # A step that no detector sees stands in for the fastest, as it does in the fitter.
    low, high, sizes = (
        np.where(fitter.sizes > 0, values, values[:, -1:])[:, None]
        for values in (columns.knots[:, :-1], columns.knots[:, 1:], fitter.sizes)
    )
    per_event = 1 / np.where(sizes > 0, sizes, np.inf)
    unit = eta_unit(columns.masses, ZEPTOBARN, LOCAL_DENSITY)[:, None, None]
    within = np.clip(speeds, columns.reach[:, :1], columns.reach[:, 1:])
    eta = unit * ramp_tails(np, within[..., None], low, high)[1]
    weights = -np.diff(ramp_tails(np, edges[:, None], low, high)[0], axis=1)
    sums = np.broadcast_to(weights.sum(axis=1, keepdims=True), weights.shape)
    padding = [(0, 0), (0, 0), (0, len(fitter.names))]
    above, below = (
        np.pad(np.hstack(p) * per_event, padding) for p in ([eta, weights], [0 * eta, sums])
    )
    open_side = np.pad(np.sign(within - speeds), [(0, 0), (0, weights.shape[1])])
    return Quantities(above, below, np.arange(above.shape[1]) < len(speeds), open_side)


def _one_event(quantities: Quantities, index: Any) -> np.ndarray:
    """The least eta~ that gives one event, or a small share."""
    smallest = np.min(quantities.above, axis=-1, where=quantities.above > 0, initial=1.0)
    return np.where(quantities.alone, smallest[index], 0.1)


def _unheld(peaks: Peaks, quantities: Quantities) -> np.ndarray:
    """For each experiment, quantity and mass: the best value there, or NaN if it was not tried."""
    return quantities.values(slice(peaks.logs.shape[1]), peaks.weights).swapaxes(1, 2)


def falls(
    fitter: Fitter,
    samples: Samples,
    peaks: Peaks,
    quantities: Quantities,
    values: np.ndarray,
    deepest: ArrayLike = _DEEPEST_SIGMAS**2,
) -> np.ndarray:
    """How far 2 ln L falls if a quantity must reach a value, from its best one, at any mass.

    `values` runs over experiments, trials and quantities. At a mass whose own best fit passes the
    value, or which leaves that side open, ln L is known already. The stencil's masses are fitted
    with the value held. If the `peaks` are thorough, so is every other mass that could do better,
    unless its fall exceeds the `deepest` that matters. Halving then closes in on the best mass.
    """
    side = np.sign(values - quantities.values(peaks.best, peaks.x)[:, None])[..., None]
    unheld, top = peaks.logs[:, None, None], peaks.top[:, None, None]
    excess = side * (_unheld(peaks, quantities)[:, None] - values[..., None])
    is_open = side * quantities.open_side[: fitter.searched].T > 0
    logs = np.where((excess >= 0) | is_open, unheld, np.nan)
    # At the very end of its range a quantity would leave the solver no interior.
    least = _NEAREST * _one_event(quantities, peaks.best)[:, None]
    held = np.clip(values, least, np.where(quantities.alone, np.inf, 1 - least))

    def fit_where(is_wanted: np.ndarray) -> None:
        owner, trial, quantity, mass = np.nonzero(is_wanted & np.isnan(logs))
        if not len(owner):
            return
        value = held[owner, trial, quantity]
        line = quantities.above[mass, quantity] - value[:, None] * quantities.below[mass, quantity]
        solution = fitter.solve(samples, owner, mass, line, value * quantities.alone[quantity])
        # Where no weights give the value, the search fails and the likelihood is zero.
        is_possible = np.isfinite(solution.gap) & ~np.isnan(solution.log)
        logs[owner, trial, quantity, mass] = np.where(is_possible, solution.log, -np.inf)

    masses = np.arange(fitter.searched)
    fit_where((masses == peaks.stencil[..., None]).any(axis=1)[:, None, None])
    lowest = top - np.asarray(deepest) / 2
    if not np.isnan(peaks.logs).any():
        # No fit with a value held is better than the one without, which rules out most masses.
        fit_where(unheld > np.maximum(np.nanmax(logs, axis=-1) + TIE, lowest)[..., None])
    while True:
        is_settled = np.nanmax(logs, axis=-1) >= top - TIE
        is_next = next_to_try(logs) & ~is_settled[..., None] & ~(unheld < lowest[..., None] - 2)
        if not is_next.any():
            break
        fit_where(is_next)
    at_masses = 2 * (top - vertex(fitter.log_masses, logs)[1])
    return np.clip(np.minimum(at_masses, _between_masses(peaks, excess)), 0, 1e6)


@np.errstate(all="ignore")
def _between_masses(peaks: Peaks, excess: np.ndarray) -> np.ndarray:
    """The least fall where a best value passes the held one between two neighbouring masses."""
    depths = np.sqrt(np.minimum(peaks.mass_falls, 1e6))[:, None, None]
    share = excess[..., :-1] / (excess[..., :-1] - excess[..., 1:])
    depth = depths[..., :-1] + share * np.diff(depths, axis=-1)
    return np.min(depth**2, axis=-1, where=(share >= 0) & (share <= 1), initial=np.inf)


def needs_all_masses(
    fitter: Fitter,
    samples: Samples,
    quantities: Quantities | None = None,
    values: np.ndarray | None = None,
) -> bool:
    """Whether the stride and the stencil miss what a fit at every mass finds, in a few `samples`.

    The peaks are compared, and the falls at each sample's `values` of any `quantities`.
    """
    if fitter.searched == 1:
        return False
    probes = samples.first(PROBES)
    quick, full = find_peaks(fitter, probes), find_peaks(fitter, probes, thorough=True)
    is_good = ~(quick.failed | full.failed)
    if not is_good.any() or np.mean(2 * np.abs(full.top - quick.top)[is_good]) > _AGREEMENT:
        return True
    if quantities is None or values is None:
        return False
    sigmas = [
        np.sqrt(falls(fitter, probes, peaks, quantities, values[:PROBES, None]))
        for peaks in (quick, full)
    ]
    differences = np.diff(np.minimum(sigmas, _DEEPEST_SIGMAS), axis=0)[0, is_good]
    return bool((np.abs(differences).mean(axis=0) > _AGREEMENT).any())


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
    # An interval holds at least the best values at all the masses that its level allows.
    is_allowed = peak.mass_falls[0] < levels[..., None]
    outward = sign[..., None] * (_unheld(peak, quantities)[0] - best[:, None])
    farthest = np.max(outward, axis=-1, where=is_allowed, initial=0.0)
    distance = np.minimum(np.maximum(wanted * np.maximum(best / 6, one_event), farthest), limit)
    for _ in range(_ROUNDS):
        values = (best + sign * distance)[None]
        fall = falls(fitter, sample, peak, quantities, values, deepest=levels + 1)[0]
        here = np.stack([distance, np.sqrt(fall)])
        near, far = np.where(here[1] < wanted, here, near), np.where(here[1] < wanted, far, here)
        with np.errstate(all="ignore"):
            share = (wanted - near[1]) / (far[1] - near[1])
            inside = near[0] + np.clip(share, 0.15, 0.85) * (far[0] - near[0])
            beyond = near[0] * np.clip(1.2 * wanted / near[1], 1.3, 8)
            crossing = near[0] + share * (far[0] - near[0])
        distance = np.minimum(np.where(np.isfinite(far[0]), inside, np.nan_to_num(beyond)), limit)
    return best + sign * np.where(np.isfinite(far[0]), crossing, room)
