"""The last step of one experiment in a study: finding its best fit, and what is kept of that.

`window_steps.py` and `event_steps.py` lead here from the experiment's index. All three are pure JAX
for a single experiment, and `batching.py` maps them over many. Points lie in the unit cube, where
each free number's prior range is mapped onto [0, 1].
"""

from typing import Generic, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import ArrayT, Optimum
from jaxdm.inference.search.peak import ClimbPlan, Search, climb
from jaxdm.inference.summaries.evidence import log_evidence


class FitSettings(eqx.Module):
    """How one model is fitted to every experiment.

    Attributes:
        space: the model with its parameters and their priors.
        search: how the best fit is found.
        with_evidence: whether the evidence is computed too, as it is to compare models.
    """

    space: ParameterSpace
    search: Search
    with_evidence: bool = eqx.field(static=True)


class Outcome(NamedTuple, Generic[ArrayT]):
    """What is kept of one fit. That of a whole study has a first axis over the experiments.

    Attributes:
        start: the first of the points from which the optimizer started.
        peak: the best fit.
        log_evidence: ln of the Bayesian evidence, less the `offset`, or None if it is not wanted.
        offset: the constant that the log likelihood leaves out.
    """

    start: ArrayT
    peak: Optimum[ArrayT]
    log_evidence: ArrayT | None
    offset: ArrayT


def finish_fit(posterior: LogPosterior, settings: FitSettings, plan: ClimbPlan) -> Outcome[Array]:
    """Maximize a posterior, and compute its evidence if the `settings` ask for that.

    The `plan`, from `find_starts`, has the optimizer's starting points and its tolerance.
    """
    peak = climb(posterior, settings.search, plan)
    evidence = log_evidence(posterior, peak) if settings.with_evidence else None
    return Outcome(plan.starts[0], peak, evidence, jnp.asarray(posterior.likelihood.offset()))
