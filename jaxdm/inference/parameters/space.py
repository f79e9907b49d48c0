"""A fit's parameters with their priors, mapped onto the unit cube in which searches run.

Each free number has one axis, whose coordinate runs from 0 to 1 across the range of its prior. A
point of the cube is called `u`. A label names one axis: it is the parameter's name, or something
like "heights[3]" for one number of an array. Inside a fit, values are in traced units, which are
the user's own, except that the cross section is in zeptobarn (1e-45 cm^2) for float32's sake.
"""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.small_matrices import derivatives, dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats, Scalar
from jaxdm.backend.user_code.formulas import NamedFunction, as_formulas
from jaxdm.inference.parameters.axes import Axis, unit_size
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.labels import ByLabel, unflattened
from jaxdm.quantities.parameter import Parameter, Role

Values = dict[str, Array]
"""The values of parameters by name, in traced units: the cross section is in zeptobarn.

Outside a compiled program, a fixed value may still be a Python float or a NumPy array.
"""

_Points = TypeVar("_Points", bound=AnyArray)


class ParameterSpace(eqx.Module):
    """The map from the unit cube to a fit's parameters and its halo, and the prior on that cube.

    The priors along the axes are independent. Correlated numbers are combinations of them:

        u_mixed = 0.5 + mixing (u - 0.5)

    Each number then follows from its own coordinate of u_mixed. A search thus sees a round prior,
    with the same width on all of a correlated parameter's axes, however strong the correlations.

    Attributes:
        parameters: the free parameters, in the order of the axes.
        axes: a row for each axis, whose columns are the fields of `Axis`. The value at u is
            `start + span u`, or the exponential of that if `is_log`. A Gaussian prior has a `mean`
            and a `precision` (1 / sigma^2) in u, and `log_norm` normalizes each prior.
        custom: for each free parameter, the log density of a prior that the user wrote, or None.
        fixed: the values of the other parameters.
        model: the function that gives the halo, or None if there is a `fixed_halo`.
        halo_names: the parameters, free or fixed, that the `model` takes.
        fixed_halo: the halo, if the user gave a finished one.
        mixing: the matrix above, or None if no prior has correlations.
        correlated: the parameters that the `mixing` changes.
        has_one_peak: whether the posterior should have a single peak. If not, searches try harder.
    """

    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    axes: Float[AnyArray, "axes fields"]
    custom: tuple[Callable[..., Array] | None, ...]
    fixed: Values
    model: NamedFunction | None
    halo_names: tuple[str, ...] = eqx.field(static=True)
    fixed_halo: Halo | None
    mixing: Float[AnyArray, "axes axes"] | None = None
    correlated: tuple[str, ...] = eqx.field(static=True, default=())
    has_one_peak: bool = eqx.field(static=True, default=False)

    # The axes, and the parameters that they belong to.

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each axis."""
        return tuple(label for parameter in self.parameters for label in parameter.labels)

    @property
    def size(self) -> int:
        """The number of axes."""
        return sum(parameter.size for parameter in self.parameters)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each free parameter, by its name."""
        return {parameter.name: parameter.shape for parameter in self.parameters}

    @property
    def units(self) -> dict[str, str]:
        """The user's unit of each axis, by its label."""
        return {
            label: parameter.unit for parameter in self.parameters for label in parameter.labels
        }

    def axes_of(self, names: Collection[str]) -> Bool[np.ndarray, "axes"]:
        """Mark the axes that belong to the parameters with these names."""
        return self._per_axis([parameter.name in names for parameter in self.parameters], bool)

    def axes_with(self, role: Role) -> Bool[np.ndarray, "axes"]:
        """Mark the axes of the parameters with this role, such as setting a spectrum's shape."""
        return self._per_axis([parameter.role is role for parameter in self.parameters], bool)

    @property
    def scanned(self) -> Bool[np.ndarray, "axes"]:
        """The axes along which a search must try values, since they change a spectrum's shape."""
        return self.axes_with(Role.SHAPE)

    def axis(self, labels: str | Sequence[str]) -> Axis:
        """Give the axis of one label, or those of several with a vector in each field."""
        if isinstance(labels, str):
            return Axis(*self.axes[self.names.index(labels)])
        rows = np.array([self.names.index(label) for label in labels], int)
        return Axis(*self.axes[rows].T)

    @property
    def _all_axes(self) -> Axis:
        """All axes at once, with a vector in each field."""
        return Axis(*self.axes.T)

    def _per_axis(self, per_parameter: Sequence[bool | float], dtype: type) -> np.ndarray:
        """Repeat one entry for each free parameter over all of that parameter's axes."""
        sizes = np.array([parameter.size for parameter in self.parameters], int)
        return np.repeat(np.array(per_parameter, dtype), sizes)

    # Between the cube and values in traced units.

    def values(self, u: Float[AnyArray, "axes"]) -> Values:
        """Give the values of all parameters, free or fixed, at a point of the cube."""
        if self.mixing is not None:
            u = 0.5 + dot(self.mixing, u - 0.5)
        return self.fixed | unflattened(self._all_axes.value(u), self.shapes)

    def point(self, values: Mapping[str, Floats]) -> Float[AnyArray, "axes"]:
        """Give the point of the cube at which the free parameters have these values."""
        vector = jnp.concatenate([jnp.ravel(values[name]) for name in self.shapes])
        return self.from_unmixed(self._all_axes.coordinate(vector))

    def from_unmixed(self, points: _Points) -> _Points:
        """Move points of the `unmixed` space to those of this one that have the same values.

        The `unmixed` space has u_mixed as its coordinates, so this inverts the class's formula. It
        takes one point, or a matrix with a row for each.
        """
        if self.mixing is None:
            return points
        arrays = self._array_module(points)
        mixing = arrays.asarray(self.mixing, float)
        return 0.5 + arrays.linalg.solve(mixing, (points - 0.5).T).T

    def on_diagonal(self, fraction: float) -> dict[str, Floats]:
        """Give all parameters' values, with each free number at this `fraction` of its range.

        The free ones are Python floats and NumPy arrays, so that a model's own checks run on them.
        """
        vector = Axis(*np.asarray(self.axes, float).T).value(fraction, np)
        values: dict[str, Floats] = dict(self.fixed)
        for name, value in unflattened(vector, self.shapes).items():
            values[name] = value if value.ndim else float(value)
        return values

    def clipped(self, name: str, value: Float[Array, ""]) -> Float[Array, ""]:
        """Clip the `value` of a parameter that is a single number to its prior's range."""
        axis = self.axis(name)
        return jnp.clip(value, axis.value(0.0), axis.value(1.0))

    # The halo.

    def halo(self, values: Mapping[str, Floats]) -> Halo:
        """Give the model's halo at these values of the parameters."""
        if self.model is None:
            assert self.fixed_halo is not None
            return self.fixed_halo
        return self.model(**{name: values[name] for name in self.halo_names})

    def central_halo(self) -> Halo:
        """Give the halo in the middle of the priors' ranges, as an example of the model's halos.

        JAX traces any function of the user's in it now, so later changes to the variables that the
        function reads have no effect on this halo.
        """
        if is_traced(self):
            return as_formulas(self.halo(self.values(np.full(self.size, 0.5))))
        return as_formulas(self.halo(self.on_diagonal(0.5)))

    @property
    def has_free_halo(self) -> bool:
        """Whether any parameter of the halo is free."""
        return any(name in self.shapes for name in self.halo_names)

    @property
    def has_nearly_linear_halo(self) -> bool:
        """Whether rates are so linear in the halo's free parameters that none is scanned."""
        return self.has_free_halo and not np.any(self.axes_of(self.halo_names) & self.scanned)

    @property
    def halo_arrays(self) -> list[str]:
        """The names of the halo's free parameters that are arrays."""
        return [name for name in self.halo_names if self.shapes.get(name)]

    # The prior.

    def log_prior(self, u: Float[AnyArray, "axes"]) -> Float[Array, ""]:
        """Give the logarithm of the normalized prior density on the unit cube.

        With the fields of `Axis`, and the log densities of any priors that the user wrote:

            ln prior = -sum over axes of [precision (u - mean)^2 / 2 + log_norm] + sum of custom
        """
        axes = self._all_axes
        total = -jnp.sum(axes.precision * (u - axes.mean) ** 2 / 2 + axes.log_norm)
        for parameter, log_density in zip(self.parameters, self.custom, strict=True):
            if log_density is not None:
                total += jnp.sum(log_density(value=self.values(u)[parameter.name]))
        return total

    def prior_derivatives(
        self, u: Float[Array, "axes"]
    ) -> tuple[Float[Array, ""], Float[Array, "axes"], Float[Array, "axes axes"]]:
        """Give `log_prior`, its gradient and its Hessian."""
        if any(self.custom):
            return derivatives(self.log_prior, u)
        precision = jnp.asarray(self._all_axes.precision)
        from_mean = u - self._all_axes.mean
        return self.log_prior(u), -precision * from_mean, -jnp.diag(precision)

    @property
    def highest_log_prior(self) -> Float[Array, ""]:
        """The log prior with each Gaussian at its mean, without any density that the user wrote.

        Subtracting it from a log posterior removes the priors' normalization. That leaves ln L with
        a penalty of -chi^2 / 2 for each Gaussian prior, plus the user's log densities.
        """
        return -jnp.sum(self._all_axes.log_norm)

    @property
    def centres(self) -> Float[AnyArray, "axes"]:
        """The means of the Gaussian priors on the unit cube, and zero for other priors."""
        return self._all_axes.mean

    @property
    def precisions(self) -> Float[AnyArray, "axes"]:
        """The inverse variances of the Gaussian priors on the unit cube, and zero for others."""
        return self._all_axes.precision

    @property
    def widths(self) -> Float[AnyArray, "axes"]:
        """The sigmas of the Gaussian priors on the unit cube, and zero for other priors."""
        precision = self._all_axes.precision
        # Arithmetic in place of `where` serves NumPy and JAX alike.
        is_gaussian = precision > 0
        nonzero_precision = precision + (precision == 0)
        return is_gaussian * nonzero_precision**-0.5

    def gaussians(
        self, labels: Sequence[str]
    ) -> tuple[Float[AnyArray, "labels"], Float[AnyArray, "labels"]]:
        """Give the mean and 1 / sigma^2 of these axes' priors, in traced units.

        For a prior that is not Gaussian, 1 / sigma^2 is zero and the mean has no meaning.
        """
        axes = self.axis(labels)
        return axes.start + axes.span * axes.mean, axes.precision / axes.span**2

    def log_volume(self) -> Float[Array, ""]:
        """Give the logarithm of the volume that the cube stands for, in the user's units.

        Subtracting it from a log density on the cube gives the log density of the parameters, or
        of their logarithms where the prior is log-flat.
        """
        axes = self._all_axes
        log_volume = jnp.sum(jnp.log(axes.span) + (1 - axes.is_log) * np.log(self._unit_sizes))
        if self.mixing is None:
            return log_volume
        return log_volume + jnp.linalg.slogdet(self.mixing)[1]

    # Changed copies.

    @property
    def unmixed(self) -> "ParameterSpace":
        """This space without its correlations, so that each axis spans its own number's range."""
        return dataclasses.replace(self, mixing=None, correlated=())

    def with_only(self, names: Collection[str]) -> "ParameterSpace":
        """Drop the free parameters that are not among these `names`. There must be no `mixing`."""
        is_kept = [parameter.name in names for parameter in self.parameters]
        return dataclasses.replace(
            self,
            parameters=tuple(itertools.compress(self.parameters, is_kept)),
            axes=self.axes[self.axes_of(names)],
            custom=tuple(itertools.compress(self.custom, is_kept)),
        )

    def centred(self, centres: Float[AnyArray, "axes"]) -> "ParameterSpace":
        """Move the Gaussian priors to other means on the cube, as for a simulated experiment.

        They keep their widths and their peak densities, so they are not normalized again.
        """
        moved = self._all_axes._replace(mean=centres)
        return dataclasses.replace(self, axes=jnp.stack(moved, axis=1))

    def turned(self, reflection: Float[AnyArray, "axes axes"]) -> "ParameterSpace":
        """Express the same prior in coordinates that are reflected about the cube's centre.

        A profile uses this to put one correlated number along a single axis, where it can be held.
        The reflection may only mix axes within a correlated parameter, where the prior is round.
        """
        assert self.mixing is not None
        centres = 0.5 + dot(reflection, self.centres - 0.5)
        return dataclasses.replace(self.centred(centres), mixing=dot(self.mixing, reflection))

    def stretched(self, name: str, factor: Scalar) -> "ParameterSpace":
        """Multiply one parameter's range and prior by a `factor`. It must not be log-flat."""
        # Mark the entries of `axes` in this parameter's rows and in the columns start and span.
        is_stretched = np.outer(self.axes_of([name]), np.isin(Axis._fields, ("start", "span")))
        arrays = self._array_module(factor)
        return dataclasses.replace(self, axes=self.axes * arrays.where(is_stretched, factor, 1.0))

    # Results in the user's units. Outside a trace they are NumPy's float64, which can hold a cross
    # section in cm^2. After `vmap`, the space may have the same leading axes as the points.

    def numbers(
        self, u: Float[AnyArray, "*points axes"], scaled: bool = False
    ) -> Float[AnyArray, "*points axes"]:
        """Give the free numbers at points of the cube, in the user's units.

        If `scaled`, the cross section stays in zeptobarn.
        """
        arrays = self._array_module(u)
        u = arrays.asarray(u, float)
        if self.mixing is not None:
            mixing = arrays.broadcast_to(arrays.asarray(self.mixing, float), (*u.shape, self.size))
            # The product of the matrix with each point, over any leading axes.
            u = 0.5 + (mixing * (u - 0.5)[..., None, :]).sum(axis=-1)
        values = self._broadcast_axes(u.shape, arrays).value(u, arrays)
        if scaled:
            return values
        return values * np.broadcast_to(self._unit_sizes, u.shape)

    def physical(self, u: Float[AnyArray, "*points axes"]) -> ByLabel:
        """Give the `numbers` at points of the cube by their labels, on the host."""
        columns = np.moveaxis(np.asarray(self.numbers(u)), -1, 0)
        return ByLabel(zip(self.names, columns, strict=True))

    def slopes(
        self, u: Float[AnyArray, "*points axes"], scaled: bool = False
    ) -> Float[AnyArray, "*points axes"]:
        """Give the derivative of each of the `numbers` along its own axis, ignoring any `mixing`.

        If `scaled`, the cross section stays in zeptobarn.
        """
        arrays = self._array_module(u)
        u = arrays.asarray(u, float)
        axes = self._broadcast_axes(u.shape, arrays)
        slopes = axes.span * arrays.where(axes.is_log > 0, axes.value(u, arrays), 1.0)
        if scaled:
            return slopes
        return slopes * np.broadcast_to(self._unit_sizes, u.shape)

    def mixed_covariance(
        self, covariance: Float[AnyArray, "*points axes axes"]
    ) -> Float[AnyArray, "*points axes axes"]:
        """Carry a covariance C on the cube through the mixing M, which gives M C M^T.

        Multiplied by the `slopes` on both sides, that is the covariance of the parameters.
        """
        arrays = self._array_module(covariance)
        covariance = arrays.asarray(covariance, float)
        if self.mixing is None:
            return covariance
        mixing = arrays.broadcast_to(arrays.asarray(self.mixing, float), covariance.shape)
        # Accelerators multiply matrices with fewer digits unless they are told otherwise.
        options = {"precision": "highest"} if arrays is jnp else {}
        left_product = arrays.matmul(mixing, covariance, **options)
        return arrays.matmul(left_product, arrays.swapaxes(mixing, -1, -2), **options)

    @property
    def _unit_sizes(self) -> Float[np.ndarray, "axes"]:
        """The size of each axis's traced unit in the user's unit."""
        return self._per_axis([unit_size(parameter.name) for parameter in self.parameters], float)

    def _array_module(self, argument: Floats) -> ModuleType:
        """Choose `jax.numpy` if the argument or this space is traced, and `numpy` otherwise."""
        return jnp if is_traced((argument, self.axes)) else np

    def _broadcast_axes(self, shape: tuple[int, ...], arrays: ModuleType) -> Axis:
        """Give all axes, with each field broadcast to the `shape` of some points."""
        fields = arrays.moveaxis(arrays.asarray(self.axes, float), -1, 0)
        return Axis(*(arrays.broadcast_to(field, shape) for field in fields))
