"""Arrays as bytes, for a checkpoint or for another process. Nothing is pickled."""

import io
from collections.abc import Sequence

import numpy as np

Arrays = list[np.ndarray]


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    """The arrays in NumPy's .npy format, one after another."""
    content = io.BytesIO()
    for array in arrays:
        np.save(content, array, allow_pickle=False)
    return content.getvalue()


def unpack(packed: bytes) -> Arrays:
    """The arrays that `pack` was given."""
    content, arrays = io.BytesIO(packed), []
    while content.tell() < len(packed):
        arrays.append(np.lib.format.read_array(content, allow_pickle=False))
    return arrays
