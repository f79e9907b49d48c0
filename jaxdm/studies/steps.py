"""One experiment of a study, from its index to its fit. Pure JAX; `batching` adds the axis."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate, estimate_mass
from jaxdm.estimators.points import Points, at_mass, energy_points
from jaxdm.events.events import Events
from jaxdm.events.sampler import Sampler
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.event_level import event_likelihood
from jaxdm.inference.likelihoods.likelihood import Likelihood, Problem
from jaxdm.inference.likelihoods.windowed import WindowLikelihood, WindowOptions, as_fitted
from jaxdm.inference.search.peak import Search, maximize
from jaxdm.inference.space import Space
from jaxdm.inference.summaries.evidence import integrate_posterior
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.nuclei.targets import Target
from jaxdm.tracing import Numbers, Scalar

_WINDOWS = 6


class Population(eqx.Module):
    """The data sets that each experiment draws, each with two words as its key."""

    keys: tuple[Numbers, ...]
    detectors: tuple[Detector, ...]
    samplers: tuple[Sampler, ...]

    def draw(self, index: Array) -> list[Events]:
        return [s.experiment(key, index) for key, s in zip(self.keys, self.samplers, strict=True)]

    def part(self, which: slice) -> "Population":
        return Population(self.keys[which], self.detectors[which], self.samplers[which])


class Fitter(eqx.Module):
    space: Space
    search: Search
    with_evidence: bool = eqx.field(static=True)


class Outcome(NamedTuple):
    """What is kept of one fit, in the unit cube."""

    u: Numbers
    covariance: Numbers
    status: Numbers
    log_evidence: Numbers | None


def _solve(likelihood: Likelihood, fitter: Fitter) -> Outcome:
    problem = Problem(likelihood, fitter.space)
    peak = maximize(problem, fitter.search, thrifty=True)
    evidence = integrate_posterior(problem, peak, 512, 2).log if fitter.with_evidence else None
    return Outcome(peak.u, peak.covariance, peak.status, evidence)


def observe_points(shared: tuple[Population, Binning, Scalar], index: Array) -> Points:
    population, binning, top = shared
    return energy_points(population.draw(index)[0], population.detectors[0], binning, top)


def observe_mass(shared: tuple[Population, list[Scalar], str], index: Array) -> MassEstimate:
    population, widths, cuts = shared
    return estimate_mass(population.draw(index), population.detectors, widths, cuts)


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
    return _solve(WindowLikelihood(points, shared[1]), shared[0])


def fit_events(shared: tuple[Fitter, Population, int | None], index: Array) -> Outcome:
    fitter, population, bins = shared
    data = tuple(map(DataSet, population.draw(index), population.detectors))
    return _solve(event_likelihood(data, bins), fitter)
