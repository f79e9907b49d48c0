"""One experiment of a study, from its index to its fit. Pure JAX; `batching` adds the axis."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate, estimate_mass
from jaxdm.estimators.points import Points, at_mass, energy_points
from jaxdm.estimators.subtraction import Background
from jaxdm.events.observation import Observation
from jaxdm.events.sampler import BinSampler, Sampler
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import Tables, observe
from jaxdm.inference.likelihoods.windowed import WindowLikelihood, WindowOptions, as_fitted
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Ascent, Search, approach, climb
from jaxdm.inference.summaries.evidence import log_evidence
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.nuclei.targets import Target

_WINDOWS = 6


class Population(eqx.Module):
    """The data sets that each experiment draws, each with two words as its key."""

    keys: tuple[OldNumbers, ...]
    detectors: tuple[Detector, ...]
    samplers: tuple[Sampler | BinSampler, ...]

    def draw(self, index: Array) -> list[Any]:
        """Each data set's `Events`, or its `Counts`."""
        return [s.experiment(key, index) for key, s in zip(self.keys, self.samplers, strict=True)]

    def part(self, which: slice) -> "Population":
        return Population(self.keys[which], self.detectors[which], self.samplers[which])


class Fitter(eqx.Module):
    space: ParameterSpace
    search: Search
    with_evidence: bool = eqx.field(static=True)


class Outcome(NamedTuple):
    """What is kept of one fit. The evidence lacks the likelihood's `offset`.

    The climb on the exact likelihood went from `start` to the `peak`.
    """

    start: OldNumbers
    peak: Optimum
    log_evidence: OldNumbers | None
    offset: OldNumbers

    @property
    def u(self) -> OldNumbers:
        return self.peak.u

    @property
    def status(self) -> OldNumbers:
        return self.peak.status


def _solve(problem: LogPosterior, fitter: Fitter, ascent: Ascent) -> Outcome:
    peak = climb(problem, fitter.search, ascent)
    evidence = log_evidence(problem, peak) if fitter.with_evidence else None
    return Outcome(ascent.starts[0], peak, evidence, jnp.asarray(problem.likelihood.offset()))


def observe_points(
    shared: tuple[Population, Binning, Scalar, Background | None], index: Array
) -> Points:
    population, binning, top, background = shared
    return energy_points(
        population.draw(index)[0], population.detectors[0], binning, top, background
    )


def observe_mass(
    shared: tuple[Population, list[Scalar], str, list[Background | None]], index: Array
) -> MassEstimate:
    population, widths, cuts, backgrounds = shared
    return estimate_mass(population.draw(index), population.detectors, widths, cuts, backgrounds)


def to_speeds(
    shared: tuple[WindowOptions, Target, Scalar], each: tuple[Points, MassEstimate | None]
) -> tuple[Points, Points]:
    """The points to fit, and those to keep, which have only the diagonal of their covariance."""
    (options, target, known_mass), (points, mass) = shared, each
    points = as_fitted(at_mass(points, target, known_mass if mass is None else mass), options)
    return padded(points), dataclasses.replace(points, covariance=jnp.diagonal(points.covariance))


def padded(points: Points, arrays: Any = jnp) -> Points:
    """The points with empty windows added, so that the usual binnings share one compiled fit."""
    missing = (0, max(_WINDOWS - len(points.v), 0))
    per_window = ("v", "v_low", "v_high", "f1", "covariance", "shifted_energy", "valid")
    longer = {name: arrays.pad(getattr(points, name), missing) for name in per_window}
    return dataclasses.replace(points, **longer)


def fit_points(shared: tuple[Fitter, WindowOptions], points: Points) -> Outcome:
    fitter, options = shared
    problem = LogPosterior(WindowLikelihood(points, options), fitter.space)
    return _solve(problem, fitter, approach(problem, fitter.search, True))


def point_problem(shared: tuple[Any, Any, Any, ParameterSpace], index: Array) -> LogPosterior:
    """The steps up to the likelihood, all in one."""
    for_points, for_mass, for_speeds, space = shared
    mass = None if for_mass is None else observe_mass(for_mass, index)
    points, _ = to_speeds(for_speeds, (observe_points(for_points, index), mass))
    return LogPosterior(WindowLikelihood(points, for_speeds[0]), space)


class Drawn(NamedTuple):
    """One experiment's events and, if they are drawn too, a normal number for each parameter."""

    events: list[Observation]
    pulls: Array | None


def draw_events(shared: tuple[Population, int], index: Array) -> Drawn:
    population, pulls = shared
    if not pulls:
        return Drawn(population.draw(index), None)
    key = jax.random.wrap_key_data(~population.keys[0], impl="threefry2x32")
    return Drawn(
        population.draw(index), jax.random.normal(jax.random.fold_in(key, index), (pulls,))
    )


Prepared = tuple[Fitter, FitSetup, list[Tables]]


def _of_events(shared: Prepared, drawn: Drawn) -> LogPosterior:
    fitter, fit_setup, tables = shared
    space = fitter.space
    if drawn.pulls is not None:
        space = space.centred(space.centres + space.widths * drawn.pulls[: len(space.names)])
    return LogPosterior(observe(fit_setup, drawn.events, tables), space)


def scan_events(shared: Prepared, drawn: Drawn) -> Ascent:
    return approach(_of_events(shared, drawn), shared[0].search, True)


def fit_events(shared: Prepared, each: tuple[Drawn, Ascent]) -> Outcome:
    return _solve(_of_events(shared, each[0]), shared[0], each[1])


def event_problem(shared: tuple[Prepared, tuple[Population, int]], index: Array) -> LogPosterior:
    return event_problem_and_events(shared, index)[0]


def event_problem_and_events(
    shared: tuple[Prepared, tuple[Population, int]], index: Array
) -> tuple[LogPosterior, list[Observation]]:
    """`event_problem` with the events that it was made from, from which finer tables start."""
    drawn = draw_events(shared[1], index)
    return _of_events(shared[0], drawn), drawn.events
