import io
import pathlib

import numpy as np
import pytest


@pytest.fixture
def file(tmp_path):
    """Write text, bytes or an array to a file, and return its path."""

    def write(data):
        if isinstance(data, np.ndarray):
            np.save(buffer := io.BytesIO(), data)
            data = buffer.getvalue()
        path = tmp_path / "data.txt"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return path

    return write


@pytest.fixture
def sample():
    """The path of a small file that is easy to misread."""
    return lambda name: pathlib.Path(__file__).parent / "samples" / name
