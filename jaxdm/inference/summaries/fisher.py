"""The best errors that a set of detectors allows, from the Fisher matrix."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.display import Table, unit_of
from jaxdm.errors import InputError
from jaxdm.events.simulate import Source, calibrate, check_numbers
from jaxdm.inference.likelihoods.data_sets import background_names, combine, components, unit_signal
from jaxdm.inference.space import Model, Space, Values, make_space
from jaxdm.numerics import invert, safe_ratio
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.spectrum import energy_nodes, make_signal, panels_for, signal_reach
from jaxdm.physics.units import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.result import Traceable
from jaxdm.tracing import Scalar, is_traced, one_of

_LOG_SIGMA = "log_cross_section"


class Forecast(Traceable):
    """The Cramer-Rao `covariance` of the parameters in `names`, each in its unit.

    The cross section appears as `log_cross_section`, whose error is the relative one.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    fisher: Array
    covariance: Array

    @property
    def sigma(self) -> dict[str, Array]:
        """The smallest standard error of each parameter that an unbiased fit can reach."""
        return {name: self.covariance[..., i, i] ** 0.5 for i, name in enumerate(self.names)}

    def _has_table(self) -> bool:
        return super()._has_table() and self.covariance.ndim == 2

    def _table(self) -> Table:
        rows = [(name, float(error), unit_of(name)) for name, error in self.sigma.items()]
        return Table("Fisher forecast", ("parameter", "sigma", "unit"), rows)


def forecast(
    detectors: Detector | Sequence[Detector],
    model: Model,
    parameters: Mapping[str, Scalar],
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    fixed: Collection[str] = (),
    expected: Scalar | None = None,
    background_fraction: Scalar | None = None,
    density: Scalar = LOCAL_DENSITY,
) -> Forecast:
    """The errors of the event-level likelihood at the truth, with no simulation.

    The model's `parameters`, `mass`, `log_cross_section` and each background are free, unless
    named in `fixed`. Other arguments and units are as in `simulate`. The result is differentiable
    in all of them, and in a detector's threshold and exposure.

    >>> from jaxdm import shifted_v0
    >>> pair = [Detector("Si28"), Detector("Ge76")]
    >>> round(float(forecast(pair, shifted_v0, {"v0": 220}, 100, expected=500).sigma["v0"]))
    12
    """
    space = make_space(model, parameters, {"mass": wimp_mass}, need_free=False)
    if space.names:
        raise InputError(f"a forecast needs the true value of {space.names[0]}, not a prior")
    signal = make_signal(space.halo(space.fixed), space.fixed["mass"], cross_section, density)
    numbers = check_numbers(expected, background_fraction)
    sources = [calibrate(detector, signal, *numbers) for detector in as_detectors(detectors)]
    backgrounds = [name for name in background_names([s.detector for s in sources]) if name]
    every = [*space.halo_names, "mass", _LOG_SIGMA, *backgrounds]
    held = [
        one_of(name, every, "parameter") for name in ([fixed] if isinstance(fixed, str) else fixed)
    ]
    names = tuple(name for name in every if name not in held)
    if not names:
        raise InputError("every parameter is fixed: there is nothing to forecast")
    amplitudes: dict[str, Any] = {"cross_section": signal.cross_section, "density": signal.density}
    space = dataclasses.replace(space, fixed=space.fixed | amplitudes)
    result, independence = _forecast(sources, space, names)
    if not is_traced(result):
        lost = ~(np.asarray(independence) > 100 * np.finfo(independence.dtype).eps)
        if lost.any():
            raise InputError(
                f"these detectors cannot measure {names[lost.argmax()]} apart from the other "
                "parameters: name one in `fixed`, add a target, or enable float64"
            )
    return result


@compiled
def _forecast(
    sources: list[Source], space: Space, names: tuple[str, ...]
) -> tuple[Forecast, Array]:
    """The forecast, and the share of each parameter's information that the earlier ones leave."""
    pairs = list(zip(sources, background_names([s.detector for s in sources]), strict=True))
    truth = space.fixed | {name: source.background_events for source, name in pairs if name}
    fisher = sum(_information(source.detector, name, space, truth, names) for source, name in pairs)
    scale = safe_ratio(1.0, jnp.sqrt(jnp.diagonal(fisher)))
    inverse, pivots = invert(fisher * jnp.outer(scale, scale))
    return Forecast(names, jnp.asarray(fisher), inverse * jnp.outer(scale, scale)), pivots


def _information(
    detector: Detector, background: str | None, space: Space, truth: Values, names: tuple[str, ...]
) -> Array:
    """The integral over energy of d rate / d a times d rate / d b over the rate."""
    signal = unit_signal(space.halo(truth), truth)
    reach, panels = signal_reach(detector, signal), panels_for(detector, signal.halo)
    ranges = [(detector.q_min, reach), (reach, detector.q_max)][: 2 if background else 1]
    energy, weights = jnp.concatenate([jnp.stack(energy_nodes(*r, panels)) for r in ranges], axis=1)

    def rate(steps: Array) -> tuple[Array, Array]:
        step = dict(zip(names, steps, strict=True))
        values = {name: value + step.get(name, 0.0) for name, value in truth.items()}
        values["cross_section"] *= jnp.exp(step.get(_LOG_SIGMA, 0.0))
        parts = components(energy, detector, unit_signal(space.halo(values), values))
        return (combine(*parts, values, background),) * 2

    slopes, density = jax.jacfwd(rate, has_aux=True)(jnp.zeros(len(names)))
    counted = density > 1e-12 * density.max()
    scores = slopes / jnp.where(counted, density, jnp.inf)[:, None]
    return jnp.sum(
        (weights * density)[:, None, None] * scores[:, :, None] * scores[:, None], axis=0
    )
