"""Open users' recordings: tables, MAT and HDF5 files, and pandas and xarray objects."""

import contextlib
import dataclasses
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import h5py
import numpy as np
from numpy.typing import NDArray

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.columns import SECONDS, UTC, row_times, seconds_since, stated_unit
from orbit.readers.table import Column, Table, column_of, folded, read_table
from orbit.readers.text import Place, quote
from orbit.time.timescales import Epoch

if TYPE_CHECKING:
    import pandas
    import xarray

Data: TypeAlias = (
    "str | os.PathLike[str] | pandas.DataFrame | pandas.Series | xarray.Dataset | xarray.DataArray"
)
Stored: TypeAlias = "NDArray[np.generic] | h5py.Dataset"

MAX_TABLE_BYTES = 10**12


class Node(NamedTuple):
    """A named array of a file or object, which is read only as far as it is sliced."""

    values: Stored
    unit: str = ""
    averaged: bool = False


@dataclass(frozen=True, eq=False)
class Series:
    """An array under a heading, with a row or a column for each of its times."""

    origin: str
    heading: str
    node: Node
    count: int
    seconds: Callable[[slice], Array]
    """Returns some of the times, in seconds since the epoch."""

    @property
    def width(self) -> int:
        """The number of values at each time."""
        return self.node.values.size // self.count

    def rows(self, span: slice) -> Array:
        """Return some of the values, as (count, width)."""
        return _rows(self.node.values, self.count, span).astype(float, copy=False)

    def error(self, cause: str, fix: str) -> InputError:
        """Return the error to raise. `cause` reads on from the heading."""
        return InputError(f"{self.origin}: {quote(self.heading)} {cause}.\nFix: {fix}.")


@dataclass(frozen=True)
class Opener:
    """Opens recordings, and keeps them open until `stack` closes."""

    stack: contextlib.ExitStack
    epoch: Epoch
    time_heading: Column | None
    """That of the times, if the user has named it."""
    is_wanted: Callable[[str, str], bool]
    """Is asked of each origin and heading."""

    def series(self, data: Data) -> list[Series]:
        """Return the wanted arrays of a file or an object."""
        if not isinstance(data, str | os.PathLike):
            return self._timed(f"the {type(data).__name__}", _object_nodes(data, self._is_time))
        place = Place(path := Path(data).expanduser())
        try:
            if path.is_file() and h5py.is_hdf5(path):
                file = self.stack.enter_context(h5py.File(path, "r"))
                return self._timed(str(path), _hdf5_nodes(file))
        except OSError as error:
            raise place.error(f"it cannot be read as HDF5 ({error})") from None
        if path.is_file() and path.suffix.lower() == ".mat":
            return self._timed(str(path), _mat_nodes(place))
        return self._table(path)

    def _table(self, path: Path) -> list[Series]:
        """Parse a table once, in parts, into a temporary file of plain numbers."""
        named = [folded(self.time_heading.name)] if self.time_heading else []
        table = read_table(path, [*named, SECONDS.pattern, UTC.pattern], MAX_TABLE_BYTES)
        columns = list(table.columns)
        if self.time_heading and (own := [k for k, c in enumerate(columns) if self._is_time(c)]):
            columns = [c._replace(name="") if _is_usual_time(c) else c for c in columns]
            columns[own[0]] = Column("time", self.time_heading.unit or table.columns[own[0]].unit)
            table = dataclasses.replace(table, columns=tuple(columns))
        others = (k for k, column in enumerate(columns) if not _is_usual_time(column))
        wanted = [k for k in others if self.is_wanted(str(path), columns[k].name)]
        folder = self.stack.enter_context(tempfile.TemporaryDirectory(prefix="dragfree-"))
        file = self.stack.enter_context(h5py.File(Path(folder) / "rows.h5", "w", rdcc_nbytes=0))
        layout = {"maxshape": (None,), "chunks": (8192,)}
        times, *kept = (file.create_dataset(str(k), (0,), float, **layout) for k in (-1, *wanted))
        for part in table.parts() if wanted else ():
            parsed = row_times(part, lambda: self.epoch)[1], *(_numbers(part, k) for k in wanted)
            for dataset, values in zip((times, *kept), parsed, strict=True):
                dataset.resize((len(dataset) + len(values),))
                dataset[-len(values) :] = values
        read = times.__getitem__
        return [
            Series(str(path), columns[k].name, Node(each, stated_unit(table, k)), len(times), read)
            for k, each in zip(wanted, kept, strict=True)
        ]

    def _is_time(self, column: Column) -> bool:
        return self.time_heading is not None and column.is_called(folded(self.time_heading.name))

    def _timed(self, origin: str, nodes: Mapping[str, Node]) -> list[Series]:
        """Give each array the times that stand beside it, or else in the nearest group above."""
        clocks: dict[str, tuple[str, Node]] = {}
        for is_time in self._is_time, _is_usual_time:
            for path, node in nodes.items():
                group, _, name = path.rpartition("/")
                if node.values.size > 1 and any(is_time(column_of(n)) for n in (name, path)):
                    stated = self.time_heading.unit if self.time_heading else ""
                    unit = stated or node.unit or column_of(name).unit
                    clocks.setdefault(group, (path, node._replace(unit=unit)))
        readers = {group: self._reader(origin, *clock) for group, clock in clocks.items()}
        found, times = [], {path for path, _ in clocks.values()}
        for path, node in nodes.items():
            heading = column_of(re.sub(r"(?i)/(values|data)$", "", path))
            if path in times or node.values.size < 2 or not self.is_wanted(origin, heading.name):
                continue
            groups = [group for group in clocks if not group or path.startswith(f"{group}/")]
            if not groups:
                raise InputError(
                    f"{origin}: there are no times for {quote(path)}.\n"
                    "Fix: name them time, or give their name as in --column time=tout."
                )
            group, node = max(groups, key=len), node._replace(unit=node.unit or heading.unit)
            count, shape = clocks[group][1].values.size, node.values.shape
            found.append(series := Series(origin, heading.name, node, count, readers[group]))
            if node.values.dtype.kind not in "fiub":
                raise series.error("does not hold real numbers", "convert it to them")
            if count not in (shape[0], shape[-1]):
                cause = f"has the shape {shape}, but there are {count} times"
                raise series.error(cause, "give it one row for each time")
        return found

    def _reader(self, origin: str, path: str, node: Node) -> Callable[[slice], Array]:
        unit, _, since = node.unit.partition(" since ")

        def seconds(span: slice) -> Array:
            stamps = _rows(node.values, node.values.size, span)[:, 0]
            try:
                if stamps.dtype.kind == "m":
                    return stamps.astype("m8[ns]").astype(float) / 1e9
                if stamps.dtype.kind not in "fiu":
                    return _seconds_of_stamps(stamps, self.epoch)
                start_s = _seconds_of_stamps(np.array([since]), self.epoch)[0] if since else 0.0
                return start_s + stamps.astype(float) * SECONDS.units[folded(unit) or "s"]
            except (KeyError, ValueError, TypeError):
                raise InputError(
                    f"{origin}: the times under {quote(f'{path} {node.unit}'.strip())} cannot be "
                    "read.\nFix: give seconds since the epoch, or UTC as in 2024-05-11T09:30:00."
                ) from None

        return seconds


def _is_usual_time(column: Column) -> bool:
    return column.is_called(SECONDS.pattern) or column.is_called(UTC.pattern)


def _rows(values: Stored, count: int, span: slice) -> NDArray[np.generic]:
    """Slice along the axis of time, which MATLAB's files and Simulink may have last."""
    block = values[span] if values.shape[0] == count else np.moveaxis(values[..., span], -1, 0)
    return block.reshape(len(block), -1)


def _numbers(table: Table, column: int) -> Array:
    """Return a column with NaN for missing values. An infinity is no gap, but a divergence."""
    values = table.numbers(column, gaps=True)
    fix = "end the data before that"
    table.check(column, ~np.isinf(values), "so the signal has diverged", fix)
    return values


def _seconds_of_stamps(stamps: NDArray[np.generic], epoch: Epoch) -> Array:
    import pandas as pd

    texts = stamps.astype(str) if stamps.dtype.kind != "M" else stamps
    dates = pd.to_datetime(texts, utc=True, format="ISO8601").tz_localize(None)
    if dates.hasnans:
        raise ValueError
    return seconds_since(epoch, dates.to_numpy())


def _text(value: object) -> str:
    if isinstance(value, h5py.Dataset):
        is_matlab = value.attrs.get("MATLAB_class") == b"char"
        value = "".join(map(chr, np.ravel(value))) if is_matlab else value[()]
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unit_in(entries: Mapping[str, object]) -> str:
    stated = (entries[key] for key in ("unit", "units", "Unit", "Units") if key in entries)
    return _text(next(stated, ""))


def _hdf5_nodes(file: h5py.File) -> dict[str, Node]:
    paths: list[str] = []
    file.visit(paths.append)
    nodes = {}
    for path in (path for path in paths if not path.startswith("#")):
        if isinstance(item := file[path], h5py.Dataset) and item.shape:
            if item.attrs.get("MATLAB_class") == b"char":
                continue
            beside = _unit_in(item.parent) if path.lower().endswith(("/values", "/data")) else ""
            averaged = _text(item.attrs.get("stored_as")) == "mean"
            nodes[path] = Node(item, _unit_in(item.attrs) or beside, averaged)
    return nodes


def _mat_nodes(place: Place) -> dict[str, Node]:
    from scipy.io import loadmat

    def nodes(path: str, item: object, unit: str) -> Iterator[tuple[str, Node]]:
        if isinstance(item, list):
            item = {str(k): each for k, each in enumerate(item, 1)}
        if isinstance(item, dict):
            for key, each in item.items():
                own = _unit_in(item) if key.lower() in ("values", "data") else ""
                yield from nodes(f"{path}/{key}".lstrip("/"), each, own)
        elif isinstance(item, np.ndarray):
            yield path, Node(item, unit)

    try:
        content = loadmat(place.path, simplify_cells=True)
    except Exception as error:  # SciPy has no one kind of error for a damaged file.
        raise place.error(f"it cannot be read as a MAT file ({error})") from None
    return dict(nodes("", content, ""))


def _object_nodes(data: object, is_time: Callable[[Column], bool]) -> dict[str, Node]:
    import pandas as pd
    import xarray as xr

    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "unnamed")
    if isinstance(data, xr.Dataset):
        headings = {name: column_of(str(name)) for name in data.coords}
        times = [name for name, each in headings.items() if is_time(each) or _is_usual_time(each)]
        variables = {name: data.variables[name] for name in (*times, *data.data_vars)}
        return {str(name): Node(v.to_numpy(), _unit_in(v.attrs)) for name, v in variables.items()}
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data is a {type(data).__name__}.\nFix: give a file, or a pandas or xarray object."
        )
    if data.columns.has_duplicates:
        twice = quote(str(data.columns[data.columns.duplicated()][0]))
        raise InputError(f"the DataFrame: the column {twice} is there twice.\nFix: remove one.")
    columns = {str(name): column.infer_objects() for name, column in data.items()}
    # A bare index of whole numbers counts the rows, and says nothing of their times.
    if data.index.name or data.index.dtype.kind not in "iu":
        columns.setdefault(str(data.index.name or "time"), data.index.to_series())
    units = data.attrs.get("units", {})
    return {name: Node(_plain_array(each), units.get(name, "")) for name, each in columns.items()}


def _plain_array(column: "pandas.Series") -> NDArray[np.generic]:
    """Undo pandas's own types: numbers that may be missing, and dates with a time zone."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    has_zone = column.dtype.kind == "M" and column.dt.tz
    return (column.dt.tz_convert(None) if has_zone else column).to_numpy()
