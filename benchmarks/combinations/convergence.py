"""The reference against itself with twice the nodes."""

import time
from typing import NamedTuple

import numpy as np

from combinations.region import region_points
from combinations.setup import SEED, draw_setup

COUNT_TOLERANCE = 1e-3
LOG_LIKELIHOOD_TOLERANCE = 0.02


class Convergence(NamedTuple):
    """How far the signal count and the differences of ln L move when the nodes are doubled."""

    index: int
    description: str
    count_change: float
    log_likelihood_change: float
    seconds: float

    @property
    def has_failed(self) -> bool:
        """Whether the reference is too rough to judge jaxdm by."""
        has_count = self.count_change <= COUNT_TOLERANCE
        return not (has_count and self.log_likelihood_change <= LOG_LIKELIHOOD_TOLERANCE)

    def __str__(self) -> str:
        verdict = "FAILED" if self.has_failed else "ok"
        changes = f"count {self.count_change:.2g}, ln L {self.log_likelihood_change:.2g}"
        return f"{self.index:3d} {verdict} | {changes} | {self.seconds:.1f} s | {self.description}"


def check_convergence(index: int, seed: int = SEED) -> Convergence:
    """Compare at the points at which jaxdm is compared. `seconds` is the usual reference's time."""
    start = time.perf_counter()
    setup = draw_setup(index, seed)
    usual = setup.likelihood(setup.experiment)
    points = region_points(usual, setup.free, setup.truth)
    seconds = time.perf_counter() - start

    finer = setup.likelihood(setup.experiment.with_twice_the_nodes())
    finer_count = setup.truth.cross_section * finer.signal(setup.truth.shape).total
    changes = np.array([finer(point) - usual(point) for point in points])
    count_change = abs(finer_count / setup.signal_events - 1)
    return Convergence(
        index, setup.description, count_change, abs(changes - changes[0]).max(), seconds
    )
