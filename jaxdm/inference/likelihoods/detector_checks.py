"""Refusing parameters of a detector that would do nothing, or that a fit cannot vary.

A `DetectorModel` is one data set's detector as a function of a fit's parameters. One of those is
the resolution's scale, a factor on the width of the energy resolution. Its name is
`resolution_scale` for all data sets together, and `resolution_scale_2`, say, for one of them.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Floats, Scalar
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.detector_model import RESOLUTION_SCALE, DetectorLike, DetectorModel
from jaxdm.inference.parameters.models import (
    model_name,
)
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.detectors.detector import Detector


def idle_resolution_scales(detector_models: Sequence[DetectorModel]) -> set[str]:
    """Give the names of the resolution's scale that act on no detector with a resolution."""
    idle: set[str] = set()
    in_use: set[str] = set()
    for model in detector_models:
        if model.detector.resolution is None:
            idle.update(model.scale_names(RESOLUTION_SCALE))
        else:
            in_use.update(model.scale_names(RESOLUTION_SCALE))
    return idle - in_use


def check_detector_models(detector_models: Sequence[DetectorModel], space: ParameterSpace) -> None:
    """Refuse a parameter that would do nothing, or would change which events count.

    The interaction and the detectors are also built at both ends of their priors, so that their
    own checks run there. That is left out for whatever is traced.
    """
    interaction_model = detector_models[0].interaction_model
    if interaction_model.central is not None and not is_traced((interaction_model, space)):
        for end in (0.0, 1.0):  # all free parameters at their lower bounds, then at their upper
            interaction_model.checked_at(space.on_diagonal(end))
    idle_scales = idle_resolution_scales(detector_models) & {*space.shapes, *space.fixed}
    for model in detector_models:
        if idle := idle_scales.intersection(model.scale_names(RESOLUTION_SCALE)):
            raise InputError(f"{min(idle)} has no effect: the detector has no resolution")
        if model.function is not None and not is_traced((model, space)):
            for end in (0.0, 1.0):
                _check_detector_at(model, space.on_diagonal(end))


def _check_detector_at(model: DetectorModel, values: Mapping[str, Floats]) -> None:
    """Build the detector from the user's function at the parameters' `values`, to check it.

    This raises if the detector refuses them, or if its `_fixed_features` differ from those of
    `model.detector`.
    """
    assert model.function is not None
    name = model_name(model.function.function)
    try:
        detector = model.at(values)
    except InputError as error:
        raise InputError(f"the priors do not suit the detector {name}: {error}") from None
    if _fixed_features(detector) != _fixed_features(model.detector):
        raise InputError(
            f"the target, the range, the live periods and the backgrounds' names of the detector "
            f"{name} cannot depend on its parameters: use energy_scale to move the energies"
        )


def _fixed_features(detector: Detector) -> tuple[object, ...]:
    """Give all that no parameter may change about a detector, in a form that can be compared."""
    nuclei = detector.target, detector.form_factor
    energy_range = np.array([detector.q_min, detector.q_max], np.float32).tolist()
    bin_count = None if detector._own_bins is None else len(detector._own_bins)
    live_periods = np.asarray(0 if detector.live is None else detector.live).tolist()
    return nuclei, list(detector._backgrounds), energy_range, bin_count, live_periods


def refuse_rescaling(detectors: Sequence[DetectorLike], *numbers: Scalar | None) -> None:
    """Refuse to set the exposure or the background of a detector that is a function.

    The `numbers` are a user's options `expected` and `background_fraction`. Unless they are None,
    they ask to rescale the exposure and the background to give certain numbers of events.
    """
    has_function = any(callable(detector) for detector in detectors)
    if has_function and any(number is not None for number in numbers):
        raise InputError(
            "expected and background_fraction do not apply to a detector that is a function: "
            "set the exposure and the background in it"
        )
