"""The non-relativistic operators of Anand, Fitzpatrick and Haxton (arXiv:1308.6288).

The rate is a sum of terms. Each is a product of two couplings, a nuclear response W(q), a power of
x = q^2 / m_p^2 and perhaps w = (v^2 - v_min^2) / c^2. `operator_terms.py` lists the terms, and
`nuclei/structure.py` has the responses. The terms without w make the weight of the halo's eta, and
those with w make the weight of its h. Eta is the integral of f1(v) / v above v_min, for the speed
distribution f1, and h is that of c^2 w f1(v) / v. A "contribution" is one term for one pair of
nucleons.
"""

import abc
import math
import re
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError, warn
from jaxdm.physics import constants
from jaxdm.physics.interactions.interaction import BuiltIn, Weights, momentum_squared
from jaxdm.physics.interactions.kinematics import reduced_mass
from jaxdm.physics.interactions.operator_terms import (
    NEUTRON,
    PROTON,
    Contribution,
    Couplings,
    contributions_of,
)
from jaxdm.physics.nuclei import structure
from jaxdm.physics.nuclei.targets import Nucleus, Target, describe_share
from jaxdm.quantities.checks import finite, non_negative

NUMBERS = (1, *range(3, 16))
"""The numbers of the operators."""

# The value of mu_p c1, in GeV^-1, at which the cross section mu_p^2 c1^2 / pi is one zeptobarn.
_ZEPTOBARN_COUPLING = math.sqrt(math.pi * constants.ZEPTOBARN) / (1e-13 * constants.HBAR_C)


class _Group(NamedTuple):
    """The terms that have the same powers of w and of x."""

    has_w: bool
    x_power: int


def _group_of(contribution: Contribution) -> _Group:
    """The powers of w and x in a contribution, by which it is summed with others like it."""
    return _Group(contribution.term.has_w, contribution.term.x_power)


def _response_of(contribution: Contribution, nucleus: Nucleus) -> Float[np.ndarray, "powers"]:
    """The coefficients of the nuclear response that a contribution multiplies.

    They are those of the polynomial in 4 pi W / (2 J + 1) = exp(-2 y) x polynomial(y), where
    y = (q b / 2)^2 for the oscillator length b, and J is the nuclear spin. One last entry
    multiplies the spin-independent F^2, which stands in for a response that is not tabulated.
    """
    term, first_nucleon, second_nucleon = contribution
    return structure.response_coefficients(nucleus, term.response)[first_nucleon, second_nucleon]


def _summed_responses(
    contributions: Sequence[Contribution],
    products: Float[Array, "contributions"],
    nuclei: Sequence[Nucleus],
    energy: Float[Array, "nuclei energies"],
    form_factor: Float[Array, "nuclei energies"],
) -> dict[_Group, Array]:
    """For each group of terms, add up factor x product of couplings x response, at each energy.

    `products` has the product of couplings for each of the `contributions`. `form_factor` is the
    spin-independent F^2, which stands in for a response that is not tabulated. Each sum has the
    shape of `energy`, and still lacks its group's powers of x and w.
    """
    groups = sorted(set(map(_group_of, contributions)))
    # `is_member`, `factors` and `multipliers` have a row for each group, and a column for each
    # contribution. The `coefficients` go by contribution, then by nucleus, then by power.
    is_member = np.array([[_group_of(part) == group for part in contributions] for group in groups])
    factors = is_member * np.array([part.term.factor for part in contributions])
    coefficients = np.array(
        [[_response_of(part, nucleus) for nucleus in nuclei] for part in contributions]
    )
    multipliers = factors * products[None]
    if len(contributions) <= 2 * len(groups):
        # Few terms: evaluate each response first, so that a `vmap` over couplings shares them.
        responses = structure.responses(coefficients, nuclei, energy, form_factor)
        sums: list[Array] = []
        for row, in_group in enumerate(is_member):
            columns = np.flatnonzero(in_group)
            terms = (multipliers[row, column] * responses[column] for column in columns)
            sums.append(cast(Array, sum(terms)))
    else:
        # Many terms: add up the coefficients first, which leaves one polynomial for each group.
        summed = dot(multipliers, coefficients.reshape(len(coefficients), -1))
        summed = summed.reshape(-1, *coefficients.shape[1:])
        sums = list(structure.responses(summed, nuclei, energy, form_factor))
    return dict(zip(groups, sums, strict=True))


class OperatorSum(BuiltIn):
    """A sum of operators, whose couplings are all proportional to a field `strength`.

    The couplings set the size of the rate, and no cross section does. So the weights are scaled to
    give that rate when they are multiplied by a cross section of one zeptobarn.
    """

    strength: eqx.AbstractVar[Scalar]
    spin: eqx.AbstractVar[Scalar]
    _has_strength: ClassVar[bool] = True

    _unit: ClassVar[str] = ""  # of the strength
    # A usual size of the strength. The strength is divided by it and the couplings are multiplied
    # by it, which keeps the squares of both within float32.
    _scale: ClassVar[float] = 1.0

    @abc.abstractmethod
    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        """The couplings in GeV^-2 for a strength of 1, as {operator's number: {nucleon: value}}.

        The class attribute `_poles` lists the operators whose couplings carry a further factor
        1 / x, as from a photon's propagator. That factor is left out here.
        """

    def _weights(
        self,
        nuclei: Sequence[Nucleus],
        energy: Float[Array, "nuclei energies"],
        form_factor: Float[Array, "nuclei energies"],
        wimp_mass: Scalar,
    ) -> Weights:
        """Add up all terms, into the weights w0 of eta and w1 of h.

        With J for the nuclear spin, and R for the functions of `operator_terms.py`:

            w0 + w1 w = mu_p^2 / (pi x 1 zeptobarn) x 4 pi / (2 J + 1) x sum of R W
        """
        couplings = self._couplings(wimp_mass)
        contributions = contributions_of(couplings, self._poles)
        products = self._coupling_products(couplings, contributions)
        sums = _summed_responses(contributions, products, nuclei, energy, form_factor)
        x = momentum_squared(nuclei, energy) / constants.PROTON_MASS**2
        size = (self.strength / self._scale * reduced_mass(wimp_mass, constants.PROTON_MASS)) ** 2

        def weight(has_w: bool) -> Array:
            """w1 from the groups with w if `has_w`, and otherwise w0 from the rest."""
            terms = (sums[group] * x**group.x_power for group in sums if group.has_w == has_w)
            total = sum(terms, jnp.zeros_like(form_factor))
            return size * jnp.where(total < 0, 0.0, total)  # the tables' rounding can make it so

        needs_h = any(group.has_w for group in sums)
        return Weights(eta=weight(has_w=False), h=weight(has_w=True) if needs_h else None)

    def _coupling_products(
        self, couplings: Couplings, contributions: Sequence[Contribution]
    ) -> Float[Array, "contributions"]:
        """The two couplings' product for each contribution, times any j (j + 1) for a WIMP spin j.

        Each coupling is multiplied by `_scale`, and divided by `_ZEPTOBARN_COUPLING`.
        """
        keys = [(number, nucleon) for number in couplings for nucleon in couplings[number]]
        values = jnp.array([couplings[number][nucleon] for number, nucleon in keys])
        scaled = values * (self._scale / _ZEPTOBARN_COUPLING)
        # For each contribution: where its two couplings are in `keys`, and if it has j (j + 1).
        first, second, has_spin = np.transpose(
            [
                (keys.index((term.first, one)), keys.index((term.second, other)), term.has_spin)
                for term, one, other in contributions
            ]
        )
        products = scaled[first] * scaled[second]
        return products * jnp.where(has_spin, self.spin * (self.spin + 1), 1.0)

    def _active_contributions(self) -> list[Contribution]:
        """The contributions of the couplings, less those that vanish for a WIMP with no spin."""
        contributions = contributions_of(self._couplings(wimp_mass=1.0), self._poles)
        if not is_traced(self.spin) and self.spin == 0:
            return [part for part in contributions if not part.term.has_spin]
        return contributions

    def _scatters_on(self, nucleus: Nucleus) -> bool:
        """Whether the nucleus has any of the responses that the couplings need.

        Couplings that give no rate on any nucleus are refused.
        """
        contributions = self._active_contributions()
        if not contributions:
            raise InputError("the operators give no rate: set a coupling, or a spin above 0")
        return any(_response_of(part, nucleus).any() for part in contributions)

    def _warn_of_approximations(self, target: Target, highest: float | None) -> None:
        """Warn of nuclei that can scatter, but whose responses are not tabulated.

        The `highest` recoil energy in keV plays no part here.
        """
        responses = {part.term.response for part in self._active_contributions()}
        # Of the responses, only M and Phi'' exist in a nucleus with no spin.
        needs_no_nuclear_spin = "M" in responses or "PhiPP" in responses
        missing = [
            nucleus
            for nucleus in target.nuclei
            if (needs_no_nuclear_spin or structure.has_spin(nucleus))
            and not structure.rows_of("responses", nucleus)
        ]
        if missing:
            warn(
                f"there are no nuclear responses for {describe_share(target, missing)}: its "
                "charges and any known spins times the spin-independent form factor stand in"
            )


def _checked_couplings(couplings: object) -> dict[int, Scalar]:
    """Check a user's couplings to one nucleon. None stands for no couplings."""
    if couplings is None:
        return {}
    if not isinstance(couplings, Mapping):
        raise InputError("couplings map an operator's number to its value, as in {4: 1e-3}")
    for number, value in couplings.items():
        if number not in NUMBERS or np.ndim(value):
            raise InputError(
                f"operators are numbered 1 and 3 to 15, with one value each: {number!r}"
            )
    return {
        int(number): finite(value, f"the coupling {number}") for number, value in couplings.items()
    }


class Operators(OperatorSum):
    """Any sum of the non-relativistic operators of an effective theory of WIMPs and nucleons.

    The operators are those of Anand, Fitzpatrick and Haxton (arXiv:1308.6288). The weights of
    `Interaction` come from their nuclear responses W, and their functions R, which are quadratic
    in the couplings and linear in w = (v^2 - v_min^2) / c^2. With J for the nuclear spin, and a
    sum over the responses and over pairs of nucleons:

        sigma (w0 + w1 w) = (mu_p^2 / pi) x 4 pi / (2 J + 1) x sum of R W

    So the couplings set the rate, and no cross section applies. Operator 1 alone is
    spin-independent scattering with sigma = mu_p^2 c1^2 / pi. A fit calls the couplings `cp1`,
    `cn4` and so on.

    Attributes:
        proton, neutron: the couplings to that nucleon in GeV^-2, by the number of their operator,
            which is 1 or 3 to 15. They are not isospin couplings.
        spin: the WIMP's spin.
        strength: a factor on all the couplings, with no unit.
        mediator_mass: the mediator's mass in GeV, as in `Interaction`.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.

    >>> interaction = Operators(proton={1: 1e-8}, neutron={1: 1e-8, 4: 1e-5})
    """

    proton: Mapping[int, Scalar] = eqx.field(default=None, converter=_checked_couplings)
    neutron: Mapping[int, Scalar] = eqx.field(default=None, converter=_checked_couplings)
    spin: Scalar = 0.5
    strength: Scalar = 1.0

    def __check_init__(self) -> None:
        non_negative(self.spin, "the WIMP's spin")
        finite(self.strength, "the strength")

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        """Rearrange `proton` and `neutron` as {operator's number: {nucleon: value in GeV^-2}}.

        Couplings that were not given are left out. None depends on the WIMP's mass.
        """
        couplings: dict[int, dict[int, Scalar]] = {number: {} for number in NUMBERS}
        for number in NUMBERS:
            if number in self.proton:
                couplings[number][PROTON] = self.proton[number]
            if number in self.neutron:
                couplings[number][NEUTRON] = self.neutron[number]
        return couplings

    def _parameters(self) -> dict[str, Scalar | None]:
        """The values that a fit may vary, by name.

        They are fields such as `strength`, and every coupling as `cp1`, `cn1` and so on. A coupling
        that was not given is None.
        """
        parameters = super()._parameters()
        for number in NUMBERS:
            parameters[f"cp{number}"] = self.proton.get(number)
            parameters[f"cn{number}"] = self.neutron.get(number)
        return parameters

    def _with(self, values: Mapping[str, object]) -> Self:
        """A copy in which the parameters named in `values` are replaced, without being checked.

        For example, {"cp4": 1e-3} sets `proton[4]` and keeps all other couplings.
        """
        fields = {name: value for name, value in values.items() if not is_coupling(name)}
        for nucleon, prefix in (("proton", "cp"), ("neutron", "cn")):
            changed = {
                int(name.removeprefix(prefix)): value
                for name, value in values.items()
                if name.startswith(prefix)
            }
            fields[nucleon] = {**getattr(self, nucleon), **changed}
        return super()._with(fields)


def is_coupling(name: str) -> bool:
    """Whether a parameter's name is that of a coupling, such as `cp1` or `cn4`."""
    return re.fullmatch(r"c[pn]\d+", name) is not None
