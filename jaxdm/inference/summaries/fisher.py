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
from jaxdm.events.simulate import calibrate, check_numbers
from jaxdm.inference.likelihoods.instruments import (
    SCALES,
    Instrument,
    check_instruments,
    make_instruments,
    refuse_rescaling,
)
from jaxdm.inference.likelihoods.predictions import Predictor, predict, unit_signal
from jaxdm.inference.parameters.priors import Gaussian
from jaxdm.inference.parameters.setup import make_space
from jaxdm.inference.parameters.space import Model, Space, model_parameters
from jaxdm.numerics import dot, gauss_legendre, invert, safe_ratio
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.features import at_features
from jaxdm.physics.interactions.operators import is_coupling
from jaxdm.physics.recoils import Signal
from jaxdm.physics.seasons import SampleDays
from jaxdm.physics.spectrum import energy_grid, make_signal
from jaxdm.physics.table import Table as RateTable
from jaxdm.physics.table import read_out
from jaxdm.physics.units import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.zoom import fine_table
from jaxdm.result import Traceable
from jaxdm.tracing import Scalar, is_traced, one_of

_PANELS, _NODES_PER_PANEL, _DAYS = 128, 3, 36
_SURVEYED = 1024  # cells of energy in which features are looked for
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
    priors: Mapping[str, Gaussian] | None = None,
    interaction: Any = None,
) -> Forecast:
    """The errors of the event-level likelihood at the truth, with no simulation.

    The model's `parameters`, `mass`, `log_cross_section` and each background are free, unless
    named in `fixed`. Other arguments and units are as in `simulate`. The result is differentiable
    in all of them, and in a detector's threshold and exposure. A detector with live periods is
    taken to record dates.

    `parameters` also holds the free ones of the `interaction`, and those of a detector that is a
    function. A `strength` takes the cross section's place, unless a coupling is free. Each
    `Gaussian` in `priors` adds what is known of one parameter beforehand; one for a detector's
    scale, such as `efficiency_scale`, frees that around its mean.

    >>> from jaxdm import shifted_v0
    >>> pair = [Detector("Si28"), Detector("Ge76")]
    >>> round(float(forecast(pair, shifted_v0, {"v0": 220}, 100, expected=500).sigma["v0"]))
    12
    """
    numbers, priors = check_numbers(expected, background_fraction), dict(priors or {})
    if others := [name for name, prior in priors.items() if not isinstance(prior, Gaussian)]:
        raise InputError(f"a forecast takes only a Gaussian prior for {others[0]}")
    refuse_rescaling(detectors := as_detectors(detectors, functions=True), *numbers)
    instruments = make_instruments(detectors, parameters, model_parameters(model), interaction)
    scattering = instruments[0].scattering
    scales = [name for each in instruments for name in each.scale_names(*SCALES)]
    arguments = [name for each in instruments for name in each.arguments]
    own: Any = {name: priors[name].mean if name in priors else None for name in scales}
    own |= dict.fromkeys([*arguments, *scattering.names]) | {"mass": wimp_mass}
    if scattering.sizes and not any(map(is_coupling, parameters)):
        own["strength"] = scattering.strength
    space = make_space(model, parameters, own, need_free=False)
    if space.names:
        raise InputError(f"a forecast needs the true value of {space.names[0]}, not a prior")
    check_instruments(instruments, space)
    truth = space.halo(space.fixed), space.fixed["mass"], cross_section, density
    signal = make_signal(
        *truth, scattering.at(space.fixed), [each.detector for each in instruments]
    )
    sources = [calibrate(each.detector, signal, *numbers) for each in instruments]
    pairs = list(zip(instruments, sources, strict=True))
    instruments = tuple(dataclasses.replace(each, detector=s.detector) for each, s in pairs)
    backgrounds = {
        name: source.background_events[i]
        for each, source in zip(instruments, sources, strict=True)
        for i, name in enumerate(each.backgrounds)
    }
    every = [*space.halo_names, "mass", *[_LOG_SIGMA] * (not scattering.has_strength), *backgrounds]
    every += [name for name in own if name in space.fixed and name != "mass"]
    held = [
        one_of(name, every, "parameter") for name in ([fixed] if isinstance(fixed, str) else fixed)
    ]
    names = tuple(name for name in every if name not in held)
    if not names:
        raise InputError("every parameter is fixed: there is nothing to forecast")
    precisions = np.zeros(len(names))
    for name, prior in priors.items():
        precisions[names.index(one_of(name, names, "free parameter in priors:"))] = prior.sigma**-2
    amplitudes: dict[str, Any] = {"cross_section": signal.cross_section, "density": signal.density}
    amplitudes |= {name: events for name, events in backgrounds.items() if name in names}
    space = dataclasses.replace(space, fixed=space.fixed | amplitudes)
    result, independence = _forecast(instruments, space, names, precisions)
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
    instruments: tuple[Instrument, ...], space: Space, names: tuple[str, ...], precisions: Array
) -> tuple[Forecast, Array]:
    """The forecast, and the share of each parameter's information that the earlier ones leave."""
    fisher = sum((_information(each, space, names) for each in instruments), jnp.diag(precisions))
    scale = safe_ratio(1.0, jnp.sqrt(jnp.diagonal(fisher)))
    inverse, pivots = invert(fisher * jnp.outer(scale, scale))
    return Forecast(names, jnp.asarray(fisher), inverse * jnp.outer(scale, scale)), pivots


def _information(instrument: Instrument, space: Space, names: tuple[str, ...]) -> Array:
    """The integral over energy and live time of d rate / d a times d rate / d b over the rate."""
    truth, detector = space.fixed, instrument.at(space.fixed)
    signal = unit_signal(instrument, space.halo(truth), truth)
    moves = set(instrument.shaping) & set(names)
    table = fine_table(detector, signal).timeless()
    energy, weights = _measured_nodes(table, detector, signal)
    predictor = Predictor(instrument, table, None if moves else table.total()).reading(energy)

    def rate(steps: Array, day: Array | None) -> tuple[Array, Array]:
        step = dict(zip(names, steps, strict=True))
        values = {
            name: value + step[name] if name in step else value for name, value in truth.items()
        }
        values["cross_section"] *= jnp.exp(step.get(_LOG_SIGMA, 0.0))
        halo = space.halo(values)._for_unchecked_use()
        (prediction,) = predict([predictor], halo if day is None else halo._on(day), values)
        return (prediction.total(instrument, values)[:-1],) * 2

    def on(day: Array | None) -> Array:
        slopes, density = jax.jacfwd(rate, has_aux=True)(jnp.zeros(len(names)), day)
        counted = density > 1e-9 * density.max()
        scores = slopes / jnp.where(counted, density, jnp.inf)[:, None]
        return dot(scores.T * (weights * density)[None], scores)

    if detector.live is None:
        return on(None)
    days = SampleDays.over(detector.live, _DAYS)
    return dot(jax.vmap(on, out_axes=-1)(days.days), days.mean_weights(detector.live))


def _measured_nodes(table: RateTable, detector: Detector, signal: Signal) -> tuple[Array, Array]:
    """Nodes and weights over the measured range, in panels that follow the spectrum's features."""
    fine = energy_grid(detector, signal, _SURVEYED)
    readings = table.at((fine[1:] + fine[:-1]) / 2)
    ((of_signal,),) = read_out([(table, [readings])], signal)
    on_features = at_features(fine, jnp.vstack([of_signal, readings.rows.backgrounds]), _PANELS)
    everywhere = energy_grid(detector, signal, max(signal.halo.cells, _PANELS))
    edges = jnp.sort(jnp.append(everywhere, on_features))
    starts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    places, weights = gauss_legendre(_NODES_PER_PANEL)
    return (starts + widths * places[None]).ravel(), (widths * weights[None]).ravel()
