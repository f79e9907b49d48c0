"""Compiling: every program of jaxdm goes through here."""

import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdm.tracing import T, is_traced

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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    """A pytree without its arrays. Each gap among the `leaves` is None."""

    structure: Any
    leaves: tuple[Any, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.leaves])


def split(tree: Any, floats: bool = True) -> tuple[Outline, list[Any]]:
    """What is static, and the arrays. Python `floats` become arrays, so that any value will do."""
    (leaves, structure), arrays = jax.tree.flatten(tree), []
    dtype = jax.dtypes.canonicalize_dtype(float)
    for i, leaf in enumerate(leaves):
        # JAX remembers how it once rounded a NumPy array, even after the precision has changed.
        is_double = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
        if floats and (is_double or isinstance(leaf, float)):
            leaf = np.array(leaf, dtype)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf)
            leaves[i] = None
    return Outline(structure, tuple(leaves)), arrays


@functools.lru_cache(maxsize=1024)
def _outermost(flat: Callable, _platform: str) -> Callable:
    return jax.jit(flat, static_argnums=0, compiler_options=compiler_options())


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for any pytrees. Arrays and Python floats are traced, and all else is static."""

    def flat(outline: Outline, arrays: list[Any]) -> tuple[Outline, list[Any]]:
        args, kwargs = outline.filled(arrays)
        return split(function(*args, **kwargs), floats=False)

    flat.__name__ = flat.__qualname__ = function.__name__
    nested = jax.jit(flat, static_argnums=0)

    @functools.wraps(function, updated=())
    def call(*args: Any, **kwargs: Any) -> T:
        outline, arrays = split((args, kwargs))
        # Only the outermost program takes options. Inside another, even a constant is traced.
        inside = is_traced((arrays, _nothing()))
        outline, arrays = (nested if inside else _outermost(flat, platform()))(outline, arrays)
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
        traced = jax.jit(function).trace(*shapes)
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
