"""The likelihood of the data sets themselves, in the form that a search takes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.inference.likelihoods.condensed import Condensed
from jaxdm.inference.likelihoods.joint import Joint, joined
from jaxdm.inference.likelihoods.predictions import Predictor
from jaxdm.inference.likelihoods.problem import Derivatives, Objective
from jaxdm.inference.parameters.space import Space, Values
from jaxdm.numerics import derivatives, dot
from jaxdm.physics.halos.halo import Halo
from jaxdm.status import Status
from jaxdm.tracing import Scalar


class ExtendedLikelihood(Objective):
    joint: Joint
    condensed: Condensed
    overflow: Array
    merges_isotopes: bool = eqx.field(static=True)

    def log(self, halo: Halo, values: Values) -> Array:
        predictions = self.joint.predict(self.joint.scattering.signal(halo, values), values)
        return self.joint.log(self.joint.expected(predictions, values))

    def offset(self) -> Scalar:
        return self.joint.offset

    def derivatives(self, space: Space, u: Array) -> Derivatives:
        """The rates' second derivatives only multiply residuals, so that rough ones serve."""
        if not self.merges_isotopes:
            return super().derivatives(space, u)
        score = self.joint.score(space, u, rough=False)
        residuals = joined(jax.tree.leaves(score.residuals))

        def weighted(at: Array) -> Array:
            values = space.values(at)
            expected = self.joint.expected(self.joint.predictions(space, values, True), values)
            return dot(joined(jax.tree.leaves(expected)), residuals)

        steps = jax.lax.rsqrt(1 + jnp.diagonal(score.information))
        return score.value, score.gradient, derivatives(weighted, u, steps)[2] - score.information

    def status(self, free: int) -> Array:
        return jnp.where(self.overflow, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        return sum(
            len(block.indices) * evaluation_size(block.predictor, block.predictor.size)
            for block in self.joint.blocks
        )

    def boost_size(self, halo: Halo) -> int:
        return max(block.predictor.table.boost_size(halo) for block in self.joint.blocks)

    def sketch(self) -> Condensed:
        return self.condensed


def evaluation_size(predictor: Predictor, events: int) -> int:
    """Roughly how many values one prediction holds."""
    nuclei, cells = len(predictor.table.detector.target.nuclei), predictor.table.cells
    accuracy = predictor.table.accuracy
    if predictor.table.sample_days is None:
        rows = min(events, accuracy.groups)
    else:
        rows, nuclei = events, accuracy.days * nuclei
    if predictor.table.detector.resolution is None:
        return nuclei * (cells + rows) + predictor.moves * 8 * cells
    return nuclei * cells + rows * (8 * cells if predictor.moves else 1)
