"""The WIMP mass at which two targets agree on the speed distribution.

The idea is Drees and Shan's (arXiv:0803.4477). Each target gives <v^-1>, <v>, <v^2> and the rate
per exposure; the mass minimizes the chi^2 of their differences. That depends on the mass only
through s = alpha_light / alpha_heavy, so the search runs over s.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.display import Table
from jaxdm.errors import InputError, warn
from jaxdm.estimators import moments as m
from jaxdm.estimators.tally import Tally
from jaxdm.events.events import Events
from jaxdm.numerics import safe_ratio, varying_with
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.nuclei.targets import coherence, mean_mass
from jaxdm.result import Traceable
from jaxdm.status import Status
from jaxdm.tracing import Numbers, Scalar, is_traced, one_of

MASS_RANGE = (3.0, 3000.0)  # GeV
CUTS = ("follow", "paper")
_ORDERS = (-1, 1, 2)
_MOST_ROUNDS = 25
_IMPOSSIBLE = 1e9  # a chi^2
_SUSPECT = 25.0  # another, exceeded by chance once in 65,000

Estimates = tuple[list[Array], list[list[Array]]]


class MassEstimate(Traceable):
    """A WIMP mass in GeV: `best`, and `lo1` to `hi1` where `chi2` rises by less than 1.

    `status` is a `Status` value; it is `ON_BOUND` if `best` is at 3 or at 3000 GeV.
    """

    best: Array
    lo1: Array
    hi1: Array
    chi2: Array
    status: Array

    def _table(self) -> Table:
        row = ("mass", float(self.best), float(self.lo1), float(self.hi1), "GeV")
        status = Status(int(self.status)).text
        note = f"{status}; chi^2 = {float(self.chi2):.3g} for 3 degrees of freedom"
        header = ("parameter", "best", "68% from", "to", "unit")
        return Table("WIMP mass from two targets", header, [row], [note])


def reconstruct_mass(
    events: Sequence[Events | Numbers],
    detectors: Sequence[Detector],
    *,
    first_bin: Scalar | None = None,
    cuts: str = "follow",
) -> MassEstimate:
    """The WIMP mass in GeV from the energies in keV of two detectors, with no halo model.

    The ratio of the detectors' exposures matters. `first_bin`, in keV, is where the spectrum at
    threshold is measured: a tenth of the range by default. Both targets must cover the same
    speeds. With `cuts="follow"` their cuts move with each trial mass. With `cuts="paper"` only the
    light target's upper cut moves, between minimizations; its interval is too narrow.
    """
    detectors = check_pair(detectors, cuts)
    if not isinstance(events, list | tuple) or len(events) != 2:
        raise InputError("the mass needs the events of two detectors, as a list of two")
    widths = [m.first_bin_for(detector, first_bin) for detector in detectors]
    checked = [m.checked_events(*pair) for pair in zip(events, detectors, strict=True)]
    estimate = estimate_mass(checked, detectors, widths, cuts)
    m.require_events(estimate.status)
    if not is_traced(estimate) and estimate.chi2 > _SUSPECT:
        warn(
            f"the two targets agree at no mass (chi^2 = {float(estimate.chi2):.3g} for 3 degrees "
            "of freedom): check their exposures, thresholds, efficiencies and backgrounds"
        )
    return estimate


def check_pair(detectors: Sequence[Detector], cuts: str) -> tuple[Detector, ...]:
    one_of(cuts, CUTS, "mass cuts")
    detectors = as_detectors(detectors)
    if len(detectors) != 2:
        raise InputError(f"the two-target mass needs two detectors, not {len(detectors)}")
    light, heavy = sorted(mean_mass(detector.target) for detector in detectors)
    if heavy < 1.2 * light:
        names = " and ".join(detector.target.name for detector in detectors)
        raise InputError(f"{names} are too alike to fix the mass: use a light and a heavy target")
    return detectors


@compiled
def estimate_mass(
    events: Sequence[Events], detectors: Sequence[Detector], widths: Sequence[Scalar], cuts: str
) -> MassEstimate:
    sides = sorted(map(_Side, events, detectors, widths), key=lambda side: side.mass)
    light, heavy = sides
    bounds = [kinematics.alpha(w, light.mass) / kinematics.alpha(w, heavy.mass) for w in MASS_RANGE]
    search = _following_cuts if cuts == "follow" else _paper_cuts
    ratios, chi2, status = search(light, heavy, bounds)
    # Invert s = sqrt(M_heavy / M_light) (m + M_light) / (m + M_heavy).
    t = ratios * (light.mass / heavy.mass) ** 0.5
    best, lo1, hi1 = jnp.clip((t * heavy.mass - light.mass) / (1 - t), *MASS_RANGE)
    on_bound = (best < 1.001 * MASS_RANGE[0]) | (best > 0.999 * MASS_RANGE[1])
    return MassEstimate(best, lo1, hi1, chi2, jnp.maximum(status, on_bound.astype(jnp.int32)))


class _Side(eqx.Module):
    events: Events
    detector: Detector
    width: Scalar

    @property
    def mass(self) -> float:
        return mean_mass(self.detector.target)

    @property
    def sensitivity(self) -> Scalar:
        return self.detector.exposure * float(coherence(self.detector.target).sum())

    def prepared(self) -> tuple[Callable[[Scalar], m.Sums], m.Edge]:
        """The sums below any cut, and the boundary term at the threshold."""
        below, low = m.summing(_ORDERS, self.events, self.detector), self.detector.q_min
        return below, m.edge_term(below(low + self.width), self.detector, low, self.width)


@jax.jit
def _chi2(s: Array, light: Estimates, heavy: Estimates, sensitivity: Scalar) -> Array:
    """d^T (C_light + C_heavy)^-1 d, with each entry in units of the heavy target's value."""
    factors = (1 / s, s, s * s, sensitivity / s)
    t = [f * safe_ratio(a, b) for f, a, b in zip(factors, light[0], heavy[0], strict=True)]
    d = [ratio - 1 for ratio in t]
    c = [[light[1][i][j] * t[i] * t[j] + heavy[1][i][j] for j in range(i + 1)] for i in range(4)]
    chi2 = jnp.zeros_like(s)
    for k in range(4):  # Gaussian elimination
        inverse = 1 / jnp.maximum(c[k][k], 1e-12)
        chi2 += d[k] * d[k] * inverse
        for i in range(k + 1, 4):
            d[i] -= c[i][k] * inverse * d[k]
            for j in range(k + 1, i + 1):
                c[i][j] -= c[i][k] * inverse * c[j][k]
    return jnp.where(chi2 < _IMPOSSIBLE, chi2, _IMPOSSIBLE)


def _minimize(
    chi2: Callable[[Array], Array], bounds: Sequence[float], points: int, zooms: int
) -> tuple[Array, Array]:
    """The minimum's place and the outermost places where chi^2 is 1 higher; and its value."""
    index = np.arange(points, dtype=np.int32)

    def zoom(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (start, stop), _, _ = state
        step = (stop - start) / (points - 1)
        values = chi2(start + step * index.astype(float))
        least = values.min()
        best = jnp.where(values <= least, index, 0).max()
        first = jnp.where(values <= least + 1, index, points).min()
        last = jnp.where(values <= least + 1, index, 0).max()
        middle = jnp.clip(best, 1, points - 2)
        near = jnp.stack([middle - 1, middle, middle + 1, first - 1, first, last, last + 1])
        a, b, c, before, at_first, at_last, after = values[jnp.clip(near, 0, points - 1)]
        curvature = a - 2 * b + c
        vertex = jnp.where(curvature > 0, middle + safe_ratio(a - c, 2 * curvature), best)
        low = first - safe_ratio(least + 1 - at_first, before - at_first)
        high = last + safe_ratio(least + 1 - at_last, after - at_last)
        found = jnp.stack([jnp.clip(vertex, low, high), low, high])
        bracket = jnp.clip(jnp.stack([first - 1, last + 1]), 0, points - 1).astype(float)
        return start + step * bracket, start + step * found, least

    start = (jnp.array(bounds), jnp.zeros(3), jnp.zeros(()))
    return jax.lax.fori_loop(0, zooms, zoom, start)[1:]


def _paper_cuts(light: _Side, heavy: _Side, bounds: Sequence[float]) -> tuple[Array, Array, Array]:
    (light_sums, light_edge), (heavy_below, heavy_edge) = light.prepared(), heavy.prepared()
    heavy_sums = heavy_below(heavy.detector.q_max)
    fixed = m.relative_moments(_ORDERS, heavy_sums, heavy_edge)
    sensitivity = light.sensitivity / heavy.sensitivity

    def one_round(state: tuple) -> tuple:
        rounds, cut, _, (before, _, _) = state
        sums = light_sums(cut)
        moving = m.relative_moments(_ORDERS, sums, light_edge)
        s, chi2 = _minimize(lambda s: _chi2(s, moving, fixed, sensitivity), bounds, 32, 2)
        cut = jnp.minimum(light.detector.q_max, heavy.detector.q_max / s[0] ** 2)
        status = m.sums_status(light.events, sums, light_edge)
        return rounds + 1, cut, s[0] != before[0], (s, chi2, status)

    nothing = (jnp.zeros(3), jnp.zeros(()), jnp.int32(0))
    s, chi2, status = jax.lax.while_loop(
        lambda state: state[2] & (state[0] < _MOST_ROUNDS),
        one_round,
        varying_with(light_edge.value, (0, light.detector.q_max, True, nothing)),
    )[-1]
    return s, chi2, jnp.maximum(status, m.sums_status(heavy.events, heavy_sums, heavy_edge))


def _following_cuts(
    light: _Side, heavy: _Side, bounds: Sequence[float]
) -> tuple[Array, Array, Array]:
    tallies = [Tally(_ORDERS, side.events, side.detector) for side in (light, heavy)]

    def estimates(side: _Side, tally: Tally, low: Array, high: Array) -> tuple[Estimates, Array]:
        width = jnp.clip(high - low, 1e-3 * side.width, side.width)
        edge = m.edge_term(tally.between(low, low + width), side.detector, low, width)
        sums = tally.between(low, high)
        return m.relative_moments(_ORDERS, sums, edge), m.sums_status(side.events, sums, edge)

    def chi2(s: Array) -> Array:
        # The speeds that both targets cover, as energies in the heavy one.
        low = jnp.maximum(heavy.detector.q_min, light.detector.q_min * s**2)
        high = jnp.minimum(heavy.detector.q_max, light.detector.q_max * s**2)
        of_light, light_status = estimates(light, tallies[0], low / s**2, high / s**2)
        of_heavy, heavy_status = estimates(heavy, tallies[1], low, high)
        value = _chi2(s, of_light, of_heavy, light.sensitivity / heavy.sensitivity)
        return jnp.where(light_status + heavy_status == 0, value, _IMPOSSIBLE)

    s, least = _minimize(jax.vmap(chi2), bounds, 48, 3)
    status = jnp.where(least < _IMPOSSIBLE, Status.CONVERGED, Status.TOO_FEW_EVENTS)
    overflow = light.events.overflow | heavy.events.overflow
    return s, least, jnp.where(overflow, Status.OVERFLOW, status).astype(jnp.int32)
