"""A fit whose cells, masses and steps are fine enough for its data.

Each is checked at the answer, and made finer until it passes. What cannot be is reported.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdm.errors import warn
from jaxdm.inference.halo_independent import setup
from jaxdm.inference.halo_independent.best_mass import Peaks, find_peaks
from jaxdm.inference.halo_independent.calibration import smoothed
from jaxdm.inference.halo_independent.fitter import Fitter, Samples, failed
from jaxdm.inference.likelihoods.fit_setup import FitSetup

_MOST_CELLS, _MOST_CELLS_SEARCHING = 32768, 4096  # for one mass, and for many
_MOST_STEPS, _MOST_ZOOMS = 192, 3
_WIDEST_CELL = 0.6  # in steps, so that the table also resolves the halved steps of the check
_FEWEST_MASSES = 9  # within two sigma of the best
_MOST_MISFIT = 2.0  # in 2 ln L, between the steps and a smooth eta that has no noise
_ACTIVE = 0.01  # events, from which a step counts as a free parameter


class RefinedFit(NamedTuple):
    """A fitter, the one sample for which it was made, and that sample's fit at every mass."""

    fitter: Fitter
    sample: Samples
    peak: Peaks


def refined_fit(
    fit_setup: FitSetup,
    bins: Sequence[np.ndarray],
    counts: np.ndarray,
    steps: int,
    cells: int | None,
    extra_masses: Sequence[float] = (),
) -> RefinedFit:
    """Fit `counts` in `bins`, with at least so many `steps` and `cells`.

    Unless `cells` were given, the tables start with twice the design's, since a step of eta is
    sharper than a halo. `extra_masses` get columns too, but are not searched.
    """
    if cells is None:
        fit_setup = fit_setup.with_cells([2 * size for size in fit_setup.cells])
    masses, zooms = setup.searched_masses(fit_setup), 0
    while True:
        fitter = setup.make_fitter(fit_setup, bins, counts, steps, masses, extra_masses)
        if (finer_cells := _cells_needed(fitter)) != fit_setup.cells:
            fit_setup = fit_setup.with_cells(finer_cells)
            continue
        sample = fitter.measured(counts[None])
        fit = RefinedFit(fitter, sample, find_peaks(fitter, sample, thorough=True))
        if fit.peak.failed[0]:
            return fit
        if not _has_enough_masses(fit.peak) and zooms < _MOST_ZOOMS:
            masses, zooms = _zoomed(masses, fit.peak.mass_falls[0]), zooms + 1
            continue
        has_enough_steps = _has_enough_steps(fit, bins)
        if has_enough_steps or 2 * steps > _MOST_STEPS:
            _report(fit, has_enough_steps)
            return fit
        steps *= 2


def _cells_needed(fitter: Fitter) -> tuple[int, ...]:
    """Each table's cells, doubled until they are narrower than the steps where its events lie."""
    needed, most = [], _MOST_CELLS if fitter.searched == 1 else _MOST_CELLS_SEARCHING
    for cells, width in zip(fitter.fit_setup.cells, fitter.columns.cell_widths, strict=True):
        while width > _WIDEST_CELL and 2 * cells <= most:
            cells, width = 2 * cells, width / 2
        needed.append(cells)
    return tuple(needed)


def _has_enough_masses(peak: Peaks) -> bool:
    falls = peak.mass_falls[0]
    return len(falls) == 1 or bool(np.sum(falls < 4) >= _FEWEST_MASSES)


def _zoomed(masses: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """As many masses over the same range, but most of them within three and six sigma."""
    logs = np.log(masses)
    nearest = np.minimum(falls[:-1], falls[1:]) - falls.min()
    wanted = np.zeros(len(nearest))
    for share, fall in ((0.25, np.inf), (0.35, 36), (0.4, 9)):
        widths = np.diff(logs) * (nearest <= fall)
        wanted += share * widths / widths.sum()
    return np.exp(setup.respaced(logs, wanted))


def _has_enough_steps(fit: RefinedFit, bins: Sequence[np.ndarray]) -> bool:
    """Compare with twice the steps, at the best mass and at the ends of its 95% interval.

    The finer steps must not fit the data better than their further freedom explains, which finds
    a sharp feature. And the present steps must reproduce the finer fit once it is smoothed, which
    finds a bias that the noise of a large sample would hide.
    """
    coarse, sample, peak = fit
    index = peak.best
    if coarse.searched > 1:
        allowed = np.flatnonzero(peak.mass_falls[0] <= peak.mass_falls[0].min() + 4)
        index = np.array([allowed[0], peak.best[0], allowed[-1]])
    masses, rows = coarse.columns.masses[index], np.arange(len(index))
    fine = setup.make_fitter(coarse.fit_setup, bins, sample.counts[0], 2 * coarse.steps, masses)
    finer = fine.solve(fine.measured(sample.counts), 0, rows)
    gain = 2 * (finer.log - peak.logs[0, index])
    active = [np.sum(x > _ACTIVE, axis=1) for x in (finer.x, peak.weights[0, index])]
    freedom = np.maximum(active[0] - active[1], 0) + 2
    is_sharper = gain > freedom + 3 * np.sqrt(2 * freedom)

    smooth = np.array([smoothed(fine, row, x) for row, x in enumerate(finer.x)])
    centres = np.hstack([np.zeros((len(rows), coarse.steps)), smooth[:, fine.steps :]])
    misfit = -2 * coarse.solve(Samples(fine.expected(rows, smooth), centres), rows, index).log
    return not np.any(~failed(finer) & (is_sharper | (misfit > _MOST_MISFIT)))


def _report(fit: RefinedFit, has_enough_steps: bool) -> None:
    """Warn of what is still too coarse."""
    fitter = fit.fitter
    if (widths := fitter.columns.cell_widths).max() > 1:
        index = widths.argmax()
        warn(
            f"the events of data set {index + 1} fill so little of its range that "
            f"{fitter.fit_setup.cells[index]} cells do not resolve the steps of eta~: narrow the "
            "range from q_min to q_max, or raise cells"
        )
    if not _has_enough_masses(fit.peak):
        warn(
            f"the profile of the mass is too narrow for the {fitter.searched} masses that are "
            f"tried: narrow the prior of mass around {np.exp(fit.peak.place[0]):.4g} GeV"
        )
    if not has_enough_steps:
        warn(
            f"the data show eta~ in more detail than {fitter.steps} steps can follow, so the "
            "intervals may be biased: raise steps in a fit, or use fewer bins"
        )
