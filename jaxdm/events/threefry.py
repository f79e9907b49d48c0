"""JAX's own random generator, Threefry-2x32, in a form that XLA fuses with its neighbours.

On a CPU `jax.random` runs it as a loop over whole arrays, which takes three times as long and
would dominate a study. A test holds the two equal, bit for bit. It works on NumPy arrays too.
"""

from typing import Any

import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Any, high: Any, low: Any) -> tuple[Any, Any]:
    """Two random words for each counter (`high`, `low`), from a `key` of two. All are uint32."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = high + keys[0], low + keys[1]
    for step in range(1, 6):
        for bits in _ROTATIONS[(step - 1) % 2]:
            a = a + b
            b = a ^ (b << bits | b >> (32 - bits))
        a, b = a + keys[step % 3], b + keys[(step + 1) % 3] + np.uint32(step)
    return a, b
