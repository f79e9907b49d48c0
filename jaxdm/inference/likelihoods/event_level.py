"""The likelihood of the data sets themselves, in the form that a search takes.

It wraps the `JointLikelihood`, which has the formula, and adds what a search needs: a quick Hessian
in the unit cube of the parameters, a coarse copy to start on, and estimates of the memory that an
evaluation takes.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.small_matrices import Derivatives, derivatives, dot
from jaxdm.backend.types import Scalar
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.joint import JointLikelihood, joined
from jaxdm.inference.likelihoods.log_posterior import LogLikelihood
from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.halos.halo import Halo
from jaxdm.results.status import Status

_VALUES_PER_CELL = 8  # roughly, in integrating the response of a detector that varies


class EventLikelihood(LogLikelihood):
    """The likelihood of events, counts or modulation amplitudes, in one data set or several.

    Attributes:
        joint: the likelihood itself.
        condensed: its cheap approximation, on which a search starts.
        has_overflowed: whether a simulation drew more events than a list could hold.
        merges_isotopes: whether the rates' second derivatives may give all isotopes of an element
            one speed.
    """

    joint: JointLikelihood
    coarse: CoarseLikelihood
    has_overflowed: Bool[Array, ""]
    merges_isotopes: bool = eqx.field(static=True)

    def log(self, halo: Halo, values: Values) -> Float[Array, ""]:
        """Give ln L, less the `offset`, for this halo and these values of all parameters."""
        signal = self.joint.interaction_model.signal(halo, values)
        predictions = self.joint.predict(signal, values)
        return self.joint.log(self.joint.expected(predictions, values))

    def offset(self) -> Scalar:
        """Give the constant that `log` leaves out for long lists of events."""
        return self.joint.offset

    def derivatives(self, space: ParameterSpace, u: Float[Array, "axes"]) -> Derivatives:
        """Give `log`, its gradient and its Hessian at a point of the unit cube.

        With r_i each expected rate or total, and the `information` of a `Score`:

            Hessian = sum_i (d ln L / d r_i) (d^2 r_i / d u^2) - information

        The rates' second derivatives thus only multiply residuals, so that approximate ones
        serve. They are computed apart where that saves time: if isotopes can be merged, or if the
        halo has arrays of parameters.
        """
        if not (self.merges_isotopes or space.halo_arrays):
            return super().derivatives(space, u)
        score = self.joint.score(space, u, merge_isotopes=False)
        residuals = joined(jax.tree.leaves(score.residuals))

        def weighted_rates(values: Values) -> Array:
            predictions = self.joint.predictions(space, values, merge_isotopes=self.merges_isotopes)
            expected = self.joint.expected(predictions, values)
            return dot(joined(jax.tree.leaves(expected)), residuals)

        if space.halo_arrays:
            second_order = _hessian_in_parts(weighted_rates, space, u)
        else:
            sigmas = jax.lax.rsqrt(1 + jnp.diagonal(score.information))  # each axis's scale
            _, _, second_order = derivatives(
                lambda point: weighted_rates(space.values(point)), u, sigmas
            )
        return score.value, score.gradient, second_order - score.information

    def status(self, free: int) -> Int[Array, ""]:
        """Give `OVERFLOW` if a simulation lost events. Any number of events can be fitted."""
        return jnp.where(self.has_overflowed, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        """Estimate how many values one evaluation holds, over all data sets."""
        return sum(
            len(block.indices) * evaluation_size(block.rate_model, block.rate_model.size)
            for block in self.joint.blocks
        )

    def boost_size(self, halo: Halo) -> int:
        """Give the most velocities that one data set holds for integrals over directions."""
        return max(block.rate_model.table.boost_size(halo) for block in self.joint.blocks)

    def coarse_likelihood(self) -> CoarseLikelihood:
        """Give the cheap approximation."""
        return self.coarse


def _hessian_in_parts(
    weighted_rates: Callable[[Values], Array], space: ParameterSpace, u: Float[Array, "axes"]
) -> Float[Array, "axes axes"]:
    """Give the Hessian of a weighted sum of rates, for a halo that has arrays of parameters.

    The block among the arrays is computed with all else held. The sum is then linear in the halo's
    table, so these many second derivatives pass through the halo's nodes alone, and not through
    every cell and event. Only the few rows of the other parameters take the long way.
    """
    is_array = space.axes_of(space.halo_arrays)
    directions = jnp.eye(len(u), dtype=u.dtype)

    def varying_all(point: Array) -> Array:
        return weighted_rates(space.values(point))

    def varying_arrays(point: Array) -> Array:
        moved = space.values(point)
        return weighted_rates(space.values(u) | {name: moved[name] for name in space.halo_arrays})

    def hessian_rows(function: Callable[[Array], Array], is_wanted: np.ndarray) -> Array:
        """Give the Hessian's rows for the wanted axes, and zeros in the other rows."""

        def row(direction: Array) -> Array:
            return jax.jvp(jax.grad(function), (u,), (direction,))[1]

        return dot(directions[:, is_wanted], jax.vmap(row)(directions[is_wanted]))

    other_rows = jnp.zeros_like(directions)
    if not is_array.all():
        other_rows = hessian_rows(varying_all, ~is_array)
    among_arrays = hessian_rows(varying_arrays, is_array)
    # An array's row takes its entries for the other parameters from theirs, by symmetry.
    return among_arrays + jnp.where(is_array[:, None], other_rows.T, other_rows)


def evaluation_size(rate_model: RateModel, events: int) -> int:
    """Estimate how many values one prediction holds, for a data set of so many `events`."""
    table = rate_model.table
    spectra = len(table.detector.target.nuclei)  # one for each nucleus, and for each day
    if table.sample_days is None:
        rows = min(events, table.accuracy.groups)  # a longer list is counted in groups
    else:
        rows = events
        spectra *= table.accuracy.days
    for_response = _VALUES_PER_CELL * table.cells if rate_model.detector_varies else 0
    if table.detector.resolution is None:  # each row has its own true energy
        return spectra * (table.cells + rows) + for_response
    return spectra * table.cells + rows * max(for_response, 1)
