"""The halo-independent fits of a study's experiments, as steps of its job."""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdm.inference.halo_independent import eta_profiles
from jaxdm.inference.halo_independent.best_mass import Peaks, find_peaks
from jaxdm.inference.halo_independent.calibration import Levels, calibrate
from jaxdm.inference.halo_independent.fitter import Fitter, Samples
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays
from jaxdm.results.status import Status

_BLOCK = 256  # experiments that are fitted in step
_FOR_TOYS = 4 * _BLOCK  # the first experiments, from whose fits the toys are drawn


class Outcomes(NamedTuple):
    """For each experiment: its best values, and how far 2 ln L falls at the true eta~ and mass."""

    eta: np.ndarray
    status: np.ndarray
    eta_falls: np.ndarray
    mass_fall: np.ndarray
    parameters: dict[str, np.ndarray]


class StudyFits:
    """The fits to a row of `counts` for each experiment.

    If `thorough`, each is tried at all the masses. `tally` counts the concave problems that were
    solved and those that failed, in this run or in the ones that it goes on from.
    """

    def __init__(
        self,
        fitter: Fitter,
        counts: np.ndarray,
        quantities: eta_profiles.Quantities,
        thorough: bool,
        job: Job,
    ):
        self._fitter, self._counts, self._quantities = fitter, counts, quantities
        self._thorough, self._job = thorough, job
        # On another device, rounding could lead the pilot to other steps or masses.
        self._choices = thorough, fitter.terms.matrix.shape
        self.tally = np.array([fitter.solved, fitter.failed], float)

    def first_peaks(self) -> Peaks:
        """The best fits of the first experiments."""
        total = min(len(self._counts), _FOR_TOYS)
        return Peaks(*self._in_blocks("peaks", total, lambda rows: list(self._peaks(rows))))

    def levels(self, first_peaks: Peaks, toys: int, seed: int) -> Levels:
        """The falls of 2 ln L that make the intervals, from so many `toys`."""

        def from_toys() -> Arrays:
            random = np.random.default_rng(seed)
            return list(calibrate(self._fitter, first_peaks, self._quantities, toys, random))

        *levels, tally = self._job.once(("levels", self._choices), lambda: self._tallied(from_toys))
        self.tally += tally
        return Levels(*levels)

    def outcomes(self, first_peaks: Peaks, truth: np.ndarray) -> Outcomes:
        """Those of all the experiments, whose true eta~ is `truth`."""

        def of_block(rows: slice) -> Arrays:
            if rows.stop <= len(first_peaks.best):
                peaks = Peaks(*(field[rows] for field in first_peaks))
            else:
                peaks = self._peaks(rows)
            *fields, parameters = self._outcomes(self._samples(rows), peaks, truth)
            return [*fields, *parameters.values()]

        eta, status, eta_falls, mass_fall, *values = self._in_blocks(
            "outcomes", len(self._counts), of_block
        )
        names = list(self._fitter.names)
        if self._fitter.searched > 1:
            names.insert(0, "mass")
        parameters = collections.OrderedDict(zip(names, values, strict=True))  # JAX sorts a dict
        return Outcomes(eta, status, eta_falls, mass_fall, parameters)

    def _outcomes(self, samples: Samples, peaks: Peaks, truth: np.ndarray) -> Outcomes:
        fitter, quantities = self._fitter, self._quantities
        count, masses = peaks.logs.shape
        parameters, at_true_mass = {}, peaks.top
        if masses > 1:
            parameters["mass"] = np.exp(peaks.place)
            at_true_mass = fitter.solve(samples, np.arange(count), masses).log
        is_on_bound = (masses > 1) & np.isin(peaks.best, [0, masses - 1])
        truths = np.tile(truth, (count, 1, 1))
        return Outcomes(
            eta=quantities.values(peaks.best, peaks.x),
            status=np.where(peaks.failed, Status.NOT_CONVERGED, is_on_bound),
            eta_falls=eta_profiles.falls(fitter, samples, peaks, quantities, truths)[:, 0],
            mass_fall=2 * (peaks.top - at_true_mass),
            parameters=parameters | fitter.backgrounds(peaks.x),
        )

    def _samples(self, rows: slice) -> Samples:
        return self._fitter.measured(self._counts[rows].astype(float))

    def _peaks(self, rows: slice) -> Peaks:
        return find_peaks(self._fitter, self._samples(rows), self._thorough)

    def _in_blocks(self, step: str, total: int, compute: Callable[[slice], Arrays]) -> Arrays:
        """A job keeps only rows, so each row of a block carries an equal share of its tally."""

        def with_tally(rows: slice) -> Arrays:
            *arrays, tally = self._tallied(lambda: compute(rows))
            count = rows.stop - rows.start
            return [*arrays, np.tile(tally / count, (count, 1))]

        *arrays, shares = self._job.blocks((step, self._choices), total, _BLOCK, with_tally)
        self.tally += shares.sum(axis=0)
        return arrays

    def _tallied(self, compute: Callable[[], Arrays]) -> Arrays:
        """The arrays, and then how many problems were solved and failed on the way."""
        solved, failed = self._fitter.solved, self._fitter.failed
        arrays = compute()
        return [*arrays, np.array([self._fitter.solved - solved, self._fitter.failed - failed])]
