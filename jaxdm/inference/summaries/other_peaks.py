"""Naming the peaks of a posterior that rival its highest."""

from collections.abc import Callable, Mapping, Sequence

from jaxdm.backend.types import OldNumbers
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.quantities.labels import ByLabel


def rivals_among(peaks: Sequence[Optimum], sigmas: float = 5.0) -> list[Optimum]:
    """Those after the first, which is the highest, that lie within so many sigma of its height."""
    lowest = peaks[0].log_posterior - sigmas**2 / 2
    return [peak for peak in peaks[1:] if peak.log_posterior > lowest]


def values_at(space: ParameterSpace, u: OldNumbers) -> ByLabel:
    """The free numbers at one point of the cube, as Python floats."""
    return ByLabel(zip(space.names, space.numbers(u).tolist(), strict=True))


def list_values(values: Mapping[str, float], unit_of: Callable[[str], str]) -> str:
    return ", ".join(f"{name} = {x:.4g} {unit_of(name)}".strip() for name, x in values.items())


def describe_peak(
    values: Mapping[str, float], depth: float | None, unit_of: Callable[[str], str]
) -> str:
    """A note on a peak whose log posterior is lower by `depth`, if that is known."""
    listed = list_values(values, unit_of)
    if depth is None:
        return f"another minimum of chi^2: {listed}"
    return f"another peak, lower by {depth:.2g} in ln(posterior): {listed}"
