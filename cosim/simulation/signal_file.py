"""signals.h5, laid out whole before the run, so that no kill can catch HDF5 in mid-write.

Each signal is contiguous, and its track writes the rows straight to their place in the file.
The file lives beside the checkpoint until the run ends, since its later rows are still blank.
Flags and modes, which deflate to almost nothing, wait in files of their own and join it then.
"""

import contextlib
import functools
import io
import itertools
import os
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from cosim.migrations import FORMAT_VERSION
from cosim.results.files import replacing
from cosim.verdicts import kernels
from cosim.verdicts.stream import Array, Batch, Clock, Consumer
from fmus.declaration import Variable

SLAB_ROWS = 1 << 15
PIECE_VALUES, _PAGE = 1 << 16, 4096
"""A track writes so many values at once, from memory that is aligned as the file's pages are."""


class Track(Consumer):
    """Stores the mean or the last of each block of rows, as the variable asks.

    A block ends at its time, so row zero stands alone. The state is whole only after `flush`.
    """

    STATE = ("offset", "written", "checksum", "blank", "open_sum")
    path: Path
    blank = False
    """Whether all rows so far are zero and unwritten, which takes a file of its own."""

    def __init__(self, member: str, variable: Variable, clock: Clock, block: int) -> None:
        self.member, self.variable, self.clock, self.block = member, variable, clock, block
        self.row_bytes = 8 * variable.size
        self.offset = self.written = self.checksum = self._held = 0
        self.open_sum = np.zeros(variable.size)
        room = np.empty(PIECE_VALUES + _PAGE // 8)
        self._piece = room[-room.ctypes.data % _PAGE // 8 :][:PIECE_VALUES]

    @property
    def rows(self) -> int:
        """How many rows it has stored."""
        return (self.written + 8 * self._held) // self.row_bytes

    def consume(self, batch: Batch) -> None:
        """Append the blocks that this batch completes."""
        values = self._reduced(batch.first, batch.rows).ravel()
        while len(values):
            room = self._room()[self._held :]
            taken, values = values[: len(room)], values[len(room) :]
            room[: len(taken)] = taken
            self._held += len(taken)
            if len(taken) == len(room):
                self.flush()

    def flush(self) -> None:
        """Write what is held. If that fails, it is still held and has not been counted."""
        values = self._room()[: self._held]
        self.blank = self.blank and not values.view(np.uint64).any()
        if len(values) and not self.blank:
            _write_at(self.path, self.offset + self.written, values.data.cast("B"))
        # This shows changed or lost values, at a tenth of the cost of a CRC.
        self.checksum = (self.checksum + kernels.add_bits(values)) % 2**64
        self.written, self._held = self.written + values.nbytes, 0

    def _room(self) -> Array:
        return self._piece[(self.offset + self.written) % _PAGE // 8 :]

    def _reduced(self, first: int, rows: Array) -> Array:
        if self.block == 1 or self.variable.record == "sample":
            return rows[-first % self.block :: self.block]
        if first:
            return kernels.block_means(rows, (first - 1) % self.block, self.block, self.open_sum)
        return np.vstack([rows[:1], self._reduced(1, rows[1:])])

    def slabs(self, rows: int) -> Iterator[Array]:
        """Read the first `rows` written rows back, in pieces of bounded size."""
        if rows:
            with self.path.open("rb") as file:
                file.seek(self.offset)
                for start in range(0, rows, SLAB_ROWS):
                    size = min(SLAB_ROWS, rows - start) * self.row_bytes
                    data = bytes(size) if self.blank else file.read(size)
                    yield np.frombuffer(data).reshape(-1, self.variable.size)

    def is_intact(self) -> bool:
        """Whether the file holds the rows that this track has counted."""
        stored = self.path.stat().st_size if self.path.is_file() else -1
        if self.rows and stored < (0 if self.blank else self.offset + self.written):
            return False
        return sum(map(kernels.add_bits, self.slabs(self.rows))) % 2**64 == self.checksum


def _write_at(path: Path, start: int, data: memoryview) -> None:
    """Write whole pages straight to the disk where that is allowed, and the rest as usual.

    Through the system's cache, the rows would cost more than all the judging does.
    """

    def uncached(name: str, flags: int) -> int:
        return os.open(name, flags | getattr(os, "O_DIRECT", 0))

    first = done = -start % _PAGE
    with contextlib.suppress(OSError), io.FileIO(path, "r+", opener=uncached) as direct:
        direct.seek(start + first)
        done += direct.write(data[first:][: (len(data) - first) // _PAGE * _PAGE])
    with path.open("r+b") as file:
        for at, part in (0, data[:first]), (done, data[done:]):
            file.seek(start + at)
            file.write(part)


@dataclass(frozen=True)
class SignalFile:
    """The file at `path` that `tracks` fill over a run of `duration_s` from `epoch`."""

    path: Path
    tracks: Sequence[Track]
    duration_s: float
    epoch: str

    def __post_init__(self) -> None:
        for number, track in enumerate(self.tracks):
            own = self.path.with_name(f"track{number}.bin")
            track.path = own if self._is_deflated(track) else self.path
            track.blank = track.path == own

    @property
    def size_to_come(self) -> int:
        """About how many more bytes `prepare` and the rest of the run take."""
        whole = sum(rows * track.row_bytes for track, rows in self._planned.items())
        return whole - (sum(track.written for track in self.tracks) if self._frame else 0)

    def prepare(self) -> None:
        """Lay the file out afresh, with the rows that the tracks have counted so far."""
        for track in self.tracks:
            if track.blank:
                track.path.write_bytes(b"")
        if self._frame is not None:
            # The rows stay where they are. This undoes whatever a failed `publish` did around them.
            with self.path.open("r+b") as file:
                for start, data in self._frame.items():
                    file.seek(start)
                    file.write(data)
                file.truncate()
            return
        self._frame_path.unlink(missing_ok=True)
        with replacing(self.path) as partial:
            offsets = self._fill(partial, self._planned, durably=self.path.exists())
        for track, offset in offsets.items():
            track.offset = offset
        with self.path.open("rb") as file, zipfile.ZipFile(self._frame_path, "w") as frame:
            for start, length in self._gaps().items():
                file.seek(start)
                frame.writestr(f"{start} {length}", file.read(length))

    def publish(self, target: Path) -> None:
        """Make `target` hold the rows so far, and no blank ones."""
        for track in self.tracks:
            track.flush()
        lengths = self._planned
        with replacing(target, result=True) as partial:
            partial.unlink(missing_ok=True)
            if any(track.rows < rows for track, rows in lengths.items()):
                # When a run breaks, some outputs of a member may be a row ahead of others.
                lengths = {
                    own: min(t.rows for t in self.tracks if t.member == own.member)
                    for own in self.tracks
                }
                self._fill(partial, lengths, durably=target.exists())
            else:
                try:
                    os.link(self.path, partial)
                except OSError:
                    shutil.copyfile(self.path, partial)
            self._add_deflated(partial, lengths)

    @property
    def _frame_path(self) -> Path:
        return self.path.with_name("frame.zip")

    def _gaps(self) -> dict[int, int]:
        """Return the start and length of each stretch that holds no rows. The last has -1."""
        gaps, start = {}, 0
        for track in sorted(self.tracks, key=lambda track: track.offset):
            if not self._is_deflated(track):
                gaps[start] = track.offset - start
                start = track.offset + self._planned[track] * track.row_bytes
        return {start: length for start, length in gaps.items() if length} | {start: -1}

    @functools.cached_property
    def _frame(self) -> dict[int, bytes] | None:
        """All of the file but its rows, as first laid out, if a resumed run can go on in it."""
        if not (any(track.rows for track in self.tracks) and self.path.exists()):
            return None
        try:
            with zipfile.ZipFile(self._frame_path) as frame:
                return {start: frame.read(f"{start} {n}") for start, n in self._gaps().items()}
        except (OSError, KeyError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile):
            return None

    @functools.cached_property
    def _planned(self) -> dict[Track, int]:
        return {track: len(track.clock.rows(0.0, self.duration_s)) for track in self.tracks}

    def _is_deflated(self, track: Track) -> bool:
        # The means of a user's signal with no unit are noise, which is slow to deflate.
        variable = track.variable
        is_flag = variable.unit == "1" and (variable.kind, variable.record) != ("number", "mean")
        return is_flag and self._planned[track] >= SLAB_ROWS

    def _fill(self, path: Path, lengths: dict[Track, int], durably: bool) -> dict[Track, int]:
        offsets = self._lay_out(path, lengths)
        with path.open("r+b") as file:
            for track, offset in offsets.items():
                file.seek(offset)
                file.writelines(slab.data for slab in track.slabs(min(lengths[track], track.rows)))
            if durably:
                file.flush()
                os.fsync(file.fileno())
        return offsets

    def _lay_out(self, path: Path, lengths: dict[Track, int]) -> dict[Track, int]:
        """Write each member's times, and return where the rows of each contiguous signal start."""
        offsets, times = {}, dict[tuple[Clock, int], h5py.Dataset]()
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(path, "w", locking=False, alignment_interval=8) as file:
            file.attrs.update(format_version=FORMAT_VERSION, epoch=self.epoch)
            for track, rows in lengths.items():
                group, key = file.require_group(track.member), (track.clock, rows)
                if "time" not in group and key in times:
                    # A link would hide the copy from programs that `visit`.
                    group.copy(times[key], "time")
                elif "time" not in group:
                    times[key] = _write_times(group, *key)
                if not self._is_deflated(track):
                    dataset = _dataset(group, track, rows, dcpl=early.copy(), fill_time="never")
                    offsets[track] = dataset.id.get_offset() if rows else 0
        return offsets

    def _add_deflated(self, path: Path, lengths: dict[Track, int]) -> None:
        if tracks := list(filter(self._is_deflated, self.tracks)):
            with h5py.File(path, "r+", locking=False) as file:
                for track in tracks:
                    rows, packing = lengths[track], _packing(lengths[track], track.variable.size)
                    dataset = _dataset(file[track.member], track, rows, **packing)
                    _write_slabs(dataset, () if track.blank else track.slabs(rows))


def _shape(rows: int, size: int) -> tuple[int, ...]:
    return (rows,) if size == 1 else (rows, size)


def _packing(rows: int, size: int) -> dict[str, object]:
    """Return the options for the filters that every HDF5 reader has, if there are rows enough."""
    options = {"chunks": _shape(SLAB_ROWS, size), "shuffle": True, "compression": 1}
    return {"fillvalue": 0.0, **(options if rows >= SLAB_ROWS else {})}


def _dataset(group: h5py.Group, track: Track, rows: int, **options: object) -> h5py.Dataset:
    variable = track.variable
    dataset = group.create_dataset(variable.name, _shape(rows, variable.size), float, **options)
    stored_as = "mean" if track.block > 1 and variable.record != "sample" else "sample"
    dataset.attrs.update(unit=variable.unit, description=variable.description, stored_as=stored_as)
    return dataset


def _write_times(group: h5py.Group, clock: Clock, rows: int) -> h5py.Dataset:
    dataset = group.create_dataset("time", (rows,), float, **_packing(rows, 1))
    dataset.attrs.update(unit="s", description="Time since the epoch")
    starts = range(0, rows, SLAB_ROWS)
    _write_slabs(dataset, (clock.time(np.arange(k, min(k + SLAB_ROWS, rows))) for k in starts))
    return dataset


def _write_slabs(dataset: h5py.Dataset, slabs: Iterable[Array]) -> None:
    """Fill a dataset from its start. A slab that equals the one before is not packed again."""
    last, origin = b"", [0] * (dataset.ndim - 1)
    for start, slab in zip(itertools.count(0, SLAB_ROWS), slabs):
        if (content := slab.tobytes()) == last:
            _, packed = dataset.id.read_direct_chunk((start - SLAB_ROWS, *origin))
            dataset.id.write_direct_chunk((start, *origin), packed)
        else:
            dataset[start : start + len(slab)] = slab.reshape(-1, *dataset.shape[1:])
            dataset.flush()
        last = content
