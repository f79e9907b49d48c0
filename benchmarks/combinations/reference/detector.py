"""From true recoils to the events that one kg day records.

    rate(E') = efficiency(E') x integral of G(E'; mean(E), sigma(mean(E))) true_efficiency(E) dR/dE

The integral is made anew for every spectrum, with panels that end at its kinematic limits.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from combinations.reference.quadrature import Rule, edges_within, gauss_rule
from combinations.reference.recoils import Source

REACH = 7.5  # of the resolution's Gaussian, in sigma
ORDER = 4  # nodes in a panel
WIDEST_PANEL = 5.0  # keV of recoil, which resolves the form factor


class Piecewise(NamedTuple):
    """A `function` of energy that is smooth between its `knots`."""

    function: Callable[[np.ndarray], np.ndarray]
    knots: Sequence[float] = ()


EVERYTHING = Piecewise(np.ones_like)


class Quenching(NamedTuple):
    """The mean measured energy is `gain` E^`power`."""

    gain: float = 1.0
    power: float = 1.0

    def mean(self, energy: np.ndarray) -> np.ndarray:
        """The mean measured energy of a recoil."""
        return self.gain * energy**self.power

    def recoil(self, mean: np.ndarray) -> np.ndarray:
        """The recoil that has a mean measured energy."""
        return (mean / self.gain) ** (1 / self.power)


@dataclasses.dataclass(frozen=True)
class Apparatus:
    """A detector. `resolution` gives sigma at the mean measured energy, or is None if ideal."""

    q_min: float
    q_max: float
    quenching: Mapping[str, Quenching]
    resolution: Callable[[np.ndarray], np.ndarray] | None
    efficiency: Piecewise
    true_efficiency: Piecewise
    refinement: int = 1

    @functools.cached_property
    def panel_edges(self) -> np.ndarray:
        """Mean measured energies that can be seen, at most 1.5 sigma and 15% apart."""
        if self.resolution is None:
            steps = int(np.log(self.q_max / self.q_min) / np.log(1.1))
            return np.geomspace(self.q_min, self.q_max, steps + 2)
        edges = [0.0, 0.01 * self.q_min]
        while edges[-1] - REACH * self.resolution(edges[-1]) < self.q_max:
            edges.append(edges[-1] + min(1.5 * self.resolution(edges[-1]), 0.15 * edges[-1]))
        edges = np.array(edges)
        too_low = np.sum(edges + REACH * self.resolution(edges) < self.q_min)
        return edges[max(too_low - 1, 0) :]

    def recoil_edges(self, source: Source) -> np.ndarray:
        """Edges of panels over the true energies that the source gives and the detector sees."""
        seen, knots = self.quenching[source.element].recoil(self.panel_edges), source.knots()
        if len(knots) == 0:
            return seen[:1]
        low, high = np.clip([knots.min(), knots.max()], seen[0], seen[-1])
        even = np.arange(low, high, WIDEST_PANEL)
        return edges_within(low, high, seen, knots, even, self.true_efficiency.knots)

    def measured_edges(self, sources: Sequence[Source]) -> np.ndarray:
        """Edges of panels over the range, inside which the recorded rate is smooth."""
        knots = [self.panel_edges, self.efficiency.knots]
        if self.resolution is None:
            knots += [self.quenching[s.element].mean(self.recoil_edges(s)) for s in sources]
        return edges_within(self.q_min, self.q_max, *knots)

    def response(self, source: Source, measured: np.ndarray) -> "Response":
        """What carries a source's true spectrum to increasing `measured` energies."""
        quenching = self.quenching[source.element]
        if self.resolution is None:
            energy = quenching.recoil(measured)
            jacobian = energy / (quenching.power * measured)
            passed = jacobian * self.true_efficiency.function(energy)
            return Response(energy, sparse.diags_array(passed, format="coo"))
        energy, weights = gauss_rule(self.recoil_edges(source), ORDER * self.refinement)
        mean = quenching.mean(energy)
        passed = weights * self.true_efficiency.function(energy)
        return Response(energy, _gaussians(measured, mean, self.resolution(mean), passed))

    def spectra(self, sources: Sequence[Source], measured: np.ndarray, rows: int = 1) -> np.ndarray:
        """Events / (kg day keV) [energy, row] at increasing energies, on each of the days."""
        total = np.zeros((len(measured), rows))
        for source in sources:
            energy, matrix = self.response(source, measured)
            total += matrix @ source.rate(energy, np.arange(len(energy))[:, None], np.arange(rows))
        return total * self.efficiency.function(measured)[:, None]

    def dated_rates(self, sources: Sequence[Source], measured: np.ndarray) -> np.ndarray:
        """Events / (kg day keV) at increasing energies, the i-th on the day of row i."""
        total = np.zeros(len(measured))
        for source in sources:
            energy, matrix = self.response(source, measured)
            terms = matrix.data * source.rate(energy, matrix.col, matrix.row)
            total += np.bincount(matrix.row, terms, len(measured))
        return total * self.efficiency.function(measured)

    def measured_rule(self, sources: Sequence[Source], bin_edges: np.ndarray) -> Rule:
        """A rule over the range, none of whose panels straddles a bin's edge."""
        edges = np.union1d(self.measured_edges(sources), bin_edges)
        return gauss_rule(edges, ORDER * self.refinement)


class Response(NamedTuple):
    """A `matrix` [measured, true] that acts on a spectrum at the true `energy`."""

    energy: np.ndarray
    matrix: sparse.coo_array


def _gaussians(
    measured: np.ndarray, mean: np.ndarray, sigma: np.ndarray, areas: np.ndarray
) -> sparse.coo_array:
    """A column for each Gaussian, at the increasing `measured` energies within its reach."""
    first, last = np.searchsorted(measured, [mean - REACH * sigma, mean + REACH * sigma])
    lengths = last - first
    column = np.repeat(np.arange(len(mean)), lengths)
    row = np.arange(len(column)) + np.repeat(last - np.cumsum(lengths), lengths)
    pull = (measured[row] - mean[column]) / sigma[column]
    density = (areas / (np.sqrt(2 * np.pi) * sigma))[column] * np.exp(-(pull**2) / 2)
    return sparse.coo_array((density, (row, column)), shape=(len(measured), len(mean)))
