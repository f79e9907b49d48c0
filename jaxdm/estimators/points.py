"""Points of the speed distribution f1(v), with their covariance, from a list of recoil energies.

This is the windowed method of Shan (arXiv:1403.5610, section 2.1). The energy range is cut into
bins, runs of neighbouring bins form overlapping windows, and each window gives one point.
`reconstruct` checks its arguments and then takes two steps. `energy_points` computes all that
needs no WIMP mass, with the formulas in `windows.py`, and `at_mass` turns energies into speeds.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_sqrt
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.estimators.applicability import check_count, check_detector, check_threshold
from jaxdm.estimators.bin_sums import bin_sums, without_background
from jaxdm.estimators.binning import (
    Binning,
    bin_edges,
    check_bins_fit,
    first_width,
    with_default_bins,
)
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.reliability import EnergySample, check_coverage
from jaxdm.estimators.subtraction import ExpectedBackground, checked_background, checked_subtraction
from jaxdm.estimators.weights import FEWEST_EVENTS, with_interaction
from jaxdm.estimators.windows import f1_with_covariance, fit_exponentials, make_windows
from jaxdm.events.events import Events, as_events, report_outside
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import Target, mean_mass
from jaxdm.quantities.checks import instance_of, positive, positive_or_infinite
from jaxdm.results.csv_tables import Row
from jaxdm.results.display import Table
from jaxdm.results.inputs import with_origin
from jaxdm.results.result import Storable, Traceable
from jaxdm.results.status import Status

_FASTEST = 1e5  # km/s, which takes the place of an infinite v_max


class Points(Traceable, Storable):
    """Points of the speed distribution f1(v) from `reconstruct`, one for each window of energy.

    They are normalized with the measured range alone, so they estimate f1 / Z. Here Z is the
    integral of the mean inverse speed eta(v) over `speed_range`, which is 1 over all speeds.
    The points of many experiments have a further first axis in every field.

    Attributes:
        v, v_low, v_high: each point's speed and its window's edges, in km/s.
        f1: each point's value, in s/km.
        covariance: the covariance of `f1` in (s/km)^2, with the shape (windows, windows).
        shifted_energy: the recoil energy in keV that each point stands for.
        valid: false for a window of fewer than two events, or with no spectrum left once a
            background is subtracted. Its f1 is 0, and fits leave it out.
        speed_range: the two speeds in km/s between which events were used.
        speed_error: the relative error of all speeds if the WIMP mass was reconstructed, and
            otherwise None.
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
    def sigma(self) -> Float[Array, "*experiments windows"]:
        """The standard error of each point, in s/km."""
        if is_traced(self.covariance):
            return safe_sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        # Outside a trace, NumPy saves compiling a program.
        variance = np.diagonal(np.asarray(self.covariance), axis1=-2, axis2=-1)
        return jax.device_put(np.sqrt(variance))

    def table(self) -> Table:
        """The energy, speed, value and error of each valid point, as a table to print."""
        columns = (self.shifted_energy, self.v, self.f1, self.sigma)
        rows = np.stack(columns, axis=-1)[np.asarray(self.valid)].tolist()
        header = ("energy [keV]", "v [km/s]", "f1 [s/km]", "sigma [s/km]")
        return Table(f"Points of f1 from {self.events} events", header, rows)

    def _csv_rows(self, **constant_columns: float) -> list[Row]:
        """A row of a CSV file for each window, with NaN for f1 where it is not valid.

        Every row also gets the `constant_columns`, by their names.
        """
        columns = {
            "energy [keV]": np.asarray(self.shifted_energy),
            "v [km/s]": np.asarray(self.v),
            "v_low [km/s]": np.asarray(self.v_low),
            "v_high [km/s]": np.asarray(self.v_high),
            "f1 [s/km]": np.where(self.valid, self.f1, np.nan),
            "sigma [s/km]": np.where(self.valid, np.sqrt(np.diag(self.covariance)), np.nan),
        }
        rows = zip(*columns.values(), strict=True)
        return [dict(zip(columns, row, strict=True)) | constant_columns for row in rows]

    def _json_fields(self) -> dict[str, np.ndarray]:
        """The arrays for a JSON file, which hold only the valid points."""
        valid = np.asarray(self.valid)
        names = ("v", "f1", "sigma", "v_low", "v_high", "shifted_energy")
        columns = {name: np.asarray(getattr(self, name))[valid] for name in names}
        return columns | {"covariance": np.asarray(self.covariance)[np.ix_(valid, valid)]}


def reconstruct(
    events: Events | Numbers,
    detector: Detector,
    wimp_mass: Scalar | MassEstimate,
    binning: Binning | None = None,
    *,
    v_max: Scalar = PAPER_V_MAX,
    subtract_background: bool | None = None,
    interaction: Interaction | None = None,
) -> Points:
    """Reconstruct points of the speed distribution f1(v) from recoil energies, with no halo model.

    This is the method of Shan (arXiv:1403.5610, section 2.1). In each window of energy, the
    spectrum is taken as r exp(k (Q - Q_s)), where r is the number of events per keV and the slope
    k follows from their mean energy. With the form factor F and alpha = v_min / sqrt(Q):

        f1(alpha sqrt(Q_s)) = norm 2 Q_s r (d ln F^2 / dQ - k) / F^2        at Q = Q_s
        norm = (2 / alpha) / (sum over events of 1 / (sqrt(Q) F^2(Q)))

    Events are weighted by 1 / efficiency. It warns where a fit of the points would give intervals
    that are too narrow.

    Args:
        events: the measured recoil energies in keV, as `Events` or as plain numbers.
        detector: the detector that recorded them.
        wimp_mass: the WIMP mass in GeV, or a `MassEstimate`, whose error the points then carry.
        binning: the bins and windows. The default number of bins follows the length of the event
            list, padding included, so that it is the same under `jit`.
        v_max: the highest WIMP speed in km/s. The bins stop at the energy that such a WIMP can
            give, or at the detector's `q_max` if that is lower.
        subtract_background: True takes away the background that the detector expects in its
            exposure, and False ignores it. By default it is ignored with a warning.
        interaction: how the WIMP scatters; by default spin-independently. Its spectrum must be a
            form factor times the mean inverse speed eta.

    Returns:
        One point for each window, with speeds in km/s, f1 in s/km, and the covariance.

    >>> import jaxdm
    >>> events = jaxdm.read_events(jaxdm.example_path("ge76.csv"))
    >>> reconstruct(events, Detector("Ge76"), wimp_mass=100).v.round()
    Array([ 95., 147., 191., 252., 312., 350.], dtype=float32)
    """
    arguments = {
        "events": events,
        "detector": detector,
        "wimp_mass": wimp_mass,
        "v_max": v_max,
        "subtract_background": subtract_background,
        "interaction": interaction,
    }
    events = as_events(events)
    detector = with_interaction(detector, interaction)
    best_mass: Scalar
    if isinstance(wimp_mass, MassEstimate):
        best_mass = wimp_mass.best
    else:
        best_mass = wimp_mass = positive(wimp_mass, "the WIMP mass")
    if binning:
        instance_of(binning, Binning, "binning")
    binning = with_default_bins(binning, len(events.energy))
    events = events._padded()
    top = top_energy(detector, best_mass, positive_or_infinite(v_max, "v_max"))
    check_setup(detector, binning, top)
    check_count(report_outside(events, detector.q_min, top), detector)
    check_threshold(events, detector)
    background = None
    if checked_subtraction(subtract_background, [detector]):
        background = checked_background(events, detector, top)

    points = energy_points(events, detector, binning, top, background)
    if is_traced(points):
        return at_mass(points, detector.target, wimp_mass)
    # Warn if a fit of these points would give intervals that are too narrow.
    check_coverage(points, EnergySample(events.to_numpy()), detector, binning, float(top))
    return with_origin(at_mass(points, detector.target, wimp_mass), binning=binning, **arguments)


def top_energy(detector: Detector, wimp_mass: Scalar, v_max: Scalar) -> Scalar:
    """The energy in keV at which the bins end.

    That is the detector's q_max, or the most that a WIMP of `v_max` km/s can give if that is less.
    This raises if such a WIMP cannot pass q_min, unless JAX is tracing.
    """
    v_max = jnp.minimum(v_max, _FASTEST) if is_traced(v_max) else min(float(v_max), _FASTEST)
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
    """Raise unless the windowed method works with this detector and these bins, up to `top` keV.

    It also warns if the method works with the detector, but poorly.
    """
    check_bins_fit(binning, detector.q_min, top)
    check_detector(detector, top, first_width(binning, detector.q_min, top))


@compiled
def energy_points(
    events: Events,
    detector: Detector,
    binning: Binning,
    top: Scalar,
    background: ExpectedBackground | None = None,
) -> Points:
    """Compute the points with sqrt(Q) in place of the speed alpha sqrt(Q), so with no WIMP mass.

    The bins end at `top` keV, and any `background` is subtracted. Nothing is checked: trouble
    shows in the points' `status`.
    """
    edges = jnp.asarray(bin_edges(binning, detector.q_min, top))
    sums = bin_sums(events, detector, edges, top)
    used_events = sums.events.sum().astype(jnp.int32)
    if background is None:
        has_enough = used_events >= FEWEST_EVENTS
    else:
        sums = without_background(sums, background, detector, edges)
        signal_events = used_events - background.counts.sum()
        has_enough = (signal_events >= FEWEST_EVENTS - 0.5) & (sums.norm_sum > 0)

    windows = make_windows(binning, edges)
    spectra = fit_exponentials(windows, sums, is_subtracted=background is not None)
    f1, covariance = f1_with_covariance(windows, spectra, sums, detector)

    status = jnp.where(has_enough, Status.CONVERGED, Status.TOO_FEW_EVENTS)
    return Points(
        v=jnp.sqrt(spectra.shifted_energy),
        v_low=safe_sqrt(windows.low),
        v_high=jnp.sqrt(windows.high),
        f1=f1,
        covariance=covariance,
        shifted_energy=spectra.shifted_energy,
        valid=spectra.valid,
        speed_range=safe_sqrt(jnp.stack([edges[0], edges[-1]])),
        speed_error=None,
        events=used_events,
        status=jnp.where(events.overflow, Status.OVERFLOW, status).astype(jnp.int32),
    )


@compiled
def at_mass(points: Points, target: Target, wimp_mass: Scalar | MassEstimate) -> Points:
    """Turn the result of `energy_points` into km/s and s/km, for a WIMP mass in GeV.

    From Shan (arXiv:1403.5610, equations 5 and 15), with the nucleus's mass M and the reduced
    mass mu:

        v = alpha sqrt(Q_s)        alpha = sqrt(M / (2 mu^2))

    A `MassEstimate` also passes on its error, and its status if that is the worse one.
    """
    speed_error, status = None, points.status
    if isinstance(wimp_mass, MassEstimate):
        speed_error = wimp_mass._speed_error(mean_mass(target))
        status = jnp.maximum(status, wimp_mass.status)
        wimp_mass = wimp_mass.best
    alpha = kinematics.alpha(wimp_mass, mean_mass(target))
    return dataclasses.replace(rescaled(points, alpha), speed_error=speed_error, status=status)


def rescaled(points: Points, factor: Scalar) -> Points:
    """Multiply all speeds by `factor`, and divide f1 by it, so that f1 stays normalized."""
    return dataclasses.replace(
        points,
        v=points.v * factor,
        v_low=points.v_low * factor,
        v_high=points.v_high * factor,
        speed_range=points.speed_range * factor,
        f1=points.f1 / factor,
        covariance=points.covariance / factor**2,
    )
