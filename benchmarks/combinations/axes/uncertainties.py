"""The one uncertain parameter of a profile likelihood's limit."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import jaxdm
from combinations.axes.drawing import pick, uniform
from combinations.reference.experiment import Experiment, Values
from combinations.reference.recoils import Isotope, Weights


class UncertaintyChoice(NamedTuple):
    """`changed` gives the reference's experiment and values at one value of the parameter."""

    name: str
    prior: jaxdm.Gaussian
    changed: Callable[[float], tuple[Experiment, Values]]


def energy_scale(rng: Generator, experiment: Experiment, values: Values) -> UncertaintyChoice:
    """A factor on every mean measured energy."""

    def changed(scale):
        quenching = {
            element: each._replace(gain=scale * each.gain)
            for element, each in experiment.apparatus.quenching.items()
        }
        apparatus = dataclasses.replace(experiment.apparatus, quenching=quenching)
        return dataclasses.replace(experiment, apparatus=apparatus), values

    return UncertaintyChoice("energy_scale", jaxdm.Gaussian(1, uniform(rng, 0.01, 0.08)), changed)


def resolution_scale(rng: Generator, experiment: Experiment, values: Values) -> UncertaintyChoice:
    """A factor on the resolution."""

    def changed(scale):
        def resolution(mean):
            return scale * experiment.apparatus.resolution(mean)

        apparatus = dataclasses.replace(experiment.apparatus, resolution=resolution)
        return dataclasses.replace(experiment, apparatus=apparatus), values

    prior = jaxdm.Gaussian(1, uniform(rng, 0.05, 0.15))
    return UncertaintyChoice("resolution_scale", prior, changed)


def escape_speed(rng: Generator, experiment: Experiment, values: Values) -> UncertaintyChoice:
    """That of a halo which has one."""
    prior = jaxdm.Gaussian(values["v_esc"], uniform(rng, 5, 30))
    return UncertaintyChoice("v_esc", prior, lambda speed: (experiment, {**values, "v_esc": speed}))


def neutron_ratio(rng: Generator, experiment: Experiment, values: Values) -> UncertaintyChoice:
    """f_n / f_p, around the equal couplings that the data have."""

    def changed(ratio):
        def coupling(isotope: Isotope, q2: np.ndarray) -> Weights:
            return Weights((isotope.protons + (isotope.nucleons - isotope.protons) * ratio) ** 2)

        return dataclasses.replace(experiment, coupling=coupling), values

    return UncertaintyChoice("neutron_ratio", jaxdm.Gaussian(1, uniform(rng, 0.1, 0.7)), changed)


def draw_uncertainty(
    rng: Generator, experiment: Experiment, values: Values, has_equal_couplings: bool
) -> UncertaintyChoice:
    """Any of those that the set-up has."""
    kinds = [energy_scale]
    if experiment.apparatus.resolution is not None:
        kinds.append(resolution_scale)
    if "v_esc" in values:
        kinds.append(escape_speed)
    if has_equal_couplings:
        kinds.append(neutron_ratio)
    return pick(rng, kinds)(rng, experiment, values)
