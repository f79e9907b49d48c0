"""What an experiment expects of its signal and its background."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from combinations.reference.detector import Apparatus
from combinations.reference.earth import Periods
from combinations.reference.recoils import Coupling, Isotope, Kinematics, Source, WimpRecoils
from combinations.reference.speeds import Part, SpeedIntegrals, daily_integrals, mean_integrals

Values = Mapping[str, float]
"""Parameters by their names in jaxdm: `mass`, any `splitting`, and the halo's."""


class Component(NamedTuple):
    """A signal or a background: `sources` of recoils, and any rate that is `recorded` as it is."""

    sources: Sequence[Source] = ()
    recorded: Callable[[np.ndarray], np.ndarray] = np.zeros_like


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Rates are for one kg day, and a signal's for a cross section of 1 cm^2."""

    isotopes: Sequence[Isotope]
    apparatus: Apparatus
    live: Periods | None
    halo: Callable[[Values], Sequence[Part]]
    coupling: Coupling
    background: Component

    def with_twice_the_nodes(self) -> "Experiment":
        """The same experiment, computed twice as finely."""
        apparatus = dataclasses.replace(self.apparatus, refinement=2 * self.apparatus.refinement)
        return dataclasses.replace(self, apparatus=apparatus)

    def signal(self, values: Values) -> Component:
        """The signal as a mean over the live time."""
        speeds = mean_integrals(self.halo(values), self.live, self.apparatus.refinement)
        return Component(self._recoils(values, speeds))

    def daily_signal(self, values: Values, days: np.ndarray) -> list[Source]:
        """The signal's recoils, with a row for each of `days`."""
        speeds = daily_integrals(self.halo(values), self.live, days, self.apparatus.refinement)
        return self._recoils(values, speeds)

    def _recoils(self, values: Values, speeds: SpeedIntegrals) -> list[Source]:
        mass, splitting = values["mass"], values.get("splitting", 0.0)
        kinematics = [Kinematics(isotope, mass, splitting) for isotope in self.isotopes]
        return [WimpRecoils(scattering, self.coupling, speeds) for scattering in kinematics]

    def rates(self, component: Component, measured: np.ndarray) -> np.ndarray:
        """Events per keV at increasing measured energies."""
        from_recoils = self.apparatus.spectra(component.sources, measured)[:, 0]
        return from_recoils + component.recorded(measured)

    def bin_counts(self, component: Component, edges: np.ndarray) -> np.ndarray:
        """Events between neighbouring `edges`, which span the range."""
        measured, weights = self.apparatus.measured_rule(component.sources, edges)
        bins = np.searchsorted(edges[1:-1], measured)
        return np.bincount(bins, weights * self.rates(component, measured), len(edges) - 1)

    def count(self, component: Component) -> float:
        """Events in the whole range."""
        whole_range = np.array([self.apparatus.q_min, self.apparatus.q_max])
        return float(self.bin_counts(component, whole_range)[0])
