"""Compiling: every program of jaxdm goes through here."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdm.tracing import T, is_traced

# On a CPU these halve the time to compile, and the code measures just as fast.
_QUICK = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_QUICKER = _QUICK | {"xla_cpu_use_fusion_emitters": False}

_nothing = jax.jit(lambda: 0)


def platform() -> str:
    """The kind of device that programs run on, such as "cpu" or "gpu"."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def compiler_options() -> dict[str, Any] | None:
    """Options for `jax.jit`, for one program at a time. No setting of the process changes."""
    return _cpu_options() if platform() == "cpu" else None


@functools.cache
def _cpu_options() -> dict[str, Any] | None:
    """The most that this version of XLA accepts."""
    for options in (_QUICKER, _QUICK):
        try:
            _nothing.lower().compile(options)  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return None


def as_traceable(tree: T) -> T:
    """Turn Python floats into arrays, so that a new value compiles nothing new."""
    dtype = jax.dtypes.canonicalize_dtype(float)

    def traceable(leaf: Any) -> Any:
        # JAX remembers how it once rounded a NumPy array, even after the precision has changed.
        is_double = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
        return np.asarray(leaf, dtype) if is_double or isinstance(leaf, float) else leaf

    return jax.tree.map(traceable, tree)


@functools.lru_cache(maxsize=1024)
def _outermost(function: Callable[..., T], _platform: str) -> Callable[..., T]:
    options: Any = {"compiler_options": compiler_options()}
    return eqx.filter_jit(function, **options)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`equinox.filter_jit` that traces Python floats too. Integers and strings stay static."""
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        args, kwargs = as_traceable((args, kwargs))
        # Only the outermost program takes options. Inside another, even a constant is traced.
        inside = is_traced((args, kwargs)) or is_traced(_nothing())
        return (nested if inside else _outermost(function, platform()))(*args, **kwargs)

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
