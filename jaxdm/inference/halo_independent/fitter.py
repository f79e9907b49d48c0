"""Many halo-independent fits at once: over experiments, WIMP masses and values that are held.

The halo's mean inverse speed eta(v) is written as a sum of steps, each of which falls to zero
between two neighbouring speeds. Each fit finds the weights x, which are the events from each step
and from each free background. It maximizes:

    expected = matrix x + rest
    ln L     = sum of ln Poisson(counts | expected) - sum of precision (x - centre)^2 / 2

A `StepFitter` sets up this concave likelihood at every mass, and sends batches of such problems to
the solver in `concave.py`. What goes in and comes out is NumPy.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from jaxdm.backend.compiling import split
from jaxdm.backend.devices import mapped
from jaxdm.inference.halo_independent.columns import Columns, background_names
from jaxdm.inference.halo_independent.concave import (
    ACCEPTABLE_GAP,
    Candidate,
    ConcaveProblem,
    solve,
)
from jaxdm.inference.likelihoods.fit_setup import FitSetup

Indices: TypeAlias = int | np.integer | np.ndarray
"""One index, or an array of them."""

_PROBLEMS_PER_CALL = 128  # of the compiled program
_PROBLEMS_ON_HOST = 2**15  # whose inputs are copied together, which bounds the memory


class BinnedExperiments(NamedTuple):
    """The data of some experiments, real or simulated.

    Attributes:
        counts: the events in each bin.
        centres: the centre of the Gaussian constraint on each weight. Only a constrained
            background has one, and the other entries have no effect.
    """

    counts: Real[np.ndarray, "experiments bins"]
    centres: Float[np.ndarray, "experiments weights"]

    def first(self, experiments: int) -> "BinnedExperiments":
        """The first so many experiments."""
        return BinnedExperiments(self.counts[:experiments], self.centres[:experiments])


class SharedTerms(NamedTuple):
    """The fields of a `ConcaveProblem` that all experiments share.

    Attributes:
        matrix: for each mass, each weight's spectrum, which sums to 1.
        rest: the expected events in each bin that do not depend on the weights.
        precision: 1 / sigma^2 of each weight's Gaussian constraint, or 0 for none.
        room: each weight's upper bound, which may be infinite.
    """

    matrix: Float[np.ndarray, "masses bins weights"]
    rest: np.ndarray
    precision: Float[np.ndarray, "weights"]
    room: Float[np.ndarray, "weights"]


class Maxima(NamedTuple):
    """The results of an array of fits.

    Attributes:
        weights: the best weights.
        log_likelihood: ln L there, less that of a perfect fit.
        gap: the most that ln L could be higher.
    """

    weights: Float[np.ndarray, "*fits weights"]
    log_likelihood: Float[np.ndarray, "*fits"]
    gap: Float[np.ndarray, "*fits"]

    @property
    def failed(self) -> np.ndarray:
        """Which fits are not proven to be near enough to their maximum."""
        return ~(self.gap <= ACCEPTABLE_GAP)


class StepFitter:
    """Fits the steps of eta and the free backgrounds to counts, at any of a list of WIMP masses.

    The weights x are events in the bins. First come those of each step, and then those of each
    free background beyond the least that its prior allows. An `index` picks one of the masses.

    Attributes:
        columns, fit_setup: the spectra of the steps, and the detectors and priors behind them.
        mass_count: how many of `columns.masses` a fit chooses from. Any others come last.
        step_events: for each mass, the events of each step at a height of 1 s/km and 1e-45 cm^2.
        names: the names of the free backgrounds.
        centres: the centres of the weights' Gaussian constraints, as the priors give them.
        terms: the parts of the likelihood that do not depend on the data.
        solved, failed: how many fits there have been, and how many of them failed.
    """

    def __init__(self, columns: Columns, fit_setup: FitSetup, mass_count: int):
        self.columns, self.fit_setup, self.mass_count = columns, fit_setup, mass_count
        self.solved = self.failed = 0
        self.step_events = columns.signal.sum(axis=1)
        self.names = [name for name in background_names(fit_setup) if name in fit_setup.space.names]

        # Each prior maps [0, 1] onto its range in events, whose width is `span`. The `mean` and
        # the `precision` of a Gaussian one refer to [0, 1].
        priors = fit_setup.space.axis(self.names)
        least, most = priors.value(0.0, np), priors.value(1.0, np)
        self._least_events = np.asarray(least)
        fixed_spectrum, free_spectra = self._background_spectra()
        # Of the events that a background's parameter counts, this share lies in the bins.
        shares = np.maximum(free_spectra.sum(axis=0), 1e-12)
        self._binned_shares = shares

        of_steps = np.zeros(self.steps)  # they have no constraint and no upper bound
        self.centres = np.append(of_steps, priors.mean * priors.span * shares)
        self.terms = SharedTerms(
            matrix=self._matrix(free_spectra / shares),
            rest=fixed_spectrum,
            precision=np.append(of_steps, priors.precision / (priors.span * shares) ** 2),
            room=np.append(of_steps + np.inf, (most - least) * shares),
        )
        # Copy the arrays to the device once, and not for every batch.
        outline, arrays = split(self.terms)
        self._terms_on_device = outline.filled(jax.device_put(arrays))

    def _background_spectra(self) -> tuple[np.ndarray, Float[np.ndarray, "bins free"]]:
        """The background that is always there, and the spectrum of one event of each free one.

        What is always there, in events per bin, is the fixed backgrounds and the least that each
        free one's prior allows.
        """
        columns, all_names = self.columns, background_names(self.fit_setup)
        bins = columns.signal.shape[1]
        per_event = _divided(columns.backgrounds.T, columns.background_totals).T
        spectra = dict(zip(all_names, per_event, strict=True))
        # A background's given rate yields to a fixed value, or to the least of its prior.
        events = dict(zip(all_names, columns.background_totals, strict=True))
        events |= self.fit_setup.space.fixed
        events |= zip(self.names, self._least_events, strict=True)
        fixed_spectrum = sum((events[name] * spectra[name] for name in all_names), np.zeros(bins))
        free_spectra = np.reshape([spectra[name] for name in self.names], (len(self.names), bins))
        return fixed_spectrum, free_spectra.T

    def _matrix(
        self, background_shapes: Float[np.ndarray, "bins free"]
    ) -> Float[np.ndarray, "masses bins weights"]:
        """For each mass, the spectra of the steps and the free backgrounds, each with sum 1."""
        step_shapes = _divided(self.columns.signal, self.step_events[:, None])
        at_all_masses = (len(step_shapes), *background_shapes.shape)
        matrix = np.concatenate(
            [step_shapes, np.broadcast_to(background_shapes, at_all_masses)], axis=2
        )
        # A step that no detector sees takes the shape of the fastest, so that it stays bounded.
        is_unseen = self.step_events == 0
        matrix[:, :, : self.steps] += is_unseen[:, None] * step_shapes[:, :, -1:]
        return matrix

    @property
    def steps(self) -> int:
        """The number of steps of eta."""
        return self.step_events.shape[1]

    @property
    def log_masses(self) -> Float[np.ndarray, "searched"]:
        """The logarithms of the masses that are searched, in GeV."""
        return np.log(self.columns.masses[: self.mass_count])

    def measured(self, counts: Real[np.ndarray, "experiments bins"]) -> BinnedExperiments:
        """Make experiments of these counts, with the constraints as the priors give them."""
        return BinnedExperiments(counts, np.tile(self.centres, (len(counts), 1)))

    def with_constraints(
        self, counts: Real[np.ndarray, "experiments bins"], events: Mapping[str, np.ndarray]
    ) -> BinnedExperiments:
        """Make experiments of these counts, each with its own centres of the Gaussian constraints.

        `events` gives those centres in events, by the name of each free background, with one entry
        for each experiment.
        """
        samples = self.measured(counts)
        for i, name in enumerate(self.names):
            weight = (events[name] - self._least_events[i]) * self._binned_shares[i]
            samples.centres[:, self.steps + i] = weight
        return samples

    def simulated(
        self,
        random: np.random.Generator,
        index: Indices,
        x: Float[np.ndarray, "experiments weights"],
    ) -> BinnedExperiments:
        """Draw an experiment from each row of true weights `x`, at the masses at `index`.

        The counts are Poisson numbers. The centres of the Gaussian constraints are drawn too, about
        the true weights, as another auxiliary measurement would give them.
        """
        counts = random.poisson(self.expected(index, x)).astype(float)
        precision = np.where(self.terms.precision > 0, self.terms.precision, np.inf)
        return BinnedExperiments(counts, x + random.standard_normal(x.shape) / np.sqrt(precision))

    def expected(
        self, index: Indices, x: Float[np.ndarray, "*fits weights"]
    ) -> Float[np.ndarray, "*fits bins"]:
        """The events that the weights `x` give in each bin, at the masses at `index`."""
        return np.einsum("...rc,...c->...r", self.terms.matrix[index], x) + self.terms.rest

    def backgrounds(self, x: Float[np.ndarray, "*fits weights"]) -> dict[str, np.ndarray]:
        """The recorded events of each free background, at the weights `x`."""
        events = self._least_events + x[..., self.steps :] / self._binned_shares
        return dict(zip(self.names, np.moveaxis(events, -1, 0), strict=True))

    def solve(
        self,
        samples: BinnedExperiments,
        owners: Indices,
        index: Indices,
        line: float | np.ndarray = 0.0,
        target: float | np.ndarray = 0.0,
    ) -> Maxima:
        """Maximize ln L in an array of fits, whose shape is that of the broadcast arguments.

        This also adds to the counters `solved` and `failed`.

        Args:
            samples: the experiments.
            owners: for each fit, the index of its experiment among the `samples`.
            index: for each fit, the index of its mass.
            line, target: each fit's linear constraint, sum of line_i x_i = target; by default none.
                A profile likelihood uses it to hold a quantity, such as eta at one speed, at a
                trial value. `line` has a further last axis, over the weights.

        Returns:
            Each fit's best weights, its ln L, and a bound on how much higher that could be.
        """
        owners, index, target = np.broadcast_arrays(owners, index, target)
        shape, weights = owners.shape, len(self.centres)
        experiments, mass_indices = owners.ravel(), index.ravel()
        lines = np.broadcast_to(line, (*shape, weights)).reshape(-1, weights)
        # A line's entries can be far too small for float32, so the largest is scaled to 1.
        scale = np.maximum(np.abs(lines).max(axis=1), 1e-300)
        lines, targets = lines / scale[:, None], target.ravel() / scale

        batches = []
        for start in range(0, max(owners.size, 1), _PROBLEMS_ON_HOST):
            part = slice(start, start + _PROBLEMS_ON_HOST)
            inputs = _Batch(
                mass_index=mass_indices[part].astype(np.int32),
                counts=samples.counts[experiments[part]],
                centre=samples.centres[experiments[part]],
                line=lines[part],
                target=targets[part],
            )
            batches.append(
                mapped(
                    _solve_one, self._terms_on_device, inputs, cpu_batch=4, block=_PROBLEMS_PER_CALL
                )
            )
        x, log, gap = (np.concatenate(field).astype(float) for field in zip(*batches, strict=True))
        maxima = Maxima(x.reshape(*shape, weights), log.reshape(shape), gap.reshape(shape))
        self.solved += owners.size
        self.failed += np.sum(maxima.failed)
        return maxima


class _Batch(NamedTuple):
    """What differs from fit to fit: the mass, and the other fields of a `ConcaveProblem`.

    Each field has a first axis over the batch's fits. `_solve_one` gets one fit's slice.
    """

    mass_index: np.ndarray
    counts: np.ndarray
    centre: np.ndarray
    line: np.ndarray
    target: np.ndarray


def _solve_one(shared: tuple[Array, ...], inputs: tuple[Array, ...]) -> Candidate:
    """Maximize ln L for one fit. Give its best weights, ln L, and the most that ln L could rise.

    `shared` holds the fields of `SharedTerms`, and `inputs` one fit's entries of a `_Batch`.
    """
    matrices, rest, precision, room = shared
    mass_index, counts, centre, line, target = inputs
    # With one mass, a whole batch of fits shares one matrix.
    matrix = matrices[mass_index] if len(matrices) > 1 else matrices[0]
    return solve(ConcaveProblem(matrix, rest, counts, centre, precision, room, line, target))


def _divided(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The values over their sums, or 0 where a sum is not positive."""
    return values / np.where(sums > 0, sums, np.inf)
