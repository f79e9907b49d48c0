"""Where a test's p-value falls through a level, as the tested signal moves away from the best.

Each test is costly, so those of many masses and limits are run together. A `Crossing` therefore
computes nothing itself. Its owner asks which signals are `wanted`, tests them, and `add`s their
p-values, until none is wanted. The search first strides until two signals bracket the crossing, and
then narrows that bracket. Signals are in events. One is accepted if its p-value is above the level,
and else rejected.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.profile.asymptotic import sigmas_of

_WIDEST_SEARCH, _WIDEST_WITH_ARRAYS = 1e12, 3e4  # see `widest_search`
_NEAREST_SEARCH = 1e-4  # the factor on the first guess down to which a crossing is sought
_LONGEST_STRIDE = 3.0  # in the logarithm of the distance
_MOST_PIECES = 4  # into which one round cuts a bracket
_LEAST_LOWER_GUESS = 20  # a lower end is first sought no lower than the origin over this


def widest_search(space: ParameterSpace) -> float:
    """Give the factor on its first guess up to which a limit is sought, with these nuisances.

    Far out, a fit must remove nearly all of the signal. A halo's array does that by cancelling its
    numbers in the tail, in a valley that grows ever narrower. A fit that stalled there would
    exclude a signal that is allowed. Float32 stalls first, and both precisions stop where it is
    still safe, so that they give the same answer.
    """
    return _WIDEST_WITH_ARRAYS if space.halo_arrays else _WIDEST_SEARCH


class Effort(NamedTuple):
    """How far a crossing is sought, and how closely. Lengths are in a `Crossing`'s position.

    Attributes:
        widest: the factor on the guessed distance from the origin beyond which there is no limit.
        stride: the first step of the search for a bracket.
        width: how wide the bracket may be in the end.
        smooth_width, smooth_sigmas: a larger width that will do, if the p-values at the bracket's
            ends are within so many sigma of each other. Zero allows none.
    """

    widest: float
    stride: float
    width: float
    smooth_width: float = 0.0
    smooth_sigmas: float = 0.0


class _Bracket(NamedTuple):
    """The farthest signal that was accepted, and the next one tested. Either may be missing."""

    accepted: float | None
    rejected: float | None


class Crossing:
    """The search for an upper limit above the `origin`, which is a signal whose p-value is 1.

    The search moves in a position, which is the logarithm of the signal's distance from the origin.

    Attributes:
        first_signal: the signal that is tested first, at the `guessed_distance` from the origin.
    """

    _END_IF_NONE_REJECTED = math.inf

    def __init__(self, origin: float, guessed_distance: float, effort: Effort):
        self._origin, self._effort = origin, effort
        self.first_signal = self._signal_at_distance(guessed_distance)
        self._p_values: dict[float, float] = {}  # by the tested signal

    def _signal_at_distance(self, distance: float) -> float:
        """Give the signal that lies `distance` events from the origin, on the searched side."""
        return self._origin + distance

    def _position(self, signal: float) -> float:
        """Give the coordinate in which the search steps. It grows away from the origin."""
        return math.log(signal - self._origin)

    def _signal_at_position(self, position: float) -> float:
        """Invert `_position`."""
        return self._origin + math.exp(position)

    def _is_on_this_side(self, signal: float) -> bool:
        """Say whether a signal lies on the side of the origin that this search covers."""
        return signal > self._origin

    def add(self, signal: float, p_value: float) -> None:
        """Take note of a test, if it gave a p-value and its signal is on the searched side."""
        if self._is_on_this_side(signal) and not math.isnan(p_value):
            self._p_values[signal] = p_value

    def wanted(self, level: float) -> list[float]:
        """Give the signals to test next. There are none once the crossing is known."""
        accepted, rejected = self._bracket(level)
        if accepted is not None and rejected is not None:
            return self._signals_between(accepted, rejected)
        if accepted is not None:
            return self._strides(accepted, direction=1, farthest=math.log(self._effort.widest))
        if rejected is not None:
            return self._strides(rejected, direction=-1, farthest=-math.log(_NEAREST_SEARCH))
        return [self.first_signal]

    def at(self, level: float) -> float:
        """Give the signal at which the p-value last falls through this `level`.

        Within the bracket, the p-value in sigmas is taken as linear in the signal. If no signal was
        accepted, the bracket starts at the origin. If none beyond the accepted ones was rejected,
        an upper limit is infinite and a lower end is zero.
        """
        accepted, rejected = self._bracket(level)
        if rejected is None:
            return self._END_IF_NONE_REJECTED
        if accepted is None:
            accepted, accepted_sigmas = self._origin, 0.0
        else:
            accepted_sigmas = _sigmas(self._p_values[accepted])
        sigmas = [accepted_sigmas, _sigmas(self._p_values[rejected])]
        return float(np.interp(_sigmas(level), sigmas, [accepted, rejected]))

    def error(self, level: float, noise: float) -> float:
        """Give a finite crossing's error in events, if its p-value has the error `noise`.

        It is the mean of the finite shifts of `at`, when the `level` moves by `noise` either way.
        """
        crossing = self.at(level)
        shifts = [abs(self.at(level + sign * noise) - crossing) for sign in (-1, 1)]
        return float(np.mean([shift for shift in shifts if math.isfinite(shift)]))

    def _bracket(self, level: float) -> _Bracket:
        """Find the two tested signals between which the p-value last falls through the `level`."""
        accepted = rejected = None
        for signal in sorted(self._p_values, key=self._position):
            if self._p_values[signal] > level:
                accepted, rejected = signal, None
            elif rejected is None:
                rejected = signal
        return _Bracket(accepted, rejected)

    def _strides(self, signal: float, direction: int, farthest: float) -> list[float]:
        """Give two signals beyond this one, away from the origin (direction 1) or towards it (-1).

        Strides grow as the search leaves its first signal, and end where its position has moved by
        `farthest`.
        """
        position = self._position(signal)
        gone = direction * (position - self._position(self.first_signal))
        left = farthest - gone
        if left < self._effort.width:
            return []
        stride = direction * min(max(gone / 2, self._effort.stride), _LONGEST_STRIDE, left / 2)
        return [self._signal_at_position(position + count * stride) for count in (1, 2)]

    def _signals_between(self, accepted: float, rejected: float) -> list[float]:
        """Give signals that cut a bracket into even pieces, or none if it is narrow enough."""
        effort = self._effort
        inner, outer = self._position(accepted), self._position(rejected)
        width = outer - inner
        pieces = width / effort.width
        if effort.smooth_width:
            sigmas = _sigmas(self._p_values[rejected]) - _sigmas(self._p_values[accepted])
            pieces_if_smooth = max(width / effort.smooth_width, sigmas / effort.smooth_sigmas)
            pieces = min(pieces, pieces_if_smooth)
        cuts = np.linspace(inner, outer, min(math.ceil(pieces), _MOST_PIECES) + 1)[1:-1]
        signals = [self._signal_at_position(cut) for cut in cuts]
        return [signal for signal in signals if signal not in self._p_values]


class LowerCrossing(Crossing):
    """The search for an interval's lower end, between zero and the `origin`.

    Its position is ln((origin - signal) / signal), so that no stride reaches either of the two.
    """

    _END_IF_NONE_REJECTED = 0.0

    def _signal_at_distance(self, distance: float) -> float:
        """Give the first signal to test: `distance` below the origin, but kept above zero."""
        return max(self._origin - distance, self._origin / _LEAST_LOWER_GUESS)

    def _position(self, signal: float) -> float:
        return math.log((self._origin - signal) / signal)

    def _signal_at_position(self, position: float) -> float:
        return self._origin / (1 + math.exp(position))

    def _is_on_this_side(self, signal: float) -> bool:
        return 0 < signal < self._origin


def _sigmas(p_value: float) -> float:
    """Turn one two-sided p-value into Gaussian sigmas."""
    return float(sigmas_of(p_value))
