"""The live periods, as pairs of days since J2000.0."""

import numpy as np
from numpy.random import Generator

from combinations.reference.earth import Periods

NEW_YEAR = 8765.5  # 1 January 2024
SLOWEST_DAY, FASTEST_DAY = NEW_YEAR + 335, NEW_YEAR + 153


def whole_years(rng: Generator) -> Periods:
    """One to three years, from any day."""
    start = NEW_YEAR + float(rng.integers(365))
    return ((start, start + 365.25 * float(rng.integers(1, 4))),)


def _run_around(rng: Generator, day: float) -> Periods:
    before, after = rng.integers(15, 90, size=2).tolist()
    return ((day - before, day + after),)


def winter(rng: Generator) -> Periods:
    """One to six months, around the day on which the laboratory is slowest."""
    return _run_around(rng, SLOWEST_DAY)


def summer(rng: Generator) -> Periods:
    """The same, around the day on which it is fastest."""
    return _run_around(rng, FASTEST_DAY)


def pieces(rng: Generator) -> Periods:
    """Two to four runs, which like the breaks between them last 10 to 150 days."""
    durations = rng.integers(10, 150, size=2 * rng.integers(2, 5))
    ends = NEW_YEAR + rng.integers(365) + np.cumsum(durations)
    return tuple((start, end) for start, end in ends.reshape(-1, 2).tolist())


LIVE_PERIODS = {"whole years": whole_years, "winter": winter, "summer": summer, "pieces": pieces}
