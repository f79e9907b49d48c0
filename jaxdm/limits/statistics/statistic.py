"""The base class of every way to set a limit."""

import abc
from typing import ClassVar

from jaxdm.limits.analysis import EventLimits, LimitAnalysis


class Statistic(abc.ABC):
    """A way from data to a limit, in units of signal events, for `limit(statistic=...)`.

    Subclass it with a `name`, a `title` for tables and figures, and one method, `limits`. If the
    subclass is a dataclass, a result's `setup` records its fields. Unless it says that it
    `uses_background`, a detector with a background gets a warning.

    >>> class ThreeMore(Statistic):
    ...     name, title = "three-more", "the count plus three"
    ...
    ...     def limits(self, analysis):
    ...         return EventLimits(upper=analysis.events + 3.0)
    """

    name: ClassVar[str]
    title: ClassVar[str]
    uses_background: ClassVar[bool] = False
    _fits_likelihood: ClassVar[bool] = False  # and so takes uncertainties, dates and amplitudes

    @abc.abstractmethod
    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """The limits at the analysis's masses."""
