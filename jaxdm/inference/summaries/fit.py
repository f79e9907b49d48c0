"""One experiment's fit, finished into plain data."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxdm.backend.precision import precision
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import warn
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.models import (
    Model,
    model_name,
    priors_in_force,
)
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search import profiles
from jaxdm.inference.search.correlated import on_own_axes, own_curvature_bounds
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Search
from jaxdm.inference.solving import Data, observations_of, prepare, solve
from jaxdm.inference.summaries import goodness, surfaces
from jaxdm.inference.summaries.bands import Band, credible_band
from jaxdm.inference.summaries.evidence import resampled, weighted_draws
from jaxdm.inference.summaries.marginals import marginals
from jaxdm.inference.summaries.other_peaks import describe_peak, rivals_among, values_at
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.labels import ByLabel
from jaxdm.results.csv_tables import of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result
from jaxdm.results.status import Status

INTERVALS = {
    "marginal": "highest density of the marginal posterior",
    "profile": "the profile of the posterior",
    "curvature": "the curvature at the peak",
}
_DRAWS = 2000
_QUALITY = ("chi2", "dof", "p_value", "log_evidence", "log_evidence_error")
ROUGH_EVIDENCE = 0.1  # an error of ln Z that means fewer than 100 effective draws


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """One experiment's fit. Values are in each parameter's unit.

    The numbers of an array are listed one by one, as heights[0], heights[1] and so on. In
    `parameters` and `draws`, its own name gives them all, along a last axis.

    Attributes:
        parameters: an `Interval` for each, found as `intervals` says.
        names, covariance: the free parameters, and their covariance from the curvature.
        status: a `Status`.
        chi2, dof, p_value: the goodness of fit; `p_value` is None without degrees of freedom.
        log_evidence, log_evidence_error: ln of the likelihood's integral over the priors.
        band: the credible band of f1(v), made from the posterior `draws`.
        surface: the posterior on a grid, for marginal intervals, unless an even grid is too coarse.
        points, range_weight: the points that were fitted, and the Z that puts them on the scale
            of f1; `spectra` takes their place for the event-level likelihood.
        other_peaks, other_peak_depths: the values and the `chi2` at each rival peak, and how far
            its log posterior lies below the highest. Marginal and profile intervals span those that
            are above their level.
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
    other_peaks: list[dict[str, float]] = dataclasses.field(default_factory=list)
    other_peak_depths: list[float] = dataclasses.field(default_factory=list)
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    _BY_LABEL = ("parameters", "draws")

    @property
    def best(self) -> dict[str, OldNumbers]:
        """The best value of each parameter: a number, or an array."""
        return ByLabel({k: interval.best for k, interval in self.parameters.items()}).gathered()

    def _draws_span(self, name: str) -> bool:
        draws, interval = self.draws[name], self.parameters[name]
        slack = (interval.hi1 - interval.lo1) / 10
        return draws.min() <= interval.lo1 + slack and draws.max() >= interval.hi1 - slack

    def _is_its_prior(self, name: str) -> bool:
        prior: Any = (self.setup.get("priors") or {}).get(name)
        is_gaussian = isinstance(prior, dict) and prior.get("type") == "Gaussian"
        width = self.parameters[name].hi1 - self.parameters[name].lo1
        return is_gaussian and width > 1.9 * prior["sigma"]

    def table(self) -> Table:
        rows = [(k, *dataclasses.astuple(v), self.unit_of(k)) for k, v in self.parameters.items()]
        quality = f"; chi^2 = {self.chi2:.3g} for {self.dof} degrees of freedom"
        notes = [
            self.status.text + (f"{quality} (p = {self.p_value:.2g})" if self.dof else ""),
            f"intervals from {INTERVALS[self.intervals]}"
            if self.names
            else f"ln evidence = {self.log_evidence:.2f}",
        ]
        if self.p_value is not None and self.p_value < 0.05:
            notes.append("the fit is poor: a true model has so high a chi^2 under 5% of the time")
        for values, depth in itertools.zip_longest(self.other_peaks, self.other_peak_depths):
            notes.append(describe_peak(values, depth, self.unit_of))
        if idle := [name for name in self.names if self._is_its_prior(name)]:
            notes.append(f"the data do not narrow {', '.join(idle)}: the interval is the prior's")
        if self.log_evidence_error > ROUGH_EVIDENCE:
            notes.append("the band of f1 rests on few draws: jaxdm.sample gives a better one")
        if short := [name for name in self.names if not self._draws_span(name)]:
            notes.append(f"few draws reach the tail of {short[0]}: jaxdm.sample explores further")
        if self.setup.get("interaction"):
            notes.append(f"interaction: {self.interaction}")
        method = "event-level likelihood" if self.points is None else "points of f1"
        header = ("parameter", "best", "68% from", "68% to", "95% from", "95% to", "unit")
        return Table(f"Fit of {self.model} to the {method}", header, rows, notes)

    def csv_tables(self) -> dict[str, Table]:
        quality = self._fields("model", "intervals", *_QUALITY) | {"status": self.status.text}
        tables = {
            "": self._parameter_table(self.parameters.items()),
            "quality": of_rows([quality]),
            "band": self.band._csv_table(),
        }
        if self.points is not None:
            tables["points"] = of_rows(self.points._csv_rows(range_weight=self.range_weight))
        for number, spectrum in enumerate(self.spectra, 1):
            tables[f"spectrum_{number}"] = spectrum.csv_tables()[""]
        return tables

    def json_fields(self) -> dict[str, Any]:
        fields = self._fields("model", "intervals", "names", "covariance", *_QUALITY)
        fields |= self._fields("other_peaks", "other_peak_depths")
        fields |= {"status": self.status.text, "parameters": self._parameter_json(self.parameters)}
        if self.points is not None:
            fields["points"] = self.points._json_fields() | self._fields("range_weight")
        return fields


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
    two with events), "profile" (the default beyond, and if two peaks compete) or "curvature". This
    function returns plain data; under `jit` or `vmap`, use `Posterior(...).maximize()`.

    >>> import jaxdm
    >>> events = jaxdm.read_events(jaxdm.example_path("ge76.csv"))
    >>> points = jaxdm.reconstruct(events, jaxdm.Detector("Ge76"), wimp_mass=100)
    >>> round(fit(points, jaxdm.shifted_v0, {"v0": jaxdm.Flat(160, 300)}).best["v0"])
    234
    """
    search = search or Search()
    prepared = prepare(data, model, priors, False, **options)
    (problem, peaks), observations = solve(prepared, search), observations_of(prepared)
    space, peak = problem.space, peaks[0]
    others = rivals_among(peaks)
    if any(observation._lists_all_peaks for observation in observations):
        others += [p for p in peaks[1 + len(others) :] if p.status == Status.CONVERGED]
    contenders = [peak, *rivals_among(peaks, sigmas=3)]
    if intervals is None and len(contenders) > 1:  # no grid resolves several peaks with ease
        intervals = "profile"
    intervals = intervals or usual_intervals(len(space.names), isinstance(data, Points))
    quality = goodness.quality(problem, peak.u, observations)
    bounds, surface = _bounds(
        problem, search, contenders, one_of(intervals, INTERVALS, "intervals")
    )
    evidence = weighted_draws(problem, peaks)
    draws = resampled(evidence, _DRAWS)
    slopes = space.slopes(peak.u)
    ends = space.unmixed.physical(np.vstack([on_own_axes(space, peak).u, bounds]))
    priors = priors_in_force(model, priors)
    setup = {"data": data, "model": model, "priors": priors, "search": search, **options}
    return Fit(
        model=model_name(model),
        parameters={name: Interval(*values.tolist()) for name, values in ends.items()},
        intervals=intervals,
        names=list(space.names),
        covariance=space.mixed_covariance(peak.covariance) * np.outer(slopes, slopes),
        status=Status(int(peak.status)),
        log_evidence=float(evidence.log),
        log_evidence_error=float(evidence.error),
        band=credible_band(space, peak.u, draws),
        draws=space.physical(draws),
        surface=surface,
        other_peaks=[
            ByLabel(
                values_at(space, other.u),
                chi2=goodness.quality(problem, other.u, observations)["chi2"],
            )
            for other in others
        ],
        other_peak_depths=[float(peak.log_posterior - other.log_posterior) for other in others],
        **recorded(setup | {"precision": precision()}),
        units=space.units,
        **quality,
    )


def usual_intervals(parameters: int, of_points: bool) -> str:
    return "marginal" if parameters <= (3 if of_points else 2) else "profile"


def _bounds(
    problem: LogPosterior, search: Search, peaks: list[Optimum], kind: str
) -> tuple[np.ndarray, Surface | None]:
    names = problem.space.names
    if kind == "curvature" or not names:
        return own_curvature_bounds(problem.space, peaks[0]), None
    if kind == "profile":
        return profiles.profile_bounds(problem, search, peaks, range(len(names))), None
    found = marginals(problem, peaks)
    if not found.is_resolved:
        warn(
            "the grid does not resolve the posterior, so the marginal intervals are rough: narrow "
            "the priors, or take profile intervals"
        )
    named = dict(zip(names, found.axes, strict=True))
    surface = surfaces.make_surface(problem, named, found.heights, profiled=False)
    return found.bounds, surface if found.is_even else None
