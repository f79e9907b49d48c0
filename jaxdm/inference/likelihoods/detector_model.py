"""A detector in a fit: the parameters that change it, and those that scale its rates."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.backend.user_code.formulas import NamedFunction, named_function
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.interaction_model import InteractionModel, make_interaction_model
from jaxdm.inference.likelihoods.scaling import Scaling
from jaxdm.inference.parameters.models import (
    central_values,
    declare,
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

EFFICIENCY_SCALE, ENERGY_SCALE = "efficiency_scale", "energy_scale"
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


class DetectorModel(eqx.Module):
    """One data set's detector. It takes those of its parameters that have a value.

    Attributes:
        detector: as given, or what the `function` gives at the centre of its priors.
        of_function: the function's parameters.
        suffix: the end of the names that are this data set's alone, such as "_2".
        foreign: names that a halo model has taken for itself.
        scattering: the interaction, which all data sets share.
        modulated: whether it measured the modulation's amplitudes.
        focus: for each channel, the recoil energies at which the table's cells should crowd.
        at_defaults: each background's events at the function's defaults, if one of them
            states an uncertainty.
    """

    detector: Detector
    function: NamedFunction | None
    of_function: tuple[Parameter, ...] = eqx.field(static=True)
    suffix: str = eqx.field(static=True)
    foreign: frozenset[str] = eqx.field(static=True)
    interaction_model: InteractionModel = InteractionModel()
    modulated: bool = eqx.field(static=True, default=False)
    focus: tuple[Window, ...] | None = None
    at_defaults: Array | None = None

    @property
    def arguments(self) -> list[str]:
        """The names of its function's parameters."""
        return [parameter.name for parameter in self.of_function]

    @property
    def backgrounds(self) -> list[str]:
        """The name of each background's number of events."""
        return _named(self.detector, self.suffix)

    @property
    def uncertainties(self) -> dict[str, float]:
        """The relative uncertainty of each background that states one."""
        pairs = zip(self.backgrounds, uncertainties(self.detector.background), strict=True)
        return {name: uncertainty for name, uncertainty in pairs if uncertainty is not None}

    def nominal_events(self) -> dict[str, OldNumbers]:
        """The events of each uncertain background in the nominal detector."""
        if not self.uncertainties:
            return {}
        if self.at_defaults is None:
            counts, where = background_counts(self.detector), ""
        else:
            counts, where = self.at_defaults, " at its detector's defaults"
        by_name = dict(zip(self.backgrounds, counts, strict=True))
        return {
            name: positive(by_name[name], f"the expected events of the uncertain {name}{where}")
            for name in self.uncertainties
        }

    def scale_names(self, *scales: str) -> list[str]:
        """With several data sets, the name without a suffix is a further factor for them all."""
        names = dict.fromkeys(scale + end for scale in scales for end in ("", self.suffix))
        return [name for name in names if name not in self.foreign and name not in self.arguments]

    @property
    def shaping(self) -> list[str]:
        """The parameters that the table depends on."""
        return [*self.arguments, *self.scale_names(ENERGY_SCALE, RESOLUTION_SCALE)]

    def at(self, values: Values) -> Detector:
        """The detector at these values. The efficiency's scale is left to its `scaling`."""
        detector = self.detector
        if self.function is not None:
            detector = self.function(**{k: values[k] for k in self.arguments if k in values})
        for field, scale in (("quenching", ENERGY_SCALE), ("resolution", RESOLUTION_SCALE)):
            if factors := self._factors(scale, values):
                curve = Combined((getattr(detector, field), *factors), summed=False)
                detector = detector._replaced(**{field: curve})
        return detector

    def gives_one_peak(self, free: Collection[str]) -> bool:
        """Whether these `free` parameters leave a broad halo's posterior with one peak.

        Each element of a compound can explain the events at another mass, and so can either
        branch of an inelastic v_min. Couplings can cancel, and a user's function can do anything.
        """
        interaction_model = self.interaction_model
        shaping = {
            *self.arguments,
            *(name for name in interaction_model.names if name != "strength"),
        }
        if shaping & set(free):
            return False
        has_branches = len(self.detector.target.elements) > 1 or interaction_model.is_inelastic
        return not (has_branches and "mass" in free)

    def settled(self, free: Collection[str]) -> "DetectorModel":
        """Without its function, if none of that one's arguments is `free`."""
        return self if set(self.arguments) & set(free) else dataclasses.replace(self, function=None)

    def unnumbered(self, space: ParameterSpace) -> "DetectorModel":
        """Without its `suffix`, unless its table depends on a name that has that.

        Like data sets then have equal instruments. Their amplitudes keep the names of `scaling`.
        """
        plain = dataclasses.replace(self, suffix="")
        own = set(self.shaping) - set(plain.shaping)
        return self if own & {*space.shapes, *space.fixed} else plain

    @property
    def scaling(self) -> Scaling:
        return Scaling(tuple(self.backgrounds), tuple(self.scale_names(EFFICIENCY_SCALE)))

    def _factors(self, scale: str, values: Values) -> list[Any]:
        return [values[name] for name in self.scale_names(scale) if name in values]


def make_detector_models(
    detectors: Sequence[Any], priors: Priors, foreign: Collection[str] = (), interaction: Any = None
) -> tuple[DetectorModel, ...]:
    """One for each `Detector`, or function that gives one."""

    def detector_model(given: Any, suffix: str) -> DetectorModel:
        if isinstance(given, Detector):
            return DetectorModel(given, None, (), suffix, frozenset(foreign))
        for name in named_arguments(given):
            if name in foreign or name in WIMP_PRIORS:
                raise InputError(f"the detector's parameter {name!r} has a name in use: rename it")
        refuse_default_priors(given, "detector")
        require_values(given, priors, "detector")
        parameters = declare(named_arguments(given), priors, given)
        values = central_values(parameters, priors)
        central = given(**values)
        if not isinstance(central, Detector):
            kind = type(central).__name__
            raise InputError(f"{model_name(given)} gives a {kind}, not a jaxdm.Detector")
        function = named_function(given, values)
        made = DetectorModel(central, function, parameters, suffix, frozenset(foreign))
        if not made.uncertainties:
            return made
        return dataclasses.replace(made, at_defaults=_events_at_defaults(given, made))

    check_mapping(priors)
    made = [*map(detector_model, detectors, suffixes(len(detectors)))]
    taken = [*foreign, *(name for each in made for name in each.arguments)]
    interaction_model = make_interaction_model(interaction, priors, taken)
    if clash := [name for name in interaction_model.names if name in (*taken, *WIMP_PRIORS)]:
        raise InputError(f"the interaction's parameter {clash[0]!r} has a name in use: rename it")
    return tuple(dataclasses.replace(each, interaction_model=interaction_model) for each in made)


def _events_at_defaults(function: Callable, detector_model: DetectorModel) -> Array:
    """Those of each background. The defaults fix what its number means, whatever the priors."""
    name = model_name(function)
    for argument, declared in named_arguments(function).items():
        if declared.default is declared.empty:
            raise InputError(
                f"the detector {name} has an UncertainBackground, which counts the events at its "
                f"defaults: give {argument} a default"
            )
    nominal = function()
    if _named(nominal, detector_model.suffix) != detector_model.backgrounds:
        raise InputError(f"the detector {name} has other backgrounds at its defaults")
    return background_counts(nominal)


def suffixes(count: int) -> list[str]:
    """The end of the names that belong to each of so many data sets alone."""
    return [f"_{i + 1}" for i in range(count)] if count > 1 else [""]


def _named(detector: Detector, suffix: str) -> list[str]:
    return ["background" + (name and f"_{name}") + suffix for name in detector._backgrounds]


def background_names(detectors: Sequence[Detector]) -> list[list[str]]:
    """The parameters of each detector's backgrounds."""
    return [*map(_named, detectors, suffixes(len(detectors)))]


def parameters_beside_halo(detector_models: Sequence[DetectorModel]) -> list[Parameter]:
    """Those of the WIMP, the backgrounds, the detectors and the interaction, each once."""
    backgrounds = [
        name for detector_model in detector_models for name in detector_model.backgrounds
    ]
    arguments = [
        parameter for detector_model in detector_models for parameter in detector_model.of_function
    ]
    if clash := [parameter.name for parameter in arguments if parameter.name in backgrounds]:
        raise InputError(f"the detector's parameter {clash[0]!r} has a name in use: rename it")
    parameters = [MASS, CROSS_SECTION, DENSITY]
    for detector_model in detector_models:
        for name in detector_model.backgrounds:
            is_nominal = (
                detector_model.at_defaults is not None and name in detector_model.uncertainties
            )
            unit = "nominal events" if is_nominal else "events"
            parameters.append(Parameter(name, unit, Domain.NOT_NEGATIVE, Role.AMPLITUDE))
    for detector_model, scale in itertools.product(detector_models, _SCALE_PARAMETERS):
        for name in detector_model.scale_names(scale.name):
            parameters.append(dataclasses.replace(scale, name=name))
    parameters += [*arguments, *detector_models[0].interaction_model.parameters]

    # Data sets share a name, which then keeps to the narrowest of their domains.
    by_name: dict[str, Parameter] = {}
    for parameter in parameters:
        known = by_name.setdefault(parameter.name, parameter)
        if parameter.domain.value > known.domain.value:
            by_name[parameter.name] = parameter
    return list(by_name.values())


def check_detector_models(detector_models: Sequence[DetectorModel], space: ParameterSpace) -> None:
    """Refuse a parameter that would do nothing, or would change which events count."""
    given = {*space.shapes, *space.fixed}
    smeared = [each for each in detector_models if each.detector.resolution is not None]
    allowed = {name for each in smeared for name in each.scale_names(RESOLUTION_SCALE)}
    interaction_model = detector_models[0].interaction_model
    for end in (
        ()
        if interaction_model.central is None or is_traced((interaction_model, space))
        else (0.0, 1.0)
    ):
        interaction_model.checked_at(space.on_diagonal(end))
    for each in detector_models:
        if idle := given & set(each.scale_names(RESOLUTION_SCALE)) - allowed:
            raise InputError(f"{min(idle)} has no effect: the detector has no resolution")
        if each.function is not None and not is_traced((each, space)):
            for end in (0.0, 1.0):
                _check_end(each, space.on_diagonal(end))


def _check_end(detector_model: DetectorModel, values: Values) -> None:
    def outline(detector: Detector) -> tuple[Any, ...]:
        ends = np.array([detector.q_min, detector.q_max], np.float32).tolist()
        live = np.asarray(0 if detector.live is None else detector.live).tolist()
        nuclei = detector.target, detector.form_factor
        bins = None if detector._own_bins is None else len(detector._own_bins)
        return nuclei, [*detector._backgrounds], ends, bins, live

    assert detector_model.function is not None
    name = model_name(detector_model.function.function)
    try:
        detector = detector_model.at(values)
    except InputError as error:
        raise InputError(f"the priors do not suit the detector {name}: {error}") from None
    if outline(detector) != outline(detector_model.detector):
        raise InputError(
            f"the target, the range, the live periods and the backgrounds' names of the detector "
            f"{name} cannot depend on its parameters: use energy_scale to move the energies"
        )


def refuse_rescaling(detectors: Sequence[Any], *numbers: Scalar | None) -> None:
    """`numbers` are `expected` and `background_fraction`, which change a detector."""
    if any(map(callable, detectors)) and any(number is not None for number in numbers):
        raise InputError(
            "expected and background_fraction do not apply to a detector that is a function: "
            "set the exposure and the background in it"
        )
