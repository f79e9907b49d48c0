"""Points of f1(v) with their covariance, from the events in overlapping windows."""

import dataclasses
from typing import Any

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
from jaxdm.estimators.bin_sums import background_sums, bin_sums
from jaxdm.estimators.binning import (
    Binning,
    bin_edges,
    check_fits,
    first_width,
    suited,
    window_bins,
)
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.reliability import EnergySample, check_coverage
from jaxdm.estimators.slopes import shift, solve_slope
from jaxdm.estimators.subtraction import Background, checked_background, subtracting
from jaxdm.events.events import Events, as_events, report_outside
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import Target, mean_mass
from jaxdm.quantities.checks import instance, positive, positive_or_infinite
from jaxdm.results.csv_tables import Row
from jaxdm.results.display import Table
from jaxdm.results.inputs import made_from
from jaxdm.results.result import Storable, Traceable
from jaxdm.results.status import Status


class Points(Traceable, Storable):
    """One point of f1 per window. They estimate f1 / Z, with Z the share of the range in eta.

    Attributes:
        v, v_low, v_high: each point's speed and its window's edges, in km/s.
        f1, covariance: in s/km and its square.
        shifted_energy: the energy in keV that each point stands for.
        valid: false for a window of fewer than two events, or with no spectrum left once a
            background is subtracted. Its f1 is 0, and fits leave it out.
        speed_range: the two speeds in km/s between which events were used.
        speed_error: the relative error of all speeds, if the WIMP mass was reconstructed.
        events: the number of events used.
        status: a `Status` value.
    """

    v: Array
    v_low: Array
    v_high: Array
    f1: Array
    covariance: Array
    shifted_energy: Array
    valid: Array
    speed_range: Array
    speed_error: Array | None
    events: Array
    status: Array

    @property
    def sigma(self) -> Array:
        """The standard error of each point, in s/km."""
        if is_traced(self.covariance):
            return safe_sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return jax.device_put(np.sqrt(np.diagonal(np.asarray(self.covariance), 0, -2, -1)))

    def table(self) -> Table:
        columns = (self.shifted_energy, self.v, self.f1, self.sigma)
        rows = np.stack(columns, axis=-1)[np.asarray(self.valid)].tolist()
        header = ("energy [keV]", "v [km/s]", "f1 [s/km]", "sigma [s/km]")
        return Table(f"Points of f1 from {self.events} events", header, rows)

    def _csv_rows(self, **more: float) -> list[Row]:
        """One for each window, with `more` cells that are the same in all."""
        columns = {
            "energy [keV]": self.shifted_energy,
            **{f"{name} [km/s]": getattr(self, name) for name in ("v", "v_low", "v_high")},
            "f1 [s/km]": np.where(self.valid, self.f1, np.nan),
            "sigma [s/km]": np.where(self.valid, np.sqrt(np.diag(self.covariance)), np.nan),
        }
        rows = zip(*map(np.asarray, columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) | more for row in rows]

    def _json_fields(self) -> dict[str, Any]:
        """Those of the valid points."""
        valid = np.asarray(self.valid)
        names = ("v", "f1", "sigma", "v_low", "v_high", "shifted_energy")
        columns = {name: np.asarray(getattr(self, name))[valid] for name in names}
        return columns | {"covariance": np.asarray(self.covariance)[np.ix_(valid, valid)]}


def top_energy(detector: Detector, wimp_mass: Scalar, v_max: Scalar) -> Scalar:
    """Where the bins end: at q_max, or at the kinematic endpoint if that is lower."""
    v_max = jnp.minimum(v_max, 1e5) if is_traced(v_max) else min(float(v_max), 1e5)
    endpoint = kinematics.endpoint(v_max, wimp_mass, mean_mass(detector.target))
    if is_traced((endpoint, detector.q_max)):
        return jnp.minimum(endpoint, detector.q_max)
    if not is_traced(detector.q_min) and endpoint <= detector.q_min:
        raise InputError(
            f"a {float(wimp_mass):.4g} GeV WIMP below {v_max:.4g} km/s gives "
            f"{detector.target.name} at most {float(endpoint):.3g} keV, which is under q_min = "
            f"{detector.q_min:g} keV"
        )
    return min(float(endpoint), float(detector.q_max))


def check_setup(detector: Detector, binning: Binning, top: Scalar) -> None:
    """Raise unless the windowed method works with this detector and these bins."""
    check_fits(binning, detector.q_min, top)
    weights.check_detector(detector, top, first_width(binning, detector.q_min, top))


def reconstruct(
    events: Events | OldNumbers,
    detector: Detector,
    wimp_mass: Scalar | MassEstimate,
    binning: Binning | None = None,
    *,
    v_max: Scalar = PAPER_V_MAX,
    subtract_background: bool | None = None,
    interaction: Interaction | None = None,
) -> Points:
    """Shan's model-independent points of f1(v), from measured energies in keV.

    `wimp_mass` is in GeV, or a `MassEstimate`, whose error the points then carry. The bins stop
    at the energy that a WIMP of `v_max` km/s can give. Their default number follows the length
    of the event list, padding included, so that it is the same under `jit`. Events are weighted
    by 1 / efficiency.

    `subtract_background=True` takes away the background that the detector expects in its exposure,
    and False ignores it. By default it is ignored with a warning. An `interaction` must be a form
    factor times eta. It warns where a fit of the points would give intervals that are too narrow.

    >>> import jaxdm
    >>> events = jaxdm.read_events(jaxdm.example_path("ge76.csv"))
    >>> reconstruct(events, Detector("Ge76"), wimp_mass=100).v.round()
    Array([ 95., 147., 191., 252., 312., 350.], dtype=float32)
    """
    given = {"events": events, "detector": detector, "wimp_mass": wimp_mass, "v_max": v_max}
    given |= {"subtract_background": subtract_background, "interaction": interaction}
    events, detector = as_events(events), weights.seen_through(detector, interaction)
    if isinstance(wimp_mass, MassEstimate):
        best = wimp_mass.best
    else:
        best = wimp_mass = positive(wimp_mass, "the WIMP mass")
    binning = suited(binning and instance(binning, Binning, "binning"), len(events.energy))
    events = events._padded()
    top = top_energy(detector, best, positive_or_infinite(v_max, "v_max"))
    check_setup(detector, binning, top)
    weights.check_count(report_outside(events, detector.q_min, top), detector)
    weights.check_threshold(events, detector)
    subtract = subtracting(subtract_background, [detector])
    background = checked_background(events, detector, top) if subtract else None
    points = energy_points(events, detector, binning, top, background)
    if is_traced(points):
        return at_mass(points, detector.target, wimp_mass)
    check_coverage(points, EnergySample(events.to_numpy()), detector, binning, float(top))
    return made_from(at_mass(points, detector.target, wimp_mass), binning=binning, **given)


@compiled
def energy_points(
    events: Events,
    detector: Detector,
    binning: Binning,
    top: Scalar,
    background: Background | None = None,
) -> Points:
    """The points for alpha = 1, that is with sqrt(Q) for the speed. No WIMP mass enters."""
    edges = bin_edges(binning, detector.q_min, top)
    centres = (edges[1:] + edges[:-1]) / 2
    (count, w, wd, ww, wwd, wwdd), norm = bin_sums(events, detector, edges, top)
    used = count.sum().astype(jnp.int32)
    enough = used >= weights.FEWEST_EVENTS
    if background is not None:
        expected_w, expected_wd, expected_norm = background_sums(background, detector, edges)
        w, wd, norm = w - expected_w, wd - expected_wd, norm - expected_norm
        enough = (used - background.counts.sum() >= weights.FEWEST_EVENTS - 0.5) & (norm > 0)

    first, stop = window_bins(binning)
    member = (np.arange(len(centres)) >= first[:, None]) & (np.arange(len(centres)) < stop[:, None])

    def per_window(x: Array) -> Array:
        return jnp.where(member, x, 0.0).sum(axis=1)

    low, high = edges[first], edges[stop]
    centre, half = (low + high) / 2, (high - low) / 2
    lever = centres[None] - centre[:, None]
    total, moment = per_window(w[None]), per_window(wd[None] + w[None] * lever)
    valid = per_window(count[None]) >= 2
    if background is not None:  # what is left must be positive, and have its mean in the window
        valid &= jnp.abs(moment) < half * total
    total = jnp.where(valid, total, 1.0)
    mean = jnp.where(valid, moment / total, 0.0)
    x, dx_dmean = solve_slope(mean / half)
    shifted = centre + half * shift(x)

    form, dform = jax.jvp(lambda q: weights.form_factor(q, detector), (shifted,), (shifted**0,))
    height = jnp.where(valid, safe_ratio(2.0, norm) * shifted * total / (half * form), 0.0)
    f1 = height * (dform / form - x / half)

    # An event of weight w, at d from its bin's centre, moves a point by w (a + b d).
    b = jnp.where(member, (-height * dx_dmean / (half**2 * total))[:, None], 0.0)
    a = jnp.where(member, (f1 / total)[:, None], 0.0) + b * (lever - mean[:, None])
    left, right = a * ww[None] + b * wwd[None], a * wwd[None] + b * wwdd[None]
    covariance = jnp.sum(left[:, None] * a[None] + right[:, None] * b[None], axis=-1)

    status = jnp.where(enough, Status.CONVERGED, Status.TOO_FEW_EVENTS)
    return Points(
        v=jnp.sqrt(shifted),
        v_low=safe_sqrt(low),
        v_high=jnp.sqrt(high),
        f1=f1,
        covariance=covariance,
        shifted_energy=shifted,
        valid=valid,
        speed_range=safe_sqrt(jnp.stack([edges[0], edges[-1]])),
        speed_error=None,
        events=used,
        status=jnp.where(events.overflow, Status.OVERFLOW, status).astype(jnp.int32),
    )


@compiled
def at_mass(points: Points, target: Target, wimp_mass: Scalar | MassEstimate) -> Points:
    """Turn `energy_points` into speeds."""
    error, status = None, points.status
    if isinstance(wimp_mass, MassEstimate):
        error = wimp_mass._speed_error(mean_mass(target))
        status, wimp_mass = jnp.maximum(status, wimp_mass.status), wimp_mass.best
    alpha = kinematics.alpha(wimp_mass, mean_mass(target))
    return dataclasses.replace(rescaled(points, alpha), speed_error=error, status=status)


def rescaled(points: Points, factor: Scalar) -> Points:
    """The points with all speeds multiplied by `factor`."""
    return dataclasses.replace(
        points,
        v=points.v * factor,
        v_low=points.v_low * factor,
        v_high=points.v_high * factor,
        speed_range=points.speed_range * factor,
        f1=points.f1 / factor,
        covariance=points.covariance / factor**2,
    )
