"""Halos with no fixed form: tables of f1 or of eta, mixtures of halos, and a Chebyshev series.

A halo's `shape` s(u) is its speed distribution f1 before it is normalized. Rates need three of its
integrals, which are later divided by `_total`, the integral of s over all speeds:

    weight(v) = integral of s(u) du                   over u > v
    eta(v)    = integral of s(u) / u du               over u > v
    h(v)      = integral of s(u) (u^2 - v^2) / u du   over u > v

`_tails` gives the first two, and `_h` the third. A "boost" is the integral over directions that
turns a distribution of Galactic velocities into one of speeds in the Earth's frame.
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

# In km/s. It is added to v, and is a floor on a table's speeds, since eta diverges like ln v at
# v = 0 unless f1(0) is zero.
_SLOWEST = 1e-6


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
        """The 128 equal intervals across the table, over which u eta(u) is integrated to find h.

        `Panels` takes two runs of intervals, which here simply meet in the middle.
        """
        low, high = jnp.asarray(self.speeds)[np.array([0, -1])]
        return Panels(low, (low + high) / 2, high, count_below=64, count_above=64)

    def _cell_edges(self) -> Float[Array, "edges"]:
        """The speeds that bound the intervals of the numerical integrals: the table's own."""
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

        No WIMP is slower than the first speed. Beyond the last, eta falls linearly to zero over
        one more interval, as wide as the table's last one.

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
        """The unnormalized f1 at the speed `v`, which is linear between the table's speeds."""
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

    For r < 0.1 the last bracket would lose digits in the subtraction, so its series
    r / 2 - r^2 / 3 + ... is used, with 7 terms in float32 and 15 in float64.
    """
    ratio = (high - low) / low
    series = [0.0] + [(-1) ** n / (n + 2) for n in range(by_precision(ratio, 7, 15))]
    bracket = near_zero(ratio, 0.1, lambda r: polynomial(series, r), lambda r: 1 - jnp.log1p(r) / r)
    eta = f1_low * jnp.log1p(ratio) + (f1_high - f1_low) * bracket
    return Tails((high - low) * (f1_low + f1_high) / 2, eta)


class _EtaTable(_SpeedTable):
    """A halo whose `values` are those of eta, from which f1(v) = -v d eta / dv."""

    def shape(self, v: Array) -> Array:
        """The unnormalized f1: -v times the table's slope at `v`, and zero below the table."""
        slopes = jnp.diff(self.values) / jnp.diff(self.speeds)
        cell = self._cell_index(v)
        return jnp.where(cell < 0, 0.0, -v * slopes[jnp.clip(cell, 0, len(slopes) - 1)])

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The weight by the base class's integral of the shape, and eta from the table."""
        weight = super()._tails(jnp.maximum(v, self.speeds[0])).weight
        return Tails(weight, eta=jnp.interp(v, self.speeds, self.values))


class Component(NamedTuple):
    """One `halo` of a sum, and the `weight` that multiplies its normalized f1.

    This weight is a constant, and is not the integral `Tails.weight`.
    """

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
        """The class attributes for a copy of this sum with finer numerical integrals.

        The sum has no integrals of its own. It only keeps the factor `detail` in `_detail`, and
        refines each component by that factor when it uses it.
        """
        return {"_detail": detail * self._detail}

    @property
    def _boost_size(self) -> int:
        """How many velocities the components' boosts hold at a time, for budgeting memory."""
        return sum(halo._refined(self._detail)._boost_size for _, halo in self._components)

    def _boosted(self) -> Halo:
        """An equal `Mixture` with each component's boost done, so that later calls reuse it."""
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
        """The unnormalized f1 at the speed `v`: the weighted sum of the components' f1."""
        return self._weighted_sum(lambda halo: normalized_f1(halo, v))

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The weighted sums of the components' fractions of WIMPs above `v`, and of their eta."""
        return Tails(
            weight=self._weighted_sum(lambda halo: normalized_tails(halo, v).weight),
            eta=self._weighted_sum(lambda halo: normalized_tails(halo, v).eta),
        )

    def _h(self, v: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        """The weighted sum of the components' h at each speed `v`."""
        return self._weighted_sum(lambda halo: normalized_h(halo, v))

    def _total(self) -> Array:
        """The sum of the weights, since each component is normalized."""
        return self._weighted_sum(lambda _: 1.0)

    def _eta_in_cells(self, v: Float[Array, "*speeds"], width: Array) -> Array:
        """The unnormalized eta, for a detector that sums its rate over fixed bins of energy.

        `v` is v_min at the bins' centres, and `width` is their width in v_min, both in km/s. The
        result is not a bin's average. It is eta at `v`, except that each component smooths its
        sharp features over about a `width`, so that the sum does not jump as they cross the bins.
        """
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
        """The most Fourier harmonics of the year that any part needs for its annual modulation."""
        return max(halo._harmonics for halo in self.halos)

    @property
    def _is_closed(self) -> bool:  # type: ignore[override]
        """Whether eta has a closed form in every part, so that no integral needs refining."""
        return all(halo._is_closed for halo in self.halos)

    @property
    def _is_quick_to_date(self) -> bool:  # type: ignore[override]
        """Whether every part is so cheap to evaluate by date that each event can use its own."""
        return all(halo._is_quick_to_date for halo in self.halos)

    @property
    def _has_boost(self) -> bool:  # type: ignore[override]
        """Whether any part needs a boost, whose result is worth keeping with `_boosted`."""
        return any(halo._has_boost for halo in self.halos)

    def _interpolating(self, parts: int) -> Halo:
        """The mixture with each halo's weight(v) and eta(v) interpolated in tables.

        A halo's shape is then evaluated only at fixed nodes, however many speeds are asked for.
        `parts` is the factor by which the tables have more intervals of speed than the halo's
        `cells`, or than 128 if that is more. A halo with its own `_tails` is not tabulated.
        """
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
        """The unnormalized f1 at the speed `v`, by the formula of the class."""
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
