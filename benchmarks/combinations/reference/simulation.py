"""Data drawn from the reference, at energies and dates that float32 holds exactly."""

import dataclasses

import numpy as np

from combinations.reference.experiment import Experiment, Values
from combinations.reference.likelihood import BinnedCounts, EventList

CELLS_PER_PANEL = 4
DAYS_PER_CELL = 3.0


def in_float32(numbers: np.ndarray | float) -> np.ndarray:
    """The nearest numbers that float32 holds, as float64."""
    return np.asarray(numbers, np.float32).astype(float)


@dataclasses.dataclass(frozen=True)
class Simulator:
    """An experiment at the parameters `truth`, with so many signal and background events."""

    experiment: Experiment
    truth: Values
    signal_events: float
    background_events: float

    def histogram(self, rng: np.random.Generator, edges: np.ndarray) -> BinnedCounts:
        """Poisson counts between `edges`."""
        experiment = self.experiment
        signal = experiment.bin_counts(experiment.signal(self.truth), edges)
        background = experiment.bin_counts(experiment.background, edges)
        expected = _scaled(signal, self.signal_events) + _scaled(background, self.background_events)
        return BinnedCounts(edges, rng.poisson(expected).astype(float))

    def event_list(self, rng: np.random.Generator) -> EventList:
        """A Poisson number of events, drawn evenly within narrow cells of energy."""
        experiment, edges = self.experiment, self._energy_cells()
        signal = experiment.signal(self.truth)
        cell_counts = self._cell_counts(
            rng, edges, experiment.rates(signal, _centres(edges))[:, None]
        )
        cells = np.repeat(np.arange(len(edges) - 1), cell_counts[:, 0])
        energies = np.sort(in_float32(rng.uniform(edges[cells], edges[cells + 1])))
        return EventList(energies[self._is_possible(energies, experiment.rates(signal, energies))])

    def dated_list(self, rng: np.random.Generator) -> EventList:
        """The same within cells of energy and time."""
        experiment, edges = self.experiment, self._energy_cells()
        periods = [
            np.linspace(start, end, int((end - start) / DAYS_PER_CELL) + 2)
            for start, end in experiment.live
        ]
        middles = np.concatenate([_centres(period) for period in periods])
        lengths = np.concatenate([np.diff(period) for period in periods])
        sources = experiment.daily_signal(self.truth, middles)
        rates = experiment.apparatus.spectra(sources, _centres(edges), len(middles))
        cell_counts = self._cell_counts(rng, edges, rates, lengths)

        flat_cells = np.repeat(np.arange(cell_counts.size), cell_counts.ravel())
        cells, times = np.unravel_index(flat_cells, cell_counts.shape)
        energies = in_float32(rng.uniform(edges[cells], edges[cells + 1]))
        days = in_float32(middles[times] + lengths[times] * rng.uniform(-0.49, 0.49, len(times)))
        order = np.argsort(energies)
        energies, days = energies[order], days[order]
        rates = experiment.apparatus.dated_rates(
            experiment.daily_signal(self.truth, days), energies
        )
        possible = self._is_possible(energies, rates)
        return EventList(energies[possible], days[possible])

    def _energy_cells(self) -> np.ndarray:
        """The edges of cells across which the rate changes little."""
        panels = self.experiment.apparatus.measured_edges(
            self.experiment.signal(self.truth).sources
        )
        places = np.arange(CELLS_PER_PANEL * (len(panels) - 1) + 1) / CELLS_PER_PANEL
        return np.interp(places, np.arange(len(panels)), panels)

    def _cell_counts(
        self,
        rng: np.random.Generator,
        edges: np.ndarray,
        signal_rates: np.ndarray,
        durations: np.ndarray | tuple[float] = (1.0,),
    ) -> np.ndarray:
        """Poisson counts [energy, time], from the rates at the cells' centres."""
        sizes = np.outer(np.diff(edges), durations)
        background_rates = self.experiment.rates(self.experiment.background, _centres(edges))
        signal = _scaled(sizes * signal_rates, self.signal_events)
        background = _scaled(sizes * background_rates[:, None], self.background_events)
        return rng.poisson(signal + background)

    def _is_possible(self, energies: np.ndarray, signal_rates: np.ndarray) -> np.ndarray:
        """Which events have a rate. A cell that straddles an endpoint can give others."""
        return signal_rates + self.experiment.rates(self.experiment.background, energies) > 0


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _scaled(counts: np.ndarray, total: float) -> np.ndarray:
    return counts * total / (counts.sum() or 1.0)
