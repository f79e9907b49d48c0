"""A weighted sum of halos.

A halo's `shape` s(u) is its speed distribution f1 before it is normalized. Rates need three of its
integrals, which are later divided by `_total`, the integral of s over all speeds:

    weight(v) = integral of s(u) du                   over u > v
    eta(v)    = integral of s(u) / u du               over u > v
    h(v)      = integral of s(u) (u^2 - v^2) / u du   over u > v

`_tails` gives the first two, and `_h` the third.

A "boost" is the integral over directions that turns a distribution of Galactic velocities into one
of speeds in the Earth's frame.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.halos.checks import check_shape
from jaxdm.physics.halos.halo import (
    Halo,
    eta_in_cells,
    normalized_f1,
    normalized_h,
    normalized_tails,
)
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.stand_ins import ClassAttributes
from jaxdm.quantities.checks import instance_of, non_negative, positive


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
