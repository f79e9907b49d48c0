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
STATISTICS = {kind.name: kind for kind in _BUILT_IN}


def usual_statistic(data: Sequence[Observation], has_background: bool) -> str:
    """The likelihood if there is a background, and else the strongest that needs none."""
    if has_background or not data or any(each._is_modulation for each in data):
        return ProfileLikelihood.name
    return OptimumInterval.name if len(data) == 1 and data[0]._can_be_binned else Poisson.name


def as_statistic(
    given: str | Statistic | type[Statistic], options: Mapping[str, object]
) -> Statistic:
    """The statistic with those of the `options` that are not None."""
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
    chosen = {name: value for name, value in options.items() if value is not None}
    if not chosen:
        return statistic
    own = getattr(statistic, "__dataclass_fields__", {})
    if idle := [name for name in chosen if name not in own]:
        raise only_for_likelihoods(idle[0], statistic)
    return dataclasses.replace(statistic, **chosen)  # type: ignore[type-var]


def only_for_likelihoods(name: str, statistic: Statistic) -> InputError:
    """The refusal of an option or an uncertainty."""
    return InputError(
        f"{name} applies only to the statistic profile or cls, not to {statistic.name}"
    )
