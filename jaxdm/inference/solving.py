"""From a user's data, model and priors to a posterior on the unit cube, and to its peaks."""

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
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for
from jaxdm.inference.likelihoods.likelihood import Likelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import event_likelihood
from jaxdm.inference.likelihoods.windowed import WindowLikelihood, WindowOptions
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Search, approach, find_peaks, peaks_from
from jaxdm.inference.summaries.goodness import check_prediction
from jaxdm.quantities.checks import instance
from jaxdm.results.status import Status

Data = Points | DataSet | Sequence[DataSet] | Likelihood

_window_likelihood = compiled(WindowLikelihood)


class FitInputs(NamedTuple):
    """What an event-level posterior is made from. Its tables can be made again, more finely."""

    fit_setup: FitSetup
    events: tuple[Observation, ...]

    def problem(self) -> LogPosterior:
        return LogPosterior(event_likelihood(self.fit_setup, self.events), self.fit_setup.space)


class Solution(NamedTuple):
    """A posterior whose tables suit its `peaks`. Those are on the host, with the highest first."""

    problem: LogPosterior
    peaks: list[Optimum]


def observations_of(prepared: LogPosterior | FitInputs) -> tuple[Observation, ...]:
    """Those of the data sets. Points have none."""
    return prepared.events if isinstance(prepared, FitInputs) else ()


def prepare(
    data: Data,
    model: Model,
    priors: Priors | None,
    need_free: bool,
    /,
    *,
    bins: int | None = None,
    cells: int | None = None,
    interaction: Any = None,
    **for_points: Any,
) -> LogPosterior | FitInputs:
    """The arguments are those of `Posterior`. Unless `need_free`, all parameters may be fixed.

    Points need no tables, and give their posterior at once. Users' code is read only here.
    """
    options, priors = WindowOptions(**for_points), priors or {}
    if isinstance(data, Points):
        if (bins, cells) != (None, None):
            name = "cells" if bins is None else "bins"
            raise InputError(f"{name} applies to data sets; give reconstruct a Binning for points")
        if interaction is not None:
            raise InputError("points have their interaction already: give it to reconstruct")
        if data.v.ndim != 1:
            raise InputError("these are the points of several experiments: use jax.vmap")
        space = as_formulas(options.space(model, priors, data.speed_error is not None, need_free))
        return LogPosterior(_window_likelihood(data, options), space)
    if isinstance(data, Likelihood):
        interaction = data.interaction if interaction is None else interaction
        bins, cells = (
            (data.bins if bins is None else bins),
            (data.cells if cells is None else cells),
        )
        data = data.data
    sets = as_data_sets(data, "Points, a DataSet(events, detector) or a list of those")
    if options != WindowOptions():
        raise InputError("normalization, full_covariance and mass_error apply only to points")
    fit_setup, observations = fit_setup_for(
        sets, model, priors, bins=bins, cells=cells, need_free=need_free, interaction=interaction
    )
    return FitInputs(fit_setup, tuple(observation._padded() for observation in observations))


def can_be_checked(prepared: LogPosterior | FitInputs) -> bool:
    """Whether its values are known, as they are not under `jit`, `vmap` or `grad`."""
    return not (is_traced(prepared) or is_tracing())


def refined(setup: FitInputs, search: Search) -> Solution:
    """Search, check the tables where the peaks lie, and do both again while that asks for more."""
    while True:
        problem = setup.problem()
        with workers(1) as submit:
            submit(compile_check, setup.fit_setup, problem, setup.events)  # beside the search
            ascent = approach(problem, search, False)
            peaks = jax.device_get(peaks_from(problem, search, ascent))
        best, fit_setup = peaks[0], setup.fit_setup
        if best.status == Status.NOT_CONVERGED and fit_setup.has_search_shortcuts:
            finer: FitSetup | None = fit_setup.without_search_shortcuts()
        elif best.status >= Status.TOO_FEW_EVENTS or not np.isfinite(best.log_posterior):
            finer = None
        else:
            start, ridge = np.asarray(ascent.starts)[0], far_ridge(problem, search, best)
            finer = next_fit_setup(fit_setup, [Check(problem, setup.events, peaks, start, ridge)])
        if finer is None:
            return Solution(problem, peaks)
        setup = setup._replace(fit_setup=finer)


def solve(prepared: LogPosterior | FitInputs, search: Search | None) -> Solution:
    """The posterior and its peaks, or an error if the data allow none."""
    search = instance(search or Search(), Search, "search")
    if not can_be_checked(prepared):
        raise InputError("this gives plain data: under jit or vmap use Posterior(...).maximize()")
    if isinstance(prepared, FitInputs):
        problem, peaks = refined(prepared, search)
    else:
        problem, peaks = prepared, jax.device_get(find_peaks(prepared, search))
    best = peaks[0]
    if best.status >= Status.TOO_FEW_EVENTS:
        names = ", ".join(problem.space.shapes) or "the model"
        raise InputError(f"cannot fit {names}: {Status(int(best.status)).text}")
    if isinstance(problem.likelihood, ExtendedLikelihood):
        check_prediction(problem, best)
    if not np.isfinite(best.log_posterior):
        raise InputError("the posterior or its gradient is not finite: check the model's shape")
    return Solution(problem, peaks)
