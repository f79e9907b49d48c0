"""Priors. Each lives on a finite range, which is also where a fit searches.

A prior whose numbers are arrays belongs to a parameter of that shape.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.quantities.checks import finite, positive

_ASYMMETRY, _NEGATIVE = 1e-5, 1e-5  # of correlations, which rounding in float32 can cause


class _Numbers:
    """What the priors share: their numbers are single ones, or arrays that broadcast together."""

    _NUMBERS: tuple[str, ...] = ("low", "high")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the parameter."""
        shapes = [np.shape(getattr(self, name)) for name in self._NUMBERS]
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            listed = ", ".join(f"{k} {s}" for k, s in zip(self._NUMBERS, shapes, strict=True) if s)
            raise InputError(f"a prior's arrays differ in shape: {listed}") from None

    def _for_shape(self, shape: tuple[int, ...]) -> Self:
        """The same prior for each number of an array."""
        first = self._NUMBERS[0]
        return unchecked_copy(self, {first: np.full(shape, getattr(self, first), float)})

    def _keep(
        self, name: str, check: Callable[[OldNumbers, str], OldNumbers], description: str
    ) -> None:
        """Check one field. An array is kept as a NumPy copy, and a number as it was given."""
        if is_traced(given := getattr(self, name)):
            raise InputError(f"{description} cannot be traced: make the prior outside jit or grad")
        value = check(given, description)
        if np.ndim(value):
            if not np.size(value):
                raise InputError(f"{description} is an empty array")
            object.__setattr__(self, name, np.array(value))

    def _check_range(self, low: OldNumbers, high: OldNumbers) -> None:
        shape = self.shape
        if low is None or high is None:
            return
        low, high = (np.broadcast_to(np.asarray(end, float), shape).ravel() for end in (low, high))
        with np.errstate(over="ignore"):
            is_bad = ~((high > low) & np.isfinite(high - low))
        if is_bad.any():
            ends = f"from {low[is_bad][0]:g} to {high[is_bad][0]:g}"
            raise InputError(f"a prior's range must increase, but it runs {ends}")

    def _key(self) -> tuple[object, ...]:
        return tuple(
            (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for value in vars(self).values()
        )

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclasses.dataclass(frozen=True, eq=False)
class Flat(_Numbers):
    """Uniform from `low` to `high`, in the parameter's unit. For an array, give arrays."""

    low: OldNumbers
    high: OldNumbers

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            self._keep(end, finite, "a prior's bound")
        self._check_range(self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class LogFlat(_Numbers):
    """Uniform in the logarithm from `low` to `high`, in the parameter's unit.

    The best fit is the peak of the posterior density of that logarithm. For an array, give arrays.
    """

    low: OldNumbers
    high: OldNumbers

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            self._keep(end, positive, "a log-flat prior's bound")
        self._check_range(self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(_Numbers):
    """Normal with `mean` and `sigma`, cut at `low` and `high`, in the parameter's unit.

    A bound left out is five sigma away. The lower one stops at zero if the parameter cannot be
    negative, such as a mass, a background, or an argument whose model refuses negative values.

    For an array, give arrays. Its numbers are independent, unless a `covariance` matrix takes the
    place of `sigma`. That prior has no bounds of yours: it is cut where one of its independent
    combinations reaches five sigma.

    >>> Gaussian(np.zeros(2), covariance=[[4.0, 1.0], [1.0, 1.0]]).sigma
    array([2., 1.])
    """

    mean: OldNumbers
    sigma: OldNumbers = None
    low: OldNumbers = None
    high: OldNumbers = None
    covariance: OldNumbers = dataclasses.field(default=None, kw_only=True, repr=False)

    _NUMBERS = ("mean", "sigma", "low", "high")

    def __post_init__(self) -> None:
        self._keep("mean", finite, "a prior's mean")
        if self.covariance is not None:
            self._take_covariance()
        elif self.sigma is None:
            raise InputError("a Gaussian prior needs a sigma or a covariance")
        self._keep("sigma", positive, "a prior's sigma")
        if np.ndim(self.sigma) > np.ndim(self.mean) > 0:
            raise InputError("sigma has more axes than the mean: give a matrix as covariance=")
        for end in ("low", "high"):
            if getattr(self, end) is not None:
                self._keep(end, finite, "a prior's bound")
        self._check_range(self.low, self.high)

    def _take_covariance(self) -> None:
        """Check it, and set `sigma` from it."""
        self._keep("covariance", finite, "a prior's covariance")
        size = np.size(self.mean) if np.ndim(self.mean) else len(np.atleast_1d(self.covariance))
        if np.shape(self.covariance) != (size, size):
            shape = np.shape(self.covariance)
            raise InputError(f"the covariance must be a {size} by {size} matrix, not {shape}")
        variances = positive(np.diagonal(self.covariance), "a prior's variance")
        sigma = np.sqrt(variances).reshape(np.shape(self.mean) or size)
        if self.sigma is not None and not np.array_equal(self.sigma, sigma):
            raise InputError("a Gaussian prior takes a sigma or a covariance, not both")
        if self.low is not None or self.high is not None:
            raise InputError(
                "a prior with a covariance takes no bounds: fit the logarithm of a positive array"
            )
        object.__setattr__(self, "sigma", sigma)
        correlation = self._correlation()
        if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
            raise InputError("a prior's covariance must be symmetric")
        eigenvalues = np.linalg.eigvalsh(correlation)
        if eigenvalues[0] < -_NEGATIVE * eigenvalues[-1]:
            raise InputError("a prior's covariance gives some combination a negative variance")

    def _correlation(self) -> np.ndarray:
        """The matrix of correlations between the parameter's numbers."""
        sigma = np.broadcast_to(self.sigma, self.shape).ravel()
        if self.covariance is None:
            return np.eye(len(sigma))
        return self.covariance / np.outer(sigma, sigma)


@dataclasses.dataclass(frozen=True, eq=False)
class CustomPrior(_Numbers):
    """Your own `log_density`, a JAX function of one value, from `low` to `high` in its unit.

    It need not be normalized. For the cross section, its argument is in 1e-45 cm^2.

    If the bounds are arrays, the function gets the whole array. It returns a log density for each
    number, or one for them all. jaxdm cannot normalize the latter, so evidences take it as it is.
    """

    log_density: Callable[[Array], Array]
    low: OldNumbers
    high: OldNumbers

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            self._keep(end, finite, "a prior's bound")
        self._check_range(self.low, self.high)


Prior = Flat | LogFlat | Gaussian | CustomPrior
Priors = Mapping[str, Prior | OldNumbers]
"""For each parameter a prior, or the value at which it is fixed."""


def shape_of(given: Prior | OldNumbers) -> tuple[int, ...]:
    """That of the parameter which has this prior or this value."""
    return given.shape if isinstance(given, Prior) else np.shape(given)


def check_mapping(priors: object) -> None:
    if not isinstance(priors, Mapping):
        raise InputError("priors are a dictionary from parameter names to priors or numbers")
