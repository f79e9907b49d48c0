"""A user's function as a `Formula`: the steps that it takes now, and the numbers that it reads now.

JAX knows a function by its identity. A compiled program would thus keep the first value of any
variable that the function reads, and each new lambda would compile again. So no function of a user
reaches a compiled program. It is traced afresh at each public call, into a jaxpr, which is JAX's
list of its steps. The steps become part of the key by which the program is looked up, and the
numbers become arguments of the program.

`trace` does this for one function, and `as_formulas` for all the users' code in a pytree.
"""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from jaxdm.backend.outlines import ArrayLeaf, Outline, outline_of
from jaxdm.backend.tracing import is_float, is_traced
from jaxdm.backend.types import AnyArray, T
from jaxdm.backend.user_code.jaxprs import (
    all_steps,
    fingerprint,
    has_custom_derivative,
    may_hold_old_traces,
    without_constants,
)
from jaxdm.errors import InputError

# JAX adds this context's value to the keys of its caches. While it has a value that it never had
# before, JAX therefore finds no earlier trace.
_cache_context = jax.make_user_context()
_unused_numbers = itertools.count()

_CALLBACK_STEPS = {"pure_callback", "io_callback", "ffi_call"}


class Recipe:
    """The static part of a formula. Two that take the same steps are equal, and share programs.

    A jaxpr cannot be pickled, so a pickle holds `retrace`, which traces the function again. That is
    None for a function that was given a traced value or read one.

    Attributes:
        jaxpr: the steps. Their arguments are the formula's constants, and then the function's own.
        result: the outline of the function's result, which is that pytree without its arrays.
        steps: a fingerprint of the steps, and one of their custom derivatives. A fingerprint is a
            hashable value that is equal only for jaxprs that compute the same.
    """

    def __init__(self, jaxpr: Jaxpr, result: Outline, retrace: Callable[[], "Formula"] | None):
        self.jaxpr = jaxpr
        self.result = result
        self._retrace = retrace
        self.steps = fingerprint(jaxpr), self._derivative_fingerprint()
        self._key = self.steps, result
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Recipe) and self._key == other._key)

    def __reduce__(self) -> tuple[Callable, tuple[object, ...]]:
        """Tell `pickle` to trace the function again on loading, and to compare the steps' names."""
        return _traced_again, (self._retrace, _step_names(self.jaxpr))

    def run(self, *arrays: ArrayLeaf) -> list[jax.Array]:
        """Run the steps on `arrays`: the formula's constants, then the arrays of the arguments.

        The steps keep the precision in which they were traced, and the results get JAX's present
        one. Steps in float64 are refused once JAX is set to float32.
        """
        dtypes = [variable.aval.dtype for variable in self.jaxpr.invars]  # type: ignore[attr-defined]
        if any(jax.dtypes.canonicalize_dtype(dtype) != dtype for dtype in dtypes):
            raise InputError("this was made in float64, which JAX no longer uses: make it anew")
        arguments = [jnp.asarray(array, dtype) for array, dtype in zip(arrays, dtypes, strict=True)]
        results = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*arguments)
        return [jnp.asarray(result, float) if is_float(result) else result for result in results]

    def _derivative_fingerprint(self) -> Hashable:
        """Return a fingerprint of the gradient's steps, or None if no derivative is a custom one.

        Two functions with the same values may still differ in their custom derivatives.
        """
        if not has_custom_derivative(self.jaxpr):
            return None

        def sum_of_results(*arrays: jax.Array) -> jax.Array | int:
            """Reduce all the results to one number, whose gradient meets every custom rule."""
            return sum(jnp.sum(jnp.asarray(result, float)) for result in self.run(*arrays))

        argument_types = [variable.aval for variable in self.jaxpr.invars]
        gradient = jax.grad(sum_of_results, range(len(argument_types)), allow_int=True)
        try:
            traced = jax.make_jaxpr(gradient)(*argument_types)
        except (TypeError, ValueError, NotImplementedError):  # it has no derivative
            return object()  # which equals nothing else
        constants = [np.asarray(constant).tobytes() for constant in traced.consts]
        return fingerprint(traced.jaxpr), *constants


def _step_names(jaxpr: Jaxpr) -> list[str]:
    """List the names of the outermost steps in order, such as ["mul", "exp"], for a pickle."""
    return [step.primitive.name for step in jaxpr.eqns]


def _traced_again(retrace: Callable[[], "Formula"] | None, step_names: list[str]) -> Recipe:
    """Unpickle a recipe, provided that its function still takes the steps that it took."""
    recipe = None if retrace is None else retrace().recipe
    if recipe is None or _step_names(recipe.jaxpr) != step_names:
        raise InputError("a function in this pickle no longer takes the same steps: make it anew")
    return recipe


class Formula(eqx.Module):
    """A traced function, to be called with arguments of the shapes that it was traced for.

    It is a pytree whose leaves, the `constants`, are the numbers that the function read.
    """

    recipe: Recipe = eqx.field(static=True)
    constants: list[AnyArray]

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        """Give the function's result for these arguments, by running its recorded steps.

        Only their arrays and floats are read. Their other leaves were fixed by the tracing.
        """
        _, arrays = _outline_and_arrays((args, kwargs))
        results = self.recipe.run(*self.constants, *arrays)
        return self.recipe.result.filled(results)


def _outline_and_arrays(tree: PyTree) -> tuple[Outline, list[ArrayLeaf]]:
    """Split a pytree into its static part and its arrays, among which Python floats count."""
    leaves, structure = jax.tree.flatten(tree)
    return outline_of(leaves, structure, floats=True)


def trace(function: Callable, /, *args: PyTree, **kwargs: PyTree) -> Formula:
    """Record what `function` computes now, for arguments with the shapes of these."""
    closed_jaxpr, result_outline = _jaxpr_of(function, args, kwargs)
    # JAX caches the traces of inner functions, such as a loop's body, with the values of that time.
    if may_hold_old_traces(closed_jaxpr):
        # Tracing with no caches is several times slower, so it is done only where it is needed.
        with _cache_context(next(_unused_numbers)):
            closed_jaxpr, result_outline = _jaxpr_of(function, args, kwargs)
    jaxpr, constants = without_constants(closed_jaxpr)
    retrace = None
    if not is_traced((args, kwargs, constants)):
        retrace = functools.partial(trace, function, *args, **kwargs)
    return Formula(Recipe(jaxpr, result_outline, retrace), constants)


def _jaxpr_of(
    function: Callable, args: tuple[PyTree, ...], kwargs: Mapping[str, PyTree]
) -> tuple[ClosedJaxpr, Outline]:
    """Trace `function` once, and return its steps and the outline of its result."""
    argument_outline, examples = _outline_and_arrays((args, kwargs))
    result_outlines: list[Outline] = []

    # JAX has never seen this function, so it cannot answer from its cache of traces.
    def flat_function(*arrays: jax.Array) -> list[ArrayLeaf]:
        """Call `function` with these arrays in its arguments, and give its result's arrays.

        The result's static part cannot pass through JAX, so it is appended to `result_outlines`.
        """
        traced_args, traced_kwargs = argument_outline.filled(arrays)
        result_outline, results = _outline_and_arrays(function(*traced_args, **traced_kwargs))
        result_outlines.append(result_outline)
        return results

    placeholders = [jax.ShapeDtypeStruct(example.shape, example.dtype) for example in examples]
    closed_jaxpr = jax.make_jaxpr(flat_function)(*placeholders)
    return closed_jaxpr, result_outlines[0]


def is_ours(definition: object) -> bool:
    """Tell whether this is one of jaxdm's own classes or plain functions.

    Those read no outside variables that could change, so they need no tracing. A wrapper or a
    closure may read some, and does not count as ours.
    """
    if not (isinstance(definition, type) or inspect.isfunction(definition)):
        return False
    if "__wrapped__" in vars(definition):
        return False
    is_in_jaxdm = str(definition.__module__).startswith("jaxdm.")
    return is_in_jaxdm and "<locals>" not in definition.__qualname__


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OurFunction:
    """One of jaxdm's own functions or classes as a pytree. Its identity says what it computes."""

    function: Callable

    def __call__(self, **values: PyTree) -> PyTree:
        return self.function(**values)


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's function of named parameters, with the shape of each, before it is traced."""

    function: Callable
    shapes: Mapping[str, tuple[int, ...]]

    def __call__(self, **values: PyTree) -> PyTree:
        return self.function(**values)

    def _as_formulas(self, nuclei: Collection[Hashable]) -> Formula:
        """Trace the function, and any users' code in what it returns. `as_formulas` calls this.

        If it returns a user's interaction, that is traced for each of the target `nuclei`.
        """
        examples = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        return trace(functools.partial(self._result_with_formulas, nuclei), **examples)

    def _result_with_formulas(self, nuclei: Collection[Hashable], /, **values: PyTree) -> PyTree:
        """Call the function at `values`, and trace any users' code in the object that it returns.

        An example is a detector with a lambda as its efficiency, which becomes a `Formula`.
        """
        return as_formulas(self.function(**values), nuclei)


NamedFunction: TypeAlias = OurFunction | UserFunction
"""A function from named parameters to a halo, a detector or an interaction.

Inside a compiled program, a `Formula` has taken the place of a `UserFunction`.
"""


def named_function(function: Callable, values: Mapping[str, PyTree]) -> NamedFunction:
    """Wrap `function` for calls whose parameters have exactly the names and shapes of `values`."""
    if is_ours(function):
        return OurFunction(function)
    return UserFunction(function, {name: np.shape(value) for name, value in values.items()})


def is_user_code(node: object) -> bool:
    """Tell whether this node of a pytree has to be traced before it may reach a program.

    That holds for a function in a `Partial` or a `UserFunction`. It also holds for an instance of a
    user's Equinox module that is a halo or an interaction, or has a `__call__` of the user's.
    """
    bases = type(node).__mro__  # `isinstance` is slow for a module, and every call comes here
    if jax.tree_util.Partial in bases or UserFunction in bases:
        return True
    if eqx.Module not in bases or type(node).__module__.startswith("jaxdm."):
        return False
    if hasattr(node, "_as_formulas"):
        return True
    return callable(node) and not is_ours(type(node).__call__)  # a subclass of Curve stays a table


def as_formulas(tree: T, nuclei: Collection[Hashable] | None = None) -> T:
    """Return the pytree with all its users' code traced, and so fixed to what it computes now.

    Halos, interactions and a `UserFunction` trace themselves, in their method `_as_formulas`. Any
    other function is taken to be one of a single number, such as an efficiency. An interaction is
    traced for each of the `nuclei`, which are by default those of the tree's detectors.
    """
    if nuclei is None:
        nuclei = _nuclei_of_detectors(tree)

    def traced(node: PyTree) -> PyTree:
        """Give the traced form of a node that is a user's code, and any other node unchanged."""
        if not is_user_code(node):
            return node
        if hasattr(node, "_as_formulas"):
            return node._as_formulas(nuclei)
        return trace(node, 0.0)

    return jax.tree.map(traced, tree, is_leaf=is_user_code)


def _nuclei_of_detectors(tree: PyTree) -> set[Hashable]:
    """Collect the target nuclei of all the detectors in a pytree, which are known by `_nuclei`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_nuclei"))
    return {nucleus for node in nodes for nucleus in getattr(node, "_nuclei", ())}


def has_forward_derivatives(tree: PyTree) -> bool:
    """Tell whether `jvp` works on every formula in the pytree.

    It does not on one with a callback or a `custom_vjp`.
    """
    return not (has_callbacks(tree) or "custom_vjp_call" in _step_names_in(tree))


def has_callbacks(tree: PyTree) -> bool:
    """Tell whether some formula in the pytree calls code that its steps do not show."""
    return bool(_step_names_in(tree) & _CALLBACK_STEPS)


def nodes_of(kind: type[T], tree: PyTree) -> list[T]:
    """List the outermost nodes of a pytree that are instances of `kind`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _step_names_in(tree: PyTree) -> set[str]:
    """Collect the names of all the primitives that the formulas in a pytree use, at any depth."""
    jaxprs = [formula.recipe.jaxpr for formula in nodes_of(Formula, tree)]
    return {step.primitive.name for jaxpr in jaxprs for step in all_steps(jaxpr)}
