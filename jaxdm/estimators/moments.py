"""The moments <v^n> of the speed distribution, from sums over events.

Between two cuts, M_n = 2 Q_low^((n+1)/2) r / F^2(Q_low) + (n + 1) I_n, where I_n sums
Q^((n-1)/2) / F^2 and r is the spectrum at the lower cut, found from the slope in the first bin.
Then <v^n> = alpha^n M_n / M_0. Errors follow from cov(sum g, sum h) = sum g h.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.display import Table
from jaxdm.errors import InputError
from jaxdm.estimators import weights
from jaxdm.estimators.slopes import shift, solve_slope
from jaxdm.events.events import Events, as_events, report_outside, sums_below
from jaxdm.numerics import safe_ratio, safe_sqrt
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.result import Traceable
from jaxdm.status import Status
from jaxdm.tracing import Numbers, Scalar, as_float, instance, is_traced, positive, whole

Key = tuple[int, int, int]
"""(i, j, p) names the sum over events of w^i Q^(p/2) / F^(2 j), with w = 1 / efficiency."""
Sums = dict[Key, Array]
COUNT = (0, 0, 0)


class Edge(NamedTuple):
    """2 r / F^2 at the lower cut, and the a, b with which an event moves it by w (a + b Q)."""

    root: Array  # of the cut's energy
    value: Array
    a: Array
    b: Array
    sums: Sums


def needed_keys(orders: Sequence[int]) -> list[Key]:
    """The sums that these moments need, between the cuts or in the first bin."""
    powers = [n - 1 for n in (0, *orders) if n != -1]
    between = {(1, 1, p) for p in powers} | {(2, 2, p + q) for p in powers for q in powers}
    mixed = {(2, 1, p + extra) for p in powers for extra in (0, 2)}
    return sorted({COUNT, (1, 0, 0), (1, 0, 2), (2, 0, 0), (2, 0, 2), (2, 0, 4), *between, *mixed})


class Terms(eqx.Module):
    """What each event adds to the sums. Without an efficiency, many sums are the same."""

    keys: tuple[Key, ...] = eqx.field(static=True)
    detector: Detector

    def _rows(self) -> dict[Key, Key]:
        weighted = not weights.is_unweighted(self.detector)
        return {(i, j, p): (i * weighted, j, p) for i, j, p in self.keys}

    def _distinct(self) -> list[Key]:
        return sorted(set(self._rows().values()))

    def __call__(self, energy: Array, used: Array) -> Array:
        weight, root = weights.event_weights(energy, used, self.detector), jnp.sqrt(energy)
        inverse_root, inverse_form = 1 / root, 1 / weights.form_factor(energy, self.detector)
        keys = self._distinct()
        factors = {(i, j): used * weight**i * inverse_form**j for i, j in {k[:2] for k in keys}}
        powers = {p: root**p if p >= 0 else inverse_root**-p for p in {k[2] for k in keys}}
        rows = [factors[i, j] * powers[p] for i, j, p in keys]
        return jnp.concatenate([row[None] for row in rows])  # vmap would transpose a stack

    def named(self, totals: Array) -> Sums:
        """The sums by key, from the totals of the rows."""
        rows = dict(zip(self._distinct(), totals, strict=True))
        return {key: rows[row] for key, row in self._rows().items()}


def summing(orders: Sequence[int], events: Events, detector: Detector) -> Callable[[Scalar], Sums]:
    """The sums from q_min up to a cut, as a function of it."""
    terms = Terms(tuple(needed_keys(orders)), detector)
    below = sums_below(terms, events, detector.q_min, detector.q_max)
    return lambda cut: terms.named(below(cut))


def edge_term(sums: Sums, detector: Detector, low: Scalar, width: Scalar) -> Edge:
    """The boundary term, from the sums in the first bin, [low, low + width]."""
    filled, half = sums[COUNT] > 1.5, width / 2
    total = jnp.where(filled, sums[1, 0, 0], 1.0)
    mean = jnp.where(filled, sums[1, 0, 2] / total, low + half)
    offset = (mean - low) / half - 1
    x, dx_doffset = solve_slope(offset)
    # r = N k / expm1(k width), whose logarithm changes with x at the rate -(1 + offset).
    rate = total / width * jnp.exp(-x * (1 + shift(x)))
    value = 2 * rate / weights.form_factor(jnp.asarray(low), detector)
    b = -value * (1 + offset) * dx_doffset / (half * total)
    return Edge(safe_sqrt(low), value, value / total - b * mean, b, sums)


@functools.partial(jax.jit, static_argnums=0)
def relative_moments(
    orders: Sequence[int], sums: Sums, edge: Edge
) -> tuple[list[Array], list[list[Array]]]:
    """M_n / M_0 for each order and then 1 / M_0, with the covariance of their logarithms.

    Lists of scalars, unlike small matrices, vectorize over experiments and trial masses.
    """
    every, first = (0, *orders), edge.sums
    lift = {n: edge.root ** (n + 1) for n in every}
    moment = {n: lift[n] * edge.value + (n + 1) * sums.get((1, 1, n - 1), 0.0) for n in every}
    inverse = {n: safe_ratio(1.0, moment[n]) for n in every}
    a, b = edge.a, edge.b
    own = a * a * first[2, 0, 0] + 2 * a * b * first[2, 0, 2] + b * b * first[2, 0, 4]
    mixed = {
        n: (n + 1) * (a * first[2, 1, n - 1] + b * first[2, 1, n + 1]) if n != -1 else 0.0
        for n in every
    }

    def of_logs(n: int, m: int) -> Array:
        value = lift[n] * lift[m] * own + lift[n] * mixed[m] + lift[m] * mixed[n]
        if -1 not in (n, m):
            value += (n + 1) * (m + 1) * sums[2, 2, n + m - 2]
        return value * inverse[n] * inverse[m]

    pairs = {frozenset((n, m)): of_logs(n, m) for n in every for m in every if n <= m}

    def log_covariance(n: int | None, m: int | None) -> Numbers:
        return 0.0 if n is None or m is None else pairs[frozenset((n, m))]

    names, c = (*orders, None), log_covariance
    covariance = [[c(n, m) - c(n, 0) - c(0, m) + c(0, 0) for m in names] for n in names]
    return [*(moment[n] * inverse[0] for n in orders), inverse[0]], covariance


def sums_status(events: Events, sums: Sums, edge: Edge) -> Array:
    enough = (sums[COUNT] > weights.FEWEST_EVENTS - 0.5) & (edge.sums[COUNT] > 1.5)
    status = jnp.where(enough, Status.CONVERGED, Status.TOO_FEW_EVENTS)
    return jnp.where(events.overflow, Status.OVERFLOW, status).astype(jnp.int32)


def first_bin_for(detector: Detector, first_bin: Scalar | None) -> Scalar:
    """The first bin's width, a tenth of the range unless given, once the detector is checked."""
    low, high = map(as_float, (instance(detector, Detector, "the detector").q_min, detector.q_max))
    span = high - low
    width = span / 10 if first_bin is None else positive(first_bin, "the first bin")
    if not is_traced((width, span)) and width > span:
        raise InputError(f"a first bin of {width:g} keV does not fit a range of {span:g} keV")
    weights.check_detector(detector, detector.q_max, width)
    return width


def checked_events(events: Events | Numbers, detector: Detector) -> Events:
    events = as_events(events)
    weights.check_count(report_outside(events, detector.q_min, detector.q_max), detector)
    weights.check_threshold(events, detector)
    return events


def require_events(status: Array) -> None:
    if not is_traced(status) and int(status) == Status.TOO_FEW_EVENTS:
        raise InputError("too few events in the first bin or between the cuts: widen them")


class Moments(Traceable):
    """`values` of <v^n> in (km/s)^n for each n in `orders`, their `covariance` and a `status`."""

    orders: tuple[int, ...] = eqx.field(static=True)
    values: Array
    covariance: Array
    status: Array

    def _table(self) -> Table:
        sigma = np.sqrt(np.diag(self.covariance))
        entries = zip(self.orders, self.values.tolist(), sigma.tolist(), strict=True)
        rows = [(f"<v^{n}>", value, error, f"(km/s)^{n}") for n, value, error in entries]
        return Table(
            "Moments of the speed distribution", ("moment", "value", "sigma", "unit"), rows
        )


def moments(
    events: Events | Numbers,
    detector: Detector,
    wimp_mass: Scalar,
    orders: Sequence[int] = (-1, 1, 2),
    *,
    first_bin: Scalar | None = None,
) -> Moments:
    """The moments <v^n> in (km/s)^n, for whole n >= -1, from measured energies in keV.

    They are those of the WIMPs fast enough to reach q_min, and count WIMPs that can pass q_max
    only in part. `wimp_mass` is in GeV; `first_bin` in keV, a tenth of the range by default.
    """
    orders = tuple(whole(n, "a moment's order", least=-1) for n in orders)
    width = first_bin_for(detector, first_bin)
    mass = positive(wimp_mass, "the WIMP mass")
    result = _moments(checked_events(events, detector), detector, mass, orders, width)
    require_events(result.status)
    return result


@compiled
def _moments(
    events: Events, detector: Detector, wimp_mass: Scalar, orders: tuple[int, ...], width: Scalar
) -> Moments:
    low = detector.q_min
    below = summing(orders, events, detector)
    edge, sums = edge_term(below(low + width), detector, low, width), below(detector.q_max)
    ratios, of_logs = relative_moments(orders, sums, edge)
    alpha = kinematics.alpha(wimp_mass, mean_mass(detector.target))
    values = jnp.stack([alpha**n * ratio for n, ratio in zip(orders, ratios, strict=False)])
    covariance = jnp.outer(values, values) * jnp.array(of_logs)[:-1, :-1]
    return Moments(orders, values, covariance, sums_status(events, sums, edge))
