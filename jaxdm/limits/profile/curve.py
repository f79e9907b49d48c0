"""The profile likelihood's limits at all masses, in events."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdm.devices import mapped
from jaxdm.errors import warn
from jaxdm.limits.profile import asymptotic
from jaxdm.limits.profile.asymptotic import BAND
from jaxdm.limits.profile.model import Model
from jaxdm.limits.profile.ratio import Data, Ratio, profile_ratio
from jaxdm.limits.profile.scan import Scan
from jaxdm.studies.batching import progress_bar

_HALVINGS = 24
_FEWEST = 7.0  # events in an expected limit, for the asymptotic formulas
Columns = dict[str, np.ndarray]


def one_of_them(models: Model, index: Any) -> Model:
    return jax.tree.map(lambda each: each[index], models)


def _ratio(models: Model, row: tuple[Array, Array, Array, Array]) -> Ratio:
    """Of the data or, if it `is_asimov`, of what the parameters `x` are expected to give."""
    index, signal, x, is_asimov = row
    model = one_of_them(models, index)
    expected, seen = asymptotic.asimov(model, [*x]), Data(model.counts, [*model.centres])
    data = jax.tree.map(lambda a, b: jnp.where(is_asimov, a, b), expected, seen)
    return profile_ratio(model, data, [signal, *x[1:]])


def _at_reach(models: Model, row: tuple[Array, Array, Array]) -> Array:
    return asymptotic.signal_at_reach(one_of_them(models, row[0]), [*row[1]], row[2])


def ratios(models: Model, x: Any, is_asimov: Any, index: Any, signals: Any) -> Ratio:
    """For an `index` of masses and `signals`, which broadcast. `x` has a row for each mass."""
    index, signals, is_asimov = map(np.ravel, np.broadcast_arrays(index, signals, is_asimov))
    rows = index.astype(np.int32), signals.astype(float), x[index], is_asimov
    return mapped(_ratio, models, rows, cpu_batch=1)


def asymptotic_limits(models: Model, cl: float, has_data: bool) -> tuple[Columns, Any]:
    """Also the parameters that fit the background alone."""
    index = np.arange(len(models.size))
    none = ratios(models, models.start, not has_data, index, 0.0)
    reaches = [asymptotic.needed_reach(sigmas, cl) for sigmas in BAND.values()]
    every = np.tile(index, len(BAND)).astype(np.int32)
    rows = every, none.conditional[every], np.repeat(reaches, len(index))
    band = mapped(_at_reach, models, rows, cpu_batch=1).astype(float)
    found = dict(zip(BAND, band.reshape(len(BAND), -1), strict=True))
    if not has_data:
        return found | {"unconstrained": found["median"], "lower": 0.0 * index}, none.conditional

    def is_accepted(signals: np.ndarray) -> np.ndarray:
        both = ratios(models, none.conditional, [[[False]], [[True]]], index, signals)
        return asymptotic.p_value(*both.root.reshape(2, *signals.shape)) > 1 - cl

    # The lower and the upper end, by halving the logarithm of their distance from the best fit.
    best, sign = none.best.astype(float), np.array([[-1], [1]])
    near, far = np.full((2, len(index)), 1e-3), np.stack([best + 1e-3, 1e3 * best + 1e6])
    for _ in range(_HALVINGS):
        accepted = is_accepted(np.maximum(best + sign * (middle := np.sqrt(near * far)), 0))
        near, far = np.where(accepted, middle, near), np.where(accepted, far, middle)
    found["lower"] = np.maximum(best - far[0], 0)
    found["unconstrained"] = np.where(far[1] < 1e3 * best + 1e6, best + far[1], np.inf)
    return found | {"p_value": special.ndtr(none.root.astype(float))}, none.conditional


def profile_limits(
    models: Model, cl: float, has_data: bool, toys: int, seed: int, progress: bool
) -> Columns:
    """The `unconstrained` upper and the `lower` end, the band, and any `p_value` and `error`."""
    found, none = asymptotic_limits(models, cl, has_data)
    is_bounded = np.isfinite(found["median"] + found["unconstrained"])
    if not toys:
        if (found["median"] < _FEWEST).any():
            warn(
                "there is too little background for the asymptotic formulas, whose limits can be "
                "tens of percent too strong here: use toys"
            )
        return found
    found["error"], tried, failed = np.zeros(len(none)), 0, 0
    with progress_bar(len(none), progress, "masses") as bar:
        for i in np.flatnonzero(is_bounded):
            observed = functools.partial(ratios, models, none, not has_data, i)
            scan = Scan(one_of_them(models, i), observed, cl, toys, seed)
            for name, value in scan.run({k: v[i] for k, v in found.items()}, has_data).items():
                found[name][i] = value
            tried, failed = tried + scan.tried, failed + scan.failed
            bar.update()
    if failed > 0.005 * tried:
        warn(f"the fits of {failed} of {tried} toys did not converge: narrow the priors")
    return found
