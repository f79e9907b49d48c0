"""The parameters of a function or a class that gives a halo, a detector or an interaction."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable

import numpy as np

from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, unknown
from jaxdm.inference.parameters.axes import bounds_of, central_value
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors, check_mapping, shape_of
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.checks import as_float
from jaxdm.quantities.parameter import Domain, Parameter, argument_named

Model = Callable[..., Halo] | Halo

_GAUSSIAN_STOPS_AT_ZERO = ("k", "p", "speed")  # built-in halos' names; other priors may go below
_JUST_BELOW_ZERO = -1e-9  # of the top of a prior's range


def model_name(model: Model) -> str:
    if hasattr(model, "func"):
        return model_name(model.func)
    return getattr(model, "__name__", type(model).__name__)


def model_parameters(model: Model) -> dict[str, inspect.Parameter]:
    """The named parameters of a model. A finished halo has none."""
    if isinstance(model, Halo):
        return {}
    if not callable(model):
        raise InputError(f"a model is a halo class, a function giving a halo, or a halo: {model!r}")
    return named_arguments(model)


def named_arguments(function: Callable) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {k: p for k, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def default_priors(model: Model) -> dict[str, Prior | OldNumbers]:
    """Those that a model brings, in its attribute `default_priors`. A finished halo has none."""
    if isinstance(model, Halo):
        return {}
    if isinstance(model, functools.partial) and not hasattr(model, "default_priors"):
        unbound = model_parameters(model).keys() - model.keywords.keys()
        bound = model_parameters(model.func).keys() - unbound
        return {k: prior for k, prior in default_priors(model.func).items() if k not in bound}
    priors = getattr(model, "default_priors", {})
    if not isinstance(priors, dict):
        raise InputError(f"default_priors of {model_name(model)} must be a dictionary")
    if others := [name for name in priors if name not in model_parameters(model)]:
        raise InputError(
            f"default_priors of {model_name(model)} are for its own arguments, and {others[0]} is "
            "none: give that prior with the others"
        )
    return dict(priors)


def with_default_priors(model: Model, given: Priors | None) -> dict[str, Prior | OldNumbers]:
    """The `given` priors, and the model's own for the rest.

    A single number or prior that replaces an array's holds for each of its numbers.
    """
    check_mapping(given := {} if given is None else given)
    priors = default_priors(model)
    for name, prior in given.items():
        shape = shape_of(priors[name]) if name in priors else ()
        if not shape or shape_of(prior):
            priors[name] = prior
        elif isinstance(prior, Prior):
            priors[name] = prior._for_shape(shape)
        else:
            priors[name] = as_float(prior, name) + np.zeros(shape)
    return priors


def priors_in_force(model: Model, given: Priors | None) -> Priors | None:
    """For a result's set-up: the `given` ones as they are, unless the model brings further ones."""
    return with_default_priors(model, given) if default_priors(model) else given


def require_values(function: Callable, priors: Priors, kind: str) -> None:
    """Refuse `priors` that leave out an argument with no default. `kind` says what it gives."""
    for name, argument in named_arguments(function).items():
        if argument.default is argument.empty and name not in priors:
            raise InputError(
                f"the {kind} {model_name(function)} needs a prior or a value for {name}"
            )


def refuse_default_priors(function: Callable, kind: str) -> None:
    if hasattr(function, "default_priors"):
        raise InputError(
            f"only a halo model can have default_priors, not the {kind} {model_name(function)}: "
            "give them with the other priors"
        )


def refuse_unknown(names: Iterable[str], known: list[str], model: Model) -> None:
    for name in names:
        if name not in known:
            raise unknown(f"parameter of the model {model_name(model)}:", name, known)


def declare(names: Iterable[str], priors: Priors, build: Callable) -> tuple[Parameter, ...]:
    """The records of some arguments of `build`, with the shapes of their priors or values.

    Where a Gaussian prior reaches below zero, `build` is tried there. Its own checks thus say
    whether the argument can be negative, whatever that is called.
    """
    parameters = [
        dataclasses.replace(argument_named(name), shape=shape_of(priors.get(name, 0.0)))
        for name in names
    ]
    trial = {}
    for index, parameter in enumerate(parameters):
        if not _reaches_below_zero(parameter, priors):
            continue
        if parameter.name in _GAUSSIAN_STOPS_AT_ZERO and parameter.shape == ():
            parameters[index] = dataclasses.replace(parameter, domain=Domain.NOT_NEGATIVE)
        else:
            trial[parameter.name] = as_float(bounds_of(parameter, priors[parameter.name])[1] / 2)
    if not trial:
        return tuple(parameters)
    allowed = central_values(parameters, priors) | trial
    if not _accepts(build, allowed):
        return tuple(parameters)
    return tuple(
        dataclasses.replace(parameter, domain=_domain(parameter.name, allowed, build))
        if parameter.name in trial
        else parameter
        for parameter in parameters
    )


def central_values(parameters: Iterable[Parameter], priors: Priors) -> dict[str, OldNumbers]:
    """The middle of its prior, or its fixed value, for each of the `parameters` that has one."""
    return {
        parameter.name: central_value(parameter, priors[parameter.name])
        for parameter in parameters
        if parameter.name in priors
    }


def _reaches_below_zero(parameter: Parameter, priors: Priors) -> bool:
    """Whether it has a Gaussian prior whose usual range has zero inside it."""
    prior = priors.get(parameter.name)
    if parameter.domain is not Domain.ANY or not isinstance(prior, Gaussian):
        return False
    low, high = bounds_of(parameter, prior)
    return prior.low is None and bool(np.any(low <= 0) and np.all(high > 0))


def _domain(name: str, allowed: dict[str, OldNumbers], build: Callable) -> Domain:
    """From what `build` makes of values next to zero. It accepts the positive `allowed` ones."""

    def accepts(factor: float) -> bool:
        return _accepts(build, allowed | {name: factor * allowed[name]})

    if accepts(_JUST_BELOW_ZERO):
        return Domain.ANY
    return Domain.NOT_NEGATIVE if accepts(0.0) else Domain.POSITIVE


def _accepts(build: Callable, values: dict[str, OldNumbers]) -> bool:
    try:
        with np.errstate(all="ignore"):
            build(**values)
    except Exception:  # a user's check may raise any kind
        return False
    return True
