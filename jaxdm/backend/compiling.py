"""Compiling: every program of jaxdm goes through here.

A program is a function as XLA compiles it, for arguments of one structure and one set of shapes.
There are two ways to get one. The decorator `compiled` is `jax.jit` for arguments that are any
pytrees. A `Program` is for the batches of `devices.py`, which need to compile ahead of the call and
to know how much memory it will take.
"""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.stages import Compiled, Wrapped
from jaxtyping import PyTree

from jaxdm.backend import lapack
from jaxdm.backend.outlines import ArrayLeaf, Outline, kind_of, outline_of
from jaxdm.backend.program_caches import cached_program
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import T
from jaxdm.backend.user_code.formulas import as_formulas, is_user_code

CompilerOptions: TypeAlias = dict[str, Any]
"""XLA's options by their names. Their values are text, booleans or integers."""

_FlatFunction: TypeAlias = Callable[[list[ArrayLeaf]], tuple[Outline, list[ArrayLeaf]]]
"""A function from the arrays in some arguments to the outline and the arrays of its result.

An `Outline` is a pytree without its arrays: the structure and the static leaves.
"""

_CPU_OPTIONS: CompilerOptions = {
    # These halve the time to compile.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
    # These win back the speed: wide vectors where there are any, and no library for short sums.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}

# The smallest possible program, with which to ask questions of JAX and of XLA.
_trivial_program = jax.jit(lambda: 0)


def platform() -> str:
    """Return the kind of device that programs run on, such as "cpu" or "gpu"."""
    # The user's choice is a device, the name of a platform, or None.
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def compiler_options() -> CompilerOptions | None:
    """Return the options to compile one program with, which are None except on a CPU.

    They apply to that program alone, so no setting of the process changes.
    """
    return _accepted_cpu_options() if platform() == "cpu" else None


@functools.cache
def _accepted_cpu_options() -> CompilerOptions:
    """Return those of the `_CPU_OPTIONS` that the installed version of XLA accepts."""

    def accepts(options: CompilerOptions) -> bool:
        """Tell whether XLA compiles a trivial program with these options."""
        try:
            _trivial_program.lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepts(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepts({name: value})}


def is_tracing() -> bool:
    """Tell whether the caller is inside `jit` or a loop of JAX, where even a constant is traced."""
    return is_traced(_trivial_program())


def split(tree: PyTree, floats: bool = True) -> tuple[Outline, list[ArrayLeaf]]:
    """Split a pytree into its outline, which is all that is static, and its arrays.

    With `floats`, Python floats count as arrays, so that one program serves any value of them.
    A user's function in the tree is replaced by the steps that JAX traces from it now, so that a
    program is looked up by what the function computes and never by its identity.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_user_code)
    if any(map(is_user_code, leaves)):
        leaves, structure = jax.tree.flatten(as_formulas(tree))
    return outline_of(leaves, structure, floats)


def _flattened(function: Callable, outline: Outline) -> _FlatFunction:
    """Return `function` as one of arrays alone, given the `outline` of its (args, kwargs).

    It is a new function each time, so that JAX frees its traces and its code once it is dropped.
    """

    def flat_function(arrays: list[ArrayLeaf]) -> tuple[Outline, list[ArrayLeaf]]:
        args, kwargs = outline.filled(arrays)
        return split(function(*args, **kwargs), floats=False)

    flat_function.__name__ = flat_function.__qualname__ = function.__name__
    return flat_function


@cached_program
def _nested(function: Callable, outline: Outline) -> _FlatFunction:
    """Jit `function` for a call from inside a trace, where JAX allows no compiler options.

    `outline` is that of its (args, kwargs). The result takes their arrays, and gives the outline
    and the arrays of the function's result. It is cached, so that JAX can reuse its traces.
    """
    return jax.jit(_flattened(function, outline))


def _jit_outermost(function: Callable, arguments: tuple[PyTree, ...], **options: Any) -> Wrapped:
    """Apply `jax.jit`, with its `options`, to a function that is called from outside any trace.

    On a CPU it is first traced for `arguments` of these shapes, and rid of any batched linear
    algebra, which could deadlock there.
    """
    jitted = jax.jit(function, **options)
    if platform() == "cpu" and lapack.has_batches(jitted.trace(*arguments).jaxpr):
        return jax.jit(lapack.one_matrix_at_a_time(function), **options)
    return jitted


class _Outermost:
    """One program that is called from outside any trace. Its first call compiles it."""

    def __init__(self, function: Callable, outline: Outline):
        self.function = _flattened(function, outline)
        self.options = compiler_options()
        self._jitted: _FlatFunction | None = None

    def __call__(self, arrays: list[ArrayLeaf]) -> tuple[Outline, list[ArrayLeaf]]:
        if self._jitted is None:
            self._jitted = _jit_outermost(self.function, (arrays,), compiler_options=self.options)
        return self._jitted(arrays)


@cached_program
def _outermost(function: Callable, outline: Outline, *_rest_of_key: Hashable) -> _Outermost:
    """Give the cached program for a call of `function` from outside any trace, or make it.

    `outline` is that of its (args, kwargs). The further arguments, the platform and each array's
    shape and dtype, only tell programs apart in the cache.
    """
    return _Outermost(function, outline)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function` as `jax.jit` does, but for arguments and results that are any pytrees.

    Arrays and Python floats in the arguments are traced, so new values of them compile nothing.
    All else, such as integers, booleans and text, is static.
    """

    @functools.wraps(function, updated=())
    def call(*args: PyTree, **kwargs: PyTree) -> T:
        outline, arrays = split((args, kwargs))
        if is_traced(arrays) or is_tracing():
            program = _nested(function, outline)
        else:
            program = _outermost(function, outline, platform(), *map(kind_of, arrays))
        result_outline, result_arrays = program(arrays)
        return result_outline.filled(result_arrays)

    return call


class Memory(NamedTuple):
    """The bytes that one call of a program holds on one device."""

    arguments: int
    outputs: int
    temporaries: int


def memory_of(executable: Compiled) -> Memory:
    """Return the memory that the compiler plans, or zeros if this kind of device gives no plan."""
    plan = executable.memory_analysis()
    return Memory(
        arguments=getattr(plan, "argument_size_in_bytes", 0),
        outputs=getattr(plan, "output_size_in_bytes", 0),
        temporaries=getattr(plan, "temp_size_in_bytes", 0),
    )


class Program:
    """A function that is traced at once, and compiled when it is first needed, on any thread.

    Attributes:
        function: a function of pytrees of arrays.
        shapes: its arguments, with a `jax.ShapeDtypeStruct` for each array.
        outputs: its result, with the shape and the dtype of each array.
    """

    def __init__(self, function: Callable, shapes: tuple[PyTree, ...]):
        self.function = function
        self.shapes = shapes
        traced = _jit_outermost(function, shapes).trace(*shapes)
        self.outputs = traced.out_info
        self._lowered = traced.lower()
        self._options = compiler_options()
        self._lock = threading.Lock()
        self._executable: Compiled | None = None

    @property
    def is_compiled(self) -> bool:
        return self._executable is not None

    def compile(self) -> Compiled:
        """Return the executable. The first thread to ask compiles it, and any others wait."""
        with self._lock:
            if self._executable is None:
                self._executable = self._lowered.compile(self._options)
        return self._executable

    @functools.cached_property
    def memory(self) -> Memory:
        """The memory that one call takes. Asking for it compiles the program."""
        return memory_of(self.compile())

    def __call__(self, *args: PyTree) -> PyTree:
        return self.compile()(*args)
