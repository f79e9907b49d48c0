"""Priors. Each lives on a finite range, which is also where a fit searches."""

import dataclasses
import math
from collections.abc import Callable

from jax import Array

from jaxdm.errors import InputError
from jaxdm.tracing import finite, positive


def _check_range(low: float | None, high: float | None) -> None:
    ends = [finite(end, "a prior's bound") for end in (low, high) if end is not None]
    if len(ends) == 2 and not 0 < ends[1] - ends[0] < math.inf:
        raise InputError(f"a prior's range must increase, but it runs from {low:g} to {high:g}")


@dataclasses.dataclass(frozen=True)
class Flat:
    """Uniform from `low` to `high`, in the parameter's unit."""

    low: float
    high: float

    def __post_init__(self) -> None:
        _check_range(finite(self.low, "a prior's bound"), finite(self.high, "a prior's bound"))


@dataclasses.dataclass(frozen=True)
class LogFlat:
    """Uniform in the logarithm from `low` to `high`, in the parameter's unit.

    The best fit is the peak of the posterior density of that logarithm.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        name = "a log-flat prior's bound"
        _check_range(positive(self.low, name), positive(self.high, name))


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """Normal with `mean` and `sigma`, cut at `low` and `high`, in the parameter's unit.

    A bound left out is five sigma away. The lower one is then never negative for a parameter named
    v0, v_max, v_esc, speed, dispersion, k, p, mass, density, cross_section or background, or
    for a detector's scales.
    """

    mean: float
    sigma: float
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        finite(self.mean, "a prior's mean")
        positive(self.sigma, "a prior's sigma")
        _check_range(self.low, self.high)


@dataclasses.dataclass(frozen=True)
class CustomPrior:
    """Your own `log_density`, a JAX function of one value, from `low` to `high` in its unit.

    It need not be normalized. For the cross section, its argument is in 1e-45 cm^2.
    """

    log_density: Callable[[Array], Array]
    low: float
    high: float

    def __post_init__(self) -> None:
        _check_range(finite(self.low, "a prior's bound"), finite(self.high, "a prior's bound"))


Prior = Flat | LogFlat | Gaussian | CustomPrior
