"""Halos with no fixed form: tables, mixtures and a Chebyshev series."""

import abc
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import by_precision, near_zero, polynomial
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors.curves import table_columns
from jaxdm.physics.halos.checks import check_shape
from jaxdm.physics.halos.halo import (
    Halo,
    Tails,
    eta_in_cells,
    normalized_f1,
    normalized_h,
    normalized_tails,
)
from jaxdm.physics.halos.panels import Panels
from jaxdm.quantities.checks import finite, instance, non_negative, positive, whole


class _Table(Halo):
    speeds: Array
    values: Array

    def __init__(self, speeds: OldNumbers, values: OldNumbers):
        self.speeds, self.values = table_columns(speeds, values, "speeds")
        if not is_traced(self.values) and not np.any(self.values):
            raise InputError("the halo's table is zero at every speed")

    @property
    def v_max(self) -> Scalar:
        return self.speeds[-1]

    def _panels(self) -> Panels:
        low, high = jnp.asarray(self.speeds)[np.array([0, -1])]
        return Panels(low, (low + high) / 2, high, 64, 64)

    def _edges(self) -> Array:
        return jnp.asarray(self.speeds)

    def _cell(self, v: Array) -> Array:
        return jnp.searchsorted(self.speeds, v, side="right") - 1


class TabulatedHalo(_Table):
    """f1 interpolated linearly in a table: `speeds` in km/s, `values` in any unit.

    It is zero outside the table and is normalized to 1.
    """

    @staticmethod
    def from_eta(speeds: OldNumbers, values: OldNumbers) -> Halo:
        """The halo whose eta interpolates `values` (any unit) at `speeds` (km/s), normalized.

        No WIMP is slower than the first speed, and eta falls to zero one step after the last.
        """
        speeds, values = table_columns(speeds, values, "speeds")
        if not is_traced(values) and (rise := np.diff(values) > 0).any():
            raise InputError(f"eta cannot rise with speed, as after {speeds[rise.argmax()]:g} km/s")
        append = jnp.append if is_traced((speeds, values)) else np.append
        closed: OldNumbers = append(speeds, 2 * speeds[-1] - speeds[-2]), append(values, 0.0)
        return _EtaTable(*closed)

    def shape(self, v: Array) -> Array:
        return jnp.interp(v, self.speeds, self.values, left=0.0, right=0.0)

    def _tails(self, v: Array) -> Tails:
        # Where f1(0) is not zero, eta diverges like the logarithm of v.
        v, edges = jnp.maximum(v + 1e-6, self.speeds[0]), jnp.maximum(self.speeds, 1e-6)
        values, cell = jnp.asarray(self.values), jnp.minimum(self._cell(v) + 1, len(edges) - 1)
        low, high = edges[cell - 1], edges[cell]
        here = values[cell] + (values[cell - 1] - values[cell]) * (high - v) / (high - low)
        partial = _under_line(v, high, here, values[cell])
        rest = _under_line(edges[:-1], edges[1:], values[:-1], values[1:])
        beyond = (jnp.append(jnp.cumsum(each[::-1])[::-1], 0.0)[cell] for each in rest)
        return Tails(*map(jnp.add, partial, beyond))


def _under_line(low: Array, high: Array, first: Array, last: Array) -> Tails:
    """The exact integrals from `low` to `high` of a density that goes from `first` to `last`."""
    ratio = (high - low) / low
    terms = [0.0] + [(-1) ** n / (n + 2) for n in range(by_precision(ratio, 7, 15))]
    share = near_zero(ratio, 0.1, lambda r: polynomial(terms, r), lambda r: 1 - jnp.log1p(r) / r)
    eta = first * jnp.log1p(ratio) + (last - first) * share
    return Tails((high - low) * (first + last) / 2, eta)


class _EtaTable(_Table):
    def shape(self, v: Array) -> Array:
        slopes = jnp.diff(self.values) / jnp.diff(self.speeds)
        cell = self._cell(v)
        return jnp.where(cell < 0, 0.0, -v * slopes[jnp.clip(cell, 0, len(slopes) - 1)])

    def _tails(self, v: Array) -> Tails:
        weight = super()._tails(jnp.maximum(v, self.speeds[0])).weight
        return Tails(weight, jnp.interp(v, self.speeds, self.values))


class Blend(Halo):
    """A weighted sum of normalized halos."""

    _detail: ClassVar[int] = 1  # of the parts' integrals

    @property
    @abc.abstractmethod
    def _parts(self) -> list[tuple[Scalar, Halo]]: ...

    @property
    def v_max(self) -> Scalar:
        return jnp.max(jnp.array([halo._reach for _, halo in self._parts]))

    def _finer_settings(self, detail: int) -> dict[str, Any]:
        return {"_detail": detail * self._detail}

    @property
    def _boost_size(self) -> int:
        return sum(halo._refined(self._detail)._boost_size for _, halo in self._parts)

    def _boosted(self) -> Halo:
        halos = [halo._refined(self._detail)._boosted() for _, halo in self._parts]
        return Mixture(halos, jnp.array([weight for weight, _ in self._parts]))

    def _sum(self, quantity: Callable[[Halo], OldNumbers]) -> Array:
        terms = (weight * quantity(halo._refined(self._detail)) for weight, halo in self._parts)
        return sum(terms, jnp.zeros(()))

    def shape(self, v: Array) -> Array:
        return self._sum(lambda halo: normalized_f1(halo, v))

    def _tails(self, v: Array) -> Tails:
        weight = self._sum(lambda halo: normalized_tails(halo, v).weight)
        return Tails(weight, self._sum(lambda halo: normalized_tails(halo, v).eta))

    def _h(self, v: Array) -> Array:
        return self._sum(lambda halo: normalized_h(halo, v))

    def _total(self) -> Array:
        return self._sum(lambda _: 1.0)

    def _eta_in_cells(self, v: Array, width: Array) -> Array:
        return self._sum(lambda halo: eta_in_cells(halo, v, width))


class Mixture(Blend):
    """A sum of `halos`, each holding its share of the WIMPs. `weights` (no unit) are normalized.

    To fit a weight, make it the argument of a model:

    >>> from jaxdm import StandardHalo, Stream
    >>> def with_stream(share):
    ...     return Mixture([StandardHalo(), Stream(400, 20)], [1 - share, share])
    """

    halos: tuple[Halo, ...]
    weights: Array

    def __init__(self, halos: Sequence[Halo], weights: OldNumbers):
        self.halos = tuple(instance(halo, Halo, "each part of a mixture") for halo in halos)
        for halo in self.halos:
            check_shape(halo)
        self.weights = non_negative(weights, "a mixture's weights")
        if np.shape(self.weights) != (len(self.halos),):
            raise InputError(f"a mixture of {len(self.halos)} halos needs as many weights")
        if not is_traced(self.weights):
            positive(self.weights.sum(), "the sum of a mixture's weights")

    @property
    def cells(self) -> int:  # type: ignore[override]
        return max(halo.cells for halo in self.halos)

    @property
    def _harmonics(self) -> int:  # type: ignore[override]
        return max(halo._harmonics for halo in self.halos)

    @property
    def _is_closed(self) -> bool:  # type: ignore[override]
        return all(halo._is_closed for halo in self.halos)

    @property
    def _is_quick_to_date(self) -> bool:  # type: ignore[override]
        return all(halo._is_quick_to_date for halo in self.halos)

    @property
    def _has_boost(self) -> bool:  # type: ignore[override]
        return any(halo._has_boost for halo in self.halos)

    def _interpolating(self, parts: int) -> Halo:
        return self._with(halos=tuple(halo._interpolating(parts) for halo in self.halos))

    def _for_unchecked_use(self) -> Halo:
        return self._with(halos=tuple(halo._for_unchecked_use() for halo in self.halos))

    @property
    def _parts(self) -> list[tuple[Scalar, Halo]]:
        return [(self.weights[i], halo) for i, halo in enumerate(self.halos)]

    def _on(self, day: Array) -> Halo:
        return self._with(halos=tuple(halo._on(day) for halo in self.halos))


class ChebyshevHalo(Halo):
    """f1 ~ v^2 exp(sum of a_n T_n(2 v / v_max - 1)), n >= 1, with speeds in km/s.

    The free-form halo of Kavanagh and Green (arXiv:1303.6868). `coefficients` are a_1, a_2, ...;
    normalization fixes a_0. `ChebyshevHalo.model(n)` is the fit model with parameters a1 to an.
    """

    coefficients: Array
    v_max: Scalar = 1000.0
    cells: ClassVar[int] = 64

    def __init__(self, coefficients: OldNumbers, v_max: Scalar = 1000.0):
        self.coefficients = finite(coefficients, "a Chebyshev coefficient")
        self.v_max = positive(v_max, "v_max")
        if np.ndim(self.coefficients) != 1 or not len(self.coefficients):
            raise InputError("a Chebyshev halo needs a list of at least one coefficient")

    @staticmethod
    def model(terms: int) -> Callable[..., "ChebyshevHalo"]:
        """The model whose parameters are `a1` to `a<terms>`, and `v_max` (1000 km/s)."""
        return _chebyshev_model(whole(terms, "terms"))

    def _series(self, x: Array) -> Array:
        previous, current, total = jnp.ones_like(x), x, jnp.zeros_like(x)
        for n in range(len(self.coefficients)):
            total += self.coefficients[n] * current
            previous, current = current, 2 * x * current - previous
        return total

    def shape(self, v: Array) -> Array:
        peak = self._series(jnp.linspace(-1.0, 1.0, 65)).max()  # keeps exp within range
        x = v / self.v_max
        return x**2 * jnp.exp(self._series(2 * x - 1) - peak)


@functools.cache  # one function per size, which compiled programs know by its identity
def _chebyshev_model(terms: int) -> Callable[..., ChebyshevHalo]:
    names = [f"a{n}" for n in range(1, terms + 1)]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(name, kind) for name in names]
    signature = inspect.Signature([*parameters, inspect.Parameter("v_max", kind, default=1000.0)])

    def chebyshev(*args: Scalar, **kwargs: Scalar) -> ChebyshevHalo:
        given = signature.bind(*args, **kwargs)
        given.apply_defaults()
        return ChebyshevHalo(given.args[:-1], given.args[-1])

    chebyshev.__signature__ = signature  # type: ignore[attr-defined]
    chebyshev.__name__ = chebyshev.__qualname__ = f"chebyshev{terms}"
    return chebyshev
