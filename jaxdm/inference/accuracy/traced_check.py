"""Checking a likelihood's tables inside a trace, where they can be reported but not refined."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.events.observation import Observation
from jaxdm.inference.accuracy.region import region_level
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.observing import event_likelihood
from jaxdm.inference.search.optimize import Optimum
from jaxdm.results.status import Status

_TOLERANCE = 0.1  # in a difference of ln L
_SIGMAS = np.array([-2.0, -1.0, 1.0, 2.0])
_WIDEST_SIGMA = 0.25  # of a prior's range


@compiled
def with_checked_status(
    fit_setup: FitSetup, events: Sequence[Observation], peak: Optimum
) -> Optimum:
    """The peak, with the status `TOO_COARSE` if finer tables change ln L in its 95% region.

    The days need no check, since a design inside a trace has many.
    """
    points = _points_around(peak)
    finer = fit_setup.finer(*(name for name in fit_setup.settings_in_use if name != "days"))
    usual_falls, finer_falls = (_falls(each, events, points) for each in (fit_setup, finer))
    is_within = jnp.minimum(usual_falls, finer_falls) <= region_level(len(peak.u))
    change = jnp.abs(usual_falls - finer_falls).max(where=is_within, initial=0.0)
    listed = sum(observation._list_length for observation in events)
    # A change is made of four values of ln L, which are each about as large as the list is long.
    rounding = 4 * listed * jnp.finfo(change.dtype).eps
    has_moved = (change > _TOLERANCE + rounding) | ~jnp.isfinite(finer_falls[0])
    is_coarse = has_moved & (peak.status < Status.NOT_CONVERGED)
    return peak._replace(status=jnp.where(is_coarse, Status.TOO_COARSE.value, peak.status))


def _points_around(peak: Optimum) -> Array:
    """The peak, then the ends of each parameter's 1- and 2-sigma interval."""
    variances = jnp.diagonal(peak.covariance)
    sigmas = jnp.minimum(jnp.sqrt(variances), _WIDEST_SIGMA)
    steps = peak.covariance * (sigmas / variances)[:, None]
    offsets = (_SIGMAS[:, None, None] * steps[None]).reshape(-1, len(peak.u))
    return jnp.vstack([peak.u, jnp.clip(peak.u[None] + offsets, 0, 1)])


def _falls(fit_setup: FitSetup, events: Sequence[Observation], points: Array) -> Array:
    """How far the log posterior lies below the first of the `points`, at each of them.

    Events with no dates are counted in a search's groups, which saves memory under `vmap`.
    """
    groups = event_likelihood(fit_setup.with_several_peaks(), events).condensed.groups

    def height(u: Array) -> Array:
        values = fit_setup.space.values(u)
        predictions = groups.predictions(fit_setup.space, values, rough=False)
        return groups.log(groups.expected(predictions, values)) + fit_setup.space.log_prior(u)

    heights = jax.lax.map(height, points)
    return heights[0] - heights
