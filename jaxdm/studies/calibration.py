"""The rank test of a full posterior, after Talts et al. (arXiv:1804.06788).

Draw a truth from the prior, simulate an experiment, and find the truth's "rank": the share of that
experiment's posterior that lies below it. If the prior, the simulation and the posterior all agree,
the ranks are uniform between 0 and 1. A posterior that is too narrow piles them up at both ends,
one that is too wide in the middle, and a biased one at one end.

The posterior is given by weighted draws, from the importance sampling that `fit` uses for its band.
A draw is a point u of the unit cube, where each free number's prior range is mapped onto [0, 1].
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.devices import mapped
from jaxdm.backend.numerics import vectorized
from jaxdm.backend.small_matrices import dot
from jaxdm.errors import InputError, warn
from jaxdm.inference.parameters.axes import unit_size
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.summaries.evidence import traced_draws
from jaxdm.inference.summaries.goodness import chi2_tail
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays
from jaxdm.physics.halos.halo import Halo, normalized_f1
from jaxdm.results.display import Table
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA, Result
from jaxdm.results.status import Status, has_failed
from jaxdm.studies.plans import FitTask, Plan, Posteriors
from jaxdm.studies.ranking import succeeded
from jaxdm.studies.results import count_failed, experiments_table, status_counts
from jaxdm.studies.truths.values import TrueValue
from jaxdm.studies.truths.varying import VaryingTruth

RANK_BINS = 10
"""The equal bins in which the ranks are counted."""

FEWEST_EXPERIMENTS = 5 * RANK_BINS
"""The experiments that a test needs, so that its counts have a chi^2 distribution."""

RANK_SPEEDS = (200.0, 350.0, 500.0)
"""The speeds in km/s at which the true f1 is ranked, by default."""

LEVEL = 0.01
"""The p-value below which a test fails."""

_ROUNDS = 3  # of importance sampling, of which the last gives the draws
_BLOCK = 8  # experiments that are sampled between two steps of the progress bar
_FEWEST_DRAWS, _MOST_THIN_SHARE = 20, 0.05  # effective ones, and the experiments that may lack them


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RankTest(Result):
    """Whether a study's posteriors are right, as `Study.rank_test` gives it.

    A rank is the share of an experiment's posterior that lies below its truth. Right posteriors
    give uniform ranks. Each quantity's ranks are counted in ten bins, and tested by chi^2.

    Attributes:
        model: the name of the halo model that was fitted.
        ranks: each experiment's rank, from 0 to 1, for every free number that has a truth and for
            f1 at some speeds. It is NaN for an experiment that failed.
        status: each experiment's `Status` value.
        effective_draws: how many equally weighted draws each posterior's are worth.
        not_drawn: the free parameters whose truth was the same in all experiments.
    """

    model: str
    ranks: dict[str, np.ndarray]
    status: np.ndarray
    effective_draws: np.ndarray
    not_drawn: list[str]

    _BY_LABEL = ("ranks",)

    @property
    def p_values(self) -> dict[str, float]:
        """For each quantity, the chance that uniform ranks would be as uneven as these."""
        p_values = {}
        for name in self.ranks:
            counts = self._counts(name)
            chi2 = float(np.sum((counts - counts.mean()) ** 2) / counts.mean())
            p_values[name] = chi2_tail(chi2, RANK_BINS - 1)
        return p_values

    @property
    def p_value(self) -> float:
        """That of the whole test: the least of the `p_values` times their number, and at most 1."""
        return min(min(self.p_values.values()) * len(self.ranks), 1.0)

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above 0.01, as it is for at least 99% of right posteriors."""
        return self.p_value > LEVEL

    def _of_good(self, name: str) -> Float[np.ndarray, "good"]:
        """Give one quantity's ranks, without those of the experiments that failed."""
        return self.ranks[name][~has_failed(self.status)]

    def _counts(self, name: str) -> Int[np.ndarray, "bins"]:
        """Count one quantity's ranks in `RANK_BINS` equal bins."""
        return np.histogram(self._of_good(name), RANK_BINS, range=(0, 1))[0]

    def _coverage(self, name: str, probability: float) -> float:
        """Give the share of truths inside the posterior's central interval of this probability."""
        return float(np.mean(np.abs(self._of_good(name) - 0.5) <= probability / 2))

    def table(self) -> Table:
        """Make the printed table, with each quantity's p-value and its intervals' coverage."""
        rows = []
        for name, p_value in self.p_values.items():
            coverages = self._coverage(name, ONE_SIGMA), self._coverage(name, TWO_SIGMA)
            rows.append((name, p_value, float(self._of_good(name).mean()), *coverages))
        header = ("quantity", "p of uniform ranks", "mean rank", "68% coverage", "95% coverage")
        verdict = "passed" if self.passed else "failed"
        notes = [
            f"the test is {verdict}: p = {self.p_value:.2g} for all quantities together",
            status_counts(self.status),
        ]
        if self.not_drawn:
            notes.append(
                f"the true {', '.join(self.not_drawn)} did not vary, so even right ranks are "
                "uniform only where the data outweigh those priors"
            )
        title = f"Rank test of {len(self.status)} experiments, fitted with {self.model}"
        return Table(title, header, rows, notes)

    def csv_tables(self) -> dict[str, Table]:
        """Make the tables for CSV: the printed one, and the ranks in all `experiments`."""
        draws = {"effective_draws": self.effective_draws}
        return {"": self.table(), "experiments": experiments_table(self.status, draws, self.ranks)}

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which has the p-values but not the single experiments."""
        counts = {"experiments": len(self.status), "failed": count_failed(self.status)}
        return counts | self._fields("model", "seed", "passed", "p_value", "p_values", "not_drawn")


class _RankSetup(NamedTuple):
    """What the ranks of all experiments share.

    Attributes:
        posteriors: what makes an experiment's posterior again.
        true_halo: the true halo, or what draws it.
        speeds: those in km/s at which f1 is ranked.
        draws: how many each round of importance sampling takes.
    """

    posteriors: Posteriors
    true_halo: Halo | VaryingTruth
    speeds: Float[np.ndarray, "speeds"]
    draws: int


def run_rank_test(
    plan: Plan,
    task: FitTask,
    peaks: Optimum,
    truth: Mapping[str, TrueValue],
    speeds: Float[np.ndarray, "speeds"],
    draws: int,
    job: Job,
    **about: Any,
) -> RankTest:
    """Sample each experiment's posterior around its best fit, and rank its truth there.

    Args:
        plan, task: the method of analysis with the simulated world, and the model that was fitted.
        peaks: every experiment's best fit.
        truth: the true value of each parameter that has one.
        speeds: those in km/s at which f1 is ranked.
        draws: how many each round of importance sampling takes.
        job: keeps the ranks in its checkpoint, and shares the work among its processes.
        **about: the result's fields that say how it was made.
    """
    space = task.space
    true_halo = plan.world.truths or plan.world.signal.halo
    setup = _RankSetup(plan.posteriors(task), true_halo, speeds, draws)
    true_numbers = _true_numbers(space, truth, len(peaks.status))
    fitted = np.flatnonzero(~has_failed(peaks.status))
    _check_enough(peaks.status)

    def rank_block(block: slice) -> Arrays:
        """Give the ranks and the effective draws of the experiments `fitted[block]`."""
        indices = fitted[block]
        of_block = jax.tree.map(lambda field: field[indices], (peaks, true_numbers))
        rows = indices.astype(np.uint32), *of_block
        return list(mapped(_ranks, setup, rows, cpu_batch=1, block=4))

    of_fitted, effective_of_fitted = job.blocks(("ranks", fitted), len(fitted), _BLOCK, rank_block)
    # A posterior that could not be sampled has no ranks, and counts as a failed fit.
    is_sampled = np.isfinite(of_fitted).all(axis=1)
    status = np.array(peaks.status)
    status[fitted[~is_sampled]] = Status.NOT_CONVERGED
    _check_enough(status)
    good = succeeded(status)

    ranks = np.full((len(status), of_fitted.shape[1]), np.nan)
    ranks[good] = np.clip(of_fitted[is_sampled], 0, 1)
    effective_draws = np.zeros(len(status))
    effective_draws[good] = effective_of_fitted[is_sampled]
    _warn_of_thin_draws(effective_draws[good] < _FEWEST_DRAWS)

    names = [*space.names, *(f"f1({speed:g} km/s)" for speed in speeds)]
    has_truth = [name in truth for name in space.names] + [True] * len(speeds)
    return RankTest(
        ranks={name: ranks[:, axis] for axis, name in enumerate(names) if has_truth[axis]},
        status=status,
        effective_draws=effective_draws,
        not_drawn=[name for name in space.names if name in truth and np.ndim(truth[name]) == 0],
        **about,
    )


def _check_enough(status: Int[np.ndarray, "experiments"]) -> None:
    """Refuse to test the ranks of too few experiments."""
    if (good := len(status) - count_failed(status)) < FEWEST_EXPERIMENTS:
        raise InputError(
            f"only {good} experiments gave a fit, and a rank test needs {FEWEST_EXPERIMENTS}: "
            f"{status_counts(status)}"
        )


def _true_numbers(
    space: ParameterSpace, truth: Mapping[str, TrueValue], experiments: int
) -> Float[np.ndarray, "experiments axes"]:
    """Give each free number's truth, with the cross section in zeptobarn, and 0 if it has none."""
    columns = [truth.get(name, 0.0) / unit_size(name) for name in space.names]
    return np.column_stack([np.broadcast_to(column, experiments) for column in columns])


def _warn_of_thin_draws(is_thin: Bool[np.ndarray, "good"]) -> None:
    """Warn if many posteriors rest on so few effective draws that their ranks are rough."""
    if is_thin.mean() > _MOST_THIN_SHARE:
        warn(
            f"{is_thin.mean():.0%} of the posteriors rest on under {_FEWEST_DRAWS} effective "
            "draws, which alone can fail the test: raise draws"
        )


def _ranks(
    setup: _RankSetup, experiment: tuple[Array, Optimum, Float[Array, "axes"]]
) -> tuple[Float[Array, "quantities"], Float[Array, ""]]:
    """Give one experiment's ranks, of the free numbers and then of f1, and its effective draws.

    The `experiment` is its index, its best fit, and the true value of each free number.
    """
    index, peak, true_numbers = experiment
    posterior = setup.posteriors.of_experiment(index)
    space, true_halo, speeds = posterior.space, setup.true_halo, jnp.asarray(setup.speeds)
    if isinstance(true_halo, VaryingTruth):
        true_halo = true_halo.of_experiment(index).halo
    # Shared random numbers would give all ranks the same sampling error, which the test would see.
    key = jax.random.fold_in(jax.random.key(0), index)
    sampled = traced_draws(posterior, peak, _ROUNDS, setup.draws, key)
    drawn, true = space.numbers(sampled.u, scaled=True), true_numbers
    if len(speeds):

        def f1_at(u: Array) -> Array:
            """Give f1 at the speeds, for one draw."""
            return normalized_f1(space.halo(space.values(u)), speeds)

        f1 = vectorized(f1_at, sampled.u, posterior.likelihood.batch_size())
        drawn, true = jnp.hstack([drawn, f1]), jnp.append(true, normalized_f1(true_halo, speeds))
    # Draws equal the truth where f1 is zero. A random share of those counts as below it.
    share_of_ties = jax.random.uniform(jax.random.fold_in(jax.random.key(1), index), true.shape)
    below = jnp.where(drawn == true[None], share_of_ties[None], drawn < true[None])
    return dot(sampled.weights, below), 1 / jnp.sum(sampled.weights**2)
