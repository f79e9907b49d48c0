"""The Gaussian likelihood of points of the speed distribution f1.

The windowed method first turns the events into one point of f1 for each window of energy. A halo
model is then fitted to those points, as in Shan (arXiv:1403.5610), section 2.2. If the WIMP mass
was itself reconstructed, its error moves the speeds of all points together. A fit can follow that
with one more parameter, the pull, which is that shift in units of its sigma.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.small_matrices import invert, matvec
from jaxdm.backend.types import Scalar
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
"""The name of the parameter for the error of a reconstructed mass."""

# Sparse windows can share all their events. This much more on the diagonal keeps the matrix of
# their correlations invertible.
_DIAGONAL_EXCESS = 1e-4
_LEAST_RANGE_WEIGHT = 1e-12  # keeps f1 / Z finite for a halo that has no speeds in the range


class WindowOptions(eqx.Module):
    """How points are compared with a halo model.

    Attributes:
        normalization: "range" compares them with f1 / Z (see `range_weight`), and "none" with f1.
        full_covariance: whether to use the correlations between the points.
        mass_error: "fitted" gives a reconstructed mass a pull, and "diagonal" adds its error to
            the variance of each point.
    """

    normalization: str = eqx.field(default="range", static=True)
    full_covariance: bool = eqx.field(default=False, static=True)
    mass_error: str = eqx.field(default="fitted", static=True)

    def __check_init__(self) -> None:
        one_of(self.normalization, ("range", "none"), "normalization")
        one_of(self.mass_error, ("fitted", "diagonal"), "treatment of the mass error")

    def space(
        self, model: Model, priors: Priors, has_mass_error: bool, need_free: bool
    ) -> ParameterSpace:
        """Give the parameters that a fit varies, with their priors, and those that it holds fixed.

        They are the halo `model`'s arguments. If the WIMP mass was reconstructed (`has_mass_error`)
        and `mass_error` is "fitted", the pull joins them, by default with a standard normal prior.
        With `need_free`, this raises if the `priors` fix every parameter.
        """
        if not (has_mass_error and self.mass_error == "fitted"):
            return make_space(model, priors, others=[], defaults={}, need_free=need_free)
        pull = Parameter(PULL, role=Role.ADJUSTMENT)
        defaults = {PULL: Gaussian(0.0, 1.0)}
        return make_space(model, priors, others=[pull], defaults=defaults, need_free=need_free)


def as_fitted(points: Points, options: WindowOptions) -> Points:
    """Give the points as a fit sees them: a mass error that has no pull widens their errors.

    With `speed_error` the relative error of all speeds, each point's variance then gains:

        (f1 speed_error)^2
    """
    if points.speed_error is None or options.mass_error == "fitted":
        return points
    covariance = points.covariance + jnp.diag((points.f1 * points.speed_error) ** 2)
    return dataclasses.replace(points, covariance=covariance, speed_error=None)


class WindowLikelihood(LogLikelihood):
    """The likelihood of one experiment's points, which are Gaussian around the model's f1.

    With C the covariance of the valid points, or by default only its diagonal:

        ln L = -chi^2 / 2 - ln det(2 pi C) / 2

    Attributes:
        points: the points, as `as_fitted` gives them. Their `speed_error` is the relative error
            of all speeds that comes from a reconstructed mass, or None.
        options: how they are compared with the model.
        inverse_sigma: one over each point's error, in km/s, or zero for a point that is not used.
        inverse_correlation: the inverse of the points' correlations, or None if they are ignored.
        log_norm: the constant ln det(2 pi C) / 2.
    """

    points: Points
    options: WindowOptions
    inverse_sigma: Float[Array, "points"]
    inverse_correlation: Float[Array, "points points"] | None
    log_norm: Float[Array, ""]

    def __init__(self, points: Points, options: WindowOptions):
        points = as_fitted(points, options)
        self.points, self.options = points, options
        variance = jnp.diagonal(points.covariance)
        is_used = points.valid & (variance > 0)
        variance = jnp.where(is_used, variance, 1.0)
        self.inverse_sigma = jnp.where(is_used, variance**-0.5, 0.0)
        self.log_norm = jnp.where(is_used, jnp.log(2 * math.pi * variance), 0.0).sum() / 2
        self.inverse_correlation = None
        if options.full_covariance:
            correlation = points.covariance * jnp.outer(self.inverse_sigma, self.inverse_sigma)
            is_diagonal = jnp.eye(len(is_used), dtype=bool)
            correlation = jnp.where(is_diagonal, 1 + _DIAGONAL_EXCESS, correlation)
            self.inverse_correlation, pivots = invert(correlation)
            # The product of the pivots is the determinant.
            self.log_norm += jnp.log(jnp.abs(pivots)).sum() / 2

    def speed_factor(self, values: Values) -> Scalar:
        """Give the factor by which an error of the WIMP mass rescales the speeds of all points.

        It is exp(-pull speed_error), with the pull from the parameters' `values`, or 1 without one.
        """
        if PULL not in values or self.points.speed_error is None:
            return 1.0
        return jnp.exp(-values[PULL] * self.points.speed_error)

    def range_weight(self, halo: Halo, values: Values) -> Scalar:
        """Give Z, the integral of the mean inverse speed eta over the speeds that the events cover.

        The points estimate f1 / Z. Z would be 1 if the events covered all speeds, and it is taken
        as 1 if the normalization is "none".
        """
        if self.options.normalization == "none":
            return 1.0
        return range_weight(halo, self.points.speed_range * self.speed_factor(values))

    def chi2(self, halo: Halo, values: Values) -> Float[Array, ""]:
        """Give chi^2 of the points against a halo.

        For points f_i in s/km at speeds v_i in km/s, with s the `speed_factor`, Z the
        `range_weight`, and R the points' correlations or the identity:

            residual_i = (f_i - s f1(s v_i) / Z) / sigma_i
            chi^2 = residual^T R^-1 residual
        """
        speed_factor = self.speed_factor(values)
        scale = speed_factor / jnp.maximum(self.range_weight(halo, values), _LEAST_RANGE_WEIGHT)
        predicted = scale * halo.f1(self.points.v * speed_factor)
        residuals = (self.points.f1 - predicted) * self.inverse_sigma
        if self.inverse_correlation is None:
            return jnp.sum(residuals**2)
        return jnp.sum(residuals * matvec(self.inverse_correlation, residuals))

    def log(self, halo: Halo, values: Values) -> Float[Array, ""]:
        """Give ln L for this halo, and for any pull in the `values`."""
        return -self.chi2(halo, values) / 2 - self.log_norm

    def status(self, free: int) -> Int[Array, ""]:
        """Give the points' own `Status`, or `TOO_FEW_EVENTS` if too few of them are valid.

        A search starts with this status. It needs a valid point for each of the halo's `free`
        numbers, but at least one, and never more than there are points.
        """
        needed = min(max(free, 1), len(self.points.valid))
        has_enough = self.points.valid.sum() >= needed
        return jnp.maximum(self.points.status, jnp.where(has_enough, 0, Status.TOO_FEW_EVENTS))
