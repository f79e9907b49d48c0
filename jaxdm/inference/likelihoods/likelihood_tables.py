"""The inside of the public `Likelihood`: tables that are made before the halo and WIMP are known.

A detector's table is its response, integrated over cells of true recoil energy. A fit lays those
cells out for its priors. A `Likelihood` has no priors, so its cells serve any values within some
ranges, and each call is checked against those. Most calls use the nominal detectors, which have
all their parameters at the defaults, and whose tables are made once. A call that changes a detector
makes the tables again.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Floats, Numbers, Scalar
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError, unknown
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_checks import idle_resolution_scales
from jaxdm.inference.likelihoods.detector_model import RESOLUTION_SCALE, parameters_beside_halo
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for, make_fit_setup
from jaxdm.inference.likelihoods.interaction_model import checked_interaction
from jaxdm.inference.likelihoods.joint import ExpectedRates, JointLikelihood
from jaxdm.inference.likelihoods.observing import joint_likelihood
from jaxdm.inference.likelihoods.ranges import Range, is_within, ranges_and_nominal_values
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.priors import Flat, LogFlat, Priors
from jaxdm.inference.parameters.space import Values
from jaxdm.physics.constants import ZEPTOBARN, Zeptobarn
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.rates.interaction_checks import check_interaction
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import background_counts, make_signal
from jaxdm.quantities.checks import finite, instance_of
from jaxdm.quantities.parameter import CROSS_SECTION, DENSITY, MASS, Parameter, Role

_joint_likelihood = compiled(joint_likelihood)


class Call(NamedTuple):
    """The checked arguments of one call of a likelihood.

    Attributes:
        signal: the halo, the WIMP and its interaction.
        values: those that the call gives for the backgrounds and the detectors.
    """

    signal: Signal
    values: dict[str, Floats]


class Constraint(NamedTuple):
    """The Gaussian constraint on an uncertain background's number of events."""

    mean: Scalar
    sigma: Scalar


class LikelihoodTables(eqx.Module):
    """Data sets with their detectors' tables, ready for any halo and WIMP within ranges.

    Attributes:
        fit_setup: what the tables are made from if a call changes a detector. Its free parameters
            are those that have a range.
        observations: what each data set recorded.
        nominal: the likelihood with the nominal detectors.
        defaults: the nominal value of each argument of a detector's function that has a range.
        ranges: the values that the tables serve, by the parameter's name.
        constraints: one for each background that states its uncertainty.
        parameters: all those of the backgrounds and the detectors.
    """

    fit_setup: FitSetup
    observations: tuple[Observation, ...]
    nominal: JointLikelihood
    defaults: dict[str, Floats]
    ranges: dict[str, Range]
    constraints: dict[str, Constraint]
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @property
    def detectors(self) -> list[Detector]:
        """Each data set's nominal detector."""
        return [model.detector for model in self.fit_setup.detector_models]

    def checked_call(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Scalar | Zeptobarn,
        density: Scalar,
        interaction: Interaction | None,
        given: Mapping[str, Numbers],
    ) -> Call:
        """Check the arguments of a user's call, which are in the user's units.

        Any `given` value that is not for a background or a detector must be for the interaction.
        """
        parameters = {parameter.name: parameter for parameter in self.parameters}
        values, interaction_values = {}, {}
        for name, value in given.items():
            if name in parameters:
                values[name] = self._checked_value(parameters[name], value)
            else:
                interaction_values[name] = value
        if interaction_values:
            interaction = _interaction_with(interaction, interaction_values, list(parameters))
        signal = make_signal(halo, wimp_mass, cross_section, density, interaction, self.detectors)
        self._check_range("wimp_mass", signal.mass)
        return Call(signal, values)

    def _checked_value(self, parameter: Parameter, given: Numbers) -> Floats:
        """Give a background's or a detector's value as floats, if the tables can serve it."""
        name = parameter.name
        value = parameter.checked(finite(given, name))
        changes_table = parameter.role is not Role.AMPLITUDE  # an amplitude only multiplies rates
        if changes_table and name not in self.ranges:
            # The built-in scales have default ranges, which are dropped if they act on nothing.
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

    def _check_range(self, name: str, value: Floats) -> None:
        """Refuse a value outside its range. One that is traced is left to `validity`."""
        if is_traced((value, self.ranges[name])) or is_within(value, self.ranges[name], np):
            return
        low, high = self.ranges[name]
        raise InputError(
            f"{name} is outside the {np.min(low):g} to {np.max(high):g} that the tables serve: "
            f"make the likelihood with wider ranges"
        )

    def validity(self, call: Call) -> Float[Array, ""]:
        """Give 1, or NaN if a value is outside its range or a simulated list overflowed.

        A list overflows if more events were drawn than its array holds. Traced values cannot raise
        an error, so results are multiplied by this, which makes their gradients NaN too.
        """
        values = call.values | {"wimp_mass": call.signal.mass}
        checks = [
            is_within(values[name], ends, jnp)
            for name, ends in self.ranges.items()
            if name in values
        ]
        for observation in self.observations:
            checks.append(jnp.logical_not(observation._has_overflowed))
        return jnp.where(jnp.stack(checks).all(), 1.0, jnp.nan)

    def all_values(self, call: Call) -> Values:
        """Give the values from which this call's rates are computed, by parameter name.

        They are the call's `values`, the WIMP's "mass", "cross_section" and "density", and the
        `defaults` of what the call omits. Each uncertain background adds its mean number of events
        under its `nominal_key`. Its parameter divided by that mean is the factor on its rate.
        """
        wimp = {
            "mass": call.signal.mass,
            "cross_section": call.signal.cross_section,
            "density": call.signal.density,
        }
        nominal_events = {
            nominal_key(name): constraint.mean for name, constraint in self.constraints.items()
        }
        values = {**self.defaults, **nominal_events, **call.values, **wimp}
        return cast(Values, values)  # they are all arrays inside a compiled program

    def expected(self, call: Call) -> tuple[JointLikelihood, list[ExpectedRates]]:
        """Give the likelihood with this call's detectors, and the prediction to evaluate it at.

        The prediction is of signal plus background: the rate at each event or in each bin, and the
        total number of events. The tables are made again if the call changes a detector.
        """
        joint, values = self.nominal, self.all_values(call)
        changes_a_detector = any(name in self.ranges for name in call.values)
        if changes_a_detector:  # the cells then need to serve only the ranges of the given values
            joint = joint_likelihood(self.fit_setup.with_only_free(values), self.observations)
        # The cross section multiplies the rates afterwards, as one of the `values`.
        signal = dataclasses.replace(call.signal, cross_section=1.0)
        return joint, joint.expected(joint.predict(signal, values), values)

    def log_constraints(self, call: Call) -> Scalar:
        """Give the part of ln L that comes from the constraints on uncertain backgrounds.

        A background that the call leaves out is at its mean, and adds nothing to:

            -1/2 sum over backgrounds of ((events - mean) / sigma)^2
        """
        total: Scalar = 0.0
        for name, constraint in self.constraints.items():
            if name in call.values:
                total -= safe_ratio(call.values[name] - constraint.mean, constraint.sigma) ** 2 / 2
        return total


@compiled
def detector_and_signal(
    tables: LikelihoodTables, index: int, call: Call
) -> tuple[Detector, Signal]:
    """Give the detector and the signal from which to simulate the data set with this `index`.

    All of the call's values are in them: the backgrounds are scaled to their numbers of events,
    and the efficiency's scale goes into the cross section.
    """
    model, values = tables.fit_setup.detector_models[index], tables.all_values(call)
    detector = model.at(values)
    if any(name in values for name in model.backgrounds):
        spectra, counts = detector._backgrounds, background_counts(detector)
        for key, name, events in zip(list(spectra), model.backgrounds, counts, strict=True):
            if name in values:
                # An uncertain background's parameter counts its events in the nominal detector.
                reference_events = values.get(nominal_key(name), events)
                factor = safe_ratio(values[name], reference_events)
                spectra[key] = backgrounds.scaled(spectra[key], factor)
        detector = detector._replaced(background=spectra)
    signal_factor = model.scaling.efficiency(values) * tables.validity(call)
    cross_section = signal_factor * call.signal.cross_section
    return detector, dataclasses.replace(call.signal, cross_section=cross_section)


def _interaction_with(
    interaction: Interaction | None, values: Mapping[str, Numbers], other_names: list[str]
) -> Interaction:
    """Give a checked copy of the interaction, with other `values` for some of its parameters.

    `other_names` are the likelihood's other parameters, for the message about an unknown name.
    """
    interaction = instance_of(interaction or SpinIndependent(), Interaction, "the interaction")
    for name, value in values.items():
        if name not in interaction._parameters():
            known = [*other_names, *interaction._parameters()]
            raise unknown("parameter of the likelihood:", name, known)
        if np.ndim(value):
            raise InputError(f"{name} is a single number: use jax.vmap")
    finite_values = {name: finite(value, name) for name, value in values.items()}
    return checked_interaction(interaction._with(finite_values))


def make_likelihood_tables(
    data: Sequence[DataSet],
    interaction: Interaction | None,
    ranges: Mapping[str, tuple[float, float]] | None,
    bins: int | None,
    cells: int | None,
) -> LikelihoodTables:
    """Check the arguments of `Likelihood`, and make its tables.

    It sets up two fits, in which the ranges serve as priors. One has the nominal detectors, and
    the other frees all that has a range. A set-up needs some halo, so both get the standard one,
    which each call replaces. That is safe because a table stores a fixed halo only to save its
    integrals over directions, and the standard halo has none.
    """
    functions = [data_set.detector for data_set in data if callable(data_set.detector)]
    all_ranges, defaults = ranges_and_nominal_values(ranges, functions, len(data))
    detector_priors = {
        name: Flat(*ends) for name, ends in all_ranges.items() if name != "wimp_mass"
    }
    wimp: Priors = {"mass": LogFlat(*all_ranges["wimp_mass"]), "cross_section": ZEPTOBARN}

    nominal_setup, observations = _nominal_setup(data, {**defaults, **wimp}, bins, cells)
    check_interaction(interaction, [model.detector for model in nominal_setup.detector_models])
    for name in idle_resolution_scales(nominal_setup.detector_models):
        if name in (ranges or {}):
            raise InputError(f"{name} has no effect: the detector has no resolution")
        del detector_priors[name], all_ranges[name]
    fit_setup = _varying_setup(data, {**detector_priors, **wimp}, nominal_setup, cells)

    padded = tuple(observation._padded() for observation in observations)
    parameters = tuple(
        parameter
        for parameter in parameters_beside_halo(fit_setup.detector_models)
        if parameter not in (MASS, CROSS_SECTION, DENSITY)
    )
    constraints = _constraints(nominal_setup)
    return LikelihoodTables(
        fit_setup=fit_setup,
        observations=padded,
        nominal=_joint_likelihood(nominal_setup, padded),
        defaults=defaults,
        ranges=all_ranges,
        constraints=constraints,
        parameters=parameters,
    )


def _nominal_setup(
    data: Sequence[DataSet], priors: Priors, bins: int | None, cells: int | None
) -> tuple[FitSetup, tuple[Observation, ...]]:
    """Give the set-up from which the nominal tables are made, and what each data set recorded.

    The set-up holds the detectors and says how fine their tables are. They are finer than a fit's,
    since a fit checks the accuracy of its tables and a `Likelihood` does not.
    """
    setup, observations = fit_setup_for(data, StandardHalo(), priors, bins=bins, cells=cells)
    # The halo's mean inverse speed eta is interpolated between twice as many speeds as in a fit. A
    # gradient needs them if the halo's shape has kinks.
    setup = setup.for_unchecked_use().interpolating(parts=4)
    if cells is None:  # as many cells as a fit would give the narrowest of jaxdm's own halos
        setup = setup.with_cells([2 * usual for usual in setup.cells])
    return setup, observations


def _varying_setup(
    data: Sequence[DataSet], priors: Priors, nominal_setup: FitSetup, cells: int | None
) -> FitSetup:
    """Give the set-up from which tables are made again when a call changes a detector.

    Its free parameters are those with a range in `priors`. From `nominal_setup` it copies the
    nominal detectors, whether their data measure the yearly modulation, and how fine the tables
    are. Users' functions are traced here, and so keep computing what they compute now.
    """
    detectors = [data_set.detector for data_set in data]
    setup = make_fit_setup(detectors, StandardHalo(), priors, bins=nominal_setup.bins, cells=cells)
    models = tuple(
        dataclasses.replace(varying, detector=nominal.detector, modulated=nominal.modulated)
        for varying, nominal in zip(
            setup.detector_models, nominal_setup.detector_models, strict=True
        )
    )
    setup = as_formulas(dataclasses.replace(setup, detector_models=models))
    return dataclasses.replace(setup, accuracies=nominal_setup.accuracies)


def _constraints(setup: FitSetup) -> dict[str, Constraint]:
    """Take each uncertain background's constraint from the Gaussian prior that a fit gives it."""
    constraints = {}
    for model in setup.detector_models:
        for name in model.uncertainties:
            (mean,), (precision,) = setup.space.gaussians([name])
            constraints[name] = Constraint(mean, sigma=precision**-0.5)
    return constraints
