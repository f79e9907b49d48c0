"""What a search needs of a likelihood, and a likelihood joined to its priors."""

import abc
from collections.abc import Collection

import equinox as eqx
from jax import Array

from jaxdm.inference.space import Space, Values
from jaxdm.numerics import dot
from jaxdm.physics.halos.halo import Halo


class Sketch(eqx.Module):
    """A rough log likelihood: the sum of `counts` times log rates, less the expected events."""

    @property
    @abc.abstractmethod
    def counts(self) -> list[Array]:
        """An array for each data set."""

    @abc.abstractmethod
    def terms(self, halo: Halo, values: Values) -> tuple[list[Array], Array]:
        """The log rates, and the expected events."""

    @abc.abstractmethod
    def guess(self, halo: Halo, values: Values, free: Collection[str]) -> Values:
        """Good values for the `free` parameters that are not scanned."""

    def log(self, halo: Halo, values: Values) -> Array:
        log_rates, expected = self.terms(halo, values)
        return sum(map(dot, log_rates, self.counts), -expected)


class Likelihood(eqx.Module):
    @abc.abstractmethod
    def log(self, halo: Halo, values: Values) -> Array:
        """The log likelihood."""

    @abc.abstractmethod
    def status(self, free: int) -> Array:
        """What the data say of a fit with so many free halo parameters, before it starts."""

    @abc.abstractmethod
    def scanned(self, name: str) -> bool:
        """Whether the coarse scan has to try values of this parameter."""

    def cost(self) -> int:
        """Roughly how many values one evaluation holds at a time."""
        return 128

    def batch_size(self) -> int:
        """How many evaluations to vectorize: a power of two that bounds their memory."""
        return 2 ** min(max(17 - self.cost().bit_length(), 0), 8)

    def sketch(self, halo: Halo) -> Sketch | None:
        """A cheaper likelihood with nearly the same peak for halos like this, if there is one."""
        return None


class Problem(eqx.Module):
    """An unnormalized posterior on the unit cube. Its integral is the evidence."""

    likelihood: Likelihood
    space: Space

    def log_posterior(self, u: Array) -> Array:
        values = self.space.values(u)
        return self.likelihood.log(self.space.halo(values), values) + self.space.log_prior(u)
