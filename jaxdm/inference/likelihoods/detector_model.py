"""How a data set's detector depends on the parameters of a fit.

A fit can change a detector in three ways. The user may give a function from named parameters to a
`Detector`. Three parameters, the scales, multiply its efficiency, its measured energies and its
resolution. And each background has a parameter for its number of events.

The efficiency's scale and the backgrounds are amplitudes: they only multiply rates. The other
parameters change the detector's table, which is its response integrated over cells of true recoil
energy. With several data sets, a name that belongs to one of them ends in `_1`, `_2` and so on.
"""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxdm.backend.types import Floats
from jaxdm.backend.user_code.formulas import NamedFunction, named_function
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.interaction_model import (
    InteractionLike,
    InteractionModel,
    make_interaction_model,
)
from jaxdm.inference.likelihoods.scaling import AmplitudeNames
from jaxdm.inference.parameters.models import (
    central_values,
    declare_parameters,
    model_name,
    named_arguments,
    refuse_default_priors,
    require_values,
)
from jaxdm.inference.parameters.priors import LogFlat, Priors, check_mapping
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.detectors.backgrounds import uncertainties
from jaxdm.physics.detectors.curves import Combined
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.spectrum import background_counts
from jaxdm.physics.rates.zoom import Window
from jaxdm.quantities.checks import positive
from jaxdm.quantities.parameter import CROSS_SECTION, DENSITY, MASS, Domain, Parameter, Role

DetectorLike: TypeAlias = Detector | Callable[..., Detector]
"""What a user may give a fit: a detector, or a function from named parameters to one."""

EFFICIENCY_SCALE = "efficiency_scale"
ENERGY_SCALE = "energy_scale"
RESOLUTION_SCALE = "resolution_scale"
SCALES = (EFFICIENCY_SCALE, ENERGY_SCALE, RESOLUTION_SCALE)
_SCALE_PARAMETERS = (
    Parameter(EFFICIENCY_SCALE, domain=Domain.NOT_NEGATIVE, role=Role.AMPLITUDE),
    Parameter(ENERGY_SCALE, domain=Domain.POSITIVE, role=Role.ADJUSTMENT),
    Parameter(RESOLUTION_SCALE, domain=Domain.POSITIVE, role=Role.ADJUSTMENT),
)

WIMP_PRIORS: Priors = {
    "mass": LogFlat(3.0, 3000.0),
    "cross_section": LogFlat(1e-50, 1e-34),
    "density": LOCAL_DENSITY,
}
"""The defaults of an event-level fit, in GeV, cm^2 and GeV/cm^3."""


class DetectorModel(eqx.Module):
    """One data set's detector as a function of a fit's parameters.

    Its methods take `values` by name. A parameter that is missing there changes nothing.

    Attributes:
        detector: the user's detector, or what the `function` gives in the middle of its priors.
        function: the user's function that gives the detector, or None if it need not be called.
        function_parameters: the parameters of that function.
        suffix: the end of the names that are this data set's alone, such as "_2".
        halo_names: the halo model's parameters, whose names the detector may not use.
        interaction_model: the interaction, which all data sets share.
        modulated: whether the data measure the yearly modulation of the rate.
        focus: the recoil energies at which the table's cells should crowd, if any. There is one
            window for each channel, which is a set of elements that are measured alike.
        events_at_defaults: each background's events at the defaults of the `function`, if one of
            the backgrounds states an uncertainty.
    """

    detector: Detector
    function: NamedFunction | None
    function_parameters: tuple[Parameter, ...] = eqx.field(static=True)
    suffix: str = eqx.field(static=True)
    halo_names: frozenset[str] = eqx.field(static=True)
    interaction_model: InteractionModel = InteractionModel()
    modulated: bool = eqx.field(static=True, default=False)
    focus: tuple[Window, ...] | None = None
    events_at_defaults: Float[Array, "backgrounds"] | None = None

    @property
    def argument_names(self) -> list[str]:
        """The names of the function's parameters."""
        return [parameter.name for parameter in self.function_parameters]

    @property
    def backgrounds(self) -> list[str]:
        """The name of the parameter for each background's number of events."""
        return _background_names(self.detector, self.suffix)

    @property
    def uncertainties(self) -> dict[str, float]:
        """The relative uncertainty of each background that states one, by its parameter's name."""
        pairs = zip(self.backgrounds, uncertainties(self.detector.background), strict=True)
        return {name: uncertainty for name, uncertainty in pairs if uncertainty is not None}

    def nominal_events(self) -> Values:
        """Give the expected events of each uncertain background in the nominal detector.

        That is the detector as it was given, or what its function gives at its defaults. The keys
        are the backgrounds' parameters. A default prior that is relative to the expected events is
        scaled by these numbers, which must be positive.
        """
        if not self.uncertainties:
            return {}
        if self.events_at_defaults is None:
            counts, where = background_counts(self.detector), ""
        else:
            counts, where = self.events_at_defaults, " at its detector's defaults"
        events = dict(zip(self.backgrounds, counts, strict=True))
        return {
            name: positive(events[name], f"the expected events of the uncertain {name}{where}")
            for name in self.uncertainties
        }

    def scale_names(self, *scales: str) -> list[str]:
        """Give the names of the parameters that act on this detector as one of these `scales`.

        With several data sets, the name without a suffix is a further factor for them all. A name
        that the halo or the detector's function uses is theirs, and is no scale.
        """
        names = dict.fromkeys(scale + suffix for scale in scales for suffix in ("", self.suffix))
        taken = {*self.halo_names, *self.argument_names}
        return [name for name in names if name not in taken]

    @property
    def shaping(self) -> list[str]:
        """The names of the parameters that change the detector's table."""
        return [*self.argument_names, *self.scale_names(ENERGY_SCALE, RESOLUTION_SCALE)]

    @property
    def scaling(self) -> AmplitudeNames:
        """The names of the parameters that only multiply the detector's rates."""
        return AmplitudeNames(
            backgrounds=tuple(self.backgrounds),
            efficiencies=tuple(self.scale_names(EFFICIENCY_SCALE)),
        )

    def at(self, values: Mapping[str, Floats]) -> Detector:
        """Give the detector at these values of its `shaping` parameters.

        The energy scale multiplies the quenching factor, and the resolution scale the resolution.
        The amplitudes are not applied here, but to the rates afterwards.
        """
        detector = self.detector
        if self.function is not None:
            arguments = {name: values[name] for name in self.argument_names if name in values}
            detector = self.function(**arguments)
        scale_of_field = {"quenching": ENERGY_SCALE}
        if detector.resolution is not None:  # a scale that data sets share must not create one
            scale_of_field["resolution"] = RESOLUTION_SCALE
        for field, scale in scale_of_field.items():
            factors = [values[name] for name in self.scale_names(scale) if name in values]
            if factors:
                product = Combined((getattr(detector, field), *factors), summed=False)
                detector = detector._replaced(**{field: product})
        return detector

    def gives_one_peak(self, free: Collection[str]) -> bool:
        """Tell whether this detector and the interaction give no reason to expect several peaks.

        False makes the fit allow for a posterior with several peaks. The halo is judged elsewhere.
        `free` names the fitted parameters, and the answer is False in two cases:

        - A parameter of the detector's function or of the interaction is free, other than the
          overall strength. A user's function can do anything, and couplings can cancel.
        - The mass is free, and the target is a compound or the scattering inelastic. Each element,
          or either branch of an inelastic v_min, can then explain the events at another mass.
        """
        risky_names = {*self.argument_names, *(set(self.interaction_model.names) - {"strength"})}
        if not risky_names.isdisjoint(free):
            return False
        is_compound = len(self.detector.target.elements) > 1
        has_branches = is_compound or self.interaction_model.is_inelastic
        return not (has_branches and "mass" in free)

    def without_idle_function(self, free: Collection[str]) -> "DetectorModel":
        """Drop the function if none of its arguments is `free`, since `detector` is its result."""
        if set(self.argument_names).isdisjoint(free):
            return dataclasses.replace(self, function=None)
        return self

    def without_idle_suffix(self, space: ParameterSpace) -> "DetectorModel":
        """Drop the suffix, unless a parameter with that suffix changes the table in this fit.

        Similar data sets then have models of equal structure, and can share compiled code. The
        names of their amplitudes must be taken from the `scaling` of the model with the suffix.
        """
        unnumbered = dataclasses.replace(self, suffix="")
        numbered_names = set(self.shaping) - set(unnumbered.shaping)
        if numbered_names.isdisjoint([*space.shapes, *space.fixed]):
            return unnumbered
        return self


def make_detector_models(
    detectors: Sequence[DetectorLike],
    priors: Priors,
    foreign: Collection[str] = (),
    interaction: InteractionLike | None = None,
) -> tuple[DetectorModel, ...]:
    """Make a model of each data set's detector. They all share one model of the `interaction`.

    `foreign` holds the names of the halo model's parameters, which nothing else may use.
    """
    check_mapping(priors)
    models = [
        _make_detector_model(detector, suffix, priors, frozenset(foreign))
        for detector, suffix in zip(detectors, suffixes(len(detectors)), strict=False)
    ]
    taken = [*foreign, *(name for model in models for name in model.argument_names)]
    interaction_model = make_interaction_model(interaction, priors, taken)
    if clash := [name for name in interaction_model.names if name in (*taken, *WIMP_PRIORS)]:
        raise InputError(f"the interaction's parameter {clash[0]!r} has a name in use: rename it")
    return tuple(
        dataclasses.replace(model, interaction_model=interaction_model) for model in models
    )


def _make_detector_model(
    given: DetectorLike, suffix: str, priors: Priors, halo_names: frozenset[str]
) -> DetectorModel:
    """Make the model of one detector. A function is called in the middle of its priors."""
    if isinstance(given, Detector):
        return DetectorModel(
            given, function=None, function_parameters=(), suffix=suffix, halo_names=halo_names
        )
    for name in named_arguments(given):
        if name in halo_names or name in WIMP_PRIORS:
            raise InputError(f"the detector's parameter {name!r} has a name in use: rename it")
    refuse_default_priors(given, "detector")
    require_values(given, priors, "detector")
    parameters = declare_parameters(named_arguments(given), priors, given)
    values = central_values(parameters, priors)
    central = given(**values)
    if not isinstance(central, Detector):
        kind = type(central).__name__
        raise InputError(f"{model_name(given)} gives a {kind}, not a jaxdm.Detector")
    model = DetectorModel(central, named_function(given, values), parameters, suffix, halo_names)
    if not model.uncertainties:
        return model
    return dataclasses.replace(model, events_at_defaults=_events_at_defaults(given, model))


def _events_at_defaults(
    function: Callable[..., Detector], model: DetectorModel
) -> Float[Array, "backgrounds"]:
    """Count each background's events in the detector that a function gives at its defaults.

    The defaults thus fix what an uncertain background's parameter means, whatever the priors are.
    """
    name = model_name(function)
    for argument in named_arguments(function).values():
        if argument.default is argument.empty:
            raise InputError(
                f"the detector {name} has an UncertainBackground, which counts the events at its "
                f"defaults: give {argument.name} a default"
            )
    nominal = function()
    if _background_names(nominal, model.suffix) != model.backgrounds:
        raise InputError(f"the detector {name} has other backgrounds at its defaults")
    return background_counts(nominal)


def suffixes(count: int) -> list[str]:
    """Give the ending of each data set's own names: "_1", "_2" and so on, or "" for a lone one."""
    if count > 1:
        return [f"_{number}" for number in range(1, count + 1)]
    return [""]


def background_names(detectors: Sequence[Detector]) -> list[list[str]]:
    """Give, for each detector of one fit, the names of its backgrounds' parameters."""
    pairs = zip(detectors, suffixes(len(detectors)), strict=False)
    return [_background_names(detector, suffix) for detector, suffix in pairs]


def _background_names(detector: Detector, suffix: str) -> list[str]:
    """Name each background's parameter, as in "background", or "background_radon_2"."""
    return [
        f"background_{name}{suffix}" if name else f"background{suffix}"
        for name in detector._backgrounds
    ]


def parameters_beside_halo(detector_models: Sequence[DetectorModel]) -> list[Parameter]:
    """List the parameters of the WIMP, the backgrounds, the detectors and the interaction.

    Each appears once, whether or not it has a prior or a value.
    """
    backgrounds = [name for model in detector_models for name in model.backgrounds]
    arguments = [parameter for model in detector_models for parameter in model.function_parameters]
    if clash := [parameter.name for parameter in arguments if parameter.name in backgrounds]:
        raise InputError(f"the detector's parameter {clash[0]!r} has a name in use: rename it")

    parameters = [MASS, CROSS_SECTION, DENSITY]
    for model in detector_models:
        for name in model.backgrounds:
            is_nominal = model.events_at_defaults is not None and name in model.uncertainties
            unit = "nominal events" if is_nominal else "events"
            parameters.append(Parameter(name, unit, Domain.NOT_NEGATIVE, Role.AMPLITUDE))
    for model, scale in itertools.product(detector_models, _SCALE_PARAMETERS):
        for name in model.scale_names(scale.name):
            parameters.append(dataclasses.replace(scale, name=name))
    parameters += [*arguments, *detector_models[0].interaction_model.parameters]

    # A name that several data sets share gets the narrowest of their domains, which is the
    # `Domain` with the largest value.
    by_name: dict[str, Parameter] = {}
    for parameter in parameters:
        known = by_name.setdefault(parameter.name, parameter)
        if parameter.domain.value > known.domain.value:
            by_name[parameter.name] = parameter
    return list(by_name.values())
