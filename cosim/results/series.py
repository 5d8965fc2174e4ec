"""Signals, spectra and envelopes with their units, also as pandas and xarray objects."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cosim.scenario.units import density_unit, to_unit
from cosim.verdicts.observations import Measured
from cosim.verdicts.requirement import Verdict
from cosim.verdicts.spectrum import SEGMENT_S, estimate_of
from cosim.verdicts.stream import Array, Clock, exact
from orbit.errors import InputError

if TYPE_CHECKING:
    import pandas
    import xarray

FEWEST_ROWS_FOR_A_SPECTRUM = 16


class Dimension(NamedTuple):
    """Time or frequency."""

    name: str
    unit: str
    values: Array


def seconds(time: float | str) -> float:
    """Read a time such as "2 h". A number stays as it is, infinity too."""
    return time if isinstance(time, float | int) else to_unit(time, "s")


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """A one-sided amplitude spectral density: a row per frequency in Hz, a column per element."""

    name: str
    frequency: Array
    asd: Array
    unit: str

    def __repr__(self) -> str:
        span = f"{self.frequency[0]:.3g} to {self.frequency[-1]:.3g} Hz"
        return f"<Spectrum of {self.name}: {self.asd.shape} in {self.unit}, {span}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a column for each element by frequency, with the units in `attrs["units"]`."""
        return _as_frame(
            self.name, self.unit, self.asd, Dimension("frequency", "Hz", self.frequency)
        )

    def to_xarray(self) -> "xarray.DataArray":
        """Return an array over `frequency` and `element`, with its `units`."""
        return _as_array(
            self.name, self.unit, self.asd, Dimension("frequency", "Hz", self.frequency)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Envelope:
    """The extremes of each element from each `time` to the next: a column per element."""

    name: str
    time: Array
    minimum: Array
    maximum: Array
    unit: str

    def __repr__(self) -> str:
        return f"<Envelope of {self.name}: {self.minimum.shape} in {self.unit}>"


@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """A recorded output: a row per `time` (seconds since the epoch), and a column per element.

    A scalar's `values` are one-dimensional. NumPy functions and indexing act on `values`.
    """

    name: str
    time: Array
    values: Array
    unit: str
    description: str

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        span = f", {self.time[0]:.10g} to {self.time[-1]:.10g} s" if len(self) else ""
        return f"<Signal {self.name}: {self.values.shape} in {self.unit}{span}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a column for each element by time, with the units in `attrs["units"]`."""
        return _as_frame(self.name, self.unit, self.values, Dimension("time", "s", self.time))

    def to_xarray(self) -> "xarray.DataArray":
        """Return an array over `time` and, for a vector, `element`, with its `units`."""
        array = _as_array(self.name, self.unit, self.values, Dimension("time", "s", self.time))
        return array.assign_attrs(description=self.description)

    def spectrum(self, segment_s: float | str | None = None) -> Spectrum:
        """Estimate the spectrum of these rows by the verdicts' method, in 50 bins a decade.

        Segments are 10,000 s or 1000 rows, whichever is longer, but at most a third of the signal.
        Block means droop towards half their rate: by 1.6 % at a tenth of it.
        """
        if len(self) < FEWEST_ROWS_FOR_A_SPECTRUM:
            raise InputError(
                f"{self.name} has {len(self)} rows, too few for a spectrum.\n"
                "Fix: run for longer, or shorten record.step."
            )
        clock = Clock(exact(float(self.time[1] - self.time[0])))
        span_s, shortest_s = len(self) * clock.step_s, FEWEST_ROWS_FOR_A_SPECTRUM * clock.step_s
        if segment_s is None:
            segment_s = max(min(max(SEGMENT_S, 1000 * clock.step_s), span_s / 3), shortest_s)
        segment_s = seconds(segment_s)
        if not shortest_s <= segment_s <= span_s:
            raise InputError(
                f"A segment of {segment_s:g} s does not fit {self.name}.\n"
                f"Fix: give from {shortest_s:g} to {span_s:g} s."
            )
        welch = estimate_of(self.values, clock.step_s, segment_s)
        return Spectrum(self.name, *welch.for_plotting(), density_unit(self.unit))


def with_units(frame: "pandas.DataFrame", units: Mapping[str, str]) -> "pandas.DataFrame":
    """Note the unit of each column, and of the index, in `attrs["units"]`."""
    frame.attrs["units"] = dict(units)
    return frame


def _as_frame(name: str, unit: str, values: Array, along: Dimension) -> "pandas.DataFrame":
    """Return a column for each element, named as in `to_csv`."""
    import pandas

    vector = values.ndim > 1
    columns = [f"{name}[{k + 1}]" for k in range(values.shape[1])] if vector else [name]
    index = pandas.Index(along.values, name=along.name)
    frame = pandas.DataFrame(values, index, columns, copy=False)
    return with_units(frame, {along.name: along.unit, **dict.fromkeys(columns, unit)})


def _as_array(name: str, unit: str, values: Array, along: Dimension) -> "xarray.DataArray":
    """Return an array whose elements, if it has any, count from 1."""
    import xarray

    coordinates: dict[str, object] = {along.name: (along.name, along.values, {"units": along.unit})}
    if values.ndim > 1:
        coordinates["element"] = np.arange(1, values.shape[1] + 1)
    return xarray.DataArray(values, coordinates, list(coordinates), name, {"units": unit})


def joined_frames(frames: Iterable["pandas.DataFrame"]) -> "pandas.DataFrame":
    """Put frames side by side, with NaN where one lacks another's time."""
    import pandas

    frames = list(frames)
    # Filling one table takes a tenth of the time of `pandas.concat`, and a third of its memory.
    times = functools.reduce(pandas.Index.union, (frame.index for frame in frames))
    columns = [name for frame in frames for name in frame.columns]
    table, first = np.full((len(times), len(columns)), np.nan, order="F"), 0
    for frame in frames:
        rows = slice(None) if len(frame) == len(times) else times.get_indexer(frame.index)
        table[rows, first : first + frame.shape[1]] = frame
        first += frame.shape[1]
    units = {name: unit for frame in frames for name, unit in frame.attrs["units"].items()}
    return with_units(pandas.DataFrame(table, times, columns, copy=False), units)


def joined_arrays(arrays: Iterable["xarray.DataArray"]) -> "xarray.Dataset":
    """Gather signals. Their names become `sat1.thrust`, since netCDF takes no slash."""
    import xarray

    sized = (
        array.rename(element=f"element_{array.sizes['element']}") if array.ndim > 1 else array
        for array in arrays
    )
    named = [array.rename(str(array.name).replace("/", ".")) for array in sized]
    return xarray.merge(
        named, join="outer", compat="no_conflicts", combine_attrs="override"
    ).drop_attrs(deep=False)


def records_frame(records: Iterable[Verdict | Measured]) -> "pandas.DataFrame":
    """Return a row for each verdict or figure, by name. The column `unit` has their units."""
    import pandas

    rows = [
        dataclasses.asdict(record)
        | ({"margin": record.margin} if isinstance(record, Verdict) else {})
        for record in records
    ]
    frame = pandas.DataFrame(rows, columns=None if rows else ["name"]).set_index("name")
    return frame.astype(dict.fromkeys({"value", "margin"} & set(frame), float))
