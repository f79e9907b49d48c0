"""The likelihood of the recorded data, with all that the search for its maximum needs.

"Event-level" means that the data are fitted as they were recorded, whether as events, as counts in
bins or as modulation amplitudes, and are not first reduced to points of the speed distribution.
The `JointLikelihood` has the formula. This module adds a quick Hessian, a cheap approximation to
start on, and estimates of the memory that an evaluation takes.

Derivatives are taken at a point `u` of the unit cube, in which each free number runs from 0 to 1
across the range of its prior. The `ParameterSpace` turns `u` into named values and a halo.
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

# Roughly how many numbers it takes to integrate a detector's response over one cell, which is an
# interval of true recoil energy.
_VALUES_PER_CELL = 8


class EventLikelihood(LogLikelihood):
    """The likelihood of events, counts or modulation amplitudes, in one data set or several.

    It implements `LogLikelihood`, through which searches and samplers use any likelihood.

    Attributes:
        joint: the likelihood itself. Each of its `blocks` holds one data set, or several of the
            same structure.
        coarse: its cheap approximation, with the events in a few groups, on which a search starts.
        has_overflowed: whether a simulation drew more events than a list could hold.
        merges_isotopes: whether, to save time, the rates' second derivatives may give all isotopes
            of an element the same v_min.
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
        """Give the constant that must be added to `log` to get the full ln L.

        It is zero except for long lists of events, where float32 could not resolve the sum.
        """
        return self.joint.offset

    def derivatives(self, space: ParameterSpace, u: Float[Array, "axes"]) -> Derivatives:
        """Give `log`, its gradient and its Hessian at a point of the unit cube.

        Ln L depends on `u` through the expected numbers r_i: the rate at each event or in each bin,
        and each data set's total number of events. The Hessian therefore has two parts:

            Hessian = sum_i residual_i (d^2 r_i / d u^2) - information
            residual_i = d ln L / d r_i
            information = sum_i (-d^2 ln L / d r_i^2) (d r_i / d u) (d r_i / d u)^T

        The information is the Gauss-Newton part of the observed Fisher information. The residuals
        average to zero near the best fit, so approximate second derivatives of the r_i serve. The
        two parts are computed separately where that saves time: if isotopes can be merged, or if a
        free parameter of the halo is an array. Otherwise `log` is simply differentiated twice.

        A nearly linear halo, as one learned from similar galaxies is, keeps only the information.
        That may merge isotopes too, while ln L and its gradient stay exact.
        """
        if space.has_nearly_linear_halo:
            value, gradient = jax.value_and_grad(lambda point: self.log_at(space, point))(u)
            return value, gradient, -self.joint.score(space, u, self.merges_isotopes).information
        if not (self.merges_isotopes or space.halo_arrays):
            return super().derivatives(space, u)
        score = self.joint.score(space, u, merge_isotopes=False)
        residuals = joined(jax.tree.leaves(score.residuals))

        def weighted_rates(values: Values) -> Array:
            """Give sum_i residual_i r_i at fixed residuals. Its Hessian is the first part."""
            predictions = self.joint.predictions(space, values, merge_isotopes=self.merges_isotopes)
            expected = self.joint.expected(predictions, values)
            return dot(joined(jax.tree.leaves(expected)), residuals)

        if space.halo_arrays:
            second_order = _hessian_in_parts(weighted_rates, space, u)
        else:
            # The peak's width along each axis, which the 1 keeps within the cube's side. These
            # scales only reduce the Hessian's rounding errors.
            sigmas = jax.lax.rsqrt(1 + jnp.diagonal(score.information))
            _, _, second_order = derivatives(
                lambda point: weighted_rates(space.values(point)), u, sigmas
            )
        return score.value, score.gradient, second_order - score.information

    def status(self, free: int) -> Int[Array, ""]:
        """Give the status with which a search starts, and which it can only make worse.

        That is `OVERFLOW` if a simulation lost events, and otherwise `CONVERGED`, for no fault.
        Any number of events can be fitted, so `free`, the count of the halo's free numbers, does
        not matter to this likelihood.
        """
        return jnp.where(self.has_overflowed, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        """Estimate how many numbers one evaluation holds in memory, which sets the batch size."""
        return sum(
            len(block.indices) * evaluation_size(block.rate_model, block.rate_model.size)
            for block in self.joint.blocks
        )

    def boost_size(self, halo: Halo) -> int:
        """Give the most velocities at which any one data set evaluates this halo at a time.

        A halo that is given in Galactic velocities needs a Galilean boost to the laboratory, and
        an integral over directions there. The count is zero if there is none to do. A search uses
        it to limit how many halos it holds in memory at once.
        """
        return max(block.rate_model.table.boost_size(halo) for block in self.joint.blocks)

    def coarse_likelihood(self) -> CoarseLikelihood:
        """Give the cheap approximation, which a search scans to find where to start."""
        return self.coarse


def _hessian_in_parts(
    weighted_rates: Callable[[Values], Array], space: ParameterSpace, u: Float[Array, "axes"]
) -> Float[Array, "axes axes"]:
    """Give the Hessian of `weighted_rates` in `u`, for a halo with free parameters that are arrays.

    The arrays have most of the axes, so the second derivatives among them are computed with all
    other parameters held. The rates are then linear in the halo's eta at a fixed set of speeds, so
    only that eta is differentiated twice, and not the rate at every energy and event. The few rows
    of the other parameters are differentiated through the whole calculation.
    """
    is_array = space.axes_of(space.halo_arrays)
    directions = jnp.eye(len(u), dtype=u.dtype)

    def varying_all(point: Array) -> Array:
        """Give the weighted rates with every parameter at `point`."""
        return weighted_rates(space.values(point))

    def varying_arrays(point: Array) -> Array:
        """Give the weighted rates with the halo's arrays at `point`, and all else held at `u`."""
        moved = space.values(point)
        return weighted_rates(space.values(u) | {name: moved[name] for name in space.halo_arrays})

    def hessian_rows(function: Callable[[Array], Array], is_wanted: np.ndarray) -> Array:
        """Give the Hessian's rows for the wanted axes, and zeros in the other rows."""

        def row(direction: Array) -> Array:
            """Give the Hessian times a unit vector, which is its row for that axis."""
            return jax.jvp(jax.grad(function), (u,), (direction,))[1]

        # The product with the unit vectors puts each row in its place in a square matrix.
        return dot(directions[:, is_wanted], jax.vmap(row)(directions[is_wanted]))

    other_rows = jnp.zeros_like(directions)
    if not is_array.all():
        other_rows = hessian_rows(varying_all, ~is_array)
    among_arrays = hessian_rows(varying_arrays, is_array)
    # By symmetry, `other_rows.T` has the entries of the arrays' rows in the other columns.
    return among_arrays + jnp.where(is_array[:, None], other_rows.T, other_rows)


def evaluation_size(rate_model: RateModel, events: int) -> int:
    """Estimate how many numbers are in memory while one data set's rates are predicted.

    The `rate_model` has the detector's table, which turns recoil spectra in cells of true energy
    into the rates in rows. A row is one of the `events`, a group of them, or a bin. The estimate
    counts the spectra, and the detector's response if free parameters change it, since it is then
    integrated again in each evaluation.
    """
    table = rate_model.table
    spectra = len(table.detector.target.nuclei)  # one for each nucleus, and for each day
    if table.sample_days is None:  # the rates do not depend on the date
        rows = min(events, table.accuracy.groups)  # a longer list is counted in groups
    else:
        rows = events
        spectra *= table.accuracy.days
    for_response = _VALUES_PER_CELL * table.cells if rate_model.detector_varies else 0
    if table.detector.resolution is None:
        # The spectra are needed in the cells, and also at each row's own true energy.
        return spectra * (table.cells + rows) + for_response
    # With a resolution, each row has its own response to every cell.
    return spectra * table.cells + rows * max(for_response, 1)
