"""Halos with no fixed form: tables of f1 or of eta, mixtures of halos, and a Chebyshev series.

A halo's `shape` is its speed distribution f1 before it is normalized. Its "tails" are two integrals
over the speeds u above v: the `weight`, of f1(u), and `eta`, of f1(u) / u. Its h is that of
f1(u) (u^2 - v^2) / u. The base class divides them all by `_total`, the whole integral of the shape.
"""

import abc
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.numerics import by_precision, near_zero, polynomial
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors.curves import table_columns
from jaxdm.physics.halos.checks import check_shape
from jaxdm.physics.halos.halo import (
    Halo,
    eta_in_cells,
    normalized_f1,
    normalized_h,
    normalized_tails,
)
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.halos.stand_ins import ClassAttributes
from jaxdm.quantities.checks import finite, instance_of, non_negative, positive, whole_number

_SLOWEST = 1e-6  # km/s, a floor on v. If f1(0) is not zero, eta diverges like the logarithm of v.


class _SpeedTable(Halo):
    """A halo that is given by `values` at rising `speeds`.

    Its "cells", the intervals over which the base class integrates, lie between those speeds.
    """

    speeds: AnyArray
    values: AnyArray

    def __init__(self, speeds: Numbers, values: Numbers):
        self.speeds, self.values = table_columns(speeds, values, "speeds")
        if not is_traced(self.values) and not np.any(self.values):
            raise InputError("the halo's table is zero at every speed")

    @property
    def v_max(self) -> Scalar:
        """The table's last speed, in km/s."""
        return self.speeds[-1]

    def _panels(self) -> Panels:
        """The intervals of speed in which the base class integrates eta to find h."""
        low, high = jnp.asarray(self.speeds)[np.array([0, -1])]
        return Panels(low, (low + high) / 2, high, count_below=64, count_above=64)

    def _cell_edges(self) -> Float[Array, "edges"]:
        return jnp.asarray(self.speeds)

    def _cell_index(self, v: Float[Array, "*speeds"]) -> Int[Array, "*speeds"]:
        """The cell that holds each speed, which is -1 below the table."""
        return jnp.searchsorted(self.speeds, v, side="right") - 1


class TabulatedHalo(_SpeedTable):
    """A halo whose f1 is interpolated linearly in a table.

    It is zero outside the table, and is normalized to 1.

    Args:
        speeds: rising speeds in the Earth's frame, in km/s.
        values: f1 at each of them, in any unit.
    """

    @staticmethod
    def from_eta(speeds: Numbers, values: Numbers) -> Halo:
        """Make the halo whose eta is interpolated linearly in a table.

        No WIMP is slower than the first speed, and eta falls to zero one step after the last.

        Args:
            speeds: rising speeds in the Earth's frame, in km/s.
            values: eta at each of them, in any unit. They must not rise.

        Returns:
            The halo, normalized so that its f1 integrates to 1.
        """
        v, eta = table_columns(speeds, values, "speeds")
        if not is_traced(eta):
            rises = np.diff(eta) > 0
            if rises.any():
                raise InputError(f"eta cannot rise with speed, as after {v[rises.argmax()]:g} km/s")
        append: Callable[..., AnyArray] = jnp.append if is_traced((v, eta)) else np.append
        one_step_further = 2 * v[-1] - v[-2]
        return _EtaTable(append(v, one_step_further), append(eta, 0.0))

    def shape(self, v: Array) -> Array:
        return jnp.interp(v, self.speeds, self.values, left=0.0, right=0.0)

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The exact tails: from v to the table's next speed, plus all the segments above that."""
        v = jnp.maximum(v + _SLOWEST, self.speeds[0])
        edges = jnp.maximum(self.speeds, _SLOWEST)
        f1 = jnp.asarray(self.values)
        next_edge = jnp.minimum(self._cell_index(v) + 1, len(edges) - 1)
        low, high = edges[next_edge - 1], edges[next_edge]
        f1_at_v = f1[next_edge] + (f1[next_edge - 1] - f1[next_edge]) * (high - v) / (high - low)
        to_next_edge = _segment_integrals(v, high, f1_at_v, f1[next_edge])
        segments = _segment_integrals(edges[:-1], edges[1:], f1[:-1], f1[1:])

        def above_next_edge(of_segments: Array) -> Array:
            """Sum a value for each segment over all the segments above the one that holds v."""
            return jnp.append(jnp.cumsum(of_segments[::-1])[::-1], 0.0)[next_edge]

        return Tails(
            weight=to_next_edge.weight + above_next_edge(segments.weight),
            eta=to_next_edge.eta + above_next_edge(segments.eta),
        )


def _segment_integrals(low: Array, high: Array, f1_low: Array, f1_high: Array) -> Tails:
    """The integrals of f1 and of f1 / u between two speeds, if f1 is a straight line there.

    With r = (high - low) / low:

        weight = (high - low) (f1_low + f1_high) / 2
        eta    = f1_low ln(1 + r) + (f1_high - f1_low) [1 - ln(1 + r) / r]

    The last bracket cancels for a small r, which takes its series r / 2 - r^2 / 3 + ... instead.
    """
    ratio = (high - low) / low
    series = [0.0] + [(-1) ** n / (n + 2) for n in range(by_precision(ratio, 7, 15))]
    bracket = near_zero(ratio, 0.1, lambda r: polynomial(series, r), lambda r: 1 - jnp.log1p(r) / r)
    eta = f1_low * jnp.log1p(ratio) + (f1_high - f1_low) * bracket
    return Tails((high - low) * (f1_low + f1_high) / 2, eta)


class _EtaTable(_SpeedTable):
    """A halo whose `values` are those of eta, from which f1(v) = -v d eta / dv."""

    def shape(self, v: Array) -> Array:
        slopes = jnp.diff(self.values) / jnp.diff(self.speeds)
        cell = self._cell_index(v)
        return jnp.where(cell < 0, 0.0, -v * slopes[jnp.clip(cell, 0, len(slopes) - 1)])

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The weight by the base class's integral of the shape, and eta from the table."""
        weight = super()._tails(jnp.maximum(v, self.speeds[0])).weight
        return Tails(weight, eta=jnp.interp(v, self.speeds, self.values))


class Component(NamedTuple):
    """One `halo` of a sum, and the `weight` that multiplies its normalized f1."""

    weight: Scalar
    halo: Halo


class WeightedSum(Halo):
    """A halo whose f1, eta and h are weighted sums of those of its `_components`."""

    _detail: ClassVar[int] = 1  # how much finer the components' integrals are made; 1 keeps them

    @property
    @abc.abstractmethod
    def _components(self) -> list[Component]:
        """The halos of the sum with their weights, which need not add up to 1."""

    @property
    def v_max(self) -> Scalar:
        """The highest speed in any of the parts, in km/s."""
        return jnp.max(jnp.array([halo._effective_v_max for _, halo in self._components]))

    def _finer_settings(self, detail: int) -> ClassAttributes:
        """The class attribute that makes the integrals finer, which are all in the components."""
        return {"_detail": detail * self._detail}

    @property
    def _boost_size(self) -> int:
        """How many velocities the components hold in memory to integrate over directions."""
        return sum(halo._refined(self._detail)._boost_size for _, halo in self._components)

    def _boosted(self) -> Halo:
        """The same sum with each component's integrals over directions done, for reuse."""
        halos = [halo._refined(self._detail)._boosted() for _, halo in self._components]
        return Mixture(halos, jnp.array([weight for weight, _ in self._components]))

    def _weighted_sum(self, quantity: Callable[[Halo], Scalar]) -> Array:
        """Add up weight x quantity(halo) over the components."""
        components = self._components
        total = jnp.zeros(())
        for weight, halo in components:
            total = total + weight * quantity(halo._refined(self._detail))
        return total

    def shape(self, v: Array) -> Array:
        return self._weighted_sum(lambda halo: normalized_f1(halo, v))

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        return Tails(
            weight=self._weighted_sum(lambda halo: normalized_tails(halo, v).weight),
            eta=self._weighted_sum(lambda halo: normalized_tails(halo, v).eta),
        )

    def _h(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        return self._weighted_sum(lambda halo: normalized_h(halo, v))

    def _total(self) -> Array:
        """The sum of the weights, since each component is normalized."""
        return self._weighted_sum(lambda _: 1.0)

    def _eta_in_cells(self, v: Float[Array, "*speeds"], width: Array) -> Array:
        """Eta, as each component smooths it for a sum over steps of this `width` in v_min."""
        return self._weighted_sum(lambda halo: eta_in_cells(halo, v, width))


class Mixture(WeightedSum):
    """A sum of halos, each of which holds its share of the WIMPs.

    Each part is normalized by itself:

        f1(v) = sum of w_i f1_i(v) / sum of w_i

    Args:
        halos: the parts.
        weights: the share w_i of each, with no unit. They need not add up to 1.

    To fit a weight, make it the argument of a model:

    >>> from jaxdm import StandardHalo, Stream
    >>> def with_stream(share):
    ...     return Mixture([StandardHalo(), Stream(400, 20)], [1 - share, share])
    """

    halos: tuple[Halo, ...]
    weights: Array

    def __init__(self, halos: Sequence[Halo], weights: Numbers):
        self.halos = tuple(instance_of(halo, Halo, "each part of a mixture") for halo in halos)
        for halo in self.halos:
            check_shape(halo)
        self.weights = non_negative(weights, "a mixture's weights")
        if np.shape(self.weights) != (len(self.halos),):
            raise InputError(f"a mixture of {len(self.halos)} halos needs as many weights")
        if not is_traced(self.weights):
            positive(self.weights.sum(), "the sum of a mixture's weights")

    @property
    def _components(self) -> list[Component]:
        return [Component(self.weights[index], halo) for index, halo in enumerate(self.halos)]

    # What is a class attribute of other halos depends on the parts here.

    @property
    def cells(self) -> int:  # type: ignore[override]
        """The most intervals of speed that any of the parts has in its integrals."""
        return max(halo.cells for halo in self.halos)

    @property
    def _harmonics(self) -> int:  # type: ignore[override]
        """How many harmonics of the year describe the yearly cycle of every part."""
        return max(halo._harmonics for halo in self.halos)

    @property
    def _is_closed(self) -> bool:  # type: ignore[override]
        """Whether eta has a closed form in every part."""
        return all(halo._is_closed for halo in self.halos)

    @property
    def _is_quick_to_date(self) -> bool:  # type: ignore[override]
        """Whether every part gives eta on another date at little cost."""
        return all(halo._is_quick_to_date for halo in self.halos)

    @property
    def _has_boost(self) -> bool:  # type: ignore[override]
        """Whether any part needs an integral over directions."""
        return any(halo._has_boost for halo in self.halos)

    def _interpolating(self, parts: int) -> Halo:
        """The mixture with its halos' integrals tabulated, each cell cut into so many `parts`."""
        return self._with(halos=tuple(halo._interpolating(parts) for halo in self.halos))

    def _for_unchecked_use(self) -> Halo:
        """The mixture with integrals so fine that a prediction needs no check of its accuracy."""
        return self._with(halos=tuple(halo._for_unchecked_use() for halo in self.halos))

    def _on_day(self, day: Array) -> Halo:
        """The mixture on a `day` since J2000.0. Every part must be able to follow the year."""
        return self._with(halos=tuple(halo._on_day(day) for halo in self.halos))


class ChebyshevHalo(Halo):
    """A halo of free form, in which ln(f1 / v^2) is a series of Chebyshev polynomials T_n.

    After Kavanagh and Green (arXiv:1303.6868):

        f1(v) ~ v^2 exp(sum over n >= 1 of a_n T_n(2 v / v_max - 1))

    The normalization fixes a_0. To fit the coefficients, use `ChebyshevHalo.model`.

    Args:
        coefficients: a_1, a_2 and so on, with no unit.
        v_max: the highest speed in the Earth's frame, in km/s.
    """

    coefficients: Array
    v_max: Scalar = 1000.0
    cells: ClassVar[int] = 64

    def __init__(self, coefficients: Numbers, v_max: Scalar = 1000.0):
        self.coefficients = finite(coefficients, "a Chebyshev coefficient")
        self.v_max = positive(v_max, "v_max")
        if np.ndim(self.coefficients) != 1 or not len(self.coefficients):
            raise InputError("a Chebyshev halo needs a list of at least one coefficient")

    @staticmethod
    def model(terms: int) -> Callable[..., "ChebyshevHalo"]:
        """Make a model for fits, in which each coefficient is a parameter with a name.

        Args:
            terms: the number of coefficients.

        Returns:
            A function that gives the halo from `a1`, `a2` and so on, and from `v_max`, which is
            1000 km/s by default.
        """
        return _chebyshev_model(whole_number(terms, "terms"))

    def _series(self, x: Array) -> Array:
        """The sum of a_n T_n(x), by the recurrence T_(n+1) = 2 x T_n - T_(n-1)."""
        previous, current = jnp.ones_like(x), x
        total = jnp.zeros_like(x)
        for index in range(len(self.coefficients)):
            total += self.coefficients[index] * current
            previous, current = current, 2 * x * current - previous
        return total

    def shape(self, v: Array) -> Array:
        peak = self._series(jnp.linspace(-1.0, 1.0, 65)).max()  # keeps exp within range
        x = v / self.v_max
        return x**2 * jnp.exp(self._series(2 * x - 1) - peak)


@functools.cache  # one function per size, which compiled programs know by its identity
def _chebyshev_model(terms: int) -> Callable[..., ChebyshevHalo]:
    """Make a function with the signature (a1, a2, ..., v_max), from which a fit reads the names."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(f"a{n}", kind) for n in range(1, terms + 1)]
    signature = inspect.Signature([*parameters, inspect.Parameter("v_max", kind, default=1000.0)])

    def chebyshev(*args: Scalar, **kwargs: Scalar) -> ChebyshevHalo:
        """Make the halo from the coefficients a1, a2 and so on, and from v_max."""
        arguments = signature.bind(*args, **kwargs)
        arguments.apply_defaults()
        return ChebyshevHalo(coefficients=arguments.args[:-1], v_max=arguments.args[-1])

    chebyshev.__signature__ = signature  # type: ignore[attr-defined]
    chebyshev.__name__ = chebyshev.__qualname__ = f"chebyshev{terms}"
    return chebyshev
