"""The search for a posterior's peak: a coarse scan, then refinement of its best points."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxdm.backend.compiling import compiled, platform
from jaxdm.backend.devices import mapped
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.search.optimize import (
    ACCEPTABLE,
    LOOSE,
    TOLERANCE,
    Optimum,
    descend,
    probe,
    refine,
)
from jaxdm.inference.search.rivals import highest_peaks, separate_peaks
from jaxdm.inference.search.scan import MOST_ON_GRID, scan
from jaxdm.quantities.checks import whole
from jaxdm.results.status import Status

_STARTS_PER_AXIS, _MOST_STARTS = 4, 8  # in each round of a search for several peaks
_FINALISTS = 4  # the peaks that it refines, or half as many where rivals are not reported
_ROUGH_STEPS = 4  # per parameter, on a sketch


class Search(eqx.Module):
    """How to find the best fit. Its settings have no unit.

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
        for name in ("steps", "starts"):
            if getattr(self, name) is not None:
                whole(getattr(self, name), name)

    def _steps(self, parameters: int) -> int:
        return self.steps or (50 * max(parameters, 2) if self.optimizer is None else 2000)

    def _starts(self, problem: LogPosterior) -> int:
        scanned = int(problem.space.scanned.sum())
        if not scanned:  # amplitudes are solved for, and scales start in the middle
            return 1
        is_simple = problem.space.has_one_peak and scanned <= MOST_ON_GRID
        return self.starts or (1 if is_simple else min(_STARTS_PER_AXIS * scanned, _MOST_STARTS))


class Ascent(NamedTuple):
    """Where to `climb` from, along which axes not to, how near to get, and the status so far."""

    starts: OldNumbers
    pinned: OldNumbers
    tolerance: OldNumbers
    status: OldNumbers


@compiled
def approach(problem: LogPosterior, search: Search, thrifty: bool) -> Ascent:
    """The scan's best point or the sketch's peak; or the highest few, if there may be several.

    With hundreds of events, a Newton step from a tenth of a sigma away lands on the peak. `thrifty`
    trusts it unseen, which saves an evaluation and leaves the errors uncertain by a few percent.
    """
    space, coarse_likelihood, tolerance = (
        problem.space,
        problem.likelihood.coarse_likelihood(),
        jnp.asarray(TOLERANCE),
    )
    status = problem.likelihood.status(int(space.axes_of(space.halo_names).sum()))
    count, rough = search._starts(problem), None
    if not space.names:
        starts = jnp.zeros((1, 0))
    elif count > 1:
        finalists = max(_FINALISTS, count // 2)
        rough = highest_peaks(problem, count, finalists // 2 if thrifty else finalists)
        starts = rough.u
    elif coarse_likelihood is None:
        starts = scan(problem, None, 1)
    else:
        look, steps = (
            functools.partial(probe, coarse_likelihood, space),
            _ROUGH_STEPS * len(space.names),
        )
        rough = descend(look, scan(problem, coarse_likelihood, 1)[0], steps, LOOSE)
        starts = rough.u[None]
    if coarse_likelihood is not None and rough is not None:
        is_lost = ~jnp.isfinite(rough.log_posterior.max())
        status = jnp.maximum(status, is_lost * Status.NOT_CONVERGED)
        if thrifty:
            tolerance = jnp.clip(TOLERANCE * coarse_likelihood.events / 10, TOLERANCE, ACCEPTABLE)
    pinned = jnp.zeros(len(space.names), bool)
    return Ascent(starts, pinned, tolerance.astype(starts.dtype), status.astype(jnp.int32))


@compiled
def climb(problem: LogPosterior, search: Search, ascent: Ascent) -> Optimum:
    """The highest point that is reached. The peak and all profiles share this program."""
    if not problem.space.names:
        (u,) = ascent.starts
        return Optimum(u, problem.log_posterior(u), jnp.zeros((0, 0)), ascent.status, u)
    how = search.optimizer, search._steps(len(ascent.pinned)), ascent.pinned, ascent.tolerance
    if len(ascent.starts) == 1:
        optimum = refine(problem, ascent.starts[0], *how)
    else:
        optima = jax.vmap(lambda u: refine(problem, u, *how))(ascent.starts)
        optimum = jax.tree.map(lambda field: field[jnp.argmax(optima.log_posterior)], optima)
    return optimum._replace(status=jnp.maximum(optimum.status, ascent.status))


def _climb(shared: tuple[LogPosterior, Search], ascent: Ascent) -> Optimum:
    return climb(*shared, ascent)


def climb_each(problem: LogPosterior, search: Search, rows: Ascent) -> Optimum:
    """`climb` for each row, from the host.

    An accelerator takes all rows at once. A CPU gains nothing, and reuses the peak's program.
    """
    if platform() != "cpu":
        block = max(2 * rows.pinned.shape[1], _FINALISTS)
        return mapped(_climb, (problem, search), rows, cpu_batch=1, block=block)
    ascents = (Ascent(*(field[i, ...] for field in rows)) for i in range(len(rows.pinned)))
    optima = jax.device_get([climb(problem, search, ascent) for ascent in ascents])
    return Optimum(*map(np.stack, zip(*optima, strict=True)))


def maximize(problem: LogPosterior, search: Search) -> Optimum:
    """The highest point of the posterior. Its status includes that of the data."""
    return climb(problem, search, approach(problem, search, False))


def find_peaks(problem: LogPosterior, search: Search) -> list[Optimum]:
    """The highest point, and on the host after it any other peaks that the search met."""
    return peaks_from(problem, search, approach(problem, search, False))


def peaks_from(problem: LogPosterior, search: Search, ascent: Ascent) -> list[Optimum]:
    """The second half of `find_peaks`, from the starts that `approach` gave."""
    if len(ascent.starts) == 1 or is_traced(ascent):
        return [climb(problem, search, ascent)]
    starts, *shared = jax.device_get(ascent)
    starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
    rows = Ascent(starts[:, None], *(np.stack([field] * len(starts)) for field in shared))
    return separate_peaks(climb_each(problem, search, rows))
