"""Tests of halo models against the halo-independent fit, with p-values from simulation.

The fit with no model can follow any halo, so it shows how well the data can be fitted at all. Both
fits use the same bins. The statistic is:

    2 (highest ln L with no model - highest ln L with the model)

Its distribution comes from toys: experiments that are simulated from the model's best fit, and then
fitted in both ways. The model's parameters are given as a point u of the unit cube, onto which the
ranges of their priors are mapped. Results give the model's eta~ = rho sigma eta c^2 / m, where eta
is the halo's mean inverse speed.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Real

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.errors import InputError, warn
from jaxdm.inference.halo_independent.best_mass import find_peaks
from jaxdm.inference.halo_independent.columns import eta_unit
from jaxdm.inference.halo_independent.eta_profiles import needs_all_masses
from jaxdm.inference.halo_independent.fitter import StepFitter
from jaxdm.inference.halo_independent.results import HaloTest
from jaxdm.inference.halo_independent.setup import GivenInteraction
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.event_level import EventLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import Values
from jaxdm.inference.search.peak import Search, maximize
from jaxdm.inference.solving import FitInputs, prepare, refined
from jaxdm.inference.summaries.bands import SPEEDS
from jaxdm.inference.summaries.comparison import Models, check_models
from jaxdm.inference.summaries.other_peaks import values_at
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.results.status import has_failed


class ModelFreeFit(NamedTuple):
    """The fit with no halo model, against which models are tested.

    Attributes:
        histograms: the data, in the bins that the `fitter` was made for.
        fitter: fits counts in those bins with no model, as a sum of steps of eta.
        priors: the fit's priors and fixed values.
        cells, interaction: the user's number of cells of true energy, and how the WIMP scatters.
    """

    histograms: Sequence[DataSet]
    fitter: StepFitter
    priors: Priors
    cells: int | None
    interaction: GivenInteraction


def compare_models(
    models: Models, free_fit: ModelFreeFit, toys: int, random: np.random.Generator
) -> dict[str, HaloTest]:
    """Test each of the named models against the `free_fit`, with so many `toys` for its p-value.

    A model fits its own cross section or coupling strength, and shares all other priors with the
    fit that has no model. This raises if a model contradicts one of those priors or brings its own
    interaction. A model that cannot be fitted is left out, with a warning.
    """
    shared_priors = {
        name: prior
        for name, prior in free_fit.priors.items()
        if name not in ("cross_section", "strength")
    }
    tests = {}
    for name, (model, model_priors, *own_interaction) in check_models(models, least=1).items():
        if own_interaction:
            raise InputError(f"the model {name} must share the interaction of the fit with none")
        model_priors = model_priors or {}
        for parameter in model_priors:
            if parameter in shared_priors and model_priors[parameter] != shared_priors[parameter]:
                raise InputError(
                    f"{parameter} must be the same for the model {name} as with no model"
                )
        try:
            priors = {**model_priors, **shared_priors}
            tests[name] = _compare_model(model, priors, free_fit, toys, random)
        except InputError as error:
            warn(f"the model {name} is not tested: {error}")
    return tests


def _compare_model(
    model: Model, priors: Priors, free_fit: ModelFreeFit, toys: int, random: np.random.Generator
) -> HaloTest:
    """Compute one model's statistic for the data, and its p-value from so many `toys`."""
    need_free = False  # a model whose parameters are all fixed can be tested too
    inputs = prepare(
        free_fit.histograms,
        model,
        priors,
        need_free,
        cells=free_fit.cells,
        interaction=free_fit.interaction,
    )
    assert isinstance(inputs, FitInputs)
    # This makes the numerical grids fine enough for the data.
    posterior = refined(inputs, Search()).posterior
    space = posterior.space
    counts = np.concatenate([histogram.events.counts for histogram in free_fit.histograms])
    # The real data are fitted as a batch of one experiment.
    of_data = _fit_both_ways(
        posterior, free_fit.fitter, counts[None], np.asarray(space.centres)[None]
    )
    if of_data.failed[0]:
        raise InputError(
            "its fit to the data does not converge: widen its priors or add a background"
        )
    observed, best_u = of_data.statistic[0], of_data.best_u[0]
    expected, eta, values = jax.device_get(_model_at(posterior, best_u))

    # A toy also draws the centres of the Gaussian priors anew, as another measurement would.
    toy_counts = random.poisson(expected, (toys, len(expected))).astype(float)
    toy_centres = best_u + space.widths * random.standard_normal((toys, len(best_u)))
    of_toys = _fit_both_ways(posterior, free_fit.fitter, toy_counts, toy_centres)
    # A toy whose fit failed counts in the model's favour.
    as_extreme = np.sum(of_toys.failed | (of_toys.statistic >= observed))
    return HaloTest(
        statistic=max(float(observed), 0.0),
        p_value=float((1 + as_extreme) / (1 + toys)),
        best=values_at(space, best_u),
        v=SPEEDS,
        eta=_eta_unit_of_model(values, free_fit.priors) * eta.astype(float),
    )


def _eta_unit_of_model(values: Values, free_priors: Priors) -> float:
    """The factor from a model's eta in s/km to eta~ in 1/day, at its parameters' `values`.

    It is rho sigma c^2 / m. If couplings set the signal's size, the fit with no model counts the
    fixed `strength` in its priors, `free_priors`, as a sigma of 1e-45 cm^2. The model's eta~ is put
    on that scale by a further factor:

        (the model's strength / that fixed strength)^2
    """
    cross_section = ZEPTOBARN * float(values["cross_section"])
    unit = float(eta_unit(float(values["mass"]), cross_section, float(values["density"])))
    fixed_strength = cast("float | None", free_priors.get("strength"))
    if "strength" in values and fixed_strength:
        unit *= (float(values["strength"]) / fixed_strength) ** 2
    return unit


class _Comparisons(NamedTuple):
    """For each experiment: the statistic, the model's best point, and whether a fit failed."""

    statistic: Float[np.ndarray, "experiments"]
    best_u: Float[np.ndarray, "experiments parameters"]
    failed: Bool[np.ndarray, "experiments"]


def _fit_both_ways(
    posterior: LogPosterior,
    fitter: StepFitter,
    counts: Real[np.ndarray, "experiments bins"],
    centres: np.ndarray,
) -> _Comparisons:
    """Fit each experiment with the model's `posterior`, and with no model.

    `centres` has a row for each experiment, with the centres of the Gaussian priors in the unit
    cube.
    """
    best_u, model_logs, status = mapped(
        _fit_model, posterior, (counts, centres), cpu_batch=16, block=64
    )
    samples = fitter.with_constraints(counts, posterior.space.physical(centres))
    # Every WIMP mass is fitted for the real data, and for toys only if a quick search misses peaks.
    thorough = len(counts) == 1 or needs_all_masses(fitter, samples)
    peaks = find_peaks(fitter, samples, thorough)
    return _Comparisons(
        statistic=2 * (peaks.best_log_likelihood - model_logs),
        best_u=best_u,
        failed=peaks.failed | has_failed(status),
    )


def _fit_model(
    posterior: LogPosterior, experiment: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Maximize the model's posterior for one experiment's counts and centres of the priors.

    Returns:
        The best point u; ln L there, with the penalties of the Gaussian priors; and the status.
    """
    counts, centres = experiment
    space = posterior.space.centred(centres)
    likelihood = posterior.likelihood
    assert isinstance(likelihood, EventLikelihood)
    # The search starts on a coarse version of the likelihood, which needs the new counts too.
    coarse = likelihood.coarse
    likelihood = dataclasses.replace(
        likelihood,
        joint=likelihood.joint.with_counts(counts),
        coarse=dataclasses.replace(coarse, groups=coarse.groups.with_counts(counts)),
    )
    peak = maximize(LogPosterior(likelihood, space), Search())
    return peak.u, peak.log_posterior - space.highest_log_prior, peak.status


@compiled
def _model_at(
    posterior: LogPosterior, u: Float[Array, "parameters"]
) -> tuple[Float[Array, "bins"], Float[Array, "speeds"], Values]:
    """The model at the point `u`: its events in each bin, its eta at `SPEEDS`, its parameters."""
    assert isinstance(posterior.likelihood, EventLikelihood)
    space, joint = posterior.space, posterior.likelihood.joint
    values = space.values(u)
    expected = joint.expected(joint.predictions(space, values, merge_isotopes=False), values)
    events = jnp.concatenate([data_set.rates for data_set in joint.by_data_set(expected)])
    return events, space.halo(values).eta(SPEEDS), values
