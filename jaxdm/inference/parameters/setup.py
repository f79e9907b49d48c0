"""Checking a user's priors against a model, and making their `ParameterSpace`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.user_code.formulas import named_function
from jaxdm.errors import InputError
from jaxdm.inference.parameters.axes import (
    Axis,
    axes_of,
    correlation_root,
    custom_density,
    to_traced,
)
from jaxdm.inference.parameters.models import (
    Model,
    declare,
    model_name,
    model_parameters,
    refuse_unknown,
    require_values,
    with_default_priors,
)
from jaxdm.inference.parameters.priors import Prior, Priors, shape_of
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.halos.checks import check_for_rates
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.labels import name_of
from jaxdm.quantities.parameter import Parameter


def make_space(
    model: Model,
    priors: Priors,
    others: Sequence[Parameter],
    defaults: Priors,
    need_free: bool = True,
) -> ParameterSpace:
    """Check `priors` against the model's parameters and a likelihood's `others`.

    The `defaults` hold for those that neither the user nor the model gives. A parameter with no
    prior or value from any of them is left out.
    """
    arguments, priors = list(model_parameters(model)), with_default_priors(model, priors)
    _check_names(model, priors, [parameter.name for parameter in others])
    of_halo = {name: priors[name] for name in arguments if name in priors}
    priors = {**defaults, **priors}
    parameters = [] if isinstance(model, Halo) else [*declare(of_halo, priors, model)]
    parameters += [parameter for parameter in others if parameter.name in priors]

    free, fixed = {}, {}
    for parameter in parameters:
        given = priors[parameter.name]
        if shape_of(given) != parameter.shape:
            raise InputError(f"{parameter.name} is a single number, not an array: use jax.vmap")
        if isinstance(given, Prior):
            free[parameter] = given
        else:
            fixed[parameter.name] = parameter.checked(to_traced(parameter.name, given))
    if need_free and not free:
        raise InputError("every parameter is fixed: give at least one a prior with a range")

    rows = [axes_of(parameter, prior) for parameter, prior in free.items()]
    correlated = [p.name for p in free if getattr(free[p], "covariance", None) is not None]
    space = ParameterSpace(
        parameters=tuple(free),
        axes=np.vstack([np.zeros((0, len(Axis._fields))), *rows]),  # type: ignore[arg-type]
        custom=tuple(map(custom_density, free.values())),
        fixed=fixed,
        model=None if isinstance(model, Halo) else named_function(model, _examples(of_halo)),
        halo_names=tuple(of_halo),
        fixed_halo=model if isinstance(model, Halo) else None,
        mixing=_mixing(list(free.values())) if correlated else None,  # type: ignore[arg-type]
        correlated=tuple(correlated),
    )
    _try_model(space, model_name(model))
    return dataclasses.replace(space, has_one_peak=_is_simple(space))


def _check_names(model: Model, priors: Priors, others: list[str]) -> None:
    arguments = model_parameters(model)
    if clash := [name for name in arguments if name in others]:
        raise InputError(f"the model's parameter {clash[0]!r} has a reserved name: rename it")
    for name in priors:
        if isinstance(name, str) and name_of(name) != name:
            raise InputError(f"a prior is for all of {name_of(name)}, not for {name}: give arrays")
    refuse_unknown(priors, [*arguments, *others], model)
    if not isinstance(model, Halo):
        require_values(model, priors, "model")


def _examples(priors: Priors) -> dict[str, np.ndarray]:
    return {name: np.zeros(shape_of(given)) for name, given in priors.items()}


def _mixing(priors: list[Prior]) -> np.ndarray:
    """A matrix with each prior's `correlation_root` on its diagonal."""
    roots = [correlation_root(prior) for prior in priors]
    ends = np.cumsum([0, *map(len, roots)])
    mixing = np.zeros((ends[-1], ends[-1]))
    for root, start, end in zip(roots, ends, ends[1:], strict=False):
        mixing[start:end, start:end] = root
    return mixing


def _is_simple(space: ParameterSpace) -> bool:
    """Whether the halo is one broad hump, whose own numbers rise or fall steadily with the model's.

    A free date does not count as that, since the laboratory has each speed twice a year. Nor
    is anything known of a prior that the user wrote.
    """
    if any(space.custom):
        return False
    if not space.central_halo()._is_broad:
        return False
    if is_traced(space):
        return True
    halos = [space.halo(space.on_diagonal(share)) for share in np.linspace(0, 1, 7)]
    if not all(halo._is_broad for halo in halos):
        return False
    if is_traced(halos):
        return True
    dates = [getattr(halo, "date", None) for halo in halos]
    for versions in zip(*map(jax.tree.leaves, halos), strict=True):
        earlier, later = np.array(versions[:-1]), np.array(versions[1:])
        if np.any((later > earlier).any(axis=0) & (later < earlier).any(axis=0)):
            return False
    return bool(dates[0] == dates[-1])


def _try_model(space: ParameterSpace, name: str) -> None:
    """Build the halo at the priors' ends and centre, so that its own checks run."""
    if is_traced(space):
        return
    for share in (0.0, 1.0, 0.5):
        try:
            halo = space.halo(space.on_diagonal(share))
        except InputError as error:
            raise InputError(f"the priors do not suit the model {name}: {error}") from None
        if not isinstance(halo, Halo):
            raise InputError(f"the model {name} gives a {type(halo).__name__}, not a jaxdm.Halo")
    try:
        check_for_rates(halo)
    except (TypeError, IndexError, ValueError) as error:
        single = [key for key in space.halo_names if space.shapes.get(key) == ()]
        if isinstance(error, InputError) or not single:
            raise
        raise InputError(
            f"the model {name} fails with a single number for each of {', '.join(single)}. An "
            f"array needs a prior of arrays, as in Gaussian(np.zeros(20), 1). It said: {error}"
        ) from error
