"""One mass's likelihood: Poisson counts in a few bins, with Gaussian constraints.

The parameters are the signal's nominal events, and then those that are uncertain. One that changes
a shape is in steps from its nominal value, and each bin's logarithm is interpolated in it.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.inference.likelihoods.design import Design
from jaxdm.inference.likelihoods.instruments import EFFICIENCY_SCALE
from jaxdm.limits.signals import Signals, nominal, shaping_names
from jaxdm.numerics import dot, safe_ratio

BINS = 32
FAINTEST = 1e-9  # events in a bin
_MOST_CHANGE = 1e3  # of a bin in one step


class Model(eqx.Module):
    """`shapes` has a row for the signal and for each background.

    Attributes:
        odd, even: for each shaping parameter, the change of each shape's logarithm.
        scaled: for each other parameter, the shapes and bins that it multiplies.
        start, low, high, precision: each parameter's nominal value, bounds and constraint.
        centres: those of the constraints, as they were measured.
        size: the signal's events at the design's cross section or strength.
    """

    shapes: Array
    odd: Array
    even: Array
    start: Array
    low: Array
    high: Array
    precision: Array
    centres: Array
    counts: Array
    size: Array
    scaled: tuple[tuple[int, tuple[bool, ...]], ...] = eqx.field(static=True)

    def expected(self, x: Sequence[Array]) -> Array:
        parts = [*self.shapes]
        for value, (shape, bins) in zip(x, self.scaled, strict=False):
            parts[shape] *= value if all(bins) else jnp.where(np.array(bins), value, 1.0)
        for value, odd, even in zip(x[len(self.scaled) :], self.odd, self.even, strict=True):
            bend = math.sqrt(2) * value**2 * jax.lax.rsqrt(1 + value**2)  # linear far out
            parts = [
                p * jnp.exp(value * a + bend * b) for p, a, b in zip(parts, odd, even, strict=True)
            ]
        return sum(parts, jnp.asarray(FAINTEST))


def _merging(signal: Array, backgrounds: Array, count: int) -> Array:
    """From narrow bins to so many, half by the signal's quantiles and half by the backgrounds'."""
    shares = safe_ratio(backgrounds, backgrounds.sum(axis=1, keepdims=True)).sum(axis=0)
    mixed = safe_ratio(signal, signal.sum()) + safe_ratio(shares, shares.sum())
    # The root gives the tails more bins, where the ratio of the two changes most.
    weights = jax.lax.stop_gradient(safe_ratio(mixed, mixed.sum()))
    weights = weights + safe_ratio(jnp.sqrt(weights), jnp.sqrt(weights).sum())
    label = jnp.floor((jnp.cumsum(weights) - weights / 2) * (count / 2))
    last = jnp.max(label, where=mixed > 0, initial=0.0)
    return (
        jnp.minimum(label, jnp.minimum(last, count - 1))[:, None] == np.arange(count)[None]
    ).astype(float)


def _of_mass(
    design: Design,
    signals: Signals,
    signal: list[Array],
    counts: list[Array],
    bins: list[int | None],
) -> Model:
    space, instruments = design.space, design.instruments
    shapes, seen, first = [], [], 1
    total = 1 + sum(len(each.backgrounds) for each in instruments)
    for own, backgrounds, events, count in zip(
        signal, signals.backgrounds, counts, bins, strict=True
    ):
        rest = total - first - backgrounds.shape[1]
        rows = jnp.concatenate(
            [own[:, None], jnp.pad(backgrounds, [(0, 0), (first - 1, rest), (0, 0)])], axis=1
        )
        merging = jnp.eye(len(events)) if count is None else _merging(own[0], backgrounds[0], count)
        shapes.append(dot(rows, merging))
        seen.append(dot(events, merging))
        first += backgrounds.shape[1]
    variants, shaping = jnp.concatenate(shapes, axis=2), shaping_names(design)
    ratios = jnp.where(variants[:1] > 0, safe_ratio(variants[1:], variants[:1]), 1.0)
    up, down = jnp.split(jnp.log(jnp.clip(ratios, 1 / _MOST_CHANGE, _MOST_CHANGE)), 2)

    names = ["", *(name for each in instruments for name in each.backgrounds)]
    size, totals = variants[0, 0].sum(), jnp.concatenate(signals.totals)
    events = jnp.append(size, totals)
    is_scaled = np.array([name in ("", *space.names) for name in names])
    centre, step = nominal(space)
    ends: Any = [space.values(u) for u in (centre, 0 * centre, 0 * centre + 1)]
    scaled: list[Any] = [(0, (True,))]
    table: list[Any] = [(0.0, 0.0, jnp.inf, 0.0, 0.0)]
    for name in (name for name in space.names if name not in shaping):
        sets = [name in each.scale_names(EFFICIENCY_SCALE) for each in instruments]
        where = tuple(np.repeat(sets, [len(each) for each in seen]).tolist())
        scaled.append((names.index(name), (True,)) if name in names else (0, where))
        (mean,), (precision,) = space.gaussians([name])
        start, low, high = (end[name] for end in ends)
        if name in names:  # without a constraint, the detector's own background is nominal
            start = jnp.where(precision > 0, start, jnp.clip(events[names.index(name)], low, high))
        table.append((start, low, high, precision, mean))
    for i in map(space.names.index, shaping):
        low, high, mean = ((u - centre[i]) / step[i] for u in (0.0, 1.0, space.centres[i]))
        table.append((0.0, low, high, safe_ratio(step[i], space.widths[i]) ** 2, mean))
    return Model(
        safe_ratio(variants[0], jnp.where(is_scaled, events, 1.0)[:, None]),
        (up - down) / 2,
        (up + down) / 2,
        **dict(
            zip(("start", "low", "high", "precision", "centres"), jnp.array(table).T, strict=True)
        ),
        counts=jnp.concatenate(seen),
        size=size,
        scaled=tuple(scaled),
    )


@compiled
def make_models(
    design: Design, signals: Signals, counts: list[Array], bins: list[int | None]
) -> Model:
    """A model for each mass, along a first axis. Data sets with `bins` are merged into so many."""
    return jax.vmap(lambda signal: _of_mass(design, signals, signal, counts, bins), 1)(
        signals.signal
    )
