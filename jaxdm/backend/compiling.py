"""Compiling: every program of jaxdm goes through here."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxdm.backend import lapack
from jaxdm.backend.outlines import Outline, kind_of, outline_of
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import T
from jaxdm.backend.user_code.formulas import as_formulas, is_user_code

MOST_PROGRAMS = 192
"""How many single programs are kept, and how many batched ones. The least recently used goes."""

_CPU_OPTIONS = {
    # These halve the time to compile.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
    # These win back the speed: wide vectors where there are any, and no library for short sums.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_nothing = jax.jit(lambda: 0)


def platform() -> str:
    """The kind of device that programs run on, such as "cpu" or "gpu"."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def compiler_options() -> dict[str, Any] | None:
    """Options for `jax.jit`, for one program at a time. No setting of the process changes."""
    return _cpu_options() if platform() == "cpu" else None


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those that this version of XLA accepts."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            _nothing.lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepts(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepts({name: value})}


def is_tracing() -> bool:
    """Whether the caller is inside `jit` or a loop of JAX, where even a constant is traced."""
    return is_traced(_nothing())


def split(tree: Any, floats: bool = True) -> tuple[Outline, list[Any]]:
    """What is static, and the arrays. Python `floats` become arrays, so that any value will do.

    Users' code is traced here, so that a program is never looked up by a function's identity.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_user_code)
    if any(map(is_user_code, leaves)):
        leaves, structure = jax.tree.flatten(as_formulas(tree))
    return outline_of(leaves, structure, floats)


def _of_arrays(function: Callable, outline: Outline) -> Callable:
    """A new function each time, so that JAX frees its traces and its code once we drop it."""

    def flat(arrays: list[Any]) -> tuple[Outline, list[Any]]:
        args, kwargs = outline.filled(arrays)
        return split(function(*args, **kwargs), floats=False)

    flat.__name__ = flat.__qualname__ = function.__name__
    return flat


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _nested(function: Callable, outline: Outline) -> Callable:
    """Inside another program, which takes the compiler's options."""
    return jax.jit(_of_arrays(function, outline))


def _jitted(function: Callable, shapes: tuple[Any, ...], **options: Any) -> Any:
    """`jax.jit` for an outermost program that takes arguments of these `shapes`."""
    jitted = jax.jit(function, **options)
    if platform() == "cpu" and lapack.has_batches(jitted.trace(*shapes).jaxpr):
        return jax.jit(lapack.one_matrix_at_a_time(function), **options)
    return jitted


class _Outermost:
    """One program that is called from outside any trace."""

    def __init__(self, function: Callable, outline: Outline):
        self.function = _of_arrays(function, outline)
        self.options = compiler_options()
        self._jitted: Callable | None = None

    def __call__(self, arrays: list[Any]) -> tuple[Outline, list[Any]]:
        if self._jitted is None:
            self._jitted = _jitted(self.function, (arrays,), compiler_options=self.options)
        return self._jitted(arrays)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _outermost(function: Callable, outline: Outline, *_what_else_it_depends_on: Any) -> _Outermost:
    return _Outermost(function, outline)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for any pytrees. Arrays and Python floats are traced, and all else is static."""

    @functools.wraps(function, updated=())
    def call(*args: Any, **kwargs: Any) -> T:
        outline, arrays = split((args, kwargs))
        if is_traced(arrays) or is_tracing():
            program = _nested(function, outline)
        else:
            program = _outermost(function, outline, platform(), *map(kind_of, arrays))
        outline, arrays = program(arrays)
        return outline.filled(arrays)

    return call


class Memory(NamedTuple):
    """The bytes that one call of a program holds on one device."""

    arguments: int
    outputs: int
    temporaries: int


def memory_of(executable: Any) -> Memory:
    """The compiler's own plan. Zeros if this kind of device gives none."""
    plan, kinds = executable.memory_analysis(), ("argument", "output", "temp")
    return Memory(*(getattr(plan, f"{kind}_size_in_bytes", 0) for kind in kinds))


class Program:
    """`function` traced for arguments of the given `shapes`, and compiled once, on any thread."""

    def __init__(self, function: Callable, shapes: tuple[Any, ...]):
        self.function, self.shapes = function, shapes
        traced = _jitted(function, shapes).trace(*shapes)
        self.outputs = traced.out_info
        self._lowered, self._options = traced.lower(), compiler_options()
        self._lock = threading.Lock()
        self._executable: Any = None

    @property
    def is_compiled(self) -> bool:
        return self._executable is not None

    def compile(self) -> Any:
        with self._lock:
            if self._executable is None:
                self._executable = self._lowered.compile(self._options)
        return self._executable

    @functools.cached_property
    def memory(self) -> Memory:
        return memory_of(self.compile())

    def __call__(self, *args: Any) -> Any:
        return self.compile()(*args)
