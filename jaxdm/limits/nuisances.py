"""The kinds of nuisance parameter in a limit, and typical values of them.

The nuisance parameters are all those that have a prior. A `ParameterSpace` maps them onto the
unit cube, where each of their numbers is an axis from 0 to 1, and a point is called u. There are
three kinds of axis: an efficiency multiplies the signal, a background axis is that background's
number of events, and a shape is anything else, such as the escape speed or an energy scale.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray
from jaxdm.inference.likelihoods.detector_model import EFFICIENCY_SCALE, DetectorModel
from jaxdm.inference.likelihoods.rate_model import corners_of
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.quantities.parameter import Role

_TRIAL_STEPS = (-2.0, -1.0, 1.0, 2.0)  # where searches start along a shape, in `typical_steps`


def at_mass(space: ParameterSpace, mass: Float[Array, ""]) -> ParameterSpace:
    """Give the same nuisance parameters, with the WIMP mass fixed at another value in GeV."""
    return dataclasses.replace(space, fixed=space.fixed | {"mass": mass})


def has_uncertain_response(detector_model: DetectorModel, space: ParameterSpace) -> bool:
    """Say whether a nuisance changes a detector's response, which each evaluation must redo."""
    return bool(space.axes_of(detector_model.shaping).any())


def shape_axes(space: ParameterSpace) -> Bool[np.ndarray, "nuisances"]:
    """Mark the axes that do more than multiply the signal or a background."""
    return ~space.axes_with(Role.AMPLITUDE)


def efficiency_axes(space: ParameterSpace) -> Bool[np.ndarray, "nuisances"]:
    """Mark the axes that only multiply the signal."""
    # The keys of `space.shapes` are the free parameters, and its values their arrays' shapes.
    names = [name for name in space.shapes if name.startswith(EFFICIENCY_SCALE)]
    return space.axes_of(names) & ~shape_axes(space)


def background_axes(space: ParameterSpace) -> Bool[np.ndarray, "nuisances"]:
    """Mark the axes that are a background's number of events."""
    return ~shape_axes(space) & ~efficiency_axes(space)


def prior_centres(space: ParameterSpace) -> Float[AnyArray, "nuisances"]:
    """Give the point of the cube at each Gaussian's mean, and in the middle of each flat range."""
    xp = jnp if is_traced(space.axes) else np
    is_gaussian = space.widths > 0
    return xp.where(is_gaussian, xp.clip(space.centres, 0, 1), 0.5)


def typical_steps(space: ParameterSpace) -> Float[AnyArray, "nuisances"]:
    """Give each axis's scale: its Gaussian's sigma up to 1/2, or 1/4 if its prior is flat."""
    xp = jnp if is_traced(space.axes) else np
    is_gaussian = space.widths > 0
    return xp.where(is_gaussian, xp.minimum(space.widths, 0.5), 0.25)


def trial_shifts(space: ParameterSpace) -> Float[AnyArray, "shifts nuisances"]:
    """Give the shifts of u from which a search starts: first none, then four along each shape.

    The numbers of an array parameter are not shifted, since each of them does little.
    """
    scalar_names = [name for name, array_shape in space.shapes.items() if not array_shape]
    is_shifted = space.axes_of(scalar_names) & shape_axes(space)
    unit_vectors = np.eye(space.size)[is_shifted]
    no_shift = np.zeros((1, space.size))
    in_steps = np.vstack([no_shift, *(steps * unit_vectors for steps in _TRIAL_STEPS)])
    return in_steps * typical_steps(space)[None]


def spanning_points(space: ParameterSpace) -> Float[AnyArray, "points nuisances"]:
    """Give typical and extreme values of the nuisance parameters, as points of the cube.

    A limit tabulates each detector over the recoil energies that the signal reaches at any of them,
    so that its tables stay valid as a fit moves the escape speed, for example.

    The first point is the `prior_centres`. Then come the `trial_shifts` from there. If there are
    shapes, the cube's centre and its corners along them follow. Many corners are only sampled.
    """
    xp = jnp if is_traced(space.axes) else np
    near_centre = xp.clip(prior_centres(space)[None] + trial_shifts(space), 0, 1)
    if not shape_axes(space).any():
        return near_centre
    corners = corners_of(space.size, np.flatnonzero(shape_axes(space)).tolist())
    return xp.vstack([near_centre, corners])
