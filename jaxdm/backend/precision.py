"""The floating-point precision that JAX is set to."""

import contextlib

import jax
import jax.experimental


def precision() -> str:
    """Return the name of the floating-point type that JAX is set to: "float32" or "float64"."""
    return jax.dtypes.canonicalize_dtype(float).name


def in_float64(is_wanted: bool = True) -> contextlib.AbstractContextManager:
    """Open a `with` block in which this thread computes in float64, or in float32 for False."""
    module = jax if hasattr(jax, "enable_x64") else jax.experimental  # its place before jax 0.8
    return module.enable_x64(is_wanted)
