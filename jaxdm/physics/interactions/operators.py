"""The non-relativistic operators of Anand, Fitzpatrick and Haxton (arXiv:1308.6288)."""

import abc
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.physics import constants
from jaxdm.physics.interactions.interaction import BuiltIn, Weights, momentum_squared
from jaxdm.physics.interactions.kinematics import reduced_mass
from jaxdm.physics.nuclei import structure
from jaxdm.physics.nuclei.targets import Nucleus, Target, named_share
from jaxdm.quantities.checks import finite, non_negative

NUMBERS = (1, *range(3, 16))
Couplings = Mapping[int, Mapping[int, OldNumbers]]
"""From operators to nucleons (0 the proton, 1 the neutron) to couplings in GeV^-2."""

# The coupling in GeV^-2, times a nucleon's reduced mass, that makes one zeptobarn.
_ZEPTOBARN_COUPLING = math.sqrt(math.pi * constants.ZEPTOBARN) / (1e-13 * constants.HBAR_C)
_D = 0  # stands for c12 - x c15


class _Term(NamedTuple):
    """`factor` S^`spin` x^`power` c_first c'_second W, times w if it `moves`.

    S = j (j + 1), x = q^2 / m_p^2, and w = v^2 - v_min^2.
    """

    response: str
    first: int
    second: int
    factor: float
    spin: int
    power: int
    moves: bool = False


_TERMS = (
    _Term("M", 1, 1, 1, 0, 0),
    _Term("M", 5, 5, 1 / 3, 1, 1, True),
    _Term("M", 8, 8, 1 / 3, 1, 0, True),
    _Term("M", 11, 11, 1 / 3, 1, 1),
    _Term("SigmaPP", 10, 10, 1 / 4, 0, 1),
    _Term("SigmaPP", 4, 4, 1 / 12, 1, 0),
    _Term("SigmaPP", 4, 6, 1 / 12, 1, 1),
    _Term("SigmaPP", 6, 4, 1 / 12, 1, 1),
    _Term("SigmaPP", 6, 6, 1 / 12, 1, 2),
    _Term("SigmaPP", 12, 12, 1 / 12, 1, 0, True),
    _Term("SigmaPP", 13, 13, 1 / 12, 1, 1, True),
    _Term("SigmaP", 3, 3, 1 / 8, 0, 1, True),
    _Term("SigmaP", 7, 7, 1 / 8, 0, 0, True),
    _Term("SigmaP", 4, 4, 1 / 12, 1, 0),
    _Term("SigmaP", 9, 9, 1 / 12, 1, 1),
    _Term("SigmaP", _D, _D, 1 / 24, 1, 0, True),
    _Term("SigmaP", 14, 14, 1 / 24, 1, 1, True),
    _Term("PhiPP", 3, 3, 1 / 4, 0, 2),
    _Term("PhiPP", _D, _D, 1 / 12, 1, 1),
    _Term("PhiPP_M", 3, 1, 1, 0, 1),
    _Term("PhiPP_M", _D, 11, 1 / 3, 1, 1),
    _Term("PhiTP", 12, 12, 1 / 12, 1, 1),
    _Term("PhiTP", 13, 13, 1 / 12, 1, 2),
    _Term("Delta", 5, 5, 1 / 3, 1, 2),
    _Term("Delta", 8, 8, 1 / 3, 1, 1),
    _Term("Delta_SigmaP", 5, 4, 1 / 3, 1, 1),
    _Term("Delta_SigmaP", 8, 9, -1 / 3, 1, 1),
)


def _present(couplings: Couplings, poles: Collection[int]) -> Iterator[tuple[_Term, int, int]]:
    """Each term that these couplings have, with its two nucleons. `poles` are over x."""
    for term in _TERMS:
        sides = ((12, 15) if number == _D else (number,) for number in term[1:3])
        for pair in itertools.product(*sides):
            of_15 = pair.count(15)
            power = term.power + of_15 - sum(number in poles for number in pair)
            factor = (-1) ** of_15 * term.factor
            whole = term._replace(first=pair[0], second=pair[1], factor=factor, power=power)
            for a, b in itertools.product(*(couplings.get(number, ()) for number in pair)):
                yield whole, a, b


class Effective(BuiltIn):
    """A sum of operators, whose couplings are proportional to a field `strength`."""

    strength: eqx.AbstractVar[Scalar]
    spin: eqx.AbstractVar[Scalar]
    _has_strength: ClassVar[bool] = True

    _unit: ClassVar[str] = ""  # of the strength
    _scale: ClassVar[float] = 1.0  # of the strength, which keeps both factors within float32

    @abc.abstractmethod
    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        """For a strength of 1."""

    def _weights(
        self, nuclei: Sequence[Nucleus], energy: Array, form: Array, wimp_mass: Scalar
    ) -> Weights:
        """Terms with one power of x and of w add up to one polynomial for each nucleus."""
        couplings = self._couplings(wimp_mass)
        keys = [(number, n) for number, each in couplings.items() for n in each]
        c = jnp.array([couplings[i][n] for i, n in keys]) * (self._scale / _ZEPTOBARN_COUPLING)
        present = [*_present(couplings, self._poles)]
        groups = sorted({(term.moves, term.power) for term, _, _ in present})
        first, second, has_spin = np.transpose(
            [(keys.index((t.first, a)), keys.index((t.second, b)), t.spin) for t, a, b in present]
        )
        sizes = c[first] * c[second] * jnp.where(has_spin, self.spin * (self.spin + 1), 1.0)
        member = [[t.factor * ((t.moves, t.power) == g) for t, _, _ in present] for g in groups]
        table = np.array(
            [
                [structure.response_coefficients(n, t.response)[a, b] for n in nuclei]
                for t, a, b in present
            ]
        )
        mixing = np.array(member) * sizes[None]
        if len(present) <= 2 * len(groups):  # then `vmap` over couplings shares the polynomials
            each = structure.responses(table, nuclei, energy, form)
            found = [
                sum(mixing[g, t] * each[t] for t in np.flatnonzero(row))
                for g, row in enumerate(member)
            ]
        else:
            sums = dot(mixing, table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])
            found = [*structure.responses(sums, nuclei, energy, form)]
        x = momentum_squared(nuclei, energy) / constants.PROTON_MASS**2
        size = (self.strength / self._scale * reduced_mass(wimp_mass, constants.PROTON_MASS)) ** 2

        def weight(moves: bool) -> Array:
            parts = (found[i] * x ** g[1] for i, g in enumerate(groups) if g[0] == moves)
            total = sum(parts, jnp.zeros_like(form))
            return size * jnp.where(total < 0, 0.0, total)  # as the tables' rounding can make it

        return Weights(weight(False), weight(True) if groups[-1][0] else None)

    def _keys(self) -> set[tuple[str, int, int]]:
        spinless = not is_traced(self.spin) and self.spin == 0
        present = _present(self._couplings(1.0), self._poles)
        return {(term.response, a, b) for term, a, b in present if not (spinless and term.spin)}

    def _sees(self, nucleus: Nucleus) -> bool:
        if not (keys := self._keys()):
            raise InputError("the operators give no rate: set a coupling, or a spin above 0")
        return any(structure.response_coefficients(nucleus, k[0])[k[1:]].any() for k in keys)

    def _report(self, target: Target, highest: float | None) -> None:
        of_any = any(key[0] in ("M", "PhiPP") for key in self._keys())
        involved = [n for n in target.nuclei if of_any or structure.has_spin(n)]
        if missing := [n for n in involved if not structure.rows_of("responses", n)]:
            warn(
                f"there are no nuclear responses for {named_share(target, missing)}: its charges "
                "and any known spins times the spin-independent form factor stand in"
            )


class Operators(Effective):
    """Couplings in GeV^-2 to the `proton` and the `neutron`, by the number of their operator.

    The numbers are 1 and 3 to 15, and a fit calls the couplings `cp1`, `cn4` and so on. `spin` is
    the WIMP's, and `strength` multiplies all couplings. No cross section applies.
    `mediator_mass` and `splitting` are as in `Interaction`.

    >>> interaction = Operators(proton={1: 1e-8}, neutron={1: 1e-8, 4: 1e-5})
    """

    proton: Mapping[int, Scalar] = eqx.field(default=None, converter=lambda c: _checked(c))
    neutron: Mapping[int, Scalar] = eqx.field(default=None, converter=lambda c: _checked(c))
    spin: Scalar = 0.5
    strength: Scalar = 1.0

    def __check_init__(self) -> None:
        non_negative(self.spin, "the WIMP's spin")
        finite(self.strength, "the strength")

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        both = list(enumerate((self.proton, self.neutron)))
        return {i: {n: given[i] for n, given in both if i in given} for i in NUMBERS}

    def _parameters(self) -> dict[str, Any]:
        both = {"cp": self.proton, "cn": self.neutron}
        return super()._parameters() | {
            f"{k}{i}": c.get(i) for i in NUMBERS for k, c in both.items()
        }

    def _with(self, values: Mapping[str, Any]) -> Self:
        plain = {name: value for name, value in values.items() if not is_coupling(name)}
        for field, start in (("proton", "cp"), ("neutron", "cn")):
            given = {int(k[2:]): v for k, v in values.items() if k.startswith(start)}
            plain[field] = {**getattr(self, field), **given}
        return super()._with(plain)


def is_coupling(name: str) -> bool:
    return re.fullmatch(r"c[pn]\d+", name) is not None


def _checked(given: Any) -> dict[int, Scalar]:
    if not isinstance(given, Mapping | None):
        raise InputError("couplings map an operator's number to its value, as in {4: 1e-3}")
    for number, value in (given or {}).items():
        if number not in NUMBERS or np.ndim(value):
            raise InputError(
                f"operators are numbered 1 and 3 to 15, with one value each: {number!r}"
            )
    return {int(k): finite(v, f"the coupling {k}") for k, v in (given or {}).items()}
