"""Many concave problems at once: over experiments, masses and quantities that are held fixed."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdm.backend.compiling import split
from jaxdm.backend.devices import mapped
from jaxdm.inference.halo_independent.columns import Columns
from jaxdm.inference.halo_independent.concave import ACCEPTABLE, Solution, Terms, solve
from jaxdm.inference.likelihoods.fit_setup import FitSetup

_BLOCK, _AT_ONCE = 128, 2**15  # problems in a call, and on the host


class Samples(NamedTuple):
    """For each experiment: its counts, and the centres of its backgrounds' constraints."""

    counts: np.ndarray
    centres: np.ndarray

    def first(self, experiments: int) -> "Samples":
        return Samples(self.counts[:experiments], self.centres[:experiments])


def _solve(shared: Terms, row: tuple[Any, ...]) -> Solution:
    index, counts, centre, line, target = row
    own = {"counts": counts, "centre": centre, "line": line, "target": target}
    matrix = shared.matrix[index] if len(shared.matrix) > 1 else shared.matrix[0]
    return solve(shared._replace(matrix=matrix, **own))


class Fitter:
    """Weights are events: those of each step, then those of each free background above its least.

    Attributes:
        searched: how many of the columns' masses a fit chooses from. Any others come last.
        sizes: for each mass, the events of each step at 1 s/km and one zeptobarn.
        names, least, shares: the free backgrounds, their lowest events, and the part in the bins.
        solved, failed: how many problems there were, and how many were not certified.
    """

    def __init__(self, columns: Columns, fit_setup: FitSetup, searched: int):
        self.columns, self.fit_setup, self.searched = columns, fit_setup, searched
        space = fit_setup.space
        self.solved = self.failed = 0
        every = [name for each in fit_setup.detector_models for name in each.backgrounds]
        self.names = [name for name in every if name in space.names]
        shapes = dict(zip(every, _normalized(columns.backgrounds.T, columns.totals).T, strict=True))
        axes = space.axis(self.names)
        low, high = axes.value(0.0, np), axes.value(1.0, np)
        self.least = np.asarray(low)
        given = dict(zip(every, columns.totals, strict=True)) | space.fixed
        given |= zip(self.names, self.least, strict=True)
        rest = sum(
            (given[name] * shapes[name] for name in every), np.zeros(columns.signal.shape[1])
        )
        free = np.reshape([shapes[name] for name in self.names], (len(self.names), len(rest))).T
        self.sizes, self.shares = columns.signal.sum(axis=1), np.maximum(free.sum(axis=0), 1e-12)
        steps = _normalized(columns.signal, self.sizes[:, None])
        others = np.broadcast_to(free / self.shares, (len(steps), *free.shape))
        none = np.zeros(self.steps)
        self.centres = np.append(none, axes.mean * axes.span * self.shares)
        self.terms = Terms(
            matrix=np.concatenate([steps, others], axis=2),
            rest=rest,
            precision=np.append(none, axes.precision / (axes.span * self.shares) ** 2),
            room=np.append(none + np.inf, (high - low) * self.shares),
            **dict.fromkeys(("counts", "centre", "line", "target")),
        )
        # A step that no detector sees takes the shape of the fastest, so that it stays bounded.
        self.terms.matrix[:, :, : self.steps] += (self.sizes == 0)[:, None] * steps[:, :, -1:]
        outline, arrays = split(self.terms)
        self._shared = outline.filled(jax.device_put(arrays))

    @property
    def steps(self) -> int:
        return self.sizes.shape[1]

    @property
    def log_masses(self) -> np.ndarray:
        """The logarithms of the masses that are searched."""
        return np.log(self.columns.masses[: self.searched])

    def measured(self, counts: np.ndarray) -> Samples:
        """With the constraints as they were given."""
        return Samples(counts, np.tile(self.centres, (len(counts), 1)))

    def simulated(self, random: np.random.Generator, index: Any, x: np.ndarray) -> Samples:
        """An experiment for each row of weights, with its constraints' centres drawn too."""
        counts = random.poisson(self.expected(index, x)).astype(float)
        precision = np.where(self.terms.precision > 0, self.terms.precision, np.inf)
        return Samples(counts, x + random.standard_normal(x.shape) / np.sqrt(precision))

    def expected(self, index: Any, x: np.ndarray) -> np.ndarray:
        return np.einsum("...rc,...c->...r", self.terms.matrix[index], x) + self.terms.rest

    def backgrounds(self, x: np.ndarray) -> dict[str, Any]:
        """The recorded events of each free background."""
        events = self.least + x[..., self.steps :] / self.shares
        return dict(zip(self.names, np.moveaxis(events, -1, 0), strict=True))

    def solve(
        self, samples: Samples, owners: Any, index: Any, line: Any = 0.0, target: Any = 0.0
    ) -> Solution:
        """The samples at `owners`, at the masses at `index`. Arguments broadcast."""
        owners, index, target = np.broadcast_arrays(owners, index, target)
        shape, width = owners.shape, len(self.centres)
        line = np.broadcast_to(line, (*shape, width)).reshape(-1, width)
        scale = np.maximum(np.abs(line).max(axis=1), 1e-300)
        flat = owners.ravel(), index.ravel(), line / scale[:, None], target.ravel() / scale
        parts = []
        for start in range(0, max(owners.size, 1), _AT_ONCE):
            own, at, *held = (each[start : start + _AT_ONCE] for each in flat)
            rows = at.astype(np.int32), samples.counts[own], samples.centres[own], *held
            parts.append(mapped(_solve, self._shared, rows, cpu_batch=4, block=_BLOCK))
        joined = (np.concatenate(each).astype(float) for each in zip(*parts, strict=True))
        found = Solution(*(each.reshape(shape + each.shape[1:]) for each in joined))
        self.solved, self.failed = self.solved + owners.size, self.failed + np.sum(failed(found))
        return found


def failed(solution: Solution) -> np.ndarray:
    return ~(solution.gap <= ACCEPTABLE)


def _normalized(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return values / np.where(sums > 0, sums, np.inf)
