"""An interaction in a fit: the parameters that it has, and those that set its size."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx

from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import LogFlat, Prior
from jaxdm.inference.parameters.setup import central_value
from jaxdm.inference.parameters.space import Priors, model_name, named_arguments
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.operators import Operators, is_coupling
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.units import ZEPTOBARN
from jaxdm.tracing import instance
from jaxdm.user_code.formulas import NamedFunction, named_function

_DECADES = 4  # on each side of a strength, as wide in the rate as the cross section's prior


class Scattering(eqx.Module):
    """The `central` interaction, and what makes it anew from the values of some `names`.

    `sizes` are the free parameters whose common factor squared multiplies the rate, if no cross
    section does.
    """

    central: Interaction | None = None
    function: NamedFunction | None = None
    names: tuple[str, ...] = eqx.field(static=True, default=())
    sizes: tuple[str, ...] = eqx.field(static=True, default=())

    def at(self, values: Mapping[str, Any]) -> Interaction | None:
        given = {name: values[name] for name in self.names if name in values}
        if self.function is not None:
            return self.function(**given)
        return self.central and self.central._with(given)

    @property
    def has_strength(self) -> bool:
        return self.central is not None and self.central._has_strength

    @property
    def is_inelastic(self) -> bool:
        return self.central is not None and self.central.splitting is not None

    @property
    def strength(self) -> Any:
        return getattr(self.central, "strength", None)

    def own_priors(self, given: Priors) -> dict[str, Any]:
        """Its parameters, with what they are unless `given`. None leaves one out."""
        own: dict[str, Any] = dict.fromkeys(self.names)
        if self.sizes == ("strength",) and "strength" not in given:
            size = abs(self.strength)
            own["strength"] = LogFlat(size / 10**_DECADES, size * 10**_DECADES)
        return own | ({"cross_section": ZEPTOBARN} if self.has_strength else {})

    def checked_at(self, values: Mapping[str, Any]) -> Interaction | None:
        """`at`, with the interaction's own checks."""
        found = self.at(values)
        for kind in type(found).__mro__:
            vars(kind).get("__check_init__", id)(found)
        return found


def make_scattering(given: Any, priors: Priors, taken: Collection[str] = ()) -> Scattering:
    """From an interaction, a class or function that gives one, or None. Some names are `taken`."""
    if given is None:
        if not (set(priors) - set(taken)) & set(SpinIndependent()._parameters()):
            return Scattering()
        given = SpinIndependent()
    is_function = callable(given) and not isinstance(given, type | Interaction)
    central = (
        _central(given, priors) if callable(given) and not isinstance(given, Interaction) else given
    )
    instance(central, Interaction, "the interaction")
    names = tuple(named_arguments(given) if is_function else central._parameters())
    if central._has_strength and "cross_section" in priors:
        raise InputError(
            f"cross_section does not apply to {type(central).__name__}: its strength sets the rate"
        )
    free = [name for name in names if isinstance(priors.get(name), Prior)]
    if is_function:
        function = named_function(given, {name: priors[name] for name in names if name in priors})
        sizes = ("strength",) if "strength" in free and central._has_strength else ()
        return Scattering(central, function, names, sizes)
    central = central._with({k: central_value(k, priors[k]) for k in names if k in priors})
    return Scattering(central, None, names, _sizes(central, priors, free))


def _sizes(central: Interaction, priors: Priors, free: list[str]) -> tuple[str, ...]:
    couplings = tuple(filter(is_coupling, free)) if isinstance(central, Operators) else ()
    if not central._has_strength or not ("strength" in free or couplings):
        return ("strength",) * (central._has_strength and "strength" not in priors)
    if "strength" in free:
        return ("strength",)
    fixed = [v for k, v in central._parameters().items() if is_coupling(k) and k not in couplings]
    return couplings if all(v is None or (isinstance(v, float) and not v) for v in fixed) else ()


def _central(make: Any, priors: Priors) -> Any:
    arguments = named_arguments(make)
    values = {name: central_value(name, priors[name]) for name in arguments if name in priors}
    if hasattr(make, "_scale"):
        values.setdefault("strength", make._scale)
    for name, argument in arguments.items():
        if argument.default is inspect.Parameter.empty and name not in values:
            raise InputError(
                f"the interaction {model_name(make)} needs a prior or a value for {name}"
            )
    return make(**values)
