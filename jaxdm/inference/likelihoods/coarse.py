"""A cheap stand-in for the event-level likelihood, which only finds where to start the real one."""

import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import TINY, Derivatives, apply, dot, invert, safe_ratio
from jaxdm.inference.likelihoods.joint import Expected, JointLikelihood, joined
from jaxdm.inference.parameters.space import ParameterSpace, Values

_GUESS_ROUNDS, _MERGED = 6, 4
_FEW_SHAPES = 4


class CoarseLikelihood(eqx.Module):
    """Each data set's events in a few groups, and if `rough` an element's isotopes at one speed."""

    groups: JointLikelihood
    rough: bool = eqx.field(static=True)

    @property
    def events(self) -> Array:
        return self.groups.counts.sum()

    def derivatives(self, space: ParameterSpace, u: Array) -> Derivatives:
        score = self.groups.score(space, u, self.rough)
        return score.value, score.gradient, -score.information

    def guess(self, space: ParameterSpace, values: Values) -> tuple[Values, Array]:
        """Share the events between the free amplitudes, which the rates are linear in."""
        sizes = self.groups.interaction_model.sizes
        if len(sizes) == 1:  # the middle of its range may be zero
            values = values | {sizes[0]: space.axis(sizes[0]).value(0.6)}
        signal = ["cross_section"] * ("cross_section" in space.names or bool(sizes))
        free = signal + [name for name in self._backgrounds if name in space.names]
        predictions = self.groups.predictions(space, values, self.rough)

        def linear(amplitudes: Values) -> list[Expected]:
            return self.groups.expected(predictions, values | amplitudes)

        best = self._amplitudes(space, free, linear) if free else {}
        best = {k: space.clipped(k, v) if k in space.names else v for k, v in best.items()}
        if sizes:  # what would be the cross section goes into the couplings
            factor = jnp.sqrt(jnp.maximum(best["cross_section"], TINY))
            scaled = {name: space.clipped(name, factor * values[name]) for name in sizes}
            new, old = (jnp.abs(jnp.stack([x[k] for k in sizes])).max() for x in (scaled, values))
            best |= scaled | {"cross_section": safe_ratio(new, old) ** 2}
        value = self.groups.log(linear(best))
        return {name: best[name] for name in best if name in space.names}, value

    def _amplitudes(self, space: ParameterSpace, free: list[str], linear: Callable) -> Values:
        none, data = dict.fromkeys(free, jnp.zeros(())), self.groups
        rest, slope = jax.linearize(linear, none)

        def of_one(amplitudes: Values) -> tuple[Array, Array]:
            expected = slope(amplitudes)
            return joined([part.rates for part in expected]), data.events(expected)

        shapes, totals = jax.vmap(of_one)(dict(zip(free, jnp.eye(len(free)), strict=True)))
        if not any(block.term.has_counts for block in data.blocks):
            return {free[0]: self._least_squares(rest, shapes[0])}
        sizes = jnp.maximum(totals, TINY)
        priors = space.gaussians([name for name in free if name in space.names])
        mean, precision = (jnp.pad(x, (len(free) - len(x), 0)) for x in priors)
        events = self._shared(
            joined([part.rates for part in rest]), shapes / sizes[:, None], mean, precision, sizes
        )
        return dict(zip(free, events / sizes, strict=True))

    def _least_squares(self, rest: list[Expected], shape: Array) -> Array:
        """The size of one `shape` in Gaussian rows, which one step of Newton's finds."""
        pairs = zip(self.groups.blocks, rest, strict=True)
        slopes = [block.term.slopes(expected.rates) for block, expected in pairs]
        weighted = shape * joined([part.root_curvature for part in slopes])
        pull = dot(shape, joined([part.of_rates for part in slopes]))
        return safe_ratio(pull, dot(weighted, weighted))

    @property
    def _backgrounds(self) -> list[str]:
        scalings = [scaling for block in self.groups.blocks for scaling in block.scalings]
        return [name for scaling in scalings for name in scaling.backgrounds]

    def _shared(
        self, rest: Array, shapes: Array, mean: Array, precision: Array, sizes: Array
    ) -> Array:
        """The events of each shape beside the `rest`, by Newton's steps in their ratios.

        One more event for each keeps it positive. The priors are of events over `sizes`.
        """
        counts = self.groups.counts
        start = jnp.full(len(shapes), (counts.sum() + 1) / len(shapes))
        if not self._backgrounds:
            return start

        # A few wide groups tell the amplitudes well enough.
        padding = (0, -len(counts) % _MERGED)
        wide = jnp.pad(counts, padding).reshape(-1, _MERGED)
        counts, shares = wide.sum(axis=1), safe_ratio(wide, wide.sum(axis=1, keepdims=True))

        def merged(rates: Array) -> Array:
            terms = (jnp.pad(rates, padding)[i::_MERGED] * shares[:, i] for i in range(_MERGED))
            return functools.reduce(operator.add, terms)

        others, parts = merged(rest), jax.vmap(merged)(shapes)

        def improve(_: Array, events: Array) -> Array:
            first, second = _sums_of_shares(events, parts, others, counts)
            amplitudes = events / sizes
            stiffness = precision * amplitudes
            slope = first + 1 - events - stiffness * (amplitudes - mean)
            inverse, _ = invert(second + jnp.diag(1 + stiffness * amplitudes))
            step = apply(inverse, slope)
            return events * (1 + step / jnp.maximum(-1.25 * step.min(), 1.0))

        return jax.lax.fori_loop(0, _GUESS_ROUNDS, improve, start)


def _sums_of_shares(
    events: Array, shapes: Array, others: Array, counts: Array
) -> tuple[Array, Array]:
    """Over all events: each shape's share of the rate, and the product of each two shares."""
    size = len(shapes)
    if size > _FEW_SHAPES:
        parts = events[:, None] * shapes
        shares = parts * safe_ratio(1.0, parts.sum(axis=0) + others)[None]
        return dot(shares, counts), dot(shares * counts[None], shares.T)
    # Written out, a few run faster on a CPU than their small matrices do.
    rows = [events[i] * shapes[i] for i in range(size)]
    inverse = safe_ratio(1.0, sum(rows, others))
    rows = [row * inverse for row in rows]
    pairs, symmetric = np.triu_indices(size), np.zeros((size, size), int)
    symmetric[pairs] = symmetric[pairs[::-1]] = np.arange(len(pairs[0]))
    products = [rows[i] * rows[j] for i, j in zip(*pairs, strict=True)]
    sums = jnp.stack([dot(row, counts) for row in rows + products])
    return sums[:size], sums[size + symmetric]
