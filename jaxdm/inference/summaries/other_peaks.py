"""Naming the peaks of a posterior that rival its highest."""

from collections.abc import Mapping, Sequence

from jaxdm.display import unit_of
from jaxdm.inference.search.refine import Optimum
from jaxdm.inference.space import Space

_DEEPEST = 12.5  # the fall of the log posterior at 5 sigma


def rivals_among(peaks: Sequence[Optimum]) -> list[Optimum]:
    """Those after the first, which is the highest, that lie within 5 sigma of its height."""
    return [peak for peak in peaks[1:] if peaks[0].log_posterior - peak.log_posterior < _DEEPEST]


def values_at(space: Space, peak: Optimum) -> dict[str, float]:
    return {name: float(value) for name, value in space.physical(peak.u).items()}


def list_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {x:.4g} {unit_of(name)}".strip() for name, x in values.items())


def describe_peak(values: Mapping[str, float], depth: float | None = None) -> str:
    """A note on a peak whose log posterior is lower by `depth`, if that is known."""
    listed = list_values(values)
    if depth is None:
        return f"another minimum of chi^2: {listed}"
    return f"another peak, lower by {depth:.2g} in ln(posterior): {listed}"
