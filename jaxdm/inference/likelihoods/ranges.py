"""The ranges of parameters that a likelihood's tables serve, and the nominal values in them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, unknown
from jaxdm.inference.likelihoods.detector_model import ENERGY_SCALE, RESOLUTION_SCALE, suffixes
from jaxdm.inference.parameters.models import named_arguments
from jaxdm.quantities.checks import finite

_MASSES, _SCALE_RANGE = (0.01, 1e6), (0.5, 2.0)
_KEYWORDS = ("key", "halo", "wimp_mass", "interaction", "capacity")  # of a likelihood's methods
_ROUNDING = 1e-6  # of a range's end, which a value may pass


def is_within(value: OldNumbers, ends: tuple[OldNumbers, OldNumbers], arrays: Any) -> Any:
    low, high = ends
    return arrays.all(
        (value >= low - _ROUNDING * abs(low)) & (value <= high + _ROUNDING * abs(high))
    )


def checked_ranges(
    given: Mapping[str, tuple[float, float]] | None, arguments: Mapping[str, Any], data_sets: int
) -> dict[str, tuple[OldNumbers, OldNumbers]]:
    """Those that are `given`, and the usual ones for the mass and the scales."""
    scales = [
        scale + end
        for scale in (ENERGY_SCALE, RESOLUTION_SCALE)
        for end in ("", *suffixes(data_sets))
    ]
    ranges: dict[str, tuple[OldNumbers, OldNumbers]] = {"wimp_mass": _MASSES}
    ranges |= {name: _SCALE_RANGE for name in scales if name not in arguments}
    if not isinstance(given, Mapping | None):
        raise InputError("ranges are a dictionary from parameter names to pairs (low, high)")
    for name, ends in (given or {}).items():
        if name not in ranges and name not in arguments:
            raise unknown("parameter with a range:", name, [*ranges, *arguments])
        if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
            raise InputError(f"the range of {name} is a pair (low, high)")
        low, high = (finite(end, f"an end of the range of {name}") for end in ends)
        if not np.all(low < high):
            raise InputError(f"the range of {name} must increase")
        ranges[name] = low, high
    return ranges


def nominal_value(
    name: str, functions: Sequence[Callable], ends: tuple[OldNumbers, OldNumbers]
) -> OldNumbers:
    """A detector's argument where a call leaves it out: its default, or the middle of its range."""
    if name in _KEYWORDS:
        raise InputError(f"the detector's parameter {name!r} has a name in use: rename it")
    arguments = [named_arguments(function).get(name) for function in functions]
    given = [each.default for each in arguments if each and each.default is not each.empty]
    middle = np.add(*ends) / 2
    if not given:
        return middle
    default, *others = (finite(value, f"the default of {name}") for value in given)
    if any(np.any(other != default) for other in others):
        raise InputError(f"the detectors share {name}, but differ in its default: rename one")
    if not is_traced(default) and not is_within(default, ends, np):
        raise InputError(f"the range of {name} must hold its default, which is its nominal value")
    return default + np.zeros_like(middle)[()]
