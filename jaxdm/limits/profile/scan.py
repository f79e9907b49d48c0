"""Inverting the test with toys: one mass's scan of signals, refined where it crosses a level."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxdm.limits.profile.asymptotic import BAND
from jaxdm.limits.profile.model import Model
from jaxdm.limits.profile.ratio import Ratio
from jaxdm.limits.profile.toys import Cases, histograms, place

_ROUNDS = 3
_FINEST = 0.01  # of a signal


class _Curve:
    """A chance that is known at some signals, and falls as they grow in the direction `sign`."""

    def __init__(self, sign: int, toys: int):
        self.sign, self.least, self.points = sign, 0.5 / toys, dict[float, float]()

    def _around(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The last signal that is above the level and the next, with their chances in sigma."""
        signals = sorted(self.points, reverse=self.sign < 0)
        chances = np.array([self.points[each] for each in signals])
        last = np.flatnonzero(chances > level).max(initial=-1)
        pair = np.clip([last, last + 1], 0, len(signals) - 1)
        return np.array(signals)[pair], special.ndtri(
            np.clip(chances[pair], self.least, 1 - self.least)
        )

    def crossing(self, level: float) -> float:
        signals, sigmas = self._around(level)
        return float(np.interp(special.ndtri(level), sigmas[::-1], signals[::-1]))

    def wanted(self, level: float, jump: float) -> list[float]:
        """Further signals, if the level is not passed yet, or only in a `jump` of more sigma."""
        (inner, outer), sigmas = self._around(level)
        if inner == outer:
            is_short = self.points[inner] > level
            return [
                inner * (1.6 if is_short == (self.sign > 0) else 0.4) ** n for n in (1, 2)
            ] * bool(inner)
        is_fine = abs(outer - inner) < _FINEST * max(inner, outer) or sigmas[0] - sigmas[1] < jump
        return [] if is_fine else np.linspace(inner, outer, 5)[1:-1].tolist()


class Scan:
    """The toys of one mass. `observed` gives the data's ratios at any signals."""

    def __init__(
        self, model: Model, observed: Callable[[np.ndarray], Ratio], cl: float, toys: int, seed: int
    ):
        self.model, self.observed, self.level, self.toys, self.seed = (
            model,
            observed,
            1 - cl,
            toys,
            seed,
        )
        self.upper, self.lower, self.blind = (_Curve(sign, toys) for sign in (1, -1, 1))
        self.tried = self.failed = 0
        self.none = observed(np.zeros(1))

    def _add(self, for_data: list[float], for_band: list[float]) -> None:
        """Toys of all these signals, and toys of no signal that test those `for_band`."""
        signals, band = np.unique(for_data + for_band), np.unique(for_band)
        ratios, rows = self.observed(signals), np.searchsorted(signals, band)
        true = np.vstack([ratios.conditional, np.repeat(self.none.conditional, len(band), axis=0)])
        tested = np.vstack([ratios.conditional, ratios.conditional[rows]])
        found, failed = histograms(self.model, Cases(true, tested), self.toys, self.seed)
        self.tried, self.failed = self.tried + len(true) * self.toys, self.failed + failed
        # A toy in the bin below counts as a tie, which rounding could have split.
        tails = np.cumsum(found[: len(signals), 0, ::-1], axis=1)[:, ::-1] / self.toys
        tails = np.hstack([tails[:, :1], tails[:, :-1]])
        for signal, root, tail in zip(signals, ratios.root, tails, strict=True):
            (self.upper if signal > self.none.best[0] else self.lower).points[signal] = tail[
                place(root)
            ]
        for signal, row, below in zip(band, rows, found[len(signals) :, 1], strict=True):
            self.blind.points[signal] = 1 - below[tails[row] <= self.level].sum() / self.toys

    def run(
        self, guess: dict[str, float], has_data: bool, has_band: bool = True
    ) -> dict[str, float]:
        """The limits in events, starting from the asymptotic `guess` of them."""
        best, median = float(self.none.best[0]), guess["median"]
        for_band = np.geomspace(median / 6, 2.5 * median + 4, 11).tolist() * has_band
        reach = guess["unconstrained"] - best
        for_data = [0.0, *(best + np.geomspace(0.7 * reach, 1.25 * reach + 2, 4))] * has_data
        for_data += [
            guess["lower"] * share for share in (0.9, 1.1) if 0 < guess["lower"] * share < best
        ]
        levels = {name: special.ndtr(-sigmas) for name, sigmas in BAND.items() if has_band}
        self.upper.points[best] = self.lower.points[best] = 1.0
        for _ in range(1 + _ROUNDS):
            if for_data or for_band:
                self._add(for_data, for_band)
            for_data = (
                self.upper.wanted(self.level, 0.25) + self.lower.wanted(self.level, 0.25)
            ) * has_data
            for_band = [
                x
                for k, v in levels.items()
                for x in self.blind.wanted(v, 0.5 if k == "lo1" else 1.2)
            ]
        found = {name: self.blind.crossing(level) for name, level in levels.items()}
        noise = np.sqrt(self.level * (1 - self.level) / self.toys)
        if not has_data:
            ends = [self.blind.crossing(0.5 + sign * 0.5 / self.toys**0.5) for sign in (-1, 1)]
            return found | {"error": (ends[0] - ends[1]) / 2}
        ends = [self.upper.crossing(self.level + sign * noise) for sign in (-1, 0, 1)]
        is_open = self.upper.points[max(self.upper.points)] > self.level
        return found | {
            "unconstrained": np.inf if is_open else ends[1],
            "lower": self.lower.crossing(self.level),
            "p_value": (self.lower.points[0.0] * self.toys + 1) / (self.toys + 1),
            "error": (ends[0] - ends[2]) / 2,
        }
