"""How the WIMP's interaction depends on the parameters of a fit.

A user gives an `Interaction`, or a class or a function that makes one, and priors may free any of
its parameters. The `InteractionModel` gives the interaction at any values of those. Some
interactions have a `strength`, whose square sets the size of the rate in place of a cross section.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx

from jaxdm.backend.types import Floats, T
from jaxdm.backend.user_code.formulas import NamedFunction, named_function
from jaxdm.errors import InputError
from jaxdm.inference.parameters.models import (
    central_values,
    declare_parameters,
    named_arguments,
    refuse_default_priors,
    require_values,
)
from jaxdm.inference.parameters.priors import LogFlat, Prior, Priors, shape_of
from jaxdm.inference.parameters.space import Values
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.operators import Operators, is_coupling
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.rates.recoils import Signal
from jaxdm.quantities.checks import instance_of
from jaxdm.quantities.parameter import Parameter, Role

InteractionLike: TypeAlias = Interaction | Callable[..., Interaction]
"""What a user may give a fit: an interaction, or a class or a function that makes one."""

# A strength's default prior spans so many decades on each side. In the rate, that is as wide as
# the cross section's default prior.
_STRENGTH_DECADES = 4


class InteractionModel(eqx.Module):
    """An interaction as a function of a fit's parameters. All data sets share it.

    Attributes:
        central: the interaction in the middle of its priors. None stands for the plain
            spin-independent one, which a detector's precomputed response has built in.
        function: what makes the interaction from its parameters. If None, they replace the fields
            of a copy of `central`.
        parameters: those that the interaction can take, whether or not they have a value.
        sizes: the free parameters that set the size of the rate if no cross section does, such as
            the strength. Multiplying them all by one factor multiplies the rate by its square.
    """

    central: Interaction | None = None
    function: NamedFunction | None = None
    parameters: tuple[Parameter, ...] = eqx.field(static=True, default=())
    sizes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the `parameters`."""
        return tuple(parameter.name for parameter in self.parameters)

    def at(self, values: Mapping[str, Floats]) -> Interaction | None:
        """Give the interaction at these values. Parameters that have none keep their defaults."""
        given = {name: values[name] for name in self.names if name in values}
        if self.function is not None:
            return self.function(**given)
        if self.central is None:
            return None
        return self.central._with(given)

    def checked_at(self, values: Mapping[str, Floats]) -> Interaction | None:
        """Give the interaction at these values, and raise if its own checks refuse them."""
        return checked_interaction(self.at(values))

    def signal(self, halo: Halo, values: Values) -> Signal:
        """Give the WIMP signal at one zeptobarn (1e-45 cm^2). Its rates are scaled afterwards."""
        return Signal(
            halo=halo,
            mass=values["mass"],
            cross_section=1.0,
            density=values["density"],
            interaction=self.at(values),
        )

    @property
    def has_strength(self) -> bool:
        """Whether a strength sets the size of the rate, in place of a cross section."""
        return self.central is not None and self.central._has_strength

    @property
    def strength(self) -> Any:
        """The central interaction's strength: a number if `has_strength`, and otherwise None."""
        return getattr(self.central, "strength", None)

    @property
    def is_inelastic(self) -> bool:
        """Whether the WIMP changes its mass when it scatters."""
        return self.central is not None and self.central.splitting is not None

    def default_priors(self, given: Priors) -> Priors:
        """Give the defaults for what sets the size of the rate, beside the user's `given` priors.

        A free strength with no prior gets a log-flat one around its central value. With any
        strength, the cross section is fixed at one zeptobarn, where it multiplies the rate by 1.
        """
        defaults: dict[str, Prior | float] = {}
        if self.sizes == ("strength",) and "strength" not in given:
            size, factor = abs(self.strength), 10**_STRENGTH_DECADES
            defaults["strength"] = LogFlat(size / factor, size * factor)
        if self.has_strength:
            defaults["cross_section"] = ZEPTOBARN
        return defaults


def checked_interaction(interaction: T) -> T:
    """Run the checks that an interaction skipped when it was copied with other values."""
    # Equinox runs the `__check_init__` of each base class when it makes an object. So does this.
    for kind in type(interaction).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"](interaction)
    return interaction


def make_interaction_model(
    given: InteractionLike | None, priors: Priors, taken: Collection[str] = ()
) -> InteractionModel:
    """Make the model for the interaction that a user has `given`, under these priors.

    None means spin-independent scattering. That gets parameters only if the priors name one of
    them, other than the names that the halo or a detector has `taken`.
    """
    if given is None:
        unclaimed_names = set(priors) - set(taken)
        if unclaimed_names.isdisjoint(SpinIndependent()._parameters()):
            return InteractionModel()
        given = SpinIndependent()
    if isinstance(given, Interaction) or not callable(given):  # the check refuses other objects
        _check_central(given, priors)
        return _model_from_fields(given, (), priors)

    central, arguments = _call_at_centre(given, priors)
    _check_central(central, priors)
    # A copy of an interaction can take other single numbers, but arrays need a new one.
    has_arrays = any(parameter.shape for parameter in arguments)
    if isinstance(given, type) and not has_arrays:
        return _model_from_fields(central, arguments, priors)
    return _model_from_function(given, central, arguments, priors)


def _call_at_centre(
    function: Callable[..., Interaction], priors: Priors
) -> tuple[Interaction, tuple[Parameter, ...]]:
    """Give the interaction that a class or a function makes in the middle of the priors.

    The second result has a `Parameter` for each of its named arguments. This raises if an argument
    has no default, value or prior, or if the function has `default_priors`, as only a halo may.
    """
    # A built-in class with a strength has a usual size for it, `_scale`, so it needs no value.
    usual_values = {"strength": function._scale} if hasattr(function, "_scale") else {}
    refuse_default_priors(function, "interaction")
    require_values(function, {**usual_values, **priors}, "interaction")
    build = functools.partial(function, **usual_values)
    parameters = declare_parameters(named_arguments(function), priors, build)
    return build(**central_values(parameters, priors)), parameters


def _check_central(central: Interaction, priors: Priors) -> None:
    """Refuse what is no interaction, and a cross section for one that has a strength."""
    instance_of(central, Interaction, "the interaction")
    if central._has_strength and "cross_section" in priors:
        raise InputError(
            f"cross_section does not apply to {type(central).__name__}: its strength sets the rate"
        )


def _model_from_function(
    function: Callable[..., Interaction],
    central: Interaction,
    parameters: tuple[Parameter, ...],
    priors: Priors,
) -> InteractionModel:
    """Make a model that calls the `function` anew with each set of values."""
    values = central_values(parameters, priors)
    has_free_strength = "strength" in values and isinstance(priors["strength"], Prior)
    sizes = ("strength",) if has_free_strength and central._has_strength else ()
    return InteractionModel(
        central=central,
        function=named_function(function, values),
        parameters=_with_size_unscanned(parameters, sizes),
        sizes=sizes,
    )


def _model_from_fields(
    central: Interaction, arguments: tuple[Parameter, ...], priors: Priors
) -> InteractionModel:
    """Make a model that replaces the fields of the `central` interaction with each set of values.

    `arguments` are the parameters of its class, if the user gave a class. They take precedence
    over fields of the same name.
    """
    names = list(central._parameters())
    if arrays := [name for name in names if shape_of(priors.get(name, 0.0))]:
        raise InputError(f"{arrays[0]} is a single number, not an array: use jax.vmap")

    def checked_copy(**values: Floats) -> Interaction:
        """Copy `central` with these values, and raise if its own checks refuse them.

        `declare_parameters` calls this with trial values, to learn which parameters may be zero or
        negative, and so where a Gaussian prior must be cut off.
        """
        return checked_interaction(central._with(values))

    fields = declare_parameters(names, priors, checked_copy)
    arguments_by_name = {parameter.name: parameter for parameter in arguments}
    parameters = [arguments_by_name.get(field.name, field) for field in fields]
    centred = central._with(central_values(parameters, priors))
    free = [name for name in names if isinstance(priors.get(name), Prior)]
    sizes = _size_parameters(centred, priors, free)
    return InteractionModel(
        central=centred, parameters=_with_size_unscanned(parameters, sizes), sizes=sizes
    )


def _size_parameters(central: Interaction, priors: Priors, free: list[str]) -> tuple[str, ...]:
    """Choose the `sizes` of an `InteractionModel`, given the interaction's `free` parameters.

    That is the strength if it is free, as it is by default unless a coupling is. Free couplings
    of `Operators` serve in its place if all the other couplings are zero. Otherwise there are none,
    as for an interaction that has a cross section.
    """
    if not central._has_strength:
        return ()
    if "strength" in free:
        return ("strength",)
    free_couplings = tuple(filter(is_coupling, free)) if isinstance(central, Operators) else ()
    if not free_couplings:
        return () if "strength" in priors else ("strength",)
    for name, value in central._parameters().items():
        if is_coupling(name) and name not in free_couplings:
            is_zero = value is None or (isinstance(value, float) and value == 0)
            if not is_zero:
                return ()
    return free_couplings


def _with_size_unscanned(
    parameters: Sequence[Parameter], sizes: tuple[str, ...]
) -> tuple[Parameter, ...]:
    """Give the `parameters`, with the one in `sizes` marked so that a search does not scan it.

    A search tries a grid of values for most parameters, but can set a single size from the number
    of events. Several `sizes` are left as they are.
    """
    return tuple(
        dataclasses.replace(parameter, role=Role.ADJUSTMENT)
        if sizes == (parameter.name,)
        else parameter
        for parameter in parameters
    )
