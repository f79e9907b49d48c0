"""What a search needs of a likelihood, and a likelihood joined to its priors."""

import abc

import equinox as eqx
from jax import Array

from jaxdm.backend.numerics import Derivatives, derivatives
from jaxdm.backend.types import Scalar
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.halos.halo import Halo


class LogLikelihood(eqx.Module):
    """A likelihood as a search sees it. Each method of analysis has its own."""

    @abc.abstractmethod
    def log(self, halo: Halo, values: Values) -> Array:
        """The log likelihood, less the `offset`."""

    def offset(self) -> Scalar:
        """A constant that `log` leaves out, since float32 could not resolve their sum."""
        return 0.0

    @abc.abstractmethod
    def status(self, free: int) -> Array:
        """What the data say of a fit with so many free halo parameters, before it starts."""

    def in_cube(self, space: ParameterSpace, u: Array) -> Array:
        values = space.values(u)
        return self.log(space.halo(values), values)

    def derivatives(self, space: ParameterSpace, u: Array) -> Derivatives:
        return derivatives(lambda at: self.in_cube(space, at), u)

    def cost(self) -> int:
        """Roughly how many values one evaluation holds at a time."""
        return 128

    def boost_size(self, halo: Halo) -> int:
        """How many more it holds for this halo's integrals over directions."""
        return halo._boost_size

    def batch_size(self) -> int:
        """How many evaluations a CPU should vectorize: a power of two that fits its cache."""
        return 2 ** min(max(17 - self.cost().bit_length(), 0), 8)

    def coarse_likelihood(self) -> CoarseLikelihood | None:
        """A cheaper likelihood with nearly the same peak, if there is one."""
        return None


class LogPosterior(eqx.Module):
    """An unnormalized posterior on the unit cube. Its integral is the evidence.

    Both lack the likelihood's `offset`, which is added wherever a user sees them.
    """

    likelihood: LogLikelihood
    space: ParameterSpace

    def log_posterior(self, u: Array) -> Array:
        return self.likelihood.in_cube(self.space, u) + self.space.log_prior(u)
