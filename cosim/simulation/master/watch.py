"""How far a master has come, kept where it outlives the process that flies."""

import ctypes
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Probe

Rows: TypeAlias = dict[Probe, NDArray[np.float64]]

SHARED_TICKS = 1 << 14
"""How many ticks' rows the shared file holds."""


class Watch(ctypes.Structure):
    """`tick` counts the ticks that have begun, whose rows are all recorded.

    `calls` is odd while the code of a user's FMU runs, and `member` numbers the last one called.
    `message` is the last that any of them logged, and `speaker` numbers its member.
    """

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("tick", "calls", "member", "speaker")),
        ("message", ctypes.c_char * 480),
    )


def reals_needed(sizes: Mapping[Probe, int], ticks: int) -> int:
    """Return the size of the block for `buffers_in`."""
    return sum(_room(probe, size, ticks) for probe, size in sizes.items())


def buffers_in(block: NDArray[np.float64], sizes: Mapping[Probe, int], ticks: int) -> Rows:
    """Cut a block into a buffer for each probe's rows of so many ticks.

    NumPy asks for huge pages for one large block, which the many streams of stores then share.
    """
    buffers, start = {}, 0
    for probe, size in sizes.items():
        rows = ticks // probe.every + 1
        buffers[probe] = block[start : start + rows * size].reshape(rows, size)
        start += _room(probe, size, ticks)
    return buffers


def _room(probe: Probe, size: int, ticks: int) -> int:
    # An odd number of cache lines, so that like buffers do not crowd one set of the cache.
    return 8 * (-(-(ticks // probe.every + 1) * size // 8) | 1)


def shared(file: Path, sizes: Mapping[Probe, int]) -> tuple[Watch, Rows]:
    """Map a watch and a buffer for each probe, of these sizes, from a file that this may create."""
    count = reals_needed(sizes, SHARED_TICKS)
    if not file.exists():
        # Written out, since a full disk would otherwise show as a crash at some later store.
        file.write_bytes(bytes(ctypes.sizeof(Watch) + 8 * count))
    with file.open("r+b") as opened:
        memory = mmap.mmap(opened.fileno(), 0)
    block = np.ndarray(count, np.float64, memory, ctypes.sizeof(Watch))
    return Watch.from_buffer(memory), buffers_in(block, sizes, SHARED_TICKS)


def rows_between(buffers: Rows, first: int, tick: int) -> Rows:
    """Return the rows of the ticks from `first` to before `tick`, with which the buffers start."""
    return {
        probe: buffer[: (tick - 1) // probe.every - (first - 1) // probe.every]
        for probe, buffer in buffers.items()
    }
