"""Checking a likelihood's tables inside a trace, where they can be reported on but not refined.

A table is a detector's response, integrated over cells of true recoil energy. Under `jit` or `vmap`
a fit cannot look at its result and start again with more cells. It therefore compares ln L around
its peak with that from finer tables once, and puts the outcome in its status. Points lie in the
unit cube, where each free parameter runs from 0 to 1 across the range of its prior.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.events.observation import Observation
from jaxdm.inference.accuracy.region import region_level
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.observing import event_likelihood
from jaxdm.inference.search.optimize import Optimum
from jaxdm.results.status import Status

_TOLERANCE = 0.1  # the most that finer tables may change a difference of ln L
_SIGMAS = np.array([-2.0, -1.0, 1.0, 2.0])  # from the peak, where the tables are compared
_WIDEST_SIGMA = 0.25  # as a share of a prior's range


@compiled
def with_checked_status(
    fit_setup: FitSetup, observations: Sequence[Observation], peak: Optimum
) -> Optimum:
    """Give the peak the status `TOO_COARSE` if finer tables change the posterior's shape around it.

    At some points in the 95% region, the fall of the log posterior from the peak is computed with
    the tables of the `fit_setup` and with finer ones. They are too coarse if a fall changes by more
    than `_TOLERANCE` beyond its rounding, or if the finer value at the peak is not finite. A peak
    whose search has failed already keeps its status.

    The number of days of the year on which rates are computed is not checked. The `fit_setup` must
    come from `FitSetup.for_unchecked_use`, which takes enough days for any signal.
    """
    points = _points_around(peak)
    finer = fit_setup.finer(*(name for name in fit_setup.settings_in_use if name != "days"))
    usual_falls = _falls_from_first(fit_setup, observations, points)
    finer_falls = _falls_from_first(finer, observations, points)
    # `region_level` is the fall of ln L that is taken as the edge of the 95% region.
    is_within = jnp.minimum(usual_falls, finer_falls) <= region_level(len(peak.u))
    change = jnp.abs(usual_falls - finer_falls).max(where=is_within, initial=0.0)
    # A change is made of four values of ln L, each about as large as the number of events. The
    # lengths of the lists of events stand for that number.
    list_length = sum(observation._list_length for observation in observations)
    rounding = 4 * list_length * jnp.finfo(change.dtype).eps
    # The peak's fall from itself is zero, unless the log posterior there is not finite.
    has_changed = (change > _TOLERANCE + rounding) | ~jnp.isfinite(finer_falls[0])
    is_too_coarse = has_changed & (peak.status < Status.NOT_CONVERGED)
    return peak._replace(status=jnp.where(is_too_coarse, Status.TOO_COARSE.value, peak.status))


def _points_around(peak: Optimum) -> Float[Array, "points axes"]:
    """Give the peak, and then the ends of each parameter's 1- and 2-sigma intervals.

    At each end, the other parameters follow as their correlations with that one say. With C the
    peak's covariance, the point at n sigma in parameter i is:

        u = peak + n sigma_i C[i, :] / C[i, i]

    No sigma_i exceeds `_WIDEST_SIGMA`, and the points are clipped to the cube.
    """
    variances = jnp.diagonal(peak.covariance)
    sigmas = jnp.minimum(jnp.sqrt(variances), _WIDEST_SIGMA)
    one_sigma_steps = peak.covariance * (sigmas / variances)[:, None]
    offsets = (_SIGMAS[:, None, None] * one_sigma_steps[None]).reshape(-1, len(peak.u))
    return jnp.vstack([peak.u, jnp.clip(peak.u[None] + offsets, 0, 1)])


def _falls_from_first(
    fit_setup: FitSetup, observations: Sequence[Observation], points: Float[Array, "points axes"]
) -> Float[Array, "points"]:
    """Give how far the log posterior at each of the `points` lies below that at `points[0]`.

    To save memory under `vmap`, this uses the approximate likelihood on which a search starts,
    which counts events with no dates in groups of neighbouring energies. `with_several_peaks`
    asks for its most careful form, which has the most groups and all of the table's cells.
    """
    space = fit_setup.space
    grouped = event_likelihood(fit_setup.with_several_peaks(), observations).coarse.groups

    def log_posterior(u: Array) -> Array:
        """Give the grouped ln L plus the log prior at one point."""
        values = space.values(u)
        predictions = grouped.predictions(space, values, merge_isotopes=False)
        return grouped.log(grouped.expected(predictions, values)) + space.log_prior(u)

    log_posteriors = jax.lax.map(log_posterior, points)
    return log_posteriors[0] - log_posteriors
