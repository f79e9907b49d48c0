"""The profile likelihood ratio of one measurement, at any signals of any masses.

The ratio is q = 2 (ln L at the best fit - ln L at the best fit with the signal held). Its signed
root is positive if the tested signal lies above the best one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdm.inference.parameters.space import Space
from jaxdm.limits.design import trial_shifts
from jaxdm.limits.profile.exact import Fits, Task, fit_all
from jaxdm.limits.profile.fitting import Linearized, Measurement
from jaxdm.limits.signals import Place

_BETTER = 0.005  # in ln L, by which a held signal's fit must beat the best one to replace it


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

    def __init__(self, places: Sequence[Place], space: Space, data: Measurement, start: np.ndarray):
        """The `data` and the `start` of the uncertain numbers have a row for each mass."""
        self.places, self.space, self.data = places, space, data
        self.failed: set[int] = set()
        self.masses = np.arange(len(places))
        self.none = self.best = self._fit(self.masses, np.zeros(len(places)), start, is_free=False)
        self.visited = [{0.0: u} for u in self.none.u]
        self._rivals: dict[int, tuple[float, np.ndarray]] = {}
        self._is_wide = False

    def find_best(self, events: np.ndarray) -> None:
        """Free the signal from so many `events`. The search starts at several shapes."""
        self.best = self._fit(self.masses, events, self.none.u, is_free=True, is_wide=True)
        self._remember(self.masses, self.best)

    def improve_best(self) -> bool:
        """Fit again from any held signal that proved better than the best. Say if one did."""
        if not self._rivals:
            return False
        events, u = np.array(self.best.events), np.array(self.best.u)
        for mass, (rival_events, rival_u) in self._rivals.items():
            events[mass], u[mass] = rival_events, rival_u
        self.best, self._rivals = self._fit(self.masses, events, u, is_free=True), {}
        return True

    @property
    def significance(self) -> np.ndarray:
        """The size of the root at no signal."""
        return np.abs(signed_root(self.best, self.none))

    def at(self, masses: np.ndarray, signals: np.ndarray) -> Ratios:
        """For pairs of a mass's index and a signal."""
        start = self._starts(masses, signals)
        fits = self._fit(masses, signals, start, is_free=False, is_wide=self._is_wide)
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
        held = masses, signals[masses], self._starts(masses, signals[masses])
        usual, wide = (self._fit(*held, is_free=False, is_wide=each) for each in (False, True))
        self._is_wide = bool(np.any(wide.value > usual.value + _BETTER))
        return self._is_wide

    def _starts(self, masses: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """The fits at the next smaller signals. At a larger one the rate may have vanished."""
        starts = np.zeros((len(masses), self.space.size))
        for row, (mass, signal) in enumerate(zip(masses, signals, strict=True)):
            starts[row] = self.visited[mass][max(s for s in self.visited[mass] if s <= signal)]
        return starts

    def _remember(self, masses: np.ndarray, fits: Fits) -> None:
        for mass, signal, u in zip(masses, fits.signal, fits.u, strict=True):
            self.visited[mass][float(signal)] = u

    def _fit(
        self,
        masses: np.ndarray,
        sizes: np.ndarray,
        start: np.ndarray,
        is_free: bool,
        is_wide: bool = False,
    ) -> Fits:
        """A search that `is_wide` also starts at other shapes, and keeps the highest peak."""
        shifts = trial_shifts(self.space)[: None if is_wide else 1]
        starts = np.clip(start[:, None] + shifts[None], 0, 1)
        rows = np.repeat(np.arange(len(masses)), len(shifts))
        tasks = make_tasks(
            masses[rows], sizes[rows], starts.reshape(len(rows), -1), self.of(masses[rows]), is_free
        )
        fits = fit_all(self.places, self.space, tasks)
        # A later start must be clearly better, so that rounding cannot choose among equals.
        values = np.nan_to_num(fits.value, nan=-np.inf).reshape(len(masses), -1)
        chosen = np.argmax(values + 1e-3 * (np.arange(len(shifts)) == 0), axis=1)
        fits = fits.take(np.arange(len(masses)) * len(shifts) + chosen)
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


def fit_ratio(places: Sequence[Place], space: Space, held: Task) -> np.ndarray:
    """The signed roots of other measurements. Each best fit starts from the `held` one."""
    first = fit_all(places, space, held)
    start = np.column_stack([first.events + 0.5, first.u]).astype(float)
    best = fit_all(places, space, held._replace(start=start, is_free=~held.is_free))
    return signed_root(best, first)


def rates_at(
    places: Sequence[Place], space: Space, masses: np.ndarray, u: np.ndarray
) -> Linearized:
    """The rates in bins, for pairs of a mass's index and a row of uncertain numbers."""
    nothing = Measurement(np.zeros((len(masses), len(places[0].signals.background))), u)
    tasks = make_tasks(masses, np.zeros(len(masses)), u, nothing, is_certain=True)
    linearized = fit_all(places, space, tasks).linearized
    return jax.tree.map(lambda values: np.asarray(values, float), linearized)
