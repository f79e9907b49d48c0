"""One experiment's fit, finished into plain data.

`fit` finds the posterior's peaks, and then collects what the other files of this folder say about
it: the intervals, the goodness of fit, the evidence and the band of the speed distribution f1.
Until the very end, all points are in the unit cube, where each free number's prior range is mapped
onto [0, 1].
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxdm.backend.precision import precision
from jaxdm.errors import warn
from jaxdm.estimators.points import Points
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.models import Model, model_name, priors_in_force
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search.correlated import unmixed_curvature_bounds, unmixed_peak
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Search
from jaxdm.inference.search.profiles import profile_bounds
from jaxdm.inference.solving import Data, observations_of, prepare, solve
from jaxdm.inference.summaries.bands import Band, credible_band
from jaxdm.inference.summaries.evidence import resampled, weighted_draws
from jaxdm.inference.summaries.goodness import quality_at
from jaxdm.inference.summaries.marginals import marginals
from jaxdm.inference.summaries.options import PosteriorOptions
from jaxdm.inference.summaries.other_peaks import describe_peak, rivals_among, values_at
from jaxdm.inference.summaries.surfaces import Surface, make_surface
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.labels import ByLabel
from jaxdm.results.csv_tables import table_of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result
from jaxdm.results.status import Status

INTERVALS = {
    "marginal": "highest density of the marginal posterior",
    "profile": "the profile of the posterior",
    "curvature": "the curvature at the peak",
}
"""The kinds of interval, each with the words that a table's note uses for it."""

ROUGH_EVIDENCE = 0.1
"""An error of ln Z that means fewer than 100 effective draws."""

_DRAWS = 2000  # from the posterior, which a fit keeps
_POOR_FIT = 0.05  # the p-value below which the table says so
_NOT_NARROWED = 1.9  # in sigmas of a Gaussian prior, whose own 1-sigma interval is 2 wide
_QUALITY_FIELDS = ("chi2", "dof", "p_value", "log_evidence", "log_evidence_error")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """The fit of a halo model to one experiment, as `fit` gives it.

    Values are in each parameter's unit. The numbers of an array are listed one by one, as
    `heights[0]`, `heights[1]` and so on. In `parameters` and `draws`, its own name gives them all,
    along a last axis.

    Attributes:
        model: the name of the halo model.
        parameters: an `Interval` for each free number.
        intervals: how those were found: "marginal", "profile" or "curvature".
        names, covariance: the free numbers, and their covariance from the curvature at the peak.
        status: a `Status`, which says how the search ended.
        chi2, dof, p_value: the goodness of fit; `p_value` is None without degrees of freedom.
        log_evidence, log_evidence_error: ln of the likelihood's integral over the priors, and its
            standard error.
        band: the credible band of f1(v), made from the `draws`.
        draws: for each free number, equally weighted draws from the posterior.
        surface: the posterior on a grid, for marginal intervals, unless an even grid is too coarse.
        points, range_weight: for the windowed method, the values of f1 that were fitted, and the
            factor that puts them on the scale of a normalized f1, as they cover only some speeds.
        spectra: for the event-level likelihood, each data set's fitted `Spectrum`.
        other_peaks, other_peak_depths: the values and the `chi2` at each rival peak, and how far
            its log posterior lies below the highest. A marginal or profile interval also spans any
            such peak that is high enough to belong to it.
        units: the unit of each free number.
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

    # In these fields, `Result` lets an array's own name give the entries of all its numbers.
    _BY_LABEL = ("parameters", "draws")

    @property
    def best(self) -> dict[str, float | np.ndarray]:
        """The best value of each parameter, in its unit: a number, or an array."""
        by_label = ByLabel({label: interval.best for label, interval in self.parameters.items()})
        return by_label.gathered()

    def table(self) -> Table:
        """Make the printed table: each number's intervals, and notes on how far to trust them."""
        rows = [
            (name, *dataclasses.astuple(interval), self.unit_of(name))
            for name, interval in self.parameters.items()
        ]
        method = "event-level likelihood" if self.points is None else "points of f1"
        header = ("parameter", "best", "68% from", "68% to", "95% from", "95% to", "unit")
        return Table(f"Fit of {self.model} to the {method}", header, rows, self._notes())

    def _notes(self) -> list[str]:
        """Write the lines under the printed table."""
        outcome = self.status.text
        if self.dof:
            outcome += f"; chi^2 = {self.chi2:.3g} for {self.dof} degrees of freedom"
            outcome += f" (p = {self.p_value:.2g})"
        notes = [outcome]
        if self.names:
            notes.append(f"intervals from {INTERVALS[self.intervals]}")
        else:
            notes.append(f"ln evidence = {self.log_evidence:.2f}")
        if self.p_value is not None and self.p_value < _POOR_FIT:
            notes.append("the fit is poor: a true model has so high a chi^2 under 5% of the time")
        # An older file has its peaks without their depths.
        for values, depth in itertools.zip_longest(self.other_peaks, self.other_peak_depths):
            notes.append(describe_peak(values, depth, self.unit_of))
        if idle := [name for name in self.names if self._is_as_wide_as_prior(name)]:
            notes.append(f"the data do not narrow {', '.join(idle)}: the interval is the prior's")
        if self.log_evidence_error > ROUGH_EVIDENCE:
            notes.append("the band of f1 rests on few draws: jaxdm.sample gives a better one")
        if short := [name for name in self.names if not self._draws_span_interval(name)]:
            notes.append(f"few draws reach the tail of {short[0]}: jaxdm.sample explores further")
        if self.setup.get("interaction"):
            notes.append(f"interaction: {self.interaction}")
        return notes

    def _draws_span_interval(self, name: str) -> bool:
        """Say whether the draws reach both ends of the 1-sigma interval, within a tenth of it."""
        draws, interval = self.draws[name], self.parameters[name]
        slack = (interval.hi1 - interval.lo1) / 10
        return draws.min() <= interval.lo1 + slack and draws.max() >= interval.hi1 - slack

    def _is_as_wide_as_prior(self, name: str) -> bool:
        """Say whether a parameter has a Gaussian prior that the data have hardly narrowed."""
        prior = (self.setup.get("priors") or {}).get(name)
        if not isinstance(prior, dict) or prior.get("type") != "Gaussian":
            return False
        width = self.parameters[name].hi1 - self.parameters[name].lo1
        return width > _NOT_NARROWED * prior["sigma"]

    def csv_tables(self) -> dict[str, Table]:
        """Make the tables for CSV: the intervals, `quality`, `band`, and the points or spectra."""
        quality = self._fields("model", "intervals", *_QUALITY_FIELDS)
        tables = {
            "": self._parameter_table(self.parameters.items()),
            "quality": table_of_rows([quality | {"status": self.status.text}]),
            "band": self.band._csv_table(),
        }
        if self.points is not None:
            tables["points"] = table_of_rows(self.points._csv_rows(range_weight=self.range_weight))
        for number, spectrum in enumerate(self.spectra, 1):
            tables[f"spectrum_{number}"] = spectrum.csv_tables()[""]
        return tables

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which leaves out the band, the draws, the surface and the spectra."""
        fields = self._fields("model", "intervals", "names", "covariance", *_QUALITY_FIELDS)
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
    **options: Unpack[PosteriorOptions],
) -> Fit:
    """Fit a halo model to one experiment, with intervals, a goodness of fit and a band of f1.

    This function returns plain data; under `jit` or `vmap`, use `Posterior(...).maximize()`.

    Args:
        data: `Points`, one `DataSet` or several, or a `Likelihood`, as in `Posterior`.
        model: a halo class, a function from named parameters to a halo, or a fixed halo.
        priors: a prior for each free parameter, or a value that fixes one, in the parameter's
            unit. `Posterior` lists the parameters.
        intervals: "marginal" (on a grid; the default for up to three parameters with points and
            two with events), "profile" (the default beyond, and if two peaks compete) or
            "curvature".
        search: a `Search`, for other settings than the default ones.
        **options: the keyword arguments of `Posterior`.

    Returns:
        A `Fit`, with each parameter in its unit.

    >>> import jaxdm
    >>> events = jaxdm.read_events(jaxdm.example_path("ge76.csv"))
    >>> points = jaxdm.reconstruct(events, jaxdm.Detector("Ge76"), wimp_mass=100)
    >>> round(fit(points, jaxdm.shifted_v0, {"v0": jaxdm.Flat(160, 300)}).best["v0"])
    234
    """
    search = search or Search()
    need_free = False  # a model whose parameters are all fixed still has a goodness of fit
    prepared = prepare(data, model, priors, need_free, **options)
    posterior, peaks = solve(prepared, search)
    observations = observations_of(prepared)
    space, peak = posterior.space, peaks[0]
    quality = quality_at(posterior, peak, observations)

    contenders = [peak, *rivals_among(peaks, sigmas=3)]
    if intervals is None and len(contenders) > 1:  # no grid resolves several peaks with ease
        intervals = "profile"
    intervals = intervals or _usual_intervals(len(space.names), isinstance(data, Points))
    one_of(intervals, INTERVALS, "intervals")
    bounds, surface = _bounds_and_surface(posterior, search, contenders, intervals)

    evidence = weighted_draws(posterior, peaks)
    draws = resampled(evidence, _DRAWS)
    slopes = space.slopes(peak.u)  # d(number) / d(coordinate), to give the covariance its units
    others = _peaks_to_report(peaks, observations)
    priors = priors_in_force(model, priors)
    setup = {"data": data, "model": model, "priors": priors, "search": search, **options}
    return Fit(
        model=model_name(model),
        parameters=_in_user_units(space, peak, bounds),
        intervals=intervals,
        names=list(space.names),
        covariance=np.asarray(space.mixed_covariance(peak.covariance) * np.outer(slopes, slopes)),
        status=Status(int(peak.status)),
        chi2=quality.chi2,
        dof=quality.dof,
        p_value=quality.p_value,
        log_evidence=float(evidence.log),
        log_evidence_error=float(evidence.error),
        band=credible_band(space, peak.u, draws),
        draws=space.physical(draws),
        surface=surface,
        points=quality.points,
        range_weight=quality.range_weight,
        spectra=quality.spectra,
        other_peaks=[
            ByLabel(values_at(space, other.u), chi2=quality_at(posterior, other, observations).chi2)
            for other in others
        ],
        other_peak_depths=[float(peak.log_posterior - other.log_posterior) for other in others],
        units=space.units,
        **recorded(setup | {"precision": precision()}),
    )


def _usual_intervals(parameters: int, of_points: bool) -> str:
    """Choose marginal intervals where their grid is cheap, and profile intervals elsewhere.

    `parameters` counts the free numbers. `of_points` says that the data are reconstructed values of
    f1, and not events.
    """
    most_on_grid = 3 if of_points else 2
    return "marginal" if parameters <= most_on_grid else "profile"


def _peaks_to_report(peaks: list[Optimum], observations: Sequence[Observation]) -> list[Optimum]:
    """List the other peaks that are within 5 sigma of the highest, which is the first of `peaks`.

    For modulation amplitudes it is usual to quote every minimum of chi^2, so there the list also
    has all lower peaks that converged.
    """
    rivals = rivals_among(peaks)
    if not any(observation._lists_all_peaks for observation in observations):
        return rivals
    lower_peaks = peaks[1 + len(rivals) :]
    return rivals + [peak for peak in lower_peaks if peak.status == Status.CONVERGED]


def _bounds_and_surface(
    posterior: LogPosterior, search: Search, peaks: list[Optimum], kind: str
) -> tuple[Float[np.ndarray, "4 parameters"], Surface | None]:
    """Give the ends lo1, hi1, lo2, hi2 of this `kind` of interval, and the posterior on a grid.

    Only marginal intervals have such a surface, and only if their grid is evenly spaced. The ends
    are coordinates of `space.unmixed`, the unit cube in which each axis is that of a single number
    even if a prior correlates the numbers.
    """
    names = posterior.space.names
    if kind == "curvature" or not names:
        return unmixed_curvature_bounds(posterior.space, peaks[0]), None
    if kind == "profile":
        return profile_bounds(posterior, search, peaks, range(len(names))), None
    grid = marginals(posterior, peaks)
    if not grid.is_resolved:
        warn(
            "the grid does not resolve the posterior, so the marginal intervals are rough: narrow "
            "the priors, or take profile intervals"
        )
    if not grid.is_even:
        return grid.bounds, None
    axes = dict(zip(names, grid.axes, strict=True))
    return grid.bounds, make_surface(posterior, axes, grid.heights, profiled=False)


def _in_user_units(
    space: ParameterSpace, peak: Optimum, bounds: Float[np.ndarray, "4 parameters"]
) -> dict[str, Interval]:
    """Give each free number's best value and its 1- and 2-sigma intervals, in its own unit.

    `bounds` holds the ends lo1, hi1, lo2 and hi2 in the unit cube, from `_bounds_and_surface`.
    """
    best_and_ends = space.unmixed.physical(np.vstack([unmixed_peak(space, peak).u, bounds]))
    return {name: Interval(*values.tolist()) for name, values in best_and_ends.items()}
