"""The terms of the rate for the operators of Anand, Fitzpatrick and Haxton (arXiv:1308.6288).

The squared amplitude is a sum over eight nuclear responses W, and over pairs of nucleons. Each W
is multiplied by a function R of the couplings c to one nucleon and c' to the other:

    R_M            = c1 c1' + S/3 [x w c5 c5' + w c8 c8' + x c11 c11']
    R_SigmaPP      = x/4 c10 c10'
                     + S/12 [c4 c4' + x (c4 c6' + c6 c4') + x^2 c6 c6' + w c12 c12' + x w c13 c13']
    R_SigmaP       = w/8 [x c3 c3' + c7 c7'] + S/12 [c4 c4' + x c9 c9' + w/2 d d' + x w/2 c14 c14']
    R_PhiPP        = x (x/4 c3 c3' + S/12 d d')
    R_PhiPP_M      = x (c3 c1' + S/3 d c11')
    R_PhiTP        = x S/12 [c12 c12' + x c13 c13']
    R_Delta        = x S/3 [x c5 c5' + c8 c8']
    R_Delta_SigmaP = x S/3 [c5 c4' - c8 c9']

Here S = j (j + 1) for a WIMP of spin j, x = q^2 / m_p^2 for a momentum transfer q, and
d = c12 - x c15. w is v^2 - v_min^2, in units of the speed of light. This file lists those terms,
and `operators.py` adds them up.
"""

import functools
import itertools
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

from jaxdm.backend.types import Scalar

PROTON, NEUTRON = 0, 1

Couplings: TypeAlias = Mapping[int, Mapping[int, Scalar]]
"""Couplings in GeV^-2, by the operator's number and then by the nucleon, `PROTON` or `NEUTRON`."""


class Term(NamedTuple):
    """One term of a function R: factor x^x_power c_first c'_second, perhaps times S and w.

    `response` names the R, in which P stands for a prime and T for a tilde. `first` and `second`
    are operators' numbers. `has_spin` and `has_w` say whether S and w are factors.
    """

    response: str
    first: int
    second: int
    factor: float
    x_power: int = 0
    has_spin: bool = False
    has_w: bool = False


_D = 0  # in place of an operator's number, it stands for d = c12 - x c15

_TERMS = (
    Term("M", 1, 1, 1),
    Term("M", 5, 5, 1 / 3, x_power=1, has_spin=True, has_w=True),
    Term("M", 8, 8, 1 / 3, has_spin=True, has_w=True),
    Term("M", 11, 11, 1 / 3, x_power=1, has_spin=True),
    Term("SigmaPP", 10, 10, 1 / 4, x_power=1),
    Term("SigmaPP", 4, 4, 1 / 12, has_spin=True),
    Term("SigmaPP", 4, 6, 1 / 12, x_power=1, has_spin=True),
    Term("SigmaPP", 6, 4, 1 / 12, x_power=1, has_spin=True),
    Term("SigmaPP", 6, 6, 1 / 12, x_power=2, has_spin=True),
    Term("SigmaPP", 12, 12, 1 / 12, has_spin=True, has_w=True),
    Term("SigmaPP", 13, 13, 1 / 12, x_power=1, has_spin=True, has_w=True),
    Term("SigmaP", 3, 3, 1 / 8, x_power=1, has_w=True),
    Term("SigmaP", 7, 7, 1 / 8, has_w=True),
    Term("SigmaP", 4, 4, 1 / 12, has_spin=True),
    Term("SigmaP", 9, 9, 1 / 12, x_power=1, has_spin=True),
    Term("SigmaP", _D, _D, 1 / 24, has_spin=True, has_w=True),
    Term("SigmaP", 14, 14, 1 / 24, x_power=1, has_spin=True, has_w=True),
    Term("PhiPP", 3, 3, 1 / 4, x_power=2),
    Term("PhiPP", _D, _D, 1 / 12, x_power=1, has_spin=True),
    Term("PhiPP_M", 3, 1, 1, x_power=1),
    Term("PhiPP_M", _D, 11, 1 / 3, x_power=1, has_spin=True),
    Term("PhiTP", 12, 12, 1 / 12, x_power=1, has_spin=True),
    Term("PhiTP", 13, 13, 1 / 12, x_power=2, has_spin=True),
    Term("Delta", 5, 5, 1 / 3, x_power=2, has_spin=True),
    Term("Delta", 8, 8, 1 / 3, x_power=1, has_spin=True),
    Term("Delta_SigmaP", 5, 4, 1 / 3, x_power=1, has_spin=True),
    Term("Delta_SigmaP", 8, 9, -1 / 3, x_power=1, has_spin=True),
)


class Contribution(NamedTuple):
    """A `term` for one pair of nucleons: its c is to the first, and its c' to the second."""

    term: Term
    first_nucleon: int
    second_nucleon: int


def contributions_of(couplings: Couplings, poles: Collection[int]) -> list[Contribution]:
    """List the terms and pairs of nucleons for which both couplings are given.

    The couplings of the operators in `poles` are to be divided by x, which lowers a term's power.
    """
    contributions = []
    for listed in _TERMS:
        for term in _multiplied_out(listed):
            pole_count = sum(number in poles for number in (term.first, term.second))
            with_poles = term._replace(x_power=term.x_power - pole_count)
            nucleons = couplings.get(term.first, ()), couplings.get(term.second, ())
            for first_nucleon, second_nucleon in itertools.product(*nucleons):
                contributions.append(Contribution(with_poles, first_nucleon, second_nucleon))
    return contributions


@functools.cache
def _multiplied_out(term: Term) -> list[Term]:
    """Replace each d in a term by c12 - x c15, which gives one, two or four terms."""
    firsts = (12, 15) if term.first == _D else (term.first,)
    seconds = (12, 15) if term.second == _D else (term.second,)
    terms = []
    for first, second in itertools.product(firsts, seconds):
        count_of_15 = (first, second).count(15)
        factor = (-1) ** count_of_15 * term.factor
        x_power = term.x_power + count_of_15
        terms.append(term._replace(first=first, second=second, factor=factor, x_power=x_power))
    return terms
