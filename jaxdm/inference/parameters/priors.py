"""The priors that a user can give to a parameter.

Each prior lives on a finite range, which is also where a fit searches. A prior whose numbers are
arrays belongs to a parameter of that shape. The classes here only hold and check their numbers:
`axes.py` turns them into densities.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import Floats, Numbers
from jaxdm.errors import InputError
from jaxdm.physics.constants import Zeptobarn
from jaxdm.quantities.checks import finite, positive

# Rounding in float32 can leave a matrix of correlations this far from symmetric, and can give it
# a negative eigenvalue of this fraction of the largest one.
_MOST_ASYMMETRY = 1e-5
_MOST_NEGATIVE_EIGENVALUE = 1e-5


class _BasePrior:
    """What all priors share: checks of their numbers, a shape, and comparison by value."""

    # The fields that may be arrays. They must broadcast together.
    _ARRAY_FIELDS: tuple[str, ...] = ("low", "high")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the parameter that this prior is for, which is () for a single number."""
        shapes = {name: np.shape(getattr(self, name)) for name in self._ARRAY_FIELDS}
        try:
            return np.broadcast_shapes(*shapes.values())
        except ValueError:
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
            raise InputError(f"a prior's arrays differ in shape: {listed}") from None

    def _for_shape(self, shape: tuple[int, ...]) -> Self:
        """Give a copy of this scalar prior that applies to each element of an array of `shape`.

        A user can thus give one `Flat(0, 1)` for a parameter that is an array.
        """
        first_field = self._ARRAY_FIELDS[0]  # the others broadcast against it
        repeated = np.full(shape, getattr(self, first_field), float)
        return unchecked_copy(self, {first_field: repeated})

    def _check_field(self, name: str, check: Callable[..., Floats], description: str) -> None:
        """Run `check` on one field, which messages call by the `description`.

        A field that holds an array or a list is then overwritten with a NumPy copy, although the
        prior is frozen. A single number stays as it was given. Traced or empty arrays are refused.
        """
        given = getattr(self, name)
        if is_traced(given):
            raise InputError(f"{description} cannot be traced: make the prior outside jit or grad")
        value = check(given, description)
        if np.ndim(value):
            if not np.size(value):
                raise InputError(f"{description} is an empty array")
            object.__setattr__(self, name, np.array(value))

    def _check_range(self, low: Numbers | None, high: Numbers | None) -> None:
        """Refuse arrays whose shapes clash, and a range whose width is not positive and finite."""
        shape = self.shape
        if low is None or high is None:
            return
        lows = np.broadcast_to(np.asarray(low, float), shape).ravel()
        highs = np.broadcast_to(np.asarray(high, float), shape).ravel()
        with np.errstate(over="ignore"):
            is_bad = ~((highs > lows) & np.isfinite(highs - lows))
        if is_bad.any():
            ends = f"from {lows[is_bad][0]:g} to {highs[is_bad][0]:g}"
            raise InputError(f"a prior's range must increase, but it runs {ends}")

    def _hashable_fields(self) -> tuple[object, ...]:
        """Give the fields in a form that can be compared and hashed, with arrays as bytes."""
        return tuple(
            (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for value in vars(self).values()
        )

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._hashable_fields() == other._hashable_fields()

    def __hash__(self) -> int:
        return hash(self._hashable_fields())


@dataclasses.dataclass(frozen=True, eq=False)
class Flat(_BasePrior):
    """A prior that is uniform between two bounds.

    Attributes:
        low, high: the bounds, in the parameter's unit. For a parameter that is an array, give
            arrays.
    """

    low: Numbers
    high: Numbers

    def __post_init__(self) -> None:
        for bound in ("low", "high"):
            self._check_field(bound, finite, "a prior's bound")
        self._check_range(self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class LogFlat(_BasePrior):
    """A prior that is uniform in the logarithm of the parameter, between two bounds.

    The best fit is the peak of the posterior density of that logarithm.

    Attributes:
        low, high: the positive bounds, in the parameter's unit. For a parameter that is an array,
            give arrays.
    """

    low: Numbers
    high: Numbers

    def __post_init__(self) -> None:
        for bound in ("low", "high"):
            self._check_field(bound, positive, "a log-flat prior's bound")
        self._check_range(self.low, self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(_BasePrior):
    """A normal prior, which is cut at two bounds.

    For a parameter that is an array, give arrays. Its numbers are independent, unless the prior
    has a `covariance`.

    Attributes:
        mean: the centre, in the parameter's unit.
        sigma: the standard deviation, in the parameter's unit.
        low, high: the bounds, in the parameter's unit. One that is left out is five sigma from
            the mean. The lower one then stops at zero if the parameter cannot be negative, such
            as a mass, a background, or an argument whose model refuses negative values.
        covariance: a matrix over an array's numbers, in the square of their unit, which takes
            the place of `sigma`. Such a prior takes no bounds: it is cut where one of its
            independent combinations reaches five sigma.

    >>> Gaussian(np.zeros(2), covariance=[[4.0, 1.0], [1.0, 1.0]]).sigma
    array([2., 1.])
    """

    mean: Numbers
    sigma: Numbers | None = None
    low: Numbers | None = None
    high: Numbers | None = None
    covariance: Numbers | Sequence[Sequence[float]] | None = dataclasses.field(
        default=None, kw_only=True, repr=False
    )

    _ARRAY_FIELDS = ("mean", "sigma", "low", "high")

    def __post_init__(self) -> None:
        self._check_field("mean", finite, "a prior's mean")
        if self.covariance is not None:
            self._set_sigma_from_covariance()
            self._check_correlation()
        elif self.sigma is None:
            raise InputError("a Gaussian prior needs a sigma or a covariance")
        self._check_field("sigma", positive, "a prior's sigma")
        if np.asarray(self.sigma).ndim > np.asarray(self.mean).ndim > 0:
            raise InputError("sigma has more axes than the mean: give a matrix as covariance=")
        for bound in ("low", "high"):
            if getattr(self, bound) is not None:
                self._check_field(bound, finite, "a prior's bound")
        self._check_range(self.low, self.high)

    def _set_sigma_from_covariance(self) -> None:
        """Check that the covariance suits the other fields, and take `sigma` from its diagonal."""
        self._check_field("covariance", finite, "a prior's covariance")
        mean, covariance = np.asarray(self.mean), np.asarray(self.covariance)
        # A single mean serves an array of any size.
        size = mean.size if mean.ndim else len(np.atleast_1d(covariance))
        if covariance.shape != (size, size):
            raise InputError(
                f"the covariance must be a {size} by {size} matrix, not {covariance.shape}"
            )
        variances = positive(np.diagonal(covariance), "a prior's variance")
        sigma = np.sqrt(variances).reshape(mean.shape or size)
        if self.sigma is not None and not np.array_equal(self.sigma, sigma):
            raise InputError("a Gaussian prior takes a sigma or a covariance, not both")
        if self.low is not None or self.high is not None:
            raise InputError(
                "a prior with a covariance takes no bounds: fit the logarithm of a positive array"
            )
        object.__setattr__(self, "sigma", sigma)

    def _check_correlation(self) -> None:
        """Refuse a covariance that is not symmetric and positive semi-definite, up to rounding."""
        correlation = self._correlation()
        if np.abs(correlation - correlation.T).max() > _MOST_ASYMMETRY:
            raise InputError("a prior's covariance must be symmetric")
        eigenvalues = np.linalg.eigvalsh(correlation)
        if eigenvalues[0] < -_MOST_NEGATIVE_EIGENVALUE * eigenvalues[-1]:
            raise InputError("a prior's covariance gives some combination a negative variance")

    def _correlation(self) -> Float[np.ndarray, "numbers numbers"]:
        """Give the matrix of correlations between the parameter's numbers."""
        sigma = np.broadcast_to(np.asarray(self.sigma), self.shape).ravel()
        if self.covariance is None:
            return np.eye(len(sigma))
        return np.asarray(self.covariance) / np.outer(sigma, sigma)


@dataclasses.dataclass(frozen=True, eq=False)
class CustomPrior(_BasePrior):
    """A prior with a density that you write yourself, between two bounds.

    If the bounds are arrays, the function gets the whole array. It returns a log density for each
    number, or one for them all. jaxdm cannot normalize the latter, so evidences take it as it is.

    Attributes:
        log_density: a JAX function from the parameter's value to the logarithm of the density,
            which need not be normalized. For the cross section, its argument is in 1e-45 cm^2.
        low, high: the bounds, in the parameter's unit.
    """

    log_density: Callable[[Array], Array]
    low: Numbers
    high: Numbers

    def __post_init__(self) -> None:
        for bound in ("low", "high"):
            self._check_field(bound, finite, "a prior's bound")
        self._check_range(self.low, self.high)


Prior = Flat | LogFlat | Gaussian | CustomPrior

PriorOrValue: TypeAlias = Prior | Numbers | Zeptobarn | str
"""A prior, which frees a parameter, or the value at which the parameter is fixed.

That value is not checked yet, so it may still be text from the command line.
"""

Priors = Mapping[str, PriorOrValue]
"""A prior or a fixed value for each parameter, by its name."""


def shape_of(given: PriorOrValue) -> tuple[int, ...]:
    """Give the shape of the parameter that has this prior or this fixed value."""
    if isinstance(given, Prior):
        return given.shape
    if isinstance(given, Zeptobarn):
        return ()
    return np.shape(given)


def check_mapping(priors: object) -> None:
    """Refuse a user's `priors` argument if it is not a dictionary."""
    if not isinstance(priors, Mapping):
        raise InputError("priors are a dictionary from parameter names to priors or numbers")
