"""The ranges of parameters that the tables of a public `Likelihood` must serve.

A likelihood integrates each detector's response once, over cells of true recoil energy. Where those
cells must lie depends on the WIMP's mass and on any parameter that changes the detector, so each of
these has a range. The user gives some, and the others have defaults.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Floats
from jaxdm.errors import InputError, unknown
from jaxdm.inference.likelihoods.detector_model import ENERGY_SCALE, RESOLUTION_SCALE, suffixes
from jaxdm.inference.parameters.models import named_arguments
from jaxdm.quantities.checks import finite

Range: TypeAlias = tuple[Floats, Floats]
"""The lowest and the highest value of a parameter, in its unit."""

_MASS_RANGE = (0.01, 1e6)  # GeV
_SCALE_RANGE = (0.5, 2.0)  # of the factors on the measured energies and on the resolution
_ROUNDING = 1e-6  # the fraction of a range's end by which a value may pass it
# Arguments of a likelihood's methods, which a detector's parameter would clash with.
_RESERVED_NAMES = ("key", "halo", "wimp_mass", "interaction", "capacity")


def is_within(value: Floats, ends: Range, arrays: ModuleType) -> np.bool_ | Array:
    """Tell whether all of a value is in its range, up to rounding. `arrays` is `np` or `jnp`."""
    low, high = ends
    is_above_low = value >= low - _ROUNDING * arrays.abs(low)
    is_below_high = value <= high + _ROUNDING * arrays.abs(high)
    return arrays.all(is_above_low & is_below_high)


def ranges_and_nominal_values(
    given: Mapping[str, tuple[float, float]] | None, functions: Sequence[Callable], data_sets: int
) -> tuple[dict[str, Range], dict[str, Floats]]:
    """Check the user's ranges, and complete them with the defaults.

    Args:
        given: the ranges that the user gave.
        functions: those of the detectors that are functions of parameters.
        data_sets: the number of data sets.

    Returns:
        All ranges, and the nominal value of each of the functions' arguments that has a range.
        That is the value it takes where a call of the likelihood leaves it out.
    """
    arguments = dict.fromkeys(name for function in functions for name in named_arguments(function))
    ranges = _checked_ranges(given, arguments, data_sets)
    nominal_values = {
        name: _nominal_value(name, functions, ranges[name]) for name in arguments if name in ranges
    }
    for name, value in nominal_values.items():  # one range may serve all the numbers of an array
        low, high = ranges[name]
        zeros = np.zeros(np.shape(value))
        ranges[name] = low + zeros, high + zeros
    return ranges, nominal_values


def _checked_ranges(
    given: Mapping[str, tuple[float, float]] | None, arguments: Collection[str], data_sets: int
) -> dict[str, Range]:
    """Give the default ranges of the mass and the scales, updated by those that are `given`.

    The scales are factors on the measured energies and on the resolution, for all data sets or,
    with a suffix such as "_2", for one. The user may also give a range for any of the `arguments`
    of the detectors' functions.
    """
    scales = [
        scale + suffix
        for scale in (ENERGY_SCALE, RESOLUTION_SCALE)
        for suffix in ("", *suffixes(data_sets))
    ]
    ranges: dict[str, Range] = {"wimp_mass": _MASS_RANGE}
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


def _nominal_value(name: str, functions: Sequence[Callable], ends: Range) -> Floats:
    """Give the value that a detector's argument has where a call leaves it out.

    That is its default, on which all the `functions` must agree, or else the middle of its range.
    """
    if name in _RESERVED_NAMES:
        raise InputError(f"the detector's parameter {name!r} has a name in use: rename it")
    defaults = []
    for function in functions:
        argument = named_arguments(function).get(name)
        if argument is not None and argument.default is not inspect.Parameter.empty:
            defaults.append(finite(argument.default, f"the default of {name}"))
    middle = np.add(*ends) / 2
    if not defaults:
        return middle
    default, *other_defaults = defaults
    if any(np.any(other != default) for other in other_defaults):
        raise InputError(f"the detectors share {name}, but differ in its default: rename one")
    if not is_traced(default) and not is_within(default, ends, np):
        raise InputError(f"the range of {name} must hold its default, which is its nominal value")
    # Broadcast to the range's shape. `[()]` turns an array with no axes into a plain number.
    return default + np.zeros_like(middle)[()]
