"""The Gaussian likelihood of the points of f1."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import apply, invert
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.log_posterior import LogLikelihood
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Gaussian, Priors
from jaxdm.inference.parameters.setup import make_space
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.halos.halo import Halo, range_weight
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.parameter import Parameter, Role
from jaxdm.results.status import Status

PULL = "mass_pull"


class WindowOptions(eqx.Module):
    """How points are compared with a model; see `Posterior`."""

    normalization: str = eqx.field(default="range", static=True)
    full_covariance: bool = eqx.field(default=False, static=True)
    mass_error: str = eqx.field(default="fitted", static=True)

    def __check_init__(self) -> None:
        one_of(self.normalization, ("range", "none"), "normalization")
        one_of(self.mass_error, ("fitted", "diagonal"), "treatment of the mass error")

    def space(
        self, model: Model, priors: Priors, has_mass_error: bool, need_free: bool
    ) -> ParameterSpace:
        """The model's parameters, and the pull of a reconstructed mass if that is fitted."""
        if not (has_mass_error and self.mass_error == "fitted"):
            return make_space(model, priors, [], {}, need_free)
        pull = Parameter(PULL, role=Role.ADJUSTMENT)
        return make_space(model, priors, [pull], {PULL: Gaussian(0.0, 1.0)}, need_free)


def as_fitted(points: Points, options: WindowOptions) -> Points:
    """The points with a mass error that is not fitted moved into their variance."""
    if points.speed_error is None or options.mass_error == "fitted":
        return points
    covariance = points.covariance + jnp.diag((points.f1 * points.speed_error) ** 2)
    return dataclasses.replace(points, covariance=covariance, speed_error=None)


class WindowLikelihood(LogLikelihood):
    points: Points
    options: WindowOptions
    inverse_sigma: Array
    inverse_correlation: Array | None
    log_norm: Array

    def __init__(self, points: Points, options: WindowOptions):
        self.points = points = as_fitted(points, options)
        self.options, variance = options, jnp.diagonal(points.covariance)
        valid = points.valid & (variance > 0)
        variance = jnp.where(valid, variance, 1.0)
        self.inverse_sigma = jnp.where(valid, variance**-0.5, 0.0)
        self.log_norm = jnp.where(valid, jnp.log(2 * math.pi * variance), 0.0).sum() / 2
        self.inverse_correlation = None
        if options.full_covariance:
            correlation = points.covariance * jnp.outer(self.inverse_sigma, self.inverse_sigma)
            # Sparse windows can share all their events; the excess keeps that invertible.
            correlation = jnp.where(jnp.eye(len(valid), dtype=bool), 1 + 1e-4, correlation)
            self.inverse_correlation, pivots = invert(correlation)
            self.log_norm += jnp.log(jnp.abs(pivots)).sum() / 2

    def speed_factor(self, values: Values) -> Array | float:
        """What the fitted pull of a reconstructed mass multiplies all speeds by."""
        if PULL not in values or self.points.speed_error is None:
            return 1.0
        return jnp.exp(-values[PULL] * self.points.speed_error)

    def range_weight(self, halo: Halo, values: Values) -> Array | float:
        """Z: the points estimate f1 / Z."""
        if self.options.normalization == "none":
            return 1.0
        return range_weight(halo, self.points.speed_range * self.speed_factor(values))

    def chi2(self, halo: Halo, values: Values) -> Array:
        factor = self.speed_factor(values)
        scale = factor / jnp.maximum(self.range_weight(halo, values), 1e-12)
        pulls = (self.points.f1 - scale * halo.f1(self.points.v * factor)) * self.inverse_sigma
        if self.inverse_correlation is None:
            return jnp.sum(pulls**2)
        return jnp.sum(pulls * apply(self.inverse_correlation, pulls))

    def log(self, halo: Halo, values: Values) -> Array:
        return -self.chi2(halo, values) / 2 - self.log_norm

    def status(self, free: int) -> Array:
        enough = self.points.valid.sum() >= min(max(free, 1), len(self.points.valid))
        return jnp.maximum(self.points.status, jnp.where(enough, 0, Status.TOO_FEW_EVENTS))
