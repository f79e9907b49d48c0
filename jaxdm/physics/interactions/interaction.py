"""The base class of every way in which a WIMP scatters."""

import abc
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.subclasses import Call, overrides, report_idle_defaults, stand_in
from jaxdm.errors import InputError
from jaxdm.physics.nuclei.targets import Nucleus, Target
from jaxdm.quantities.checks import as_float, finite, positive

_LEAST_ENERGY = 1e-6  # keV, below which a propagator stops growing


class Weights(NamedTuple):
    """What multiplies eta, and h / c^2 if anything does, in place of A^2 F^2."""

    eta: Array
    h: Array | None = None


def momentum_squared(nuclei: Sequence[Nucleus], energy: Array) -> Array:
    """q^2 in GeV^2, for a row of energies in keV for each nucleus."""
    return 2e-6 * np.array([[each.mass] for each in nuclei]) * jnp.maximum(energy, _LEAST_ENERGY)


class Interaction(eqx.Module):
    """How a WIMP scatters on a nucleus.

    Subclass it with your parameters as fields and one method, `weight`. With a `mediator_mass` m
    in GeV, the rate gains the factor m^4 / (m^2 + q^2)^2. A `splitting` in keV, the final mass
    less the initial one, makes the scattering inelastic.

    >>> class Soft(Interaction):
    ...     scale: float
    ...
    ...     def weight(self, nucleus, energy, form_factor, wimp_mass):
    ...         return nucleus.mass_number**2 * form_factor * jnp.exp(-energy / self.scale)
    """

    mediator_mass: Scalar | None = eqx.field(default=None, kw_only=True)
    splitting: Scalar | None = eqx.field(default=None, kw_only=True)

    _has_strength: ClassVar[bool] = False  # which then sets the rate, in place of a cross section
    _poles: ClassVar[tuple[int, ...]] = ()  # the operators whose couplings are over q^2 / m_p^2

    def __check_init__(self) -> None:
        report_idle_defaults(self)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            text = isinstance(value, str) and field.type in (Scalar, Scalar | None)
            if text or (type(value) is int and field.type not in (int, "int")):
                object.__setattr__(self, field.name, as_float(value, field.name))
            if field.type in (Scalar, Scalar | None) and np.ndim(value):
                raise InputError(f"{field.name} is a single number: use jax.vmap")
        if self.mediator_mass is not None:
            positive(self.mediator_mass, "the mediator's mass")
        if self.splitting is not None:
            finite(self.splitting, "the splitting")

    @abc.abstractmethod
    def weight(self, nucleus: Nucleus, energy: Array, form_factor: Array, wimp_mass: Scalar) -> Any:
        """What takes the place of A^2 F^2 in the rate, at one recoil `energy` in keV.

        `form_factor` is the spin-independent F^2 there, and `wimp_mass` is in GeV. Return one
        number, which multiplies eta, or a pair, whose second multiplies h / c^2.
        """

    def _weights(
        self, nuclei: Sequence[Nucleus], energy: Array, form: Array, wimp_mass: Scalar
    ) -> Weights:
        """`weight` for a row of energies and of form factors for each nucleus."""

        def row(index: int, nucleus: Nucleus) -> list[Array]:
            def one(energy: Array, form: Array) -> list[Array]:
                found = jax.tree.leaves(self.weight(nucleus, energy, form, wimp_mass))
                if len(found) not in (1, 2) or any(map(np.ndim, found)):
                    raise InputError(f"{type(self).__name__}.weight must give a number or a pair")
                return [jnp.asarray(each, float) for each in found]

            return jax.vmap(one)(energy[index], form[index])

        rows = [*map(row, range(len(nuclei)), nuclei)]
        of_h = jnp.stack([each[1] if each[1:] else 0 * each[0] for each in rows])
        return Weights(jnp.stack([r[0] for r in rows]), of_h if max(map(len, rows)) > 1 else None)

    def _mediated(
        self, nuclei: Sequence[Nucleus], energy: Array, form: Array, wimp_mass: Scalar
    ) -> Weights:
        weights = self._weights(nuclei, energy, form, wimp_mass)
        if self.mediator_mass is None:
            return weights
        factor = (1 + momentum_squared(nuclei, energy) / self.mediator_mass**2) ** -2
        return jax.tree.map(lambda each: each * factor, weights)

    def _parameters(self) -> dict[str, Any]:
        """The numbers that a prior can free, by name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            k: v for k, v in values.items() if v is None or (np.shape(v) == () and _is_float(v))
        }

    def _with(self, values: Mapping[str, Any]) -> Self:
        """A copy with other `_parameters`, which are not checked again."""
        return unchecked_copy(self, values)

    def _as_formulas(self, nuclei: Collection[Nucleus]) -> "Interaction":
        """What stands in for a user's subclass in compiled programs, for these `nuclei`."""
        calls = [Call("weight", (0.0, 0.0, 0.0), (nucleus,)) for nucleus in nuclei]
        settings: dict[str, Any] = {}
        # A built-in interaction would not ask for a `weight` that its subclass has replaced.
        if overrides(self, "weight"):
            settings["_weights"] = Interaction._weights
        fields = [field.name for field in dataclasses.fields(self)]
        parameters = [name for name in fields if name in self._parameters()]
        # An interaction through a photon has its spin as a class attribute, and not as a field.
        if overrides(self, "spin") and "spin" not in parameters:
            settings["spin"] = float(self.spin)  # type: ignore[attr-defined]
        return stand_in([self], calls, settings, parameters)

    def _sees(self, nucleus: Nucleus) -> bool:
        """Whether the nucleus has the structure that the interaction needs."""
        return True

    def _report(self, target: Target, highest: float | None) -> None:
        """Warn of what is approximated in this target, up to a recoil energy in keV."""


def _is_float(value: Any) -> bool:
    return isinstance(value, float | jax.Array | np.ndarray | np.floating)


class BuiltIn(Interaction):
    """An interaction that is written for all of a target's nuclei at once."""

    def weight(self, nucleus: Nucleus, energy: Array, form_factor: Array, wimp_mass: Scalar) -> Any:
        energy, form = (jnp.reshape(each, (1, 1)) for each in (energy, form_factor))
        found = jax.tree.map(jnp.squeeze, self._weights([nucleus], energy, form, wimp_mass))
        return found.eta if found.h is None else tuple(found)
