"""The halo-independent fits of a study's experiments, in three passes of a `Job`.

A fit finds the best eta~, the halo's mean inverse speed times rho sigma c^2 / m, as a sum of steps.
At one WIMP mass that is a concave problem, which the `StepFitter` solves for many experiments at
once. A "fall" is how far 2 ln L lies below its peak when a quantity is held at some value. An
interval holds the truth if the fall at the truth is below a "level", which is calibrated on "toys":
further experiments that are simulated from the fits. A fit's "weights" are the events that it gives
to each step and each free background.

The job keeps each pass's arrays in its checkpoint, and shares the experiments among its processes.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdm.inference.halo_independent import eta_profiles
from jaxdm.inference.halo_independent.best_mass import Peaks, find_peaks
from jaxdm.inference.halo_independent.calibration import Levels, calibrate
from jaxdm.inference.halo_independent.fitter import BinnedExperiments, StepFitter
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays
from jaxdm.results.status import Status

_BLOCK = 256  # experiments that are fitted together
_FOR_TOYS = 4 * _BLOCK  # the first experiments, from whose fits the toys are drawn


class Outcomes(NamedTuple):
    """What is kept of each experiment's fit.

    Attributes:
        eta: the best eta~ at the study's speeds, in 1/day.
        status: a `Status` value.
        eta_falls: the fall at the true eta~, for each speed.
        mass_fall: the fall at the true mass. It is zero if the mass is known and not fitted.
        parameters: the best value of a measured mass, in GeV, and of each free background's events.
    """

    eta: Float[np.ndarray, "experiments speeds"]
    status: Int[np.ndarray, "experiments"]
    eta_falls: Float[np.ndarray, "experiments speeds"]
    mass_fall: Float[np.ndarray, "experiments"]
    parameters: dict[str, np.ndarray]


class StudyFits:
    """The fits of all a study's experiments. Call `first_peaks`, and then `levels` and `outcomes`.

    Args:
        fitter: solves the concave problems.
        counts: each experiment's events in each bin.
        quantities: says how eta~ at the study's speeds follows from a fit.
        thorough: whether each fit tries all the masses, and not only those that a search picks.
        job: the study's job.

    Attributes:
        tally: the number of concave problems that were solved and the number that failed, in this
            run or in the ones that it goes on from.
    """

    def __init__(
        self,
        fitter: StepFitter,
        counts: Int[np.ndarray, "experiments bins"],
        quantities: eta_profiles.Quantities,
        thorough: bool,
        job: Job,
    ):
        self._fitter = fitter
        self._counts = counts
        self._quantities = quantities
        self._thorough = thorough
        self._job = job
        # These are part of the name under which each pass is kept, since on another device
        # rounding could lead to other choices, whose results must not be mixed with these.
        self._choices = thorough, fitter.terms.matrix.shape
        self.tally = np.array([fitter.solved, fitter.failed], float)

    @property
    def _measures_mass(self) -> bool:
        """Whether the fitter searches several WIMP masses, and not just a known one."""
        return self._fitter.mass_count > 1

    def first_peaks(self) -> Peaks:
        """Find the best fits of the first experiments, from which the toys are drawn."""
        total = min(len(self._counts), _FOR_TOYS)
        return Peaks(*self._in_blocks("peaks", total, lambda rows: list(self._peaks(rows))))

    def levels(self, first_peaks: Peaks, toys: int, seed: int) -> Levels:
        """Calibrate the falls that make the 1- and 2-sigma intervals, on so many `toys`."""

        def from_toys() -> Arrays:
            """Simulate and fit the toys, and give the fields of their `Levels`."""
            random = np.random.default_rng(seed)
            return list(calibrate(self._fitter, first_peaks, self._quantities, toys, random))

        *levels, tally = self._job.once(("levels", self._choices), lambda: self._tallied(from_toys))
        self.tally += tally
        return Levels(*levels)

    def outcomes(
        self, first_peaks: Peaks, true_eta: Float[np.ndarray, "experiments speeds"]
    ) -> Outcomes:
        """Fit the experiments that `first_peaks` lacks, and compare each fit with its truth."""

        def block_as_arrays(rows: slice) -> Arrays:
            """Give one block's `Outcomes` as a flat list, with an array for each parameter."""
            if rows.stop <= len(first_peaks.best):
                peaks = Peaks(*(field[rows] for field in first_peaks))
            else:
                peaks = self._peaks(rows)
            samples = self._samples(rows)
            *fields, parameters = self._compare_with_truth(samples, peaks, true_eta[rows])
            return [*fields, *parameters.values()]

        arrays = self._in_blocks("outcomes", len(self._counts), block_as_arrays)
        eta, status, eta_falls, mass_fall, *values = arrays
        names = list(self._fitter.names)  # of the free backgrounds
        if self._measures_mass:
            names.insert(0, "mass")
        parameters = collections.OrderedDict(zip(names, values, strict=True))  # JAX sorts a dict
        return Outcomes(eta, status, eta_falls, mass_fall, parameters)

    def _compare_with_truth(
        self,
        samples: BinnedExperiments,
        peaks: Peaks,
        true_eta: Float[np.ndarray, "experiments speeds"],
    ) -> Outcomes:
        """Read off some experiments' best values, and find their falls at the truth.

        `peaks` holds each experiment's best fit over a grid of masses.
        """
        fitter, quantities = self._fitter, self._quantities
        experiments, masses = peaks.log_likelihoods.shape
        parameters, log_at_true_mass = {}, peaks.best_log_likelihood
        if self._measures_mass:
            parameters["mass"] = np.exp(peaks.best_log_mass)
            true_mass_index = masses  # the fitter has it after the masses that it searches
            log_at_true_mass = fitter.solve(
                samples, np.arange(experiments), true_mass_index
            ).log_likelihood
        # As a number, this is Status.ON_BOUND if true and Status.CONVERGED if false.
        is_on_bound = self._measures_mass & np.isin(peaks.best, [0, masses - 1])
        # The axes are (experiments, trial values, speeds). The one trial is picked by [:, 0] below.
        held_values = np.array(true_eta[:, None])
        return Outcomes(
            eta=quantities.values(peaks.best, peaks.best_weights),
            status=np.where(peaks.failed, Status.NOT_CONVERGED, is_on_bound),
            eta_falls=eta_profiles.likelihood_falls(
                fitter, samples, peaks, quantities, held_values
            )[:, 0],
            mass_fall=2 * (peaks.best_log_likelihood - log_at_true_mass),
            parameters=parameters | fitter.backgrounds(peaks.best_weights),
        )

    def _samples(self, rows: slice) -> BinnedExperiments:
        """Give some experiments' counts in the form that the fitter takes."""
        return self._fitter.measured(self._counts[rows].astype(float))

    def _peaks(self, rows: slice) -> Peaks:
        """Find some experiments' best fits."""
        return find_peaks(self._fitter, self._samples(rows), self._thorough)

    def _in_blocks(self, name: str, total: int, compute: Callable[[slice], Arrays]) -> Arrays:
        """Call `compute` on slices of the first `total` experiments, and join the arrays it gives.

        The job keeps them in its checkpoint under this `name`, and `self.tally` grows by the
        problems solved and failed. A job keeps only arrays with a row for each experiment, so each
        row carries an equal share of its slice's tally.
        """

        def with_tally(rows: slice) -> Arrays:
            """Compute one block's arrays, and append its tally, divided among its rows."""
            *arrays, tally = self._tallied(lambda: compute(rows))
            count = rows.stop - rows.start
            return [*arrays, np.tile(tally / count, (count, 1))]

        *arrays, shares = self._job.blocks((name, self._choices), total, _BLOCK, with_tally)
        self.tally += shares.sum(axis=0)
        return arrays

    def _tallied(self, compute: Callable[[], Arrays]) -> Arrays:
        """Compute some arrays, and append how many problems were solved and failed on the way."""
        solved, failed = self._fitter.solved, self._fitter.failed
        arrays = compute()
        return [*arrays, np.array([self._fitter.solved - solved, self._fitter.failed - failed])]
