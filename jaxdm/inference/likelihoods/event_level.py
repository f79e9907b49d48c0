"""The likelihood of the data sets themselves, in the form that a search takes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import Derivatives, derivatives, dot
from jaxdm.backend.types import Scalar
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.joint import JointLikelihood, joined
from jaxdm.inference.likelihoods.log_posterior import LogLikelihood
from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.halos.halo import Halo
from jaxdm.results.status import Status


class ExtendedLikelihood(LogLikelihood):
    joint: JointLikelihood
    condensed: CoarseLikelihood
    overflow: Array
    merges_isotopes: bool = eqx.field(static=True)

    def log(self, halo: Halo, values: Values) -> Array:
        predictions = self.joint.predict(self.joint.interaction_model.signal(halo, values), values)
        return self.joint.log(self.joint.expected(predictions, values))

    def offset(self) -> Scalar:
        return self.joint.offset

    def derivatives(self, space: ParameterSpace, u: Array) -> Derivatives:
        """The rates' second derivatives only multiply residuals, so that rough ones serve."""
        if not (self.merges_isotopes or space.halo_arrays):
            return super().derivatives(space, u)
        score = self.joint.score(space, u, rough=False)
        residuals = joined(jax.tree.leaves(score.residuals))

        def weighted(values: Values) -> Array:
            predictions = self.joint.predictions(space, values, self.merges_isotopes)
            return dot(joined(jax.tree.leaves(self.joint.expected(predictions, values))), residuals)

        if space.halo_arrays:
            bends = _hessian_in_parts(weighted, space, u)
        else:
            steps = jax.lax.rsqrt(1 + jnp.diagonal(score.information))
            bends = derivatives(lambda at: weighted(space.values(at)), u, steps)[2]
        return score.value, score.gradient, bends - score.information

    def status(self, free: int) -> Array:
        return jnp.where(self.overflow, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        return sum(
            len(block.indices) * evaluation_size(block.rate_model, block.rate_model.size)
            for block in self.joint.blocks
        )

    def boost_size(self, halo: Halo) -> int:
        return max(block.rate_model.table.boost_size(halo) for block in self.joint.blocks)

    def coarse_likelihood(self) -> CoarseLikelihood:
        return self.condensed


def _hessian_in_parts(
    function: Callable[[Values], Array], space: ParameterSpace, u: Array
) -> Array:
    """That of a weighted sum of rates, for a halo with arrays.

    With all else held, the sum is linear in the halo's table. Its many second derivatives in the
    arrays then pass through the halo's nodes alone, and not through every cell and event.
    """
    is_array, axes = space.axes_of(space.halo_arrays), jnp.eye(len(u), dtype=u.dtype)

    def of_all(at: Array) -> Array:
        return function(space.values(at))

    def of_arrays(at: Array) -> Array:
        moved = space.values(at)
        return function(space.values(u) | {name: moved[name] for name in space.halo_arrays})

    def rows(of: Callable[[Array], Array], directions: Array) -> Array:
        return jax.vmap(lambda axis: jax.jvp(jax.grad(of), (u,), (axis,))[1])(directions)

    of_others = jnp.zeros_like(axes)
    if not is_array.all():
        of_others = dot(axes[:, ~is_array], rows(of_all, axes[~is_array]))
    among_arrays = dot(axes[:, is_array], rows(of_arrays, axes[is_array]))
    return among_arrays + jnp.where(is_array[:, None], of_others.T, of_others)


def evaluation_size(rate_model: RateModel, events: int) -> int:
    """Roughly how many values one prediction holds."""
    nuclei, cells = len(rate_model.table.detector.target.nuclei), rate_model.table.cells
    accuracy = rate_model.table.accuracy
    if rate_model.table.sample_days is None:
        rows = min(events, accuracy.groups)
    else:
        rows, nuclei = events, accuracy.days * nuclei
    if rate_model.table.detector.resolution is None:
        return nuclei * (cells + rows) + rate_model.moves * 8 * cells
    return nuclei * cells + rows * (8 * cells if rate_model.moves else 1)
