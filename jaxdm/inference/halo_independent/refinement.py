"""A halo-independent fit whose grids are fine enough for its data.

There are three grids: the cells of true recoil energy in each detector's table of rates, the WIMP
masses that are tried, and the steps of eta. Each is checked at the answer, and made finer until it
passes. A warning names any that cannot be made fine enough.

eta is the halo's mean inverse speed, which the fit writes as a sum of steps in v_min. Messages name
eta~, which is eta times the other factors of the rate. A cell's width "in steps" is the range of
v_min that it spans, divided by the width of the step there. A fit's weights x are the events from
each step, and then from each free background. A fall is how far 2 ln L lies below its peak. The
arrays of a `sample` and a `peak` have a first axis over experiments, whose only entry here is taken
with `[0]`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdm.errors import warn
from jaxdm.inference.halo_independent import setup
from jaxdm.inference.halo_independent.best_mass import Peaks, find_peaks
from jaxdm.inference.halo_independent.calibration import smoothed
from jaxdm.inference.halo_independent.fitter import BinnedExperiments, Maxima, StepFitter
from jaxdm.inference.likelihoods.fit_setup import FitSetup

_MOST_CELLS, _MOST_CELLS_SEARCHING = 32768, 4096  # if the mass is known, and if it is searched
_MOST_STEPS, _MOST_ZOOMS = 192, 3  # a zoom crowds the masses that are tried around the best one
_WIDEST_CELL = 0.6  # in steps, so that the table also resolves the halved steps of the check
_TWO_SIGMA_FALL = 4  # of 2 ln L
_FEWEST_MASSES = 9  # within two sigma of the best
_MOST_MISFIT = 2.0  # in 2 ln L, between the steps and a smooth eta that has no noise
_ACTIVE = 0.01  # events, above which a weight is active: it counts as a free parameter
# After a zoom, each of these shares of the masses is spread over those within this fall of 2 ln L.
_ZOOM_SHARES = ((0.25, np.inf), (0.35, 36), (0.4, 9))


class RefinedFit(NamedTuple):
    """The `fitter` with the final grids, one experiment's counts, and its fit at every mass."""

    fitter: StepFitter
    sample: BinnedExperiments
    peak: Peaks


def refined_fit(
    fit_setup: FitSetup,
    bins: Sequence[np.ndarray],
    counts: Float[np.ndarray, "bins"],
    steps: int,
    cells: int | None,
    extra_masses: Sequence[float] = (),
) -> RefinedFit:
    """Fit one experiment, with grids that are made finer until they suit it, or the fit fails.

    The cells come first, then the masses, and then the steps; after any change, all are checked
    again. A fit that fails is given back at once, with `peak.failed` set.

    Args:
        fit_setup: the detectors and the priors.
        bins, counts: each data set's pairs of edges, and the events in all the bins.
        steps: the number of steps of eta to start with. It is doubled as needed, to at most 192.
        cells: the user's number of cells, which `fit_setup` has already. If it is None, the tables
            start with twice the usual number, since a step of eta is sharper than a halo.
        extra_masses: masses in GeV at which the fitter can fit too, but which are not searched.
    """
    if cells is None:
        fit_setup = fit_setup.with_cells([2 * size for size in fit_setup.cells])
    masses = setup.searched_masses(fit_setup)
    zooms = 0
    while True:
        fitter = setup.make_fitter(fit_setup, bins, counts, steps, masses, extra_masses)
        needed_cells = _cells_needed(fitter)
        if needed_cells != fit_setup.cells:
            fit_setup = fit_setup.with_cells(needed_cells)
            continue
        sample = fitter.measured(counts[None])
        fit = RefinedFit(fitter, sample, find_peaks(fitter, sample, thorough=True))
        if fit.peak.failed[0]:
            return fit
        if not _has_enough_masses(fit.peak) and zooms < _MOST_ZOOMS:
            masses = _zoomed_masses(masses, fit.peak.mass_falls[0])
            zooms += 1
            continue
        has_enough_steps = _has_enough_steps(fit, bins)
        if has_enough_steps or 2 * steps > _MOST_STEPS:
            _warn_if_coarse(fit, has_enough_steps)
            return fit
        steps *= 2


def _cells_needed(fitter: StepFitter) -> tuple[int, ...]:
    """The number of cells that each data set's table needs.

    The present number is doubled until the cells are at most 0.6 steps wide where the events lie,
    or until it would pass the most that is allowed.
    """
    most = _MOST_CELLS if fitter.mass_count == 1 else _MOST_CELLS_SEARCHING
    needed = []
    for cells, width in zip(fitter.fit_setup.cells, fitter.columns.cell_widths, strict=True):
        while width > _WIDEST_CELL and 2 * cells <= most:
            cells, width = 2 * cells, width / 2
        needed.append(cells)
    return tuple(needed)


def _has_enough_masses(peak: Peaks) -> bool:
    """Whether the mass is known, or at least 9 of the masses tried lie within two sigma."""
    falls = peak.mass_falls[0]
    return len(falls) == 1 or bool(np.sum(falls < _TWO_SIGMA_FALL) >= _FEWEST_MASSES)


def _zoomed_masses(
    masses: Float[np.ndarray, "masses"], falls: Float[np.ndarray, "masses"]
) -> Float[np.ndarray, "masses"]:
    """Make a new grid of as many masses over the same range, which crowds around the best one.

    `falls` says how far 2 ln L lies below its peak at each of the present masses. In ln(mass), 25%
    of the new masses are spread over the whole range, 35% within six sigma and 40% within three.
    """
    log_masses = np.log(masses)
    fall_of_gap = np.minimum(falls[:-1], falls[1:]) - falls.min()  # between neighbouring masses
    wanted = np.zeros(len(fall_of_gap))
    for share, greatest_fall in _ZOOM_SHARES:
        widths = np.diff(log_masses) * (fall_of_gap <= greatest_fall)
        wanted += share * widths / widths.sum()
    return np.exp(setup.respaced(log_masses, wanted))


def _has_enough_steps(fit: RefinedFit, bins: Sequence[np.ndarray]) -> bool:
    """Whether the `fit` has enough steps, as judged by a fit with twice as many in the same `bins`.

    The two are compared at the best mass, and at the lowest and the highest mass within two sigma.
    The steps are enough unless, at one of these, the finer fit succeeds and shows a sharp feature
    or a bias.
    """
    coarse, sample, peak = fit
    index = peak.best
    if coarse.mass_count > 1:
        falls = peak.mass_falls[0]
        allowed = np.flatnonzero(falls <= falls.min() + _TWO_SIGMA_FALL)
        index = np.array([allowed[0], peak.best[0], allowed[-1]])
    masses = coarse.columns.masses[index]
    fine = setup.make_fitter(coarse.fit_setup, bins, sample.counts[0], 2 * coarse.steps, masses)
    # One fit at each of those masses. `owners` gives each fit's experiment, here the only one.
    fine_fits = fine.solve(fine.measured(sample.counts), owners=0, index=np.arange(len(masses)))
    is_sharp = _shows_sharp_feature(fine_fits, peak, index)
    is_biased = _shows_bias(fine_fits, fine, coarse, index)
    return not np.any(~fine_fits.failed & (is_sharp | is_biased))


def _shows_sharp_feature(
    fine_fits: Maxima, coarse_peak: Peaks, index: Int[np.ndarray, "masses"]
) -> Bool[np.ndarray, "masses"]:
    """Whether the finer steps fit the data better than their further freedom explains.

    `fine_fits` has one fit for each of the coarse fit's masses at `index`. By chance alone, the
    gain in 2 ln L is like a chi^2 with a degree of freedom for each further active step. Two more
    degrees of freedom are allowed, and the gain must exceed the mean of that chi^2 by three
    standard deviations.
    """
    gain = 2 * (fine_fits.log_likelihood - coarse_peak.log_likelihoods[0, index])
    fine_active = np.sum(fine_fits.weights > _ACTIVE, axis=1)
    coarse_active = np.sum(coarse_peak.weights[0, index] > _ACTIVE, axis=1)
    freedom = np.maximum(fine_active - coarse_active, 0) + 2
    return gain > freedom + 3 * np.sqrt(2 * freedom)


def _shows_bias(
    fine_fits: Maxima, fine: StepFitter, coarse: StepFitter, index: Int[np.ndarray, "masses"]
) -> Bool[np.ndarray, "masses"]:
    """Whether the `coarse` steps fit badly to the counts that the smoothed `fine_fits` expect.

    Smoothing spreads each step's events over its neighbours with a Gaussian in ln v. The expected
    counts have no noise, so this finds a bias that the noise of a large sample would hide. A fit is
    bad if its 2 ln L is more than 2 below that of a perfect fit. `index` picks the coarse fitter's
    masses that are those of the fine one.
    """
    # Row i is the fine fitter's mass i, and also the noiseless experiment that is made at it.
    rows = np.arange(len(index))
    smooth_x = np.array([smoothed(fine, row, x) for row, x in enumerate(fine_fits.weights)])
    # Any Gaussian constraint on a background is centred on its smoothed fit; the steps have none.
    centres = np.hstack([np.zeros((len(rows), coarse.steps)), smooth_x[:, fine.steps :]])
    noiseless = BinnedExperiments(fine.expected(rows, smooth_x), centres)
    misfit = (
        -2 * coarse.solve(noiseless, rows, index).log_likelihood
    )  # `log_likelihood` is 0 for a perfect fit
    return misfit > _MOST_MISFIT


def _warn_if_coarse(fit: RefinedFit, has_enough_steps: bool) -> None:
    """Warn of each grid that is still too coarse.

    Cells count as too coarse only if they are wider than a whole step. The 0.6 that is aimed for
    leaves a margin for the check with halved steps.
    """
    fitter = fit.fitter
    cell_widths = fitter.columns.cell_widths
    if cell_widths.max() > 1:
        data_set = cell_widths.argmax()
        warn(
            f"the events of data set {data_set + 1} fill so little of its range that "
            f"{fitter.fit_setup.cells[data_set]} cells do not resolve the steps of eta~: narrow "
            "the range from q_min to q_max, or raise cells"
        )
    if not _has_enough_masses(fit.peak):
        warn(
            f"the profile of the mass is too narrow for the {fitter.mass_count} masses that are "
            f"tried: narrow the prior of mass around {np.exp(fit.peak.best_log_mass[0]):.4g} GeV"
        )
    if not has_enough_steps:
        warn(
            f"the data show eta~ in more detail than {fitter.steps} steps can follow, so the "
            "intervals may be biased: raise steps in a fit, or use fewer bins"
        )
