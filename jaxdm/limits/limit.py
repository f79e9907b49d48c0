"""The public function `limit`, from data and masses to a `Limit`.

This file checks the arguments, chooses the statistic, and records how the result was made. The
computation itself is `limit_for_halo`, which runs once for each halo, or `limit_over_ensemble`.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers
from jaxdm.ensembles.ensemble import HaloEnsemble, brings_density
from jaxdm.ensembles.model import EnsembleModel
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.likelihood import Likelihood
from jaxdm.inference.parameters.models import Model, model_parameters
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import recorded
from jaxdm.jobs.job import CheckpointFolder, Job
from jaxdm.limits.diagnostics import listed_masses
from jaxdm.limits.hypothesis import Experiments, Hypothesis, InteractionChoice, LimitSetup
from jaxdm.limits.members.ensemble import limit_over_ensemble, member_densities
from jaxdm.limits.one_halo import LimitRequest, limit_for_halo
from jaxdm.limits.profile.crossing import widest_search
from jaxdm.limits.results import Limit
from jaxdm.limits.sensitivity import checked_confidence
from jaxdm.limits.statistics.named import as_statistic, needs_likelihood_error, usual_statistic
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.quantities.checks import checked_seed, positive

_UNNAMED = ""  # the key of a halo that was given by itself, and not in a mapping


def limit(
    data: DataSet | Detector | Likelihood | Sequence[DataSet] | Sequence[Detector],
    masses: Numbers,
    *,
    halo: Model | HaloEnsemble | Mapping[str, Model] | None = None,
    statistic: str | Statistic | None = None,
    cl: float = 0.9,
    priors: Priors | None = None,
    density: float | Mapping[str, float] | None = None,
    interaction: InteractionChoice = None,
    toys: int | None = None,
    seed: int = 0,
    bins: int | None = None,
    cells: int | None = None,
    power_constraint: str | None = None,
    progress: bool = True,
    checkpoint: CheckpointFolder = None,
) -> Limit:
    """Find the upper limit on the cross section at each WIMP mass.

    Args:
        data: one `DataSet` or several, or a `Likelihood` with its interaction, bins and cells; or
            detectors alone, for their sensitivity.
        masses: the WIMP masses in GeV.
        halo: a halo, or a model whose parameters the `priors` give; by default the standard one. A
            mapping from names to halos gives a limit for each, and a `HaloEnsemble` gives the
            median and the `quantiles` of its members' limits.
        statistic: "poisson", "feldman-cousins", "max-gap", "optimum-interval", "profile", "cls",
            or a `Statistic`. The default is "profile" for a background, modulation amplitudes or
            no data. Otherwise it is "optimum-interval" for one list of events, and else "poisson".
        cl: the confidence level, between 0.5 and 1.
        priors: values or priors by the parameters' names, as in `Posterior`. "profile" and "cls"
            take a `Flat` or a `Gaussian` one for each uncertain parameter of a background, a
            detector, the halo or the interaction.
        density: the local density of WIMPs in GeV/cm^3, or a mapping with the keys of `halo`. By
            default it is 0.3, or each member's own if an ensemble has densities.
        interaction: how the WIMP scatters; by default spin-independently. If the interaction has
            a `strength`, the limit is on that.
        toys, bins, power_constraint: options of "profile" and "cls", which `ProfileLikelihood`
            describes. Those that are given replace the statistic's own.
        seed: the seed of the toys, which are simulated experiments.
        cells: the number of true energies at which each detector is tabulated; by default 512, or
            256 for a detector whose response is uncertain.
        progress: whether a long run of toys shows a progress bar.
        checkpoint: a folder that keeps the finished toys, so that an interrupted run can go on.

    Returns:
        The `Limit`, whose `upper` has a value for each mass: in cm^2, or in the unit of the
        interaction's strength. It is infinite where there is no limit.

    >>> import jaxdm
    >>> data = DataSet([8.2, 9.5, 12.3], Detector("Si", 7, 100, exposure=23.4))
    >>> print(f"{limit(data, [10.0]).upper_events[0]:.0f}")
    7
    """
    wimp_masses = np.atleast_1d(positive(masses, "a WIMP mass"))
    if is_traced((data, halo, wimp_masses)):
        raise InputError("a limit is plain data: under jit, vmap or grad use expected_limit")
    halos, densities = _halos_and_densities(halo, density, priors)
    if wimp_masses.ndim != 1 or not len(wimp_masses) or not halos or set(densities) != set(halos):
        raise InputError("give a list of masses, at least one halo, and a density for each halo")

    likelihood_bins = None
    if isinstance(data, Likelihood):
        interaction = data.interaction if interaction is None else interaction
        cells = data.cells if cells is None else cells
        likelihood_bins = data.bins
        data = data.data

    job = Job("limit", checkpoint, progress)
    request = LimitRequest(
        experiments=_as_experiments(data),
        masses=wimp_masses,
        cells=cells,
        likelihood_bins=likelihood_bins,
        cl=checked_confidence(cl),
        seed=checked_seed(seed),
        job=job,
    )
    setups = {
        name: request.set_up(Hypothesis(model, densities[name], interaction, priors))
        for name, model in halos.items()
    }
    options = {"toys": toys, "bins": bins or None, "power_constraint": power_constraint}
    first_setup = next(iter(setups.values()))
    chosen = _chosen_statistic(statistic, options, first_setup, request.has_data)
    if not chosen._fits_likelihood:
        for setup in setups.values():
            _refuse_what_needs_a_likelihood(chosen, setup)
    with job:
        if _toys_of(chosen):  # only toys are kept in a checkpoint, or shared among processes
            _identify_job(request, chosen, setups, (halo, density))
        if isinstance(halo, HaloEnsemble):
            of_members = member_densities(halo, density)
            result = limit_over_ensemble(request, chosen, setups[_UNNAMED], halo, of_members)
        else:
            result = _limit_of_each_halo(request, chosen, setups)
    if first_setup.has_background and not chosen.uses_background:
        warn(f"{chosen.title} uses no background: any event may be signal")

    if density is None and not brings_density(halo):
        density = LOCAL_DENSITY
    arguments: dict[str, object] = {
        "data": data,
        "halo": halo or halos[_UNNAMED],
        "priors": priors,
        "density": density,
        "interaction": interaction,
        "bins": bins,
        "cells": cells,
    }
    if dataclasses.is_dataclass(chosen):
        arguments["statistic"] = chosen
    if likelihood_bins is not None:
        arguments["likelihood_bins"] = likelihood_bins
    return job.finished(_with_record(result, chosen, seed, arguments))


def _halos_and_densities(
    halo: Model | HaloEnsemble | Mapping[str, Model] | None,
    density: float | Mapping[str, float] | None,
    priors: Priors | None,
) -> tuple[dict[str, Model], Mapping[str, float]]:
    """Give the user's halos by name, and their densities in GeV/cm^3.

    A lone or a default halo gets the key `_UNNAMED`. So does an ensemble's first member, with which
    the arguments are checked.
    """
    if isinstance(halo, HaloEnsemble):
        return {_UNNAMED: halo[0]}, {_UNNAMED: float(member_densities(halo, density)[0])}
    halos = dict(halo) if isinstance(halo, Mapping) else {_UNNAMED: halo or _standard_halo(priors)}
    if any(isinstance(model, HaloEnsemble) for model in halos.values()):
        raise InputError("an ensemble takes a limit of its own: give it as the only halo")
    if density is not None and any(map(brings_density, halos.values())):
        raise InputError("this model brings a prior for the density: give another among the priors")
    if isinstance(density, Mapping):
        return halos, density
    return halos, dict.fromkeys(halos, LOCAL_DENSITY if density is None else density)


def _standard_halo(priors: Priors | None) -> Model:
    """Give the default halo, for a user who named none.

    If the priors name any parameter of `StandardHalo`, this is the class, so that they can set or
    vary that parameter. Otherwise it is the fixed halo with the default values.
    """
    if isinstance(priors, Mapping) and set(priors) & set(model_parameters(StandardHalo)):
        return StandardHalo
    return StandardHalo()


def _as_experiments(data: object) -> Experiments:
    """Give the user's `data` as a tuple of data sets, or else as one of checked detectors."""
    items = tuple(data) if isinstance(data, list | tuple) else (data,)
    if items and all(isinstance(item, DataSet) for item in items):
        return items
    return as_detectors(items, functions=True)


def _chosen_statistic(
    given: str | Statistic | None, options: Mapping[str, object], setup: LimitSetup, has_data: bool
) -> Statistic:
    """Give the user's statistic, or else the default one for the data and background in `setup`.

    The `options` that are not None replace the statistic's own. It is an error to ask for a power
    constraint without data.
    """
    observations = setup.observations if has_data else ()
    statistic = as_statistic(given or usual_statistic(observations, setup.has_background), options)
    if options["power_constraint"] is not None and not has_data:
        raise InputError("power_constraint applies to an observed limit, not to a sensitivity")
    return statistic


def _refuse_what_needs_a_likelihood(statistic: Statistic, setup: LimitSetup) -> None:
    """Refuse bins or uncertain parameters, which a statistic that fits nothing would ignore.

    A background that states its own uncertainty passes if the statistic uses no background.
    """
    fit_setup = setup.fit_setup
    if isinstance(setup.hypothesis.halo, EnsembleModel) and fit_setup.space.has_free_halo:
        raise InputError(
            f"{statistic.name} cannot profile a learned model: give the ensemble itself for "
            "its members' limits, or use the statistic profile or cls"
        )
    if fit_setup.bins is not None:
        raise needs_likelihood_error("a likelihood with bins", statistic)
    uncertain_parameters = list(fit_setup.space.shapes)
    uncertain_backgrounds = [
        name for model in fit_setup.detector_models for name in model.uncertainties
    ]
    for name in uncertain_parameters:
        if name not in uncertain_backgrounds:
            raise needs_likelihood_error(name, statistic)
    if statistic.uses_background and uncertain_parameters:
        name = min(uncertain_parameters)
        raise InputError(f"{statistic.title} takes no uncertain {name}: fix it, or use profile")


def _limit_of_each_halo(
    request: LimitRequest, statistic: Statistic, setups: Mapping[str, LimitSetup]
) -> Limit:
    """Give the first halo's result, with the limits of all that have names as its `halos`.

    It warns of masses that have no finite limit.
    """
    by_halo = {name: limit_for_halo(request, statistic, setup) for name, setup in setups.items()}
    for name, result in by_halo.items():
        _warn_of_missing_limits(result, name, setups[name].fit_setup)
    halos = {name: result.upper for name, result in by_halo.items() if name}
    return dataclasses.replace(next(iter(by_halo.values())), halos=halos)


def _toys_of(statistic: Statistic) -> int:
    """Give the statistic's number of simulated experiments, or 0 if it has no such option."""
    return getattr(statistic, "toys", 0)


def _identify_job(
    request: LimitRequest, statistic: Statistic, setups: Mapping[str, LimitSetup], given: object
) -> None:
    """Tell the job all that its toys depend on, so that no other limit takes its checkpoint.

    `given` has the user's halo and density, since the `setups` hold only one of an ensemble's.
    """
    hypotheses = {name: setup.hypothesis for name, setup in setups.items()}
    arguments = (
        request.experiments,
        request.masses,
        request.cells,
        request.likelihood_bins,
        request.cl,
        request.seed,
        hypotheses,
        statistic,
        given,
    )
    request.job.identify(arguments, [setup.fit_setup for setup in setups.values()])


def _warn_of_missing_limits(result: Limit, halo_name: str, fit_setup: FitSetup) -> None:
    """Warn of the masses at which the limit is infinite, and say why it is."""
    for_halo = f" for {halo_name}" if halo_name else ""
    unconstrained = result.upper if result.unconstrained is None else result.unconstrained
    has_no_limit = np.isinf(unconstrained)
    if has_no_limit.any():
        by_priors = "the priors let its signal vanish"
        if fit_setup.space.halo_arrays:
            by_priors = (
                f"the halo's priors weaken the limit over {widest_search(fit_setup.space):,.0f} "
                "times, where the search ends"
            )
        warn(
            f"there is no limit at {listed_masses(result.mass[has_no_limit])}{for_halo}: the "
            f"detector sees no such WIMP, or {by_priors}"
        )
    is_raised_away = np.isinf(result.upper) & ~has_no_limit
    if is_raised_away.any():
        warn(
            f"the power constraint leaves no limit at {listed_masses(result.mass[is_raised_away])}"
            f"{for_halo}, since background alone would give none: see the unconstrained one"
        )


def _with_record(
    result: Limit, statistic: Statistic, seed: int, arguments: dict[str, object]
) -> Limit:
    """Complete a result with the statistic's options, and a record of the arguments."""
    toys = _toys_of(statistic)
    power_constraint = getattr(statistic, "power_constraint", None)
    return dataclasses.replace(
        result,
        toys=toys,
        power_constraint=None if result.is_sensitivity else power_constraint,
        seed=seed if toys else None,
        **recorded(arguments | result.setup),
    )
