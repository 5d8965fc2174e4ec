"""Signals, spectra and envelopes with their units, also as pandas and xarray objects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from cosim.scenario.units import density_unit, to_unit
from cosim.verdicts.spectrum import SEGMENT_S, estimate_of
from cosim.verdicts.stream import Array, exact
from orbit.errors import InputError

if TYPE_CHECKING:
    import pandas
    import xarray

Frame: TypeAlias = "pandas.DataFrame"

FEWEST_ROWS_FOR_A_SPECTRUM = 16


def seconds(time: float | str) -> float:
    """Read a time such as "2 h". A number stays as it is, infinity too."""
    return time if isinstance(time, float | int) else to_unit(time, "s")


def as_frame(
    data: object, units: Mapping[str, str] | None = None, by: str = "", **options: object
) -> Frame:
    """Make a pandas table, indexed by the column `by`, with the `units` in `attrs["units"]`."""
    import pandas

    frame = pandas.DataFrame(data, **options)
    frame = frame.set_index(by) if by else frame
    frame.attrs = {} if units is None else {"units": dict(units)}
    return frame


class _Series:
    """Values along time or frequency, with a column for each element."""

    name: str
    unit: str

    def _along(self) -> tuple[str, str, Array, Array]:
        """Return the name, the unit and the points of the axis, and the values there."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        """A heading for each element, such as `sat1/thrust[1]`."""
        *_, values = self._along()
        if values.ndim == 1:
            return [self.name]
        return [f"{self.name}[{k + 1}]" for k in range(values.shape[1])]

    def to_pandas(self) -> Frame:
        """Return a column for each element, with the units in `attrs["units"]`."""
        axis, unit, points, values = self._along()
        units = {axis: unit, **dict.fromkeys(self.columns, self.unit)}
        return as_frame(values, units, index=points, columns=self.columns).rename_axis(axis)

    def to_xarray(self) -> "xarray.DataArray":
        """Return an array with its `units`. A vector's `element` counts from 1."""
        import xarray

        axis, unit, points, values = self._along()
        axes: dict[str, object] = {axis: (axis, points, {"units": unit})}
        if values.ndim > 1:
            axes["element"] = np.arange(1, values.shape[1] + 1)
        return xarray.DataArray(values, axes, list(axes), self.name, {"units": self.unit})


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(_Series):
    """A one-sided amplitude spectral density: a row per frequency in Hz, a column per element."""

    name: str
    frequency: Array
    asd: Array
    unit: str

    def __repr__(self) -> str:
        span = f"{self.frequency[0]:.3g} to {self.frequency[-1]:.3g} Hz"
        return f"<Spectrum of {self.name}: {self.asd.shape} in {self.unit}, {span}>"

    def _along(self) -> tuple[str, str, Array, Array]:
        return "frequency", "Hz", self.frequency, self.asd


@dataclass(frozen=True, eq=False, repr=False)
class Envelope:
    """The extremes of each element from each `time` to the next: a column per element."""

    name: str
    time: Array
    minimum: Array
    maximum: Array
    minimum_time: Array
    maximum_time: Array
    unit: str

    def __repr__(self) -> str:
        return f"<Envelope of {self.name}: {self.minimum.shape} in {self.unit}>"


@dataclass(frozen=True, eq=False, repr=False)
class Signal(_Series):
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

    def _along(self) -> tuple[str, str, Array, Array]:
        return "time", "s", self.time, self.values

    def to_xarray(self) -> "xarray.DataArray":
        """Return an array over `time` and, for a vector, `element`, with its `units`."""
        return super().to_xarray().assign_attrs(description=self.description)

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
        step_s = float(exact(float(self.time[1] - self.time[0])))
        span_s, shortest_s = len(self) * step_s, FEWEST_ROWS_FOR_A_SPECTRUM * step_s
        if segment_s is None:
            segment_s = max(min(max(SEGMENT_S, 1000 * step_s), span_s / 3), shortest_s)
        segment_s = seconds(segment_s)
        if not shortest_s <= segment_s <= span_s:
            raise InputError(
                f"A segment of {segment_s:g} s does not fit {self.name}.\n"
                f"Fix: give from {shortest_s:g} to {span_s:g} s."
            )
        welch = estimate_of(self.values, step_s, segment_s)
        return Spectrum(self.name, *welch.for_plotting(), density_unit(self.unit))
