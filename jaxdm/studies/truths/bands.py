"""Each fit's speed distribution f1 against the true one of its own experiment.

An experiment's own band of f1 comes from the curvature at its best fit, as its intervals do. A fit
is a point u of the unit cube, where each free number's prior range is mapped onto [0, 1].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.devices import mapped
from jaxdm.backend.precision import precision
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.summaries.bands import SPEEDS, band_of_curves, curve_and_sigma
from jaxdm.physics.halos.halo import normalized_f1
from jaxdm.studies.results import F1Errors
from jaxdm.studies.truths.varying import VaryingTruth

_MOST_EXPERIMENTS = 20_000  # whose curves are compared, which bounds the memory


class _Curves(NamedTuple):
    """One experiment's true and fitted f1 at `SPEEDS`, and the fit's standard error, in s/km."""

    true: Array
    fitted: Array
    sigma: Array


def f1_errors(
    truths: VaryingTruth, space: ParameterSpace, peaks: Optimum, good: Int[np.ndarray, "good"]
) -> F1Errors:
    """Compare the fits of the `good` experiments, the most typical first, with their own truths.

    `peaks` has the best fits of all experiments, in the fitted `space`.
    """
    if len(good) > _MOST_EXPERIMENTS:  # keep the first to be simulated, and the most typical
        is_early = good <= np.sort(good)[_MOST_EXPERIMENTS - 1]
        good = good[is_early | (good == good[0])]
    rows = good.astype(np.uint32), peaks.u[good], peaks.covariance[good]
    curves = mapped(_curves, (truths, space), rows, cpu_batch=16)
    errors = curves.fitted - curves.true
    return F1Errors(
        errors=band_of_curves(best=errors[0], curves=errors),
        truths=band_of_curves(best=curves.true[0], curves=curves.true),
        coverage1=np.mean(np.abs(errors) <= curves.sigma, axis=0),
        coverage2=np.mean(np.abs(errors) <= 2 * curves.sigma, axis=0),
    )


def compile_f1_errors(truths: VaryingTruth, space: ParameterSpace) -> None:
    """Compile what `f1_errors` needs, by running it on a made-up fit."""
    u, covariance = np.full((1, space.size), 0.5, precision()), np.eye(space.size)[None]
    mapped(_curves, (truths, space), (np.zeros(1, np.uint32), u, covariance), cpu_batch=16)


def _curves(
    shared: tuple[VaryingTruth, ParameterSpace],
    fit: tuple[Array, Float[Array, "axes"], Float[Array, "axes axes"]],
) -> _Curves:
    """Give the curves of one `fit`, which is an experiment's index, best point and covariance."""
    (truths, space), (index, u, covariance) = shared, fit
    true = normalized_f1(truths.of_experiment(index).halo, jnp.asarray(SPEEDS, float))
    return _Curves(true, *curve_and_sigma(lambda at: space.halo(space.values(at)), u, covariance))
