"""Inverting a test with toys, from the asymptotic limits on."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy import special

from jaxdm.errors import InputError, warn
from jaxdm.limits.analysis import EventLimits
from jaxdm.limits.profile.asymptotic import BAND
from jaxdm.limits.profile.crossing import Crossing, Effort, LowerCrossing
from jaxdm.limits.profile.ratios import fit_ratio, make_tasks
from jaxdm.limits.profile.scan import (
    COLUMNS,
    LOWER,
    UPPER,
    Crossings,
    Profiles,
    Rule,
    invert,
    limits_of,
)
from jaxdm.limits.profile.toy_model import Anchor, ToyModel
from jaxdm.limits.profile.toys import MOST_CASES, Cases, toy_roots
from jaxdm.limits.signals import listed_masses

_FOR_BAND = Effort(widest=1e4, stride=0.2, width=0.05, smooth_width=0.8, smooth_sigmas=1.1)
_FOR_DATA = Effort(widest=1e4, stride=0.1, width=0.02, smooth_width=0.3, smooth_sigmas=0.3)
# With few events a p-value falls in steps, which only a close search finds.
_FOR_STEPS = Effort(widest=1e4, stride=0.25, width=0.02, smooth_width=0.3, smooth_sigmas=0.15)
_STEPS_BELOW = 5.0  # events in a rough median limit
_BAND_QUANTILES = special.ndtr(-np.array([*BAND.values()]))  # a high background has a low root
_TIE = 0.002  # roots that differ by less are equal, but for rounding
_MOST_HELD = 2**22  # toys
_MOST_FAILED = 0.001
_LEAST_SHARE_AS_LOW, _MOST_TOYS_FACTOR = 0.25, 256  # both of the toys that were asked for
_FEWEST_BEYOND = 2.5  # toys of the signal that are as low as the data, at the limit
_FEW_EVENTS, _CLEARLY = 10.0, 1.05  # a limit that is compared with a certain one, and the margin


def share_from(values: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For each of the `least`, the share of the toys' `values` that are no smaller."""
    return 1 - np.searchsorted(np.sort(values), least - _TIE) / len(values)


class ToyScan:
    """So many `toys` at each tested signal, for the masses that have an asymptotic limit.

    Its methods take indices among those masses. It calls `count_toys` as they are done.
    """

    def __init__(
        self,
        profiles: Profiles,
        rule: Rule,
        guess: EventLimits,
        toys: int,
        bins: int | None,
        count_toys: Callable[[int], object],
    ):
        self.profiles, self.rule, self.guess, self.toys = profiles, rule, guess, toys
        self.analysis, self.level = profiles.analysis, 1 - profiles.analysis.cl
        centre = np.where(np.isfinite(guess.upper), guess.upper, guess.expected["median"])
        self.masses = np.flatnonzero(np.isfinite(centre))
        self.tried = self.failed = 0
        self._count_toys = count_toys
        self._effective = np.full(len(self.masses), float(toys))  # the fewest behind a p-value
        if len(self.masses):
            self.model = ToyModel(self.analysis, self._anchors(centre[self.masses]), bins)

    def _anchors(self, signals: np.ndarray) -> list[Anchor]:
        profile, anchors = self.profiles.observed, []
        for mass, signal, u in zip(
            self.masses, signals, profile.at(self.masses, signals).u, strict=True
        ):
            visited = np.array([*profile.visited[mass].values()], float)
            anchors.append(Anchor(int(mass), signal, u.astype(float), visited))
        return anchors

    def limits(self) -> EventLimits:
        """A limit that the asymptotic formulas do not find is not sought with toys either."""
        everywhere: list[Crossings] = [{} for _ in self.analysis.masses]
        p_none, error = np.array(self.guess.p_value), np.zeros(len(everywhere))
        if len(self.masses):
            if self.analysis.has_data:
                p_none[self.masses] = self._p_of_no_signal()
            crossings = [self._crossings(mass, p_none[mass]) for mass in self.masses.tolist()]
            self._invert(crossings)
            for mass, own, effective in zip(self.masses, crossings, self._effective, strict=True):
                everywhere[mass], error[mass] = own, self._error(own, effective)
            self.model.check()
            self._report()
        limits = limits_of(everywhere, self.level, self.rule.is_two_sided)
        return dataclasses.replace(limits, p_value=p_none, error=error)

    def _invert(self, crossings: list[Crossings]) -> None:
        """An observed limit that needs more toys than the others is found after them."""
        needed = [self._toys_needed(index, own) for index, own in enumerate(crossings)]
        apart = {i: crossings[i].pop(UPPER) for i, toys in enumerate(needed) if toys > self.toys}
        invert(crossings, functools.partial(self._test, self.toys), self.level)
        for index, crossing in apart.items():
            alone: list[Crossings] = [
                {UPPER: crossing} if i == index else {} for i in range(len(needed))
            ]
            self._effective[index] = needed[index]
            invert(alone, functools.partial(self._test, needed[index]), self.level)
            crossings[index][UPPER] = crossing

    def _toys_needed(self, index: int, crossings: Crossings) -> int:
        """CLs rests on the toys that are as low as the data, which after a deficit are few."""
        toys = self.toys
        if not (self.rule.uses_toys_without_signal and UPPER in crossings):
            return toys
        at_guess = np.array([index]), np.array([crossings[UPPER].guess]), np.array([False])
        while True:
            self._effective[index] = toys
            self._test(toys, *at_guess)
            as_low = self._effective[index]
            if as_low >= _LEAST_SHARE_AS_LOW * self.toys or toys >= _MOST_TOYS_FACTOR * self.toys:
                break
            toys *= 4
        if as_low * self.level < _FEWEST_BEYOND and toys > self.toys:
            raise InputError(
                f"the data at {self._listed(at_guess[0])} are so far below their background that "
                f"under {_FEWEST_BEYOND / self.level:.0f} of {toys} toys are as low, which is too "
                "few for CLs: check the background, raise toys, or use toys=0"
            )
        if as_low < _LEAST_SHARE_AS_LOW * self.toys:
            warn(
                f"only {as_low:.0f} of {toys} toys are as low as the data at "
                f"{self._listed(at_guess[0])}, so CLs can be tens of percent off there: raise toys"
            )
        return toys

    def _crossings(self, mass: int, p_none: float) -> Crossings:
        """Each starts at the asymptotic limit."""
        best, has_steps = (
            self.profiles.observed.best.take(mass),
            self.profiles.guesses[mass] < _STEPS_BELOW,
        )
        crossings = {}
        for name, limits in self.guess.expected.items():
            can_constrain = name in ("median", "lo1")
            if np.isfinite(limits[mass]):
                crossings[name] = Crossing(
                    0.0, limits[mass], _FOR_STEPS if has_steps and can_constrain else _FOR_BAND
                )
        if not self.analysis.has_data:
            return crossings
        origin, upper = float(best.signal), np.asarray(self.guess.upper)[mass]
        effort = _FOR_STEPS if has_steps and best.events < _STEPS_BELOW**2 else _FOR_DATA
        if np.isfinite(upper):
            crossings[UPPER] = Crossing(origin, upper - origin, effort)
        if self.rule.is_two_sided and p_none <= self.level and origin > 0:
            lower = np.asarray(self.guess.lower)[mass]
            crossings[LOWER] = LowerCrossing(origin, origin - lower, effort)
        return crossings

    def _roots(self, cases: Cases, toys: int) -> Iterator[np.ndarray]:
        """Each case's toys. Only so many are held at a time."""
        at_once = int(np.clip(_MOST_HELD // toys, 1, MOST_CASES))
        for start in range(0, len(cases.mass), at_once):
            own = jax.tree.map(lambda field, start=start: field[start : start + at_once], cases)
            roots, converged = toy_roots(
                self.model.templates, own, toys, self.analysis.seed, self.analysis._job
            )
            self.tried, self.failed = self.tried + roots.size, self.failed + int(np.sum(~converged))
            self._count_toys(roots.size)
            yield from np.nan_to_num(roots)

    def _p_of_no_signal(self) -> np.ndarray:
        indices, profile = np.arange(len(self.masses)), self.profiles.observed
        none = self.model.points(indices, np.zeros(len(indices)), profile.none.u[self.masses])
        all_roots = self._roots(Cases(indices, none, none, np.zeros(len(indices), bool)), self.toys)
        shares = np.array(
            [*map(share_from, map(np.abs, all_roots), profile.significance[self.masses])]
        )
        return (shares * self.toys + 1) / (self.toys + 1)

    def _test(
        self, toys: int, indices: np.ndarray, signals: np.ndarray, for_band: np.ndarray
    ) -> np.ndarray:
        """Toys of each signal are drawn from its best fit, and those of none from that one's."""
        masses, profile = self.masses[indices], self.profiles.observed
        observed, u, _ = profile.at(masses, signals)
        tested = self.model.points(indices, signals, u)
        none = self.model.points(indices, 0 * signals, profile.none.u[masses])
        cases = Cases(indices, tested, tested, np.zeros(len(indices), bool))
        p_values, effective = self._p_values(cases, none, observed, for_band, toys)
        np.fmin.at(self._effective, indices, effective[:, COLUMNS[self._main]])
        return p_values

    def _p_values(
        self, cases: Cases, none: np.ndarray, observed: np.ndarray, for_band: np.ndarray, toys: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of p-values, and of the numbers of toys that they are as good as.

        Where they are needed, toys with no signal are drawn from the points `none`.
        """
        has_both = for_band | self.rule.uses_toys_without_signal
        rows = np.repeat(np.arange(len(observed)), 1 + has_both)
        in_pairs = jax.tree.map(lambda field: field[rows], cases)
        is_second_of_pair = np.diff(rows, prepend=-1) == 0
        in_pairs.true[is_second_of_pair] = none[has_both]
        all_roots = self._roots(in_pairs, toys)
        p_values, effective = np.full((2, len(observed), 1 + len(BAND)), np.nan)
        for row, root in enumerate(observed):
            with_signal, without, roots = next(all_roots), np.empty(0), np.array([root])
            if has_both[row]:
                without = next(all_roots)
                expected = np.quantile(without, _BAND_QUANTILES, method="nearest")
                roots = np.append(root, np.maximum(expected, 0))
            known = row, slice(len(roots))
            p_values[known], effective[known] = self.rule.toy_p_values(roots, with_signal, without)
        return p_values, effective

    @property
    def _main(self) -> str:
        """The crossing that gives the limit."""
        return UPPER if self.analysis.has_data else "median"

    def _error(self, crossings: Crossings, effective: float) -> float:
        """The Monte Carlo error of the observed limit or, with no data, of the median one."""
        name = self._main
        if name not in crossings or np.isinf(crossings[name].at(self.level)):
            return 0.0
        error = crossings[name].error(
            self.level, np.sqrt(self.level * (1 - self.level) / effective)
        )
        if self.analysis.has_data:
            return error
        spread = crossings[name].at(self.level) - crossings["lo1"].at(self.level)
        return float(np.hypot(error, spread * np.sqrt(np.pi / 2 / self.toys)))

    def _report(self) -> None:
        if self.failed > _MOST_FAILED * self.tried:
            warn(
                f"the fits of {self.failed} of {self.tried} toys did not converge: narrow the "
                "priors"
            )

    def report_strengthened(self, upper: np.ndarray) -> None:
        """Warn where a limit on few events would be weaker if nothing were uncertain.

        With no uncertainty, many toys tie with the data and count in the signal's favour. A
        constraint's own measurement breaks those ties.
        """
        places, space = self.analysis._places, self.analysis._fit_setup.space
        indices = np.flatnonzero(upper[self.masses] < _FEW_EVENTS)
        if not (space.size and len(indices)):
            return
        masses, profile = self.masses[indices], self.profiles.observed
        nominal = np.where(
            self.model.known.precision > 0, profile.data.centres[masses], profile.none.u[masses]
        )
        nominal, signals = np.clip(nominal, 0, 1), _CLEARLY * upper[masses]
        tasks = make_tasks(masses, signals, nominal, profile.of(masses), is_certain=True)
        observed = fit_ratio(places, space, tasks)
        tested, none = (self.model.points(indices, mu, nominal) for mu in (signals, 0 * signals))
        cases = Cases(indices, tested, tested, np.ones(len(indices), bool))
        for_band = np.full(len(indices), not self.analysis.has_data)
        p_values, effective = (
            x[:, COLUMNS[self._main]]
            for x in self._p_values(cases, none, observed, for_band, self.toys)
        )
        is_stronger = p_values > self.level + 2 * np.sqrt(self.level * (1 - self.level) / effective)
        if is_stronger.any():
            warn(
                f"the uncertainties make the limit at {self._listed(indices[is_stronger])} "
                "stronger, as they can with few events: compare it with the limit without them"
            )

    def _listed(self, indices: np.ndarray) -> str:
        return listed_masses(self.analysis.masses[self.masses[indices]])
