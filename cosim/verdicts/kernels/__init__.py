"""The compiled loops of recording and judging, in kernels.c. Rows have the shape (count, size)."""

import ctypes
import functools
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

_REAL = np.dtype(np.float64)
_ARGUMENTS = {
    "totals": "pnnp",
    "fold_extremes": "pnnnnpp",
    "block_means": "pnnnnpp",
    "combine": "pnnnp",
    "decimate": "pnnpnnp",
    "taper": "pnnnnnppp",
    "largest_steps": "pnnnp",
    "add_power": "pnnnp",
    "add_bits": "pn",
}
"""The arguments of each C function: p is a pointer, and n a count."""


@functools.cache
def library() -> ctypes.CDLL:
    """Load the loops, compiling them if the cache lacks them."""
    from fmus.toolchain.compiler import compile_library

    source = Path(__file__).with_name("kernels.c")
    loaded = ctypes.CDLL(str(compile_library({source.name: source.read_text(encoding="utf-8")})))
    for name, kinds in _ARGUMENTS.items():
        function = getattr(loaded, name)
        function.argtypes = [ctypes.c_void_p if kind == "p" else ctypes.c_int64 for kind in kinds]
        function.restype = ctypes.c_uint64 if name == "add_bits" else None
    return loaded


def _address(array: Array) -> int:
    try:
        # A quarter of the cost of `array.ctypes`, but only for an array that can be written.
        address = ctypes.addressof(ctypes.c_double.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        address = array.ctypes.data if array.flags.c_contiguous else 0
    if not address or array.dtype != _REAL:
        raise ValueError("the compiled loops take contiguous arrays of 64-bit reals")
    return address


def totals(rows: Array) -> Array:
    """Return each column's least and greatest value, its sum, and its sum of squares: (4, size)."""
    if not len(rows):
        raise ValueError("there are no rows")
    out = np.empty((4, rows.shape[1]))
    library().totals(_address(rows), *rows.shape, _address(out))
    return out


def fold_extremes(rows: Array, filled: int, width: int, lows: Array, highs: Array) -> int:
    """Write the extremes of each bucket of `width` rows, and return how many buckets those are.

    The first bucket has `filled` rows already, whose extremes are in its place.
    """
    buckets = -(-(filled + len(rows)) // width)
    if lows.shape != highs.shape or lows[:buckets].shape != (buckets, rows.shape[1]):
        raise ValueError("the buckets have no room for these rows")
    library().fold_extremes(
        _address(rows), *rows.shape, filled, width, *map(_address, (lows, highs))
    )
    return buckets


def block_means(rows: Array, filled: int, block: int, open_sum: Array) -> Array:
    """Return the mean of each block that these rows complete.

    The first has `filled` rows already, whose sum is `open_sum`. That becomes the sum of the rest.
    """
    if open_sum.shape != rows.shape[1:] or not 0 <= filled < block:
        raise ValueError("the open block has no room")
    out = np.empty(((filled + len(rows)) // block, rows.shape[1]))
    library().block_means(
        _address(rows), *rows.shape, filled, block, _address(open_sum), _address(out)
    )
    return out


def combine(rows: Array, how: Literal["sum", "norm", "largest"]) -> Array:
    """Reduce each row to its sum, its length or its largest magnitude: (count, 1)."""
    out = np.empty((len(rows), 1))
    kind = ("sum", "norm", "largest").index(how)
    library().combine(_address(rows), *rows.shape, kind, _address(out))
    return out


def decimate(rows: Array, taps: Array, step: int) -> Array:
    """Return the weighted sum of the rows from every `step`-th on, as far as they reach.

    The result has the shape (size, sums).
    """
    count, size = max((len(rows) - len(taps)) // step + 1, 0), rows.shape[1]
    out = np.empty((size, count))
    library().decimate(_address(rows), count, size, _address(taps), len(taps), step, _address(out))
    return out


def taper(data: Array, hop: int, window: Array, ramp: Array) -> Array:
    """Cut (size, samples) into segments, take out their trends, and apply the window.

    `ramp` is centred and of unit length. The result has the shape (size, segments, length).
    """
    length = min(len(window), len(ramp))
    segments = max((data.shape[1] - length) // hop + 1, 0)
    out = np.empty((len(data), segments, length))
    arrays = map(_address, (window, ramp, out))
    library().taper(_address(data), *data.shape, segments, hop, length, *arrays)
    return out


def largest_steps(data: Array, scales: int) -> Array:
    """Return the largest step of (size, samples) at each scale of time, as (size, scales).

    At scale k the samples are averaged in blocks of 2**k. A step is the difference between two
    blocks with one between them, so a jump shows in full wherever it falls in its block.
    """
    out = np.zeros((len(data), scales))
    if data.size:
        scratch = np.array(data, dtype=float, order="C")
        library().largest_steps(_address(scratch), *data.shape, scales, _address(out))
    return out


def add_power(lines: NDArray[np.complex128], summed: Array) -> None:
    """Add the squared magnitudes of (size, segments, count) lines to (size, count) sums."""
    if summed.shape != lines.shape[::2]:
        raise ValueError("the sums have no room")
    library().add_power(_address(lines.view(_REAL)), *lines.shape, _address(summed))


def add_bits(values: Array) -> int:
    """Return the sum of the bit patterns, modulo 2**64."""
    return library().add_bits(_address(values), values.size) if values.size else 0
