"""Checking a user's priors against a halo model, and making their `ParameterSpace`.

The space is the map from the unit cube, where a fit searches, to the values of all parameters. A
prior makes a parameter free and gives it axes of that cube, which run from 0 to 1 across the
prior's range. A plain value fixes it. On the cube's diagonal, all free numbers are at the same
fraction of their ranges.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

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
    declare_parameters,
    model_name,
    model_parameters,
    refuse_unknown,
    require_values,
    shares_density,
    with_default_priors,
)
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors, shape_of
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.halos.checks import check_for_rates
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.labels import parameter_of_label
from jaxdm.quantities.parameter import Parameter, Role

_TRIAL_HALOS = 7  # along the cube's diagonal, to see whether the halo changes steadily


def make_space(
    model: Model,
    priors: Priors,
    others: Sequence[Parameter],
    defaults: Priors,
    need_free: bool = True,
) -> ParameterSpace:
    """Check the user's priors, and make the space of all parameters that have a prior or a value.

    Args:
        model: the halo model, whose arguments are parameters.
        priors: the user's prior or fixed value for each parameter.
        others: the likelihood's own parameters, such as the WIMP's mass. Those with no prior or
            value from any source are left out.
        defaults: priors or values that hold where neither the user nor the model gives one.
        need_free: whether to refuse a space in which every parameter is fixed.
    """
    halo_arguments = model_parameters(model)
    priors = with_default_priors(model, priors)
    if shares_density(model):  # it then declares that parameter itself
        others = [parameter for parameter in others if parameter.name != "density"]
    _check_names(model, priors, [parameter.name for parameter in others])
    halo_priors = {name: priors[name] for name in halo_arguments if name in priors}
    priors = {**defaults, **priors}

    parameters: list[Parameter] = []
    if not isinstance(model, Halo):
        parameters += _halo_parameters(model, halo_priors)
    parameters += [parameter for parameter in others if parameter.name in priors]
    free, fixed = _free_and_fixed(parameters, priors)
    if need_free and not free:
        raise InputError("every parameter is fixed: give at least one a prior with a range")

    no_axes = np.zeros((0, len(Axis._fields)))
    axes = np.vstack([no_axes, *(axes_of(parameter, prior) for parameter, prior in free.items())])
    correlated = tuple(
        parameter.name
        for parameter, prior in free.items()
        if isinstance(prior, Gaussian) and prior.covariance is not None
    )
    if isinstance(model, Halo):
        halo_function, fixed_halo = None, model
    else:
        examples = {name: np.zeros(shape_of(given)) for name, given in halo_priors.items()}
        halo_function, fixed_halo = named_function(model, examples), None
    space = ParameterSpace(
        parameters=tuple(free),
        axes=axes,
        custom=tuple(custom_density(prior) for prior in free.values()),
        fixed=fixed,
        model=halo_function,
        halo_names=tuple(halo_priors),
        fixed_halo=fixed_halo,
        mixing=_mixing_matrix(list(free.values())) if correlated else None,
        correlated=correlated,
    )
    _check_halo_in_ranges(space, model_name(model))
    return dataclasses.replace(space, has_one_peak=_gives_one_peak(space))


def _halo_parameters(model: Callable[..., Halo], halo_priors: Priors) -> list[Parameter]:
    """Declare those of the model's arguments that have a prior or a value.

    If the model says that its rates are nearly linear in them, a search need not scan the ones with
    a Gaussian prior. Newton steps from the prior's centre find their peak.
    """
    parameters = list(declare_parameters(halo_priors, halo_priors, model))
    if getattr(model, "_is_nearly_linear", False):
        for index, parameter in enumerate(parameters):
            if isinstance(halo_priors[parameter.name], Gaussian):
                parameters[index] = dataclasses.replace(parameter, role=Role.ADJUSTMENT)
    return parameters


def _check_names(model: Model, priors: Priors, other_names: list[str]) -> None:
    """Refuse clashing names, priors for unknown parameters, and arguments that have no value."""
    arguments = model_parameters(model)
    if clash := [name for name in arguments if name in other_names]:
        raise InputError(f"the model's parameter {clash[0]!r} has a reserved name: rename it")
    for name in priors:
        if isinstance(name, str) and parameter_of_label(name) != name:  # such as heights[0]
            raise InputError(
                f"a prior is for all of {parameter_of_label(name)}, not for {name}: give arrays"
            )
    refuse_unknown(priors, [*arguments, *other_names], model)
    if not isinstance(model, Halo):
        require_values(model, priors, "model")


def _free_and_fixed(
    parameters: Sequence[Parameter], priors: Priors
) -> tuple[dict[Parameter, Prior], Values]:
    """Give the prior of each free parameter, and the checked value of each fixed one."""
    free, fixed = {}, {}
    for parameter in parameters:
        given = priors[parameter.name]
        if shape_of(given) != parameter.shape:
            raise InputError(f"{parameter.name} is a single number, not an array: use jax.vmap")
        if isinstance(given, Prior):
            free[parameter] = given
        else:
            fixed[parameter.name] = parameter.checked(to_traced(parameter.name, given))
    return free, fixed


def _mixing_matrix(priors: list[Prior]) -> Float[np.ndarray, "axes axes"]:
    """Give the matrix M that turns the cube's independent axes into correlated numbers.

    It is block-diagonal, with the square root of each prior's correlation matrix as a block. At the
    point u of the cube, the free numbers lie at these fractions of their ranges:

        1/2 + M (u - 1/2)
    """
    roots = [correlation_root(prior) for prior in priors]
    size = sum(len(root) for root in roots)
    mixing = np.zeros((size, size))
    start = 0
    for root in roots:
        end = start + len(root)
        mixing[start:end, start:end] = root
        start = end
    return mixing


def _gives_one_peak(space: ParameterSpace) -> bool:
    """Tell whether the halo model and the priors give no reason to expect several peaks.

    If so, the search for the posterior's peak may take shortcuts, such as a single start.

    That needs a speed distribution that is one broad hump, and a halo each of whose fields only
    rises or only falls along the cube's diagonal. A free date rules it out, since the laboratory
    has each speed twice a year. So does a prior whose density the user wrote, of which nothing is
    known. Under a JAX trace the fields cannot be read, so a broad halo passes.
    """
    if any(space.custom):
        return False
    if not space.central_halo()._is_broad:
        return False
    if is_traced(space):
        return True
    halos = [
        space.halo(space.on_diagonal(fraction)) for fraction in np.linspace(0, 1, _TRIAL_HALOS)
    ]
    if not all(halo._is_broad for halo in halos):
        return False
    if is_traced(halos):
        return True
    for field_values in zip(*(jax.tree.leaves(halo) for halo in halos), strict=True):
        earlier, later = np.array(field_values[:-1]), np.array(field_values[1:])
        rises, falls = (later > earlier).any(axis=0), (later < earlier).any(axis=0)
        if np.any(rises & falls):
            return False
    dates = [getattr(halo, "date", None) for halo in halos]
    return bool(dates[0] == dates[-1])


def _check_halo_in_ranges(space: ParameterSpace, name: str) -> None:
    """Build the halo at the priors' ends and centre, so that its own checks run.

    The central halo must also be able to give rates. `name` is the model's, for the messages.
    """
    if is_traced(space):
        return
    for fraction in (0.0, 1.0, 0.5):  # the centre comes last, so that `halo` is the central one
        try:
            halo = space.halo(space.on_diagonal(fraction))
        except InputError as error:
            raise InputError(f"the priors do not suit the model {name}: {error}") from None
        if not isinstance(halo, Halo):
            raise InputError(f"the model {name} gives a {type(halo).__name__}, not a jaxdm.Halo")
    try:
        check_for_rates(halo)
    except (TypeError, IndexError, ValueError) as error:
        # The usual cause is a prior of single numbers for an argument that should be an array.
        singles = [argument for argument in space.halo_names if space.shapes.get(argument) == ()]
        if isinstance(error, InputError) or not singles:
            raise
        raise InputError(
            f"the model {name} fails with a single number for each of {', '.join(singles)}. An "
            f"array needs a prior of arrays, as in Gaussian(np.zeros(20), 1). It said: {error}"
        ) from error
