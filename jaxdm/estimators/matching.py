"""The ratio s = alpha_light / alpha_heavy at which two targets agree on the moments.

Each gives <v^-1>, <v>, <v^2> and its rate per exposure. Their differences d have the covariance
C = C_light + C_heavy, and depend on the WIMP mass only through s.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import safe_log, safe_ratio, safe_sqrt, varying_with
from jaxdm.backend.types import Scalar
from jaxdm.estimators import moments as m
from jaxdm.estimators.crossings import IMPOSSIBLE, find_root, minimize
from jaxdm.estimators.moment_sums import Sums, summing
from jaxdm.estimators.running_sums import Tally
from jaxdm.estimators.subtraction import Background
from jaxdm.events.events import Events
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.nuclei.targets import coherence, mean_mass
from jaxdm.results.status import Status

_ORDERS = (-1, 1, 2)
_POWERS = (*_ORDERS, -1)  # of s, in the ratio of the two targets' estimates
_MOST_ROUNDS = 25

Estimates = tuple[list[Array], list[list[Array]]]


class Match(NamedTuple):
    """The best s and its interval's ends; and whether that is open below and above."""

    ratios: Array
    chi2: Array
    status: Array
    is_open: Array | None = None


class Side(eqx.Module):
    events: Events
    detector: Detector
    width: Scalar
    background: Background | None

    @property
    def mass(self) -> float:
        return mean_mass(self.detector.target)

    @property
    def sensitivity(self) -> Scalar:
        return self.detector.exposure * float(coherence(self.detector.target).sum())

    def prepared(self) -> tuple[Callable[[Scalar], Sums], m.Edge]:
        """The sums below any cut, and the boundary term at the threshold."""
        low = self.detector.q_min
        below = summing(_ORDERS, self.events, self.detector, self.background)
        return below, m.edge_term(below(low + self.width), self.detector, low, self.width)


def _ratios(s: Array, light: Estimates, heavy: Estimates, sensitivity: Scalar) -> list[Array]:
    """The light target's estimates over the heavy one's."""
    factors = (1 / s, s, s * s, sensitivity / s)
    return [f * safe_ratio(a, b) for f, a, b in zip(factors, light[0], heavy[0], strict=True)]


def _products(c: list[list[Array]], *vectors: list[Array]) -> list[list[Array]]:
    """x^T C^-1 y for each pair of vectors, by Gaussian elimination on C's lower triangle."""
    c, rows = [list(row) for row in c], [list(x) for x in vectors]
    found = [[jnp.zeros_like(x[0]) for _ in rows] for x in rows]
    for k in range(len(c)):
        inverse = 1 / jnp.maximum(c[k][k], 1e-12)
        for x, totals in zip(rows, found, strict=True):
            totals[:] = [
                total + x[k] * y[k] * inverse for total, y in zip(totals, rows, strict=True)
            ]
        for i in range(k + 1, len(c)):
            for x in rows:
                x[i] -= c[i][k] * inverse * x[k]
            for j in range(k + 1, i + 1):
                c[i][j] -= c[i][k] * inverse * c[j][k]
    return found


@jax.jit
def _chi2(s: Array, light: Estimates, heavy: Estimates, sensitivity: Scalar) -> Array:
    """d^T C^-1 d, with each entry in units of the heavy target's value."""
    t = _ratios(s, light, heavy, sensitivity)
    c = [[light[1][i][j] * t[i] * t[j] + heavy[1][i][j] for j in range(i + 1)] for i in range(4)]
    ((chi2,),) = _products(c, [ratio - 1 for ratio in t])
    return jnp.where(chi2 < IMPOSSIBLE, chi2, IMPOSSIBLE)


def paper_cuts(light: Side, heavy: Side, bounds: Sequence[float]) -> Match:
    """Minimize chi^2 at fixed cuts, move the light target's upper cut, and repeat."""
    (light_sums, light_edge), (heavy_below, heavy_edge) = light.prepared(), heavy.prepared()
    heavy_sums = heavy_below(heavy.detector.q_max)
    fixed = m.relative_moments(_ORDERS, heavy_sums, heavy_edge)
    sensitivity = light.sensitivity / heavy.sensitivity

    def one_round(state: tuple) -> tuple:
        rounds, cut, _, (before, _, _) = state
        sums = light_sums(cut)
        moving = m.relative_moments(_ORDERS, sums, light_edge)
        s, chi2 = minimize(lambda s: _chi2(s, moving, fixed, sensitivity), bounds, 32, 2)
        cut = jnp.minimum(light.detector.q_max, heavy.detector.q_max / s[0] ** 2)
        status = m.sums_status(light.events, sums, light_edge)
        return rounds + 1, cut, s[0] != before[0], (s, chi2, status)

    nothing = (jnp.zeros(3), jnp.zeros(()), jnp.int32(0))
    s, chi2, status = jax.lax.while_loop(
        lambda state: state[2] & (state[0] < _MOST_ROUNDS),
        one_round,
        varying_with(light_edge.value, (0, light.detector.q_max, True, nothing)),
    )[-1]
    status = jnp.maximum(status, m.sums_status(heavy.events, heavy_sums, heavy_edge))
    return Match(s, chi2, status)


def following_cuts(light: Side, heavy: Side, bounds: Sequence[float]) -> Match:
    """Cut both targets to the speeds that they share at each s, and solve for a score of zero.

    Events that cross the cuts make d(s) a random walk about its trend. Chi^2 then has false dips,
    which scatter its minimum and narrow the range in which it rises by 1. The score
    g^T C^-1 d / sqrt(g^T C^-1 g) takes the trend g = dd / d ln s from the smooth spectrum instead,
    and is a standard normal variable at the true s, however rough d is.
    """
    tallies = [Tally(_ORDERS, x.events, x.detector, x.background) for x in (light, heavy)]

    def cut(side: Side, tally: Tally, low: Array, high: Array) -> tuple[Sums, m.Edge]:
        width = jnp.clip(high - low, 1e-3 * side.width, side.width)
        edge = m.edge_term(tally.between(low, low + width), side.detector, low, width)
        return tally.between(low, high), edge

    def trend(sums: Sums, edge: m.Edge, low: Array, high: Array) -> list[Array]:
        """Which target's cuts move makes no difference at the true s. The light one's go as
        1 / s^2, and its form factor magnifies the noise less."""
        upper = tallies[0].between((low + high) / 2, high)
        stretched = m.stretch_slopes(_ORDERS, sums, edge, upper, light.detector, low, high)
        return [power - 2 * slope for power, slope in zip(_POWERS, stretched, strict=True)]

    def compared(s: Array) -> tuple[Array, Array]:
        # The speeds that both targets cover, as energies in the heavy one.
        low = jnp.maximum(heavy.detector.q_min, light.detector.q_min * s**2)
        high = jnp.minimum(heavy.detector.q_max, light.detector.q_max * s**2)
        in_light = low / s**2, high / s**2
        of_light, of_heavy = cut(light, tallies[0], *in_light), cut(heavy, tallies[1], low, high)
        a, b = (m.relative_moments(_ORDERS, *each) for each in (of_light, of_heavy))
        d = [*map(safe_log, _ratios(s, a, b, light.sensitivity / heavy.sensitivity))]
        c = [[a[1][i][j] + b[1][i][j] for j in range(i + 1)] for i in range(4)]
        (chi2, along), (_, information) = _products(c, d, trend(*of_light, *in_light))
        score = safe_ratio(along, safe_sqrt(information))
        status = m.sums_status(light.events, *of_light) + m.sums_status(heavy.events, *of_heavy)
        usable = (status == 0) & (chi2 < IMPOSSIBLE) & jnp.isfinite(score)
        return jnp.where(usable, chi2, IMPOSSIBLE), jnp.where(usable, score, 0.0)

    root = find_root(jax.vmap(compared), bounds, 32, 3)
    status = jnp.where(root.unreached[0], Status.ON_BOUND, Status.CONVERGED)
    status = jnp.where(root.chi2 < IMPOSSIBLE, status, Status.TOO_FEW_EVENTS)
    status = jnp.where(light.events.overflow | heavy.events.overflow, Status.OVERFLOW, status)
    return Match(root.places, root.chi2, status.astype(jnp.int32), root.unreached[1:])
