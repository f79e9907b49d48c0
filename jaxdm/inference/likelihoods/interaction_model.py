"""An interaction in a fit: the parameters that it has, and those that set its size."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxdm.backend.types import T
from jaxdm.backend.user_code.formulas import NamedFunction, named_function
from jaxdm.errors import InputError
from jaxdm.inference.parameters.models import (
    central_values,
    declare,
    named_arguments,
    refuse_default_priors,
    require_values,
)
from jaxdm.inference.parameters.priors import LogFlat, Prior, Priors, shape_of
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.operators import Operators, is_coupling
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.rates.recoils import Signal
from jaxdm.quantities.checks import instance
from jaxdm.quantities.parameter import Parameter, Role

_DECADES = 4  # on each side of a strength, as wide in the rate as the cross section's prior


class InteractionModel(eqx.Module):
    """The `central` interaction, and what makes it anew from the values of its `parameters`.

    `sizes` are the free parameters whose common factor squared multiplies the rate, if no cross
    section does.
    """

    central: Interaction | None = None
    function: NamedFunction | None = None
    parameters: tuple[Parameter, ...] = eqx.field(static=True, default=())
    sizes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def at(self, values: Mapping[str, Any]) -> Interaction | None:
        given = {name: values[name] for name in self.names if name in values}
        if self.function is not None:
            return self.function(**given)
        return self.central and self.central._with(given)

    def signal(self, halo: Halo, values: Mapping[str, Any]) -> Signal:
        """The signal at one zeptobarn. The cross section scales it afterwards."""
        return Signal(halo, values["mass"], 1.0, values["density"], self.at(values))

    @property
    def has_strength(self) -> bool:
        return self.central is not None and self.central._has_strength

    @property
    def is_inelastic(self) -> bool:
        return self.central is not None and self.central.splitting is not None

    @property
    def strength(self) -> Any:
        return getattr(self.central, "strength", None)

    def default_priors(self, given: Priors) -> Priors:
        """What sets the size of its rate, beside the `given` priors."""
        defaults: dict[str, Prior | float] = {}
        if self.sizes == ("strength",) and "strength" not in given:
            size = abs(self.strength)
            defaults["strength"] = LogFlat(size / 10**_DECADES, size * 10**_DECADES)
        if self.has_strength:
            defaults["cross_section"] = ZEPTOBARN
        return defaults

    def checked_at(self, values: Mapping[str, Any]) -> Interaction | None:
        """`at`, with the interaction's own checks."""
        return checked_interaction(self.at(values))


def checked_interaction(interaction: T) -> T:
    """The same, after the checks that a copy with other values has skipped."""
    for kind in type(interaction).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"](interaction)
    return interaction


def make_interaction_model(
    given: Any, priors: Priors, taken: Collection[str] = ()
) -> InteractionModel:
    """From an interaction, a class or function that gives one, or None. Some names are `taken`."""
    if given is None:
        if not (set(priors) - set(taken)) & set(SpinIndependent()._parameters()):
            return InteractionModel()
        given = SpinIndependent()
    central = given
    arguments: tuple[Parameter, ...] = ()
    is_maker = callable(given) and not isinstance(given, Interaction)
    if is_maker:
        central, arguments = _central(given, priors)
    instance(central, Interaction, "the interaction")
    if central._has_strength and "cross_section" in priors:
        raise InputError(
            f"cross_section does not apply to {type(central).__name__}: its strength sets the rate"
        )
    # A copy of an interaction can take other single numbers, but arrays need a new one.
    has_arrays = any(parameter.shape for parameter in arguments)
    if is_maker and (has_arrays or not isinstance(given, type)):
        return _made_anew(given, central, arguments, priors)
    return _copied(central, arguments, priors)


def _made_anew(
    make: Callable, central: Interaction, parameters: tuple[Parameter, ...], priors: Priors
) -> InteractionModel:
    """For a function, which is called with each set of values."""
    values = central_values(parameters, priors)
    has_free_strength = "strength" in values and isinstance(priors["strength"], Prior)
    sizes = ("strength",) if has_free_strength and central._has_strength else ()
    return InteractionModel(
        central, named_function(make, values), _with_roles(parameters, sizes), sizes
    )


def _copied(
    central: Interaction, arguments: tuple[Parameter, ...], priors: Priors
) -> InteractionModel:
    """For an interaction whose fields are replaced. Its class may have `arguments` declared."""
    names = list(central._parameters())
    if arrays := [name for name in names if shape_of(priors.get(name, 0.0))]:
        raise InputError(f"{arrays[0]} is a single number, not an array: use jax.vmap")
    fields = declare(names, priors, lambda **values: checked_interaction(central._with(values)))
    declared = {parameter.name: parameter for parameter in arguments}
    parameters = [declared.get(field.name, field) for field in fields]
    central = central._with(central_values(parameters, priors))
    sizes = _sizes(central, priors, [k for k in names if isinstance(priors.get(k), Prior)])
    return InteractionModel(central, None, _with_roles(parameters, sizes), sizes)


def _with_roles(parameters: Sequence[Parameter], sizes: tuple[str, ...]) -> tuple[Parameter, ...]:
    """A lone size is not scanned, since a search sets it from the number of events."""
    return tuple(
        dataclasses.replace(parameter, role=Role.ADJUSTMENT)
        if sizes == (parameter.name,)
        else parameter
        for parameter in parameters
    )


def _sizes(central: Interaction, priors: Priors, free: list[str]) -> tuple[str, ...]:
    couplings = tuple(filter(is_coupling, free)) if isinstance(central, Operators) else ()
    if not central._has_strength or not ("strength" in free or couplings):
        return ("strength",) * (central._has_strength and "strength" not in priors)
    if "strength" in free:
        return ("strength",)
    fixed = [v for k, v in central._parameters().items() if is_coupling(k) and k not in couplings]
    return couplings if all(v is None or (isinstance(v, float) and not v) for v in fixed) else ()


def _central(make: Callable, priors: Priors) -> tuple[Interaction, tuple[Parameter, ...]]:
    """What a class or a function gives in the middle of the priors, and its parameters."""
    usual = {"strength": make._scale} if hasattr(make, "_scale") else {}
    refuse_default_priors(make, "interaction")
    require_values(make, {**usual, **priors}, "interaction")
    build = functools.partial(make, **usual)
    parameters = declare(named_arguments(make), priors, build)
    return build(**central_values(parameters, priors)), parameters
