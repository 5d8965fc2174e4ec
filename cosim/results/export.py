"""Put signals together as a pandas or xarray object, or as a CSV or MAT file."""

import csv
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cosim.results.series import Frame, Signal, as_frame
from orbit.errors import InputError

if TYPE_CHECKING:
    import xarray

_ROWS_AT_ONCE = 4096


def joined_frame(signals: Sequence[Signal]) -> Frame:
    """Put signals side by side, with NaN where one lacks another's time."""
    import pandas

    # Filling one table takes a tenth of the time of `pandas.concat`, and a third of its memory.
    indices = [pandas.Index(signal.time, name="time") for signal in signals]
    times = functools.reduce(pandas.Index.union, indices)
    columns = [column for signal in signals for column in signal.columns]
    table, stop = np.full((len(times), len(columns)), np.nan, order="F"), 0
    for signal, index in zip(signals, indices, strict=True):
        rows = slice(None) if len(index) == len(times) else times.get_indexer(index)
        first, stop = stop, stop + len(signal.columns)
        table[rows, first:stop] = signal.values.reshape(-1, stop - first)
    units = {column: signal.unit for signal in signals for column in signal.columns}
    return as_frame(table, {"time": "s", **units}, index=times, columns=columns, copy=False)


def joined_dataset(signals: Sequence[Signal]) -> "xarray.Dataset":
    """Gather signals. Their names become `sat1.thrust`, since netCDF takes no slash."""
    import xarray

    arrays = {}
    for signal in signals:
        sized = {"element": f"element_{len(signal.columns)}"} if signal.values.ndim > 1 else {}
        arrays[signal.name.replace("/", ".")] = signal.to_xarray().rename(sized)
    return xarray.Dataset(arrays)


def write_csv(path: Path, signals: Sequence[Signal]) -> Path:
    """Write a header such as `sat1/thrust[1] (N)`, and numbers that read back exactly."""
    first = signals[0]
    for signal in signals:
        if not np.array_equal(signal.time, first.time):
            raise InputError(
                f"{signal.name} has {len(signal)} rows and {first.name} has {len(first)}, at other "
                "times, so they cannot share a table.\n"
                "Fix: write them to separate files, or to MAT."
            )
    header = ["time (s)", *(f"{column} ({s.unit})" for s in signals for column in s.columns)]
    table = np.column_stack([first.time, *(signal.values for signal in signals)])
    line = ",".join(["%r"] * len(header)) + "\r\n"
    with path.open("w", newline="", encoding="utf-8") as file:
        # A spreadsheet would run a name that starts like a formula.
        csv.writer(file).writerow(f"'{cell}" if cell[0] in "=+-@\t\r" else cell for cell in header)
        for rows in np.array_split(table, len(table) // _ROWS_AT_ONCE + 1):
            file.write(line * len(rows) % tuple(rows.ravel().tolist()))
    return path


def write_mat(path: Path, signals: Sequence[Signal], epoch: str) -> Path:
    """Write a struct for each component, with a struct for each of its signals."""
    from scipy.io import savemat

    members: dict[str, dict[str, object]] = {}
    for signal in signals:
        member, port = (_matlab_name(part) for part in signal.name.split("/", 1))
        # MATLAB's names are fewer: `bus.a` and `bus_a` must not overwrite each other.
        names = (port, *(f"{port[:58]}_{k}" for k in range(2, len(signals) + 1)))
        port = next(name for name in names if name not in members.get(member, {}))
        fields = "time", "values", "unit", "description"
        members.setdefault(member, {})[port] = {key: getattr(signal, key) for key in fields}
    content = {"epoch": epoch, **members}
    savemat(path, content, appendmat=False, long_field_names=True, oned_as="column")
    return path


def _matlab_name(name: str) -> str:
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (plain if plain[0].isalpha() else f"x{plain}")[:63]
