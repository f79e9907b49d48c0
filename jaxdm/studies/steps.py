"""One experiment of a study, from its index to its fit. Pure JAX; `batching` adds the axis."""

from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate, estimate_mass
from jaxdm.estimators.points import Points, at_mass, energy_points
from jaxdm.events.events import Events
from jaxdm.events.sampler import Sampler
from jaxdm.inference.event_level import DataSet, event_likelihood
from jaxdm.inference.evidence import integrate_posterior
from jaxdm.inference.likelihood import Likelihood, Problem
from jaxdm.inference.search import Search, maximize
from jaxdm.inference.space import Space
from jaxdm.inference.windowed import WindowLikelihood, WindowOptions, point_variance
from jaxdm.physics.detector import Detector
from jaxdm.physics.targets import Target
from jaxdm.tracing import Numbers, Scalar


class Population(eqx.Module):
    """The data sets that each experiment draws. `first` numbers the first of them."""

    key_data: Numbers
    detectors: tuple[Detector, ...]
    samplers: tuple[Sampler, ...]
    first: int = eqx.field(default=0, static=True)

    def draw(self, index: Array) -> list[Events]:
        key = jax.random.wrap_key_data(self.key_data, impl="threefry2x32")
        return [
            sampler.draw(jax.random.fold_in(jax.random.fold_in(key, self.first + i), index))
            for i, sampler in enumerate(self.samplers)
        ]

    def part(self, start: int, stop: int) -> "Population":
        return Population(
            self.key_data, self.detectors[start:stop], self.samplers[start:stop], start
        )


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


class Seen(NamedTuple):
    """What is kept of one experiment's points."""

    v: Array
    v_low: Array
    v_high: Array
    f1: Array
    variance: Array
    valid: Array
    shifted_energy: Array
    speed_range: Array
    events: Array


def _solve(likelihood: Likelihood, fitter: Fitter) -> Outcome:
    problem = Problem(likelihood, fitter.space)
    peak = maximize(problem, fitter.search)
    evidence = integrate_posterior(problem, peak, 512, 2).log if fitter.with_evidence else None
    return Outcome(peak.u, peak.covariance, peak.status, evidence)


def observe_points(shared: tuple[Population, Binning, Scalar], index: Array) -> Points:
    population, binning, top = shared
    return energy_points(population.draw(index)[0], population.detectors[0], binning, top)


def observe_mass(shared: tuple[Population, list[Scalar], str], index: Array) -> MassEstimate:
    population, widths, cuts = shared
    return estimate_mass(population.draw(index), population.detectors, widths, cuts)


def fit_points(
    shared: tuple[Fitter, WindowOptions, Target, Scalar], each: tuple[Points, MassEstimate | None]
) -> tuple[Outcome, Seen]:
    (fitter, options, target, known_mass), (points, mass) = shared, each
    p = at_mass(points, target, known_mass if mass is None else mass)
    variance = point_variance(p, options)
    seen = Seen(
        p.v, p.v_low, p.v_high, p.f1, variance, p.valid, p.shifted_energy, p.speed_range, p.events
    )
    return _solve(WindowLikelihood(p, options), fitter), seen


def fit_events(
    shared: tuple[Fitter, Population, tuple[Scalar, ...], int | None], index: Array
) -> tuple[Outcome, None]:
    fitter, population, ceilings, bins = shared
    data = tuple(map(DataSet, population.draw(index), population.detectors))
    return _solve(event_likelihood(data, bins, ceilings), fitter), None
