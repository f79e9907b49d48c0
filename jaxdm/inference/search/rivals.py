"""Further peaks of a posterior, as a compound target gives one for each element."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.peak import Ascent, Search, climb, completed
from jaxdm.inference.search.refine import TOLERANCE, Optimum
from jaxdm.status import Status

_MASSES = 48
_APART = 0.02  # of the mass's range


@compiled
def _along_mass(problem: Problem, u: Array) -> tuple[Array, Array]:
    def start(place: Array) -> tuple[Array, Array]:
        at = u.at[problem.space.names.index("mass")].set(place)
        return completed(problem, problem.likelihood.sketch(), at, problem.space.values(at))

    return jax.vmap(start)(jnp.linspace(0, 1, _MASSES))


def peaks_in_mass(problem: Problem, search: Search, peak: Optimum) -> list[Optimum]:
    """`peak` and those that are climbed from other masses, highest first."""
    heights, starts = jax.device_get(_along_mass(problem, peak.u))
    axis, found = problem.space.names.index("mass"), [peak]
    is_top = (heights[1:-1] > heights[:-2] + 0.01) & (heights[1:-1] >= heights[2:])
    pinned, tolerance = np.zeros(len(peak.u), bool), np.asarray(TOLERANCE, peak.u.dtype)
    for start in starts[1:-1][is_top]:
        ascent = Ascent(start[None], pinned, tolerance, np.zeros((), np.int32))
        other = jax.device_get(climb(problem, search, ascent))
        is_new = all(abs(other.u[axis] - each.u[axis]) > _APART for each in found)
        found += [other] * bool(is_new and other.status < Status.NOT_CONVERGED)
    return sorted(found, key=lambda each: -each.log_posterior)
