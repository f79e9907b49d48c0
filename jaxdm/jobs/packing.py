"""Arrays as bytes, to write to a checkpoint or to send to another process.

The bytes are the arrays in NumPy's .npy format, one after another. Nothing is pickled, so reading
them runs no code.
"""

import io
from collections.abc import Sequence

import numpy as np

Arrays = list[np.ndarray]
"""The results of one step of a long computation, which are saved or sent together."""

Pieces = list[bytes | memoryview]
"""Runs of bytes that belong one after another."""


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    """Turn the arrays into bytes. No arrays give no bytes."""
    return b"".join(packed_pieces(arrays))


def packed_pieces(arrays: Sequence[np.ndarray]) -> Pieces:
    """Give the bytes of `pack` as a header and a view for each array, to write without a copy."""
    pieces: Pieces = []
    for array in arrays:
        contiguous = np.asarray(array, order="C")
        header = io.BytesIO()
        description = np.lib.format.header_data_from_array_1_0(contiguous)
        np.lib.format.write_array_header_1_0(header, description)
        pieces += [header.getvalue(), contiguous.reshape(-1).view(np.uint8).data]
    return pieces


def unpack(packed: bytes) -> Arrays:
    """Read back the arrays that `pack` was given."""
    stream = io.BytesIO(packed)
    arrays = []
    while stream.tell() < len(packed):
        arrays.append(np.lib.format.read_array(stream, allow_pickle=False))
    return arrays
