"""From limits in signal events to limits on a cross section or a strength."""

from typing import Any, NamedTuple

import numpy as np

from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.interaction_model import InteractionModel
from jaxdm.limits.analysis import EventLimits
from jaxdm.physics.constants import ZEPTOBARN


class Coupling(NamedTuple):
    """A `parameter` whose `power` multiplies the rate. At the `reference` value, there are `sizes`.

    Those are the signal's events at the masses that are seen, and 1 at the others.
    """

    parameter: str
    unit: str
    reference: float
    power: int
    sizes: np.ndarray
    is_seen: np.ndarray

    @staticmethod
    def of(
        interaction_model: InteractionModel, sizes: np.ndarray, is_seen: np.ndarray
    ) -> "Coupling":
        sizes, unit = (
            np.where(is_seen, sizes, 1.0),
            getattr(interaction_model.central, "_unit", "cm^2"),
        )
        if interaction_model.has_strength:
            return Coupling(
                "strength", unit, abs(float(interaction_model.strength)), 2, sizes, is_seen
            )
        return Coupling("cross_section", unit, ZEPTOBARN, 1, sizes, is_seen)

    def at(self, events: np.ndarray) -> np.ndarray:
        """The value that gives so many events at each mass."""
        return self.reference * (events / self.sizes) ** (1 / self.power)


def coupling_limits(coupling: Coupling, limits: EventLimits, statistic: str) -> dict[str, Any]:
    """The fields of a `Limit`, from what the `statistic` found at the masses that are seen."""
    if not isinstance(limits, EventLimits):
        raise InputError(f"the statistic {statistic} must give jaxdm.EventLimits")

    def everywhere(given: np.ndarray | float, if_unseen: float) -> np.ndarray:
        if np.shape(given) not in ((), (coupling.is_seen.sum(),)) or not np.all(
            np.asarray(given) >= 0
        ):
            raise InputError(
                f"the statistic {statistic} must give one number for each mass, or one for all, "
                "that is neither negative nor NaN"
            )
        values = np.full(len(coupling.sizes), if_unseen)
        values[coupling.is_seen] = given
        return values

    upper = everywhere(limits.upper, np.inf)
    fields: dict[str, Any] = {"parameter": coupling.parameter, "unit": coupling.unit}
    fields |= {"upper": coupling.at(upper), "upper_events": upper}
    fields["expected"] = {k: coupling.at(everywhere(v, np.inf)) for k, v in limits.expected.items()}
    if limits.lower is not None:
        fields["lower"] = coupling.at(everywhere(limits.lower, 0.0))
    if limits.unconstrained is not None:
        upper = everywhere(limits.unconstrained, np.inf)
        fields["unconstrained"] = coupling.at(upper)
    if limits.p_value is not None:
        fields["p_value"] = everywhere(limits.p_value, 1.0)
    if limits.error is not None:
        upper = np.where(np.isfinite(upper) & (upper > 0), upper, 1.0)
        fields["error"] = (
            everywhere(limits.error, 0.0) / upper / coupling.power * coupling.at(upper)
        )
    return fields
