"""What a search needs of any likelihood, and a likelihood joined to its priors.

Searches, intervals, the evidence and sampling see only these two classes, so they serve events and
reconstructed points of the speed distribution f1 alike. They work in the unit cube, in which each
free parameter runs from 0 to 1 across the range of its prior. A point of that cube is called `u`,
and a `ParameterSpace` maps it to the parameters' values and to a halo.
"""

import abc

import equinox as eqx
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.small_matrices import Derivatives, derivatives
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.halos.halo import Halo

_CACHE_BITS = 17  # a batch fits a CPU's cache if it holds under 2^17 values
_MOST_BATCH_BITS = 8  # no batch has over 2^8 evaluations


class LogLikelihood(eqx.Module):
    """A likelihood as a search sees it. Each method of analysis has a subclass."""

    @abc.abstractmethod
    def log(self, halo: Halo, values: Values) -> Float[Array, ""]:
        """Give ln L, less the `offset`, for this halo and these values of all parameters."""

    def offset(self) -> Scalar:
        """Give the large constant, if any, that `log` leaves out to keep float32's precision."""
        return 0.0

    @abc.abstractmethod
    def status(self, free: int) -> Int[Array, ""]:
        """Give the `Status` code of any fault in the data, or `CONVERGED` if they can be fitted.

        A search starts with this code, and reports it unless its own outcome is worse. `free` is
        the number of the halo's scalar parameters that are fitted. Too few points of f1 for them
        give `TOO_FEW_EVENTS`, for example.
        """

    def log_at(self, space: ParameterSpace, u: Float[AnyArray, "axes"]) -> Float[Array, ""]:
        """Give `log` at a point of the unit cube."""
        values = space.values(u)
        return self.log(space.halo(values), values)

    def derivatives(self, space: ParameterSpace, u: Float[Array, "axes"]) -> Derivatives:
        """Give `log`, its gradient and its Hessian at a point of the unit cube."""
        return derivatives(lambda point: self.log_at(space, point), u)

    def cost(self) -> int:
        """Estimate how many numbers one evaluation holds in memory, which sets `batch_size`."""
        return 128

    def boost_size(self, halo: Halo) -> int:
        """Count the velocities that one evaluation holds for this halo, beside its `cost`.

        A halo that is given in Galactic velocities needs them for the Galilean boost to the
        laboratory, and the integral over directions there. Other halos need none.
        """
        return halo._boost_size

    def batch_size(self) -> int:
        """Give how many evaluations a CPU should vectorize: a power of two that fits its cache."""
        batch_bits = max(_CACHE_BITS - self.cost().bit_length(), 0)
        return 2 ** min(batch_bits, _MOST_BATCH_BITS)

    def coarse_likelihood(self) -> CoarseLikelihood | None:
        """Give a cheaper likelihood with nearly the same peak, to start a search from, or None."""
        return None


class LogPosterior(eqx.Module):
    """An unnormalized posterior on the unit cube, whose integral is the evidence.

    The log posterior and the log evidence both lack the likelihood's `offset`, which is added
    wherever a user sees them.

    Attributes:
        likelihood: the likelihood of the data.
        space: the parameters with their priors, and the halo model.
    """

    likelihood: LogLikelihood
    space: ParameterSpace

    def log_posterior(self, u: Float[AnyArray, "axes"]) -> Float[Array, ""]:
        """Give ln L + ln prior at a point of the unit cube."""
        return self.likelihood.log_at(self.space, u) + self.space.log_prior(u)
