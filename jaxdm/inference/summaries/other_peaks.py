"""Picking the peaks of a posterior that rival its highest, and describing them to the user."""

from collections.abc import Callable, Mapping, Sequence

from jaxtyping import Float

from jaxdm.backend.types import AnyArray
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.quantities.labels import ByLabel


def rivals_among(peaks: Sequence[Optimum], sigmas: float = 5.0) -> list[Optimum]:
    """List the peaks that are nearly as high as the first, which is the highest and is left out.

    The log posterior of a rival is lower by less than sigmas^2 / 2.
    """
    lowest = peaks[0].log_posterior - sigmas**2 / 2
    return [peak for peak in peaks[1:] if peak.log_posterior > lowest]


def values_at(space: ParameterSpace, u: Float[AnyArray, "parameters"]) -> ByLabel:
    """Give the free numbers at a point of the unit cube, as Python floats in the user's units."""
    return ByLabel(zip(space.names, space.numbers(u).tolist(), strict=True))


def list_values(values: Mapping[str, float], unit_of: Callable[[str], str]) -> str:
    """Write values with their units, as in "v0 = 220 km/s, mass = 50 GeV"."""
    entries = (f"{name} = {value:.4g} {unit_of(name)}".strip() for name, value in values.items())
    return ", ".join(entries)


def describe_peak(
    values: Mapping[str, float], depth: float | None, unit_of: Callable[[str], str]
) -> str:
    """Write a table's note on a peak whose log posterior lies `depth` below the highest.

    A `depth` of None means that it is not known. `unit_of` gives a parameter's unit from its name.
    """
    listed = list_values(values, unit_of)
    if depth is None:
        return f"another minimum of chi^2: {listed}"
    return f"another peak, lower by {depth:.2g} in ln(posterior): {listed}"
