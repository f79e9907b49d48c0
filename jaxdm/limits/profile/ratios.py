"""The profile likelihood ratio of one set of data, at any signals of any masses.

For a tested signal of mu events, the ratio q and its signed root r are:

    q = 2 (ln L at the best fit - ln L at the best fit with the signal held at mu)
    r = sign(mu - best mu) sqrt(q)

Both fits move the nuisance parameters u, each of which is mapped onto the range from 0 to 1. Those
that change the shape of a spectrum, the shapes, can give the likelihood several peaks, so much of
this file is about where the searches start. A signal mu counts its events at the nominal u, whereas
a fit's `events` are those at the fitted u.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdm.backend.types import AnyArray
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.nuisances import shape_axes, trial_shifts, typical_steps
from jaxdm.limits.profile.exact import FitRequests, Fits, RequestedData, fit_all, take
from jaxdm.limits.profile.fitting import HEAD_START
from jaxdm.limits.signals import MassSignal

_BETTER = 0.005  # in ln L, by which one fit must beat another to count as a higher peak
_ROUNDING = 1e-6  # of ln L, as a share of its size
_BENT = 0.25  # a shape's move, in its prior's typical scale, beyond which a fit has bent it


class Ratios(NamedTuple):
    """For some tested signals: the signed roots, and the held fits' `u` and signal `events`."""

    root: Float[np.ndarray, "tests"]
    u: Float[np.ndarray, "tests nuisances"]
    events: Float[np.ndarray, "tests"]


class _Rival(NamedTuple):
    """A fit with a held signal that proved better than the best fit."""

    events: float
    u: Float[AnyArray, "nuisances"]


class Profile:
    """The fits of one set of data for each mass. Each is kept, as a start for later ones.

    Masses are given by their indices into the `signals`.

    Attributes:
        data: what is fitted, with a first axis for the masses.
        no_signal: each mass's fit with no signal.
        best: each mass's best fit. It is `no_signal` until `find_best` is called.
        visited: for each mass, the fitted u at each signal that was tested, from no signal on.
        failed: the masses at which some fit did not converge.
    """

    def __init__(
        self,
        signals: Sequence[MassSignal],
        space: ParameterSpace,
        data: RequestedData,
        start: Float[np.ndarray, "masses nuisances"],
    ):
        """Fit the data with no signal, from each mass's `start`."""
        self._signals, self._space, self.data = signals, space, data
        self._all_masses = np.arange(len(signals))
        self.failed: set[int] = set()
        self.no_signal = self._fit(self._all_masses, np.zeros(len(signals)), list(start[:, None]))
        self.best = self.no_signal
        self.visited = [{0.0: u} for u in self.no_signal.u]
        # With no signal to explain an excess, the fit may bend the shapes far from where they were.
        # This is that fit with the shapes put back to their start.
        self._unbent = np.where(shape_axes(space), start, self.no_signal.u)
        # Whether that fit moved a shape too far to serve as the only start.
        bending = np.abs(self.no_signal.u - self._unbent)
        self._is_bent = np.any(bending > _BENT * typical_steps(space), axis=1)
        self._trial_shifts = trial_shifts(space)
        self._rivals: dict[int, _Rival] = {}
        self._searches_widely = False

    @property
    def significance(self) -> Float[np.ndarray, "masses"]:
        """The sigmas by which each mass's best signal stands out: sqrt(q) at no signal."""
        return np.abs(signed_root(self.best, self.no_signal))

    @property
    def beaten(self) -> list[int]:
        """The masses at which a held signal has fitted better than the best fit."""
        return sorted(self._rivals)

    def find_best(self, events: Float[np.ndarray, "masses"]) -> None:
        """Fit each mass with a free signal, and keep the result in `best` and `visited`.

        The searches start from so many `events`, at several values of the shapes.
        """
        starts_by_mass = []
        for mass, unbent in enumerate(self._unbent):
            starts = self._starts_around(unbent)
            if self._is_bent[mass]:
                starts = np.vstack([starts, self.no_signal.u[mass]])
            starts_by_mass.append(starts)
        self.best = self._fit(self._all_masses, events, starts_by_mass, is_free=True)
        self._remember(self._all_masses, self.best)

    def improve_best(self) -> bool:
        """Fit `best` again from any held signal that proved better than it. Say if one did.

        This empties `beaten`. Ratios from earlier calls of `at` refer to the former best fit.
        """
        if not self._rivals:
            return False
        events, u = np.array(self.best.events), np.array(self.best.u)
        for mass, rival in self._rivals.items():
            events[mass], u[mass] = rival.events, rival.u
        self.best = self._fit(self._all_masses, events, list(u[:, None]), is_free=True)
        self._rivals = {}
        return True

    def at(self, masses: Int[np.ndarray, "tests"], mu: Float[np.ndarray, "tests"]) -> Ratios:
        """Give the signed root r for pairs of a mass and a signal, by fits with that signal held.

        The fits are added to `visited`. One that beats the best fit gives r = 0 and puts its mass
        in `beaten`, for `improve_best` to start from.
        """
        fits = self._fit_held(masses, mu, widely=self._searches_widely)
        self._remember(masses, fits)
        gains = fits.log_likelihood - self.best.log_likelihood[masses]
        for test in np.argsort(gains):  # so that each mass keeps its strongest rival
            if gains[test] > _BETTER + _ROUNDING * abs(fits.log_likelihood[test]):
                self._rivals[masses[test]] = _Rival(float(fits.events[test]), fits.u[test])
        roots = signed_root(take(self.best, masses), fits)
        return Ratios(roots, np.asarray(fits.u), np.asarray(fits.events))

    def widen_if_needed(self, mu: Float[np.ndarray, "masses"]) -> bool:
        """Seek higher peaks from several shapes, at one signal for each mass.

        If that finds any, all later held fits start from several shapes, and the result is True. It
        is False at once if they do so already, or if the likelihood is known to have one peak.
        """
        masses = self._all_masses[np.isfinite(mu) & (mu > 0)]
        if self._searches_widely or self._space.has_one_peak or not len(masses):
            return False
        usual = self._fit_held(masses, mu[masses], widely=False)
        wide = self._fit_held(masses, mu[masses], widely=True)
        self._searches_widely = bool(np.any(wide.log_likelihood > usual.log_likelihood + _BETTER))
        return self._searches_widely

    def _fit_held(
        self, masses: Int[np.ndarray, "tests"], mu: Float[np.ndarray, "tests"], widely: bool
    ) -> Fits:
        """Fit with held signals, each from the fit at the next smaller signal that was tested.

        The fit at a larger signal is no good as a start, since the rate may be gone there. With
        `widely`, other shapes around the start are tried too. If the fit with no signal bent the
        shapes, one more start is the best fit or, if that has no signal, the unbent shapes.
        """
        starts_by_test = []
        for mass, signal in zip(masses, mu, strict=True):
            visited = self.visited[mass]
            nearest_u = visited[max(tested for tested in visited if tested <= signal)]
            starts = self._starts_around(nearest_u) if widely else nearest_u[None]
            if self._is_bent[mass]:
                other_u = self.best.u[mass] if self.best.signal[mass] > 0 else self._unbent[mass]
                starts = np.vstack([starts, other_u])
            starts_by_test.append(starts)
        return self._fit(masses, mu, starts_by_test)

    def _starts_around(
        self, u: Float[AnyArray, "nuisances"]
    ) -> Float[np.ndarray, "starts nuisances"]:
        """Give the points from which to search for several peaks, clipped to the range 0 to 1.

        The first is `u` itself. Each of the others shifts one shape parameter, with four shifts for
        each that is not part of an array.
        """
        return np.clip(u + self._trial_shifts, 0, 1)

    def _remember(self, masses: Int[np.ndarray, "tests"], fits: Fits) -> None:
        """Keep the fitted u of each of these fits in `visited`, under its signal."""
        for mass, signal, u in zip(masses, fits.signal, fits.u, strict=True):
            self.visited[mass][float(signal)] = u

    def _fit(
        self,
        masses: Int[np.ndarray, "tests"],
        sizes: Float[np.ndarray, "tests"],
        starts_by_test: Sequence[Float[AnyArray, "_starts nuisances"]],
        is_free: bool = False,
    ) -> Fits:
        """Give the highest peak for each pair of a mass and a signal's size, among its starts.

        A size is mu for a held signal, and the events to start from for a free one. The mass of a
        winning fit that did not converge is added to `failed`.
        """
        start_counts = np.array([len(starts) for starts in starts_by_test])
        mass_of_start = np.repeat(masses, start_counts)
        requests = FitRequests.of(
            mass_of_start,
            np.repeat(sizes, start_counts),
            np.vstack(starts_by_test),
            take(self.data, mass_of_start),
            is_free=is_free,
        )
        all_fits = fit_all(self._signals, self._space, requests)

        heights = np.nan_to_num(np.array(all_fits.log_likelihood, float), nan=-np.inf)
        first_starts = np.cumsum(start_counts) - start_counts
        heights[first_starts] += _BETTER / 5  # so that the first start wins among equal peaks
        winners = [np.argmax(of_test) for of_test in np.split(heights, first_starts[1:])]
        fits = take(all_fits, first_starts + winners)
        self.failed |= set(masses[~fits.converged].tolist())
        return fits


def signed_root(best: Fits, held: Fits) -> Float[np.ndarray, "fits"]:
    """Give the root of q, with the sign of the held signal less the best one."""
    q = 2 * (np.asarray(best.log_likelihood, float) - held.log_likelihood)
    return np.sqrt(np.maximum(q, 0)) * np.sign(held.signal - best.signal)


def roots_of_requests(
    signals: Sequence[MassSignal], space: ParameterSpace, held_requests: FitRequests
) -> Float[np.ndarray, "fits"]:
    """Give the signed roots of data that no `Profile` keeps, from two fits each.

    The first holds the signal as requested. The second frees it, and starts where the first ended.
    """
    held = fit_all(signals, space, held_requests)
    start = np.column_stack([held.events + HEAD_START, held.u]).astype(float)
    free_requests = held_requests._replace(start=start, is_free=~held_requests.is_free)
    return signed_root(fit_all(signals, space, free_requests), held)
