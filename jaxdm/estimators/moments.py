"""The moments <v^n> of the speed distribution, from sums over events.

Between two cuts, M_n = 2 Q_low^((n+1)/2) r / F^2(Q_low) + (n + 1) I_n, where I_n sums
Q^((n-1)/2) / F^2 and r is the spectrum at the lower cut, found from the slope in the first bin.
Then <v^n> = alpha^n M_n / M_0. Errors follow from cov(sum g, sum h) = sum g h.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_ratio, safe_sqrt
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.estimators import weights
from jaxdm.estimators.moment_sums import COUNT, Sums, summing
from jaxdm.estimators.slopes import shift, solve_slope
from jaxdm.estimators.subtraction import Background, checked_background, subtracting
from jaxdm.events.events import Events, as_events, report_outside
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.quantities.checks import as_float, instance, positive, whole
from jaxdm.results.display import Table
from jaxdm.results.result import Storable, Traceable
from jaxdm.results.status import Status


class Edge(NamedTuple):
    """2 r / F^2 at the lower cut, and the a, b with which an event moves it by w (a + b Q)."""

    root: Array  # of the cut's energy
    value: Array
    a: Array
    b: Array
    sums: Sums
    slope: Array  # of the spectrum's logarithm, in 1 / keV
    filled: Array


def _exponential(sums: Sums, low: Scalar, width: Scalar) -> tuple[Array, Array, Array]:
    """Whether a bin's sums fix an exponential; and its events and mean energy, or stand-ins."""
    total, energy = sums[1, 0, 0], sums[1, 0, 2]
    filled = (sums[COUNT] > 1.5) & (energy > low * total) & (energy < (low + width) * total)
    total = jnp.where(filled, total, 1.0)
    return filled, total, jnp.where(filled, energy / total, low + width / 2)


def _end_rate(total: Array, width: Scalar, x: Array) -> Array:
    """An exponential at its bin's lower end, N k / expm1(k width). -x gives the upper end."""
    return total / width * jnp.exp(-x * (1 + shift(x)))


def edge_term(sums: Sums, detector: Detector, low: Scalar, width: Scalar) -> Edge:
    """The boundary term, from the sums in the first bin, [low, low + width]."""
    (filled, total, mean), half = _exponential(sums, low, width), width / 2
    offset = (mean - low) / half - 1
    x, dx_doffset = solve_slope(offset)
    value = 2 * _end_rate(total, width, x) / weights.form_factor(jnp.asarray(low), detector)
    # The rate's logarithm changes with x by -(1 + offset).
    b = -value * (1 + offset) * dx_doffset / (half * total)
    return Edge(safe_sqrt(low), value, value / total - b * mean, b, sums, x / half, filled)


def _moment(n: int, sums: Sums, edge: Edge) -> Array:
    return edge.root ** (n + 1) * edge.value + (n + 1) * sums.get((1, 1, n - 1), 0.0)


def stretch_slopes(
    orders: Sequence[int],
    sums: Sums,
    edge: Edge,
    upper: Sums,
    detector: Detector,
    low: Array,
    high: Array,
) -> list[Array]:
    """How the logarithms of `relative_moments` change with that of a factor on both cuts.

    This is the trend without the noise of single events. With e = spectrum / F^2, M_n changes by
    2 Q^((n+3)/2) de/dQ at the lower cut and (n + 1) Q^((n+1)/2) e at the upper one. That e is
    from an exponential through the sums in the `upper` half of the range.
    """
    middle, width = (low + high) / 2, (high - low) / 2
    filled, total, mean = _exponential(upper, middle, width)
    rate = _end_rate(total, width, -solve_slope(2 * (mean - middle) / width - 1)[0])
    at_high = jnp.where(filled, rate, 0.0) / weights.form_factor(high, detector)
    form, dform = jax.jvp(lambda q: weights.form_factor(q, detector), (low,), (low,))
    at_low = edge.value * (edge.slope * low - dform / form)

    def of(n: int) -> Array:
        change = edge.root ** (n + 1) * at_low + (n + 1) * jnp.sqrt(high) ** (n + 1) * at_high
        return safe_ratio(change, _moment(n, sums, edge))

    return [*(of(n) - of(0) for n in orders), -of(0)]


@functools.partial(jax.jit, static_argnums=0)
def relative_moments(
    orders: Sequence[int], sums: Sums, edge: Edge
) -> tuple[list[Array], list[list[Array]]]:
    """M_n / M_0 for each order and then 1 / M_0, with the covariance of their logarithms.

    Lists of scalars, unlike small matrices, vectorize over experiments and trial masses.
    """
    every, first = (0, *orders), edge.sums
    lift = {n: edge.root ** (n + 1) for n in every}
    moment = {n: _moment(n, sums, edge) for n in every}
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

    def log_covariance(n: int | None, m: int | None) -> OldNumbers:
        return 0.0 if n is None or m is None else pairs[frozenset((n, m))]

    names, c = (*orders, None), log_covariance
    covariance = [[c(n, m) - c(n, 0) - c(0, m) + c(0, 0) for m in names] for n in names]
    return [*(moment[n] * inverse[0] for n in orders), inverse[0]], covariance


def sums_status(events: Events, sums: Sums, edge: Edge) -> Array:
    enough = (sums[COUNT] > weights.FEWEST_EVENTS - 0.5) & edge.filled
    for key in sums:  # a subtracted background can leave nothing
        enough &= sums[key] > 0 if key[:2] == (1, 1) else True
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


def checked_events(events: Events | OldNumbers, detector: Detector) -> Events:
    events = as_events(events)
    weights.check_count(report_outside(events, detector.q_min, detector.q_max), detector)
    weights.check_threshold(events, detector)
    return events._padded()


def require_events(status: Array) -> None:
    if not is_traced(status) and int(status) == Status.TOO_FEW_EVENTS:
        raise InputError(
            "too few events in the first bin or between the cuts, less any background: widen them"
        )


class Moments(Traceable, Storable):
    """`values` of <v^n> in (km/s)^n for each n in `orders`, their `covariance` and a `status`."""

    orders: tuple[int, ...] = eqx.field(static=True)
    values: Array
    covariance: Array
    status: Array

    def table(self) -> Table:
        sigma = np.sqrt(np.diag(self.covariance))
        entries = zip(self.orders, self.values.tolist(), sigma.tolist(), strict=True)
        rows = [(f"<v^{n}>", value, error, f"(km/s)^{n}") for n, value, error in entries]
        return Table(
            "Moments of the speed distribution", ("moment", "value", "sigma", "unit"), rows
        )


def moments(
    events: Events | OldNumbers,
    detector: Detector,
    wimp_mass: Scalar,
    orders: Sequence[int] = (-1, 1, 2),
    *,
    first_bin: Scalar | None = None,
    subtract_background: bool | None = None,
    interaction: Interaction | None = None,
) -> Moments:
    """The moments <v^n> in (km/s)^n, for whole n >= -1, from measured energies in keV.

    They are those of the WIMPs fast enough to reach q_min, and count WIMPs that can pass q_max
    only in part. `wimp_mass` is in GeV; `first_bin` in keV, a tenth of the range by default.
    `subtract_background` and `interaction` are as in `reconstruct`.
    """
    orders = tuple(whole(n, "a moment's order", least=-1) for n in orders)
    detector = weights.seen_through(detector, interaction)
    width = first_bin_for(detector, first_bin)
    mass = positive(wimp_mass, "the WIMP mass")
    subtract, events = (
        subtracting(subtract_background, [detector]),
        checked_events(events, detector),
    )
    background = checked_background(events, detector, detector.q_max) if subtract else None
    result = _moments(events, detector, mass, orders, width, background)
    require_events(result.status)
    return result


@compiled
def _moments(
    events: Events,
    detector: Detector,
    wimp_mass: Scalar,
    orders: tuple[int, ...],
    width: Scalar,
    background: Background | None,
) -> Moments:
    low = detector.q_min
    below = summing(orders, events, detector, background)
    edge, sums = edge_term(below(low + width), detector, low, width), below(detector.q_max)
    ratios, of_logs = relative_moments(orders, sums, edge)
    alpha = kinematics.alpha(wimp_mass, mean_mass(detector.target))
    values = jnp.stack([alpha**n * ratio for n, ratio in zip(orders, ratios, strict=False)])
    covariance = jnp.outer(values, values) * jnp.array(of_logs)[:-1, :-1]
    return Moments(orders, values, covariance, sums_status(events, sums, edge))
