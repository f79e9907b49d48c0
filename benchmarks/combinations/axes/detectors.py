"""The targets, and the detector's quenching, resolution, efficiency and background."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import special

import jaxdm
from combinations.axes.drawing import log_uniform, pick, uniform
from combinations.reference.detector import EVERYTHING, Apparatus, Piecewise, Quenching
from combinations.reference.earth import Periods
from combinations.reference.experiment import Component
from combinations.reference.recoils import BackgroundRecoils, Isotope

TARGETS = ("Ge76", "Xe131", "Ar40", "Si28", "Xe", "Ge", "Si", "Ar", "NaI", "CaWO4", "C3F8")
HIGHEST_RECOIL = 150.0  # keV, for the range of the heaviest element

EnergyFunction = float | jaxdm.Curve | Callable | None
"""What jaxdm's `Detector` takes as a curve."""


def isotopes_of(target: str) -> list[Isotope]:
    """A target's nuclei, which are all that the reference takes from jaxdm."""
    table = jaxdm.Target(target)
    return [
        Isotope(nucleus.element, nucleus.mass_number, nucleus.charge, nucleus.mass, float(share))
        for nucleus, share in zip(table.nuclei, table.mass_fractions, strict=True)
    ]


class QuenchingChoice(NamedTuple):
    """The quenching of every element."""

    for_jaxdm: Mapping[str, EnergyFunction] | None
    for_reference: Mapping[str, Quenching]


def no_quenching(rng: Generator, elements: Sequence[str]) -> QuenchingChoice:
    """Energies are measured as they are."""
    return QuenchingChoice(None, dict.fromkeys(elements, Quenching()))


def constant_quenching(rng: Generator, elements: Sequence[str]) -> QuenchingChoice:
    """A factor for each element."""
    factors = {element: uniform(rng, 0.08, 0.35) for element in elements}
    return QuenchingChoice(factors, {name: Quenching(gain) for name, gain in factors.items()})


def rising_quenching(rng: Generator, elements: Sequence[str]) -> QuenchingChoice:
    """A factor that rises as a small power of the energy, as Lindhard's does."""
    gain, slope = uniform(rng, 0.1, 0.2), uniform(rng, 0.1, 0.2)
    factors = dict.fromkeys(elements, lambda energy: gain * energy**slope)
    return QuenchingChoice(factors, dict.fromkeys(elements, Quenching(gain, 1 + slope)))


class ResolutionChoice(NamedTuple):
    """Sigma in keV, at the mean measured energy."""

    for_jaxdm: EnergyFunction
    for_reference: Callable[[np.ndarray], np.ndarray] | None


def ideal(rng: Generator, threshold: float) -> ResolutionChoice:
    """No smearing."""
    return ResolutionChoice(None, None)


def constant_resolution(rng: Generator, threshold: float) -> ResolutionChoice:
    """3 to 30% of the threshold."""
    sigma = threshold * log_uniform(rng, 0.03, 0.3)
    return ResolutionChoice(sigma, lambda mean: np.full_like(mean, sigma))


def rising_resolution(rng: Generator, threshold: float) -> ResolutionChoice:
    """The same at the threshold, from noise and counting statistics in quadrature."""
    sigma, noise = threshold * log_uniform(rng, 0.03, 0.3), uniform(rng, 0.1, 0.7)
    return ResolutionChoice(
        lambda mean: sigma * jnp.sqrt(noise + (1 - noise) * mean / threshold),
        lambda mean: sigma * np.sqrt(noise + (1 - noise) * mean / threshold),
    )


class EfficiencyChoice(NamedTuple):
    """An efficiency, in measured or in true energy."""

    for_jaxdm: EnergyFunction
    for_reference: Piecewise


FULL_EFFICIENCY = EfficiencyChoice(None, EVERYTHING)


def constant_efficiency(rng: Generator, threshold: float) -> EfficiencyChoice:
    """A number."""
    level = uniform(rng, 0.3, 1.0)
    return EfficiencyChoice(level, Piecewise(lambda energy: np.full_like(energy, level)))


def tabulated_efficiency(rng: Generator, threshold: float) -> EfficiencyChoice:
    """A `Curve` that rises through the threshold, and covers every energy that can be seen."""
    knots = [0.0, uniform(rng, 0.6, 1.2), uniform(rng, 1.3, 2), uniform(rng, 2.5, 4), 1e4]
    energies = threshold * np.array(knots)
    plateau = uniform(rng, 0.6, 0.95)
    values = plateau * np.array([0.0, uniform(rng, 0.05, 0.3), uniform(rng, 0.5, 0.9), 1.0, 1.0])
    curve = Piecewise(lambda energy: np.interp(energy, energies, values), energies)
    return EfficiencyChoice(jaxdm.Curve(energies, values), curve)


def smooth_efficiency(rng: Generator, threshold: float) -> EfficiencyChoice:
    """A logistic function that turns on near the threshold."""
    plateau = uniform(rng, 0.6, 0.95)
    middle, width = threshold * uniform(rng, 0.8, 1.5), threshold * uniform(rng, 0.1, 0.4)
    knots = middle + width * np.arange(-6.0, 7.0)
    return EfficiencyChoice(
        lambda energy: plateau / (1 + jnp.exp((middle - energy) / width)),
        Piecewise(lambda energy: plateau * special.expit((energy - middle) / width), knots),
    )


class BackgroundChoice(NamedTuple):
    """A background's shape. `for_jaxdm` takes the factor on the reference's rate."""

    for_jaxdm: Callable[[float], float | jaxdm.Exponential | jaxdm.RecoilSpectrum | None]
    for_reference: Component


def no_background(rng: Generator, q_max: float, isotopes: Sequence[Isotope]) -> BackgroundChoice:
    """Signal alone."""
    return BackgroundChoice(lambda rate: None, Component())


def flat_background(rng: Generator, q_max: float, isotopes: Sequence[Isotope]) -> BackgroundChoice:
    """A constant rate, as recorded."""
    return BackgroundChoice(float, Component(recorded=np.ones_like))


def falling_background(
    rng: Generator, q_max: float, isotopes: Sequence[Isotope]
) -> BackgroundChoice:
    """An exponential, as recorded."""
    scale = q_max * log_uniform(rng, 0.1, 1)
    component = Component(recorded=lambda energy: np.exp(-energy / scale))
    return BackgroundChoice(lambda rate: jaxdm.Exponential(rate, scale), component)


def recoil_background(
    rng: Generator, q_max: float, isotopes: Sequence[Isotope]
) -> BackgroundChoice:
    """An exponential of nuclear recoils, which pass through the detector."""
    scale = log_uniform(rng, 5, 40)
    sources = [BackgroundRecoils(i.element, i.mass_fraction, scale) for i in isotopes]
    return BackgroundChoice(
        lambda rate: jaxdm.RecoilSpectrum(jaxdm.Exponential(rate, scale)), Component(sources)
    )


QUENCHINGS = {"constant quenching": constant_quenching, "rising quenching": rising_quenching}
QUENCHED_SHARE = 1 / 3
RESOLUTIONS = {
    "ideal": ideal,
    "constant resolution": constant_resolution,
    "rising resolution": rising_resolution,
}
EFFICIENCIES = {
    "no": lambda rng, threshold: FULL_EFFICIENCY,
    "constant": constant_efficiency,
    "tabulated": tabulated_efficiency,
    "smooth": smooth_efficiency,
}
BACKGROUNDS = {
    "no background": no_background,
    "flat background": flat_background,
    "falling background": falling_background,
    "recoil background": recoil_background,
}


@dataclasses.dataclass(frozen=True)
class DetectorChoice:
    """A detector but for its exposure, its live periods and the size of its background."""

    labels: tuple[str, ...]
    target: str
    q_min: float
    q_max: float
    quenching: QuenchingChoice
    resolution: ResolutionChoice
    efficiency: EfficiencyChoice
    true_efficiency: EfficiencyChoice
    background: BackgroundChoice

    def for_reference(self) -> Apparatus:
        """The detector that the reference computes with."""
        return Apparatus(
            self.q_min,
            self.q_max,
            self.quenching.for_reference,
            self.resolution.for_reference,
            self.efficiency.for_reference,
            self.true_efficiency.for_reference,
        )

    def for_jaxdm(
        self, exposure: float, background_rate: float, live: Periods | None
    ) -> jaxdm.Detector:
        """The same detector, as a user would write it. At a rate of 0 it has no background."""
        return jaxdm.Detector(
            self.target,
            self.q_min,
            self.q_max,
            exposure=exposure,
            efficiency=self.efficiency.for_jaxdm,
            true_efficiency=self.true_efficiency.for_jaxdm,
            resolution=self.resolution.for_jaxdm,
            background=self.background.for_jaxdm(background_rate) if background_rate else None,
            quenching=self.quenching.for_jaxdm,
            live=live,
        )


def draw_detector(rng: Generator) -> DetectorChoice:
    """A detector whose heaviest element is seen from 0.5 to 10 keV up, over a factor of 4 to 30."""
    target = pick(rng, TARGETS)
    isotopes = isotopes_of(target)
    elements = sorted({isotope.element for isotope in isotopes})
    labels = []
    if rng.random() < QUENCHED_SHARE:
        labels.append(pick(rng, QUENCHINGS))
        quenching = QUENCHINGS[labels[-1]](rng, elements)
    else:
        quenching = no_quenching(rng, elements)

    lowest_recoil = log_uniform(rng, 0.5, 10)
    highest_recoil = min(lowest_recoil * log_uniform(rng, 4, 30), HIGHEST_RECOIL)
    heaviest = max(isotopes, key=lambda isotope: isotope.mass).element
    measured_range = quenching.for_reference[heaviest].mean(
        np.array([lowest_recoil, highest_recoil])
    )
    q_min, q_max = measured_range.astype(np.float32).tolist()

    resolution_name, background_name = pick(rng, RESOLUTIONS), pick(rng, BACKGROUNDS)
    efficiency_name, acts_on = pick(rng, EFFICIENCIES), pick(rng, ("measured", "true"))
    efficiency = true_efficiency = FULL_EFFICIENCY
    if acts_on == "measured":
        efficiency = EFFICIENCIES[efficiency_name](rng, q_min)
    else:
        true_efficiency = EFFICIENCIES[efficiency_name](rng, lowest_recoil)
    labels.append(resolution_name)
    if FULL_EFFICIENCY is not efficiency or FULL_EFFICIENCY is not true_efficiency:
        labels.append(f"{efficiency_name} {acts_on} efficiency")
    return DetectorChoice(
        labels=(f"{target} {q_min:.3g}-{q_max:.3g} keV", *labels, background_name),
        target=target,
        q_min=q_min,
        q_max=q_max,
        quenching=quenching,
        resolution=RESOLUTIONS[resolution_name](rng, q_min),
        efficiency=efficiency,
        true_efficiency=true_efficiency,
        background=BACKGROUNDS[background_name](rng, q_max, isotopes),
    )
