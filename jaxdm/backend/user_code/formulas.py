"""A user's function as a `Formula`: the steps that it takes now, and the numbers that it reads now.

JAX knows a function by its identity. A compiled program would thus keep the first value of any
variable that the function reads, and each new lambda would compile again. So no function of a user
reaches a compiled program. It is traced afresh at each public call; its steps become part of the
program's key, and its constants become arguments.
"""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxdm.backend.outlines import Outline, outline_of
from jaxdm.backend.tracing import is_float, is_traced
from jaxdm.backend.types import T
from jaxdm.backend.user_code.jaxprs import (
    all_steps,
    fingerprint,
    has_custom_derivative,
    may_hold_old_traces,
    without_constants,
)
from jaxdm.errors import InputError

# While this has a value that it never had before, JAX finds nothing in its caches.
_trace_number, _trace_numbers = jax.make_user_context(), itertools.count()


class Recipe:
    """The steps of a formula, and the outline of its result. Equal recipes share their programs.

    A jaxpr cannot be pickled, so a pickle holds the `source`, which traces the function again.
    """

    def __init__(self, jaxpr: Jaxpr, result: Outline, source: Callable[[], "Formula"] | None):
        self.jaxpr, self.result, self._source = jaxpr, result, source
        self.steps = fingerprint(jaxpr), self._derivative_fingerprint()
        self._key = self.steps, result
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Recipe) and self._key == other._key)

    def __reduce__(self) -> tuple[Callable, tuple[Any, ...]]:
        return _traced_again, (self._source, _step_names(self.jaxpr))

    def run(self, *arrays: Any) -> list[jax.Array]:
        """The results, in JAX's present precision. The steps keep that of their trace."""
        dtypes = [variable.aval.dtype for variable in self.jaxpr.invars]  # type: ignore[attr-defined]
        if any(jax.dtypes.canonicalize_dtype(dtype) != dtype for dtype in dtypes):
            raise InputError("this was made in float64, which JAX no longer uses: make it anew")
        cast = [jnp.asarray(x, dtype) for x, dtype in zip(arrays, dtypes, strict=True)]
        results = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*cast)
        return [jnp.asarray(x, float) if is_float(x) else x for x in results]

    def _derivative_fingerprint(self) -> Hashable:
        """Two functions with the same values may still differ in their custom derivatives."""
        if not has_custom_derivative(self.jaxpr):
            return None

        def total(*arrays: Any) -> Any:
            return sum(jnp.sum(jnp.asarray(x, float)) for x in self.run(*arrays))

        kinds = [variable.aval for variable in self.jaxpr.invars]
        gradient = jax.grad(total, range(len(kinds)), allow_int=True)

        try:
            closed = jax.make_jaxpr(gradient)(*kinds)
        except (TypeError, ValueError, NotImplementedError):  # it has no derivative
            return object()
        return fingerprint(closed.jaxpr), *(np.asarray(x).tobytes() for x in closed.consts)


def _step_names(jaxpr: Jaxpr) -> list[str]:
    return [step.primitive.name for step in jaxpr.eqns]


def _traced_again(source: Callable[[], "Formula"] | None, steps: list[str]) -> Recipe:
    recipe = None if source is None else source().recipe
    if recipe is None or _step_names(recipe.jaxpr) != steps:
        raise InputError("a function in this pickle no longer takes the same steps: make it anew")
    return recipe


class Formula(eqx.Module):
    """A traced function. It is a pytree whose leaves are the numbers that the function read."""

    recipe: Recipe = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        _, arrays = _split((args, kwargs))
        return self.recipe.result.filled(self.recipe.run(*self.constants, *arrays))


def _split(tree: Any) -> tuple[Outline, list[Any]]:
    return outline_of(*jax.tree.flatten(tree), floats=True)


def trace(function: Callable, /, *args: Any, **kwargs: Any) -> Formula:
    """What `function` computes now, for arguments with the shapes of these."""
    closed, result = _jaxpr_of(function, args, kwargs)
    if may_hold_old_traces(closed):  # this is several times slower, so it comes second
        with _trace_number(next(_trace_numbers)):
            closed, result = _jaxpr_of(function, args, kwargs)
    jaxpr, constants = without_constants(closed)
    source = None
    if not is_traced((args, kwargs, constants)):
        source = functools.partial(trace, function, *args, **kwargs)
    return Formula(Recipe(jaxpr, result, source), constants)


def _jaxpr_of(function: Callable, args: Any, kwargs: Any) -> tuple[ClosedJaxpr, Outline]:
    outline, examples = _split((args, kwargs))
    results: list[Outline] = []

    # JAX has never seen this function, so it cannot answer from its cache of traces.
    def flat(*arrays: Any) -> list[Any]:
        given, named = outline.filled(arrays)
        result, values = _split(function(*given, **named))
        results.append(result)
        return values

    closed = jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in examples))
    return closed, results[0]


def is_ours(definition: object) -> bool:
    """Whether this is one of jaxdm's own classes or plain functions, which read no variables."""
    is_plain = isinstance(definition, type) or inspect.isfunction(definition)
    if not is_plain or "__wrapped__" in vars(definition):
        return False
    name = definition.__qualname__  # type: ignore[attr-defined]
    return str(definition.__module__).startswith("jaxdm.") and "<locals>" not in name


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OurFunction:
    """One of jaxdm's own functions or classes as a pytree. Its identity says what it computes."""

    function: Callable

    def __call__(self, **values: Any) -> Any:
        return self.function(**values)


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's function of named parameters, with the shape of each, before it is traced."""

    function: Callable
    shapes: Mapping[str, tuple[int, ...]]

    def __call__(self, **values: Any) -> Any:
        return self.function(**values)

    def _as_formulas(self, nuclei: Collection[Hashable]) -> Formula:
        examples = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        return trace(functools.partial(self._with_formulas, nuclei), **examples)

    def _with_formulas(self, nuclei: Collection[Hashable], /, **values: Any) -> Any:
        return as_formulas(self.function(**values), nuclei)


NamedFunction = OurFunction | UserFunction
"""What gives a halo, a detector or an interaction. Inside a program it may be a `Formula`."""


def named_function(function: Callable, values: Mapping[str, Any]) -> NamedFunction:
    """`function` ready to be called with parameters like these `values`, and with no others."""
    if is_ours(function):
        return OurFunction(function)
    return UserFunction(function, {name: np.shape(value) for name, value in values.items()})


def is_user_code(node: object) -> bool:
    """Whether this node of a pytree has to be traced before it may reach a program."""
    bases = type(node).__mro__  # `isinstance` is slow for a module, and every call comes here
    if jax.tree_util.Partial in bases or UserFunction in bases:
        return True
    if eqx.Module not in bases or type(node).__module__.startswith("jaxdm."):
        return False
    if hasattr(node, "_as_formulas"):
        return True
    return callable(node) and not is_ours(type(node).__call__)  # a subclass of Curve stays a table


def as_formulas(tree: T, nuclei: Collection[Hashable] | None = None) -> T:
    """The `tree` with all its users' code traced. It no longer follows their variables.

    Halos and interactions have a method `_as_formulas`. An interaction is traced for each of the
    `nuclei`, by default those of the tree's detectors. Any other function is one of one number.
    """
    if nuclei is None:
        nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_nuclei"))
        nuclei = {nucleus for node in nodes for nucleus in getattr(node, "_nuclei", ())}

    def traced(node: Any) -> Any:
        if not is_user_code(node):
            return node
        if hasattr(node, "_as_formulas"):
            return node._as_formulas(nuclei)
        return trace(node, 0.0)

    return jax.tree.map(traced, tree, is_leaf=is_user_code)


def has_forward_derivatives(tree: Any) -> bool:
    """Whether every formula in the `tree` has them. A callback or a `custom_vjp` has none."""
    return not (has_callbacks(tree) or "custom_vjp_call" in _primitives_in(tree))


def has_callbacks(tree: Any) -> bool:
    """Whether some formula in the `tree` calls code that its steps do not show."""
    return bool(_primitives_in(tree) & {"pure_callback", "io_callback", "ffi_call"})


def nodes_of(kind: type[T], tree: Any) -> list[T]:
    """The outermost nodes of a pytree that are of this kind."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _primitives_in(tree: Any) -> set[str]:
    jaxprs = [formula.recipe.jaxpr for formula in nodes_of(Formula, tree)]
    return {step.primitive.name for jaxpr in jaxprs for step in all_steps(jaxpr)}
