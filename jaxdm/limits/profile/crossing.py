"""Where a test's p-value falls through a level, as the tested signal moves away from the best."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

WIDEST_SEARCH = 1e12
"""The factor on its first guess up to which a limit is sought."""

_LONGEST_STRIDE = 3.0  # in the logarithm of the distance
_NEAREST_SEARCH = 1e-4
_MOST_PIECES = 4  # into which one round cuts a bracket


class Effort(NamedTuple):
    """How far a crossing is sought, and how closely. Lengths are in the logarithm of the distance.

    Attributes:
        widest: the factor on the guessed distance beyond which there is no limit.
        stride: the first step of a search for two signals around the crossing.
        width: how far apart those two may be in the end.
        smooth_width, smooth_sigmas: a larger width that will do, if their p-values are this close.
    """

    widest: float
    stride: float
    width: float
    smooth_width: float = 0.0
    smooth_sigmas: float = 0.0


class Crossing:
    """One p-value as a function of the signal above the `origin`, at which it is 1.

    It is sought in the logarithm of the distance from there, starting at a `guess` of that.
    """

    def __init__(self, origin: float, guess: float, effort: Effort):
        self.origin, self.effort = origin, effort
        self.guess = self._guessed(guess)
        self._p_values: dict[float, float] = {}

    def _guessed(self, distance: float) -> float:
        return self.origin + distance

    def _position(self, signal: float) -> float:
        return math.log(signal - self.origin)

    def _signal(self, position: float) -> float:
        return self.origin + math.exp(position)

    def _holds(self, signal: float) -> bool:
        return signal > self.origin

    @property
    def _never(self) -> float:
        return math.inf

    def add(self, signal: float, p_value: float) -> None:
        """Take note of a test, if it gave a p-value and its signal lies on this side."""
        if self._holds(signal) and not math.isnan(p_value):
            self._p_values[signal] = p_value

    def _bracket(self, level: float) -> tuple[float | None, float | None]:
        """The farthest signal that is accepted, and the next one."""
        signals = sorted(self._p_values, key=self._position)
        accepted = [i for i, signal in enumerate(signals) if self._p_values[signal] > level]
        last = max(accepted, default=-1)
        inner = signals[last] if last >= 0 else None
        return inner, signals[last + 1] if last + 1 < len(signals) else None

    def wanted(self, level: float) -> list[float]:
        """The signals to test next. There are none once the crossing is known."""
        inner, outer = self._bracket(level)
        if inner is not None and outer is not None:
            return self._between(inner, outer)
        known = outer if inner is None else inner
        if known is None:
            return [self.guess]
        direction, position = (-1 if inner is None else 1), self._position(known)
        gone = direction * (position - self._position(self.guess))
        if gone >= (math.log(self.effort.widest) if direction > 0 else -math.log(_NEAREST_SEARCH)):
            return []
        stride = direction * min(max(gone / 2, self.effort.stride), _LONGEST_STRIDE)
        return [self._signal(position + stride), self._signal(position + 2 * stride)]

    def _between(self, inner: float, outer: float) -> list[float]:
        effort, ends = self.effort, (self._position(inner), self._position(outer))
        width = ends[1] - ends[0]
        pieces = width / effort.width
        if effort.smooth_width:
            sigmas = _sigmas(self._p_values[outer]) - _sigmas(self._p_values[inner])
            pieces = min(pieces, max(width / effort.smooth_width, sigmas / effort.smooth_sigmas))
        cuts = np.linspace(*ends, min(math.ceil(pieces), _MOST_PIECES) + 1)[1:-1]
        return [signal for signal in map(self._signal, cuts) if signal not in self._p_values]

    def at(self, level: float) -> float:
        """The signal at which the p-value last falls through this `level`."""
        inner, outer = self._bracket(level)
        if outer is None:
            return self._never
        sigmas = [0.0 if inner is None else _sigmas(self._p_values[inner])]
        sigmas.append(_sigmas(self._p_values[outer]))
        return float(np.interp(_sigmas(level), sigmas, [inner or self.origin, outer]))

    def error(self, level: float, noise: float) -> float:
        """That of a finite crossing, if the p-value has this `noise`."""
        crossing = self.at(level)
        shifts = [abs(self.at(level + sign * noise) - crossing) for sign in (-1, 1)]
        return float(np.mean([shift for shift in shifts if math.isfinite(shift)]))


class LowerCrossing(Crossing):
    """The same below the `origin`, sought in the logarithm of the distance over the signal."""

    def _guessed(self, distance: float) -> float:
        return max(self.origin - distance, self.origin / 20)

    def _position(self, signal: float) -> float:
        return math.log((self.origin - signal) / signal)

    def _signal(self, position: float) -> float:
        return self.origin / (1 + math.exp(position))

    def _holds(self, signal: float) -> bool:
        return 0 < signal < self.origin

    @property
    def _never(self) -> float:
        return 0.0


def _sigmas(p_value: float) -> float:
    """The two-sided p-value in sigma, which is close to linear in the signal."""
    return float(-special.ndtri(np.clip(p_value, 1e-300, 1.0) / 2))
