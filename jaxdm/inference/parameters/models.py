"""Reading the parameters of a function or a class that gives a halo, a detector or an interaction.

The parameters of such a model are the named arguments in its signature. This module finds them,
matches them with the user's priors and with any priors that the model brings itself, and works
out which of them cannot be negative.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from jaxdm.backend.types import Floats
from jaxdm.errors import InputError, unknown
from jaxdm.inference.parameters.axes import bounds_of, central_value
from jaxdm.inference.parameters.priors import (
    Gaussian,
    Prior,
    PriorOrValue,
    Priors,
    check_mapping,
    shape_of,
)
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.checks import as_float
from jaxdm.quantities.parameter import Domain, Parameter, model_parameter

Model = Callable[..., Halo] | Halo
"""A halo model: a halo's class, a function from named parameters to a halo, or a fixed halo."""

# Parameters of built-in halos whose Gaussian priors stop at zero. Other priors may go below it.
_GAUSSIAN_STOPS_AT_ZERO = ("k", "p", "speed")
# A positive value times this factor tests whether a model accepts negative ones.
_JUST_BELOW_ZERO = -1e-9


def model_name(model: Callable | Halo) -> str:
    """Give the name by which messages and results call a model, looking inside any `partial`."""
    if hasattr(model, "func"):
        return model_name(model.func)
    return getattr(model, "__name__", type(model).__name__)


def model_parameters(model: Model) -> dict[str, inspect.Parameter]:
    """Give the named arguments of a halo model. A fixed halo has none."""
    if isinstance(model, Halo):
        return {}
    if callable(getattr(model, "model", None)) and hasattr(model, "halos"):  # a `HaloEnsemble`
        raise InputError("an ensemble is no model: fit ensemble.model(), or one of its members")
    if not callable(model):
        raise InputError(f"a model is a halo class, a function giving a halo, or a halo: {model!r}")
    return named_arguments(model)


def named_arguments(function: Callable) -> dict[str, inspect.Parameter]:
    """Give the arguments of a function or a class by name, without `*args` and `**kwargs`."""
    unnamed = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    arguments = inspect.signature(function).parameters
    return {name: argument for name, argument in arguments.items() if argument.kind not in unnamed}


def shares_density(model: Model) -> bool:
    """Tell whether the model has an argument "density" that is the local density of the rate.

    Only a model that is learned from an ensemble may. For any other, that name is reserved.
    """
    return getattr(model, "_shares_density", False) and "density" in model_parameters(model)


def default_priors(model: Model) -> dict[str, PriorOrValue]:
    """Give the priors that a model brings in its attribute `default_priors`.

    A fixed halo has none. A `functools.partial` has those of its function, for the arguments that
    it leaves open.
    """
    if isinstance(model, Halo):
        return {}
    if isinstance(model, functools.partial) and not hasattr(model, "default_priors"):
        # A partial's signature still lists the arguments that it binds by keyword.
        unbound = model_parameters(model).keys() - model.keywords.keys()
        bound = model_parameters(model.func).keys() - unbound
        inherited = default_priors(model.func)
        return {name: prior for name, prior in inherited.items() if name not in bound}
    priors = getattr(model, "default_priors", {})
    if not isinstance(priors, dict):
        raise InputError(f"default_priors of {model_name(model)} must be a dictionary")
    if strays := [name for name in priors if name not in model_parameters(model)]:
        raise InputError(
            f"default_priors of {model_name(model)} are for its own arguments, and {strays[0]} is "
            "none: give that prior with the others"
        )
    return dict(priors)


def with_default_priors(model: Model, given: Priors | None) -> dict[str, PriorOrValue]:
    """Give the user's priors, completed by the model's own for the other parameters.

    If the model's prior is for an array and the user gives a single number or prior in its place,
    that holds for each number of the array.
    """
    if given is None:
        given = {}
    check_mapping(given)
    priors = default_priors(model)
    for name, prior in given.items():
        default_shape = shape_of(priors[name]) if name in priors else ()
        if not default_shape or shape_of(prior):
            priors[name] = prior
        elif isinstance(prior, Prior):
            priors[name] = prior._for_shape(default_shape)
        else:
            priors[name] = as_float(prior, name) + np.zeros(default_shape)
    return priors


def priors_in_force(model: Model, given: Priors | None) -> Priors | None:
    """Give the priors that a result records: the user's, and any that the model brings."""
    if not default_priors(model):
        return given
    return with_default_priors(model, given)


def require_values(function: Callable, priors: Priors, kind: str) -> None:
    """Refuse `priors` that leave out an argument of the `function` that has no default.

    `kind` is what the message calls the function: "model", "detector" or "interaction".
    """
    for name, argument in named_arguments(function).items():
        if argument.default is argument.empty and name not in priors:
            raise InputError(
                f"the {kind} {model_name(function)} needs a prior or a value for {name}"
            )


def refuse_default_priors(function: Callable, kind: str) -> None:
    """Refuse `default_priors` on a function of this `kind`, "detector" or "interaction"."""
    if hasattr(function, "default_priors"):
        raise InputError(
            f"only a halo model can have default_priors, not the {kind} {model_name(function)}: "
            "give them with the other priors"
        )


def refuse_unknown(names: Iterable[str], known: list[str], model: Model) -> None:
    """Refuse any of the `names` that is not among the `known` parameters of a fit of this model."""
    for name in names:
        if name not in known:
            raise unknown(f"parameter of the model {model_name(model)}:", name, known)


def declare_parameters(
    names: Iterable[str], priors: Priors, build: Callable
) -> tuple[Parameter, ...]:
    """Make a `Parameter` for each of these arguments of `build`, with its shape and its domain.

    `build` is the model's function or class. The shape is that of the argument's prior or value.
    The domain says whether the argument may be negative or zero, which matters where a Gaussian
    prior with no lower bound reaches below zero. `build` is tried there, so that the model's own
    checks decide. Only the single numbers in `_GAUSSIAN_STOPS_AT_ZERO` are judged by their names.
    """
    parameters = [
        dataclasses.replace(model_parameter(name), shape=shape_of(priors.get(name, 0.0)))
        for name in names
    ]
    positive_values = {}  # a value inside the prior of each parameter whose domain is to be tried
    for index, parameter in enumerate(parameters):
        prior = priors.get(parameter.name)
        if not (isinstance(prior, Gaussian) and _reaches_below_zero(parameter, prior)):
            continue
        if parameter.name in _GAUSSIAN_STOPS_AT_ZERO and parameter.shape == ():
            parameters[index] = dataclasses.replace(parameter, domain=Domain.NOT_NEGATIVE)
        else:
            _, high = bounds_of(parameter, prior)
            positive_values[parameter.name] = as_float(high / 2)
    if not positive_values:
        return tuple(parameters)

    usual_values = central_values(parameters, priors) | positive_values
    if not _accepts(build, usual_values):  # then a refusal near zero would tell nothing
        return tuple(parameters)
    for index, parameter in enumerate(parameters):
        if parameter.name in positive_values:
            domain = _domain_by_trial(parameter.name, usual_values, build)
            parameters[index] = dataclasses.replace(parameter, domain=domain)
    return tuple(parameters)


def central_values(parameters: Iterable[Parameter], priors: Priors) -> dict[str, Floats]:
    """Give the middle of its prior, or its fixed value, for each parameter that has either."""
    return {
        parameter.name: central_value(parameter, priors[parameter.name])
        for parameter in parameters
        if parameter.name in priors
    }


def _reaches_below_zero(parameter: Parameter, prior: Gaussian) -> bool:
    """Tell whether the prior's range crosses zero only because it has no lower bound."""
    if parameter.domain is not Domain.ANY:
        return False
    low, high = bounds_of(parameter, prior)
    return prior.low is None and bool(np.any(low <= 0) and np.all(high > 0))


def _domain_by_trial(name: str, usual_values: dict[str, Floats], build: Callable) -> Domain:
    """Find an argument's domain by calling `build` with it just below zero, and then at zero.

    `build` is known to accept the `usual_values`, in which this argument is positive.
    """

    def accepts_times(factor: float) -> bool:
        """Tell whether `build` accepts this argument at `factor` times its usual value."""
        return _accepts(build, usual_values | {name: factor * usual_values[name]})

    if accepts_times(_JUST_BELOW_ZERO):
        return Domain.ANY
    if accepts_times(0.0):
        return Domain.NOT_NEGATIVE
    return Domain.POSITIVE


def _accepts(build: Callable, values: Mapping[str, Floats]) -> bool:
    """Tell whether `build` can be called with these values and raises nothing."""
    try:
        with np.errstate(all="ignore"):
            build(**values)
    except Exception:  # a user's check may raise any kind
        return False
    return True
