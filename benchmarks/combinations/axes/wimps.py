"""The WIMP's mass and splitting: well within the detector's sight, or at the edge of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize

from combinations.axes.drawing import log_uniform, pick, uniform
from combinations.reference.detector import Apparatus
from combinations.reference.recoils import Isotope, Kinematics

EDGE_GAPS = (2.0, 60.0)  # km/s between the least v_min that is seen and the highest speed
BULK_GAP = 150.0  # the least such gap away from the edge


class NoSignalError(Exception):
    """The choices so far leave no signal of the kind that is wanted."""


class Wimp(NamedTuple):
    """A `mass` in GeV, and a `splitting` in keV, which is 0 for elastic scattering."""

    mass: float
    splitting: float = 0.0


@dataclasses.dataclass(frozen=True)
class Sight:
    """Which speeds a detector can see, of a halo whose highest in the live time is `top_speed`."""

    isotopes: Sequence[Isotope]
    apparatus: Apparatus
    top_speed: float

    def recoil_range(self, isotope: Isotope) -> np.ndarray:
        """The true energies whose mean measured ones are the ends of the range."""
        ends = np.array([self.apparatus.q_min, self.apparatus.q_max])
        return self.apparatus.quenching[isotope.element].recoil(ends)

    def gap(self, wimp: Wimp) -> float:
        """How far the least v_min in the range lies below the highest speed, smearing aside."""
        speeds = []
        for isotope in self.isotopes:
            kinematics = Kinematics(isotope, wimp.mass, wimp.splitting)
            energy = np.clip(kinematics.easiest_energy, *self.recoil_range(isotope))
            speeds.append(kinematics.v_min(energy))
        return float(self.top_speed - min(speeds))

    def solve(self, wimp_at: Callable[[float], Wimp], low: float, high: float, gap: float) -> Wimp:
        """The WIMP that has this `gap`, among those with a parameter from `low` to `high`."""

        def excess(parameter: float) -> float:
            return self.gap(wimp_at(parameter)) - gap

        if excess(low) * excess(high) > 0:
            raise NoSignalError
        return wimp_at(float(np.float32(optimize.brentq(excess, low, high))))

    def in_bulk(self, wimp: Wimp) -> Wimp:
        """The same WIMP, if it is far from the edge."""
        if self.gap(wimp) < BULK_GAP:
            raise NoSignalError
        return wimp


def elastic(rng: Generator, sight: Sight, near_edge: bool) -> Wimp:
    """Near the edge, the WIMP is so light that it barely passes the threshold."""
    if near_edge:
        return sight.solve(Wimp, 0.05, 1000.0, log_uniform(rng, *EDGE_GAPS))
    return sight.in_bulk(Wimp(log_uniform(rng, 8, 500)))


def endothermic(rng: Generator, sight: Sight, near_edge: bool) -> Wimp:
    """Near the edge, only the fastest WIMPs can pay for the splitting."""
    mass = log_uniform(rng, 30, 1000)
    gap = log_uniform(rng, *EDGE_GAPS) if near_edge else uniform(rng, BULK_GAP, 500)
    return sight.solve(lambda splitting: Wimp(mass, splitting), 0.0, 2000.0, gap)


def exothermic(rng: Generator, sight: Sight, near_edge: bool) -> Wimp:
    """Near the edge, a light WIMP makes a narrow line at |delta| mu / M, inside the range."""
    if not near_edge:
        return sight.in_bulk(Wimp(log_uniform(rng, 3, 100), -log_uniform(rng, 5, 150)))
    mass, isotope = log_uniform(rng, 0.03, 1), pick(rng, sight.isotopes)
    low, high = sight.recoil_range(isotope)
    line = log_uniform(rng, 1.1 * low, 0.9 * high)
    return Wimp(mass, float(np.float32(-line * (1 + isotope.mass / mass))))
