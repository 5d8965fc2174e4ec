"""The compiled loops of recording and judging, in kernels.c. Rows have the shape (count, size)."""

import ctypes
import functools
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


@functools.cache
def library() -> ctypes.CDLL:
    """Load the loops, compiling them if the cache lacks them."""
    from fmus.toolchain.compiler import compile_library

    source = Path(__file__).with_name("kernels.c")
    loaded = ctypes.CDLL(str(compile_library({source.name: source.read_text(encoding="utf-8")})))
    loaded.add_bits.restype = ctypes.c_uint64
    return loaded


def _call(name: str, *arguments: Array | int) -> int:
    return getattr(library(), name)(*map(_to_c, arguments))


def _to_c(given: Array | int) -> object:
    if not isinstance(given, np.ndarray):
        return ctypes.c_int64(given)
    if given.dtype.char != "d" or not given.flags.c_contiguous:
        raise ValueError("the compiled loops take contiguous arrays of 64-bit reals")
    if given.size and given.flags.writeable:  # A quarter of the cost of `given.ctypes`.
        return ctypes.byref(ctypes.c_double.from_buffer(given.data))
    return given.ctypes


def fold(rows: Array, first: int, width: int, extremes: Array) -> Array:
    """Return each column's least and greatest value and its sum, as (size, 3).

    The rows are numbered from `first`, and a bucket starts at each multiple of `width`. On the way,
    each bucket's least, greatest and the numbers of these two rows go to `extremes`, which is
    (buckets, 4, size) from that of the first row on. Extremes pass over NaN; sums do not.
    """
    size = rows.shape[1]
    if len(extremes) * width < first % width + len(rows) or extremes.shape[1:] != (4, size):
        raise ValueError("the buckets have no room for these rows")
    totals = np.empty((size, 3))
    _call("fold", rows, *rows.shape, first, width, extremes, totals)
    return totals


def block_means(rows: Array, filled: int, block: int, open_sum: Array) -> Array:
    """Return the mean of each block that these rows complete.

    The first has `filled` rows already, whose sum is `open_sum`. That becomes the sum of the rest.
    """
    if open_sum.shape != rows.shape[1:] or not 0 <= filled < block:
        raise ValueError("the open block has no room")
    out = np.empty(((filled + len(rows)) // block, rows.shape[1]))
    _call("block_means", rows, *rows.shape, filled, block, open_sum, out)
    return out


def combine(rows: Array, how: Literal["sum", "norm", "largest"]) -> Array:
    """Reduce each row to its sum, its length or its largest magnitude: (count, 1)."""
    out = np.empty((len(rows), 1))
    _call("combine", rows, *rows.shape, ("sum", "norm", "largest").index(how), out)
    return out


def decimate(rows: Array, taps: Array, step: int) -> Array:
    """Return the weighted sums of the rows from every `step`-th on, as (size, sums)."""
    count, size = max((len(rows) - len(taps)) // step + 1, 0), rows.shape[1]
    out = np.empty((size, count))
    _call("decimate", rows, count, size, taps, len(taps), step, out)
    return out


def taper(data: Array, hop: int, window: Array) -> Array:
    """Cut (size, samples) into (size, segments, length), without their trends and windowed."""
    segments = max((data.shape[1] - len(window)) // hop + 1, 0)
    out = np.empty((len(data), segments, len(window)))
    _call("taper", data, *data.shape, segments, hop, len(window), window, out)
    return out


def add_bits(values: Array) -> int:
    """Return the sum of the bit patterns and of their upper halves, modulo 2**64."""
    return _call("add_bits", values, values.size)
