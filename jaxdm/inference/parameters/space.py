"""A model's parameters with their priors, mapped onto the unit cube where searches run."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import derivatives, dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.backend.user_code.formulas import NamedFunction, as_formulas
from jaxdm.inference.parameters.axes import Axis, unit_size
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.labels import ByLabel, unflattened
from jaxdm.quantities.parameter import Parameter, Role

Values = dict[str, Array]
"""Parameter values as they are traced: in the user's units, but the cross section in zeptobarn."""


class ParameterSpace(eqx.Module):
    """The free `parameters` as a unit cube, with one axis for each of their numbers.

    The priors along the axes are independent. Correlated numbers are combinations of them: a
    point u first goes to 0.5 + `mixing` (u - 0.5), and each number then follows from its own
    axis. A search thus sees a round prior, however strong the correlations are.

    Attributes:
        axes: a row for each axis, with the columns of `Axis`.
        custom: for each parameter, the log density of a prior that the user wrote.
        correlated: the parameters that the `mixing` changes.
        fixed: the values of the other parameters.
        model: what gives the halo from the values of its `halo_names`, unless it is a `fixed_halo`.
        has_one_peak: whether that is known of the posterior. If not, searches try harder.
    """

    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    axes: Array
    custom: tuple[Callable[..., Array] | None, ...]
    fixed: Values
    model: NamedFunction | None
    halo_names: tuple[str, ...] = eqx.field(static=True)
    fixed_halo: Halo | None
    mixing: Array | None = None
    correlated: tuple[str, ...] = eqx.field(static=True, default=())
    has_one_peak: bool = eqx.field(static=True, default=False)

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
        """The shape of each free parameter."""
        return {parameter.name: parameter.shape for parameter in self.parameters}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each label."""
        return {label: each.unit for each in self.parameters for label in each.labels}

    def _on_axes(self, of_parameters: Sequence[bool | float], dtype: type) -> np.ndarray:
        sizes = np.array([parameter.size for parameter in self.parameters], int)
        return np.repeat(np.array(of_parameters, dtype), sizes)

    def axes_of(self, names: Collection[str]) -> np.ndarray:
        """Which axes belong to these parameters."""
        return self._on_axes([parameter.name in names for parameter in self.parameters], bool)

    def axes_with(self, role: Role) -> np.ndarray:
        """Which axes belong to parameters with this role."""
        return self._on_axes([parameter.role is role for parameter in self.parameters], bool)

    @property
    def scanned(self) -> np.ndarray:
        """The axes along which a search has to try values."""
        return self.axes_with(Role.SHAPE)

    @property
    def _axes(self) -> Axis:
        """All of them at once, with a vector in each field."""
        return Axis(*self.axes.T)

    def axis(self, labels: str | Sequence[str]) -> Axis:
        """The axis of one label, or those of several."""
        if isinstance(labels, str):
            return Axis(*self.axes[self.names.index(labels)])
        return Axis(*self.axes[np.array([self.names.index(label) for label in labels], int)].T)

    def values(self, u: OldNumbers) -> Values:
        """All parameters, free or fixed, at a point of the cube."""
        if self.mixing is not None:
            u = 0.5 + dot(self.mixing, u - 0.5)
        return self.fixed | unflattened(self._axes.value(u), self.shapes)

    def point(self, values: Mapping[str, OldNumbers]) -> Array:
        """The point of the cube at which the free parameters have these traced values."""
        vector = jnp.concatenate([jnp.ravel(values[name]) for name in self.shapes])
        return self.from_unmixed(self._axes.coordinate(vector))

    def from_unmixed(self, points: OldNumbers) -> OldNumbers:
        """From points of the `unmixed` cube, along the last axis, to those with the same values."""
        if self.mixing is None:
            return points
        arrays = self._arrays(points)
        mixing = arrays.asarray(self.mixing, float)
        return 0.5 + arrays.linalg.solve(mixing, (points - 0.5).T).T

    @property
    def unmixed(self) -> "ParameterSpace":
        """Without the correlations, so that each axis spans the range of its own number."""
        return dataclasses.replace(self, mixing=None, correlated=())

    def with_only(self, names: Collection[str]) -> "ParameterSpace":
        """Without the free parameters that are not among these `names`. It has no `mixing`."""
        is_kept = [parameter.name in names for parameter in self.parameters]
        return dataclasses.replace(
            self,
            parameters=tuple(itertools.compress(self.parameters, is_kept)),
            axes=self.axes[self.axes_of(names)],
            custom=tuple(itertools.compress(self.custom, is_kept)),
        )

    def turned(self, reflection: OldNumbers) -> "ParameterSpace":
        """The same prior in coordinates that are mirrored by this matrix about the cube's centre.

        It may only mix the axes of one correlated parameter, in which the prior is round.
        """
        centres = 0.5 + dot(reflection, self.centres - 0.5)
        return dataclasses.replace(self.centred(centres), mixing=dot(self.mixing, reflection))

    def clipped(self, name: str, value: Array) -> Array:
        axis = self.axis(name)
        return jnp.clip(value, axis.value(0.0), axis.value(1.0))

    def gaussians(self, labels: Sequence[str]) -> tuple[OldNumbers, OldNumbers]:
        """The means of these priors in traced units, and their precisions: 0 unless Gaussian."""
        axes = self.axis(labels)
        return axes.start + axes.span * axes.mean, axes.precision / axes.span**2

    @property
    def centres(self) -> OldNumbers:
        """The means of the Gaussian priors on the unit cube."""
        return self._axes.mean

    def centred(self, centres: Array) -> "ParameterSpace":
        """With other `centres`. The priors keep their heights."""
        return dataclasses.replace(self, axes=jnp.stack(self._axes._replace(mean=centres), axis=1))

    def stretched(self, name: str, factor: Scalar) -> "ParameterSpace":
        """With this parameter's range and prior multiplied by a `factor`. It is not log-flat."""
        is_stretched = np.outer(self.axes_of([name]), np.isin(Axis._fields, ("start", "span")))
        arrays = jnp if is_traced((self.axes, factor)) else np
        return dataclasses.replace(self, axes=self.axes * arrays.where(is_stretched, factor, 1.0))

    @property
    def precisions(self) -> OldNumbers:
        """The inverse variances of the Gaussian priors on the unit cube, and zero for others."""
        return self._axes.precision

    @property
    def widths(self) -> OldNumbers:
        """The sigmas of the Gaussian priors on the unit cube, and zero for other priors."""
        precision = self._axes.precision
        return (precision > 0) * (precision + (precision == 0)) ** -0.5

    @property
    def highest_log_prior(self) -> Array:
        """That of the flat and the Gaussian priors at their centres."""
        return -jnp.sum(self._axes.log_norm)

    def on_diagonal(self, share: float) -> dict[str, OldNumbers]:
        """All parameters, with each free number at this `share` of its range.

        They are Python floats and NumPy arrays, so that a model's own checks run.
        """
        vector = Axis(*np.asarray(self.axes, float).T).value(share, np)
        free = unflattened(vector, self.shapes)
        return self.fixed | {name: x if x.ndim else float(x) for name, x in free.items()}

    def halo(self, values: Mapping[str, OldNumbers]) -> Halo:
        if self.model is None:
            assert self.fixed_halo is not None
            return self.fixed_halo
        return self.model(**{name: values[name] for name in self.halo_names})

    @property
    def has_free_halo(self) -> bool:
        return any(name in self.shapes for name in self.halo_names)

    @property
    def halo_arrays(self) -> list[str]:
        """The halo's free parameters that are arrays."""
        return [name for name in self.halo_names if self.shapes.get(name)]

    def central_halo(self) -> Halo:
        """The halo in the middle of the priors' ranges, in the form that programs get."""
        values = self.values(np.full(self.size, 0.5)) if is_traced(self) else self.on_diagonal(0.5)
        return as_formulas(self.halo(values))

    def log_prior(self, u: Array) -> Array:
        """The normalized prior density on the unit cube."""
        axes = self._axes
        total = -jnp.sum(axes.precision * (u - axes.mean) ** 2 / 2 + axes.log_norm)
        for parameter, custom in zip(self.parameters, self.custom, strict=True):
            if custom is not None:
                total += jnp.sum(custom(value=self.values(u)[parameter.name]))
        return total

    def prior_derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """`log_prior`, its gradient and its Hessian."""
        if any(self.custom):
            return derivatives(self.log_prior, u)
        precision, offset = jnp.asarray(self._axes.precision), u - self._axes.mean
        return self.log_prior(u), -precision * offset, -jnp.diag(precision)

    @property
    def _unit_sizes(self) -> np.ndarray:
        return self._on_axes([unit_size(parameter.name) for parameter in self.parameters], float)

    def log_volume(self) -> Array:
        """The log density on the cube less that of the parameters, or of their logarithms."""
        axes = self._axes
        volume = jnp.sum(jnp.log(axes.span) + (1 - axes.is_log) * np.log(self._unit_sizes))
        if self.mixing is None:
            return volume
        return volume + jnp.linalg.slogdet(self.mixing)[1]

    def numbers(self, u: OldNumbers, scaled: bool = False) -> OldNumbers:
        """The free numbers in the user's units, for points `u` along the last axis.

        Outside a trace they are float64, which holds a cross section in cm^2. If `scaled`, that
        stays in zeptobarn. After `vmap`, the space may have the leading axes of `u` itself.
        """
        arrays = self._arrays(u)
        u = arrays.asarray(u, float)
        if self.mixing is not None:
            mixing = arrays.broadcast_to(arrays.asarray(self.mixing, float), (*u.shape, self.size))
            u = 0.5 + (mixing * (u - 0.5)[..., None, :]).sum(axis=-1)
        values = self._axes_like(u, arrays).value(u, arrays)
        return values if scaled else values * np.broadcast_to(self._unit_sizes, u.shape)

    def slopes(self, u: OldNumbers, scaled: bool = False) -> OldNumbers:
        """The derivative of each of the `numbers` along its own axis, with no `mixing`."""
        arrays = self._arrays(u)
        u = arrays.asarray(u, float)
        axes = self._axes_like(u, arrays)
        slopes = axes.span * arrays.where(axes.is_log > 0, axes.value(u, arrays), 1.0)
        return slopes if scaled else slopes * np.broadcast_to(self._unit_sizes, u.shape)

    def mixed_covariance(self, covariance: OldNumbers) -> OldNumbers:
        """A covariance on the cube after the `mixing`. With the `slopes` it is the parameters'."""
        arrays = self._arrays(covariance)
        covariance = arrays.asarray(covariance, float)
        if self.mixing is None:
            return covariance
        mixing = arrays.broadcast_to(arrays.asarray(self.mixing, float), covariance.shape)
        options = {"precision": "highest"} if arrays is jnp else {}
        half = arrays.matmul(mixing, covariance, **options)
        return arrays.matmul(half, arrays.swapaxes(mixing, -1, -2), **options)

    def _arrays(self, other: OldNumbers) -> ModuleType:
        return jnp if is_traced((other, self.axes)) else np

    def _axes_like(self, u: OldNumbers, arrays: ModuleType) -> Axis:
        columns = arrays.moveaxis(arrays.asarray(self.axes, float), -1, 0)
        return Axis(*(arrays.broadcast_to(column, u.shape) for column in columns))

    def physical(self, u: OldNumbers) -> ByLabel:
        """The `numbers` by their labels, on the host."""
        columns = np.moveaxis(self.numbers(u), -1, 0)
        return ByLabel(zip(self.names, columns, strict=True))
