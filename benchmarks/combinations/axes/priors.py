"""What a fit frees, and within which ranges. The truth is never at a range's centre."""

from collections.abc import Mapping
from typing import NamedTuple

from numpy.random import Generator

import jaxdm
from combinations.axes.drawing import log_uniform, pick, uniform
from combinations.axes.wimps import Wimp
from combinations.reference.likelihood import Point

Prior = jaxdm.Flat | jaxdm.LogFlat


class FreeParameters(NamedTuple):
    """The priors of the parameter `shape_name`, the cross section, and any free background."""

    shape_name: str
    shape: Prior
    cross_section: Prior
    background: Prior | None

    def priors(self) -> dict[str, Prior]:
        """The priors by jaxdm's names."""
        priors = {self.shape_name: self.shape, "cross_section": self.cross_section}
        if self.background is not None:
            priors["background"] = self.background
        return priors

    def values(self, point: Point) -> dict[str, float]:
        """A point's free parameters by jaxdm's names."""
        return dict(zip(self.priors(), point, strict=False))

    def point(self, values: Mapping[str, float], truth: Point) -> Point:
        """The point at jaxdm's `values`, with a fixed background at its true size."""
        background = values.get("background", truth.background)
        return Point(
            float(values[self.shape_name]), float(values["cross_section"]), float(background)
        )


def _shape_priors(rng: Generator, wimp: Wimp, of_halo: Mapping[str, Prior]) -> dict[str, Prior]:
    """A prior for the mass, for one of the halo's parameters, and for any splitting."""
    mass_range = wimp.mass / log_uniform(rng, 1.5, 5), wimp.mass * log_uniform(rng, 1.5, 5)
    halo_parameter = pick(rng, of_halo)
    priors = {"mass": pick(rng, (jaxdm.Flat, jaxdm.LogFlat))(*mass_range)}
    priors[halo_parameter] = of_halo[halo_parameter]
    if wimp.splitting:
        ends = wimp.splitting * uniform(rng, 0.3, 0.8), wimp.splitting * uniform(rng, 1.2, 1.7)
        priors["splitting"] = jaxdm.Flat(min(ends), max(ends))
    return priors


def draw_free_parameters(
    rng: Generator,
    wimp: Wimp,
    of_halo: Mapping[str, Prior],
    cross_section: float,
    background: float,
) -> FreeParameters:
    """The cross section and one more parameter are free, and half of the backgrounds."""
    shape_priors = _shape_priors(rng, wimp, of_halo)
    shape_name = pick(rng, shape_priors)
    if rng.random() < 0.25:
        of_cross_section = jaxdm.Flat(0.0, cross_section * log_uniform(rng, 5, 50))
    else:
        below, above = log_uniform(rng, 1e2, 1e4), log_uniform(rng, 1e2, 1e4)
        of_cross_section = jaxdm.LogFlat(cross_section / below, cross_section * above)
    of_background = None
    if background and rng.random() < 0.5:
        of_background = jaxdm.Flat(0.0, 20 + background * uniform(rng, 3, 6))
    return FreeParameters(shape_name, shape_priors[shape_name], of_cross_section, of_background)
