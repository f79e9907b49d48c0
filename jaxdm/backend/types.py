"""The types that annotations throughout jaxdm share.

An array whose shape is known is annotated with jaxtyping, as in `Float[Array, "rows cells"]`.
The tests check those shapes. The aliases here are for values that can have several forms.
"""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

Scalar: TypeAlias = float | jax.Array
"""One number, which JAX may be tracing."""

AnyArray: TypeAlias = jax.Array | np.ndarray
"""An array on the device or on the host."""

Floats: TypeAlias = float | jax.Array | np.ndarray
"""A number or an array of numbers, ready for arithmetic."""

Numbers: TypeAlias = ArrayLike | Sequence[float]
"""What a user may give as a number or as several: these still need to be made an array."""

T = TypeVar("T")
