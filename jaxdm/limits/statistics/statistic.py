"""The base class of every way to set a limit."""

import abc
from typing import ClassVar

from jaxdm.limits.analysis import EventLimits, LimitAnalysis


class Statistic(abc.ABC):
    """A way from data to a limit in signal events, for `limit(statistic=...)`.

    Subclass it with a `name`, a `title` and one method, `limits`. jaxdm computes the signals, and
    turns the events into a cross section or a strength. If the subclass is a dataclass, a result's
    `setup` records its fields.

    Attributes:
        name: a short name, which a result keeps as its `statistic`.
        title: what tables, figures and messages call it, such as "the maximum gap".
        uses_background: whether it takes the expected background into account. If not, which is
            the default, a detector with a background gets a warning.

    >>> class ThreeMore(Statistic):
    ...     name, title = "three-more", "the count plus three"
    ...
    ...     def limits(self, analysis):
    ...         return EventLimits(upper=analysis.events + 3.0)
    """

    name: ClassVar[str]
    title: ClassVar[str]
    uses_background: ClassVar[bool] = False
    # Only a statistic that fits the likelihood takes uncertainties, dates and amplitudes.
    _fits_likelihood: ClassVar[bool] = False

    @abc.abstractmethod
    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """Find the limits on the expected number of signal events, for one halo model.

        Args:
            analysis: the data, the background, the confidence level, and the signal of each WIMP
                mass that some detector can see.

        Returns:
            The limits in signal events: one for each of the analysis's masses, or one for all.
        """
