"""What every kind of data can do. Fits, limits and studies know no more of it than this."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.events.terms import Term
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import Places
from jaxdm.physics.rates.spectrum_result import Spectrum


class Observed(NamedTuple):
    """The `places` at which a prediction is needed, and the `term` of ln L that it goes into."""

    places: Places
    term: Term


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grouping:
    """How a list of events may be condensed.

    Attributes:
        bins: the number of bins that the user asked for, if any.
        most_rows: beyond which a list with no dates is counted in so many narrow groups.
        sketch_groups: the groups of a search's sketch.
        is_inelastic, has_one_peak: what is known of the signal and of the posterior.
    """

    bins: int | None
    most_rows: int
    coarse_groups: int
    is_inelastic: bool
    has_one_peak: bool


class Review(NamedTuple):
    """What a fit predicts for one data set.

    Attributes:
        rows: the prediction in each row of the likelihood.
        positions: the detector's own bins, or else a fine grid of measured energies.
        signal, background: the prediction at those.
        yearly_mean: the signal's, if `signal` is the amplitude of its modulation.
    """

    rows: OldNumbers
    positions: OldNumbers
    signal: OldNumbers
    background: OldNumbers
    yearly_mean: OldNumbers | None

    def spectrum(self, detector: Detector, **fields: Any) -> Spectrum:
        """The curves as plain data, with further or other `fields`."""
        curves = {"energy": self.positions, "signal": self.signal, "background": self.background}
        usual: dict[str, Any] = {name: np.asarray(curve, float) for name, curve in curves.items()}
        usual |= {"target": detector.target.name, "unit": "events / keV"}
        return Spectrum(**usual | fields)


class Counted(NamedTuple):
    """The events in a detector's range, on the host.

    They are `values` counts in bins with pairs of `edges` or, with no edges, sorted energies.
    """

    edges: np.ndarray | None
    values: np.ndarray


class Observation(eqx.Module):
    """What one detector recorded."""

    _kind: ClassVar[str]  # what a message calls it
    _can_be_binned: ClassVar[bool] = False  # whether a fit's `bins` apply to it
    _is_modulation: ClassVar[bool] = False  # whether its rows are amplitudes of the yearly cycle
    _lists_all_peaks: ClassVar[bool] = False  # whether a fit quotes other peaks, however poor

    @abc.abstractmethod
    def _checked(self, detector: Detector) -> "Observation":
        """Itself as this detector has it. It refuses a mismatch, and warns of what is not used."""

    @abc.abstractmethod
    def _observed(self, detector: Detector, grouping: Grouping) -> Observed:
        """Its rows and its log-probability."""

    def _observed_coarsely(self, detector: Detector, grouping: Grouping) -> Observed:
        """The same with fewer rows, for the start of a search, if that is safe."""
        return self._observed(detector, grouping)

    @abc.abstractmethod
    def _residuals(self, detector: Detector, review: Review) -> tuple[np.ndarray, Spectrum]:
        """On the host: the terms whose squares make up chi^2, and the spectrum that shows them."""

    @abc.abstractmethod
    def _expected(self, detector: Detector, rates: Array, total: Array) -> Array:
        """The mean of what it holds, from the prediction for its rows and for the whole range."""

    @abc.abstractmethod
    def _drawn(self, key: Array, expected: Array, draw_events: Callable[[Array], Any]) -> Self:
        """Another like it, from its `_expected` values or from `draw_events(key)`."""

    @abc.abstractmethod
    def _counted(self, detector: Detector, method: str) -> Counted:
        """For a `method` that takes counts with no dates. It warns of what that leaves out."""

    @abc.abstractmethod
    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> "Observation":
        """The observation that has these counts, in bins on its detector's measured axis."""

    @abc.abstractmethod
    def _tally(self, detector: Detector) -> tuple[int, int] | None:
        """How many events it has, and how many of them are used. None if it counts none."""

    def _padded(self) -> Self:
        """With one of a few lengths, so that other data find the same compiled programs."""
        return self

    @property
    def _is_dated(self) -> bool:
        return False

    @property
    def _has_overflowed(self) -> OldNumbers:
        """Whether a simulation drew more events than it could hold."""
        return False

    @property
    def _list_length(self) -> int:
        """How many single events it has room for."""
        return 0


def drawn_whole(observation: Observation) -> Observation:
    """The `observation`, unless it is known to have lost events."""
    if not is_traced(overflow := observation._has_overflowed) and overflow:
        raise InputError("the simulation drew more events than its capacity: raise it")
    return observation
