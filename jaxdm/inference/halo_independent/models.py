"""A halo model against the fit with none, with a p-value from simulation."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.errors import InputError
from jaxdm.inference.halo_independent.best_mass import find_peaks
from jaxdm.inference.halo_independent.columns import eta_unit
from jaxdm.inference.halo_independent.eta_profiles import needs_all_masses
from jaxdm.inference.halo_independent.fitter import Fitter, Samples
from jaxdm.inference.halo_independent.results import HaloTest
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.search.peak import Search, maximize
from jaxdm.inference.solving import FitInputs, prepare, refined
from jaxdm.inference.summaries.bands import SPEEDS
from jaxdm.inference.summaries.other_peaks import values_at
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.results.status import Status


def _refit(problem: LogPosterior, row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """With other counts and centres of the priors: the peak, its penalized ln L and its status."""
    counts, centres = row
    space = problem.space.centred(centres)
    likelihood = problem.likelihood
    assert isinstance(likelihood, ExtendedLikelihood)
    coarse_likelihood = likelihood.condensed
    likelihood = dataclasses.replace(
        likelihood,
        joint=likelihood.joint.with_counts(counts),
        condensed=dataclasses.replace(
            coarse_likelihood, groups=coarse_likelihood.groups.with_counts(counts)
        ),
    )
    peak = maximize(LogPosterior(likelihood, space), Search())
    return peak.u, peak.log_posterior - space.highest_log_prior, peak.status


@compiled
def _best_model(problem: LogPosterior, u: Array) -> tuple[Array, Array, dict[str, Array]]:
    """The events in each bin, eta at `SPEEDS`, and all values."""
    assert isinstance(problem.likelihood, ExtendedLikelihood)
    values, joint = problem.space.values(u), problem.likelihood.joint
    expected = joint.expected(joint.predictions(problem.space, values, False), values)
    rates = jnp.concatenate([part.rates for part in joint.by_data_set(expected)])
    return rates, problem.space.halo(values).eta(SPEEDS), values


def against_model(
    data: Sequence[DataSet],
    fitter: Fitter,
    model: tuple[Model, Priors],
    toys: int,
    random: np.random.Generator,
    strength: float | None,
    **options: Any,
) -> HaloTest:
    """`data` holds the histograms that the `fitter` was made for, with any `strength`."""
    setup = prepare(data, *model, False, **options)
    assert isinstance(setup, FitInputs)
    problem = refined(setup, Search()).problem
    space, counts = problem.space, np.concatenate([each.events.counts for each in data])

    def statistics(counts: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        u, logs, status = mapped(_refit, problem, (counts, centres), cpu_batch=16, block=64)
        given, own = space.physical(centres), np.tile(fitter.centres, (len(counts), 1))
        for i, name in enumerate(fitter.names):
            own[:, fitter.steps + i] = (given[name] - fitter.least[i]) * fitter.shares[i]
        samples = Samples(counts, own)
        peaks = find_peaks(fitter, samples, len(counts) == 1 or needs_all_masses(fitter, samples))
        return 2 * (peaks.top - logs), u, peaks.failed | (status >= Status.NOT_CONVERGED)

    (observed,), (u,), (has_failed,) = statistics(counts[None], np.asarray(space.centres)[None])
    if has_failed:
        raise InputError(
            "its fit to the data does not converge: widen its priors or add a background"
        )
    expected, eta, values = jax.device_get(_best_model(problem, u))
    drawn = random.poisson(expected, (toys, len(expected))).astype(float)
    simulated, _, failed = statistics(
        drawn, u + space.widths * random.standard_normal((toys, len(u)))
    )
    unit = eta_unit(
        float(values["mass"]), ZEPTOBARN * float(values["cross_section"]), float(values["density"])
    )
    unit *= (
        (float(values["strength"]) / strength) ** 2 if "strength" in values and strength else 1.0
    )
    # A simulation that failed counts for the model.
    p_value = (1 + np.sum(failed | (simulated >= observed))) / (1 + toys)
    return HaloTest(
        statistic=max(float(observed), 0.0),
        p_value=float(p_value),
        best=values_at(space, u),
        v=SPEEDS,
        eta=unit * eta.astype(float),
    )
