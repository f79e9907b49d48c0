"""The best errors that a set of detectors allows, from the Fisher matrix."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import dot, invert, safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.simulate import calibrate, check_numbers
from jaxdm.inference.likelihoods.detector_model import (
    SCALES,
    DetectorModel,
    check_detector_models,
    make_detector_models,
    parameters_beside_halo,
    refuse_rescaling,
)
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.axes import correlation_root
from jaxdm.inference.parameters.models import Model, default_priors, model_parameters
from jaxdm.inference.parameters.priors import Gaussian, check_mapping
from jaxdm.inference.parameters.setup import make_space
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.summaries.information import LOG_SIGMA, information
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.interactions.operators import is_coupling
from jaxdm.physics.rates.spectrum import make_signal
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.labels import labelled, name_of, shapes_of, unflattened
from jaxdm.quantities.parameter import Parameter, argument_named, usual_unit
from jaxdm.results.display import Table
from jaxdm.results.result import Storable, Traceable


class Forecast(Traceable, Storable):
    """The Cramer-Rao `covariance` of the parameters in `names`, each in its unit.

    The cross section appears as `log_cross_section`, whose error is the relative one. The numbers
    of an array have names like heights[0].
    """

    names: tuple[str, ...] = eqx.field(static=True)
    fisher: Array
    covariance: Array
    units: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def sigma(self) -> dict[str, Array]:
        """The smallest standard error of each parameter that an unbiased fit can reach."""
        variances = self.covariance.diagonal(axis1=-2, axis2=-1)
        return unflattened(variances**0.5, shapes_of(self.names))

    def _has_table(self) -> bool:
        return super()._has_table() and self.covariance.ndim == 2

    def table(self) -> Table:
        units = self.units or [usual_unit(name) for name in self.names]
        rows = list(zip(self.names, labelled(self.sigma).values(), units, strict=True))
        return Table("Fisher forecast", ("parameter", "sigma", "unit"), rows)


def forecast(
    detectors: Detector | Sequence[Detector],
    model: Model,
    parameters: Mapping[str, OldNumbers],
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
    scale, such as `efficiency_scale`, frees that around its mean, and one for `density` frees that.
    The Gaussians in the model's `default_priors` count too, and their means are the truth unless
    `parameters` has another.

    >>> from jaxdm import shifted_v0
    >>> pair = [Detector("Si28"), Detector("Ge76")]
    >>> round(float(forecast(pair, shifted_v0, {"v0": 220}, 100, expected=500).sigma["v0"]))
    12
    """
    numbers = check_numbers(expected, background_fraction)
    check_mapping(parameters)
    priors = dict(priors or {})
    if others := [name for name, prior in priors.items() if not isinstance(prior, Gaussian)]:
        raise InputError(f"a forecast takes only a Gaussian prior for {others[0]}")
    of_model = {k: v for k, v in default_priors(model).items() if isinstance(v, Gaussian)}
    parameters = {k: np.full(v.shape, v.mean, float) for k, v in of_model.items()} | {**parameters}
    refuse_rescaling(detectors := as_detectors(detectors, functions=True), *numbers)
    detector_models = make_detector_models(
        detectors, parameters, model_parameters(model), interaction
    )
    space, records = _truth(detector_models, model, parameters, wimp_mass, priors)

    interaction_model = detector_models[0].interaction_model
    truth = space.halo(space.fixed), space.fixed["mass"], cross_section, density
    signal = make_signal(
        *truth, interaction_model.at(space.fixed), [each.detector for each in detector_models]
    )
    sources = [calibrate(each.detector, signal, *numbers) for each in detector_models]
    pairs = list(zip(detector_models, sources, strict=True))
    detector_models = tuple(dataclasses.replace(each, detector=s.detector) for each, s in pairs)
    backgrounds = {
        name: source.background_events[i]
        for each, source in zip(detector_models, sources, strict=True)
        for i, name in enumerate(each.backgrounds)
    }
    for each in detector_models:
        backgrounds |= each.nominal_events()

    # A `background_fraction` may have given a detector its first background.
    records = {
        parameter.name: parameter for parameter in parameters_beside_halo(detector_models)
    } | records
    names = [name for name in space.halo_names if name in parameters]
    names += ["mass", *[LOG_SIGMA] * (not interaction_model.has_strength), *backgrounds]
    names += [k for k in records if k in space.fixed and k not in (*space.halo_names, "mass")]
    names += ["density"] * ("density" in priors)
    asked = [fixed] if isinstance(fixed, str) else fixed
    held = [one_of(name, names, "parameter") for name in asked]
    free = tuple(records[name] for name in names if name not in held)
    if not free:
        raise InputError("every parameter is fixed: there is nothing to forecast")
    for name in priors:
        one_of(name, [parameter.name for parameter in free], "free parameter in priors:")

    amplitudes: dict[str, OldNumbers] = {
        "cross_section": signal.cross_section,
        "density": signal.density,
    }
    amplitudes |= {name: events for name, events in backgrounds.items() if records[name] in free}
    amplitudes |= {
        nominal_key(k): backgrounds[k] for each in detector_models for k in each.uncertainties
    }
    space = dataclasses.replace(space, fixed=space.fixed | amplitudes)
    stated = {
        k: v * backgrounds[k] for each in detector_models for k, v in each.uncertainties.items()
    }
    known = [_prior_of(parameter, of_model | priors, stated) for parameter in free]
    result, independence = _forecast(detector_models, space, free, known)
    if not is_traced(result):
        lost = ~(np.asarray(independence) > 100 * np.finfo(independence.dtype).eps)
        if lost.any():
            raise InputError(
                f"these detectors cannot measure {result.names[lost.argmax()]} apart from the "
                "other parameters: name one in `fixed`, add a prior or a target, or enable float64"
            )
    return result


def _truth(
    detector_models: Sequence[DetectorModel],
    model: Model,
    parameters: Mapping[str, OldNumbers],
    wimp_mass: Scalar,
    priors: Mapping[str, Gaussian],
) -> tuple[ParameterSpace, dict[str, Parameter]]:
    """A space with all true values but the amplitudes', and every parameter's record."""
    interaction_model = detector_models[0].interaction_model
    scales = [name for each in detector_models for name in each.scale_names(*SCALES)]
    defaults = {"mass": wimp_mass} | {name: priors[name].mean for name in scales if name in priors}
    has_free_coupling = any(is_coupling(k) and k in interaction_model.names for k in parameters)
    if interaction_model.sizes and not has_free_coupling:
        defaults["strength"] = interaction_model.strength
    others = parameters_beside_halo(detector_models)
    backgrounds = [name for each in detector_models for name in each.backgrounds]
    from_arguments = ("cross_section", "density", *backgrounds)
    given_here = [parameter for parameter in others if parameter.name not in from_arguments]
    space = make_space(model, parameters, given_here, defaults, need_free=False)
    if space.names:
        raise InputError(
            f"a forecast needs the true value of {name_of(space.names[0])}, not a prior"
        )
    check_detector_models(detector_models, space)
    of_halo = [
        dataclasses.replace(argument_named(name), shape=np.shape(space.fixed[name]))
        for name in space.halo_names
    ]
    records = [*others, Parameter(LOG_SIGMA), *of_halo]
    return space, {parameter.name: parameter for parameter in records}


class _Known(NamedTuple):
    """What a prior says of one parameter, as independent combinations of its numbers.

    The numbers change by `root` times the combinations, each of which has a `precision`.
    `information` is the inverse of the numbers' covariance.
    """

    root: OldNumbers
    precision: OldNumbers
    information: OldNumbers


def _prior_of(
    parameter: Parameter, priors: Mapping[str, Gaussian], sigmas: Mapping[str, Scalar]
) -> _Known:
    """From its Gaussian prior, or else from the sigma that a background states."""
    if (prior := priors.get(parameter.name)) is None:
        if parameter.name in sigmas:
            return _independent(jnp.reshape(sigmas[parameter.name], 1) ** -2)
        return _independent(np.zeros(parameter.size))
    if prior.shape not in ((), parameter.shape):
        shapes = f"{parameter.shape}, but its prior has {prior.shape}"
        raise InputError(f"{parameter.name} has the shape {shapes}")
    sigma = np.full(parameter.shape, prior.sigma, float).ravel()
    if prior.covariance is None:
        return _independent(sigma**-2)
    root = sigma[:, None] * correlation_root(prior)
    inverse = np.linalg.inv(root)
    return _Known(root, np.ones(parameter.size), inverse.T @ inverse)


def _independent(precision: OldNumbers) -> _Known:
    identity = np.eye(len(precision))
    return _Known(identity, precision, identity * precision[None])


@compiled
def _forecast(
    detector_models: tuple[DetectorModel, ...],
    space: ParameterSpace,
    free: tuple[Parameter, ...],
    known: list[_Known],
) -> tuple[Forecast, Array]:
    """The forecast, and the share of each parameter's information that the earlier ones leave.

    The matrix is inverted for the priors' independent combinations, where it is well conditioned.
    """
    shapes = {parameter.name: parameter.shape for parameter in free}
    from_data = functools.reduce(jnp.add, (information(i, space, shapes) for i in detector_models))
    root = block_diag(*(part.root for part in known))
    from_priors = jnp.diag(jnp.concatenate([part.precision for part in known]))
    combined = dot(root.T, dot(from_data, root)) + from_priors
    scale = safe_ratio(1.0, jnp.sqrt(jnp.diagonal(combined)))
    inverse, pivots = invert(combined * jnp.outer(scale, scale))
    covariance = dot(root, dot(inverse * jnp.outer(scale, scale), root.T))
    fisher = from_data + block_diag(*(part.information for part in known))
    names = tuple(label for parameter in free for label in parameter.labels)
    units = tuple(parameter.unit for parameter in free for _ in parameter.labels)
    return Forecast(names, fisher, covariance, units), pivots
