"""The search for a posterior's peak, in two compiled programs.

`find_starts` scans the posterior and gives one or a few good starts. For a fit of events it works
on the coarse likelihood, a cheap version with the events counted in a few bins. `climb` then
maximizes the exact posterior from those starts. `maximize` and `find_peaks` call both.

All points lie in the unit cube, where each free number's prior range is mapped onto [0, 1].
"""

import functools
from typing import Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdm.backend.compiling import compiled, platform
from jaxdm.backend.devices import mapped
from jaxdm.backend.tracing import is_traced
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import (
    ACCEPTABLE,
    LOOSE,
    TOLERANCE,
    ArrayT,
    Optimum,
    descend,
    probe,
    refine,
)
from jaxdm.inference.search.rivals import highest_peaks, separate_peaks
from jaxdm.inference.search.scan import MOST_ON_GRID, scan
from jaxdm.quantities.checks import whole_number
from jaxdm.results.status import Status

# The starts in each round of a search for several peaks.
_STARTS_PER_AXIS = 4
_MOST_STARTS = 8
_FINALISTS = 4  # the peaks that such a search refines, or half as many if it is thrifty

_COARSE_STEPS = 4  # per parameter, on a coarse likelihood
_NEWTON_STEPS = 50  # per parameter, on the exact one
_OTHER_STEPS = 2000  # in all, for a user's optimizer
_FEW_EVENTS = 10  # beyond which a thrifty search's tolerance grows with the number of events


class Search(eqx.Module):
    """The settings of the search for a best fit. They have no unit.

    Args:
        optimizer: any optax optimizer; by default a damped Newton step. It sees each prior's
            range as [0, 1], which sets the scale of a learning rate.
        steps: the most steps from each start; by default 50 per parameter and at least 100,
            or 2000 for your own optimizer.
        starts: how many points to climb from at once. The default is 1 for a broad halo with up
            to three parameters in a simple detector, and 4 or 8 where there may be several peaks.
            With more than 1, the search also looks along each axis for further peaks.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(default=None, static=True)
    steps: int | None = eqx.field(default=None, static=True)
    starts: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("the optimizer must be an optax optimizer, such as optax.adam(0.01)")
        if self.steps is not None:
            whole_number(self.steps, "steps")
        if self.starts is not None:
            whole_number(self.starts, "starts")

    def _steps(self, parameters: int) -> int:
        """Give the most steps of a climb with so many free parameters."""
        if self.steps is not None:
            return self.steps
        if self.optimizer is not None:
            return _OTHER_STEPS
        return _NEWTON_STEPS * max(parameters, 2)

    def _starts(self, posterior: LogPosterior) -> int:
        """Give the number of starts for this posterior.

        It depends on the "scanned" axes, which are those of parameters that shape the spectrum. If
        there are none it is 1, whatever the user asked for.
        """
        scanned = int(posterior.space.scanned.sum())
        if not scanned:  # the rest only multiply or adjust the rate, and need no scan
            return 1
        if self.starts is not None:
            return self.starts
        if posterior.space.has_one_peak and scanned <= MOST_ON_GRID:
            return 1
        return min(_STARTS_PER_AXIS * scanned, _MOST_STARTS)


class ClimbPlan(NamedTuple, Generic[ArrayT]):
    """The instructions for one `climb`. Those for several climbs have a further first axis.

    Attributes:
        starts: the points to climb from, one in each row.
        pinned: for each axis of the cube, whether it keeps the value that it starts with.
        tolerance: the squared distance from the peak, in sigma, at which to stop.
        status: the `Status` value so far. The climb reports this or its own, whichever is worse.
    """

    starts: ArrayT
    pinned: ArrayT
    tolerance: ArrayT
    status: ArrayT


@compiled
def find_starts(posterior: LogPosterior, search: Search, thrifty: bool) -> ClimbPlan:
    """Find where to climb from: near the peak or, if there may be several, near the highest few.

    The plan's status tells of faults in the data, such as too few events, and of a coarse
    likelihood on which no finite peak was found.

    A `thrifty` search is for a study, which fits many simulated experiments. It keeps half as many
    peaks and, in a fit of events, ends sooner: with hundreds of events, a Newton step from a tenth
    of a sigma away lands on the peak. Trusting that step unseen saves an evaluation, and leaves the
    errors uncertain by a few percent.
    """
    space = posterior.space
    coarse_likelihood = posterior.likelihood.coarse_likelihood()
    tolerance = jnp.asarray(TOLERANCE)
    # A halo's numbers that are not scanned have priors that hold them, and need no data.
    free_halo_numbers = int(np.sum(space.axes_of(space.halo_names) & space.scanned))
    status = posterior.likelihood.status(free_halo_numbers)

    start_count = search._starts(posterior)
    rough_peaks = None
    if not space.names:
        starts = jnp.zeros((1, 0))  # nothing is free
    elif start_count > 1:
        finalists = max(_FINALISTS, start_count // 2)
        rough_peaks = highest_peaks(
            posterior, start_count, finalists // 2 if thrifty else finalists
        )
        starts = rough_peaks.u
    elif coarse_likelihood is None:
        starts = scan(posterior, coarse_likelihood=None, starts=1)
    else:
        probe_at = functools.partial(probe, coarse_likelihood, space)
        best_of_scan = scan(posterior, coarse_likelihood, starts=1)[0]
        rough_peaks = descend(probe_at, best_of_scan, _COARSE_STEPS * len(space.names), LOOSE)
        starts = rough_peaks.u[None]

    if coarse_likelihood is not None and rough_peaks is not None:
        is_lost = ~jnp.isfinite(rough_peaks.log_posterior.max())
        status = jnp.maximum(status, is_lost * Status.NOT_CONVERGED)
        if thrifty:
            loosened = TOLERANCE * coarse_likelihood.events / _FEW_EVENTS
            tolerance = jnp.clip(loosened, TOLERANCE, ACCEPTABLE)
    pinned = jnp.zeros(len(space.names), bool)
    return ClimbPlan(starts, pinned, tolerance.astype(starts.dtype), status.astype(jnp.int32))


@compiled
def climb(posterior: LogPosterior, search: Search, plan: ClimbPlan) -> Optimum:
    """Climb the exact posterior from each of the plan's starts, and give the highest end.

    The search for the peak and all profiles share this program.
    """
    if not posterior.space.names:  # nothing is free, so the cube is a single point
        (u,) = plan.starts
        height = posterior.log_posterior(u)
        return Optimum(u, height, covariance=jnp.zeros((0, 0)), status=plan.status, pressure=u)
    steps = search._steps(len(plan.pinned))

    def refine_from(start: Array) -> Optimum:
        """Maximize from one start, with the plan's pinned axes and its tolerance."""
        return refine(posterior, start, search.optimizer, steps, plan.pinned, plan.tolerance)

    if len(plan.starts) == 1:
        optimum = refine_from(plan.starts[0])
    else:
        optima = jax.vmap(refine_from)(plan.starts)
        optimum = jax.tree.map(lambda field: field[jnp.argmax(optima.log_posterior)], optima)
    return optimum._replace(status=jnp.maximum(optimum.status, plan.status))


def _climb(shared: tuple[LogPosterior, Search], plan: ClimbPlan) -> Optimum:
    """Call `climb` in the form that `mapped` needs: what all climbs share, and then one plan."""
    posterior, search = shared
    return climb(posterior, search, plan)


def climb_each(posterior: LogPosterior, search: Search, plans: ClimbPlan) -> Optimum:
    """Climb once for each of a batch of plans, and give the batch of their ends, on the host.

    An accelerator takes many plans at once. A CPU would gain nothing from that, so it takes one
    after another, with the program that has found the peak.
    """
    plan_count, parameters = plans.pinned.shape
    if platform() != "cpu":
        block = max(2 * parameters, _FINALISTS)  # a profile has two sides for each parameter
        return mapped(_climb, (posterior, search), plans, cpu_batch=1, block=block)
    # The ellipsis keeps a single number an array.
    one_by_one = (ClimbPlan(*(field[row, ...] for field in plans)) for row in range(plan_count))
    optima = jax.device_get([climb(posterior, search, plan) for plan in one_by_one])
    return Optimum(*(np.stack(field) for field in zip(*optima, strict=True)))


def _plan_for_single_fit(posterior: LogPosterior, search: Search) -> ClimbPlan:
    """Give the plan of `find_starts` without `thrifty`, from one program for all callers."""
    thrifty = False  # as a keyword it would compile again
    return find_starts(posterior, search, thrifty)


def maximize(posterior: LogPosterior, search: Search) -> Optimum:
    """Find the highest point of the posterior. Its status also tells of faults in the data."""
    return climb(posterior, search, _plan_for_single_fit(posterior, search))


def find_peaks(posterior: LogPosterior, search: Search) -> list[Optimum]:
    """List the posterior's highest peak and, outside a trace, any others that the search met."""
    return peaks_from(posterior, search, _plan_for_single_fit(posterior, search))


def peaks_from(posterior: LogPosterior, search: Search, plan: ClimbPlan) -> list[Optimum]:
    """Climb from each start that `find_starts` gave, and list the separate peaks, highest first.

    Inside a trace, the list has only the highest.
    """
    if len(plan.starts) == 1 or is_traced(plan):
        return [climb(posterior, search, plan)]
    plan = jax.device_get(plan)
    # `find_starts` fills up its batch with copies if it finds few peaks. Drop those.
    _, first_occurrences = np.unique(plan.starts, axis=0, return_index=True)
    starts = plan.starts[np.sort(first_occurrences)]
    one_for_each_start = ClimbPlan(
        starts=starts[:, None],
        pinned=np.stack([plan.pinned] * len(starts)),
        tolerance=np.stack([plan.tolerance] * len(starts)),
        status=np.stack([plan.status] * len(starts)),
    )
    return separate_peaks(climb_each(posterior, search, one_for_each_start))
