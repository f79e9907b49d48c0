"""One simulated experiment of the windowed method, from its index in a study to its fit, in JAX.

The first detector's events give a point of the speed distribution f1 for each window of energy,
which is a run of neighbouring bins. The WIMP mass, which is known or is measured with two more
detectors, turns those energies into speeds. A model is then fitted to the points.

Each stage takes what all experiments share, and then what belongs to this one. `window_plan.py`
chains the stages.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import UInt32

from jaxdm.backend.types import Scalar
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate, estimate_mass
from jaxdm.estimators.points import Points, at_mass, energy_points
from jaxdm.estimators.subtraction import ExpectedBackground
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.windowed import WindowLikelihood, WindowOptions, as_fitted
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.peak import find_starts
from jaxdm.physics.nuclei.targets import Target
from jaxdm.studies.steps import FitSettings, Outcome, finish_fit
from jaxdm.studies.world import Population

_USUAL_WINDOWS = 6  # those of 5 bins, with up to 3 in each window
_FIELDS_BY_WINDOW = ("v", "v_low", "v_high", "f1", "covariance", "shifted_energy", "valid")


class PointsSetup(NamedTuple):
    """What turns an experiment's events into points."""

    population: Population  # of the one detector that measures f1
    binning: Binning
    top_energy: Scalar  # in keV, where the bins end
    background: ExpectedBackground | None  # to subtract


class MassSetup(NamedTuple):
    """What turns an experiment's events into a WIMP mass. Each list has an entry per detector."""

    population: Population  # of the two detectors that measure the mass
    first_bins: list[Scalar]  # their widths in keV
    cuts: str  # "follow" or "paper": how both targets are made to cover the same speeds
    backgrounds: list[ExpectedBackground | None]  # to subtract


class SpeedsSetup(NamedTuple):
    """What turns the points' energies into speeds."""

    options: WindowOptions  # how the points are compared with a model
    target: Target
    true_mass: Scalar  # in GeV, which serves if the mass is not measured


class WindowRecipe(NamedTuple):
    """All that leads from an index to a posterior. It has no `mass` if that is known."""

    points: PointsSetup
    mass: MassSetup | None
    speeds: SpeedsSetup
    space: ParameterSpace


def observe_points(setup: PointsSetup, index: UInt32[Array, ""]) -> Points:
    """Draw an experiment's events and give their points, with sqrt(energy) in place of speed."""
    (events,), (detector,) = setup.population.draw(index), setup.population.detectors
    return energy_points(events, detector, setup.binning, setup.top_energy, setup.background)


def observe_mass(setup: MassSetup, index: UInt32[Array, ""]) -> MassEstimate:
    """Draw an experiment's events in the two mass detectors, and estimate the WIMP mass."""
    events, detectors = setup.population.draw(index), setup.population.detectors
    return estimate_mass(events, detectors, setup.first_bins, setup.cuts, setup.backgrounds)


def to_speeds(
    setup: SpeedsSetup, observed: tuple[Points, MassEstimate | None]
) -> tuple[Points, Points]:
    """Move the points to their speeds, at the measured mass or, without one, at the true mass.

    Unless the `options` fit the error of a measured mass, it is added to the points' errors. This
    gives the points twice: `padded` for the fit, and with only the diagonal of their covariance for
    the study's summary.
    """
    points, measured_mass = observed
    mass = setup.true_mass if measured_mass is None else measured_mass
    points = as_fitted(at_mass(points, setup.target, mass), setup.options)
    return padded(points), dataclasses.replace(points, covariance=jnp.diagonal(points.covariance))


def padded(points: Points, xp: ModuleType = jnp) -> Points:
    """Add invalid windows up to `_USUAL_WINDOWS`, so that most binnings share one compiled fit.

    `xp` is `jax.numpy` or, on the host, NumPy.
    """
    missing = max(_USUAL_WINDOWS - len(points.v), 0)
    longer = {name: xp.pad(getattr(points, name), (0, missing)) for name in _FIELDS_BY_WINDOW}
    return dataclasses.replace(points, **longer)


def fit_points(shared: tuple[FitSettings, WindowOptions], points: Points) -> Outcome[Array]:
    """Fit a model to one experiment's points: scan for starting points, and maximize from there.

    The result has the best fit and, if the settings ask for it, the evidence. A `thrifty` scan
    saves time in a study by keeping half as many candidate peaks as that of a single fit.
    """
    settings, options = shared
    posterior = LogPosterior(WindowLikelihood(points, options), settings.space)
    return finish_fit(posterior, settings, find_starts(posterior, settings.search, thrifty=True))


def window_posterior(recipe: WindowRecipe, index: UInt32[Array, ""]) -> LogPosterior:
    """Make one experiment's posterior, by all the stages before the fit in one function."""
    mass = None if recipe.mass is None else observe_mass(recipe.mass, index)
    points, _ = to_speeds(recipe.speeds, (observe_points(recipe.points, index), mass))
    return LogPosterior(WindowLikelihood(points, recipe.speeds.options), recipe.space)
