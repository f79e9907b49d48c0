"""From the arguments of `forecast` to the true values, the free parameters and their priors.

A forecast finds the expected errors from the Fisher matrix at the true values. It fits nothing, so
its `ParameterSpace` holds every parameter as a fixed one, and those whose errors are wanted are
listed beside it. A `DetectorModel` is a detector together with the parameters that change it or
scale its rates.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.simulate import calibrate
from jaxdm.inference.likelihoods.detector_checks import check_detector_models
from jaxdm.inference.likelihoods.detector_model import SCALES, DetectorModel, parameters_beside_halo
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.axes import correlation_root
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Gaussian
from jaxdm.inference.parameters.setup import make_space
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.inference.summaries.information import LOG_SIGMA
from jaxdm.physics.interactions.operators import is_coupling
from jaxdm.physics.rates.recoils import Signal
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.labels import parameter_of_label
from jaxdm.quantities.parameter import Parameter, model_parameter


def true_space(
    detector_models: Sequence[DetectorModel],
    model: Model,
    parameters: Mapping[str, Numbers],
    wimp_mass: Scalar,
    priors: Mapping[str, Gaussian],
) -> ParameterSpace:
    """Make a space that fixes the true values of the halo, mass, interaction and detectors.

    It still lacks the cross section, the density and the backgrounds' events, which
    `with_amplitudes` adds. A detector's scale, such as `energy_scale`, is in it only if it has a
    value in `parameters`, or else a prior, whose mean is then the truth.
    """
    defaults: dict[str, Numbers] = {"mass": wimp_mass}
    for detector_model in detector_models:
        scales = detector_model.scale_names(*SCALES)
        defaults |= {name: priors[name].mean for name in scales if name in priors}
    interaction_model = detector_models[0].interaction_model
    has_free_coupling = any(
        is_coupling(name) and name in interaction_model.names for name in parameters
    )
    # `sizes` names the parameters that set the rate if no cross section does.
    if interaction_model.sizes and not has_free_coupling:
        defaults["strength"] = interaction_model.strength

    amplitudes = ["cross_section", "density"]
    for detector_model in detector_models:
        amplitudes += detector_model.backgrounds
    others = [
        parameter
        for parameter in parameters_beside_halo(detector_models)
        if parameter.name not in amplitudes
    ]
    space = make_space(model, parameters, others, defaults, need_free=False)
    if space.names:
        raise InputError(
            f"a forecast needs the true value of {parameter_of_label(space.names[0])}, not a prior"
        )
    check_detector_models(detector_models, space)
    return space


def calibrated(
    detector_models: Sequence[DetectorModel],
    signal: Signal,
    expected: Scalar | None,
    background_fraction: Scalar | None,
) -> tuple[tuple[DetectorModel, ...], Values]:
    """Rescale the detectors as `simulate` does, and give them with each background's mean events.

    The backgrounds are scaled to make up `background_fraction` of the events, and then each
    exposure to give `expected` events. None leaves out that step.
    """
    rescaled, background_events = [], {}
    for detector_model in detector_models:
        source = calibrate(detector_model.detector, signal, expected, background_fraction)
        rescaled.append(dataclasses.replace(detector_model, detector=source.detector))
        for index, name in enumerate(rescaled[-1].backgrounds):
            background_events[name] = source.background_events[index]
    for detector_model in rescaled:
        # A background with a stated uncertainty is counted in the nominal detector: the one that
        # was given, or for a function of parameters, the one at its defaults.
        background_events |= detector_model.nominal_events()
    return tuple(rescaled), background_events


def free_parameters(
    detector_models: Sequence[DetectorModel],
    space: ParameterSpace,
    given: Collection[str],
    backgrounds: Collection[str],
    priors: Collection[str],
    fixed: Collection[str],
) -> tuple[Parameter, ...]:
    """List the parameters whose errors are wanted, in the order of the Fisher matrix.

    Args:
        detector_models: the `calibrated` detectors, which may have gained a background.
        space: the `true_space`.
        given: the names in the forecast's `parameters`. The halo's others are not free.
        backgrounds: the names of the backgrounds.
        priors: the names of the parameters that have a prior. Each must be free.
        fixed: the names that the user leaves out, or one such name.
    """
    of_halo = [
        dataclasses.replace(model_parameter(name), shape=np.shape(space.fixed[name]))
        for name in space.halo_names
    ]
    every = [*parameters_beside_halo(detector_models), Parameter(LOG_SIGMA), *of_halo]
    by_name = {parameter.name: parameter for parameter in every}

    names = [name for name in space.halo_names if name in given]
    names.append("mass")
    if not detector_models[0].interaction_model.has_strength:
        names.append(LOG_SIGMA)
    names += backgrounds
    dealt_with = (*space.halo_names, "mass")
    names += [name for name in by_name if name in space.fixed and name not in dealt_with]
    if "density" in priors and "density" not in names:
        names.append("density")

    fixed_names = [fixed] if isinstance(fixed, str) else fixed
    held = [one_of(name, names, "parameter") for name in fixed_names]
    free_names = [name for name in names if name not in held]
    if not free_names:
        raise InputError("every parameter is fixed: there is nothing to forecast")
    for name in priors:
        one_of(name, free_names, "free parameter in priors:")
    return tuple(by_name[name] for name in free_names)


def with_amplitudes(
    space: ParameterSpace,
    signal: Signal,
    detector_models: Sequence[DetectorModel],
    background_events: Values,
    free: Sequence[Parameter],
) -> ParameterSpace:
    """Add the true cross section, density and events of each free background to a space.

    For a background with a stated relative uncertainty, the space also gets the nominal number of
    events to which that uncertainty refers.
    """
    free_names = [parameter.name for parameter in free]
    amplitudes: dict[str, Any] = {"cross_section": signal.cross_section, "density": signal.density}
    amplitudes |= {name: events for name, events in background_events.items() if name in free_names}
    for detector_model in detector_models:
        for name in detector_model.uncertainties:
            amplitudes[nominal_key(name)] = background_events[name]
    return dataclasses.replace(space, fixed=space.fixed | amplitudes)


class PriorKnowledge(NamedTuple):
    """One parameter's Gaussian prior, in the forms in which it is added to the Fisher matrix.

    A parameter may be an array of numbers x. They are written in terms of combinations y that are
    independent under the prior:

        x - mean = root y

    Attributes:
        root: that matrix, which is the identity if the numbers are not correlated.
        precision: the inverse variance of each y, which is zero without a prior.
        information: the inverse of the prior covariance of x, which is zero without a prior.
    """

    root: Float[AnyArray, "numbers numbers"]
    precision: Float[AnyArray, "numbers"]
    information: Float[AnyArray, "numbers numbers"]


def prior_knowledge(
    free: Sequence[Parameter],
    priors: Mapping[str, Gaussian],
    detector_models: Sequence[DetectorModel],
    background_events: Values,
) -> list[PriorKnowledge]:
    """Give what each `free` parameter's prior adds to the Fisher matrix, in the order of `free`.

    A background with no entry in `priors` may have a relative uncertainty in its detector. Its
    sigma is then that times its `background_events`. Any other parameter adds nothing.
    """
    background_sigmas = {
        name: relative_error * background_events[name]
        for detector_model in detector_models
        for name, relative_error in detector_model.uncertainties.items()
    }

    def known_of(parameter: Parameter) -> PriorKnowledge:
        """Describe one parameter's prior. It takes precedence over a stated uncertainty."""
        if parameter.name in priors:
            return _from_gaussian(parameter, priors[parameter.name])
        if parameter.name in background_sigmas:
            return _uncorrelated(jnp.reshape(background_sigmas[parameter.name], 1) ** -2)
        return _uncorrelated(np.zeros(parameter.size))

    return [known_of(parameter) for parameter in free]


def prior_mean(prior: Gaussian, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Give a prior's mean for each number of the parameter with this name and shape."""
    _check_shape(prior, name, shape)
    return np.full(shape, prior.mean, float)


def _check_shape(prior: Gaussian, name: str, shape: tuple[int, ...]) -> None:
    """Refuse a prior that is not a scalar one and lacks its parameter's shape."""
    if prior.shape not in ((), shape):
        raise InputError(f"{name} has the shape {shape}, but its prior has {prior.shape}")


def _from_gaussian(parameter: Parameter, prior: Gaussian) -> PriorKnowledge:
    """Convert a Gaussian prior, which must be a scalar one or have the parameter's shape.

    If it has a covariance, that is root root^T, and each combination has a variance of 1.
    """
    _check_shape(prior, parameter.name, parameter.shape)
    sigma = np.full(parameter.shape, prior.sigma, float).ravel()
    if prior.covariance is None:
        return _uncorrelated(sigma**-2)
    root = sigma[:, None] * correlation_root(prior)
    inverse = np.linalg.inv(root)
    return PriorKnowledge(root, precision=np.ones(parameter.size), information=inverse.T @ inverse)


def _uncorrelated(precision: Float[AnyArray, "numbers"]) -> PriorKnowledge:
    """Describe numbers that are known independently, each with its inverse variance."""
    identity = np.eye(len(precision))
    return PriorKnowledge(identity, precision, information=identity * precision[None])
