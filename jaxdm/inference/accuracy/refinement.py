"""Checking an event-level likelihood where its answer lies, and refining its tables if need be.

A table is a detector's response, integrated over cells of true recoil energy. Its `Accuracy` has
three settings: "cells", the "days" of the year on which rates are computed, and the detail of the
"halo"'s integrals. A `Check` computes the likelihood again with a step up in these, at the peaks
and across their 95% region. That needs no derivatives, and no second search is compiled.
`next_fit_setup` then decides whether to fit again, and with which `FitSetup`. That object holds
the settings, and says whether a search may take two shortcuts: to merge isotopes, which gives all
those of an element the same v_min, and to assume a single peak.

A height here is a value of the log posterior. Points lie in the unit cube, where each free number
runs from 0 to 1 across the range of its prior.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import Program
from jaxdm.backend.devices import Layout, Stage, local_devices
from jaxdm.backend.precision import precision
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.errors import warn
from jaxdm.events.observation import Observation
from jaxdm.inference.accuracy.region import REGION_POINTS, region_level, region_points
from jaxdm.inference.accuracy.rounding import neighbours_of, rounding_error, scatter_of
from jaxdm.inference.likelihoods.event_level import EventLikelihood
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import event_likelihood
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.summaries.surfaces import log_posterior_at, log_posteriors_at
from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.status import has_failed

TOLERANCE = 0.04
"""The most that finer tables may change a difference of ln L within the 95% region."""
_CULPRIT_ERROR = TOLERANCE / 3  # one of the three settings must cause this much of any excess

# A search starts at the peak of a cheap approximation, the coarse likelihood. This is how far ln L
# usually rises from there to the true peak. Rates that are 15% off cost 0.01 for each event.
_USUAL_RISE, _RISE_PER_EVENT = 3.0, 0.01
_OTHER_PEAK_EXCESS = 0.1  # in ln L above the peak, for a point to belong to another one
_MOST_ROUNDING = 0.025  # of ln L, beyond which it blurs the intervals

# Where refining ends, since a fit would take minutes.
_MOST_CELLS = 8192
_MOST_SMEARED_CELLS = 2048  # with a resolution, which needs a matrix over the cells
_MOST_CELL_DAYS = 2**19  # cells times days
_MOST_HALO_DETAIL = 2
_MOST_VELOCITIES = 2**24  # in each evaluation, of a halo in velocity space that the fit changes


class Check:
    """One experiment's log posterior around its peaks, against which finer tables are compared.

    Args:
        posterior: the posterior, with the tables that were searched.
        events: what each data set recorded.
        peaks: those that the search found, with the highest first.
        start: the best point of the coarse likelihood, from which the search climbed.
        ridge: points of the profile that are in the 95% region, but farther from the peak than a
            Gaussian posterior would allow. `far_ridge` gives them.

    Attributes:
        points, heights: where the tables are compared, and the log posterior there. The highest
            peak comes first.
        rounding: how much float32 rounds each of the heights.
        was_misled: whether the search merged isotopes and started unusually far below the peak.
        missed_a_peak: whether the search converged, and yet one of the points or the ridge is
            clearly higher than its peak.
    """

    def __init__(
        self,
        posterior: LogPosterior,
        events: Sequence[Observation],
        peaks: Sequence[Optimum],
        start: Float[AnyArray, "axes"],
        ridge: Sequence[Optimum] = (),
    ):
        likelihood, best = posterior.likelihood, peaks[0]
        assert isinstance(likelihood, EventLikelihood)
        self.space, self.observations = posterior.space, tuple(events)
        if not self.space.names:  # with no differences to take, ln L itself is compared
            self.points = np.zeros((1, 0))
            self.heights = np.array([float(best.log_posterior) + float(likelihood.offset())])
            self.rounding = rounding_error(abs(self.heights[0]))
            self.was_misled = self.missed_a_peak = False
            return

        self.points = region_points(posterior, peaks, ridge)
        # One call serves the start, the points, and the peak's close neighbours that show rounding.
        heights = log_posteriors_at(posterior, np.vstack([start, self.points, neighbours_of(best)]))
        (start_height,), self.heights, nearby_heights = np.split(heights, [1, 1 + len(self.points)])
        peak_height = self.heights[0]

        event_count = np.asarray(likelihood.joint.counts, float).sum()
        started_low = peak_height - start_height > _USUAL_RISE + _RISE_PER_EVENT * event_count
        self.was_misled = likelihood.coarse.merges_isotopes and started_low

        # A long list's expected count is rounded as a whole, in steps too wide to show as scatter.
        # That count is about `long_list_events`, the number of events in such lists.
        self.rounding = rounding_error(
            float(likelihood.joint.long_list_events), scatter_of(nearby_heights)
        )

        highest = max([self.heights.max(), *(float(crest.log_posterior) for crest in ridge)])
        is_surpassed = highest - peak_height > _OTHER_PEAK_EXCESS + 4 * self.rounding
        # A search that did not converge says so itself.
        self.missed_a_peak = is_surpassed and not has_failed(best.status)

    def error(self, finer: FitSetup) -> float:
        """Give the most that `finer` tables change how far ln L falls from the peak.

        That is over the points which either set of tables puts in the 95% region, and less what
        rounding can explain. With no free parameters, it is the change of ln L itself. It is
        infinite if the finer tables give no finite value at the peak.
        """
        stage = _heights_stage(finer, self.space, self.observations)
        # The stage takes and gives a batch, which here has one entry.
        (finer_heights,), (offset,) = jax.device_get(stage(self.points[None]))
        finer_heights = finer_heights.astype(float)
        if not np.isfinite(finer_heights[0]):
            return math.inf
        if not self.space.names:
            return abs(finer_heights[0] + float(offset) - self.heights[0]) - 4 * self.rounding
        falls, finer_falls = self.heights[0] - self.heights, finer_heights[0] - finer_heights
        is_within = np.minimum(falls, finer_falls) <= region_level(len(self.space.names))
        changes = np.abs(falls[is_within] - finer_falls[is_within])
        return float(changes.max(initial=0.0)) - 2 * self.rounding

    @property
    def region(self) -> Float[np.ndarray, "points axes"]:
        """The `points`, with any that lies outside the 95% region replaced by the peak.

        A finer table crowds its cells at the recoil energies that the signal has at these points.
        """
        is_within = self.heights[0] - self.heights <= region_level(len(self.space.names))
        return np.where(is_within[:, None], self.points, self.points[0])


def _heights(
    shared: tuple[FitSetup, ParameterSpace, Sequence[Observation]],
    points: Float[Array, "points axes"],
) -> tuple[Float[Array, "points"], Scalar]:
    """Make the tables of the set-up in `shared`, and give the log posterior at the `points`.

    The second result is the likelihood's `offset`, a constant that those values leave out.
    """
    fit_setup, space, observations = shared
    posterior = LogPosterior(event_likelihood(fit_setup, observations), space)
    heights = jax.lax.map(lambda u: log_posterior_at(posterior, u), points)
    return heights, posterior.likelihood.offset()


def _heights_stage(
    fit_setup: FitSetup, space: ParameterSpace, observations: Sequence[Observation]
) -> Stage:
    """Give a callable that computes the log posterior with the tables of `fit_setup`.

    It takes points of the shape (1, points, axes), and gives both results of `_heights`, each with
    a first axis of length 1. It runs on one device, and can be compiled before the points are
    known.
    """
    layout = Layout(chunk=1, batch=1, devices=local_devices()[:1])
    return Stage(_heights, (fit_setup, space, tuple(observations)), layout)


def compile_check(
    fit_setup: FitSetup, posterior: LogPosterior, events: Sequence[Observation]
) -> None:
    """Compile what a `Check` of this posterior needs, and what `next_fit_setup` tries first."""
    axes = len(fit_setup.space.names)
    if axes:
        log_posteriors_at(posterior, np.full((1, axes), 0.5))
    trace_finer_heights(fit_setup, events).compile()


def trace_finer_heights(fit_setup: FitSetup, events: Sequence[Observation]) -> Program:
    """Trace, without compiling it, the program `_heights` with a step up in every setting.

    That is the first comparison that `next_fit_setup` makes. Only the shapes of `events` matter.
    """
    axes = len(fit_setup.space.names)
    points = np.zeros((1, REGION_POINTS if axes else 1, axes))
    finer = fit_setup.finer(*fit_setup.settings_in_use)
    return _heights_stage(finer, fit_setup.space, events).program(points)


def next_fit_setup(fit_setup: FitSetup, checks: Sequence[Check]) -> FitSetup | None:
    """Give the set-up with which to fit again, or None if this one is the last.

    There is one of the `checks` for each experiment that was looked at. A search that went astray
    loses its shortcuts first, and only then are the tables refined. Faults that remain get a
    warning.
    """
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
    """Give the set-up with a step up in the settings that cause an error beyond the tolerance.

    It is None if the tables are fine enough, and None with a warning if they cannot be finer.
    """

    def error_of(*settings: str) -> float:
        """Give the largest error that any check finds with a step up in these settings."""
        finer = fit_setup.finer(*settings)
        threads = min(len(checks), cores())
        return max(in_order(lambda check: check.error(finer), checks, threads))

    settings = fit_setup.settings_in_use
    rounding = max(check.rounding if check.space.names else 0.0 for check in checks)
    is_blurred = rounding > _MOST_ROUNDING
    # No finer table cures rounding, so only an error far beyond it then asks for one.
    tolerance = 10 * rounding if is_blurred else TOLERANCE
    error = error_of(*settings)
    if error <= tolerance:
        if is_blurred:
            warn(
                f"float32 rounds ln L by {rounding:.2g} here, which blurs the intervals: use "
                "float64 (jax_enable_x64, or --precision float64), or bins for a long list with "
                "no dates"
            )
        return None

    # Step up all the settings that cause the error or, if that costs too much, one of them.
    culprits = _culprits(settings, error_of)
    for raised in (culprits, *([culprit] for culprit in culprits)):
        finer = _step_up(fit_setup, raised)
        if finer is None:
            continue
        if "cells" in raised:  # also crowd them at the energies where the fitted signal lies
            return finer.focused(np.vstack([check.region for check in checks]))
        return finer

    # No culprit can be refined, so no later check will come. `_culprits` may have left the halo's
    # integrals untested, so they are tested now.
    if "halo" in settings and "halo" not in culprits and error_of("halo") > _CULPRIT_ERROR:
        finer = _step_up(fit_setup, ["halo"])
        if finer is not None:
            return finer
        culprits.append("halo")
    causes = _describe_causes(fit_setup, culprits)
    warn(f"ln L may be off by {error:.2g} within the 95% region, since {causes}")
    return None


def _culprits(settings: list[str], error_of: Callable[[str], float]) -> list[str]:
    """Find the settings that cause much of an error by themselves.

    `error_of` tests one setting, and compiles a program each time, so the last of the `settings`
    is tested only if need be. If no other setting is a culprit, the last is blamed untested. If
    another is a culprit and the last is "halo", that is left to the check after the next fit.
    """
    *others, last = settings
    guilty = [setting for setting in others if error_of(setting) > _CULPRIT_ERROR]
    if not guilty:
        return [last]
    if last != "halo" and error_of(last) > _CULPRIT_ERROR:
        guilty.append(last)
    return guilty


def _step_up(fit_setup: FitSetup, settings: Sequence[str]) -> FitSetup | None:
    """Give the set-up with these `settings` finer, or None if that would cost too much.

    A step in "cells" is cut short at each table's limit. The result is also None if all tables are
    at that limit already, or if the user chose the number of cells.
    """
    finer = fit_setup.finer(*settings)
    if "cells" in settings:
        tables = zip(fit_setup.detector_models, fit_setup.cells, finer.cells, strict=True)
        cells = [max(old, min(new, _most_cells(model.detector))) for model, old, new in tables]
        if fit_setup.user_chose_cells or tuple(cells) == fit_setup.cells:
            return None
        finer = finer.with_cells(cells)
    has_days = "days" in fit_setup.settings_in_use
    for accuracy in finer.accuracies:
        if has_days and accuracy.cells * accuracy.days > _MOST_CELL_DAYS:
            return None
        if accuracy.halo > _MOST_HALO_DETAIL:
            return None
    # A halo in velocity space is evaluated at many velocities, to integrate it over directions.
    # One that starts above the bound may still take steps that add no velocities.
    if finer.boosted_velocities() > max(_MOST_VELOCITIES, fit_setup.boosted_velocities()):
        return None
    return finer


def _most_cells(detector: Detector) -> int:
    """Give the number of cells beyond which this detector's table is not refined."""
    return _MOST_CELLS if detector.resolution is None else _MOST_SMEARED_CELLS


def _describe_causes(fit_setup: FitSetup, settings: Sequence[str]) -> str:
    """Say, for a warning, why each of these `settings` is too coarse and what the user can do."""
    cells = max(fit_setup.cells)
    cure_for_days = "split the live periods by season among several data sets"
    halo_nodes = "cells"
    if fit_setup.space.central_halo()._has_boost:
        cure_for_days = f"raise harmonics in the halo's class, or {cure_for_days}"
        halo_nodes = "cells and angles"
    causes = {
        "cells": f"the signal changes too fast for the table's {cells} cells: ask for "
        f"cells={4 * cells} (--cells), or narrow the range of energies",
        "days": f"the signal changes too fast through the year: {cure_for_days}",
        "halo": "the halo has a feature that is too narrow for its integrals: "
        f"raise {halo_nodes} in its class",
    }
    if precision() == "float32":  # near an endpoint, other nodes also round differently
        causes["halo"] = (
            "the halo's integrals are too rough for these events: use float64 or, if the halo has "
            f"a narrow feature, raise {halo_nodes} in its class"
        )
    return "; and ".join(causes[setting] for setting in settings)
