"""From limits in signal events to limits on a cross section or a strength.

This is the last step of a limit. A statistic sees only the masses that a detector can see, so the
others are filled in here: they have no limit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.interaction_model import InteractionModel
from jaxdm.limits.analysis import EventLimits
from jaxdm.physics.constants import ZEPTOBARN


class Coupling(NamedTuple):
    """The parameter on which the limit is set, and how the signal grows with it.

    Attributes:
        parameter: its name, "cross_section" or "strength".
        unit: its unit.
        reference: the value at which the signals were computed.
        power: the rate is proportional to this power of it.
        reference_events: each mass's signal events at the reference value, or 1 if not visible.
        is_visible: whether a detector can see each mass.
    """

    parameter: str
    unit: str
    reference: float
    power: int
    reference_events: Float[np.ndarray, "masses"]
    is_visible: Bool[np.ndarray, "masses"]

    @staticmethod
    def of(
        interaction_model: InteractionModel,
        reference_events: Float[np.ndarray, "masses"],
        is_visible: Bool[np.ndarray, "masses"],
    ) -> "Coupling":
        """Make the `Coupling` for an interaction, from its signal events at the reference value.

        If the interaction has a strength, the limit is set on that: the rate grows as its square,
        and the reference is its absolute value. Otherwise the limit is set on the cross section, to
        which the rate is proportional, and the reference is one zeptobarn.
        """
        if interaction_model.has_strength:
            parameter, power = "strength", 2
            reference = abs(float(interaction_model.strength))
        else:
            parameter, power = "cross_section", 1
            reference = ZEPTOBARN
        unit = getattr(interaction_model.central, "_unit", "cm^2")
        nonzero_events = np.where(is_visible, reference_events, 1.0)
        return Coupling(parameter, unit, reference, power, nonzero_events, is_visible)

    def for_events(self, events: Float[np.ndarray, "masses"]) -> Float[np.ndarray, "masses"]:
        """Give the coupling g at which each mass has N signal `events`:

            g = g_ref (N / N_ref)^(1 / power)

        Here g_ref is the `reference`, and N_ref the `reference_events`.
        """
        return self.reference * (events / self.reference_events) ** (1 / self.power)

    def error_for_events(
        self, events: Float[np.ndarray, "masses"], error: Float[np.ndarray, "masses"]
    ) -> Float[np.ndarray, "masses"]:
        """Propagate the `error` dN of N signal `events` to the coupling g:

            dg = g dN / (power N)

        Where N is zero or infinite, one event stands in for it.
        """
        events = np.where(np.isfinite(events) & (events > 0), events, 1.0)
        return error / events / self.power * self.for_events(events)


class CouplingLimits(NamedTuple):
    """The numbers of a `Limit` at all the masses. Those that a statistic does not give are None.

    All but `upper_events` and `p_value` are in the coupling's unit.

    Attributes:
        upper, upper_events: the upper limit, on the coupling and in signal events.
        expected: the quantiles of the limits from background alone, by name. It may be empty.
        lower: the lower end of a two-sided interval.
        unconstrained: the upper limit before a power constraint raised it.
        p_value: the chance of so strong a signal from background alone.
        error: the Monte Carlo error of `unconstrained`, or of `upper` if that is None.
    """

    upper: Float[np.ndarray, "masses"]
    upper_events: Float[np.ndarray, "masses"]
    expected: dict[str, Float[np.ndarray, "masses"]]
    lower: Float[np.ndarray, "masses"] | None
    unconstrained: Float[np.ndarray, "masses"] | None
    p_value: Float[np.ndarray, "masses"] | None
    error: Float[np.ndarray, "masses"] | None


def limits_on_coupling(
    coupling: Coupling, in_events: EventLimits, statistic_name: str
) -> CouplingLimits:
    """Check a statistic's limits at the visible masses, and convert them for all the masses."""
    if not isinstance(in_events, EventLimits):
        raise InputError(f"the statistic {statistic_name} must give jaxdm.EventLimits")

    def at_all_masses(at_visible: np.ndarray | float, if_invisible: float) -> np.ndarray:
        """Check the values at the visible masses, and fill in `if_invisible` at the others."""
        _check_values(at_visible, coupling.is_visible.sum(), statistic_name)
        values = np.full(len(coupling.is_visible), if_invisible)
        values[coupling.is_visible] = at_visible
        return values

    upper_events = at_all_masses(in_events.upper, if_invisible=np.inf)
    upper = coupling.for_events(upper_events)
    expected = {
        name: coupling.for_events(at_all_masses(events, if_invisible=np.inf))
        for name, events in in_events.expected.items()
    }

    lower = unconstrained = p_value = error = None
    unconstrained_events = upper_events
    if in_events.lower is not None:
        lower = coupling.for_events(at_all_masses(in_events.lower, if_invisible=0.0))
    if in_events.unconstrained is not None:
        unconstrained_events = at_all_masses(in_events.unconstrained, if_invisible=np.inf)
        unconstrained = coupling.for_events(unconstrained_events)
    if in_events.p_value is not None:
        p_value = at_all_masses(in_events.p_value, if_invisible=1.0)
    if in_events.error is not None:
        error_in_events = at_all_masses(in_events.error, if_invisible=0.0)
        error = coupling.error_for_events(unconstrained_events, error_in_events)
    return CouplingLimits(upper, upper_events, expected, lower, unconstrained, p_value, error)


def _check_values(values: np.ndarray | float, mass_count: int, statistic_name: str) -> None:
    """Refuse numbers that cannot be limits, since the statistic may be a user's."""
    has_right_shape = np.shape(values) in ((), (mass_count,))
    if not has_right_shape or not np.all(np.asarray(values) >= 0):
        raise InputError(
            f"the statistic {statistic_name} must give one number for each mass, or one for all, "
            "that is neither negative nor NaN"
        )
