"""Arrays as bytes, for a checkpoint or for another process. Nothing is pickled."""

import io
from collections.abc import Sequence

import numpy as np

Arrays = list[np.ndarray]
Pieces = list[bytes | memoryview]


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    """The arrays in NumPy's .npy format, one after another."""
    return b"".join(packed_pieces(arrays))


def packed_pieces(arrays: Sequence[np.ndarray]) -> Pieces:
    """The same in pieces that share the arrays' memory, to be written without a copy."""
    pieces: Pieces = []
    for array in arrays:
        in_rows, header = np.asarray(array, order="C"), io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, np.lib.format.header_data_from_array_1_0(in_rows)
        )
        pieces += [header.getvalue(), in_rows.reshape(-1).view(np.uint8).data]
    return pieces


def unpack(packed: bytes) -> Arrays:
    """The arrays that `pack` was given."""
    content, arrays = io.BytesIO(packed), []
    while content.tell() < len(packed):
        arrays.append(np.lib.format.read_array(content, allow_pickle=False))
    return arrays
