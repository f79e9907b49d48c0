"""The limits of the profile likelihood ratio from toys, which are simulated experiments.

The scan starts at the asymptotic limits, and tests signals of mu events until it has found where
each p-value crosses alpha = 1 - cl. A `Crossing` is the search for one such signal. A test compares
the data with toys that are drawn with the tested signal, by the signed root of the ratio:

    r = sign(mu - best mu) sqrt(-2 ln [L(mu) / L(best mu)])

The lower the data lie, the larger r is. Toys of background alone give the denominator of CLs, and
the band: the limits that are expected from the median background and from 1 and 2 sigma to either
side. Each kind of toy is drawn with the nuisance parameters u that fit the data best for its own
signal. A point is a signal mu followed by the nuisances, and a case is one set of toys.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxdm.errors import InputError, warn
from jaxdm.limits.analysis import EventLimits
from jaxdm.limits.diagnostics import listed_masses
from jaxdm.limits.nuisances import shape_axes
from jaxdm.limits.profile.asymptotic import BAND
from jaxdm.limits.profile.exact import FitRequests, take
from jaxdm.limits.profile.inversion import COLUMNS, UPPER, Crossings, invert, limits_of
from jaxdm.limits.profile.profiles import Profiles
from jaxdm.limits.profile.ratios import roots_of_requests
from jaxdm.limits.profile.toy_check import check_templates
from jaxdm.limits.profile.toy_crossings import (
    median_limit_error,
    observed_limit_error,
    p_value_noise,
    start_crossings,
)
from jaxdm.limits.profile.toy_model import Anchor, ToyModel
from jaxdm.limits.profile.toys import MOST_CASES, Cases, share_at_least, toy_roots

if TYPE_CHECKING:
    from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio

# The quantile of the background's roots for each expected limit. A high background has a low root.
_BAND_QUANTILES = special.ndtr(-np.array(list(BAND.values())))
_MOST_IN_MEMORY = 2**22  # toys whose roots are held at once
_MOST_FAILED = 0.001  # the share of toys whose fits may fail to converge without a warning

# After a deficit CLs needs more toys, since only those that are as low as the data count.
_LEAST_SHARE_AS_LOW = 0.25  # of the toys that were asked for
_MOST_TOYS_FACTOR = 256  # on the toys that were asked for
_TOYS_GROWTH = 4  # the factor on the toys from one attempt to the next
_FEWEST_AS_LOW_WITH_SIGNAL = 2.5  # such toys with the limit's signal, below which CLs is refused

_FEW_EVENTS = 10.0  # in a limit, below which it is compared with one that has no uncertainties
_CLEARLY_WEAKER = 1.05  # the factor by which the limit without them must be weaker, for a warning


class _PValues(NamedTuple):
    """The p-values of some tests, with a column for the data and then one for each of the `BAND`.

    The `effective_toys` behind a p-value set its Monte Carlo error. They are all the toys or, for
    CLs, the toys of background alone that are as low as the data.
    """

    values: Float[np.ndarray, "tests columns"]
    effective_toys: Float[np.ndarray, "tests columns"]


class ToyScan:
    """The search with toys, at the masses that have an `asymptotic` limit.

    Its methods take `indices` among those masses. It calls `count_toys` with the number of toys
    in each batch that is done.

    The `profiles` hold the fits of the observed data, and the `statistic` turns roots into
    p-values.
    """

    def __init__(
        self,
        profiles: Profiles,
        statistic: "LikelihoodRatio",
        asymptotic: EventLimits,
        count_toys: Callable[[int], object],
    ):
        self._profiles, self._statistic, self._asymptotic = profiles, statistic, asymptotic
        self._analysis, self._prepared = profiles.analysis, profiles.prepared
        self._toys, self._count_toys = statistic.toys, count_toys
        self._alpha = 1 - self._analysis.cl
        # The column of the p-values that sets the reported limit.
        self._limit_column = COLUMNS[UPPER if self._analysis.has_data else "median"]
        self._drawn_toys = self._failed_toys = 0

        has_upper = np.isfinite(asymptotic.upper)
        anchor_signals = np.where(has_upper, asymptotic.upper, asymptotic.expected["median"])
        self._masses = np.flatnonzero(np.isfinite(anchor_signals))  # as indices in the analysis
        # For each of them, the fewest effective toys behind a p-value of its limit.
        self._effective_toys = np.full(len(self._masses), float(self._toys))
        if len(self._masses):
            anchors = self._anchors(anchor_signals[self._masses])
            self._model = ToyModel(profiles, anchors, statistic.bins)

    def _anchors(self, mu: Float[np.ndarray, "masses"]) -> list[Anchor]:
        """Give each mass's anchor: the region of parameters where its toys' rates must be accurate.

        Toys are fitted with templates, which are rates that are interpolated around the anchor. It
        holds the mass's signal `mu` in events, the nuisances that fit the data best at that signal,
        and the best nuisances at every signal that was tested so far.
        """
        profile = self._profiles.observed
        best_u = profile.at(self._masses, mu).u
        anchors = []
        for mass, signal, u in zip(self._masses, mu, best_u, strict=True):
            visited = np.array(list(profile.visited[mass].values()), float)
            anchors.append(Anchor(int(mass), signal, u.astype(float), visited))
        return anchors

    def _band_edges(self) -> list[Anchor] | None:
        """Give an anchor at each mass's weakest finite limit, or None if no shape is uncertain."""
        if not shape_axes(self._prepared.space).any():
            return None
        limits = np.array([self._asymptotic.upper, *self._asymptotic.expected.values()])
        weakest = np.where(np.isfinite(limits), limits, 0.0).max(axis=0)
        return self._anchors(weakest[self._masses])

    def limits(self) -> EventLimits:
        """Find the limits in events at all the analysis's masses.

        A limit that the asymptotic formulas do not find is not sought with toys either. The result
        also has the p-value of no signal, and each limit's Monte Carlo error. Inaccurate templates
        and fits that do not converge are checked for at the end.
        """
        crossings_by_mass: list[Crossings] = [{} for _ in self._analysis.masses]
        p_of_no_signal = np.array(self._asymptotic.p_value)
        errors = np.zeros(len(crossings_by_mass))
        if len(self._masses):
            if self._analysis.has_data:
                p_of_no_signal[self._masses] = self._p_of_no_signal()
            for mass in self._masses.tolist():
                has_lower = self._statistic.is_two_sided and p_of_no_signal[mass] <= self._alpha
                crossings_by_mass[mass] = start_crossings(
                    self._profiles, self._asymptotic, mass, has_lower
                )
            self._invert([crossings_by_mass[mass] for mass in self._masses])
            for index, mass in enumerate(self._masses.tolist()):
                errors[mass] = self._error(crossings_by_mass[mass], self._effective_toys[index])
            check_templates(self._model, self._band_edges(), self._analysis.seed)
            self._warn_of_failed_fits()
        limits = limits_of(crossings_by_mass, self._alpha, self._statistic.is_two_sided)
        return dataclasses.replace(limits, p_value=p_of_no_signal, error=errors)

    def _p_of_no_signal(self) -> Float[np.ndarray, "masses"]:
        """Give the chance that background alone looks as much like a signal as the data do:

            p = (toys that are at least as significant + 1) / (toys + 1)

        The data count as one of the toys, so p is never zero.
        """
        indices = np.arange(len(self._masses))
        cases = Cases.at(indices, self._points_without_signal(indices))
        significances = self._profiles.observed.significance[self._masses]
        pairs = zip(self._roots(cases, self._toys), significances[:, None], strict=True)
        shares = np.hstack([share_at_least(np.abs(roots), observed) for roots, observed in pairs])
        return (shares * self._toys + 1) / (self._toys + 1)

    def _invert(self, crossings_by_index: list[Crossings]) -> None:
        """Test signals until each mass's searches have found where their p-value equals alpha.

        Each `Crossing` is changed in place: it stores the tested signals and their p-values, from
        which `limits_of` reads the limit. Most searches run together. An observed limit that needs
        more toys than were asked for runs afterwards by itself.
        """
        toys_needed = [
            self._toys_needed(index, crossings)
            for index, crossings in enumerate(crossings_by_index)
        ]
        postponed = {
            index: crossings_by_index[index].pop(UPPER)
            for index, toys in enumerate(toys_needed)
            if toys > self._toys
        }
        invert(crossings_by_index, functools.partial(self._test, self._toys), self._alpha)

        for index, upper in postponed.items():
            alone: list[Crossings] = [{} for _ in crossings_by_index]
            alone[index][UPPER] = upper
            # Start the count afresh, since each test can only lower it.
            self._effective_toys[index] = toys_needed[index]
            invert(alone, functools.partial(self._test, toys_needed[index]), self._alpha)
            crossings_by_index[index][UPPER] = upper

    def _toys_needed(self, index: int, crossings: Crossings) -> int:
        """Find how many toys one mass's observed limit needs, by trials at its first guess.

        CLs rests on the toys of background alone that are as low as the data, which after a deficit
        are few. The toys are therefore multiplied until enough are that low, up to a cap. Too few
        at the cap give a warning or an `InputError`. Other statistics need just the toys that were
        asked for. The trials overwrite the mass's entry in `_effective_toys`.
        """
        toys = self._toys
        if not self._statistic.uses_toys_without_signal or UPPER not in crossings:
            return toys
        indices, mu = np.array([index]), np.array([crossings[UPPER].first_signal])
        enough_as_low = _LEAST_SHARE_AS_LOW * self._toys
        while True:
            self._effective_toys[index] = toys
            # The test lowers the count that was just set, to the toys that are as low as the data.
            self._test(toys, indices, mu, needs_band=np.array([False]))
            as_low = self._effective_toys[index]
            if as_low >= enough_as_low or toys >= _MOST_TOYS_FACTOR * self._toys:
                break
            toys *= _TOYS_GROWTH

        if as_low * self._alpha < _FEWEST_AS_LOW_WITH_SIGNAL and toys > self._toys:
            raise InputError(
                f"the data at {self._listed_masses(indices)} are so far below their background "
                f"that under {_FEWEST_AS_LOW_WITH_SIGNAL / self._alpha:.0f} of {toys} toys are as "
                "low, which is too few for CLs: check the background, raise toys, or use toys=0"
            )
        if as_low < enough_as_low:
            warn(
                f"only {as_low:.0f} of {toys} toys are as low as the data at "
                f"{self._listed_masses(indices)}, so CLs can be tens of percent off there: raise "
                "toys"
            )
        return toys

    def _test(
        self,
        toys: int,
        indices: Int[np.ndarray, "tests"],
        mu: Float[np.ndarray, "tests"],
        needs_band: Bool[np.ndarray, "tests"],
    ) -> Float[np.ndarray, "tests columns"]:
        """Give the p-values for pairs of a mass and a signal, in the columns of `_PValues`.

        It also lowers each mass's `_effective_toys` to the fewest that its tests had.
        """
        observed = self._profiles.observed.at(self._masses[indices], mu)
        cases = Cases.at(indices, self._model.points(indices, mu, observed.u))
        without_signal = self._points_without_signal(indices)
        p_values = self._p_values(cases, without_signal, observed.root, needs_band, toys)
        np.fmin.at(self._effective_toys, indices, p_values.effective_toys[:, self._limit_column])
        return p_values.values

    def _points_without_signal(
        self, indices: Int[np.ndarray, "points"]
    ) -> Float[np.ndarray, "points parameters"]:
        """Give the fits of the data with no signal, as points from which toys can be drawn."""
        u = self._profiles.observed.no_signal.u[self._masses[indices]]
        return self._model.points(indices, np.zeros(len(indices)), u)

    def _p_values(
        self,
        cases: Cases,
        without_signal: Float[np.ndarray, "tests parameters"],
        observed_roots: Float[np.ndarray, "tests"],
        needs_band: Bool[np.ndarray, "tests"],
        toys: int,
    ) -> _PValues:
        """Run the toys of some tests. The band's p-values are NaN where they were not needed.

        Args:
            cases: the toys with each tested signal.
            without_signal: the points from which each test's toys of background alone are drawn.
            observed_roots: the data's signed root at each tested signal.
            needs_band: which tests must give the band's p-values too.
            toys: the number of toys of each kind.
        """
        # A test that needs toys of background alone has a second case, right after its first.
        needs_background = needs_band | self._statistic.uses_toys_without_signal
        test_of_case = np.repeat(np.arange(len(observed_roots)), np.where(needs_background, 2, 1))
        all_cases = take(cases, test_of_case)
        is_second_case = np.diff(test_of_case, prepend=-1) == 0
        true_points = np.array(all_cases.true)
        true_points[is_second_case] = without_signal[needs_background]
        roots_by_case = self._roots(all_cases._replace(true=true_points), toys)

        p_values, effective_toys = np.full((2, len(observed_roots), 1 + len(BAND)), np.nan)
        for test, observed in enumerate(observed_roots):
            with_signal = next(roots_by_case)
            if needs_background[test]:
                background_alone = next(roots_by_case)
                # The band's p-values are those of data whose roots are these quantiles.
                band = np.quantile(background_alone, _BAND_QUANTILES, method="nearest")
                roots = np.append(observed, np.maximum(band, 0))
            else:
                background_alone = np.empty(0)
                roots = np.array([observed])
            values, effective = self._statistic.toy_p_values(roots, with_signal, background_alone)
            p_values[test, : len(roots)] = values
            effective_toys[test, : len(roots)] = effective
        return _PValues(p_values, effective_toys)

    def _roots(self, cases: Cases, toys: int) -> Iterator[np.ndarray]:
        """Yield the signed roots of each case's toys, running as many cases at once as fit.

        It counts the toys whose fits failed. A root that is NaN becomes zero.
        """
        at_once = int(np.clip(_MOST_IN_MEMORY // toys, 1, MOST_CASES))
        templates, seed, job = self._model.templates, self._analysis.seed, self._prepared.job
        for start in range(0, len(cases.template), at_once):
            batch = take(cases, slice(start, start + at_once))
            roots, converged = toy_roots(templates, batch, toys, seed, job)
            self._drawn_toys += roots.size
            self._failed_toys += int(np.sum(~converged))
            self._count_toys(roots.size)
            yield from np.nan_to_num(roots)

    def _error(self, crossings: Crossings, effective_toys: float) -> float:
        """Give the Monte Carlo error in signal events of one mass's limit, or 0 if it has none.

        That is the observed limit or, with no data, the median expected one. `crossings` are the
        mass's finished searches, and `effective_toys` is the fewest toys behind their p-values.
        """
        if self._analysis.has_data:
            return observed_limit_error(crossings, self._alpha, effective_toys)
        return median_limit_error(crossings, self._alpha, effective_toys, self._toys)

    def _warn_of_failed_fits(self) -> None:
        """Warn if the fits of more than 0.1% of all the toys so far did not converge."""
        if self._failed_toys > _MOST_FAILED * self._drawn_toys:
            warn(
                f"the fits of {self._failed_toys} of {self._drawn_toys} toys did not converge: "
                "narrow the priors"
            )

    def warn_if_strengthened(self, upper: Float[np.ndarray, "masses"]) -> None:
        """Warn where an `upper` limit of few events would be weaker if nothing were uncertain.

        With no uncertainty, many toys tie with the data and count in the signal's favour. With an
        uncertainty, each toy draws its own measurement of the nuisance, which breaks those ties.
        The check tests a signal a little above the limit with the nuisances fixed, and warns if
        that signal is accepted by more than twice the p-value's noise.
        """
        indices = np.flatnonzero(upper[self._masses] < _FEW_EVENTS)
        if not self._prepared.space.size or not len(indices):
            return
        beyond_limit = _CLEARLY_WEAKER * upper[self._masses[indices]]
        tests = self._test_without_uncertainties(indices, beyond_limit)
        noise = p_value_noise(self._alpha, tests.effective_toys[:, self._limit_column])
        is_accepted = tests.values[:, self._limit_column] > self._alpha + 2 * noise
        if is_accepted.any():
            warn(
                f"the uncertainties make the limit at {self._listed_masses(indices[is_accepted])} "
                "stronger, as they can with few events: compare it with the limit without them"
            )

    def _test_without_uncertainties(
        self, indices: Int[np.ndarray, "tests"], mu: Float[np.ndarray, "tests"]
    ) -> _PValues:
        """Give the p-values of the signals `mu`, with the nuisances fixed in the data and the toys.

        Each is fixed at its constraint's centre or, if it has none, at its fit with no signal.
        """
        masses, profile = self._masses[indices], self._profiles.observed
        data = take(profile.data, masses)
        is_constrained = self._model.nuisances.precision > 0
        u = np.clip(np.where(is_constrained, data.centres, profile.no_signal.u[masses]), 0, 1)
        requests = FitRequests.of(masses, mu, u, data, is_certain=True)
        observed_roots = roots_of_requests(self._prepared.signals, self._prepared.space, requests)

        cases = Cases.at(indices, self._model.points(indices, mu, u), is_certain=True)
        without_signal = self._model.points(indices, np.zeros(len(indices)), u)
        needs_band = np.full(len(indices), not self._analysis.has_data)
        return self._p_values(cases, without_signal, observed_roots, needs_band, self._toys)

    def _listed_masses(self, indices: Int[np.ndarray, "masses"]) -> str:
        """Write the WIMP masses at these `indices` as text for a warning or an error."""
        return listed_masses(self._analysis.masses[self._masses[indices]])
