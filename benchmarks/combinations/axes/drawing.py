"""Random numbers and choices."""

from collections.abc import Collection
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from combinations.reference.simulation import in_float32

Option = TypeVar("Option")


def pick(rng: Generator, options: Collection[Option]) -> Option:
    """One of a list's entries or of a table's names, each as likely as any other."""
    return list(options)[rng.integers(len(options))]


def uniform(rng: Generator, low: float, high: float) -> float:
    """A number that float32 holds exactly, uniform from `low` to `high`."""
    return float(in_float32(rng.uniform(low, high)))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """The same, uniform in the logarithm."""
    return float(in_float32(np.exp(rng.uniform(np.log(low), np.log(high)))))
