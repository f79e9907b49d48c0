"""Checking an event-level likelihood where its answer lies, and refining its tables if need be.

The likelihood is computed again with a step up in every setting of its `Accuracy`, at the peaks and
across their 95% region. That takes values alone, so no second search is compiled.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import Program
from jaxdm.backend.devices import Layout, Stage, local_devices
from jaxdm.backend.precision import precision
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.types import Scalar
from jaxdm.errors import warn
from jaxdm.events.observation import Observation
from jaxdm.inference.accuracy.region import POINTS, region_level, region_points
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import event_likelihood
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum, curvature_at, reach
from jaxdm.inference.summaries.surfaces import height, heights_at
from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.status import Status

TOLERANCE = 0.04
"""The most that finer tables may change a difference of ln L within the 95% region."""
_CULPRIT_ERROR = TOLERANCE / 3  # one of the three settings must cause this much of any excess

# Of ln L from the sketch's peak to the true one. Rates that are 15% off cost 0.01 for each event.
_USUAL_RISE, _RISE_PER_EVENT = 3.0, 0.01
_HIGHER = 0.1  # in ln L, for a point to belong to another peak
_MOST_ROUNDING = 0.025  # the scatter of ln L between neighbouring points

# Where refining ends, since a fit would take minutes. A resolution needs a matrix over the cells.
_MOST_CELLS, _MOST_SMEARED_CELLS, _MOST_CELL_DAYS, _MOST_HALO_DETAIL = 8192, 2048, 2**19, 2
_MOST_VELOCITIES = 2**24  # in each evaluation, of a halo in velocity space that the fit changes


class Check:
    """One experiment's likelihood around its peaks and on any `ridge`, to hold finer ones against.

    `start` is the best point of the search's sketch. If the likelihood there is far below the
    peak, the search `was_misled` by merged isotopes. If it is higher at one of the points or on
    the ridge, the search `missed_a_peak`.
    """

    def __init__(
        self,
        problem: LogPosterior,
        events: Sequence[Observation],
        peaks: Sequence[Optimum],
        start: np.ndarray,
        ridge: Sequence[Optimum] = (),
    ):
        self.space, self.events, likelihood = problem.space, tuple(events), problem.likelihood
        assert isinstance(likelihood, ExtendedLikelihood)
        if not self.space.names:  # with no differences to take, ln L itself is compared
            self.points = np.zeros((1, 0))
            self.heights = np.array([float(peaks[0].log_posterior) + float(likelihood.offset())])
            self.rounding = _rounding(abs(self.heights[0]))
            self.was_misled = self.missed_a_peak = False
            return
        self.points = region_points(problem, peaks, ridge)
        heights = heights_at(problem, np.vstack([start, self.points, _neighbours(peaks[0])]))
        (at_start,), self.heights, nearby = np.split(heights, [1, 1 + len(self.points)])
        usual_rise = (
            _USUAL_RISE + _RISE_PER_EVENT * np.asarray(likelihood.joint.counts, float).sum()
        )
        self.was_misled = likelihood.condensed.rough and self.heights[0] - at_start > usual_rise
        # Second differences of independent errors have six times their variance.
        with np.errstate(invalid="ignore"):
            scatter = float(np.nan_to_num(np.diff(nearby, 2).std() / math.sqrt(6)))
        # A long list's expected count is rounded as a whole, in steps too wide for that to show.
        self.rounding = _rounding(float(likelihood.joint.listed), scatter)
        highest = max([self.heights.max(), *(float(top.log_posterior) for top in ridge)])
        is_lower = highest - self.heights[0] > _HIGHER + 4 * self.rounding
        # A search that did not converge says so itself.
        self.missed_a_peak = is_lower and peaks[0].status < Status.NOT_CONVERGED

    def error(self, finer: FitSetup) -> float:
        """The most that this design changes a difference of ln L from the peak, less rounding."""
        stage = _heights_stage(finer, self.space, self.events)
        (heights,), (offset,) = jax.device_get(stage(self.points[None]))
        heights = heights.astype(float)
        if not np.isfinite(heights[0]):
            return math.inf
        if not self.space.names:
            return abs(heights[0] + float(offset) - self.heights[0]) - 4 * self.rounding
        falls = np.array([self.heights[0] - self.heights, heights[0] - heights])
        first, second = falls[:, falls.min(axis=0) <= region_level(len(self.space.names))]
        return float(np.abs(first - second).max(initial=0.0)) - 2 * self.rounding

    @property
    def region(self) -> np.ndarray:
        """The points within the 95% region. The peak takes the place of each of the others."""
        is_within = self.heights[0] - self.heights <= region_level(len(self.space.names))
        return np.where(is_within[:, None], self.points, self.points[0])


def _heights(
    shared: tuple[FitSetup, ParameterSpace, Sequence[Observation]], points: Array
) -> tuple[Array, Scalar]:
    """The log posterior at the `points`, and the offset that it lacks."""
    fit_setup, space, events = shared
    problem = LogPosterior(event_likelihood(fit_setup, events), space)
    return jax.lax.map(lambda u: height(problem, u), points), problem.likelihood.offset()


def _heights_stage(
    fit_setup: FitSetup, space: ParameterSpace, events: Sequence[Observation]
) -> Stage:
    """`_heights` in a form that can be compiled before its points are known."""
    return Stage(_heights, (fit_setup, space, tuple(events)), Layout(1, 1, local_devices()[:1]))


def compile_check(
    fit_setup: FitSetup, problem: LogPosterior, events: Sequence[Observation]
) -> None:
    """Compile what a `Check` of this `problem` needs, and what `next_fit_setup` tries first."""
    parameters = len(fit_setup.space.names)
    if parameters:
        heights_at(problem, np.full((1, parameters), 0.5))
    trace_finer_heights(fit_setup, events).compile()


def trace_finer_heights(fit_setup: FitSetup, events: Sequence[Observation]) -> Program:
    """The program that `next_fit_setup` tries first. Only the shapes of the `events` matter."""
    parameters = len(fit_setup.space.names)
    points = np.zeros((1, POINTS if parameters else 1, parameters))
    finer = fit_setup.finer(*fit_setup.settings_in_use)
    return _heights_stage(finer, fit_setup.space, events).program(points)


def _rounding(size: float, scatter: float = 0.0) -> float:
    """That of a number of this `size`, or a larger `scatter`. In float64, any scatter is real."""
    if precision() == "float64":
        return 0.0
    return max(scatter, size * float(np.finfo(np.float32).eps))


def _neighbours(peak: Optimum) -> np.ndarray:
    """Points on a line from the peak, so close that only rounding keeps ln L from being linear."""
    sigma = np.minimum(reach(peak, 1), np.maximum(np.diagonal(curvature_at(peak)), 1.0) ** -0.5)
    step = np.where(peak.u < 0.5, 0.01, -0.01) * sigma / math.sqrt(len(sigma))
    # Steps that the coordinates cannot take show as rounding too.
    step = np.copysign(np.maximum(np.abs(step), np.spacing(peak.u) / 3), step)
    is_inside = (peak.u > 0) & (peak.u < 1)  # against a bound, ln L may be as steep as it likes
    return peak.u + np.arange(48)[:, None] * step * is_inside


def next_fit_setup(fit_setup: FitSetup, checks: Sequence[Check]) -> FitSetup | None:
    """The design to try next, or None if this one is the last. It warns of faults that remain."""
    if any(check.was_misled for check in checks):
        return fit_setup.with_isotopes_apart()
    missed_a_peak = any(check.missed_a_peak for check in checks)
    if missed_a_peak and fit_setup.has_search_shortcuts:
        return fit_setup.without_search_shortcuts()
    finer = _with_finer_tables(fit_setup, checks)
    if missed_a_peak and finer is None:
        warn(
            "the posterior has a point that is higher than the peak that the search found: "
            "ask for more starts, as with Search(starts=16), or narrow the priors"
        )
    return finer


def _with_finer_tables(fit_setup: FitSetup, checks: Sequence[Check]) -> FitSetup | None:
    """None if the tables are fine enough, or if they cannot be made finer, which warns."""

    def error(*settings: str) -> float:
        finer = fit_setup.finer(*settings)
        return max(in_order(lambda check: check.error(finer), checks, min(len(checks), cores())))

    settings = fit_setup.settings_in_use
    rounding = max(check.rounding if check.space.names else 0.0 for check in checks)
    is_blurred = rounding > _MOST_ROUNDING
    # No finer table cures rounding, so only an error far beyond it then asks for one.
    if (size := error(*settings)) <= (10 * rounding if is_blurred else TOLERANCE):
        if is_blurred:
            _report_rounding(rounding)
        return None
    culprits = _culprits(settings, error)
    for possible in (culprits, *([name] for name in culprits)):
        finer = _step_up(fit_setup, possible)
        if finer is None:
            continue
        if "cells" in possible:
            return finer.focused(np.vstack([check.region for check in checks]))
        return finer
    # No next check will come to find a rough halo, so it is tried now.
    if "halo" in settings and "halo" not in culprits and error("halo") > _CULPRIT_ERROR:
        if (finer := _step_up(fit_setup, ["halo"])) is not None:
            return finer
        culprits.append("halo")
    warn(
        f"ln L may be off by {size:.2g} within the 95% region, since {_cause(fit_setup, culprits)}"
    )
    return None


def _culprits(settings: list[str], error: Callable[[str], float]) -> list[str]:
    """Those that matter by themselves. Each trial compiles, so none is made that can be spared."""
    *others, last = settings
    guilty = [name for name in others if error(name) > _CULPRIT_ERROR]
    if not guilty:
        return [last]
    if last != "halo" and error(last) > _CULPRIT_ERROR:  # the next check finds a rough halo
        guilty.append(last)
    return guilty


def _step_up(fit_setup: FitSetup, settings: Sequence[str]) -> FitSetup | None:
    """With these `settings` finer, or None if that costs too much. Cells may take a short step."""
    finer = fit_setup.finer(*settings)
    if "cells" in settings:
        pairs = zip(fit_setup.detector_models, fit_setup.cells, finer.cells, strict=True)
        cells = [max(old, min(new, _most_cells(each.detector))) for each, old, new in pairs]
        if fit_setup.chose_cells or tuple(cells) == fit_setup.cells:
            return None
        finer = finer.with_cells(cells)
    has_days = "days" in fit_setup.settings_in_use
    for accuracy in finer.accuracies:
        if has_days and accuracy.cells * accuracy.days > _MOST_CELL_DAYS:
            return None
        if accuracy.halo > _MOST_HALO_DETAIL:
            return None
    # A halo that starts above the bound may still take steps that add no velocities.
    if finer.boosted_velocities() > max(_MOST_VELOCITIES, fit_setup.boosted_velocities()):
        return None
    return finer


def _most_cells(detector: Detector) -> int:
    return _MOST_CELLS if detector.resolution is None else _MOST_SMEARED_CELLS


def _cause(fit_setup: FitSetup, settings: Sequence[str]) -> str:
    cells = max(fit_setup.cells)
    more_days, more_nodes = "split the live periods by season among several data sets", "cells"
    if fit_setup.space.central_halo()._has_boost:
        more_days = f"raise harmonics in the halo's class, or {more_days}"
        more_nodes = "cells and angles"
    causes = {
        "cells": f"the signal changes too fast for the table's {cells} cells: ask for "
        f"cells={4 * cells} (--cells), or narrow the range of energies",
        "days": f"the signal changes too fast through the year: {more_days}",
        "halo": "the halo has a feature that is too narrow for its integrals: "
        f"raise {more_nodes} in its class",
    }
    if precision() == "float32":  # near an endpoint, other nodes also round differently
        causes["halo"] = (
            "the halo's integrals are too rough for these events: use float64 or, if the halo has "
            f"a narrow feature, raise {more_nodes} in its class"
        )
    return "; and ".join(causes[name] for name in settings)


def _report_rounding(rounding: float) -> None:
    warn(
        f"float32 rounds ln L by {rounding:.2g} here, which blurs the intervals: use float64 "
        "(jax_enable_x64, or --precision float64), or bins for a long list with no dates"
    )
