"""From a user's data, model and priors to a posterior on the unit cube, and to its peaks.

Every fit takes two steps. `prepare` checks the arguments, and `solve` finds the peaks. For events,
the likelihood needs a table of each detector's response on a grid of recoil energies. `solve` then
also checks those tables where the peaks lie, and searches again with finer ones if need be. The
unit cube has an axis for each free number, from 0 to 1 across the range of its prior.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdm.backend.compiling import compiled, is_tracing
from jaxdm.backend.threads import workers
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError
from jaxdm.estimators.points import Points
from jaxdm.events.observation import Observation
from jaxdm.inference.accuracy.refinement import Check, compile_check, next_fit_setup
from jaxdm.inference.accuracy.region import far_ridge
from jaxdm.inference.likelihoods.data_sets import DataSet, as_data_sets
from jaxdm.inference.likelihoods.event_level import EventLikelihood
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for
from jaxdm.inference.likelihoods.interaction_model import InteractionLike
from jaxdm.inference.likelihoods.likelihood import Likelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import event_likelihood
from jaxdm.inference.likelihoods.windowed import WindowLikelihood, WindowOptions
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import ClimbPlan, Search, find_peaks, find_starts, peaks_from
from jaxdm.inference.summaries.goodness import check_prediction
from jaxdm.quantities.checks import instance_of
from jaxdm.results.status import Status

Data = Points | DataSet | Sequence[DataSet] | Likelihood
"""What a user may fit: points of f1, data sets, or a likelihood that holds data sets."""

_window_likelihood = compiled(WindowLikelihood)


class FitInputs(NamedTuple):
    """What an event-level posterior is made from, kept so that its tables can be made again.

    Attributes:
        fit_setup: the detectors, the parameters, the accuracy of the tables, and the shortcuts
            that a search may take, such as assuming a single peak.
        observations: what each data set recorded.
    """

    fit_setup: FitSetup
    observations: tuple[Observation, ...]

    def posterior(self) -> LogPosterior:
        """Make the tables, and give the posterior."""
        likelihood = event_likelihood(self.fit_setup, self.observations)
        return LogPosterior(likelihood, self.fit_setup.space)


class Solution(NamedTuple):
    """A fit after its search.

    Attributes:
        posterior: the posterior, with the last tables that were needed.
        peaks: its peaks, on the host, with the highest first.
    """

    posterior: LogPosterior
    peaks: list[Optimum]


def observations_of(prepared: LogPosterior | FitInputs) -> tuple[Observation, ...]:
    """Give what each data set of a prepared fit recorded. A fit of points has no data sets."""
    return prepared.observations if isinstance(prepared, FitInputs) else ()


def prepare(
    data: Data,
    model: Model,
    priors: Priors | None,
    need_free: bool,
    /,
    *,
    bins: int | None = None,
    cells: int | None = None,
    interaction: InteractionLike | None = None,
    **for_points: Any,
) -> LogPosterior | FitInputs:
    """Check the arguments of a fit, which are those of `Posterior`.

    The user's functions are traced here, so later steps do not follow the variables that they read.
    Unless `need_free`, all parameters may be fixed. `for_points` are the fields of `WindowOptions`.

    Returns:
        The posterior for points, which need no tables, and the `FitInputs` for data sets.
    """
    window_options, priors = WindowOptions(**for_points), priors or {}
    if isinstance(data, Points):
        if bins is not None or cells is not None:
            name = "cells" if bins is None else "bins"
            raise InputError(f"{name} applies to data sets; give reconstruct a Binning for points")
        if interaction is not None:
            raise InputError("points have their interaction already: give it to reconstruct")
        return _posterior_of_points(data, model, priors, window_options, need_free)

    if isinstance(data, Likelihood):  # its own options hold where the caller gives none
        interaction = data.interaction if interaction is None else interaction
        bins = data.bins if bins is None else bins
        cells = data.cells if cells is None else cells
        data = data.data
    data_sets = as_data_sets(data, "Points, a DataSet(events, detector) or a list of those")
    if window_options != WindowOptions():
        raise InputError("normalization, full_covariance and mass_error apply only to points")
    fit_setup, observations = fit_setup_for(
        data_sets,
        model,
        priors,
        bins=bins,
        cells=cells,
        need_free=need_free,
        interaction=interaction,
    )
    # Lists are padded to standard lengths, so that similar ones share a compiled program.
    return FitInputs(fit_setup, tuple(observation._padded() for observation in observations))


def _posterior_of_points(
    points: Points, model: Model, priors: Priors, options: WindowOptions, need_free: bool
) -> LogPosterior:
    """Make the posterior of one experiment's points of f1."""
    if points.v.ndim != 1:
        raise InputError("these are the points of several experiments: use jax.vmap")
    has_mass_error = points.speed_error is not None
    space = as_formulas(options.space(model, priors, has_mass_error, need_free))
    return LogPosterior(_window_likelihood(points, options), space)


def can_be_checked(prepared: LogPosterior | FitInputs) -> bool:
    """Tell whether a fit's values are known, which they are not under `jit`, `vmap` or `grad`."""
    return not (is_traced(prepared) or is_tracing())


def refined(setup: FitInputs, search: Search) -> Solution:
    """Find the posterior's peaks, with response tables that are accurate enough around them.

    Each round makes the tables, searches for the peaks and checks the result. If the check asks for
    finer tables or a search without shortcuts, another round follows. The last round's posterior
    and peaks are returned. `search` has the optimizer's settings.
    """
    # A thrifty search is the quicker kind for simulated experiments. The flag is passed by
    # position, as `find_peaks` passes it, so that both use one compiled program.
    thrifty = False
    while True:
        posterior = setup.posterior()
        with workers(1) as submit:
            # The check compiles on another thread while the search runs.
            submit(compile_check, setup.fit_setup, posterior, setup.observations)
            plan = find_starts(posterior, search, thrifty)
            peaks = jax.device_get(peaks_from(posterior, search, plan))
        solution = Solution(posterior, peaks)
        next_setup = _setup_to_try_next(setup, search, plan, solution)
        if next_setup is None:
            return solution
        setup = setup._replace(fit_setup=next_setup)


def _setup_to_try_next(
    inputs: FitInputs, search: Search, plan: ClimbPlan, solution: Solution
) -> FitSetup | None:
    """Judge the `solution` of a search. Give a more careful set-up, or None to stop.

    The `plan` has the points from which the search began to maximize the full likelihood.
    """
    fit_setup, best = inputs.fit_setup, solution.peaks[0]
    if best.status == Status.NOT_CONVERGED and fit_setup.has_search_shortcuts:
        return fit_setup.without_search_shortcuts()
    # `TOO_FEW_EVENTS` and the status above it, `OVERFLOW`, are faults of the data.
    if best.status >= Status.TOO_FEW_EVENTS or not np.isfinite(best.log_posterior):
        return None  # no table would help
    start = np.asarray(plan.starts)[0]
    # The tables are also checked far from the peak, where the profile likelihood is still high.
    ridge = far_ridge(solution.posterior, search, best)
    check = Check(solution.posterior, inputs.observations, solution.peaks, start, ridge)
    return next_fit_setup(fit_setup, [check])


def solve(prepared: LogPosterior | FitInputs, search: Search | None) -> Solution:
    """Find the peaks of a fit that `prepare` gave, or raise an error if the data allow none.

    `search` has the optimizer's settings, and None takes the defaults. This cannot run under `jit`,
    `vmap` or `grad`.
    """
    search = instance_of(search or Search(), Search, "search")
    if not can_be_checked(prepared):
        raise InputError("this gives plain data: under jit or vmap use Posterior(...).maximize()")
    if isinstance(prepared, FitInputs):
        posterior, peaks = refined(prepared, search)
    else:
        posterior, peaks = prepared, jax.device_get(find_peaks(prepared, search))
    best = peaks[0]
    if best.status >= Status.TOO_FEW_EVENTS:
        names = ", ".join(posterior.space.shapes) or "the model"
        raise InputError(f"cannot fit {names}: {Status(int(best.status)).text}")
    if isinstance(posterior.likelihood, EventLikelihood):
        check_prediction(posterior, best)  # raises if the model has no rate at some event
    if not np.isfinite(best.log_posterior):
        raise InputError("the posterior or its gradient is not finite: check the model's shape")
    return Solution(posterior, peaks)
