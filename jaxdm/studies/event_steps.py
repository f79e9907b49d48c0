"""Simulate and fit one experiment of a study with the likelihood of its events, in pure JAX.

A study repeats a simulated experiment many times. An experiment's index fixes its random numbers,
so it can be drawn again and need not be stored.

There are three stages: `draw_events`, `scan_events` and `fit_events`. Each takes what all
experiments share, and then what belongs to this one. `event_plan.py` chains them.
"""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import UInt32

from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import Tables, observe
from jaxdm.inference.parameters.space import Values
from jaxdm.inference.search.peak import ClimbPlan, find_starts
from jaxdm.studies.steps import FitSettings, Outcome, finish_fit
from jaxdm.studies.world import Population


class DrawSetup(NamedTuple):
    """What each experiment draws.

    Attributes:
        population: the data sets' detectors, with their random keys and what draws their events.
        pulls: how many standard normal numbers it draws to move the priors, or 0 if they stay.
    """

    population: Population
    pulls: int


class Drawn(NamedTuple):
    """One experiment's random numbers.

    Attributes:
        events: what each data set recorded.
        pulls: if the priors are redrawn, a standard normal number for each free number of the fit.
            The mean of a Gaussian prior moves by so many of its sigmas.
        truth: those of its true values that differ among the experiments.
    """

    events: list[Observation]
    pulls: Array | None
    truth: Values


class SharedTables(NamedTuple):
    """The parts of an event-level likelihood that do not depend on the events.

    Attributes:
        fit_setup: the detectors, the parameters and the numerical accuracy.
        by_detector: each detector's response, tabulated on a grid of true energies.
        known: the fixed parameters, such as the density, that take each experiment's own truth.
    """

    fit_setup: FitSetup
    by_detector: list[Tables]
    known: tuple[str, ...] = ()


class EventFit(NamedTuple):
    """What the fits of one model share among all experiments."""

    settings: FitSettings
    tables: SharedTables


class EventRecipe(NamedTuple):
    """All that leads from an index to a posterior."""

    fit: EventFit
    draw: DrawSetup


def draw_events(setup: DrawSetup, index: UInt32[Array, ""]) -> Drawn:
    """Draw the events of the experiment with this index, and any pulls that move its priors."""
    population = setup.population
    events, truth = population.draw(index), population.own_values(index)
    if not setup.pulls:
        return Drawn(events, pulls=None, truth=truth)
    # Flipping every bit of a data set's key gives the pulls a key of their own.
    key = jax.random.wrap_key_data(~population.keys[0], impl="threefry2x32")
    return Drawn(events, jax.random.normal(jax.random.fold_in(key, index), (setup.pulls,)), truth)


def scan_events(fit: EventFit, drawn: Drawn) -> ClimbPlan:
    """Scan one experiment's posterior, and give the points from which the optimizer starts.

    A `thrifty` search keeps fewer candidate peaks than a single fit does, and may stop sooner.
    """
    return find_starts(_posterior(fit, drawn), fit.settings.search, thrifty=True)


def fit_events(fit: EventFit, scanned: tuple[Drawn, ClimbPlan]) -> Outcome[Array]:
    """Maximize one experiment's posterior, from the starting points that `scan_events` gave.

    `scanned` pairs the results of `draw_events` and `scan_events`. The outcome holds the best fit,
    and the Bayesian evidence if the settings ask for it.
    """
    drawn, starts = scanned
    return finish_fit(_posterior(fit, drawn), fit.settings, starts)


def _posterior(fit: EventFit, drawn: Drawn) -> LogPosterior:
    """Make one experiment's posterior from the shared tables, with priors moved by any pulls."""
    space = fit.settings.space
    if fit.tables.known:
        known = {name: drawn.truth[name] for name in fit.tables.known}
        space = dataclasses.replace(space, fixed=space.fixed | known)
    if drawn.pulls is not None:
        space = space.centred(space.centres + space.widths * drawn.pulls[: len(space.names)])
    likelihood = observe(fit.tables.fit_setup, drawn.events, fit.tables.by_detector)
    return LogPosterior(likelihood, space)


def event_posterior(recipe: EventRecipe, index: UInt32[Array, ""]) -> LogPosterior:
    """Draw the experiment with this index, and give its log posterior without maximizing it.

    It is the one that `fit_events` maximizes, so a study can rebuild it from the index alone.
    """
    return _posterior(recipe.fit, draw_events(recipe.draw, index))


def event_posterior_and_events(
    recipe: EventRecipe, index: UInt32[Array, ""]
) -> tuple[LogPosterior, list[Observation]]:
    """Give an experiment's posterior and its events, which a check with finer tables needs."""
    drawn = draw_events(recipe.draw, index)
    return _posterior(recipe.fit, drawn), drawn.events
