"""Points across the reference's 95% region: along its ridge, and on its edge to either side.

Only the shape parameter costs a quadrature. The cross section and the background scale rates
that are then known, so they are profiled at each of its values.
"""

import numpy as np
from scipy import optimize, stats

from combinations.axes.priors import FreeParameters, Prior
from combinations.reference.likelihood import Likelihood, Point
from combinations.reference.simulation import in_float32

RIDGE_POINTS = 7
MARGIN = 1e-5  # the share of a prior's range by which points stay inside it


def _inner_range(prior: Prior) -> tuple[float, float]:
    """A prior's range, less a margin that rounding cannot cross."""
    margin = MARGIN * (prior.high - prior.low)
    return prior.low + min(margin, 1e-3 * abs(prior.low) or margin), prior.high - margin


class Ridge:
    """The highest point at each value of the shape parameter that has been visited."""

    def __init__(self, likelihood: Likelihood, free: FreeParameters, truth: Point):
        self.likelihood, self.free, self.truth = likelihood, free, truth
        self.allowed_fall = stats.chi2.ppf(0.95, len(free.priors())) / 2
        self.heights: dict[Point, float] = {}

    @property
    def peak(self) -> Point:
        """The highest point so far."""
        return max(self.heights, key=self.heights.get)

    @property
    def floor(self) -> float:
        """ln L on the edge of the region."""
        return self.heights[self.peak] - self.allowed_fall

    def visit(self, shape: float) -> float:
        """Add the highest point at `shape`, and return its ln L."""
        point = self._profile(float(in_float32(np.clip(shape, *_inner_range(self.free.shape)))))
        self.heights[point] = self.likelihood(point)
        return self.heights[point]

    def _profile(self, shape: float) -> Point:
        """Maximize over the signal's share of the N events.

        A free background takes the rest, since the best total is then N.
        """
        events, unit_signal = self.likelihood.counts.sum(), self.likelihood.signal(shape).total
        cross_sections = _inner_range(self.free.cross_section)

        def point_at(share: float) -> Point:
            cross_section = np.clip(share * events / max(unit_signal, 1e-200), *cross_sections)
            background = self.truth.background
            if self.free.background is not None:
                background = np.clip((1 - share) * events, *_inner_range(self.free.background))
            return Point(shape, float(cross_section), float(background))

        if not np.isfinite(self.likelihood(point_at(0.5))):
            return point_at(0.5)
        best = optimize.minimize_scalar(
            lambda share: -self.likelihood(point_at(share)), bounds=(0, 1), options={"xatol": 1e-6}
        )
        return point_at(best.x)

    def inside(self) -> list[Point]:
        """The visited points within the region, by increasing shape."""
        floor = self.floor
        return sorted(point for point, height in self.heights.items() if height >= floor)

    def explore(self) -> None:
        """Step out from the truth until the region ends, fill it, and close in on its two ends."""
        low, high = _inner_range(self.free.shape)
        self.visit(self.truth.shape)
        for direction in (-1, 1):
            for step in (high - low) * 8.0 ** np.arange(-4, 1):
                if self.visit(self.truth.shape + direction * step) < self.floor:
                    break
        for _ in range(3):
            self._bisect_ends()
        inside = self.inside()
        for shape in np.linspace(inside[0].shape, inside[-1].shape, RIDGE_POINTS)[1:-1]:
            self.visit(shape)
        for _ in range(30):
            if not self._bisect_ends():
                break

    def _bisect_ends(self) -> bool:
        """Halve the step across each end that is not yet known to 4% of the region's length."""
        inside, visited = self.inside(), np.array([point.shape for point in self.heights])
        first, last = inside[0].shape, inside[-1].shape
        brackets = [
            (first, visited[visited < first].max(initial=-np.inf)),
            (last, visited[visited > last].min(initial=np.inf)),
        ]
        wide = [(a, b) for a, b in brackets if 0.04 * (last - first) < abs(b - a) < np.inf]
        for within, beyond in wide:
            self.visit((within + beyond) / 2)
        return bool(wide)

    def edge_along(self, point: Point, field: str, end: float) -> Point:
        """Where the region ends as one `field` of `point` moves towards a prior's `end`."""
        start, floor = getattr(point, field), self.floor

        def moved(share: float) -> Point:
            return point._replace(**{field: start + share * (end - start)})

        def excess(share: float) -> float:
            return max(self.likelihood(moved(share)) - floor, -100.0)

        if excess(1.0) >= 0:
            return moved(1.0)
        return moved(0.999 * optimize.brentq(excess, 0.0, 1.0, xtol=1e-14, rtol=1e-4))


def region_points(likelihood: Likelihood, free: FreeParameters, truth: Point) -> list[Point]:
    """About fourteen points at which ln L is within the 95% level of its peak near the truth."""
    ridge = Ridge(likelihood, free, truth)
    ridge.explore()
    inside = ridge.inside()
    targets = np.linspace(inside[0].shape, inside[-1].shape, RIDGE_POINTS)
    spine = [min(inside, key=lambda point, at=at: abs(point.shape - at)) for at in targets]
    points = [ridge.peak, *spine]
    for point in spine[1::2]:
        for end in _inner_range(free.cross_section):
            points.append(ridge.edge_along(point, "cross_section", end))
    if free.background is not None:
        for end in _inner_range(free.background):
            points.append(ridge.edge_along(ridge.peak, "background", end))
    return points
