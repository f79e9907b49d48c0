"""Tables that are made before the halo and the WIMP are known, and so serve any within ranges."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError, unknown
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import (
    RESOLUTION_SCALE,
    parameters_beside_halo,
)
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for, make_fit_setup
from jaxdm.inference.likelihoods.interaction_model import checked_interaction
from jaxdm.inference.likelihoods.joint import Expected, JointLikelihood
from jaxdm.inference.likelihoods.observing import joint_likelihood
from jaxdm.inference.likelihoods.ranges import checked_ranges, is_within, nominal_value
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.models import named_arguments
from jaxdm.inference.parameters.priors import Flat, LogFlat
from jaxdm.inference.parameters.space import Values
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.rates.interaction_checks import check_interaction
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import background_counts, make_signal
from jaxdm.quantities.checks import finite, instance
from jaxdm.quantities.parameter import CROSS_SECTION, DENSITY, MASS, Parameter, Role


class Call(NamedTuple):
    """One call's checked arguments: the `signal`, and the `values` of all else that is given."""

    signal: Signal
    values: Values


class OpenTables(eqx.Module):
    """Data sets with their detectors' tables.

    Attributes:
        design: its free parameters are those that change a table, over the ranges that it serves.
        nominal: the likelihood with the nominal detectors. Other ones are made anew in each call.
        defaults: the nominal value of each of the detectors' arguments that has a range.
        parameters: all those of the backgrounds and the detectors.
        constraints: the mean and the sigma of each background that states its uncertainty.
    """

    fit_setup: FitSetup
    observations: tuple[Observation, ...]
    nominal: JointLikelihood
    defaults: dict[str, OldNumbers]
    ranges: dict[str, tuple[OldNumbers, OldNumbers]]
    constraints: dict[str, tuple[Scalar, Scalar]]
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @property
    def detectors(self) -> list[Detector]:
        return [detector_model.detector for detector_model in self.fit_setup.detector_models]

    def checked_call(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Any,
        density: Scalar,
        interaction: Interaction | None,
        given: Mapping[str, OldNumbers],
    ) -> Call:
        """From a user's arguments, in their units."""
        own = {parameter.name: parameter for parameter in self.parameters}
        values = {name: self._checked(own[name], given[name]) for name in given if name in own}
        if others := {name: given[name] for name in given if name not in own}:
            interaction = _with_values(interaction, others, list(own))
        signal = make_signal(halo, wimp_mass, cross_section, density, interaction, self.detectors)
        self._check_range("wimp_mass", signal.mass)
        return Call(signal, values)

    def _checked(self, parameter: Parameter, given: OldNumbers) -> OldNumbers:
        name, value = parameter.name, parameter.checked(finite(given, parameter.name))
        if parameter.role is not Role.AMPLITUDE and name not in self.ranges:
            if name.startswith(RESOLUTION_SCALE) and parameter.role is Role.ADJUSTMENT:
                raise InputError(f"{name} has no effect: the detector has no resolution")
            raise InputError(
                f"the tables serve one value of {name}: make the likelihood with "
                f"ranges={{{name!r}: (low, high)}}"
            )
        if np.shape(value) != parameter.shape:
            raise InputError(f"{name} has the shape {parameter.shape}, not {np.shape(value)}")
        if name in self.ranges:
            self._check_range(name, value)
        return value

    def _check_range(self, name: str, value: OldNumbers) -> None:
        if is_traced((value, self.ranges[name])) or is_within(value, self.ranges[name], np):
            return
        low, high = self.ranges[name]
        raise InputError(
            f"{name} is outside the {np.min(low):g} to {np.max(high):g} that the tables serve: "
            f"make the likelihood with wider ranges"
        )

    def validity(self, call: Call) -> Array:
        """1, or NaN if a value is outside its range or a simulated list lost events.

        As a factor, it spoils gradients too.
        """
        values = call.values | {"wimp_mass": call.signal.mass}
        checks = [is_within(values[k], ends, jnp) for k, ends in self.ranges.items() if k in values]
        checks += [jnp.logical_not(each._has_overflowed) for each in self.observations]
        return jnp.where(jnp.stack(checks).all(), 1.0, jnp.nan)

    def _all_values(self, call: Call) -> dict[str, OldNumbers]:
        signal = call.signal
        wimp = {
            "mass": signal.mass,
            "cross_section": signal.cross_section,
            "density": signal.density,
        }
        nominal = {nominal_key(name): mean for name, (mean, _) in self.constraints.items()}
        return self.defaults | nominal | call.values | wimp

    def expected(self, call: Call) -> tuple[JointLikelihood, list[Expected]]:
        """The likelihood with this call's detectors, and what it expects."""
        joint, values = self.nominal, self._all_values(call)
        if not self.ranges.keys().isdisjoint(call.values):
            joint = joint_likelihood(self.fit_setup.freeing(values), self.observations)
        signal = dataclasses.replace(call.signal, cross_section=1.0)
        return joint, joint.expected(joint.predict(signal, values), values)

    def log_constraints(self, call: Call) -> Scalar:
        """-1/2 sum of ((events - mean) / sigma)^2. A background that is left out is at its mean."""
        total: Scalar = 0.0
        for name, (mean, sigma) in self.constraints.items():
            if name in call.values:
                total -= safe_ratio(call.values[name] - mean, sigma) ** 2 / 2
        return total

    def source(self, index: int, call: Call) -> tuple[Detector, Signal]:
        """One data set's detector and signal with all of the call's values in them."""
        return _source(self, index, call)


@compiled
def _source(tables: OpenTables, index: int, call: Call) -> tuple[Detector, Signal]:
    detector_model, values = tables.fit_setup.detector_models[index], tables._all_values(call)
    detector = detector_model.at(values)
    if any(name in values for name in detector_model.backgrounds):
        rates, counts = detector._backgrounds, background_counts(detector)
        for key, name, events in zip(list(rates), detector_model.backgrounds, counts, strict=True):
            if name in values:
                factor = safe_ratio(values[name], values.get(nominal_key(name), events))
                rates[key] = backgrounds.scaled(rates[key], factor)
        detector = detector._replaced(background=rates)
    size = detector_model.scaling.efficiency(values) * tables.validity(call)
    cross_section = size * call.signal.cross_section
    return detector, dataclasses.replace(call.signal, cross_section=cross_section)


def _with_values(
    interaction: Interaction | None, values: Mapping[str, OldNumbers], other_names: list[str]
) -> Interaction:
    """The interaction with other `values` for some of its parameters."""
    interaction = instance(interaction or SpinIndependent(), Interaction, "the interaction")
    for name, value in values.items():
        if name not in interaction._parameters():
            known = [*other_names, *interaction._parameters()]
            raise unknown("parameter of the likelihood:", name, known)
        if np.ndim(value):
            raise InputError(f"{name} is a single number: use jax.vmap")
    return checked_interaction(interaction._with({k: finite(v, k) for k, v in values.items()}))


_joint_likelihood = compiled(joint_likelihood)


def make_open_tables(
    data: Sequence[DataSet],
    interaction: Interaction | None,
    ranges: Mapping[str, tuple[float, float]] | None,
    bins: int | None,
    cells: int | None,
) -> OpenTables:
    """The arguments are those of `Likelihood`."""
    functions = [each.detector for each in data if callable(each.detector)]
    arguments = {k: v for function in functions for k, v in named_arguments(function).items()}
    all_ranges = checked_ranges(ranges, arguments, len(data))
    defaults = {k: nominal_value(k, functions, all_ranges[k]) for k in arguments if k in all_ranges}
    for name, default in defaults.items():  # one range may serve all the numbers of an array
        low, high = all_ranges[name]
        all_ranges[name] = low + np.zeros(np.shape(default)), high + np.zeros(np.shape(default))
    priors: dict[str, Any] = {k: Flat(*ends) for k, ends in all_ranges.items() if k != "wimp_mass"}
    wimp = {"mass": LogFlat(*all_ranges["wimp_mass"]), "cross_section": ZEPTOBARN}
    options: dict[str, Any] = {"bins": bins, "cells": cells}

    # The standard halo only stands in for the caller's: it needs no boost, so no table keeps it.
    nominal, observations = fit_setup_for(data, StandardHalo(), defaults | wimp, **options)
    # Twice a fit's nodes, since nothing checks them. A gradient needs them if the shape has kinks.
    nominal = nominal.for_unchecked_use().interpolating(parts=4)
    if cells is None:  # as many as the narrowest of jaxdm's own halos takes
        nominal = nominal.with_cells([2 * usual for usual in nominal.cells])
    detectors = [detector_model.detector for detector_model in nominal.detector_models]
    check_interaction(interaction, detectors)
    for name in _scales_without_effect(nominal):
        if name in (ranges or {}):
            raise InputError(f"{name} has no effect: the detector has no resolution")
        del priors[name], all_ranges[name]
    # A second design frees all that has a range, for the calls that change a detector.
    fit_setup = make_fit_setup(
        [each.detector for each in data], StandardHalo(), priors | wimp, **options
    )
    detector_models = tuple(
        dataclasses.replace(moving, detector=still.detector, modulated=still.modulated)
        for moving, still in zip(fit_setup.detector_models, nominal.detector_models, strict=True)
    )
    fit_setup = dataclasses.replace(
        as_formulas(dataclasses.replace(fit_setup, detector_models=detector_models)),
        accuracies=nominal.accuracies,
    )

    padded = tuple(observation._padded() for observation in observations)
    parameters = [
        p
        for p in parameters_beside_halo(detector_models)
        if p not in (MASS, CROSS_SECTION, DENSITY)
    ]
    constraints = {}
    for name in (
        name for detector_model in detector_models for name in detector_model.uncertainties
    ):
        (mean,), (precision,) = nominal.space.gaussians([name])
        constraints[name] = mean, precision**-0.5
    return OpenTables(
        fit_setup=fit_setup,
        observations=padded,
        nominal=_joint_likelihood(nominal, padded),
        defaults=defaults,
        ranges=all_ranges,
        constraints=constraints,
        parameters=tuple(parameters),
    )


def _scales_without_effect(fit_setup: FitSetup) -> set[str]:
    """The names of the resolution's scale that belong to no detector with a resolution."""
    idle: set[str] = set()
    in_use: set[str] = set()
    for detector_model in fit_setup.detector_models:
        names = detector_model.scale_names(RESOLUTION_SCALE)
        (idle if detector_model.detector.resolution is None else in_use).update(names)
    return idle - in_use
