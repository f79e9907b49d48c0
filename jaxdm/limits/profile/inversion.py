"""Inverting a test at all masses at once: finding the signals whose p-value is 1 - cl.

A `Crossing` is the search for one such signal, and the `level` is 1 - cl. Each mass has up to
seven: the two ends of the observed interval, and the band's five expected limits, which are the
median and those at 1 and 2 sigma to either side. One test of a signal gives the p-value of the
data, and those of the five outcomes of background alone that define the band. Every crossing of
that mass learns from it.
"""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdm.limits.analysis import EventLimits
from jaxdm.limits.profile.asymptotic import BAND
from jaxdm.limits.profile.crossing import Crossing

UPPER, LOWER = "upper", "lower"
"""The names of the observed interval's ends. The expected limits have those of the `BAND`."""

COLUMNS = {UPPER: 0, LOWER: 0} | {name: 1 + index for index, name in enumerate(BAND)}
"""The column of a test's p-values that each crossing reads: first the data's, then the band's."""

Crossings: TypeAlias = dict[str, Crossing]
"""The searches of one mass, by their names."""


class SignalTest(Protocol):
    """A hypothesis test that `invert` can run, by the asymptotic formulas or by simulation."""

    def __call__(
        self,
        masses: Int[np.ndarray, "tests"],
        mu: Float[np.ndarray, "tests"],
        needs_band: Bool[np.ndarray, "tests"],
        /,
    ) -> Float[np.ndarray, "tests columns"]:
        """Give the p-values for pairs of a mass's index and a signal of `mu` events.

        The band's columns may be NaN in the rows that do not need them.
        """


def invert(crossings_by_mass: Sequence[Crossings], test: SignalTest, level: float) -> None:
    """Run all the searches to their end, by testing the signals that they ask for in rounds.

    The crossings are changed in place: each stores the tested signals and their p-values.
    `limits_of` then reads off the signals at which the p-value equals the `level`.
    """
    while wanted := _wanted_tests(crossings_by_mass, level):
        masses = np.array([mass for mass, _ in wanted])
        mu = np.array([signal for _, signal in wanted])
        needs_band = np.array(list(wanted.values()))
        record_tests(crossings_by_mass, masses, mu, test(masses, mu, needs_band))


def _wanted_tests(
    crossings_by_mass: Sequence[Crossings], level: float
) -> dict[tuple[int, float], bool]:
    """Collect the next round's tests, as {(index of the mass, signal in events): needs_band}.

    `needs_band` is true if the search for an expected limit asks for that test. The result is empty
    once all searches have ended.
    """
    needs_band: dict[tuple[int, float], bool] = {}
    for mass, crossings in enumerate(crossings_by_mass):
        for name, crossing in crossings.items():
            for signal in crossing.wanted(level):
                needs_band.setdefault((mass, signal), False)
                if name in BAND:
                    needs_band[mass, signal] = True
    return needs_band


def record_tests(
    crossings_by_mass: Sequence[Crossings],
    masses: Int[np.ndarray, "tests"],
    mu: Float[np.ndarray, "tests"],
    p_values: Float[np.ndarray, "tests columns"],
) -> None:
    """Store the results of tests in the crossings, which are changed in place.

    Test i is of `mu[i]` signal events at the mass with the index `masses[i]`. Every crossing of
    that mass is given the signal, and the p-value in its own column of `p_values[i]`.
    """
    for mass, signal, row in zip(masses, mu, p_values, strict=True):
        for name, crossing in crossings_by_mass[mass].items():
            crossing.add(float(signal), row[COLUMNS[name]])


def limits_of(crossings_by_mass: Sequence[Crossings], level: float, has_lower: bool) -> EventLimits:
    """Give each mass's observed and expected limits in signal events, from finished crossings.

    An upper limit that was not sought is infinite, and such a lower end is zero. Without
    `has_lower`, the result's `lower` is None. No power constraint is applied here.
    """

    def at_each_mass(name: str, if_not_sought: float) -> np.ndarray:
        """Give each mass's limit of this `name`, or `if_not_sought` if it has no such search."""
        ends = [
            crossings[name].at(level) if name in crossings else if_not_sought
            for crossings in crossings_by_mass
        ]
        return np.array(ends)

    upper = at_each_mass(UPPER, if_not_sought=np.inf)
    lower = at_each_mass(LOWER, if_not_sought=0.0) if has_lower else None
    expected = {name: at_each_mass(name, if_not_sought=np.inf) for name in BAND}
    return EventLimits(upper, lower=lower, unconstrained=upper, expected=expected)
