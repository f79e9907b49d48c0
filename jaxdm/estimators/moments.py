"""The moments <v^n> of the WIMPs' speed distribution, from one detector's recoil energies.

This file has the public function, and the checks that it shares with the two-target mass. The
formulas are in `moment_formulas.py`. They need the spectrum at the threshold, which is measured in
the first bin, a narrow range of energy that starts there.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.estimators.applicability import check_count, check_detector, check_threshold
from jaxdm.estimators.moment_formulas import boundary_term, relative_moments, sums_status
from jaxdm.estimators.moment_sums import sums_up_to_cut
from jaxdm.estimators.subtraction import ExpectedBackground, checked_background, checked_subtraction
from jaxdm.estimators.weights import with_interaction
from jaxdm.events.events import Events, as_events, report_outside
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.quantities.checks import as_float, instance_of, positive, whole_number
from jaxdm.results.display import Table
from jaxdm.results.result import Storable, Traceable
from jaxdm.results.status import Status


class Moments(Traceable, Storable):
    """Moments <v^n> of the WIMPs' speed distribution, as `moments` estimates them.

    Attributes:
        orders: the powers n.
        values: <v^n> in (km/s)^n, one for each order.
        covariance: the covariance of the values, with the shape (orders, orders).
        status: a `Status` value.
    """

    orders: tuple[int, ...] = eqx.field(static=True)
    values: Array
    covariance: Array
    status: Array

    def table(self) -> Table:
        """Each moment with its standard error, as a table to print."""
        sigma = np.sqrt(np.diag(self.covariance))
        entries = zip(self.orders, self.values.tolist(), sigma.tolist(), strict=True)
        rows = [(f"<v^{n}>", value, error, f"(km/s)^{n}") for n, value, error in entries]
        header = ("moment", "value", "sigma", "unit")
        return Table("Moments of the speed distribution", header, rows)


def moments(
    events: Events | Numbers,
    detector: Detector,
    wimp_mass: Scalar,
    orders: Sequence[int] = (-1, 1, 2),
    *,
    first_bin: Scalar | None = None,
    subtract_background: bool | None = None,
    interaction: Interaction | None = None,
) -> Moments:
    """Estimate moments <v^n> of the speed distribution from recoil energies, with no halo model.

    With the form factor F, the spectrum r at the threshold q_min, and alpha = v_min / sqrt(Q):

        I_n   = sum over events of Q^((n-1)/2) / F^2(Q)
        M_n   = 2 q_min^((n+1)/2) r / F^2(q_min) + (n + 1) I_n
        <v^n> = alpha^n M_n / M_0

    Events are weighted by 1 / efficiency. The moments are those of the WIMPs that are fast enough
    to reach `q_min`. WIMPs that can pass `q_max` count only in part.

    Args:
        events: the measured recoil energies in keV, as `Events` or as plain numbers.
        detector: the detector that recorded them.
        wimp_mass: the WIMP mass in GeV.
        orders: the powers n, which are whole numbers of at least -1.
        first_bin: the width in keV of the bin above `q_min` in which r is measured; by default a
            tenth of the detector's range.
        subtract_background, interaction: as in `reconstruct`.

    Returns:
        One moment in (km/s)^n for each order, and their covariance.
    """
    orders = tuple(whole_number(n, "a moment's order", least=-1) for n in orders)
    detector = with_interaction(detector, interaction)
    first_bin = first_bin_for(detector, first_bin)
    wimp_mass = positive(wimp_mass, "the WIMP mass")
    subtract = checked_subtraction(subtract_background, [detector])
    events = checked_events(events, detector)
    background = checked_background(events, detector, detector.q_max) if subtract else None
    result = _estimate_moments(events, detector, wimp_mass, orders, first_bin, background)
    require_events(result.status)
    return result


@compiled
def _estimate_moments(
    events: Events,
    detector: Detector,
    wimp_mass: Scalar,
    orders: tuple[int, ...],
    first_bin: Scalar,
    background: ExpectedBackground | None,
) -> Moments:
    """Compute what `moments` gives, from arguments that are checked already.

    `background` is the expected one to subtract, or None. Too few events raise no error here, and
    show only in the result's `status`.
    """
    sums_up_to = sums_up_to_cut(orders, events, detector, background)
    first_bin_sums = sums_up_to(detector.q_min + first_bin)
    # The boundary term is the first one of M_n, which holds the spectrum r at the threshold.
    boundary = boundary_term(first_bin_sums, detector, detector.q_min, first_bin)
    sums = sums_up_to(detector.q_max)
    # The relative moments are M_n / M_0 for each order, and last 1 / M_0, which is not needed here.
    relative = relative_moments(orders, sums, boundary)
    ratios = zip(orders, relative.values[:-1], strict=True)
    alpha = kinematics.alpha(wimp_mass, mean_mass(detector.target))
    values = jnp.stack([alpha**n * ratio for n, ratio in ratios])
    # `log_covariance` is the covariance of the values' logarithms.
    covariance = jnp.outer(values, values) * jnp.array(relative.log_covariance)[:-1, :-1]
    return Moments(orders, values, covariance, sums_status(events, sums, boundary))


def first_bin_for(detector: Detector, first_bin: Scalar | None) -> Scalar:
    """Give the first bin's width in keV, which is a tenth of the range unless it is given.

    This also raises if the estimators do not work with this detector and that width.
    """
    instance_of(detector, Detector, "the detector")
    low, high = as_float(detector.q_min), as_float(detector.q_max)
    span = high - low
    width = span / 10 if first_bin is None else positive(first_bin, "the first bin")
    if not is_traced((width, span)) and width > span:
        raise InputError(f"a first bin of {width:g} keV does not fit a range of {span:g} keV")
    check_detector(detector, detector.q_max, width)
    return width


def checked_events(events: Events | Numbers, detector: Detector) -> Events:
    """Check a user's events against the detector, and give them as padded `Events`.

    This raises if too few are in range, and warns of events outside it or of a doubtful threshold.
    The padding gives one of a few lengths, so that similar lists share a compiled program.
    """
    events = as_events(events)
    check_count(report_outside(events, detector.q_min, detector.q_max), detector)
    check_threshold(events, detector)
    return events._padded()


def require_events(status: Int[Array, ""]) -> None:
    """Raise if an estimate's `status` says that it had too few events, unless that is traced."""
    if not is_traced(status) and int(status) == Status.TOO_FEW_EVENTS:
        raise InputError(
            "too few events in the first bin or between the cuts, less any background: widen them"
        )
