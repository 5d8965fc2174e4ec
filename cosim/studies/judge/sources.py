"""Open users' recordings: tables, MAT and HDF5 files, and pandas and xarray objects."""

import contextlib
import dataclasses
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import h5py
import numpy as np
from numpy.typing import NDArray

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.columns import SECONDS, UTC, row_times, seconds_since, stated_unit
from orbit.readers.headings import Column, column_of, folded
from orbit.readers.table import read_table
from orbit.readers.text import File, Place, quote
from orbit.time.timescales import Epoch

if TYPE_CHECKING:
    import pandas
    import xarray

Data: TypeAlias = "File | pandas.DataFrame | pandas.Series | xarray.Dataset | xarray.DataArray"
Stored: TypeAlias = "NDArray[np.generic] | h5py.Dataset"

MAX_TABLE_BYTES = 10**12


class Series(NamedTuple):
    """An array of a file or object, which is read only as far as it is sliced."""

    origin: str
    heading: str
    values: Stored
    unit: str = ""
    averaged: bool = False

    def rows(self, count: int, span: slice) -> NDArray[np.generic]:
        """Return some of its `count` rows. MATLAB's files and Simulink may have the time last."""
        is_first = self.values.shape[0] == count
        block = self.values[span] if is_first else np.moveaxis(self.values[..., span], -1, 0)
        return block.reshape(len(block), -1)

    def error(self, cause: str, fix: str) -> InputError:
        """Return the error to raise. `cause` reads on from the heading."""
        return InputError(f"{self.origin}: {quote(self.heading)} {cause}.\nFix: {fix}.")


@dataclass(frozen=True, eq=False)
class Clock:
    """The times of some arrays."""

    stamps: Series
    epoch: Epoch

    def __len__(self) -> int:
        return self.stamps.values.size

    def seconds(self, span: slice) -> Array:
        """Return some of them, in seconds since the epoch."""
        stamps = self.stamps.rows(len(self), span)[:, 0]
        unit, _, since = self.stamps.unit.partition(" since ")
        try:
            if stamps.dtype.kind == "m":
                return stamps.astype("m8[ns]").astype(float) / 1e9
            if stamps.dtype.kind not in "fiu":
                return self._of_dates(stamps)
            start_s = self._of_dates(np.array([since]))[0] if since else 0.0
            return start_s + stamps.astype(float) * SECONDS.units[folded(unit) or "s"]
        except (KeyError, ValueError, TypeError):
            cause = "has times that cannot be read" + f" in {self.stamps.unit}" * bool(unit)
            fix = "give seconds since the epoch, or UTC as in 2024-05-11T09:30:00"
            raise self.stamps.error(cause, fix) from None

    def _of_dates(self, stamps: NDArray[np.generic]) -> Array:
        import pandas as pd

        texts = stamps.astype(str) if stamps.dtype.kind != "M" else stamps
        dates = pd.to_datetime(texts, utc=True, format="ISO8601").tz_localize(None)
        if dates.hasnans:
            raise ValueError
        return seconds_since(self.epoch, dates.to_numpy())


@dataclass(frozen=True)
class Opener:
    """Opens recordings, and keeps them open until `stack` closes."""

    stack: contextlib.ExitStack
    epoch: Epoch
    time: Column
    """The heading of the times. It has no name unless the user has given one."""
    is_wanted: Callable[[str, str], bool]
    """Is asked of each origin and heading."""

    def series(self, data: Data) -> list[tuple[Series, Clock]]:
        """Return the wanted arrays of a file or an object, each with its times."""
        if not isinstance(data, str | os.PathLike):
            return self._timed(self._of_object(f"the {type(data).__name__}", data))
        place = Place(path := Path(data).expanduser())
        try:
            if path.is_file() and h5py.is_hdf5(path):
                return self._timed(_tree(str(path), self.stack.enter_context(h5py.File(path))))
        except (OSError, RuntimeError) as error:
            raise place.error(f"it cannot be read as HDF5 ({error})") from None
        if not (path.is_file() and path.suffix.lower() == ".mat"):
            return self._of_table(path)
        from scipy.io import loadmat

        try:
            content = loadmat(path, simplify_cells=True)
        except Exception as error:  # SciPy has no one kind of error for a damaged file.
            raise place.error(f"it cannot be read as a MAT file ({error})") from None
        return self._timed(_tree(str(path), content))

    def _of_table(self, path: Path) -> list[tuple[Series, Clock]]:
        """Parse a table once, in parts, into a temporary file of plain numbers."""
        named = [folded(self.time.name)] if self.time.name else []
        table = read_table(path, [*named, SECONDS.pattern, UTC.pattern], MAX_TABLE_BYTES)
        if own := [k for k, column in enumerate(table.columns) if self._is_named_time(column)]:
            columns = [c._replace(name="") if _is_usual_time(c) else c for c in table.columns]
            columns[own[0]] = Column("time", self.time.unit or table.columns[own[0]].unit)
            table = dataclasses.replace(table, columns=tuple(columns))
        names = {k: c.name for k, c in enumerate(table.columns) if not _is_usual_time(c)}
        folder = self.stack.enter_context(tempfile.TemporaryDirectory(prefix="dragfree-"))
        file = self.stack.enter_context(h5py.File(Path(folder) / "rows.h5", "w", rdcc_nbytes=0))
        create = partial(file.create_dataset, None, 0, float, maxshape=(None,), chunks=8192)
        times, kept = create(), {k: create() for k in names if self.is_wanted(str(path), names[k])}
        for part in table.parts() if kept else ():
            _append(times, row_times(part, self.epoch)[1])
            for k, dataset in kept.items():
                _append(dataset, values := part.numbers(k, gaps=True))
                fix = "end the data before that"
                part.check(k, ~np.isinf(values), "so the signal has diverged", fix)
        clock = Clock(Series(str(path), "time", times), self.epoch)
        return [(Series(str(path), names[k], kept[k], stated_unit(table, k)), clock) for k in kept]

    def _of_object(self, origin: str, data: object) -> list[Series]:
        import pandas as pd
        import xarray as xr

        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=data.name or "unnamed")
        if isinstance(data, xr.Dataset):
            headings = {name: column_of(str(name)) for name in data.coords}
            times = [n for n, c in headings.items() if self._is_named_time(c) or _is_usual_time(c)]
            arrays = {str(name): data.variables[name] for name in (*times, *data.data_vars)}
            return [Series(origin, n, v.to_numpy(), _unit_in(v.attrs)) for n, v in arrays.items()]
        if not isinstance(data, pd.Series | pd.DataFrame):
            fix = "give a file, or a pandas or xarray object"
            raise InputError(f"The data is a {type(data).__name__}.\nFix: {fix}.")
        columns = [(str(name), each.infer_objects()) for name, each in pd.DataFrame(data).items()]
        names = pd.Index([name for name, _ in columns])
        for twice in map(quote, names[names.duplicated()]):
            raise InputError(f"{origin}: the column {twice} is there twice.\nFix: remove one.")
        index, units = str(data.index.name or "time"), data.attrs.get("units", {})
        # A bare index of whole numbers counts the rows, and says nothing of their times.
        if (data.index.name or data.index.dtype.kind not in "iu") and index not in names:
            columns.append((index, data.index.to_series()))
        return [Series(origin, n, _plain_array(each), units.get(n, "")) for n, each in columns]

    def _is_named_time(self, column: Column) -> bool:
        return bool(self.time.name) and column.is_called(folded(self.time.name))

    def _timed(self, arrays: Iterable[Series]) -> list[tuple[Series, Clock]]:
        """Give each array the times that stand beside it, or else in the nearest group above."""
        arrays = [each for each in arrays if each.values.size > 1]
        clocks: dict[str, Clock] = {}
        for is_time, each in itertools.product((self._is_named_time, _is_usual_time), arrays):
            group, _, name = each.heading.rpartition("/")
            if is_time(column_of(name)) or is_time(column_of(each.heading)):
                unit = self.time.unit or each.unit or column_of(name).unit
                clocks.setdefault(group, Clock(each._replace(unit=unit), self.epoch))
        found = []
        for each in arrays:
            path, shape = each.heading, each.values.shape
            name, unit, _ = column_of(re.sub(r"(?i)/(values|data)$", "", path))
            is_clock = any(clock.stamps.heading == path for clock in clocks.values())
            if is_clock or not self.is_wanted(each.origin, name):
                continue
            if not (groups := [g for g in clocks if not g or path.startswith(f"{g}/")]):
                fix = "name them time, or give their name as in --column time=tout"
                raise each.error("has no times", fix)
            if each.values.dtype.kind not in "fiub":
                raise each.error("does not hold real numbers", "convert it to them")
            if len(clock := clocks[max(groups, key=len)]) not in (shape[0], shape[-1]):
                cause = f"has the shape {shape}, but there are {len(clock)} times"
                raise each.error(cause, "give it one row for each time")
            found.append((each._replace(heading=name, unit=each.unit or unit), clock))
        return found


def _is_usual_time(column: Column) -> bool:
    return column.is_called(SECONDS.pattern) or column.is_called(UTC.pattern)


def _append(dataset: h5py.Dataset, values: Array) -> None:
    dataset.resize((len(dataset) + len(values),))
    dataset[-len(values) :] = values


def _tree(
    origin: str, item: object, path: str = "", unit: str = "", above: tuple[object, ...] = ()
) -> Iterator[Series]:
    """Yield the arrays in the groups of an HDF5 file, or the structs and cells of a MAT file."""
    if isinstance(item, h5py.Group) and item in above:  # A link leads back up.
        return
    if isinstance(item, list):
        item = {str(k): each for k, each in enumerate(item, 1)}
    attributes = getattr(item, "attrs", {})
    if isinstance(item, Mapping):
        for key in (key for key in item if not _text(key).startswith("#")):
            beside = _unit_in(item) if key.lower() in ("values", "data") else ""
            inner = f"{path}/{_text(key)}".lstrip("/")
            yield from _tree(origin, item.get(key), inner, beside, (*above, item))
    elif isinstance(item, np.ndarray | h5py.Dataset) and item.shape and not _is_matlab_text(item):
        averaged = _text(attributes.get("stored_as")) == "mean"
        yield Series(origin, path, item, _unit_in(attributes) or unit, averaged)


def _is_matlab_text(item: object) -> bool:
    return isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") == b"char"


def _text(value: object) -> str:
    if isinstance(value, h5py.Dataset):
        value = "".join(map(chr, np.ravel(value))) if _is_matlab_text(value) else value[()]
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unit_in(entries: Mapping[str, object]) -> str:
    stated = (entries[key] for key in ("unit", "units", "Unit", "Units") if key in entries)
    return _text(next(stated, ""))


def _plain_array(column: "pandas.Series") -> NDArray[np.generic]:
    """Undo pandas's own types: numbers that may be missing, and dates with a time zone."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy("M8[ns]" if column.dtype.kind == "M" else None)
