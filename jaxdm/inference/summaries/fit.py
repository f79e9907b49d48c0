"""One experiment's fit, finished into plain data."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdm.display import Table, unit_of
from jaxdm.errors import InputError
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.event_level import ExtendedLikelihood
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.posterior import Data, Posterior
from jaxdm.inference.search import profiles
from jaxdm.inference.search.peak import Search
from jaxdm.inference.search.refine import Optimum
from jaxdm.inference.space import Model, Priors, model_name
from jaxdm.inference.summaries import goodness, surfaces
from jaxdm.inference.summaries.bands import Band, credible_band
from jaxdm.inference.summaries.evidence import resampled, weighted_draws
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.physics.record import Spectrum
from jaxdm.result import Result, describe, precision
from jaxdm.status import Status
from jaxdm.tracing import is_traced, one_of

_INTERVALS = {
    "marginal": "highest density of the marginal posterior",
    "profile": "the profile of the posterior",
    "curvature": "the curvature at the peak",
}
_DRAWS = 2000
ROUGH_EVIDENCE = 0.1  # an error of ln Z that means fewer than 100 effective draws


@dataclasses.dataclass(frozen=True)
class Interval:
    """A parameter's `best` value and its 68.27% and 95.45% intervals, in its unit."""

    best: float
    lo1: float
    hi1: float
    lo2: float | None = None
    hi2: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """One experiment's fit. Values are in each parameter's unit.

    Attributes:
        parameters: an `Interval` for each, found as `intervals` says.
        names, covariance: the free parameters, and their covariance from the curvature.
        status: a `Status`.
        chi2, dof, p_value: the goodness of fit; `p_value` is None without degrees of freedom.
        log_evidence, log_evidence_error: ln of the likelihood's integral over the priors.
        band: the credible band of f1(v), made from the posterior `draws`.
        surface: the posterior on a grid, for marginal intervals.
        points, range_weight: the points that were fitted, and the Z that puts them on the scale
            of f1; `spectra` takes their place for the event-level likelihood.
    """

    model: str
    parameters: dict[str, Interval]
    intervals: str
    names: list[str]
    covariance: np.ndarray
    status: Status
    chi2: float
    dof: int
    p_value: float | None
    log_evidence: float
    log_evidence_error: float
    band: Band
    draws: dict[str, np.ndarray]
    surface: Surface | None
    points: Points | None = None
    range_weight: float = 1.0
    spectra: list[Spectrum] = dataclasses.field(default_factory=list)

    @property
    def best(self) -> dict[str, float]:
        """The best value of each parameter."""
        return {name: interval.best for name, interval in self.parameters.items()}

    def _draws_span(self, name: str) -> bool:
        draws, interval = self.draws[name], self.parameters[name]
        slack = (interval.hi1 - interval.lo1) / 10
        return draws.min() <= interval.lo1 + slack and draws.max() >= interval.hi1 - slack

    def _table(self) -> Table:
        rows = [(k, *dataclasses.astuple(v), unit_of(k)) for k, v in self.parameters.items()]
        quality = f"; chi^2 = {self.chi2:.3g} for {self.dof} degrees of freedom"
        notes = [
            self.status.text + (f"{quality} (p = {self.p_value:.2g})" if self.dof else ""),
            f"intervals from {_INTERVALS[self.intervals]}",
        ]
        if self.log_evidence_error > ROUGH_EVIDENCE:
            notes.append("the band of f1 rests on few draws: jaxdm.sample gives a better one")
        if short := [name for name in self.names if not self._draws_span(name)]:
            notes.append(f"few draws reach the tail of {short[0]}: jaxdm.sample explores further")
        method = "event-level likelihood" if self.points is None else "points of f1"
        header = ("parameter", "best", "68% from", "68% to", "95% from", "95% to", "unit")
        return Table(f"Fit of {self.model} to the {method}", header, rows, notes)


def fit(
    data: Data,
    model: Model,
    priors: Priors | None = None,
    *,
    intervals: str | None = None,
    search: Search | None = None,
    **options: Any,
) -> Fit:
    """Fit a halo model to one experiment. Arguments, `options` and units are `Posterior`'s.

    `intervals` is "marginal" (on a grid; the default for up to three parameters with points and
    two with events), "profile" (the default beyond) or "curvature". This function returns plain
    data; under `jit` or `vmap`, use `Posterior(...).maximize()`.

    >>> import jaxdm
    >>> events = jaxdm.read_events(jaxdm.example_path("ge76.csv"))
    >>> points = jaxdm.reconstruct(events, jaxdm.Detector("Ge76"), wimp_mass=100)
    >>> round(fit(points, jaxdm.shifted_v0, {"v0": jaxdm.Flat(160, 300)}).best["v0"])
    234
    """
    search = search or Search()
    problem, peak = solved(Posterior(data, model, priors, **options), search)
    space, on_grid = problem.space, 3 if isinstance(data, Points) else 2
    intervals = intervals or ("marginal" if len(space.names) <= on_grid else "profile")
    quality = _quality(problem, peak, data)
    bounds, surface = _bounds(problem, search, peak, one_of(intervals, _INTERVALS, "intervals"))
    evidence = weighted_draws(problem, peak)
    draws = resampled(evidence, _DRAWS)
    slopes = np.array([*space.in_user_units(peak.u)[1].values()])
    ends = space.physical(np.vstack([peak.u, bounds]))
    setup = {"data": data, "model": model, "priors": priors, "search": search, **options}
    return Fit(
        model=model_name(model),
        parameters={name: Interval(*values.tolist()) for name, values in ends.items()},
        intervals=intervals,
        names=list(space.names),
        covariance=peak.covariance * np.outer(slopes, slopes),
        status=Status(int(peak.status)),
        log_evidence=float(evidence.log),
        log_evidence_error=float(evidence.error),
        band=credible_band(space, peak.u, draws),
        draws=space.physical(draws),
        surface=surface,
        setup=describe(setup | {"precision": precision()}),
        **quality,
    )


def solved(posterior: Posterior, search: Search | None) -> tuple[Problem, Optimum]:
    """A posterior's peak on the host, or an error if the data allow none."""
    peak = posterior._peak(search)
    if is_traced(peak):
        raise InputError("this gives plain data: under jit or vmap use Posterior(...).maximize()")
    peak = jax.device_get(peak)
    if peak.status >= Status.TOO_FEW_EVENTS:
        raise InputError(
            f"cannot fit {', '.join(posterior.names)}: {Status(int(peak.status)).text}"
        )
    if isinstance(posterior._problem.likelihood, ExtendedLikelihood):
        goodness.check_prediction(posterior._problem, peak)
    if not np.isfinite(peak.log_posterior):
        raise InputError("the posterior or its gradient is not finite: check the model's shape")
    return posterior._problem, peak


def curvature_bounds(u: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """lo1, hi1, lo2, hi2 in the unit cube, along a new first axis."""
    return np.clip([u + reach * sigma for reach in (-1, 1, -2, 2)], 0, 1)


def _bounds(
    problem: Problem, search: Search, peak: Any, kind: str
) -> tuple[np.ndarray, Surface | None]:
    names = problem.space.names
    if kind == "curvature":
        return curvature_bounds(peak.u, np.sqrt(np.diag(peak.covariance))), None
    if kind == "profile":
        return profiles.profile_bounds(problem, search, peak, range(len(names))), None
    if len(names) > 3:
        raise InputError("marginal intervals need a grid, so at most three free parameters")
    axes, heights = surfaces.zoomed_grid(problem, peak)
    bounds = surfaces.credible_bounds(axes, heights)
    # The joint peak can lie outside a skewed marginal's interval, which then grows to hold it.
    bounds[::2], bounds[1::2] = np.minimum(bounds[::2], peak.u), np.maximum(bounds[1::2], peak.u)
    named = dict(zip(names, axes, strict=True))
    return bounds, surfaces.make_surface(problem.space, named, heights, profiled=False)


def _quality(problem: Problem, peak: Any, data: Any) -> dict[str, Any]:
    likelihood: Any = problem.likelihood
    if isinstance(likelihood, ExtendedLikelihood):
        parts, spectra = zip(*goodness.of_events(problem, peak.u, data), strict=True)
        found: dict[str, Any] = {"spectra": list(spectra)}
    else:
        part, weight = goodness.of_points(problem, peak.u)
        parts, found = (
            (part,),
            {"points": jax.device_get(likelihood.points), "range_weight": weight},
        )
    chi2 = sum(part.chi2 for part in parts)
    dof = max(sum(part.terms for part in parts) - len(set(problem.space.names) - {"mass_pull"}), 0)
    p_value = goodness.chi2_tail(chi2, dof) if dof else None
    return found | {"chi2": chi2, "dof": dof, "p_value": p_value}
