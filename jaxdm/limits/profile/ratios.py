"""The profile likelihood ratio of one measurement, at any signals of any masses.

The ratio is q = 2 (ln L at the best fit - ln L at the best fit with the signal held). Its signed
root is positive if the tested signal lies above the best one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.hypothesis import shape_axes, trial_shifts, typical_steps
from jaxdm.limits.profile.exact import Fits, Task, fit_all
from jaxdm.limits.profile.fitting import Linearized, Measurement
from jaxdm.limits.signals import Place

_BETTER = 0.005  # in ln L, by which a held signal's fit must beat the best one to replace it
_BENT = 0.25  # steps of an uncertain number


class Ratios(NamedTuple):
    """For some tested signals: the signed roots, and the best uncertain numbers and events."""

    root: np.ndarray
    u: np.ndarray
    events: np.ndarray


class Profile:
    """The fits of one measurement for each mass. It keeps them, so that the next start near one.

    Attributes:
        none, best: each mass's fit with no signal, and its best fit.
        visited: for each mass, the uncertain numbers at each signal that was tested.
        failed: the masses at which some fit did not converge.
    """

    def __init__(
        self, places: Sequence[Place], space: ParameterSpace, data: Measurement, start: np.ndarray
    ):
        """The `data` and the `start` of the uncertain numbers have a row for each mass."""
        self.places, self.space, self.data = places, space, data
        self.failed: set[int] = set()
        self.masses = np.arange(len(places))
        self.none = self.best = self._fit(self.masses, np.zeros(len(places)), [*start[:, None]])
        # With no signal to explain an excess, the fit may bend the shapes far from where they were.
        self._unbent = np.where(shape_axes(space), start, self.none.u)
        self.visited = [{0.0: u} for u in self.none.u]
        self._rivals: dict[int, tuple[float, np.ndarray]] = {}
        self._is_wide = False

    def find_best(self, events: np.ndarray) -> None:
        """Free the signal from so many `events`. The search starts at several shapes."""
        starts = [self._spread(u) for u in self._unbent]
        starts = [
            np.vstack([own, self.none.u[mass]]) if self._is_bent(mass) else own
            for mass, own in enumerate(starts)
        ]
        self.best = self._fit(self.masses, events, starts, is_free=True)
        self._remember(self.masses, self.best)

    def improve_best(self) -> bool:
        """Fit again from any held signal that proved better than the best. Say if one did."""
        if not self._rivals:
            return False
        events, u = np.array(self.best.events), np.array(self.best.u)
        for mass, (rival_events, rival_u) in self._rivals.items():
            events[mass], u[mass] = rival_events, rival_u
        self.best, self._rivals = self._fit(self.masses, events, [*u[:, None]], is_free=True), {}
        return True

    @property
    def beaten(self) -> list[int]:
        """The masses at which a held signal has fitted better than the best fit."""
        return sorted(self._rivals)

    @property
    def significance(self) -> np.ndarray:
        """The size of the root at no signal."""
        return np.abs(signed_root(self.best, self.none))

    def at(self, masses: np.ndarray, signals: np.ndarray) -> Ratios:
        """For pairs of a mass's index and a signal."""
        fits = self._held(masses, signals, self._is_wide)
        self._remember(masses, fits)
        gains = fits.value - self.best.value[masses]
        for row in np.argsort(gains):
            if gains[row] > _BETTER + 1e-6 * abs(fits.value[row]):
                self._rivals[masses[row]] = fits.events[row], fits.u[row]
        return Ratios(signed_root(self.best.take(masses), fits), fits.u, fits.events)

    def widen(self, signals: np.ndarray) -> bool:
        """Seek other peaks at each mass's signal. If there are any, say so and always seek them."""
        masses = self.masses[np.isfinite(signals) & (signals > 0)]
        if self._is_wide or self.space.has_one_peak or not len(masses):
            return False
        usual, wide = (self._held(masses, signals[masses], is_wide) for is_wide in (False, True))
        self._is_wide = bool(np.any(wide.value > usual.value + _BETTER))
        return self._is_wide

    def _held(self, masses: np.ndarray, signals: np.ndarray, is_wide: bool) -> Fits:
        """Each starts at the next smaller signal's fit. At a larger one the rate may be gone."""
        all_starts = []
        for mass, signal in zip(masses, signals, strict=True):
            below = self.visited[mass][
                max(known for known in self.visited[mass] if known <= signal)
            ]
            starts = self._spread(below) if is_wide else below[None]
            if self._is_bent(mass):
                other = self.best.u[mass] if self.best.signal[mass] > 0 else self._unbent[mass]
                starts = np.vstack([starts, other])
            all_starts.append(starts)
        return self._fit(masses, signals, all_starts)

    def _is_bent(self, mass: int) -> bool:
        """Whether the shapes with no signal are too far off for a search to start there alone."""
        return bool(
            np.any(
                np.abs(self.none.u[mass] - self._unbent[mass]) > _BENT * typical_steps(self.space)
            )
        )

    def _spread(self, u: np.ndarray) -> np.ndarray:
        """Rows of starts: `u` itself, and other shapes around it."""
        return np.clip(u + trial_shifts(self.space), 0, 1)

    def _remember(self, masses: np.ndarray, fits: Fits) -> None:
        for mass, signal, u in zip(masses, fits.signal, fits.u, strict=True):
            self.visited[mass][float(signal)] = u

    def _fit(
        self,
        masses: np.ndarray,
        sizes: np.ndarray,
        starts: Sequence[np.ndarray],
        is_free: bool = False,
    ) -> Fits:
        """For each of the masses and sizes, the highest peak from its rows of `starts`."""
        counts = np.array([len(own) for own in starts])
        rows, firsts = np.repeat(np.arange(len(masses)), counts), np.cumsum(counts) - counts
        tasks = make_tasks(
            masses[rows], sizes[rows], np.vstack(starts), self.of(masses[rows]), is_free
        )
        fits = fit_all(self.places, self.space, tasks)
        values = np.nan_to_num(np.array(fits.value, float), nan=-np.inf)
        values[firsts] += _BETTER / 5  # so that rounding cannot choose among equals
        fits = fits.take(firsts + [np.argmax(own) for own in np.split(values, firsts[1:])])
        self.failed |= set(masses[~fits.converged].tolist())
        return fits

    def of(self, masses: np.ndarray) -> Measurement:
        """The measurement for each of these masses."""
        return jax.tree.map(lambda field: field[masses], self.data)


def make_tasks(
    masses: np.ndarray,
    sizes: np.ndarray,
    u: np.ndarray,
    data: Measurement,
    is_free: bool = False,
    is_certain: bool = False,
) -> Task:
    """Fits that start at these `sizes` and uncertain numbers. All are held or free alike."""
    data = jax.tree.map(lambda field: np.asarray(field, float), data)
    return Task(
        mass=masses,
        start=np.column_stack([sizes, u]).astype(float),
        is_free=np.full(len(masses), is_free),
        is_certain=np.full(len(masses), is_certain),
        data=data,
    )


def signed_root(best: Fits, held: Fits) -> np.ndarray:
    """The root of q, with the sign of the held signal less the best one."""
    fall = 2 * (np.asarray(best.value, float) - held.value)
    return np.sqrt(np.maximum(fall, 0)) * np.sign(held.signal - best.signal)


def fit_ratio(places: Sequence[Place], space: ParameterSpace, held: Task) -> np.ndarray:
    """The signed roots of other measurements. Each best fit starts from the `held` one."""
    first = fit_all(places, space, held)
    start = np.column_stack([first.events + 0.5, first.u]).astype(float)
    best = fit_all(places, space, held._replace(start=start, is_free=~held.is_free))
    return signed_root(best, first)


def rates_at(
    places: Sequence[Place], space: ParameterSpace, masses: np.ndarray, u: np.ndarray
) -> Linearized:
    """The rates in bins, for pairs of a mass's index and a row of uncertain numbers."""
    nothing = Measurement(np.zeros((len(masses), len(places[0].signals.background))), u)
    tasks = make_tasks(masses, np.zeros(len(masses)), u, nothing, is_certain=True)
    linearized = fit_all(places, space, tasks).linearized
    return jax.tree.map(lambda values: np.asarray(values, float), linearized)
