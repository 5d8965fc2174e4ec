"""One recorded signal: its block means, written to their place in the signal file."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cosim.verdicts import kernels
from cosim.verdicts.stream import Array, Batch, Clock, Consumer
from fmus.declaration import Variable

SLAB_ROWS = 1 << 15


class Track(Consumer):
    """Stores the mean of each block of rows. A block ends at its time; row zero stands alone."""

    STATE = ("offset", "rows", "checksum", "open_sum")
    path: Path
    blank = False
    """Whether all rows so far are zero and unwritten, which takes a file of its own."""

    def __init__(self, member: str, variable: Variable, clock: Clock, block: int) -> None:
        self.member = member
        self.variable = variable
        self.clock = clock
        self.block = block
        self.offset = 0
        self.rows = 0
        self.checksum = 0
        self.open_sum = np.zeros(variable.size)

    @property
    def row_bytes(self) -> int:
        """The size of one stored row."""
        return 8 * self.variable.size

    def consume(self, batch: Batch) -> None:
        """Append the blocks that this batch completes."""
        rows = batch.rows if self.block == 1 else self._means(batch.first, batch.rows)
        self.checksum = _add_up(rows, self.checksum)
        self.blank = self.blank and not rows.view(np.uint64).any()
        if not self.blank:
            _write_at(self.path, self.offset + self.rows * self.row_bytes, rows)
        self.rows += len(rows)

    def _means(self, first: int, rows: Array) -> Array:
        if first:
            return kernels.block_means(rows, (first - 1) % self.block, self.block, self.open_sum)
        return np.vstack([rows[:1], self._means(1, rows[1:])])

    def slabs(self, rows: int) -> Iterator[Array]:
        """Read the first `rows` stored rows back, in pieces of bounded size."""
        if rows:
            with self.path.open("rb") as file:
                file.seek(self.offset)
                for start in range(0, rows, SLAB_ROWS):
                    size = min(SLAB_ROWS, rows - start) * self.row_bytes
                    data = bytes(size) if self.blank else file.read(size)
                    yield np.frombuffer(data).reshape(-1, self.variable.size)

    def is_intact(self) -> bool:
        """Whether the file holds the rows that this track has counted."""
        stored = self.path.stat().st_size if self.path.is_file() else 0
        if self.rows and not self.blank and stored < self.offset + self.rows * self.row_bytes:
            return False
        checksum = 0
        for slab in self.slabs(self.rows):
            checksum = _add_up(slab, checksum)
        return checksum == self.checksum


def _write_at(path: Path, offset: int, rows: Array) -> None:
    # Python's buffered file costs more to open than the rows cost to write.
    with io.FileIO(path, "r+") as file:
        file.seek(offset)
        rest = rows.reshape(-1).view(np.uint8)
        while rest.size:
            rest = rest[file.write(rest.data) :]


def _add_up(rows: Array, checksum: int) -> int:
    """Sum the bit patterns: it shows changed or lost values, at a tenth of the cost of a CRC."""
    return (checksum + kernels.add_bits(rows)) % 2**64
