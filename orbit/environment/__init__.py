"""What surrounds a satellite: air, space weather, the geomagnetic field and sunlight."""

import io

import numpy as np
from numpy.typing import ArrayLike


def packed(*arrays: ArrayLike) -> bytes:
    """Return a model's arrays in the form in which an FMU carries them."""
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, array)
    return stream.getvalue()


def unpacked(data: bytes, count: int) -> list[np.ndarray]:
    """Undo `packed`."""
    stream = io.BytesIO(data)
    return [np.load(stream) for _ in range(count)]
