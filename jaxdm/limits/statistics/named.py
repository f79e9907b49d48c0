"""The built-in statistics by their names, and the choice of one for a limit."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.limits.statistics.cls import CLs
from jaxdm.limits.statistics.feldman_cousins import FeldmanCousins
from jaxdm.limits.statistics.max_gap import MaxGap
from jaxdm.limits.statistics.optimum_interval import OptimumInterval
from jaxdm.limits.statistics.poisson import Poisson
from jaxdm.limits.statistics.profile import ProfileLikelihood
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.quantities.checks import one_of

_BUILT_IN: tuple[type[Statistic], ...] = (
    Poisson,
    FeldmanCousins,
    MaxGap,
    OptimumInterval,
    ProfileLikelihood,
    CLs,
)
STATISTICS = {statistic.name: statistic for statistic in _BUILT_IN}


def usual_statistic(data: Sequence[Observation], has_background: bool) -> str:
    """Name the default statistic.

    It is "profile" if there is a background, a modulation amplitude or no data. Otherwise it is
    "optimum-interval" for a single list of events, and "poisson" for bins or several data sets.

    Args:
        data: what each data set recorded. It is empty if only the detectors' sensitivity is wanted.
        has_background: whether any detector has a model of its background.
    """
    has_amplitudes = any(observation._is_modulation for observation in data)
    if has_background or not data or has_amplitudes:
        return ProfileLikelihood.name
    is_one_list = len(data) == 1 and data[0]._can_be_binned  # true only of a list of events
    return OptimumInterval.name if is_one_list else Poisson.name


def as_statistic(
    given: str | Statistic | type[Statistic], options: Mapping[str, object]
) -> Statistic:
    """Make a checked statistic from a name, a class or an instance.

    Those of the `options` that are not None replace its fields of the same names. It is an error if
    it has no such field.
    """
    statistic = _checked_instance(given)
    changes = {name: value for name, value in options.items() if value is not None}
    if not changes:
        return statistic
    fields = getattr(statistic, "__dataclass_fields__", {})
    for name in changes:
        if name not in fields:
            raise needs_likelihood_error(name, statistic)
    return dataclasses.replace(statistic, **changes)  # type: ignore[type-var]


def _checked_instance(given: str | Statistic | type[Statistic]) -> Statistic:
    """Give the instance that the user means, if it is a statistic with a name and a title."""
    if isinstance(given, str):
        given = STATISTICS[one_of(given, STATISTICS, "statistic")]
    statistic = given() if isinstance(given, type) and issubclass(given, Statistic) else given
    if not isinstance(statistic, Statistic):
        raise InputError(
            f"a statistic is a name or a jaxdm.Statistic, not a {type(given).__name__}"
        )
    for attribute in ("name", "title"):
        if not isinstance(getattr(statistic, attribute, None), str):
            raise InputError(f"the statistic {type(statistic).__name__} needs a {attribute}")
    return statistic


def needs_likelihood_error(name: str, statistic: Statistic) -> InputError:
    """Make the error for an option or an uncertainty that this statistic cannot take."""
    return InputError(
        f"{name} applies only to the statistic profile or cls, not to {statistic.name}"
    )
