"""A cheap stand-in for the event-level likelihood, which only finds where to start the real one."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.events.events import accumulate
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.likelihood import Derivatives, Sketch
from jaxdm.inference.likelihoods.poisson import Counts
from jaxdm.inference.parameters.space import Space, Values
from jaxdm.numerics import TINY, apply, dot, invert, safe_ratio

_GUESS_ROUNDS, _MERGED = 6, 4
_SMOOTH_GROUPS = 64


class Condensed(Sketch):
    """Each data set's events in a few groups, and if `rough` an element's isotopes at one speed."""

    groups: Counts
    rough: bool = eqx.field(static=True)

    @property
    def events(self) -> Array:
        return self.groups.counts.sum()

    def derivatives(self, space: Space, u: Array) -> Derivatives:
        score = self.groups.score(space, u, self.rough)
        return score.value, score.gradient, -score.information

    def guess(self, space: Space, values: Values) -> tuple[Values, Array]:
        """Share the events between the free amplitudes, which the rates are linear in."""
        sizes = self.groups.predictors[0].instrument.scattering.sizes
        if len(sizes) == 1:  # the middle of its range may be zero
            values = values | {sizes[0]: space.axis(sizes[0]).value(0.6)}
        signal = ["cross_section"] * ("cross_section" in space.names or bool(sizes))
        free = signal + [name for name in self._backgrounds if name in space.names]
        predictions = self.groups.predictions(space, values, self.rough)

        def linear(amplitudes: Values) -> tuple[Array, Array]:
            return self.groups.expected(predictions, values | amplitudes)

        best = self._amplitudes(space, free, linear) if free else {}
        best = {k: space.clipped(k, v) if k in space.names else v for k, v in best.items()}
        if sizes:  # what would be the cross section goes into the couplings
            factor = jnp.sqrt(jnp.maximum(best["cross_section"], TINY))
            scaled = {name: space.clipped(name, factor * values[name]) for name in sizes}
            new, old = (jnp.abs(jnp.stack([x[k] for k in sizes])).max() for x in (scaled, values))
            best |= scaled | {"cross_section": safe_ratio(new, old) ** 2}
        value = self.groups.log(*linear(best))
        return {name: best[name] for name in best if name in space.names}, value

    def _amplitudes(self, space: Space, free: list[str], linear: Callable) -> Values:
        none, data = dict.fromkeys(free, jnp.zeros(())), self.groups
        (rest, _), slope = jax.linearize(linear, none)
        shapes, totals = zip(*(slope(none | {name: jnp.ones(())}) for name in free), strict=True)
        if all(each.instrument.modulated for each in data.predictors):  # least squares
            weighted = shapes[0] * data.precision
            return {free[0]: safe_ratio(dot(weighted, data.measured), dot(weighted, shapes[0]))}
        sizes = jnp.maximum(jnp.stack(totals) + dot(jnp.stack(shapes), data.is_bin), TINY)
        priors = space.gaussians([name for name in free if name in space.names])
        mean, precision = (jnp.pad(x, (len(free) - len(x), 0)) for x in priors)
        events = self._shared(rest, jnp.stack(shapes) / sizes[:, None], mean, precision, sizes)
        return dict(zip(free, events / sizes, strict=True))

    @property
    def _backgrounds(self) -> list[str]:
        return [name for each in self.groups.predictors for name in each.instrument.backgrounds]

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
        size, padding = len(shapes), (0, -len(counts) % _MERGED)
        wide = jnp.pad(counts, padding).reshape(-1, _MERGED)
        counts, shares = wide.sum(axis=1), safe_ratio(wide, wide.sum(axis=1, keepdims=True))
        others, *merged = (
            sum(jnp.pad(x, padding)[i::_MERGED] * shares[:, i] for i in range(_MERGED))
            for x in (rest, *shapes)
        )
        pairs, symmetric = np.triu_indices(size), np.zeros((size, size), int)
        symmetric[pairs] = symmetric[pairs[::-1]] = np.arange(len(pairs[0]))

        def improve(_: Array, events: Array) -> Array:
            parts, amplitudes = [events[i] * merged[i] for i in range(size)], events / sizes
            inverse = safe_ratio(1.0, sum(parts, others))
            shares = [part * inverse for part in parts]
            products = [shares[i] * shares[j] for i, j in zip(*pairs, strict=True)]
            sums = jnp.stack([dot(each, counts) for each in shares + products])
            stiffness = precision * amplitudes
            slope = sums[:size] + 1 - events - stiffness * (amplitudes - mean)
            inverse, _ = invert(sums[size + symmetric] + jnp.diag(1 + stiffness * amplitudes))
            step = apply(inverse, slope)
            return events * (1 + step / jnp.maximum(-1.25 * step.min(), 1.0))

        return jax.lax.fori_loop(0, _GUESS_ROUNDS, improve, start)


def grouped(data: DataSet, groups: int) -> tuple[Array, Array, None]:
    """The mean energies and the counts of groups that widen linearly up to the highest event.

    The log rate is close to linear in energy, so counting a group at its mean loses little. The
    highest event is a group of its own, since it decides whether a mass is possible at all.
    """
    highest = data._highest

    def sums(energy: Array, used: Array) -> Array:
        rows = jnp.stack([used, used * energy], axis=1)
        return jnp.zeros((groups, 2)).at[_group(data, energy, highest, groups)].add(rows)

    counts, total = accumulate(sums, data.events, data.detector.q_min, data.detector.q_max).T
    return _mean_energy(data, total, counts), counts, None


def smooth_rate(data: DataSet, energy: Array) -> Array:
    """The events per keV near each energy, roughly. It is never zero."""
    low, highest = data.detector.q_min, data._highest
    counts = grouped(data, _SMOOTH_GROUPS)[1]
    widths = (highest - low) * (2 * np.arange(_SMOOTH_GROUPS) + 1) / (_SMOOTH_GROUPS - 1) ** 2
    rates = (counts + 1) / jnp.where(widths > 0, widths, 1.0)
    return rates[_group(data, energy, highest, _SMOOTH_GROUPS)]


def _group(data: DataSet, energy: Array, highest: Array, groups: int) -> Array:
    low = data.detector.q_min
    position = jnp.sqrt(safe_ratio(energy - low, highest - low)) * (groups - 1)
    index = jnp.where(energy < highest, jnp.minimum(position, groups - 2), groups - 1)
    return index.astype(jnp.int32)


def _mean_energy(data: DataSet, total: Array, counts: Array) -> Array:
    low, high = data.detector.q_min, data.detector.q_max
    mean = jnp.clip(safe_ratio(total, counts), low, data._highest)
    return jnp.where(counts > 0, mean, (low + high) / 2)
