"""The base class of every way in which a WIMP scatters.

An interaction gives the "weights" w0 and w1 in the rate that the docstring of `Interaction` states.
A user's subclass gives them for one nucleus and one energy, in `weight`. The rest of jaxdm asks
`_mediated` for all nuclei and energies at once.

The weights multiply two integrals of the speed distribution f1 over u > v_min: eta, which is that
of f1(u) / u, and h, which is that of f1(u) (u^2 - v_min^2) / u.
"""

import abc
import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.subclasses import Call, overrides, stand_in, warn_of_untyped_defaults
from jaxdm.errors import InputError
from jaxdm.physics.nuclei.targets import Nucleus, Target
from jaxdm.quantities.checks import as_float, finite, positive

_LEAST_ENERGY = 1e-6  # keV, below which a propagator stops growing


class Weights(NamedTuple):
    """An interaction's factors in the rate, usually with a row of energies for each nucleus.

    Attributes:
        eta: w0, which multiplies eta. In the default interaction it is A^2 F^2.
        h: w1, which multiplies h / c^2, or None if there is no such term.
    """

    eta: Array
    h: Array | None = None


def momentum_squared(
    nuclei: Sequence[Nucleus], energy: Float[Array, "nuclei energies"]
) -> Float[Array, "nuclei energies"]:
    """The momentum transfer q^2 = 2 M Q in GeV^2, at recoil energies Q in keV. It is never zero."""
    masses = np.array([[nucleus.mass] for nucleus in nuclei])
    return 2e-6 * masses * jnp.maximum(energy, _LEAST_ENERGY)


class Interaction(eqx.Module):
    """How a WIMP scatters on a nucleus: the base class of all interactions.

    An interaction gives the weights w0 and w1 in the rate per unit mass of one kind of nucleus:

        dR/dQ = rho sigma [w0 eta(v_min) + w1 h(v_min) / c^2] / (2 m mu_p^2)
        v_min = |M Q / mu + splitting| / sqrt(2 M Q)

    Here Q is the recoil energy, rho the local density and sigma the cross section. m and M are the
    masses of the WIMP and the nucleus, and mu and mu_p the WIMP's reduced masses with the nucleus
    and the proton. The default interaction has w0 = A^2 F^2 and no w1.

    To make your own, subclass it. Declare each parameter as a field with a type, as in a
    dataclass, and write one method, `weight(self, nucleus, energy, form_factor, wimp_mass)`. It
    returns w0, or the pair (w0, w1). jaxdm applies the mediator and the splitting.

    Attributes:
        mediator_mass: if given, the mass m_med of the mediator in GeV. The rate then gains the
            factor m_med^4 / (m_med^2 + q^2)^2, where q^2 = 2 M Q.
        splitting: if given, the WIMP's final mass less its initial one, in keV. It makes the
            scattering inelastic, and changes only v_min.

    >>> class Soft(Interaction):
    ...     scale: float
    ...
    ...     def weight(self, nucleus, energy, form_factor, wimp_mass):
    ...         return nucleus.mass_number**2 * form_factor * jnp.exp(-energy / self.scale)
    """

    mediator_mass: Scalar | None = eqx.field(default=None, kw_only=True)
    splitting: Scalar | None = eqx.field(default=None, kw_only=True)

    # Whether a field `strength` sets the size of the rate, in place of a cross section.
    _has_strength: ClassVar[bool] = False
    # For a sum of non-relativistic operators, the numbers of those whose couplings are divided by
    # q^2 / m_p^2, and so diverge at zero energy.
    _poles: ClassVar[tuple[int, ...]] = ()

    def __check_init__(self) -> None:
        """Turn parameters that were given as integers or as text into floats, and check them."""
        warn_of_untyped_defaults(self)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_scalar_field = field.type in (Scalar, Scalar | None)
            is_number_as_text = isinstance(value, str) and is_scalar_field
            if is_number_as_text or (type(value) is int and field.type not in (int, "int")):
                object.__setattr__(self, field.name, as_float(value, field.name))
            if is_scalar_field and np.ndim(value):
                raise InputError(f"{field.name} is a single number: use jax.vmap")
        if self.mediator_mass is not None:
            positive(self.mediator_mass, "the mediator's mass")
        if self.splitting is not None:
            finite(self.splitting, "the splitting")

    @abc.abstractmethod
    def weight(
        self, nucleus: Nucleus, energy: Array, form_factor: Array, wimp_mass: Scalar
    ) -> Scalar | tuple[Scalar, Scalar]:
        """What takes the place of A^2 F^2 in the rate, for one nucleus and one recoil energy.

        In a subclass, write it with `jax.numpy`, and with `jnp.where` in place of `if`. Only the
        nucleus is a plain Python value. Leave out the mediator's factor.

        Args:
            nucleus: the `Nucleus`, with its `mass_number`, `charge` and `mass` in GeV.
            energy: one recoil energy, in keV.
            form_factor: the spin-independent F^2 of that nucleus at that energy.
            wimp_mass: the WIMP's mass, in GeV.

        Returns:
            The weight w0 of eta, or a pair of it and the weight w1 of h / c^2. They have no unit,
            and must be finite and not negative.
        """

    def _weights(
        self,
        nuclei: Sequence[Nucleus],
        energy: Float[Array, "nuclei energies"],
        form_factor: Float[Array, "nuclei energies"],
        wimp_mass: Scalar,
    ) -> Weights:
        """Evaluate `weight` for each nucleus at its row of energies, without the mediator."""

        def of_nucleus(index: int, nucleus: Nucleus) -> list[Array]:
            """[w0] or [w0, w1] for one nucleus, at the energies in its row `index`."""

            def at_one_energy(energy: Array, form_factor: Array) -> list[Array]:
                """Call `weight`, and check that it gives one number or two."""
                weights = jax.tree.leaves(self.weight(nucleus, energy, form_factor, wimp_mass))
                if len(weights) not in (1, 2) or any(map(np.ndim, weights)):
                    raise InputError(f"{type(self).__name__}.weight must give a number or a pair")
                return [jnp.asarray(weight, float) for weight in weights]

            return jax.vmap(at_one_energy)(energy[index], form_factor[index])

        rows = [Weights(*of_nucleus(index, nucleus)) for index, nucleus in enumerate(nuclei)]
        # A user may give a pair for some nuclei only. The others then have w1 = 0.
        of_h = jnp.stack([0 * row.eta if row.h is None else row.h for row in rows])
        has_h = any(row.h is not None for row in rows)
        return Weights(eta=jnp.stack([row.eta for row in rows]), h=of_h if has_h else None)

    def _mediated(
        self,
        nuclei: Sequence[Nucleus],
        energy: Float[Array, "nuclei energies"],
        form: Float[Array, "nuclei energies"],
        wimp_mass: Scalar,
    ) -> Weights:
        """The `_weights`, times any mediator's factor 1 / (1 + q^2 / m_med^2)^2.

        `form` is the spin-independent F^2 at each `energy`.
        """
        weights = self._weights(nuclei, energy, form, wimp_mass)
        if self.mediator_mass is None:
            return weights
        factor = (1 + momentum_squared(nuclei, energy) / self.mediator_mass**2) ** -2
        return jax.tree.map(lambda weight: weight * factor, weights)

    def _parameters(self) -> dict[str, Scalar | None]:
        """The parameters that a fit may vary, by name: the fields that hold one float, or None."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            name: value for name, value in values.items() if value is None or _is_one_number(value)
        }

    def _with(self, values: Mapping[str, object]) -> Self:
        """A copy with other `_parameters`, which are not checked again."""
        return unchecked_copy(self, values)

    def _as_formulas(self, nuclei: Collection[Nucleus]) -> "Interaction":
        """What compiled programs take in place of a user's subclass.

        It is a class of jaxdm's, with the user's `weight` traced once for each of the `nuclei`.
        """
        calls = [Call("weight", (0.0, 0.0, 0.0), (nucleus,)) for nucleus in nuclei]
        class_attributes: dict[str, Hashable] = {}
        # A built-in `_weights` never calls `weight`, so a user's own needs the generic one back.
        if overrides(self, "weight"):
            class_attributes["_weights"] = Interaction._weights
        fields = [field.name for field in dataclasses.fields(self)]
        parameters = [name for name in fields if name in self._parameters()]
        # An interaction through a photon has its spin as a class attribute, and not as a field.
        if overrides(self, "spin") and "spin" not in parameters:
            class_attributes["spin"] = float(self.spin)  # type: ignore[attr-defined]
        return stand_in([self], calls, class_attributes, parameters)

    def _scatters_on(self, nucleus: Nucleus) -> bool:
        """Whether the nucleus has the structure, such as a spin, that the interaction needs.

        If not, the nucleus has no rate, and a target with only such nuclei gives a warning or an
        error. By default, every nucleus scatters.
        """
        return True

    def _warn_of_approximations(self, target: Target, highest: float | None) -> None:
        """Warn of what is approximated in this target, up to the `highest` recoil energy in keV.

        `check_interaction` calls this for each detector, with None if that energy is not known. It
        does nothing unless a subclass overrides it.
        """


def _is_one_number(value: object) -> bool:
    """Whether it is a float, or an array with no axes."""
    is_numeric = isinstance(value, float | jax.Array | np.ndarray | np.floating)
    return is_numeric and getattr(value, "shape", ()) == ()


class BuiltIn(Interaction):
    """An interaction of jaxdm's own, which overrides `_weights` for all nuclei at once.

    Its `weight` is derived from `_weights`, whereas a user's `_weights` is derived from `weight`.
    """

    def weight(
        self, nucleus: Nucleus, energy: Array, form_factor: Array, wimp_mass: Scalar
    ) -> Scalar | tuple[Scalar, Scalar]:
        """The weight w0, or the pair (w0, w1), for one nucleus and one recoil energy in keV.

        These are the weights in the rate of `Interaction`, without the mediator's factor.
        """
        energy, form_factor = jnp.reshape(energy, (1, 1)), jnp.reshape(form_factor, (1, 1))
        as_table = self._weights([nucleus], energy, form_factor, wimp_mass)
        weights = jax.tree.map(jnp.squeeze, as_table)
        if weights.h is None:
            return weights.eta
        return weights.eta, weights.h
