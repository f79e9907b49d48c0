"""From data and masses to a `Limit`, by any statistic."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdm.backend.precision import in_float64, precision
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.likelihood import Likelihood
from jaxdm.inference.parameters.models import Model, model_parameters
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import recorded
from jaxdm.jobs.job import CheckpointFolder, Job
from jaxdm.limits.analysis import EventLimits, LimitAnalysis, report_deficit
from jaxdm.limits.couplings import Coupling, coupling_limits
from jaxdm.limits.hypothesis import Hypothesis, limit_setup, no_events
from jaxdm.limits.results import Limit
from jaxdm.limits.sensitivity import confidence
from jaxdm.limits.signals import Place, listed_masses, resolved_signals
from jaxdm.limits.statistics.named import as_statistic, only_for_likelihoods, usual_statistic
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.quantities.checks import positive, seed_value

# Events at one zeptobarn, or at the interaction's own strength.
_FAINTEST = {"float32": 1e-25, "float64": 1e-200}  # that count as a signal
_SAFE_IN_FLOAT32 = (1e-10, 1e25)  # for the brightest mass


def limit(
    data: DataSet | Detector | Likelihood | Sequence[DataSet] | Sequence[Detector],
    masses: OldNumbers,
    *,
    halo: Model | Mapping[str, Model] | None = None,
    statistic: str | Statistic | None = None,
    cl: float = 0.9,
    priors: Priors | None = None,
    density: float | Mapping[str, float] = LOCAL_DENSITY,
    interaction: Any = None,
    toys: int | None = None,
    seed: int = 0,
    bins: int | None = None,
    cells: int | None = None,
    power_constraint: str | None = None,
    progress: bool = True,
    checkpoint: CheckpointFolder = None,
) -> Limit:
    """The upper limit on the cross section in cm^2, at `masses` in GeV.

    Args:
        data: one `DataSet` or several, or a `Likelihood` with its interaction, bins and cells; or
            detectors alone, for their sensitivity.
        halo: a halo, or a model whose parameters the `priors` give; by default the standard one. A
            mapping from names gives a limit for each, and `density` in GeV/cm^3 may then have the
            same keys.
        statistic: "poisson", "feldman-cousins", "max-gap", "optimum-interval", "profile", "cls",
            or a `Statistic`. The default is "profile" if there is a background, and else the
            optimum interval.
        cl: the confidence level.
        priors: as in `Posterior`. "profile" and "cls" take a `Flat` or a `Gaussian` one for each
            uncertain parameter of a background, a detector, the halo or the interaction.
        interaction: if it has a `strength`, the limit is on that.
        toys, bins, power_constraint: they replace the statistic's own, as in `ProfileLikelihood`.
        seed: that of the toys.
        cells: as in `Posterior`; by default 512, or 256 for a detector that has uncertain shapes.
        checkpoint: a folder that keeps the finished toys, as in `Study.run`.

    >>> import jaxdm
    >>> data = DataSet([8.2, 9.5, 12.3], Detector("Si", 7, 100, exposure=23.4))
    >>> print(f"{limit(data, [10.0]).upper_events[0]:.0f}")
    7
    """
    masses = np.atleast_1d(positive(masses, "a WIMP mass"))
    halos = dict(halo) if isinstance(halo, Mapping) else {"": halo or _standard_halo(priors)}
    densities = density if isinstance(density, Mapping) else dict.fromkeys(halos, density)
    if masses.ndim != 1 or not len(masses) or not halos or set(densities) != set(halos):
        raise InputError("give a list of masses, at least one halo, and a density for each halo")
    if is_traced((data, halos, masses)):
        raise InputError("a limit is plain data: under jit, vmap or grad use expected_limit")
    data_bins = None
    if isinstance(data, Likelihood):
        interaction = data.interaction if interaction is None else interaction
        cells = data.cells if cells is None else cells
        data_bins, data = data.bins, data.data
    job = Job("limit", checkpoint, progress)
    request = _Request(
        _as_sets(data), masses, cells, data_bins, confidence(cl), seed_value(seed), job
    )
    hypotheses = {k: Hypothesis(v, densities[k], interaction, priors) for k, v in halos.items()}
    designs = {name: request.fit_setup(hypothesis) for name, hypothesis in hypotheses.items()}

    fit_setup, observations = next(iter(designs.values()))
    has_background = any(detector_model.backgrounds for detector_model in fit_setup.detector_models)
    chosen = as_statistic(
        statistic or usual_statistic(observations if request.has_data else (), has_background),
        {"toys": toys, "bins": bins or None, "power_constraint": power_constraint},
    )
    if power_constraint is not None and not request.has_data:
        raise InputError("power_constraint applies to an observed limit, not to a sensitivity")
    _check_suits(chosen, fit_setup)
    toys = getattr(chosen, "toys", 0)
    with job:
        if toys:
            arguments = request.sets, masses, cells, data_bins, cl, seed, hypotheses, chosen
            job.identify(arguments, [fit_setup for fit_setup, _ in designs.values()])
        by_halo = {
            name: _for_halo(request, chosen, hypotheses[name], *designs[name]) for name in halos
        }
    if has_background and not chosen.uses_background:
        warn(f"{chosen.title} uses no background: any event may be signal")
    for name, of_halo in by_halo.items():
        _report_no_limit(of_halo, f" for {name}" if name else "")

    setup: dict[str, Any] = {"data": data, "halo": halo or halos[""], "priors": priors}
    setup |= {"density": density, "interaction": interaction, "bins": bins, "cells": cells}
    if dataclasses.is_dataclass(chosen):
        setup["statistic"] = chosen
    if data_bins is not None:
        setup["likelihood_bins"] = data_bins
    first = next(iter(by_halo.values()))
    found = dataclasses.replace(
        first,
        toys=toys,
        power_constraint=getattr(chosen, "power_constraint", None) if request.has_data else None,
        halos={name: of_halo.upper for name, of_halo in by_halo.items() if name},
        seed=seed if toys else None,
        **recorded(setup | first.setup),
    )
    return job.finished(found)


def _standard_halo(priors: Priors | None) -> Model:
    """The model if the priors name any of its parameters, and else the halo itself."""
    is_named = isinstance(priors, Mapping) and set(priors) & set(model_parameters(StandardHalo))
    return StandardHalo if is_named else StandardHalo()


def _as_sets(data: Any) -> tuple[Any, ...]:
    """Data sets, or else detectors."""
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if sets and all(isinstance(each, DataSet) for each in sets):
        return sets
    return as_detectors(sets, functions=True)


class _Request(NamedTuple):
    """What the limits of all halos share. Any `data_bins` are those of a `Likelihood`."""

    sets: tuple[Any, ...]
    masses: np.ndarray
    cells: int | None
    data_bins: int | None
    cl: float
    seed: int
    job: Job

    @property
    def has_data(self) -> bool:
        return isinstance(self.sets[0], DataSet)

    def fit_setup(self, hypothesis: Hypothesis) -> tuple[FitSetup, tuple[Observation, ...]]:
        return limit_setup(self.sets, hypothesis, self.masses.min(), self.cells, self.data_bins)


def _check_suits(statistic: Statistic, fit_setup: FitSetup) -> None:
    """Refuse the bins or an uncertainty that the statistic would ignore."""
    if statistic._fits_likelihood:
        return
    if fit_setup.bins is not None:
        raise only_for_likelihoods("a likelihood with bins", statistic)
    stated = [
        name
        for detector_model in fit_setup.detector_models
        for name in detector_model.uncertainties
    ]
    if free := [name for name in fit_setup.space.shapes if name not in stated]:
        raise only_for_likelihoods(free[0], statistic)
    if statistic.uses_background and fit_setup.space.shapes:
        name = min(fit_setup.space.shapes)
        raise InputError(f"{statistic.title} takes no uncertain {name}: fix it, or use profile")


def _report_no_limit(found: Limit, for_halo: str) -> None:
    is_open = np.isinf(found.upper if found.unconstrained is None else found.unconstrained)
    if is_open.any():
        warn(
            f"there is no limit at {listed_masses(found.mass[is_open])}{for_halo}: the detector "
            "sees no such WIMP, or the priors let its signal vanish"
        )
    if (is_raised := np.isinf(found.upper) & ~is_open).any():
        warn(
            f"the power constraint leaves no limit at {listed_masses(found.mass[is_raised])}"
            f"{for_halo}, since background alone would give none: see the unconstrained one"
        )


def _for_halo(
    request: _Request,
    statistic: Statistic,
    hypothesis: Hypothesis,
    fit_setup: FitSetup,
    observations: Sequence[Observation],
) -> Limit:
    """Find the limits in signal events, and turn them into limits on the coupling."""
    counted = []
    if request.has_data and not statistic._fits_likelihood:
        pairs = [
            *zip(observations, (each.detector for each in fit_setup.detector_models), strict=True)
        ]
        counted = [each._counted(detector, statistic.title) for each, detector in pairs]
        observations = [
            no_events(detector) if each._can_be_binned else each for each, detector in pairs
        ]
    observations = [observation._padded() for observation in observations]
    with_lists = request.has_data and statistic._fits_likelihood
    places = resolved_signals(fit_setup, observations, request.masses, with_lists)
    sizes = np.array([signals.sizes[position] for signals, position in places], float)
    if _needs_float64(places, sizes):
        with in_float64():
            return _for_halo(request, statistic, hypothesis, *request.fit_setup(hypothesis))

    is_seen = sizes > _FAINTEST[precision()]
    in_events = EventLimits(np.inf)
    if is_seen.any():
        analysis = LimitAnalysis(
            masses=request.masses[is_seen],
            cl=request.cl,
            has_data=request.has_data,
            seed=request.seed,
            progress=request.job.progress,
            _fit_setup=fit_setup,
            _observations=observations,
            _places=[places[index] for index in np.flatnonzero(is_seen)],
            _counted=counted,
            _job=request.job,
        )
        if counted and statistic.uses_background:
            report_deficit(analysis.events, analysis.background)
        in_events = statistic.limits(analysis)
    coupling = Coupling.of(fit_setup.detector_models[0].interaction_model, sizes, is_seen)
    return Limit(
        statistic=statistic.name,
        statistic_title=statistic.title,
        cl=request.cl,
        mass=request.masses,
        is_sensitivity=not request.has_data,
        setup={"precision": precision()},
        **coupling_limits(coupling, in_events, statistic.name),
    )


def _needs_float64(places: Sequence[Place], sizes: np.ndarray) -> bool:
    """Whether the interaction is so weak or so strong that float32 may have lost its signal."""
    is_possible = np.array([signals.is_possible[position] for signals, position in places])
    if precision() == "float64" or not is_possible.any():
        return False
    low, high = _SAFE_IN_FLOAT32
    return not low < sizes.max() < high
